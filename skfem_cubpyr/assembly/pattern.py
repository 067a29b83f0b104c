"""The sparsity pattern of a pair of spaces, and where each local entry goes in it."""

import numpy as np
from scipy.sparse import csc_matrix, csr_matrix

from .._support import batches
from ..mesh.cells import index_type

_BLOCK_ENTRIES = 1 << 16  # local entries placed at a time
_TABLE_CELLS = 1 << 23  # the size of the look-up table of one block of rows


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

    def _place(self, rows: list[np.ndarray], columns: list[np.ndarray]) -> None:
        """Look entries up in a dense table of a few rows, so that nothing is sorted or searched."""
        (nrows, width), dtype = self.shape, self.places[0].dtype
        uses = [_by_row(dofs, nrows) for dofs in rows]
        entries = sum(places.size for places in self.places)
        height = max(1, min(_BLOCK_ENTRIES * nrows // entries, max(20, _TABLE_CELLS // width)))
        bases, table = width * np.arange(height), np.empty(height * width, dtype=dtype)
        # Seen as one opaque item, a row of a local matrix is moved by a single copy.
        targets = [p.view(f"V{p.shape[2] * p.itemsize}").ravel() for p in self.places]

        for block in batches(nrows, height):
            ends, base = slice(block.start, block.stop + 1), bases[: block.stop - block.start]
            pointers = self.indptr[ends]
            keys = base.repeat(pointers[1:] - pointers[:-1])
            keys += self.indices[pointers[0] : pointers[-1]]
            table[keys] = np.arange(pointers[0], pointers[-1], dtype=dtype)
            for (order, starts), test, trial, target in zip(
                uses, rows, columns, targets, strict=True
            ):
                pointers = starts[ends]
                if pointers[0] < pointers[-1]:
                    pairs = order[pointers[0] : pointers[-1]].astype(np.intp)
                    keys = base.repeat((pointers[1:] - pointers[:-1]) * trial.shape[1])
                    keys += trial.take(pairs // test.shape[1], axis=0, mode="clip").ravel()
                    target[pairs] = table.take(keys, mode="clip").view(target.dtype)

    def matrix(self, values: np.ndarray) -> csr_matrix:
        """A matrix with its own copy of the pattern, so that it can be changed freely."""
        matrix = csr_matrix((values, self.indices.copy(), self.indptr.copy()), self.shape)
        matrix.has_canonical_format = True
        return matrix
