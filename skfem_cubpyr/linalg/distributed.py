"""Solve a user's form that is assembled part by part."""

import numpy as np
from scipy.sparse import csr_matrix, spmatrix

from .._runtime.errors import ConvergenceError
from .._runtime.mpi import together
from ..assembly.basis import HybridBasis
from .linear import DofSet, Options, dof_indices
from .petsc import PetscSystem
from .shared import SharedDofs


def solve_distributed(
    basis: HybridBasis,
    A: spmatrix,
    b: np.ndarray,
    x: np.ndarray | None = None,
    D: DofSet | None = None,
    *,
    tol: float = 1e-8,
    maxiter: int = 2000,
) -> np.ndarray:
    """Solve a form that each rank assembled on its part; every rank must call this.

    ``x`` and ``D`` are the Dirichlet values and DOFs, as in ``skfem.condense``. All arguments and
    the result are numbered like the rank's own ``basis``.
    """
    part = basis.dofs.data.part if isinstance(basis, HybridBasis) else None
    if part is None:
        raise TypeError(
            "basis must be a Basis on mesh.distribute(); on a whole mesh, use skfem.solve."
        )
    with together(part.comm):
        options = Options.checked(tol, maxiter)
        A = csr_matrix(A)
        b = basis.dofs.checked(b, "b")
        x = basis.zeros() if x is None else basis.dofs.checked(x, "x")
        if A.shape != (basis.N, basis.N):
            raise ValueError(
                f"A has shape {A.shape}, but the basis has {basis.N} DOFs; do not condense it."
            )
        if not all(c.space.continuous for c in basis.dofs.components):
            raise ValueError(
                "Parts are coupled through shared DOFs, so the element must be continuous."
            )
        if not all(np.isrealobj(array) and np.isfinite(array).all() for array in (A.data, b, x)):
            raise ValueError("A, b and x must be real and finite.")
        shared = SharedDofs(basis.dofs)
        fixed = np.zeros(basis.N)
        fixed[dof_indices(() if D is None else D)] = 1
        holders = shared.whole(fixed)
        u = shared.whole(fixed * x) / np.maximum(holders, 1)
        system = PetscSystem(shared, A.astype(float, copy=False), holders == 0)
        try:
            return u + system(shared.whole(b - A @ u), options).u
        except ConvergenceError as error:
            error.iterate = u + np.asarray(error.iterate)
            raise
