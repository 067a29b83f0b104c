"""Choose the reader of a 2D or 3D mesh by the file's contents, and else by its extension."""

import re
from collections.abc import Callable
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

_Reader = Callable[..., Listing]
_EXODUS = (".e", ".exo", ".ex2")
# For each reader, a pattern that the start of a file matches, and the extensions.
_FORMATS: dict[_Reader, tuple[bytes, tuple[str, ...]]] = {
    exodus.read_classic: (rb"\ACDF[\1\2\5]", _EXODUS),
    vtk_files.read: (rb"(?i)\A\s*# vtk DataFile|<VTKFile", ()),
    gmsh.read: (rb"\$MeshFormat|\A\s*\$NOD\b", ()),
    mfem.read_space: (rb"\A(\s*#.*\n)*\s*MFEM ", ()),
    netgen.read: (rb"(?m)^mesh3d\b", (".vol",)),
    medit.read: (rb"(?im)^[ \t]*MeshVersionFormatted\b", (".mesh",)),
    su2.read: (rb"(?im)^[ \t]*NDIME[ \t]*=", (".su2",)),
    unv.read: (rb"\A\s*-1[ \t\r]*\n\s*\d+[ \t\r]*\n", (".unv",)),
    abaqus.read: (rb"(?im)^[ \t]*\*(heading|node|part|include)[ \t]*[,\r\n]", (".inp",)),
    nastran.read: (rb"(?im)^[ \t]*(BEGIN +BULK|GRID[ *,\t]+\d)", (".bdf", ".nas", ".fem")),
}
_WITH_PATH: set[_Reader] = {abaqus.read, nastran.read, vtk_files.read}  # their files list others


def _reader_of(suffix: str, head: bytes) -> _Reader | str | None:
    """The reader, or the name of a format that has none."""
    by_contents = (read for read, (pattern, _) in _FORMATS.items() if re.search(pattern, head))
    by_suffix = (read for read, (_, suffixes) in _FORMATS.items() if suffix in suffixes)
    found: _Reader | str | None = next(by_contents, None)
    # LS-DYNA's keywords look like those of Abaqus.
    if found in (None, abaqus.read):
        found = foreign.by_contents(head, suffix) or found
    return found or next(by_suffix, None) or foreign.EXTENSIONS.get(suffix)


def read_space(file: Path, name: str | None) -> Listing:
    """``name`` picks one of a file's several meshes."""
    data = contents(file)
    suffix = Path(file.name.lower().removesuffix(".gz")).suffix
    found: _Reader | str | None
    if data.startswith(MAGIC):
        with opened(data) as root:
            if "ENS_MAA" in root:
                return med.read(root, len(data), name)
            if name is None and ("connect1" in root or suffix in _EXODUS):
                return exodus.read_hdf5(root, len(data))
            found = vtk_files.read if "VTKHDF" in root else foreign.by_hdf5_groups(root)
    else:
        found = _reader_of(suffix, data[:65536])
    if name is not None:
        raise ValueError("it holds one mesh, as all but MED files do; leave name out.")
    if found is None:
        return through_meshio.read(file, data)
    if isinstance(found, str):
        foreign.refuse(found, file)
    arguments = (data, file) if found in _WITH_PATH else (data,)
    return found(*arguments)
