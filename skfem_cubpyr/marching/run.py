"""What the march and the walk over slabs need of an equation."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from .._mpi import gathered
from ..fields.field import Field
from ..fields.snapshots import Snapshot
from ..geometry.measures import curved_strength
from ..inputs.properties import Property
from ..inputs.walls import Wall
from ..mesh.hybrid import MeshHybrid4D
from ..mesh.queries import data_of, extrusion_of, named
from ..meshing.extrusion import Extrusion
from ..results.solution import Solution, fields_of
from ..topology.mesh_data import MeshData
from .discretisation import Discretisation

S = TypeVar("S", bound=Solution)


def check_mesh(mesh: object) -> None:
    """Refuse a mesh that a solver cannot start on."""
    if not isinstance(mesh, MeshHybrid4D):
        raise TypeError(
            f"mesh must be a MeshHybrid4D, not a {type(mesh).__name__}; "
            "MeshHybrid4D.init_extruded makes one of a 3D mesh."
        )
    if product_of(mesh, [], []) is not None:
        return
    data = data_of(mesh)
    start = named(data.names.sides, "initial", "boundary, needed for the initial values:")
    if len(data.classify(start)["final"]):
        raise ValueError(
            "The boundary 'initial' lies at the end of time, as after a reflection. Swap the names "
            "with with_boundaries({'initial': 'final', 'final': 'initial'})."
        )


def product_of(
    mesh: MeshHybrid4D, walls: Iterable[Wall], properties: Iterable[Property]
) -> Extrusion | None:
    """The mesh as an unrefined extrusion, if it is one and none of their names varies in time."""
    extrusion = extrusion_of(mesh)
    if extrusion is None:
        return None
    sides, cells = extrusion.passing
    boundaries = {"initial", "lateral", *(wall.name for wall in walls)}
    subdomains = {key for p in properties for key in p.regions.keys or ()}
    varying = sides.keys() & boundaries or cells.keys() & subdomains
    return None if varying else extrusion


class Run(ABC, Generic[S]):
    """A problem's checked data, and what its solver keeps from one mesh to the next."""

    method: Discretisation
    times: np.ndarray | None = None  # of a march, which tell whether a factorisation will pay
    keeps_errors = False  # whether errors add up from step to step, as a wave's do
    conserves = False  # whether its balance holds however roughly a step is solved

    def solve_on(self, mesh: MeshHybrid4D, before: Snapshot | None, guess: Solution | None) -> S:
        """`solve`, with rules that are strong enough for the mesh's curved cells."""
        extrusion = extrusion_of(mesh)
        data = data_of(mesh) if extrusion is None else extrusion.solid.section
        if data.bends is not None:
            strength = max(gathered(data.comm, curved_strength(data, self.method.p)))
            if strength // 2 + 1 > self.method.cell_points():
                self.method = replace(self.method, intorder=strength)
        return self.solve(mesh, before, guess)

    def readings(self, solution: S, read: Callable[[Field], np.ndarray]) -> list[np.ndarray]:
        """For each unknown whose error in time counts, the columns that its fields ``read``."""
        return [read(next(iter(fields_of(solution).values())))]

    def diffusivity(self, data: MeshData, cell: int, x: np.ndarray, u: float) -> float:
        """How fast a beam's heat spreads at a point ``(4, 1, 1)`` of a cell, at the value u."""
        return 0.0

    def shortest_start(self, stage: Extrusion) -> float:
        """The length below which the first steps of a stage gain nothing."""
        return 0.0

    def settle(self, accepted: bool) -> None:
        """Learn whether the last solution is kept. From the first call on, each is on trial."""

    def stages(self, whole: Extrusion) -> Iterator[Extrusion]:
        """The parts of a march, one after another, each with a 3D mesh of its own."""
        yield whole

    @abstractmethod
    def solve(self, mesh: MeshHybrid4D, before: Snapshot | None, guess: Solution | None) -> S:
        """The solution that starts from the state ``before``, or else from the initial values."""

    @abstractmethod
    def restarted_from(self) -> Snapshot | None:
        """The initial values, if they are the state of another solution."""

    @abstractmethod
    def finish(self) -> None:
        """Warn of what only the whole run can show."""
