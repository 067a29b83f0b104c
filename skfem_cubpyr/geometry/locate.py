"""Find the cell of a point, and the point's canonical coordinates in it."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree

from .._runtime.dependence import at_time
from .._runtime.mpi import gathered, summed
from .._runtime.support import batches
from .._runtime.threads import in_order
from ..reference.shape import MAX_FACETS, Shape, clamp, halfspaces, vertices
from ..topology.bends import bulges
from ..topology.cells import totals
from ..topology.mesh_data import BULGE, CHUNK, ROUNDING, MeshData, by_point
from .box_tree import box_tree
from .cell_maps import at_points
from .searching import (
    SLACK,
    Course,
    Frames,
    Neighbours,
    invert_distorted,
    invert_straight,
    search,
    walk,
)

_LEAF = 4
_FEW = 12  # points, for each of which a pass over all cells is still quicker than their index
_HAIR = 2e-3  # of the mesh's width


def _hairs(data: MeshData, shape: Shape, columns: np.ndarray) -> np.ndarray:
    """How far outside each of some cells a point counts as on the wall; 0 unless it is curved.

    A wall of degree 2 misses the true one by a small part of its bulge. Refinement shrinks the
    bulge but not that gap, so the size of the whole mesh counts too.
    """
    bulges = np.linalg.norm(data.shifts(shape, columns), axis=0).max(axis=0)
    sizes = np.ptp(data.corners(shape, columns)[:3], axis=1).max(axis=0)
    width = np.median(np.ptp(data.p[:3], axis=1))
    return np.minimum(np.maximum(bulges / 4, _HAIR * width), sizes / 2) * (bulges > 0)


def _frames(data: MeshData, cells: np.ndarray) -> Frames:
    frames = np.empty((len(cells), len(data.p) + 2), np.int32)
    straight = np.empty(len(cells), bool)
    for shape, where, columns in data.cells.split(cells):
        frames[where, :-1] = data.cells.blocks[shape][
            np.array([0, *shape.frame])[:, None], columns
        ].T
        frames[where, -1] = shape.k
        straight[where] = ~data.distorted[shape][columns]
    return data.by_vertex, frames, straight


def invert(
    data: MeshData, shape: Shape, columns: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Canonical points ``(4, n)`` for one point in each cell, and whether it is inside."""
    frames = _frames(data, data.cells.start[shape] + columns)
    rows, inside = invert_straight(frames, by_point(x))
    y = rows.T[: len(x)].copy()
    if len(bent := np.flatnonzero(~frames[2])):
        y[:, bent], inside[bent] = _invert_distorted(data, shape, columns[bent], x[:, bent])
    return y, inside


def _invert_distorted(
    data: MeshData, shape: Shape, columns: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    y = by_point(np.tile(vertices(shape).mean(axis=1)[:, None], len(columns)))
    inside = np.empty(len(columns), dtype=bool)
    for part in batches(len(columns), CHUNK // 4):
        corners = data.corners(shape, columns[part])
        slack = SLACK * np.ptp(corners, axis=1) + ROUNDING * abs(x[:, part])
        form = np.zeros((3, 0, 0, corners.shape[2]))
        if data.is_curved:
            form = bulges(shape, data.shifts(shape, columns[part]))
        arrays = corners - corners[:, :1], form, x[:, part] - corners[:, 0], slack
        offsets, form, target, slack = (np.moveaxis(a, -1, 0).copy() for a in arrays)
        inside[part] = invert_distorted(offsets, form, shape.k, target, slack, y[part])
    return y.T[: len(x)], inside


class _Index:
    """A tree of the boxes of some cells, which it lists in its own order."""

    def __init__(self, data: MeshData, cells: np.ndarray) -> None:
        boxes = np.empty((len(cells), 2, 4))
        for shape, where, columns in data.cells.split(cells):
            boxes[where] = data.boxes(shape, columns)
            if data.bends is not None:
                boxes[where, :, :3] += _hairs(data, shape, columns)[:, None, None] * [[-1], [1]]
        low, high = boxes.swapaxes(0, 1)
        margin = SLACK * (high - low) + ROUNDING * np.maximum(abs(low), abs(high))
        onsets = low[:, 3] + margin[:, 3]
        low -= margin
        high += margin
        self.scale = 1 / (high - low)[:, : len(data.p)].mean(axis=0)
        centres = (low + high)[:, : len(data.p)] * (self.scale / 2)
        tree, order = box_tree(boxes, centres, _LEAF)
        self.cells = cells[order]
        self.frames = _frames(data, self.cells)
        self.onsets = onsets[order]
        self.first_onset = onsets.min()
        self.tree = tree, self.onsets

    def positions(self, cells: np.ndarray, count: int) -> np.ndarray:
        """Where the index lists some of a mesh's ``count`` cells, or −1, which they may be too."""
        position = np.full(count + 1, -1)
        position[self.cells] = np.arange(len(self.cells))
        return position[cells]


class _Indices:
    """What a mesh keeps of the searches in it."""

    def __init__(self) -> None:
        self.whole: _Index | None = None
        self.sensors: dict[bytes, _Index] = {}  # by their places
        self.searches = 0
        self.neighbours: Neighbours | None = None


def _whole_index(data: MeshData) -> _Index:
    known = data.kept(_Indices)
    known.whole = known.whole or _Index(data, np.arange(len(data.cells)))
    return known.whole


def _cells_near(data: MeshData, x: np.ndarray) -> np.ndarray:
    """A mask of the cells whose boxes meet that of some points."""
    margins = 2 * (SLACK * np.ptp(data.p, axis=1) + ROUNDING * abs(data.p).max(axis=1))
    if data.bends is not None:
        bulge = abs(data.bends.shifts).max(initial=0)
        margins[:3] += (BULGE + 0.5) * bulge + _HAIR * np.ptp(data.p[:3], axis=1).max()
    beyond = np.zeros((data.nvertices, 8), np.uint8)  # a byte for each side of the points' box
    for axis, (p, row, margin) in enumerate(zip(data.p, x, margins, strict=True)):
        beyond[:, 2 * axis] = p < row.min() - margin
        beyond[:, 2 * axis + 1] = p > row.max() + margin
    masks = []
    for t in data.cells.blocks.values():
        counts = totals(beyond.view(np.int64).ravel(), t).view(np.uint8)
        masks.append((counts == len(t)).view(np.int64) == 0)
    return np.concatenate(masks)


def _index_for(data: MeshData, x: np.ndarray) -> _Index:
    """An index of the cells near the points will do for a few searches, or for a few sensors."""
    is_few = x.shape[1] <= _FEW
    known = data.kept(_Indices)
    if is_few and (index := known.sensors.get(x.tobytes())):
        return index
    known.searches += 1
    if known.whole is None and len(data.cells) > CHUNK and x.size and known.searches <= 3:
        groups = np.hsplit(x, x.shape[1] if is_few else 1)
        near = np.flatnonzero(np.any([_cells_near(data, group) for group in groups], axis=0))
        if 0 < 4 * len(near) < len(data.cells):
            index = _Index(data, near)
            if is_few:
                known.sensors[x.tobytes()] = index
            return index
    return _whole_index(data)


def _search(
    data: MeshData, index: _Index, x: np.ndarray, found: np.ndarray, earlier: bool
) -> np.ndarray:
    """Canonical places; ``found`` turns from guesses into the cells' positions in the index."""
    y = np.zeros(x.shape)

    def try_distorted(points: np.ndarray, tried: np.ndarray) -> None:
        for shape, where, columns in data.cells.split(index.cells[tried]):
            places, inside = _invert_distorted(data, shape, columns, x[:, points[where]])
            hit, first = np.unique(points[where][inside], return_index=True)
            found[hit] = tried[where][inside][first]
            y[:, hit] = places[:, inside][:, first]

    # The kernel tries only the guesses that are straight cells.
    guessed = np.flatnonzero((found >= 0) & ~index.frames[2][found])
    guesses, found[guessed] = found[guessed], -1
    try_distorted(guessed, guesses)
    left = np.delete(np.arange(len(found)), guessed[found[guessed] >= 0])
    for hasty in (True, False):  # the second round is for points whose one likely cell has failed
        points, cells = by_point(x[:, left]), found[left]
        places = np.zeros_like(points)
        which, position = search(index.tree, index.frames, points, cells, places, earlier, hasty).T
        found[left], y[:, left] = cells, np.where(cells < 0, 0, places.T[: len(x)])
        try_distorted(left[which], position)
        left = left[(np.bincount(which, minlength=len(left)) == 1) & (found[left] < 0)]
    return y


def _prefer_earlier(
    data: MeshData, index: _Index, x: np.ndarray, found: np.ndarray, y: np.ndarray
) -> None:
    """Move points from cells that only begin at their time to earlier ones, if there are any."""
    late = np.flatnonzero(x[3] <= index.onsets[found])
    late = late[(found[late] >= 0) & (x[3, late] > index.first_onset)]
    if len(late):
        before = np.full(len(late), -1)
        places = _search(data, index, x[:, late], before, earlier=True)
        moved = before >= 0
        found[late[moved]] = before[moved]
        y[:, late[moved]] = places[:, moved]


def locate(
    data: MeshData, x: np.ndarray, guesses: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The cell of each point ``(4, n)``, −1 where there is none, and its canonical coordinates.

    On a layer of time, that is the earlier cell, as in a slice. ``guesses`` has a cell to try
    first, or −1, for each point. Coordinates that the mesh lacks are ignored.
    """
    x = x[: len(data.p)]
    cells = np.full(x.shape[1], -1)
    y = np.zeros(x.shape)
    if not len(data.cells):
        return cells, y
    x = data.wrapped(x)
    index = _index_for(data, x)
    found = cells.copy() if guesses is None else index.positions(guesses, len(data.cells))

    def work(part: slice) -> None:
        y[:, part] = _search(data, index, x[:, part], found[part], earlier=False)
        if len(x) == 4:
            _prefer_earlier(data, index, x[:, part], found[part], y[:, part])
        cells[part] = np.where(found[part] < 0, -1, index.cells[found[part]])

    for _ in in_order(work, batches(x.shape[1], 8192)):
        pass
    return cells, y


def _on_cells(
    data: MeshData, shape: Shape, columns: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For a point just outside each cell: a canonical point of the cell, and how far that is.

    The point steps in space onto the plane of the facet that it is farthest beyond, a few times.
    If it does not get into the cell so, its distance is infinite.
    """
    y = invert(data, shape, columns, x)[0]
    inverse = at_points(data, shape, columns, clamp(shape, y)).inverse[:, :3, 0]
    A, b = halfspaces(shape)
    slopes = np.tensordot(A, inverse, 1)
    squares = np.maximum((slopes**2).sum(axis=1), 1e-20 * (slopes**2).max(axis=(0, 1)))
    each, way = np.arange(len(columns)), np.zeros(inverse.shape[1:])
    for _ in range(8):
        beyond = np.maximum(-(A @ y + b[:, None]) - 1e-9, 0)
        facet = (beyond**2 / squares).argmax(axis=0)
        step = (beyond / squares)[facet, each] * slopes[facet, :, each].T
        way += step
        y += np.einsum("rin,in->rn", inverse, step)
    arrived = (A @ y + b[:, None]).min(axis=0) > -1e-6
    return clamp(shape, y), np.where(arrived, np.linalg.norm(way, axis=0), np.inf)


def locate_sensors(data: MeshData, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`locate`, where a point a hair outside a curved wall is on that wall; all ranks call it."""
    cells, y = locate(data, x)
    if data.bends is None:
        return cells, y
    lost = np.flatnonzero(summed(data.comm, cells >= 0) == 0)
    best = np.full(len(cells), np.inf)
    if len(lost) and len(data.cells):
        x = data.wrapped(x[: len(data.p)])
        index = _index_for(data, x[:, lost])
        rows = by_point(x[:, lost])
        unused = np.zeros_like(rows)
        candidates = search(index.tree, index.frames, rows, cells[lost], unused, False, False)
        which, position = candidates.T
        for shape, where, columns in data.cells.split(index.cells[position]):
            points = lost[which[where]]
            places, gaps = _on_cells(data, shape, columns, x[:, points])
            gaps[gaps > _hairs(data, shape, columns)] = np.inf
            np.minimum.at(best, points, gaps)
            won = (gaps == best[points]) & np.isfinite(gaps)
            cells[points[won]] = data.cells.start[shape] + columns[won]
            y[:, points[won]] = places[:, won]
    cells[best > np.min(gathered(data.comm, best), axis=0)] = -1
    return cells, y


def _neighbours(data: MeshData) -> Neighbours:
    count, dim = len(data.cells), len(data.p)
    cubes, verts = np.zeros(count, np.int8), np.zeros((count, 1 << dim), np.int32)
    frames = np.zeros((5, dim + 2), np.int32)
    for shape, t in data.cells.blocks.items():
        cubes[data.cells.numbers(shape)] = shape.k
        verts[data.cells.numbers(shape), : len(t)] = t.T
        frames[shape.k] = 0, *shape.frame, shape.k
    inner = data.facets.sides[:, data.facets.sides[1] >= 0]
    neighbours = np.full((count, MAX_FACETS), -1, np.int32)
    neighbours.put(inner, inner[::-1] // MAX_FACETS)
    return cubes, verts, neighbours, frames


def walk_to(
    data: MeshData, moved: MeshData, course: Course, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find most points quickly, if each is near the one before; ``moved`` tells the cells' shapes.

    Returns the cells or −1, the canonical places, and the derivatives of those by time.
    """
    dim, known = len(data.p), data.kept(_Indices)
    cells, out = np.full(x.shape[1], -1), np.zeros((x.shape[1], 2, 4))
    if len(data.cells) and not moved.is_curved:
        known.neighbours = known.neighbours or _neighbours(data)
        straight = ~np.concatenate(list(moved.distorted.values()))
        places, rows, shares, rates = map(np.ascontiguousarray, course)
        course = places, rows, shares, rates
        cells = walk(known.neighbours, straight, course, by_point(x[:dim]), out)
    y, drift = out.transpose(1, 2, 0)[:, :dim].copy()
    return cells, y, drift


def track(data: MeshData, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`walk_to` in a 4D mesh, for all points that `locate_sensors` finds."""
    ones = np.ones((x.shape[1], 1))
    course = data.p[None], np.zeros(ones.shape, int), ones, ones
    cells, y, drift = walk_to(data, data, course, x)
    lost = np.flatnonzero(summed(data.comm, cells >= 0) == 0)
    if len(lost):
        cells[lost], y[:, lost] = locate_sensors(data, x[:, lost])
    lost = lost[cells[lost] >= 0]
    for shape, where, columns in data.cells.split(cells[lost]):
        for part in batches(len(where), CHUNK):
            here = lost[where[part]]
            drift[:, here] = at_points(data, shape, columns[part], y[:, here]).inverse[:, 3, 0]
    return cells, y, drift


def nearest(data: MeshData, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For points outside: a close point of a cell, or −1 beyond half its size."""
    x, scale = x[: len(data.p)], _whole_index(data).scale
    tree = cKDTree(data.centres().T * scale)
    ranks = list(range(1, 1 + min(8, len(data.cells))))
    cells = np.full(x.shape[1], -1)
    y = np.zeros(x.shape)
    best = np.full(x.shape[1], np.inf)
    for tried in tree.query(x.T * scale, ranks)[1].T:
        for shape, where, columns in data.cells.split(tried):
            close = clamp(shape, invert(data, shape, columns, x[:, where])[0])
            chunk = at_points(data, shape, columns, close)
            gap = np.linalg.norm(chunk.x[:, 0] - x[:, where], axis=0)
            better = gap < np.minimum(best[where], np.ptp(chunk.corners, axis=1).max(axis=0) / 2)
            chosen = where[better]
            cells[chosen], y[:, chosen], best[chosen] = tried[chosen], close[:, better], gap[better]
    return cells, y


def as_points(x: ArrayLike, dim: int = 3) -> np.ndarray:
    """A user's points as a finite array ``(4, ...)``; they may have ``dim`` rows and the time."""
    x = np.asarray(x, dtype=float)
    if dim < 3 and x.shape[:1] == (dim + 1,):
        x = at_time(x[:-1], x[-1])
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
    """`locate`, for points that must be in the mesh. A part's own cells must hold them."""
    cells, y = locate_sensors(data, x) if data.comm is None else locate(data, x)
    refuse_outside(x, cells < 0)
    return cells, y
