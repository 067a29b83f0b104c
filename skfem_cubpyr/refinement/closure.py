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

from .._runtime.compiled import compiled
from .._runtime.settings import check_cells
from ..reference.shape import MAX_FACETS, SHAPES, Face, Shape, faces, facets_of, lattice, whole
from ..reference.subdivision import children_of_face
from ..topology.cells import Cells, number_columns, sorted_rows
from ..topology.mesh_data import Lineage
from .children import Children, parent_facets
from .red import Vertices


class _Cutter:
    """The rule on one type of cell. Local nodes: the degree-2 lattice, then centres of cones."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        nodes = lattice(shape, 2)
        self.nlattice = len(nodes.carriers)
        self.cones = [face for dim in (2, 3, 4) for face in faces(shape, dim) if face.shape.m]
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
        for base in facets_of(face) if rest.any() else ():
            if len(base.verts) == len(face.verts) - 1:
                free = rest & (bits & ~self.edges[frozenset(base.verts)] == 0)
                apex = tuple(set(face.verts) - set(base.verts))
                yield from self.pieces(base, split, columns[free], apex + apexes)
                rest &= ~free
        for facet in facets_of(face) if rest.any() else ():
            centre = self.centre[frozenset(face.verts)]
            yield from self.pieces(facet, split, columns[rest], (centre, *apexes))


_cutter = cache(_Cutter)


class _Table(NamedTuple):
    """The pieces of one type for some patterns of split edges, pattern by pattern."""

    counts: np.ndarray  # (npatterns,)
    verts: np.ndarray  # (npieces, nverts), local nodes
    facets: np.ndarray  # (npieces, 8), rows of `Lineage.facets`


class _Catalogue(NamedTuple):
    """The pieces of one type of cell, for the patterns of split edges that have been met."""

    splits: np.ndarray  # (npatterns,)
    tables: dict[Shape, _Table]
    wanted: np.ndarray  # (nnodes, npatterns): the local nodes that the pieces use

    def extended(self, cutter: _Cutter, splits: np.ndarray) -> "_Catalogue":
        found = defaultdict(list)
        for piece, users in cutter.pieces(whole(cutter.shape), splits, np.arange(len(splits)), ()):
            found[piece.shape].append((piece.verts, users))
        tables = {}
        wanted = np.zeros((len(cutter.masks), len(splits)), dtype=bool)
        for kind, old in self.tables.items():
            uses = found[kind]
            pieces = np.array([verts for verts, _ in uses], np.int16).reshape(-1, kind.nverts)
            pattern = np.concatenate([old.counts[:0], *(users for _, users in uses)])
            which = np.arange(len(uses)).repeat([len(users) for _, users in uses])
            wanted[pieces[which].T, pattern] = True
            which = which[np.argsort(pattern, kind="stable")]
            counts = np.bincount(pattern, minlength=len(splits))
            new = _Table(counts, pieces[which], parent_facets(kind, cutter.masks[pieces])[which])
            tables[kind] = _Table(*(np.concatenate(pair) for pair in zip(old, new, strict=True)))
        return _Catalogue(np.append(self.splits, splits), tables, np.hstack([self.wanted, wanted]))


_CATALOGUES: dict[Shape, _Catalogue] = {}  # one slab after another has much the same patterns
_MOST_PATTERNS = 4000


def _catalogue(shape: Shape, splits: np.ndarray) -> _Catalogue:
    """One that has some distinct patterns."""
    cutter, known = _cutter(shape), _CATALOGUES.get(shape)
    if known is None:
        none, facets = np.zeros(0, np.int64), np.zeros((0, MAX_FACETS), np.int8)
        tables = {s: _Table(none, np.zeros((0, s.nverts), np.int16), facets) for s in SHAPES}
        known = _Catalogue(none, tables, np.zeros((len(cutter.masks), 0), bool))
    if len(new := np.setdiff1d(splits, known.splits)):
        known = _CATALOGUES[shape] = known.extended(cutter, new)
    if len(known.splits) > _MOST_PATTERNS:
        _CATALOGUES.pop(shape, None)
    return known


@compiled
def _stamp(
    nodes: np.ndarray, ends: np.ndarray, counts: np.ndarray, pieces: np.ndarray, t: np.ndarray
) -> np.ndarray:
    """Write to t each cell's ``counts`` of pieces, up to its end; returns their rows in those."""
    rows = np.empty(t.shape[1], np.int32)
    child = 0
    for cell in range(len(counts)):
        for row in range(ends[cell] - counts[cell], ends[cell]):
            for i in range(len(t)):
                t[i, child] = nodes[pieces[row, i], cell]
            rows[child] = row
            child += 1
    return rows


class Cuts(NamedTuple):
    """How the red cells of one type are closed. Those with the same split edges share a pattern."""

    patterns: np.ndarray  # (ncells,), positions in the catalogue
    catalogue: _Catalogue

    @classmethod
    def of(cls, shape: Shape, split: np.ndarray) -> "Cuts":
        distinct, which = np.unique(split, return_inverse=True)
        catalogue = _catalogue(shape, distinct)
        order = np.argsort(catalogue.splits)
        positions = order[np.searchsorted(catalogue.splits, distinct, sorter=order)]
        return cls(positions[which], catalogue)

    def only(self, keep: np.ndarray) -> "Cuts":
        return self._replace(patterns=self.patterns[keep])

    def counts(self) -> dict[Shape, np.ndarray]:
        """For each type of piece, how many each cell has."""
        return {kind: table.counts[self.patterns] for kind, table in self.catalogue.tables.items()}

    def add_to(self, children: Children, nodes: np.ndarray, first: int) -> None:
        """The pieces of cells with these local ``nodes``, whose numbers start at ``first``."""
        for kind, counts in self.counts().items():
            table = self.catalogue.tables[kind]
            t = np.empty((kind.nverts, counts.sum()), nodes.dtype)
            rows = _stamp(nodes, table.counts.cumsum()[self.patterns], counts, table.verts, t)
            parents = np.arange(first, first + len(counts), dtype=nodes.dtype).repeat(counts)
            children.add(kind, t, parents, table.facets.view(np.int64)[rows, 0, None].view(np.int8))


def close(cells: Cells, cuts: dict[Shape, Cuts], verts: Vertices) -> tuple[Cells, Lineage, int]:
    """The closure, its lineage, and the number of vertices that outlive it."""
    check_cells(sum(int(n.sum()) for c in cuts.values() for n in c.counts().values()), "refined")
    nodes = {}
    cones = defaultdict(list)
    for shape, t in cells.blocks.items():
        cutter = _cutter(shape)
        nodes[shape] = np.pad(t, [(0, len(cutter.masks) - shape.nverts), (0, 0)])
        wanted = cuts[shape].catalogue.wanted.take(cuts[shape].patterns, axis=1)
        verts.fill(shape, nodes[shape], wanted)
        for row, face in enumerate(cutter.cones, cutter.nlattice):
            columns = np.flatnonzero(wanted[row])
            cones[face.shape].append((nodes[shape][row], columns, t[:, columns][list(face.verts)]))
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
    children = Children(len(cells))
    for shape in cells.blocks:
        cuts[shape].add_to(children, nodes[shape], cells.start[shape])
    return *children.finish(), npermanent
