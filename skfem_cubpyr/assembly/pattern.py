"""The sparsity pattern between two spaces, and the adding up of local matrices in it.

Sums go row by row. So threads never meet, and their number does not change a sum's order. Nothing
clears an array of all nodes for a batch of cells, which would take quadratic time over all batches.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_matrix, csr_matrix

from .._compiled import compiled, unsigned
from .._scatter import add_at, list_unseen
from .._threads import in_shares
from ..topology.cells import index_type

# Of an array of nodes: the distinct ones in order, where each one's places start, and all places.
_Incidence = tuple[np.ndarray, np.ndarray, np.ndarray]
# The incidence of some rows, a table of the groups of cells, and the trial nodes of all cells.
_Rows = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]
# In that table: where a group's nodes start and how many a cell has, and its first cell.
_TEST, _NTEST, _TRIAL, _NTRIAL, _CELL = range(5)
_Local = tuple[np.ndarray, np.ndarray]  # the local matrices' entries, and where each cell's start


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
    return unsigned(nodes), np.array([starts, [*widths, 0]])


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


class Listing:
    """Some groups of cells, listed by the rows of a matrix that their test nodes are."""

    def __init__(
        self, test: Sequence[CellNodes], trial: Sequence[CellNodes], shape: tuple[int, int]
    ) -> None:
        self.test, self.trial, self.shape = test, trial, shape
        rows, test_groups = by_cell = _by_cell(test)
        self.columns, trial_groups = by_cell if trial is test else _by_cell(trial)
        self.incidence = _incidence(rows, shape[0])
        first_cells = np.cumsum([0] + [len(group.columns) for group in test])
        self.groups = unsigned(np.vstack([test_groups, trial_groups, first_cells]).T)
        self.entries = int(np.diff(test_groups[0]) @ trial_groups[1, :-1])

    def room(self) -> np.ndarray:
        """For the columns of all terms of any one row."""
        most_cells = int(np.diff(self.incidence[1]).max(initial=0))
        return np.empty(most_cells * int(self.groups[:, _NTRIAL].max()), self.columns.dtype)

    def transposed(self) -> "Listing":
        return self if self.trial is self.test else Listing(self.trial, self.test, self.shape[::-1])

    def share(self, share: int, nshares: int) -> _Rows:
        """One of some runs of the rows, which have about as many places each."""
        distinct, starts, places = self.incidence
        ends = np.array([share, share + 1]) * len(places) // nshares
        first, last = np.searchsorted(starts, ends.astype(starts.dtype))
        return distinct[first:last], starts[first : last + 1], places, self.groups, self.columns


@compiled
def _terms(
    rows: _Rows, n: int, columns: np.ndarray, local: _Local | None, values: np.ndarray
) -> int:
    """Write the column of each term of the n-th row, and if possible its value; returns how many.

    Copied out first, the cells' scattered numbers are fetched side by side.
    """
    _, starts, places, groups, nodes = rows
    group = count = np.uint64(0)
    for k in range(np.uint64(starts[n]), np.uint64(starts[n + 1])):
        while places[k] >= groups[group + np.uint64(1), _TEST]:
            group += np.uint64(1)
        place, height = places[k] - groups[group, _TEST], groups[group, _NTEST]
        cell = np.uint64(np.int64(np.int64(place) / np.int64(height)))  # quicker than //
        width = groups[group, _NTRIAL]
        start = groups[group, _TRIAL] + cell * width
        if local is None:
            for j in range(width):
                columns[count + j] = nodes[start + j]
        else:
            entries, offsets = local
            first = offsets[groups[group, _CELL] + cell] + (place - cell * height) * width
            for j in range(width):
                columns[count + j] = nodes[start + j]
                values[count + j] = entries[first + j]
        count += width
    return int(np.int64(count))


@compiled
def _list_rows(
    rows: _Rows, columns: np.ndarray, unseen: np.ndarray, lengths: np.ndarray, found: np.ndarray
) -> int:
    """Write the lengths of some rows, and their columns in any order; returns how many."""
    end = 0
    for n, row in enumerate(rows[0]):
        count = _terms(rows, n, columns, None, columns)
        lengths[row] = list_unseen(found[end:], columns[:count], unseen)
        for column in found[end : end + lengths[row]]:
            unseen[column] = 1
        end += lengths[row]
    return end


@compiled
def _add_rows(
    rows: _Rows,
    local: _Local,
    columns: np.ndarray,
    matrix: tuple[np.ndarray, np.ndarray, np.ndarray],
    sums: np.ndarray,
) -> None:
    """Add up each of some rows of the matrix in ``sums``, which has room for every column."""
    indptr, indices, values = matrix
    terms = np.empty(len(columns), values.dtype)
    for n, row in enumerate(rows[0]):
        own = range(np.uint64(indptr[row]), np.uint64(indptr[row + 1]))
        for k in own:
            sums[indices[k]] = values[k]
        count = _terms(rows, n, columns, local, terms)
        add_at(sums, columns[:count], terms, 1.0)
        for k in own:
            values[k] = sums[indices[k]]


def _listed(cells: Listing) -> tuple[np.ndarray, np.ndarray]:
    """The columns of one row after another, in any order, and where the rows start."""
    lengths = np.zeros(cells.shape[0] + 1, np.int64)

    def listed(share: int, nshares: int) -> np.ndarray:
        rows = cells.share(share, nshares)
        room = int(np.ptp(rows[1]) * cells.groups[:, _NTRIAL].max())  # unused, it takes no memory
        found = np.empty(min(room, cells.entries) + 1, cells.columns.dtype)
        unseen = np.ones(cells.shape[1], np.uint8)
        count = _list_rows(rows, cells.room(), unseen, lengths[1:], found)
        found.resize(count, refcheck=False)
        return found

    first, *others = in_shares(listed, cells.entries)
    indices = np.concatenate([first, *others]) if others else first
    dtype = index_type(max(len(indices), *cells.shape))
    return indices.view(f"i{indices.itemsize}").astype(dtype, copy=False), lengths.cumsum(0, dtype)


class Pattern:
    """The CSR pattern of some cells, with its columns sorted on request."""

    def __init__(self, cells: Listing, sort: bool) -> None:
        self.shape, self.is_sorted = cells.shape, sort
        if sort:  # as changing from columns to rows does
            rows, starts = _listed(cells.transposed())
            matrix = csc_matrix((np.ones(len(rows), bool), rows, starts), self.shape).tocsr()
            self.indices, self.indptr = matrix.indices, matrix.indptr
        else:
            self.indices, self.indptr = _listed(cells)

    def add(
        self, values: np.ndarray, cells: Listing, entries: np.ndarray, offsets: np.ndarray
    ) -> None:
        """Add to the CSR ``values`` each cell's local matrix, from its offset in ``entries`` on."""
        matrix = unsigned(self.indptr), unsigned(self.indices), values
        local = entries, unsigned(offsets)

        def add_share(share: int, nshares: int) -> None:
            sums = np.empty(self.shape[1], values.dtype)
            _add_rows(cells.share(share, nshares), local, cells.room(), matrix, sums)

        in_shares(add_share, cells.entries)

    def matrix(self, values: np.ndarray, copy: bool) -> csr_matrix:
        """With a ``copy`` of the pattern, the matrix can be changed while the pattern is kept."""
        indices, indptr = (ix.copy() if copy else ix for ix in (self.indices, self.indptr))
        matrix = csr_matrix((values, indices, indptr), self.shape)
        matrix.has_canonical_format = self.is_sorted
        return matrix
