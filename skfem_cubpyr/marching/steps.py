"""Choose the lengths of unrefined slabs from an estimate of the error in time.

A slab has two steps, and so a field of degree p has values at 2p + 1 even times. Their differences
of order p + 1 tell how far the field is from its polynomials between those times.
"""

from functools import cache
from math import factorial

import numpy as np

from .._mpi import Communicator, gathered

# For each unknown, the values ``(2p + 1, n)`` of all its components.
Readings = list[np.ndarray]
_SAFETY = 2.0  # for a solution that starts like √t, which differences underrate
_AHEAD, _BEHIND = 0.25, 1e-3  # the shares at which a range to come and one that has been count
_MOST_GROWTH = 64


@cache
def _interpolation_constant(p: int) -> float:
    s = np.linspace(0, 1, 101)[:, None]
    return float(abs(s - np.arange(p + 1)).prod(axis=1).max() / factorial(p + 1))


class StepControl:
    """``lifetime`` is for how long the equation keeps its errors of phase; for diffusion it is 0."""

    def __init__(
        self, accuracy: float, base: float, lifetime: float, comm: Communicator | None
    ) -> None:
        self.accuracy, self.base, self.lifetime, self.comm = accuracy, base, lifetime, comm
        self.length = self.first = np.inf  # of the next slab, and of one after a switch
        self.initial: np.ndarray | None = None  # each unknown's lowest and highest value
        self.largest = self.ahead = self.scales = np.zeros(1)
        self.horizon = -np.inf  # until when the range ``ahead`` counts
        self.rejected: tuple[float, float] | None = None  # the last length and its excess

    def most(self, values: list[np.ndarray]) -> np.ndarray:
        """The largest of each array, over all ranks."""
        return np.max(gathered(self.comm, [v.max(initial=-np.inf) for v in values]), axis=0)

    def _ends(self, readings: Readings) -> np.ndarray:
        return np.array([-self.most([-u for u in readings]), self.most(readings)])

    def note_start(self, values: Readings) -> None:
        self.initial = self._ends(values) if self.initial is None else self.initial

    def ranges(self, readings: Readings) -> np.ndarray:
        """Of the readings together with the initial values."""
        self.note_start([u[0] for u in readings])
        return np.ptp(np.vstack([self._ends(readings), self.initial]), axis=0)

    def foresee(self, readings: Readings, end: float) -> None:
        """A slab that was too long has shown the size of what is coming."""
        if end > self.horizon:
            self.ahead, self.horizon = self.ranges([u[[0, -1]] for u in readings]), end

    def excess(self, readings: Readings, start: float, end: float) -> float:
        """The estimated error over the allowed one."""
        present = self.ranges(readings)
        noise = 1e-9 * self.most([abs(u) for u in readings]) / self.accuracy + 1e-300
        behind = self.largest * (1 if self.lifetime else _BEHIND)
        floors = np.broadcast_arrays(noise, behind, _AHEAD * self.ahead * (start < self.horizon))
        self.present, self.scales = present, np.max([present, *floors], axis=0)
        errors = []
        differences = self.most([abs(np.diff(u, len(u) // 2 + 1, axis=0)) for u in readings])
        for u, share in zip(readings, differences / self.scales, strict=True):
            p = len(u) // 2
            errors.append(_SAFETY * _interpolation_constant(p) * share)
            # A wave that turns by this angle in a step lags by the error of Gauss's rule in each.
            angle = p * (2 * share) ** (1 / (p + 1))
            lag = (
                factorial(p) ** 2 / (factorial(2 * p) * factorial(2 * p + 1)) * angle ** (2 * p + 1)
            )
            errors.append(lag * self.lifetime / (end - start))
        return max(errors) / self.accuracy

    def next_end(self, start: float, end: float) -> float:
        """Lengths from a ladder of powers of two come back, and share their factorisations."""
        if end - start <= 1.1 * self.length:
            return end
        length = self.base * 2 ** np.floor(np.log2(self.length / self.base) + 1e-9)
        return start + min(length, (end - start) / 2)

    def reject(self, length: float, excess: float, p: int) -> None:
        """After a switch the error falls slowly with the length, as two trials in a row show."""
        order = p + 1.0
        if self.rejected is not None and np.isfinite([excess, self.rejected[1]]).all():
            order = np.log(self.rejected[1] / excess) / np.log(self.rejected[0] / length)
        factor = 0.9 * excess ** (-1 / np.clip(order, 0.1, p + 1)) if excess < np.inf else 0.25
        self.length = length * float(np.clip(factor, 1 / _MOST_GROWTH, 0.5))
        self.rejected = length, excess

    def accept(self, length: float, excess: float, p: int, switched: bool) -> None:
        factor = min(0.9 * max(excess, 1e-30) ** (-1 / (p + 1)), _MOST_GROWTH)
        if switched:
            self.first = length * float(np.clip(factor, 1, 2))
        # A slab that a cut has shortened says little against the length before it.
        self.length = max(
            length * max(factor, 0.5),
            self.length * (factor >= 2 and self.length < np.inf) if self.length < np.inf else 0,
        )
        self.largest, self.rejected = np.maximum(self.largest, self.present), None
