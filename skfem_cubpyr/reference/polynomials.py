"""Jacobi polynomials, and the orthonormal polynomials of the four cells."""

from functools import cache
from itertools import product

import numpy as np

from .shape import Shape

_Real = float | np.ndarray
COMPLEX_STEP = 1e-30  # Im f(y + iε)/ε is f′(y) to rounding, with no difference taken


def jacobi(degree: int, alpha: _Real, beta: _Real, z: np.ndarray, r: _Real = 1) -> np.ndarray:
    """``rⁿ·Pₙ^(α,β)(2z/r − 1)`` for n = 0..degree, stacked along a new first axis.

    Nothing is divided by r, so the values are finite at an apex. The arguments broadcast, and
    ``z`` may be real, complex or in extended precision.
    """
    x = 2 * z - r
    first = ((alpha + beta + 2) * x + (alpha - beta) * r) / 2
    values = [first * 0 + 1, first]
    for n in range(2, degree + 1):
        c = 2 * n + alpha + beta
        ahead = (c - 1) * c * (c - 2) * x + (c - 1) * (alpha**2 - beta**2) * r
        behind = 2 * (n + alpha - 1) * (n + beta - 1) * c * r * r
        values.append((ahead * values[-1] - behind * values[-2]) / (2 * n * (c - n) * (c - 2)))
    return np.array(values[: degree + 1])


@cache
def modes(degree: int) -> np.ndarray:
    """The four indices of each mode, ``(4, nmodes)``, by rising total degree."""
    found = [n for n in product(range(degree + 1), repeat=4) if sum(n) <= degree]
    return np.array(sorted(found, key=sum)).T


def orthonormal(shape: Shape, degree: int, y: np.ndarray) -> np.ndarray:
    """The polynomials orthonormal in canonical coordinates at ``y``, ``(nmodes, npoints)``."""
    n = modes(degree)
    radius = 1 - y[shape.k :].sum(axis=0)
    values = np.ones((n.shape[1], y.shape[1]), dtype=y.dtype)
    for i in range(shape.k):
        values *= jacobi(degree, 0, 0, y[i], radius)[n[i]] * np.sqrt(2 * n[i] + 1)[:, None]
    for i in range(shape.k, 4):
        radius = radius + y[i]
        alpha = 2 * np.arange(degree + 1) + i
        below = n[:i].sum(axis=0)
        table = jacobi(degree, alpha[:, None], 0, y[i], radius)
        values *= table[n[i], below] * np.sqrt(2 * n[i] + alpha[below] + 1)[:, None]
    return values
