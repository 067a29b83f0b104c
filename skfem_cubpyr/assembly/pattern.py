"""The sparsity pattern between two spaces, and the adding up of local matrices in it.

Sums go row by row. So threads never meet, and their number does not change a sum's order.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_matrix, csr_matrix

from .._compiled import compiled, unsigned
from .._support import batches
from .._threads import in_order, in_shares
from ..topology.cells import index_type

_JOB_NODES = 1 << 12


class CellNodes(NamedTuple):
    """The nodes of some cells of one type: columns of a block ``(nfunctions, ncells)``."""

    block: np.ndarray
    columns: np.ndarray


@compiled
def _write_by_cell(block: np.ndarray, columns: np.ndarray, nodes: np.ndarray) -> None:
    for cell in range(len(columns)):
        for i in range(len(block)):
            nodes[cell, i] = block[i, columns[cell]]


def _by_cell(groups: Sequence[CellNodes]) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of one cell after another, and for each group its start in those and its width."""
    widths = [len(group.block) for group in groups]
    starts = np.cumsum([0] + [len(block) * len(columns) for block, columns in groups])
    nodes = np.empty(starts[-1], np.result_type(*(group.block for group in groups)))
    for (block, columns), part in zip(groups, np.split(nodes, starts[1:-1]), strict=True):
        _write_by_cell(np.ascontiguousarray(block), unsigned(columns), part.reshape(-1, len(block)))
    return unsigned(nodes), unsigned(np.array([starts, [*widths, 0]]).T)


@compiled
def _link(nodes: np.ndarray, last: np.ndarray, before: np.ndarray) -> np.ndarray:
    met = np.empty(len(last) + 1, nodes.dtype)
    count = np.uint64(0)
    for place, node in enumerate(nodes):
        met[count] = node
        count += np.uint64(last[node] == 0)
        before[place] = last[node]
        last[node] = place + 1
    return met[:count]


def _chained(nodes: np.ndarray, count: int) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """The distinct nodes as they are met, an order in which their cells stay in the cache.

    With them come each node's last place in ``nodes``, and for each place the one before of the
    same node. Those are counted from 1, and 0 ends a chain.
    """
    last, before = (unsigned(np.zeros(n, index_type(len(nodes)))) for n in (count, len(nodes)))
    return _link(nodes, last, before), (last, before)


@compiled
def _list_rows(
    columns: np.ndarray,
    chains: tuple[np.ndarray, np.ndarray],
    trial: np.ndarray,
    test: np.ndarray,
    rows: np.ndarray,
    seen: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The number of rows in each of some columns, and those rows in any order."""
    last, before = chains
    lengths = np.empty(len(columns), np.int64)
    found = np.empty(2 * len(seen), rows.dtype)
    end = np.uint64(0)
    for n, column in enumerate(columns):
        if end + len(seen) > len(found):
            found = np.concatenate((found, np.empty_like(found)))
        begun = end
        link, group = last[column], len(trial) - 1
        while link:
            place = np.uint64(link - 1)
            while place < trial[group, 0]:
                group -= 1
            start = test[group, 0] + (place - trial[group, 0]) // trial[group, 1] * test[group, 1]
            for k in range(start, start + test[group, 1]):
                if seen[rows[k]] != n + 1:
                    seen[rows[k]], found[end] = n + 1, rows[k]
                    end += np.uint64(1)
            link = before[place]
        lengths[n] = end - begun
    return lengths, found[:end].copy()


@compiled
def _add_rows(
    rows: np.ndarray,
    chains: tuple[np.ndarray, np.ndarray],
    columns: np.ndarray,
    table: np.ndarray,
    kinds: np.ndarray,
    matrix: tuple[np.ndarray, np.ndarray, np.ndarray],
    sums: np.ndarray,
) -> None:
    """Add up each of some rows in ``sums``, a zero for each column, and move it to the matrix."""
    last, before = chains
    indptr, indices, values = matrix
    ntest, ntrial = np.uint32(table.shape[1]), np.uint64(table.shape[2])
    entries = table.ravel()
    for row in rows:
        link = last[row]
        while link:
            place = np.uint32(link - 1)
            cell = np.uint64(place // ntest)
            start = (kinds[cell] * np.uint64(ntest) + place % ntest) * ntrial
            for j in range(ntrial):
                sums[columns[cell * ntrial + j]] += entries[start + j]
            link = before[place]
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            values[k] += sums[indices[k]]
            sums[indices[k]] = 0


class Pattern:
    """The CSR pattern, with sorted columns, of cells with these test and trial nodes."""

    def __init__(
        self, test: Sequence[CellNodes], trial: Sequence[CellNodes], shape: tuple[int, int]
    ) -> None:
        self.shape = shape
        # Changing from columns to rows sorts each row.
        matrix = self._by_column(test, trial).tocsr()
        self.indptr, self.indices = matrix.indptr, matrix.indices

    def _by_column(self, test: Sequence[CellNodes], trial: Sequence[CellNodes]) -> csc_matrix:
        # Simplices come last and are the most, so it is they that should set the order.
        rows, test_groups = by_cell = _by_cell(test[::-1])
        columns, trial_groups = by_cell if trial is test else _by_cell(trial[::-1])
        met, chains = _chained(columns, self.shape[1])

        def listed(part: slice) -> tuple[np.ndarray, np.ndarray]:
            seen = np.zeros(self.shape[0], np.uint32)
            return _list_rows(met[part], chains, trial_groups, test_groups, rows, seen)

        parts = batches(len(met), max(_JOB_NODES, len(met) // 32))
        lengths, found = map(np.concatenate, zip(*in_order(listed, parts), strict=True))
        starts = np.concatenate([[0, 0], lengths.cumsum()])  # the first column is an empty one
        entries = np.ones(len(found), bool), found.view(f"i{found.itemsize}"), starts
        position = np.zeros(self.shape[1], int)
        position[met] = 1 + np.arange(len(met))
        return csc_matrix(entries, (self.shape[0], len(met) + 1))[:, position]

    def add(
        self,
        values: np.ndarray,
        test: CellNodes,
        trial: CellNodes,
        table: np.ndarray,
        kinds: np.ndarray,
    ) -> None:
        """Add to the CSR ``values`` the local matrix ``table[kinds[c]]`` of each cell c."""
        rows = _by_cell([test])[0]
        columns = rows if trial is test else _by_cell([trial])[0]
        met, chains = _chained(rows, self.shape[0])
        matrix = unsigned(self.indptr), unsigned(self.indices), values

        def add_share(share: int, nshares: int) -> None:
            some = np.array_split(met, nshares)[share]
            sums = np.zeros(self.shape[1], values.dtype)
            _add_rows(some, chains, columns, table, unsigned(kinds), matrix, sums)

        in_shares(add_share, len(rows) * table.shape[2])

    def matrix(self, values: np.ndarray, copy: bool) -> csr_matrix:
        """With a ``copy`` of the pattern, the matrix can be changed while the pattern is kept."""
        indices, indptr = (ix.copy() if copy else ix for ix in (self.indices, self.indptr))
        matrix = csr_matrix((values, indices, indptr), self.shape)
        matrix.has_canonical_format = True
        return matrix
