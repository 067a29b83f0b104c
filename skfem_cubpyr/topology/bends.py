"""The middle nodes of curved cells, as shifts from where a straight cell has them.

A node of degree 2 is the centre of an edge or of a cube of some dimension, and goes by the ends of
any diagonal of that face. So all cells around a face read the same shift, and curved cells conform
whatever the shifts are. Only space is curved; time stays linear. A shift has a row for each axis of
space, of which a plane mesh has two.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from .._runtime.compiled import compiled
from .._runtime.dependence import in_three
from ..element.function_spaces import middle_weights
from ..reference.shape import Shape, lattice
from .cells import distinct_columns, sorted_rows
from .hashing import KeyTable, diagonal_key, diagonal_keys, enter, slot_of

Middles = Sequence[Sequence[int]]  # for each middle node of a cell, its face's corners


@cache
def middles(shape: Shape) -> Middles:
    """In the order of the lattice; a cube's corners are in binary order."""
    return [face.verts for face in lattice(shape, 2).carriers[shape.nverts :]]


@cache
def _to_bulges(shape: Shape) -> np.ndarray:
    """Two vertices are a diagonal of one face, and the products of their weights its function."""
    diagonals = np.zeros((shape.nverts, shape.nverts, len(middles(shape))))
    for face, corners in enumerate(middles(shape)):
        diagonals[corners, corners[::-1], face] = 1
    weights = middle_weights(middles(shape))
    return diagonals @ np.linalg.inv(np.einsum("ni,nj,ijf->nf", weights, weights, diagonals))


def bulges(shape: Shape, shifts: np.ndarray) -> np.ndarray:
    """The shifts ``(3, nmiddles, n)`` of some cells as matrices B, ``(3, nverts, nverts, n)``.

    The point at which the vertices have the weights w lies wᵀBw off its straight place.
    """
    return _to_bulges(shape) @ shifts[:, None]


def distinct_faces(blocks: Iterable[tuple[Middles, np.ndarray]]) -> list[np.ndarray]:
    """The faces that have a middle node, each once: the edges ``(2, n)``, the squares and so on."""
    by_size = defaultdict(list)
    for corners_of, t in blocks:
        for corners in corners_of:
            by_size[len(corners)].append(t[list(corners)])
    found = []
    for parts in by_size.values():
        faces = np.hstack(parts)
        found.append(faces[:, distinct_columns(sorted_rows(faces))[1]])
    return found


@compiled
def _entries(known: KeyTable, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Each diagonal's place among the known keys, or −1."""
    entries = np.empty(len(a), np.int32)
    for n in range(len(a)):
        entries[n] = slot_of(known, diagonal_key(a[n], b[n]))[1]
    return entries


@compiled
def _take(shifts: np.ndarray, entries: np.ndarray) -> np.ndarray:
    taken = np.empty((len(shifts), len(entries)))
    for n in range(len(entries)):
        entry, is_bent = np.uint32(max(entries[n], 0)), entries[n] >= 0
        for i in range(len(shifts)):
            taken[i, n] = shifts[i, entry] * is_bent + 0.0  # with no branch, and no −0
    return taken


class Bends(NamedTuple):
    """The shifts that are not zero, under every diagonal of their faces."""

    keys: np.ndarray  # (n,), sorted
    shifts: np.ndarray  # (3, n)

    @classmethod
    def of(cls, groups: Iterable[tuple[np.ndarray, np.ndarray]]) -> "Bends":
        """From faces ``(2^d, n)`` and their shifts ``(3, n)``; a face's first mention holds."""
        all_keys = []
        all_shifts = []
        for faces, shifts in groups:
            half = len(faces) // 2
            all_keys.append(diagonal_keys(faces[:half], faces[::-1][:half]).T.ravel())
            all_shifts.append(shifts.repeat(half, axis=1))
        if not all_keys:
            return cls(np.zeros(0, np.int64), np.zeros((3, 0)))
        keys, first = np.unique(np.concatenate(all_keys), return_index=True)
        shifts = np.hstack(all_shifts)[:, first]
        kept = shifts.any(axis=0)
        return cls(keys[kept], shifts[:, kept])

    @property
    def ends(self) -> np.ndarray:
        """Of the diagonals, ``(2, n)``."""
        return np.array(np.divmod(self.keys, 1 << 32))

    def renamed(self, new: np.ndarray) -> "Bends":
        """With vertex v called ``new[v]``, or left out if that is −1."""
        ends = new[self.ends]
        kept = (ends >= 0).all(axis=0)
        return Bends.of([(ends[:, kept], self.shifts[:, kept])])

    def layered(self, count: int) -> "Bends":
        """The same below, above and across a layer in which vertex v + ``count`` lies over v."""
        lifts = count * np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[:, :, None]
        return Bends.of((self.ends + lift, in_three(self.shifts)) for lift in lifts)

    def find(self, corners_of: Middles, t: np.ndarray) -> np.ndarray:
        """The entry of each middle node of some cells, or −1 where it has no shift."""
        first, last = np.transpose([(corners[0], corners[-1]) for corners in corners_of])
        known = KeyTable.empty(self.keys, 2 * len(self.keys))
        enter(known, 0)
        entries = _entries(known, t[first].ravel(), t[last].ravel())
        return entries.reshape(len(first), t.shape[1])

    def take(self, entries: np.ndarray) -> np.ndarray:
        """The shifts ``(3, ...)`` of what `find` has returned."""
        if not len(self.keys):
            return np.zeros((len(self.shifts), *entries.shape))
        return _take(self.shifts, entries.ravel()).reshape(len(self.shifts), *entries.shape)

    def at(self, faces: np.ndarray) -> np.ndarray:
        """The shifts ``(3, n)`` of some faces."""
        return self.take(self.find([(0, -1)], faces)[0])


def joined_bends(pieces: Iterable[Bends | None], numbers: Iterable[np.ndarray]) -> Bends | None:
    """Of several meshes, given the numbers of each one's vertices in the whole."""
    pairs = zip(pieces, numbers, strict=True)
    groups = [(new[bends.ends], bends.shifts) for bends, new in pairs if bends is not None]
    return Bends.of(groups) if groups else None


def same_bends(a: Bends | None, b: Bends | None) -> bool:
    return a is b or (a is not None and b is not None and all(map(np.array_equal, a, b)))
