"""The sparsity pattern between two spaces, and the adding up of local matrices in it.

Sums go row by row. So threads never meet, and their number does not change a sum's order. Nothing
clears an array of all nodes for a batch of cells, which would take quadratic time over all batches.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_matrix, csr_matrix

from .._runtime.compiled import compiled, unsigned
from .._runtime.scatter import add_at
from .._runtime.threads import in_shares
from ..topology.cells import index_type

# Of an array of nodes: the distinct ones in order, where each one's places start, and all places.
_Incidence = tuple[np.ndarray, np.ndarray, np.ndarray]
# The incidence of some rows, a table of the groups of cells, and the trial nodes of all cells.
_Rows = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]
# In that table: where a group's nodes start and how many a cell has, and its first cell.
_TEST, _NTEST, _TRIAL, _NTRIAL, _CELL = range(5)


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
    sizes = [len(block) * len(columns) for block, columns in groups]
    starts = np.cumsum([0, *sizes], dtype=np.int64)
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

    def transposed(self) -> "Listing":
        return self if self.trial is self.test else Listing(self.trial, self.test, self.shape[::-1])

    def share(self, share: int, nshares: int) -> _Rows:
        """One of some runs of the rows, which have about as many places each."""
        distinct, starts, places = self.incidence
        ends = np.array([share, share + 1], dtype=np.int64) * len(places) // nshares
        first, last = np.searchsorted(starts, ends.astype(starts.dtype))
        return distinct[first:last], starts[first : last + 1], places, self.groups, self.columns


@compiled
def _quotient(place: np.uint64, inverse: float) -> np.uint64:
    """``place // divisor``, from its inverse, which is far quicker. The half absorbs rounding."""
    return np.uint64(np.int64((np.int64(place) + 0.5) * inverse))


@compiled
def _list_rows(rows: _Rows, seen: np.ndarray, lengths: np.ndarray, found: np.ndarray) -> int:
    """Write the lengths of some rows, and their columns in any order; returns how many."""
    distinct, starts, places, groups, columns = rows
    end = np.uint64(0)
    for n, row in enumerate(distinct):
        k, last, begun, mark = np.uint64(starts[n]), starts[n + 1], end, np.uint32(n + 1)
        for g in range(len(groups) - 1):
            test, trial, width = groups[g, _TEST], groups[g, _TRIAL], groups[g, _NTRIAL]
            limit, inverse = groups[g + 1, _TEST], 1 / groups[g, _NTEST]
            while k < last and places[k] < limit:
                start = trial + _quotient(places[k] - test, inverse) * width
                for m in range(start, start + width):
                    column = columns[m]
                    if seen[column] != mark:
                        found[end], seen[column] = column, mark
                        end += np.uint64(1)
                k += np.uint64(1)
        lengths[row] = end - begun
    return int(end)


@compiled
def _add_rows(
    rows: _Rows,
    entries: np.ndarray,
    offsets: np.ndarray,
    matrix: tuple[np.ndarray, np.ndarray, np.ndarray],
    sums: np.ndarray,
) -> None:
    """Add up each of some rows of the matrix in ``sums``, which has room for every column."""
    distinct, starts, places, groups, columns = rows
    indptr, indices, values = matrix
    for n, row in enumerate(distinct):
        own = range(np.uint64(indptr[row]), np.uint64(indptr[row + 1]))
        for m in own:
            sums[indices[m]] = values[m]
        k, last = np.uint64(starts[n]), starts[n + 1]
        for g in range(len(groups) - 1):
            test, trial, width = groups[g, _TEST], groups[g, _TRIAL], groups[g, _NTRIAL]
            limit, height, before = groups[g + 1, _TEST], groups[g, _NTEST], groups[g, _CELL]
            inverse = 1 / height
            while k < last and places[k] < limit:
                cell = _quotient(places[k] - test, inverse)
                first = offsets[before + cell] + (places[k] - test - cell * height) * width
                add_at(sums, columns, trial + cell * width, entries, first, width, 1.0)
                k += np.uint64(1)
        for m in own:
            values[m] = sums[indices[m]]


def _listed(cells: Listing) -> tuple[np.ndarray, np.ndarray]:
    """The columns of one row after another, in any order, and where the rows start."""
    lengths = np.zeros(cells.shape[0] + 1, np.int64)

    def listed(share: int, nshares: int) -> np.ndarray:
        rows = cells.share(share, nshares)
        room = int(np.ptp(rows[1]) * cells.groups[:, _NTRIAL].max())  # unused, it takes no memory
        found = np.empty(min(room, cells.entries), cells.columns.dtype)
        count = _list_rows(rows, np.zeros(cells.shape[1], np.uint32), lengths[1:], found)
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

        def add_share(share: int, nshares: int) -> None:
            sums = np.empty(self.shape[1], values.dtype)
            _add_rows(cells.share(share, nshares), entries, unsigned(offsets), matrix, sums)

        in_shares(add_share, cells.entries)

    def matrix(self, values: np.ndarray, copy: bool) -> csr_matrix:
        """With a ``copy`` of the pattern, the matrix can be changed while the pattern is kept."""
        indices, indptr = (ix.copy() if copy else ix for ix in (self.indices, self.indptr))
        matrix = csr_matrix((values, indices, indptr), self.shape)
        matrix.has_canonical_format = self.is_sorted
        return matrix
