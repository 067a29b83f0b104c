"""The red mesh: cells refined by operator H alone, kept within one level across every edge."""

from functools import cache

import numpy as np

from .._settings import check_cells
from .._support import batches
from ..reference.shape import Shape, faces, lattice
from ..reference.subdivision import child_faces, child_table
from ..topology.cells import Cells, mask_of, mean_of
from ..topology.mesh_data import Lineage, Origin
from ..topology.nodes import node_key
from ..topology.periodic import Box
from .children import Children
from .uniform import refined_counts

_SHIFT = 32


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
        return self._ends[vertices]

    def find(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The vertex midway between a and b, or −1, which they may be too."""
        found = np.full(a.shape, -1)
        likely = self.is_end(a) & self.is_end(b)
        a, b = a[likely], b[likely]
        keys = np.minimum(a, b).astype(np.int64) << _SHIFT | np.maximum(a, b)
        position = np.searchsorted(self._keys, keys)
        found[likely] = np.where(self._keys[position] == keys, self._centres[position], -1)
        return found

    def append(self, parents: np.ndarray) -> np.ndarray:
        """New vertices at the means of the columns of ``parents``."""
        numbers = self.p.shape[1] + np.arange(parents.shape[1])
        self.p = np.hstack([self.p, mean_of(self.p, parents)])
        self._ends = np.pad(self._ends, (0, len(numbers)))
        self.origins.append((numbers, parents))
        return numbers

    def centres(self, cubes: np.ndarray) -> np.ndarray:
        """The centres of edges or cubes ``(2^d, n)``, made where they do not exist yet."""
        lowest = cubes.argmin(axis=0)
        low, high = np.take_along_axis(cubes, np.array([lowest, len(cubes) - 1 - lowest]), axis=0)
        found = self.find(low, high)
        missing = np.flatnonzero(found < 0)
        keys = low[missing].astype(np.int64) << _SHIFT | high[missing]
        keys, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        numbers = self.append(cubes[:, missing[first]])
        found[missing] = numbers[inverse]
        self._ends[cubes[:, missing[first]]] = True
        position = np.searchsorted(self._keys, keys)
        self._keys = np.insert(self._keys, position, keys)
        self._centres = np.insert(self._centres, position, numbers)
        return found

    def fill(self, shape: Shape, nodes: np.ndarray, wanted: np.ndarray) -> None:
        """Complete the degree-2 nodes ``(nnodes, ncells)`` where ``wanted``, from the vertices."""
        carriers = lattice(shape, 2).carriers
        for size in (2, 4, 8, 16):
            rows = np.array([i for i, face in enumerate(carriers) if len(face.verts) == size], int)
            row, column = np.nonzero(wanted[rows])
            if len(row):
                verts = np.array([carriers[i].verts for i in rows])
                nodes[rows[row], column] = self.centres(nodes[verts[row].T, column])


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


def split_edges(cells: Cells, verts: Vertices) -> dict[Shape, np.ndarray]:
    """For each cell, bit e is set if edge e of ``faces(shape, 1)`` has a midpoint."""
    masks = {}
    for shape, t in cells.blocks.items():
        masks[shape] = np.zeros(t.shape[1], dtype=np.int64)
        for e, edge in enumerate(faces(shape, 1)):
            masks[shape] |= (verts.find(*t[list(edge.verts)]) >= 0).astype(np.int64) << e
    return masks


@cache
def _outer_child_edges(shape: Shape) -> np.ndarray:
    masks = lattice(shape, 2).masks
    edges = np.array([edge.verts for edge in child_faces(shape, 1)])
    return edges[masks[edges[:, 0]] & masks[edges[:, 1]] > 0]


def unbalanced(cells: Cells, masks: dict[Shape, np.ndarray], verts: Vertices) -> np.ndarray:
    """The cells to refine next: all their edges are split, or an edge of their children is."""
    found = []
    for shape, t in cells.blocks.items():
        edges = np.array([edge.verts for edge in faces(shape, 1)]).T
        every = masks[shape] == (1 << edges.shape[1]) - 1
        # A neighbour's child that has been refined has the midpoint of an edge as a vertex.
        columns = np.flatnonzero(masks[shape])
        suspect = verts.is_end(verts.find(*t[:, columns][edges])).any(axis=0)
        columns = columns[suspect | every[columns]]
        t = t[:, columns]
        later = range(shape.nverts, shape.nnodes(2))
        nodes = np.vstack([t, *(verts.find(*node_key(shape, 2, n, t)) for n in later)])
        must = every[columns]
        a, b = _outer_child_edges(shape).T
        for part in batches(len(columns), 4096):
            must[part] |= (verts.find(nodes[a, part], nodes[b, part]) >= 0).any(axis=0)
        found.append(cells.start[shape] + columns[must])
    return np.concatenate(found)
