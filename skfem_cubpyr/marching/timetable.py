"""The beams, the trains and the switches among a problem's arguments."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial

import numpy as np

from .._dependence import SPACE, TIME, at_time, reads_only
from .._settings import LimitError
from .._support import uneven_times
from .._types import Function
from ..fields.snapshots import Components, Instant, Snapshot
from ..inputs.beams import Beam, power_of
from ..inputs.lighting import path_switches
from ..inputs.pulses import Pulses, switches_of
from ..inputs.switches import Probe, Search, Span, just_inside
from ..meshing.paths import bends

_IN_TIME = ("source", "dirichlet", "neumann", "robin", "radiation", "velocity", "parameters")
_PLACES, _SAMPLES = 48, 1 << 14
_SWING = 0.3  # of its range, by which a function may leave a straight line between two cuts
_SLACK = 1e-8  # of a span: closer times count as one
_MOST_FOLLOWED = 1_000_000


def _leaves(given: object, wall: str | None) -> Iterator[tuple[object, str | None]]:
    if isinstance(given, Mapping):
        for key, value in given.items():
            yield from _leaves(value, key)
    elif isinstance(given, (list, tuple)):
        for value in given:
            yield from _leaves(value, wall)
    else:
        yield given, wall


def _size(f: Function, x: np.ndarray, t: np.ndarray, places: np.ndarray) -> np.ndarray:
    """One number for each value of a datum, which may be a vector, and may not hold everywhere."""
    points = at_time(np.broadcast_to(x[:, None, places], (3, len(t), len(places))), t)
    with np.errstate(all="ignore"):
        value = f(points)
        parts = list(value) if isinstance(value, (tuple, list)) else [value]
        rows = np.array(np.broadcast_arrays(points[3], *map(np.asarray, parts))[1:], dtype=float)
    return np.nan_to_num(rows.reshape(-1, *points.shape[1:]).sum(axis=0), posinf=0, neginf=0)


def _power(beam: Beam, t: np.ndarray, _: np.ndarray) -> np.ndarray:
    return np.broadcast_to(power_of(beam, t), t.shape) * 1.0


def _swings(probe: Probe, count: int, span: Span, jumps: np.ndarray) -> np.ndarray:
    """Times at which a function turns, lest a long step should fit its period and see nothing."""
    t = just_inside(uneven_times(span, _SAMPLES // count), span)
    values = probe(t[:, None], np.arange(count)).T
    changes = np.diff(values, prepend=0)
    changes[:, np.searchsorted(t, jumps)] = 0
    least = _SWING * np.linalg.norm(np.ptp(values, axis=1)) + 1e-9 * abs(values).max()
    return bends(t, changes.cumsum(axis=1), least)


class Timetable:
    """``given`` has the arguments by name, and ``p`` the vertices of the 3D mesh."""

    def __init__(self, given: Mapping[str, object], p: np.ndarray, start: float) -> None:
        self.beams: dict[int, tuple[Beam, str | None]] = {}  # each with the wall that it lights
        self.trains: list[Pulses] = []
        self.probes: list[tuple[Probe, int, Search]] = []
        starts = _leaves(given["initial"], None)
        self.is_restart = any(isinstance(u, (Snapshot, Instant, Components)) for u, _ in starts)
        x = p[:, np.linspace(0, p.shape[1] - 1, _PLACES).astype(int)]
        for name in _IN_TIME:
            for leaf, wall in _leaves(given.get(name), None):
                if isinstance(leaf, Beam):
                    self.beams[id(leaf)] = leaf, wall if name == "neumann" else None
                    if callable(leaf.power) and not isinstance(leaf.power, Pulses):
                        self.probes.append((partial(_power, leaf), 1, Search()))
                elif isinstance(leaf, Pulses):
                    self.trains.append(leaf)
                elif callable(leaf) and not reads_only(leaf, SPACE, at_time(x, start)):
                    count = 1 if reads_only(leaf, TIME, at_time(x, start)) else _PLACES
                    self.probes.append((partial(_size, leaf, x), count, Search()))

    def switches(self, span: Span) -> np.ndarray:
        """When any datum but a train jumps or turns, and the span's end."""
        found = [path_switches(beam, span) for beam, _ in self.beams.values()]
        for probe, count, search in self.probes:
            # A function that fails off its own wall is left to the estimate of the error.
            with suppress(ValueError, TypeError, IndexError):
                jumps = search.switches(probe, count, span, None)[0]
                found += [jumps, _swings(probe, count, span, jumps)]
        times = np.sort(np.concatenate([span[1:], *found]))
        slack = _SLACK * (span[1] - span[0])
        return times[(np.diff(times, append=np.inf) > slack) & (times - span[0] > slack)]

    def jumps_between(self, before: Span, after: Span) -> bool:
        """Whether a function jumps where two spans meet, which a search of either would miss."""
        t = after[0] + 2 * _SLACK * (after[1] - before[0]) * np.array([-3, -1, 1, 3])
        for probe, count, _ in self.probes:
            with suppress(ValueError, TypeError, IndexError):
                values = probe(t.clip(before[0], after[1])[:, None], np.arange(count))
                early, across, late = abs(np.diff(values, axis=0))
                if (across > 10 * (early + late) + 1e-9 * abs(values).max()).any():
                    return True
        return False


def next_switch(train: Pulses, after: float) -> float:
    start = max(after, train.start - train.period)
    return float(switches_of(train, (start, start + 2 * train.period))[0])


def check_pulses(train: Pulses, duration: float, ripple: float, accuracy: float) -> None:
    """Refuse to follow more pulses than a run can."""
    if accuracy < ripple < np.inf and duration > _MOST_FOLLOWED * train.period:
        raise LimitError(
            f"accuracy={accuracy:g} would follow more than {_MOST_FOLLOWED:,} pulses one by one, "
            f"since their ripple is about {ripple:.2g} of the solution. An accuracy above that can "
            "be reached, and so can a lower one if you give the mean of the pulses instead."
        )
