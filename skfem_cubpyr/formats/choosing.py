"""Choose the reader of a 2D or 3D mesh by the file's contents, and else by its extension."""

import re
from pathlib import Path

from . import (
    abaqus,
    exodus,
    foreign,
    gmsh,
    med,
    medit,
    mfem,
    nastran,
    netgen,
    su2,
    through_meshio,
    unv,
    vtk_files,
)
from .hdf5 import MAGIC, opened
from .listing import Listing
from .opening import contents

# A pattern that the start of a file matches, and the extensions.
_FORMATS = {
    "exodus": (rb"\ACDF[\1\2\5]", (".e", ".exo", ".ex2")),
    "vtk": (rb"(?i)\A\s*# vtk DataFile|<VTKFile", ()),
    "gmsh": (rb"\$MeshFormat|\A\s*\$NOD\b", ()),
    "mfem": (rb"\A(\s*#.*\n)*\s*MFEM ", ()),
    "netgen": (rb"(?m)^mesh3d\b", (".vol",)),
    "medit": (rb"(?im)^[ \t]*MeshVersionFormatted\b", (".mesh",)),
    "su2": (rb"(?im)^[ \t]*NDIME[ \t]*=", (".su2",)),
    "unv": (rb"\A\s*-1[ \t\r]*\n\s*\d+[ \t\r]*\n", (".unv",)),
    "abaqus": (rb"(?im)^[ \t]*\*(heading|node|part|include)[ \t]*[,\r\n]", (".inp",)),
    "nastran": (rb"(?im)^[ \t]*(BEGIN +BULK|GRID[ *,\t]+\d)", (".bdf", ".nas", ".fem")),
}
_PLAIN = {
    "exodus": exodus.read_classic,
    "gmsh": gmsh.read,
    "mfem": mfem.read_space,
    "netgen": netgen.read,
    "medit": medit.read,
    "su2": su2.read,
    "unv": unv.read,
}
_WITH_PATH = {"abaqus": abaqus.read, "nastran": nastran.read, "vtk": vtk_files.read}


def _format_of(suffix: str, data: bytes) -> str | None:
    head = data[:65536]
    by_contents = (key for key, (pattern, _) in _FORMATS.items() if re.search(pattern, head))
    by_suffix = (key for key, (_, suffixes) in _FORMATS.items() if suffix in suffixes)
    found = next(by_contents, None)
    # LS-DYNA's keywords look like those of Abaqus.
    if found in (None, "abaqus"):
        found = foreign.by_contents(head, suffix) or found
    return found or next(by_suffix, None) or foreign.by_extension(suffix)


def read_space(file: Path, name: str | None) -> Listing:
    """``name`` picks one of a file's several meshes."""
    data = contents(file)
    suffix = Path(file.name.lower().removesuffix(".gz")).suffix
    if data.startswith(MAGIC):
        with opened(data) as root:
            if "ENS_MAA" in root:
                return med.read(root, len(data), name)
            if name is None and ("connect1" in root or _format_of(suffix, b"") == "exodus"):
                return exodus.read_hdf5(root, len(data))
            found = "vtk" if "VTKHDF" in root else foreign.by_hdf5_groups(root)
    else:
        found = _format_of(suffix, data)
    if name is not None:
        raise ValueError("it holds one mesh, as all but MED files do; leave name out.")
    if found in _PLAIN:
        return _PLAIN[found](data)
    if found in _WITH_PATH:
        return _WITH_PATH[found](data, file)
    if found is not None:
        foreign.refuse(found, file)
    return through_meshio.read(file, data)
