"""The inner loops that add up a sparse row in an array with room for all columns.

Both read four columns before they write anything. A plain loop makes each read wait for the write
before it on some virtual machines, and takes up to three times as long there.
"""

import numpy as np

from ._compiled import compiled

_0, _1, _2, _3, _4 = np.arange(5, dtype=np.uint64)  # an unsigned index needs no test of its sign


@compiled
def add_at(sums: np.ndarray, columns: np.ndarray, values: np.ndarray, factor: float) -> None:
    """``sums[columns] += factor * values``, in order, where columns may repeat."""
    k, count = _0, np.uint64(len(columns))
    while k + _4 <= count:
        a, b, c, d = columns[k], columns[k + _1], columns[k + _2], columns[k + _3]
        sums[a] += factor * values[k]
        sums[b] += factor * values[k + _1]
        sums[c] += factor * values[k + _2]
        sums[d] += factor * values[k + _3]
        k += _4
    for rest in range(k, count):
        sums[columns[rest]] += factor * values[rest]


@compiled
def _see(unseen: np.ndarray, column: int) -> np.uint64:
    was_unseen, unseen[column] = unseen[column], 0
    return np.uint64(was_unseen)


@compiled
def list_unseen(found: np.ndarray, columns: np.ndarray, unseen: np.ndarray) -> int:
    """Write the columns that are still ``unseen`` to ``found``, and mark them; returns how many.

    Each is written, and only counted if new, since a branch would cost more. So ``found`` needs
    one place to spare.
    """
    k, end, count = _0, _0, np.uint64(len(columns))
    while k + _4 <= count:
        four = columns[k], columns[k + _1], columns[k + _2], columns[k + _3]
        a, b, c, d = four
        are_new = _see(unseen, a), _see(unseen, b), _see(unseen, c), _see(unseen, d)
        for n in range(4):
            found[end] = four[n]
            end += are_new[n]
        k += _4
    for rest in range(k, count):
        found[end] = columns[rest]
        end += _see(unseen, columns[rest])
    return int(np.int64(end))
