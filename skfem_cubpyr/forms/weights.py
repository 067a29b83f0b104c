"""Find the data in a form that a cell's own quadrature could miss.

Each becomes a *weight*: a factor that is integrated as finely as it needs, and cut at its switches.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from ..assembly.assembler import Slot
from ..element.slots import VALUE
from ..inputs.data import Datum, Record
from ..inputs.properties import Property, Regions
from ..symbolic.formulas import (
    PLACE,
    TIME,
    Evaluation,
    Leaf,
    NotLinearError,
    Term,
    factors,
    leaves_of,
    linear_parts,
    names_in,
    number_and_rest,
    plus,
    times,
)
from ..symbolic.intervals import has_guards, may_jump
from .calculus import Calculus
from .leaves import WEIGHT, Weak, added, is_rate
from .separation import Monomial, monomials


class Weight(NamedTuple):
    """A datum, on one region or everywhere."""

    datum: Datum
    regions: Regions | None = None
    region: int = 0


def _at_points(term: Term, parameters: Mapping[str, Property], x: np.ndarray) -> np.ndarray:
    """The values of a term in x and in parameters that hold everywhere."""

    def of_leaf(leaf: Leaf) -> np.ndarray:
        if leaf.name == "x":
            return x[leaf.entry]
        return parameters[leaf.name].parts[0].factor.at(x)[leaf.entry]

    return np.broadcast_to(Evaluation(of_leaf)(term), x.shape[1:])


class Weights:
    """The weights of one equation. A weight's leaf has its position in ``listed`` as its entry."""

    def __init__(self, calculus: Calculus) -> None:
        self.calculus, self.parameters = calculus, calculus.parameters
        self.listed: list[Weight] = []

    def _leaf(self, weight: Weight) -> Leaf:
        if weight not in self.listed:
            self.listed.append(weight)
        return Leaf(WEIGHT, (self.listed.index(weight),))

    def _of_parameter(self, name: str) -> Term:
        regions, parts = self.parameters[name].regions, self.parameters[name].parts
        return plus(
            self._leaf(Weight(part.factor, regions if regions.keys else None, part.region))
            for part in parts
            if not part.factor.is_zero
        )

    def _is_plain(self, term: Term) -> bool:
        """Whether it is one function of x everywhere."""
        given = (self.parameters.get(name) for name in names_in(term) - {"x"})
        is_underived = not any(leaf.along for leaf in leaves_of(term))
        return is_underived and all(p is not None and p.datum is not None for p in given)

    def _function(self, term: Term, formula: Term) -> Callable[[np.ndarray], np.ndarray]:
        """A plain term as a function of x; a `Record` if its ``formula`` reads only such data."""
        function = partial(_at_points, term, self.parameters)
        open_names = sorted(names_in(formula) - {"x"})
        given = [self.parameters[name].parts[0].factor.given for name in open_names]
        records = [record for record in given if isinstance(record, Record)]
        jumps = any(may_jump(formula, leaf) for leaf in leaves_of(formula) if leaf not in PLACE)
        if jumps or not records or len(records) < len(given):
            return function
        cuts = np.unique(np.concatenate([record.cuts for record in records]))
        return Record(function, cuts, (formula, *(record.key for record in records)))

    def _of_term(self, name: str, term: Term) -> Term:
        """A plain term as a weight, unless it is constant. A lone parameter keeps its datum."""
        data = [self.parameters[name].parts[0].factor for name in sorted(names_in(term) - {"x"})]
        varying = [datum for datum in data if datum.varies]
        if not varying and "x" not in names_in(term):
            return term
        number, rest = number_and_rest(term)
        if isinstance(rest, Leaf) and varying and not varying[0].leading:
            return number * self._leaf(Weight(varying[0]))
        formula = self.calculus.in_x(term)
        terms = [formula] if names_in(formula) <= {"x"} else None
        function = self._function(term, formula)
        datum = Datum(varying[0].name if varying else name, function, terms=terms)
        return self._leaf(Weight(datum))

    def _switches_in_time(self, factor: Term) -> bool:
        formula = self.calculus.in_x(factor)
        return list(leaves_of(formula)) == [TIME] and has_guards(formula)

    def _knows_switches(self, leaf: Leaf) -> bool:
        parts = self.parameters[leaf.name].parts if leaf.name in self.parameters else []
        return any(part.factor.beam or part.factor.pulsed for part in parts)

    def _is_listed_load(self, factor: Term) -> bool:
        """Whether it is a scalar parameter of several parts, some of which vary."""
        given = self.parameters.get(factor.name) if isinstance(factor, Leaf) else None
        if given is None or given.datum is not None:
            return False
        return given.varies and factor == Leaf(factor.name)  # type: ignore[union-attr]

    def _sampled_or_weighted(self, name: str, slot: Slot, term: Term, on_wall: bool) -> Term:
        """Loads and the coefficients of walls are weights, and so is whatever switches in time."""
        found: list[Term] = []
        loads: dict[Term, list[Term]] = defaultdict(list)
        for m in monomials(term):
            parts = list(factors(m.given))
            plain = list(filter(self._is_plain, parts))
            listed = list(filter(self._is_listed_load, parts))
            if any(map(is_rate, leaves_of(m.rest))):
                plain = []
            elif not (m.is_given or (on_wall and slot[1] == VALUE)):
                plain = list(filter(self._switches_in_time, plain))
            elif len(listed) == 1:
                parts.remove(listed[0])
                weights = self._of_parameter(*names_in(listed[0]))
                found.append(weights * m._replace(given=times(*parts)).term)
                continue
            other = Monomial(times(*(part for part in parts if part not in plain)), *m[1:])
            loads[other.term].append(times(*plain))
        source = f"The source in {name}"
        found += [self._of_term(source, plus(plain)) * other for other, plain in loads.items()]
        return plus(found) if WEIGHT in names_in(*found) else term

    def _weighted(self, name: str, slot: Slot, term: Term, on_wall: bool) -> Term:
        """Beams and pulses become weights first, where the term is linear in them."""
        found = []
        for leaf in filter(self._knows_switches, leaves_of(term)):
            try:
                parts = linear_parts(term, leaf.__eq__)
            except NotLinearError:
                parts = {}
            factor = parts.get(leaf, 0.0)
            others = leaves_of(factor)
            if factor != 0 and not any(is_rate(k) or self._knows_switches(k) for k in others):
                found.append(self._of_parameter(leaf.name) * factor)
                term = parts.get(None, 0.0)
        for leaf in filter(self._knows_switches, leaves_of(term)):
            for _, datum, _ in self.parameters[leaf.name].parts:
                if datum.beam is not None:
                    raise ValueError(
                        f"{datum.name} is a beam, and {name} must be linear in it, as in "
                        "f(w.u) * w.beam * v. It cannot multiply another beam, Pulses or dt(u); "
                        "give Pulses as its power."
                    )
        return plus([*found, self._sampled_or_weighted(name, slot, term, on_wall)])

    def weighted(self, name: str, form: Weak, on_wall: bool) -> Weak:
        """The form with leaves in the place of its weights."""
        return added({s: self._weighted(name, s, term, on_wall) for s, term in form.items()})
