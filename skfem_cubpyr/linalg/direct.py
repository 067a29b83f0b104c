"""Sparse LU, and whether it pays."""

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from .krylov import Linear

_MOST_FILL = 6e7  # entries of the envelope; complex factors then take about half a gigabyte
_AT_PAR = 2000  # measured: factoring costs n · width² / _AT_PAR times one entry's share of a solve


def worth_factoring(A: csr_matrix, nsolves: int) -> bool:
    """Whether sparse LU beats iteration, going by the mean width of the matrix's envelope."""
    if A.shape[0] < 3000:
        return True
    position = np.argsort(reverse_cuthill_mckee(A, symmetric_mode=True))
    envelope = (position - np.minimum.reduceat(position[A.indices], A.indptr[:-1])).sum(dtype=float)
    return envelope < _MOST_FILL and envelope**2 / A.shape[0] < _AT_PAR * max(nsolves, 3) * A.nnz


def factored(A: csr_matrix) -> Linear:
    options = {"SymmetricMode": True}
    return splu(A.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options=options).solve
