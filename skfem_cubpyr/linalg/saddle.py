"""Saddle points: a field, and a multiplier such as a pressure that constrains it."""

import numpy as np
from scipy.sparse import csr_matrix, diags

from .direct import factored
from .krylov import Linear, fgmres
from .multigrid import norm_weights
from .smoothing import smoothed

_FACTORED = 12_000  # multipliers
_BESIDE_WALLS = 0.1  # the weight of unknowns next to fixed ones, where the commutator is not small
_SHIFT = 1e-9  # of the diagonal, so that a pressure without its constant has a solution


def _roughly(A: csr_matrix, precondition: Linear, share: float, steps: int) -> Linear:
    """Iterate until this share of the residual is left."""
    weights = norm_weights(np.where(A.diagonal() == 0, 1, A.diagonal()))

    def solve(r: np.ndarray) -> np.ndarray:
        solution = None
        for left, solution in fgmres(A.dot, precondition, weights, r, steps):  # noqa: B007
            if left < share:
                break
        return np.zeros_like(r) if solution is None else solution()

    return solve


def _laplace_solver(L: csr_matrix) -> Linear:
    L = csr_matrix(L + diags(_SHIFT * L.diagonal()))
    if L.shape[0] <= _FACTORED or np.iscomplexobj(L.data):
        return factored(L)
    sign = np.sign(L.diagonal().sum())
    solve = _roughly(sign * L, smoothed(sign * L), 1e-3, 20)
    return lambda r: sign * solve(r)


def block_triangular(
    A: csr_matrix, multipliers: np.ndarray, F: csr_matrix, cycle: Linear, sizes: np.ndarray
) -> Linear:
    """For ``[[F, G], [B, C]]``, given a mask of the second part and a preconditioner of F.

    The Schur complement is Elman's least-squares commutator, which needs no knowledge of the
    equation. ``sizes`` stands for the diagonal of F.
    """
    first, second = np.flatnonzero(~multipliers), np.flatnonzero(multipliers)
    lower = A[second]
    B, C = lower[:, first], lower[:, second]
    G = A[:, second][first]
    L = csr_matrix(B @ diags(1 / sizes) @ G)
    stabilised = abs(C.diagonal()).sum() > 1e-2 * abs(L.diagonal()).sum()
    laplace = _laplace_solver(L - C)
    beside_walls = abs(F @ np.ones(F.shape[1])) > 1e-8 * abs(sizes)
    H = np.where(beside_walls, _BESIDE_WALLS, 1) / sizes
    weighted_laplace = laplace if stabilised else _laplace_solver(B @ diags(H) @ G - C)
    field = _roughly(F, cycle, 0.1, 4)

    def apply(r: np.ndarray) -> np.ndarray:
        p = -laplace(r[second])
        if not stabilised:
            p = weighted_laplace(B @ (H * (F @ (G @ p / sizes))))
        z = np.empty_like(r)
        z[second] = p
        z[first] = field(r[first] - G @ p)
        return z

    return apply
