"""Choose the lengths of unrefined slabs from an estimate of the error in time.

A slab has two steps, and so a field of degree p has values at 2p + 1 even times. Their differences
of order p + 1 tell how far the field is from its polynomials between those times.
"""

from math import factorial

import numpy as np

from .._runtime.mpi import Communicator, gathered

# For each unknown, the values ``(2p + 1, n)`` of all its components.
Readings = list[np.ndarray]
_AFTER_SWITCH = 3.0  # a solution then starts like √t, which differences underrate so much
_AHEAD, _BEHIND = 0.1, 1e-3  # the shares at which a range to come and one that has been count
_NOISE = 1e-12
_MOST_CHANGE, _MOST_TREND = 64, 2


def _error(share: float, p: int, lifetime: float) -> float:
    """From the differences as a share of the range; ``lifetime`` is in slabs."""
    s = np.linspace(0, 1, 101)[:, None]
    between = share * abs(s - np.arange(p + 1)).prod(axis=1).max() / factorial(p + 1)
    # A wave that turns by this angle in a step lags by the error of Gauss's rule in each.
    angle = p * (2 * share) ** (1 / (p + 1))
    lag = factorial(p) ** 2 / (factorial(2 * p) * factorial(2 * p + 1)) * angle ** (2 * p + 1)
    return max(between, 2 * lag * lifetime)


class StepControl:
    """``lifetime`` is for how long errors of phase add up; for diffusion it is 0."""

    def __init__(
        self, accuracy: float, p: int, base: float, lifetime: float, comm: Communicator | None
    ) -> None:
        self.accuracy, self.p, self.base, self.lifetime, self.comm = (
            accuracy,
            p,
            base,
            lifetime,
            comm,
        )
        self.length = self.first = np.inf  # of the next slab, and of one after a switch
        self.initial = np.zeros((0, 0))  # each unknown's lowest and highest value
        # Each unknown's range: now, at its largest, in a slab that was too long, and as it counts.
        self.present = self.largest = self.ahead = self.scales = np.zeros(1)
        self.horizon = -np.inf  # the end of that slab
        self.rejected: tuple[float, float] | None = None  # the last length and its excess
        self.allowed = np.inf  # the length at which the last slab would have had no excess

    def most(self, values: list[np.ndarray]) -> np.ndarray:
        """The largest of each array, over all ranks."""
        return np.max(gathered(self.comm, [v.max(initial=-np.inf) for v in values]), axis=0)

    def _ends(self, values: list[np.ndarray]) -> np.ndarray:
        return np.array([-self.most([-u for u in values]), self.most(values)])

    def note_start(self, values: list[np.ndarray]) -> None:
        self.initial = self.initial if self.initial.size else self._ends(values)

    def _ranges(self, readings: Readings) -> np.ndarray:
        """Of the readings together with the initial values."""
        self.note_start([u[0] for u in readings])
        return np.ptp(np.vstack([self._ends(readings), self.initial]), axis=0)

    def foresee(self, readings: Readings, end: float) -> None:
        """A slab that was too long has shown the size of what is coming."""
        if end > self.horizon:
            self.ahead, self.horizon = self._ranges([u[[0, -1]] for u in readings]), end

    def excess(self, readings: Readings, start: float, end: float, switched: bool) -> float:
        """The estimated error over the allowed one."""
        self.present = self._ranges(readings)
        noise = _NOISE / self.accuracy * self.most([abs(u) for u in readings]) + 1e-300
        behind = self.largest * (1 if self.lifetime else _BEHIND)
        ahead = _AHEAD * self.ahead * (start < self.horizon)
        self.scales = np.max(np.broadcast_arrays(self.present, noise, behind, ahead), axis=0)
        degrees = [len(u) // 2 for u in readings]
        pairs = zip(readings, degrees, strict=True)
        shares = self.most([abs(np.diff(u, p + 1, axis=0)) for u, p in pairs]) / self.scales
        shares *= _AFTER_SWITCH if switched else 1
        slabs = [self.lifetime / (end - start)] * len(shares)
        return max(map(_error, shares, degrees, slabs)) / self.accuracy

    def next_end(self, start: float, end: float) -> float:
        """Lengths from a ladder of powers of two come back, and share their factorisations."""
        if end - start <= 1.1 * self.length:
            return end
        length = self.base * 2 ** np.floor(np.log2(self.length / self.base) + 1e-9)
        return start + min(length, (end - start) / 2)

    def reject(self, length: float, excess: float) -> None:
        """After a switch the error falls slowly with the length, as two trials in a row show.

        Once the scales stop shrinking with the slab, it falls at least as √t does.
        """
        order = self.p + 1.0
        least = 0.5 if (self.scales > self.present).all() else 0.1
        if self.rejected is not None and np.isfinite([excess, self.rejected[1]]).all():
            order = np.log(self.rejected[1] / excess) / np.log(self.rejected[0] / length)
        order = np.clip(order, least, self.p + 1)
        factor = 0.9 * excess ** (-1 / order) if excess < np.inf else 0.25
        self.length = length * float(np.clip(factor, 1 / _MOST_CHANGE, 0.5))
        self.rejected = length, excess

    def accept(self, length: float, excess: float, switched: bool) -> None:
        """As diffusion smooths a switch out, the allowed length grows, and is taken to go on so."""
        allowed = length * (excess + 1e-30) ** (-1 / (self.p + 1))
        is_trend = not (switched or self.lifetime or self.rejected)
        trend = np.clip(allowed / self.allowed, 1, _MOST_TREND) if is_trend else 1
        factor = float(np.clip(0.9 * trend * allowed / length, 0.5, _MOST_CHANGE))
        self.allowed = allowed
        if switched:
            self.first = length * min(max(factor, 1), 4)
        # An easy slab that a cut has shortened says nothing against the length before it.
        before = self.length if factor >= 2 and self.length < np.inf else 0
        self.length = max(length * factor, before)
        self.largest, self.rejected = np.maximum(self.largest, self.present), None


class Ripple:
    """By how much the solution has changed during the last pulse of a train, and the last pause."""

    def __init__(self) -> None:
        self.state: list[np.ndarray] = []
        self.changes: list[np.ndarray] = []

    def note(self, state: list[np.ndarray], control: StepControl) -> None:
        """At a switch."""
        if self.state:
            changes = [abs(a - b) for a, b in zip(state, self.state, strict=True)]
            self.changes = [*self.changes[-1:], control.most(changes)]
        self.state = state

    def share(self, scales: np.ndarray) -> float:
        return float(np.max(self.changes / scales)) if len(self.changes) == 2 else np.inf
