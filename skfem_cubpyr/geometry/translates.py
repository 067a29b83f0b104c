"""Find the cells that are translates of each other."""

import math

import numpy as np

from .._compiled import compiled, unsigned
from ..topology.cells import MIXER
from .cell_maps import Chunk

_HALF = np.uint64(32)
_NOISE = np.uint64(10)  # the last bits of an edge, which hold the rounding of its ends
_DIGITS = 42  # the bits before those
# The vertices beyond the frame, by their place in the cell; for the middle nodes, a block's
# entries among the shifts; and the shifts.
_Extras = tuple[np.ndarray, np.ndarray, np.ndarray]


@compiled
def _describe_distortion(
    p: np.ndarray, t: np.ndarray, column: int, extras: _Extras, key: np.ndarray
) -> None:
    """Write whole numbers that tell where a cell's nodes beyond the frame lie."""
    others, entries, shifts = extras
    origin, k = t[0, column], 0
    for i in range(4):
        extent = 0.0
        for v in range(len(t)):
            extent = max(extent, abs(p[t[v, column], i] - p[origin, i]))
        scale = math.ldexp(1.0, _DIGITS - math.frexp(extent)[1])
        for v in others:
            key[k] = np.int64(np.rint((p[t[v, column], i] - p[origin, i]) * scale))
            k += 1
        for node in range(len(entries) if i < 3 else 0):
            entry = entries[node, column]
            key[k] = np.int64(np.rint(shifts[i, entry] * scale)) if entry >= 0 else 0
            k += 1


@compiled
def _sort_into_kinds(
    p: np.ndarray,
    t: np.ndarray,
    frame: np.ndarray,
    columns: np.ndarray,
    traits: np.ndarray,
    extras: _Extras,
    keys: np.ndarray,
    slots: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Look each cell's edges, trait and distortion up in a hash table.

    Its ``slots`` hold a kind or −1. ``keys`` has a row for each kind, and one for the cell at hand.
    """
    examples = np.empty(len(keys), np.int32)
    kinds = np.empty(len(columns), np.int32)
    mask = np.uint64(len(slots) - 1)
    count = np.uint64(0)
    for cell, column in enumerate(columns):
        origin = t[0, column]
        slot = keys[count, 16] = np.float64(traits[cell]).view(np.uint64)
        for r in range(4):
            corner = t[frame[r], column]
            for i in range(4):
                bits = np.float64(p[corner, i] - p[origin, i]).view(np.uint64)
                keys[count, 4 * r + i] = bits = (
                    bits + (np.uint64(1) << _NOISE) // np.uint64(2) >> _NOISE
                )
                slot = (slot << np.uint64(7) | slot >> np.uint64(57)) + bits
        if keys.shape[1] > 17:
            _describe_distortion(p, t, column, extras, keys[count, 17:])
            for k in range(17, keys.shape[1]):
                slot = slot * MIXER + keys[count, k]
        slot = (slot ^ slot >> _HALF) * MIXER >> _HALF & mask
        while slots[slot] >= 0:
            difference = np.uint64(0)
            for k in range(keys.shape[1]):
                difference |= keys[np.uint64(slots[slot]), k] ^ keys[count, k]
            if not difference:
                break
            slot = slot + np.uint64(1) & mask
        if slots[slot] < 0:
            if count == len(keys) - 1:
                return examples[:count], kinds[:cell]
            slots[slot], examples[count] = count, cell
            count += np.uint64(1)
        kinds[cell] = slots[slot]
    return examples[:count], kinds


def distinct_cells(chunk: Chunk, traits: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """A cell of each kind, and each cell's kind, for as long as ``most`` kinds are enough."""
    data, shape = chunk.data, chunk.shape
    most = min(most, len(chunk.columns))
    others = np.delete(np.arange(shape.nverts), slice(None) if chunk.affine else [0, *shape.frame])
    entries, shifts = np.empty((0, 0), np.int32), np.empty((3, 0))
    if chunk.curved and data.bends is not None:
        entries, shifts = data.bend_entries[shape], np.ascontiguousarray(data.bends.shifts)
    return _sort_into_kinds(
        data.by_vertex,
        unsigned(data.cells.blocks[shape]),
        unsigned(np.resize(shape.frame, 4)),
        unsigned(chunk.columns),
        traits,
        (others, entries, shifts),
        np.empty((most + 1, 17 + 4 * len(others) + 3 * len(entries)), np.uint64),
        np.full(4 << most.bit_length(), -1, np.int32),
    )
