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

from .._runtime.support import batches
from ..quadrature.collapsed import collapsed_rule
from ..reference.polynomials import COMPLEX_STEP, orthonormal
from ..reference.refdoms import REFDOMS
from ..reference.shape import Face, Shape, facets, lattice, whole
from .products import sum_products, tabulate_products
from .slots import FIRST_ORDER

SECOND = tuple(combinations_with_replacement(range(4), 2))
_POINTS = 2048  # at a time, so that the temporaries stay in the cache


@lru_cache(maxsize=32)
def _inverse_vandermonde(shape: Shape, p: int) -> np.ndarray:
    return np.linalg.inv(tabulate_products(shape, p, lattice(shape, p).points / p)[0])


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

    def sums(self, shape: Shape, y: np.ndarray, local: np.ndarray, which: np.ndarray) -> np.ndarray:
        """First-order slots ``[i, slot, n]`` at ``y[:, n]``, of the DOFs ``local[i, which[n]]``."""
        return np.einsum("snf,inf->isn", self._first_order(shape, y), local[:, which])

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
        table = tabulate_products(shape, self.p, y)
        if shape.m == 0 or self.p == 1:
            return table
        return table @ _inverse_vandermonde(shape, self.p)

    def function(self, shape: Shape, y: np.ndarray, i: int) -> np.ndarray:
        """The first-order slots ``(nslots, npoints)`` of one function, a sum of a few products."""
        weights = np.eye(1, self.size(shape), i)[0]  # on a cube, the products are nodal already
        if shape.m:
            weights = _inverse_vandermonde(shape, self.p)[:, i]
        used = np.flatnonzero(weights)
        slots = np.empty((1 + shape.dim, y.shape[1]), np.result_type(y, float))
        for part in batches(y.shape[1], _POINTS):
            slots[:, part] = tabulate_products(shape, self.p, y[:, part], used) @ weights[used]
        return slots

    def sums(self, shape: Shape, y: np.ndarray, local: np.ndarray, which: np.ndarray) -> np.ndarray:
        if shape.m and self.p > 1:
            local = local @ _inverse_vandermonde(shape, self.p).T
        return sum_products(shape, self.p, y, local, which)


@dataclass(frozen=True)
class Orthonormal(Space):
    """The polynomials of degree ≤ p that are orthonormal on the reference cell."""

    def size(self, shape: Shape) -> int:
        return comb(self.p + 4, 4)

    def values(self, shape: Shape, y: np.ndarray) -> np.ndarray:
        """``(nmodes, npoints)``."""
        values = np.empty((self.size(shape), y.shape[1]), y.dtype)
        for part in batches(y.shape[1], _POINTS):
            values[:, part] = orthonormal(shape, self.p, y[:, part])
        values *= (shape.volume / REFDOMS[shape].volume) ** 0.5
        return values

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
