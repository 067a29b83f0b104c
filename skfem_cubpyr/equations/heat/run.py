"""Solve heat on a mesh, by product slabs where they serve and by hybrid ones elsewhere."""

from functools import partial
from itertools import pairwise

import numpy as np

from ..._mpi import is_first, summed
from ..._settings import check_entries
from ..._support import ConvergenceError, progress
from ...assembly.dofs import HybridDofs
from ...element.elements import ElementHybrid4D
from ...fields.field import Field, MeshField, ProductField
from ...fields.snapshots import Snapshot
from ...mesh.hybrid import MeshHybrid4D, extruded_mesh, swept_from
from ...mesh.queries import data_of
from ...meshing.editing import renamed
from ...meshing.extrusion import Extrusion
from ...meshing.slabs import sides_at, time_slack
from ...topology.mesh_data import MeshData, Names
from ...marching.discretisation import Discretisation
from ...inputs.initial import Start, on_mesh
from ...marching.problem import Run, failed_at, product_of
from ...marching.general_slabs import RepeatedSlabs, Slabs
from ...results.solution import SolverStatistics, Solution, fields_of
from .periodic import find_periodic_on_cells, find_periodic_on_product
from .general import SWEPT, HybridSlab, Matrices
from .inputs import HeatInputs
from .ledger import Ledger, Plausibility
from .product import ProductSteps
from .solution import HeatSolution


class HeatRun(Run[HeatSolution]):
    def __init__(self, heat: HeatInputs, method: Discretisation) -> None:
        self.heat, self.method = heat, method
        self.plausibility = Plausibility(heat)
        self.steps: ProductSteps | None = None
        self.repeats: RepeatedSlabs[Matrices] = RepeatedSlabs()

    def solve(
        self, mesh: MeshHybrid4D, before: Snapshot | None, guess: Solution | None
    ) -> HeatSolution:
        heat = self.heat
        start = before or on_mesh(heat.initial, mesh)
        if before is None:
            self.plausibility.note_start(start)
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
        stricter = options._replace(tol=max(options.tol / 10, 1e-12))
        tol = max(100 * options.tol, 1e-9)
        run = HeatRun(self.heat, self.method._replace(options=stricter))
        run.plausibility = self.plausibility
        run.plausibility.explained = True  # the starts on the way are no data
        if extrusion is None:
            return find_periodic_on_cells(self.heat, mesh, partial(run.on_any_cells, guess=None), tol)
        period = partial(run.on_product, mesh, extrusion, guess=None)
        return find_periodic_on_product(self.heat, run.steps_on(extrusion), extrusion, period, tol)

    def restarted_from(self) -> Snapshot | None:
        return self.heat.initial if isinstance(self.heat.initial, Snapshot) else None

    def finish(self) -> None:
        self.plausibility.check_beams()

    def _solution(
        self, mesh: MeshHybrid4D, field: Field, statistics: SolverStatistics, ledger: Ledger
    ) -> HeatSolution:
        books = ledger.initial_heat, ledger.balance()
        return HeatSolution(
            mesh, field, statistics, self.method.intorder, books, self.heat.material, self.heat
        )

    def steps_on(self, extrusion: Extrusion) -> ProductSteps:
        if self.steps is None or self.steps.solid is not extrusion.solid:
            times = extrusion.times if self.times is None else self.times
            self.steps = ProductSteps(self.heat, self.method, self.plausibility, extrusion.solid, times)
        return self.steps

    def on_product(
        self, mesh: MeshHybrid4D, extrusion: Extrusion, start: Start, guess: Field | None
    ) -> HeatSolution:
        p = self.method.p
        steps = self.steps_on(extrusion)
        shape = (p * extrusion.nsteps + 1, steps.dofs.N)
        check_entries(shape[0] * shape[1], "Holding the whole history, where march holds one step,")
        values = np.zeros(shape)
        spans = list(pairwise(extrusion.times.tolist()))
        u, held = steps.start(start, spans[0])
        values[0] = np.where(steps.free, u, steps.dirichlet.values(spans[0], spans[0][0]))
        ledger = Ledger(self.heat)
        ledger.initial_heat = float(
            summed(steps.comm, (steps.held(u, spans[0]) if held is None else held).sum())
        )
        statistics = SolverStatistics()
        with progress("solving", len(spans), is_first(steps.comm)) as report:
            for j, span in enumerate(spans):
                books = ledger.given.copy()
                try:
                    layers, spent = steps.advance(
                        span, u, held, np.arange(1, p + 1) / p, ledger, guess
                    )
                except ConvergenceError as error:
                    ledger.given = books
                    done = Extrusion(extrusion.solid, extrusion.times[: j + 1])
                    field = ProductField(done, steps.dofs, values[: p * j + 1])
                    so_far = (
                        self._solution(extruded_mesh(done), field, statistics, ledger) if j else None
                    )
                    iterate = ProductField(extrusion, steps.dofs, values).on_cells_if_cheap()
                    raise failed_at(error, span[0], so_far, iterate) from None
                values[p * j + 1 : p * j + p + 1] = layers
                u, held = layers[-1], None
                statistics = statistics.most(spent)
                self.plausibility.check_range(u, steps.dofs.doflocs, span[1], steps.comm)
                report(j + 1, f"t = {span[1]:.4g}")
        return self._solution(mesh, ProductField(extrusion, steps.dofs, values), statistics, ledger)

    def _with_own_names(self, mesh: MeshHybrid4D) -> MeshData:
        """The mesh with the walls that the problem names, and those that material passes."""
        data = data_of(mesh)
        for coefficient in self.heat.properties:
            coefficient.regions.of(data)
        names = data.names.sides
        sides = self.heat.sides(names) | {"initial": names["initial"], SWEPT: names["initial"][:0]}
        if swept_from(mesh) is None:
            span = data.span()
            last = sides_at(data, span[1], time_slack(span))[0]
            sides[SWEPT] = np.setdiff1d(data.outer, np.concatenate([names["initial"], last]))
        return renamed(data, Names(sides, data.names.cells), data.part)

    def on_any_cells(self, mesh: MeshHybrid4D, start: Start, guess: Field | None) -> HeatSolution:
        element = ElementHybrid4D(self.method.p)
        dofs = HybridDofs(data_of(mesh), element, limited=False)
        slabs = Slabs(self._with_own_names(mesh), dofs)
        u = np.zeros(dofs.N)
        ledger = Ledger(self.heat)
        statistics = SolverStatistics()
        last = None
        with progress("solving", len(slabs), slabs.shows_progress) as report:
            for j, slab in enumerate(slabs):
                known = np.zeros(slab.dofs.N, dtype=bool)
                known, before = (known, known * 0.0) if last is None else slab.hand_over(*last)
                equations = HybridSlab(
                    self.heat, self.method, self.plausibility, slab, start, known, before
                )
                try:
                    values, spent = equations.solve(self.repeats, ledger, guess)
                except ConvergenceError as error:
                    u[slab.numbers[~known]] = np.asarray(error.iterate)[~known]
                    field = MeshField(dofs, u, slabs.times[: j + 1])
                    so_far = self._solution(mesh, field, statistics, ledger) if j else None
                    raise failed_at(error, slab.span[0], so_far, u) from None
                if j:
                    ledger.carry(equations.fresh_heat)
                else:
                    ledger.initial_heat = equations.fresh_heat
                # The start belongs to the slab before, or to the initial values off fixed walls.
                kept = known | (equations.started & (equations.wall == 0))
                u[slab.numbers] = shown = np.where(kept, equations.start, values)
                last = slab, values
                statistics = statistics.most(spent)
                used = ~slab.unused
                self.plausibility.check_range(
                    shown[used], slab.dofs.doflocs[:, used], slab.span[1], slab.comm
                )
                report(j + 1, f"t = {slab.span[1]:.4g}")
        return self._solution(mesh, MeshField(dofs, u, slabs.times), statistics, ledger)
