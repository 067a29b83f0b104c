"""Solve for waves on a mesh, by product slabs where they serve and by general ones elsewhere."""

from collections.abc import Callable
from typing import cast

import numpy as np

from ..._errors import UnsupportedError
from ...element.elements import ElementHybrid4D
from ...fields.field import Field
from ...fields.snapshots import Snapshot
from ...inputs.initial import Start, on_mesh
from ...inputs.loads import Span
from ...marching.discretisation import Discretisation
from ...marching.general_slabs import GeneralHistory, GeneralSlab, RepeatedSlabs, Slab
from ...marching.product_slabs import ProductHistory, Step, fractions
from ...marching.run import Run, product_of
from ...marching.walk import Values, walk
from ...mesh.hybrid import MeshHybrid4D
from ...mesh.queries import data_of
from ...meshing.editing import renamed
from ...meshing.extrusion import Extrusion
from ...results.solution import Solution, SolverStatistics, fields_of, make_solution
from ...topology.mesh_data import MeshData, Names
from .general import RIGID, STRESSES, Systems, WaveSlab
from .inputs import WaveInputs
from .product import WaveSteps
from .solution import WaveSolution, with_medium

FIELDS = ("displacement", "velocity", *STRESSES)


class WaveRun(Run[WaveSolution]):
    keeps_errors = True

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
        elements = [ElementHybrid4D(self.method.p)] * len(FIELDS)
        history = GeneralHistory(mesh, self._with_own_names(mesh), elements)
        return walk(history, _OnAnyCells(self, *start, guess))

    def readings(
        self, solution: WaveSolution, read: Callable[[Field], np.ndarray]
    ) -> list[np.ndarray]:
        """Where the displacement passes through zero it looks straight, and the velocity bends."""
        u, v = (read(fields_of(solution)[name]) for name in FIELDS[:2])
        return [np.hstack([u, u[0] + np.ptp(solution.times) / 2 * (v - v[0])])]

    def restarted_from(self) -> Snapshot | None:
        return self.wave.initial if isinstance(self.wave.initial, Snapshot) else None

    def finish(self) -> None:
        """A wave has nothing to warn of."""

    def _on_product(
        self, mesh: MeshHybrid4D, extrusion: Extrusion, displacement: Start, velocity: Start
    ) -> WaveSolution:
        if self.steps is None or self.steps.solid is not extrusion.solid:
            times = extrusion.times if self.times is None else self.times
            self.steps = WaveSteps(self.wave, self.method, extrusion.solid, times)
        history = ProductHistory(mesh, extrusion, [self.steps.dofs] * 2)
        span = next(iter(history)).span
        return walk(history, _OnProduct(self, self.steps, displacement, velocity, span))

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


class _Stepper:
    def __init__(self, run: WaveRun) -> None:
        self.run = run

    def solution(
        self, mesh: MeshHybrid4D, fields: list[Field], statistics: SolverStatistics
    ) -> WaveSolution:
        named = dict(zip(FIELDS, fields, strict=False))
        solution = make_solution(WaveSolution, mesh, named, statistics, self.run.method.intorder)
        return with_medium(solution, self.run.wave.medium)


class _OnProduct(_Stepper):
    def __init__(
        self, run: WaveRun, steps: WaveSteps, displacement: Start, velocity: Start, span: Span
    ) -> None:
        super().__init__(run)
        self.steps = steps
        t = span[0]
        self.u = np.where(steps.free, steps.nodal(displacement, t), steps.dirichlet.values(span, t))
        self.v = steps.nodal(velocity, t)
        for nodes, datum in steps.dirichlet.data:
            self.v[nodes] *= datum.varies

    def advance(self, step: Step) -> tuple[Values, SolverStatistics]:
        s = fractions(self.run.method.p)[1:]
        u, v, statistics = self.steps.advance(step.span, self.u, self.v, s)
        layers = np.vstack([self.u, u]), np.vstack([self.v, v])
        self.u, self.v = u[-1], v[-1]
        return layers, statistics


class _OnAnyCells(_Stepper):
    def __init__(
        self, run: WaveRun, displacement: Start, velocity: Start, guess: Solution | None
    ) -> None:
        super().__init__(run)
        self.initial, self.guess = (displacement, velocity), guess
        self.is_first = True

    def advance(self, general: GeneralSlab) -> tuple[Values, SolverStatistics]:
        run, slab, inherited = self.run, general.parts[0], general.inherited[0]
        equations = WaveSlab(run.wave, run.method, slab)
        started, start = equations.initial_state(*self.initial)
        start[inherited] = np.transpose(general.previous)[inherited]
        started |= inherited
        guess = _guessed(self.guess, slab)
        state, statistics = equations.solve(run.repeats, started, start, general.floor, guess)
        shown = np.where(started, start.T, state.T)
        if self.is_first:
            shown[0], self.is_first = state[:, 0], False
        return list(shown), statistics


def _guessed(guess: Solution | None, slab: Slab) -> np.ndarray | None:
    """The fields that another wave has, at a slab's nodes, ``(n, 5)``."""
    if not isinstance(guess, WaveSolution) or slab.comm is not None:
        return None
    state = np.zeros((slab.dofs.N, len(FIELDS)))
    for column, field in enumerate(fields_of(guess).values()):
        state[:, column] = field.where_defined(slab.dofs.doflocs, state[:, column])
    return state
