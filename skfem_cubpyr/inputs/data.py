"""A user's number or function of ``x``, checked each time that it is evaluated."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property, partial
from math import prod
from typing import Literal, NoReturn

import numpy as np

from .._runtime.checks import sample
from .._runtime.dependence import reads_only
from .._runtime.errors import ConvergenceError
from .._runtime.kinds import check_kind
from .._runtime.mpi import Communicator
from ..assembly.tracing import formulas_of
from ..sources.beams import Beam
from ..sources.pulses import Pulses, is_on
from ..symbolic.formulas import PLACE, TIME, Term, at_points, factors, leaves_of, times
from ..symbolic.intervals import (
    MOST_BREAKPOINTS,
    Breakpoints,
    breakpoints,
    is_enclosable,
    tells_breakpoints,
)
from ..symbolic.splitting import in_real_numbers
from .switches import FEW_KINKS, Probe, Search, Span

Bounds = Literal["any", "non-negative", "positive", "between 0 and 1", "an absolute temperature"]
_NOWHERE = np.zeros((4, 1, 1))
_TRACES = ContextVar("traces", default=True)


@contextmanager
def untraced() -> Iterator[None]:
    """Within this, data get no formulas, and are sampled."""
    token = _TRACES.set(False)
    try:
        yield
    finally:
        _TRACES.reset(token)


def out_of_bounds(values: np.ndarray, bounds: Bounds) -> np.ndarray:
    """A mask of the values that are not allowed, NaN among them."""
    allowed = np.isfinite(values)
    if bounds != "any":
        allowed &= values > 0 if bounds == "positive" else values >= 0
    if bounds == "between 0 and 1":
        allowed &= values <= 1
    return ~allowed


def check_bounds(name: str, values: np.ndarray, bounds: Bounds) -> None:
    if bounds != "any" and (wrong := out_of_bounds(values, bounds)).any():
        unit = " Radiation needs all temperatures in kelvin." if "absolute" in bounds else ""
        raise ValueError(
            f"{name} must be {bounds}, but it takes the value {values[wrong][0]}.{unit}"
        )


@dataclass(frozen=True)
class Record:
    """A function of x that its ``key`` settles, and that switches in time only at some ``cuts``."""

    function: Callable[[np.ndarray], np.ndarray]
    cuts: np.ndarray
    key: Hashable

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.function(x)


class Datum:
    """One number, or one function of points ``(4, ...)``; ``leading`` is the shape of a value.

    ``terms`` are the function's formulas, if the caller knows them already.
    """

    def __init__(
        self,
        name: str,
        given: object,
        bounds: Bounds = "any",
        leading: tuple[int, ...] = (),
        terms: list[Term] | None = None,
    ) -> None:
        self.name, self.given, self.bounds, self.leading = name, given, bounds, leading
        self.lowest, self.highest = np.inf, -np.inf  # of its own values since `forget`
        self.peak = 0.0  # its largest magnitude since whoever reads this has cleared it
        self.search = Search()
        self._breakpoints: tuple[tuple[float, ...], Breakpoints] | None = None
        self.beam = given if isinstance(given, Beam) else None
        self.delivery = (0.0, 0.0)  # what a beam was given in the last slab, and what arrived
        # Of `Pulses`, the train and its height.
        self.pulsed: tuple[Pulses, Datum] | None = None
        if isinstance(given, Pulses):
            self.pulsed = given, Datum(name, given.height, bounds)
            self.given = given = partial(_pulsed, *self.pulsed)
        self._reads: dict[tuple[int, ...], bool] = {}  # the answers of `reads_only`
        functions = _functions(given)
        for function in functions:
            check_kind(name, function, "x")
        self.varies = bool(functions)
        self.is_zero = not self.varies and not self.at(_NOWHERE).any()
        self.terms = terms or self._traced()

    def _traced(self) -> list[Term] | None:
        """Its entries as formulas in x, unless symbols cannot follow it."""
        if not self.varies:
            return self.at(_NOWHERE).ravel().tolist()
        if not _TRACES.get():
            return None
        if self.pulsed is not None:
            train, height = self.pulsed
            on = formulas_of(partial(is_on, train), TIME)
            return on and height.terms and [on[0] * height.terms[0]]
        terms = None if self.beam else formulas_of(partial(_called, self.given), (*PLACE, TIME))
        return terms and in_real_numbers(terms)

    def formula(self, entry: tuple[int, ...]) -> Term | None:
        """The formula of one entry of its values, if that is known."""
        if self.terms is None or len(self.terms) != prod(self.leading):
            return None
        if len(entry) > len(self.leading):  # as a conductivity, it is a multiple of the identity
            return self.terms[0] * float(entry[0] == entry[1])
        return self.terms[np.ravel_multi_index(entry, self.leading) if entry else 0]

    @property
    def key(self) -> Hashable:
        """A value that two readings share only if they are sure to be the same function."""
        if self.beam is not None:  # which is never kept, but for the times at which it switches
            return id(self.beam), of_time(self.name, self.beam.power).key
        if isinstance(self.given, Record):
            return self.given.key
        return self if self.terms is None else tuple(self.terms)

    def _values(self, x: np.ndarray) -> np.ndarray:
        given = self.given
        if not self.leading and isinstance(given, (np.ndarray, list, tuple)) and np.ndim(given):
            raise ValueError(f"{self.name} must be a number or a function of x, not an array.")
        values = sample(given, x, self.name, self.leading)
        if values.dtype.kind == "c":
            raise ValueError(f"{self.name} is complex; it must be real.")
        check_bounds(self.name, values, self.bounds)
        return values

    def at(self, x: np.ndarray) -> np.ndarray:
        """The values at points ``(4, ...)``, with ones in the shape where they are constant."""
        return self.noted(self._values(x))

    def unchecked(self, x: np.ndarray) -> np.ndarray:
        """The sum of its entries at points where it need not hold."""

        def total(value: object) -> np.ndarray:
            if isinstance(value, (list, tuple)):
                return sum(map(total, value), np.zeros(x.shape[1:]))
            array = np.asarray(value, dtype=float)
            if array.shape[1 - x.ndim :] != x.shape[1:]:
                return np.full(x.shape[1:], array.sum())
            return array.reshape(-1, *x.shape[1:]).sum(axis=0)

        return total(_called(self.given, x))

    def noted(self, values: np.ndarray) -> np.ndarray:
        """Widen its range to hold some of its values, and return those."""
        low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
        self.lowest, self.highest = min(self.lowest, low), max(self.highest, high)
        self.peak = max(self.peak, -low, high)
        return values

    @cached_property
    def separated(self) -> "tuple[Datum, Datum] | None":
        """A function of time and one of the place whose product it is, if its formula shows so."""
        if self.terms is None or self.pulsed or len(self.terms) != 1 or self.bounds != "any":
            return None
        parts = list(factors(self.terms[0]))
        clock = times(*(part for part in parts if list(leaves_of(part)) == [TIME]))
        shape = [part for part in parts if list(leaves_of(part)) != [TIME]]
        if clock == 1 or TIME in leaves_of(*shape) or not leaves_of(*shape):
            return None
        return of_formula(self.name, clock), of_formula(self.name, times(*shape))

    def signs(self) -> tuple[bool, bool]:
        """Whether it has been negative since `forget`, and whether positive."""
        is_negative, is_positive = self.lowest < 0, self.highest > 0
        if self.separated is not None:
            (a, b), (c, d) = (part.signs() for part in self.separated)
            return is_negative or (a and d) or (b and c), is_positive or (a and c) or (b and d)
        return is_negative, is_positive

    def forget(self) -> None:
        """Note its values anew. What may be steady is not evaluated again, and keeps its range."""
        if self.separated is not None:
            self.separated[0].forget()
        if self.beam or (self.terms is not None and TIME in leaves_of(*self.terms)):
            self.lowest, self.highest = np.inf, -np.inf

    def refuse(self, reason: str) -> NoReturn:
        """Say why its integral cannot be found."""
        raise ConvergenceError(f"{self.name} {reason}")

    @property
    def tells_switches(self) -> bool:
        """Whether the times of all its jumps are known without a search in its values."""
        if isinstance(self.given, Record):
            return True
        return self.terms is not None and tells_breakpoints(self.terms, TIME)

    @property
    def tells_places(self) -> bool:
        """Whether its formula bounds it over any box."""
        return self.terms is not None and is_enclosable(*self.terms)

    def breakpoints(self, span: Span) -> Breakpoints:
        """Its formula's jumps and kinks in time. They are kept, as a slab asks several times."""
        if self._breakpoints is None or self._breakpoints[0] != tuple(span):
            self._breakpoints = tuple(span), breakpoints(self.terms or [], TIME, span)
        return self._breakpoints[1]

    def found_switches(
        self, probe: Probe, count: int, span: Span, comm: Communicator | None = None
    ) -> tuple[np.ndarray, bool]:
        """The times at which it jumps, and its kinks if they are few; and whether those are all.

        If its formula does not tell them, they are searched for in its values at some places.
        """
        if isinstance(self.given, Record):
            cuts, slack = self.given.cuts, 1e-9 * (span[1] - span[0])
            return cuts[(span[0] + slack < cuts) & (cuts < span[1] - slack)], True
        if not self.tells_switches:
            return self.search.switches(probe, count, span, comm)
        jumps, kinks = self.breakpoints(span)
        if len(jumps) > MOST_BREAKPOINTS:
            return jumps[:0], False
        return (np.union1d(jumps, kinks) if len(kinks) <= FEW_KINKS else jumps), True

    def switches(
        self, probe: Probe, count: int, span: Span, comm: Communicator | None = None
    ) -> np.ndarray:
        """The times of `found_switches`; the datum is refused unless they are all."""
        found, settled = self.found_switches(probe, count, span, comm)
        if not settled:
            self.refuse(
                f"switches too often or too briefly between t = {span[0]:.6g} and {span[1]:.6g} "
                "for its integral to be found. Give it as Pulses or as a ScanPath, which know "
                "their switches, or shorten the steps."
            )
        return found

    def switches_in_time(self, span: Span) -> np.ndarray:
        """The `switches` of a datum that has them at the same times everywhere."""

        def probe(t: np.ndarray, _: np.ndarray) -> np.ndarray:
            return np.broadcast_to(self.at(np.broadcast_to(t, (4, *t.shape))), t.shape)

        return self.switches(probe, 1, span)

    def reads_only(self, rows: tuple[int, ...], x: np.ndarray) -> bool:
        """Whether it uses no other rows of ``x``, which are some points of its domain."""
        if self.terms is not None:
            return all(leaf.entry[0] in rows for leaf in leaves_of(*self.terms))
        if rows not in self._reads:
            self._reads[rows] = all(reads_only(f, rows, x) for f in _functions(self.given))
        return self._reads[rows]


def of_formula(name: str, term: Term) -> Datum:
    """A formula in x as a datum."""
    return Datum(name, partial(at_points, term) if leaves_of(term) else term, terms=[term])


def of_time(name: str, given: object) -> Datum:
    """A number or a function of t as a datum."""
    check_kind(name, given, "t")
    if callable(given) and not isinstance(given, Pulses):
        return Datum(name, lambda x: given(x[3]))
    return Datum(name, given)


def _pulsed(train: Pulses, height: Datum, x: np.ndarray) -> np.ndarray:
    return is_on(train, x[3]) * height.at(x)


def _called(given: object, x: np.ndarray) -> object:
    if isinstance(given, (list, tuple)):
        return [_called(part, x) for part in given]
    return given(x) if callable(given) else given


def _functions(given: object) -> list[Callable[..., object]]:
    if isinstance(given, (list, tuple)):
        return [function for part in given for function in _functions(part)]
    return [given] if callable(given) else []


class Tensor(Datum):
    """A conductivity: one value, three along the axes, or a symmetric 3×3 matrix.

    Its values have the points' shape if it is isotropic, and else ``(3, 3)`` before that.
    """

    def formula(self, entry: tuple[int, ...]) -> Term | None:
        """Only a constant is put in the place of a conductivity, whose values need their checks."""
        if self.varies:
            return None
        values = self.at(_NOWHERE)
        return (values[entry] if values.ndim == 4 else values * (entry[0] == entry[1])).item()

    def _values(self, x: np.ndarray) -> np.ndarray:
        points = x.shape[1:]
        if points == (3, 3) or points == (3,):  # which could not be told from a constant tensor
            values = self._values(x.reshape(4, 1, -1))
            constant = values.shape[-1] == 1
            return values.reshape(*values.shape[:-2], *((1,) * len(points) if constant else points))
        given = self.given(x) if callable(self.given) else self.given
        rank = self._rank(given, points)
        values = sample(lambda _: given, x, self.name, (3,) * rank)
        if values.dtype.kind == "c":
            raise ValueError(f"{self.name} is complex; it must be real.")
        if rank < 2:
            check_bounds(self.name, values, self.bounds)
        if rank == 0:
            return values
        if rank == 1:
            return np.einsum("ij,i...->ij...", np.eye(3), values)
        size = abs(values).max(axis=(0, 1))
        if (abs(values - values.swapaxes(0, 1)) > 1e-10 * size).any():
            raise ValueError(f"{self.name} must be a symmetric matrix; check its entries.")
        least = np.linalg.eigvalsh(np.moveaxis(values, (0, 1), (-2, -1)))[..., 0]
        if (least < -1e-12 * size).any():
            raise ValueError(
                f"{self.name} has the negative eigenvalue {least.min():.6g}, so heat would flow "
                "from cold to hot; check its entries."
            )
        return values

    def _rank(self, given: object, points: tuple[int, ...]) -> int:
        if isinstance(given, np.ndarray) and callable(self.given) and given.shape == points:
            return 0
        if not isinstance(given, (list, tuple, np.ndarray)) or getattr(given, "ndim", 1) == 0:
            return 0
        if len(given) != 3:
            if callable(self.given):
                return 0
            raise ValueError(
                f"{self.name} must be a number or a function of x, or three of them, or a 3×3 "
                f"matrix; it has {len(given)} entries."
            )
        return min(2, 1 + self._rank(given[0], points))
