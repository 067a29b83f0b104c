"""Solve for waves on a mesh, by product slabs where they serve and by hybrid ones elsewhere."""

from itertools import pairwise
from math import prod
from typing import cast

import numpy as np

from ..._mpi import is_first
from ..._settings import check_entries
from ..._support import ConvergenceError, UnsupportedError, progress
from ...assembly.dofs import HybridDofs
from ...element.elements import ElementHybrid4D
from ...fields.field import Field, MeshField, ProductField
from ...fields.snapshots import Snapshot
from ...mesh.hybrid import MeshHybrid4D, extruded_mesh
from ...mesh.queries import data_of
from ...meshing.editing import renamed
from ...meshing.extrusion import Extrusion
from ...topology.mesh_data import MeshData, Names
from ...marching.discretisation import Discretisation
from ...inputs.initial import Start, on_mesh
from ...marching.problem import Run, failed_at, product_of
from ...marching.general_slabs import RepeatedSlabs, Slab, Slabs
from ...results.solution import SolverStatistics, Solution, fields_of
from .general import RIGID, STRESSES, Systems, WaveSlab
from .inputs import WaveInputs
from .product import WaveSteps
from .solution import WaveSolution

FIELDS = ("displacement", "velocity", *STRESSES)


class WaveRun(Run[WaveSolution]):
    def __init__(self, wave: WaveInputs, method: Discretisation) -> None:
        self.wave, self.method = wave, method
        self.steps: WaveSteps | None = None
        self.repeats: RepeatedSlabs[Systems] = RepeatedSlabs()

    def solve(
        self, mesh: MeshHybrid4D, before: Snapshot | None, guess: Solution | None
    ) -> WaveSolution:
        wave = self.wave
        if 3 in mesh.periodic_axes:
            raise UnsupportedError(
                "Wave needs a start, and this mesh is periodic in time. Solve on an open one until "
                "damping has settled the wave, or write a form of your own."
            )
        if before is None:
            start = on_mesh(wave.initial, mesh), on_mesh(wave.initial_velocity, mesh)
        else:
            start = before, cast(Snapshot, before.others["velocity"])
        extrusion = product_of(mesh, wave.walls, wave.properties)
        if extrusion is not None:
            return self._on_product(mesh, extrusion, *start)
        return self._on_any_cells(mesh, *start, guess)

    def restarted_from(self) -> Snapshot | None:
        return self.wave.initial if isinstance(self.wave.initial, Snapshot) else None

    def finish(self) -> None:
        """A wave has nothing to warn of."""

    def _solution(self, mesh: MeshHybrid4D, fields: list[Field], statistics: SolverStatistics) -> WaveSolution:
        named = dict(zip(FIELDS, fields, strict=False))
        return WaveSolution(mesh, named, statistics, self.method.intorder, self.wave.medium)

    def _on_product(
        self, mesh: MeshHybrid4D, extrusion: Extrusion, displacement: Start, velocity: Start
    ) -> WaveSolution:
        p = self.method.p
        if self.steps is None or self.steps.solid is not extrusion.solid:
            times = extrusion.times if self.times is None else self.times
            self.steps = WaveSteps(self.wave, self.method, extrusion.solid, times)
        steps = self.steps
        shape = (2, p * extrusion.nsteps + 1, steps.dofs.N)
        check_entries(prod(shape), "Holding the whole history, where march holds one step,")
        u, v = history = np.zeros(shape)
        spans = list(pairwise(extrusion.times.tolist()))
        t = spans[0][0]
        u[0] = np.where(
            steps.free, steps.nodal(displacement, t), steps.dirichlet.values(spans[0], t)
        )
        v[0] = steps.nodal(velocity, t)
        for nodes, datum in steps.dirichlet.data:
            v[0, nodes] *= datum.varies
        statistics = SolverStatistics()
        with progress("solving", len(spans), is_first(steps.comm)) as report:
            for j, span in enumerate(spans):
                later = slice(p * j + 1, p * j + p + 1)
                try:
                    u[later], v[later], spent = steps.advance(
                        span, u[p * j], v[p * j], np.arange(1, p + 1) / p
                    )
                except ConvergenceError as error:
                    done = Extrusion(extrusion.solid, extrusion.times[: j + 1])
                    fields: list[Field] = [
                        ProductField(done, steps.dofs, part[: p * j + 1]) for part in history
                    ]
                    so_far = self._solution(extruded_mesh(done), fields, statistics) if j else None
                    iterate = ProductField(extrusion, steps.dofs, u).on_cells_if_cheap()
                    raise failed_at(error, span[0], so_far, iterate) from None
                statistics = statistics.most(spent)
                report(j + 1, f"t = {span[1]:.4g}")
        return self._solution(
            mesh, [ProductField(extrusion, steps.dofs, part) for part in history], statistics
        )

    def _with_own_names(self, mesh: MeshHybrid4D) -> MeshData:
        """The mesh with the walls that the problem names, and the rigid ones."""
        wave = self.wave
        data = data_of(mesh)
        for coefficient in wave.properties:
            coefficient.regions.of(data)
        sides = wave.sides(data.names.sides, data.outer)
        sides["initial"] = data.names.sides["initial"]
        taken = [sides[wall.name] for wall in wave.walls if wall.kind != "neumann"]
        sides[RIGID] = np.setdiff1d(
            data.classify(data.outer)["lateral"], np.concatenate([sides["initial"], *taken])
        )
        return renamed(data, Names(sides, data.names.cells), data.part)

    def _on_any_cells(
        self, mesh: MeshHybrid4D, displacement: Start, velocity: Start, guess: Solution | None
    ) -> WaveSolution:
        dofs = HybridDofs(data_of(mesh), ElementHybrid4D(self.method.p), limited=False)
        slabs = Slabs(self._with_own_names(mesh), dofs)
        history = np.zeros((len(FIELDS), dofs.N))
        statistics = SolverStatistics()
        last: tuple[Slab, np.ndarray] | None = None
        with progress("solving", len(slabs), slabs.shows_progress) as report:
            for j, slab in enumerate(slabs):
                equations = WaveSlab(self.wave, self.method, slab)
                started, start = equations.initial_state(displacement, velocity)
                floor = slab.data.names.sides["initial"][:0]
                if last is not None:
                    for column, values in enumerate(last[1].T):
                        known, before = slab.hand_over(last[0], values)
                        start[known, column] = before[known]
                    floor = slab.floor(known)
                    started |= known
                try:
                    state, spent = equations.solve(
                        self.repeats, started, start, floor, _guessed(guess, slab)
                    )
                except ConvergenceError as error:
                    fields: list[Field] = [
                        MeshField(dofs, part, slabs.times[: j + 1]) for part in history
                    ]
                    so_far = self._solution(mesh, fields, statistics) if j else None
                    raise failed_at(error, slab.span[0], so_far, history[0]) from None
                history[:, slab.numbers] = np.where(started, start.T, state.T)
                if j == 0:
                    history[0, slab.numbers] = state[:, 0]
                last = slab, state
                statistics = statistics.most(spent)
                report(j + 1, f"t = {slab.span[1]:.4g}")
        return self._solution(
            mesh, [MeshField(dofs, part, slabs.times) for part in history], statistics
        )


def _guessed(guess: Solution | None, slab: Slab) -> np.ndarray | None:
    """The fields that another wave has, at a slab's nodes, ``(n, 5)``."""
    if not isinstance(guess, WaveSolution) or slab.comm is not None:
        return None
    state = np.zeros((slab.dofs.N, len(FIELDS)))
    for column, field in enumerate(fields_of(guess).values()):
        state[:, column] = field.where_defined(slab.dofs.doflocs, state[:, column])
    return state
