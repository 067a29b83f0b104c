"""Saddle points: a field, and a multiplier such as a pressure that constrains it."""

import numpy as np
from scipy.sparse import csr_matrix, diags

from ..topology.cells import mask_of
from .coarsening import Nodes
from .direct import factored
from .krylov import Linear, norm_weights, roughly
from .multigrid import multigrid
from .products import times

_FACTORED = 12_000  # multipliers
_BESIDE_WALLS = 0.1  # the weight of unknowns next to fixed ones, where the commutator is not small
_SHIFT = 1e-9  # of the diagonal, so that a pressure without its constant has a solution


def _laplace_solver(L: csr_matrix, x: np.ndarray) -> Linear:
    L = csr_matrix(L + diags(_SHIFT * L.diagonal()))
    if L.shape[0] <= _FACTORED or np.iscomplexobj(L.data):
        return factored(L)
    cycle = multigrid(L, Nodes(x, np.arange(L.shape[0])[:, None]), L.diagonal(), False)
    return roughly(L, cycle, norm_weights(L.diagonal()), 1e-3, 20)


def block_triangular(
    A: csr_matrix,
    first: np.ndarray,
    second: np.ndarray,
    cycle: Linear,
    sizes: np.ndarray,
    x: np.ndarray,
) -> Linear:
    """For ``[[F, G], [B, C]]``, given the rows of both parts and a preconditioner of F.

    The Schur complement is Elman's least-squares commutator, which needs no knowledge of the
    equation. ``sizes`` stands for the diagonal of F, and x has the multipliers' places. F itself
    is never copied out of A.
    """
    in_field = mask_of(first, len(sizes)) * 1.0
    weights = norm_weights(sizes)
    inverse = in_field * weights**2 * np.sign(sizes.real)

    def F(u: np.ndarray) -> np.ndarray:
        return in_field * times(A, u)

    B, G = A[second], A[:, second]
    C = B[:, second]
    L = csr_matrix(B @ diags(inverse) @ G)
    stabilised = abs(C.diagonal()).sum() > 1e-2 * abs(L.diagonal()).sum()
    laplace = _laplace_solver(L - C, x)
    H = np.where(abs(F(in_field)) > 1e-8 * abs(sizes), _BESIDE_WALLS, 1) * inverse
    weighted_laplace = laplace if stabilised else _laplace_solver(B @ diags(H) @ G - C, x)
    field = roughly(F, cycle, weights, 0.1, 4)

    def apply(r: np.ndarray) -> np.ndarray:
        p = -laplace(r[second])
        if not stabilised:
            p = weighted_laplace(B @ (H * F(inverse * (G @ p))))
        z = field(in_field * (r - G @ p))
        z[second] = p
        return z

    return apply
