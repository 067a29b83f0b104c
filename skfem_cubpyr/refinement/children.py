"""Collect the cells of a subdivision, type by type, with their lineage."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache

import numpy as np

from ..reference.shape import MAX_FACETS, Shape, facets, family, lattice
from ..topology.cells import Cells, index_type
from ..topology.mesh_data import Lineage

# The lowest set bit of a byte, or −1. The nodes of a child's facet share at most one bit.
_BIT = np.array([(mask & -mask).bit_length() - 1 for mask in range(256)], dtype=np.int8)


@cache
def _facet_table(shape: Shape) -> np.ndarray:
    return np.array([np.resize(face.verts, 8) for face in facets(shape)])


def parent_facets(shape: Shape, masks: np.ndarray) -> np.ndarray:
    """Rows of `Lineage.facets` from the facets ``masks`` of the vertices, ``(n, nverts)``."""
    out = np.full((len(masks), MAX_FACETS), -1, dtype=np.int8)
    shared = np.bitwise_and.reduce(masks.astype(np.uint8)[:, _facet_table(shape)], axis=2)
    out[:, : shared.shape[1]] = _BIT[shared]
    return out


def _joined(parts: Sequence[np.ndarray], axis: int = 0) -> np.ndarray:
    return np.ascontiguousarray(parts[0]) if len(parts) == 1 else np.concatenate(parts, axis)


class Children:
    """The children of ``nparents`` cells."""

    def __init__(self, nparents: int, dim: int = 4) -> None:
        self._shapes = family(dim)
        self._dtype = index_type(nparents)
        self._parts: dict[Shape, list[tuple[np.ndarray, ...]]] = defaultdict(list)

    def add(self, shape: Shape, t: np.ndarray, parent: np.ndarray, on: np.ndarray) -> None:
        """Cells ``(nverts, n)``, with their parents and their rows of `Lineage.facets`."""
        self._parts[shape].append((t, parent.astype(self._dtype, copy=False), on))

    def stamp(
        self,
        shape: Shape,
        table: np.ndarray,
        masks: np.ndarray,
        nodes: np.ndarray,
        parents: np.ndarray,
    ) -> None:
        """The same children ``table``, ``(nchildren, nverts)``, in each parent.

        ``table`` indexes the parents' ``nodes``, ``(nnodes, nparents)``, which lie on the facets
        ``masks``, ``(nnodes,)``. The children of one parent stay together.
        """
        t = np.empty((shape.nverts, len(parents), len(table)), dtype=nodes.dtype)
        for row, picks in zip(t, table.T, strict=True):
            row[:] = nodes[picks].T
        on = np.tile(parent_facets(shape, masks[table]), (len(parents), 1))
        self.add(
            shape, t.reshape(shape.nverts, -1), parents.astype(self._dtype).repeat(len(table)), on
        )

    def keep(self, cells: Cells, kept: np.ndarray) -> None:
        """Carry cells over as they are."""
        for shape, where, columns in cells.split(kept):
            itself = np.arange(shape.nverts)[None]
            self.stamp(
                shape, itself, lattice(shape, 1).masks, cells.blocks[shape][:, columns], kept[where]
            )

    def finish(self, by_parent: bool = False) -> tuple[Cells, Lineage]:
        """The cells of each type in the order they were added, or sorted by parent."""
        blocks = {}
        parents = []
        ons = []
        for shape in self._shapes:
            if shape not in self._parts:
                continue
            ts, parent_parts, on_parts = zip(*self._parts.pop(shape), strict=True)
            t, parent, on = _joined(ts, 1), _joined(parent_parts), _joined(on_parts)
            if by_parent:
                order = np.argsort(parent, kind="stable")
                t = t.take(order, axis=1)
                parent = parent[order]
                on = on.take(order, axis=0)
            blocks[shape] = t
            parents.append(parent)
            ons.append(on)
        return Cells(blocks), Lineage(np.concatenate(parents), np.concatenate(ons))
