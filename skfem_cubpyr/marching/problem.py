"""What all problems share: solving on a mesh, and marching one slab at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from .._checks import positive_number, sample
from .._errors import ConvergenceError
from .._mpi import Communicator, communicator, gathered, is_first, together
from .._progress import progress
from .._settings import LimitError
from .._types import Function
from ..assembly.dofs import HybridDofs
from ..fields.estimator import Estimate, bulk
from ..fields.field import Field, MeshField, ProductField
from ..fields.snapshots import Snapshot
from ..geometry.measures import curved_strength
from ..inputs.loads import Span
from ..inputs.properties import Property
from ..inputs.walls import Wall
from ..linalg.petsc import petsc
from ..mesh.hybrid import MeshHybrid4D, extruded_mesh, finer, slab_part, swept_from
from ..mesh.queries import comm_of, data_of, extrusion_of, named
from ..meshing.extrusion import Extrusion, checked_axis
from ..meshing.following import refine_like
from ..meshing.importing import imported
from ..meshing.spatial_mesh import SpaceInput
from ..results.solution import Solution, estimate_of, fields_of, mark_continued, relocated, state_of
from ..topology.mesh_data import BULGE, ROUNDING
from .discretisation import Discretisation
from .newton import NewtonError

_MOST_ROUNDS = 16
_BULK = 0.7
_CUTS = (4, 16)
S = TypeVar("S", bound=Solution)
Refiner = Callable[[MeshHybrid4D], MeshHybrid4D]

# While `refine_adaptively` calls the user's function: the solution of the round before.
previous: ContextVar[Solution | None] = ContextVar("previous", default=None)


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

    def solve_on(self, mesh: MeshHybrid4D, before: Snapshot | None, guess: Solution | None) -> S:
        """`solve`, with rules that are strong enough for the mesh's curved cells."""
        extrusion = extrusion_of(mesh)
        data = data_of(mesh) if extrusion is None else extrusion.solid.section
        if data.bends is not None:
            strength = max(gathered(data.comm, curved_strength(data, self.method.p)))
            if strength // 2 + 1 > self.method.cell_points():
                self.method = self.method._replace(intorder=strength)
        return self.solve(mesh, before, guess)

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


class Problem(ABC, Generic[S]):
    """An initial-value problem, apart from any mesh."""

    @abstractmethod
    def _run(self) -> Run[S]: ...

    def solve(self, mesh: MeshHybrid4D, guess: Solution | None = None) -> S:
        """The solution on any 4D mesh, found slab by slab.

        ``guess``, a solution on any mesh of the domain, is where iterations start.
        """
        comm = comm_of(mesh)
        with together(comm):
            check_mesh(mesh)
            if not (guess is None or isinstance(guess, Solution)):
                raise TypeError(f"guess must be a Solution, not a {type(guess).__name__}.")
            if comm is not None:
                petsc(comm)
            run = self._run()
            solution = run.solve_on(mesh, None, guess or previous.get())
            mark_continued(solution, run.restarted_from() is not None)
            run.finish()
        return solution

    def march(
        self,
        space: SpaceInput,
        times: ArrayLike,
        refine: Refiner | None = None,
        tol: float | None = None,
        *,
        thickness: float | None = None,
        merge: bool = False,
        name: str | None = None,
        curved: bool = True,
        comm: Communicator | None = None,
        move: Function | None = None,
    ) -> Iterator[S]:
        """Yield a solution for each interval of ``times``, and keep none.

        Parameters
        ----------
        space, thickness, merge, name, curved
            A mesh of space, as `MeshHybrid4D.init_extruded` takes it.
        refine
            Maps the mesh of one slab to a finer one. Each slab is refined on its own, so the mesh
            coarsens again behind a source.
        tol
            Refine each slab until its estimated error is at most this share of the solution, both
            in the energy norm.
        comm
            An MPI communicator, all of whose ranks call this alike. Each slab is shared out by the
            work on it, and each rank gets the solution on its part.
        move
            A moving domain: ``move(x)`` is the place ``(3, ...)`` at the time ``x[3]`` of the point
            ``x[:3]`` of ``space``. Each slab is moved before it is refined. From degree 2 on, its
            cells are curved to follow the move.
        """
        comm = None if comm is None else communicator(comm)
        with together(comm):
            times = checked_axis(times, "times")
            if not (refine is None or callable(refine)):
                raise TypeError(
                    "refine must be a function that takes a mesh and returns a finer one."
                )
            if tol is not None:
                positive_number(tol, "tol")
            if not (move is None or callable(move)):
                raise TypeError("move must be a function of x that gives (x, y, z).")
            whole = Extrusion(imported(space, thickness, merge, name, curved), times)
            if comm is not None and not (refine or tol) and whole.solid.ncells < comm.size:
                raise ValueError("space has fewer cells than there are ranks; use fewer ranks.")
            return _March(self._run(), refine, tol, move, comm).slabs(whole)


def _check_refined(coarse: MeshHybrid4D, mesh: object) -> None:
    if not isinstance(mesh, MeshHybrid4D):
        raise TypeError(f"refine must return a MeshHybrid4D, not a {type(mesh).__name__}.")
    before, after = (np.array([m.p.min(axis=1), m.p.max(axis=1)]) for m in (coarse, mesh))
    slack = 1e-9 * np.ptp(before, axis=0) + ROUNDING * abs(before)
    bends = data_of(coarse).bends
    if bends is not None:  # new vertices lie on the curved wall, beyond the old ones
        slack[:, :3] += BULGE * abs(bends.shifts).max(axis=1, initial=0)
    same = (abs(after - before) <= slack).all()
    solid = swept_from(mesh)
    if same and (solid is None or solid.p is not getattr(swept_from(coarse), "p", None)):
        same = abs(mesh.volumes().sum() / coarse.volumes().sum() - 1) < (1e-3 if bends else 1e-6)
    if not same:
        raise ValueError(
            "refine returned a mesh of another domain or other times. It must only refine or name "
            "the mesh that it is given, as mesh.refined_near(...) does."
        )
    check_mesh(mesh)


def _moved(mesh: MeshHybrid4D, move: Function, span: Span, degree: int) -> MeshHybrid4D:
    def along(axis: int, x: np.ndarray) -> np.ndarray:
        return np.broadcast_to(sample(move, x, "move", (3,))[axis], x.shape[1:])

    try:
        return mesh.morphed(*(partial(along, axis) for axis in range(3)), degree=degree)
    except ValueError as error:
        raise ValueError(
            f"move fails between t = {span[0]:.6g} and {span[1]:.6g}: {error}"
        ) from None


@dataclass
class _March(Generic[S]):
    """Makes each slab's mesh, and starts it from the end of the one before."""

    run: Run[S]
    refine: Refiner | None
    tol: float | None
    move: Function | None
    comm: Communicator | None
    before: Snapshot | None = None

    def _estimated(self, mesh: MeshHybrid4D) -> tuple[S, Estimate]:
        """On a whole mesh. Ranks share the solving, and then each estimates on all of it."""
        if self.comm is None:
            solution = self.run.solve_on(mesh, self.before, None)
            return solution, estimate_of(solution)
        solution = self.run.solve_on(mesh.distribute(self.comm), self.before, None)
        fields: list[Field] = []
        for field in fields_of(solution).values():
            dofs = HybridDofs(data_of(mesh), field.dofs.element, limited=False)
            values = field(dofs.doflocs)
            fields.append(MeshField(dofs, values, field.times))
        return solution, estimate_of(relocated(solution, mesh, fields))

    def _adapted(self, mesh: MeshHybrid4D, tol: float) -> S:
        """Solve, estimate and refine, from a mesh that is fine where the last slab ended fine."""
        start = self.before or self.run.restarted_from()
        if start is not None:
            mesh = finer(mesh, refine_like(data_of(mesh), start.data))
        for _ in range(_MOST_ROUNDS):
            solution, (squares, norm) = self._estimated(mesh)
            if squares.sum() <= (tol * norm) ** 2:
                return solution
            # Halving a cell leaves 4⁻ᵖ of its squared error; take no more cells than that needs.
            needed = 1.4 * (1 - (tol * norm) ** 2 / squares.sum())
            mesh = mesh.refined(bulk(data_of(mesh), squares, np.clip(needed, 0.2, _BULK)))
        left = float(np.sqrt(squares.sum()) / norm)
        raise ConvergenceError(
            f"After {_MOST_ROUNDS} rounds of refinement, the slab from t = {solution.times[0]:.6g} "
            f"still has a relative estimate of {left:.3g}. Raise tol, or smooth data that jump.",
            left,
            solution.u,
        )

    def _solve(self, mesh: MeshHybrid4D, span: Span) -> S:
        if self.move is not None:
            mesh = _moved(mesh, self.move, span, min(self.run.method.p, 2))
        check = partial(_check_refined, mesh)
        if self.refine is not None and self.comm is not None and self.tol is None:
            mesh = slab_part(mesh, self.refine, check, self.comm)
        elif self.refine is not None:
            mesh = self.refine(mesh)
            check(mesh)
        if self.tol is None:
            return self.run.solve_on(mesh, self.before, None)
        return self._adapted(mesh, self.tol)

    def _slab(self, step: Extrusion) -> S:
        """If Newton's method fails on a general slab, the step is cut into shorter ones."""
        span = step.times[0], step.times[1]
        for count in _CUTS:
            try:
                return self._solve(extruded_mesh(step), span)
            except NewtonError as error:
                if error.has_halved:
                    raise
            step = Extrusion(step.solid, np.linspace(*span, count + 1))
        return self._solve(extruded_mesh(step), span)

    def _advance(self, step: Extrusion, is_last: bool) -> S:
        start, end = step.times
        try:
            with together(self.comm):
                solution = self._slab(step)
                # Without refinement, a rank goes on with the cells that it has.
                stays = not (self.refine or self.tol or self.move or is_last) and all(
                    isinstance(f, ProductField) for f in fields_of(solution).values()
                )
                state = state_of(solution, end, None if stays else self.comm)
        except LimitError as error:
            lower = "lower the levels" if self.tol is None else "raise tol"
            raise LimitError(
                f"The slab from t = {start:.6g} to {end:.6g} is too large: shorten the "
                f"step, or {lower}. {error}"
            ) from None
        mark_continued(solution, self.before is not None or self.run.restarted_from() is not None)
        self.before = cast(Snapshot, state)
        return solution

    def _stage(self, stage: Extrusion, is_last: bool) -> Iterator[S]:
        if self.comm is not None and self.refine is None and self.tol is None:
            with together(self.comm):
                stage = extrusion_of(extruded_mesh(stage).distribute(self.comm)) or stage
        self.run.times = stage.times
        for j in range(stage.nsteps):
            yield self._advance(stage.step(j), j == stage.nsteps - 1 and not is_last)

    def slabs(self, whole: Extrusion) -> Iterator[S]:
        with progress("marching", whole.nsteps, is_first(self.comm)) as report:
            for stage in self.run.stages(whole):
                for solution in self._stage(stage, stage.times[-1] == whole.times[-1]):
                    end = solution.times[-1]
                    report(int(np.searchsorted(whole.times, end, "right")) - 1, f"t = {end:.4g}")
                    yield solution
                    del solution
        self.run.finish()
