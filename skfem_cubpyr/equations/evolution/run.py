"""Solve a user's equation on a mesh, by product slabs where they serve."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from ..._dependence import at_time
from ..._errors import UnsupportedError
from ..._mpi import gathered, summed
from ...element.slots import VALUE
from ...fields.field import Field
from ...fields.snapshots import Snapshot, trace_of
from ...forms.formulas import leaves_of, substituted
from ...inputs.initial import Start, on_mesh
from ...inputs.loads import Span
from ...inputs.walls import just_inside, wall_sides
from ...marching.discretisation import Discretisation
from ...marching.general_slabs import GeneralHistory, GeneralSlab, RepeatedSlabs
from ...marching.hand_over import Density, start_of
from ...marching.product_slabs import ProductHistory, Step, advance_in_halves, fractions
from ...marching.run import Run, product_of
from ...marching.walk import Values, walk
from ...mesh.hybrid import MeshHybrid4D
from ...mesh.queries import comm_of, data_of, extrusion_of
from ...meshing.editing import renamed
from ...meshing.slabs import sides_at, time_slack
from ...results.solution import Solution, SolverStatistics, fields_of, make_solution
from ...results.unknowns import scalar_element
from ...topology.mesh_data import MeshData, Names
from .general import GeneralSystem, Matrices
from .inputs import INTERIOR, EvolutionInputs
from .product import ProductSystem
from .terms import Terms, at_points


def _any_point(mesh: MeshHybrid4D) -> np.ndarray:
    extrusion = extrusion_of(mesh)
    p = (
        data_of(mesh).p
        if extrusion is None
        else at_time(extrusion.solid.p[:, :1], extrusion.times[0])
    )
    return np.hstack(gathered(comm_of(mesh), p[:, :1]))[:, :1]


class EvolutionRun(Run[Solution]):
    def __init__(self, inputs: EvolutionInputs, method: Discretisation) -> None:
        self.inputs, self.method = inputs, method
        # The shapes of parameters show only on a mesh.
        self.known_terms = None if inputs.given_parameters else Terms(inputs, {})
        self.steps: ProductSystem | None = None
        self.repeats: RepeatedSlabs[Matrices] = RepeatedSlabs()

    def _terms(self, mesh: MeshHybrid4D) -> Terms:
        inputs = self.inputs
        if self.known_terms is None:
            self.known_terms = Terms(inputs, inputs.parameters(_any_point(mesh)))
        terms = self.known_terms
        if 3 in mesh.periodic_axes:
            raise UnsupportedError("Evolution needs a start, and this mesh is periodic in time.")
        by_facets = (INTERIOR, 0) in terms.general or not all(s.continuous for s in inputs.spaces)
        if by_facets and (comm_of(mesh) is not None or mesh.periodic_axes):
            raise UnsupportedError(
                "Interior forms and discontinuous fields need a whole mesh that is not periodic."
            )
        if terms.is_saddle and comm_of(mesh) is not None:
            raise UnsupportedError(
                "A saddle point, such as a flow with its pressure, runs on one rank."
            )
        return terms

    def solve(
        self, mesh: MeshHybrid4D, before: Snapshot | None, guess: Solution | None
    ) -> Solution:
        inputs, terms = self.inputs, self._terms(mesh)
        if before is None:
            starts = [on_mesh(initial, mesh) for initial in inputs.initial]
        else:
            starts = cast(list[Start], [before, *before.others.values()])
        extrusion = product_of(mesh, inputs.walls, terms.parameters.values())
        if extrusion is None or terms.product is None:
            elements = list(map(scalar_element, inputs.spaces))
            history = GeneralHistory(mesh, self._with_own_names(mesh), elements)
            return walk(history, _OnAnyCells(self, terms, starts, guess))
        if self.steps is None or self.steps.solid is not extrusion.solid:
            times = extrusion.times if self.times is None else self.times
            self.steps = ProductSystem(terms, self.method, extrusion.solid, times)
        steps = ProductHistory(mesh, extrusion, [scalar.dofs for scalar in self.steps.scalars])
        return walk(steps, _OnProduct(self, self.steps, starts, next(iter(steps)).span))

    def _with_own_names(self, mesh: MeshHybrid4D) -> MeshData:
        data = data_of(mesh)
        sides = wall_sides(self.inputs.walls, data.names.sides, ("boundary", "dirichlet"))
        sides["initial"] = data.names.sides["initial"]
        return renamed(data, Names(sides, data.names.cells), data.part)

    def readings(self, solution: Solution, read: Callable[[Field], np.ndarray]) -> list[np.ndarray]:
        assert self.known_terms is not None
        fields, masses = list(fields_of(solution).values()), self.known_terms.masses
        spans = (field.components for field in self.inputs.layout.fields)
        return [np.hstack([*map(read, fields[span])]) for span in spans if span.start in masses]

    def diffusivity(self, data: MeshData, cell: int, x: np.ndarray, u: float) -> float:
        """The least of the equations', with each unknown at the value u and level."""
        terms = self.known_terms or Terms(self.inputs, self.inputs.parameters(x[:, 0]))
        self.known_terms, found = terms, []
        for equation in terms.transports.values():
            others = (
                k for k in leaves_of(equation.diffusivity) if k.name not in ("x", *terms.parameters)
            )
            level = {leaf: u * (leaf.entry[1:] == (VALUE,)) for leaf in others}
            term = substituted(equation.diffusivity, level)
            found.append(at_points(term, terms.parameters, x, (data, np.array([cell]))).item())
        return min((value for value in found if value > 0), default=0.0)

    def restarted_from(self) -> Snapshot | None:
        return next((start for start in self.inputs.initial if isinstance(start, Snapshot)), None)

    def finish(self) -> None:
        if self.known_terms is not None:
            self.known_terms.deliveries.warn()


class _Stepper:
    def __init__(self, run: EvolutionRun, terms: Terms) -> None:
        self.run, self.terms = run, terms

    def density(self, component: int) -> Density | None:
        """What a component's integral is kept under: its mass, if that is a function of x."""
        if component not in self.terms.masses:
            return None
        mass, parameters = self.terms.masses[component], self.terms.parameters
        is_given = {leaf.name for leaf in leaves_of(mass)} <= {"x", *parameters}
        return lambda x, *cells: abs(at_points(mass if is_given else 1.0, parameters, x, cells))

    def solution(
        self, mesh: MeshHybrid4D, fields: list[Field], statistics: SolverStatistics
    ) -> Solution:
        inputs = self.terms.inputs
        unknowns = [
            replace(unknown, evolves=field.components.start in self.terms.masses)
            for unknown, field in zip(inputs.unknowns, inputs.layout.fields, strict=True)
        ]
        names = [name for unknown in unknowns for name in unknown.components]
        named = dict(zip(names, fields, strict=True))
        return make_solution(Solution, mesh, named, statistics, self.run.method.intorder, unknowns)


class _OnProduct(_Stepper):
    def __init__(
        self, run: EvolutionRun, system: ProductSystem, starts: list[Start], span: Span
    ) -> None:
        super().__init__(run, system.terms)
        self.system = system
        t = float(just_inside(span[0], span))
        pairs = enumerate(zip(starts, system.scalars, strict=True))
        values = [start_of(start, own, None, t, self.density(c))[1] for c, (start, own) in pairs]
        self.u = system.dofs.joined(values)

    def advance(self, step: Step) -> tuple[Values, SolverStatistics]:
        system = self.system
        s = np.unique(np.concatenate([fractions(space.p) for space in self.terms.inputs.spaces]))
        start = system.with_walls(self.u, step.span, step.span[0])
        values, self.u, statistics = advance_in_halves(system.advance, step.span, self.u, s)
        found = []
        for c, component in enumerate(system.dofs.components):
            found.append(values[np.isin(s, fractions(component.space.p)), component.dofs])
            if c in self.terms.masses:
                found[-1][0] = start[component.dofs]
        return found, statistics


class _OnAnyCells(_Stepper):
    def __init__(
        self, run: EvolutionRun, terms: Terms, starts: list[Start], guess: Solution | None
    ) -> None:
        super().__init__(run, terms)
        self.starts = starts
        fields = [] if guess is None else list(fields_of(guess).values())
        self.guesses = fields if len(fields) == len(starts) else []
        self.ends: dict[int, Snapshot] = {}  # of the discontinuous fields, on the slab before

    def _start(self, general: GeneralSlab, c: int) -> tuple[np.ndarray, np.ndarray]:
        """A mask of the nodes at which a component starts, and its values there."""
        part = general.parts[c]
        t = float(just_inside(part.span[0], part.span))
        started, values = general.inherited[c], general.previous[c]
        sources = [(self.starts[c], part.data.names.sides["initial"], self.density(c))]
        sources += [(self.ends[c], general.floor, None)] if c in self.ends else []
        for start, sides, density in sources:
            if summed(part.comm, len(sides)):
                reached, there = start_of(start, part, sides, t, density)
                started, values = started | reached, np.where(started, values, there)
        return started, values

    def advance(self, general: GeneralSlab) -> tuple[Values, SolverStatistics]:
        system = GeneralSystem(self.terms, self.run.method, general)
        dofs, span = system.dofs, system.span
        starts = map(partial(self._start, general), range(len(self.starts)))
        started, start = map(dofs.joined, zip(*starts, strict=True))
        guess = None
        if self.guesses and system.slab.comm is None:
            pairs = zip(self.guesses, general.parts, strict=True)
            guess = dofs.joined(
                [f.where_defined(p.dofs.doflocs, np.zeros(p.dofs.N)) for f, p in pairs]
            )
        u, statistics = system.advance(start, started, self.run.repeats, guess)
        shown = []
        for c, (component, part) in enumerate(zip(dofs.components, general.parts, strict=True)):
            own = component.dofs
            # A continuous field shows its start, as it does where two slabs meet.
            keeps = (started & system.free)[own] & (
                c in self.terms.masses and component.space.continuous
            )
            shown.append(np.where(keeps, start[own], u[own]))
            if not component.space.continuous:
                top = sides_at(part.data, span[1], 1e3 * time_slack(span))[0]
                self.ends[c] = trace_of(part.dofs, top).snapshot(u[own])
        return shown, statistics
