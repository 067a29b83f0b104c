"""Read Salome's MED format, versions 2 to 4.

meshio's reader takes only files of one mesh, and fails on some that hold fields.
"""

from typing import TYPE_CHECKING

import numpy as np

from .hdf5 import array_of
from .listing import VTK, Listing, Name, split_by
from .opening import CUT_OFF
from .text import check_count, name_of, whole

if TYPE_CHECKING:
    import h5py

_TYPES = {
    key: (kind, nnodes)
    for kind, sizes in {
        "vertex": {"PO1": 1},
        "line": {"SE2": 2, "SE3": 3, "SE4": 4},
        "triangle": {"TR3": 3, "TR6": 6, "TR7": 7},
        "quad": {"QU4": 4, "QU8": 8, "QU9": 9},
        "tetra": {"TE4": 4, "T10": 10},
        "pyramid": {"PY5": 5, "P13": 13},
        "wedge": {"PE6": 6, "P15": 15, "P18": 18},
        "hexahedron": {"HE8": 8, "H20": 20, "H27": 27},
    }.items()
    for key, nnodes in sizes.items()
}
_ORDER = VTK | {"hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37 02 05 16 27 07 46 06"}
_NAME_LENGTH = 80
_CYLINDRICAL, _SPHERICAL = 1, 2


def _chosen(meshes: list[str], name: str | None) -> str:
    if name is None and len(meshes) == 1:
        return meshes[0]
    if name not in meshes:
        raise ValueError(f"it holds the meshes {meshes}; choose one with name=.")
    return name


def _families(root: "h5py.Group | None", part: str, size: int) -> dict[int, list[Name]]:
    """The groups of each family. A family is the cells or nodes that are in the same groups."""
    found: dict[int, list[Name]] = {0: []}
    if root is None or part not in root:
        return found
    for family in root[part].values():
        raw = array_of(family["GRO/NOM"], size).tobytes() if "GRO" in family else b""
        pieces = (raw[i : i + _NAME_LENGTH] for i in range(0, len(raw), _NAME_LENGTH))
        found[int(family.attrs["NUM"])] = [name for name in map(name_of, pieces) if name]
    return found


def _cartesian(x: np.ndarray, mesh: "h5py.Group") -> np.ndarray:
    """Of points ``(dim, n)`` in the mesh's frame: r, θ, z; or r, θ from the z axis, and φ."""
    frame = int(mesh.attrs.get("REP", 0))
    if frame not in (_CYLINDRICAL, _SPHERICAL):
        return x
    units = np.bytes_(mesh.attrs.get("UNI", b"")).lower()
    angles = np.radians(x[1:]) if b"deg" in units else x[1:]
    if frame == _CYLINDRICAL or len(x) == 2:
        radius, azimuth, height = x[0], angles[0], x[2:]
    else:
        radius, azimuth, height = x[0] * np.sin(angles[0]), angles[1], x[0] * np.cos(angles[0])
    return np.vstack([radius * np.cos(azimuth), radius * np.sin(azimuth), height])


def read(root: "h5py.File", size: int, name: str | None) -> Listing:
    name = _chosen(list(root["ENS_MAA"]), name)
    mesh = root["ENS_MAA"][name]
    if mesh.attrs.get("TYP", 0):
        raise ValueError("a structured MED grid is not supported; export it as unstructured.")
    families = mesh.get("FAS") or root.get(f"FAS/{name}")
    step = mesh if "NOE" in mesh else mesh[min(mesh, default="NOE")]
    dim = int(mesh.attrs.get("ESP", mesh.attrs["DIM"]))
    coordinates = array_of(step["NOE/COO"], size)
    if dim not in (2, 3) or coordinates.size % dim:
        raise ValueError(f"its coordinates are not those of a 2D or 3D mesh. {CUT_OFF}")
    listing = Listing(_cartesian(coordinates.reshape(dim, -1), mesh).T, _ORDER)
    of_cells = _families(families, "ELEME", size)
    for key, cells in step["MAI"].items():
        if key not in _TYPES or "NOD" not in cells:
            raise ValueError(f"MED's cells {key}, such as polyhedra, are not supported.")
        kind, nnodes = _TYPES[key]
        nodes = whole(array_of(cells["NOD"], size), key).reshape(nnodes, -1).T - 1
        numbers = listing.add(kind, nodes)
        if "FAM" in cells:
            tags = array_of(cells["FAM"], size).ravel()
            check_count(len(tags), len(numbers), f"cells {key}")
            listing.name_by_tags(numbers, tags, of_cells if any(of_cells.values()) else {0: []})
    of_nodes = _families(families, "NOEUD", size)
    if "FAM" in step["NOE"]:
        for tag, nodes in split_by(array_of(step["NOE/FAM"], size)):
            for group in of_nodes.get(tag, ()):
                listing.node_sets[group].append(nodes)
    listing.expect(name for names in (*of_cells.values(), *of_nodes.values()) for name in names)
    return listing
