"""Multigrid for space-time systems whose unknowns are sorted by time."""

from collections.abc import Sequence

import numpy as np
from pyamg.classical.interpolate import direct_interpolation
from pyamg.classical.split import RS
from pyamg.strength import classical_strength_of_connection
from scipy.sparse import csr_matrix, diags
from scipy.sparse.linalg import splu

from .krylov import Linear, fgmres
from .sweep import TimeSweep

DIRECT_SIZE = 600  # sparse LU fills in so badly in 4D that it pays only below this
_STRONG = 0.1  # a coupling is strong from this share of the row's strongest
Transfer = tuple[
    csr_matrix, np.ndarray
]  # a prolongation, and the fine unknown under each coarse one


def by_time(x: np.ndarray) -> np.ndarray:
    """The order of points ``(4, n)`` by t, then z, y and x, whatever rounding did to them."""
    low = x.min(axis=1, keepdims=True)
    extent = np.ptp(x, axis=1, keepdims=True)
    return np.lexsort(np.rint((x - low) * (2**30 / np.where(extent > 0, extent, 1))))


def norm_weights(diagonal: np.ndarray) -> np.ndarray:
    """Weights under which the norm of a residual does not depend on the unknowns' units."""
    return abs(diagonal) ** -0.5


def _neighbours(A: csr_matrix, x: np.ndarray, in_layers: bool) -> csr_matrix:
    """A graph Laplacian of the couplings, if ``in_layers`` only of those at about one time."""
    rows = np.arange(A.shape[0], dtype=A.indices.dtype).repeat(np.diff(A.indptr))
    keep = rows != A.indices
    if in_layers:
        apart = abs(x[3, rows] - x[3, A.indices])
        keep &= apart <= 0.2 * np.maximum.reduceat(apart, A.indptr[:-1])[rows]
    rows = rows[keep]
    columns = A.indices[keep]
    size = abs(A.diagonal())
    # The smaller diagonal follows a jump of the coefficient, and the distance stretched cells.
    weights = np.minimum(size[rows], size[columns])
    if in_layers:
        weights /= np.maximum(
            sum((c[rows] - c[columns]) ** 2 for c in x[:3]), 1e-20 * np.ptp(x[:3]) ** 2 + 1e-300
        )
    graph = csr_matrix((weights / size[rows], (rows, columns)), A.shape)
    total = graph @ np.ones(A.shape[0])
    return csr_matrix(diags(np.where(total > 0, total, 1)) - graph)


def coarsen_in_space(A: csr_matrix, x: np.ndarray, damping: np.ndarray) -> Transfer | None:
    """Ruge–Stüben coarsening within each layer of time, or across layers where there are none.

    Diffusion couples in space alone, so an error that is smooth in space and rough in time has
    little energy. No smoother finds it, and the coarse levels must keep every time to hold it.
    ``damping`` scales the interpolation to each unknown.
    """
    for in_layers in (True, False):
        graph = _neighbours(A, x, in_layers)
        strong = classical_strength_of_connection(graph, _STRONG, norm="min")
        coarse = RS(strong)
        if (np.diff(strong.indptr) > 1).mean() > 0.5 and 0 < coarse.mean() < 0.7:
            P = diags(np.where(coarse, 1, damping)) @ direct_interpolation(graph, strong, coarse)
            return csr_matrix(P), np.flatnonzero(coarse)
    return None


def multigrid(
    A: csr_matrix, x: np.ndarray, caution: float, given: Sequence[Transfer] = ()
) -> Linear:
    """One cycle: a coarse correction by a few Krylov steps, then a sweep through time.

    The ``given`` prolongations, finest first, are used before any is made.
    """
    if A.shape[0] <= DIRECT_SIZE:
        return splu(A.tocsc()).solve
    sweep = TimeSweep(A, A.diagonal(), caution)
    # Beside a Dirichlet wall the row sum is positive, and constants are not smooth.
    damping = np.clip(1 - (A @ np.ones(A.shape[0]) / A.diagonal()).real, 0, 1)
    transfer = given[0] if given else coarsen_in_space(A, x, damping)
    if transfer is None:
        return sweep
    P, kept = transfer
    R = P.T.tocsr()
    coarse = R @ A @ P
    inner = multigrid(coarse, x[:, kept], caution, given[1:])
    weights = norm_weights(coarse.diagonal())
    steps = int(np.clip(A.nnz // max(coarse.nnz, 1) - 1, 1, 4))  # so that the work stays linear

    def cycle(r: np.ndarray) -> np.ndarray:
        correction = None
        for left, correction in fgmres(coarse.dot, inner, weights, R @ r, steps):  # noqa: B007
            if left < 0.02:
                break
        return sweep(r, None if correction is None else P @ correction())

    return cycle
