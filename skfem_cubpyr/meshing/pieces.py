"""Cut a 3D mesh into pieces for the ranks, and put pieces of meshes together again."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._runtime.mpi import Communicator
from ..reference.shape import MAX_FACETS, SHAPES
from ..topology.bends import joined_bends
from ..topology.cells import Cells, index_type
from ..topology.mesh_data import MeshData, Names
from .partition import bisected
from .solid import Piece, Solid
from .spatial_mesh import KINDS
from .subsolids import subsolid


def piece_of(solid: Solid, comm: Communicator, leaders: np.ndarray | None = None) -> Solid:
    """This rank's cells, of which there must be one for each; a cell may follow its leader."""
    work = np.concatenate([np.full(t.shape[1], len(t) ** 2) for t in solid.cells.values()])
    if leaders is not None:
        work = np.bincount(leaders, work, len(work)).astype(work.dtype)
    keep = bisected(solid.cells.values(), solid.p, work, comm.size, comm.rank)
    some, vertices = subsolid(solid, keep if leaders is None else keep[leaders])
    return replace(some, piece=Piece(comm, vertices, solid.mixed))


def _joined_names(names: Sequence[Names], numbers: Sequence[np.ndarray]) -> Names:
    """The names of the whole, in which each piece's cells have these ``numbers``."""
    pairs = list(zip(names, numbers, strict=True))
    sides = {
        name: [
            MAX_FACETS * new[n.sides[name] // MAX_FACETS] + n.sides[name] % MAX_FACETS
            for n, new in pairs
        ]
        for name in names[0].sides
    }
    cells = {name: [new[n.cells[name]] for n, new in pairs] for name in names[0].cells}
    return Names(*({k: np.sort(np.concatenate(v)) for k, v in t.items()} for t in (sides, cells)))


def _joined_cells(
    blocks: Sequence[dict], vertices: Sequence[np.ndarray], order: Sequence[object]
) -> tuple[dict, list[np.ndarray]]:
    """The cells of all pieces, kind by kind, and the new numbers of each piece's."""
    joined = {}
    numbers: list[list[np.ndarray]] = [[] for _ in blocks]
    count = 0
    for kind in order:
        parts = []
        for mine, cells, new in zip(numbers, blocks, vertices, strict=True):
            if kind in cells:
                parts.append(new[cells[kind]])
                mine.append(count + np.arange(cells[kind].shape[1]))
                count += cells[kind].shape[1]
        if parts:
            joined[kind] = np.hstack(parts).astype(index_type(2 * sum(map(len, vertices))))
    return joined, [np.concatenate(mine) for mine in numbers]


def joined_solid(pieces: Sequence[Solid], vertices: Sequence[np.ndarray]) -> Solid:
    """The whole mesh, in which each piece's vertices have the numbers ``vertices``."""
    p = np.empty((3, 1 + max(numbers.max() for numbers in vertices)))
    for piece, numbers in zip(pieces, vertices, strict=True):
        p[:, numbers] = piece.p
    cells, new = _joined_cells([piece.cells for piece in pieces], vertices, KINDS)
    outer = _joined_names([Names({"": piece.outer}, {}) for piece in pieces], new).sides[""]
    names = _joined_names([piece.names for piece in pieces], new)
    bends = joined_bends([piece.bends for piece in pieces], vertices)
    return Solid(p, cells, names, outer, pieces[0].kept, bends=bends, base=pieces[0].base)


def joined_mesh(
    pieces: Sequence[MeshData], labels: Sequence[np.ndarray]
) -> tuple[MeshData, np.ndarray]:
    """The mesh, and the labels of its vertices."""
    known, numbers = np.unique(np.hstack(labels), axis=1, return_inverse=True)
    vertices = np.split(numbers.ravel(), np.cumsum([piece.nvertices for piece in pieces])[:-1])
    p = np.empty((4, known.shape[1]))
    p[:, numbers.ravel()] = np.hstack([piece.p for piece in pieces])
    cells, new = _joined_cells([piece.cells.blocks for piece in pieces], vertices, SHAPES)
    names = _joined_names([piece.names for piece in pieces], new)
    bends = joined_bends([piece.bends for piece in pieces], vertices)
    return MeshData(p, Cells(cells), names, bends=bends), known
