"""Number the lattice nodes of all cells by topology alone.

A node of degree p is the mean of p vertices of its face. On a cube there are several ways to
choose them; the one that starts from the face's lowest-numbered vertex is the same in every cell
that has the face, and so names the node.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from ..element.function_spaces import Space, vertex_weights
from ..reference.shape import Shape, lattice, vertices
from .cells import Cells, index_type, number_columns, sorted_rows


@cache
def _spellings(shape: Shape, p: int, node: int) -> tuple[list[int], np.ndarray]:
    """The corners of the node's cube, and its p vertices when each is the lowest: ``(p, n)``."""
    point = lattice(shape, p).points[:, node]
    k = shape.k
    level = p - point[k:].sum()
    apexes = np.repeat(np.arange(1 << k, shape.nverts), point[k:]).tolist()
    corners = [v for v in lattice(shape, p).carriers[node].verts if v < 1 << k]
    if len(corners) <= 2:
        corners = corners[:1] or [0]
    spelled = []
    for corner in corners:
        away = abs(point[:k] - level * vertices(shape)[:k, corner])
        steps = [corner ^ int((1 << np.arange(k)) @ (away > r)) for r in range(level)]
        spelled.append(steps + apexes)
    return corners, np.array(spelled).T


def node_key(shape: Shape, p: int, node: int, t: np.ndarray) -> list[np.ndarray]:
    """The p sorted vertices that name a node in each of the cells ``t``."""
    corners, spelled = _spellings(shape, p, node)
    if len(corners) == 1:
        return sorted_rows(t[spelled[:, 0]])
    return sorted_rows(np.take_along_axis(t, spelled[:, t[corners].argmin(axis=0)], axis=0))


class Nodes(NamedTuple):
    """Global numbers: the vertices, then the nodes on faces, then those inside cells."""

    blocks: dict[Shape, np.ndarray]  # (nnodes, ncells)
    total: int
    signs: dict[Shape, np.ndarray] | None = None  # of each cell's functions, if they have any
    # If they have been joined or sorted: each node's number, by its first one, and their places.
    renumbered: np.ndarray | None = None
    places: np.ndarray | None = None

    def at_vertices(self, count: int) -> np.ndarray:
        """The nodes of a continuous space that are the mesh's vertices."""
        return np.arange(count) if self.renumbered is None else self.renumbered[:count]

    def renamed(self, new: np.ndarray, places: np.ndarray) -> "Nodes":
        """With node n called ``new[n]``, whose place is that column of ``places``."""
        new = new.astype(index_type(self.total))
        blocks = {shape: new.take(block) for shape, block in self.blocks.items()}
        renumbered = new if self.renumbered is None else new[self.renumbered]
        return Nodes(blocks, places.shape[1], self.signs, renumbered, places)

    def local(self, u: np.ndarray, shape: Shape, columns: np.ndarray) -> np.ndarray:
        """The coefficients of some cells' own functions, ``(nfunctions, ncells)``."""
        values = u[self.blocks[shape][:, columns]]
        return values if self.signs is None else values * self.signs[shape][:, columns]

    def representatives(self) -> Iterator[tuple[Shape, int, np.ndarray]]:
        """Each node that is no vertex, once: a cell type, a local node and columns of the block."""
        pending = np.ones(self.total, dtype=bool)
        last = np.empty(self.total, dtype=np.int64)
        for shape, numbers in self.blocks.items():
            for node in range(shape.nverts, len(numbers)):
                columns = np.flatnonzero(pending[numbers[node]])
                found = numbers[node, columns]
                last[found], pending[found] = columns, False
                yield shape, node, columns[last[found] == columns]


def by_time(x: np.ndarray) -> np.ndarray:
    """The order of points ``(4, n)`` by t, then z, y and x, whatever rounding did to them."""
    low = x.min(axis=1, keepdims=True, initial=np.inf)
    extent = x.max(axis=1, keepdims=True, initial=-np.inf) - low
    steps = np.rint((x - low) * (2**30 / np.where(extent > 0, extent, 1))).astype(np.int64)
    return np.lexsort(steps[::2] + (steps[1::2] << 31))


def number_nodes(cells: Cells, nvertices: int, p: int) -> Nodes:
    """The nodes of degree p."""
    if p == 1 or not len(cells):
        return Nodes(cells.blocks, nvertices)
    shared = {s: range(s.nverts, int(np.count_nonzero(lattice(s, p).masks))) for s in cells.blocks}
    keys = [node_key(s, p, n, t) for s, t in cells.blocks.items() for n in shared[s]]
    numbers, count = number_columns(np.hstack(keys)) if keys else (np.zeros(0, int), 0)
    dtype = index_type(nvertices + sum(s.nnodes(p) * n for s, n in cells.counts().items()))
    blocks = {}
    read = 0
    total = nvertices + count
    for shape, t in cells.blocks.items():
        n = t.shape[1]
        inner = shape.nnodes(p) - shared[shape].stop
        on_faces = numbers[read : read + n * len(shared[shape])].reshape(-1, n).astype(dtype)
        inside = np.arange(total, total + n * inner, dtype=dtype).reshape(n, inner).T
        blocks[shape] = np.concatenate([t, nvertices + on_faces, inside], dtype=dtype)
        read = read + on_faces.size
        total = total + inside.size
    return Nodes(blocks, total)


class Blend(NamedTuple):
    """Nodes that are the same weighted mean of the vertices of their faces."""

    nodes: np.ndarray  # (n,)
    vertices: np.ndarray  # (nverts, n)
    weights: np.ndarray  # (nverts,)


@cache
def _blend(shape: Shape, p: int, node: int) -> tuple[np.ndarray, np.ndarray]:
    points, _, carriers = lattice(shape, p)
    verts = np.array(carriers[node].verts)
    return verts, vertex_weights(shape, points[:, [node]] / p)[0, verts]


def blends(cells: Cells, nodes: Nodes, space: Space) -> Iterator[Blend]:
    """Each node of a Lagrange space once, but for the vertices of a continuous one."""
    every = (
        (shape, node, np.arange(block.shape[1]))
        for shape, block in nodes.blocks.items()
        for node in range(len(block))
    )
    for shape, node, columns in nodes.representatives() if space.continuous else every:
        verts, weights = _blend(shape, space.p, node)
        corners = cells.blocks[shape][verts[:, None], columns]
        yield Blend(nodes.blocks[shape][node, columns], corners, weights)
