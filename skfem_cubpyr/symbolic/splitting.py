"""A complex formula as two real ones, whose derivatives are right whether it is analytic or not."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .formulas import ROUNDINGS, SIGNS, Along, Formula, Leaf, Term, apply, parts_of

_ORDERINGS = (np.less, np.less_equal, np.greater, np.greater_equal, np.maximum, np.minimum)
# These make complex values of real ones, if those come as x + 0j, which a formula does not show.
_BRANCHED = (
    np.sqrt,
    np.log,
    np.log2,
    np.log10,
    np.log1p,
    np.arcsin,
    np.arccos,
    np.arccosh,
    np.arctanh,
)
_HIGHEST = 8  # of the powers that are multiplied out


class Parts(NamedTuple):
    real: Term
    imag: Term = 0.0


class NotRealError(ValueError):
    """A function that needs real arguments has a complex one."""


@dataclass(frozen=True)
class _PartOf:
    """One part of a function that has no rule here. It takes both parts of each argument."""

    function: Callable[..., Any]
    part: Callable[[np.ndarray], np.ndarray]

    def __call__(self, *parts: np.ndarray) -> np.ndarray:
        pairs = zip(parts[::2], parts[1::2], strict=True)
        return self.part(self.function(*(real + 1j * imag for real, imag in pairs)))


def _product(a: Parts, b: Parts) -> Parts:
    return Parts(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _squared_size(a: Parts) -> Term:
    return a.real**2.0 + a.imag**2.0


def _quotient(a: Parts, b: Parts) -> Parts:
    if b.imag == 0:
        return Parts(*(apply(np.divide, part, b.real) for part in a))
    return _quotient(_product(a, Parts(b.real, -b.imag)), Parts(_squared_size(b)))


def _power(a: Parts, n: int) -> Parts:
    return a if n == 1 else _product(a, _power(a, n - 1))


def _exponential(a: Parts) -> Parts:
    return Parts(*(apply(np.exp, a.real) * apply(wave, a.imag) for wave in (np.cos, np.sin)))


_PICKS: dict[Callable, Callable[[Parts], Parts]] = {
    np.real: lambda a: Parts(a.real),
    np.imag: lambda a: Parts(a.imag),
    np.conjugate: lambda a: Parts(a.real, -a.imag),
}
_RULES: dict[Callable, Callable[..., Parts]] = {
    np.multiply: _product,
    np.divide: _quotient,
    np.square: lambda a: _power(a, 2),
    np.absolute: lambda a: Parts(apply(np.sqrt, _squared_size(a))),
    np.exp: _exponential,
}


def _applied(function: Callable[..., Any], *arguments: Parts) -> Parts:
    first, last = arguments[0], arguments[-1]
    if function in _PICKS:
        return _PICKS[function](first)
    reals, imags = zip(*arguments, strict=True)
    if all(imag == 0 for imag in imags):
        return Parts(apply(function, *reals))
    if function in _RULES:
        return _RULES[function](*arguments)
    if function in SIGNS or isinstance(function, Along):
        return Parts(apply(function, *reals), apply(function, *imags))
    if function is np.where and first.imag == 0:
        return Parts(apply(function, *reals), apply(function, first.real, *imags[1:]))
    if function is np.power and last.imag == 0 and last.real in range(1, _HIGHEST + 1):
        return _power(first, int(last.real))  # type: ignore[arg-type]
    if function in (*_ORDERINGS, *ROUNDINGS[1:]) or not isinstance(function, np.ufunc):
        raise NotRealError(getattr(function, "__name__", "interp"))
    parts = [part for argument in arguments for part in argument]
    return Parts(*(apply(_PartOf(function, part), *parts) for part in (np.real, np.imag)))


def split(term: Term, of_leaf: Callable[[Leaf], Parts]) -> Parts:
    """The real and the imaginary part of a term, from those of its leaves."""
    known: dict[Term, Parts] = {}

    def of(term: Term) -> Parts:
        if not isinstance(term, Formula):
            return of_leaf(term) if isinstance(term, Leaf) else Parts(term.real, term.imag)
        if term not in known:
            known[term] = _applied(term.function, *map(of, term.arguments))
        return known[term]

    return of(term)


def _is_branched(part: Formula) -> bool:
    if part.function is not np.power:
        return part.function in _BRANCHED
    exponent = part.arguments[1]
    return not (isinstance(exponent, float) and exponent.is_integer())


def in_real_numbers(terms: list[Term]) -> list[Term] | None:
    """Real formulas without their complex steps, which cannot be bounded; None if that fails."""
    parts = parts_of(*terms)
    if any(part.function in _PICKS for part in parts) and any(map(_is_branched, parts)):
        return None
    try:
        found = [split(term, Parts) for term in terms]
    except NotRealError:
        return None
    return [real for real, _ in found] if all(imag == 0 for _, imag in found) else None
