"""Write the package's own weak forms as mathematics, and get their coefficients by slot."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from ..element.slots import DT, DX, DY, DZ, HESSIAN, LAPLACIAN, VALUE
from .assembler import Slot

_TEST, _TRIAL = 0, 1
Factor: TypeAlias = "np.ndarray | float | Expression"


class Expression:
    """A sum of coefficients times slots of a test function, a trial function, or both."""

    __array_ufunc__ = None  # so that ``array * expression`` comes here

    def __init__(self, terms: dict[tuple[tuple[int, Slot], ...], np.ndarray | float]) -> None:
        self.terms = terms

    def __add__(self, other: "Expression") -> "Expression":
        terms = dict(self.terms)
        for key, value in other.terms.items():
            terms[key] = terms[key] + value if key in terms else value
        return Expression(terms)

    def __mul__(self, other: Factor) -> "Expression":
        if not isinstance(other, Expression):
            return Expression({key: value * other for key, value in self.terms.items()})
        return total(
            Expression({tuple(sorted(a + b)): left * right for b, right in other.terms.items()})
            for a, left in self.terms.items()
        )

    __rmul__ = __mul__

    def __neg__(self) -> "Expression":
        return self * -1.0

    def __sub__(self, other: "Expression") -> "Expression":
        return self + -other

    def __truediv__(self, other: np.ndarray | float) -> "Expression":
        return self * (1 / other)

    def coefficients(self) -> dict[tuple[Slot, ...], np.ndarray]:
        """What the assembler takes; terms that vanish are left out."""
        return {
            tuple(slot for _, slot in key): np.atleast_2d(value)
            for key, value in self.terms.items()
            if np.any(value)
        }


ZERO = Expression({})


def total(parts: Iterable[Expression]) -> Expression:
    return sum(parts, ZERO)


def dot(a: Iterable[Factor], b: Iterable[Expression]) -> Expression:
    return total(right * left for left, right in zip(a, b, strict=True))


class Symbol(Expression):
    """One component of a test or trial function, with its derivatives in time and in space."""

    def __init__(self, role: int, component: int) -> None:
        def slot(number: int) -> Expression:
            return Expression({((role, (component, number)),): 1.0})

        super().__init__(slot(VALUE).terms)
        self.dt = slot(DT)
        self.grad = [slot(number) for number in (DX, DY, DZ)]
        self.laplacian = slot(LAPLACIAN)
        self.hessian = [[slot(number) for number in row[:3]] for row in HESSIAN[:3]]


def trial_function(component: int = 0) -> Symbol:
    return Symbol(_TRIAL, component)


def test_function(component: int = 0) -> Symbol:
    return Symbol(_TEST, component)
