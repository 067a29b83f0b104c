"""Forms on a 3D mesh that moves with the velocity w, where a rate is taken at the nodes."""

from typing import NamedTuple

import numpy as np

from ..element.slots import DT, DX, VALUE
from ..symbolic.formulas import (
    Leaf,
    NotLinearError,
    Term,
    apply,
    linear_parts,
    substituted,
)
from .leaves import INCIDENCE, MESH_VELOCITY, NORMAL, UNKNOWN, Law, Weak, dot, unknown_leaves

NORMAL_SPEED = dot(MESH_VELOCITY, NORMAL[:3])


def at_the_nodes(term: Term) -> Term:
    """∂u/∂t at a fixed place is its rate at the nodes less w·∇u."""
    rates = {}
    for leaf in unknown_leaves(term):
        component, slot = leaf.entry
        if slot == DT:
            gradient = [Leaf(UNKNOWN, (component, DX + i), leaf.law) for i in range(3)]
            rates[leaf] = leaf - dot(MESH_VELOCITY, gradient)
    return substituted(term, rates)


def on_moving_wall(term: Term) -> Term:
    """A wall's term per area and duration, from one that has its measure and normal in 4D."""
    stretch = apply(np.sqrt, 1.0 + NORMAL_SPEED**2.0)
    normal = {n: n / stretch for n in NORMAL[:3]} | {NORMAL[3]: -NORMAL_SPEED / stretch}
    term = substituted(term, normal)
    try:
        parts = linear_parts(term, INCIDENCE.__eq__)
    except NotLinearError:
        return stretch * substituted(term, {INCIDENCE: 1.0 / stretch})
    return parts.get(INCIDENCE, 0.0) + stretch * parts.get(None, 0.0)


class Conserved(NamedTuple):
    """By Reynolds' theorem, ∫ ρ H_t v = d/dt ∫ ρ H v + ∫ ρ H w·∇v − ∮ ρ H v w·n."""

    rate: Leaf  # H_t
    in_cells: Weak  # the first two terms
    swept: Weak  # the last

    @classmethod
    def of(cls, test: int, component: int, law: Law, density: Term) -> "Conserved":
        rate, value = (Leaf(UNKNOWN, (component, slot), law) for slot in (DT, VALUE))
        in_cells = {(test, DX + i): density * w * value for i, w in enumerate(MESH_VELOCITY)}
        in_cells[test, VALUE] = density * rate
        return cls(rate, in_cells, {(test, VALUE): -density * NORMAL_SPEED * value})
