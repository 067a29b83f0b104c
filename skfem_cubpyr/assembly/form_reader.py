"""Read the coefficients of a user's form by calling it on unit fields.

A form is linear in each function's value and gradient, so its value on unit fields is a
coefficient. A probe on a few cells tells which coefficients are zero, constant or equal, and a
call on random fields checks that on every chunk. A second check makes sure that the form's value
on a cell does not depend on which other cells it is shown; if it does, as with data by cell in a
closure or ``w.h.max()``, the form is called on all cells at once.
"""

import threading
from collections.abc import Callable
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from ..geometry.cell_maps import Chunk
from .assembler import Slot
from .dofs import HybridDofs
from .fields import as_fields
from .parameters import Parameters, ParameterSource, has_read, per_row

Key = tuple[Slot, ...]  # the test slot first
Table = dict[Key, np.ndarray]
_TOLERANCE = 1e-13


class NotLocalError(Exception):
    """The form must see all cells at once."""


class NotLinearError(Exception):
    """The form is not a sum of coefficients times slots, point by point."""


def _compressed(values: np.ndarray) -> np.ndarray:
    """``(nq, nc)`` as ``(1, nc)`` if it is constant on each cell."""
    if (values[-1] == values[0]).all() and (values == values[:1]).all():
        return values[:1]
    return values


def _differ(a: np.ndarray, b: np.ndarray) -> bool:
    return bool((abs(a - b) > _TOLERANCE * abs(b).max(axis=-2, keepdims=True)).any())


def _rates(chunk: Chunk) -> np.ndarray:
    """One over each cell's extent along each axis, ``(4, nc)``: the size of a gradient."""
    return 1 / np.ptp(chunk.corners, axis=1)


class FormReader:
    """The coefficients of one form; ``spaces`` holds the test DOFs first, if there are any."""

    def __init__(
        self, form: Callable[..., ArrayLike], spaces: list[HybridDofs], source: ParameterSource
    ) -> None:
        self.form, self.spaces, self.source = form, spaces, source
        self.domain = source.functions.domain
        slots = [list(product(range(len(dofs.components)), range(5))) for dofs in spaces]
        self.keys: list[Key] = list(product(*slots))
        self.lock = threading.Lock()  # a user's function need not be thread-safe
        # Each coefficient is a constant, or equals that of the key given; None means unknown.
        self.guess: dict[Key, Key | np.ndarray] | None = None
        self.whole: Table | None = None

    def _call(
        self, slots: list[np.ndarray], w: Parameters, nrows: int, npoints: int = 0
    ) -> np.ndarray:
        """The form's value, ``(..., nq, nc)``."""
        size = (nrows, npoints or self.domain.nq)
        fields = [as_fields(dofs, s, size) for dofs, s in zip(self.spaces, slots, strict=True)]
        with self.lock:
            value = np.asarray(self.form(*(f for side in fields[::-1] for f in side), w))
        if value.dtype.kind not in "biufc":
            raise TypeError(f"The form returned {value.dtype} values; it must return numbers.")
        full = np.broadcast_shapes(value.shape, size)
        if full[-2] != nrows or (self.spaces and len(full) > 2):
            raise ValueError(
                f"The form returned shape {value.shape}; it must return one number for each cell "
                f"and point, {size}. Contract vectors with dot."
            )
        return np.broadcast_to(value, full).swapaxes(-1, -2)

    def _unit(self, key: Key, w: Parameters, nrows: int) -> np.ndarray:
        slots = [np.zeros((len(dofs.components), 5, 1, 1)) for dofs in self.spaces]
        for array, slot in zip(slots, key, strict=True):
            array[slot] = 1
        return self._call(slots, w, nrows)

    def _random(self, rates: np.ndarray) -> list[np.ndarray]:
        """Fields of either sign that differ from point to point and have their natural sizes."""
        rng = np.random.default_rng(0)
        found = []
        for dofs in self.spaces:
            shape = (len(dofs.components), 5)
            by_point = rng.uniform(1, 2, (*shape, self.domain.nq, 1))
            by_cell = rng.uniform(-1, 1, (*shape, 1, rates.shape[1]))
            by_cell[:, 1:, 0] *= rates
            found.append(by_point * by_cell)
        return found

    @staticmethod
    def _explains(table: Table, slots: list[np.ndarray], value: np.ndarray) -> bool:
        """Whether the coefficients reproduce the form's value on ``slots``, to rounding."""
        total = np.zeros(value.shape, np.result_type(float, *table.values()))
        size = np.zeros(value.shape)
        for key, term in table.items():
            for array, slot in zip(slots, key, strict=True):
                term = term * array[slot]
            total += term
            size += abs(term)
        return bool((abs(value - total) <= _TOLERANCE * size).all())

    def _table(self, w: Parameters, slots: list[np.ndarray], value: np.ndarray) -> Table:
        """The coefficients on some rows, given the form's ``value`` on the random ``slots``."""
        nrows = value.shape[-1]
        if not self.spaces:
            return {(): value}
        if self.guess is not None:
            shared = dict.fromkeys(g for g in self.guess.values() if isinstance(g, tuple))
            read = {key: _compressed(self._unit(key, w, nrows)) for key in shared}
            table = {key: read[g] if isinstance(g, tuple) else g for key, g in self.guess.items()}
            if self._explains(table, slots, value):
                return table
        units = ((key, self._unit(key, w, nrows)) for key in self.keys)
        table = {key: _compressed(unit) for key, unit in units if unit.any()}
        if all(np.isfinite(c).all() for c in table.values()) and not self._explains(
            table, slots, value
        ):
            raise NotLinearError
        return table

    def probe(self) -> None:
        """Guess the form's structure from a few cells of each type, spread over the basis."""
        parts = []
        rates = []
        for count, group in zip((7, 5, 5, 5), self.domain.groups(), strict=False):
            rows = group[np.linspace(0, len(group) - 1, count).astype(int)]
            chunk = self.domain.chunk(rows)
            parts.append((self.source.on_chunk(rows, chunk), np.arange(count)))
            rates.append(_rates(chunk))
        self.sentinels = self.source.joined(parts)
        self.rates = np.hstack(rates)
        nrows = self.rates.shape[1]
        if nrows == len(self.domain):
            raise NotLocalError
        guess: dict[Key, Key | np.ndarray] = {}
        seen: dict[bytes, Key] = {}
        for key in self.keys:
            unit = self._unit(key, self.sentinels, nrows)
            if not self.spaces or (unit != unit[0, 0]).any():
                guess[key] = seen.setdefault(unit.tobytes(), key)
            elif unit[0, 0] != 0:
                guess[key] = unit[:1, :1].copy()
        self.guess = guess
        self.slots = self._random(self.rates)
        self.value = self._call(self.slots, self.sentinels, nrows)
        self._check_rows_alike()
        if self.spaces and not has_read(self.sentinels):
            table = {key: g for key, g in guess.items() if isinstance(g, np.ndarray)}
            if len(table) < len(guess) or not self._explains(table, self.slots, self.value):
                raise NotLocalError
            self.whole = table

    def _check_rows_alike(self) -> None:
        """Show the form one point as often as there are rows: only data of its own can differ."""
        nrows = len(self.domain)

        def repeated(array: np.ndarray) -> np.ndarray:
            return np.broadcast_to(array[..., :1, :1], (*array.shape[:-2], nrows, 1))

        w = self.source.lazily(lambda name: per_row(repeated, self.sentinels[name]))
        value = self._call([s[..., :1, :1] for s in self.slots], w, nrows, npoints=1)
        if _differ(value, value[..., :1]):
            raise NotLocalError

    def read_whole(self) -> None:
        """Call the form on all cells at once, as the host does."""
        w = self.source.on_all()
        slots = self._random(self.domain.collect(_rates)) if self.spaces else []
        self.whole = self._table(w, slots, self._call(slots, w, len(self.domain)))

    def __call__(self, rows: np.ndarray, chunk: Chunk) -> Table:
        if self.whole is not None:
            return {key: c if c.shape[-1] == 1 else c[..., rows] for key, c in self.whole.items()}
        w = self.source.on_chunk(rows, chunk)
        slots = self._random(_rates(chunk)) if self.spaces else []
        try:
            value = self._call(slots, w, len(rows))
            self._check_local(w, slots, value)
            return self._table(w, slots, value)
        except (ValueError, IndexError) as error:
            raise NotLocalError from error

    def _check_local(self, w: Parameters, slots: list[np.ndarray], value: np.ndarray) -> None:
        """Show the form the probe's cells and a few of the chunk's together: neither may change."""
        some = np.linspace(0, value.shape[-1] - 1, 13).astype(int)
        nprobed = self.rates.shape[1]
        mixed = self.source.joined([(self.sentinels, np.arange(nprobed)), (w, some)])
        slots = [
            np.concatenate([a, b[..., some]], -1) for a, b in zip(self.slots, slots, strict=True)
        ]
        again = self._call(slots, mixed, nprobed + len(some))
        if _differ(again, np.concatenate([self.value, value[..., some]], axis=-1)):
            raise NotLocalError
