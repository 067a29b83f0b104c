"""A basis of the conforming space with a unit triangular Vandermonde matrix.

The function of the node (a, l), at the level s = p − Σl, is (σp/s)^s · L(ξ) · Π C(pλ, l), where L
is the Lagrange polynomial of degree s on the cube. So it is a product of five factors, each of one
of the coordinates z = (ξ, λ, σ), and each factor is a product of linear terms. The kernels take a
block of points at a time, with the points last, so that their inner loops are vectorised.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._runtime.compiled import compiled, in_any_order, unsigned
from ..reference.shape import Shape, collapse, lattice

_BLOCK = 120
_SIGMA = 4  # its place among the coordinates
_Term = tuple[int, int, int]  # (rate, root, divisor) stands for (rate · z − root) / divisor


class _Recipe(NamedTuple):
    k: int
    dim: int
    levels: np.ndarray  # of each function
    factors: np.ndarray  # the five of each function
    axes: np.ndarray  # of each factor
    starts: np.ndarray  # of each factor's run of terms
    terms: np.ndarray


def _binomial(rate: int, shift: int, count: int) -> list[_Term]:
    """C(rate · z + shift, count)."""
    return [(rate, b - shift, b + 1) for b in range(count)]


@lru_cache(maxsize=32)
def _recipe(shape: Shape, p: int) -> _Recipe:
    nodes = lattice(shape, p).points
    levels = p - nodes[shape.k :].sum(axis=0)
    numbers: dict[tuple[int, tuple[_Term, ...]], int] = {}
    factors = []
    for node, s in zip(nodes.T.tolist(), levels.tolist(), strict=True):
        runs = [_binomial(s, 0, a) + _binomial(-s, s, s - a) for a in node[: shape.k]]
        runs += [_binomial(p, 0, a) for a in node[shape.k :]]
        runs += [[]] * (_SIGMA - shape.dim)
        runs += [[(p, 0, s)] * s if shape.m else []]
        keys = enumerate(map(tuple, runs))
        factors.append([numbers.setdefault(key, len(numbers)) for key in keys])
    axes = np.array([axis for axis, _ in numbers])
    starts = np.cumsum([0] + [len(run) for _, run in numbers])
    terms = np.array([term for _, run in numbers for term in run], dtype=float).reshape(-1, 3)
    chosen, axes, starts = map(unsigned, (np.array(factors), axes, starts))
    return _Recipe(shape.k, shape.dim, levels.astype(float), chosen, axes, starts, terms)


@compiled
@in_any_order
def _fill_block(recipe: _Recipe, z: np.ndarray, count: int, table: np.ndarray) -> None:
    """Write the slots of the functions at the first points of ``z``, by the product rule."""
    k, dim, levels, factors, axes, starts, terms = recipe
    known = np.empty((len(axes), 2, count), z.dtype)  # each factor's value and slope
    for c in range(len(axes)):
        for n in range(count):
            known[c, 0, n], known[c, 1, n] = 1, 0
        for b in range(starts[c], starts[c + 1]):
            axis, rate, root, share = axes[c], terms[b, 0], terms[b, 1], 1 / terms[b, 2]
            for n in range(count):
                term = (rate * z[axis, n] - root) * share
                known[c, 1, n] = known[c, 1, n] * term + rate * share * known[c, 0, n]
                known[c, 0, n] *= term
    by_sigma = np.empty(count, z.dtype)
    for f in range(len(factors)):
        a, b, c, d = factors[f, 0], factors[f, 1], factors[f, 2], factors[f, 3]
        for slot in range(1 + dim):  # which differentiates the factor of the axis slot − 1
            for n in range(count):
                pair = known[a, int(slot == 1), n] * known[b, int(slot == 2), n]
                other = known[c, int(slot == 3), n] * known[d, int(slot == 4), n]
                table[slot, f, n] = pair * other
        if k == dim:
            continue
        # The slope of the power of σ takes up the 1/σ of ∂ξ/∂y, so all stays finite at σ = 0.
        power, share = factors[f, _SIGMA], 1 / max(levels[f], 1)
        for n in range(count):
            by_sigma[n] = known[power, 1, n] * table[0, f, n]
            table[0, f, n] *= known[power, 0, n]
        for i in range(k):
            for n in range(count):
                table[1 + i, f, n] *= share * known[power, 1, n]
                by_sigma[n] -= z[i, n] * table[1 + i, f, n]
        for i in range(k, dim):
            for n in range(count):
                table[1 + i, f, n] = known[power, 0, n] * table[1 + i, f, n] - by_sigma[n]


@compiled
def _tabulate(recipe: _Recipe, blocks: np.ndarray, table: np.ndarray) -> None:
    nslots, npoints, nfunctions = table.shape
    block = np.empty((nslots, nfunctions, _BLOCK), table.dtype)
    for b in range(len(blocks)):
        count = min(_BLOCK, npoints - b * _BLOCK)
        _fill_block(recipe, blocks[b], count, block)
        for slot in range(nslots):
            for n in range(count):
                for f in range(nfunctions):
                    table[slot, b * _BLOCK + n, f] = block[slot, f, n]


@compiled
@in_any_order
def _sum(
    recipe: _Recipe, blocks: np.ndarray, local: np.ndarray, which: np.ndarray, sums: np.ndarray
) -> None:
    block, own = np.empty((sums.shape[1], local.shape[2], _BLOCK)), np.empty(_BLOCK)
    for b in range(len(blocks)):
        rows = which[b * _BLOCK : (b + 1) * _BLOCK]
        _fill_block(recipe, blocks[b], len(rows), block)
        for i in range(len(local)):
            for f in range(local.shape[2]):
                for n in range(len(rows)):
                    own[n] = local[i, rows[n], f]
                for slot in range(len(block)):
                    for n in range(len(rows)):
                        sums[i, slot, b, n] += own[n] * block[slot, f, n]


def _blocks(shape: Shape, y: np.ndarray) -> np.ndarray:
    """The coordinates z, ``(nblocks, 5, _BLOCK)``."""
    npoints = y.shape[1]
    z = np.zeros((5, npoints + -npoints % _BLOCK), np.result_type(y, float))
    z[_SIGMA, :npoints], z[: shape.k, :npoints] = collapse(shape, y.astype(z.dtype))
    z[shape.k : shape.dim, :npoints] = y[shape.k :]
    return np.ascontiguousarray(z.reshape(5, -1, _BLOCK).swapaxes(0, 1))


def tabulate_products(
    shape: Shape, p: int, y: np.ndarray, chosen: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """Values and first derivatives at canonical points, ``(nslots, npoints, nchosen)``."""
    recipe = _recipe(shape, p)
    recipe = recipe._replace(levels=recipe.levels[chosen], factors=recipe.factors[chosen])
    blocks = _blocks(shape, y)
    table = np.empty((1 + shape.dim, y.shape[1], len(recipe.factors)), blocks.dtype)
    _tabulate(recipe, blocks, table)
    return table


def sum_products(
    shape: Shape, p: int, y: np.ndarray, local: np.ndarray, which: np.ndarray
) -> np.ndarray:
    """The same slots ``(nsums, nslots, npoints)``, of sums with the factors ``local[:, which]``."""
    blocks = _blocks(shape, y)
    sums = np.zeros((len(local), 1 + shape.dim, len(blocks), _BLOCK))
    _sum(_recipe(shape, p), blocks, np.ascontiguousarray(local, float), unsigned(which), sums)
    return sums.reshape(*sums.shape[:2], -1)[..., : y.shape[1]]
