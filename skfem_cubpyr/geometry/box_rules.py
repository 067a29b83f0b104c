"""Two rules of about 5^dim points for boxes in the collapsed coordinates z of patches.

A grid has a high order on smooth data, and tells which axis a jump crosses. But it has only five
distinct coordinates an axis, where a lattice has 5^dim. In 4D, the lattice's error for a slanted
jump is 7 times less, which on a grid takes three halvings of each axis that crosses the jump.
"""

from functools import cache
from typing import NamedTuple, Protocol

import numpy as np
from numpy.polynomial.polynomial import polyvander

from .patches import gauss, lagrange, tensor

POINTS = 5  # of a grid, along each axis
# Samples keep off the boundary, where data that jump, or that tell walls apart by np.isclose, have
# a neighbour's value.
INSIDE = 0.005
_GRID = np.array([INSIDE, 0.25, 0.5, 0.75, 1 - INSIDE])
_FOURTH_DIFFERENCE = np.linalg.inv(np.vander(_GRID))[0] / 128  # about (1, −4, 6, −4, 1) / 12
_BOOLE = np.array([7, 32, 12, 32, 7]) / 90
# By dimension, the generators of those Korobov lattices that measure random half-spaces best.
_GENERATORS = {3: 37, 4: 146}


class Sides(NamedTuple):
    """The sides of some boxes, and the cones' exponents; each array is ``(dim, nboxes, 1)``."""

    low: np.ndarray
    width: np.ndarray
    alpha: np.ndarray

    def density(self, s: np.ndarray) -> np.ndarray:
        """Each axis' factor in the patch's measure, whose total is 1, at shares s of the sides."""
        return self.width * (self.alpha + 1) * (1 - self.low - self.width * s) ** self.alpha

    def powers(self, s: np.ndarray, n: int) -> np.ndarray:
        """(2z − 1)^i for i < n at shares s of the sides, ``(dim, nboxes, n, len(s))``."""
        return polyvander(2 * (self.low + self.width * s) - 1, n - 1).swapaxes(2, 3)


class Sums(NamedTuple):
    """What a rule finds in each box."""

    moments: np.ndarray  # (nboxes, n^dim), the box's part in the patch's mean of f · Π(2z − 1)^i
    size: np.ndarray  # the mean of |f|
    error: np.ndarray  # of the mean of f
    rough: np.ndarray  # (dim, nboxes), a mask of the axes to halve


class BoxRule(Protocol):
    errors_cancel: bool  # whether those of different boxes are independent, as random ones are

    def corner_weights(self, dim: int) -> np.ndarray:
        """Those of a box's corners at the rule's points, ``(npoints, 2^dim)``."""

    def sums(self, values: np.ndarray, sides: Sides, n: int) -> Sums:
        """From the values ``(nboxes, npoints)`` at those points."""


def _contracted(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Apply ``factors``, ``(dim, n, rows, m)``, along each axis of ``values``, ``(n, m^dim)``."""
    count, m = len(values), factors.shape[-1]
    for factor in factors:
        values = (factor @ values.reshape(count, -1, m).swapaxes(1, 2)).reshape(count, -1)
    return values


class Grid:
    """Integrates the polynomial through 5 points an axis exactly, with the cone's weight."""

    errors_cancel = False

    @staticmethod
    @cache
    def corner_weights(dim: int) -> np.ndarray:
        return tensor([np.stack([1 - _GRID, _GRID], axis=1)] * dim)

    def sums(self, values: np.ndarray, sides: Sides, n: int) -> Sums:
        dim, count = sides.low.shape[:2]
        s, w = gauss(0, n // 2 + 4)
        weights = (w * sides.density(s))[:, :, None]
        moments = _contracted(values, (weights * sides.powers(s, n)) @ lagrange(_GRID, s))
        boole = _BOOLE * sides.density(_GRID)
        boole = (boole / boole.sum(axis=2, keepdims=True))[:, :, None]
        errors = np.empty((dim, count))
        for axis in range(dim):
            lines = _FOURTH_DIFFERENCE @ values.reshape(count, -1, POINTS, POINTS**axis)
            others = np.delete(boole, axis, axis=0)
            signed = abs(_contracted(lines.reshape(count, -1), others))
            unsigned = _contracted(abs(lines).reshape(count, -1), others)
            errors[axis] = np.maximum(signed, unsigned / 4)[:, 0]
        size = _contracted(abs(values), boole)[:, 0]
        return Sums(moments, size, errors.sum(axis=0), errors >= 0.3 * errors.max(axis=0))


@cache
def _lattice(dim: int) -> np.ndarray:
    """Its 5^dim points in the unit cube, and then the cube's corners, ``(dim, npoints)``.

    The corners have no weight. They show a jump that passes outside all other points.
    """
    count = POINTS**dim
    steps = np.outer(_GENERATORS[dim] ** np.arange(dim), np.arange(count))
    points = ((steps + count // 2) % count + 0.5) / count  # symmetric about the centre
    is_high = np.arange(1 << dim) >> np.arange(dim)[:, None] & 1
    return np.hstack([points, np.where(is_high, 1 - INSIDE, INSIDE)])


def _to_lattice(dim: int, nodes: np.ndarray) -> np.ndarray:
    """Interpolation to the lattice from the grid that has some nodes along each axis."""
    points = _lattice(dim)
    values = np.ones((points.shape[1], 1))
    for factor in lagrange(nodes, points):
        values = (factor[:, :, None] * values[:, None]).reshape(len(values), -1)
    return values


@cache
def _fit(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Least squares from the lattice to 3 Gauss points an axis, and interpolation back."""
    back = _to_lattice(dim, gauss(0, 3)[0])
    return np.linalg.pinv(back[: POINTS**dim]).T, back.T


class Lattice:
    """A rank-1 lattice, with weights that make it exact for quadratics along each axis."""

    errors_cancel = True

    @staticmethod
    @cache
    def corner_weights(dim: int) -> np.ndarray:
        return _to_lattice(dim, np.array([0.0, 1.0]))

    def sums(self, values: np.ndarray, sides: Sides, n: int) -> Sums:
        dim, count = sides.low.shape[:2]
        density = sides.width.prod(axis=0)
        for axis in np.flatnonzero(sides.alpha.any(axis=(1, 2))):
            side = Sides(*(array[axis] for array in sides))
            density = density * side.density(_lattice(dim)[axis]) / side.width
        weighted, share = values * density, density.mean(axis=1)
        fit, back = _fit(dim)
        fitted = weighted[:, : len(fit)] @ fit
        rest = weighted - fitted @ back
        s, w = gauss(0, max(n, 3))
        quadratics = lagrange(gauss(0, 3)[0], s)
        moments = _contracted(fitted, (w * sides.powers(s, n)) @ quadratics)
        if n > 3:  # the rest has no lower moments
            hats = _to_lattice(dim, s)[: len(fit)] / len(fit)
            moments += _contracted(rest[:, : len(fit)] @ hats, sides.powers(s, n))
        # For a jump, N even points have the error of N^(1 + 1/dim) random ones.
        error = np.sqrt(np.mean(rest**2, axis=1)) / share / POINTS ** ((dim + 1) / 2)
        steps = (np.diff(fitted.reshape(count, -1, 3, 3**axis), axis=2) for axis in range(dim))
        slopes = np.array([abs(step).sum(axis=(1, 2, 3)) for step in steps])
        size = abs(weighted).mean(axis=1) / share
        return Sums(moments, size, error, slopes >= 0.7 * slopes.max(axis=0))
