"""Incomplete LU without fill. With the unknowns in the order of time, it follows causality."""

import numpy as np
from scipy.sparse import csr_matrix

from .._runtime.compiled import compiled, unsigned
from .._runtime.scatter import add_at
from .products import Rows, rows_of, substitute

# The work grows with the square of a row's length, so long rows drop more of their small entries.
_DROP_PER_ENTRY = 3e-5
_MOST_DROP = 1e-2
# In a scalar equation, eliminating smaller entries costs more than the iterations that it saves.
STRONG = 0.02
_LEAST_PIVOT = 0.05  # of the diagonal, which takes the place of a smaller one
_MOST_BROKEN = 0.002  # the share of such pivots
_CAUTION = 4


@compiled
def _sort(columns: np.ndarray, count: int) -> None:
    for k in range(1, count):
        column = columns[k]
        while k and columns[k - 1] > column:
            columns[k] = columns[k - 1]
            k -= 1
        columns[k] = column


@compiled
def _factor(
    A: Rows,
    order: np.ndarray,
    scale: np.ndarray,
    limits: tuple[float, float],
    cautious: bool,
    factors: tuple[Rows, np.ndarray, Rows],
) -> bool:
    """Write the triangles and the inverse pivots, unless too many of those break down.

    Of the scaled entries, those above the first limit are kept, and those above the second are
    eliminated.
    """
    indptr, indices, values = A
    (lstarts, lcolumns, lvalues), inverse, (ustarts, ucolumns, uvalues) = factors
    count = np.uint32(len(order))
    position = np.full(len(scale), count, np.uint32)
    for i in range(count):
        position[order[i]] = i
    row = np.zeros(count + 1, values.dtype)  # what falls outside the row's pattern is never read
    strong = np.empty(count + 1, np.uint32)
    nlower = nupper = broken = np.uint64(0)
    for i in range(count):
        nstrong, row[i], left = np.uint64(0), 0, scale[order[i]]
        for k in range(np.uint64(indptr[order[i]]), np.uint64(indptr[order[i] + 1])):
            j = position[indices[k]]
            value = left * values[k] * scale[indices[k]]
            # Each column is written to all lists, and counted in some: a branch would cost more.
            row[j] = value
            lcolumns[nlower] = ucolumns[nupper] = strong[nstrong] = j
            nlower += np.uint64((abs(value) > limits[0]) & (j < i))
            nupper += np.uint64((abs(value) > limits[0]) & (j > i) & (j < count))
            nstrong += np.uint64((abs(value) > limits[1]) & (j < i))
        lstarts[i + 1], ustarts[i + 1] = nlower, nupper
        row[i] = own = row[i] if abs(row[i]) > 1e-8 else 1e-8
        _sort(strong, int(np.int64(nstrong)))
        for n in range(nstrong):
            j = strong[n]
            factor = row[j] * inverse[j]
            begin, end = np.uint64(ustarts[j]), np.uint64(ustarts[j + 1])
            if cautious:
                for m in range(begin, end):
                    if ucolumns[m] == i:
                        row[i] += _CAUTION * own * max(-(factor * uvalues[m] / own).real, 0)
            else:
                add_at(row, ucolumns, begin, uvalues, begin, end - begin, -factor)
        for k in range(np.uint64(lstarts[i]), nlower):
            lvalues[k] = row[lcolumns[k]] * inverse[lcolumns[k]]
        for k in range(np.uint64(ustarts[i]), nupper):
            uvalues[k] = row[ucolumns[k]]
        sound = (row[i] / own).real > _LEAST_PIVOT
        inverse[i] = 1 / (row[i] if sound else own)
        broken += np.uint64(not sound)
        if broken > _MOST_BROKEN * count and not cautious:
            return False
    return True


class IncompleteLU:
    """Of the rows and columns ``order``, which ``scale`` brings to unit size from both sides.

    If ``cautious``, or if it breaks down, elimination changes only the pivots, and only where it
    enlarges them. That is Gauss–Seidel on a definite matrix, and stays stable under transport.
    Otherwise, entries below ``strong`` are kept without being eliminated.
    """

    def __init__(
        self,
        A: csr_matrix,
        order: np.ndarray,
        scale: np.ndarray,
        cautious: bool,
        drop: bool = True,
        strong: float = 0.0,
    ) -> None:
        self.order, self.scale = order, scale[order]
        single = np.complex64 if np.iscomplexobj(A.data) else np.float32
        self.lower, self.upper = (
            (
                unsigned(np.zeros(len(order) + 1, A.indptr.dtype)),
                np.empty(A.nnz + 1, np.uint32),  # room that is never written takes no memory
                np.empty(A.nnz + 1, single),
            )
            for _ in range(2)
        )
        self.inverse = np.empty(len(order), A.dtype)
        small = min(_DROP_PER_ENTRY * A.nnz / len(scale), _MOST_DROP) if drop else 1e-30
        factors = self.lower, self.inverse, self.upper
        for self.cautious in (cautious, True):
            limits = small, small if self.cautious else max(small, strong)
            if _factor(rows_of(A), order, scale, limits, self.cautious, factors):
                break

    def __call__(self, r: np.ndarray) -> np.ndarray:
        inner = self.scale * r[self.order]
        substitute(self.lower, self.inverse, self.upper, inner)
        z = np.zeros_like(r)
        z[self.order] = self.scale * inner
        return z
