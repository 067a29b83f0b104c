"""The sparsity pattern of a pair of spaces, and where each local entry goes in it.

An entry's *offset* is the number of smaller columns in its row. If the columns are visited in
ascending order and each raises a counter in the rows that it touches, the counters are the
offsets, and nothing is sorted or searched. One column is too little work for a NumPy call, so the
columns are cut into bands, each with its own counters, and a step takes one column of every band.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from .._support import batches, in_order
from ..mesh.cells import index_type, number_columns

_BANDS = 64
_SPARSEST = 16  # local entries for each row or column, below which sorting is the cheaper way
_BLOCK_ENTRIES = 1 << 16


class Group(NamedTuple):
    """The test and the trial DOFs of cells of one type, each ``(ncells, nfunctions)``."""

    rows: np.ndarray
    columns: np.ndarray

    @property
    def shape(self) -> tuple[int, int, int]:
        """That of the local matrices, which are stored column by column."""
        return *self.columns.shape, self.rows.shape[1]

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """For each local entry of some cells, the one of ``values`` that belongs to its row."""
        return values.repeat(self.columns.shape[1], axis=0).ravel()

    def by_column(self, values: np.ndarray) -> np.ndarray:
        """`by_row`, for columns."""
        return values.repeat(self.rows.shape[1])


class _Walk:
    """The local columns of a group, in the order in which the sweep meets them."""

    def __init__(self, group: Group, turns: np.ndarray, offsets: np.ndarray) -> None:
        dtype, (_, ntrial, ntest) = index_type(group.columns.size + 1), group.shape
        ends = np.arange(group.columns.size + 1, dtype=dtype)
        met = csr_matrix(
            (ends[:-1], turns.take(group.columns.ravel(), mode="clip"), ends[::ntrial]),
            (len(group.rows), len(turns)),
        ).tocsc()
        self.rows, self.positions, self.cells = group.rows, met.data, met.indices
        self.bounds = met.indptr[::_BANDS].tolist()
        self.lengths = ntest * np.diff(met.indptr).astype(np.intp).reshape(-1, _BANDS)
        # Seen as one opaque item, a column of a local matrix is moved by a single copy.
        self.offsets = offsets.view(f"V{ntest * offsets.itemsize}").ravel()

    def read(self, step: int, counters: np.ndarray, bases: np.ndarray) -> tuple[np.ndarray, ...]:
        """Note the counters of one step as offsets; return where they are, and their values."""
        part = slice(self.bounds[step], self.bounds[step + 1])
        keys = bases.repeat(self.lengths[step])
        keys += self.rows.take(self.cells[part], axis=0, mode="clip").ravel()
        counts = counters.take(keys, mode="clip")
        self.offsets[self.positions[part].astype(np.intp)] = counts.view(self.offsets.dtype)
        return keys, counts


def _sweep(groups: list[Group], nrows: int, nsteps: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """The length of each row in each band ``(nbands, nrows)``, and the offsets within bands."""
    dtype, size = np.min_scalar_type(nsteps), nsteps * _BANDS
    turns = np.arange(size, dtype=index_type(size)).reshape(nsteps, _BANDS).T.ravel()
    offsets = [np.empty(group.shape, dtype) for group in groups]
    walks = [_Walk(group, turns, out) for group, out in zip(groups, offsets, strict=True)]
    counters, bases = np.zeros(_BANDS * nrows, dtype), nrows * np.arange(_BANDS)
    for step in range(nsteps):
        # All read before any writes, so a row that several cells share is counted once.
        for keys, counts in [walk.read(step, counters, bases) for walk in walks]:
            counts += 1
            counters[keys] = counts
    return counters.reshape(_BANDS, nrows), offsets


class Pattern:
    """A CSR pattern with sorted columns."""

    def __init__(self, groups: list[Group], shape: tuple[int, int]) -> None:
        self.groups, self.shape = groups, shape
        entries = sum(group.rows.size * group.columns.shape[1] for group in groups)
        (self._by_sweeping if entries >= _SPARSEST * max(shape) else self._by_sorting)()

    def _allocate(self, lengths: np.ndarray) -> np.dtype:
        """Make room for rows of these lengths, and return the type that their offsets need."""
        self.indptr = np.concatenate([[0], lengths.cumsum()])
        self.indices = np.empty(self.indptr[-1], index_type(max(self.indptr[-1], *self.shape)))
        return np.min_scalar_type(lengths.max())

    def _by_sweeping(self) -> None:
        nrows, nsteps = self.shape[0], -(-self.shape[1] // _BANDS)
        lengths, offsets = _sweep(self.groups, nrows, nsteps)
        dtype = np.result_type(lengths, self._allocate(lengths.sum(axis=0, dtype=np.intp)))
        self.offsets = [array.astype(dtype, copy=False) for array in offsets]
        before = np.zeros(lengths.shape, dtype)
        for band in range(1, _BANDS):
            np.add(before[band - 1], lengths[band - 1], out=before[band])

        def join_bands(job: tuple[int, slice]) -> None:
            group, part = self.groups[job[0]], job[1]
            keys = group.by_row(group.rows[part].astype(np.intp))
            keys += group.by_column((group.columns[part] // nsteps).astype(np.intp) * nrows)
            self.offsets[job[0]][part].ravel()[:] += before.take(keys, mode="clip")
            self.indices[self.places(*job)] = group.by_column(group.columns[part])

        jobs = [
            (g, part)
            for g, array in enumerate(self.offsets)
            for part in batches(len(array), max(1, _BLOCK_ENTRIES // array[0].size))
        ]
        for _ in in_order(join_bands, jobs):
            pass

    def _by_sorting(self) -> None:
        rows = [group.by_row(group.rows) for group in self.groups]
        columns = np.concatenate([group.by_column(group.columns) for group in self.groups])
        owners = np.concatenate(rows)
        places, count = number_columns([owners, columns])
        distinct = np.empty(count, owners.dtype)
        distinct[places] = owners
        dtype = self._allocate(np.bincount(distinct, minlength=self.shape[0]))
        self.indices[places] = columns
        offsets = (places - self.indptr[owners]).astype(dtype)
        parts = np.split(offsets, np.cumsum([len(part) for part in rows])[:-1])
        self.offsets = [p.reshape(g.shape) for p, g in zip(parts, self.groups, strict=True)]

    def places(self, g: int, part: slice) -> np.ndarray:
        """Where the local entries of some cells of a group are in the CSR data."""
        places = self.groups[g].by_row(self.indptr.take(self.groups[g].rows[part], mode="clip"))
        places += self.offsets[g][part].ravel()
        return places

    def matrix(self, values: np.ndarray) -> csr_matrix:
        """A matrix with its own copy of the pattern, so that it can be changed freely."""
        pointers = self.indptr.astype(self.indices.dtype)
        matrix = csr_matrix((values, self.indices.copy(), pointers), self.shape)
        matrix.has_canonical_format = True
        return matrix
