"""Local matrices and vectors from a form's coefficients.

A bilinear form is ``Σ c[a, b] · (slot a of v) · (slot b of u)``, with the slots of
`element.slots`. Each coefficient broadcasts to ``(npoints, ncells)``.
"""

from typing import NamedTuple

import numpy as np

from .._runtime.compiled import compiled
from .._runtime.support import batches
from ..element.function_spaces import QUADRATIC, Space
from ..element.slots import Terms
from ..geometry.cell_maps import Chunk
from . import quadratic

_LARGEST_MATRIX = 500_000  # entries of one local matrix; its tensor has up to 225 times as many
_LARGEST_PRODUCTS = 1 << 19  # entries of a tensor that has not yet been summed over the points
_CACHE_ENTRIES = 1 << 18


def _span(chunk: Chunk, slots: set[int]) -> slice:
    spans = [chunk.transform(slot)[0] for slot in slots]
    return slice(min(span.start for span in spans), max(span.stop for span in spans))


def local_vectors(chunk: Chunk, space: Space, coefficients: dict[int, np.ndarray]) -> np.ndarray:
    """``(nfunctions, ncells)``."""
    span = _span(chunk, set(coefficients))
    ncells = len(chunk.columns)
    table = chunk.table(space, span)
    dtype = np.result_type(float, *coefficients.values())
    even = chunk.affine and chunk.points.shared and all(len(c) == 1 for c in coefficients.values())
    pulled = np.zeros((span.stop - span.start, 1, 1 if even else chunk.nq, ncells), dtype)
    dx = chunk.measure if even else chunk.dx
    for slot, coefficient in coefficients.items():
        own, factors = chunk.transform(slot)
        left, middle = np.ascontiguousarray(factors), np.ascontiguousarray(coefficient * dx)
        _add_products(left, middle, np.ones((1, 1, ncells)), own.start - span.start, 0, pulled)
    pulled = pulled[:, 0]
    if even:
        return (chunk.points.weights @ table).T @ pulled[:, 0]
    if chunk.points.shared:
        return table.reshape(-1, table.shape[-1]).T @ pulled.reshape(-1, ncells)
    return np.einsum("crqi,rqc->ic", table, pulled)


class _Half(NamedTuple):
    """The test or the trial functions on a chunk, and the canonical slots that some terms use."""

    chunk: Chunk
    space: Space
    span: slice

    @property
    def table(self) -> np.ndarray:
        return self.chunk.table(self.space, self.span)

    @property
    def nslots(self) -> int:
        return self.span.stop - self.span.start

    @property
    def size(self) -> int:
        return self.space.size(self.chunk.shape)


@compiled
def _add_products(
    left: np.ndarray, middle: np.ndarray, right: np.ndarray, i: int, j: int, out: np.ndarray
) -> None:
    """``out[i + r, j + s] += left[r] * middle * right[s]``; factors may serve all points."""
    for q in range(out.shape[2]):
        a, b, c = min(q, left.shape[1] - 1), min(q, len(middle) - 1), min(q, right.shape[1] - 1)
        for r in range(len(left)):
            for s in range(len(right)):
                for n in range(out.shape[3]):
                    out[i + r, j + s, q, n] += left[r, a, n] * middle[b, n] * right[s, c, n]


def _canonical(v: _Half, u: _Half, terms: Terms) -> np.ndarray:
    """The coefficients between canonical slots, ``(v.nslots, u.nslots, nq, nc)``."""
    size = (max(map(len, terms.values())), len(u.chunk.columns))
    out = np.zeros((v.nslots, u.nslots, *size), np.result_type(float, *terms.values()))
    for (a, b), coefficient in terms.items():
        (rows, left), (columns, right) = v.chunk.transform(a), u.chunk.transform(b)
        left, middle, right = map(np.ascontiguousarray, (left, coefficient, right))
        i, j = rows.start - v.span.start, columns.start - u.span.start
        _add_products(left, middle, right, i, j, out)
    return out


def _tensor(v: _Half, u: _Half, even: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """Weights ``(nmoments, nq)``, and the local matrix that each moment of a coefficient gives.

    On a straight cell, a coefficient matters only through its moments against the products of
    the tables. Those span few dimensions at low degree: one, for linear gradients on pentatopes.
    ``None`` means that the sum over the points is cheaper.
    """
    points, nq = u.chunk.points, u.chunk.nq
    key = (v.chunk.shape, v.space, u.space, v.span.start, v.span.stop, u.span.start, u.span.stop)
    if (even, key) not in points.cache:
        V = v.table * points.weights[:, None]
        U = u.table
        found = None
        if even and v.size * u.size <= _LARGEST_MATRIX:
            found = np.ones((1, 1)), (V.swapaxes(1, 2)[:, None] @ U).reshape(-1, v.size * u.size)
        elif not even and V.size * U.size <= nq * _LARGEST_PRODUCTS:
            products = np.einsum("aqi,bqj->abqij", V, U).reshape(v.nslots * u.nslots, nq, -1)
            left, sizes, _ = np.linalg.svd(np.hstack(products), full_matrices=False)
            moments = left[:, : max(1, np.count_nonzero(sizes > 1e-14 * sizes[0]))].T
            if len(moments) * max(v.nslots, u.nslots) <= 2 * nq:
                found = moments, (moments @ products).reshape(-1, v.size * u.size)
        points.cache[even, key] = found
    return points.cache[even, key]


def _by_moments(v: _Half, u: _Half, terms: Terms, even: bool) -> np.ndarray | None:
    """Local matrices as one product with a reference tensor, if that is the cheaper way."""
    found = _tensor(v, u, even)
    if found is None:
        return None
    (moments, tensor), measure = found, u.chunk.measure
    terms = {key: (c if even else moments @ c) * measure for key, c in terms.items()}
    return (_canonical(v, u, terms).reshape(len(tensor), -1).T @ tensor).reshape(-1, v.size, u.size)


def _by_points(v: _Half, u: _Half, terms: Terms) -> np.ndarray:
    """Local matrices as sums over the points."""
    pulled = _canonical(v, u, {key: c * u.chunk.dx for key, c in terms.items()})
    V = v.table
    U = u.table
    ncells = len(u.chunk.columns)
    if not (v.chunk.points.shared and u.chunk.points.shared):
        applied = (pulled.transpose(3, 2, 0, 1) @ U.swapaxes(-2, -3)).reshape(ncells, -1, u.size)
        V = V.swapaxes(-2, -3)
        return V.reshape(*V.shape[:-3], -1, v.size).swapaxes(-1, -2) @ applied
    # One table is applied point by point. The other is the same in all cells, so its sum over
    # slots and points is one large product; that is left to the table with fewer slots.
    swap = u.nslots < v.nslots
    first, last, pulled = (V, U, pulled.swapaxes(0, 1)) if swap else (U, V, pulled)
    first = first.swapaxes(0, 1)
    last = last.reshape(-1, last.shape[-1])
    out = np.empty((ncells, v.size, u.size), pulled.dtype)
    for part in batches(ncells, max(8, _CACHE_ENTRIES // (len(last) * first.shape[-1]))):
        applied = (pulled[..., part].transpose(0, 2, 3, 1) @ first).reshape(len(last), -1)
        if swap:
            np.matmul(applied.T, last, out=out[part].reshape(-1, u.size))
        else:
            out[part] = (last.T @ applied).reshape(v.size, -1, u.size).swapaxes(0, 1)
    return out


def local_matrices(
    test: Chunk, test_space: Space, trial: Chunk, trial_space: Space, terms: Terms
) -> np.ndarray:
    """``(ncells, ntest, ntrial)``."""

    def halves(some: Terms) -> tuple[_Half, _Half]:
        return (
            _Half(test, test_space, _span(test, {a for a, _ in some})),
            _Half(trial, trial_space, _span(trial, {b for _, b in some})),
        )

    if test is trial and test_space == trial_space == QUADRATIC and quadratic.serves(trial, terms):
        return quadratic.local_matrices(trial, terms)
    whole = halves(terms)  # first, since the inverse yields the determinant for free
    if not (test.points.shared and trial.points.shared and test.affine and trial.affine):
        return _by_points(*whole, terms)
    parts = []
    for even in (False, True):
        if some := {key: c for key, c in terms.items() if (len(c) == 1) == even}:
            part = _by_moments(*halves(some), some, even)
            if part is None:
                return _by_points(*whole, terms)
            parts.append(part)
    return sum(parts[1:], parts[0])
