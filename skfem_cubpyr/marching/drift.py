"""Carry the errors that add up from slab to slab, and tell how much each slab may add."""

from math import factorial
from typing import NamedTuple

import numpy as np

from .._runtime.mpi import gathered
from ..fields.roughness import peak
from ..slabs.product import SolvedStep
from .steps import end_error

# Of the accuracy, for what adds up in time and in space. Together they stay below the promised 2.
_BUDGET = np.array([0.8, 0.7])
_EARLY = 0.1  # of the budget: what a slab may add while two thirds are left, so starts are quick
_DISPERSION = 1.5  # a mode's rate errs by this times (error / range)^(2p / (p + 1))
_FRONT = 0.5  # of the range: the error of a front whose foot errs by its own size
_NOISE = 1e-11  # of the largest value: rounding leaves too few digits of a smaller one


class Growth(NamedTuple):
    """Where changes grow by themselves, as ahead of a flame, the least values keep their digits.

    Each cell has the rate λ of that, or 0, and the wavenumber k = √(λ / diffusivity). Only tails
    that fall more slowly than exp(−k x) live on, and those grow at a rate of at most 2λ.
    """

    rates: np.ndarray
    wavenumbers: np.ndarray

    def exponent(self, step: SolvedStep, length: float) -> float:
        """The logarithm of the usual growth of those cells' values in a step."""
        dofs, noise = step.steps.dofs, _NOISE * step.system.largest(step.start)
        firsts = (nodes[0] for nodes in dofs.components[0].nodes.blocks.values())
        nodes = np.concatenate([np.zeros(0, int), *firsts])
        counts = (self.rates > 0) & (abs(step.start[nodes]) > noise)
        ratios = 1 + step.change[nodes[counts]] / step.start[nodes[counts]]
        found = np.minimum(np.log(np.maximum(ratios, 1)), 2 * length * self.rates[counts])
        found = np.concatenate(gathered(dofs.data.comm, found))
        return float(np.median(found)) if len(found) else 0.0

    def relative(
        self, errors: np.ndarray, sizes: np.ndarray, widths: np.ndarray, p: int
    ) -> np.ndarray:
        """Errors along the axes of the cells, over the ``sizes`` of their values."""
        most = peak(p) / (3 * factorial(p)) * (self.wavenumbers * widths) ** (p + 1)
        counts = (self.rates > 0) & (sizes > _NOISE * sizes.max())
        return np.minimum(errors / (sizes + 1e-300), most) * counts


class Drift:
    """``carried`` has the errors that were made in time and in space, as shares of the range."""

    def __init__(self, accuracy: float, p: int, duration: float) -> None:
        self.budget, self.duration, self.p = accuracy * _BUDGET, duration, p
        self.carried = np.zeros(2)
        self.decay = self.age = 0.0  # since the last jump in the data

    def allowed(self, length: float, decay: float) -> np.ndarray:
        """What a slab may add, if errors fall by exp(−decay) over it."""
        mean = length * (self.decay + decay) / (self.age + length)
        share = max(min(decay, mean), length / self.duration)
        return self.budget * np.clip(share, _EARLY * (self.carried < self.budget / 3), 1)

    def evenly(self, length: float) -> np.ndarray:
        """What a slab may add, if errors never fall."""
        return self.budget * length / self.duration

    def in_space(self, change: float, roughness: float) -> float:
        """What the cells' error in the speed of a mode adds."""
        return _DISPERSION * change * min(roughness, 1) ** (2 * self.p / (self.p + 1))

    def roughest(self, change: float, allowed: float) -> float:
        """The inverse of `in_space`."""
        return (allowed / (_DISPERSION * change + 1e-100)) ** ((self.p + 1) / (2 * self.p))

    def by_growth(self, exponent: float, roughness: float) -> np.ndarray:
        """What a slab adds to a front whose foot grows by exp(exponent) and is so rough."""
        in_time = end_error(self.p, exponent, True)
        return _FRONT * np.array([in_time, self.in_space(exponent, roughness)])

    def accept(self, carried: np.ndarray, decay: float, length: float) -> None:
        self.carried, self.decay, self.age = carried, self.decay + decay, self.age + length

    def jump(self) -> None:
        self.decay = self.age = 0.0
