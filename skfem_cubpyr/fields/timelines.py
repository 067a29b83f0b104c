"""Follow a field through time at fixed places, with readings where something happens.

An interval between two readings is cut while it is longer than a cell takes to pass the place, or
may hide a new peak or a crossing of a level. So cells may have any shape, and may lean.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from .._runtime.dependence import at_time
from .._runtime.mpi import Communicator, gathered
from ..assembly.probes import probe_matrix
from ..element.function_spaces import Space
from ..geometry.locate import locate_sensors, track
from ..meshing.pulling_back import track_moving
from ..meshing.slabs import time_slack
from ..reference.shape import halfspaces
from ..topology.cells import mask_of
from .field import Field, ProductField
from .time_basis import even

# For the numbers of some places and a time for each, three rows: the value, its rate, and the time
# that the cell takes to pass. They are NaN where this rank has no cell.
Reader = Callable[[np.ndarray, np.ndarray], np.ndarray]
_TOLERANCE = 1e-6  # of the values, and of a slab's duration
_MOST_ROUNDS = 60


class _Probes:
    """The places that were last followed on a 3D mesh, which are inside, and their matrix."""

    def __init__(self) -> None:
        self.by_space: dict[Space, tuple[np.ndarray, np.ndarray, csr_matrix]] = {}


class Intervals(NamedTuple):
    """Stretches of time at the ``places``; the other arrays are ``(2, n)``, for both ends."""

    places: np.ndarray
    t: np.ndarray
    u: np.ndarray
    rate: np.ndarray
    passage: np.ndarray

    def only(self, keep: np.ndarray) -> "Intervals":
        return Intervals(*(array.compress(keep, axis=-1) for array in self))

    def cut(self, t: np.ndarray, readings: np.ndarray) -> "Intervals":
        """Both parts of each, given the readings at one more time."""
        pairs = zip(self[1:], (t, *readings), strict=True)
        halves = [np.hstack([[start, new], [new, end]]) for (start, end), new in pairs]
        return Intervals(np.tile(self.places, 2), *halves)

    def crosses(self, level: float) -> np.ndarray:
        return ((self.u[0] > level) != (self.u[1] > level)) & np.isfinite(self.u).all(axis=0)

    def nearer(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """An index for the end of each whose value is nearer to a level."""
        return abs(self.u - level).argmin(axis=0), np.arange(len(self.places))


def _product_reader(field: ProductField, x: np.ndarray, step: int) -> Reader:
    known = field.dofs.data.kept(_Probes).by_space
    if field.space not in known or known[field.space][0] is not x:
        cells, y = locate_sensors(field.dofs.data, x)
        inside = cells >= 0
        probes = probe_matrix(field.dofs, cells[inside], y[:, inside]).tocsr()
        known[field.space] = x, inside, probes
    _, inside, probes = known[field.space]
    p = field.space.p
    start, end = field.times[step : step + 2]
    nodal = np.full((x.shape[1], p + 1), np.nan)
    nodal[inside] = probes @ field.values[p * step : p * step + p + 1].T
    powers = np.polynomial.polynomial
    coefficients = np.linalg.solve(powers.polyvander(np.linspace(0, 1, p + 1), p), nodal.T)

    def read(places: np.ndarray, t: np.ndarray) -> np.ndarray:
        s = (t - start) / (end - start)
        own = coefficients[:, places]
        slope = powers.polyval(s, powers.polyder(own), tensor=False)
        value = powers.polyval(s, own, tensor=False)
        return np.array([value, slope / (end - start), np.full(len(t), end - start)])

    return read


def _along(
    field: Field, u: np.ndarray, cells: np.ndarray, y: np.ndarray, drift: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The values of DOF vectors and their rates along a drift; and the cells passed per time."""
    readings, pace = np.full((2, len(u), len(cells)), np.nan), np.full(len(cells), np.nan)
    found = np.flatnonzero(cells >= 0)
    for shape, where, columns in field.dofs.data.cells.split(cells[found]):
        here, is_used = found[where], mask_of(columns, field.nodes[shape].shape[1])
        local = u.take(field.nodes[shape].compress(is_used, axis=1).T, axis=1)
        sums = field.space.sums(shape, y[:, here], local, (is_used.cumsum() - 1)[columns])
        along = drift.take(here, axis=1)
        readings[:, :, here] = sums[:, 0], (sums[:, 1:] * along).sum(axis=1)
        pace[here] = abs(halfspaces(shape)[0] @ along).max(axis=0)
    return readings, pace


def _read_moving(field: ProductField, x: np.ndarray) -> np.ndarray:
    """Read a moving mesh. A fixed place's rate is that at the nodes plus that of its drift."""
    assert field.motion is not None
    found = track_moving(field.motion, x, locate_sensors)
    p, cuts, readings = field.space.p, field.times, np.empty((3, x.shape[1]))
    steps = np.clip(np.searchsorted(cuts, x[3]) - 1, 0, len(cuts) - 2)
    for step in np.unique(steps):
        here, length = np.flatnonzero(steps == step), cuts[step + 1] - cuts[step]
        layers = field.values[p * step : p * step + p + 1]
        (values, rates), pace = _along(field, layers, *(own[..., here] for own in found))
        s = (x[3, here] - cuts[step]) / length
        weights, slopes = even(p).at(s).T, even(p).slopes(s).T / length
        readings[0, here] = (weights * values).sum(axis=0)
        readings[1, here] = (slopes * values + weights * rates).sum(axis=0)
        readings[2, here] = 1 / np.maximum(pace, 1 / np.diff(cuts).max())
    return readings


def _read_general(field: Field, x: np.ndarray) -> np.ndarray:
    readings, pace = _along(field, field.values[None], *track(field.dofs.data, x))
    return np.vstack([readings[:, 0], 1 / pace])


def _from_any_rank(comm: Communicator | None, mine: np.ndarray) -> np.ndarray:
    readings, *others = gathered(comm, mine)
    for other in others:
        readings = np.where(np.isnan(readings[0]), other, readings)
    return readings


def _turning_points(
    intervals: Intervals, levels: np.ndarray, peak: np.ndarray, slack: float
) -> np.ndarray:
    """The fraction of each at which a turn may set a peak or pass a level, or NaN."""
    start, end = intervals.u
    first, last = intervals.rate * np.diff(intervals.t, axis=0)
    meeting = (end - start - last) / (first - last)  # of the tangents, which finds a kink at once
    s = np.where((first * last < 0) & (abs(meeting - 0.5) < 0.5), meeting.clip(0.01, 0.99), 0.5)
    reach = np.array([start + s * first, end - (1 - s) * last])
    top, bottom = reach.max(axis=0) - slack, reach.min(axis=0) + slack
    high, low = np.maximum(start, end), np.minimum(start, end)
    matters = top > peak[intervals.places]
    for level in levels:
        matters |= ((high <= level) & (level < top)) | ((bottom < level) & (level < low))
    turns = (first * last < 0) | (first * (end - start) < 0)
    return np.where(turns & matters, s, np.nan)


def _crossing_points(intervals: Intervals, level: float, slack: float) -> np.ndarray:
    """The fraction of each at which Newton's method looks next for a crossing, or NaN."""
    nearer = intervals.nearer(level)
    gap = level - intervals.u[nearer]
    slope = intervals.rate[nearer] * np.diff(intervals.t, axis=0)[0]
    rise = np.diff(intervals.u, axis=0)[0]
    s = nearer[0] + gap / slope
    s = np.where(abs(s - 0.5) < 0.5, s.clip(nearer[0] / 2, (nearer[0] + 1) / 2), 0.5)
    found = (abs(gap) <= slack) & ((slope * rise > 0) | (abs(slope) <= slack))
    return np.where(intervals.crosses(level) & ~found, s, np.nan)


def _next_fractions(
    intervals: Intervals, p: int, levels: np.ndarray, peak: np.ndarray, slack: float
) -> np.ndarray:
    """Where each interval needs another reading, or NaN."""
    with np.errstate(divide="ignore", invalid="ignore"):
        s = _turning_points(intervals, levels, peak, slack)
        for level in levels:
            s = np.where(np.isnan(s), _crossing_points(intervals, level, slack), s)
    # A polynomial of degree p turns at most p − 1 times in a cell.
    longest = 1.001 * intervals.passage.min(axis=0) / max(p - 1, 1)
    meets_wall = np.isnan(intervals.u).sum(axis=0) == 1
    return np.where((np.diff(intervals.t, axis=0)[0] > longest) | meets_wall, 0.5, s)


@dataclass
class Timelines:
    """A field at the places ``(3, n)``. It updates their ``last`` values and their ``peak``."""

    field: Field
    x: np.ndarray
    levels: np.ndarray
    last: np.ndarray
    peak: np.ndarray

    def _general(self, places: np.ndarray, t: np.ndarray) -> np.ndarray:
        points = at_time(self.x[:, places], t)
        if isinstance(self.field, ProductField):
            return _read_moving(self.field, points)
        return _read_general(self.field, points)

    @property
    def _still(self) -> ProductField | None:
        """The field, if no cells pass the places."""
        field = self.field
        return field if isinstance(field, ProductField) and field.motion is None else None

    def mean_rates(self, places: np.ndarray, t: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Improve the rates at some times: their error swings as a cell passes, and so cancels."""
        if self._still or not len(places):
            return rates

        def read(times: np.ndarray) -> np.ndarray:
            return _from_any_rank(self.field.comm, self._general(places, times))

        cuts = self.field.times
        slab = np.searchsorted(cuts, t).clip(1, len(cuts) - 1)
        room = np.minimum(t - cuts[slab - 1], cuts[slab] - t)
        half = np.fmin(read(t)[2] / 2, 0.99 * room)
        before, after = read(t - half), read(t + half)
        # A mean that reaches across a peak would say nothing of the fall.
        is_monotone = (before[1] * rates > 0) & (after[1] * rates > 0)
        usable = is_monotone & (half > 1e-4 * np.diff(cuts).min())
        return np.divide(after[0] - before[0], 2 * half, out=rates.copy(), where=usable)

    def follow(self, order: np.ndarray) -> Iterator[Intervals]:
        """Cover the field's span by intervals that cross a level only at an end.

        It is quickest if each place is near the one before it in ``order``.
        """
        for slab, span in enumerate(pairwise(self.field.times)):
            if self._still:
                yield from self._slab(_product_reader(self._still, self.x, slab), span, order)
            else:
                yield from self._slab(self._general, span, order)

    def _slab(
        self, reader: Reader, span: tuple[float, float], places: np.ndarray
    ) -> Iterator[Intervals]:
        field, (start, end) = self.field, span
        shortest = _TOLERANCE * (end - start) + 100 * time_slack(span)

        def read(places: np.ndarray, t: np.ndarray) -> np.ndarray:
            # At an end itself, a reading might be of the slab beside this one.
            inside = t.clip(start + shortest / 50, end - shortest / 50)
            readings = _from_any_rank(field.comm, reader(places, inside))
            held = readings[0].clip(*field.bounds)
            readings[1], readings[0] = readings[1] * (held == readings[0]), held
            np.fmax.at(self.peak, places, readings[0])
            return readings

        t = np.array([[start], [end]]).repeat(len(places), axis=1)
        intervals = Intervals(places, t, *np.stack([read(places, row) for row in t], axis=1))
        # On a new mesh, a slab does not start exactly where the last one ended.
        jump = Intervals(places, *(array[[0, 0]] for array in intervals[1:]))
        jump.u[0], self.last[places] = self.last[places], intervals.u[1]
        yield jump
        slack = _TOLERANCE * np.fmax.reduce(abs(intervals.u), axis=None)
        for _ in range(_MOST_ROUNDS):
            s = _next_fractions(intervals, field.space.p, self.levels, self.peak, slack)
            lengths = np.diff(intervals.t, axis=0)[0]
            pending = np.isfinite(s) & (lengths > shortest)
            if not pending.any():
                break
            yield intervals.only(~pending)
            t = (intervals.t[0] + s * lengths)[pending]
            intervals = intervals.only(pending)
            intervals = intervals.cut(t, read(intervals.places, t))
        yield intervals
