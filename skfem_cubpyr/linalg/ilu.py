"""Incomplete LU without fill. With the unknowns in the order of time, it follows causality."""

import numpy as np
from scipy.sparse import csr_matrix

from .._compiled import compiled, in_any_order, unsigned
from .products import Rows, rows_of

# The work grows with the square of a row's length, so long rows drop more of their small entries.
_DROP_PER_ENTRY = 3e-5
_MOST_DROP = 1e-2
_LEAST_PIVOT = 0.05  # of the diagonal, which takes the place of a smaller one
_MOST_BROKEN = 0.002  # the share of such pivots
_CAUTION = 4


@compiled
def _split(
    A: Rows, order: np.ndarray, scale: np.ndarray, drop: float, lower: Rows, upper: Rows
) -> np.ndarray:
    """Write the strict triangles of the scaled matrix, the lower sorted; returns its diagonal."""
    indptr, indices, values = A
    lstarts, lcolumns, lvalues = lower
    ustarts, ucolumns, uvalues = upper
    diagonal = np.zeros(len(order), values.dtype)
    position = np.full(len(scale), -1, np.int32)
    for i in range(len(order)):
        position[order[i]] = i
    columns, entries = np.empty(len(order) + 1, np.int32), np.empty(len(order) + 1, lvalues.dtype)
    nupper = np.uint64(0)
    for i, row in enumerate(order):
        nlower, own = np.uint64(0), scale[row]
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            j = position[indices[k]]
            value = own * values[k] * scale[indices[k]]
            large = abs(value) > drop
            if j == i:
                diagonal[i] += value
            # Each entry is written to both, and kept by one at most: a branch would cost more.
            columns[nlower] = ucolumns[nupper] = j
            entries[nlower] = uvalues[nupper] = value
            nlower += np.uint64(large & (j >= 0) & (j < i))
            nupper += np.uint64(large & (j > i))
        lstarts[i + 1], ustarts[i + 1] = lstarts[i] + nlower, nupper
        for k in range(nlower):  # sorting by counting has no branch either
            rank = np.uint32(0)
            for m in range(nlower):
                rank = np.uint32(rank + (columns[m] < columns[k]))
            lcolumns[lstarts[i] + rank], lvalues[lstarts[i] + rank] = columns[k], entries[k]
    return diagonal


@compiled
def _eliminate(lower: Rows, diagonal: np.ndarray, upper: Rows, cautious: bool) -> bool:
    """Factor in place, unless too many pivots break down. The diagonal becomes their inverse."""
    lstarts, lcolumns, lvalues = lower
    ustarts, ucolumns, uvalues = upper
    row = np.zeros_like(diagonal)  # what falls outside the row's pattern is never read
    broken = 0
    for i in range(len(diagonal)):
        before = range(np.uint64(lstarts[i]), np.uint64(lstarts[i + 1]))
        after = range(np.uint64(ustarts[i]), np.uint64(ustarts[i + 1]))
        for k in before:
            row[lcolumns[k]] = lvalues[k]
        for k in after:
            row[ucolumns[k]] = uvalues[k]
        row[i] = own = diagonal[i] if abs(diagonal[i]) > 1e-8 else 1e-8
        for k in before:
            j = lcolumns[k]
            lvalues[k] = factor = row[j] * diagonal[j]
            for m in range(np.uint64(ustarts[j]), np.uint64(ustarts[j + 1])):
                if not cautious:
                    row[ucolumns[m]] -= factor * uvalues[m]
                elif ucolumns[m] == i:
                    row[i] += _CAUTION * own * max(-(factor * uvalues[m] / own).real, 0)
        for k in after:
            uvalues[k] = row[ucolumns[k]]
        sound = (row[i] / own).real > _LEAST_PIVOT
        diagonal[i] = 1 / (row[i] if sound else own)
        broken += not sound
        if broken > _MOST_BROKEN * len(diagonal) and not cautious:
            return False
    return True


@compiled
@in_any_order
def _substitute(lower: Rows, inverse: np.ndarray, upper: Rows, z: np.ndarray) -> None:
    for forward in (True, False):
        starts, columns, values = lower if forward else upper
        for n in range(len(z)):
            i = n if forward else len(z) - 1 - n
            rest = z[i]
            for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                rest -= values[k] * z[columns[k]]
            z[i] = rest if forward else inverse[i] * rest


class IncompleteLU:
    """Of the rows and columns ``order``, which ``scale`` brings to unit size from both sides.

    If ``cautious``, or if it breaks down, elimination changes only the pivots, and only where it
    enlarges them. That is Gauss–Seidel on a definite matrix, and stays stable under transport.
    """

    def __init__(
        self, A: csr_matrix, order: np.ndarray, scale: np.ndarray, cautious: bool, drop: bool = True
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
        small = min(_DROP_PER_ENTRY * A.nnz / len(scale), _MOST_DROP) if drop else 1e-30
        for self.cautious in (cautious, True):
            self.inverse = _split(rows_of(A), order, scale, small, self.lower, self.upper)
            if _eliminate(self.lower, self.inverse, self.upper, self.cautious):
                break

    def __call__(self, r: np.ndarray) -> np.ndarray:
        inner = self.scale * r[self.order]
        _substitute(self.lower, self.inverse, self.upper, inner)
        z = np.zeros_like(r)
        z[self.order] = self.scale * inner
        return z
