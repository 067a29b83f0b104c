"""The sparsity pattern of a pair of spaces, and where each local entry goes in it.

An entry's *offset* is the number of smaller columns in its row. If the columns are visited in
ascending order and each raises a counter in the rows that it touches, the counters are the
offsets, and nothing is sorted or searched. One column is too little work for a NumPy call, so the
columns are cut into bands, each with its own counters, and a step takes one column of every band.
"""

from math import prod
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from .._support import batches
from .._threads import in_order
from ..topology.cells import index_type

_MOST_BANDS = 64
_LEAST_STEP = 1024  # local entries in a step, below which sorting is the cheaper way
_BLOCK_ENTRIES = 1 << 18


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
        """Column n of the matrix has the turn ``turns.flat[n]``; the axes are band and step."""
        dtype = index_type(group.columns.size + 1)
        _, ntrial, ntest = group.shape
        ends = np.arange(group.columns.size + 1, dtype=dtype)
        met = csr_matrix(
            (ends[:-1], turns.take(group.columns.ravel(), mode="clip"), ends[::ntrial]),
            (len(group.rows), turns.size),
        ).tocsc()
        self.rows, self.positions, self.cells = group.rows, met.data, met.indices
        self.bounds = met.indptr[:: len(turns)].tolist()
        self.lengths = ntest * np.diff(met.indptr).astype(np.intp).reshape(-1, len(turns))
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


def _sweep(
    groups: list[Group], nrows: int, nbands: int, nsteps: int
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The length of each row in each band ``(nbands, nrows)``, and the offsets within bands."""
    dtype = np.min_scalar_type(nsteps)
    size = nsteps * nbands
    turns = np.arange(size, dtype=index_type(size)).reshape(nsteps, nbands).T.copy()
    offsets = [np.empty(group.shape, dtype) for group in groups]
    walks = [_Walk(group, turns, out) for group, out in zip(groups, offsets, strict=True)]
    counters = np.zeros(nbands * nrows, dtype)
    bases = nrows * np.arange(nbands)
    for step in range(nsteps):
        # All read before any writes, so a row that several cells share is counted once.
        for keys, counts in [walk.read(step, counters, bases) for walk in walks]:
            counts += 1
            counters[keys] = counts
    return counters.reshape(nbands, nrows), offsets


def _sorted_entries(groups: list[Group], shape: tuple[int, int]) -> csr_matrix:
    """All local entries with their numbers, counted row by row, in a matrix with duplicates."""
    dtype = index_type(max(sum(prod(group.shape) for group in groups) + 1, *shape))
    rows = np.concatenate([group.rows.ravel() for group in groups])
    columns = np.concatenate([g.columns.repeat(g.rows.shape[1], axis=0).ravel() for g in groups])
    widths = np.concatenate([np.full(g.rows.size, g.columns.shape[1], dtype) for g in groups])
    ends = np.concatenate([[0], widths.cumsum()], dtype=dtype)
    local = csr_matrix((np.arange(len(columns), dtype=dtype), columns, ends), (len(rows), shape[1]))
    each = np.arange(len(rows) + 1, dtype=dtype)
    holders = csr_matrix((np.ones(len(rows), bool), rows, each), (len(rows), shape[0])).tocsc()
    local = local[holders.indices]
    entries = csr_matrix((local.data, local.indices, local.indptr[holders.indptr]), shape)
    entries.sort_indices()
    return entries


class Pattern:
    """A CSR pattern with sorted columns.

    ``runs`` promises a discontinuous trial space, in which each cell has consecutive DOFs.
    """

    def __init__(self, groups: list[Group], shape: tuple[int, int], runs: bool) -> None:
        self.groups, self.shape = groups, shape
        entries = sum(prod(group.shape) for group in groups)
        nbands = min(_MOST_BANDS, 2 * entries // shape[0])  # at most two counters for each entry
        if runs or entries * nbands < _LEAST_STEP * shape[1]:
            self._by_sorting(runs)
        else:
            self._by_sweeping(nbands)

    def _allocate(self, lengths: np.ndarray) -> np.dtype:
        """Make room for rows of these lengths, and return the type that their offsets need."""
        ends = np.concatenate([[0], lengths.cumsum()])
        self.indptr = ends.astype(index_type(max(ends[-1], *self.shape)))
        self.indices = np.empty(ends[-1], self.indptr.dtype)
        return np.min_scalar_type(lengths.max())

    def _by_sweeping(self, nbands: int) -> None:
        nrows = self.shape[0]
        nsteps = -(-self.shape[1] // nbands)
        lengths, offsets = _sweep(self.groups, nrows, nbands, nsteps)
        dtype = np.result_type(lengths, self._allocate(lengths.sum(axis=0, dtype=np.intp)))
        self.offsets = [array.astype(dtype, copy=False) for array in offsets]
        before = np.zeros(lengths.shape, dtype)
        for band in range(1, nbands):
            np.add(before[band - 1], lengths[band - 1], out=before[band])

        def join_bands(job: tuple[int, slice]) -> None:
            group = self.groups[job[0]]
            part = job[1]
            keys = group.by_row(group.rows[part].astype(np.intp))
            keys += group.by_column((group.columns[part] // nsteps).astype(np.intp) * nrows)
            self.offsets[job[0]][part].ravel()[:] += before.take(keys, mode="clip")
            self.indices[self.places(*job).astype(np.intp)] = group.by_column(group.columns[part])

        jobs = [
            (g, part)
            for g, array in enumerate(self.offsets)
            for part in batches(len(array), max(1, _BLOCK_ENTRIES // array[0].size))
        ]
        for _ in in_order(join_bands, jobs):
            pass

    def _by_sorting(self, runs: bool) -> None:
        """Sort each row's local entries, or only the first of each run."""
        widths = [group.columns.shape[1] if runs else 1 for group in self.groups]
        heads = [Group(g.rows, g.columns[:, ::n]) for g, n in zip(self.groups, widths, strict=True)]
        counts = [prod(group.shape) for group in heads]
        entries = _sorted_entries(heads, self.shape)
        lengths = np.diff(entries.indptr)
        new = np.ones(entries.nnz + 1, dtype=bool)
        np.not_equal(entries.indices[1:], entries.indices[:-1], out=new[1:-1])
        new[entries.indptr] = True
        new = new[:-1]
        wide = index_type(entries.nnz * max(widths))
        sizes = (
            np.repeat(widths, counts).astype(wide)[entries.data] if runs else np.ones(1, np.int8)
        )
        ends = np.zeros(entries.nnz + 1, wide)
        np.cumsum(new * sizes, dtype=wide, out=ends[1:])
        dtype = self._allocate(np.diff(ends[entries.indptr]))
        starts = ends[1:] - sizes
        if runs:
            self.indices[:] = (entries.indices - starts)[new].repeat(sizes[new])
            self.indices += np.arange(len(self.indices), dtype=self.indices.dtype)
        else:
            self.indices[:] = entries.indices[new]
        starts -= self.indptr[:-1].repeat(lengths)
        firsts = np.empty(entries.nnz, dtype)
        firsts[entries.data] = starts.astype(dtype)
        self.offsets = []
        for first, group, n in zip(
            np.split(firsts, np.cumsum(counts)), heads, widths, strict=False
        ):
            by_column = first.reshape(*group.rows.shape, -1).swapaxes(1, 2)
            self.offsets.append(np.add(by_column, np.arange(n, dtype=dtype)[:, None], order="C"))

    def places(self, g: int, part: slice) -> np.ndarray:
        """Where the local entries of some cells of a group are in the CSR data."""
        places = self.groups[g].by_row(self.indptr.take(self.groups[g].rows[part], mode="clip"))
        places += self.offsets[g][part].ravel()
        return places

    def matrix(self, values: np.ndarray) -> csr_matrix:
        """A matrix with its own copy of the pattern, so that it can be changed freely."""
        matrix = csr_matrix((values, self.indices.copy(), self.indptr.copy()), self.shape)
        matrix.has_canonical_format = True
        return matrix
