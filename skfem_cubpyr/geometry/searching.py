"""Kernels that find points in straight cells. Space alone is padded with a time of zero."""

import numpy as np

from .._compiled import compiled
from ..topology.mesh_data import ROUNDING

SLACK = 1e-10  # of a cell's extent along each axis
# The vertices' places; for each cell its first vertex, then those of its frame, and the dimension
# of the cube that it is a cone of; and a mask of the straight cells.
Frames = tuple[np.ndarray, np.ndarray, np.ndarray]
# The boxes ``(n, 2, 4)`` of a binary tree, level by level; where each leaf's cells start; the
# cells' boxes; and for each cell the latest time that still counts as its first instant.
Tree = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@compiled
def _solve(system: np.ndarray, y: np.ndarray) -> None:
    """Gaussian elimination with pivoting; the last column is the right-hand side."""
    for k in range(3):
        for i in range(k + 1, 4):
            if abs(system[i, k]) > abs(system[k, k]):
                for j in range(5):
                    system[i, j], system[k, j] = system[k, j], system[i, j]
        for i in range(k + 1, 4):
            factor = system[i, k] / system[k, k]
            for j in range(5):
                system[i, j] -= factor * system[k, j]
    for i in range(3, -1, -1):
        rest = system[i, 4]
        for j in range(i + 1, 4):
            rest -= system[i, j] * y[j]
        y[i] = rest / system[i, i]


@compiled
def _miss(
    p: np.ndarray, frame: np.ndarray, x: np.ndarray, y: np.ndarray, work: np.ndarray
) -> float:
    """How far x is outside a straight cell, in slacks; its canonical place goes to y."""
    dim, k = len(frame) - 2, frame[-1]
    system, edges, beyond = work[:4], work[4:8], work[8]
    for i in range(4):
        for r in range(4):
            edges[i, r] = p[frame[r + 1], i] - p[frame[0], i] if r < dim else i == r
        edges[i, 4] = max(abs(edges[i, 0]), abs(edges[i, 1]), abs(edges[i, 2]), abs(edges[i, 3]))
        for r in range(4):
            system[i, r] = edges[i, r] / edges[i, 4]  # each axis has units of its own
        system[i, 4] = (x[i] - p[frame[0], i]) / edges[i, 4]
    _solve(system, y)
    height = 0.0
    for r in range(k, 4):
        height += max(y[r], 0)
    for r in range(4):  # as `clamp` does
        inside = max(y[r], 0)
        beyond[r] = y[r] - (min(inside, max(1 - height, 0)) if r < k else inside / max(height, 1))
    miss = 0.0
    for i in range(4):
        gap = 0.0
        for r in range(4):
            gap += edges[i, r] * beyond[r]
        ratio = abs(gap) / (SLACK * edges[i, 4] + ROUNDING * abs(x[i]))
        miss = max(miss, ratio if np.isfinite(ratio) else np.inf)
    return miss


@compiled
def invert_straight(cells: Frames, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Canonical places ``(n, 4)`` of one point for each cell, and whether they are inside."""
    p, frames, _ = cells
    y, inside, work = np.empty_like(x), np.empty(len(x), np.bool_), np.empty((9, 5))
    for n in range(len(x)):
        inside[n] = _miss(p, frames[n], x[n], y[n], work) <= 1
    return y, inside


@compiled
def _holds(boxes: np.ndarray, n: int, x: np.ndarray) -> bool:
    inside = True
    for i in range(4):
        inside &= (boxes[n, 0, i] <= x[i]) & (x[i] <= boxes[n, 1, i])
    return inside


@compiled
def search(
    tree: Tree,
    cells: Frames,
    points: np.ndarray,
    found: np.ndarray,
    places: np.ndarray,
    earlier: bool,
) -> np.ndarray:
    """Write a straight cell and the canonical place for each point that has one.

    ``found`` comes with a guess or −1 for each point. Returns rows of a point that has no such
    cell, a distorted cell whose box holds it, and how far it is outside that cell's frame. With
    ``earlier``, the search passes over cells that only begin at the point's time.
    """
    nodes, starts, boxes, onsets = tree
    p, frames, straight = cells
    first_leaf = len(nodes) // 2
    stack, work = np.empty(64, np.int64), np.empty((9, 5))
    doubts, count = np.empty(3 * len(points) + 3), 0
    for n in range(len(points)):
        x, y, guess = points[n], places[n], found[n]
        if guess >= 0 and straight[guess] and _miss(p, frames[guess], x, y, work) <= 1:
            continue
        found[n], stack[0], depth, before = -1, 0, 1, count
        while depth and found[n] < 0:
            depth -= 1
            node = stack[depth]
            if not _holds(nodes, node, x):
                continue
            if node < first_leaf:
                stack[depth], stack[depth + 1] = 2 * node + 2, 2 * node + 1
                depth += 2
                continue
            for cell in range(starts[node - first_leaf], starts[node - first_leaf + 1]):
                if not _holds(boxes, cell, x) or (earlier and x[3] <= onsets[cell]):
                    continue
                miss = _miss(p, frames[cell], x, y, work)
                if straight[cell] and miss <= 1:
                    found[n], count = cell, before
                    break
                if not straight[cell]:
                    if count == len(doubts):
                        doubts = np.concatenate((doubts, np.empty_like(doubts)))
                    doubts[count], doubts[count + 1], doubts[count + 2] = n, cell, miss
                    count += 3
    return doubts[:count]
