"""Solve heat on a mesh, by product slabs where they serve and by general ones elsewhere."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..._dependence import at_time
from ..._mpi import summed
from ...element.elements import ElementHybrid4D
from ...fields.field import Field
from ...fields.snapshots import Snapshot
from ...geometry.cell_maps import cell_sizes
from ...geometry.quadrature_domains import cell_domain, collapsed
from ...inputs.initial import Start, on_mesh
from ...inputs.loads import Span
from ...marching.discretisation import Discretisation
from ...marching.general_slabs import GeneralHistory, GeneralSlab, RepeatedSlabs
from ...marching.product_slabs import ProductHistory, Step, advance_in_halves, fractions
from ...marching.run import Run, product_of
from ...marching.walk import Values, walk
from ...mesh.hybrid import MeshHybrid4D, mesh_from, swept_from
from ...mesh.queries import data_of
from ...meshing.editing import renamed
from ...meshing.extrusion import Extrusion
from ...meshing.slabs import sides_at, time_slack
from ...results.solution import Solution, SolverStatistics, fields_of
from ...topology.mesh_data import MeshData, Names
from .deposition import NEW, new_cells
from .general import SWEPT, HybridSlab, Matrices
from .inputs import HeatInputs
from .ledger import Ledger
from .periodic import find_periodic_on_cells, find_periodic_on_product
from .plausibility import Plausibility
from .product import ProductSteps, StepStart
from .solution import Books, HeatSolution, heat_solution


class HeatRun(Run[HeatSolution]):
    conserves = True

    def __init__(self, heat: HeatInputs, method: Discretisation) -> None:
        self.heat, self.method = heat, method
        self.plausibility = Plausibility(heat)
        self.steps: ProductSteps | None = None
        self.repeats: RepeatedSlabs[Matrices] = RepeatedSlabs()
        self.birth: float | None = None  # in a march that deposits, the start of the stage

    def stages(self, whole: Extrusion) -> Iterator[Extrusion]:
        if self.heat.deposition is None:
            yield whole
            return
        self.heat.contact.tear(mesh_from(whole))  # refuses bodies that will never touch
        for stage in self.heat.deposition.stages(whole):
            self.birth = stage.times[0]
            yield stage

    def _domain(self, mesh: MeshHybrid4D) -> MeshHybrid4D:
        """The cells that exist, torn at the joints."""
        contact, deposition = self.heat.contact, self.heat.deposition
        if deposition is not None and self.birth is None:
            contact.tear(mesh)
            mesh = deposition.grown(mesh)
        return contact.tear(mesh, must_touch=deposition is None)

    def deposits(self, span: Span) -> bool:
        """Whether the mesh's new cells arrive in this span, and have not come before."""
        is_first = self.birth is None or span[0] <= self.birth + time_slack(span)
        return self.heat.deposition is not None and is_first

    def solve(
        self, mesh: MeshHybrid4D, before: Snapshot | None, guess: Solution | None
    ) -> HeatSolution:
        heat = self.heat
        start = before or on_mesh(heat.initial, mesh)
        if before is None:
            self.plausibility.note_start(start)
        mesh = self._domain(mesh)
        first = None if guess is None else next(iter(fields_of(guess).values()))
        extrusion = product_of(mesh, heat.walls, heat.properties)
        if heat.velocity is not None:
            extrusion = None
        if 3 in mesh.periodic_axes:
            return self._periodic(mesh, extrusion)
        if extrusion is not None:
            return self.on_product(mesh, extrusion, start, first)
        return self.on_any_cells(mesh, start, first)

    def _periodic(self, mesh: MeshHybrid4D, extrusion: Extrusion | None) -> HeatSolution:
        """Each period is solved more exactly than the state is wanted, since its errors add up."""
        options = self.method.options
        stricter = replace(options, tol=max(options.tol / 10, 1e-12))
        tol = max(100 * options.tol, 1e-9)
        run = HeatRun(self.heat, replace(self.method, options=stricter))
        run.plausibility = self.plausibility
        run.plausibility.explained = True  # the starts on the way are no data
        if extrusion is None:
            return find_periodic_on_cells(
                self.heat, mesh, partial(run.on_any_cells, guess=None), tol
            )
        period = partial(run.on_product, mesh, extrusion, guess=None)
        return find_periodic_on_product(self.heat, run.steps_on(extrusion), extrusion, period, tol)

    def diffusivity(self, data: MeshData, cell: int, x: np.ndarray, u: float) -> float:
        """κ / c at a point ``(4, 1, 1)`` of a cell, along the axis that conducts least."""
        material, where = self.heat.material, (x, data, np.array([cell]), np.full((1, 1), u))
        kappa = material.conductivity.at(*where)
        least = np.diag(kappa[..., 0, 0]).min() if kappa.ndim == 4 else kappa.item()
        return float(least / material.capacity.at(*where).item())

    def shortest_start(self, stage: Extrusion) -> float:
        """At a birth the temperature is a step in space, which shorter steps only make ring."""
        data = stage.solid.section
        cells = np.flatnonzero(new_cells(data))
        if self.heat.deposition is None or not len(cells):
            return 0.0
        domain = cell_domain(data, collapsed(1), cells[:1])
        chunk = domain.chunk(np.arange(1))
        x = at_time(chunk.x, stage.times[0])
        u = self.heat.deposition.temperature.at(x, data, cells[:1]).item()
        diffusivity = self.diffusivity(data, cells[0], x, u)
        spacing = cell_sizes(chunk)[0].item() / self.method.p
        return spacing**2 / (4 * diffusivity) if diffusivity else np.inf

    def settle(self, accepted: bool) -> None:
        self.plausibility.settle(accepted)

    def restarted_from(self) -> Snapshot | None:
        return self.heat.initial if isinstance(self.heat.initial, Snapshot) else None

    def finish(self) -> None:
        self.heat.deliveries.warn()

    def solution(
        self, mesh: MeshHybrid4D, field: Field, statistics: SolverStatistics, ledger: Ledger
    ) -> HeatSolution:
        books = Books(ledger.initial_heat, ledger.balance(), self.heat.material, self.heat)
        return heat_solution(mesh, field, statistics, books, self.method.intorder)

    def steps_on(self, extrusion: Extrusion) -> ProductSteps:
        if self.steps is None or self.steps.solid is not extrusion.solid:
            times = extrusion.times if self.times is None else self.times
            self.steps = ProductSteps(self.heat, self.method, extrusion.solid, times)
        return self.steps

    def on_product(
        self, mesh: MeshHybrid4D, extrusion: Extrusion, start: Start, guess: Field | None
    ) -> HeatSolution:
        steps = self.steps_on(extrusion)
        history = ProductHistory(mesh, extrusion, [steps.dofs])
        return walk(history, _OnProduct(self, steps, start, next(iter(history)).span, guess))

    def _with_own_names(self, mesh: MeshHybrid4D) -> MeshData:
        """The mesh with the walls that the problem names, and those that material passes."""
        data = data_of(mesh)
        for coefficient in self.heat.properties:
            coefficient.regions.of(data)
        names = data.names.sides
        sides = self.heat.sides(data) | {"initial": names["initial"], SWEPT: names["initial"][:0]}
        span = data.span()
        if swept_from(mesh) is None:
            last = sides_at(data, span[1], time_slack(span))[0]
            sides[SWEPT] = np.setdiff1d(data.outer, np.concatenate([names["initial"], last]))
        cells = {k: v for k, v in data.names.cells.items() if k != NEW or self.deposits(span)}
        return renamed(data, Names(sides, cells), data.part)

    def on_any_cells(self, mesh: MeshHybrid4D, start: Start, guess: Field | None) -> HeatSolution:
        history = GeneralHistory(mesh, self._with_own_names(mesh), [ElementHybrid4D(self.method.p)])
        return walk(history, _OnAnyCells(self, start, guess))


class _OnProduct:
    def __init__(
        self, run: HeatRun, steps: ProductSteps, initial: Start, span: Span, guess: Field | None
    ) -> None:
        self.run, self.steps = run, steps
        deposition, deposited = run.heat.deposition, 0.0
        load: np.ndarray | None
        if deposition is not None and run.deposits(span):
            u, load, deposited = steps.start_with(initial, deposition.temperature, span)
        else:
            u, load = steps.start(initial, span)
        self.initial = np.where(steps.free, u, steps.dirichlet.values(span, span[0]))
        ledger = Ledger(run.heat)
        total = (steps.enthalpy_load(u, span) if load is None else load).sum()
        ledger.initial_heat = float(summed(steps.comm, total)) - deposited
        ledger.carry(deposited)
        self.start = StepStart(u, load, ledger, guess)

    def advance(self, step: Step) -> tuple[Values, SolverStatistics]:
        steps = self.steps
        s = fractions(self.run.method.p)
        layers, self.start, statistics = advance_in_halves(steps.advance, step.span, self.start, s)
        layers[0] = self.initial
        self.run.plausibility.check_range(layers[-1], steps.dofs.doflocs, step.span[1], steps.comm)
        return [layers], statistics

    def solution(
        self, mesh: MeshHybrid4D, fields: list[Field], statistics: SolverStatistics
    ) -> HeatSolution:
        return self.run.solution(mesh, fields[0], statistics, self.start.ledger)


class _OnAnyCells:
    def __init__(self, run: HeatRun, initial: Start, guess: Field | None) -> None:
        self.run, self.initial, self.guess = run, initial, guess
        self.ledger = Ledger(run.heat)
        self.is_first = True

    def advance(self, general: GeneralSlab) -> tuple[Values, SolverStatistics]:
        run, (slab,) = self.run, general.parts
        equations = HybridSlab(run.heat, run.method, general, self.initial)
        values, statistics = equations.solve(run.repeats, self.ledger, self.guess)
        if self.is_first:
            self.ledger.initial_heat, self.is_first = equations.initial_heat, False
        else:
            self.ledger.carry(equations.initial_heat)
        # The start belongs to the slab before, or to the initial values off fixed walls.
        kept = equations.inherited | (equations.started & (equations.wall == 0))
        shown = np.where(kept, equations.start, values)
        used = ~slab.unused
        x = slab.dofs.doflocs[:, used]
        run.plausibility.check_range(shown[used], x, slab.span[1], slab.comm)
        return [shown], statistics

    def solution(
        self, mesh: MeshHybrid4D, fields: list[Field], statistics: SolverStatistics
    ) -> HeatSolution:
        return self.run.solution(mesh, fields[0], statistics, self.ledger)
