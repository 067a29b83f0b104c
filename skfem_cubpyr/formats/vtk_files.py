"""Read VTK's files: by meshio where it gets every cell, and else by VTK's own readers."""

import re
from contextlib import suppress
from importlib.util import find_spec
from math import prod
from pathlib import Path

import numpy as np

from .._runtime.settings import check_cells
from .._runtime.support import need
from . import grids, through_meshio
from .hdf5 import MAGIC, array_of, opened
from .listing import Listing
from .opening import CUT_OFF, MOST_GROWTH, plain_file

# By the type that an XML file states.
_EXTENSIONS = {
    b"UnstructuredGrid": ".vtu",
    b"PolyData": ".vtp",
    b"ImageData": ".vti",
    b"RectilinearGrid": ".vtr",
    b"StructuredGrid": ".vts",
    b"PUnstructuredGrid": ".pvtu",
    b"PImageData": ".pvti",
    b"PRectilinearGrid": ".pvtr",
    b"vtkMultiBlockDataSet": ".vtm",
    b"vtkPartitionedDataSet": ".vtpd",
}
# Of a note that another reader has left on an array, and of a file from a newer VTK.
_HARMLESS = re.compile(r"Could not locate key|[Ff]ile version.*reader")


def _claimed_cells(data: bytes, legacy: bool) -> list[int]:
    """The number of cells that each piece's header claims. Impossible sizes are refused."""
    if legacy:
        shapes = re.findall(rb"(?i)\nDIMENSIONS\s+(\d+)\s+(\d+)\s+(\d+)", data)
        steps = [[int(n) - 1 for n in shape] for shape in shapes]
        counts = re.findall(rb"(?i)\n(?:POINTS|CELLS|POLYGONS|CELL_TYPES) +(\d+) *(\d*)", data)
        listed = re.findall(rb"(?i)\nCELL_TYPES +(\d+)", data)
    else:
        extents = re.findall(rb"""WholeExtent=["']((?:\s*-?\d+){6})\s*["']""", data)
        ends = [[int(n) for n in re.findall(rb"-?\d+", extent)] for extent in extents]
        steps = [[b - a for a, b in zip(e[::2], e[1::2], strict=False)] for e in ends]
        counts = re.findall(rb"""NumberOf(?:Points|Cells|Polys|Tuples)=["']\s*(\d+)()""", data)
        listed = re.findall(rb"""NumberOfCells=["']\s*(\d+)""", data)
    cells = [*map(int, listed), *(prod(max(n, 1) for n in row) for row in steps)]
    check_cells(sum(cells), "The file")
    largest = max((int(n or 0) for pair in counts for n in pair), default=0)
    if largest > MOST_GROWTH * len(data):
        raise ValueError(f"its header claims {largest} items, which it cannot hold. {CUT_OFF}")
    return cells


def _check_hdf5_size(data: bytes) -> None:
    with opened(data) as root:
        grid = root["VTKHDF"]
        steps = np.diff(grid.attrs.get("WholeExtent", [0, 0]))[::2]
        cells = [prod(max(n, 1) for n in steps.tolist())]
        if "NumberOfCells" in grid:  # of each piece, at each time
            cells += array_of(grid["NumberOfCells"], len(data)).tolist()
    check_cells(max(cells), "The file")


def _read_by_vtk(file: Path, extension: str) -> Listing:
    library = need("pyvista", "vtk")
    catcher = library.VtkErrorCatcher(send_to_logging=False)
    with library.vtk_verbosity("off"), catcher:
        reader = library.get_reader(file, force_ext=extension).reader
        reader.Update()
    # Binary data that end too soon get only a warning, so warnings count as failures too.
    causes = [" ".join(event.alert.split()) for event in catcher.events]
    causes = [cause for cause in causes if not _HARMLESS.search(cause)]
    if causes:
        raise ValueError(
            f"VTK's own reader fails on it ({causes[0]}). Check that it is not cut off, and that "
            "any file that it lists is there."
        )
    return grids.listing_of(reader.GetOutputDataObject(0))


def _read_plain(data: bytes, file: Path) -> Listing:
    if data.startswith(MAGIC):
        _check_hdf5_size(data)
        return _read_by_vtk(file, ".vtkhdf")
    stated = re.search(rb"""<VTKFile[^>]*\stype=["'](\w+)""", data[:65536])
    legacy = data[:1024].lstrip().startswith(b"#")
    if stated is None and not legacy:
        raise ValueError(f"it states no type of grid. {CUT_OFF}")
    extension = ".vtk" if legacy or stated is None else _EXTENSIONS.get(stated[1])
    if extension is None:
        raise ValueError(
            "it is a collection or another kind of VTK file than a mesh. Open it with PyVista, "
            "and pass one grid."
        )
    cells = _claimed_cells(data, legacy)
    if extension in (".vtk", ".vtu") and len(cells) == 1 and b"vtkGhostType" not in data:
        with suppress(ValueError, ImportError):
            mesh, complaint = through_meshio.opened(file, extension[1:])
            versioned = any(block.type == through_meshio.VERSIONED for block in mesh.cells)
            doubtful = complaint or (versioned and find_spec("pyvista"))
            if not doubtful and sum(map(len, mesh.cells)) == cells[0]:
                return through_meshio.listing_of(mesh)
    return _read_by_vtk(file, extension)


def read(data: bytes, file: Path) -> Listing:
    with plain_file(file, data) as plain:
        return _read_plain(data, plain)
