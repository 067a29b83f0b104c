"""Put the vertices of tetrahedra in another order."""

import numpy as np

from .._runtime.compiled import compiled, unsigned
from ..reference.shape import Shape, facets
from ..topology.cells import Cells
from ..topology.mesh_data import Lineage, MeshData

TETRAHEDRON = Shape(1, 2)
# The vertex opposite each facet, which is also the facet opposite each vertex.
_OPPOSITE = np.array([6 - sum(face.verts) for face in facets(TETRAHEDRON)])


@compiled
def _turn(t: np.ndarray, keys: np.ndarray, turned: np.ndarray, on: np.ndarray) -> None:
    for cell in range(t.shape[1]):
        for v in range(4):
            position = 0
            for other in range(4):
                position += keys[other, cell] < keys[v, cell]
            turned[position, cell] = t[v, cell]
            on[cell, _OPPOSITE[position]] = _OPPOSITE[v]


def turned(cells: Cells, keys: np.ndarray) -> tuple[Cells, Lineage]:
    """With each tetrahedron's vertices in the order of four distinct keys, ``(4, ntetrahedra)``."""
    t, lineage = cells.blocks[TETRAHEDRON], Lineage.unchanged(cells)
    new = np.empty_like(t)
    _turn(t, np.ascontiguousarray(keys), new, lineage.facets[cells.start[TETRAHEDRON] :])
    return Cells(cells.blocks | {TETRAHEDRON: new}), lineage


@compiled
def _diagonal_keys(p: np.ndarray, t: np.ndarray) -> np.ndarray:
    keys = np.empty(t.shape, t.dtype)
    for cell in range(t.shape[1]):
        shortest = np.inf
        for order in ((0, 1, 2, 3), (0, 2, 1, 3), (0, 1, 3, 2)):  # each is its own inverse
            a, b, c, d = t[order[0], cell], t[order[1], cell], t[order[2], cell], t[order[3], cell]
            square = 0.0
            for i in range(3):
                square += ((p[a, i] - p[b, i]) + (p[c, i] - p[d, i])) ** 2
            if square < 0.999 * shortest:  # rounding settles no tie
                shortest = square
                for v in range(4):
                    keys[v, cell] = order[v]
    return keys


def best_turned(data: MeshData) -> tuple[Cells, Lineage]:
    """Turn tetrahedra so that Freudenthal's rule, which joins the edges 02 and 13, cuts shortest.

    That choice settles the three shapes that a tetrahedron's descendants have.
    """
    t = unsigned(data.cells.blocks[TETRAHEDRON])
    return turned(data.cells, _diagonal_keys(data.by_vertex, t))
