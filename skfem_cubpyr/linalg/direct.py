"""Direct solvers, and whether they pay."""

import warnings
from itertools import pairwise

import numpy as np
from scipy.linalg import LinAlgWarning, inv
from scipy.sparse import csr_matrix, diags
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from .._settings import settings
from .krylov import Linear

_MOST_FILL = 6e7  # entries of the envelope; complex factors then take about half a gigabyte
_MOST_ENTRIES = 400_000_000  # of a last resort: all layers' inverses, or an envelope
_SHIFT = 1e-8
_AT_PAR = 2000  # measured: factoring costs n · width² / _AT_PAR times one entry's share of a solve


def _fits(entries: float) -> bool:
    return entries <= min(_MOST_ENTRIES, settings.max_entries)


def _envelope(A: csr_matrix, symmetric: bool) -> float:
    """The entries of a factor in band form, which bound those of a sparse one."""
    position = np.argsort(reverse_cuthill_mckee(A, symmetric_mode=symmetric))
    return (position - np.minimum.reduceat(position[A.indices], A.indptr[:-1])).sum(dtype=float)


def worth_factoring(A: csr_matrix, nsolves: int) -> bool:
    """Whether sparse LU beats iteration, going by the mean width of the matrix's envelope."""
    if A.shape[0] < 3000:
        return True
    envelope = _envelope(A, True)
    return envelope < _MOST_FILL and envelope**2 / A.shape[0] < _AT_PAR * max(nsolves, 3) * A.nnz


def factored(A: csr_matrix, pivoting: float = 0.01) -> Linear:
    options = {"SymmetricMode": True}
    return splu(A.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=pivoting, options=options).solve


def quasi_definite(A: csr_matrix) -> Linear | None:
    """Sparse LU of a saddle point, unless that takes too much memory.

    With a little of the Schur complement on its zero diagonal, the matrix needs no pivoting, which
    would ruin the ordering. The iteration around this takes that change back.
    """
    diagonal = A.diagonal()
    inverse = 1 / np.where(diagonal == 0, np.inf, diagonal)
    schur = -(A.multiply(A.T) @ inverse) * (diagonal == 0)
    shifted = csr_matrix(A + diags(_SHIFT * schur))
    if not (shifted.diagonal().all() and _fits(_envelope(shifted, False))):
        return None
    return factored(shifted, 0)


def _levels(A: csr_matrix, first: np.ndarray) -> list[np.ndarray]:
    """The unknowns by their distance in the matrix's graph from those of a mask."""
    graph = csr_matrix((np.ones(A.nnz, bool), A.indices, A.indptr), A.shape)
    seen = first.copy()
    front = first
    levels = []
    while front.any():
        levels.append(np.flatnonzero(front))
        front = (graph @ front | graph.T @ front) & ~seen
        if not front.any() and not seen.all():  # another body
            front[seen.argmin()] = True
        seen |= front
    return levels


def by_layers(A: csr_matrix, t: np.ndarray, weights: np.ndarray) -> Linear | None:
    """Block elimination, one layer of time after another, unless that takes too much memory.

    The blocks are dense, but only as large as a 3D mesh, where sparse LU fills in over all times.
    It starts at the end, so that what it has eliminated is always an initial-value problem.
    """
    levels = _levels(A, t == t.min())
    if not _fits(sum(len(level) ** 2 for level in levels)):
        return None
    scaled = csr_matrix(diags(weights) @ A @ diags(weights))
    ahead = [scaled[a][:, b] for a, b in pairwise(levels)]
    behind = [scaled[b][:, a] for a, b in pairwise(levels)]
    inverses: list[np.ndarray] = []
    for j, level in reversed(list(enumerate(levels))):
        block = scaled[level][:, level].toarray()
        if inverses:
            block -= ahead[j] @ inverses[0] @ behind[j]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", LinAlgWarning)  # the iteration around this will tell
            inverses.insert(0, inv(block, overwrite_a=True, check_finite=False))

    def solve(r: np.ndarray) -> np.ndarray:
        z = weights * r
        for j, level in reversed(list(enumerate(levels))):
            later = ahead[j] @ z[levels[j + 1]] if j < len(ahead) else 0
            z[level] = inverses[j] @ (z[level] - later)
        for j, (earlier, level) in enumerate(pairwise(levels)):
            z[level] -= inverses[j + 1] @ (behind[j] @ z[earlier])
        return weights * z

    return solve
