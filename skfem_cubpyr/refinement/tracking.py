"""Points that know their cells, and follow them down through subdivisions."""

from functools import cache
from typing import NamedTuple

import numpy as np

from .._runtime.compiled import compiled
from ..geometry.locate import invert, locate, nearest
from ..reference.shape import Shape, clamp, family, halfspaces, lattice
from ..reference.subdivision import children
from ..topology.cells import Cells
from ..topology.mesh_data import Lineage, MeshData, by_point


class _Children(NamedTuple):
    """The children of one type of cell."""

    maps: np.ndarray  # (nchildren, 4, 5), from the cell's canonical (y, 1) to each child's y
    kinds: np.ndarray  # their types' positions in the family, which are their numbers of apexes
    ranks: np.ndarray  # among the children of the same type


@cache
def _children(shape: Shape) -> _Children:
    found = children(shape)
    maps = np.zeros((len(found), 4, 5))
    for matrix, child in zip(maps, found, strict=True):
        corners = lattice(shape, 2).points[:, child.verts] / 2
        inverse = np.linalg.inv(corners[:, child.shape.frame] - corners[:, :1]).round()
        matrix[: shape.dim, : shape.dim] = inverse
        matrix[: shape.dim, 4] = -inverse @ corners[:, 0]
    kinds = [child.shape.m for child in found]
    ranks = [kinds[:i].count(kind) for i, kind in enumerate(kinds)]
    return _Children(maps, np.array(kinds, np.int64), np.array(ranks, np.int64))


@compiled
def _first_children(parent: np.ndarray, bounds: np.ndarray, nparents: int) -> np.ndarray:
    """Each parent's first child of each type, ``(ntypes, nparents)``; unset where it has none."""
    first = np.empty((len(bounds) - 1, nparents), parent.dtype)
    for kind in range(len(first)):
        for child in range(bounds[kind + 1] - 1, bounds[kind] - 1, -1):
            first[kind, parent[child]] = child
    return first


@compiled
def _mapped(maps: np.ndarray, child: int, r: int, y: tuple[float, float, float, float]) -> float:
    pair = maps[child, r, 0] * y[0] + maps[child, r, 1] * y[1]
    return pair + maps[child, r, 2] * y[2] + maps[child, r, 3] * y[3] + maps[child, r, 4]


@compiled
def _holder(own: _Children, dim: int, y: tuple[float, float, float, float]) -> int:
    """The child that a canonical point is in, or else least outside of."""
    best, least = 0, np.inf
    for child in range(len(own.maps)):
        k, sigma, outside = dim - own.kinds[child], 1.0, 0.0
        for r in range(dim - 1, -1, -1):
            z = _mapped(own.maps, child, r, y)
            outside = max(outside, -z, z - sigma)
            sigma -= z * (r >= k)
        if outside <= 0:
            return child
        if outside < least:
            best, least = child, outside
    return best


@compiled
def _descend(
    old: np.ndarray,
    new: np.ndarray,
    y: np.ndarray,
    is_split: np.ndarray,
    first: np.ndarray,
    block: tuple[int, int, int],
    own: _Children,
) -> None:
    """Write the ``new`` cells and places of the points in a block: its start, end and type."""
    start, end, kind = block
    for n in range(len(old)):
        cell = old[n]
        if not start <= cell < end:
            continue
        if not is_split[cell]:
            new[n] = first[kind, cell]
            continue
        place = y[n, 0], y[n, 1], y[n, 2], y[n, 3]
        child = (place[0] > 0.5) + 2 * (place[1] > 0.5) + 4 * (place[2] > 0.5)
        child += 8 * (place[3] > 0.5)
        if kind:  # it is no cube
            child = _holder(own, len(first), place)
        new[n] = first[own.kinds[child], cell] + own.ranks[child]
        for r in range(4):
            y[n, r] = _mapped(own.maps, child, r, place)


class Tracked(NamedTuple):
    """Points with their cells. One that is near a facet may have either cell."""

    x: np.ndarray  # (dim, n)
    cells: np.ndarray  # (n,), or −1 for a point that is well outside the mesh
    y: np.ndarray  # (n, 4), canonical coordinates, padded with zeros

    @classmethod
    def of(cls, data: MeshData, x: np.ndarray, cells: np.ndarray | None = None) -> "Tracked":
        """Points ``(dim, n)`` in some cells of a mesh, which are found unless they are given."""
        x = data.wrapped(np.asarray(x, dtype=float))
        if cells is None:
            cells, y = locate(data, x)
            if len(lost := np.flatnonzero(cells < 0)):
                cells[lost], y[:, lost] = nearest(data, x[:, lost])
            return cls(x, cells.astype(np.int64), by_point(y))
        y, held = np.zeros(x.shape), np.flatnonzero(cells >= 0)
        for shape, where, columns in data.cells.split(cells[held]):
            y[:, held[where]] = clamp(shape, invert(data, shape, columns, x[:, held[where]])[0])
        return cls(x, cells.astype(np.int64), by_point(y))

    def after_split(
        self,
        before: MeshData,
        after: MeshData,
        lineage: Lineage,
        is_split: np.ndarray,
        is_rational: np.ndarray,
    ) -> "Tracked":
        """The points in the new cells; ``is_rational`` masks the split cones that are distorted."""
        first = _first_children(lineage.parent, after.cells.bounds, len(before.cells))
        new = Tracked(self.x, np.full(len(self.cells), -1, np.int64), self.y.copy())
        for shape, count in before.cells.counts().items():
            start = before.cells.start[shape]
            block = start, start + count, shape.m
            _descend(self.cells, new.cells, new.y, is_split, first, block, _children(shape))
        if is_rational.any():
            points = np.flatnonzero(is_rational[self.cells] & (self.cells >= 0))
            for shape, where, _ in before.cells.split(self.cells[points]):
                new._search(after, points[where], shape, first[:, self.cells[points[where]]])
        return new

    def _search(self, data: MeshData, points: np.ndarray, parent: Shape, first: np.ndarray) -> None:
        """The children of a distorted pyramid are not quite its canonical parts, so try each."""
        least = np.full(len(points), np.inf)
        for kind, rank in zip(*_children(parent)[1:], strict=True):
            shape, cells = family(parent.dim)[kind], first[kind] + rank
            y = invert(data, shape, cells - data.cells.start[shape], self.x[:, points])[0]
            A, b = halfspaces(shape)
            outside = -(A @ y + b[:, None]).min(axis=0)
            better = outside < least
            least[better] = outside[better]
            self.cells[points[better]] = cells[better]
            self.y[points[better]] = by_point(clamp(shape, y[:, better]))

    def after_halving(self, fine: Cells, lineage: Lineage, is_halved: np.ndarray) -> "Tracked":
        """The points in the new cells, after halving across the axes of a mask ``(dim, n)``."""
        cells = np.searchsorted(lineage.parent, self.cells)
        y, stride = self.y.copy(), np.ones(len(cells), np.int64)
        for axis in range(fine.dim):
            halved = is_halved[axis, self.cells]
            upper = halved & (y[:, axis] > 0.5)
            y[:, axis] += halved * y[:, axis] - upper
            cells += stride * upper
            stride <<= halved
        return Tracked(self.x, np.where(self.cells < 0, -1, cells), y)
