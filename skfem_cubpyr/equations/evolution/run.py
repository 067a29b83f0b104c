"""`Evolution` as the solver runs it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._runtime.dependence import at_time
from ..._runtime.errors import UnsupportedError
from ..._runtime.mpi import Communicator, gathered
from ...fields.field import Field
from ...fields.snapshots import Snapshot
from ...inputs.initial import Start, on_mesh
from ...mesh.hybrid import MeshHybrid4D
from ...mesh.queries import comm_of, data_of, extrusion_of
from ...results.solution import Solution, SolverStatistics, make_solution
from ...slabs.discretisation import Discretisation
from ...slabs.equation import Equation
from ...slabs.run import Run
from ...slabs.schemes import Radau
from ...slabs.system import NotFiniteError
from ...slabs.watching import Watcher
from .inputs import EvolutionInputs
from .posedness import Direction, is_saddle
from .terms import Terms


def _any_point(mesh: MeshHybrid4D) -> np.ndarray:
    extrusion = extrusion_of(mesh)
    if extrusion is None:
        mine = data_of(mesh).p[:, :1]
    else:
        mine = at_time(extrusion.solid.p[:, :1], extrusion.times[0])
    return np.hstack(gathered(comm_of(mesh), mine))[:, :1]


class EvolutionRun(Run[Solution]):
    def __init__(
        self, given: Mapping[str, object], inputs: EvolutionInputs, method: Discretisation
    ) -> None:
        super().__init__(given, method, Radau(method.p))
        self.inputs = inputs
        self.interpolates = True
        self.is_checked = False
        if not inputs.parameter_names:
            self._settle(None)
            self.read()

    def _inputs(self, point: np.ndarray | None, is_complex: bool) -> EvolutionInputs:
        return EvolutionInputs(self.given, self.inputs.is_backward, point, is_complex)

    def _settle(self, point: np.ndarray | None) -> None:
        """Whether the fields are complex."""
        self.inputs = self._inputs(point, False)
        if not self.inputs.is_complex and Terms(self.inputs).is_complex:
            self.inputs = self._inputs(point, True)

    def begin(self, mesh: MeshHybrid4D, comm: Communicator | None) -> None:
        self._settle(_any_point(mesh))
        super().begin(mesh, comm)

    def arguments(self) -> tuple[object, Callable[[], Equation]]:
        terms = Terms(self._inputs(self.inputs.point, self.inputs.is_complex))
        if terms.is_complex != self.inputs.is_complex:
            raise ValueError(
                "The form or a datum has become complex in a march of real fields. Make initial "
                "complex too, such as 0j."
            )
        key = terms.key, terms.is_complex, self.interpolates
        return key, partial(terms.equation, self.interpolates)

    def initial(self, mesh: MeshHybrid4D) -> list[Start]:
        return [on_mesh(initial, mesh) for initial in self.inputs.initial]

    def restarted_from(self) -> Snapshot | None:
        return next((start for start in self.inputs.initial if isinstance(start, Snapshot)), None)

    def watcher(self, starts: list[Start]) -> Watcher:
        if self.is_checked:
            return super().watcher(starts)
        self.is_checked = True
        return Direction(self.deliveries, self.equation, self.inputs.names, self.inputs.is_backward)

    def solve(self, mesh: MeshHybrid4D, starts: list[Start], guesses: Sequence[Field]) -> Solution:
        if 3 in mesh.periodic_axes:
            raise UnsupportedError("Evolution needs a start, and this mesh is periodic in time.")
        if is_saddle(self.equation) and comm_of(mesh) is not None:
            raise UnsupportedError(
                "A saddle point, such as a flow with its pressure, runs on one rank."
            )
        try:
            return super().solve(mesh, starts, guesses)
        except NotFiniteError:
            if not self.interpolates:
                raise
        # A law such as u log u may hold inside the cells, though not at a wall's nodes.
        self.interpolates = False
        self.read(comm_of(mesh))
        return super().solve(mesh, starts, guesses)

    def solution(
        self,
        watcher: Watcher,
        mesh: MeshHybrid4D,
        fields: list[Field],
        statistics: SolverStatistics,
    ) -> Solution:
        inputs = self.inputs
        unknowns = [
            replace(unknown, evolves=field.components.start in self.equation.evolving)
            for unknown, field in zip(inputs.unknowns, inputs.layout.fields, strict=True)
        ]
        named = dict(zip(inputs.names, fields, strict=True))
        return make_solution(Solution, mesh, named, statistics, self.method.intorder, unknowns)
