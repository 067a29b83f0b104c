"""The bounds that a heat problem's data imply for its temperature.

By the maximum principle, only a source takes it above its start and its surroundings, and only a
sink below them.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._runtime.mpi import gathered
from ...fields.snapshots import UNBOUNDED, Snapshot, Trace
from ...inputs.data import Datum
from ...inputs.loads import Span, Support
from ...inputs.properties import Property
from ...slabs.equation import Where
from ...slabs.hand_over import HandOver
from ...slabs.watching import Solved
from ...sources.pulses import schedule_of
from .inputs import HeatInputs

_SIGNS = -1, 1
# For a sign, the most that a temperature times that sign may be.
_Extreme = Callable[[int], float]


def _signs(datum: Datum, span: Span) -> tuple[bool, bool]:
    """Whether a source or a flux has cooled during a span, and whether it has heated."""
    if datum.pulsed is None:
        return datum.signs()
    is_on = schedule_of(datum.pulsed[0], span, np.zeros(0)).heights.any()
    return datum.pulsed[1].signs() if is_on else (False, False)


class Bounds:
    """Of one slab after another. ``hull`` holds those of all so far."""

    def __init__(self, heat: HeatInputs) -> None:
        self.heat = heat
        self.hull = np.inf, -np.inf
        self.starts: list[_Extreme] = []

    def begin(self, hand_over: HandOver | None) -> None:
        for datum in self.heat.drivers:
            datum.forget()
        if hand_over is None:
            return
        span = hand_over.t, hand_over.t
        for placed in hand_over.placed:
            (start,), (trace,) = placed.source.starts, placed.traces
            if isinstance(start, Snapshot):
                self.starts.append(start.extreme)
            elif isinstance(start, Property):
                for part in start.parts:
                    support = Support(trace.data, start.cells(trace.data, part), 1, False)
                    self.starts.append(partial(_extreme, support, part.factor, span))

    def go_on_from(
        self, end: Callable[[], Trace], u: np.ndarray, bounds: tuple[float, float]
    ) -> None:
        """The next slab starts from the values u on the end of this one."""
        self.starts = [lambda sign: end().extreme(u, sign, bounds)]

    def _limits(self, solved: Solved, starts: list[_Extreme]) -> tuple[float, float]:
        comm, heat = solved.shared.comm, self.heat
        mine = [(False, False), *(_signs(datum, solved.span) for datum in heat.drivers)]
        is_driven = np.any(gathered(comm, np.any(mine, axis=0)), axis=0)
        if is_driven.all():
            return UNBOUNDED
        supports = ((solved.places.support(Where(wall=w.name)), d) for w, d in heat.surroundings)
        walls = [
            support.extremes(datum, solved.span, solved.places.motion)
            for support, datum in supports
        ]
        found = []
        for sign, driven in zip(_SIGNS, is_driven, strict=True):
            most = np.inf
            if not driven:
                own = [
                    *(start(sign) for start in starts),
                    *(sign * ends[sign > 0] for ends in walls),
                ]
                most = max(gathered(comm, max(own, default=-np.inf)))
            limit = np.array([sign * most])
            if np.isfinite(most) and any(sign * curve.value(limit) > 0 for curve in heat.reactions):
                most = np.inf
            found.append(sign * most)
        return found[0], found[1]

    def _widen(self, low: float, high: float) -> None:
        self.hull = min(self.hull[0], low), max(self.hull[1], high)

    def of(self, solved: Solved) -> tuple[float, float]:
        """Those of a slab, whose sources have been evaluated."""
        bounds = self._limits(solved, self.starts)
        self._widen(*bounds)
        return bounds

    @property
    def shown(self) -> tuple[float, float]:
        """What the solution is held within."""
        return self.hull


def _extreme(support: Support, datum: Datum, span: Span, sign: int) -> float:
    if not len(support.members):
        return -np.inf
    support.extremes(datum, span)
    return sign * (datum.highest if sign > 0 else datum.lowest)  # with all that its integral saw


class PeriodicBounds(Bounds):
    """Of a whole period, whose start is no datum. They hold only once they are ``enforced``."""

    def __init__(self, heat: HeatInputs) -> None:
        super().__init__(heat)
        self.enforced = UNBOUNDED
        self.reached = np.inf, -np.inf  # in the last period

    def begin(self, hand_over: HandOver | None) -> None:
        if hand_over is not None and any(any(p.source.starts) for p in hand_over.placed):
            self.reached = np.inf, -np.inf
        super().begin(None)

    def of(self, solved: Solved) -> tuple[float, float]:
        low, high = self._limits(solved, [])
        self._widen(*((low, high) if low <= high else UNBOUNDED))
        u = solved.state.values[None]
        self.reached = u.min(initial=self.reached[0]), u.max(initial=self.reached[1])
        return self.enforced

    @property
    def shown(self) -> tuple[float, float]:
        return self.enforced

    def is_passed(self, tol: float) -> bool:
        """Whether the last period has left the hull by more than a share of its size."""
        (low, high), slack = self.reached, tol * max(map(abs, self.reached))
        return low < self.hull[0] - slack or high > self.hull[1] + slack
