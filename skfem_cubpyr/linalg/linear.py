"""The default linear solver, for the package's own problems and for users' forms."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_matrix, spmatrix
from skfem.assembly import DofsView

from .._support import ConvergenceError, batches, positive_number, progress, whole_number
from ..assembly.basis import HybridBasis
from ..assembly.dofs import HybridDofs
from ..topology.cells import mask_of
from .krylov import Method, Recycled
from .methods import Methods
from .multigrid import by_time

_RESTART = 40
_TRIAL = 45  # sweeps, which cost about as much as setting multigrid up
_COARSENINGS = ("space", "hierarchy", "none")


class Options(NamedTuple):
    tol: float
    maxiter: int
    coarsening: str = "space"

    @classmethod
    def checked(cls, tol: float, maxiter: int, coarsening: str = "space") -> "Options":
        if coarsening not in _COARSENINGS:
            raise ValueError(f"coarsening must be one of {_COARSENINGS}, not {coarsening!r}.")
        return cls(positive_number(tol, "tol"), whole_number(maxiter, "maxiter", 1), coarsening)


def not_converged(cause: str, residual: float, iterations: int) -> str:
    return (
        f"The linear solver did not converge ({cause}): the relative residual is {residual:.2e} "
        f"after {iterations} iterations. Raise maxiter or tol, or check the form and its boundary "
        "conditions. The system may be singular with no solution, as when a closed domain has a "
        "net inflow or a source."
    )


class Result(NamedTuple):
    u: np.ndarray
    iterations: int
    residual: float
    ndofs: int

    def converged(self, ok: bool, cause: str) -> "Result":
        if not ok:
            message = not_converged(cause, self.residual, self.iterations)
            raise ConvergenceError(message, self.residual, self.u)
        return self


class FreeSystem:
    """The ``free`` rows and columns of a matrix, sorted by time, with their preconditioner.

    Row i is DOF ``numbers[i]``. ``uses`` is about how often the system will be solved. The
    ``coarsening`` "cheapest" tries the sweep alone, and sets multigrid up if that is too slow.
    """

    def __init__(
        self,
        A: csr_matrix,
        free: np.ndarray,
        dofs: HybridDofs | None,
        numbers: np.ndarray,
        coarsening: str,
        uses: int = 1,
    ) -> None:
        index = np.flatnonzero(free)
        if dofs is not None and len(index):
            index = index[by_time(dofs.doflocs[:, numbers[index]])]
        self.index = index
        self.A = A if np.array_equal(index, np.arange(len(free))) else _submatrix(A, index)
        methods = Methods(self.A, dofs, numbers[index])
        # The plain norm counts too, unless the unknowns may have different units.
        self.norms = [methods.weights] if methods.coupled else [methods.weights, np.ones(1)]
        self.methods = methods.in_turn(coarsening, uses)
        self.method: Method | None = None
        self.on_trial = coarsening == "cheapest"
        self.recycled = Recycled() if uses > 1 else None

    def solve(self, b: np.ndarray, options: Options, guess: np.ndarray | None = None) -> Result:
        """The solution, with zeros in the rows that are not free."""
        u = np.zeros_like(b)
        rhs = b[self.index]
        if not rhs.any():
            return Result(u, 0, 0.0, len(u))
        inner = np.zeros_like(rhs) if guess is None else guess[self.index].astype(b.dtype)
        if self.recycled is not None:
            inner += self.recycled.guess(self.norms[0] * (rhs - self.A @ inner))
        iterations, residual = self._iterate(rhs, inner, options)
        if self.recycled is not None and iterations > 2:
            self.recycled.add(inner, self.norms[0] * (self.A @ inner))
        u[self.index] = inner
        result = Result(u, iterations, residual, len(u))
        return result.converged(residual <= options.tol, f"tol={options.tol:g}")

    def _iterate(self, b: np.ndarray, u: np.ndarray, options: Options) -> tuple[int, float]:
        """Improve ``u`` in place; the iterations, and the largest relative residual in any norm."""
        A = self.A
        iterations = 0
        self.method = self.method or next(self.methods, None)
        if self.method is None:
            return 0, 1.0
        r = b - A @ u if u.any() else b

        def relative(r: np.ndarray) -> list[float]:
            with np.errstate(all="ignore"):
                return [float(np.linalg.norm(w * r) / np.linalg.norm(w * b)) for w in self.norms]

        with progress("solving", -np.log10(options.tol)) as report:
            while (residual := max(relative(r))) > options.tol and iterations < options.maxiter:
                correction = None
                steps = min(_RESTART, options.maxiter - iterations)
                begun = iterations
                for left, correction in self.method(r, steps):  # noqa: B007
                    iterations = iterations + 1
                    estimate = max(residual * left, 1e-300)
                    report(-np.log10(estimate), f"iteration {iterations}, residual {estimate:.1e}")
                    if estimate <= options.tol and left <= 0.5:
                        break
                    done = iterations - begun
                    if (
                        self.on_trial
                        and done >= 6
                        and residual * left ** (_TRIAL / done) > options.tol
                    ):
                        break
                trial = u if correction is None else u + correction()
                trial_r = b - A @ trial
                gain = relative(trial_r)[0] / relative(r)[0]
                if gain < 1:
                    u[:], r = trial, trial_r
                # At this rate, would the iterations that are left be enough?
                cycles = (
                    0
                    if self.on_trial and gain > 1e-3
                    else (options.maxiter - iterations) / _RESTART
                )
                outlook = max(relative(r)) * min(1, gain) ** cycles
                if iterations < options.maxiter and not outlook <= options.tol:
                    safer = next(self.methods, None)
                    self.on_trial = False
                    if safer is None and not gain < 1:
                        break
                    self.method = safer or self.method
        return iterations, max(relative(r))


def _submatrix(A: csr_matrix, index: np.ndarray) -> csr_matrix:
    """``A[index][:, index]``, which for a permutation takes one copy, not two."""
    rows = A[index]
    if len(index) < A.shape[0]:
        return rows[:, index]
    position = np.argsort(index).astype(rows.indices.dtype)
    for part in batches(rows.nnz, 1 << 20):
        rows.indices[part] = position[rows.indices[part]]
    rows.has_sorted_indices = False
    return rows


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
        that ``refined`` made, and ``"none"`` only sweeps through time.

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
        if basis is not None and (
            not isinstance(basis, HybridBasis) or basis.dofs.data.comm is not None
        ):
            raise TypeError(
                "basis must be a Basis on a whole 4D mesh; on a part, use solve_distributed."
            )
        self._options = Options.checked(tol, maxiter, coarsening)
        self._dofs = None if basis is None else basis.dofs
        if coarsening == "hierarchy" and (basis is None or basis.dofs.data.coarse is None):
            raise ValueError("coarsening='hierarchy' needs a basis on a mesh from refined(n).")
        self._numbers = None if I is None else dof_indices(I)
        if basis is not None and I is None:
            self._numbers = np.flatnonzero(~mask_of(dof_indices(() if D is None else D), basis.N))
        self.iterations, self.residual = 0, np.nan

    def __call__(self, A: spmatrix, b: np.ndarray, x0: np.ndarray | None = None) -> np.ndarray:
        A = csr_matrix(A)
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
            result = system.solve(b - A @ fixed, self._options, x0)
        except ConvergenceError as error:
            error.iterate = fixed + np.asarray(error.iterate)
            raise
        self.iterations, self.residual = result.iterations, result.residual
        return fixed + result.u
