"""Meshes that meshio has read, and the formats that are left to it."""

import io
import re
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._runtime.support import need
from .cell_arrays import CellArray, name_by_arrays
from .listing import CORNERS, DIMENSIONS, VTK, Listing, Name, refuse_axisymmetric
from .text import name_of

if TYPE_CHECKING:
    import meshio

_VTK_KINDS = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}
VERSIONED = "VTK_LAGRANGE_HEXAHEDRON"  # whose order depends on a version that meshio drops
# Complaints of what holds no cells: Medit's other keywords, and the tags and zones of others.
_HARMLESS = re.compile(
    r"doesn't know Gmf(?!(Triangles|Quadrilaterals|Tetrahedra|Pyramids|Prisms|Hexahedra|Poly))"
    r"|tag data|Unknown entry|Zone specification"
)
_KRATOS_AXISYMMETRIC = re.compile(rb"(?i)Begin Elements\s+(\w*axisym\w*)")
_TECPLOT_ZONE = re.compile(rb"(?im)^[ \t]*ZONE\b")


def _kind(cells: "meshio.CellBlock") -> str:
    kind = cells.type.rstrip("0123456789").lower().removeprefix("vtk_lagrange_")
    kind = _VTK_KINDS.get(kind, kind)
    if kind not in CORNERS and cells.dim >= 2:
        raise ValueError(
            f"Cells of type {cells.type} are not supported; use tetrahedra, pyramids, wedges and "
            "hexahedra."
        )
    return kind if kind in CORNERS else "vertex"


def _name_by_sets(listing: Listing, mesh: "meshio.Mesh", numbers: list[np.ndarray]) -> None:
    for name, members in mesh.cell_sets.items():
        if name.startswith("gmsh:"):
            continue
        # meshio counts the members of FLAC3D's groups through all blocks.
        through = "cell_ids" in mesh.cell_data and name.startswith(("zone:", "face:"))
        found = [
            (block, np.asarray(rows, dtype=int) - (block[0] if through else 0))
            for block, rows in zip(numbers, members, strict=False)
            if rows is not None and len(rows) and len(block)
        ]
        if any(rows.min() < 0 or rows.max() >= len(block) for block, rows in found):
            listing.lost.append(name)
        else:
            listing.groups[name] += [block[rows] for block, rows in found]
    for name, nodes in mesh.point_sets.items():
        listing.node_sets[name].append(np.asarray(nodes, dtype=int))


def listing_of(mesh: "meshio.Mesh") -> Listing:
    listing = Listing(np.asarray(mesh.points))
    kinds = [_kind(cells) for cells in mesh.cells]
    numbers = []
    for kind, block in zip(kinds, mesh.cells, strict=True):
        listing.order = {} if block.type == VERSIONED else VTK
        numbers.append(listing.add(kind, np.asarray(block.data)))
    physical = mesh.cell_data.get("gmsh:physical", ())
    keys = {name: np.ravel(value).tolist() for name, value in mesh.field_data.items()}
    for kind, cells, tags in zip(kinds, numbers, physical, strict=False):
        names: dict[int, list[Name]] = {0: []}
        names |= {key[0]: [name] for name, key in keys.items() if key[1:] == [DIMENSIONS[kind]]}
        listing.name_by_tags(cells, np.ravel(tags).astype(np.int64), names)
    _name_by_sets(listing, mesh, numbers)
    arrays = {
        key: np.concatenate([np.ravel(part) for part in parts])
        for key, parts in mesh.cell_data.items()
        if len(parts)
    }
    cells = np.arange(listing.ncells)
    name_by_arrays(listing, {key: CellArray(cells, values) for key, values in arrays.items()})
    return listing


def opened(file: Path, file_format: str | None = None) -> tuple["meshio.Mesh", str]:
    """The mesh, and what meshio complained of."""
    library = need("meshio", "files")
    said = io.StringIO()
    try:
        with redirect_stdout(said), redirect_stderr(said):
            mesh = library.read(file, file_format)
    except ImportError:
        raise
    except (Exception, SystemExit) as error:  # meshio exits on some files, and raises anything
        cause = " ".join(said.getvalue().split()) or f"{type(error).__name__}: {error}"
        raise ValueError(
            f"it is in an unknown format, or meshio fails on it ({cause}). If pyvista.read "
            "opens it, pass that grid as the space."
        ) from None
    return mesh, " ".join(said.getvalue().split())


def read(file: Path, data: bytes) -> Listing:
    if file.suffix.lower() == ".mdpa" and (match := _KRATOS_AXISYMMETRIC.search(data)):
        refuse_axisymmetric(name_of(match[1]))
    if file.suffix.lower() in (".dat", ".tec") and len(_TECPLOT_ZONE.findall(data)) > 1:
        raise ValueError(
            "it has several zones, and meshio reads only Tecplot's first. Open it with "
            f"pyvista.read({str(file)!r}, force_ext='.dat'), and pass that grid as the space."
        )
    mesh, said = opened(file)
    complaints = [complaint.strip() for complaint in said.split("Warning:") if complaint.strip()]
    for complaint in complaints:
        if not _HARMLESS.search(complaint):
            raise ValueError(
                f"meshio may not have read all of it ({complaint}). Write it in another format; "
                "for Medit, as text."
            )
    if complaints:
        message = f"meshio has read the cells, but not all else: {' '.join(complaints)}"
        warnings.warn(message, stacklevel=2)
    return listing_of(mesh)
