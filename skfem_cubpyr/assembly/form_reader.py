"""Read the coefficients of a user's form by calling it on unit fields.

A form is linear in each function's slots, so its value on unit fields is a coefficient. If tracing
has shown that it works point by point, it is called chunk by chunk, and only for the coefficients
that vary. Any other form is called on all cells at once, as the host does.
"""

import threading
import traceback
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from math import prod

import numpy as np
from numpy.typing import ArrayLike

from .._runtime.settings import LimitError, check_entries
from ..element.slots import BLADES, DT, DX, FIRST_BLADE, HESSIAN
from ..geometry.cell_maps import Chunk
from ..symbolic.formulas import Leaf, NotLinearError, Term, is_number, linear_parts
from .arguments import DERIVATIVE_NAMES, Fields, LazyField, SlotValues, as_fields, each_mapped
from .assembler import Slot
from .dofs import Field, HybridDofs
from .parameters import Parameters, ParameterSource
from .tracing import ACROSS, Place, Traced, Untraceable, common_terms, symbols

Key = tuple[Slot, ...]  # the test slot first
Table = dict[Key, np.ndarray]
_Values = Callable[[Slot], np.ndarray | float]  # of one argument, each ``(nq, nc)`` or less
TEST, TRIAL = _ROLES = "test", "trial"  # the names of the leaves of a form's arguments

_TOLERANCE = 1e-12
TRACED_SIZES = ((2, 2), (3, 1))
# The axes along which each slot is a derivative, or a component of a differential form.
_AXES: dict[int, tuple[int, ...]] = {HESSIAN[i][j]: (i, j) for i in range(4) for j in range(4)}
_AXES |= {slot: (slot - DX,) for slot in range(DX, DT + 1)} | dict(enumerate(BLADES, FIRST_BLADE))


def compressed(values: np.ndarray) -> np.ndarray:
    """``(nq, nc)`` as ``(1, nc)`` if it is constant on each cell."""
    if (values[-1] == values[0]).all() and (values == values[:1]).all():
        return values[:1]
    return values


def _rates(chunk: Chunk) -> np.ndarray:
    """One over each cell's extent along each axis, ``(4, nc)``: the size of a gradient."""
    return 1 / np.ptp(chunk.corners, axis=1)


def _members(field: Field) -> range:
    return range(field.components.start, field.components.stop)


def by_slots(term: Term, roles: Sequence[str]) -> dict[Key, Term]:
    """The coefficients of a term that is linear in the leaves of each of some names."""
    if not roles:
        return {(): term}
    parts = linear_parts(term, lambda leaf: leaf.name == roles[0])
    found: dict[Key, Term] = {}
    for leaf, part in parts.items():
        if leaf is None:
            raise NotLinearError
        slot = leaf.entry[0], leaf.entry[1]
        found |= {(slot, *key): c for key, c in by_slots(part, roles[1:]).items()}
    return dict(sorted(found.items(), key=lambda item: item[0]))


def line_of(error: BaseException) -> str:
    """The last line of the user's code that an error passed."""
    libraries = ("numpy", "scipy", "skfem", "skfem_cubpyr")
    lines = [
        f" (line {number}: {traceback.FrameSummary(frame.f_code.co_filename, number, '').line})"
        for frame, number in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").partition(".")[0] not in libraries
    ]
    return lines[-1] if lines else ""


class FormReader:
    """The coefficients of one form; ``spaces`` holds the test DOFs first, if there are any."""

    def __init__(
        self, form: Callable[..., ArrayLike], spaces: list[HybridDofs], source: ParameterSource
    ) -> None:
        self.form, self.spaces, self.source = form, spaces, source
        self.domain = source.functions.domain
        self.lock = threading.Lock()  # a user's function need not be thread-safe
        self.asked: list[dict[Slot, None]] = [{} for _ in spaces]  # the slots that the form got
        self.known: Table = {}  # the coefficients that are constant, or read on all cells
        self.varying: list[list[Key]] = []  # the others, in groups of equal ones
        if len(self.domain):
            obstacle = self._traced()
            if obstacle:
                self._read_whole(obstacle)

    def _raw(self, gets: list[SlotValues], w: Parameters, size: Place, kind: type) -> ArrayLike:
        fields = [
            as_fields(dofs, get, size, kind) for dofs, get in zip(self.spaces, gets, strict=True)
        ]
        with self.lock:
            return self.form(*(field for side in fields[::-1] for field in side), w)

    def _call(self, values: list[_Values], w: Parameters, size: Place) -> np.ndarray:
        """The form's value, ``(..., nq, nc)``."""

        def get(side: int, field: Field, slots: Sequence[int]) -> np.ndarray:
            wanted = list(product(_members(field), slots))
            self.asked[side].update(dict.fromkeys(wanted))
            found = [np.atleast_2d(values[side](slot)) for slot in wanted]
            array = np.array(np.broadcast_arrays(*found), dtype=float)
            return array.reshape(-1, len(slots), *array.shape[1:]).swapaxes(2, 3)

        gets: list[SlotValues] = [partial(get, side) for side in range(len(values))]
        value = np.asarray(self._raw(gets, w, size, LazyField))
        if value.dtype.kind not in "biufc":
            raise TypeError(f"The form returned {value.dtype} values; it must return numbers.")
        full = np.broadcast_shapes(value.shape, size)
        if full[-2] != size[0] or (self.spaces and len(full) > 2):
            raise ValueError(
                f"The form returned shape {value.shape}; it must return one number for each cell "
                f"and point, {size}. Contract vectors with dot."
            )
        return np.broadcast_to(value, full).swapaxes(-1, -2)

    def _unit(self, key: Key, w: Parameters, nrows: int) -> np.ndarray:
        value = self._call([slot.__eq__ for slot in key], w, (nrows, self.domain.nq))
        return compressed(value) if key else value

    def _symbolic(self, sample: Parameters, size: Place) -> list[Term]:
        """The form on symbols, with parameters in the shapes that ``sample`` has."""

        def argument(side: int, field: Field, slots: Sequence[int]) -> np.ndarray:
            leaves = [Leaf(_ROLES[side], slot) for slot in product(_members(field), slots)]
            return symbols(leaves, size).reshape(-1, len(slots), *size)

        def parameter(path: tuple, value: Fields) -> Fields:
            if isinstance(value, tuple):
                return tuple(parameter((*path, i), part) for i, part in enumerate(value))

            def array(name: str) -> np.ndarray | None:
                real = getattr(value, name, None) if name else value
                if real is None:
                    return None
                leaves = [Leaf(repr((path, name)), (i,)) for i in range(prod(real.shape[:-2]))]
                found = symbols(leaves, size)
                return Traced(found.reshape(*real.shape[:-2], *size))

            derivatives = {name: partial(array, name) for name in DERIVATIVE_NAMES}
            return Traced(np.asarray(array("")), getattr(value, "exterior", "grad"), **derivatives)

        gets: list[SlotValues] = [partial(argument, side) for side in range(len(self.spaces))]
        w = self.source.lazily(lambda name: parameter((name,), sample[name]))
        return common_terms(self._raw(gets, w, size, Traced), size)

    def _traced(self) -> str | None:
        """Find the coefficients that are constant or equal, or else say what prevents that."""
        group = self.domain.groups()[0]
        rows = group[np.linspace(0, len(group) - 1, 5).astype(int)]
        chunk = self.domain.chunk(rows)
        sample = self.source.on_chunk(rows, chunk)
        try:
            first, second = (self._symbolic(sample, size) for size in TRACED_SIZES)
            if first != second:
                return "depends on the number of cells or points"
            self._plan(first)
            self._confirm(sample, chunk)
        except NotLinearError:
            return "is not linear in its arguments"
        except Untraceable as error:
            return f"{error}{line_of(error)}"
        except Exception as error:  # if the form is simply wrong, that shows on real numbers too
            mismatch = "broadcast" in str(error)
            cause = "holds arrays over all cells" if mismatch else f"raises {error!r}"
            return f"{cause}{line_of(error)}"
        return None

    def _plan(self, terms: list[Term]) -> None:
        if not self.spaces:
            self.varying = [[()]]
            return
        if len(terms) != 1:
            raise NotLinearError
        groups: dict[Term, list[Key]] = {}
        for key, coefficient in by_slots(terms[0], _ROLES[: len(self.spaces)]).items():
            if is_number(coefficient):
                self.known[key] = np.full((1, 1), coefficient)
            else:
                groups.setdefault(coefficient, []).append(key)
        self.varying = list(groups.values())

    def _confirm(self, sample: Parameters, chunk: Chunk) -> None:
        """Check the trace on numbers, since symbols in a plain array escape its own checks."""
        nrows = len(self.domain)
        if self.spaces and not self._explains(self._table(sample, 5), sample, _rates(chunk)):
            raise Untraceable("treats symbols otherwise than numbers")

        def on_copies(count: int) -> np.ndarray:
            def repeated(array: np.ndarray) -> np.ndarray:
                return np.broadcast_to(array[..., :1, :1], (*array.shape[:-2], count, 1))

            w = self.source.lazily(lambda name: each_mapped(repeated, sample[name]))
            ones: list[_Values] = [lambda slot: np.cos(slot[0] + 0.7 * slot[1])] * len(self.spaces)
            return self._call(ones, w, (count, 1))

        if not np.allclose(on_copies(nrows), on_copies(1), _TOLERANCE, 0, equal_nan=True):
            raise Untraceable(ACROSS)

    def _explains(self, table: Table, w: Parameters, rates: np.ndarray) -> bool:
        """Whether coefficients give the form's value on random fields, in each block on its own."""
        rng = np.random.default_rng(0)
        size = rates.shape[1], self.domain.nq

        def random(component: int) -> _Values:
            made: dict[Slot, np.ndarray] = {}

            def values(slot: Slot) -> np.ndarray | float:
                if slot[0] == component and slot not in made:
                    axes = list(_AXES.get(slot[1], ()))
                    by_cell = rng.uniform(-1, 1, size[0]) * prod(rates[axes])
                    made[slot] = np.outer(rng.uniform(1, 2, size[1]), by_cell)
                return made.get(slot, 0.0)

            return values

        for block in product(*(range(len(dofs.components)) for dofs in self.spaces)):
            fields = list(map(random, block))
            left = self._call(fields, w, size)
            scale = np.zeros(left.shape)
            for key, coefficient in table.items():
                if tuple(component for component, _ in key) == block:
                    term = coefficient * prod(f(slot) for f, slot in zip(fields, key, strict=True))
                    left = left - term
                    scale += abs(term)
            if not (abs(left) <= _TOLERANCE * scale).all():
                return False
        return True

    def _read_whole(self, obstacle: str) -> None:
        nrows = len(self.domain)
        try:
            # About the points, two random fields, and a few coefficients.
            check_entries(24 * nrows * self.domain.nq, "Calling it on all cells at once")
            w = self.source.on_all()
            self.varying = []
            if not self.spaces:
                self.known = {(): self._unit((), w, nrows)}
                return
            self._unit(((-1, 0),) * len(self.spaces), w, nrows)  # which notes the slots
            units = ((key, self._unit(key, w, nrows)) for key in product(*self.asked))
            self.known = {key: unit for key, unit in units if unit.any()}
            if not self._explains(self.known, w, self.domain.collect(_rates)):
                raise NotLinearError(obstacle)
        except LimitError as error:
            raise refusal(obstacle, error) from None

    def _table(self, w: Parameters, nrows: int) -> Table:
        table = dict(self.known)
        for keys in self.varying:
            table |= dict.fromkeys(keys, self._unit(keys[0], w, nrows))
        return table

    @property
    def is_constant(self) -> bool:
        """Whether every coefficient is one number."""
        numbers = all(coefficient.size == 1 for coefficient in self.known.values())
        return numbers and not self.varying and self.source.functions.scale is None

    def __call__(self, rows: np.ndarray, chunk: Chunk) -> Table:
        table = {key: c if c.shape[-1] == 1 else c[..., rows] for key, c in self.known.items()}
        if self.varying:
            table = self._table(self.source.on_chunk(rows, chunk), len(rows))
        scale = self.source.functions.scale
        return table if scale is None else {key: c * scale[:, rows] for key, c in table.items()}


def refusal(obstacle: str, error: LimitError) -> LimitError:
    """The error for a form that must be called on all cells at once, when those are too many."""
    return LimitError(
        f"The form {obstacle}, so it cannot be assembled a few cells at a time. Compute that part "
        f"beforehand, and pass it to assemble by keyword, as a number or an array by cell. {error}"
    )
