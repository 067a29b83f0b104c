"""The loop of solve, estimate, mark and refine."""

from collections.abc import Callable, Iterator

import numpy as np

from .._runtime.checks import positive_number
from ..assembly.dofs import HybridDofs
from ..fields.estimator import bulk
from ..mesh.hybrid import MeshHybrid4D
from ..mesh.queries import data_of
from ..results.solution import Solution
from ..slabs.run import check_mesh
from .problem import previous

_FULL = 0.9  # the share of max_dofs from which another round does not pay


def _within_budget(
    solution: Solution, marked: np.ndarray, max_dofs: float
) -> tuple[MeshHybrid4D | None, bool]:
    """The mesh with as many of the marked cells refined as fit, and whether that is all."""
    count = len(marked)
    while count:
        mesh = solution.mesh.refined(marked[:count])
        ndofs = HybridDofs(mesh, solution.basis.elem, limited=False).N
        if ndofs <= max_dofs:
            return mesh, count == len(marked)
        # The first cells bring most of the closure with them, so aim below the proportion.
        proportion = (max_dofs - solution.ndofs) / (ndofs - solution.ndofs)
        count = int(count * min(0.95, proportion**1.25))
    return None, False


def _rounds(
    solve: Callable[[MeshHybrid4D], Solution],
    mesh: MeshHybrid4D | None,
    max_dofs: float,
    tol: float,
    fraction: float,
) -> Iterator[Solution]:
    guess, has_room = None, True
    while mesh is not None:
        token = previous.set(guess)
        try:
            solution = solve(mesh)
        finally:
            previous.reset(token)
        if not isinstance(solution, Solution):
            raise TypeError(
                "solve must return a Solution on its argument, such as that of solve_heat, or "
                "Solution(basis, u)."
            )
        yield solution
        if not has_room or solution.ndofs >= _FULL * max_dofs:
            return
        squares = solution.error_indicators() ** 2
        if squares.sum() <= tol**2:
            return
        marked = bulk(data_of(solution.mesh), squares, fraction)
        mesh, has_room = _within_budget(solution, marked, max_dofs)
        # A linear solve gains an iteration or two from a guess, which costs more to interpolate.
        guess = solution if solution.newton_steps else None


def refine_adaptively(
    solve: Callable[[MeshHybrid4D], Solution],
    mesh: MeshHybrid4D,
    max_dofs: int | None = None,
    tol: float | None = None,
    *,
    fraction: float = 0.75,
) -> Iterator[Solution]:
    """Yield ``solve(mesh)`` on ever finer meshes; Newton's method starts from the last solution.

    Parameters
    ----------
    max_dofs
        No refined mesh has more DOFs; the last round refines only as many cells as fit.
    tol
        Stop once the norm of ``solution.error_indicators()`` is at most this.
    fraction
        Each round refines the fewest cells that hold this share of the squared estimate.
    """
    if not callable(solve):
        raise TypeError(
            "solve must be a function of a mesh, such as problem.solve, not a "
            f"{type(solve).__name__}."
        )
    check_mesh(mesh)
    if max_dofs is None and tol is None:
        raise ValueError("Give max_dofs or tol, or the loop would never stop.")
    if positive_number(fraction, "fraction") > 1:
        raise ValueError(f"fraction must be at most 1, not {fraction}.")
    most = np.inf if max_dofs is None else positive_number(max_dofs, "max_dofs")
    return _rounds(solve, mesh, most, 0.0 if tol is None else positive_number(tol, "tol"), fraction)
