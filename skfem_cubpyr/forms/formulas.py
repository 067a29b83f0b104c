"""Formulas in named leaves, which can be differentiated exactly and evaluated on arrays."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple, TypeAlias
from weakref import WeakValueDictionary

import numpy as np

from ..assembly.tracing import as_floats


class Leaf(NamedTuple):
    """One entry of what a form reads, such as ``Leaf("x", (3,))`` for the time."""

    name: str
    entry: tuple[int, ...] = ()


class Formula:
    """A function of some terms. Equal formulas are one object, so each is computed once."""

    def __init__(self, function: Callable[..., np.ndarray], arguments: tuple["Term", ...]) -> None:
        self.function, self.arguments = function, arguments
        self.leaves: frozenset[Leaf] = leaves_of(*arguments)


Term: TypeAlias = Formula | Leaf | float
_KNOWN: WeakValueDictionary[Hashable, Formula] = WeakValueDictionary()
# Truths are the numbers 0 and 1 here.
_LOGICAL: dict[Callable, np.ufunc] = {
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.bitwise_xor: np.logical_xor,
    np.invert: np.logical_not,
}
_SIGNS: dict[Callable, tuple[int, ...]] = {np.add: (1, 1), np.subtract: (1, -1), np.negative: (-1,)}
_IDENTITIES = (np.positive, np.conjugate, np.real, as_floats)


def leaves_of(*terms: Term) -> frozenset[Leaf]:
    found = (t.leaves if isinstance(t, Formula) else {t} for t in terms if not is_number(t))
    return frozenset().union(*found)  # type: ignore[arg-type]


def is_number(term: Term) -> bool:
    return not isinstance(term, (Formula, Leaf))


def apply(function: Callable[..., np.ndarray], *arguments: Term) -> Term:
    """A formula, with what is obvious worked out."""
    function = _LOGICAL.get(function, function)
    if all(map(is_number, arguments)):
        with np.errstate(all="ignore"):
            return float(function(*arguments))
    first, last = arguments[0], arguments[-1]
    if function in _IDENTITIES or (function in (np.add, np.subtract) and last == 0):
        return first
    if (function is np.multiply and 0 in arguments) or (function is np.divide and first == 0):
        return 0.0
    if function in (np.multiply, np.divide, np.power) and last == 1:
        return first
    if (function is np.add and first == 0) or (function is np.multiply and first == 1):
        return last
    if function is np.where and (is_number(first) or arguments[1] == last):
        return arguments[1] if first else last
    return _KNOWN.setdefault((function, arguments), Formula(function, arguments))


def plus(terms: Iterable[Term]) -> Term:
    return reduce(partial(apply, np.add), [0.0, *terms])


def times(*terms: Term) -> Term:
    return reduce(partial(apply, np.multiply), terms)


def summands(term: Term, factor: float = 1.0) -> Iterator[Term]:
    """Terms that add up to one, with the numbers in front of sums multiplied out."""
    function, parts = (term.function, term.arguments) if isinstance(term, Formula) else (None, ())
    numbers = [part for part in parts if isinstance(part, float)]
    if function in _SIGNS:
        for sign, part in zip(_SIGNS[function], parts, strict=True):
            yield from summands(part, sign * factor)
    elif function is np.multiply and numbers:
        yield from summands(parts[1] if is_number(parts[0]) else parts[0], factor * numbers[0])
    elif term != 0:
        yield times(factor, term)


def frozen(value: np.ndarray) -> np.ndarray:
    """What passes through this has no derivative."""
    return value


def _finite(value: np.ndarray) -> np.ndarray:
    """The slope of a root at zero counts as none, as in the speed √(u·u) of a fluid at rest."""
    return np.where(np.isfinite(value), value, 0)


@dataclass(frozen=True)
class _Slope:
    """By central differences, for a function that has no rule, such as a table."""

    function: Callable[..., np.ndarray]
    position: int

    def __call__(self, *arguments: np.ndarray) -> np.ndarray:
        before, (x, *after) = arguments[: self.position], arguments[self.position :]
        step = 1e-6 * np.where(x == 0, 1e-3, abs(x))
        up, down = (1.0 * self.function(*before, x + h, *after) for h in (step, -step))
        return _finite((up - down) / (2 * step))


_STEPS = (np.sign, np.floor, np.ceil, np.heaviside)
_COMPARISONS = (np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal)
_FLAT: set[Callable] = {frozen, np.isclose, *_STEPS, *_COMPARISONS, *_LOGICAL.values()}
# From a formula f and its arguments, its slope along each of them.
_SLOPES: dict[Callable, Callable[..., tuple[Term, ...]]] = {
    np.add: lambda f, a, b: (1.0, 1.0),
    np.subtract: lambda f, a, b: (1.0, -1.0),
    np.negative: lambda f, a: (-1.0,),
    np.multiply: lambda f, a, b: (b, a),
    np.divide: lambda f, a, b: (apply(np.divide, 1.0, b), apply(np.divide, times(-1.0, f), b)),
    np.square: lambda f, a: (times(2.0, a),),
    np.sqrt: lambda f, a: (apply(_finite, apply(np.divide, 0.5, f)),),
    np.power: lambda f, a, b: (
        apply(_finite, times(b, apply(np.power, a, plus([b, -1.0])))),
        apply(_finite, times(f, apply(np.log, a))),
    ),
    np.exp: lambda f, a: (f,),
    np.log: lambda f, a: (apply(np.divide, 1.0, a),),
    np.sin: lambda f, a: (apply(np.cos, a),),
    np.cos: lambda f, a: (times(-1.0, apply(np.sin, a)),),
    np.absolute: lambda f, a: (apply(np.sign, a),),
    np.maximum: lambda f, a, b: _either(apply(np.greater_equal, a, b)),
    np.minimum: lambda f, a, b: _either(apply(np.less_equal, a, b)),
    _finite: lambda f, a: (1.0,),
}


def _either(condition: Term) -> tuple[Term, Term]:
    return apply(np.where, condition, 1.0, 0.0), apply(np.where, condition, 0.0, 1.0)


def derivative(term: Term, of_leaf: Callable[[Leaf], Term]) -> Term:
    """By the chain rule, from the derivative of each leaf."""
    known: dict[Term, Term] = {}

    def of(term: Term) -> Term:
        if not isinstance(term, Formula):
            return of_leaf(term) if isinstance(term, Leaf) else 0.0
        if term not in known:
            known[term] = 0.0 if term.function in _FLAT else chained(term)
        return known[term]

    def chained(f: Formula) -> Term:
        inner = [of(argument) for argument in f.arguments]
        if f.function is np.where:  # the branch that is not taken may be NaN
            return apply(np.where, f.arguments[0], *inner[1:])
        if f.function in _SLOPES:
            return plus(map(times, _SLOPES[f.function](f, *f.arguments), inner))
        return plus(
            times(apply(_Slope(f.function, k), *f.arguments), change)
            for k, change in enumerate(inner)
        )

    return of(term)


def partial_derivative(term: Term, leaf: Leaf) -> Term:
    return derivative(term, lambda other: float(other == leaf)) if leaf in leaves_of(term) else 0.0


def is_affine(term: Term, names: tuple[str, ...]) -> bool:
    """Whether it is affine in the leaves of some names. A switch has no slope, and yet is not."""

    def varies(term: Term) -> bool:
        return any(leaf.name in names for leaf in leaves_of(term))

    if not (isinstance(term, Formula) and varies(term)):
        return True
    flags = tuple(map(varies, term.arguments))
    linear: dict[Callable, bool] = dict.fromkeys(_SIGNS, True)
    linear |= {np.multiply: not all(flags), np.divide: not flags[-1], np.where: not flags[0]}
    if not linear.get(term.function):
        return False
    return all(is_affine(argument, names) for argument in term.arguments)


def substituted(term: Term, values: Mapping[Leaf, Term]) -> Term:
    known: dict[Term, Term] = {**values}  # type: ignore[dict-item]

    def of(term: Term) -> Term:
        if isinstance(term, Formula) and term not in known and not term.leaves.isdisjoint(values):
            known[term] = apply(term.function, *map(of, term.arguments))
        return known.get(term, term)

    return of(term)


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
                self.known[term] = np.asarray(term.function(*arguments), dtype=float)
        return self.known.get(term, term)  # type: ignore[arg-type]
