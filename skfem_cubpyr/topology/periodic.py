"""Join the opposite sides of a mesh's bounding box."""

import numpy as np
from scipy.spatial import cKDTree

from .bends import Bends
from .cells import Cells
from .facets import side_centres, side_vertices

_CLOSE = 1e-7  # of the box


class Box:
    """The bounding box of some vertices."""

    def __init__(self, p: np.ndarray) -> None:
        self.low = p.min(axis=1)
        self.size = np.ptp(p, axis=1)

    def side_of(self, x: np.ndarray, axis: int) -> np.ndarray:
        """−1 for points on the lower side along an axis, 1 on the upper one, and else 0."""
        s = (x[axis] - self.low[axis]) / self.size[axis]
        return (s > 1 - _CLOSE).astype(np.int8) - (s < _CLOSE)

    def twins(self, x: np.ndarray, axis: int) -> np.ndarray:
        """For each point, the one across from it on the opposite side, or −1."""
        side = self.side_of(x, axis)
        lower, upper = np.flatnonzero(side < 0), np.flatnonzero(side > 0)
        twins = np.full(len(side), -1)
        if len(lower) and len(upper):
            a, b = (x[:, ix].T / self.size * (np.arange(len(x)) != axis) for ix in (lower, upper))
            gaps, nearest = cKDTree(a).query(b, p=np.inf)
            close = gaps <= _CLOSE
            twins[upper[close]] = lower[nearest[close]]
            twins[lower[nearest[close]]] = upper[close]
        return twins

    def lowest_twins(self, x: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
        """For each point, the one that stands for it, on the lower sides."""
        chosen = np.arange(x.shape[1])
        for axis in axes:
            twins = self.twins(x, axis)[chosen]
            chosen = np.where((self.side_of(x, axis)[chosen] > 0) & (twins >= 0), twins, chosen)
        return chosen

    def ranks(self, p: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
        """New numbers for the vertices, whose order is the same on opposite sides."""
        keys = [self.side_of(p, axis) for axis in axes]
        return np.argsort(np.lexsort([*keys, self.lowest_twins(p, axes)]))

    def wrapped(self, x: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
        """Points, with those outside moved in by whole periods."""
        x = x.copy()
        for axis in axes:
            s = (x[axis] - self.low[axis]) / self.size[axis]
            x[axis] -= self.size[axis] * np.where(abs(s - 0.5) > 0.5 + 1e-11, np.floor(s), 0)
        return x


def _refusal(axis: int, what: str, x: np.ndarray) -> ValueError:
    return ValueError(
        f"The mesh cannot be periodic in {'xyzt'[axis]}: {what} at {tuple(x.tolist())} has no "
        "twin on the opposite side. Mesh both sides alike, and refine after with_periodic."
    )


def joined_sides(
    p: np.ndarray, cells: Cells, outer: np.ndarray, axes: tuple[int, ...]
) -> np.ndarray:
    """A mask of the ``outer`` sides that are joined; an error if one has no twin."""
    box = Box(p)
    joined = np.zeros(len(outer), dtype=bool)
    for axis in axes:
        side = box.side_of(p, axis)
        lonely = (side != 0) & (box.twins(p, axis) < 0)
        if lonely.any():
            raise _refusal(axis, "the vertex", p[:, lonely.argmax()])
        on = np.zeros(len(outer), dtype=bool)
        for _, where, verts in side_vertices(cells, outer):
            on[where] = abs(side[verts].sum(axis=0)) == len(verts)
        centres = side_centres(p, cells, outer[on])
        lonely = box.twins(centres, axis) < 0
        if lonely.any() or not on.any():
            raise _refusal(axis, "the facet", centres[:, lonely.argmax()] if on.any() else box.low)
        joined |= on
    return joined


def check_bends(p: np.ndarray, bends: Bends, used: np.ndarray, axes: tuple[int, ...]) -> None:
    """Raise unless joined sides are flat, and curved alike within themselves.

    ``used`` are the entries of the cells' own faces; a red mesh's need no twins.
    """
    box = Box(p)
    ends, shifts = bends.ends[:, used], bends.shifts[:, used]
    for axis in axes:
        on = abs(box.side_of(p, axis)[ends].sum(axis=0)) == 2
        gaps = shifts[:, on] - bends.at(box.twins(p, axis)[ends[:, on]])
        if axis < 3:
            gaps[axis] = shifts[axis, on]
        lonely = (abs(gaps) > _CLOSE * box.size[:3, None]).any(axis=0)
        if lonely.any():
            raise _refusal(axis, "the middle node", p[:, ends[:, on][:, lonely.argmax()]].mean(1))
