"""Products with sparse matrices, on all threads."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.sparse import csr_matrix

from .._runtime.compiled import compiled, unsigned
from .._runtime.support import batches
from .._runtime.threads import in_shares

Rows = tuple[np.ndarray, np.ndarray, np.ndarray]  # of a CSR matrix: starts, columns and values


def rows_of(A: csr_matrix) -> Rows:
    return unsigned(A.indptr), unsigned(A.indices), np.ascontiguousarray(A.data)


@compiled
def _row_times(A: Rows, i: int, x: np.ndarray) -> float:
    """In two sums, so that no term waits for the one before.

    Given leave to regroup them, the compiler would gather, which is twice as slow on many Xeons.
    """
    indptr, indices, values = A
    one, start, end = np.uint64(1), np.uint64(indptr[i]), np.uint64(indptr[i + 1])
    even = odd = 0.0
    while start + one < end:
        even += values[start] * x[indices[start]]
        odd += values[start + one] * x[indices[start + one]]
        start += one + one
    return even + odd + (values[start] * x[indices[start]] if start < end else 0.0)


@compiled
def _multiply(share: int, nshares: int, A: Rows, x: np.ndarray, y: np.ndarray) -> None:
    for i in range(len(y) * share // nshares, len(y) * (share + 1) // nshares):
        y[i] = _row_times(A, i, x)


@compiled
def substitute(lower: Rows, inverse: np.ndarray, upper: Rows, z: np.ndarray) -> None:
    """Solve in place with the strict triangles of LU and the inverse pivots."""
    for i in range(len(z)):
        z[i] -= _row_times(lower, i, z)
    for i in range(len(z) - 1, -1, -1):
        z[i] = inverse[i] * (z[i] - _row_times(upper, i, z))


def times(A: csr_matrix, x: np.ndarray) -> np.ndarray:
    y = np.empty(A.shape[0], np.result_type(A.dtype, x))
    in_shares(lambda share, nshares: _multiply(share, nshares, rows_of(A), x, y), A.nnz)
    return y


@compiled
def _mix(
    A: Rows, X: np.ndarray, x: tuple[np.ndarray, ...], y: np.ndarray, share: int, nshares: int
) -> None:
    """For up to three vectors. Their number is known when this is compiled."""
    indptr, indices, values = A
    for i in range(y.shape[1] * share // nshares, y.shape[1] * (share + 1) // nshares):
        first = middle = last = 0.0
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            first += values[k] * x[0][indices[k]]
            if len(x) > 1:
                last += values[k] * x[-1][indices[k]]
            if len(x) > 2:
                middle += values[k] * x[len(x) // 2][indices[k]]
        for row in range(len(y)):
            y[row, i] += X[row, 0] * first + X[row, len(x) // 2] * middle + X[row, -1] * last


def add_kronecker(y: np.ndarray, X: np.ndarray, A: csr_matrix, x: np.ndarray) -> None:
    """``y += X @ x @ A.T``, with one pass over A for every three rows of x."""
    for rows in batches(len(x), 3):
        columns, vectors = np.ascontiguousarray(X[:, rows]), tuple(np.ascontiguousarray(x[rows]))
        in_shares(partial(_mix, rows_of(A), columns, vectors, y), A.nnz)


@compiled
def magnitudes(A: Rows) -> np.ndarray:
    """The sum of each row's absolute values."""
    indptr, _, values = A
    sums = np.zeros(len(indptr) - 1)
    for i in range(len(sums)):
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            sums[i] += abs(values[k])
    return sums


@compiled
def magnitudes_by(A: Rows, groups: np.ndarray, count: int) -> np.ndarray:
    """`magnitudes` over each of some groups of columns, ``(count, nrows)``."""
    indptr, indices, values = A
    sums = np.zeros((count, len(indptr) - 1))
    for i in range(sums.shape[1]):
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            sums[groups[indices[k]], i] += abs(values[k])
    return sums


def drop_rounding(A: csr_matrix) -> None:
    """Remove the entries that only rounding keeps from zero, which every product would pay for."""
    scale = np.sqrt(1e-16 * abs(A.diagonal()))
    for rows in batches(len(scale), 1024):
        starts = A.indptr[rows.start : rows.stop + 1]
        entries = slice(starts[0], starts[-1])
        least = scale[rows].repeat(np.diff(starts)) * scale[A.indices[entries]]
        A.data[entries] *= abs(A.data[entries]) > least
    A.eliminate_zeros()


@compiled
def _add_within(total: Rows, part: Rows, factors: np.ndarray, is_alike: bool) -> bool:
    indptr, indices, values = part
    if is_alike:
        for k in range(len(values)):
            total[2][k] += values[k] * factors[indices[k]]
        return True
    places = np.zeros(len(factors), np.uint64)  # of each column, in the last row that had it
    for i in range(len(indptr) - 1):
        start, end = np.uint64(total[0][i]), np.uint64(total[0][i + 1])
        for k in range(start, end if indptr[i] < indptr[i + 1] else start):
            places[total[1][k]] = k
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            place = places[indices[k]]
            if not start <= place < end or total[1][place] != indices[k]:
                return False
            total[2][place] += values[k] * factors[indices[k]]
    return True


def _adds_within(total: csr_matrix, part: csr_matrix, factors: np.ndarray) -> bool:
    is_alike = all(map(np.array_equal, rows_of(total)[:2], rows_of(part)[:2]))
    return _add_within(rows_of(total), rows_of(part), factors, is_alike)


def add_within(total: csr_matrix, part: csr_matrix, factors: np.ndarray | None = None) -> None:
    """Add ``part @ diag(factors)`` in place. The total's pattern must hold the part's."""
    if not _adds_within(total, part, np.ones(part.shape[1]) if factors is None else factors):
        raise RuntimeError("A part of a matrix lies outside the pattern of the whole.")


class Sums:
    """Adds up matrices in the union of their patterns, which it keeps for the next ones."""

    def __init__(self, count: int) -> None:
        self.pattern = csr_matrix((count, count), dtype=bool)

    def _widen(self, A: csr_matrix) -> None:
        self.pattern = self.pattern + csr_matrix(
            (np.ones(A.nnz, bool), A.indices, A.indptr), A.shape
        )

    def __call__(self, parts: Sequence[tuple[csr_matrix, np.ndarray | float]]) -> csr_matrix:
        """``Σ A @ diag(factors)``."""
        while True:
            pattern = self.pattern
            total = csr_matrix(
                (np.zeros(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape
            )
            ones = np.ones(pattern.shape[1])
            outside = [A for A, factors in parts if not _adds_within(total, A, factors * ones)]
            if not outside:
                return total
            for A in {A.nnz: A for A in outside}.values():
                self._widen(A)
