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
# Of an array of nodes: the distinct ones in order, where each one's places start, and all places.
_Incidence = tuple[np.ndarray, np.ndarray, np.ndarray]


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
def _count(nodes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Count how often each node occurs; returns the distinct ones."""
    met = np.empty(len(counts) + 1, nodes.dtype)
    end = np.uint64(0)
    for node in nodes:
        met[end] = node
        end += np.uint64(counts[node] == 0)
        counts[node] += 1
    return met[:end]


@compiled
def _file(nodes: np.ndarray, free: np.ndarray, places: np.ndarray) -> None:
    for place, node in enumerate(nodes):
        places[free[node]] = place
        free[node] += 1


def _incidence(nodes: np.ndarray, count: int) -> _Incidence:
    counts = unsigned(np.zeros(count, index_type(len(nodes))))
    distinct = np.sort(_count(nodes, counts))
    starts = np.zeros(len(distinct) + 1, counts.dtype)
    np.cumsum(counts[distinct], out=starts[1:])
    counts[distinct], places = starts[:-1], np.empty(len(nodes), counts.dtype)
    _file(nodes, counts, places)
    return distinct, starts, places


def _some(incidence: _Incidence, part: slice) -> _Incidence:
    distinct, starts, places = incidence
    return distinct[part], starts[part.start : part.stop + 1], places


@compiled
def _list_rows(
    columns: _Incidence, trial: np.ndarray, test: np.ndarray, rows: np.ndarray, seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The number of rows in each of some columns, and those rows in any order."""
    distinct, starts, places = columns
    lengths = np.empty(len(distinct), np.int64)
    found = np.empty(2 * len(seen), rows.dtype)
    end = np.uint64(0)
    for n in range(len(distinct)):
        if end + len(seen) > len(found):
            found = np.concatenate((found, np.empty_like(found)))
        begun, group = end, 0
        for place in places[starts[n] : starts[n + 1]]:
            while place >= trial[group + 1, 0]:
                group += 1
            start = test[group, 0] + (place - trial[group, 0]) // trial[group, 1] * test[group, 1]
            for k in range(start, start + test[group, 1]):
                if seen[rows[k]] != n + 1:
                    seen[rows[k]], found[end] = n + 1, rows[k]
                    end += np.uint64(1)
        lengths[n] = end - begun
    return lengths, found[:end].copy()


@compiled
def _add_rows(
    rows: _Incidence,
    columns: np.ndarray,
    table: np.ndarray,
    kinds: np.ndarray,
    matrix: tuple[np.ndarray, np.ndarray, np.ndarray],
    sums: np.ndarray,
) -> None:
    """Add up each of some rows in ``sums``, a zero for each column, and move it to the matrix."""
    distinct, starts, places = rows
    indptr, indices, values = matrix
    ntest, ntrial = np.uint32(table.shape[1]), np.uint64(table.shape[2])
    entries = table.ravel()
    for n, row in enumerate(distinct):
        for k in range(np.uint64(starts[n]), np.uint64(starts[n + 1])):
            place = np.uint32(places[k])
            cell = np.uint64(place // ntest)
            start = (kinds[cell] * np.uint64(ntest) + place % ntest) * ntrial
            for j in range(ntrial):
                sums[columns[cell * ntrial + j]] += entries[start + j]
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
        rows, test_groups = by_cell = _by_cell(test)
        columns, trial_groups = by_cell if trial is test else _by_cell(trial)
        incidence = _incidence(columns, self.shape[1])
        distinct = incidence[0]

        def listed(part: slice) -> tuple[np.ndarray, np.ndarray]:
            seen = np.zeros(self.shape[0], np.uint32)
            return _list_rows(_some(incidence, part), trial_groups, test_groups, rows, seen)

        parts = batches(len(distinct), max(_JOB_NODES, len(distinct) // 32))
        counts, found = map(np.concatenate, zip(*in_order(listed, parts), strict=True))
        lengths = np.zeros(self.shape[1] + 1, int)
        lengths[distinct + 1] = counts
        entries = np.ones(len(found), bool), found.view(f"i{found.itemsize}"), lengths.cumsum()
        return csc_matrix(entries, self.shape)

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
        incidence = _incidence(rows, self.shape[0])
        count = len(incidence[0])
        matrix = unsigned(self.indptr), unsigned(self.indices), values

        def add_share(share: int, nshares: int) -> None:
            some = _some(incidence, slice(count * share // nshares, count * (share + 1) // nshares))
            sums = np.zeros(self.shape[1], values.dtype)
            _add_rows(some, columns, table, unsigned(kinds), matrix, sums)

        in_shares(add_share, len(rows) * table.shape[2])

    def matrix(self, values: np.ndarray, copy: bool) -> csr_matrix:
        """With a ``copy`` of the pattern, the matrix can be changed while the pattern is kept."""
        indices, indptr = (ix.copy() if copy else ix for ix in (self.indices, self.indptr))
        matrix = csr_matrix((values, indices, indptr), self.shape)
        matrix.has_canonical_format = True
        return matrix
