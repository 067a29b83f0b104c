"""Algebraic multigrid for a definite matrix of space."""

import numpy as np
import pyamg
from pyamg.relaxation.relaxation import gauss_seidel
from scipy.sparse import csr_matrix
from scipy.sparse.linalg import splu

from .krylov import Linear

_WELL_CONDITIONED = 6


def mass_dominates(row_sums: np.ndarray, diagonal: np.ndarray) -> bool:
    """Whether a smoother does without coarse levels."""
    return not len(diagonal) or np.quantile(row_sums / diagonal, 0.1) * _WELL_CONDITIONED > 1


def smoothed(A: csr_matrix) -> Linear:
    """One multigrid cycle, or Gauss–Seidel alone where the mass outweighs the stiffness."""

    def sweep(r: np.ndarray) -> np.ndarray:
        z = np.zeros_like(r)
        gauss_seidel(A, z, r, sweep="symmetric")
        return z

    if mass_dominates(A @ np.ones(A.shape[0]), A.diagonal()):
        return sweep
    levels = pyamg.smoothed_aggregation_solver(
        A,
        strength=("symmetric", {"theta": 0.05}),
        smooth=("jacobi", {"weighting": "local", "omega": 1.6}),  # the default draws random numbers
        improve_candidates=None,
        max_coarse=500,
    )
    restrictions = [level.R.tocsr() for level in levels.levels[:-1]]
    prolongations = [level.P.tocsr() for level in levels.levels[:-1]]
    matrices = [level.A.tocsr() for level in levels.levels]
    coarsest = splu(matrices[-1].tocsc()).solve

    def cycle(r: np.ndarray, depth: int = 0) -> np.ndarray:
        """pyamg's own cycle spends as long again on norms that GMRES has no use for."""
        if depth == len(restrictions):
            return coarsest(r)
        A = matrices[depth]
        z = np.zeros_like(r)
        gauss_seidel(A, z, r, sweep="symmetric" if depth else "forward")
        z += prolongations[depth] @ cycle(restrictions[depth] @ (r - A @ z), depth + 1)
        gauss_seidel(A, z, r, sweep="symmetric" if depth else "backward")
        return z

    return cycle
