"""Refuse a form that states no problem which can be solved forwards in time."""

from itertools import chain

import numpy as np

from ..._runtime.mpi import gathered
from ...element.slots import DT, VALUE
from ...forms.leaves import SECOND_RATE, unknown_leaves
from ...inputs.deliveries import Deliveries
from ...inputs.loads import Span, middle
from ...slabs.equation import Equation, Where
from ...slabs.hand_over import HandOver, law_at
from ...slabs.integrator import Point
from ...slabs.places import Places
from ...slabs.watching import Watcher
from ...symbolic.formulas import apply, plus

# By whether the march runs backwards.
_AGAINST = (
    "opposite signs, so the equation runs backwards in time, as an adjoint does, and forwards it "
    "would blow up. Check the signs; or give march times that decrease.",
    "the same sign, so the equation runs forwards in time, and backwards it would blow up. An "
    "adjoint has -dt(u) * v; or give march times that increase.",
)


def check_terms(equation: Equation, names: list[str]) -> None:
    """``names`` has those of the scalar components."""
    for where, form in equation.forms.items():
        if any(leaf.entry[1] == SECOND_RATE for leaf in unknown_leaves(*form.values())):
            name = "form" if where.wall is None else f"boundary[{where.wall!r}]"
            raise ValueError(f"{name} has ∂²u/∂t²; make ∂u/∂t a field of its own.")
    if not equation.evolving:
        fields = dict.fromkeys(name.partition("_")[0] for name in names)
        raise ValueError(
            f"form has no time derivative of {' or '.join(fields)}. It needs a term such as "
            "dt(u) * v, which must not be integrated by parts."
        )
    for c, name in enumerate(names):
        if not all(any(key[side][0] == c for key in equation.slopes) for side in (0, 1)):
            raise ValueError(f"form must have terms with {name}, and with its test function.")
    # Whatever cannot be upwinded is refused now.
    _ = equation.on_product if equation.splits else equation.on_any_cells


def is_saddle(equation: Equation) -> bool:
    """A component that is missing from its own equation is a multiplier, such as a pressure."""
    in_own_equation = {a for (a, _), (b, _) in equation.slopes if a == b} | {*equation.evolving}
    return len(in_own_equation) < len(equation.spaces)


class Direction(Watcher):
    """Refuses a field that starts to diffuse against the march, unless other terms may hold it."""

    def __init__(
        self, deliveries: Deliveries, equation: Equation, names: list[str], is_backward: bool
    ) -> None:
        super().__init__(deliveries)
        self.equation, self.names, self.is_backward = equation, names, is_backward
        self.suspects = {a: flow for a, flow in equation.transports.items() if self._is_alone(a)}

    def _is_alone(self, a: int) -> bool:
        """Whether its diffusion is the highest derivative in a component's equation."""
        own = [(test, trial) for test, trial in self.equation.slopes if test[0] == a]
        component = self.equation.transports[a].component
        return not any(
            max(test[1], trial[1]) > DT or (trial[0] != component and test[1] != VALUE != trial[1])
            for test, trial in own
        )

    def begin(self, places: Places, span: Span, hand_over: HandOver | None) -> None:
        if hand_over is None or not self.suspects:
            return
        dofs, suspects, self.suspects = places.dofs, self.suspects, {}
        levels = hand_over.means()
        level = dofs.joined(levels)
        in_space = len(dofs.data.p) < 4
        laws = {leaf.law for flow in suspects.values() for leaf in unknown_leaves(flow.diffusivity)}
        values = {law: law_at(law, dofs, level) for law in laws}
        rates = dict.fromkeys(laws, 0 * level) if in_space else None
        point = Point(span, middle(span) if in_space else None, values, rates, levels)
        on = places.of(Where())[1].moved(places.motion, middle(span))
        domain = on.on.domain
        signs = {a: apply(np.less, plus(flow.diffusivities), 0.0) for a, flow in suspects.items()}
        mine: list[int] = []
        for rows in domain.partition()[:1]:
            mine += on.coefficients(signs, point, rows, domain.chunk(rows))
        if found := list(chain(*gathered(dofs.data.comm, mine))):
            name = self.names[found[0]]
            raise ValueError(
                f"In form, dt({name}) and the diffusion of {name} have {_AGAINST[self.is_backward]}"
            )
