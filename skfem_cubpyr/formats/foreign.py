"""Formats that have no reader here, each with a way in."""

import re
from collections.abc import Container
from pathlib import Path
from typing import NoReturn

_GRID = "Open it with {}, and pass that grid as the space."
_WAYS_IN = {
    "Fluent": _GRID.format("pyvista.read({path!r}, force_ext='.cas')")
    + " Its face zones become subdomains of the cells beside them; for walls, see docs/files.md.",
    "Fluent CFF": _GRID.format("pyvista.read({path!r})"),
    "CGNS": _GRID.format("pyvista.read({path!r}, force_ext='.cgns')"),
    "AVS UCD": _GRID.format("pyvista.read({path!r}, force_ext='.inp')"),
    "Gambit": _GRID.format("pyvista.read({path!r}, force_ext='.neu')"),
    "EnSight": _GRID.format("pyvista.read({path!r}, force_ext='.case')"),
    "LS-DYNA": _GRID.format("lsdyna_mesh_reader.Deck({path!r}).to_grid()"),
    "ANSYS": _GRID.format("mapdl_archive.Archive({path!r}).grid"),
    "FreeFem": 'Write it in Medit\'s format, with savemesh(Th, "name.mesh").',
    "COMSOL": "Export the mesh from COMSOL as a NASTRAN file.",
}
# A pattern that the start of a file matches, and the extension that it needs too, if any.
_SIGNS = (
    ("Fluent", rb"\A\s*\((?:0|1|2|4|10)\s", ""),
    ("CGNS", rb"\A.{4}ADF Database", ""),
    ("AVS UCD", rb"\A(?:[ \t]*#.*\n)*\s*(?:\d+[ \t]+){4}\d+[ \t\r]*\n|\A\x07", ".inp"),
    ("Gambit", rb"\*\* GAMBIT NEUTRAL FILE", ""),
    ("EnSight", rb"(?im)^FORMAT\s+type:\s*ensight", ""),
    ("LS-DYNA", rb"(?im)^\*(?:KEYWORD|ELEMENT_(?:SOLID|T?SHELL))", ""),
    ("ANSYS", rb"(?im)^(?:/COM, *ANSYS|/PREP7|NBLOCK,)", ""),
    ("FreeFem", rb"\A\s*\d+[ \t]+\d+[ \t]+\d+[ \t\r]*\n", ".msh"),
    ("COMSOL", rb"(?m)^# Created by COMSOL|^4 Mesh\b", ""),
)
EXTENSIONS = {".k": "LS-DYNA", ".key": "LS-DYNA", ".dyn": "LS-DYNA", ".cdb": "ANSYS"}
EXTENSIONS |= {".mphtxt": "COMSOL", ".mphbin": "COMSOL", ".cas": "Fluent"}


def by_contents(head: bytes, suffix: str) -> str | None:
    signs = (name for name, sign, only in _SIGNS if only in ("", suffix) and re.search(sign, head))
    found = next(signs, None)
    # meshio writes Fluent's format with cells in place of faces, and only it reads that.
    return None if found == "Fluent" and head.startswith(b'(1 "meshio') else found


def by_hdf5_groups(root: Container[str]) -> str | None:
    return "CGNS" if "CGNSLibraryVersion" in root else "Fluent CFF" if "meshes" in root else None


def refuse(name: str, file: Path) -> NoReturn:
    way_in = _WAYS_IN[name].format(path=str(file))
    raise ValueError(f"it is in the format of {name}, which has no reader here. {way_in}")
