"""Carry the middle nodes of curved cells through a subdivision or a move."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from ..element.function_spaces import QUADRATIC, middle_weights
from ..geometry.cell_maps import combine_variants
from ..reference.shape import MAX_FACETS, Shape, lattice, vertices
from ..topology.bends import Bends, Middles, distinct_faces, middles
from ..topology.cells import Cells, mean_of, number_columns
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
        return np.moveaxis(members @ self.corners.T / members.sum(axis=-1, keepdims=True), -1, 0)


@cache
def cell_type(shape: Shape) -> CellType:
    def functions(y: np.ndarray) -> np.ndarray:
        return QUADRATIC.tabulate(shape, y)[0]

    return CellType(vertices(shape), lattice(shape, 1).masks, middles(shape), functions)


def _denoised(shifts: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Without what rounding leaves in straight cells with the ``corners`` ``(3, nverts, n)``."""
    size = np.ptp(corners, axis=1).max(axis=0)
    noise = _NEGLIGIBLE * size + 4 * ROUNDING * abs(corners[:, 0]).max(axis=0)
    return np.where(abs(shifts) > noise, shifts, 0)


def _on_parent_facets(
    cells: Cells, lineage: Lineage, chosen: np.ndarray
) -> Iterator[tuple[Shape, np.ndarray, np.ndarray, np.ndarray]]:
    """By type: some children, their vertices, and masks of the parent's facets that hold those.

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
    numbers, count = number_columns([parent, vertex])
    masks = np.zeros(count, np.int64)
    np.bitwise_or.at(masks, numbers, own)
    for shape, children, t in groups:
        yield shape, children, t, masks[numbers[: t.size]].reshape(t.shape)
        numbers = numbers[t.size :]


def _nodes_of_children(
    kind: CellType, nodes: np.ndarray, parents: np.ndarray, shape: Shape, masks: np.ndarray
) -> np.ndarray:
    """Their places ``(3, nnodes, n)``, from those of the parents' ``(3, nnodes, nparents)``."""
    pattern = number_columns(masks)[0]
    corners = kind.centres(masks[:, np.unique(pattern, return_index=True)[1]].T)
    y = np.concatenate([corners, corners @ middle_weights(middles(shape)).T], axis=2)
    tables = kind.functions(y.reshape(len(y), -1)).reshape(*y.shape[1:], -1)
    return combine_variants(tables, pattern, nodes.take(parents, axis=2))


class Parents(NamedTuple):
    """Curved cells that are about to be subdivided."""

    p: np.ndarray
    bends: Bends
    blocks: list[tuple[CellType, np.ndarray]]  # with their vertices, in the order of their numbers
    followed: np.ndarray  # a mask of the cells whose children take their shape from them

    @classmethod
    def of(cls, data: MeshData) -> "Parents | None":
        if data.bends is None:
            return None
        blocks = [(cell_type(shape), t) for shape, t in data.cells.blocks.items()]
        return cls(data.p, data.bends, blocks, np.concatenate(list(data.distorted.values())))

    def _nodes(self, kind: CellType, t: np.ndarray) -> np.ndarray:
        """``(3, nnodes, ncells)``, relative to each cell's first corner."""
        offsets = self.p[:3, t] - self.p[:3, t[:1]]
        shifts = self.bends.take(self.bends.find(kind.middles, t))
        return np.hstack([offsets, middle_weights(kind.middles) @ offsets + shifts])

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
        start = 0
        for kind, block in self.blocks:
            own = wanted & (lineage.parent >= start) & (lineage.parent < start + block.shape[1])
            chosen = np.flatnonzero(own)
            used = np.unique(lineage.parent[chosen])
            nodes = self._nodes(kind, block[:, used - start])
            found = _on_parent_facets(cells, lineage, chosen) if len(chosen) else ()
            for shape, children, t, masks in found:
                parents = np.searchsorted(used, lineage.parent[children])
                x = _nodes_of_children(kind, nodes, parents, shape, masks)
                corners = x[:, : len(t)] + self.p[:3, None, block[0, used[parents] - start]]
                new = t >= nkept
                p[:3, t[new]] += _denoised(corners - p[:3, t], corners)[:, new]
                shifts = x[:, len(t) :] - middle_weights(middles(shape)) @ x[:, : len(t)]
                shifts = _denoised(shifts, corners)
                for node, face in enumerate(middles(shape)):
                    bent = shifts[:, node].any(axis=0)
                    groups.append((t[list(face)][:, bent], shifts[:, node, bent]))
            start += block.shape[1]
        return p, Bends.of(groups)


def subdivided(
    data: MeshData, p: np.ndarray, cells: Cells, lineage: Lineage, keep: bool = False
) -> tuple[np.ndarray, Bends | None]:
    """`Parents.shape_children` for a mesh, which may be straight."""
    parents = Parents.of(data)
    if parents is None:
        return p, None
    return parents.shape_children(p, cells, lineage, data.nvertices, keep)


def faces_of(*meshes: Cells) -> list[np.ndarray]:
    """The faces with middle nodes, of some cells on the same vertices."""
    return distinct_faces((middles(s), t) for cells in meshes for s, t in cells.blocks.items())


def moved_bends(
    p: np.ndarray, bends: Bends | None, faces: Iterable[np.ndarray], move: Move, new: np.ndarray
) -> Bends:
    """After a move, which has taken the vertices ``p`` to ``new``."""
    time_noise = _NEGLIGIBLE * np.ptp(new[-1]) + 4 * ROUNDING * abs(new[-1]).max()
    groups = []
    for corners in faces:
        x = mean_of(p, corners)
        if bends is not None:
            x[:3] += bends.at(corners)
        shifts = move(x) - mean_of(new, corners)
        if len(p) == 4 and abs(shifts[3]).max() > time_noise:
            raise ValueError(
                "Curved cells are curved in space alone, so the new time must be linear within "
                "each cell. Choose the times in init_extruded, or morph them before curving."
            )
        groups.append((corners, _denoised(shifts[:3], new[:3, corners])))
    return Bends.of(groups)
