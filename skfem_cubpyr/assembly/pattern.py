"""The sparsity pattern of a pair of spaces, and where each local entry goes in it."""

import threading

import numpy as np
from scipy.sparse import csc_matrix, csr_matrix

from .._support import in_order
from ..mesh.cells import index_type

_BLOCK_ENTRIES = 1 << 16  # local entries placed at a time
_TABLE_CELLS = 1 << 22  # the size of the look-up table of one block of rows


def _incidence(groups: list[np.ndarray], ndofs: int) -> csr_matrix:
    """Cells by DOFs, from groups of shape ``(ncells, nfunctions)``."""
    widths = np.concatenate([[0], *(np.full(len(dofs), dofs.shape[1]) for dofs in groups)])
    indices = np.concatenate([dofs.ravel() for dofs in groups])
    ones = np.ones(len(indices), dtype=bool)
    return csr_matrix((ones, indices, widths.cumsum()), (len(widths) - 1, ndofs))


def _by_row(rows: np.ndarray, nrows: int) -> tuple[np.ndarray, np.ndarray]:
    """The flat positions in ``rows`` sorted by their value, and where each value starts."""
    pointers = np.arange(rows.size + 1, dtype=index_type(rows.size + 1))
    matrix = csc_matrix(
        (np.ones(rows.size, bool), rows.ravel(), pointers), (nrows, rows.size)
    ).tocsr()
    return matrix.indices, matrix.indptr


class Pattern:
    """A CSR pattern with sorted columns.

    ``rows`` and ``columns`` hold, group by group, each cell's test and trial DOFs
    ``(ncells, nfunctions)``. Then ``places[g][cell, i, j]`` is an index into the CSR data.
    """

    def __init__(
        self, rows: list[np.ndarray], columns: list[np.ndarray], shape: tuple[int, int]
    ) -> None:
        self.shape = shape
        # A product of incidence matrices finds the pattern, and transposing it sorts each row.
        product = (_incidence(columns, shape[1]).T.tocsr() @ _incidence(rows, shape[0])).T.tocsr()
        self.indptr, self.indices = product.indptr, product.indices
        dtype = index_type(len(self.indices))
        self.places = [
            np.empty((*r.shape, c.shape[1]), dtype) for r, c in zip(rows, columns, strict=True)
        ]
        self._place(rows, columns)

    def _blocks(self, entries: np.ndarray) -> list[tuple[int, int]]:
        """Ranges of rows whose entries and tables fit in the cache; ``entries`` is cumulative."""
        blocks, start, indptr = [], 0, self.indptr
        while start < self.shape[0]:
            stop = int(np.searchsorted(entries, entries[start] + _BLOCK_ENTRIES))
            stop = min(max(stop, start + 1), self.shape[0])
            while (
                stop > start + 1
                and (stop - start) * int(indptr[stop] - indptr[start]) > _TABLE_CELLS
            ):
                stop = start + 2 * (stop - start) // 3
            blocks.append((start, stop))
            start = stop
        return blocks

    def _place(self, rows: list[np.ndarray], columns: list[np.ndarray]) -> None:
        """Look entries up in a dense table of a few rows, so that nothing is sorted or searched."""
        uses = [_by_row(dofs, self.shape[0]) for dofs in rows]
        entries = sum(
            starts.astype(np.int64) * c.shape[1]
            for (_, starts), c in zip(uses, columns, strict=True)
        )
        scratch, dtype = threading.local(), self.places[0].dtype
        # Seen as one opaque item, a row of a local matrix is moved by a single copy.
        targets = [p.view(f"V{p.shape[2] * p.itemsize}").ravel() for p in self.places]

        def place(block: tuple[int, int]) -> None:
            if not hasattr(scratch, "slot"):
                scratch.slot = np.empty(self.shape[1], dtype=np.intp)
                scratch.table = np.empty(max(_TABLE_CELLS, self.shape[1]), dtype=dtype)
            start, stop = block
            low, high = int(self.indptr[start]), int(self.indptr[stop])
            present, bases = self.indices[low:high].astype(np.intp), np.arange(stop - start)
            # Of a column's several positions in the block, the last one serves as its slot.
            scratch.slot[present] = (stop - start) * np.arange(high - low)
            keys = scratch.slot.take(present) + bases.repeat(np.diff(self.indptr[start : stop + 1]))
            scratch.table[keys] = np.arange(low, high, dtype=dtype)
            for (order, starts), test, trial, target in zip(
                uses, rows, columns, targets, strict=True
            ):
                pairs = order[starts[start] : starts[stop]].astype(np.intp)
                keys = scratch.slot.take(trial.take(pairs // test.shape[1], axis=0).ravel())
                keys += bases.repeat(np.diff(starts[start : stop + 1]) * trial.shape[1])
                target[pairs] = scratch.table.take(keys).view(target.dtype)

        for _ in in_order(place, self._blocks(np.asarray(entries))):
            pass

    def matrix(self, values: np.ndarray) -> csr_matrix:
        """A matrix with its own copy of the pattern, so that it can be changed freely."""
        matrix = csr_matrix((values, self.indices.copy(), self.indptr.copy()), self.shape)
        matrix.has_canonical_format = True
        return matrix
