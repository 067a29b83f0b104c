"""March through given times, making each slab's mesh in turn."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Generic, cast

import numpy as np

from .._runtime.checks import sample
from .._runtime.dependence import at_time
from .._runtime.errors import ConvergenceError
from .._runtime.mpi import Communicator, is_first, together
from .._runtime.progress import progress
from .._runtime.settings import LimitError
from .._runtime.types import Function
from ..assembly.dofs import HybridDofs
from ..fields.estimator import Estimate, bulk
from ..fields.field import Field, MeshField, ProductField
from ..fields.snapshots import Snapshot
from ..mesh.hybrid import MeshHybrid4D, finer, mesh_from, slab_part, swept_from
from ..mesh.queries import data_of, extrusion_of, space_dim
from ..meshing.extrusion import Extrusion
from ..meshing.following import refine_like
from ..meshing.solid import Solid
from ..results.solution import contents_of, estimate_of, fields_of, relocated, state_of
from ..slabs.newton import NewtonError
from ..slabs.run import Run, S, check_mesh, needs_cells_in_time
from ..topology.mesh_data import BULGE, ROUNDING

_MOST_ROUNDS = 16  # of refinement for one slab; a tol that needs more chases a jump in the data
_BULK = 0.7  # of the squared error: the most that one round marks, since more is nearly uniform
_CUTS = (4, 16)  # the steps into which a slab is cut, in turn, if Newton's method fails on it
Refiner = Callable[[MeshHybrid4D], MeshHybrid4D]


def _check_refined(coarse: MeshHybrid4D, mesh: object) -> None:
    if not isinstance(mesh, MeshHybrid4D):
        raise TypeError(f"refine must return a MeshHybrid4D, not a {type(mesh).__name__}.")
    if space_dim(coarse) < space_dim(mesh):
        raise needs_cells_in_time("A refine without in_time=False")
    given, refined = extrusion_of(coarse), extrusion_of(mesh)
    if given is not None and refined is not None and np.array_equal(given.times, refined.times):
        is_same = (given.solid.base or given.solid).p is (refined.solid.base or refined.solid).p
        if is_same and given.move in (refined.move, None):
            return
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


@dataclass(frozen=True)
class GivenMove:
    """A user's function as a `Move`, of a mesh with ``dim`` axes. It may give only those."""

    function: Function
    degree: int
    dim: int
    slides = False

    def __call__(self, x: np.ndarray) -> np.ndarray:
        given = self.function(at_time(x[: self.dim], x[3]))
        if isinstance(given, np.ndarray) and given.shape == x.shape[1:]:
            given = [given]
        count = 3 if np.iterable(given) and len(given) == 3 else self.dim
        moved = np.broadcast_to(sample(given, x, "move", (count,)), x[:count].shape)
        if moved[self.dim :].any():
            raise ValueError(
                f"move leaves the {self.dim}D mesh's own axes. Keep the other coordinates at 0, or "
                "use a 3D mesh or a thickness."
            )
        return np.concatenate([moved[: self.dim], x[self.dim : 3]])


@dataclass
class March(Generic[S]):
    """Makes each slab's mesh, and starts it from the end of the one before."""

    run: Run[S]
    refine: Refiner | None
    tol: float | None
    move: Function | None
    comm: Communicator | None
    before: Snapshot | None = None
    last: S | None = None  # for the error that may end the march

    def _estimated(self, mesh: MeshHybrid4D) -> tuple[S, Estimate]:
        """Solve on a whole mesh. Ranks share the solving, and each estimates on all of it."""
        if self.comm is None:
            solution = self.run.solve_on(mesh, self.before, None)
            return solution, estimate_of(solution)
        solution = self.run.solve_on(mesh.distribute(self.comm), self.before, None)
        fields: list[Field] = []
        for field in fields_of(solution).values():
            dofs = HybridDofs(data_of(mesh), field.dofs.element, limited=False)
            fields.append(MeshField(dofs, field(dofs.doflocs), field.times))
        return solution, estimate_of(relocated(solution, mesh, fields))

    def _adapted(self, mesh: MeshHybrid4D, tol: float) -> S:
        """Solve, estimate and refine, from a mesh that is fine where the last slab ended fine."""
        start = self.before or self.run.restarted_from()
        if start is not None:
            mesh = finer(mesh, refine_like(data_of(mesh), start.data))
        overshoot = np.inf
        for _ in range(_MOST_ROUNDS):
            solution, (squares, norm) = self._estimated(mesh)
            # What was cut off at a bound is error too, unless it is that of a jump, which stays.
            before, overshoot = overshoot, contents_of(solution).overshoot
            is_held = overshoot <= tol / 3 or overshoot > 0.9 * before
            if squares.sum() <= (tol * norm) ** 2 and is_held:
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

    def move_of(self, solid: Solid) -> GivenMove | None:
        """The user's move. Curved cells follow it with their middle nodes, at any degree."""
        degree = 2 if solid.bends else min(self.run.method.p, 2)
        return self.move and GivenMove(self.move, degree, solid.dim)

    def _solve(self, step: Extrusion) -> S:
        mesh = mesh_from(replace(step, move=self.move_of(step.solid)))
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
                return self._solve(step)
            except NewtonError as error:
                if error.has_halved:
                    raise
            step = Extrusion(step.solid, np.linspace(*span, count + 1))
        return self._solve(step)

    def commit(self, solution: S, joins: bool) -> None:
        """Start the next slab from this one. Unless it ``joins`` them, ranks keep their cells."""
        stays = all(isinstance(field, ProductField) for field in fields_of(solution).values())
        state = state_of(solution, solution.times[-1], None if stays and not joins else self.comm)
        contents_of(solution).is_continued = (self.before or self.run.restarted_from()) is not None
        self.before, self.last = cast(Snapshot, state), solution if stays else None

    def read(self) -> bool:
        """Whether the user's code may have changed a datum since the last slab, on any rank."""
        with together(self.comm):
            return self.before is not None and self.run.read(self.comm)

    def distributed(self, stage: Extrusion) -> Extrusion:
        """This rank's part."""
        if self.comm is None:
            return stage
        return extrusion_of(mesh_from(stage).distribute(self.comm)) or stage

    def stage(self, stage: Extrusion, is_last: bool) -> Iterator[S]:
        refines = bool(self.refine or self.tol)
        with together(self.comm):
            stage = stage if refines else self.distributed(stage)
        self.run.times = stage.times
        for j, (start, end) in enumerate(pairwise(stage.times)):
            self.read()
            try:
                with together(self.comm):
                    solution = self._slab(stage.step(j))
                    self.commit(solution, refines or (j == stage.nsteps - 1 and not is_last))
            except ConvergenceError as error:
                error.solution = error.solution or self.last
                raise
            except LimitError as error:
                lower = "lower the levels" if self.tol is None else "raise tol"
                raise LimitError(
                    f"The slab from t = {start:.6g} to {end:.6g} is too large: shorten the "
                    f"step, or {lower}. {error}"
                ) from None
            yield solution
            del solution

    def slabs(self, whole: Extrusion) -> Iterator[S]:
        with progress("marching", 100 * whole.nsteps, is_first(self.comm)) as report:
            for stage in self.run.stages(whole):
                for solution in self.stage(stage, stage.times[-1] == whole.times[-1]):
                    end = solution.times[-1]
                    steps = np.interp(end, whole.times, np.arange(len(whole.times)))
                    report(100 * float(steps), f"t = {end:.4g}")
                    yield solution
                    del solution
        self.run.finish()
