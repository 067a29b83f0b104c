"""Measure each field's equation on its own scale, whatever the units of the fields."""

import numpy as np

from .._runtime.mpi import summed
from ..linalg.shared import SharedDofs
from .blocks import Scaling


def field_numbers(shared: SharedDofs) -> np.ndarray:
    """The field of each DOF."""
    dofs = shared.dofs
    counts = [sum(c.nodes.total for c in dofs.components[f.components]) for f in dofs.fields]
    return np.arange(len(counts)).repeat(counts)


def _inverse(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)


class Scales:
    """``sizes`` has, for each field, the sum of the magnitudes in its columns of each row.

    An equation's scale is its residual at the start, plus what the other fields' changes add.
    """

    def __init__(self, shared: SharedDofs, sizes: np.ndarray, free: np.ndarray) -> None:
        self.shared, self.count, self.free = shared, len(sizes), free
        self.of_stage = field_numbers(shared)
        stages = len(free) // max(len(self.of_stage), 1)
        self.fields, self.mine = np.tile(self.of_stage, stages), np.tile(shared.mine, stages)
        # A row's weight follows the field that is in most rows of its equation, if not its own.
        rows = np.array([self._sums(free & (size > 0)) for size in sizes]).T
        leading = (rows + np.eye(self.count) / 2).argmax(axis=1)
        own = sizes[leading[self.fields], np.arange(len(free))]
        typical = self._sums(own * free) * _inverse(self._sums(free))
        own = np.where(own > 0, own, typical[self.fields])
        self.base = free / np.sqrt(np.where(own > 0, own, 1))
        self.couplings = np.array([self.norms(size) for size in sizes]).T  # by equation and field
        self.start = np.zeros(self.count)
        self.levels = np.ones(self.count)

    def _sums(self, values: np.ndarray) -> np.ndarray:
        return summed(self.shared.comm, np.bincount(self.fields, values * self.mine, self.count))

    def norms(self, r: np.ndarray) -> np.ndarray:
        """Of each equation's part of a residual."""
        return np.sqrt(self._sums((self.base * r) ** 2))

    def _noticed(self, levels: np.ndarray) -> np.ndarray:
        """The least change of each field that shows in an equation of such a scale."""
        return _inverse((self.couplings * _inverse(levels)[:, None]).max(axis=0))

    @property
    def noticed(self) -> np.ndarray:
        return self._noticed(self.levels)

    def weights(self, change: np.ndarray, floor: np.ndarray) -> np.ndarray:
        """Under which each equation's scale is 1, given the ``change`` so far.

        No scale is below that of the residual ``floor``. A field that has not changed yet is taken
        to do so as far as its own equation, or else another, tells.
        """
        own = np.diag(self.couplings)
        others = self.couplings - np.diag(own)
        changes = np.sqrt(self._sums(change**2) * _inverse(self._sums(self.free)))
        changes = np.where(changes > 0, changes, self.start * _inverse(own))
        for _ in range(self.count):
            levels = self.start + others @ changes
            changes = np.where(changes > 0, changes, self._noticed(levels))
        levels = np.maximum(self.start + others @ changes, self.norms(floor))
        idle = np.where(own > 0, own, self.couplings.max(axis=1))
        self.levels = np.where(levels > 0, levels, np.where(idle > 0, idle, 1))
        return self.base / self.levels[self.fields]

    def scaling(self) -> Scaling:
        """By powers of two, which round nothing."""
        base = np.sqrt(self._sums(self.base**2))
        rows, columns = base / self.levels, self.noticed
        factors = (2 ** np.round(np.log2(np.where(f > 0, f, 1))) for f in (rows, columns))
        return Scaling(*(f[self.of_stage] for f in factors))
