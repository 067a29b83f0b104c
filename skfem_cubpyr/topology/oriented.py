"""Number the faces of one dimension, and orient them by the numbers of their vertices."""

from functools import cache
from itertools import combinations

import numpy as np

from .._runtime.compiled import compiled
from ..element.whitney import tangents
from ..reference.shape import Shape, faces, vertices
from .cells import Cells, index_type, number_columns, sorted_rows
from .nodes import Nodes


def _inversions(rows: np.ndarray) -> np.ndarray:
    return sum((a > b for a, b in combinations(rows, 2)), np.zeros(rows.shape[1], np.int8))


def _orientations(shape: Shape, verts: np.ndarray) -> np.ndarray:
    """±1 for faces ``(nverts, n)``, against an orientation that all their cells agree on.

    That one starts at the cube's lowest vertex, and takes its edges and then the apexes in the
    order of their numbers.
    """
    if shape.k == 1:
        flips = _inversions(verts)
    else:
        lowest = verts[: 1 << shape.k].argmin(axis=0)
        axes = np.arange(shape.k)[:, None]
        neighbours = np.take_along_axis(verts, lowest ^ 1 << axes, axis=0)
        mirrored = (lowest >> axes & 1).sum(axis=0)
        flips = mirrored + _inversions(neighbours) + _inversions(verts[1 << shape.k :])
    return (1 - 2 * (flips & 1)).astype(np.int8)


@compiled
def _renumber(block: np.ndarray, new: np.ndarray, left: int) -> int:
    """From the last cell back, give each face the last of the numbers left; returns their count."""
    for cell in range(block.shape[1] - 1, -1, -1):
        for i in range(len(block) - 1, -1, -1):
            face = block[i, cell]
            if new[face] < 0:
                left -= 1
                new[face] = left
            block[i, cell] = new[face]
    return left


def _order_by_cell(blocks: list[np.ndarray], total: int) -> None:
    """Renumber in the order of the cells, which keeps what assembly reads close in memory."""
    new = np.full(total, -1, index_type(total))
    for block in reversed(blocks):
        total = _renumber(block, new, total)


def number_faces(cells: Cells, dim: int) -> Nodes:
    """For a dimension from 1 to 3."""
    sizes = {shape: (len(faces(shape, dim)), n) for shape, n in cells.counts().items()}
    dtype = index_type(sum(a * b for a, b in sizes.values()))
    blocks = {shape: np.empty(size, dtype) for shape, size in sizes.items()}
    signs = {shape: np.empty(size, np.int8) for shape, size in sizes.items()}
    every = [(shape, i, face) for shape in sizes for i, face in enumerate(faces(shape, dim))]
    total = 0
    for kind in sorted({face.shape for _, _, face in every}):
        of_kind = [(shape, i, face) for shape, i, face in every if face.shape == kind]
        starts = np.cumsum([0] + [sizes[shape][1] for shape, _, _ in of_kind])
        # Its five lowest vertices tell a face from all others of its kind.
        lowest = np.empty((min(kind.nverts, 5), starts[-1]), np.result_type(*cells.blocks.values()))
        for (shape, i, face), part in zip(of_kind, np.hsplit(lowest, starts[1:-1]), strict=True):
            verts = cells.blocks[shape][list(face.verts)]
            part[:] = sorted_rows(verts)[:5]
            signs[shape][i] = _orientations(kind, verts)
        numbers, count = number_columns(lowest)
        for (shape, i, _), part in zip(of_kind, np.split(numbers, starts[1:-1]), strict=True):
            blocks[shape][i] = part
            blocks[shape][i] += total
        total += count
    _order_by_cell(list(blocks.values()), total)
    return Nodes(blocks, total, signs)


@cache
def incidence(shape: Shape, dim: int) -> np.ndarray:
    """±1 where a face of a cell, along the columns, bounds one of the next dimension."""
    y = vertices(shape)
    lower = faces(shape, dim) if dim else sorted(faces(shape, 0))
    matrix = np.zeros((len(faces(shape, dim + 1)), len(lower)))
    for i, face in enumerate(faces(shape, dim + 1)):
        for j, part in enumerate(lower):
            if set(part.verts) <= set(face.verts):
                outwards = y[:, part.verts].mean(axis=1) - y[:, face.verts].mean(axis=1)
                frame = np.column_stack([outwards, tangents(shape, part)])
                matrix[i, j] = np.sign(np.linalg.det(tangents(shape, face).T @ frame))
    return matrix
