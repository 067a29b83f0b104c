"""What all problems share: solving on a mesh, and marching one slab at a time."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from contextvars import ContextVar
from functools import partial
from typing import Generic

from numpy.typing import ArrayLike

from .._runtime.checks import positive_number, whole_number
from .._runtime.dependence import at_opposite_time
from .._runtime.kinds import check_class, check_kind
from .._runtime.mpi import Communicator, communicator, together
from .._runtime.settings import real_array
from .._runtime.types import Function
from ..linalg.petsc import petsc
from ..mesh.hybrid import MeshHybrid4D, mesh_from
from ..mesh.queries import comm_of
from ..meshing.extrusion import Extrusion, checked_axis
from ..meshing.importing import imported
from ..meshing.spatial_mesh import SpaceInput
from ..results.solution import Solution, contents_of
from ..slabs.run import Run, S, check_mesh, needs_cells_in_time
from .accuracy import AccurateMarch
from .backwards import mirrored_slabs, refined_mirrored
from .march import March, Refiner
from .meshes import DEEPEST

_FINEST = 1e-10  # accuracy, below which rounding shows in the estimate
# While `refine_adaptively` calls the user's function: the solution of the round before.
previous: ContextVar[Solution | None] = ContextVar("previous", default=None)


def _check_options(
    refine: object, tol: float | None, move: object, accuracy: float | None, levels: int | None
) -> None:
    if not (refine is None or callable(refine)):
        raise TypeError("refine must be a function that takes a mesh and returns a finer one.")
    check_kind("move", move, "x")
    check_class("refine", refine, "a mesh")
    if tol is not None:
        positive_number(tol, "tol")
    if not (move is None or callable(move)):
        raise TypeError("move must be a function of x that gives (x, y, z).")
    if accuracy is None and levels is not None:
        raise ValueError("levels limits how far accuracy refines, so give an accuracy too.")
    if accuracy is not None and (refine or tol):
        raise ValueError("accuracy chooses the mesh; leave refine and tol out, or accuracy.")


def _check_accuracy(accuracy: float, tol: float) -> None:
    least = max(tol, _FINEST)
    if not least <= positive_number(accuracy, "accuracy") < 1:
        raise ValueError(
            f"accuracy is a share of the solution's range, such as 0.01. With this tol it can be "
            f"from {least:g} up to 1, not {accuracy:g}."
        )


class Problem(ABC, Generic[S]):
    """An initial-value problem, apart from any mesh."""

    @abstractmethod
    def _run(self) -> Run[S]: ...

    def _backward_run(self) -> Run[S]:
        """The run of the problem in the time −t."""
        raise ValueError(
            f"times must increase for a {type(self).__name__}; only an Evolution marches backwards."
        )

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
            run.begin(mesh, comm)
            solution = run.solve_on(mesh, None, guess or previous.get())
            contents_of(solution).is_continued = run.restarted_from() is not None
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
        ignore: Collection[str] = (),
        comm: Communicator | None = None,
        move: Function | None = None,
        accuracy: float | None = None,
        levels: int | None = None,
    ) -> Iterator[S]:
        """Yield a solution for each interval of ``times``, and keep none.

        Parameters
        ----------
        space, thickness, merge, name, curved, ignore
            A mesh of space, as `MeshHybrid4D.init_extruded` takes it.
        times
            They increase; or for an `Evolution` they may decrease, and it then marches backwards
            from ``initial``. Each slab's own ``times`` increase either way.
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
        accuracy
            Choose the slabs and their meshes, so that the error is at most twice this share of the
            solution's range. The march then cuts at ``times`` and wherever else it must, and yields
            every slab, with the estimate of its ``error``.
        levels
            With ``accuracy``, halve a cell of ``space`` at most so many times; 0 keeps the mesh.
        """
        comm = None if comm is None else communicator(comm)
        with together(comm):
            times = real_array(times, "times")
            is_backward = times.ndim == 1 and len(times) > 1 and times[-1] < times[0]
            times = checked_axis(times, "times", decreases=is_backward)
            _check_options(refine, tol, move, accuracy, levels)
            if is_backward:
                times = 0.0 - times
                refine = refine and partial(refined_mirrored, refine)
                move = move and partial(at_opposite_time, move)
            whole = Extrusion(imported(space, thickness, merge, name, curved, ignore), times)
            if tol is not None and whole.solid.dim < 3:
                raise needs_cells_in_time("Unlike accuracy, tol")
            if comm is not None and not (refine or tol) and whole.solid.ncells < comm.size:
                raise ValueError("space has fewer cells than there are ranks; use fewer ranks.")
            run = self._backward_run() if is_backward else self._run()
            run.begin(mesh_from(Extrusion(whole.solid, times[:2])), comm)
            if accuracy is None:
                slabs = March(run, refine, tol, move, comm).slabs(whole)
            else:
                _check_accuracy(accuracy, run.method.options.tol)
                levels = DEEPEST if levels is None else whole_number(levels, "levels", 0)
                march = AccurateMarch(run, accuracy, min(levels, DEEPEST), whole, move, comm)
                slabs = march.slabs(whole)
            return mirrored_slabs(slabs) if is_backward else slabs
