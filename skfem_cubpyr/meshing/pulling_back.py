"""Find points of space and time in a 3D mesh that moves."""

from collections.abc import Callable

import numpy as np

from .._runtime.mpi import gathered, summed
from ..geometry.cell_maps import Chunk
from ..geometry.locate import locate, walk_to
from ..topology.mesh_data import ROUNDING, MeshData
from .motion import Motion, MovingChunk

Finder = Callable[[MeshData, np.ndarray], tuple[np.ndarray, np.ndarray]]  # as `locate` is
_FEW_TIMES = 3  # for each of which the moved mesh is searched itself
_MOST_STEPS = 12
_CLOSE = 1e-11  # in canonical coordinates


def _newton_steps(
    motion: Motion, home: MeshData, x: np.ndarray, cells: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """Newton's steps in the home mesh towards the points ``x``, as all ranks together see them.

    Two more rows hold the distance that is left, and 1 if that is none. Points in no cell get NaN.
    """
    dim = len(home.p)
    found = np.full((dim + 2, len(cells)), np.nan)
    held = np.flatnonzero(cells >= 0)
    for shape, where, columns in home.cells.split(cells[held]):
        points = held[where]
        moved = MovingChunk(motion, shape, columns, y[:, points], x[3, points])
        gap = x[:dim, points] - moved.x[:, 0]
        canonical = np.einsum("rin,in->rn", moved.inverse[:, :, 0], gap)
        at_home = Chunk(home, moved.points, columns).jacobian[:, :, 0]
        found[:dim, points] = np.einsum("irn,rn->in", at_home, canonical)
        found[-2, points] = distance = np.linalg.norm(gap, axis=0)
        is_rounding = distance <= 8 * ROUNDING * abs(x[:dim, points]).max(axis=0)
        found[-1, points] = is_rounding | (abs(canonical).max(axis=0) <= _CLOSE)
    first, *others = gathered(home.comm, found)
    for other in others:
        first = np.where(np.isnan(first[0]), other, first)
    return first


def _from_home(motion: Motion, home: MeshData, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Locate points by Newton's method for their places in one frame, whose tree serves all."""
    cells, y = np.full(x.shape[1], -1), np.zeros((len(home.p), x.shape[1]))
    pending = np.arange(x.shape[1])
    best = x[: len(home.p)].copy()  # the places in the home mesh that have come nearest
    least = np.full(len(pending), np.inf)  # and their distances
    step = np.zeros_like(best)
    tried = None
    for _ in range(_MOST_STEPS):
        tried, places = locate(home, best + step, tried)
        found = _newton_steps(motion, home, x[:, pending], tried, places)
        is_done, is_better = found[-1] == 1, found[-2] < least
        cells[pending[is_done]], y[:, pending[is_done]] = tried[is_done], places[:, is_done]
        best = np.where(is_better, best + step, best)
        step = np.where(is_better, found[:-2], step / 2)
        least = np.where(is_better, found[-2], least)
        goes_on = ~is_done & np.isfinite(least)
        if not goes_on.any():
            break
        pending, best, step, least, tried = (
            array[..., goes_on] for array in (pending, best, step, least, tried)
        )
    return cells, y


def locate_moving(motion: Motion, x: np.ndarray, find: Finder) -> tuple[np.ndarray, np.ndarray]:
    """`locate`, for points ``(4, n)``; all ranks call it alike."""
    cells, y = np.full(x.shape[1], -1), np.zeros((len(motion.section.p), x.shape[1]))
    comm, times = motion.section.comm, motion.times
    lost = np.arange(x.shape[1])
    if motion.slides:  # and so keeps its domain
        x = np.vstack([motion.section.wrapped(x[:3]), x[3]])
        cells, y = _from_home(motion, motion.section, x)
        lost = lost[summed(comm, cells >= 0) == 0]
        if len(lost):
            lost = lost[summed(comm, find(motion.section, x[:3, lost])[0] >= 0) > 0]
    elif len(np.unique(x[3])) > _FEW_TIMES:
        steps = np.clip(np.searchsorted(times, x[3]) - 1, 0, len(times) - 2)
        for step in np.unique(steps):
            home, here = motion.at(times[step : step + 2].mean()), steps == step
            cells[here], y[:, here] = _from_home(motion, home, x[:, here])
        lost = lost[summed(comm, cells >= 0) == 0]
    for t in np.unique(x[3, lost]):
        here = lost[x[3, lost] == t]
        cells[here], y[:, here] = find(motion.at(t), x[:3, here])
    return cells, y


def track_moving(
    motion: Motion, x: np.ndarray, find: Finder
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`walk_to` in a mesh that moves, for all points that `locate_moving` finds."""
    section = motion.section
    course = motion.places, *motion.weights(x[3]), motion.weights(x[3], 1)[1]
    cells, y, drift = walk_to(section, motion.at(motion.times[0]), course, x)
    lost = np.flatnonzero(summed(section.comm, cells >= 0) == 0)
    if len(lost):
        cells[lost], y[:, lost] = locate_moving(motion, x[:, lost], find)
    lost = lost[cells[lost] >= 0]
    for shape, where, columns in section.cells.split(cells[lost]):
        here = lost[where]
        at, rates = (MovingChunk(motion, shape, columns, y[:, here], x[3, here], k) for k in (0, 1))
        drift[:, here] = -np.einsum("rin,in->rn", at.inverse[:, :, 0], rates.x[:, 0])
    return cells, y, drift
