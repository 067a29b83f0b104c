"""The part of a field at one time that is above a level, bounded by its isosurface."""

from itertools import combinations

import numpy as np

from .._runtime.mpi import gathered, summed
from .._runtime.support import batches
from ..geometry.cell_maps import at_points
from ..geometry.slicing import Slice, as_tetrahedra, slice_at
from ..reference.matrices import determinants
from ..reference.shape import Shape
from ..topology.mesh_data import MeshData
from .field import Field, ProductField

_EDGES = np.array(list(combinations(range(4), 2))).T
# A tetrahedron's eight children, on its vertices and then the middles of its edges.
_CHILDREN = np.array(
    [
        [0, 4, 5, 6, 4, 4, 5, 5],
        [4, 1, 7, 8, 5, 5, 6, 7],
        [5, 7, 2, 9, 6, 7, 8, 8],
        [6, 8, 9, 3, 8, 8, 9, 9],
    ]
)
_FLAT = 2e-3  # of the greatest height above the level
_MOST_HALVINGS = 7
_ENOUGH = 10_000  # tetrahedra on the isosurface resolve it, unless it is mere noise


def _tetrahedra(field: Field, t: float) -> tuple[MeshData, dict[Shape, np.ndarray], Slice]:
    """The cells, their nodal values, and the domain at one time."""
    data = field.dofs.data
    if isinstance(field, ProductField):
        state = field.at(t)
        return state.data, state.local, as_tetrahedra(state.data)
    nodal = {shape: field.values[block] for shape, block in field.nodes.items()}
    return data, nodal, slice_at(data, t, field.span)


def _hot_shares(heights: np.ndarray) -> np.ndarray:
    """The share of each tetrahedron in which a linear function with these values is positive."""
    h = -np.sort(-heights, axis=0)

    def cut(i: int, j: int) -> np.ndarray:
        return h[i] / np.where(h[i] == h[j], 1, h[i] - h[j])

    corner = cut(0, 1) * cut(0, 2) * cut(0, 3)
    prism = cut(0, 2) * cut(0, 3) + cut(1, 2) * (cut(0, 3) * cut(2, 0) + cut(1, 3) * cut(3, 0))
    without_corner = 1 - cut(3, 0) * cut(3, 1) * cut(3, 2)
    return np.choose((h > 0).sum(axis=0), [0, corner, prism, without_corner, 1])


def _measured(x: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, float]:
    """Of tetrahedra ``(3, 4, n)``: the corners of their parts above zero, and the volume."""
    a, b = heights[_EDGES]
    edge, tet = np.nonzero((a > 0) != (b > 0))
    s = a[edge, tet] / (a - b)[edge, tet]
    crossings = (1 - s) * x[:, _EDGES[0, edge], tet] + s * x[:, _EDGES[1, edge], tet]
    volume = abs(determinants(x[:, 1:] - x[:, :1])) @ _hot_shares(heights) / 6
    return np.hstack([x[:, heights > 0], crossings]), float(volume)


def hot_region(field: Field, t: float, level: float) -> tuple[np.ndarray, float]:
    """Points ``(3, n)`` that span what is above a level, and its volume, on this rank.

    Tetrahedra near the isosurface are halved until the field is nearly linear on them.
    """
    data, nodal, (_, _, cells, y) = _tetrahedra(field, t)
    near = np.zeros(len(cells), dtype=bool)
    for shape, where, columns in data.cells.split(cells):
        local = nodal[shape][:, columns]
        # From degree 2 on, a function may exceed its nodal values.
        near[where] = local.max(axis=0) + (field.space.p > 1) * np.ptp(local, axis=0) / 2 > level
    cells, y = cells[near], y[:, :, near]
    corners, volume, highest = [np.zeros((3, 0))], 0.0, 0.0
    for halvings in range(1, _MOST_HALVINGS + 1):
        y = np.hstack([y, y[:, _EDGES].mean(axis=1)])
        x, heights = np.empty((3, 10, len(cells))), np.empty((10, len(cells)))
        for shape, where, columns in data.cells.split(cells):
            for part in batches(len(where), 256):
                here = where[part]
                chunk = at_points(data, shape, columns[part], y[:, :, here].swapaxes(1, 2))
                local = nodal[shape][:, chunk.columns]
                heights[:, here] = (
                    chunk.combine(field.space, slice(0, 1), local[None])[0, 0] - level
                )
                x[:, :, here] = chunk.x[:3]
        highest = max(gathered(field.comm, heights.max(initial=highest)))
        bend = abs(heights[4:] - heights[_EDGES].mean(axis=0)).max(axis=0)
        cut = (heights.min(axis=0) < bend) & (heights.max(axis=0) > -bend)
        again = cut & (bend > _FLAT * highest) & (halvings < _MOST_HALVINGS)
        again &= summed(field.comm, again.sum()) < _ENOUGH
        found = _measured(_children(x[:, :, ~again]), _children(heights[:, ~again]))
        corners.append(found[0])
        volume += found[1]
        cells, y = np.tile(cells[again], 8), _children(y[:, :, again])
    return np.hstack(corners), volume


def _children(nodal: np.ndarray) -> np.ndarray:
    """From values ``(..., 10, n)``, those at the children's vertices, ``(..., 4, 8 n)``."""
    return nodal[..., _CHILDREN, :].reshape(*nodal.shape[:-2], 4, 8 * nodal.shape[-1])
