"""Close a red mesh: cut the cells with hanging nodes into cones, so that the mesh conforms.

Each face, of any dimension, is subdivided by a rule that looks only at which of its edges are
split, so the cells around it agree:

1. With no split edge it stays whole; with all split, it takes its children.
2. If it is a cone whose apex has no split edge, the pieces of its base are coned from that apex.
3. Otherwise the pieces of its boundary are coned from its centre.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from ..reference.shape import Face, Shape, faces, facets_of, family, lattice, whole
from ..reference.subdivision import children_of_face
from ..topology.cells import Cells, number_columns, sorted_rows
from ..topology.mesh_data import Lineage
from .children import Cut, Table, divided
from .red import Vertices, room_for_nodes


class _Cutter:
    """The rule on one type of cell. Local nodes: the degree-2 lattice, then centres of cones."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        nodes = lattice(shape, 2)
        self.nlattice = len(nodes.carriers)
        self.cones = [f for dim in range(2, shape.dim + 1) for f in faces(shape, dim) if f.shape.m]
        self.centre = {frozenset(f.verts): i for i, f in enumerate([*nodes.carriers, *self.cones])}
        cone_masks = [np.bitwise_and.reduce(nodes.masks[list(f.verts)]) for f in self.cones]
        self.masks = np.array([*nodes.masks, *cone_masks])
        edges = [set(edge.verts) for edge in faces(shape, 1)]
        self.edges = {
            key: sum(1 << e for e, edge in enumerate(edges) if edge <= key) for key in self.centre
        }

    def pieces(
        self, face: Face, split: np.ndarray, columns: np.ndarray, apexes: tuple[int, ...]
    ) -> Iterator[tuple[Face, np.ndarray]]:
        """The pieces of a face coned from ``apexes``, each with the cells in which it occurs."""
        if not len(columns):
            return
        own = self.edges[frozenset(face.verts)]
        bits = split[columns] & own
        none = bits == 0
        every = (bits == own) & (own != 0)
        for parts, where in (((face,), none), (children_of_face(self.shape, face), every)):
            if where.any():
                for part in parts:
                    yield Face(part.shape.coned(len(apexes)), part.verts + apexes), columns[where]
        rest = ~(none | every)
        if not rest.any():
            return
        for base in facets_of(face):
            if len(base.verts) == len(face.verts) - 1:
                free = rest & (bits & ~self.edges[frozenset(base.verts)] == 0)
                apex = tuple(set(face.verts) - set(base.verts))
                yield from self.pieces(base, split, columns[free], apex + apexes)
                rest &= ~free
        centre = self.centre[frozenset(face.verts)]
        for facet in facets_of(face):
            yield from self.pieces(facet, split, columns[rest], (centre, *apexes))


_cutter = cache(_Cutter)


class _Catalogue(NamedTuple):
    """The pieces of one type of cell, for the patterns of split edges that have been met."""

    splits: np.ndarray  # (npatterns,); the first has no split edge
    tables: dict[Shape, Table]
    wanted: np.ndarray  # (nnodes, npatterns): the local nodes that the pieces use

    @classmethod
    def of(cls, cutter: _Cutter, splits: np.ndarray) -> "_Catalogue":
        found = defaultdict(list)
        for piece, users in cutter.pieces(whole(cutter.shape), splits, np.arange(len(splits)), ()):
            found[piece.shape].append((piece.verts, users))
        tables = {}
        wanted = np.zeros((len(cutter.masks), len(splits)), dtype=bool)
        for kind in family(cutter.shape.dim):
            uses = found[kind]
            pieces = np.array([verts for verts, _ in uses], np.int16).reshape(-1, kind.nverts)
            pattern = np.concatenate([np.zeros(0, int), *(users for _, users in uses)])
            which = np.arange(len(uses)).repeat([len(users) for _, users in uses])
            wanted[pieces[which].T, pattern] = True
            which = which[np.argsort(pattern, kind="stable")]
            table = Table.of(
                kind, np.bincount(pattern, minlength=len(splits)), pieces, cutter.masks
            )
            tables[kind] = Table(table.starts, pieces[which], table.facets[which])
        return cls(splits, tables, wanted)

    def joined(self, more: "_Catalogue") -> "_Catalogue":
        tables = {}
        for kind, old in self.tables.items():
            new = more.tables[kind]
            new = new._replace(starts=old.starts[-1] + new.starts[1:])
            tables[kind] = Table(*(np.concatenate(pair) for pair in zip(old, new, strict=True)))
        splits = np.append(self.splits, more.splits)
        return _Catalogue(splits, tables, np.hstack([self.wanted, more.wanted]))


_CATALOGUES: dict[Shape, _Catalogue] = {}  # one slab after another has much the same patterns
_MOST_PATTERNS = 4000


def _catalogue(shape: Shape, splits: np.ndarray) -> _Catalogue:
    """A catalogue that has at least these patterns, which are distinct."""
    cutter = _cutter(shape)
    known = _CATALOGUES.get(shape) or _Catalogue.of(cutter, np.zeros(1, np.int64))
    if len(new := np.setdiff1d(splits, known.splits, assume_unique=True)):
        known = known.joined(_Catalogue.of(cutter, new))
    _CATALOGUES[shape] = known
    if len(known.splits) > _MOST_PATTERNS:
        _CATALOGUES.pop(shape, None)
    return known


@cache
def _full_catalogue(shape: Shape) -> _Catalogue:
    """The catalogue of all patterns, in their order."""
    return _Catalogue.of(_cutter(shape), np.arange(1 << len(faces(shape, 1)), dtype=np.int64))


class Cuts(NamedTuple):
    """How the red cells of one type are closed. Those with the same split edges share a pattern."""

    patterns: np.ndarray  # (ncells,), positions in the catalogue
    catalogue: _Catalogue

    @classmethod
    def of(cls, shape: Shape, split: np.ndarray) -> "Cuts":
        if shape.dim < 4:  # a cube has 4,096 patterns, and a tesseract 2³²
            return cls(split, _full_catalogue(shape))
        distinct, which = np.unique(split, return_inverse=True)
        catalogue = _catalogue(shape, distinct)
        order = np.argsort(catalogue.splits)
        positions = order[np.searchsorted(catalogue.splits, distinct, sorter=order)]
        return cls(positions[which], catalogue)

    def only(self, keep: np.ndarray) -> "Cuts":
        return self._replace(patterns=self.patterns[keep])

    def counts(self) -> dict[Shape, np.ndarray]:
        """For each type of piece, how many each cell has."""
        tables = self.catalogue.tables
        return {kind: np.diff(table.starts)[self.patterns] for kind, table in tables.items()}


def close(cells: Cells, cuts: dict[Shape, Cuts], verts: Vertices) -> tuple[Cells, Lineage, int]:
    """The closure, its lineage, and the number of vertices that outlive it."""
    made = {}
    cones = defaultdict(list)
    for shape, t in cells.blocks.items():
        cutter, (patterns, catalogue) = _cutter(shape), cuts[shape]
        chosen = np.flatnonzero(patterns != 0)
        nodes = room_for_nodes(t, chosen, len(cutter.masks))
        wanted = catalogue.wanted.take(patterns[chosen], axis=1)
        verts.fill(shape, nodes, wanted)
        for row, face in enumerate(cutter.cones, cutter.nlattice):
            columns = np.flatnonzero(wanted[row])
            cones[face.shape].append((nodes[row], columns, nodes[list(face.verts)][:, columns]))
        made[shape] = Cut(chosen, nodes, patterns[chosen], catalogue.tables)
    npermanent = verts.p.shape[1]
    for uses in cones.values():
        corners = np.hstack([use[2] for use in uses])
        numbers, count = number_columns(sorted_rows(corners))
        example = np.empty(count, dtype=np.int64)
        example[numbers] = np.arange(len(numbers))
        centres = verts.append(corners[:, example])[numbers]
        for target, columns, _ in uses:
            target[columns] = centres[: len(columns)]
            centres = centres[len(columns) :]
    return *divided(cells, made), npermanent
