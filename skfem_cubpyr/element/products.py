"""A basis of the conforming space with a unit triangular Vandermonde matrix.

The function of the node (a, l), at the level s = p − Σl, is (σp/s)^s · L(ξ) · Π C(pλ, l), where L
is the Lagrange polynomial of degree s on the cube. The kernels take a block of points at a time,
with the points last, so that their inner loops are vectorised.
"""

import numpy as np

from .._compiled import compiled, in_any_order, unsigned
from ..reference.shape import Shape, collapse, lattice

# The dimension k of the cube; the degree; each node's indices, then its level; σ at the points; and
# their collapsed coordinates z = (ξ, λ).
_Request = tuple[int, int, np.ndarray, np.ndarray, np.ndarray]
_BLOCK = 120


@compiled
def _factors(k: int, p: int, z: np.ndarray) -> np.ndarray:
    """By level, axis and node: a function of one of the coordinates, and its slope."""
    factors = np.empty((p + 1, 4, p + 1, 2, z.shape[1]), z.dtype)
    for s in range(0 if k < len(z) else p, p + 1):  # a cube has only one level
        for i in range(4):
            scale, last = (s, s) if i < k else (p, p - s if i < len(z) else 0)
            for a in range(last + 1):
                value, slope = factors[s, i, a, 0], factors[s, i, a, 1]
                for n in range(len(value)):
                    value[n], slope[n] = 1, 0
                for b in range(s if i < k else a):  # C(scale · z, a), then C(s − s · z, s − a)
                    rate, root, count = (scale, b, b + 1) if b < a else (-s, b - a - s, b - a + 1)
                    for n in range(len(value)):
                        linear = rate * z[i, n] - root
                        slope[n] = (slope[n] * linear + rate * value[n]) / count
                        value[n] = value[n] * linear / count
    return factors


@compiled
@in_any_order
def _fill_block(request: _Request, start: int, table: np.ndarray) -> int:
    """Write the slots of the functions by the product rule, and return the number of points."""
    k, p, nodes, sigma, z = request
    sigma, z = sigma[start : start + _BLOCK], z[:, start : start + _BLOCK].copy()
    count, factors = len(sigma), _factors(k, p, z)
    # σ^(s−1) takes up the 1/σ of ∂ξ/∂y, so that everything stays finite at σ = 0.
    powers, by_sigma = np.empty((p + 1, 2, count), z.dtype), np.empty(count, z.dtype)
    for s in range(p + 1):
        for n in range(count):
            powers[s, 1, n] = p / s * (p / s * sigma[n]) ** (s - 1) if s else 0
            powers[s, 0, n] = powers[s, 1, n] * sigma[n] if s else 1
    for f in range(len(nodes)):
        s = nodes[f, 4]
        for slot in range(len(table)):  # which differentiates the factor of the axis slot − 1
            a = factors[s, 0, nodes[f, 0], int(slot == 1)]
            b = factors[s, 1, nodes[f, 1], int(slot == 2)]
            c = factors[s, 2, nodes[f, 2], int(slot == 3)]
            d = factors[s, 3, nodes[f, 3], int(slot == 4)]
            for n in range(count):
                table[slot, f, n] = a[n] * b[n] * c[n] * d[n]
        if k == len(z):
            continue
        power, lower = powers[s, 0], powers[s, 1]
        for n in range(count):
            by_sigma[n] = s * table[0, f, n]
            table[0, f, n] *= power[n]
        for i in range(k):
            for n in range(count):
                by_sigma[n] -= z[i, n] * table[1 + i, f, n]
                table[1 + i, f, n] *= lower[n]
        for i in range(k, len(z)):
            for n in range(count):
                table[1 + i, f, n] = power[n] * table[1 + i, f, n] - lower[n] * by_sigma[n]
    return count


@compiled
def _tabulate(request: _Request) -> np.ndarray:
    nodes, z = request[2], request[4]
    table = np.empty((1 + len(z), z.shape[1], len(nodes)), z.dtype)
    block = np.empty((len(table), len(nodes), _BLOCK), z.dtype)
    for start in range(0, z.shape[1], _BLOCK):
        count = _fill_block(request, start, block)
        for slot in range(len(table)):
            for n in range(count):
                for f in range(len(nodes)):
                    table[slot, start + n, f] = block[slot, f, n]
    return table


@compiled
@in_any_order
def _sum(request: _Request, local: np.ndarray, which: np.ndarray) -> np.ndarray:
    nodes, z = request[2], request[4]
    sums = np.zeros((1 + len(z), z.shape[1]))
    block, own = np.empty((len(sums), len(nodes), _BLOCK)), np.empty(_BLOCK)
    for start in range(0, z.shape[1], _BLOCK):
        count, rows = _fill_block(request, start, block), which[start:]
        for f in range(len(nodes)):
            for n in range(count):
                own[n] = local[rows[n], f]
            for slot in range(len(sums)):
                total = sums[slot, start:]
                for n in range(count):
                    total[n] += own[n] * block[slot, f, n]
    return sums


def _request(shape: Shape, p: int, y: np.ndarray) -> _Request:
    points = lattice(shape, p).points
    nodes = np.zeros((points.shape[1], 5), dtype=np.uint64)
    nodes[:, : shape.dim], nodes[:, 4] = points.T, p - points[shape.k :].sum(axis=0)
    sigma, xi = collapse(shape, y.astype(np.result_type(y, float)))
    return shape.k, p, nodes, sigma, np.ascontiguousarray(np.vstack([xi, y[shape.k :]]))


def tabulate_products(shape: Shape, p: int, y: np.ndarray) -> np.ndarray:
    """Values and first derivatives at canonical points, ``(nslots, npoints, nfunctions)``."""
    return _tabulate(_request(shape, p, y))


def sum_products(
    shape: Shape, p: int, y: np.ndarray, local: np.ndarray, which: np.ndarray
) -> np.ndarray:
    """The same slots ``(nslots, npoints)``, of sums with the coefficients ``local[which]``."""
    return _sum(_request(shape, p, y), np.ascontiguousarray(local, float), unsigned(which))
