"""Bring a 3D mesh, from scikit-fem, meshio or a file, into the one form that extrusion takes."""

import io
import os
import warnings
from collections import defaultdict
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from skfem import Mesh
from skfem.refdom import RefHex, RefTet

from .._support import need
from .._types import FilePath
from ..formats import gmsh
from ..formats.gmsh import Block
from ..formats.opening import contents, reading
from ..topology.cells import mask_of, number_columns, sorted_rows

if TYPE_CHECKING:
    import meshio

SpaceInput: TypeAlias = "FilePath | Mesh | meshio.Mesh"

# The corners in VTK's order, picked so that cubes and squares come in binary order.
_SOLIDS = {
    "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6],
    "wedge": [0, 1, 2, 3, 4, 5],
    "pyramid": [0, 1, 3, 2, 4],
    "tetra": [0, 1, 2, 3],
}
_SURFACES = {"quad": 4, "triangle": 3}


class SpaceMesh(NamedTuple):
    """A 3D mesh with no unused vertex and no repeated cell; cells are numbered type by type."""

    p: np.ndarray  # (3, nvertices)
    cells: dict[str, np.ndarray]  # (nverts, ncells)
    surfaces: dict[str, np.ndarray]  # (4, nfaces), as `face_keys` writes them
    subdomains: dict[str, np.ndarray]
    kept: np.ndarray  # a mask of the user's vertices that are in a cell


def face_keys(verts: np.ndarray) -> np.ndarray:
    """Triangles or squares as four rows: the vertices counted from 1, and 0 for a missing one."""
    return np.pad(verts.astype(np.int64) + 1, [(0, 4 - len(verts)), (0, 0)])


def _from_host(mesh: Mesh) -> tuple[np.ndarray, list[Block]]:
    if mesh.refdom not in (RefHex, RefTet):
        raise ValueError(
            f"A {type(mesh).__name__} ({mesh.dim()}D) cannot be extruded; space must be a 3D mesh: "
            "a MeshHex, a MeshTet, a meshio.Mesh or a file."
        )
    if mesh.elem.edge_dofs:
        _warn_of_curves()
    if not np.array_equal(mesh.dofs.element_dofs[: len(mesh.t)], mesh.t):
        raise ValueError("A periodic or discontinuous mesh cannot be extruded; use a plain one.")
    solid, surface, t = "tetra", "triangle", mesh.t.T
    if mesh.refdom is RefHex:
        binary = np.argsort([1, 2, 4] @ RefHex.p)
        solid = "hexahedron"
        surface = "quad"
        t = t[:, binary[_SOLIDS["hexahedron"]]]
    blocks = [Block(solid, t, None)]
    blocks += [Block(solid, t[ix], name) for name, ix in (mesh.subdomains or {}).items()]
    blocks += [
        Block(surface, mesh.facets.T[ix], name) for name, ix in (mesh.boundaries or {}).items()
    ]
    return mesh.p.T, blocks


def _from_meshio(mesh: "meshio.Mesh") -> tuple[np.ndarray, list[Block]]:
    if any(key.startswith("skfem:") for key in mesh.cell_data):
        return _from_host(need("skfem.io.meshio", "files").from_meshio(mesh))
    names = {tuple(np.ravel(value).tolist()): name for name, value in mesh.field_data.items()}
    blocks = []
    for i, cells in enumerate(mesh.cells):
        kind = cells.type.rstrip("0123456789")
        nodes = cells.data
        if cells.dim >= 2 and kind not in (*_SOLIDS, *_SURFACES):
            raise ValueError(
                f"Cells of type {cells.type} cannot be extruded; use {', '.join(_SOLIDS)}."
            )
        blocks.append(Block(kind, nodes, None))
        if "gmsh:physical" in mesh.cell_data:
            groups = np.ravel(mesh.cell_data["gmsh:physical"][i]).astype(int)
            for group in np.unique(groups[groups != 0]).tolist():
                blocks.append(
                    Block(kind, nodes[groups == group], names.get((group, cells.dim), str(group)))
                )
        for name, members in mesh.cell_sets.items():
            if not name.startswith("gmsh:") and members[i] is not None and len(members[i]):
                blocks.append(Block(kind, nodes[np.asarray(members[i], dtype=int)], name))
    return mesh.points, blocks


def _from_file(file: Path) -> tuple[np.ndarray, list[Block]]:
    data = contents(file)
    if gmsh.is_gmsh(data):
        return gmsh.read(data)
    library = need("meshio", "files")
    said = io.StringIO()
    try:
        with redirect_stdout(said), redirect_stderr(said):
            mesh = library.read(file)
    except (Exception, SystemExit) as error:  # meshio exits on some files, and raises anything
        cause = " ".join(said.getvalue().split()) or f"{type(error).__name__}: {error}"
        raise ValueError(f"it is cut off, damaged or in an unknown format ({cause}).") from None
    if said.getvalue().strip():
        warnings.warn(f"meshio: {' '.join(said.getvalue().split())}", stacklevel=4)
    return _from_meshio(mesh)


def _warn_of_curves() -> None:
    warnings.warn(
        "The mesh has second-order cells. They are read by their corners, as straight-sided cells.",
        stacklevel=5,
    )


def _gathered(points: np.ndarray, blocks: list[Block]) -> SpaceMesh:
    solids = [block for block in blocks if block.type in _SOLIDS and len(block.nodes)]
    if not solids or points.shape[1:] != (3,):
        flat = points.shape[1:] != (3,) or not len(points) or (np.ptp(points, axis=0) == 0).any()
        raise ValueError(
            f"The mesh has no 3D cells: it is a {'2D' if flat else 'surface'} mesh. Mesh the "
            "volume; in Gmsh, also put the volume in a physical group."
        )
    if any(b.nodes.size and not 0 <= b.nodes.min() <= b.nodes.max() < len(points) for b in blocks):
        raise ValueError(f"A cell has a vertex index out of range; there are {len(points)} points.")
    if any(block.nodes.shape[1] > len(_SOLIDS[block.type]) for block in solids):
        _warn_of_curves()
    cells = {}
    members = defaultdict(list)
    start = 0
    for kind, corners in _SOLIDS.items():
        mine = [block for block in solids if block.type == kind]
        if not mine:
            continue
        t = np.hstack([block.nodes[:, corners].T for block in mine])
        _, first, number = np.unique(number_columns(sorted_rows(t))[0], True, True)
        cells[kind] = t[:, np.sort(first)]
        number = start + first.argsort().argsort()[number]
        for block in mine:
            members[block.name].append(number[: len(block.nodes)])
            number = number[len(block.nodes) :]
        start += len(first)
    kept = mask_of(np.concatenate([t.ravel() for t in cells.values()]), len(points))
    used = np.flatnonzero(kept)
    if not np.isfinite(points[used]).all():
        raise ValueError("A vertex of the 3D mesh is NaN or infinite; all must be finite.")
    vertex = np.full(len(points), len(used))  # a face on an unused vertex matches no cell's face
    vertex[used] = np.arange(len(used))
    faces = defaultdict(list)
    for block in blocks:
        if block.type in _SURFACES and block.name is not None:
            faces[block.name].append(face_keys(vertex[block.nodes[:, : _SURFACES[block.type]].T]))
    return SpaceMesh(
        np.array(points[used].T, dtype=float),
        {kind: vertex[t] for kind, t in cells.items()},
        {name: np.hstack(keys) for name, keys in faces.items()},
        {name: np.unique(np.concatenate(ix)) for name, ix in members.items() if name is not None},
        kept,
    )


def as_space(space: SpaceInput) -> SpaceMesh:
    """A user's 3D mesh, in any of the accepted forms."""
    if isinstance(space, (str, os.PathLike)):
        with reading(space) as file:
            return _gathered(*_from_file(file))
    if isinstance(space, Mesh):
        return _gathered(*_from_host(space))
    if hasattr(space, "cell_sets"):
        return _gathered(*_from_meshio(space))
    raise TypeError(
        f"space must be a MeshHex, a MeshTet, a meshio.Mesh or a path, not {type(space).__name__}."
    )
