"""Carry the middle nodes of curved cells through a subdivision or a move."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._runtime.compiled import compiled, in_any_order
from ..element.function_spaces import QUADRATIC, middle_weights
from ..reference.matrices import determinants
from ..reference.shape import MAX_FACETS, Shape, lattice, vertices
from ..topology.bends import Bends, Middles, distinct_faces, middles
from ..topology.cells import Cells, mean_of, number_columns
from ..topology.hashing import diagonal_keys, first_mentions
from ..topology.mesh_data import ROUNDING, Lineage, MeshData

Move = Callable[[np.ndarray], np.ndarray]  # from points to their new places
_NEGLIGIBLE = 1e-11  # of a cell's size


class CellType(NamedTuple):
    """What subdivision needs of a parent, which may be a wedge and so of no `Shape`."""

    corners: np.ndarray  # (dim, nverts), canonical
    masks: np.ndarray  # (nverts,), the facets that hold each corner
    middles: Middles
    functions: Callable[[np.ndarray], np.ndarray]  # of degree 2 at points, ``(npoints, nnodes)``

    def centres(self, masks: np.ndarray) -> np.ndarray:
        """The canonical centres ``(dim, ...)`` of the faces in which some facets meet."""
        masks = masks[..., None] & np.bitwise_or.reduce(self.masks)
        members = self.masks & masks == masks
        counts = np.maximum(members.sum(axis=-1, keepdims=True), 1)  # some facets never meet
        return np.moveaxis(members @ self.corners.T / counts, -1, 0)


@cache
def cell_type(shape: Shape) -> CellType:
    def functions(y: np.ndarray) -> np.ndarray:
        return QUADRATIC.tabulate(shape, y)[0]

    return CellType(vertices(shape), lattice(shape, 1).masks, middles(shape), functions)


def _noise(corners: np.ndarray) -> np.ndarray:
    """The shift that rounding can leave in straight cells with the corners ``(3, nverts, n)``."""
    size = np.ptp(corners, axis=1).max(axis=0)
    return _NEGLIGIBLE * size + 4 * ROUNDING * abs(corners[:, 0]).max(axis=0)


def _denoised(shifts: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return np.where(abs(shifts) > noise, shifts, 0)


class _Faces(NamedTuple):
    """Vertices, edges or cubes of children, all with the same number of corners."""

    corners: np.ndarray  # (ncorners, n)
    masks: np.ndarray  # (ncorners, n), the parent's facets that hold each corner
    parents: np.ndarray  # (n,)


def _on_parent_facets(
    cells: Cells, lineage: Lineage, chosen: np.ndarray
) -> Iterator[tuple[Shape, _Faces]]:
    """Some children, by type.

    A vertex lies on a facet of the parent if any child has a facet there with that vertex.
    """
    groups = [
        (shape, chosen[where], cells.blocks[shape][:, columns])
        for shape, where, columns in cells.split(chosen)
    ]
    rows = []
    for shape, children, t in groups:
        on = lineage.facets[children].T.astype(np.int64)
        holds = lattice(shape, 1).masks[:, None] >> np.arange(MAX_FACETS) & 1
        own = holds @ np.where(on < 0, 0, 1 << on.clip(0))
        rows.append([np.tile(lineage.parent[children], len(t)), t.ravel(), own.ravel()])
    parent, vertex, own = np.hstack(rows)
    numbers = first_mentions(parent << 32 | vertex)
    masks = np.zeros(len(numbers), np.int64)
    np.bitwise_or.at(masks, numbers, own)
    for shape, children, t in groups:
        yield shape, _Faces(t, masks[numbers[: t.size]].reshape(t.shape), lineage.parent[children])
        numbers = numbers[t.size :]


def handedness(coarse: Cells, cells: Cells, lineage: Lineage) -> np.ndarray:
    """For the children of some cells, 1 where one is oriented as its parent, and else −1."""
    signs = []
    for shape, children in _on_parent_facets(cells, lineage, np.arange(len(cells))):
        frame = np.empty((shape.dim, 1 + shape.dim, len(children.parents)))
        masks = children.masks[[0, *shape.frame]]
        for kind, where, _ in coarse.split(children.parents):
            frame[..., where] = cell_type(kind).centres(np.arange(256))[:, masks[:, where]]
        signs.append(np.sign(determinants(frame[:, 1:] - frame[:, :1])))
    return np.concatenate(signs)


def _faces_with_nodes(shape: Shape, children: _Faces) -> Iterator[_Faces]:
    """The vertices first, then the faces with middle nodes; many children share each."""
    carriers = [face.verts for face in lattice(shape, 2).carriers]
    for size in sorted(set(map(len, carriers))):
        local = np.array([verts for verts in carriers if len(verts) == size]).T
        first = first_mentions(diagonal_keys(*children.corners[local[[0, -1]]]).ravel())
        distinct = np.flatnonzero(first == np.arange(len(first)))
        face, child = np.divmod(distinct, len(children.parents))
        at = local[:, face], child
        yield _Faces(children.corners[at], children.masks[at], children.parents[child])


@compiled
@in_any_order
def _weighted(nodes: np.ndarray, ix: np.ndarray, table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """``nodes[ix[n]] @ table[rows[n]]`` for each n, as columns."""
    sums = np.empty((nodes.shape[1], len(ix)))
    for n in range(len(ix)):
        for i in range(len(sums)):
            total = 0.0
            for node in range(table.shape[1]):
                total += nodes[ix[n], i, node] * table[rows[n], node]
            sums[i, n] = total
    return sums


def _off_straight(
    kind: CellType, nodes: np.ndarray, ix: np.ndarray, masks: np.ndarray
) -> np.ndarray:
    """Places of vertices, or shifts of other faces, in the parents with the nodes ``nodes[ix]``."""
    pattern, count = number_columns(masks)
    examples = np.empty(count, np.intp)
    examples[pattern] = np.arange(len(pattern))
    corners = kind.centres(masks[:, examples])
    table = kind.functions(corners.mean(axis=1))
    if len(masks) > 1:
        at_corners = kind.functions(corners.reshape(len(corners), -1))
        table = table - at_corners.reshape(len(masks), count, -1).mean(axis=0)
    return _weighted(nodes, ix, np.ascontiguousarray(table), pattern)


class Parents(NamedTuple):
    """Curved cells that are about to be subdivided."""

    p: np.ndarray
    bends: Bends
    blocks: list[tuple[CellType, np.ndarray]]  # with their vertices, in the order of their numbers
    followed: np.ndarray  # a mask of the cells whose children take their shape from them

    @classmethod
    def of(cls, data: MeshData, bends: Bends, divided: np.ndarray) -> "Parents":
        """The distorted ones among a mask of a mesh's cells; the others need not be looked at."""
        blocks = [(cell_type(shape), t) for shape, t in data.cells.blocks.items()]
        followed = divided.copy()
        if divided.any():
            some = MeshData(data.p, data.cells.only(divided), bends=bends)
            followed[divided] = np.concatenate(list(some.distorted.values()))
        return cls(data.p, bends, blocks, followed)

    def _nodes(self, kind: CellType, t: np.ndarray) -> np.ndarray:
        """``(ncells, 3, nnodes)``, relative to each cell's first corner."""
        offsets = self.p[:3, t] - self.p[:3, t[:1]]
        shifts = self.bends.take(self.bends.find(kind.middles, t))
        nodes = np.hstack([offsets, middle_weights(kind.middles) @ offsets + shifts])
        return np.ascontiguousarray(nodes.transpose(2, 0, 1))

    def shape_children(
        self, p: np.ndarray, cells: Cells, lineage: Lineage, nkept: int, keep: bool = False
    ) -> tuple[np.ndarray, Bends]:
        """The vertices and the bends of children whose nodes lie on their parents' maps.

        The vertices from ``nkept`` on are new, and ``p`` has them where straight cells would. With
        ``keep``, the old faces that remain keep their numbers and their shifts.
        """
        p = p.copy()
        groups = [(self.bends.ends, self.bends.shifts)] if keep else []
        wanted = self.followed[lineage.parent]
        if keep:
            wanted &= np.bincount(lineage.parent)[lineage.parent] > 1
        starts = np.cumsum([0] + [block.shape[1] for _, block in self.blocks])
        for (kind, block), (start, end) in zip(self.blocks, pairwise(starts), strict=True):
            chosen = np.flatnonzero(wanted & (lineage.parent >= start) & (lineage.parent < end))
            if not len(chosen):
                continue
            used = np.unique(lineage.parent[chosen])
            t = block[:, used - start]
            nodes, noise = self._nodes(kind, t), _noise(self.p[:3, t])
            for children in _on_parent_facets(cells, lineage, chosen):
                for corners, masks, parents in _faces_with_nodes(*children):
                    ix = np.searchsorted(used, parents)
                    x = _off_straight(kind, nodes, ix, masks)
                    if len(corners) > 1:
                        shifts = _denoised(x, noise[ix])
                        bent = shifts.any(axis=0)
                        groups.append((corners[:, bent], shifts[:, bent]))
                    else:
                        shifts = x + self.p[:3, t[0, ix]] - p[:3, corners[0]]
                        p[:3, corners[0]] += _denoised(shifts, noise[ix]) * (corners >= nkept)
        return p, Bends.of(groups)


def subdivided(
    data: MeshData, p: np.ndarray, cells: Cells, lineage: Lineage, keep: bool = False
) -> tuple[np.ndarray, Bends | None]:
    """`Parents.shape_children` for a mesh, which may be straight."""
    if data.bends is None:
        return p, None
    nchildren = np.bincount(lineage.parent, minlength=len(data.cells))
    parents = Parents.of(data, data.bends, nchildren > (1 if keep else 0))
    return parents.shape_children(p, cells, lineage, data.nvertices, keep)


def faces_of(*meshes: Cells) -> list[np.ndarray]:
    """The faces with middle nodes, of some cells on the same vertices."""
    return distinct_faces((middles(s), t) for cells in meshes for s, t in cells.blocks.items())


def moved_bends(
    p: np.ndarray, bends: Bends | None, faces: Iterable[np.ndarray], move: Move, new: np.ndarray
) -> Bends:
    """The bends of some faces after a move, which has taken the vertices ``p`` to ``new``."""
    groups = []
    for corners in faces:
        time_noise = _NEGLIGIBLE * np.ptp(new[-1]) + 4 * ROUNDING * abs(new[-1]).max()
        x = mean_of(p, corners)
        if bends is not None:
            x[:3] += bends.at(corners)
        shifts = move(x) - mean_of(new, corners)
        if len(p) == 4 and abs(shifts[3]).max() > time_noise:
            raise ValueError(
                "Curved cells are curved in space alone, so the new time must be linear within "
                "each cell. Choose the times in init_extruded, or morph them before curving."
            )
        groups.append((corners, _denoised(shifts[:3], _noise(new[:3, corners]))))
    return Bends.of(groups)
