"""Connectivity stored type by type, and the numbering of rows of vertex indices."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from .._runtime.compiled import compiled, unsigned
from ..reference.shape import SHAPES, Shape, family


def index_type(count: int) -> type[np.signedinteger]:
    """The narrowest usual integer type that can index ``count`` things."""
    return np.int32 if count < 2**31 else np.int64


class Cells:
    """One ``(nverts, ncells)`` block for each type that occurs, from cubes to simplices."""

    def __init__(self, blocks: Mapping[Shape, np.ndarray]) -> None:
        self.dim = next(iter(blocks), SHAPES[0]).dim
        self.shapes = family(self.dim)
        self.blocks = {s: blocks[s] for s in self.shapes if s in blocks and blocks[s].shape[1]}
        self.bounds = np.cumsum([0] + [self.counts().get(s, 0) for s in self.shapes])
        self.start = dict(zip(self.shapes, self.bounds.tolist(), strict=False))

    def __len__(self) -> int:
        return int(self.bounds[-1])

    def counts(self) -> dict[Shape, int]:
        return {shape: t.shape[1] for shape, t in self.blocks.items()}

    def numbers(self, shape: Shape) -> np.ndarray:
        """The global numbers of the cells of one type."""
        return self.start[shape] + np.arange(self.blocks[shape].shape[1], dtype=np.int64)

    def kinds(self, cells: np.ndarray) -> np.ndarray:
        """The position in ``shapes`` of each cell's type."""
        return sum((cells >= bound for bound in self.bounds[1:-1]), np.zeros(len(cells), np.int8))

    def split(self, cells: np.ndarray) -> Iterator[tuple[Shape, np.ndarray, np.ndarray]]:
        """By type: the positions in ``cells``, and the cells' columns in their block."""
        kinds = self.kinds(cells)
        for kind, shape in enumerate(self.shapes):
            where = np.flatnonzero(kinds == kind)
            if len(where):
                yield shape, where, cells[where] - self.start[shape]

    def only(self, keep: np.ndarray) -> "Cells":
        """The cells where the mask is set."""
        return Cells({s: t.compress(keep[self.numbers(s)], 1) for s, t in self.blocks.items()})

    def renamed(self, new: np.ndarray) -> "Cells":
        """With vertex v called ``new[v]``."""
        return Cells({shape: new[t] for shape, t in self.blocks.items()})

    def centres(self, p: np.ndarray) -> np.ndarray:
        """The mean of each cell's vertices, ``(dim, ncells)``."""
        return np.hstack([p[:, :0], *(mean_of(p, t) for t in self.blocks.values())])

    def touching(self, vertices: np.ndarray) -> np.ndarray:
        """A mask of the cells that have a vertex of a mask."""
        return np.concatenate([vertices[t].any(axis=0) for t in self.blocks.values()])

    def used(self, nvertices: int) -> np.ndarray:
        """A mask of the vertices that belong to a cell."""
        mask = np.zeros(nvertices, dtype=bool)
        for t in self.blocks.values():
            _mark(mask, unsigned(t).ravel())
        return mask


@compiled
def _mark(mask: np.ndarray, indices: np.ndarray) -> None:
    for i in indices:
        mask[i] = True


@compiled
def _totals(values: np.ndarray, t: np.ndarray) -> np.ndarray:
    sums = np.zeros(t.shape[1], np.int64)
    for row in range(len(t)):
        for cell in range(len(sums)):
            sums[cell] += values[t[row, cell]]
    return sums


def totals(values: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The sum over each cell's vertices of their integer ``values``."""
    return _totals(values.astype(np.int64, copy=False), unsigned(t))


@compiled
def _extremes(values: np.ndarray, t: np.ndarray) -> np.ndarray:
    ends = np.empty((t.shape[1], 2, values.shape[1]))
    for cell in range(len(ends)):
        for i in range(values.shape[1]):
            low = high = values[t[0, cell], i]
            for row in range(1, len(t)):
                low, high = min(low, values[t[row, cell], i]), max(high, values[t[row, cell], i])
            ends[cell, 0, i], ends[cell, 1, i] = low, high
    return ends


def extremes(values: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The least and the greatest of ``(nvertices, m)`` values in each cell, ``(ncells, 2, m)``."""
    return _extremes(np.ascontiguousarray(values), unsigned(t))


@compiled
def _means(p: np.ndarray, verts: np.ndarray) -> np.ndarray:
    means = np.zeros((len(p), verts.shape[1]))
    for i in range(len(p)):
        for cell in range(verts.shape[1]):
            first = p[i, verts[0, cell]]
            for row in range(1, len(verts)):
                means[i, cell] += p[i, verts[row, cell]] - first
            means[i, cell] = first + means[i, cell] / len(verts)
    return means


def mean_of(p: np.ndarray, verts: np.ndarray) -> np.ndarray:
    """The means of columns of vertices; a coordinate that they all share comes out exactly."""
    return _means(np.ascontiguousarray(p, float), np.ascontiguousarray(verts))


def sorted_rows(rows: Sequence[np.ndarray] | np.ndarray) -> list[np.ndarray]:
    """Sort a few long rows against each other, which ``np.sort(axis=0)`` does slowly."""
    out = list(np.array(rows, order="C"))
    spare = np.empty_like(out[0])
    for end in range(1, len(out)):
        for i in range(end, 0, -1):
            np.minimum(out[i - 1], out[i], out=spare)
            np.maximum(out[i - 1], out[i], out=out[i])
            out[i - 1], spare = spare, out[i - 1]
    return out


def _ranks(key: np.ndarray) -> tuple[np.ndarray, int]:
    """The rank of each key among the distinct ones, and their count. It sorts the keys in place."""
    dtype = index_type(len(key))
    bits = len(key).bit_length()
    if int(key.max(initial=0)) < 1 << (63 - bits):
        # Sorting the keys with their positions in the low bits is much quicker than argsort.
        order = np.arange(len(key), dtype=dtype)
        key <<= bits
        key |= order
        key.sort()
        np.bitwise_and(key, (1 << bits) - 1, out=order, casting="unsafe")
        key >>= bits
    else:
        order = np.argsort(key)
        key[:] = key[order]
    ranks = np.zeros(len(key), dtype)
    ranks[order[1:]] = np.cumsum(key[1:] != key[:-1], dtype=dtype)
    return ranks, int(ranks[order[-1]]) + 1 if len(key) else 0


def number_columns(rows: Sequence[np.ndarray] | np.ndarray) -> tuple[np.ndarray, int]:
    """Number the distinct columns of non-negative integers in lexical order; also their count."""
    key = np.zeros(len(rows[0]), dtype=np.int64)
    bound = 1
    for row in rows:
        base = int(row.max(initial=0)) + 1
        if bound * base >= 2**63:
            ranks, bound = _ranks(key)
            key[:] = ranks
        key *= base
        key += row
        bound *= base
    return _ranks(key)


def distinct_columns(rows: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of `number_columns`, and the first column that has each."""
    numbers, count = number_columns(rows)
    first = np.empty(count, np.int64)
    first[numbers[::-1]] = np.arange(len(numbers))[::-1]
    return numbers.astype(np.int64), first


def find_columns(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each column of ``wanted``, a column of ``known`` with the same vertices, or −1."""
    numbers, count = number_columns(sorted_rows(np.hstack([known, wanted])))
    position = np.full(count, -1)
    position[numbers[: known.shape[1]]] = np.arange(known.shape[1])
    return position[numbers[known.shape[1] :]]


def mask_of(indices: np.ndarray, count: int) -> np.ndarray:
    """A boolean array that is set at ``indices``."""
    mask = np.zeros(count, dtype=bool)
    mask[indices] = True
    return mask
