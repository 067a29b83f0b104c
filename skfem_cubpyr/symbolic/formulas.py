"""Formulas in named leaves: building, rewriting and evaluating them."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, TypeAlias
from weakref import WeakValueDictionary

import numpy as np


class _Arithmetic:
    """Lets the package write its own equations with operators."""

    __array_ufunc__ = None  # so that a NumPy number on the left comes here too

    def __add__(self: Any, other: "Term") -> "Term":
        return apply(np.add, self, other)

    def __radd__(self: Any, other: "Term") -> "Term":
        return apply(np.add, other, self)

    def __sub__(self: Any, other: "Term") -> "Term":
        return apply(np.subtract, self, other)

    def __rsub__(self: Any, other: "Term") -> "Term":
        return apply(np.subtract, other, self)

    def __mul__(self: Any, other: "Term") -> "Term":
        return apply(np.multiply, self, other)

    def __rmul__(self: Any, other: "Term") -> "Term":
        return apply(np.multiply, other, self)

    def __truediv__(self: Any, other: "Term") -> "Term":
        return apply(np.divide, self, other)

    def __rtruediv__(self: Any, other: "Term") -> "Term":
        return apply(np.divide, other, self)

    def __pow__(self: Any, other: "Term") -> "Term":
        return apply(np.power, self, other)

    def __neg__(self: Any) -> "Term":
        return apply(np.negative, self)

    def __abs__(self: Any) -> "Term":
        return apply(np.absolute, self)


@dataclass(frozen=True)
class Leaf(_Arithmetic):
    """One entry of what a formula reads, such as ``Leaf("x", (3,))`` for the time.

    With a ``law``, an unknown's leaf stands for the interpolant of that formula of its values.
    """

    name: str
    entry: tuple[int, ...] = ()
    law: "Formula | None" = None
    along: tuple[int, ...] = ()  # the axes along which a datum is differentiated


class Formula(_Arithmetic):
    """A function of some terms. Equal formulas are one object, so each is computed once."""

    def __init__(self, function: Callable[..., Any], arguments: tuple["Term", ...]) -> None:
        self.function, self.arguments = function, arguments
        self.leaves: dict[Leaf, None] = leaves_of(*arguments)


Term: TypeAlias = Formula | Leaf | float

PLACE = tuple(Leaf("x", (axis,)) for axis in range(3))
TIME = Leaf("x", (3,))

_KNOWN: WeakValueDictionary[Hashable, Formula] = WeakValueDictionary()
SIGNS: dict[Callable, tuple[int, ...]] = {np.add: (1, 1), np.subtract: (1, -1), np.negative: (-1,)}
COMPARISONS = (np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal)
CONNECTIVES = (np.logical_and, np.logical_or, np.logical_xor, np.logical_not)
ROUNDINGS = (np.sign, np.floor, np.ceil, np.rint, np.trunc)
_REAL_LINEAR = (np.conjugate, np.real, np.imag)


class NotLinearError(ValueError):
    """A term is no sum of coefficients times some leaves."""


class Table:
    """``np.interp`` with its table, as a function that equals another with the same table."""

    def __init__(self, knots: Any, values: Any, *ends: Any, **options: Any) -> None:
        self.knots, self.values = np.array(knots), np.array(values)
        self.interpolate = lambda x: np.interp(x, self.knots, self.values, *ends, **options)
        self.is_plain = not (ends or options)  # and so is constant beyond its knots
        self.key = self.knots.tobytes(), self.values.tobytes(), repr((ends, options))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.interpolate(x)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self.key == other.key


@dataclass(frozen=True)
class Along:
    """As a formula's function: the derivative along an axis of space-time, yet to be taken."""

    axis: int

    def __call__(self, constant: float) -> float:
        return 0.0


def is_number(term: Term) -> bool:
    return not isinstance(term, (Formula, Leaf))


def leaves_of(*terms: Term) -> dict[Leaf, None]:
    """The leaves of some terms, in the order in which they occur, which all processes share."""
    found: dict[Leaf, None] = {}
    for term in terms:
        if isinstance(term, Formula):
            found.update(term.leaves)
        elif isinstance(term, Leaf):
            found[term] = None
    return found


def names_in(*terms: Term) -> set[str]:
    return {leaf.name for leaf in leaves_of(*terms)}


def parts_of(*terms: Term) -> list[Formula]:
    """Every formula within some terms, once."""
    found: dict[Formula, None] = {}
    pending = list(terms)
    while pending:
        term = pending.pop()
        if isinstance(term, Formula) and term not in found:
            found[term] = None
            pending += term.arguments
    return list(found)


def fingerprint(*terms: Term) -> Hashable:
    """What tells whether two processes have the same terms."""

    def outline(term: Term) -> Hashable:
        if not isinstance(term, Formula):
            return term
        return getattr(term.function, "key", None) or getattr(term.function, "__name__", None)

    parts = (term for part in parts_of(*terms) for term in (part, *part.arguments))
    return tuple(map(outline, (*terms, *parts)))


def number(value: Any) -> float:
    """A value as a Python number. It is real if it can be, since equal formulas are one object."""
    found = 1.0 * np.asarray(value).item()
    return found if found.imag else found.real


def apply(function: Callable[..., Any], *arguments: Term) -> Term:
    """A formula, with what is obvious worked out. Truths are the numbers 0 and 1."""
    if all(map(is_number, arguments)):
        with np.errstate(all="ignore"):
            return number(function(*arguments))
    first, last = arguments[0], arguments[-1]
    if function is np.positive or (function in (np.add, np.subtract) and last == 0):
        return first
    if (function is np.multiply and 0 in arguments) or (function is np.divide and first == 0):
        return 0.0
    if function in (np.multiply, np.divide, np.power) and last == 1:
        return first
    if (function is np.add and first == 0) or (function is np.multiply and first == 1):
        return last
    if function is np.power and last == 2:
        return apply(np.square, first)
    if function is np.where and (is_number(first) or arguments[1] == last):
        return arguments[1] if first else last
    known = _KNOWN.get((function, arguments))
    return known or _KNOWN.setdefault((function, arguments), Formula(function, arguments))


def plus(terms: Iterable[Term]) -> Term:
    return reduce(partial(apply, np.add), [0.0, *terms])


def times(*terms: Term) -> Term:
    return reduce(partial(apply, np.multiply), [1.0, *terms])


def summands(term: Term, factor: float = 1.0) -> Iterator[Term]:
    """Terms that add up to the given one, with the numbers in front of sums multiplied out."""
    function, parts = (term.function, term.arguments) if isinstance(term, Formula) else (None, ())
    numbers = [part for part in parts if isinstance(part, float)]
    if function in SIGNS:
        for sign, part in zip(SIGNS[function], parts, strict=True):
            yield from summands(part, sign * factor)
    elif function is np.multiply and numbers:
        yield from summands(parts[1] if is_number(parts[0]) else parts[0], factor * numbers[0])
    elif term != 0:
        yield factor * term


def _reciprocal(term: Term) -> Term:
    return apply(np.divide, 1.0, term)


def factors(term: Term) -> Iterator[Term]:
    """Terms whose product is the given one."""
    function, parts = (term.function, term.arguments) if isinstance(term, Formula) else (None, ())
    if function is np.multiply:
        for part in parts:
            yield from factors(part)
    elif function is np.negative:
        yield from (-1.0, *factors(parts[0]))
    elif function is np.divide and parts[0] != 1:
        yield from factors(parts[0])
        yield from map(_reciprocal, factors(parts[1]))
    else:
        yield term


def number_and_rest(term: Term) -> tuple[Term, Term]:
    """The product of the numbers among a term's factors, and that of the other factors."""
    parts = list(factors(term))
    return times(*filter(is_number, parts)), times(*filter(leaves_of, parts))


def rewritten(term: Term, rule: Callable[[Term], Term]) -> Term:
    """A term with a rule applied to each of its parts, from the leaves up."""
    known: dict[Term, Term] = {}

    def of(term: Term) -> Term:
        if term not in known and isinstance(term, Formula):
            known[term] = rule(apply(term.function, *map(of, term.arguments)))
        elif term not in known:
            known[term] = rule(term)
        return known[term]

    return of(term)


def substituted(term: Term, values: Mapping[Leaf, Term]) -> Term:
    if leaves_of(term).keys().isdisjoint(values):
        return term
    return rewritten(term, lambda part: values.get(part, part) if isinstance(part, Leaf) else part)


def linear_parts(term: Term, is_variable: Callable[[Leaf], bool]) -> dict[Leaf | None, Term]:
    """The coefficient of each variable, and under ``None`` the rest.

    A switch has no slope, and yet is not linear; that raises `NotLinearError`.
    """
    known: dict[Term, dict[Leaf | None, Term]] = {}

    def of(term: Term) -> dict[Leaf | None, Term]:
        if term not in known:
            known[term] = {key: c for key, c in split(term).items() if c != 0}
        return known[term]

    def split(term: Term) -> dict[Leaf | None, Term]:
        if not any(map(is_variable, leaves_of(term))):
            return {None: term}
        if not isinstance(term, Formula):
            return {term: 1.0}  # type: ignore[dict-item]
        function, parts = term.function, list(map(of, term.arguments))
        is_fixed = [part.keys() <= {None} for part in parts]
        if function is np.multiply and any(is_fixed):
            kept = [is_fixed.index(True)]
        elif (function is np.divide and is_fixed[1]) or (function is np.where and is_fixed[0]):
            kept = [int(function is np.divide)]
        elif function in SIGNS or function in _REAL_LINEAR:
            kept = []
        else:
            raise NotLinearError
        keys = dict.fromkeys(key for i, part in enumerate(parts) if i not in kept for key in part)
        return {
            key: apply(
                function, *(p.get(None if i in kept else key, 0.0) for i, p in enumerate(parts))
            )
            for key in keys
        }

    return of(term)


def is_linear(term: Term, is_variable: Callable[[Leaf], bool]) -> bool:
    """Whether it has `linear_parts`."""
    try:
        linear_parts(term, is_variable)
    except NotLinearError:
        return False
    return True


class Evaluation:
    """Computes terms, each part once, from the values of leaves."""

    def __init__(self, of_leaf: Callable[[Leaf], np.ndarray]) -> None:
        self.of_leaf = of_leaf
        self.known: dict[Term, np.ndarray] = {}

    def __call__(self, term: Term) -> np.ndarray:
        if isinstance(term, Leaf) and term not in self.known:
            self.known[term] = self.of_leaf(term)
        elif isinstance(term, Formula) and term not in self.known:
            arguments = list(map(self, term.arguments))
            with np.errstate(all="ignore"):
                value = np.asarray(term.function(*arguments))
            self.known[term] = value.astype(np.result_type(value, float), copy=False)
        return self.known.get(term, term)  # type: ignore[arg-type]


def at_points(term: Term, x: np.ndarray) -> np.ndarray:
    """The values of a term in x alone, at points ``(4, ...)``."""
    return Evaluation(lambda leaf: x[leaf.entry])(term)
