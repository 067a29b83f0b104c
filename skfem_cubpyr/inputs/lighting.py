"""A beam during one slab: when it is on, what it reaches, and which walls it lights."""

from hashlib import blake2b
from itertools import product

import numpy as np

from .._runtime.compiled import compiled
from ..geometry.patches import Patches
from ..geometry.rays import Walls
from ..sources.beams import (
    Beam,
    ShapedBeam,
    aim_of,
    coordinates_of,
    fill_of,
    frame_of,
    power_of,
    profile_of,
    spreads_of,
)
from ..sources.paths import (
    ScanPath,
    bends,
    factor_of,
    first_samples,
    knots_of,
    pieces_of,
    places,
    sampled,
)
from ..sources.pulses import Pulses, Schedule, schedule_of
from ..topology.cells import extremes, mask_of
from .data import Datum, of_time
from .switches import Span

# These lengths are in standard deviations σ of the beam.
_REACH = 5.8  # 5, beyond which lie 4e-6 of the power, and half a step
_STEP = 1.5  # between two samples of the path
_WIDEST = 5.0  # of a box, for its five points an axis to see the beam
_WIDEST_AT_RIM = 2.5  # a rim can cut an edge off a wider box, between all its points
_BATCH_WAY = 100.0  # of the path, for which one budget of evaluations is enough

_LEAST_FILL = 0.1  # thinner parts of a profile are found from the boxes beside them


@compiled
def _reached(
    t: np.ndarray,
    on: np.ndarray,
    centres: np.ndarray,
    frames: np.ndarray,
    boxes: np.ndarray,
    first: np.ndarray,
) -> np.ndarray:
    """A mask of the boxes ``(n, 2, 4)`` that a beam is near, from their ``first`` time on."""
    marked = np.zeros(len(boxes), np.bool_)
    for b in range(len(boxes)):
        k = first[b]
        while k < len(on) and t[k] < boxes[b, 1, 3] and not marked[b]:
            square = 0.0
            for i in range(3):
                middle = half = 0.0
                for j in range(3):
                    low, high = boxes[b, 0, j] - centres[k, j], boxes[b, 1, j] - centres[k, j]
                    middle += frames[k, i, j] * (high + low) / 2
                    half += abs(frames[k, i, j]) * (high - low) / 2
                square += max(abs(middle) - half, 0.0) ** 2
            marked[b] = on[k] and square <= _REACH**2
            k += 1
    return marked


def path_switches(beam: Beam, span: Span) -> np.ndarray:
    """When a `ScanPath` changes its power; of many changes, the tiny ones are left out."""
    times, factors = pieces_of(beam.path, span)
    steps = abs(np.diff(factors))
    least = 1e-3 * abs(factors).max() if np.count_nonzero(steps) > 64 else 0.0
    return times[1:-1][(steps > least) | np.diff(factors == 0)]


class Spot:
    """The beam of a datum, as an integrand and as a guide for `resolved`.

    ``box`` has the lowest and the highest corner of what it may shine on, ``(2, 3)``.
    """

    def __init__(self, datum: Datum, span: Span, box: np.ndarray) -> None:
        assert datum.beam is not None
        self.datum, self.beam, self.box = datum, datum.beam, box
        self.widest = _WIDEST * max(fill_of(self.beam), _LEAST_FILL)
        self.has_rim = isinstance(self.beam, ShapedBeam)
        if self.has_rim:
            self.widest = min(self.widest, _WIDEST_AT_RIM)
        self.shade_by(None)
        t, x = self._samples(span)
        self.schedule = self._schedule(span, t, x)
        self.cuts = self.schedule.cuts
        self.batches = _batches(t, x, self.cuts)
        # Between each two of these times: whether it is on, its centre, and its frame in σ.
        self.times = np.union1d(np.append(_thinned(t, x), span), self.cuts)
        middles = (self.times[1:] + self.times[:-1]) / 2
        on = self.schedule(middles) * factor_of(self.beam.path, middles) != 0
        self.on = np.array(np.broadcast_to(on, middles.shape))
        self.centres = np.ascontiguousarray(places(self.beam.path, middles).T)
        *across, depth = spreads_of(self.beam)
        frames = np.transpose(frame_of(aim_of(self.beam, middles)), (2, 0, 1))
        frames = frames / np.array([max(across), max(across), depth])[:, None]
        self.frames = np.array(np.broadcast_to(frames, (len(middles), 3, 3)), order="C")

    def shade_by(self, walls: Walls | None) -> None:
        """Let these walls shade each other from now on."""
        self.walls = walls
        # By a digest of the points, since each component of a turning flux asks about the same.
        self._lit: dict[bytes, np.ndarray] = {}

    def _samples(self, span: Span) -> tuple[np.ndarray, np.ndarray]:
        """Times, and in σ the path with how far the direction swings the beam's farthest part."""
        beam, spreads = self.beam, spreads_of(self.beam)
        start = places(beam.path, np.array(span[:1]))[:, 0]
        farthest = np.linalg.norm(abs(self.box - start).max(axis=0))
        arm = farthest if beam.depth is None else 3 * max(spreads)

        def curve(t: np.ndarray) -> np.ndarray:
            swing = [arm * aim_of(beam, t)] if callable(beam.direction) else []
            return np.vstack([places(beam.path, t), *swing]) / min(spreads)

        return sampled(curve, first_samples(beam.path, span), _STEP)

    def _schedule(self, span: Span, t: np.ndarray, x: np.ndarray) -> Schedule:
        """The beam's schedule, cut where its `_samples` show it to switch, jump or bend."""
        beam, durations = self.beam, np.diff(t)
        leaps = np.linalg.norm(np.diff(x), axis=0)
        # The sampling has stopped at a jump, or else at its limit.
        is_short = durations < 1e-8 * (span[1] - span[0]) + 64 * np.spacing(abs(t).max())
        if (leaps[~is_short] > _STEP).any():
            self.datum.refuse("moves too far in one slab to be followed; shorten the steps.")
        jumps = is_short & (leaps > 0.01)
        joined = np.cumsum(np.diff(x, prepend=0) * np.append(True, ~jumps), axis=1)
        cuts = [path_switches(beam, span), (t[1:] - durations / 2)[jumps], self._turns(span)]
        cuts.append(bends(t, joined, 2.0))
        pulses = beam.power if isinstance(beam.power, Pulses) else None
        if pulses is None and callable(beam.power):
            power = of_time(f"The power of {self.datum.name}", beam.power)
            cuts.append(power.switches_in_time(span))
        speed = (np.linalg.norm(np.diff(x[:3]), axis=0) / durations)[~is_short].max(initial=0)
        apart = pulses is not None and speed * pulses.period > 1
        return schedule_of(pulses, span, _distinct(np.concatenate(cuts), span), apart)

    def _turns(self, span: Span) -> np.ndarray:
        """The sharp corners of a `ScanPath`."""
        knots = knots_of(self.beam.path, span)
        if not isinstance(self.beam.path, ScanPath):
            return knots
        times = np.concatenate([span[:1], knots, span[1:]])
        v = np.diff(self.beam.path(times[:-1] + np.diff(times) * [[0.25], [0.75]]), axis=1)[:, 0]
        v /= np.diff(times)
        speeds = np.linalg.norm(v, axis=0)
        return knots[np.linalg.norm(np.diff(v), axis=0) > 0.1 * np.maximum(speeds[1:], speeds[:-1])]

    def power(self, t: np.ndarray) -> np.ndarray:
        """The beam's power at some times, with many pulses replaced by their mean."""
        beam = self.beam
        height = beam.power.height if isinstance(beam.power, Pulses) else power_of(beam, t)
        return self.datum.noted(self.schedule(t) * np.asarray(height) * factor_of(beam.path, t))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        values = self.power(x[3]) * profile_of(self.beam, x)
        if self.walls is not None:
            bright = abs(values) > 1e-7 * abs(values).max(initial=0)
            points = x[:, bright]
            key = blake2b(points.tobytes()).digest()
            if key not in self._lit:
                self._lit[key] = self._is_lit(points, self.walls)
            values[bright] *= self._lit[key]
        return values

    def _is_lit(self, x: np.ndarray, walls: Walls) -> np.ndarray:
        """Whether no wall on a point's ray is nearer to the path. A tie goes to the earlier."""
        aim = aim_of(self.beam, x[3])
        beyond = ((x[:3] - places(self.beam.path, x[3])) * aim).sum(axis=0)
        beyond += 1e-6 * spreads_of(self.beam)[0]
        ranges = np.sort([0 * beyond, -2 * beyond], axis=0)
        return np.isinf(walls.crossing(x[: len(walls.origin)], aim, ranges, from_walls=True))

    def reaches(self, boxes: np.ndarray) -> np.ndarray:
        """A mask of the boxes ``(n, 2, 4)`` that get any of it."""
        boxes = np.ascontiguousarray(boxes)
        first = np.maximum(np.searchsorted(self.times, boxes[:, 0, 3], "right") - 1, 0)
        return _reached(self.times, self.on, self.centres, self.frames, boxes, first)

    def spans(self, patches: Patches) -> np.ndarray:
        """A mask of the patches that may be `too_long`, as their vertices tell."""
        used = np.flatnonzero(mask_of(patches.verts, patches.p.shape[1]))
        z = np.zeros((patches.p.shape[1], 3))
        for column, values in zip(z.T, coordinates_of(self.beam, patches.p[:, used]), strict=False):
            column[used] = values
        return np.diff(extremes(z, patches.verts), axis=1).max(axis=(1, 2)) > self.widest

    def too_long(self, corners: np.ndarray) -> np.ndarray:
        """A mask ``(dim, n)`` of the axes along which boxes ``(4, 2^dim, n)`` could hide it."""
        z = np.array(np.broadcast_arrays(corners[0], *coordinates_of(self.beam, corners))[1:])
        count = corners.shape[2]
        edges = (
            np.diff(z.reshape(len(z), -1, 2, 1 << axis, count), axis=2)
            for axis in range(corners.shape[1].bit_length() - 1)
        )
        return np.array([(e**2).sum(axis=0).max(axis=(0, 1, 2)) > self.widest**2 for e in edges])

    def images(self, periods: np.ndarray) -> list[np.ndarray]:
        """The shifts by whole periods, which are 0 along other axes, that bring the box to it."""
        *across, depth = spreads_of(self.beam)
        reach = _REACH * max(*across, depth if depth < np.inf else 0)
        along_rays = (depth == np.inf) & (abs(aim_of(self.beam, self.times)).max(axis=1) > 0.9)
        ends = np.array([self.centres.min(axis=0) - reach, self.centres.max(axis=0) + reach])
        lows, highs = ends - self.box[::-1]
        shifts = [
            period * np.arange(np.ceil(low / period), high // period + 1) if period else [0.0]
            for period, low, high in zip(periods * ~along_rays, lows, highs, strict=True)
        ]
        found = [np.array([*shift, 0.0])[:, None] for shift in product(*shifts)]
        return found or [np.zeros((4, 1))]


def _batches(t: np.ndarray, x: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Which intervals between the cuts begin a new batch, from the samples of the path."""
    steps = np.linalg.norm(np.diff(x, prepend=x[:, :1]), axis=0)
    way = np.minimum(steps, _STEP).cumsum()  # a longer step is a jump
    stretches = np.interp(cuts, t, way) // _BATCH_WAY
    return np.flatnonzero(np.diff(stretches, prepend=0)) + 1


def _thinned(t: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The inner times of a curve's samples, without those amid a run within a third of a step."""
    way = np.cumsum(np.linalg.norm(np.diff(x, prepend=x[:, :1]), axis=0))
    runs = way // (_STEP / 3)
    return t[1:-1][runs[:-2] != runs[2:]]


def _distinct(times: np.ndarray, span: Span) -> np.ndarray:
    """Some times in order, but for those that only rounding parts from another or from an end."""
    slack = 1e-9 * (span[1] - span[0])
    times = np.sort(times[times < span[1] - slack])
    return times[np.diff(times, prepend=span[0]) > slack]
