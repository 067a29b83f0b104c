"""A user's equation as integrals of formulas, over cells, walls and interior facets."""

from collections import defaultdict
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from skfem import BilinearForm

from ...element.slots import DT, VALUE
from ...forms.calculus import (
    RATES,
    SECOND_RATE,
    TAU,
    Bilinear,
    added,
    grad_div,
    jacobian_of,
    sees_whole_residual,
    transports,
    unknown_leaves,
    upwinding,
)
from ...forms.formulas import (
    Evaluation,
    Leaf,
    Term,
    is_affine,
    leaves_of,
    partial_derivative,
    plus,
    substituted,
    summands,
    times,
)
from ...forms.reading import NEIGHBOUR, TRIAL, UNKNOWN, Readable, Weak, read_form
from ...inputs.data import Datum
from ...inputs.deliveries import Deliveries
from ...inputs.properties import Property
from ...topology.mesh_data import MeshData
from .inputs import INTERIOR, EvolutionInputs, Form

# A wall's name or None for the cells; and for interior facets, the side of the test function.
Where = tuple[str | None, int]
CELLS: Where = (None, 0)


def at_points(
    term: Term,
    parameters: dict[str, Property],
    x: np.ndarray,
    cells: tuple[MeshData, np.ndarray] | None = None,
) -> np.ndarray:
    """A term in x and parameters alone. Those that go by subdomain need the points' ``cells``."""

    def of_leaf(leaf: Leaf) -> np.ndarray:
        if leaf.name == "x":
            return x[leaf.entry]
        given = parameters[leaf.name]
        if cells is not None:
            return given.at(x, *cells)[leaf.entry]
        return np.asarray(sum(part.factor.at(x) for part in given.parts))[leaf.entry]

    return np.broadcast_to(Evaluation(of_leaf)(term), x.shape[1:])


class Source(NamedTuple):
    """``factor · datum``, in the equation of one component."""

    component: int
    datum: Datum
    factor: float = 1.0


def _knows_switches(parameter: Property) -> bool:
    return any(part.factor.beam or part.factor.pulsed for part in parameter.parts)


def _sources(
    name: str, component: int, term: Term, parameters: dict[str, Property]
) -> list[Source]:
    """Multiples of beams and of `Pulses` stay apart from the rest, to be integrated as such."""
    numbers = {
        Leaf(key): float(p.parts[0].factor.at(np.zeros((4, 1))).item())
        for key, p in parameters.items()
        if not (p.varies or p.parts[0].factor.leading)
    }
    rest = substituted(term, numbers)
    found = []
    for key, parameter in parameters.items():
        factor = partial_derivative(rest, Leaf(key))
        if _knows_switches(parameter) and isinstance(factor, float) and factor != 0:
            found += [Source(component, part.factor, factor) for part in parameter.parts]
            rest = substituted(rest, {Leaf(key): 0.0})
    function = partial(at_points, rest, parameters) if leaves_of(rest) else rest
    return found + [Source(component, Datum(f"The source in {name}", function))] * (rest != 0)


class Integral:
    """The residual on one domain is ``terms`` minus the ``sources``, which go by component.

    A source is a function of x alone, and is integrated as finely as it needs.
    """

    def __init__(self, name: str, weak: Weak, parameters: dict[str, Property]) -> None:
        everywhere = {"x", *(key for key, p in parameters.items() if p.regions.keys is None)}
        self.terms: Weak = {}
        self.sources: list[Source] = []
        for (component, slot), term in weak.items():
            parts = list(summands(term)) if slot == VALUE else []
            given = [p for p in parts if {leaf.name for leaf in leaves_of(p)} <= everywhere]
            if given:
                self.sources += _sources(name, component, times(-1.0, plus(given)), parameters)
                term = plus(part for part in parts if part not in given)
            self.terms |= {(component, slot): term} if term != 0 else {}
        self.jacobian: Bilinear = jacobian_of(self.terms)
        self.across: Bilinear = jacobian_of(self.terms, NEIGHBOUR)

    @cached_property
    def at_zero(self) -> Weak:
        """The terms where the unknowns vanish."""
        zeros = dict.fromkeys(unknown_leaves(self.terms.values()), 0.0)
        return added({slot: substituted(term, zeros) for slot, term in self.terms.items()})


class Terms:
    """All that the solver needs of the forms, for product slabs and for general ones."""

    def __init__(self, inputs: EvolutionInputs, parameters: dict[str, Property]) -> None:
        self.inputs, self.parameters = inputs, parameters
        weak = self._read()
        self.transports = transports(weak[CELLS], [space.p for space in inputs.spaces])
        if not self.transports:
            raise ValueError(
                f"form has no time derivative of {' or '.join(u.name for u in inputs.unknowns)}. "
                "It needs a term such as dt(u) * v, which must not be integrated by parts."
            )
        self.tau = {TAU: next(iter(self.transports.values())).tau}
        self.weak = {
            where: added({slot: substituted(term, self.tau) for slot, term in form.items()})
            for where, form in weak.items()
        }
        self.masses = {equation.component: equation.mass for equation in self.transports.values()}
        self.steady = [c for c in range(len(inputs.spaces)) if c not in self.masses]
        slopes = jacobian_of(self.weak[CELLS])
        names = [name for unknown in inputs.unknowns for name in unknown.components]
        for c, name in enumerate(names):
            if not all(any(key[side][0] == c for key in slopes) for side in (0, 1)):
                raise ValueError(f"form must have terms with {name}, and with its test function.")
        # The jump at a slab's start takes the place of the time derivative.
        self.start: Bilinear = {
            (test, (c, RATES[slot])): term
            for (test, (c, slot)), term in slopes.items()
            if slot in RATES and test[1] < DT
        }
        # A component that is missing from its own equation is a multiplier, such as a pressure.
        in_own_equation = {a for (a, _), (b, _) in slopes if a == b} | self.masses.keys()
        self.is_saddle = len(in_own_equation) < len(inputs.spaces)
        self.is_diffusion = len(inputs.spaces) == 1 and not any(self.transports[0].velocity)
        self.general = self._integrals(in_time=True)
        self.product = self._integrals(in_time=False) if self._splits() else None
        self.deliveries = self._deliveries()
        terms = (term for form in self.weak.values() for term in form.values())
        affine = all(is_affine(term, (UNKNOWN, NEIGHBOUR)) for term in terms)
        self.linear = affine and not inputs.jacobian

    def _deliveries(self) -> Deliveries:
        """Of the beams that the forms have as loads. Any other use only samples a beam."""
        loads = [source.datum for part in self.general.values() for source in part.sources]
        for parameter in self.parameters.values():
            for _, datum, _ in parameter.parts:
                if datum.beam is not None and datum not in loads:
                    datum.doubt(
                        "is a beam that no form has as a load, such as 0.4 * w.beam * v. So it is "
                        "only sampled, with no cosine, no shade and no check of its power."
                    )
        return Deliveries(dict.fromkeys(loads))

    def _readable(self, wall: str | None) -> Readable:
        shapes = {name: p.parts[0].factor.leading for name, p in self.parameters.items()}
        sizes = dict.fromkeys(("h", "h_x", "h_t", "tau"), ())
        on_facets = {} if wall is None else {"n": (4,)}
        across = {NEIGHBOUR: None} if wall == INTERIOR else {}
        return {UNKNOWN: None, **across, "x": (4,), **on_facets, **sizes, **shapes}

    def _across_facets(self, name: str, form: Form, side: int) -> Weak:
        """A bilinear form is called as the host's ``asm`` does, with the normal of side 0."""
        read = partial(read_form, name, form, self.inputs.layout, self._readable(INTERIOR))
        if not isinstance(form, BilinearForm):
            return read(UNKNOWN, {"idx": (side,)})
        weak = added(
            *(read(UNKNOWN if i == side else NEIGHBOUR, {"idx": (i, side)}) for i in (0, 1))
        )
        normals = [Leaf("n", (axis,)) for axis in range(4)]
        turned = {n: times(-1.0 if side else 1.0, n) for n in normals}
        return {slot: substituted(term, turned) for slot, term in weak.items()}

    def _read(self) -> dict[Where, Weak]:
        """A linear form is on the right-hand side, unless the equation is given as a residual."""
        inputs = self.inputs
        found: dict[Where, Weak] = defaultdict(dict)
        for name, form, wall in inputs.forms:
            on_left = isinstance(form, BilinearForm) or (inputs.is_residual and name != "load")
            for side in range(1 + (wall == INTERIOR)):
                if wall == INTERIOR:
                    weak = self._across_facets(name, form, side)
                else:
                    weak = read_form(name, form, inputs.layout, self._readable(wall))
                if any(leaf.entry[1] == SECOND_RATE for leaf in unknown_leaves(weak.values())):
                    raise ValueError(f"{name} has ∂²u/∂t²; make ∂u/∂t a field of its own.")
                signed = {slot: times(1.0 if on_left else -1.0, t) for slot, t in weak.items()}
                found[wall, side] = added(found[wall, side], signed)
        return found

    def _splits(self) -> bool:
        """Whether the forms are those of space at each time, with ∂u/∂t as one more field."""
        in_time = any(slot in (*RATES, SECOND_RATE) for f in self.weak.values() for _, slot in f)
        continuous = all(space.continuous for space in self.inputs.spaces)
        return continuous and not in_time and (INTERIOR, 0) not in self.weak

    def _stabilisation(self, in_time: bool) -> Weak:
        form, spaces = self.weak[CELLS], self.inputs.spaces
        equations = {a: own for a, own in self.transports.items() if spaces[a].continuous}
        if not (self.inputs.upwind and sees_whole_residual(form, equations, [s.p for s in spaces])):
            return {}
        penalty = grad_div(form, equations, self.steady, in_time)
        return added(upwinding(form, equations, in_time), penalty)

    def _integrals(self, in_time: bool) -> dict[Where, Integral]:
        inputs = self.inputs
        extra = self._stabilisation(in_time)
        integrals = {}
        for where, weak in self.weak.items():
            name = "the cells" if where == CELLS else f"boundary[{where[0]!r}]"
            weak = added(weak, extra) if where == CELLS else weak
            integrals[where] = Integral(name, weak, self.parameters)
        if inputs.jacobian:
            own = read_form("jacobian", inputs.jacobian, inputs.layout, self._readable(None), TRIAL)
            own = {slot: substituted(term, self.tau) for slot, term in own.items()}
            given, derived = jacobian_of(own, TRIAL), jacobian_of(extra)
            integrals[CELLS].jacobian = added(given, derived)
        return integrals
