"""Halve whole sheets of cubes across one direction, which conforms with no closure.

The parallel edges of a cube belong together, and so do twins on periodic sides. A sheet is a class
of edges that this joins, with the cubes around them. It may close on itself, or cross itself, and
then a cube is halved across two axes. If an edge is in another type of cell, it is no sheet.
"""

from functools import cache

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .._runtime.settings import check_cells
from ..reference.shape import Shape, faces, lattice
from ..reference.subdivision import halves
from ..topology.cells import find_columns, mask_of
from ..topology.facets import number_edges
from ..topology.mesh_data import Lineage, MeshData, known_affine
from ..topology.periodic import Box
from .children import Cut, Table, divided, lattice_tables
from .curving import subdivided
from .red import Vertices, red_tables, room_for_nodes


@cache
def _edges_by_axis(cube: Shape) -> np.ndarray:
    """Positions in ``faces(cube, 1)``, with a row for each axis."""
    steps = [abs(edge.verts[1] - edge.verts[0]) for edge in faces(cube, 1)]
    return np.argsort(steps, kind="stable").reshape(cube.dim, -1)


def _twin_edges(data: MeshData, edges: np.ndarray, axis: int) -> np.ndarray:
    """The edges on the lower side along an axis, above those across from them, ``(2, n)``."""
    box = Box(data.p)
    lower = np.flatnonzero((box.side_of(data.p, axis)[edges] < 0).all(axis=0))
    upper = np.flatnonzero((box.side_of(data.p, axis)[edges] > 0).all(axis=0))
    across = find_columns(edges[:, upper], box.twins(data.p, axis)[edges[:, lower]])
    return np.array([lower, upper[across]])


def number_sheets(data: MeshData) -> np.ndarray:
    """For each axis of each cube, the number of the sheet of the edges along it, or −1."""
    cube = data.cells.shapes[0]
    if cube not in data.cells.blocks:
        return np.zeros((cube.dim, 0), int)
    edges, of_cells = number_edges(data.cells)
    parallel = of_cells.pop(cube)[_edges_by_axis(cube)]
    links = np.array(np.broadcast_arrays(parallel[:, :1], parallel[:, 1:])).reshape(2, -1)
    links = np.hstack([links, *(_twin_edges(data, edges, axis) for axis in data.periodic)])
    graph = coo_array((np.ones(links.shape[1], bool), links), (edges.shape[1],) * 2)
    count, classes = connected_components(graph, directed=False)
    is_sheet = np.ones(count, dtype=bool)
    for others in of_cells.values():
        is_sheet[classes[others]] = False
    return np.where(is_sheet, is_sheet.cumsum() - 1, -1)[classes[parallel[:, 0]]]


@cache
def _patterns(cube: Shape) -> tuple[dict[Shape, Table], np.ndarray]:
    """For each set of axes, as bits: the parts, and a column that masks the nodes they use."""
    parts = [halves(cube, axes) for axes in range(1 << cube.dim)]
    count = len(lattice(cube, 2).masks)
    wanted = [mask_of(np.array([part.verts for part in own]), count) for own in parts]
    return lattice_tables(cube, parts), np.transpose(wanted)


def halved(data: MeshData, is_halved: np.ndarray) -> tuple[MeshData, Lineage]:
    """With whole sheets halved, given as a mask of the axes of all cells, ``(dim, ncells)``."""
    check_cells(int((1 << is_halved.sum(axis=0)).sum()), "Halving sheets of cells")
    axes = (1 << np.arange(len(is_halved), dtype=np.int64)) @ is_halved
    chosen = np.flatnonzero(axes)
    verts = Vertices(data.p, np.zeros((3, 0), int))
    cuts = {}
    for shape, t in data.cells.blocks.items():
        if shape.m:
            cuts[shape] = Cut(chosen[:0], t[:, :0], axes[:0], red_tables(shape))
            continue
        tables, wanted = _patterns(shape)
        nodes = room_for_nodes(t, chosen, len(wanted))
        verts.fill(shape, nodes, wanted.take(axes[chosen], axis=1))
        cuts[shape] = Cut(chosen, nodes, axes[chosen], tables)
    cells, lineage = divided(data.cells, cuts)
    p, bends = subdivided(data, verts.p, cells, lineage, keep=True)
    names = data.names.inherited(lineage, len(data.cells))
    fine = MeshData(p, cells, names, periodic=data.periodic, bends=bends)
    return known_affine(fine) if data.affine else fine, lineage
