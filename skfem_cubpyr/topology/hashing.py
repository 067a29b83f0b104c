"""A hash table that finds integers in an array."""

from typing import NamedTuple

import numpy as np

from .._runtime.compiled import compiled
from .cells import index_type

MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, for Fibonacci hashing


class KeyTable(NamedTuple):
    keys: np.ndarray  # (n,), of 64 bits with a sign
    slots: np.ndarray  # positions in the keys, or −1; a power of two of them, and some free

    @classmethod
    def empty(cls, keys: np.ndarray, room: int) -> "KeyTable":
        """With at least ``room`` slots, before any key is entered."""
        return cls(keys, np.full(1 << room.bit_length(), -1, index_type(len(keys))))


@compiled
def slot_of(table: KeyTable, key: np.int64) -> tuple[np.uint64, int]:
    """The slot of a key and its position; or else the free slot that it gets, and −1."""
    keys, slots = table
    mask = np.uint64(len(slots) - 1)
    slot = np.uint64(key) * MIXER >> np.uint64(32) & mask
    while True:
        position = slots[slot]
        if position < 0 or keys[np.uint64(position)] == key:
            return slot, position
        slot = slot + np.uint64(1) & mask


@compiled
def enter(table: KeyTable, start: int) -> np.ndarray:
    """Enter the keys from ``start`` on; returns the position of the first that equals each."""
    first = np.empty(len(table.keys) - start, table.slots.dtype)
    for n, key in enumerate(table.keys[start:]):
        slot, position = slot_of(table, key)
        if position < 0:
            table.slots[slot] = position = start + n
        first[n] = position
    return first


def first_mentions(keys: np.ndarray) -> np.ndarray:
    """For each of some integers, the position of the first that equals it; nothing is sorted."""
    return enter(KeyTable.empty(keys.astype(np.int64, copy=False), 5 * len(keys) // 4), 0)


def diagonal_keys(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Of pairs of vertices, in either order."""
    return np.minimum(a, b).astype(np.int64) << 32 | np.maximum(a, b)


@compiled
def diagonal_key(a: int, b: int) -> np.int64:
    """One of `diagonal_keys`, for kernels."""
    return np.int64(min(a, b)) << 32 | max(a, b)
