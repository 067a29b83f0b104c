"""Facets and edges.

A *side* is a facet as one cell sees it, written ``8 * cell + local facet``. Named boundaries are
kept as sides, so that refinement and assembly never need the global facets.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..reference.shape import MAX_FACETS, Face, Shape, faces, facets, family
from .cells import Cells, index_type, mean_of, number_columns, sorted_rows


def split_sides(
    cells: Cells, sides: np.ndarray
) -> Iterator[tuple[Shape, int, np.ndarray, np.ndarray]]:
    """By cell type and local facet: the positions in ``sides``, and the cells' columns."""
    for shape, where, columns in cells.split(sides // MAX_FACETS):
        local = sides[where] % MAX_FACETS
        for f in range(len(facets(shape))):
            here = local == f
            if here.any():
                yield shape, f, where[here], columns[here]


def side_vertices(cells: Cells, sides: np.ndarray) -> Iterator[tuple[Face, np.ndarray, np.ndarray]]:
    """By cell type and local facet: the positions in ``sides``, and the facets' vertices."""
    for shape, f, where, columns in split_sides(cells, sides):
        face = facets(shape)[f]
        yield face, where, cells.blocks[shape][np.array(face.verts)[:, None], columns]


def padded_vertices(cells: Cells, sides: np.ndarray, width: int) -> np.ndarray:
    """The vertices of sides, ``(width, nsides)``; a facet with fewer repeats them."""
    out = np.empty((width, len(sides)), dtype=np.result_type(*cells.blocks.values()))
    for _, where, verts in side_vertices(cells, sides):
        out[:, where] = verts[np.arange(width) % len(verts)]
    return out


def side_centres(p: np.ndarray, cells: Cells, sides: np.ndarray) -> np.ndarray:
    """The mean of each side's vertices, ``(4, nsides)``."""
    out = np.empty((len(p), len(sides)))
    for _, where, verts in side_vertices(cells, sides):
        out[:, where] = mean_of(p, verts)
    return out


class Facets:
    """The global facets, in the order of their first sides."""

    def __init__(self, cells: Cells) -> None:
        dtype = index_type(MAX_FACETS * len(cells))
        self.of_side = np.full(MAX_FACETS * len(cells), -1, dtype=dtype)
        self.width, total = 0, 0
        for kind in family(cells.dim - 1):
            found = [
                (s, f)
                for s in cells.blocks
                for f, face in enumerate(facets(s))
                if face.shape == kind
            ]
            if not found:
                continue
            rows = np.hstack([cells.blocks[s][list(facets(s)[f].verts)] for s, f in found])
            numbers, count = number_columns(sorted_rows(rows))
            seen = np.concatenate([MAX_FACETS * cells.numbers(s) + f for s, f in found])
            self.of_side[seen] = total + numbers.astype(dtype)
            self.width = max(self.width, kind.nverts)
            total = total + count
        sides = np.arange(len(self.of_side), dtype=dtype)[self.of_side >= 0]
        numbers = self.of_side[sides]
        first = np.full(total, np.iinfo(dtype).max, dtype=dtype)
        np.minimum.at(first, numbers, sides)
        leads = first[numbers] == sides
        first[numbers[leads]] = np.arange(total, dtype=dtype)
        numbers = first[numbers]
        self.of_side[sides] = numbers
        self.multiplicity = np.bincount(numbers).astype(np.int32)
        # (2, nfacets): the side of the lower-numbered cell, then the other or −1.
        self.sides = np.array([sides[leads], np.full(total, -1, dtype=dtype)])
        self.sides[1, numbers[~leads]] = sides[~leads]

    @cached_property
    def outer(self) -> np.ndarray:
        """The sides on the boundary, sorted."""
        return self.sides[0, self.sides[1] < 0].astype(np.int64)

    def opposite(self, sides: np.ndarray) -> np.ndarray:
        """The same facets as the neighbours see them, or −1."""
        pair = self.sides[:, self.of_side[sides]].astype(np.int64)
        return np.where(pair[0] == sides, pair[1], pair[0])


def number_edges(cells: Cells) -> tuple[np.ndarray, dict[Shape, np.ndarray]]:
    """The edges ``(2, nedges)``, and the edges of each cell by type, ``(nlocal, ncells)``."""
    ends = {s: t[np.array([e.verts for e in faces(s, 1)]).T] for s, t in cells.blocks.items()}
    pairs = np.array(sorted_rows(np.hstack([e.reshape(2, -1) for e in ends.values()])))
    numbers, count = number_columns(pairs)
    edges = np.empty((2, count), dtype=pairs.dtype)
    edges[:, numbers] = pairs
    pieces = np.split(numbers, np.cumsum([e[0].size for e in ends.values()])[:-1])
    return edges, {s: n.reshape(ends[s].shape[1:]) for s, n in zip(ends, pieces, strict=True)}
