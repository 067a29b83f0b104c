"""Bring a mesh, from scikit-fem, meshio, VTK or a file, into the form that extrusion takes."""

import os
import warnings
from collections import defaultdict
from collections.abc import Collection
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array
from skfem import Mesh

from .._runtime.settings import check_cells
from .._runtime.types import FilePath
from ..formats import grids, scikit_fem, through_meshio
from ..formats.choosing import read_space
from ..formats.listing import DIMENSIONS, Listing, Name, in_range
from ..topology.bends import Bends
from ..topology.cells import index_type, mask_of, number_columns, sorted_rows

if TYPE_CHECKING:
    import meshio

SpaceInput: TypeAlias = "FilePath | Mesh | meshio.Mesh | grids.Grid"

# The corners in VTK's order, picked so that cubes and squares come in binary order.
_BINARY_ORDER = {
    "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6],
    "wedge": [0, 1, 2, 3, 4, 5],
    "pyramid": [0, 1, 3, 2, 4],
    "tetra": [0, 1, 2, 3],
    "quad": [0, 1, 3, 2],
    "triangle": [0, 1, 2],
    "line": [0, 1],
}
KINDS = tuple(_BINARY_ORDER)  # in the order in which a mesh numbers its cells


class SpaceMesh(NamedTuple):
    """A mesh with no unused vertex and no repeated cell; cells are numbered type by type."""

    p: np.ndarray  # (dim, nvertices)
    cells: dict[str, np.ndarray]  # (nverts, ncells)
    surfaces: dict[str, np.ndarray]  # (4, nfaces), as `face_keys` writes them
    subdomains: dict[str, np.ndarray]
    kept: np.ndarray  # a mask of the user's vertices that are in a cell
    node_sets: dict[str, np.ndarray]
    lost: list[str]  # names of nothing that is a cell or a face
    unnamed: np.ndarray  # the faces that are in no surface
    bends: Bends | None


def face_keys(verts: np.ndarray) -> np.ndarray:
    """Facets as four rows: the vertices counted from 1, and 0 for a missing one."""
    keys = np.zeros((4, verts.shape[1]), index_type(int(verts.max(initial=0)) + 1))
    np.add(verts, 1, out=keys[: len(verts)], casting="unsafe")
    return keys


def covered_by(sets: Collection[np.ndarray], faces: np.ndarray, count: int) -> list[np.ndarray]:
    """For each set of vertices below ``count``, the faces that lie in it; −1 pads a face."""
    if not sets:
        return []
    rows, columns = np.nonzero(faces >= 0)
    ones = np.ones(len(rows), np.int8)
    incidence = csr_array((ones, (faces[rows, columns], columns)), (count, faces.shape[1]))
    sizes = np.bincount(columns)
    met = (np.unique(incidence[np.unique(nodes)].indices, return_counts=True) for nodes in sets)
    return [found[times == sizes[found]] for found, times in met]


def listing_of(space: SpaceInput, name: str | None) -> Listing:
    """A user's mesh, in any of the accepted forms, with its indices checked."""
    if isinstance(space, (str, os.PathLike)):
        listing = read_space(Path(space), name)
    elif name is not None:
        raise ValueError("name picks one of the meshes in a file; space is no file.")
    elif isinstance(space, Mesh):
        listing = scikit_fem.listing_of(space)
    elif grids.is_grid(space):
        listing = grids.listing_of(space)
    elif hasattr(space, "cell_sets"):
        listing = through_meshio.listing_of(space)
    else:
        raise TypeError(
            "space must be a scikit-fem mesh, a meshio.Mesh, a grid of PyVista or VTK, or a path, "
            f"not {type(space).__name__}."
        )
    if listing.points.shape[1:] not in ((1,), (2,), (3,)):
        raise ValueError("The points must have one, two or three coordinates each.")
    count = len(listing.points)
    check_cells(listing.ncells, "The mesh")
    corners = (block.corners for block in listing.blocks)
    others = (block.nodes[block.nodes != -1] for block in listing.blocks)
    for nodes in chain(corners, others, *listing.node_sets.values()):
        if not in_range(nodes, count):
            raise ValueError(f"A vertex index is out of range; there are {count} points.")
    is_finite = np.isfinite(listing.points).all(axis=1)
    used = (block.nodes[block.nodes >= 0] for block in listing.cells())
    if not is_finite.all() and not all(is_finite[nodes].all() for nodes in used):
        raise ValueError("A vertex of the mesh is NaN or infinite; all must be finite.")
    return listing


def _spelt(groups: dict[Name, np.ndarray]) -> dict[str, np.ndarray]:
    """A group without a name is called by its number, unless that is another group's name."""
    spelt = {}
    for key, members in groups.items():
        name = str(key)
        if not isinstance(key, str) and name in groups:
            name = f"group {key}"
            message = f"A group is named '{key}', so the one with that number is {name!r}."
            warnings.warn(message, stacklevel=2)
        spelt[name] = members
    return spelt


def _distinct_solids(listing: Listing) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The cells of the top dimension, each once, and each listed cell's number there, or −1."""
    cells = {}
    numbers = np.full(listing.ncells, -1)
    start = 0
    for kind, corners in _BINARY_ORDER.items():
        blocks = [block for block in listing.cells() if block.kind == kind]
        if not blocks:
            continue
        t = np.hstack([block.nodes.T[corners] for block in blocks])
        ranks, count = number_columns(sorted_rows(t))
        number = np.arange(count)
        if count < len(ranks):
            first = np.unique(ranks, return_index=True)[1]
            t = t[:, np.sort(first)]
            number = first.argsort().argsort()[ranks]
        listed = np.concatenate([block.numbers for block in blocks])
        numbers[listed] = start + number
        cells[kind] = t
        start += count
    return cells, numbers


def count_loose_lines(listing: Listing) -> int:
    """Count the lines that lie in no one cell, such as a rod from one body to another."""
    lines = [block.corners for block in listing.blocks if block.kind == "line"]
    if not lines:
        return 0
    first, last = np.vstack(lines).T
    vertices = listing.cell_corners()
    numbers = np.concatenate([b.numbers.repeat(b.corners.shape[1]) for b in listing.cells()])
    shape = len(listing.points), listing.ncells
    incidence = csr_array((np.ones(len(vertices), bool), (vertices, numbers)), shape)
    return int(np.count_nonzero(incidence[first].multiply(incidence[last]).sum(axis=1) == 0))


def space_mesh_of(listing: Listing) -> SpaceMesh:
    """A listing's cells and names, with as many coordinates as the cells have dimensions."""
    dim = listing.dim
    cells, numbers = _distinct_solids(listing)
    kept = mask_of(np.concatenate([t.ravel() for t in cells.values()]), len(listing.points))
    vertex = np.where(kept, kept.cumsum() - 1, kept.sum())  # the unused are on no cell's face
    subdomains: dict[Name, np.ndarray] = {}
    surfaces = {name: np.zeros((4, 0), np.int32) for name in listing.walls}
    grouped = np.zeros(listing.ncells, bool)
    empty = []

    def faces_among(members: np.ndarray) -> list[np.ndarray]:
        members = members[numbers[members] < 0]
        return [
            face_keys(vertex[block.nodes[members[where] - block.start].T])
            for block, where in listing.by_block(members)
            if DIMENSIONS[block.kind] == dim - 1
        ]

    for name, parts in listing.groups.items():
        members = np.concatenate([numbers[:0], *parts])
        grouped[members] = True
        solids = np.sort(numbers[members])
        solids = solids[np.diff(solids, prepend=-1) > 0]
        if len(solids):
            subdomains[name] = solids
        if faces := faces_among(members):
            surfaces[name] = np.hstack(faces)
        if not len(members):
            empty.append(name)
    node_sets: dict[str, np.ndarray] = defaultdict(lambda: numbers[:0])
    for name, parts in listing.node_sets.items():
        node_sets[str(name)] = np.append(node_sets[str(name)], vertex[np.concatenate(parts)])
    placed = subdomains.keys() | surfaces.keys() | listing.node_sets.keys()
    # Points and lines that only have a number are what a mesher leaves behind.
    reported = [*(name for name in listing.groups if isinstance(name, str)), *empty]
    lost = listing.lost + [name for name in reported if name not in placed]
    bends = listing.bends and listing.bends.renamed(np.where(kept, vertex, -1))
    return SpaceMesh(
        np.ascontiguousarray(listing.points[kept, :dim].T, dtype=float),
        {kind: t if kept.all() else vertex[t] for kind, t in cells.items()},
        _spelt(surfaces),
        _spelt(subdomains),
        kept,
        dict(node_sets),
        list(dict.fromkeys(map(str, lost))),
        np.hstack([np.zeros((4, 0), np.int32), *faces_among(np.flatnonzero(~grouped))]),
        bends and bends._replace(shifts=bends.shifts[:dim]),
    )
