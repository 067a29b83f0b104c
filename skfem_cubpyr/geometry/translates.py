"""Find the cells that are translates of each other."""

import numpy as np

from .._compiled import compiled, unsigned
from ..topology.cells import MIXER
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
    traits: np.ndarray,
    distortions: np.ndarray,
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
        for k in range(distortions.shape[1]):
            keys[count, 17 + k] = distortions[cell, k]
            slot = slot * MIXER + distortions[cell, k]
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


def _distortions(chunk: Chunk) -> np.ndarray:
    """For each cell a row of whole numbers that tells where its nodes beyond the frame lie."""
    if chunk.affine:
        return np.empty((len(chunk.columns), 0), np.uint64)
    exponents = np.frexp(abs(chunk.offsets).max(axis=1, keepdims=True))[1]
    scales = np.ldexp(1.0, _DIGITS - exponents)
    rows = [*np.delete(chunk.offsets, [0, *chunk.shape.frame], axis=1) * scales]
    if chunk.curved:
        rows += [*chunk.data.shifts(chunk.shape, chunk.columns) * scales[:3]]
    return unsigned(np.rint(np.concatenate(rows)).T.astype(np.int64, order="C"))


def distinct_cells(chunk: Chunk, traits: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """A cell of each kind, and each cell's kind, for as long as ``most`` kinds are enough."""
    most = min(most, len(chunk.columns))
    distortions = _distortions(chunk)
    return _sort_into_kinds(
        chunk.data.by_vertex,
        unsigned(chunk.data.cells.blocks[chunk.shape]),
        unsigned(np.resize(chunk.shape.frame, 4)),
        unsigned(chunk.columns),
        traits,
        distortions,
        np.empty((most + 1, 17 + distortions.shape[1]), np.uint64),
        np.full(4 << most.bit_length(), -1, np.int32),
    )
