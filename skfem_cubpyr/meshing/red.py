"""The red mesh: cells refined by operator H alone, kept within one level across every edge."""

from functools import cache

import numpy as np

from .._settings import check_cells
from .._support import batches
from ..reference.shape import Shape, faces, lattice
from ..reference.subdivision import child_faces, child_table
from ..topology.cells import Cells, mask_of, mean_of
from ..topology.mesh_data import Lineage, Origin
from ..topology.periodic import Box
from .children import Children
from .uniform import refined_counts

_SHIFT = 32
_BATCH = 2048  # cells whose edges are looked up at once


def _key(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.minimum(a, b).astype(np.int64) << _SHIFT | np.maximum(a, b)


def _diagonals(cubes: np.ndarray) -> np.ndarray:
    """The key of edges or cubes ``(2^d, ...)``: that of the diagonal from the lowest corner."""
    half = len(cubes) // 2
    return _key(cubes[:half], cubes[::-1][:half]).min(axis=0)


@cache
def _carriers(shape: Shape) -> list[tuple[np.ndarray, np.ndarray]]:
    """By size of carrier: the degree-2 nodes beyond the vertices, and their corners."""
    carriers = lattice(shape, 2).carriers
    sizes = np.array([len(face.verts) for face in carriers])
    groups = [np.flatnonzero(sizes == size) for size in np.unique(sizes[sizes > 1])]
    return [(rows, np.array([carriers[i].verts for i in rows]).T) for rows in groups]


class Vertices:
    """A growing list of vertices that knows which is the centre of which edge or cube."""

    def __init__(self, p: np.ndarray, midpoints: np.ndarray) -> None:
        self.p = p
        self.origins: list[Origin] = []
        low, high, centres = midpoints.astype(np.int64)
        # The sentinel at the end spares `find` a test of its bounds.
        self._keys = np.append(low << _SHIFT | high, np.iinfo(np.int64).max)
        self._centres = np.append(centres, -1)
        self._ends = mask_of(np.append(low, high), p.shape[1] + 1)  # the last stands for −1

    def copy(self) -> "Vertices":
        """The same vertices, with no origins."""
        return Vertices(self.p, self.midpoints)

    @property
    def midpoints(self) -> np.ndarray:
        return np.array([*np.divmod(self._keys, 1 << _SHIFT), self._centres])[:, :-1]

    def is_end(self, vertices: np.ndarray) -> np.ndarray:
        """Whether each of some vertices, or −1, is a corner of an edge or a cube with a centre."""
        return self._ends.take(vertices)

    def find(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The vertex midway between a and b, or −1, which they may be too."""
        found = np.full(a.shape, -1)
        likely = np.flatnonzero(self.is_end(a) & self.is_end(b))
        found.put(likely, self._at(_key(a.take(likely), b.take(likely))))
        return found

    def _at(self, keys: np.ndarray) -> np.ndarray:
        position = np.searchsorted(self._keys, keys)
        return np.where(self._keys.take(position) == keys, self._centres.take(position), -1)

    def nodes(self, shape: Shape, t: np.ndarray) -> np.ndarray:
        """The degree-2 nodes of some cells, with −1 for those that are no vertices."""
        nodes = np.pad(t, [(0, shape.nnodes(2) - shape.nverts), (0, 0)])
        for rows, corners in _carriers(shape):
            nodes[rows] = self._at(_diagonals(t[corners]))
        return nodes

    def append(self, parents: np.ndarray) -> np.ndarray:
        """New vertices at the means of the columns of ``parents``."""
        numbers = self.p.shape[1] + np.arange(parents.shape[1])
        self.p = np.hstack([self.p, mean_of(self.p, parents)])
        self._ends = np.pad(self._ends, (0, len(numbers)))
        self.origins.append((numbers, parents))
        return numbers

    def centres(self, cubes: np.ndarray) -> np.ndarray:
        """The centres of edges or cubes ``(2^d, n)``, made where they do not exist yet."""
        keys = _diagonals(cubes)
        found = self._at(keys)
        missing = np.flatnonzero(found < 0)
        keys, first, inverse = np.unique(keys[missing], return_index=True, return_inverse=True)
        numbers = self.append(cubes[:, missing[first]])
        found[missing] = numbers[inverse]
        self._ends[cubes[:, missing[first]]] = True
        position = np.searchsorted(self._keys, keys)
        self._keys = np.insert(self._keys, position, keys)
        self._centres = np.insert(self._centres, position, numbers)
        return found

    def fill(self, shape: Shape, nodes: np.ndarray, wanted: np.ndarray) -> None:
        """Complete the degree-2 nodes ``(nnodes, ncells)`` where ``wanted``, from the vertices."""
        count = nodes.shape[1]
        for rows, corners in _carriers(shape):
            row, column = np.divmod(np.flatnonzero(wanted[rows]), count)
            if len(row):
                cubes = nodes.take((count * corners).take(row, axis=1) + column)
                nodes.put(count * rows[row] + column, self.centres(cubes))


class Mirror:
    """On a periodic mesh, gives each new vertex on a side its twin on the opposite one."""

    def __init__(self, verts: Vertices, axes: tuple[int, ...]) -> None:
        self.verts = verts
        self.box = Box(verts.p)
        self.twins = {axis: self.box.twins(verts.p, axis) for axis in axes}
        self.done = len(verts.origins)

    def follow(self) -> None:
        verts = self.verts
        while self.done < len(verts.origins):
            numbers, parents = verts.origins[self.done]
            self.done += 1
            for axis, known in self.twins.items():
                known = np.pad(known, (0, verts.p.shape[1] - len(known)), constant_values=-1)
                new = (self.box.side_of(verts.p[:, numbers], axis) != 0) & (known[numbers] < 0)
                if new.any():
                    found = verts.centres(known[parents[:, new]])
                    known = np.pad(known, (0, verts.p.shape[1] - len(known)), constant_values=-1)
                    known[numbers[new]], known[found] = found, numbers[new]
                self.twins[axis] = known


def split(cells: Cells, chosen: np.ndarray, verts: Vertices) -> tuple[Cells, Lineage]:
    """Refine the chosen cells, and keep the rest."""
    counts = {shape: len(where) for shape, where, _ in cells.split(chosen)}
    check_cells(len(cells) - len(chosen) + sum(refined_counts(counts, 1).values()), "refined")
    children = Children(len(cells))
    children.keep(cells, np.flatnonzero(~mask_of(chosen, len(cells))))
    for shape, where, columns in cells.split(chosen):
        t = cells.blocks[shape][:, columns]
        nodes = np.pad(t, [(0, shape.nnodes(2) - shape.nverts), (0, 0)])
        verts.fill(shape, nodes, np.ones(nodes.shape, dtype=bool))
        for kind, table in child_table(shape).items():
            children.stamp(kind, table, lattice(shape, 2).masks, nodes, chosen[where])
    return children.finish(by_parent=True)


@cache
def _edges(shape: Shape) -> np.ndarray:
    return np.array([edge.verts for edge in faces(shape, 1)]).T


def split_edges(cells: Cells, verts: Vertices) -> dict[Shape, np.ndarray]:
    """For each cell, bit e is set if edge e of ``faces(shape, 1)`` has a midpoint."""
    masks = {}
    for shape, t in cells.blocks.items():
        a, b = _edges(shape)
        bits = 1 << np.arange(len(a), dtype=np.int64)
        parts = batches(t.shape[1], _BATCH)
        masks[shape] = np.concatenate([bits @ (verts.find(t[a, n], t[b, n]) >= 0) for n in parts])
    return masks


@cache
def _outer_child_edges(shape: Shape) -> np.ndarray:
    masks = lattice(shape, 2).masks
    edges = np.array([edge.verts for edge in child_faces(shape, 1)])
    return edges[masks[edges[:, 0]] & masks[edges[:, 1]] > 0]


def unbalanced(cells: Cells, masks: dict[Shape, np.ndarray], verts: Vertices) -> np.ndarray:
    """The cells to refine next: all their edges are split, or an edge of their children is."""
    found = [np.zeros(0, dtype=np.int64)]
    for shape, t in cells.blocks.items():
        edges = _edges(shape)
        every = masks[shape] == (1 << edges.shape[1]) - 1
        # A neighbour's child that has been refined has the midpoint of an edge as a vertex.
        columns = np.flatnonzero(masks[shape])
        suspect = verts.is_end(verts.find(*t[:, columns][edges])).any(axis=0)
        columns = columns[suspect | every[columns]]
        must = every[columns]
        a, b = _outer_child_edges(shape).T
        for part in batches(len(columns), _BATCH):
            nodes = verts.nodes(shape, t[:, columns[part]])
            must[part] |= (verts.find(nodes[a], nodes[b]) >= 0).any(axis=0)
        found.append(cells.start[shape] + columns[must])
    return np.concatenate(found)
