"""Solve for waves on a mesh, by product slabs where they serve and by general ones elsewhere."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from ..._runtime.errors import UnsupportedError
from ...element.elements import ElementHybrid4D
from ...fields.field import Field
from ...fields.snapshots import Snapshot
from ...inputs.initial import Start, on_mesh
from ...mesh.hybrid import MeshHybrid4D
from ...mesh.queries import data_of
from ...refinement.editing import renamed
from ...results.solution import SolverStatistics, fields_of, make_solution
from ...slabs.discretisation import Discretisation
from ...slabs.equation import Equation
from ...slabs.general_history import GeneralHistory, GeneralSlab, Slab
from ...slabs.run import Run
from ...slabs.schemes import Gauss
from ...slabs.walk import Values, walk
from ...slabs.watching import Watcher
from ...topology.mesh_data import Names
from .general import RIGID, STRESSES, WaveSlab
from .inputs import WaveInputs
from .solution import WaveSolution, with_medium
from .terms import equation_of

FIELDS = ("displacement", "velocity", *STRESSES)


class WaveRun(Run[WaveSolution]):
    keeps_errors = True

    def __init__(self, given: Mapping[str, object], method: Discretisation) -> None:
        super().__init__(given, method, Gauss(method.p))
        self.wave = WaveInputs(given)

    def arguments(self) -> tuple[object, Callable[[], Equation]]:
        wave = WaveInputs(self.given)
        return wave.key, partial(self._adopt, wave)

    def _adopt(self, wave: WaveInputs) -> Equation:
        self.wave = wave
        return equation_of(wave, self.method.p)

    def initial(self, mesh: MeshHybrid4D) -> list[Start]:
        return [on_mesh(self.wave.initial, mesh), on_mesh(self.wave.initial_velocity, mesh)]

    def solve(
        self, mesh: MeshHybrid4D, starts: list[Start], guesses: Sequence[Field]
    ) -> WaveSolution:
        if 3 in mesh.periodic_axes:
            raise UnsupportedError(
                "Wave needs a start, and this mesh is periodic in time. Solve on an open one until "
                "damping has settled the wave, or write a form of your own."
            )
        watcher, extrusion = self.watcher(starts), self.product(mesh, starts)
        if extrusion is not None:
            return self.on_product(mesh, extrusion, starts[:2], [], watcher)
        data = data_of(mesh)
        named = renamed(data, self.own_names(mesh), data.part)
        history = GeneralHistory(mesh, named, [ElementHybrid4D(self.method.p)] * len(FIELDS))
        return walk(
            history,
            _OnAnyCells(self, starts[0], starts[1], guesses),
            partial(self.solution, watcher),
        )

    def layers(
        self, solution: WaveSolution, read: Callable[[Field], np.ndarray]
    ) -> list[np.ndarray]:
        """Where the displacement passes through zero it looks straight, and the velocity bends."""
        u, v = (read(fields_of(solution)[name]) for name in FIELDS[:2])
        return [np.hstack([u, u[0] + np.ptp(solution.times) / 2 * (v - v[0])])]

    def lost_between(self, before: WaveSolution, after: WaveSolution) -> float:
        """A change of the energy is twice that of the amplitude, which is half of the range."""
        if fields_of(before)["displacement"].dofs is fields_of(after)["displacement"].dofs:
            return 0.0
        old, new = (float(solution.energy(after.times[0])) for solution in (before, after))
        return abs(new - old) / (4 * max(old, new)) if old else 0.0

    def restarted_from(self) -> Snapshot | None:
        return self.wave.initial if isinstance(self.wave.initial, Snapshot) else None

    def own_names(self, mesh: MeshHybrid4D) -> Names:
        """Also the rigid walls."""
        names, data = super().own_names(mesh), data_of(mesh)
        taken = [names.sides[wall.name] for wall in self.wave.walls if wall.kind != "neumann"]
        lateral = data.classify(data.outer)["lateral"]
        names.sides[RIGID] = np.setdiff1d(lateral, np.concatenate([names.sides["initial"], *taken]))
        return names

    def solution(
        self,
        watcher: Watcher,
        mesh: MeshHybrid4D,
        fields: list[Field],
        statistics: SolverStatistics,
    ) -> WaveSolution:
        named = dict(zip(FIELDS, fields, strict=False))
        solution = make_solution(WaveSolution, mesh, named, statistics, self.method.intorder)
        return with_medium(solution, self.wave.medium)


class _OnAnyCells:
    """The first-order system, slab after slab."""

    def __init__(
        self, run: WaveRun, displacement: Start, velocity: Start, guesses: Sequence[Field]
    ) -> None:
        self.run, self.initial, self.guesses = run, (displacement, velocity), guesses
        self.is_first = True

    def advance(self, general: GeneralSlab) -> tuple[Values, SolverStatistics]:
        run, slab, inherited = self.run, general.parts[0], general.inherited[0]
        equations = WaveSlab(run.wave, run.equation.parameters, run.method, slab)
        started, start = equations.initial_state(*self.initial)
        start[inherited] = np.transpose(general.previous)[inherited]
        started |= inherited
        guess = _guessed(self.guesses, slab)
        state, statistics = equations.solve(run.repeats, started, start, general.floor, guess)
        shown = np.where(started, start.T, state.T)
        if self.is_first:
            shown[0], self.is_first = state[:, 0], False
        return list(shown), statistics


def _guessed(guesses: Sequence[Field], slab: Slab) -> np.ndarray | None:
    """The fields that another wave has, at a slab's nodes, ``(n, 5)``."""
    if len(guesses) not in (2, len(FIELDS)):
        return None
    state = np.zeros((slab.dofs.N, len(FIELDS)))
    for column, field in enumerate(guesses):
        state[:, column] = field.where_defined(slab.dofs.doflocs, state[:, column])
    return state
