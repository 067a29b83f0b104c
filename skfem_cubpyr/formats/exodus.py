"""Read Exodus II, in classic netCDF or in HDF5. meshio's reader drops blocks and side sets."""

import io
import re
import warnings
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.io import netcdf_file

from .hdf5 import array_of
from .listing import DIMENSIONS, EDGES, FLAT, PATRAN, Listing, Name, corner_lists, in_range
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
    """The arrays of a file, whichever library has opened it."""

    keys: Collection[str]
    array: Callable[[str], np.ndarray]
    cell_type: Callable[[str], bytes]

    def __getitem__(self, key: str) -> np.ndarray:
        if key not in self.keys:
            raise ValueError(f"it has no variable {key}, so it is no Exodus mesh, or cut off.")
        return self.array(key)

    def names(self, prefix: str) -> list[Name]:
        """The names of the blocks or of one kind of sets; one with no name has its number."""
        ids = self[f"{prefix}_prop1"].ravel().tolist() if f"{prefix}_prop1" in self.keys else []
        if f"{prefix}_names" not in self.keys:
            return list(map(int, ids))
        pairs = zip(ids, self[f"{prefix}_names"], strict=False)
        return [name_of(row.tobytes()) or int(i) for i, row in pairs]

    def stored(self, prefix: str, stem: str) -> Iterator[tuple[Name, str]]:
        """The name of each block or set that is not empty, and the key of its members."""
        for i, name in enumerate(self.names(prefix), 1):
            if f"{stem}{i}" in self.keys:
                yield name, f"{stem}{i}"

    def indices(self, key: str) -> np.ndarray:
        """A variable of nodes, cells or sides, counted from 0."""
        return whole(self[key], key) - 1


def _add_blocks(listing: Listing, variables: _Variables) -> bool:
    """Add all cells, and return whether the type of every shell says that it is one."""
    nblocks = len(variables.names("eb"))
    stored = [int(key[7:]) for key in variables.keys if re.fullmatch(r"connect\d+", key)]
    if max(stored, default=0) > nblocks:
        raise ValueError(f"it lists {nblocks} blocks, but holds {max(stored)}. {CUT_OFF}")
    is_shell_certain = True
    for name, key in variables.stored("eb", "connect"):
        title = name_of(variables.cell_type(key)).upper()
        if title[:3] not in _KINDS:
            raise ValueError(f"Exodus cells of type {title!r} are not supported.")
        nodes = variables.indices(key)
        kind = _KINDS[title[:3]]
        if title.startswith("SHELL"):
            kind = FLAT.get(nodes.shape[-1], kind)
        shell = "SHELL" in title or (kind == "triangle" and listing.points.shape[1:] == (3,))
        is_shell_certain &= "SHELL" in title or not shell
        listing.add(kind, nodes, name, shell=shell and kind in EDGES)
    return is_shell_certain


def _name_side_sets(listing: Listing, variables: _Variables, is_shell_certain: bool) -> list[Name]:
    """Make groups of the side sets, and return those left out for holding faces of a 2D mesh."""
    is_flat = listing.dim < 3
    on_faces = []
    highest = 0
    for name, key in variables.stored("ss", "elem_ss"):
        cells = variables.indices(key).ravel()
        sides = variables.indices(key.replace("elem", "side")).ravel()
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
    axes = [variables[key] for key in ("coordx", "coordy", "coordz") if key in variables.keys]
    listing = Listing(np.array(axes or variables["coord"], dtype=float).T, PATRAN)
    is_shell_certain = _add_blocks(listing, variables)
    # Each kind of set has numbers of its own, so two that share one must be told apart.
    side_sets = {name for name in variables.names("ss") if isinstance(name, int)}
    node_sets = {name for name in variables.names("ns") if isinstance(name, int)}
    for number in sorted((side_sets | node_sets) & listing.groups.keys()):
        blocks = listing.by_block(np.concatenate(listing.groups[number]))
        if any(DIMENSIONS[block.kind] == listing.dim - 1 for block, _ in blocks):
            listing.groups[f"block {number}"] = listing.groups.pop(number)
    for name, key in variables.stored("els", "elem_els"):
        cells = variables.indices(key).ravel()
        if not in_range(cells, listing.ncells):
            raise ValueError(f"the set {name!r} lists a cell that does not exist. {CUT_OFF}")
        listing.groups[name if isinstance(name, str) else f"set {name}"].append(cells)
    on_faces = _name_side_sets(listing, variables, is_shell_certain)
    for name, key in variables.stored("ns", "node_ns"):
        own = f"node set {name}" if name in side_sets else name
        listing.node_sets[own].append(variables.indices(key).ravel())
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
