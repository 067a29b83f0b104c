"""The default linear solver, for the package's own problems and for users' forms."""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_matrix, spmatrix
from skfem.assembly import DofsView

from .._runtime.checks import positive_number, whole_number
from .._runtime.errors import ConvergenceError
from .._runtime.progress import progress
from .._runtime.threads import serial_blas
from ..assembly.basis import HybridBasis
from ..assembly.dofs import HybridDofs
from ..topology.cells import mask_of
from .kronecker import Sparse
from .krylov import Gmres, Rung
from .methods import Methods
from .products import times
from .subspace import Subspace

_ROUNDING = 1e-11  # a relative residual at which even a sound system may stall
_COARSENINGS = ("space", "hierarchy", "none")


@dataclass(frozen=True)
class Options:
    tol: float
    maxiter: int
    coarsening: str = "space"

    @classmethod
    def checked(cls, tol: float, maxiter: int, coarsening: str = "space") -> "Options":
        if coarsening not in _COARSENINGS:
            raise ValueError(f"coarsening must be one of {_COARSENINGS}, not {coarsening!r}.")
        return cls(positive_number(tol, "tol"), whole_number(maxiter, "maxiter", 1), coarsening)


def not_converged(cause: str, residual: float, iterations: int, stalled: bool = False) -> str:
    failure = (
        f"The linear solver did not converge ({cause}): the relative residual is {residual:.2e} "
        f"after {iterations} iterations."
    )
    if stalled and residual < _ROUNDING:
        return f"{failure} That is about as small as rounding allows, so raise tol."
    remedy = (
        "It has stalled, so more iterations are unlikely to help. Check"
        if stalled
        else "Raise maxiter or tol, or check"
    )
    return (
        f"{failure} {remedy} the form and its boundary conditions: curl–curl and grad–div need a "
        "mass term, and transport needs upwinding. The system may be singular with no solution, "
        "as when a closed domain has a net inflow or a source."
    )


class Result(NamedTuple):
    u: np.ndarray
    iterations: int
    residual: float

    def converged(self, ok: bool, cause: str, stalled: bool = False) -> "Result":
        if not ok:
            message = not_converged(cause, self.residual, self.iterations, stalled)
            raise ConvergenceError(message, self.residual, self.u)
        return self


class FreeSystem:
    """The ``free`` rows and columns of a matrix, with their preconditioner.

    Row i is DOF ``numbers[i]``.
    """

    def __init__(
        self,
        A: csr_matrix,
        free: np.ndarray,
        dofs: HybridDofs | None,
        numbers: np.ndarray,
        coarsening: str,
    ) -> None:
        self.free, self.matrix = free, [(np.eye(1), Sparse(A))]
        methods = Methods(A, free, dofs, numbers)
        # The plain norm counts too, unless the unknowns may have different units.
        norms = [methods.weights] if methods.coupled else [methods.weights, np.ones(1)]
        ladder = map(Rung, methods.in_turn(coarsening))
        self.gmres = Gmres(lambda u: free * times(A, u), ladder, norms)
        self.subspace = Subspace(len(free), lambda local: local)
        self.earlier: list[np.ndarray] = []  # which only a second load brings into the subspace

    def __call__(self, b: np.ndarray, options: Options, guess: np.ndarray | None = None) -> Result:
        """The solution, with zeros in the rows that are not free."""
        b, gmres = np.where(self.free, b, 0), self.gmres
        if not b.any():
            return Result(b, 0, 0.0)
        u = np.zeros_like(b) if guess is None else np.where(self.free, guess, 0).astype(b.dtype)
        solving = progress("solving", -np.log10(options.tol))
        with serial_blas, np.errstate(all="ignore"), solving as report:

            def tell(iteration: int, residual: float) -> None:
                report(
                    -np.log10(max(residual, 1e-300)),
                    f"iteration {iteration}, residual {residual:.1e}",
                )

            r = b - gmres.apply(u) if u.any() else b
            self.subspace.add(self.earlier)
            r = self.subspace.improve(self.matrix, gmres.apply, gmres.norms[0], u, r)
            iterations, residual, stalled = gmres.improve(
                b, u, r, options.tol, options.maxiter, tell
            )
        self.earlier = [u] if iterations > 2 else []
        result = Result(u, iterations, residual)
        return result.converged(residual <= options.tol, f"tol={options.tol:g}", stalled)


DofSet: TypeAlias = ArrayLike | DofsView | dict[str, DofsView]


def dof_indices(given: DofSet) -> np.ndarray:
    """DOFs in any of the forms that ``skfem.condense`` takes."""
    if isinstance(given, dict):
        return np.unique(np.concatenate([dof_indices(part) for part in given.values()]))
    return given.flatten() if isinstance(given, DofsView) else np.asarray(given, dtype=np.int64)


class SpaceTimeSolver:
    """The solver of space-time systems, for ``skfem.solve(..., solver=...)``.

    It takes scalar and coupled forms, also saddle points and those that run backwards in time.

    Parameters
    ----------
    basis
        The basis of the unknowns, which gives their places and times. Without it, the
        preconditioner is pyamg's classical one.
    D, I
        The same as was given to ``condense``; neither after ``enforce`` or ``penalize``.
    tol, maxiter
        `ConvergenceError` is raised unless the relative residual reaches ``tol`` in time.
    coarsening
        ``"space"`` coarsens algebraically within layers of time, ``"hierarchy"`` uses the meshes
        that ``refined`` made, and ``"none"`` has incomplete LU alone.

    Attributes
    ----------
    iterations, residual
        Those of the last solve.
    """

    def __init__(
        self,
        basis: HybridBasis | None = None,
        D: DofSet | None = None,
        I: DofSet | None = None,  # noqa: E741
        *,
        tol: float = 1e-8,
        maxiter: int = 500,
        coarsening: str = "space",
    ) -> None:
        is_whole = isinstance(basis, HybridBasis) and basis.dofs.data.comm is None
        if not (basis is None or is_whole):
            raise TypeError(
                "basis must be a Basis on a whole 4D mesh; on a part, use solve_distributed."
            )
        self._options = Options.checked(tol, maxiter, coarsening)
        self._dofs = None if basis is None else basis.dofs
        if coarsening == "hierarchy" and (basis is None or basis.dofs.data.coarse is None):
            raise ValueError("coarsening='hierarchy' needs a basis on a mesh from refined(n).")
        self._numbers = None if I is None else dof_indices(I)
        if basis is not None:
            listed = dof_indices(() if D is None else D) if I is None else dof_indices(I)
            if (abs(listed + 0.5) > basis.N).any():
                raise ValueError(f"D or I has a DOF that is not among the basis's {basis.N}.")
            self._numbers = np.flatnonzero(~mask_of(listed, basis.N)) if I is None else listed
        self.iterations, self.residual = 0, np.nan

    def __call__(self, A: spmatrix, b: np.ndarray, x0: np.ndarray | None = None) -> np.ndarray:
        A = csr_matrix(A)
        A.check_format()
        b = np.asarray(b)
        if not A.has_canonical_format:
            A = A.copy()
            A.sum_duplicates()
        if A.nnz < 2**31:  # as pyamg needs them
            A.indices, A.indptr = (ix.astype(np.int32, copy=False) for ix in (A.indices, A.indptr))
        if b.ndim != 1 or A.shape != (len(b), len(b)):
            raise ValueError(
                f"A must be square and b a vector as long, not {A.shape} and {b.shape}."
            )
        numbers = np.arange(len(b)) if self._numbers is None else self._numbers
        if len(numbers) != len(b):
            raise ValueError(
                f"The system has {len(b)} unknowns, but the basis leaves {len(numbers)} free. Give "
                "SpaceTimeSolver the same D or I as condense."
            )
        # Rows from enforce or penalize fix their unknown, and would drown the others' residual.
        diagonal = A.diagonal()
        free = abs(A @ np.ones(len(b)) - diagonal) >= 1e-8 * abs(diagonal)
        free[~free] = abs(A[~free]) @ np.ones(len(b)) >= (1 + 1e-8) * abs(diagonal[~free])
        if not np.isfinite(A.data.sum() + b.sum()):
            raise ValueError("The matrix or the right-hand side has NaN or infinite entries.")
        fixed = np.where(free, 0, b / np.where(free, 1, diagonal))
        fixed = fixed.astype(np.result_type(A.dtype, b, float))
        A = A.astype(fixed.dtype, copy=False)
        system = FreeSystem(A, free, self._dofs, numbers, self._options.coarsening)
        try:
            result = system(b - A @ fixed, self._options, x0)
        except ConvergenceError as error:
            error.iterate = fixed + np.asarray(error.iterate)
            raise
        self.iterations, self.residual = result.iterations, result.residual
        return fixed + result.u
