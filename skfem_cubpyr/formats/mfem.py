"""Read 4D meshes of pentatopes in MFEM's text format."""

import numpy as np

from ..geometry.validity import checked_cells, checked_vertices, orientations
from ..reference.refdoms import RefPentatope
from ..topology.cells import find_columns
from ..topology.facets import padded_vertices
from ..topology.mesh_data import MeshData
from .opening import CUT_OFF

_KEYWORDS = ("dimension", "elements", "boundary", "vertices", "nodes", "mfem_mesh_end")


def _sections(text: str) -> dict[str, list[list[str]]]:
    lines = [words for line in text.splitlines() if (words := line.partition("#")[0].split())]
    if not lines or lines[0][0] != "MFEM":
        raise ValueError(
            "it is neither an .npz file from save() nor an MFEM mesh. For a 3D mesh file, use "
            "MeshHybrid4D.init_extruded(path, times)."
        )
    if lines[0] != ["MFEM", "mesh", "v1.0"]:
        raise ValueError(f"the version {' '.join(lines[0])!r} is not read; write MFEM mesh v1.0.")
    sections: dict[str, list[list[str]]] = {}
    rows: list[list[str]] = []
    for words in lines[1:]:
        if words[0] in _KEYWORDS:
            rows = sections[words.pop(0)] = []
        if words:
            rows.append(words)
    if "nodes" in sections:
        raise ValueError("it has curved cells (a nodes section); write it with straight ones.")
    for keyword in _KEYWORDS[:4]:
        if not sections.get(keyword):
            raise ValueError(f"it has no {keyword} section. {CUT_OFF}")
    return sections


def _table(
    title: str, count: list[str], rows: list[list[str]], width: int, dtype: type
) -> np.ndarray:
    if int(count[0]) != len(rows):
        raise ValueError(
            f"its header claims {count[0]} {title}, but the file holds {len(rows)}. {CUT_OFF}"
        )
    for i, row in enumerate(rows):
        if len(row) != width:
            raise ValueError(
                f"row {i} of its {title} has {len(row)} numbers, not {width}. The file is cut "
                "off, or has other cells than pentatopes."
            )
    try:
        return np.array(rows, dtype=dtype).reshape(-1, width).T
    except (ValueError, OverflowError) as error:
        raise ValueError(f"its {title} hold something that is no number ({error}).") from None


def read(data: bytes) -> MeshData:
    """Attributes become subdomains and boundaries, named by their numbers."""
    sections = _sections(data.decode(errors="replace"))
    if sections["dimension"] != [["4"]]:
        raise ValueError(
            f"its dimension is {sections['dimension'][0][0]}, not 4; see init_extruded."
        )
    # A row is an attribute, a geometry id that has changed between versions, then the vertices.
    elements = _table("elements", sections["elements"][0], sections["elements"][1:], 7, int)
    boundary = _table("boundary facets", sections["boundary"][0], sections["boundary"][1:], 6, int)
    p = checked_vertices(
        _table("vertices", sections["vertices"][0], sections["vertices"][2:], 4, float)
    )
    mesh = MeshData(p, checked_cells({RefPentatope: elements[2:]}, p.shape[1]))
    orientations(mesh)
    mesh.names.sides.update(mesh.classify(mesh.facets.outer))
    sides = mesh.facets.sides[0].astype(np.int64)
    found = find_columns(padded_vertices(mesh.cells, sides, 4), boundary[2:].clip(0, p.shape[1]))
    stray = (found < 0) | (boundary[2:] < 0).any(axis=0)
    if stray.any():
        raise ValueError(f"boundary facet {stray.argmax()} is no facet of any element. {CUT_OFF}")
    for attribute in np.unique(boundary[0]):
        mesh.names.sides[str(attribute)] = np.unique(sides[found[boundary[0] == attribute]])
    for attribute in np.unique(elements[0]):
        mesh.names.cells[str(attribute)] = np.flatnonzero(elements[0] == attribute)
    return mesh
