"""The sparsity pattern between two spaces, and the adding up of local matrices in it.

Sums go row by row. So threads never meet, and their number does not change a sum's order. Nothing
clears an array of all nodes for a batch of cells, which would take quadratic time over all batches.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_matrix, csr_matrix

from .._compiled import compiled, unsigned
from .._threads import in_shares
from ..topology.cells import index_type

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
    """Count how often each node occurs; returns the distinct ones. Other counts are left alone."""
    for node in nodes:
        counts[node] = 0
    met = np.empty(min(len(counts), len(nodes)), nodes.dtype)
    end = 0
    for node in nodes:
        if not counts[node]:
            met[end] = node
            end += 1
        counts[node] += 1
    return met[:end]


@compiled
def _file(nodes: np.ndarray, free: np.ndarray, places: np.ndarray) -> None:
    for place, node in enumerate(nodes):
        places[free[node]] = place
        free[node] += 1


def _incidence(nodes: np.ndarray, count: int) -> _Incidence:
    counts = unsigned(np.empty(count, index_type(len(nodes))))
    distinct = np.sort(_count(nodes, counts))
    starts = np.zeros(len(distinct) + 1, counts.dtype)
    np.cumsum(counts[distinct], out=starts[1:])
    counts[distinct], places = starts[:-1], np.empty(len(nodes), counts.dtype)
    _file(nodes, counts, places)
    return distinct, starts, places


def _share(incidence: _Incidence, share: int, nshares: int) -> _Incidence:
    """One of some runs of the distinct nodes, which have about as many places each."""
    distinct, starts, places = incidence
    first, last = np.searchsorted(starts, np.array([share, share + 1]) * len(places) // nshares)
    return distinct[first:last], starts[first : last + 1], places


@compiled
def _list_rows(
    rows: _Incidence,
    groups: tuple[np.ndarray, np.ndarray],
    columns: np.ndarray,
    seen: np.ndarray,
    lengths: np.ndarray,
    found: np.ndarray,
) -> int:
    """Write the lengths of some rows, and their columns in any order; returns how many."""
    distinct, starts, places = rows
    test, trial = groups
    end = np.uint64(0)
    for n in range(len(distinct)):
        begun, group, mark = end, np.uint64(0), np.uint32(n + 1)
        for k in range(np.uint64(starts[n]), np.uint64(starts[n + 1])):
            while places[k] >= test[group + np.uint64(1), 0]:
                group += np.uint64(1)
            cell = (places[k] - test[group, 0]) // test[group, 1]
            start = trial[group, 0] + cell * trial[group, 1]
            for m in range(start, start + trial[group, 1]):
                column = columns[m]
                if seen[column] != mark:
                    seen[column], found[end] = mark, column
                    end += np.uint64(1)
        lengths[distinct[n]] = end - begun
    return int(end)


@compiled
def _add_rows(
    rows: _Incidence,
    columns: np.ndarray,
    table: np.ndarray,
    kinds: np.ndarray,
    matrix: tuple[np.ndarray, np.ndarray, np.ndarray],
    sums: np.ndarray,
) -> None:
    """Add up each of some rows of the matrix in ``sums``, which has room for every column."""
    distinct, starts, places = rows
    indptr, indices, values = matrix
    ntest, ntrial = np.uint32(table.shape[1]), np.uint64(table.shape[2])
    entries = table.ravel()
    for n, row in enumerate(distinct):
        own = range(np.uint64(indptr[row]), np.uint64(indptr[row + 1]))
        for k in own:
            sums[indices[k]] = values[k]
        for k in range(np.uint64(starts[n]), np.uint64(starts[n + 1])):
            place = np.uint32(places[k])
            cell = np.uint64(place // ntest)
            start = (kinds[cell] * np.uint64(ntest) + place % ntest) * ntrial
            for j in range(ntrial):
                sums[columns[cell * ntrial + j]] += entries[start + j]
        for k in own:
            values[k] = sums[indices[k]]


def _listed(
    test: Sequence[CellNodes], trial: Sequence[CellNodes], shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """The columns of one row after another, in any order, and where the rows start."""
    rows, test_groups = by_cell = _by_cell(test)
    columns, trial_groups = by_cell if trial is test else _by_cell(trial)
    incidence = _incidence(rows, shape[0])
    entries = int(np.diff(test_groups[:, 0]) @ trial_groups[:-1, 1])
    lengths = np.zeros(shape[0] + 1, np.int64)

    def listed(share: int, nshares: int) -> np.ndarray:
        some = _share(incidence, share, nshares)
        room = int(np.ptp(some[1]) * trial_groups[:, 1].max())  # unused, it takes no memory
        found, seen = np.empty(min(room, entries), columns.dtype), np.zeros(shape[1], np.uint32)
        count = _list_rows(some, (test_groups, trial_groups), columns, seen, lengths[1:], found)
        found.resize(count, refcheck=False)
        return found

    first, *others = in_shares(listed, entries)
    indices = np.concatenate([first, *others]) if others else first
    dtype = index_type(max(len(indices), *shape))
    return indices.view(f"i{indices.itemsize}").astype(dtype, copy=False), lengths.cumsum(0, dtype)


class Pattern:
    """The CSR pattern of cells with these test and trial nodes; its columns sorted on request."""

    def __init__(
        self,
        test: Sequence[CellNodes],
        trial: Sequence[CellNodes],
        shape: tuple[int, int],
        sort: bool,
    ) -> None:
        self.shape, self.is_sorted = shape, sort
        if sort:  # as changing from columns to rows does
            rows, starts = _listed(trial, test, shape[::-1])
            matrix = csc_matrix((np.ones(len(rows), bool), rows, starts), shape).tocsr()
            self.indices, self.indptr = matrix.indices, matrix.indptr
        else:
            self.indices, self.indptr = _listed(test, trial, shape)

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
        matrix = unsigned(self.indptr), unsigned(self.indices), values

        def add_share(share: int, nshares: int) -> None:
            some = _share(incidence, share, nshares)
            sums = np.empty(self.shape[1], values.dtype)
            _add_rows(some, columns, table, unsigned(kinds), matrix, sums)

        in_shares(add_share, len(rows) * table.shape[2])

    def matrix(self, values: np.ndarray, copy: bool) -> csr_matrix:
        """With a ``copy`` of the pattern, the matrix can be changed while the pattern is kept."""
        indices, indptr = (ix.copy() if copy else ix for ix in (self.indices, self.indptr))
        matrix = csr_matrix((values, indices, indptr), self.shape)
        matrix.has_canonical_format = self.is_sorted
        return matrix
