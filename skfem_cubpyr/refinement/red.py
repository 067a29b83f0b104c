"""The red mesh: cells refined by operator H alone, kept within one level across every edge."""

from copy import copy
from functools import cache
from itertools import pairwise

import numpy as np

from .._runtime.compiled import compiled
from .._runtime.settings import check_cells
from ..reference.shape import Shape, faces, lattice
from ..reference.subdivision import child_faces, children
from ..topology.cells import Cells, mask_of, mean_of
from ..topology.hashing import KeyTable, diagonal_key, diagonal_keys, enter, slot_of
from ..topology.mesh_data import Lineage, Origin
from ..topology.periodic import Box
from .children import Cut, Table, divided, lattice_tables

# The keys of diagonals, and the vertices at their centres after a −1.
_Centres = tuple[KeyTable, np.ndarray]


@compiled
def _centre(table: _Centres, key: np.int64) -> int:
    known, centres = table
    return centres[np.uint64(slot_of(known, key)[1] + 1)]


@compiled
def _diagonal(t: np.ndarray, cell: int, corners: np.ndarray) -> tuple[int, int]:
    """An edge or a cube of a cell goes by the ends of the diagonal from its lowest corner."""
    lowest = 0
    for i in range(1, len(corners)):
        if t[corners[i], cell] < t[corners[lowest], cell]:
            lowest = i
    return t[corners[lowest], cell], t[corners[len(corners) - 1 - lowest], cell]


@compiled
def _look_up(
    table: _Centres, nodes: np.ndarray, rows: np.ndarray, corners: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """Write some ``rows`` of nodes where wanted; returns the key, carrier and cell of the rest."""
    missing = np.empty((len(rows) * nodes.shape[1], 3), np.int64)
    count = 0
    for carrier, row in enumerate(rows):
        cube = corners[carrier]
        for cell in range(nodes.shape[1]):
            if wanted[row, cell]:
                a, b = _diagonal(nodes, cell, cube)
                key = diagonal_key(a, b)
                nodes[row, cell] = centre = _centre(table, key)
                missing[count, 0], missing[count, 1], missing[count, 2] = key, carrier, cell
                count += centre < 0
    return missing[:count]


@cache
def _carriers(shape: Shape) -> list[tuple[np.ndarray, np.ndarray]]:
    """By size of carrier: the degree-2 nodes beyond the vertices, and a row of corners for each."""
    carriers = lattice(shape, 2).carriers
    sizes = np.array([len(face.verts) for face in carriers])
    groups = [np.flatnonzero(sizes == size) for size in np.unique(sizes[sizes > 1])]
    return [(rows, np.array([carriers[i].verts for i in rows])) for rows in groups]


class Vertices:
    """A growing list of vertices that knows which is the centre of which edge or cube."""

    def __init__(self, p: np.ndarray, midpoints: np.ndarray) -> None:
        self.p = p
        self.origins: list[Origin] = []
        self.midpoints = np.zeros((3, 0), np.int64)
        self.table = KeyTable.empty(self.midpoints[0], 0), np.full(1, -1)
        self._remember(midpoints.astype(np.int64))

    def _remember(self, new: np.ndarray) -> None:
        self.midpoints = np.hstack([self.midpoints, new])
        (old, slots), centres = self.table
        keys = np.concatenate([old, diagonal_keys(new[0], new[1])])
        known, start = KeyTable(keys, slots), len(old)
        if 2 * len(keys) >= len(slots):
            known, start = KeyTable.empty(keys, 4 * len(keys)), 0
        enter(known, start)
        self.table = known, np.concatenate([centres, new[2]])

    def copy(self) -> "Vertices":
        """The same vertices, with no origins."""
        other = copy(self)
        (keys, slots), centres = self.table
        other.origins, other.table = [], (KeyTable(keys, slots.copy()), centres)
        return other

    def ends(self) -> np.ndarray:
        """A mask of the vertices that end a diagonal with a centre, after an entry for −1."""
        return mask_of(self.midpoints[:2] + 1, self.p.shape[1] + 1)

    def append(self, parents: np.ndarray) -> np.ndarray:
        """New vertices at the means of the columns of ``parents``."""
        numbers = self.p.shape[1] + np.arange(parents.shape[1])
        self.p = np.hstack([self.p, mean_of(self.p, parents)])
        self.origins.append((numbers, parents))
        return numbers

    def _complete(
        self, nodes: np.ndarray, rows: np.ndarray, corners: np.ndarray, wanted: np.ndarray
    ) -> None:
        keys, carrier, cell = _look_up(self.table, nodes, rows, corners, wanted).T
        if len(keys):
            keys, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
            numbers = self.append(nodes[corners[carrier[first]].T, cell[first]])
            nodes[rows[carrier], cell] = numbers[inverse]
            self._remember(np.array([*np.divmod(keys, 1 << 32), numbers]))

    def centres(self, cubes: np.ndarray) -> np.ndarray:
        """The centres of edges or cubes ``(2^d, n)``, made where they do not exist yet."""
        nodes = np.ascontiguousarray(np.pad(cubes, [(0, 1), (0, 0)]))
        rows, corners = np.array([len(cubes)]), np.arange(len(cubes))[None]
        self._complete(nodes, rows, corners, np.ones(nodes.shape, dtype=bool))
        return nodes[-1]

    def fill(self, shape: Shape, nodes: np.ndarray, wanted: np.ndarray) -> None:
        """Complete the degree-2 nodes ``(nnodes, ncells)`` where ``wanted``, from the vertices."""
        for rows, corners in _carriers(shape):
            self._complete(nodes, rows, corners, wanted)


class Mirror:
    """On a periodic mesh, gives each new vertex on a side its twin on the opposite one."""

    def __init__(self, verts: Vertices, axes: tuple[int, ...]) -> None:
        self.verts = verts
        self.box = Box(verts.p)
        self.space = set(range(len(verts.p[:3])))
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
                    for across in self.space - {axis}:  # a curved cell moves its new vertices
                        verts.p[across, found] = verts.p[across, numbers[new]]
                    known = np.pad(known, (0, verts.p.shape[1] - len(known)), constant_values=-1)
                    known[numbers[new]], known[found] = found, numbers[new]
                self.twins[axis] = known


def room_for_nodes(t: np.ndarray, columns: np.ndarray, count: int) -> np.ndarray:
    """``count`` local nodes for each of some cells, of which the vertices are filled in."""
    nodes = np.zeros((count, len(columns)), t.dtype)
    nodes[: len(t)] = t.take(columns, axis=1)
    return nodes


@cache
def red_tables(shape: Shape) -> dict[Shape, Table]:
    """A cell's children, as its one pattern."""
    return lattice_tables(shape, [children(shape)])


def split(cells: Cells, chosen: np.ndarray, verts: Vertices) -> tuple[Cells, Lineage]:
    """Refine the chosen cells, which are sorted and distinct, and keep the rest."""
    ends = dict(zip(cells.shapes, pairwise(np.searchsorted(chosen, cells.bounds)), strict=True))
    grown = sum((b - a) * (len(children(shape)) - 1) for shape, (a, b) in ends.items() if a < b)
    check_cells(len(cells) + int(grown), "refined")
    cuts = {}
    for shape, t in cells.blocks.items():
        columns = np.subtract(chosen[slice(*ends[shape])], cells.start[shape], dtype=np.int64)
        nodes = room_for_nodes(t, columns, shape.nnodes(2))
        verts.fill(shape, nodes, np.ones(nodes.shape, dtype=bool))
        cuts[shape] = Cut(columns, nodes, np.zeros_like(columns), red_tables(shape))
    return divided(cells, cuts)


@cache
def _edges(shape: Shape) -> np.ndarray:
    return np.array([edge.verts for edge in faces(shape, 1)])


@compiled
def _split_edges(
    table: _Centres, ends: np.ndarray, t: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each cell, a bit for each edge with a midpoint, and whether one of those is an end.

    Past 64 edges, several share a bit.
    """
    masks = np.zeros(t.shape[1], np.int64)
    deeper = np.zeros(t.shape[1], np.bool_)
    for cell in range(len(masks)):
        nends = 0
        for row in range(len(t)):
            nends += ends[np.uint32(t[row, cell] + 1)]
        if nends < 2:
            continue
        for e in range(len(edges)):
            a, b = t[edges[e, 0], cell], t[edges[e, 1], cell]
            if ends[a + 1] and ends[b + 1]:
                middle = _centre(table, diagonal_key(a, b))
                masks[cell] |= (middle >= 0) << (e % 64)
                deeper[cell] |= ends[middle + 1]
    return masks, deeper


def split_edges(cells: Cells, verts: Vertices) -> dict[Shape, np.ndarray]:
    """For each cell, bit e is set if edge e of ``faces(shape, 1)`` has a midpoint."""
    ends = verts.ends()
    return {s: _split_edges(verts.table, ends, t, _edges(s))[0] for s, t in cells.blocks.items()}


@cache
def _outer_child_edges(shape: Shape) -> np.ndarray:
    masks = lattice(shape, 2).masks
    edges = np.array([edge.verts for edge in child_faces(shape, 1)])
    return edges[masks[edges[:, 0]] & masks[edges[:, 1]] > 0]


def unbalanced(cells: Cells, verts: Vertices) -> np.ndarray:
    """The cells to refine next: all their edges are split, or an edge of their children is."""
    found = [np.zeros(0, dtype=np.int64)]
    ends = verts.ends()
    for shape, t in cells.blocks.items():
        # A neighbour's child that has been refined has the midpoint of an edge as an end.
        masks, suspect = _split_edges(verts.table, ends, t, _edges(shape))
        must = masks == (1 << len(_edges(shape))) - 1
        nodes = room_for_nodes(t, np.flatnonzero(suspect), shape.nnodes(2))
        for rows, corners in _carriers(shape):
            _look_up(verts.table, nodes, rows, corners, np.ones(nodes.shape, dtype=bool))
        must[suspect] |= _split_edges(verts.table, ends, nodes, _outer_child_edges(shape))[0] != 0
        found.append(cells.start[shape] + np.flatnonzero(must))
    return np.concatenate(found)
