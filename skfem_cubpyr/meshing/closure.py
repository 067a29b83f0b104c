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

import numpy as np

from .._settings import check_cells
from ..reference.shape import Face, Shape, faces, facets_of, lattice, whole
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


@cache
def _held_facets(shape: Shape, piece: Face) -> np.ndarray:
    """A piece's row of `Lineage.facets`."""
    return parent_facets(piece.shape, _cutter(shape).masks[list(piece.verts)][None])


def pieces_of(
    cells: Cells, split: dict[Shape, np.ndarray]
) -> dict[Shape, list[tuple[Face, np.ndarray]]]:
    """By type of red cell: the cells of its closures, each with the columns that have it."""
    return {
        shape: list(_cutter(shape).pieces(whole(shape), split[shape], np.arange(t.shape[1]), ()))
        for shape, t in cells.blocks.items()
    }


def close(
    cells: Cells, split: dict[Shape, np.ndarray], verts: Vertices
) -> tuple[Cells, Lineage, int]:
    """The closure, its lineage, and the number of vertices that outlive it."""
    pieces = pieces_of(cells, split)
    check_cells(sum(len(columns) for found in pieces.values() for _, columns in found), "refined")
    nodes = {}
    cones = defaultdict(list)
    for shape, t in cells.blocks.items():
        cutter = _cutter(shape)
        nodes[shape] = np.pad(t, [(0, len(cutter.masks) - shape.nverts), (0, 0)])
        wanted = np.zeros(nodes[shape].shape, dtype=bool)
        for piece, columns in pieces[shape]:
            wanted[np.array(piece.verts)[:, None], columns] = True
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
    for shape, found in pieces.items():
        for piece, columns in found:
            local = np.array(piece.verts)
            on = _held_facets(shape, piece).repeat(len(columns), 0)
            children.add(
                piece.shape, nodes[shape][local[:, None], columns], cells.start[shape] + columns, on
            )
    return *children.finish(by_parent=True), npermanent
