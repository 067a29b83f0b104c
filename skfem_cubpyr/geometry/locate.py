"""Find the cell of a point, and the point's canonical coordinates in it."""

from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree

from .._support import batches
from .._threads import in_order
from ..reference.matrices import inverses
from ..reference.shape import Shape, clamp, vertices
from ..topology.mesh_data import CHUNK, ROUNDING, MeshData
from .cell_maps import at_points

_SLACK = 1e-10  # of a cell's extent along each axis
_LEAF = 4


def invert(
    data: MeshData, shape: Shape, columns: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Canonical points ``(4, n)`` for one point in each cell, and whether it is inside."""
    corners = data.corners(shape, columns)
    slack = _SLACK * np.ptp(corners, axis=1) + ROUNDING * abs(x)
    if not data.distorted[shape][columns].any():
        jacobian = corners[:, shape.frame] - corners[:, :1]
        offset = x - corners[:, 0]
        y = np.einsum("rin,in->rn", inverses(jacobian)[0], offset)
        missed = offset - np.einsum("irn,rn->in", jacobian, clamp(shape, y))
        return y, (abs(missed) <= slack).all(axis=0)
    # Newton's method, linearised at points of the cell: the rational map has poles outside it.
    y = np.tile(vertices(shape).mean(axis=1)[:, None], len(columns))
    inside = np.zeros(len(columns), dtype=bool)
    active = np.arange(len(columns))
    for _ in range(40):
        near = clamp(shape, y[:, active])
        chunk = at_points(data, shape, columns[active], near)
        missed = x[:, active] - chunk.x[:, 0]
        inside[active] = (abs(missed) <= slack[:, active]).all(axis=0)
        y[:, active] = near + np.einsum("rin,in->rn", chunk.inverse[:, :, 0], missed)
        moved = abs(clamp(shape, y[:, active]) - near).max(axis=0)
        settled = moved < np.maximum(1e-13, 1e-3 * abs(y[:, active] - near).max(axis=0))
        active = active[~(settled | inside[active])]
        if not len(active):
            break
    return y, inside


class _Index:
    """A k-d tree of the cells' centres for a first guess, and a tree of boxes for certainty."""

    def __init__(self, data: MeshData, cells: np.ndarray) -> None:
        self.cells = cells
        self.low, self.high, centres = np.empty((3, len(cells), len(data.p)))
        for shape, where, columns in data.cells.split(cells):
            for part in batches(len(where), CHUNK):
                corners = data.corners(shape, columns[part])
                low = corners.min(axis=1)
                high = corners.max(axis=1)
                margin = _SLACK * (high - low) + ROUNDING * np.maximum(abs(low), abs(high))
                self.low[where[part]] = (low - margin).T
                self.high[where[part]] = (high + margin).T
                centres[where[part]] = corners.mean(axis=1).T
        self.scale = 1 / (self.high - self.low).mean(axis=0)
        self.tree = cKDTree(centres * self.scale, leafsize=8, compact_nodes=False)
        self.order = self.tree.indices
        nleaves = 1 << max(0, len(cells) // _LEAF - 1).bit_length()
        self.bounds = np.arange(nleaves + 1) * len(cells) // nleaves
        low = np.minimum.reduceat(self.low[self.order], self.bounds[:-1])
        high = np.maximum.reduceat(self.high[self.order], self.bounds[:-1])
        self.levels = [(low, high)]
        while len(low) > 1:
            low = np.minimum(low[::2], low[1::2])
            high = np.maximum(high[::2], high[1::2])
            self.levels.insert(0, (low, high))

    def covered(self, x: np.ndarray) -> np.ndarray:
        """Those of the points ``(n, 4)`` that are in the box around all cells."""
        low, high = self.levels[0]
        return np.flatnonzero(((low <= x) & (x <= high)).all(axis=1))

    def nearest(self, x: np.ndarray, ranks: range) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a point of ``x``, ``(n, 4)``, and a cell with a near centre."""
        cells = self.tree.query(x * self.scale, list(ranks))[1].ravel()
        points = np.repeat(np.arange(len(x)), len(ranks))
        exists = cells < len(self.order)
        return _within(self.low, self.high, x, points[exists], cells[exists])

    def candidates(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every pair of a point and a cell whose box holds it."""
        points = np.arange(len(x))
        nodes = np.zeros(len(x), dtype=int)
        for low, high in self.levels[1:]:
            halves = (2 * nodes[:, None] + [0, 1]).ravel()
            points, nodes = _within(low, high, x, points.repeat(2), halves)
        positions = self.bounds[nodes, None] + np.arange(np.diff(self.bounds).max())
        pair, member = np.nonzero(positions < self.bounds[nodes + 1, None])
        return _within(self.low, self.high, x, points[pair], self.order[positions[pair, member]])


def _within(
    low: np.ndarray, high: np.ndarray, x: np.ndarray, points: np.ndarray, boxes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    here = x.take(points, axis=0)
    keep = ((low.take(boxes, axis=0) <= here) & (here <= high.take(boxes, axis=0))).all(axis=1)
    return points[keep], boxes[keep]


_INDICES: WeakKeyDictionary[MeshData, _Index] = WeakKeyDictionary()
_SEARCHES: WeakKeyDictionary[MeshData, int] = WeakKeyDictionary()


def _whole_index(data: MeshData) -> _Index:
    if data not in _INDICES:
        _INDICES[data] = _Index(data, np.arange(len(data.cells)))
    return _INDICES[data]


def _cells_near(data: MeshData, x: np.ndarray) -> np.ndarray:
    """The cells whose boxes meet that of some points."""
    margins = 2 * (_SLACK * np.ptp(data.p, axis=1) + ROUNDING * abs(data.p).max(axis=1))
    beyond = np.zeros(data.nvertices, dtype=np.uint8)  # a bit for each side of the points' box
    for p, row, margin in zip(data.p, x, margins, strict=True):
        beyond = beyond << 1 | (p < row.min() - margin)
        beyond = beyond << 1 | (p > row.max() + margin)
    blocks = data.cells.blocks.values()
    return np.flatnonzero(np.concatenate([np.bitwise_and.reduce(beyond[t]) for t in blocks]) == 0)


def _index_for(data: MeshData, x: np.ndarray) -> _Index:
    """A slab is often probed only once, and then an index of the cells near the points will do."""
    _SEARCHES[data] = _SEARCHES.get(data, 0) + 1
    if data not in _INDICES and len(data.cells) > CHUNK and x.size and _SEARCHES[data] <= 3:
        near = _cells_near(data, x)
        if 0 < 4 * len(near) < len(data.cells):
            return _Index(data, near)
    return _whole_index(data)


def locate(data: MeshData, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cell of each point ``(4, n)``, −1 where there is none, and its canonical coordinates."""
    x = data.wrapped(x)
    index = _index_for(data, x)
    cells = np.full(x.shape[1], -1)
    y = np.zeros(x.shape)

    def search(part: slice) -> None:
        lost = part.start + index.covered(x[:, part].T)
        for ranks in (range(1, 2), range(2, 7), None):
            lost = lost[cells[lost] < 0]
            if not len(lost):
                return
            query = np.ascontiguousarray(x[:, lost].T)
            points, met = index.candidates(query) if ranks is None else index.nearest(query, ranks)
            tried = index.cells[met]
            for shape, where, columns in data.cells.split(tried):
                for some in batches(len(where), CHUNK):
                    point = lost[points[where[some]]]
                    found, inside = invert(data, shape, columns[some], x[:, point])
                    hit, first = np.unique(point[inside], return_index=True)
                    cells[hit] = tried[where[some]][inside][first]
                    y[:, hit] = found[:, inside][:, first]

    for _ in in_order(search, batches(x.shape[1], 4096)):
        pass
    return cells, y


def likely_cells(data: MeshData, x: np.ndarray) -> np.ndarray:
    """For each point the cell with the nearest centre, if its box holds the point, and else −1."""
    cells = np.full(x.shape[1], -1)
    if len(data.cells):
        index = _whole_index(data)
        covered = index.covered(x.T)
        points, met = index.nearest(np.ascontiguousarray(x[:, covered].T), range(1, 2))
        cells[covered[points]] = met
    return cells


def confirmed(data: MeshData, x: np.ndarray, guesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`locate`, trying only one cell for each point, or none for a guess of −1."""
    cells = np.full(x.shape[1], -1)
    y = np.zeros(x.shape)
    guessed = np.flatnonzero(guesses >= 0)
    for shape, where, columns in data.cells.split(guesses[guessed]):
        for some in batches(len(where), CHUNK):
            points = guessed[where[some]]
            y[:, points], inside = invert(data, shape, columns[some], x[:, points])
            cells[points[inside]] = guesses[points[inside]]
    return cells, y


def nearest(data: MeshData, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For points outside: a close point of a cell, or −1 beyond half its size."""
    index = _whole_index(data)
    ranks = list(range(1, 1 + min(8, len(data.cells))))
    cells = np.full(x.shape[1], -1)
    y = np.zeros(x.shape)
    best = np.full(x.shape[1], np.inf)
    for tried in index.tree.query(x.T * index.scale, ranks)[1].T:
        for shape, where, columns in data.cells.split(tried):
            close = clamp(shape, invert(data, shape, columns, x[:, where])[0])
            chunk = at_points(data, shape, columns, close)
            gap = np.linalg.norm(chunk.x[:, 0] - x[:, where], axis=0)
            better = gap < np.minimum(best[where], np.ptp(chunk.corners, axis=1).max(axis=0) / 2)
            chosen = where[better]
            cells[chosen], y[:, chosen], best[chosen] = tried[chosen], close[:, better], gap[better]
    return cells, y


def as_points(x: ArrayLike) -> np.ndarray:
    """A user's points as a finite array ``(4, ...)``."""
    x = np.asarray(x, dtype=float)
    if x.shape[:1] != (4,):
        hint = " It looks transposed." if x.shape[-1:] == (4,) else ""
        raise ValueError(f"Points must have shape (4, ...), x, y, z and t, not {x.shape}.{hint}")
    if not np.isfinite(x).all():
        raise ValueError("The points have NaN or infinite coordinates.")
    return x


def refuse_outside(x: np.ndarray, outside: np.ndarray) -> None:
    """Raise for the first of the points ``(4, n)`` that the mask marks."""
    if outside.any():
        first = int(outside.argmax())
        raise ValueError(
            f"Point {first}, {tuple(x[:, first].tolist())}, is outside the mesh "
            f"({outside.sum()} of {len(outside)} points are). Check its coordinates."
        )


def locate_inside(data: MeshData, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`locate`, for points that must be in the mesh."""
    cells, y = locate(data, x)
    refuse_outside(x, cells < 0)
    return cells, y
