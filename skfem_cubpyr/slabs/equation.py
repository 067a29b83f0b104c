"""A problem as labelled terms, and those sorted by how they are integrated."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_matrix
from skfem import Element

from .._runtime.errors import UnsupportedError
from ..assembly.dofs import HybridDofs
from ..element.slots import DT, DX, VALUE
from ..forms.calculus import Calculus
from ..forms.leaves import (
    LEVEL,
    NEIGHBOUR,
    NORMAL,
    RATES,
    SECOND_RATE,
    TAU,
    UNKNOWN,
    WEIGHT,
    Bilinear,
    Law,
    Weak,
    added,
    is_rate,
    is_unknown,
    jacobians,
    unknown_leaves,
)
from ..forms.moving import Conserved, at_the_nodes, on_moving_wall
from ..forms.nodal import Laws
from ..forms.resistance import Resistance
from ..forms.separation import monomials
from ..forms.upwinding import grad_div, sees_whole_residual, sensible_slopes, transports, upwinding
from ..forms.weights import Weight, Weights
from ..inputs.data import Datum
from ..inputs.properties import Property
from ..inputs.walls import Wall
from ..mesh.hybrid import MeshHybrid4D
from ..symbolic.formulas import (
    TIME,
    Formula,
    Leaf,
    Term,
    apply,
    is_linear,
    leaves_of,
    linear_parts,
    names_in,
    substituted,
)
from ..topology.cells import number_columns
from ..topology.mesh_data import MeshData

INTERIOR = "interior"
SWEPT = "\0swept"  # sides that material passes through, under a name that no user can give
Label = Hashable
# From the DOFs of a torn mesh, the matrix that takes a function to its jumps at some nodes.
Jump = Callable[[HybridDofs], csr_matrix]


@cache
def _one_cell() -> MeshHybrid4D:
    return MeshHybrid4D()


def layout_of(element: Element) -> HybridDofs:
    """An element's fields and components, apart from any mesh."""
    return HybridDofs(_one_cell(), element, limited=False)


class Where(NamedTuple):
    """The cells, a wall, or one side of the interior facets; and whose account that is."""

    label: Label = None
    wall: str | None = None
    side: int = 0
    jump: Jump | None = None  # which takes the place of the trial and the test function
    weight: Weight | None = None
    is_conserved: bool = False  # whether it is of a store on a moving mesh, by Reynolds' theorem


class LabelledTerm(NamedTuple):
    """A formula that is linear in the test functions. The integrals of all add up to zero."""

    name: str  # for messages
    form: Term
    where: Where = Where()


class AtPoint(Protocol):
    """A load on a scalar at one ``place`` ``(3, 1)``."""

    place: np.ndarray
    signal: Datum

    def refusal(self) -> Exception:
        """For a place outside the mesh."""


class Key(NamedTuple):
    """Of a matrix: it acts on a law, in the cell itself or ``across`` the facet."""

    where: Where
    law: Law = None
    across: bool = False


@dataclass
class Parts:
    """The loads, the matrices that are assembled once, and what is assembled at each iterate."""

    loads: dict[Where, Weak] = field(default_factory=dict)
    matrices: dict[Key, Bilinear] = field(default_factory=dict)
    pointwise: dict[Where, Weak] = field(default_factory=dict)
    slopes: dict[Key, Bilinear] = field(default_factory=dict)  # of the pointwise terms

    def add(self, where: Where, form: Weak) -> None:
        """Beside a pointwise term, one more costs less than a matrix of its own."""
        parts = [(slot, m) for slot, term in form.items() for m in monomials(term)]
        loads = [{slot: -m.given} for slot, m in parts if m.is_given]
        linear: list[Weak] = []
        others: list[Weak] = []
        for slot, m in parts:
            if not m.is_given:
                (linear if is_linear(m.term, is_unknown) else others).append({slot: m.term})
        if others:
            self.pointwise[where] = added(*linear, *others)
            self.slopes |= _keyed(where, self.pointwise[where])
        else:
            rest = added(*linear)
            self.matrices |= _keyed(where, rest)
            zeros = dict.fromkeys(unknown_leaves(*rest.values()), 0.0)
            loads.append({slot: -substituted(term, zeros) for slot, term in rest.items()})
        if load := added(*loads):
            self.loads[where] = load

    @property
    def places(self) -> list[Where]:
        return [*self.loads, *(key.where for key in self.matrices), *self.pointwise]

    @property
    def laws(self) -> list[Formula]:
        leaves = unknown_leaves(*(t for form in self.pointwise.values() for t in form.values()))
        found = [*(key.law for key in self.matrices), *(leaf.law for leaf in leaves)]
        return [law for law in dict.fromkeys(found) if law is not None]


def _keyed(where: Where, form: Weak) -> dict[Key, Bilinear]:
    pairs = jacobians(form).items()
    return {Key(where, law, name == NEIGHBOUR): slopes for (name, law), slopes in pairs}


class Store(NamedTuple):
    """``density · law(u)``, a summand of what the equation of a ``test`` component conserves."""

    label: Label
    test: int
    component: int
    law: Law
    density: Term


class Equation:
    """All that the steppers know of a problem.

    ``sides`` finds the walls that the terms name on a mesh, and ``dirichlet`` has a list for each
    component. A ``jacobian`` takes the place of the derivative of the cells' terms. What a moving
    wall sweeps into the domain goes to the label ``carried``.
    """

    def __init__(
        self,
        layout: HybridDofs,
        terms: Sequence[LabelledTerm],
        parameters: Mapping[str, Property],
        walls: Sequence[Wall],
        sides: Callable[[MeshData], dict[str, np.ndarray]],
        dirichlet: Sequence[Sequence[tuple[Wall, Datum]]],
        *,
        upwind: bool = True,
        points: Sequence[AtPoint] = (),
        interpolate: bool = True,
        jacobian: Term | None = None,
        carried: Label = None,
    ) -> None:
        self.layout, self.parameters, self.upwind = layout, parameters, upwind
        self.walls, self.sides, self.dirichlet = walls, sides, dirichlet
        self.spaces = [component.space for component in layout.components]
        self.calculus = Calculus(parameters)
        self.laws = Laws(layout, self.calculus, interpolate)
        self.weights = Weights(self.calculus)
        self.terms, self.points, self.jacobian, self.carried = terms, points, jacobian, carried
        self._on_moving: dict[Hashable, Parts] = {}
        nodal = [(term, self.laws.nodal(self._weak(term.name, term.form))) for term in terms]
        self.in_cells = added(*(form for term, form in nodal if term.where.wall is None))
        self.slopes = sensible_slopes(self.in_cells, self.laws)
        self.transports = transports(self.slopes, [space.p for space in self.spaces])
        first = next(iter(self.transports.values()), None)
        self.tau = {TAU: first.tau() if first else 0.0}
        self.forms: dict[Where, Weak] = defaultdict(dict)
        for (name, _, where), form in nodal:
            form = {slot: substituted(term, self.tau) for slot, term in form.items()}
            if where.wall != INTERIOR:
                form = self.weights.weighted(name, form, where.wall is not None)
            self.forms[where] = added(self.forms[where], form)
        evolving = (trial for _, (trial, slot) in self.slopes if slot in (*RATES, SECOND_RATE))
        self.evolving = sorted(set(evolving))
        self.steady = [c for c in range(len(self.spaces)) if c not in self.evolving]

    def _weak(self, name: str, form: Term) -> Weak:
        """With the parameters that are numbers put in."""
        constants = (k for k in leaves_of(form) if k.name in self.parameters)
        numbers = {
            k: self.calculus.in_x(k) for k in constants if not self.parameters[k.name].varies
        }
        return self.laws.weak(name, substituted(form, numbers))

    @property
    def data(self) -> list[Datum]:
        """All that may change in time, but for the formulas of the terms."""
        given = [part.factor for p in self.parameters.values() for part in p.parts]
        fixed = [datum for walls in self.dirichlet for _, datum in walls]
        return [*given, *fixed, *(point.signal for point in self.points)]

    @property
    def clocks(self) -> list[Term]:
        """The largest parts of the terms themselves that read x alone, and the time among it."""

        def found(term: Term) -> list[Term]:
            if TIME not in leaves_of(term):
                return []
            if names_in(term) == {"x"}:
                return [term]
            assert isinstance(term, Formula)
            return [clock for part in term.arguments for clock in found(part)]

        return list(dict.fromkeys(clock for term in self.terms for clock in found(term.form)))

    @cached_property
    def reads_levels(self) -> bool:
        """Whether the terms of product slabs do."""
        parts = self.on_product
        forms: list[Mapping[Any, Term]] = [*parts.loads.values(), *parts.matrices.values()]
        forms += parts.pointwise.values()
        return any(LEVEL in names_in(*form.values()) for form in forms)

    @cached_property
    def splits(self) -> bool:
        """Whether the forms are those of space at each time, and so suit product slabs."""
        tests = (slot for form in self.forms.values() for _, slot in form)
        in_time = any(slot in (*RATES, SECOND_RATE) for slot in tests)
        continuous = all(space.continuous for space in self.spaces)
        return continuous and not in_time and all(where.wall != INTERIOR for where in self.forms)

    @cached_property
    def may_move(self) -> bool:
        """Whether product slabs serve on a moving mesh too: only values have rates."""
        leaves = unknown_leaves(*(term for form in self.forms.values() for term in form.values()))
        slots = {leaf.entry[1] for leaf in leaves} - {DT}
        return self.splits and slots.isdisjoint((*RATES, SECOND_RATE))

    @property
    def is_definite(self) -> bool:
        """Whether it is a scalar's, with no transport."""
        is_carried = any(b != 0 for flow in self.transports.values() for b in flow.velocity)
        return len(self.spaces) == 1 and not is_carried

    @cached_property
    def starts(self) -> dict[Key, Bilinear]:
        """The jump at a slab's start takes the place of the time derivative."""
        found: dict[Key, Bilinear] = defaultdict(dict)
        if any(slot == SECOND_RATE for _, (_, slot) in self.slopes):
            return {}
        for where, form in self.forms.items():
            if where.wall is not None:
                continue
            for key, slopes in _keyed(where, form).items():
                for (test, (c, slot)), term in slopes.items():
                    if slot in RATES and test[1] < DT:
                        found[key][test, (c, RATES[slot])] = term
        return dict(found)

    @cached_property
    def stores(self) -> list[Store]:
        """Those with a density that is a function of x, which a change of mesh must keep."""
        return [
            Store(key.where.label, test, component, key.law, density)
            for key, slopes in self.starts.items()
            for ((test, a), (component, b)), density in slopes.items()
            if a == b == VALUE
            and self.spaces[test] == self.spaces[component]
            and {leaf.name for leaf in leaves_of(density)} <= {"x", *self.parameters}
        ]

    @cached_property
    def rising(self) -> set[Formula]:
        """The laws that store or conduct, and those of walls that are sure to be monotone."""
        found = set()
        for where, form in self.forms.items():
            for leaf in unknown_leaves(*form.values()):
                if leaf.law is not None and len(leaf.law.leaves) == 1:
                    on_wall = where.wall is not None and self.laws.is_monotone(leaf.law)
                    if leaf.entry[1] != VALUE or on_wall:
                        found.add(leaf.law)
        return found

    def check_any_cells(self, data: MeshData) -> None:
        """Refuse what a slab that is no product cannot carry."""
        for where, form in self.forms.items():
            rates = [leaf for leaf in unknown_leaves(*form.values()) if is_rate(leaf)]
            if rates and where.wall is not None:
                cause = f"boundary[{where.wall!r}] has a time derivative"
            elif rates and not all(is_linear(term, is_rate) for term in form.values()):
                cause = "form is not linear in its time derivatives"
            else:
                continue
            raise UnsupportedError(
                f"{cause}, which the weak start of a refined or moved slab cannot carry. Solve on "
                "an extrusion that is refined in space alone, or make that rate a field of its own."
            )
        parts = self.on_any_cells
        walls = [key.where.wall for key in (*parts.matrices, *parts.slopes)]
        by_facets = INTERIOR in walls or not all(space.continuous for space in self.spaces)
        if by_facets and (data.comm is not None or data.periodic):
            raise UnsupportedError(
                "Interior forms, discontinuous fields, and dt of a gradient on refined slabs need "
                "a whole mesh that is not periodic."
            )

    def _stabilisation(self, in_time: bool, moves: bool = False) -> dict[Where, Weak]:
        degrees = [space.p for space in self.spaces]
        flows = {a: own for a, own in self.transports.items() if self.spaces[a].continuous}
        flows = {a: flow.past_the_mesh() for a, flow in flows.items()} if moves else flows
        if not (self.upwind and sees_whole_residual(self.in_cells, flows, degrees, self.laws)):
            return {}
        cells = {where: form for where, form in self.forms.items() if where.wall is None}
        found = {where: upwinding(form, flows, self.laws, in_time) for where, form in cells.items()}
        first, whole = next(iter(cells)), added(*cells.values())
        found[first] = added(
            found[first], grad_div(whole, self.slopes, flows, self.steady, in_time)
        )
        return found

    def _across_facets(self) -> dict[Where, Weak]:
        """A gradient jumps between cells, so its rate needs a flux from earlier to later ones."""
        entering = apply(np.maximum, -NORMAL[3], 0.0)
        flux: list[Weak] = []
        for key, slopes in self.starts.items():
            for (test, trial), term in slopes.items():
                own = Leaf(UNKNOWN, trial, key.law)
                if trial[1] != VALUE:
                    flux.append({test: entering * term * (own - replace(own, name=NEIGHBOUR))})
        return {Where(wall=INTERIOR, side=side): added(*flux) for side in (0, 1) if flux}

    def _split(self, where: Where, form: Weak) -> dict[Where, Weak]:
        """By the weights in it."""
        found: dict[Where, Weak] = defaultdict(dict)
        for slot, term in form.items():
            for leaf, factor in linear_parts(term, lambda k: k.name == WEIGHT).items():
                weight = None if leaf is None else self.weights.listed[leaf.entry[0]]
                found[where._replace(weight=weight)][slot] = factor
        return found

    @cached_property
    def by_weight(self) -> dict[Where, Weak]:
        return {k: v for pair in self.forms.items() for k, v in self._split(*pair).items()}

    @cached_property
    def resistances(self) -> list[Resistance]:
        """Of the equations that have a field of their own, as a constraint has not."""
        found = []
        for test, space in enumerate(self.spaces):
            component = self.transports[test].component if test in self.transports else test
            if any(v[0] == test and u[0] == component for v, u in self.slopes):
                found.append(Resistance.of(self.slopes, test, component, space.p))
        return found

    @cached_property
    def measured(self) -> list[slice]:
        """The components of each field that has an equation of its own, as a pressure has not."""
        own = {*self.evolving, *(resistance.component for resistance in self.resistances)}
        return [f.components for f in self.layout.fields if f.components.start in own]

    def regions(self, data: MeshData) -> np.ndarray:
        """A number for each cell that tells where the coefficients jump."""
        regions = [p.regions.of(data) + 1 for p in self.parameters.values() if p.regions.keys]
        return number_columns(regions)[0] if regions else np.zeros(len(data.cells), np.int8)

    def _parts(
        self, forms: Mapping[Where, Weak], extra: Mapping[Where, Weak], jacobian: Term | None
    ) -> Parts:
        """Of some forms and their stabilisation."""
        parts = Parts()
        for where in dict.fromkeys([*forms, *extra]):
            form = added(forms.get(where, {}), extra.get(where, {}))
            for weighted in self._split(where, form).items():
                parts.add(*weighted)
        if jacobian is not None:
            self._replace_slopes(parts, jacobian, added(*extra.values()))
        return parts

    def _replace_slopes(self, parts: Parts, jacobian: Term, stabilisation: Weak) -> None:
        """By the user's own, whose trial functions have the name of neighbours.

        Unless a term of the cells is pointwise, the exact derivative costs nothing, and stays.
        """
        where = next((where for where in parts.pointwise if where.wall is None), None)
        if where is None:
            return
        where = where._replace(weight=None)
        for key in [key for key in parts.matrices if key.where.wall is None]:
            linear = (
                {v: t * Leaf(UNKNOWN, u, key.law)} for (v, u), t in parts.matrices.pop(key).items()
            )
            parts.pointwise[key.where] = added(parts.pointwise.get(key.where, {}), *linear)
        own = {s: substituted(t, self.tau) for s, t in self._weak("jacobian", jacobian).items()}
        weights = {k: 0.0 for k in leaves_of(*stabilisation.values()) if k.name == WEIGHT}
        unweighted = {slot: substituted(t, weights) for slot, t in stabilisation.items()}
        parts.slopes = {k: slopes for k, slopes in parts.slopes.items() if k.where.wall is not None}
        given = jacobians(own).get((NEIGHBOUR, None), {})
        parts.slopes |= _keyed(where, unweighted)
        parts.slopes[Key(where)] = added(given, parts.slopes.get(Key(where), {}))

    @cached_property
    def on_product(self) -> Parts:
        return self._parts(self.forms, self._stabilisation(in_time=False), self.jacobian)

    @cached_property
    def on_any_cells(self) -> Parts:
        extra = self._stabilisation(in_time=True) | self._across_facets()
        return self._parts(self.forms, extra, self.jacobian)

    def on_moving(self, stores: tuple[Store, ...], slides: bool) -> Parts:
        """On product slabs that move. They conserve some ``stores``, whose densities are steady.

        A user's Jacobian knows nothing of the motion, so the exact one serves.
        """
        if (stores, slides) in self._on_moving:
            return self._on_moving[stores, slides]
        forms, conserved = dict(self.forms), defaultdict[Where, Weak](dict)
        for label, test, component, law, density in stores:
            rate, in_cells, swept = Conserved.of(test, component, law, density)
            form, slot = forms[Where(label)], (test, VALUE)
            forms[Where(label)] = form | {slot: substituted(form[slot], {rate: 0.0})}
            found = {Where(label, is_conserved=True): in_cells}
            if not slides:
                found[Where(self.carried, SWEPT, is_conserved=True)] = swept
            conserved |= {where: added(conserved[where], own) for where, own in found.items()}

        def moved(where: Where, form: Weak) -> Weak:
            is_swept = where.wall is not None and not slides
            terms = {slot: on_moving_wall(t) if is_swept else t for slot, t in form.items()}
            return {slot: at_the_nodes(term) for slot, term in terms.items()}

        extra = self._stabilisation(in_time=False, moves=True)
        forms, extra = ({k: moved(k, form) for k, form in own.items()} for own in (forms, extra))
        parts = self._on_moving[stores, slides] = self._parts(forms | conserved, extra, None)
        # A term in gradients alone may act on the difference from a level too, in the same matrix.
        for key in [key for key in parts.matrices if key.where.is_conserved]:
            plain = key._replace(where=key.where._replace(is_conserved=False))
            if all(DX <= slot < DT for _, (_, slot) in parts.matrices.get(plain, {})):
                parts.matrices[key] = added(parts.matrices[key], parts.matrices.pop(plain, {}))
        return parts
