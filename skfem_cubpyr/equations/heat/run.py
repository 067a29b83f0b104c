"""`Heat` as the solver runs it: its terms, and its joints, births and periodic state."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np

from ..._runtime.errors import UnsupportedError
from ...fields.field import Field, ProductField
from ...fields.lattices import Melted
from ...fields.recording import recorded
from ...fields.snapshots import Instant, Snapshot
from ...inputs.initial import Start, on_mesh
from ...inputs.loads import Span
from ...mesh.hybrid import MeshHybrid4D, mesh_from, swept_from
from ...mesh.queries import comm_of, data_of
from ...meshing.extrusion import Extrusion
from ...meshing.slabs import sides_at, time_slack
from ...reference.shape import MAX_FACETS
from ...results.solution import SolverStatistics, contents_of, fields_of
from ...slabs.discretisation import Discretisation
from ...slabs.edges import Edge
from ...slabs.equation import SWEPT, Equation
from ...slabs.hand_over import Source
from ...slabs.newton import NewtonError
from ...slabs.run import Run
from ...slabs.schemes import Radau
from ...slabs.watching import Watcher
from ...topology.mesh_data import MeshData, Names
from .beds import edge_in, lowest_solidus
from .bounds import Bounds
from .deposition import new_cells
from .inputs import HeatInputs
from .periodic import PeriodicState
from .solution import Books, HeatSolution, heat_solution, with_bounds
from .terms import equation_of
from .watcher import HeatWatcher

_ROOM = 10.0, 50.0  # temperatures in °C, at which hardly any surroundings are in kelvin
_BORNE_OUT = 0.01  # of the powder that melts in a slab: what its equations may have wrong
_MOST_TRIALS = 8  # of a slab, and one more for each step in it


class HeatRun(Run[HeatSolution]):
    conserves = True

    def __init__(self, given: Mapping[str, object], method: Discretisation) -> None:
        super().__init__(given, method, Radau(method.p))
        self.heat = HeatInputs(given)
        self.deliveries.watch(self.heat.drivers)
        self.birth: float | None = None  # in a march that deposits, the start of the stage
        self.may_be_celsius = self.heat.sigma < 1e-3
        self.melted = Melted()  # as the equations of the present slab have it

    def arguments(self) -> tuple[object, Callable[[], Equation]]:
        heat = HeatInputs(self.given)
        return heat.key, partial(self._adopt, heat)

    def _adopt(self, heat: HeatInputs) -> Equation:
        heat.contact.go_on_from(self.heat.contact)
        self.heat = heat
        return equation_of(heat, self.method.p, lambda: self.melted)

    def initial(self, mesh: MeshHybrid4D) -> list[Start]:
        return [on_mesh(self.heat.initial, mesh)]

    def restarted_from(self) -> Snapshot | None:
        return self.heat.initial if isinstance(self.heat.initial, Snapshot) else None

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

    def _deposits(self, span: Span) -> bool:
        """Whether the mesh's new cells arrive in this span, and have not come before."""
        return self.birth is None or span[0] <= self.birth + time_slack(span)

    def sources(
        self, starts: list[Start], data: MeshData, span: Span, sides: np.ndarray | None
    ) -> list[Source]:
        deposition = self.heat.deposition
        if deposition is None or not self._deposits(span):
            return [Source(starts, sides, exact=True)]
        is_new, arriving = new_cells(data), [deposition.temperature]
        if sides is None:
            return [Source(starts, None, ~is_new, True), Source(arriving, None, is_new, True)]
        is_new = is_new[sides // MAX_FACETS]
        return [
            Source(starts, sides[~is_new], None, True),
            Source(arriving, sides[is_new], None, True),
        ]

    def own_names(self, mesh: MeshHybrid4D) -> Names:
        """Also the sides that material passes."""
        names, data = super().own_names(mesh), data_of(mesh)
        if swept_from(mesh) is None:
            span = data.span()
            ends = [names.sides["initial"], sides_at(data, span[1], time_slack(span))[0]]
            names.sides[SWEPT] = np.setdiff1d(data.outer, np.concatenate(ends))
        return names

    def watcher(self, starts: list[Start]) -> Watcher:
        return HeatWatcher(self.heat, self.deliveries, Bounds(self.heat))

    def solve(
        self, mesh: MeshHybrid4D, starts: list[Start], guesses: Sequence[Field]
    ) -> HeatSolution:
        mesh = self._domain(mesh)
        if self.heat.material.beds:
            solution = self._in_powder(mesh, starts, guesses)
        elif 3 in mesh.periodic_axes:
            solution = self._periodic(mesh)
        else:
            solution = super().solve(mesh, starts, guesses)
        self._check_scale()
        return solution

    def _in_powder(
        self, mesh: MeshHybrid4D, starts: list[Start], guesses: Sequence[Field]
    ) -> HeatSolution:
        """Solve until the powder that the equations take for dense is that which has melted."""
        if mesh.periodic_axes:
            raise UnsupportedError("A Powder needs a mesh that is not periodic.")
        state = starts[0] if isinstance(starts[0], Snapshot) else self.given["initial"]
        self.melted = (isinstance(state, (Snapshot, Instant)) and state.melted) or Melted()
        for trial in count(1):
            solution = super().solve(mesh, starts, guesses)
            found, times = contents_of(solution).melted, solution.times[1:]
            assert found is not None
            misfit = max(bed.misfit(self.melted, found, times) for bed in self.heat.material.beds)
            if misfit <= _BORNE_OUT:
                break
            if trial >= _MOST_TRIALS + len(times):
                raise NewtonError(
                    f"The powder that melts from t = {solution.times[0]:.6g} on has not settled: "
                    f"{misfit:.0%} of it still changes. March in shorter steps.",
                    misfit,
                )
            self.melted = found
            guesses = [] if comm_of(mesh) else list(fields_of(solution).values())
        return solution

    def _melted_by(self, field: Field) -> Melted | None:
        """Each trial of a slab is read on the same lattice, so that they can agree."""
        if not self.heat.material.beds:
            return None
        lattice = self.melted.during.lattice if self.melted.during else None
        readings = recorded(field, lowest_solidus(self.heat.material.beds), lattice)
        return replace(self.melted, during=readings)

    def edge(self, solution: HeatSolution) -> Edge | None:
        melted, (field,) = contents_of(solution).melted, fields_of(solution).values()
        if melted is None or not isinstance(field, ProductField):
            return None
        return edge_in(self.heat.material.beds, melted, self.heat.beams, field)

    def _periodic(self, mesh: MeshHybrid4D) -> HeatSolution:
        """Each period is solved more exactly than the state is wanted, since its errors add up."""
        options = self.method.options
        stricter = replace(options, tol=max(options.tol / 10, 1e-12))
        self.method = replace(self.method, options=stricter)
        state = PeriodicState(self, self.heat, max(100 * options.tol, 1e-9))
        extrusion = self.product(mesh, [])
        return state.on_any_cells(mesh) if extrusion is None else state.on_product(mesh, extrusion)

    def _check_scale(self) -> None:
        for wall, _, _, ambient, _ in self.heat.exchanges:
            if (
                self.may_be_celsius
                and wall.kind == "radiation"
                and _ROOM[0] <= ambient.lowest <= _ROOM[1]
            ):
                self.may_be_celsius = False
                warnings.warn(
                    f"{ambient.name} is {ambient.lowest:.6g}, which looks like °C. Radiation needs "
                    "all temperatures of the problem in kelvin: add 273.15 to each.",
                    stacklevel=2,
                )

    def solution(
        self,
        watcher: Watcher,
        mesh: MeshHybrid4D,
        fields: list[Field],
        statistics: SolverStatistics,
    ) -> HeatSolution:
        assert isinstance(watcher, HeatWatcher)
        ledger = watcher.ledger
        books = Books(ledger.initial_heat, ledger.balance(), self.heat.material, self.heat)
        solution = heat_solution(mesh, fields[0], statistics, books, self.method.intorder)
        contents_of(solution).overshoot = watcher.overshoot
        contents_of(solution).melted = self._melted_by(fields[0])
        return with_bounds(solution, watcher.bounds.shown)
