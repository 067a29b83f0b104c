"""Bounds on a formula over boxes, by interval arithmetic, and from those its breakpoints.

The bounds are safe but for rounding. They are sharp if each leaf occurs once.
"""

from collections.abc import Callable, Iterable
from functools import partial, reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import erf, erfc, expit

from .derivatives import TableSlope, finite
from .formulas import (
    COMPARISONS,
    ROUNDINGS,
    Evaluation,
    Formula,
    Leaf,
    Table,
    Term,
    apply,
    leaves_of,
    parts_of,
)

Interval = tuple[np.ndarray, np.ndarray]  # the lowest values, and the highest

_PIECES = 16  # into which each stretch that may hold a breakpoint is cut
_ROUNDS = 11  # which leave 6e-14 of the span
MOST_BREAKPOINTS = 1 << 16


def _hull(*values: np.ndarray) -> Interval:
    """The least and the greatest of some values, without the NaN of infinities that cancel."""
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _monotone(function: Callable[..., np.ndarray], *arguments: Interval) -> Interval:
    """Bounds on a function that takes its extremes at the corners."""
    ends = ((low,) if low is high else (low, high) for low, high in arguments)
    return _hull(*(function(*corner) for corner in product(*ends)))


def _either(is_first: np.ndarray, first: Interval, second: Interval) -> Interval:
    return np.where(is_first, first[0], second[0]), np.where(is_first, first[1], second[1])


_ANY: Interval = np.array(-np.inf), np.array(np.inf)


def _holds(a: Interval, value: float) -> np.ndarray:
    return (a[0] <= value) & (value <= a[1])


def _absolute(a: Interval) -> Interval:
    low, high = _hull(abs(a[0]), abs(a[1]))
    return np.where(_holds(a, 0), 0, low), high


def _positive_part(a: Interval) -> Interval:
    return np.maximum(a[0], 0), np.maximum(a[1], 0)


def _product(a: Interval, b: Interval) -> Interval:
    def multiply(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.where((x == 0) | (y == 0), 0, x * y)

    return _monotone(multiply, a, b)


def _quotient(a: Interval, b: Interval) -> Interval:
    return _either(_holds(b, 0), _ANY, _monotone(np.divide, a, b))


def _power(a: Interval, b: Interval) -> Interval:
    is_whole = (b[0] == b[1]) & (b[0] % 1 == 0)
    base = _either(
        is_whole & (b[0] % 2 == 0), _absolute(a), _either(is_whole, a, _positive_part(a))
    )
    return _either((b[0] < 0) & _holds(base, 0), _ANY, _monotone(np.power, base, b))


def _cosine(a: Interval, phase: float = 0.0) -> Interval:
    low, high = _hull(np.cos(a[0] - phase), np.cos(a[1] - phase))
    first, last = ((end - phase) / (2 * np.pi) for end in a)
    has_crest = np.floor(last) >= first
    has_trough = np.floor(last - 0.5) >= first - 0.5
    return np.where(has_trough, -1, low), np.where(has_crest, 1, high)


def _remainder(a: Interval, b: Interval) -> Interval:
    first, last = _monotone(np.floor, _quotient(a, b))
    is_one_turn = (first == last) & (b[0] == b[1])
    return _either(is_one_turn, _monotone(np.remainder, a, b), _hull(np.array(0.0), *b))


def _equal(a: Interval, b: Interval) -> Interval:
    return 1.0 * ((a[0] == b[1]) & (a[1] == b[0])), 1.0 * ((a[0] <= b[1]) & (b[0] <= a[1]))


def _close(a: Interval, b: Interval) -> Interval:
    everywhere = np.isclose(a[0], b[1]) & np.isclose(a[1], b[0])
    somewhere = np.isclose(a[0], b[1]) | np.isclose(a[1], b[0]) | (_equal(a, b)[1] > 0)
    return 1.0 * everywhere, 1.0 * somewhere


def _truth(a: Interval) -> Interval:
    return 1.0 * ~_holds(a, 0), 1.0 * ((a[0] != 0) | (a[1] != 0))


def _negated(a: Interval) -> Interval:
    return 1 - a[1], 1 - a[0]


def _where(condition: Interval, a: Interval, b: Interval) -> Interval:
    always, sometimes = _truth(condition)
    return _either(always > 0, a, _either(sometimes > 0, _hull(*a, *b), b))


def _through_knots(function: Callable[..., np.ndarray], knots: np.ndarray, a: Interval) -> Interval:
    """Bounds on a function that is monotone between its knots."""
    low, high = np.broadcast_arrays(*a)
    values = np.append(function(knots), 0)
    ranges = np.searchsorted(knots, np.column_stack([low.ravel(), high.ravel()]))
    has_knots = (ranges[:, 0] < ranges[:, 1]).reshape(low.shape)
    inner = (f.reduceat(values, ranges.ravel())[::2].reshape(low.shape) for f in (np.fmin, np.fmax))
    return _hull(function(low), function(high), *(np.where(has_knots, v, np.nan) for v in inner))


_MONOTONE = (
    *(np.add, np.subtract, np.negative, np.maximum, np.minimum, np.real, np.heaviside),
    *(np.exp, np.expm1, np.tanh, np.arctan, np.sinh, np.arcsinh, np.cbrt, erf, erfc, expit),
    *(np.less, np.less_equal, np.greater, np.greater_equal, *ROUNDINGS),
)
_RULES: dict[Callable, Callable[..., Interval]] = {
    **{function: partial(_monotone, function) for function in _MONOTONE},
    np.multiply: _product,
    np.divide: _quotient,
    np.floor_divide: lambda a, b: _monotone(np.floor, _quotient(a, b)),
    np.remainder: _remainder,
    np.power: _power,
    np.square: lambda a: _monotone(np.square, _absolute(a)),
    np.cosh: lambda a: _monotone(np.cosh, _absolute(a)),
    np.hypot: lambda a, b: _monotone(np.hypot, _absolute(a), _absolute(b)),
    np.sqrt: lambda a: _monotone(np.sqrt, _positive_part(a)),
    np.log: lambda a: _monotone(np.log, _positive_part(a)),
    np.absolute: _absolute,
    np.cos: _cosine,
    np.sin: partial(_cosine, phase=np.pi / 2),
    np.equal: _equal,
    np.not_equal: lambda a, b: _negated(_equal(a, b)),
    np.isclose: _close,
    np.logical_not: lambda a: _negated(_truth(a)),
    np.logical_and: lambda a, b: _monotone(np.minimum, _truth(a), _truth(b)),
    np.logical_or: lambda a, b: _monotone(np.maximum, _truth(a), _truth(b)),
    np.logical_xor: lambda a, b: _negated(_equal(_truth(a), _truth(b))),
    np.where: _where,
    finite: lambda a: a,
}


def _rule(function: Callable) -> Callable[..., Interval] | None:
    table = function.table if isinstance(function, TableSlope) else function
    if isinstance(table, Table) and table.is_plain:
        return partial(_through_knots, function, table.knots)
    return _RULES.get(function)


def is_enclosable(*terms: Term) -> bool:
    """Whether every function in some terms has a rule."""
    return all(_rule(part.function) for part in parts_of(*terms))


def enclosure(term: Term, of_leaf: Callable[[Leaf], Interval]) -> Interval:
    """Bounds on a term, from those on its leaves. A function with no rule may be anything."""
    known: dict[Term, Interval] = {}

    def of(term: Term) -> Interval:
        if term in known:
            return known[term]
        if isinstance(term, Formula):
            rule = _rule(term.function)
            low, high = rule(*map(of, term.arguments)) if rule else _ANY
            known[term] = np.asarray(low, float), np.asarray(high, float)
        else:
            known[term] = of_leaf(term) if isinstance(term, Leaf) else (np.array(term),) * 2
        return known[term]

    with np.errstate(all="ignore"):
        return of(term)


def _count_passed(knots: np.ndarray, argument: Term) -> Term:
    """A step function that changes wherever an argument passes one of some sorted knots."""
    ends = np.concatenate([knots[:1] - np.ptp(knots) - 1, knots])
    return apply(np.floor, apply(Table(ends, np.arange(len(ends))), argument))


def _jump_guard(f: Formula) -> Term | None:
    """A step function that changes wherever this function itself may jump."""
    if f.function in (*COMPARISONS, *ROUNDINGS, np.heaviside, np.floor_divide):
        return f
    if f.function is np.remainder:
        return apply(np.floor_divide, *f.arguments)
    if isinstance(f.function, Table):
        knots = f.function.knots
        repeated = knots[1:][np.diff(knots) == 0]
        return _count_passed(repeated, *f.arguments) if len(repeated) else None
    return None


def _kink_guard(f: Formula) -> Term | None:
    """A step function that changes wherever this function itself may have a kink."""
    if f.function is np.absolute:
        return apply(np.greater, f.arguments[0], 0.0)
    if f.function in (np.maximum, np.minimum):
        return apply(np.greater, *f.arguments)
    if isinstance(f.function, Table):
        return _count_passed(f.function.knots, *f.arguments)
    return None


def _changes(guard: Term, span: tuple[float, float]) -> np.ndarray:
    """Where a step function of one leaf changes; too many places are given only roughly."""
    starts, ends = np.array(span[:1]), np.array(span[1:])
    for _ in range(_ROUNDS):
        low, high = enclosure(guard, lambda _: (starts, ends))  # noqa: B023
        is_open = np.broadcast_to(low != high, starts.shape)
        if not 0 < is_open.sum() <= MOST_BREAKPOINTS:
            return ends[is_open]
        grid = np.linspace(starts[is_open], ends[is_open], _PIECES + 1, axis=1)
        starts, ends = grid[:, :-1].ravel(), grid[:, 1:].ravel()
    before, after = (Evaluation(lambda _: at)(guard) for at in (starts, ends))  # noqa: B023
    return ends[before != after]


class Breakpoints(NamedTuple):
    """Where some terms may jump along one leaf, and where they may have a kink; both sorted."""

    jumps: np.ndarray
    kinks: np.ndarray


def tells_breakpoints(terms: Iterable[Term], leaf: Leaf) -> bool:
    """Whether `breakpoints` finds them all: no jump along the leaf depends on another too."""
    for part in parts_of(*terms):
        is_known = _rule(part.function) and (len(part.leaves) == 1 or not _jump_guard(part))
        if leaf in part.leaves and not is_known:
            return False
    return True


def may_jump(term: Term, leaf: Leaf) -> bool:
    return any(leaf in part.leaves and _jump_guard(part) for part in parts_of(term))


def has_guards(term: Term) -> bool:
    """Whether it may have jumps or kinks."""
    return any(_jump_guard(part) or _kink_guard(part) for part in parts_of(term))


def breakpoints(terms: Iterable[Term], leaf: Leaf, span: tuple[float, float]) -> Breakpoints:
    """The breakpoints strictly within a span that do not depend on the other leaves."""
    slack = 1e-9 * (span[1] - span[0])
    parts = [part for part in parts_of(*terms) if leaf in part.leaves]

    def found(guard_of: Callable[[Formula], Term | None]) -> np.ndarray:
        guards = (guard_of(part) for part in parts)
        own = [g for g in guards if g and list(leaves_of(g)) == [leaf] and is_enclosable(g)]
        inner = span[0] + slack, span[1] - slack
        places = np.sort(np.concatenate([np.zeros(0), *(_changes(g, inner) for g in own)]))
        return places[np.diff(places, prepend=-np.inf) > 1e-3 * slack]

    return Breakpoints(found(_jump_guard), found(_kink_guard))
