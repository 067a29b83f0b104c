"""Orbits of a cell's symmetry group, and the moment equations that a symmetric rule solves.

An orbit is given by its *natural coordinates* z. On the tesseract, pyramid and bipentatope these
are the squares of the cube's coordinates in [−1, 1], the square of the position between two
apexes, and the height Σλ. On the pentatope they are five unnormalised barycentric weights.
"""

from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import cache
from itertools import permutations, product
from math import comb, factorial, prod
from typing import NamedTuple

import numpy as np

from ..reference.polynomials import jacobi
from ..reference.refdoms import REFDOMS
from ..reference.shape import Shape
from .collapsed import collapsed_rule
from .symmetric import distinct_maps


class OrbitType(NamedTuple):
    """``slots[i]`` is the parameter that natural coordinate i equals, or −1 where it is zero."""

    slots: tuple[int, ...]
    size: int
    freedom: int  # the number of independent parameters


def _partitions(n: int, largest: int) -> Iterator[tuple[int, ...]]:
    if n == 0:
        yield ()
    for first in range(min(n, largest), 0, -1):
        yield from ((first, *rest) for rest in _partitions(n - first, first))


def to_canonical(shape: Shape, z: np.ndarray) -> np.ndarray:
    """One point of each orbit, ``(4, n)``, from natural coordinates ``(nz, n)``."""
    if shape.k == 1:
        return z[1:] / z.sum(axis=0)
    height = z[3] if shape.m else z[3] * 0
    cube = (1 - height) * (1 + z[: shape.k] ** 0.5) / 2
    if shape.m < 2:
        return np.concatenate([cube, z[shape.k :]])
    return np.array([*cube, height * (1 + z[2] ** 0.5) / 2, height * (1 - z[2] ** 0.5) / 2])


def to_natural(shape: Shape, y: np.ndarray) -> np.ndarray:
    """Natural coordinates ``(nz, n)`` of canonical points ``(4, n)``."""
    if shape.k == 1:
        return np.array([1 - y.sum(axis=0), *y])
    height = y[shape.k :].sum(axis=0)
    cube = np.where(height < 1, 2 * y[: shape.k] / np.maximum(1 - height, 1e-300) - 1, 0) ** 2
    between = [((y[2] - y[3]) / np.maximum(height, 1e-300)) ** 2] if shape.m == 2 else []
    return np.array([*cube, *between, *[height][: shape.m]])


@cache
def orbit_types(shape: Shape) -> tuple[OrbitType, ...]:
    """Every kind of orbit, smallest first."""
    width = 5 if shape.k == 1 else shape.k
    patterns = []
    for nonzero in range(width if shape.k == 1 else 0, width + 1):
        for parts in _partitions(nonzero, nonzero):
            slots = [i for i, count in enumerate(parts) for _ in range(count)]
            slots += [-1] * (width - nonzero)
            tails: dict[int, list[list[int]]] = {1: [[3]], 2: [[-1, 3], [2, 3]]}
            patterns += [tuple(slots + tail) for tail in tails.get(shape.m, [[]])]
    generic = np.array([0.13, 0.29, 0.47, 0.71, 0.89, 0.0])
    found = []
    for pattern in patterns:
        point = REFDOMS[shape].from_canonical(to_canonical(shape, generic[list(pattern), None]))
        freedom = len(set(pattern) - {-1}) - (shape.k == 1)
        found.append(OrbitType(pattern, len(distinct_maps(shape, point[:, 0])[0]), freedom))
    return tuple(sorted(found, key=lambda kind: kind.size))


def count_decompositions(shape: Shape, npoints: int) -> int:
    """In how many ways ``npoints`` points fall into orbits; an orbit with no freedom comes once."""
    ways = [1] + [0] * npoints
    for kind in orbit_types(shape):
        totals = range(kind.size, npoints + 1)
        for n in totals if kind.freedom else reversed(totals):
            ways[n] += ways[n - kind.size]
    return ways[npoints]


class _CubeInvariants:
    """Invariant orthogonal polynomials of the cells whose base is a square or more."""

    def __init__(self, shape: Shape, degree: int) -> None:
        self.shape, self.degree = shape, degree
        half = range(degree // 2 + 1)
        cubes = [n for n in product(half, repeat=shape.k) if 2 * sum(n) <= degree]
        cubes = [n for n in cubes if list(n) == sorted(n)]
        self.orders = np.array([list(permutations(n)) for n in cubes]).T  # (k, k!, ncubes)
        self.cube, across, self.between, self.along = np.array(
            [
                (i, sum(n), between, along)
                for i, n in enumerate(cubes)
                for between in (half if shape.m == 2 else [0])
                for along in range(degree + 1 if shape.m else 1)
                if 2 * (sum(n) + between) + along <= degree
            ]
        ).T
        self.powers, self.radial = np.unique([across, self.between], axis=1, return_inverse=True)
        self.means = [Fraction(factorial(shape.k))] + [Fraction(0)] * (len(self.cube) - 1)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        k, m = self.shape
        even = jacobi(self.degree // 2, 0, -0.5, z)  # the Legendre polynomial P₂ₙ(√z)
        products = even[self.orders[0], 0]
        for axis in range(1, k):
            products = products * even[self.orders[axis], axis]
        values = products.sum(axis=0)[self.cube]
        if m:
            a, b = 2 * self.powers[:, :, None].astype(object if z.dtype == object else int)
            radial = jacobi(self.degree, 2 * a + k, 2 * b + m - 1, z[3])
            radial = radial * ((1 - z[3]) ** a * z[3] ** b)
            values = values * radial[self.along, self.radial.ravel()] * even[self.between, 2]
        return values


@cache
def _central_moment(exponents: tuple[int, ...]) -> Fraction:
    """The mean of Π(5λᵢ − 1)^eᵢ over the pentatope, from Dirichlet's formula."""
    total = Fraction(0)
    for powers in product(*(range(e + 1) for e in exponents)):
        pairs = zip(exponents, powers, strict=True)
        terms = prod(comb(e, j) * 5**j * (-1) ** (e - j) * factorial(j) for e, j in pairs)
        total += Fraction(24 * terms, factorial(sum(powers) + 4))
    return total


class _SimplexInvariants:
    """Products of power sums of the centred barycentric coordinates."""

    def __init__(self, degree: int) -> None:
        self.terms = [p for n in range(degree + 1) for p in _partitions(n, 5) if 1 not in p]
        self.means = []
        for term in self.terms:
            total = Fraction(0)
            for owners in product(range(5), repeat=len(term)):
                exponents = np.bincount(np.array(owners, dtype=int), term, minlength=5)
                total += _central_moment(tuple(sorted(exponents.astype(int).tolist())))
            self.means.append(total)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        centred = 5 * z / z.sum(axis=0) - 1
        sums = {n: (centred**n).sum(axis=0) for n in range(2, 6)}
        return np.array([prod((sums[n] for n in term), start=z[0] * 0 + 1) for term in self.terms])


class Moments:
    """The equations ``Σ weight · values(z) = target`` of a rule whose weights sum to one."""

    def __init__(self, shape: Shape, degree: int) -> None:
        self._raw = _SimplexInvariants(degree) if shape.k == 1 else _CubeInvariants(shape, degree)
        y, w = collapsed_rule(shape, 2 * degree)
        z = to_natural(shape, y)
        root = np.sqrt(w / w.sum())
        blocks = [slice(i, i + 4096) for i in range(0, len(w), 4096)]
        factors = [np.linalg.qr((self._raw(z[:, b]) * root[b]).T, mode="r") for b in blocks]
        self._whiten = np.linalg.inv(np.linalg.qr(np.concatenate(factors), mode="r")).T
        self.target = self._whiten @ np.array(self._raw.means, dtype=float)

    def values(self, z: np.ndarray) -> np.ndarray:
        """The orthonormal invariant polynomials, ``(nequations, n)``."""
        return self._whiten @ self._raw(z)

    def extended_residual(
        self, z: np.ndarray, weights: np.ndarray, number: Callable[[int], float]
    ) -> np.ndarray:
        """The residual of a rule held in extended precision, rounded only at the end."""
        means = [number(mean.numerator) / mean.denominator for mean in self._raw.means]
        return self._whiten @ (self._raw(z) @ weights - np.array(means)).astype(float)
