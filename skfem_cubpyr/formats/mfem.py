"""Read MFEM's text format: 2D and 3D meshes, and 4D meshes of pentatopes."""

import re
from typing import NamedTuple

import numpy as np
from scipy.special import roots_jacobi

from ..geometry.validity import checked_cells, checked_vertices, orientations
from ..reference.refdoms import RefPentatope
from ..topology.cells import find_columns, number_columns, sorted_rows
from ..topology.facets import padded_vertices
from ..topology.mesh_data import MeshData
from .listing import CORNERS, Listing, Name, corner_lists, split_by
from .opening import CUT_OFF
from .text import check_count, keyword_sections, name_of, numbers_in, record_starts, rows_at, whole

_KEYWORD = (
    rb"\s(dimension|elements|boundary|vertices|nodes|(?:bdr_)?attribute_sets|mfem_\w*mesh_end)(?![^\s])"
    rb'(?=[^"\n]*(?:"[^"\n]*"[^"\n]*)*(?:\n|\Z))'  # outside quotes
)
_KINDS = ("vertex", "line", "triangle", "quad", "tetra", "hexahedron", "wedge", "pyramid")
# The faces that have a node in second order, as MFEM goes through them.
_FACES = {
    "triangle": "01 12 20",
    "quad": "01 12 23 30 0132",
    "tetra": "01 02 03 12 13 23",
    "pyramid": "01 12 32 03 04 14 24 34 0132",
    "wedge": "01 12 20 34 45 53 03 14 25 0134 1245 2053",
    "hexahedron": "01 12 32 03 45 56 76 47 04 15 26 37 0132 0145 1256 2367 3074 4576 01324576",
}
_ORDER = {kind: " ".join(f[0] + f[-1] for f in faces.split()) for kind, faces in _FACES.items()}


class _Table(NamedTuple):
    rows: np.ndarray  # an attribute, a geometry, vertices
    positions: np.ndarray  # of the rows in their section


def _sections(data: bytes) -> dict[str, bytes]:
    text = re.sub(rb'("[^"\n]*")|#.*', rb"\1", data).lstrip() if b"#" in data else data.lstrip()
    header = name_of(text[:80].partition(b"\n")[0])
    if not header.startswith("MFEM"):
        raise ValueError(
            "it is neither an .npz file from save() nor an MFEM mesh. For a 3D mesh file, use "
            "MeshHybrid4D.init_extruded(path, times)."
        )
    if not re.match(r"MFEM\s+mesh\s+v1\.[0-3]\b", header) or b"vertex_parents" in text:
        raise ValueError(
            f"the version {header!r} is not supported; write a conforming MFEM mesh v1.0 to v1.3."
        )
    sections = dict(keyword_sections(text, _KEYWORD))
    for keyword in ("dimension", "elements", "boundary", "vertices"):
        if not sections.get(keyword, b"").strip():
            raise ValueError(f"it has no {keyword} section. {CUT_OFF}")
    return sections


def _dimension(sections: dict[str, bytes]) -> int:
    return int(numbers_in(sections["dimension"], "dimension", int)[0])


def _points(sections: dict[str, bytes]) -> np.ndarray:
    """A curved mesh has a field of nodes instead, which starts with the vertices."""
    values = numbers_in(sections["vertices"], "vertices")
    count, *dim = whole(values[:2], "vertices").tolist()
    if "nodes" not in sections:
        width = dim[0] if dim and 0 < dim[0] <= 4 else 1
        check_count(count, max(len(values) - 2, 0) // width, "vertices")
        return values[2 : 2 + count * width].reshape(count, width)
    pattern = rb"Collection:\s*(\S+)\s+VDim:\s*([23])\s+Ordering:\s*([01])"
    head = re.search(pattern, sections["nodes"])
    if head is None or not re.match(rb"H1|Linear|Quadratic|Cubic", head[1]):
        raise ValueError(
            "periodic and discontinuous nodes are not supported; write straight cells."
        )
    values = numbers_in(sections["nodes"][head.end() :], "nodes")
    width = int(head[2])
    if len(values) % width or not 0 <= count * width <= len(values):
        raise ValueError(f"its header claims more nodes than the file holds. {CUT_OFF}")
    return values.reshape(-1, width) if head[3] == b"1" else values.reshape(width, -1).T


def _size(geometry: int) -> int:
    if not 0 <= geometry < len(_KINDS):
        raise ValueError(f"MFEM's geometry {geometry} is not supported.")
    return 2 + CORNERS[_KINDS[geometry]]


def _rows(sections: dict[str, bytes], title: str, size: int | None = None) -> list[_Table]:
    """Tables of rows of one geometry, or of one ``size``."""
    numbers = numbers_in(sections[title], title, int)
    count, values = int(numbers[0]), numbers[1:]
    starts = record_starts(values, title, [1], _size if size is None else lambda _: size)
    check_count(count, len(starts), title)
    keys = values[starts + 1] if size is None else np.zeros_like(starts)
    return [
        _Table(rows_at(values, starts[where], size or _size(key)), where)
        for key, where in split_by(keys)
    ]


def _spacing(nodes: bytes) -> np.ndarray | None:
    """Of the nodes along an edge, for the collections whose nodes lie on the cell."""
    match = re.search(rb"Collection:\s*(Quadratic|Cubic|H1_\dD_P([2-9]))\s", nodes)
    if match is None:
        return None
    if match[2] is None:
        return np.linspace(0, 1, 3 + (match[1] == b"Cubic"))
    return np.array([0, *(roots_jacobi(int(match[2]) - 1, 1, 1)[0] + 1) / 2, 1])


def _middle_nodes(tables: list[_Table], first: int, total: int, degree: int) -> list[np.ndarray]:
    """For each table, its cells' corners and edge nodes, and in second order all other nodes.

    MFEM numbers all faces of one size after another, as it meets them in the list of cells.
    """
    found: list[list[np.ndarray]] = [[] for _ in tables]
    for size in (2, 4, 8) if degree == 2 else (2,):
        uses = [
            (own, rows[:, 2:][:, face], 32 * positions + local)
            for own, (rows, positions) in zip(found, tables, strict=True)
            for local, face in enumerate(corner_lists(_FACES.get(_KINDS[rows[0, 1]], "")))
            if len(face) == size
        ]
        if not uses:
            break
        owners, corners, turns = zip(*uses, strict=True)
        faces, count = number_columns(sorted_rows(np.vstack(corners).T))
        met = np.full(count, np.iinfo(np.int64).max)
        np.minimum.at(met, faces, np.concatenate(turns))
        numbers = first + (degree - 1) * met.argsort().argsort()[faces]
        first += (degree - 1) * count
        if size == 8 and first != total:  # pyramids have nodes inside, between the hexahedra's
            break
        pieces = np.split(numbers, np.cumsum([len(part) for part in corners])[:-1])
        for own, piece in zip(owners, pieces, strict=True):
            own += [piece + step for step in range(degree - 1)]
    return [
        np.column_stack([rows[:, 2:], *own]) for (rows, _), own in zip(tables, found, strict=True)
    ]


def _attribute_sets(body: bytes) -> dict[int, list[Name]]:
    names: dict[int, list[Name]] = {}
    for name, members in re.findall(rb'"([^"]*)"([^"]*)', body):
        for attribute in numbers_in(members, "an attribute set", int)[1:].tolist():
            names.setdefault(attribute, [attribute]).append(name_of(name))
    return names


def read_space(data: bytes) -> Listing:
    sections = _sections(data)
    if _dimension(sections) > 3:
        raise ValueError("it is a 4D mesh already; use MeshHybrid4D.load(path).")
    listing = Listing(_points(sections), _ORDER)
    nvertices = int(sections["vertices"].split(None, 1)[0])
    listing.spacing = _spacing(sections.get("nodes", b""))
    listing.has_unlisted_nodes = nvertices < len(listing.points) and listing.spacing is None
    for title, sets in (("elements", "attribute_sets"), ("boundary", "bdr_attribute_sets")):
        names = _attribute_sets(sections.get(sets, b""))
        tables = _rows(sections, title)
        cells, degree = [rows[:, 2:] for rows, _ in tables], 0
        if title == "elements" and listing.spacing is not None:
            degree = len(listing.spacing) - 1
            cells = _middle_nodes(tables, nvertices, len(listing.points), degree)
        for (rows, _), nodes in zip(tables, cells, strict=True):
            numbers = listing.add(_KINDS[rows[0, 1]], nodes, degree=degree)
            listing.name_by_tags(numbers, rows[:, 0], names)
        listing.expect(name for given in names.values() for name in given[1:])
    return listing


def read(data: bytes) -> MeshData:
    """A 4D mesh. Attributes become subdomains and boundaries, named by their numbers."""
    sections = _sections(data)
    if _dimension(sections) != 4:
        raise ValueError(f"its dimension is {_dimension(sections)}, not 4; see init_extruded.")
    if "nodes" in sections:
        raise ValueError("it has curved cells (a nodes section); write it with straight ones.")
    # The pentatope's geometry has changed between versions, so rows go by their length.
    elements, boundary = (
        np.vstack([np.zeros((0, size), int), *(rows for rows, _ in _rows(sections, title, size))]).T
        for title, size in (("elements", 7), ("boundary", 6))
    )
    p = checked_vertices(_points(sections).T)
    mesh = MeshData(p, checked_cells({RefPentatope: elements[2:]}, p.shape[1]))
    orientations(mesh)
    mesh.names.sides.update(mesh.classify(mesh.facets.outer))
    sides = mesh.facets.sides[0].astype(np.int64)
    found = find_columns(padded_vertices(mesh.cells, sides, 4), boundary[2:].clip(0, p.shape[1]))
    stray = (found < 0) | (boundary[2:] < 0).any(axis=0)
    if stray.any():
        raise ValueError(f"boundary facet {stray.argmax()} is no facet of any element. {CUT_OFF}")
    for table, members, tags, sets in (
        (mesh.names.sides, sides[found], boundary[0], "bdr_attribute_sets"),
        (mesh.names.cells, np.arange(elements.shape[1]), elements[0], "attribute_sets"),
    ):
        names = _attribute_sets(sections.get(sets, b""))
        for tag in np.unique(tags).tolist():
            for name in map(str, names.get(tag, [tag])):
                table[name] = np.union1d(table.get(name, members[:0]), members[tags == tag])
    return mesh
