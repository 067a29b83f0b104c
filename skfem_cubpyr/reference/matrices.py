"""Determinants and inverses of many 3×3 or 4×4 matrices, stored with the matrix axes first."""

from inspect import unwrap

import numpy as np

from .._compiled import compiled

_Vector = tuple[float, float, float, float]


@compiled
def _cofactors(a: _Vector, b: _Vector, c: _Vector) -> _Vector:
    """Those of the first row of a matrix whose other rows are a, b and c."""
    m01, m02, m03 = b[0] * c[1] - b[1] * c[0], b[0] * c[2] - b[2] * c[0], b[0] * c[3] - b[3] * c[0]
    m12, m13, m23 = b[1] * c[2] - b[2] * c[1], b[1] * c[3] - b[3] * c[1], b[2] * c[3] - b[3] * c[2]
    return (
        a[1] * m23 - a[2] * m13 + a[3] * m12,
        a[2] * m03 - a[0] * m23 - a[3] * m02,
        a[0] * m13 - a[1] * m03 + a[3] * m01,
        a[1] * m02 - a[0] * m12 - a[2] * m01,
    )


@compiled
def _invert(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    inverse, det = np.empty_like(A), np.empty_like(A[0, 0])
    for n in range(len(det)):
        a = A[0, 0, n], A[0, 1, n], A[0, 2, n], A[0, 3, n]
        b = A[1, 0, n], A[1, 1, n], A[1, 2, n], A[1, 3, n]
        c = A[2, 0, n], A[2, 1, n], A[2, 2, n], A[2, 3, n]
        d = A[3, 0, n], A[3, 1, n], A[3, 2, n], A[3, 3, n]
        first, second = _cofactors(b, c, d), _cofactors(a, d, c)
        third, fourth = _cofactors(d, a, b), _cofactors(c, b, a)
        det[n] = a[0] * first[0] + a[1] * first[1] + a[2] * first[2] + a[3] * first[3]
        scale = 1 / det[n]
        for i in range(4):
            inverse[i, 0, n], inverse[i, 1, n] = scale * first[i], scale * second[i]
            inverse[i, 2, n], inverse[i, 3, n] = scale * third[i], scale * fourth[i]
    return inverse, det


def det4(A: np.ndarray) -> np.ndarray:
    """The determinants of ``A``, ``(4, 4, ...)``, whose entries may be of any type."""
    a, (c0, c1, c2, c3) = A[0], unwrap(_cofactors)(*A[1:])
    return a[0] * c0 + a[1] * c1 + a[2] * c2 + a[3] * c3


def inv4(A: np.ndarray) -> np.ndarray:
    """The inverses of ``A``, ``(4, 4, ...)``, whose entries may be of any type."""
    others = [1, 2, 3], [0, 3, 2], [3, 0, 1], [2, 1, 0]
    return np.array([unwrap(_cofactors)(*A[rows]) for rows in others]).swapaxes(0, 1) / det4(A)


def _cross(a: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
    return [a[j] * b[k] - a[k] * b[j] for j, k in ((1, 2), (2, 0), (0, 1))]


def determinants(A: np.ndarray) -> np.ndarray:
    """The determinants of ``A``, ``(n, n, ...)``."""
    return det4(A) if len(A) == 4 else (A[0] * _cross(A[1], A[2])).sum(axis=0)


def inverses(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverses and the determinants of ``A``, ``(n, n, ...)``."""
    if len(A) == 4:
        inverse, det = _invert(np.ascontiguousarray(A).reshape(4, 4, -1))
        return inverse.reshape(A.shape), det.reshape(A.shape[2:])
    adjugate = np.array([_cross(A[:, j], A[:, k]) for j, k in ((1, 2), (2, 0), (0, 1))])
    det = (A[:, 0] * adjugate[0]).sum(axis=0)
    adjugate *= 1 / det
    return adjugate, det
