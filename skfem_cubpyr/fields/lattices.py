"""Temperatures on some nodes of a regular lattice, which outlast any mesh."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._runtime.compiled import compiled

_SLACK = 1e-6  # of the spacing


@dataclass(frozen=True, eq=False)
class Lattice:
    """It cuts a ``box``, ``(2, 3)``, into some ``counts`` of parts. Its nodes go by *keys*."""

    box: np.ndarray
    counts: np.ndarray

    @property
    def spacing(self) -> np.ndarray:
        return (self.box[1] - self.box[0]) / self.counts

    def matches(self, other: "Lattice") -> bool:
        is_near = abs(self.box - other.box) <= _SLACK * self.spacing
        return np.array_equal(self.counts, other.counts) and bool(is_near.all())

    def places(self, keys: np.ndarray) -> np.ndarray:
        indices = np.transpose(np.unravel_index(keys, self.counts + 1))
        return (self.box[0] + indices * self.spacing).T

    def keys_around(self, boxes: np.ndarray) -> np.ndarray:
        """The sorted keys of the corners of its cubes that reach into boxes ``(n, 2, 3)``."""
        low, high = ((boxes - self.box[0]) / self.spacing).swapaxes(0, 1)
        first = np.floor(low + _SLACK).clip(0, self.counts).astype(np.int64)
        last = np.ceil(high - _SLACK).clip(first, self.counts).astype(np.int64)
        return np.unique(_keys_between(first, last, self.counts + 1))


@compiled
def _keys_between(first: np.ndarray, last: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """The keys of the nodes in some ranges of indices ``(n, 3)``, with repeats."""
    sizes = last - first + 1
    keys = np.empty((sizes[:, 0] * sizes[:, 1] * sizes[:, 2]).sum(), np.int64)
    count = 0
    for b in range(len(first)):
        for i in range(first[b, 0], last[b, 0] + 1):
            for j in range(first[b, 1], last[b, 1] + 1):
                for k in range(first[b, 2], last[b, 2] + 1):
                    keys[count] = (i * shape[1] + j) * shape[2] + k
                    count += 1
    return keys


@compiled
def _trilinear(
    keys: np.ndarray, table: np.ndarray, counts: np.ndarray, z: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Interpolate at places ``(3, n)``, in units of the spacing, among the corners with a value."""
    values = np.full(len(rows), np.nan)
    for n in range(len(rows)):
        i = min(int(z[0, n]), counts[0] - 1)
        j = min(int(z[1, n]), counts[1] - 1)
        k = min(int(z[2, n]), counts[2] - 1)
        total = weights = 0.0
        for a in range(i, i + 2):
            for b in range(j, j + 2):
                key = (a * (counts[1] + 1) + b) * (counts[2] + 1) + k
                across = (1 - abs(z[0, n] - a)) * (1 - abs(z[1, n] - b))
                first = np.searchsorted(keys, key)
                for node in range(first, min(first + 2, len(keys))):
                    value = table[rows[n], node]
                    if keys[node] <= key + 1 and not np.isnan(value):
                        weight = across * (1 - abs(z[2, n] - k - (keys[node] - key)))
                        total += weight * value
                        weights += weight
        if weights > _SLACK:
            values[n] = total / weights
    return values


@dataclass(frozen=True, eq=False)
class Readings:
    """The ``values`` ``(ntimes, nkeys)`` of some nodes; NaN where a node was cold or outside."""

    lattice: Lattice
    keys: np.ndarray
    times: np.ndarray
    values: np.ndarray

    @cached_property
    def peaks(self) -> np.ndarray:
        """The highest values up to each time."""
        return np.fmax.accumulate(self.values)

    @cached_property
    def _reach(self) -> np.ndarray:
        """The lowest and the highest indices, ``(2, 3, 1)``."""
        indices = np.array(np.unravel_index(self.keys, self.lattice.counts + 1))
        return np.array([indices.min(axis=1), indices.max(axis=1)])[:, :, None]

    def _at(self, table: np.ndarray, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Some rows of a table, at points ``(4, n)``."""
        lattice, (low, high) = self.lattice, self._reach
        z = (x[:3] - lattice.box[0, :, None]) / lattice.spacing[:, None]
        is_near = ((low - _SLACK <= z) & (z <= high + _SLACK)).all(axis=0) & (rows >= 0)
        z = z.compress(is_near, axis=1).clip(low, high)
        values = np.full(len(rows), np.nan)
        values[is_near] = _trilinear(self.keys, table, lattice.counts, z, rows[is_near])
        return values

    def peak(self, x: np.ndarray) -> np.ndarray:
        """The highest readings at points ``(4, n)``, up to their times."""
        return self._at(self.peaks, x, np.searchsorted(self.times, x[3], "right") - 1)

    def present(self, x: np.ndarray) -> np.ndarray:
        """The values at points ``(4, n)``, between the readings before and after their times."""
        position = np.interp(x[3], self.times, np.arange(len(self.times)))
        rows = np.minimum(position.astype(int), len(self.times) - 2)
        before, after = (self._at(self.values, x, rows + k) for k in (0, 1))
        between = before + (position - rows) * (after - before)
        nearer = np.where(position - rows < 0.5, before, after)
        return np.where(np.isnan(between), nearer, between)

    def settled(self, t: float) -> "Readings":
        """The peaks up to a time, as one row that holds at all times."""
        row = self.peaks[max(int(np.searchsorted(self.times, t, "right")) - 1, 0)]
        return replace(self, times=np.array([-np.inf]), values=row[None].copy())

    def joined(self, other: "Readings") -> "Readings":
        """The higher of two that are `settled`, on lattices that match."""
        keys, nodes = np.unique(np.append(self.keys, other.keys), return_inverse=True)
        values = np.full(len(keys), np.nan)
        np.fmax.at(values, nodes, np.append(self.values, other.values))
        return replace(self, keys=keys, values=values[None])


@dataclass(frozen=True, eq=False)
class Melted:
    """The peaks of what has melted: ``before`` a solution, on each lattice, and ``during`` it."""

    before: tuple[Readings, ...] = ()
    during: Readings | None = None

    def peak(self, x: np.ndarray) -> np.ndarray:
        """The peaks at points ``(4, n)``, up to their times; NaN far from all that has melted."""
        peak = np.full(x.shape[1], np.nan)
        for readings in filter(None, [*self.before, self.during]):
            peak = np.fmax(peak, readings.peak(x))
        return peak

    def mapped(self, rising: Callable[[np.ndarray], np.ndarray]) -> "Melted":
        """The same, with a rising function of the temperatures in their place."""
        before = tuple(replace(own, values=rising(own.values)) for own in self.before)
        during = self.during and replace(self.during, values=rising(self.during.values))
        return Melted(before, during)

    def until(self, t: float) -> "Melted":
        """What has melted by a time, for a solution that starts from there with any clock."""
        if self.during is None:
            return self
        new, others = self.during.settled(t), []
        for old in self.before:
            if old.lattice.matches(new.lattice):
                new = old.joined(new)
            else:
                others.append(old)
        return Melted((*others, new))
