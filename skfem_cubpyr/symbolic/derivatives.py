"""Exact derivatives of formulas. Only a function that has no rule is differenced."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .formulas import (
    COMPARISONS,
    CONNECTIVES,
    ROUNDINGS,
    Formula,
    Leaf,
    Table,
    Term,
    apply,
    leaves_of,
    plus,
)

OfValues = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Differentiable:
    """A function of one argument that brings its slope.

    ``check`` refuses arguments at which it does not hold, though it gives values there.
    """

    value: OfValues
    slope: OfValues
    check: Callable[[np.ndarray], None]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.value(x)


def frozen(value: np.ndarray) -> np.ndarray:
    """What passes through this has no derivative."""
    return value


def finite(value: np.ndarray) -> np.ndarray:
    """The slope of a root at zero counts as none, as in the speed √(u·u) of a fluid at rest."""
    return np.where(np.isfinite(value), value, 0)


@dataclass(frozen=True)
class _Differenced:
    """The slope of a function along one argument, by central differences."""

    function: Callable[..., np.ndarray]
    position: int

    def __call__(self, *arguments: np.ndarray) -> np.ndarray:
        before, (x, *after) = arguments[: self.position], arguments[self.position :]
        step = 1e-6 * np.where(x == 0, 1e-3, abs(x))
        up, down = (1.0 * self.function(*before, x + h, *after) for h in (step, -step))
        return finite((up - down) / (2 * step))


@dataclass(frozen=True)
class TableSlope:
    table: Table

    def __call__(self, x: np.ndarray) -> np.ndarray:
        knots, values = self.table.knots, self.table.values
        slopes = np.pad(finite(np.diff(values) / np.diff(knots)), 1)
        return slopes[np.searchsorted(knots, x, "right")]


def _either(condition: Term) -> tuple[Term, Term]:
    return apply(np.where, condition, 1.0, 0.0), apply(np.where, condition, 0.0, 1.0)


_FLAT: set[Callable] = {frozen, np.isclose, np.heaviside, *ROUNDINGS, *COMPARISONS, *CONNECTIVES}
# From a formula f and its arguments, its slope along each of them.
_SLOPES: dict[Callable, Callable[..., tuple[Term, ...]]] = {
    np.add: lambda f, a, b: (1.0, 1.0),
    np.subtract: lambda f, a, b: (1.0, -1.0),
    np.negative: lambda f, a: (-1.0,),
    np.multiply: lambda f, a, b: (b, a),
    np.divide: lambda f, a, b: (apply(np.divide, 1.0, b), -f / b),
    np.square: lambda f, a: (2.0 * a,),
    np.sqrt: lambda f, a: (apply(finite, 0.5 / f),),
    np.power: lambda f, a, b: (
        apply(finite, b * apply(np.power, a, b - 1.0)),
        apply(finite, f * apply(np.log, a)),
    ),
    np.exp: lambda f, a: (f,),
    np.log: lambda f, a: (1.0 / a,),
    np.sin: lambda f, a: (apply(np.cos, a),),
    np.cos: lambda f, a: (-apply(np.sin, a),),
    np.tanh: lambda f, a: (1.0 - f**2.0,),
    np.absolute: lambda f, a: (apply(np.sign, a),),
    np.maximum: lambda f, a, b: _either(apply(np.greater_equal, a, b)),
    np.minimum: lambda f, a, b: _either(apply(np.less_equal, a, b)),
    finite: lambda f, a: (1.0,),
}


def _slopes(f: Formula) -> tuple[Term, ...]:
    function = f.function
    if isinstance(function, Differentiable):
        return (apply(function.slope, *f.arguments),)
    if isinstance(function, Table) and function.is_plain:
        return (apply(TableSlope(function), *f.arguments),)
    if function in _SLOPES:
        return _SLOPES[function](f, *f.arguments)
    return tuple(apply(_Differenced(function, k), *f.arguments) for k in range(len(f.arguments)))


def derivative(term: Term, of_leaf: Callable[[Leaf], Term]) -> Term:
    """A term's derivative by the chain rule, from the derivative of each leaf."""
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
        if all(change == 0 for change in inner):
            return 0.0
        return plus(slope * change for slope, change in zip(_slopes(f), inner, strict=True))

    return of(term)


def partial_derivative(term: Term, leaf: Leaf) -> Term:
    return derivative(term, lambda other: float(other == leaf)) if leaf in leaves_of(term) else 0.0
