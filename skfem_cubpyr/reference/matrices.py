"""Determinants and inverses of many matrices up to 4×4, stored with the matrix axes first."""

from inspect import unwrap

import numpy as np

from .._runtime.compiled import compiled

_Vector = tuple[float, float, float, float]


@compiled
def cofactors4(a: _Vector, b: _Vector, c: _Vector) -> _Vector:
    """The cofactors of the first row of a matrix whose other rows are a, b and c."""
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
    """The inverses' transposes, a row at a time: a loop over more rows would not be vectorised."""
    out, det = np.empty_like(A), np.zeros_like(A[0, 0])
    for i in range(4):
        j, k, m = i ^ 1, i ^ 2, i ^ 3  # an even permutation, with i first
        for n in range(len(det)):
            a = A[j, 0, n], A[j, 1, n], A[j, 2, n], A[j, 3, n]
            b = A[k, 0, n], A[k, 1, n], A[k, 2, n], A[k, 3, n]
            c = A[m, 0, n], A[m, 1, n], A[m, 2, n], A[m, 3, n]
            out[i, 0, n], out[i, 1, n], out[i, 2, n], out[i, 3, n] = cofactors4(a, b, c)
    for r in range(4):
        for n in range(len(det)):
            det[n] += A[0, r, n] * out[0, r, n]
    scale = np.empty_like(det)
    for n in range(len(det)):
        scale[n] = 1 / det[n]
    for i in range(4):
        for r in range(4):
            for n in range(len(det)):
                out[i, r, n] *= scale[n]
    return out, det


@compiled
def cross4(T: np.ndarray) -> np.ndarray:
    """The vectors N with ``N · x = det(x, T₀, T₁, T₂)``, for the columns of T, ``(4, 3, n)``."""
    N = np.empty((4, T.shape[2]))
    for n in range(T.shape[2]):
        a = T[0, 0, n], T[1, 0, n], T[2, 0, n], T[3, 0, n]
        b = T[0, 1, n], T[1, 1, n], T[2, 1, n], T[3, 1, n]
        c = T[0, 2, n], T[1, 2, n], T[2, 2, n], T[3, 2, n]
        N[0, n], N[1, n], N[2, n], N[3, n] = cofactors4(a, b, c)
    return N


def det4(A: np.ndarray) -> np.ndarray:
    """The determinants of ``A``, ``(4, 4, ...)``, whose entries may be of any type."""
    a, (c0, c1, c2, c3) = A[0], unwrap(cofactors4)(*A[1:])
    return a[0] * c0 + a[1] * c1 + a[2] * c2 + a[3] * c3


def inv4(A: np.ndarray) -> np.ndarray:
    """The inverses of ``A``, ``(4, 4, ...)``, whose entries may be of any type."""
    others = [1, 2, 3], [0, 3, 2], [3, 0, 1], [2, 1, 0]
    return np.array([unwrap(cofactors4)(*A[rows]) for rows in others]).swapaxes(0, 1) / det4(A)


def _cross(a: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
    return [a[j] * b[k] - a[k] * b[j] for j, k in ((1, 2), (2, 0), (0, 1))]


def _adjugate(A: np.ndarray) -> np.ndarray:
    if len(A) == 3:
        return np.array([_cross(A[:, j], A[:, k]) for j, k in ((1, 2), (2, 0), (0, 1))])
    return np.array([[A[1, 1], -A[0, 1]], [-A[1, 0], A[0, 0]]]) if len(A) == 2 else np.ones_like(A)


def determinants(A: np.ndarray) -> np.ndarray:
    """The determinants of ``A``, ``(n, n, ...)``."""
    if len(A) == 4:
        return det4(A)
    cofactors = _cross(A[1], A[2]) if len(A) == 3 else _adjugate(A)[:, 0]
    return (A[0] * cofactors).sum(axis=0)


def inverses(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverses and the determinants of ``A``, ``(n, n, ...)``."""
    if len(A) == 4:
        transposed, det = _invert(np.ascontiguousarray(A).reshape(4, 4, -1))
        return transposed.reshape(A.shape).swapaxes(0, 1), det.reshape(A.shape[2:])
    adjugate = _adjugate(A)
    det = (A[:, 0] * adjugate[0]).sum(axis=0)
    adjugate *= 1 / det
    return adjugate, det
