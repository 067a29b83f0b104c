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

_JOB_ENTRIES = 1 << 21
_STRIPE = 64  # consecutive rows that one thread adds


class CellNodes(NamedTuple):
    """The nodes of some cells of one type: columns of a block ``(nfunctions, ncells)``."""

    block: np.ndarray
    columns: np.ndarray

    def by_cell(self) -> np.ndarray:
        """``(ncolumns, nfunctions)``"""
        return _transposed(np.ascontiguousarray(self.block), self.columns)


@compiled
def _transposed(block: np.ndarray, columns: np.ndarray) -> np.ndarray:
    nodes = np.empty((len(columns), len(block)), block.dtype)
    for cell in range(len(columns)):
        for i in range(len(block)):
            nodes[cell, i] = block[i, columns[cell]]
    return nodes


def _incidence(groups: Sequence[CellNodes], count: int) -> csr_matrix:
    """A row for each cell, with the ``count`` nodes as columns."""
    sizes = [len(block) * len(columns) for block, columns in groups]
    dtype = index_type(max(sum(sizes), count))
    nodes = np.concatenate([group.by_cell().ravel() for group in groups], dtype=dtype)
    widths = [np.full(len(columns), len(block), dtype) for block, columns in groups]
    starts = np.concatenate([[0], *widths], dtype=dtype).cumsum(dtype=dtype)
    return csr_matrix((np.ones(len(nodes), bool), nodes, starts), (len(starts) - 1, count))


@compiled
def _list_rows(
    cell_starts: np.ndarray,
    cells: np.ndarray,
    row_starts: np.ndarray,
    rows: np.ndarray,
    last_column: np.ndarray,
    found: np.ndarray,
) -> np.ndarray:
    """List in ``found`` the ``rows`` of each column's ``cells``, once; returns their counts."""
    ends = np.zeros(len(cell_starts), np.uint64)
    end = np.uint64(0)
    for column in range(1, len(cell_starts)):
        for k in range(cell_starts[column - 1], cell_starts[column]):
            for m in range(row_starts[cells[k]], row_starts[cells[k] + 1]):
                row = rows[np.uint64(m)]
                found[end] = row
                end += np.uint64(last_column[row] != column)
                last_column[row] = column
        ends[column] = end
    return ends[1:] - ends[:-1]


@compiled
def _add_rows(
    share: int,
    nshares: int,
    matrix: tuple[np.ndarray, np.ndarray, np.ndarray],
    rows: np.ndarray,
    columns: np.ndarray,
    table: np.ndarray,
    kinds: np.ndarray,
    first: np.ndarray,
    place: np.ndarray,
) -> None:
    """Add one share of the rows. ``first`` is zero, and ``place`` has room for each column."""
    indptr, indices, values = matrix
    ntest = rows.shape[1]
    # Chain the local rows, numbered from 1, that belong to each global one.
    following = np.empty(rows.size + 1, np.uint32)
    met = np.empty(rows.size, rows.dtype)
    count = 0
    for local in range(rows.size, 0, -1):
        row = rows.flat[local - 1]
        if nshares == 1 or row // _STRIPE % nshares == share:
            met[count] = row
            count += first[row] == 0
            following[local] = first[row]
            first[row] = local
    for row in met[:count]:
        for k in range(indptr[row], indptr[row + 1]):
            place[indices[np.uint64(k)]] = k
        link = first[row]
        while link:
            cell, i = divmod(np.uint32(link - 1), np.uint32(ntest))
            kind = kinds[cell]
            for j in range(columns.shape[1]):
                values[place[columns[cell, j]]] += table[kind, i, j]
            link = following[link]


class Pattern:
    """The CSR pattern, with sorted columns, of cells with these test and trial nodes."""

    def __init__(
        self, test: Sequence[CellNodes], trial: Sequence[CellNodes], shape: tuple[int, int]
    ) -> None:
        self.shape = shape
        lengths, rows = self._by_column(test, trial)
        starts = np.append(0, lengths.cumsum(dtype=np.int64))
        # Changing from columns to rows sorts each row.
        matrix = csc_matrix((np.ones(len(rows), bool), rows, starts), shape).tocsr()
        self.indptr, self.indices = matrix.indptr, matrix.indices

    def _by_column(
        self, test: Sequence[CellNodes], trial: Sequence[CellNodes]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The number of rows in each column, and those rows in any order."""
        rows = _incidence(test, self.shape[0])
        cells = (rows if trial is test else _incidence(trial, self.shape[1])).tocsc()
        widest = max(len(group.block) for group in test)

        def listed(part: slice) -> tuple[np.ndarray, np.ndarray]:
            starts = cells.indptr[part.start : part.stop + 1]
            found = np.empty(int(starts[-1] - starts[0]) * widest + 1, rows.indices.dtype)
            graphs = map(unsigned, (starts, cells.indices, rows.indptr, rows.indices))
            lengths = _list_rows(*graphs, np.zeros(self.shape[0], np.int32), found)
            return lengths, found[: lengths.sum()].copy()

        size = max(1, _JOB_ENTRIES * self.shape[1] // (widest * cells.nnz))
        lengths, found = zip(*in_order(listed, batches(self.shape[1], size)), strict=True)
        return np.concatenate(lengths), np.concatenate(found)

    def add(
        self,
        values: np.ndarray,
        test: CellNodes,
        trial: CellNodes,
        table: np.ndarray,
        kinds: np.ndarray,
    ) -> None:
        """Add to the CSR ``values`` the local matrix ``table[kinds[c]]`` of each cell c."""
        rows, columns = test.by_cell(), trial.by_cell()
        matrix = unsigned(self.indptr), unsigned(self.indices), values
        cells = unsigned(rows), unsigned(columns), table, unsigned(kinds)

        def add_share(share: int, nshares: int) -> None:
            first = np.zeros(self.shape[0], np.uint32)
            _add_rows(
                share, nshares, matrix, *cells, first, np.empty(self.shape[1], matrix[0].dtype)
            )

        in_shares(add_share, rows.size * columns.shape[1])

    def matrix(self, values: np.ndarray, copy: bool) -> csr_matrix:
        """With a ``copy`` of the pattern, the matrix can be changed while the pattern is kept."""
        indices, indptr = (ix.copy() if copy else ix for ix in (self.indices, self.indptr))
        matrix = csr_matrix((values, indices, indptr), self.shape)
        matrix.has_canonical_format = True
        return matrix
