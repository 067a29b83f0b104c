"""Read Exodus II, in classic netCDF or in HDF5. meshio's reader drops blocks and side sets."""

import io
import re
import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import count
from typing import TYPE_CHECKING

import numpy as np
from scipy.io import netcdf_file

from .hdf5 import array_of
from .listing import DIMENSIONS, EDGES, FLAT, PATRAN, Listing, Name, corner_lists
from .opening import CUT_OFF
from .text import check_count, name_of, whole

if TYPE_CHECKING:
    import h5py

_KINDS = {
    "TET": "tetra",
    "PYR": "pyramid",
    "WED": "wedge",
    "HEX": "hexahedron",
    "TRI": "triangle",
    "QUA": "quad",
    "SHE": "quad",
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD"), "line"),
    **dict.fromkeys(("SPH", "CIR", "NOD", "POI"), "vertex"),
}
# What else has names: blocks and sets of edges and of faces.
_UNREAD = {"ed": "edge block", "fa": "face block", "es": "edge set", "fs": "face set"}
_SIDES = EDGES | {
    "tetra": corner_lists("013 123 032 021"),
    "pyramid": corner_lists("014 124 234 304 0321"),
    "wedge": corner_lists("0143 1254 0352 021 345"),
    "hexahedron": corner_lists("0154 1265 2376 3047 0321 4567"),
}


@dataclass
class _Variables:
    keys: Collection[str]
    array: Callable[[str], np.ndarray]
    cell_type: Callable[[str], bytes]

    def __getitem__(self, key: str) -> np.ndarray:
        if key not in self.keys:
            raise ValueError(f"it has no variable {key}, so it is no Exodus mesh, or cut off.")
        return self.array(key)

    def names(self, prefix: str) -> list[Name]:
        """Of the blocks, or of one kind of sets."""
        ids = self[f"{prefix}_prop1"].ravel().tolist() if f"{prefix}_prop1" in self.keys else []
        if f"{prefix}_names" not in self.keys:
            return list(map(int, ids))
        pairs = zip(ids, self[f"{prefix}_names"], strict=False)
        return [name_of(row.tobytes()) or int(i) for i, row in pairs]

    def indices(self, key: str, where: str) -> np.ndarray:
        """Counted from 0."""
        return whole(self[key], where) - 1


def _name_side_sets(listing: Listing, variables: _Variables, is_shell_certain: bool) -> list[Name]:
    """Returns those that are left out, since they hold the faces of a 2D mesh."""
    is_flat = all(DIMENSIONS[block.kind] < 3 for block in listing.blocks)
    on_faces = []
    highest = 0
    for i, name in zip(count(1), variables.names("ss")):
        if f"elem_ss{i}" not in variables.keys:
            continue
        cells = variables.indices(f"elem_ss{i}", "a side set").ravel()
        sides = variables.indices(f"side_ss{i}", "a side set").ravel()
        check_count(cells.size, sides.size, f"sides in {name!r}")
        of_shells = [sides[where] for block, where in listing.by_block(cells) if block.shell]
        highest = max([highest, *map(np.max, of_shells)])
        if is_flat and any(part.min() < 2 for part in of_shells):
            on_faces.append(name)
        else:
            listing.name_sides(name, cells, sides, _SIDES)
    if on_faces and not is_shell_certain and highest < 3:
        raise ValueError(
            "its triangles have three coordinates, so their sides 1 and 2 are their faces; but its "
            "side sets may as well mean edges. For edges, write the mesh with two coordinates, and "
            "for faces, with the type TRISHELL3."
        )
    if on_faces:
        warnings.warn(
            f"The side sets {on_faces} hold faces of this 2D mesh, and are left out. Its two flat "
            "sides are the wall 'faces'.",
            stacklevel=2,
        )
    return on_faces


def _listed(variables: _Variables) -> Listing:
    keys = variables.keys
    axes = [variables[key] for key in ("coordx", "coordy", "coordz") if key in keys]
    listing = Listing(np.array(axes or variables["coord"], dtype=float).T, PATRAN)
    blocks = variables.names("eb")
    stored = [int(key[7:]) for key in keys if re.fullmatch(r"connect\d+", key)]
    if max(stored, default=0) > len(blocks):
        raise ValueError(f"it lists {len(blocks)} blocks, but holds {max(stored)}. {CUT_OFF}")
    is_shell_certain = True
    for i, name in zip(count(1), blocks):
        if f"connect{i}" in keys:
            title = name_of(variables.cell_type(f"connect{i}")).upper()
            if title[:3] not in _KINDS:
                raise ValueError(f"Exodus cells of type {title!r} are not supported.")
            nodes = variables.indices(f"connect{i}", f"connect{i}")
            kind = _KINDS[title[:3]]
            if title.startswith("SHELL"):
                kind = FLAT.get(nodes.shape[-1], kind)
            shell = "SHELL" in title or (kind == "triangle" and listing.points.shape[1:] == (3,))
            is_shell_certain &= "SHELL" in title or not shell
            listing.add(kind, nodes, name, shell=shell and kind in EDGES)
    ncells = listing.ncells
    for i, name in zip(count(1), variables.names("els")):
        if f"elem_els{i}" in keys:
            cells = variables.indices(f"elem_els{i}", "an element set").ravel()
            if cells.size and not 0 <= cells.min() <= cells.max() < ncells:
                raise ValueError(f"the set {name!r} lists a cell that does not exist. {CUT_OFF}")
            # Its number may be a block's too.
            listing.groups[name if isinstance(name, str) else f"set {name}"].append(cells)
    on_faces = _name_side_sets(listing, variables, is_shell_certain)
    for i, name in zip(count(1), variables.names("ns")):
        if f"node_ns{i}" in keys:
            listing.node_sets[name].append(variables.indices(f"node_ns{i}", "a node set").ravel())
    declared = (name for key in ("eb", "ss", "ns", "els") for name in variables.names(key))
    listing.expect(name for name in declared if isinstance(name, str) and name not in on_faces)
    listing.lost += [f"{what} {n}" for key, what in _UNREAD.items() for n in variables.names(key)]
    return listing


def read_classic(data: bytes) -> Listing:
    if data.startswith(b"CDF\5"):
        raise ValueError("netCDF's format CDF-5 is not supported; convert it with nccopy -k nc4.")
    try:
        with np.errstate(all="ignore"), netcdf_file(io.BytesIO(data), mmap=False) as file:
            found = dict(file.variables)
    except Exception as error:  # SciPy raises whatever the bytes lead to
        raise ValueError(f"its netCDF structure is broken ({error!r}). {CUT_OFF}") from None

    def cell_type(key: str) -> bytes:
        return bytes(getattr(found[key], "elem_type", b""))

    return _listed(_Variables(found, lambda key: found[key].data, cell_type))


def read_hdf5(root: "h5py.File", size: int) -> Listing:
    def cell_type(key: str) -> bytes:
        title = root[key].attrs["elem_type"]
        return title.encode() if isinstance(title, str) else bytes(title)

    return _listed(_Variables(set(root), lambda key: array_of(root[key], size), cell_type))
