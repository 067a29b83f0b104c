"""The inner loop that adds up a sparse row in an array with room for all columns."""

import numpy as np

from .compiled import compiled

_1, _2, _3, _4 = np.arange(1, 5, dtype=np.uint64)  # an unsigned index needs no test of its sign


@compiled
def add_at(
    sums: np.ndarray,
    columns: np.ndarray,
    k: np.uint64,
    values: np.ndarray,
    m: np.uint64,
    count: np.uint64,
    factor: float,
) -> None:
    """Add ``factor`` times so many values, from the m-th on, at the columns from the k-th on.

    It reads four columns before it writes. Where speculative store bypass is off, as on many
    virtual machines, each read of a plain loop waits for the write before it.
    """
    end = k + count
    while k + _4 <= end:
        a, b, c, d = columns[k], columns[k + _1], columns[k + _2], columns[k + _3]
        sums[a] += factor * values[m]
        sums[b] += factor * values[m + _1]
        sums[c] += factor * values[m + _2]
        sums[d] += factor * values[m + _3]
        k, m = k + _4, m + _4
    for j in range(end - k):
        sums[columns[k + j]] += factor * values[m + j]
