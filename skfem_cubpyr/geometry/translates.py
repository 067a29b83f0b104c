"""Find the cells that are translates of each other."""

import math

import numpy as np

from .._runtime.compiled import compiled, unsigned
from .._runtime.dependence import in_three
from ..topology.hashing import MIXER, KeyTable, slot_of
from .cell_maps import Chunk

_HALF = np.uint64(32)
_NOISE = np.uint64(10)  # the last bits of an edge, which hold the rounding of its ends
_DIGITS = 42  # the bits before those


@compiled
def _sort_into_kinds(
    p: np.ndarray,
    t: np.ndarray,
    frame: np.ndarray,
    columns: np.ndarray,
    materials: np.ndarray,
    distortions: np.ndarray,
    keys: np.ndarray,
    digests: KeyTable,
) -> tuple[np.ndarray, np.ndarray]:
    """Look each cell's edges, material and distortion up in a hash table.

    ``keys`` has a row for each kind, and one for the cell at hand; ``digests`` has a number for
    each of those rows.
    """
    examples = np.empty(len(keys), np.int32)
    kinds = np.empty(len(columns), np.int32)
    slots = digests.slots
    count = np.uint64(0)
    for cell, column in enumerate(columns):
        origin = t[0, column]
        digest = keys[count, 16] = np.float64(materials[cell]).view(np.uint64)
        for r in range(4):
            corner = t[frame[r], column]
            for i in range(4):
                bits = np.float64(p[corner, i] - p[origin, i]).view(np.uint64)
                bits = (bits + (np.uint64(1) << _NOISE) // np.uint64(2)) >> _NOISE
                keys[count, 4 * r + i] = bits
                digest = (digest << np.uint64(7) | digest >> np.uint64(57)) + bits
        for k in range(distortions.shape[1]):
            keys[count, 17 + k] = distortions[cell, k]
            digest = digest * MIXER + distortions[cell, k]
        digest ^= digest >> _HALF
        while True:
            slot, kind = slot_of(digests, np.int64(digest))
            if kind < 0:
                break
            difference = np.uint64(0)
            for k in range(keys.shape[1]):
                difference |= keys[np.uint64(kind), k] ^ keys[count, k]
            if not difference:
                break
            digest += np.uint64(1)  # another kind has that one
        if kind < 0:
            if count == len(keys) - 1:
                return examples[:count], kinds[:cell]
            slots[slot], digests.keys[count], examples[count] = count, np.int64(digest), cell
            count += np.uint64(1)
        kinds[cell] = slots[slot]
    return examples[:count], kinds


@compiled
def _rounded_places(
    p: np.ndarray, t: np.ndarray, others: np.ndarray, entries: np.ndarray, shifts: np.ndarray
) -> np.ndarray:
    """For each cell, some ``others`` of its vertices and its shifts, in units of its rounding."""
    places = np.empty((t.shape[1], 4 * len(others) + 3 * len(entries)), np.int64)
    for cell in range(len(places)):
        origin, k = t[0, cell], 0
        for i in range(4):
            extent = 0.0
            for v in range(len(t)):
                extent = max(extent, abs(p[t[v, cell], i] - p[origin, i]))
            scale = math.ldexp(1.0, _DIGITS - math.frexp(extent)[1])
            for v in others:
                places[cell, k] = np.rint((p[t[v, cell], i] - p[origin, i]) * scale)
                k += 1
            for node in range(len(entries) if i < 3 else 0):
                entry = entries[node, cell]
                places[cell, k] = np.rint(shifts[i, max(entry, 0)] * scale) * (entry >= 0)
                k += 1
    return places


def _distortions(chunk: Chunk) -> np.ndarray:
    """For each cell a row of whole numbers that tells where its nodes beyond the frame lie."""
    data, shape, columns = chunk.data, chunk.shape, chunk.columns
    if chunk.affine:
        return np.empty((len(columns), 0), np.uint64)
    entries, shifts = np.empty((0, len(columns)), np.int32), np.empty((3, 0))
    if chunk.curved and data.bends is not None:
        entries = data.bend_entries[shape].take(columns, axis=1)
        shifts = np.ascontiguousarray(in_three(data.bends.shifts))
    t = unsigned(data.cells.blocks[shape].take(columns, axis=1))
    others = np.delete(np.arange(shape.nverts), [0, *shape.frame])
    return unsigned(_rounded_places(data.by_vertex, t, others, entries, shifts))


def distinct_cells(chunk: Chunk, materials: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """A cell of each kind, and each cell's kind, for as long as ``most`` kinds are enough."""
    most = min(most, len(chunk.columns))
    distortions = _distortions(chunk)
    return _sort_into_kinds(
        chunk.data.by_vertex,
        unsigned(chunk.data.cells.blocks[chunk.shape]),
        unsigned(np.resize(chunk.shape.frame, 4)),
        unsigned(chunk.columns),
        materials,
        distortions,
        np.empty((most + 1, 17 + distortions.shape[1]), np.uint64),
        KeyTable.empty(np.empty(most, np.int64), 4 * most),
    )
