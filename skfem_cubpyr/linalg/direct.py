"""Direct solvers, and whether they pay."""

import warnings
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.linalg import LinAlgWarning, inv
from scipy.sparse import csr_matrix, diags
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from .._runtime.settings import settings
from .krylov import Linear

DIRECT_SIZE = 600  # sparse LU fills in so badly in 4D that it pays only below this
_MOST_FILL = 6e7  # entries of the envelope; complex factors then take about half a gigabyte
_MOST_ENTRIES = 400_000_000  # of a last resort: all layers' inverses, or an envelope
_SHIFT = 1e-8
_AT_PAR = 500  # measured: factoring costs n · width² / _AT_PAR times one entry's share of a solve


def _check_size(entries: float) -> None:
    if entries > min(_MOST_ENTRIES, settings.max_entries):
        raise np.linalg.LinAlgError("The factors would take too much memory.")


def restricted(A: csr_matrix, rows: np.ndarray, method: Callable[[csr_matrix], Linear]) -> Linear:
    """A method for some rows and columns, on whole vectors."""
    solve = method(A[rows][:, rows])

    def apply(r: np.ndarray) -> np.ndarray:
        z = np.zeros_like(r)
        z[rows] = solve(r[rows])
        return z

    return apply


def shifted_inverse(A: csr_matrix, rows: np.ndarray, sizes: np.ndarray) -> Linear:
    """Of a few rows and columns. The shift gives a solution of a singular system that has any."""
    shift = diags(1e-13 * abs(sizes[rows]) + (sizes[rows] == 0))
    return restricted(A, rows, lambda block: splu((block + shift).tocsc()).solve)


def _envelope(A: csr_matrix, symmetric: bool) -> float:
    """The entries of a factor in band form, which bound those of a sparse one."""
    position = np.argsort(reverse_cuthill_mckee(A, symmetric_mode=symmetric))
    return (position - np.minimum.reduceat(position[A.indices], A.indptr[:-1])).sum(dtype=float)


def solves_to_pay(A: csr_matrix) -> float:
    """From how many solves on sparse LU of a matrix of space beats iteration, by its envelope."""
    if A.shape[0] < 3000:
        return 0.0
    envelope = _envelope(A, True)
    return envelope**2 / (A.shape[0] * _AT_PAR * A.nnz) if envelope < _MOST_FILL else np.inf


def factored(A: csr_matrix, pivoting: float = 0.01) -> Linear:
    options = {"SymmetricMode": True}
    # Relaxed supernodes would pad the factors with zeros, and take up to four times as long.
    factors = splu(A.T.tocsc(), "MMD_AT_PLUS_A", pivoting, relax=1, options=options)
    return partial(factors.solve, trans="T")  # which SuperLU does in two thirds of the time


def quasi_definite(A: csr_matrix) -> Linear:
    """Sparse LU of a saddle point.

    With a little of the Schur complement on its zero diagonal, the matrix needs no pivoting, which
    would ruin the ordering. The iteration around this takes that change back.
    """
    diagonal = A.diagonal()
    inverse = 1 / np.where(diagonal == 0, np.inf, diagonal)
    schur = -(A.multiply(A.T) @ inverse) * (diagonal == 0)
    shifted = csr_matrix(A + diags(_SHIFT * schur))
    if diagonal.all() or not shifted.diagonal().all():
        raise np.linalg.LinAlgError("The matrix is no saddle point.")
    _check_size(_envelope(shifted, False))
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


def by_layers(A: csr_matrix, t: np.ndarray, weights: np.ndarray) -> Linear:
    """Block elimination, one layer of time after another.

    The blocks are dense, but only as large as a 3D mesh, where sparse LU fills in over all times.
    It starts at the end, so that what it has eliminated is always an initial-value problem.
    """
    levels = _levels(A, t == t.min())
    _check_size(sum(len(level) ** 2 for level in levels))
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
