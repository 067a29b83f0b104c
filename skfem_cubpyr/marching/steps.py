"""Choose the lengths of slabs from an estimate of the error in time.

A slab shows two steps, and so a field of degree p has values at 2p + 1 even times. Their
differences of order p + 1 tell how far the field is from its polynomials between those times.
"""

from math import factorial
from typing import NamedTuple

import numpy as np

from ..fields.roughness import peak
from .ranges import Layers, Ranges

_SAFETY = 2.0  # the values at those times err about as much as the polynomials between them
_BROAD = 2.5  # a pulse has quicker modes than its leading one, and loses so many times as much
_STIFF = 0.5  # of the error between the times: the most that a stiff mode leaves at the end
_AFTER_JUMP = 0.02  # the least accuracy that one step from a jump keeps
_AIM = 0.85  # of the length that the estimate allows, so that few slabs are rejected
_MOST_CHANGE = 64  # of the length from slab to slab; an error of nearly 0 tells no more
_MOST_TREND = 2  # by which the allowed length is taken to grow again, since it may stop


def end_error(p: int, z: float, is_one_step: bool) -> float:
    """The error at a slab's end of a mode that turns or grows by z in it, over its amplitude.

    The slab is one step of Radau's rule, or else taken for two of Gauss's.
    """
    if is_one_step:
        constant = factorial(p) * factorial(p + 1) / (factorial(2 * p + 1) * factorial(2 * p + 2))
        return constant * z ** (2 * p + 2)
    constant = factorial(p) ** 2 / (factorial(2 * p) * factorial(2 * p + 1))
    return 2 * constant * (z / 2) ** (2 * p + 1)


class InTime(NamedTuple):
    """A slab's errors and its change, as shares of the range."""

    between: float
    at_end: float
    amplitude: float  # of the mode that errs, which no sum of its errors can much exceed
    change: float  # of what swings or travels; a steady rise does not count

    @classmethod
    def of(cls, layers: Layers, ranges: Ranges, is_one_step: bool) -> "InTime":
        def differences(some: Layers, order: int) -> float:
            sizes = ranges.most([abs(np.diff(u, order, axis=0)) for u in some])
            return float((sizes / ranges.scales).max())

        between = at_end = amplitude = 0.0
        for p in {len(u) // 2 for u in layers}:
            own = [u if len(u) // 2 == p else np.zeros((2 * p + 1, 1)) for u in layers]
            top, lower = differences(own, p + 1), differences(own, p)
            error = _SAFETY * top * peak(p) * p ** (p + 1) / factorial(p + 1)
            # The leading mode's rate shows in the ratio of two orders, and its amplitude in either.
            rate = max(top / (lower + 1e-300), (2 * top) ** (1 / (p + 1))) + 1e-30
            amplitude = max(amplitude, top / rate ** (p + 1))
            left = _BROAD * top / rate ** (p + 1) * end_error(p, 2 * p * rate, is_one_step)
            between, at_end = max(between, error), max(at_end, min(left, _STIFF * error))
        halves = [u[:: len(u) // 2] for u in layers]
        change = 2 * min(differences(halves, 1), differences(halves, 2) ** 0.5)
        return cls(between, at_end, amplitude, change)


class Lengths:
    """The slabs' lengths. Given a ``base``, they are it times powers of two, and share factors."""

    def __init__(self, p: int, base: float | None) -> None:
        self.p, self.base = p, base
        self.length = np.inf  # of the next slab
        self.rejected: tuple[float, float] | None = None  # the last length and its excess
        self.allowed = np.inf  # the length at which the last slab would have had no excess

    def next_end(self, start: float, end: float) -> float:
        """Where the next slab ends on the way to an ``end``, so that it leaves no sliver."""
        way = end - start
        if way <= 1.1 * self.length:
            return end
        length = self.length
        if self.base is not None:
            length = self.base * 2 ** np.floor(np.log2(length / self.base) + 1e-9)
        return start + min(length, way / 2)

    def restart(self, exempt: float, accuracy: float) -> None:
        """Begin after a jump in the data, with a time for which the accuracy need not hold."""
        self.length = exempt * min(accuracy / _AFTER_JUMP, 1)
        self.allowed, self.rejected = np.inf, None

    def settle(self, age: float, accuracy: float) -> None:
        """The first length that counts after a jump is one in which √t is followed."""
        ratio = (100 * self.p**4 * accuracy) ** (1 / (self.p + 1))
        self.length = min(self.length, age * min(ratio, 4))
        self.allowed = self.length / _MOST_TREND

    def is_stuck(self, excess: float) -> bool:
        """Whether a shorter slab has hardly helped, as when its cells cannot hold its start."""
        return self.rejected is not None and excess > 0.6 * self.rejected[1]

    def reject(self, length: float, excess: float) -> None:
        """After a switch the error falls slowly with the length, as two trials in a row show."""
        order = self.p + 1.0
        if self.rejected is not None and np.isfinite([excess, self.rejected[1]]).all():
            order = np.log(self.rejected[1] / excess) / np.log(self.rejected[0] / length)
        order = np.clip(order, 0.5, self.p + 1)
        factor = _AIM * excess ** (-1 / order) if excess < np.inf else 0.25
        self.length = length * float(np.clip(factor, 1 / _MOST_CHANGE, 0.7))
        self.rejected = length, excess

    def accept(self, length: float, excess: float) -> None:
        """As diffusion smooths a switch out, the allowed length grows, and is taken to go on so."""
        allowed = length * (excess + 1e-30) ** (-1 / (self.p + 1))
        trend = 1 if self.rejected else np.clip(allowed / self.allowed, 1, _MOST_TREND)
        factor = float(np.clip(_AIM * trend * allowed / length, 0.5, _MOST_CHANGE))
        # An easy slab that a cut has shortened says nothing against the length before it.
        before = self.length if factor >= 2 and self.length < np.inf else 0
        self.length = max(length * factor, before)
        self.allowed, self.rejected = allowed, None
