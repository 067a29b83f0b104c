"""Find the straight cells that are translates of each other."""

import numpy as np

from .._compiled import compiled, unsigned
from .cell_maps import Chunk

_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio
_HALF = np.uint64(32)


@compiled
def _sort_into_kinds(
    p: np.ndarray,
    t: np.ndarray,
    frame: np.ndarray,
    columns: np.ndarray,
    traits: np.ndarray,
    keys: np.ndarray,
    slots: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Look each cell's edges and trait up in a hash table, whose ``slots`` hold a kind or −1.

    ``keys`` has a row for each kind, and one more for the cell at hand.
    """
    bits = keys.view(np.uint64)
    examples = np.empty(len(keys), np.int32)
    kinds = np.empty(len(columns), np.int32)
    mask = np.uint64(len(slots) - 1)
    count = 0
    for cell in range(len(columns)):
        column = columns[cell]
        for r in range(len(frame)):
            for i in range(len(p)):
                keys[count, len(p) * r + i] = p[i, t[frame[r], column]] - p[i, t[0, column]]
        keys[count, -1] = traits[cell]
        slot = np.uint64(0)
        for k in range(keys.shape[1]):
            slot = (slot ^ slot >> _HALF ^ bits[count, k]) * _MIXER
        slot = (slot ^ slot >> _HALF) * _MIXER >> _HALF & mask
        while slots[slot] >= 0:
            difference = np.uint64(0)
            for k in range(keys.shape[1]):
                difference |= bits[slots[slot], k] ^ bits[count, k]
            if not difference:
                break
            slot = slot + np.uint64(1) & mask
        if slots[slot] < 0:
            if count == len(keys) - 1:
                return examples[:count], kinds[:cell]
            slots[slot], examples[count] = count, cell
            count += 1
        kinds[cell] = slots[slot]
    return examples[:count], kinds


def distinct_frames(chunk: Chunk, traits: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """A cell of each kind, and each cell's kind, for as long as ``most`` kinds are enough."""
    most = min(most, len(chunk.columns))
    return _sort_into_kinds(
        np.ascontiguousarray(chunk.data.p),
        unsigned(chunk.data.cells.blocks[chunk.shape]),
        unsigned(np.array(chunk.shape.frame)),
        unsigned(chunk.columns),
        traits,
        np.empty((most + 1, chunk.shape.dim**2 + 1)),
        np.full(2 << most.bit_length(), -1, np.int32),
    )
