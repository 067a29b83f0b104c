"""Derivatives of formulas in space and time, within a cell."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from ..assembly.form_reader import TEST, TRIAL
from ..element.slots import DT, DX, HESSIAN, VALUE
from ..inputs.properties import Property
from ..symbolic.derivatives import derivative, partial_derivative
from ..symbolic.formulas import TIME, Leaf, Term, leaves_of, plus, substituted
from ..symbolic.intervals import may_jump
from .leaves import NEIGHBOUR, UNKNOWN, Weak


class Calculus:
    """Takes derivatives of the formulas of an equation that has some parameters."""

    def __init__(self, parameters: Mapping[str, Property]) -> None:
        self.parameters = parameters

    def _formula(self, leaf: Leaf) -> Term | None:
        """The formula in x of a parameter's leaf, if it has one everywhere."""
        datum = self.parameters[leaf.name].datum if leaf.name in self.parameters else None
        return None if datum is None or leaf.along else datum.formula(leaf.entry)

    def _of_leaf(self, refusal: str, axis: int, leaf: Leaf) -> Term:
        """The derivative of a leaf along an axis. Sizes and normals count as constant."""
        if leaf.name in (UNKNOWN, NEIGHBOUR, TEST, TRIAL):
            component, slot = leaf.entry
            if slot > DT:
                raise ValueError(refusal)
            higher = DX + axis if slot == VALUE else HESSIAN[slot - DX][axis]
            return replace(leaf, entry=(component, higher))
        if (formula := self._formula(leaf)) is not None:  # so its switches and peaks are found
            return partial_derivative(formula, Leaf("x", (axis,)))
        if leaf.name in self.parameters and self.parameters[leaf.name].may_read(axis):
            return replace(leaf, along=(*leaf.along, axis))
        return float(leaf == Leaf("x", (axis,)))

    def in_x(self, term: Term) -> Term:
        """A term, with each parameter that has one formula everywhere replaced by that formula."""
        formulas = {leaf: self._formula(leaf) for leaf in leaves_of(term)}
        return substituted(term, {leaf: f for leaf, f in formulas.items() if f is not None})

    def derivative(self, name: str, term: Term, axis: int) -> Term:
        """The derivative of a term along an axis; ``name`` is that of its form, for messages."""
        if axis == 3 and may_jump(self.in_x(term), TIME):
            raise ValueError(
                f"{name} takes dt of something that jumps in time. March up to each jump and "
                "restart from there, or write the factor that jumps outside dt."
            )
        refusal = f"{name} has a third derivative; make a derivative a field of its own."
        return derivative(term, partial(self._of_leaf, refusal, axis))

    def strong_residual(self, form: Weak, component: int) -> Term:
        """The terms of the test function's value, minus the divergence of those of its gradient."""
        if any(c == component and slot > DT for c, slot in form):
            raise ValueError("A test function with second derivatives needs upwind=False.")
        refusal = "A flux with second derivatives cannot be upwinded; pass upwind=False."
        divergence = plus(
            derivative(form.get((component, DX + axis), 0.0), partial(self._of_leaf, refusal, axis))
            for axis in range(4)
        )
        return form.get((component, VALUE), 0.0) - divergence
