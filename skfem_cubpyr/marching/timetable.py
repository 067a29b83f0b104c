"""The beams, the trains and the switches among a problem's arguments."""

from contextlib import suppress
from functools import partial

import numpy as np

from .._runtime.dependence import SPACE, TIME, at_time
from .._runtime.support import uneven_times
from ..inputs.data import Datum, of_formula, of_time
from ..inputs.lighting import path_switches
from ..inputs.switches import Probe, Span, just_inside
from ..slabs.equation import Equation
from ..sources.beams import Beam
from ..sources.paths import bends
from ..sources.pulses import Pulses

_PLACES, _SAMPLES = 48, 1 << 14  # at which a datum is sampled; they cost far less than a slab
_SWING = 0.3  # of its range, by which a function may leave a straight line; half a sine leaves more
_SLACK = 1e-8  # of a span: closer times count as one, since the searches find them no better


def _probed(datum: Datum, x: np.ndarray, t: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The sum of a datum's entries at some times and places, or 0 where it is not finite."""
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
    """When an equation's data switch; ``p`` has the vertices of the 3D mesh."""

    def __init__(self, equation: Equation, p: np.ndarray, start: float) -> None:
        self.beams: dict[int, tuple[Beam, str | None]] = {}  # each with the wall that it lights
        for where in (equation.on_product if equation.splits else equation.on_any_cells).places:
            if where.weight and (beam := where.weight.datum.beam):
                self.beams.setdefault(id(beam), (beam, where.wall))
        data = [datum for datum in equation.data if datum.varies and not datum.beam]
        powers = [(beam.power, beam) for beam, _ in self.beams.values()]
        # Each with the beam whose power it is, unless it also drives another datum.
        self.trains: dict[Pulses, Beam | None] = {
            power: beam for power, beam in powers if isinstance(power, Pulses)
        }
        self.trains |= {datum.pulsed[0]: None for datum in data if datum.pulsed}
        data = [datum.pulsed[1] if datum.pulsed else datum for datum in data]
        data += [of_time("power", power) for power, _ in powers if not isinstance(power, Pulses)]
        data += [of_formula("The form", term) for term in equation.clocks]
        x = p[:, np.linspace(0, p.shape[1] - 1, _PLACES).astype(int)]
        points = at_time(x, start)
        self.probes: list[tuple[Datum, Probe, int]] = [
            (datum, partial(_probed, datum, x), 1 if datum.reads_only(TIME, points) else _PLACES)
            for datum in data
            if not datum.reads_only(SPACE, points)
        ]
        self.is_told = all(datum.terms is not None for datum in data)  # all have formulas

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
