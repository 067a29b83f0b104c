"""Interpolate the laws of a form at the nodes, so that they are conserved and assembled once."""

from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np

from ..assembly.assembler import Slot
from ..assembly.dofs import HybridDofs
from ..assembly.form_reader import TEST, by_slots
from ..element.slots import DT, VALUE
from ..inputs.curves import TemperatureDependent
from ..inputs.laws import Curve
from ..symbolic.derivatives import partial_derivative
from ..symbolic.formulas import (
    Along,
    Evaluation,
    Formula,
    Leaf,
    NotLinearError,
    Term,
    is_linear,
    leaves_of,
    number_and_rest,
    plus,
    rewritten,
)
from ..symbolic.intervals import enclosure
from .calculus import Calculus
from .leaves import UNKNOWN, Weak, added, is_unknown, unknown
from .separation import Monomial, monomials


class Laws:
    """The nonlinear laws of one equation. Without ``interpolate``, all are evaluated pointwise."""

    def __init__(self, layout: HybridDofs, calculus: Calculus, interpolate: bool) -> None:
        self.calculus = calculus
        scalars = [f.components.start for f in layout.fields if not f.shape and f.space.continuous]
        self.spaces = {c: layout.components[c].space for c in scalars if interpolate}
        self.integrals: dict[tuple[Term, int], Term] = {}
        self.slopes: dict[tuple[Formula, Leaf], Term] = {}
        self.ranges: dict[tuple[Formula, float, float], tuple[float, float]] = {}  # of the slopes

    def _is_nodal(self, values: Term) -> bool:
        """Whether it is a law of continuous scalars on the same nodes."""
        spaces = {self.spaces.get(leaf.entry[0]) for leaf in leaves_of(values)}
        return len(spaces) == 1 and None not in spaces and not is_linear(values, is_unknown)

    def _interpolant(self, values: Term) -> Term:
        if not (isinstance(values, Formula) and self._is_nodal(values)):
            return values
        return replace(next(iter(values.leaves)), law=values)

    def _differentiated(self, name: str, term: Term) -> Term:
        if not (isinstance(term, Formula) and isinstance(term.function, Along)):
            return term
        parts = monomials(term.arguments[0])
        inner = plus(m._replace(values=self._interpolant(m.values)).term for m in parts)
        return self.calculus.derivative(name, inner, term.function.axis)

    def weak(self, name: str, form: Term) -> Weak:
        """A form by the slots of its test function, with its derivatives taken."""
        try:
            parts = by_slots(rewritten(form, partial(self._differentiated, name)), [TEST])
        except NotLinearError:
            raise ValueError(
                f"{name} must give one number, each term of which has a test function, once."
            ) from None
        return {slot: term for (slot,), term in parts.items()}

    def _integral(self, coefficient: Term, component: int, stores: bool) -> Term:
        if (coefficient, component) not in self.integrals:
            function = TemperatureDependent(lambda u: Evaluation(lambda _: u)(coefficient))
            curve = Curve("A coefficient of the form", function, "any", stores, [coefficient])
            law = self.integrals[coefficient, component] = curve.integral_to(unknown(component))
            assert isinstance(law, Formula)
            self.slopes[law, unknown(component)] = coefficient
        return self.integrals[coefficient, component]

    def _chained(self, m: Monomial) -> Leaf | None:
        """The derivative u′ of a product c(u) u′, which is the derivative of a law."""
        leaf = m.rest
        if not (isinstance(leaf, Leaf) and leaf.name == UNKNOWN and leaf.law is None):
            return None
        component, slot = leaf.entry
        reads_itself = list(leaves_of(m.values)) == [unknown(component)]
        return leaf if reads_itself and component in self.spaces and slot <= DT else None

    def _nodal_term(self, slot: Slot, term: Term) -> Term:
        """Laws with one coefficient are added up, but for stores, since latent ones stand apart."""
        found: list[Term] = []
        groups: dict[tuple[Term, Leaf | None, Term], list[Term]] = defaultdict(list)
        parts = monomials(term)
        for m in parts:
            leaf = self._chained(m)
            if leaf is None and not (m.rest == 1 and self._is_nodal(m.values)):
                found.append(m.term)
                continue
            number, given = number_and_rest(m.given)
            if leaf is not None and slot[1] == VALUE:
                groups[m.given, leaf, m.values].append(m.values)
            else:
                groups[given, leaf, 1.0].append(number * m.values)
        for (given, leaf, _), laws in groups.items():
            if leaf is None:
                together = plus(laws)
                laws = [together] if self._is_nodal(together) else laws
                found += [given * self._interpolant(law) for law in laws]
            else:
                law = self._integral(plus(laws), leaf.entry[0], slot[1] == VALUE)
                assert isinstance(law, Formula)
                found.append(given * replace(leaf, law=law))
        return plus(found) if groups else term

    def nodal(self, form: Weak) -> Weak:
        """The form with c(u) u′ as the derivative of ∫ c du, and with all laws interpolated."""
        return added({slot: self._nodal_term(slot, term) for slot, term in form.items()})

    def slope(self, law: Formula, leaf: Leaf) -> Term:
        if (law, leaf) not in self.slopes:
            self.slopes[law, leaf] = partial_derivative(law, leaf)
        return self.slopes[law, leaf]

    def _slope_range(self, law: Formula, low: float, high: float) -> tuple[float, float]:
        if len(law.leaves) > 1:
            return -np.inf, np.inf
        if (law, low, high) not in self.ranges:
            slope = self.slope(law, *law.leaves)
            ends = enclosure(slope, lambda _: (np.array(low), np.array(high)))
            self.ranges[law, low, high] = float(ends[0]), float(ends[1])
        return self.ranges[law, low, high]

    def is_latent(self, law: Formula | None) -> bool:
        """Whether it changes only within some range of the values, as a liquid fraction does."""
        far = (-np.inf, -1e100), (1e100, np.inf)
        return law is not None and not any(any(self._slope_range(law, *ends)) for ends in far)

    def falls(self, law: Formula) -> bool:
        """Whether its formula shows that it never rises, for positive values."""
        return self._slope_range(law, 0.0, np.inf)[1] <= 0

    def is_monotone(self, law: Formula) -> bool:
        return self.falls(law) or self._slope_range(law, 0.0, np.inf)[0] >= 0
