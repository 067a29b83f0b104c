"""Our own mesh format: plain arrays in an ``.npz`` archive, as docs/files.md describes it."""

import io
import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from math import prod
from pathlib import Path

import numpy as np

from .._runtime.settings import check_cells, check_entries
from .._runtime.types import FilePath
from .._runtime.writing import replacing
from ..geometry.validity import checked_cells, checked_vertices, orientations
from ..reference.refdoms import REFDOMS
from ..reference.shape import MAX_FACETS, Shape, facets
from ..topology.bends import Bends
from ..topology.cells import Cells, index_type
from ..topology.mesh_data import Lineage, MeshData, Names, RedMesh, check_joined
from .opening import CUT_OFF, check_unpacked

Arrays = dict[str, np.ndarray]
_KEYS = {shape: ref.key for shape, ref in REFDOMS.items()}


def write_arrays(path: FilePath, arrays: Arrays, compress: bool = True) -> None:
    """As `np.savez_compressed` does, but at the quickest level of compression."""
    method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    with replacing(path) as file, zipfile.ZipFile(file, "w", method, compresslevel=1) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.save(entry, array, allow_pickle=False)


def packed_names(names: Names, prefix: str = "") -> Arrays:
    listed = {"boundaries": list(names.sides), "subdomains": list(names.cells)}
    arrays = {"names": np.array(json.dumps(listed))}
    for i, sides in enumerate(names.sides.values()):
        arrays[f"boundary_{i}"] = np.array(np.divmod(sides, MAX_FACETS))
    arrays |= {f"subdomain_{i}": cells for i, cells in enumerate(names.cells.values())}
    return {prefix + key: array for key, array in arrays.items()}


def packed_bends(bends: Bends | None) -> Arrays:
    return {} if bends is None else {"bend_ends": bends.ends, "bend_shifts": bends.shifts}


def unpacked_bends(arrays: Arrays, nvertices: int, dim: int = 3) -> Bends | None:
    if not {"bend_ends", "bend_shifts"} & arrays.keys():
        return None
    ends = checked_indices(arrays["bend_ends"], (2, -1), 0, nvertices)
    shifts = checked_reals(arrays["bend_shifts"], (dim, ends.shape[1]), "bend_shifts")
    return Bends.of([(ends, shifts)])


def packed_red(red: RedMesh, keys: Mapping[Shape, str], prefix: str = "") -> Arrays:
    """The entries of a red mesh; ``keys`` has a word for each type of cell."""
    arrays = {keys[shape]: t for shape, t in red.cells.blocks.items()}
    arrays |= {"midpoints": red.midpoints, "nvertices": np.array(red.npermanent)}
    arrays["parent"], arrays["facets"] = red.lineage
    return {f"{prefix}red_{key}": array for key, array in arrays.items()}


def packed(data: MeshData) -> Arrays:
    """The entries of a mesh."""
    arrays = {"p": data.p} | packed_names(data.names) | packed_bends(data.bends)
    arrays |= {f"cells_{REFDOMS[shape].key}": t for shape, t in data.cells.blocks.items()}
    if data.periodic:
        arrays["periodic"] = np.array(data.periodic)
    if data.red is not None:
        arrays |= packed_red(data.red, _KEYS)
    return arrays


class Archive:
    """An ``.npz`` file, whose arrays are checked by their headers before memory is taken."""

    def __init__(self, file: Path) -> None:
        self._data = file.read_bytes()
        self._shapes: dict[str, tuple[int, ...]] = {}
        self._sizes: dict[str, int] = {}
        npy = np.lib.format
        with self._opened() as archive:
            for member in archive.infolist():
                with archive.open(member) as stream:
                    first = npy.read_magic(stream) == (1, 0)
                    header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
                    shape, _, dtype = header(stream)
                if dtype.hasobject:
                    raise ValueError("it holds pickled objects, which save() never writes.")
                if prod(shape) * dtype.itemsize > member.file_size:
                    raise ValueError(f"{member.filename} claims more than it holds. {CUT_OFF}")
                self._shapes[member.filename] = shape
                self._sizes[member.filename] = member.file_size

    @contextmanager
    def _opened(self) -> Iterator[zipfile.ZipFile]:
        try:
            with zipfile.ZipFile(io.BytesIO(self._data)) as archive:
                yield archive
        except (zipfile.BadZipFile, zlib.error, EOFError) as error:
            raise ValueError(f"{error}. {CUT_OFF}") from error

    def _read(self, names: list[str]) -> Arrays:
        with self._opened() as archive:
            return {
                name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name), False)
                for name in names
            }

    def arrays(self) -> Arrays:
        """All entries but the fields."""
        names = [name for name in self._shapes if not name.startswith("field_")]
        blocks = [self._shapes[name] for name in names if name.startswith("cells_")]
        check_cells(sum(prod(shape[1:]) for shape in blocks), "The file")
        check_unpacked(sum(self._sizes[name] for name in names), len(self._data))
        return self._read(names)

    def fields(self, shape: tuple[int, ...], only: list[str] | None = None) -> Arrays:
        """The fields by name. Constants pack to almost nothing, so ``shape`` limits their size."""
        names = [name for name in self._shapes if name.startswith("field_")]
        names = names if only is None else [f"field_{name}.npy" for name in only]
        check_entries(len(names) * prod(shape), "The file")
        for name in names:
            if self._shapes[name] != shape or self._sizes[name] > 8 * prod(shape) + 4096:
                raise ValueError(f"{name} is not the {shape} numbers of its mesh. {CUT_OFF}")
        return {name.removeprefix("field_"): u for name, u in self._read(names).items()}


def checked_indices(
    array: np.ndarray, shape: tuple[int, ...], low: int, high: int | np.ndarray
) -> np.ndarray:
    """``array``, checked for its shape (−1 is any length) and for ``low <= array < high``."""
    fits = array.ndim == len(shape) and all(
        n in (-1, m) for n, m in zip(shape, array.shape, strict=True)
    )
    if not fits or array.dtype.kind != "i" or ((array < low) | (array >= high)).any():
        raise ValueError(f"an index array is out of range or of the wrong shape. {CUT_OFF}")
    return array


def checked_reals(array: np.ndarray, shape: tuple[int, ...], name: str = "an array") -> np.ndarray:
    """``array``, checked to be finite and of this shape."""
    if array.dtype.kind != "f" or array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f"{name} is not finite or of the wrong shape. {CUT_OFF}")
    return array


def _cells(arrays: Arrays, nvertices: int) -> Cells:
    keys = {ref: f"cells_{ref.key}" for ref in REFDOMS.values()}
    blocks = {ref: arrays[key] for ref, key in keys.items() if key in arrays}
    return checked_cells(blocks, nvertices)


def unpacked_red(
    arrays: Arrays, keys: Mapping[Shape, str], nvertices: int, ncells: int, prefix: str = ""
) -> RedMesh | None:
    """The red mesh of a mesh of this size, if there is one."""
    prefix += "red_"
    if not any(key.startswith(prefix) for key in arrays):
        return None
    npermanent = int(checked_indices(arrays[f"{prefix}nvertices"], (), 1, nvertices + 1))
    blocks = {}
    for shape, key in keys.items():
        if prefix + key in arrays:
            t = checked_indices(arrays[prefix + key], (shape.nverts, -1), 0, npermanent)
            blocks[shape] = np.ascontiguousarray(t, index_type(nvertices))
    cells = Cells(blocks)
    parent = checked_indices(arrays[f"{prefix}parent"], (ncells,), 0, len(cells))
    on = checked_indices(arrays[f"{prefix}facets"], (ncells, MAX_FACETS), -1, MAX_FACETS)
    midpoints = checked_indices(arrays[f"{prefix}midpoints"], (3, -1), 0, npermanent)
    return RedMesh(cells, midpoints, npermanent, Lineage(parent, on))


def check_version(arrays: Arrays, newest: int) -> None:
    if arrays["version"].tolist() not in range(1, newest + 1):
        raise ValueError(
            f"it has format version {arrays['version']}, newer than the version {newest} that "
            "this release reads. Upgrade skfem-cubpyr."
        )


def unpacked_names(
    arrays: Arrays, counts: list[int], nfacets: list[int], prefix: str = ""
) -> Names:
    """Names, checked against the number of cells of each type and their numbers of facets."""
    listed = json.loads(str(arrays[f"{prefix}names"]))
    names = Names({}, {})
    ncells = sum(counts)
    for i, name in enumerate(listed["boundaries"]):
        sides = arrays[f"{prefix}boundary_{i}"]
        cell, local = checked_indices(sides, (2, -1), 0, max(ncells, MAX_FACETS))
        checked_indices(cell, (-1,), 0, ncells)
        kinds = np.searchsorted(np.cumsum(counts), cell, "right")
        checked_indices(local, (-1,), 0, np.take(nfacets, kinds))
        names.sides[name] = MAX_FACETS * cell.astype(np.int64) + local
    for i, name in enumerate(listed["subdomains"]):
        names.cells[name] = checked_indices(arrays[f"{prefix}subdomain_{i}"], (-1,), 0, ncells)
    return names


def periodic_axes(arrays: Arrays) -> tuple[int, ...]:
    axes = checked_indices(arrays.get("periodic", np.zeros(0, int)), (-1,), 0, 4)
    return tuple(np.unique(axes).tolist())


def unpacked(arrays: Arrays) -> MeshData:
    """The mesh of some entries, checked."""
    p = checked_vertices(arrays["p"])
    cells = _cells(arrays, p.shape[1])
    counts = cells.counts()
    names = unpacked_names(arrays, list(counts.values()), [len(facets(shape)) for shape in counts])
    red = unpacked_red(arrays, _KEYS, p.shape[1], len(cells))
    bends = unpacked_bends(arrays, p.shape[1])
    data = MeshData(p, cells, names, red, periodic=periodic_axes(arrays), bends=bends)
    orientations(data)
    return check_joined(data)
