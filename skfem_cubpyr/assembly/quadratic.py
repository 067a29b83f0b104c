"""Local matrices of degree 2 on curved simplices, of which a refined round part is made.

A canonical gradient is a combination of ℓ = (1, y₁, y₂, …). Its products with the test functions
and their gradients have few monomials each, so a coefficient matters only through its moments.
The work is then bound by memory, so one kernel takes a block of cells through all its steps.

Terms with the Laplacian are taken at the centre. That is exact on a straight cell, and for a linear
function on any, so the order of convergence and the patch test stay.
"""

from functools import lru_cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from .._runtime.compiled import compiled, in_any_order
from ..element.function_spaces import QUADRATIC
from ..element.slots import LAPLACIAN, VALUE, Terms
from ..geometry.cell_maps import Chunk, Points
from ..reference.shape import lattice

_BLOCK = 96  # cells whose arrays fit into a cache of 1 MB


class _Tables(NamedTuple):
    cubics: np.ndarray  # the monomials at the points, for the test functions' values
    quadratics: np.ndarray  # and for their gradients
    places: np.ndarray  # rows of m, i and k: ℓ_m times a slot of φᵢ holds the k-th of all those
    factors: np.ndarray  # with this factor
    gradients: np.ndarray  # the factor of ℓ_m in ∂φⱼ/∂y_s, as ``[(m, s), j]``


def serves(chunk: Chunk, terms: Terms) -> bool:
    """Whether the cells are such, and each term is real and has a derivative of u."""
    gradient = range(chunk.first.start, chunk.first.stop)
    fits = all(a in (VALUE, *gradient) and b in (*gradient, LAPLACIAN) for a, b in terms)
    is_real = not any(map(np.iscomplexobj, terms.values()))
    return fits and is_real and chunk.curved and chunk.shape.k == 1 and chunk.points.shared


def _monomials(y: np.ndarray, degree: int) -> np.ndarray:
    """Their values ``(nmonomials, npoints)``; those of degree 1 are ℓ."""
    linear = [np.ones(y.shape[1]), *y]
    return np.prod(list(combinations_with_replacement(linear, degree)), axis=1)


@lru_cache(maxsize=8)
def _tables(points: Points) -> _Tables:
    y = lattice(points.shape, 3).points / 3
    table = QUADRATIC.tabulate(points.shape, y)

    def expanded(values: np.ndarray, degree: int) -> np.ndarray:
        return np.rint(values @ np.linalg.pinv(_monomials(y, degree)))  # whole numbers

    products = np.einsum("rqi,mq->mirq", table, _monomials(y, 1))
    of_values = expanded(products[:, :, 0], 3)
    of_gradients = expanded(products[:, :, 1:], 2).swapaxes(2, 3)
    factors = np.dstack([of_values, of_gradients.reshape(*of_values.shape[:2], -1)])
    gradients = np.concatenate(expanded(table[1:].swapaxes(1, 2), 1).transpose(2, 0, 1))
    cubics, quadratics = _monomials(points.y, 3), _monomials(points.y, 2)
    return _Tables(cubics, quadratics, np.argwhere(factors), factors[factors != 0], gradients)


@compiled
@in_any_order
def _pull_back(
    inverse: np.ndarray,
    pairs: np.ndarray,
    weighted: np.ndarray,
    start: int,
    of_values: np.ndarray,
    of_gradients: np.ndarray,
) -> None:
    """Write a block's coefficients between canonical slots, as ``[q, s]`` and ``[q, r, s]``."""
    first, count = np.uint64(start), np.uint64(min(_BLOCK, inverse.shape[3] - start))
    of_values.fill(0)
    of_gradients.fill(0)
    for q in range(inverse.shape[2]):
        for term in range(len(pairs)):
            a, b = pairs[term, 0] - 1, pairs[term, 1] - 1  # axes, or −1 for the value
            for s in range(len(inverse)):
                for n in range(count if a < 0 else np.uint64(0)):
                    of_values[q, s, n] += weighted[term, q, first + n] * inverse[b, s, q, first + n]
                for r in range(0 if a < 0 else len(inverse)):
                    for n in range(count):
                        trial = weighted[term, q, first + n] * inverse[b, s, q, first + n]
                        of_gradients[q, r, s, n] += inverse[a, r, q, first + n] * trial


@compiled
@in_any_order
def _matrices(
    tables: _Tables,
    inverse: np.ndarray,
    pairs: np.ndarray,
    weighted: np.ndarray,
    central: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """The sums over the points, plus the outer product of each cell's two ``central`` vectors.

    ``inverse`` has ``∂y_r/∂x_i`` as ``[i, r]``. Each term has a pair of slots and a coefficient.
    """
    cubics, quadratics, places, factors, gradients = tables
    dim, _, nq, ncells = inverse.shape
    size, (left, right) = gradients.shape[1], central
    of_values, of_gradients = np.empty((nq, dim, _BLOCK)), np.empty((nq, dim, dim, _BLOCK))
    moments = np.empty((len(cubics) + len(quadratics) * dim, dim * _BLOCK))
    first, second = moments[: len(cubics)], moments[len(cubics) :].reshape(len(quadratics), -1)
    tested, sums = np.empty((dim + 1, dim, size, _BLOCK)), np.empty((size * _BLOCK, size))
    matrices = np.empty((ncells, size, size))
    for start in range(0, ncells, _BLOCK):
        _pull_back(inverse, pairs, weighted, start, of_values, of_gradients)
        np.dot(cubics, of_values.reshape(nq, -1), first)
        np.dot(quadratics, of_gradients.reshape(nq, -1), second)
        tested.fill(0)
        for entry, factor in enumerate(factors):
            m, i, k = places[entry, 0], places[entry, 1], places[entry, 2]
            for s in range(dim):
                for n in range(_BLOCK):
                    tested[m, s, i, n] += factor * moments[k, s * _BLOCK + n]
        np.dot(tested.reshape(len(gradients), -1).T, gradients, sums)
        for cell in range(start, min(start + _BLOCK, ncells)):
            for i in range(size):
                row = i * _BLOCK + cell - start
                for j in range(size):
                    matrices[cell, i, j] = sums[row, j] + left[cell, i] * right[cell, j]
    return matrices


def _at_centre(chunk: Chunk, slot: int) -> np.ndarray:
    """A slot of each function, ``(ncells, nfunctions)``."""
    span, factors = chunk.centre.transform(slot)
    return factors[:, 0].T @ chunk.centre.table(QUADRATIC, span)[:, 0]


def local_matrices(chunk: Chunk, terms: Terms) -> np.ndarray:
    """``(ncells, ntest, ntrial)``, for cells and terms that this module `serves`."""
    inverse = np.ascontiguousarray(chunk.inverse.swapaxes(0, 1))
    pairs = [(a, b) for a, b in terms if b != LAPLACIAN]
    weighted = np.empty((len(pairs), *chunk.dx.shape))
    for pair, row in zip(pairs, weighted, strict=True):
        np.multiply(terms[pair], chunk.dx, out=row)
    tests = laplacians = np.zeros((len(chunk.columns), QUADRATIC.size(chunk.shape)))
    if totals := {a: (c * chunk.dx).sum(axis=0) for (a, b), c in terms.items() if b == LAPLACIAN}:
        tests = np.sum([total[:, None] * _at_centre(chunk, a) for a, total in totals.items()], 0)
        laplacians = _at_centre(chunk, LAPLACIAN)
    slots = np.array(pairs, np.int64).reshape(-1, 2)
    return _matrices(_tables(chunk.points), inverse, slots, weighted, (tests, laplacians))
