"""Our own mesh format: plain arrays in an ``.npz`` archive, as docs/files.md describes it."""

import json
import zipfile
import zlib
from math import prod
from pathlib import Path

import numpy as np

from .._support import replacing
from .._types import FilePath
from ..geometry.validity import checked_cells, checked_vertices, orientations
from ..reference.refdoms import REFDOMS
from ..reference.shape import MAX_FACETS, SHAPES, facets
from ..topology.cells import Cells
from ..topology.mesh_data import Lineage, MeshData, Names, RedMesh
from . import mfem
from .opening import CUT_OFF, contents, reading

FORMAT, VERSION = "skfem-cubpyr mesh", 1


def save(data: MeshData, path: FilePath) -> None:
    if Path(path).suffix.lower() != ".npz":
        raise ValueError(
            f"A 4D mesh is saved as .npz, and {Path(path).name!r} has another extension. For "
            "ParaView, use save_time_series."
        )
    names = {"boundaries": list(data.names.sides), "subdomains": list(data.names.cells)}
    arrays = {"format": np.array(FORMAT), "version": np.array(VERSION), "p": data.p}
    arrays["names"] = np.array(json.dumps(names))
    arrays |= {f"cells_{REFDOMS[shape].key}": t for shape, t in data.cells.blocks.items()}
    for i, sides in enumerate(data.names.sides.values()):
        arrays[f"boundary_{i}"] = np.array(np.divmod(sides, MAX_FACETS))
    arrays |= {f"subdomain_{i}": cells for i, cells in enumerate(data.names.cells.values())}
    if data.red is not None:
        arrays |= {f"red_{REFDOMS[shape].key}": t for shape, t in data.red.cells.blocks.items()}
        arrays["red_midpoints"] = data.red.midpoints
        arrays["red_nvertices"] = np.array(data.red.npermanent)
        arrays["red_parent"], arrays["red_facets"] = data.red.lineage
    with replacing(path) as temporary, temporary.open("wb") as stream:
        np.savez_compressed(stream, **arrays)  # type: ignore[arg-type]


def _arrays(file: Path) -> dict[str, np.ndarray]:
    """The archive's arrays, each checked against its header before memory is taken for it."""
    arrays = {}
    npy = np.lib.format
    try:
        with zipfile.ZipFile(file) as archive:
            for member in archive.infolist():
                with archive.open(member) as stream:
                    first = npy.read_magic(stream) == (1, 0)
                    header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
                    shape, _, dtype = header(stream)
                    if dtype.hasobject:
                        raise ValueError("it holds pickled objects, which save() never writes.")
                    if prod(shape) * dtype.itemsize > member.file_size:
                        raise ValueError(f"{member.filename} claims more than it holds. {CUT_OFF}")
                    stream.seek(0)
                    arrays[member.filename.removesuffix(".npy")] = npy.read_array(stream, False)
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise ValueError(f"{error}. {CUT_OFF}") from error
    return arrays


def _indices(
    array: np.ndarray, shape: tuple[int, ...], low: int, high: int | np.ndarray
) -> np.ndarray:
    """``array``, checked for its shape (−1 is any length) and for ``low <= array < high``."""
    fits = array.ndim == len(shape) and all(
        n in (-1, m) for n, m in zip(shape, array.shape, strict=True)
    )
    if not fits or array.dtype.kind != "i" or ((array < low) | (array >= high)).any():
        raise ValueError(f"an index array is out of range or of the wrong shape. {CUT_OFF}")
    return array


def _cells(arrays: dict[str, np.ndarray], prefix: str, nvertices: int) -> Cells:
    keys = {ref: f"{prefix}_{ref.key}" for ref in REFDOMS.values()}
    return checked_cells(
        {ref: arrays[key] for ref, key in keys.items() if key in arrays}, nvertices
    )


def _red(arrays: dict[str, np.ndarray], nvertices: int, ncells: int) -> RedMesh:
    npermanent = int(_indices(arrays["red_nvertices"], (), 1, nvertices + 1))
    cells = _cells(arrays, "red", npermanent)
    parent = _indices(arrays["red_parent"], (ncells,), 0, len(cells))
    on = _indices(arrays["red_facets"], (ncells, MAX_FACETS), -1, MAX_FACETS)
    midpoints = _indices(arrays["red_midpoints"], (3, -1), 0, npermanent)
    return RedMesh(cells, midpoints, npermanent, Lineage(parent, on))


def _mesh(arrays: dict[str, np.ndarray]) -> MeshData:
    if str(arrays.get("format")) != FORMAT:
        raise ValueError("it is no mesh that MeshHybrid4D.save wrote.")
    if arrays["version"].tolist() != VERSION:
        raise ValueError(
            f"it has format version {arrays['version']}, newer than the version {VERSION} that "
            "this release reads. Upgrade skfem-cubpyr."
        )
    p = checked_vertices(arrays["p"])
    cells = _cells(arrays, "cells", p.shape[1])
    listed = json.loads(str(arrays["names"]))
    names = Names({}, {})
    nfacets = np.array([len(facets(shape)) for shape in SHAPES])
    for i, name in enumerate(listed["boundaries"]):
        cell, local = _indices(arrays[f"boundary_{i}"], (2, -1), 0, max(len(cells), MAX_FACETS))
        _indices(cell, (-1,), 0, len(cells))
        _indices(local, (-1,), 0, nfacets[cells.kinds(cell)])
        names.sides[name] = MAX_FACETS * cell.astype(np.int64) + local
    for i, name in enumerate(listed["subdomains"]):
        names.cells[name] = _indices(arrays[f"subdomain_{i}"], (-1,), 0, len(cells))
    refined = any(key.startswith("red_") for key in arrays)
    data = MeshData(p, cells, names, _red(arrays, p.shape[1], len(cells)) if refined else None)
    orientations(data)
    return data


def load(path: FilePath) -> MeshData:
    """Read our format or MFEM's, going by the file's contents."""
    with reading(path) as file:
        with file.open("rb") as stream:
            zipped = stream.read(2) == b"PK"
        if not zipped:
            return mfem.read(contents(file))
        try:
            return _mesh(_arrays(file))
        except KeyError as error:
            raise ValueError(f"the entry {error} is missing. {CUT_OFF}") from None
