"""Collect the cells of a subdivision, type by type, with their lineage."""

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._runtime.compiled import compiled
from .._runtime.settings import check_cells
from ..reference.shape import MAX_FACETS, Face, Shape, facets, family, lattice
from ..topology.cells import Cells, index_type
from ..topology.mesh_data import Lineage, as_rows, own_facets

# The lowest set bit of a byte, or −1. The nodes of a child's facet share at most one bit.
_BIT = np.array([(mask & -mask).bit_length() - 1 for mask in range(256)], dtype=np.int8)


def parent_facets(shape: Shape, masks: np.ndarray) -> np.ndarray:
    """Rows of `Lineage.facets` from the facets ``masks`` of the vertices, ``(n, nverts)``."""
    out = np.full((len(masks), MAX_FACETS), -1, dtype=np.int8)
    for f, facet in enumerate(facets(shape)):
        out[:, f] = _BIT[reduce(np.bitwise_and, (masks[:, v] for v in facet.verts))]
    return out


class Table(NamedTuple):
    """The pieces of one type, for some patterns by which a cell is cut."""

    starts: np.ndarray  # (npatterns + 1,), of each pattern's pieces
    verts: np.ndarray  # (npieces, nverts), local nodes
    facets: np.ndarray  # (npieces,), rows of `Lineage.facets` as integers

    @classmethod
    def of(cls, kind: Shape, counts: np.ndarray, verts: np.ndarray, masks: np.ndarray) -> "Table":
        """``masks`` has the facets of the parent that hold each local node."""
        on = parent_facets(kind, masks[verts]).view(np.int64).ravel()
        return cls(np.append(0, counts).cumsum(dtype=np.int64), verts, on)


def lattice_tables(shape: Shape, patterns: Sequence[Sequence[Face]]) -> dict[Shape, Table]:
    """From the pieces of each pattern, whose local nodes are those of the degree-2 lattice."""
    tables = {}
    for kind in dict.fromkeys(piece.shape for pieces in patterns for piece in pieces):
        own = [[piece.verts for piece in pieces if piece.shape == kind] for pieces in patterns]
        verts = np.array([row for rows in own for row in rows], np.int16)
        tables[kind] = Table.of(kind, np.array(list(map(len, own))), verts, lattice(shape, 2).masks)
    return tables


class Cut(NamedTuple):
    """How some cells of one type are replaced by pieces."""

    columns: np.ndarray  # (n,), sorted
    nodes: np.ndarray  # (nnodes, n), the vertex at each local node
    patterns: np.ndarray  # (n,)
    tables: dict[Shape, Table]


@compiled
def _count(starts: np.ndarray, patterns: np.ndarray) -> int:
    count = 0
    for pattern in patterns:
        count += starts[pattern + 1] - starts[pattern]
    return count


_Block = tuple[np.ndarray, np.ndarray, np.ndarray]  # the vertices, parents and facets of children


@compiled
def _substitute(
    t: np.ndarray,
    first: int,
    whole: np.int64,
    cut: tuple[np.ndarray, np.ndarray, np.ndarray],
    table: Table,
    out: _Block,
    child: int,
) -> int:
    """Write the pieces of the cut cells from ``child`` on; returns the next child.

    The cells t, whose numbers start at ``first``, are copied in between, with the facets ``whole``.
    """
    columns, nodes, patterns = cut
    verts, parents, on = out
    start = 0
    for n in range(len(columns) + 1):
        stop = columns[n] if n < len(columns) else t.shape[1]
        count = min(stop, t.shape[1]) - start
        if count > 0:
            for row in range(len(t)):
                source, target = t[row, start:], verts[row, child:]
                for i in range(count):
                    target[i] = source[i]
            own_parents, own_on = parents[child:], on[child:]
            for i in range(count):
                own_parents[i], own_on[i] = first + start + i, whole
            child += count
        if n < len(columns):
            for piece in range(table.starts[patterns[n]], table.starts[patterns[n] + 1]):
                for row in range(len(verts)):
                    verts[row, child] = nodes[table.verts[piece, row], n]
                parents[child], on[child] = first + stop, table.facets[piece]
                child += 1
        start = stop + 1
    return child


def divided(cells: Cells, cuts: dict[Shape, Cut]) -> tuple[Cells, Lineage]:
    """The cells after some have been cut, type by type in the order of their parents."""
    counts = dict.fromkeys(cells.shapes, 0) | cells.counts()
    for shape, cut in cuts.items():
        counts[shape] -= len(cut.columns)
        for kind, table in cut.tables.items():
            counts[kind] += _count(table.starts, cut.patterns)
    total = sum(counts.values())
    check_cells(total, "refined")
    parents, on = np.empty(total, index_type(len(cells))), np.empty(total, np.int64)
    dtype = np.result_type(*cells.blocks.values())
    blocks = {kind: np.empty((kind.nverts, count), dtype) for kind, count in counts.items()}
    fine = Cells(blocks)
    for kind, verts in fine.blocks.items():
        out, child = (verts, parents[fine.start[kind] :], on[fine.start[kind] :]), 0
        for shape, t in cells.blocks.items():
            cut = cuts[shape]
            if kind in cut.tables:
                kept = np.ascontiguousarray(t if shape == kind else t[:, :0])
                first, whole = cells.start[shape], own_facets(shape)
                child = _substitute(kept, first, whole, cut[:3], cut.tables[kind], out, child)
    return fine, Lineage(parents, as_rows(on))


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
