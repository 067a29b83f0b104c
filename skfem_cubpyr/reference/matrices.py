"""Determinants and inverses of many 3×3 or 4×4 matrices, stored with the matrix axes first."""

from itertools import combinations

import numpy as np

_PAIRS = list(combinations(range(4), 2))


def _minors(a: np.ndarray, b: np.ndarray) -> dict[tuple[int, int], np.ndarray]:
    return {(i, j): a[i] * b[j] - a[j] * b[i] for i, j in _PAIRS}


def det4(A: np.ndarray) -> np.ndarray:
    """The determinants of ``A``, ``(4, 4, ...)``, by Laplace's expansion in the first two rows."""
    s = _minors(A[0], A[1])
    c = _minors(A[2], A[3])
    even = s[0, 1] * c[2, 3] + s[0, 3] * c[1, 2] + s[1, 2] * c[0, 3] + s[2, 3] * c[0, 1]
    return even - s[0, 2] * c[1, 3] - s[1, 3] * c[0, 2]


def inv4(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverses and the determinants of ``A``, ``(4, 4, ...)``."""
    minors = _minors(A[2], A[3]), _minors(A[0], A[1])
    adjugate = np.empty(A.shape, dtype=np.result_type(A, float))
    for row in range(4):
        partner = A[row ^ 1]
        other = minors[row // 2]
        for column in range(4):
            i, j, k = (n for n in range(4) if n != column)
            outer = partner[i] * other[j, k]
            outer += partner[k] * other[i, j]
            middle = partner[j] * other[i, k]
            first, second = (middle, outer) if (row + column) % 2 else (outer, middle)
            np.subtract(first, second, out=adjugate[column, row, ...])
    det = np.einsum("i...,i...->...", A[0], adjugate[:, 0])
    adjugate *= 1 / det
    return adjugate, det


def _cross(a: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
    return [a[j] * b[k] - a[k] * b[j] for j, k in ((1, 2), (2, 0), (0, 1))]


def determinants(A: np.ndarray) -> np.ndarray:
    """The determinants of ``A``, ``(n, n, ...)``."""
    return det4(A) if len(A) == 4 else (A[0] * _cross(A[1], A[2])).sum(axis=0)


def inverses(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverses and the determinants of ``A``, ``(n, n, ...)``."""
    if len(A) == 4:
        return inv4(A)
    adjugate = np.array([_cross(A[:, j], A[:, k]) for j, k in ((1, 2), (2, 0), (0, 1))])
    det = (A[:, 0] * adjugate[0]).sum(axis=0)
    adjugate *= 1 / det
    return adjugate, det
