"""Coarse spaces that keep every time.

Diffusion couples in space alone, so an error that is smooth in space and rough in time has little
energy. No smoother finds it, and the coarse levels must keep every time to hold it.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from .._runtime.compiled import compiled, unsigned
from .._runtime.scatter import add_at
from .products import Rows, rows_of

_STRONG = 0.25  # a coupling is strong from this share of the node's strongest
_JUMP = 30  # no node heads one whose diagonal is so many times its own
_FEW = 0.1  # of a node's strong neighbours
_ACROSS = 1e-9  # the weight of a coupling to another layer of time


class Nodes(NamedTuple):
    """In the order of time: places ``(4, n)``, and each component's row ``(n, m)``, or −1."""

    x: np.ndarray
    rows: np.ndarray

    @property
    def order(self) -> np.ndarray:
        return self.rows[self.rows >= 0]

    @classmethod
    def numbered(cls, x: np.ndarray, free: np.ndarray) -> "Nodes":
        return cls(x, np.where(free, free.cumsum().reshape(free.shape) - 1, -1))


Transfer = tuple[csr_matrix, Nodes]  # a prolongation, and the coarse level's nodes


@compiled
def _aggregates(
    A: Rows, rows: np.ndarray, node_of: np.ndarray, x: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """For each node, the one that heads its aggregate."""
    indptr, indices, _ = A
    heads = np.full(len(rows), -1)
    listed, weights = np.empty(len(node_of), np.uint32), np.empty(len(node_of))
    for founding in (True, False):
        for i in range(len(rows)):
            if heads[i] >= 0:
                continue
            count, step = 0, 0.0
            for column in indices[indptr[rows[i]] : indptr[rows[i] + 1]]:
                if node_of[column] >= 0:
                    listed[count] = j = np.uint32(node_of[column])
                    count, step = count + 1, max(step, abs(x[j, 3] - x[i, 3]))
            near = listed[:count]
            for k, j in enumerate(near):
                d2 = (x[j, 0] - x[i, 0]) ** 2 + (x[j, 1] - x[i, 1]) ** 2 + (x[j, 2] - x[i, 2]) ** 2
                # The smaller size follows a jump of the coefficient, the distance stretched cells.
                weights[k] = min(sizes[i], sizes[j]) / d2 if d2 > 1e-20 else 0.0
                if abs(x[j, 3] - x[i, 3]) > 0.2 * step:
                    weights[k] *= 0.0 if founding else _ACROSS
            if founding:
                _found(i, near, weights, sizes, heads)
                continue
            heads[i], strongest = i, 0.0
            for k, j in enumerate(near):
                if heads[j] >= 0 and weights[k] > strongest:
                    heads[i], strongest = heads[j], weights[k]
    return heads


@compiled
def _found(
    i: int, near: np.ndarray, weights: np.ndarray, sizes: np.ndarray, heads: np.ndarray
) -> None:
    """Let a node head its strong neighbours that have no head, unless those are too few."""
    least = 0.0
    for k in range(len(near)):
        least = max(least, _STRONG * weights[k])
    strong = free = 0
    for k, j in enumerate(near):
        weights[k] *= weights[k] > least and sizes[j] < _JUMP * sizes[i]
        strong += weights[k] > 0
        free += weights[k] > 0 and heads[j] < 0
    if free > _FEW * strong:
        heads[i] = i
        for k, j in enumerate(near):
            if weights[k] > 0 and heads[j] < 0:
                heads[j] = i


def coarsen_in_space(A: csr_matrix, nodes: Nodes, sizes: np.ndarray) -> Transfer | None:
    """Aggregate within each layer of time, or across layers where a node has none.

    ``sizes`` stands for the diagonal.
    """
    free = nodes.rows >= 0
    node, component = np.nonzero(free)
    node_of = np.full(A.shape[0], -1, np.int32)
    node_of[nodes.order] = node
    x = (nodes.x / (np.ptp(nodes.x[:3], axis=1).max() or 1)).T.copy()
    size = (abs(sizes[nodes.rows]) * free).max(axis=1)
    heads = _aggregates(rows_of(A), nodes.rows.max(axis=1), node_of, x, size)
    coarse = heads == np.arange(len(heads))
    if coarse.mean() > 0.7:
        return None
    aggregate = (coarse.cumsum() - 1)[heads[node]]
    used = np.zeros_like(free[coarse])
    used[aggregate, component] = True
    kept = Nodes.numbered(nodes.x[:, coarse], used)
    entries = np.ones(len(node)), (nodes.order, kept.rows[aggregate, component])
    return csr_matrix(entries, (A.shape[0], used.sum())), kept


@compiled
def _merge(A: Rows, R: Rows, aggregate: np.ndarray, coarse: Rows) -> None:
    """Add up the rows that each row of R lists, and the columns of each aggregate."""
    indptr, indices, values = A
    starts, columns, merged = coarse
    sums, seen = np.zeros(len(starts), values.dtype), np.full(len(starts), -1)
    targets = np.empty(len(indices), aggregate.dtype)  # room that is never written takes no memory
    end = np.uint64(0)
    for i in range(len(starts) - 1):
        seen[-1] = i  # that of the fixed unknowns
        for row in R[1][R[0][i] : R[0][i + 1]]:
            first, count = np.uint64(indptr[row]), np.uint64(indptr[row + 1] - indptr[row])
            for k in range(count):
                targets[k] = j = aggregate[indices[first + k]]
                if seen[j] != i:
                    columns[end], seen[j] = j, i
                    end += np.uint64(1)
            add_at(sums, targets, np.uint64(0), values, first, count, 1.0)
        for k in range(np.uint64(starts[i]), end):
            merged[k], sums[columns[k]] = sums[columns[k]], 0
        starts[i + 1] = end


def galerkin(R: csr_matrix, A: csr_matrix, P: csr_matrix) -> csr_matrix:
    """``R @ A @ P`` with ``R = P.T``, which for aggregates takes only one pass over A."""
    if (P.data != 1).any():
        return R @ A @ P
    count = P.shape[1]
    aggregate = np.full(A.shape[0], count, np.uint32)
    aggregate[np.diff(P.indptr) > 0] = P.indices
    starts = np.zeros(count + 1, np.int64)
    columns, sums = np.empty_like(A.indices), np.empty_like(A.data)
    _merge(rows_of(A), rows_of(R), aggregate, (starts, unsigned(columns), sums))
    return csr_matrix((sums, columns, starts), (count, count))
