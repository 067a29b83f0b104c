"""A full binary tree of boxes, in which node k has the children 2k + 1 and 2k + 2."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree


class BoxTree(NamedTuple):
    """It lists its items in the order of a k-d tree of their centres. Boxes are ``(n, 2, dim)``."""

    nodes: np.ndarray  # boxes, level by level; the second half are the leaves
    starts: np.ndarray  # of each leaf's items
    boxes: np.ndarray  # of the items


def _merged(boxes: np.ndarray, starts: np.ndarray) -> np.ndarray:
    corners = np.minimum.reduceat(boxes[:, 0], starts), np.maximum.reduceat(boxes[:, 1], starts)
    return np.stack(corners, axis=1)


def box_tree(boxes: np.ndarray, centres: np.ndarray, leaf: int) -> tuple[BoxTree, np.ndarray]:
    """A tree with about ``leaf`` items in each leaf, and the order in which it lists them."""
    order = cKDTree(centres, leaf).indices
    boxes = boxes.take(order, axis=0)
    nleaves = 1 << max(0, len(order) // leaf - 1).bit_length()
    starts = np.arange(nleaves + 1, dtype=np.int64) * len(order) // nleaves
    levels = [_merged(boxes, starts[:-1])]
    while len(levels[0]) > 1:
        levels.insert(0, _merged(levels[0], np.arange(0, len(levels[0]), 2)))
    return BoxTree(np.concatenate(levels), starts, boxes), order
