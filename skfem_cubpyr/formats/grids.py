"""The grids of PyVista and VTK. Their arrays and the names of their blocks become groups."""

from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np

from .._runtime.settings import check_cells
from .._runtime.support import need
from .cell_arrays import CellArray, name_by_arrays
from .listing import CORNERS, DIMENSIONS, FLAT, VTK, Listing, in_range, split_by
from .text import rows_at

if TYPE_CHECKING:
    import pyvista
    from vtkmodules.vtkCommonDataModel import vtkDataObject, vtkDataObjectTree

Grid: TypeAlias = "vtkDataObject"

# VTK's types of cells, of any order; all list their corners first.
_KINDS = {
    code: kind
    for kind, codes in {
        "vertex": (1, 2),
        "line": (3, 4, 21, 35, 68, 75),
        "triangle": (5, 22, 34, 69, 76),
        "quad": (8, 9, 23, 28, 30, 70, 77),
        "tetra": (10, 24, 71, 78),
        "hexahedron": (11, 12, 25, 29, 33, 72, 79),
        "wedge": (13, 26, 31, 32, 73, 80),
        "pyramid": (14, 27, 37, 74, 81),
    }.items()
    for code in codes
}
_EMPTY, _POLYLINE, _STRIP, _POLYGON, _PIXEL, _VOXEL = 0, 4, 6, 7, 8, 11
_BEZIER = range(75, 82)
_IN_TURN = [0, 1, 3, 2, 4, 5, 7, 6]  # of a pixel's or a voxel's corners
_GHOST = 1 | 8 | 32  # a copy of another piece's cell, a refined cell, and a blanked one


def is_grid(space: object) -> bool:
    return any(base.__name__ == "vtkDataObject" for base in type(space).__mro__)


def _leaves(
    grid: Grid, names: tuple[str, ...]
) -> Iterator[tuple["pyvista.DataSet", tuple[str, ...]]]:
    """Each data set, with the names of the blocks that hold it."""
    if grid.IsA("vtkDataSet"):
        yield need("pyvista", "vtk").wrap(grid), names
    elif grid.IsA("vtkDataObjectTree"):
        tree = cast("vtkDataObjectTree", grid)
        blocks = tree.NewTreeIterator()
        blocks.VisitOnlyLeavesOff()
        blocks.TraverseSubTreeOff()
        blocks.InitTraversal()
        while not blocks.IsDoneWithTraversal():
            title = blocks.GetCurrentMetaData().Get(tree.NAME())
            yield from _leaves(blocks.GetCurrentDataObject(), (*names, title) if title else names)
            blocks.GoToNextItem()
    else:
        raise ValueError(f"A {type(grid).__name__} is no mesh; pass an unstructured grid.")


def _offsets(grid: "pyvista.UnstructuredGrid") -> np.ndarray:
    """Where each cell's nodes start. PyVista's own name for this depends on its version."""
    return np.asarray(need("pyvista", "vtk").convert_array(grid.GetCells().GetOffsetsArray()), int)


def _unstructured(leaf: "pyvista.DataSet") -> "pyvista.UnstructuredGrid":
    """Strips, polygons and chains of lines are cut up, where no 3D cell needs them whole."""
    grid = leaf.cast_to_unstructured_grid()
    if not grid.n_cells:
        raise ValueError("The grid has cells, but no points; build it again.")
    types = grid.celltypes
    large = np.diff(_offsets(grid)) > 4
    uncut = np.isin(types, (_POLYLINE, _STRIP)) | (types == _POLYGON) & large
    return grid.triangulate() if uncut.any() and grid.GetMaxSpatialDimension() < 3 else grid


def _add_cells(listing: Listing, grid: "pyvista.UnstructuredGrid", first_node: int) -> np.ndarray:
    """Add a grid's cells, and return the number of each in the listing, or −1 for a ghost."""
    offsets = _offsets(grid)
    nodes = first_node + np.asarray(grid.cell_connectivity, int)
    sizes = np.diff(offsets)
    types = np.array(grid.celltypes)
    if len(types) != len(sizes) or (sizes < 0).any() or offsets[0] < 0 or offsets[-1] > len(nodes):
        raise ValueError("The grid's cells do not match their types and offsets; build it again.")
    if "vtkGhostType" in grid.cell_data:
        types[np.asarray(grid.cell_data["vtkGhostType"], int) & _GHOST != 0] = _EMPTY
    degrees = np.asarray(grid.cell_data.get("HigherOrderDegrees", np.ones((len(types), 3))))
    numbers = np.full(len(types), -1)
    for code, of_type in split_by(types):
        if code == _EMPTY:
            continue
        for size, where in split_by(sizes[of_type]):
            kind = FLAT.get(size) if code == _POLYGON else _KINDS.get(code)
            if kind is None:
                title = grid.GetCell(int(of_type[where[0]])).GetClassName()
                raise ValueError(
                    f"Cells of type {title} are not supported; use tetrahedra, pyramids, wedges "
                    "and hexahedra. PyVista's triangulate() cuts convex polyhedra into tetrahedra."
                )
            rows = rows_at(nodes, offsets[of_type[where]], size)
            if code in (_PIXEL, _VOXEL) and size == CORNERS[kind]:
                rows = rows[:, _IN_TURN[:size]]
            # Bézier's points lie off the cell, and degrees that differ by axis hide the order.
            uneven = np.ptp(degrees[of_type[where], : max(DIMENSIONS[kind], 1)], axis=1).any()
            listing.order = {} if code in _BEZIER or uneven else VTK
            numbers[of_type[where]] = listing.add(kind, rows)
    return numbers


def _joined(parts: list[CellArray]) -> CellArray:
    numbers, values = zip(*parts, strict=True)
    return CellArray(np.concatenate(numbers), np.concatenate(values))


def _join_blocks(listing: Listing, sizes: list[int]) -> None:
    """Each block has its own copy of a shared point. Two points of one block stay apart."""
    block = np.repeat(np.arange(len(sizes)), sizes)
    _, first, place = np.unique(listing.points, return_index=True, return_inverse=True, axis=0)
    first = first[place.ravel()]
    listing.renumber(np.where(block[first] == block, np.arange(len(block)), first))


def listing_of(grid: Grid) -> Listing:
    leaves = [(leaf, names) for leaf, names in _leaves(grid, ()) if leaf.n_cells]
    check_cells(sum(leaf.n_cells for leaf, _ in leaves), "The mesh")
    grids = [_unstructured(leaf) for leaf, _ in leaves]
    listing = Listing(np.vstack([np.zeros((0, 3)), *(np.asarray(part.points) for part in grids)]))
    first_node = 0
    pieces = defaultdict(list)  # of each array; its groups run through all blocks
    for part, (_, names) in zip(grids, leaves, strict=True):
        if not in_range(part.cell_connectivity, part.n_points):
            raise ValueError(f"A vertex index is out of range; there are {part.n_points} points.")
        numbers = _add_cells(listing, part, first_node)
        real = numbers >= 0
        for name in names:
            listing.groups[name].append(numbers[real])
        for key, array in part.cell_data.items():
            if array.ndim == 1:
                pieces[key].append(CellArray(numbers[real], np.asarray(array)[real]))
        for key, array in part.point_data.items():
            if array.dtype == bool and array.ndim == 1:
                listing.node_sets[key].append(first_node + np.flatnonzero(array))
        first_node += part.n_points
    name_by_arrays(listing, {key: _joined(parts) for key, parts in pieces.items()})
    if len(grids) > 1:
        _join_blocks(listing, [part.n_points for part in grids])
    return listing
