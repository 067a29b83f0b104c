"""Take a term apart into products of what is given, a law of the values, and the rest."""

from typing import NamedTuple

import numpy as np

from ..assembly.form_reader import TEST, TRIAL
from ..element.slots import VALUE
from ..symbolic.formulas import (
    SIGNS,
    Formula,
    Leaf,
    Term,
    apply,
    factors,
    leaves_of,
    number_and_rest,
    summands,
    times,
)
from .leaves import NEIGHBOUR, UNKNOWN

_VARYING = (UNKNOWN, NEIGHBOUR, TEST, TRIAL)


class Monomial(NamedTuple):
    """``given · values · rest``; a factor that is absent is 1."""

    given: Term = 1.0  # reads no unknown
    values: Term = 1.0  # reads nothing but the unknowns' values
    rest: Term = 1.0

    @property
    def term(self) -> Term:
        return self.given * (self.values * self.rest)

    @property
    def is_given(self) -> bool:
        return self.values == 1 and self.rest == 1

    def times(self, other: "Monomial") -> "Monomial":
        return Monomial(*map(times, self, other))


def _is_value(leaf: Leaf) -> bool:
    return leaf.name == UNKNOWN and leaf.entry[1] == VALUE and leaf.law is None


def _is_opaque(parts: list[Monomial]) -> bool:
    return any(isinstance(part.rest, Formula) for part in parts)


def _product(term: Formula) -> list[Monomial]:
    """A product multiplied out, unless that would only repeat what stays pointwise anyway."""
    sides = [[Monomial(a)] if _is_given(a) else monomials(a) for a in term.arguments]
    has_given = any(map(_is_given, term.arguments))
    if any(map(_is_opaque, sides)) and not has_given:
        return [Monomial(rest=term)]
    return [a.times(b) for a in sides[0] for b in sides[1]]


def _is_given(term: Term) -> bool:
    return not any(leaf.name in _VARYING for leaf in leaves_of(term))


def monomials(term: Term) -> list[Monomial]:
    """Monomials that add up to a term. The ``values`` of each are no sum."""
    if _is_given(term):
        return [Monomial(part) for part in summands(term)]
    if all(map(_is_value, leaves_of(term))):
        # Numbers are taken out, so that the multiples of a law share it.
        return [Monomial(*number_and_rest(part)) for part in summands(term)]
    if not isinstance(term, Formula):
        return [Monomial(rest=term)]
    function, arguments = term.function, term.arguments
    if function in SIGNS:
        pairs = zip(SIGNS[function], arguments, strict=True)
        return [m.times(Monomial(1.0 * sign)) for sign, part in pairs for m in monomials(part)]
    if function is np.multiply:
        return _product(term)
    if function is np.divide and arguments[0] != 1:
        return monomials(times(*factors(term)))
    if function is np.where and _is_given(arguments[0]):
        condition, first, second = arguments
        taken = [
            m._replace(given=apply(np.where, condition, m.given, 0.0)) for m in monomials(first)
        ]
        left = [
            m._replace(given=apply(np.where, condition, 0.0, m.given)) for m in monomials(second)
        ]
        return taken + left
    return [Monomial(rest=term)]
