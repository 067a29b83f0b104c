"""Cut a mesh at one time, into tetrahedra."""

from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np

from .._runtime.support import batches
from ..reference.matrices import determinants
from ..reference.shape import vertices
from ..topology.cells import distinct_columns, number_columns, sorted_rows
from ..topology.mesh_data import CHUNK, ROUNDING, MeshData
from ..topology.triangulation import pulled_simplices
from .cell_maps import at_points


def snapped(values: np.ndarray, level: float, span: tuple[float, float], name: str) -> np.ndarray:
    """Heights above a level inside ``span``, with zero for all that miss it only by rounding.

    What lies on the level counts as above it, so a cut there takes the cells below. At the lower
    end there are none, and the heights are turned over.
    """
    low, high = span
    slack = 1e-12 * (high - low) + ROUNDING * max(abs(low), abs(high))
    if not low - slack <= level <= high + slack:
        raise ValueError(f"{name} = {level} is outside the mesh's span, {low} to {high}.")
    heights = np.where(abs(values - level) <= slack, 0, values - level)
    return -heights if level <= low + slack else heights


def cut_simplices(simplices: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut simplices ``(d + 1, n)``, whose vertices rise in number, where ``heights`` vanishes.

    Returns the column of each piece, and the rows at the two ends of the edge that holds each of
    its vertices, ``(2, d, npieces)``. Both ends are the same for a vertex on the cut itself.
    """
    size = len(simplices)
    above = heights[simplices] >= 0
    order = np.argsort(above, axis=0, kind="stable")
    nbelow = size - above.sum(axis=0)
    columns = []
    ends = []
    for count in range(1, size):
        here = np.flatnonzero(nbelow == count)
        # The cut is a product of two simplices, which its monotone paths triangulate.
        for steps in combinations(range(size - 2), count - 1):
            lower = np.cumsum([0, *np.isin(np.arange(size - 2), steps)])
            a = order[lower][:, here]
            b = order[count + np.arange(size - 1) - lower][:, here]
            a = np.where(heights[simplices[b, here]] == 0, b, a)
            solid = ((a[1:] != a[:-1]) | (b[1:] != b[:-1])).all(axis=0)
            columns.append(here[solid])
            ends.append(np.array([a, b])[:, :, solid])
    return np.concatenate(columns), np.concatenate(ends, axis=2)


def crossings(heights: np.ndarray) -> np.ndarray:
    """How far along edges with the heights ``(2, ...)`` at their ends the cut lies."""
    return heights[0] / np.where(heights[0] == heights[1], 1, heights[0] - heights[1])


class Slice(NamedTuple):
    """Tetrahedra of positive orientation, and where they lie in the cells of a mesh."""

    p: np.ndarray  # (3, nvertices)
    t: np.ndarray  # (4, ntets), or (10, ntets) with the middles of the edges
    cells: np.ndarray  # (ntets,)
    y: np.ndarray  # (dim, 4 or 10, ntets), canonical

    def at_vertices(self) -> tuple[np.ndarray, np.ndarray]:
        """A cell that holds each vertex, and the vertex's canonical coordinates there."""
        use = np.empty(self.p.shape[1], dtype=np.int64)
        use[self.t.ravel()] = np.arange(self.t.size)
        return self.cells[use % len(self.cells)], self.y.reshape(len(self.y), -1)[:, use]


def _upright(piece: Slice) -> Slice:
    flipped = np.empty(len(piece.cells), bool)
    for part in batches(len(flipped), CHUNK):
        corners = piece.p.take(piece.t[:, part], axis=1)
        flipped[part] = determinants(corners[:, 1:] - corners[:, :1]) < 0
    piece.t[:2, flipped] = piece.t[1::-1, flipped]
    piece.y[:, :2, flipped] = piece.y[:, 1::-1, flipped]
    return piece


def as_tetrahedra(data: MeshData) -> Slice:
    """A mesh of space, cut into simplices on its own vertices."""
    dim = len(data.p)
    found = [(np.zeros((dim + 1, 0), "i4"), np.zeros(0, int), np.zeros((dim, dim + 1, 0), "i1"))]
    for shape, t in data.cells.blocks.items():
        columns, local = pulled_simplices(shape, t)
        y = vertices(shape).astype(np.int8)[:, local]
        found.append((t[local, columns], data.cells.start[shape] + columns, y))
    t, cells, y = (np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True))
    return _upright(Slice(data.p, t, cells, y))


def with_middle_nodes(data: MeshData, piece: Slice) -> Slice:
    """If the mesh is curved, simplices of second order, with their nodes in VTK's order."""
    nedges = comb(len(piece.t), 2)
    if not data.is_curved or not len(piece.cells) or nedges == 1:  # a line looks straight anyway
        return piece
    ends = np.array([[0, 1, 2, 0, 1, 2], [1, 2, 0, 3, 3, 3]])[:, :nedges]
    numbers, count = number_columns(sorted_rows(piece.t[ends].reshape(2, -1)))
    first = piece.p.shape[1]
    t = np.vstack([piece.t, first + numbers.reshape(nedges, -1)])
    y = np.hstack([piece.y, piece.y[:, ends].mean(axis=1, dtype=float)])
    finer = Slice(np.pad(piece.p, [(0, 0), (0, count)]), t, piece.cells, y)
    cells, places = (values[..., first:] for values in finer.at_vertices())
    for shape, where, columns in data.cells.split(cells):
        for part in batches(len(where), 4096):
            chunk = at_points(data, shape, columns[part], places[:, where[part]])
            finer.p[:, first + where[part]] = chunk.x[:3, 0]
    return finer


def _roots(
    data: MeshData, cells: np.ndarray, ends: np.ndarray, heights: np.ndarray, time: float
) -> tuple[np.ndarray, np.ndarray]:
    """Where edges with the canonical ends ``(4, 2, n)`` reach the time: fractions, and places."""
    fractions = crossings(heights)
    places = np.empty((3, len(cells)))
    for shape, where, columns in data.cells.split(cells):
        a = ends[:, 0, where]
        step = ends[:, 1, where] - ends[:, 0, where]
        s = fractions[where]
        low = np.zeros(len(where))
        high = np.ones(len(where))
        scale = abs(heights[:, where]).sum(axis=0)
        # Time is linear along an edge of the mesh, but not along a distorted cell's diagonal.
        for _ in range(60):
            chunk = at_points(data, shape, columns, a + s * step)
            miss = chunk.x[3, 0] - time
            if ((abs(miss) <= 1e-13 * scale + ROUNDING * abs(time)) | (scale == 0)).all():
                break
            slope = (chunk.jacobian[3, :, 0] * step).sum(axis=0)
            start = at_points(data, shape, columns, a).x[3, 0] - time
            low, high = np.where(miss * start > 0, (s, high), (low, s))
            newton = s - miss / np.where(slope == 0, np.inf, slope)
            s = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        fractions[where] = s
        places[:, where] = chunk.x[:3, 0]
    return fractions, places


def slice_at(data: MeshData, time: float, span: tuple[float, float], broken: bool = False) -> Slice:
    """The slice, which may be empty; if ``broken``, 4D cells share none of its vertices."""
    time = data.wrapped(np.full(4, time))[3]
    heights = snapped(data.p[3], time, span, "t")
    found = [(np.zeros(0, int), np.zeros((2, 4, 0), int), np.zeros((4, 2, 4, 0), "i1"))]
    for shape, t in data.cells.blocks.items():
        above = (heights >= 0)[t]
        crossing = np.flatnonzero(above.any(axis=0) & ~above.all(axis=0))
        if len(crossing):
            columns, local = pulled_simplices(shape, t[:, crossing])
            pieces, rows = cut_simplices(t[local, crossing[columns]], heights)
            local = local[rows, pieces]
            columns = crossing[columns[pieces]]
            y = vertices(shape).astype(np.int8)[:, local]
            found.append((data.cells.start[shape] + columns, t[local, columns], y))
    cells, edges, ends = (np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True))
    owners = np.tile(cells, 4)
    edges = edges.reshape(2, -1)
    numbers, first = distinct_columns([*edges, *[owners][:broken]])
    fractions = crossings(heights[edges[:, first]])
    start, end = (data.p[:3].take(row, axis=1) for row in edges[:, first])
    p = start + fractions * (end - start)
    is_bent = np.concatenate([np.zeros(0, bool), *data.distorted.values()])[owners[first]]
    bent = first[is_bent]
    fractions[is_bent], p[:, is_bent] = _roots(
        data, owners[bent], ends.reshape(4, 2, -1)[:, :, bent], heights[edges[:, bent]], time
    )
    t = numbers.reshape(4, -1)
    return _upright(Slice(p, t, cells, ends[:, 0] + fractions[t] * (ends[:, 1] - ends[:, 0])))
