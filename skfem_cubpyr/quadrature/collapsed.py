"""Collapsed Gauss–Jacobi rules of any strength."""

from functools import lru_cache

import numpy as np
from scipy.special import roots_jacobi

from .._runtime.settings import check_entries
from ..reference.shape import Shape


def collapsed_size(shape: Shape, degree: int) -> int:
    """The number of points of the collapsed rule."""
    return (degree // 2 + 1) ** shape.dim


@lru_cache(maxsize=64)
def collapsed_rule(shape: Shape, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Canonical points ``(dim, n)`` and weights ``(n,)``, exact to ``degree`` along each axis."""
    check_entries(16 * collapsed_size(shape, degree), f"A rule of strength {degree}")
    y = np.zeros((0, 1))
    w = np.ones(1)
    for axis in range(shape.dim):
        # A cone shrinks the `axis` directions before it by 1 − z, which the weight takes up.
        alpha = 0 if axis < shape.k else axis
        nodes, weights = roots_jacobi(degree // 2 + 1, alpha, 0)
        z = (nodes[:, None] + 1) / 2
        shrunk = y[:, None] * (1 - z if alpha else np.ones_like(z))
        y = np.concatenate([shrunk, [np.broadcast_to(z, shrunk.shape[1:])]]).reshape(axis + 1, -1)
        w = np.outer(weights / 2 ** (alpha + 1), w).ravel()
    return y, w
