"""The scalar function spaces, tabulated on any of the four cells in canonical coordinates.

A table has the shape ``(nslots, npoints, nfunctions)``. Slot 0 holds the values, slots 1 to 4 the
first derivatives, and slots 5 to 14 the second derivatives in the order of `SECOND`. A Lagrange
space also exists on the 3D cells of the family, with slots 0 to 3.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from .._compiled import compiled, in_any_order
from ..quadrature.collapsed import collapsed_rule
from ..reference.polynomials import COMPLEX_STEP, orthonormal
from ..reference.refdoms import REFDOMS
from ..reference.shape import Face, Shape, collapse, facets, lattice, whole
from .slots import FIRST_ORDER

SECOND = tuple(combinations_with_replacement(range(4), 2))


@compiled
def _binomial(z: complex, n: int) -> tuple[complex, complex]:
    """The polynomial C(z, n), and its derivative."""
    value, slope = 1 + 0 * z, 0 * z
    for a in range(n):
        value, slope = value * (z - a) / (a + 1), (slope * (z - a) + value) / (a + 1)
    return value, slope


@compiled
def _fill_factors(k: int, z: np.ndarray, factors: np.ndarray) -> None:
    """By level, axis and node: a function of one of the collapsed coordinates z, and its slope."""
    p = len(factors) - 1
    for s in range(0 if k < len(z) else p, p + 1):  # a cube has only one level
        for i in range(len(z)):
            scale = s if i < k else p
            for a in range(scale + 1):
                up, up_slope = _binomial(scale * z[i], a)
                down, down_slope = _binomial(scale * (1 - z[i]), s - a if i < k else 0)
                factors[s, i, a, 0] = up * down
                factors[s, i, a, 1] = scale * (up_slope * down - up * down_slope)


@compiled
@in_any_order
def _fill_products(
    k: int, p: int, nodes: np.ndarray, sigma: np.ndarray, z: np.ndarray, table: np.ndarray
) -> None:
    """Each function is a power of σ times one factor for each axis; this is the product rule."""
    factors = np.empty((p + 1, 4, p + 1, 2), table.dtype)
    for s, i, a in np.ndindex(p + 1, 4, p + 1):  # for an axis that the cell lacks
        factors[s, i, a, 0], factors[s, i, a, 1] = 1, 0
    powers = np.zeros((p + 1, 2), table.dtype)
    for n in range(len(z)):
        _fill_factors(k, z[n], factors)
        # σ^(s−1) takes up the 1/σ of ∂ξ/∂y, so that everything stays finite at σ = 0.
        powers[0, 0] = 1
        for s in range(1, p + 1):
            powers[s, 1] = p / s
            for _ in range(s - 1):
                powers[s, 1] *= p / s * sigma[n]
            powers[s, 0] = powers[s, 1] * sigma[n]
        for f in range(len(nodes)):
            s = nodes[f, 4]
            a, da = factors[s, 0, nodes[f, 0], 0], factors[s, 0, nodes[f, 0], 1]
            b, db = factors[s, 1, nodes[f, 1], 0], factors[s, 1, nodes[f, 1], 1]
            c, dc = factors[s, 2, nodes[f, 2], 0], factors[s, 2, nodes[f, 2], 1]
            d, dd = factors[s, 3, nodes[f, 3], 0], factors[s, 3, nodes[f, 3], 1]
            slopes = da * b * c * d, a * db * c * d, a * b * dc * d, a * b * c * dd
            power, lower, by_sigma = powers[s, 0], powers[s, 1], s * a * b * c * d
            table[0, n, f] = power * a * b * c * d
            for i in range(4):  # a fixed count, so that the compiler unrolls it
                if i < k:
                    table[1 + i, n, f] = lower * slopes[i]
                    by_sigma -= z[n, i] * slopes[i]
                elif i < z.shape[1]:
                    table[1 + i, n, f] = power * slopes[i] - lower * by_sigma


def _lagrange_products(shape: Shape, p: int, y: np.ndarray) -> np.ndarray:
    """A basis of the conforming space with a unit triangular Vandermonde matrix.

    The function of the node (a, l), at the level s = p − Σl, is (σp/s)^s · L(ξ) · Π C(pλ, l),
    where L is the Lagrange polynomial of degree s on the cube.
    """
    points = lattice(shape, p).points
    nodes = np.zeros((points.shape[1], 5), dtype=np.uint64)  # the indices, then the level
    nodes[:, : shape.dim], nodes[:, 4] = points.T, p - points[shape.k :].sum(axis=0)
    sigma, xi = collapse(shape, y.astype(np.result_type(y, float)))
    z = np.ascontiguousarray(np.vstack([xi, y[shape.k :]]).T)
    table = np.empty((1 + shape.dim, len(z), len(nodes)), dtype=z.dtype)
    _fill_products(shape.k, p, nodes, sigma, z, table)
    return table


@lru_cache(maxsize=32)
def _inverse_vandermonde(shape: Shape, p: int) -> np.ndarray:
    return np.linalg.inv(_lagrange_products(shape, p, lattice(shape, p).points / p)[0])


@dataclass(frozen=True)
class Space:
    """A space of polynomial degree ``p`` on every cell; a ``continuous`` one has nodes."""

    p: int
    continuous: bool = False

    @property
    def conforming(self) -> bool:
        """Whether cells share functions."""
        return self.continuous

    @property
    def slots(self) -> tuple[int, ...]:
        """Those that every field of the space has at hand."""
        return FIRST_ORDER

    def size(self, shape: Shape) -> int:
        """The number of functions on one cell."""
        raise NotImplementedError

    def carriers(self, shape: Shape) -> tuple[Face, ...]:
        """The face that each function belongs to."""
        return (whole(shape),) * self.size(shape)

    def on_facet(self, shape: Shape, f: int) -> np.ndarray:
        """The functions that belong to a facet or to its boundary."""
        facet = set(facets(shape)[f].verts)
        return np.flatnonzero([facet.issuperset(face.verts) for face in self.carriers(shape)])

    def _first_order(self, shape: Shape, y: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def tabulate(self, shape: Shape, y: np.ndarray, second: bool = False) -> np.ndarray:
        """The table at the canonical points ``y``, ``(4, npoints)``."""
        table = self._first_order(shape, y)
        if second:
            table = np.pad(table, [(0, 4 - shape.dim), (0, 0), (0, 0)])  # space alone has no time
            table = np.concatenate([table, self._second_order(shape, y)])
        return np.ascontiguousarray(table)

    def _second_order(self, shape: Shape, y: np.ndarray) -> np.ndarray:
        stepped = [self._first_order(shape, z).imag / COMPLEX_STEP for z in _stepped(y)]
        return np.array([stepped[i][1 + j] if j < len(y) else 0 * stepped[0][0] for i, j in SECOND])


def _stepped(y: np.ndarray) -> list[np.ndarray]:
    return [y + 1j * COMPLEX_STEP * axis[:, None] for axis in np.eye(len(y))]


@dataclass(frozen=True)
class Lagrange(Space):
    """The nodal basis of the conforming space, in the order of ``lattice(shape, p)``."""

    continuous: bool = True

    def size(self, shape: Shape) -> int:
        return shape.nnodes(self.p)

    def carriers(self, shape: Shape) -> tuple[Face, ...]:
        return lattice(shape, self.p).carriers if self.continuous else super().carriers(shape)

    def _first_order(self, shape: Shape, y: np.ndarray) -> np.ndarray:
        table = _lagrange_products(shape, self.p, y)
        if shape.m == 0 or self.p == 1:
            return table
        return table @ _inverse_vandermonde(shape, self.p)


@dataclass(frozen=True)
class Orthonormal(Space):
    """The polynomials of degree ≤ p that are orthonormal on the reference cell."""

    def size(self, shape: Shape) -> int:
        return comb(self.p + 4, 4)

    def values(self, shape: Shape, y: np.ndarray) -> np.ndarray:
        """``(nmodes, npoints)``."""
        return orthonormal(shape, self.p, y) * (shape.volume / REFDOMS[shape].volume) ** 0.5

    def _first_order(self, shape: Shape, y: np.ndarray) -> np.ndarray:
        stepped = [self.values(shape, z) for z in _stepped(y)]
        return np.array([stepped[0].real.T] + [v.imag.T / COMPLEX_STEP for v in stepped])

    def _second_order(self, shape: Shape, y: np.ndarray) -> np.ndarray:
        """A derivative lies in the space, so projection gives its matrix."""
        z, weights = collapsed_rule(shape, 2 * self.p)
        values, *slopes = self._first_order(shape, z)
        derivatives = values.T * weights @ slopes / (weights @ values**2)[:, None]
        first = self._first_order(shape, y)
        return np.array([first[1 + j] @ derivatives[i] for i, j in SECOND])


LINEAR, QUADRATIC = Lagrange(1), Lagrange(2)


def vertex_weights(shape: Shape, y: np.ndarray) -> np.ndarray:
    """The weights ``(npoints, nverts)`` of the corners at canonical points ``(4, npoints)``."""
    return LINEAR.tabulate(shape, y)[0]


def middle_weights(faces: Sequence[Sequence[int]]) -> np.ndarray:
    """The weights ``(nfaces, nverts)`` of a cell's corners at the centres of some of its faces."""
    weights = np.zeros((len(faces), 1 + max(map(max, faces))))
    for row, corners in zip(weights, faces, strict=True):
        row[list(corners)] = 1 / len(corners)
    return weights
