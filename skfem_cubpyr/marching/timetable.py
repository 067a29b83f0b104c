"""The beams, the trains and the switches among a problem's arguments."""

from contextlib import suppress
from functools import partial

import numpy as np

from .._runtime.dependence import SPACE, TIME, at_time
from .._runtime.settings import LimitError
from .._runtime.support import uneven_times
from ..inputs.data import Datum, of_formula, of_time
from ..inputs.lighting import path_switches
from ..inputs.switches import Probe, Span, just_inside
from ..slabs.equation import Equation
from ..sources.beams import Beam
from ..sources.paths import bends
from ..sources.pulses import Pulses, switches_of

_PLACES, _SAMPLES = 48, 1 << 14
_SWING = 0.3  # of its range, by which a function may leave a straight line between two cuts
_SLACK = 1e-8  # of a span: closer times count as one
_MOST_FOLLOWED = 1e8  # pulses times cells, which takes hours
_FEWEST_CELLS = 100  # a slab takes about as long on any smaller mesh


def _size(datum: Datum, x: np.ndarray, t: np.ndarray, places: np.ndarray) -> np.ndarray:
    """One number for each value of a datum, which may be a vector."""
    points = at_time(np.broadcast_to(x[:, None, places], (len(x), len(t), len(places))), t)
    with np.errstate(all="ignore"):
        values = datum.unchecked(points)
    return np.nan_to_num(values, posinf=0, neginf=0)


def _swings(probe: Probe, count: int, span: Span, jumps: np.ndarray) -> np.ndarray:
    """Times at which a function turns, lest a long step should fit its period and see nothing."""
    t = just_inside(uneven_times(span, _SAMPLES // count), span)
    values = probe(t[:, None], np.arange(count)).T
    changes = np.diff(values, prepend=0)
    changes[:, np.searchsorted(t, jumps)] = 0
    least = _SWING * np.linalg.norm(np.ptp(values, axis=1)) + 1e-9 * abs(values).max()
    return bends(t, changes.cumsum(axis=1), least)


class Timetable:
    """Of an equation; ``p`` has the vertices of the 3D mesh."""

    def __init__(self, equation: Equation, p: np.ndarray, start: float) -> None:
        self.beams: dict[int, tuple[Beam, str | None]] = {}  # each with the wall that it lights
        for where in (equation.on_product if equation.splits else equation.on_any_cells).places:
            if where.weight and (beam := where.weight.datum.beam):
                self.beams.setdefault(id(beam), (beam, where.wall))
        data = [datum for datum in equation.data if datum.varies and not datum.beam]
        # Each with the beam whose power it is.
        self.trains: dict[Pulses, Beam | None] = {d.pulsed[0]: None for d in data if d.pulsed}
        pulsed = ((beam.power, beam) for beam, _ in self.beams.values())
        self.trains = {k: beam for k, beam in pulsed if isinstance(k, Pulses)} | self.trains
        data = [datum.pulsed[1] if datum.pulsed else datum for datum in data]
        powers = (beam.power for beam, _ in self.beams.values())
        data += [of_time("power", power) for power in powers if not isinstance(power, Pulses)]
        data += [of_formula("The form", term) for term in equation.clocks]
        x = p[:, np.linspace(0, p.shape[1] - 1, _PLACES).astype(int)]
        points = at_time(x, start)
        self.probes: list[tuple[Datum, Probe, int]] = [
            (datum, partial(_size, datum, x), 1 if datum.reads_only(TIME, points) else _PLACES)
            for datum in data
            if not datum.reads_only(SPACE, points)
        ]
        self.is_told = all(datum.terms is not None for datum in data)  # by formulas alone

    def switches(self, span: Span) -> np.ndarray:
        """When any datum but a train jumps or turns, and the span's end."""
        found = [path_switches(beam, span) for beam, _ in self.beams.values()]
        for datum, probe, count in self.probes:
            # A function that fails off its own wall is left to the estimate of the error.
            with suppress(ValueError, TypeError, IndexError):
                jumps = datum.found_switches(probe, count, span)[0]
                found += [jumps, _swings(probe, count, span, jumps)]
        times = np.sort(np.concatenate([span[1:], *found]))
        slack = _SLACK * (span[1] - span[0])
        return times[(np.diff(times, append=np.inf) > slack) & (times - span[0] > slack)]

    def jumps_between(self, before: Span, after: Span) -> bool:
        """Whether a datum jumps where two spans meet."""
        t = after[0] + 2 * _SLACK * (after[1] - before[0]) * np.array([-3, -1, 1, 3])
        if any(len(path_switches(beam, (t[0], t[-1]))) for beam, _ in self.beams.values()):
            return True
        for _, probe, count in self.probes:
            with suppress(ValueError, TypeError, IndexError):
                values = probe(t.clip(before[0], after[1])[:, None], np.arange(count))
                early, across, late = abs(np.diff(values, axis=0))
                if (across > 10 * (early + late) + 1e-9 * abs(values).max()).any():
                    return True
        return False


def next_switch(train: Pulses, after: float) -> float:
    start = max(after, train.start - train.period)
    return float(switches_of(train, (start, start + 2 * train.period))[0])


def check_pulses(count: float, cells: int, ripple: float, accuracy: float) -> None:
    """Refuse to follow more pulses than a run can."""
    if accuracy < ripple < np.inf and count * max(cells, _FEWEST_CELLS) > _MOST_FOLLOWED:
        raise LimitError(
            f"accuracy={accuracy:g} would follow {count:,.0f} pulses in turn on {cells:,} cells, "
            f"since their ripple is about {ripple:.2g} of the solution. An accuracy above that can "
            "be reached, and so can a lower one if you give the mean of the pulses instead."
        )
