"""Read Medit's text format. meshio's reader rounds coordinates, and refuses other keywords."""

import re

import numpy as np

from .listing import CORNERS, NEDGES, VTK, Listing, corner_lists
from .opening import CUT_OFF
from .text import keyword_sections, numbers_in, uncommented, whole

_KINDS = {
    "edges": "line",
    "triangles": "triangle",
    "quadrilaterals": "quad",
    "tetrahedra": "tetra",
    "pyramids": "pyramid",
    "prisms": "wedge",
    "pentahedra": "wedge",
    "hexahedra": "hexahedron",
    "hexaedra": "hexahedron",
}
_CELLS = re.compile(rf"({'|'.join(_KINDS)})(?:[pq]([1-9]))?")
_OTHER_CELLS = re.compile(
    rf"({'|'.join(_KINDS)})\d+|polygons|polyhedra(headers)?|(boundary|inner)polygonheaders"
)
# The indices by which a section such as TetrahedraP2Ordering names each corner, over the degree.
_CORNER_INDICES = {
    "line": "0 1",
    "triangle": "100 010 001",
    "quad": "00 10 11 01",
    "tetra": "1000 0100 0010 0001",
    "pyramid": "000 100 110 010 001",
    "wedge": "1000 0100 0010 1001 0101 0011",
    "hexahedron": "000 100 110 010 001 101 111 011",
}


def _table(title: str, body: bytes, least: int, dtype: type) -> np.ndarray:
    """The rows of a section, which follow their count and have at ``least`` so many numbers."""
    values = numbers_in(body, title, dtype)
    count = int(whole(values[:1], title).sum())
    if not 0 <= count * least < len(values) or (count and (len(values) - 1) % count):
        raise ValueError(f"its header claims {count} {title}, which it lacks. {CUT_OFF}")
    return values[1:].reshape(count, -1) if count else np.zeros((0, least), dtype)


def _vtk_columns(kind: str, degree: int, indices: np.ndarray, nnodes: int) -> list[int]:
    """The columns of a cell's nodes in VTK's order, from the ``indices`` of each column's node."""
    corners = np.array(corner_lists(_CORNER_INDICES[kind]))
    pairs = corner_lists(VTK.get(kind, ""))
    if degree > 2:
        pairs = pairs[: NEDGES.get(kind, 0)]
    wanted = list(degree * corners)
    wanted += [
        (degree - i) * corners[a] + i * corners[b] for a, b in pairs for i in range(1, degree)
    ]
    column_of = {tuple(row): column for column, row in enumerate(indices.tolist())}
    columns = [column_of.get(tuple(node), -1) for node in wanted[:nnodes]]
    if -1 in columns or not len(column_of) == len(indices) == nnodes:
        raise ValueError(
            f"its Ordering of a {kind} of degree {degree} does not name each of the cell's nodes. "
            "Write the mesh in another format, such as Gmsh's."
        )
    return columns + sorted(set(range(nnodes)) - set(columns))


def _is_set(body: bytes) -> bool:
    """Whether a section's count, or its flag, is not zero."""
    return body.split(None, 1)[:1] not in ([], [b"0"])


def read(data: bytes) -> Listing:
    """Each row of vertices or cells ends in the number of a group."""
    text = re.sub(rb'"[^"]*"', b" ", uncommented(data))
    sections = list(keyword_sections(b" " + text, rb"\s([A-Za-z]\w+)"))
    by_title = dict(sections)
    vertices = [_table(title, body, 3, float) for title, body in sections if title == "vertices"]
    if len(vertices) != 1 or not len(vertices[0]):
        raise ValueError(f"it needs one section of Vertices. {CUT_OFF}")
    is_bezier = _is_set(by_title.get("bezierbasis", b""))  # so that nodes lie off the cells
    listing = Listing(vertices[0][:, :-1], {} if is_bezier else VTK)
    for title, body in sections:
        if _OTHER_CELLS.fullmatch(title) and _is_set(body):
            listing.leave_out(title)
        listing.has_unlisted_nodes |= title.startswith("extraverticesat") and _is_set(body)
        if not (match := _CELLS.fullmatch(title)):
            continue
        kind, degree = _KINDS[match[1]], int(match[2] or 1)
        rows = _table(title, body, 1 + CORNERS[kind], int)
        if not len(rows):
            continue
        nodes = rows[:, :-1] - 1
        for key in (f"{match[1]}{letter}{degree}ordering" for letter in "pq"):
            if key in by_title:
                indices = _table(key, by_title[key], 1, int)
                nodes = nodes[:, _vtk_columns(kind, degree, indices, nodes.shape[1])]
        numbers = listing.add(kind, nodes, degree=degree if degree > 1 else 0)
        if rows[:, -1].any():
            listing.name_by_tags(numbers, rows[:, -1], {})
    return listing
