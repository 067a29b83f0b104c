"""The part of a field at one time that is above a level, bounded by its isosurface."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._runtime.compiled import compiled, unsigned
from .._runtime.mpi import gathered, summed
from .._runtime.support import batches
from ..geometry.cell_maps import at_points
from ..geometry.slicing import as_tetrahedra, slice_at
from ..reference.shape import Shape
from ..topology.cells import distinct_columns, sorted_rows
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
_FLAT = 2e-3  # of the greatest height above the level: a bend that moves the surface as little
_MOST_HALVINGS = 7  # each quarters a bend, so more would only chase a kink
_ENOUGH = 10_000  # tetrahedra on the isosurface resolve it, unless it is mere noise


class _Points(NamedTuple):
    """Points that each lie in one cell, at the canonical place y."""

    cells: np.ndarray
    y: np.ndarray
    x: np.ndarray
    heights: np.ndarray  # above the level


class _Near:
    """The cells in which a field may be above a level at one time."""

    def __init__(self, field: Field, t: float, level: float) -> None:
        if isinstance(field, ProductField):
            state = field.at(t)
            data, nodal = state.data, state.local
        else:
            data = field.dofs.data
            nodal = {shape: field.values[block] for shape, block in field.nodes.items()}
        self.space, self.level = field.space, level
        self.local: dict[Shape, np.ndarray] = {}
        masks = [np.zeros(0, bool)]
        for shape, local in nodal.items():
            top = local.max(axis=0)
            if self.space.p > 1:  # a function may then exceed its nodal values
                top = top + np.ptp(local, axis=0) / 2
            masks.append(top > level)
            self.local[shape] = local.T[None, masks[-1]]
        cells = data.cells.only(np.concatenate(masks))
        self.data = MeshData(data.p, cells, periodic=data.periodic, bends=data.bends)

    def points(self, cells: np.ndarray, y: np.ndarray, x: np.ndarray) -> _Points:
        """Some points with their heights. ``x`` has their places as if the cells were straight."""
        heights = np.empty(len(cells))
        for shape, where, columns in self.data.cells.split(cells):
            sums = self.space.sums(shape, y.take(where, axis=1), self.local[shape], columns)
            heights[where] = sums[0, 0] - self.level
            bent = np.flatnonzero(self.data.distorted[shape][columns])
            for part in batches(len(bent), 4096):
                here = where[bent[part]]
                x[:, here] = at_points(self.data, shape, columns[bent[part]], y[:, here]).x[:3, 0]
        return _Points(cells, y, x, heights)

    def with_middles(self, points: _Points, tets: np.ndarray) -> tuple[_Points, np.ndarray]:
        """More points, and the tetrahedra ``(10, n)`` with those in the middles of their edges."""
        ends = tets[_EDGES].reshape(2, -1)
        numbers, use = distinct_columns(sorted_rows(ends))
        a, b = ends.take(use, axis=1)
        y, x = ((own.take(a, axis=1) + own.take(b, axis=1)) / 2 for own in (points.y, points.x))
        middles = self.points(points.cells[a], y, x)
        more = _Points(*map(np.hstack, zip(points, middles, strict=True)))
        return more, np.vstack([tets, len(points.cells) + numbers.reshape(6, -1)])


@compiled
def _hot_share(a: float, b: float, c: float, d: float) -> float:
    """The share of a tetrahedron in which a linear function with these values is positive."""
    a, b, c, d = max(a, b), min(a, b), max(c, d), min(c, d)
    a, b, c, d = max(a, c), max(b, d), min(a, c), min(b, d)
    b, c = max(b, c), min(b, c)
    if d > 0:
        return 1.0
    if c > 0:
        return 1 - d / (d - a) * d / (d - b) * d / (d - c)
    ac, ad = a / (a - c), a / (a - d)
    if b > 0:
        return ac * ad + b / (b - c) * (ad * (1 - ac) + b / (b - d) * (1 - ad))
    return a / (a - b) * ac * ad


@compiled
def _enclose(box: np.ndarray, x: np.ndarray, a: int, b: int, s: float) -> None:
    """Widen a box to a place between two points."""
    for i in range(3):
        place = (1 - s) * x[i, a] + s * x[i, b]
        box[0, i], box[1, i] = min(box[0, i], place), max(box[1, i], place)


@compiled
def _measure(x: np.ndarray, h: np.ndarray, tets: np.ndarray, box: np.ndarray) -> float:
    """The volume above zero in the children of some tetrahedra; ``box`` grows to hold it."""
    volume = 0.0
    for n in range(tets.shape[1]):
        for node in tets[:, n]:
            if h[node] > 0:
                _enclose(box, x, node, node, 0.0)
        for child in range(8):
            a, b = tets[_CHILDREN[0, child], n], tets[_CHILDREN[1, child], n]
            c, d = tets[_CHILDREN[2, child], n], tets[_CHILDREN[3, child], n]
            if max(h[a], h[b], h[c], h[d]) <= 0:
                continue
            for one, other in ((a, b), (b, c), (c, d), (d, a), (a, c), (b, d)):
                if (h[one] > 0) != (h[other] > 0):
                    _enclose(box, x, one, other, h[one] / (h[one] - h[other]))
            det = 0.0
            for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
                plus = (x[j, c] - x[j, a]) * (x[k, d] - x[k, a])
                minus = (x[k, c] - x[k, a]) * (x[j, d] - x[j, a])
                det += (x[i, b] - x[i, a]) * (plus - minus)
            volume += abs(det) / 6 * _hot_share(h[a], h[b], h[c], h[d])
    return volume


def hot_region(
    field: Field, t: float, level: float, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The ends along orthonormal axes, and the volume, of what is above a level on this rank.

    Tetrahedra near the isosurface are halved until the field is nearly linear on them.
    """
    near = _Near(field, t, level)
    is_3d = isinstance(field, ProductField)
    piece = as_tetrahedra(near.data) if is_3d else slice_at(near.data, t, field.span)
    owners, vertices = np.tile(piece.cells, 4), piece.t.ravel()
    numbers, use = distinct_columns([owners, vertices])
    y = piece.y.reshape(len(piece.y), -1)[:, use].astype(float)
    points, tets = near.points(owners[use], y, piece.p[:, vertices[use]]), numbers.reshape(4, -1)
    box, volume, highest = np.outer([np.inf, -np.inf], np.ones(3)), 0.0, 0.0
    for halvings in range(1, _MOST_HALVINGS + 1):
        points, tets = near.with_middles(points, tets)
        heights = points.heights[tets]
        highest = max(gathered(field.comm, heights.max(initial=highest)))
        bend = abs(heights[4:] - heights[_EDGES].mean(axis=0)).max(axis=0)
        top = heights.max(axis=0)
        cut = (heights.min(axis=0) < bend) & (top > -bend)
        again = cut & (bend > _FLAT * highest) & (halvings < _MOST_HALVINGS)
        count = summed(field.comm, again.sum())
        again &= count < _ENOUGH
        done = unsigned(tets.compress(~again & (top > 0), axis=1))
        volume += _measure(axes @ points.x, points.heights, done, box)
        if not 0 < count < _ENOUGH:
            break
        tets = tets[:, again][_CHILDREN].reshape(4, -1)
    return box[0], box[1], volume
