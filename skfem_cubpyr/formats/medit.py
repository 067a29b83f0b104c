"""Read Medit's text format. meshio's reader rounds coordinates, and refuses other keywords."""

import re

from .listing import CORNERS, Listing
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


def read(data: bytes) -> Listing:
    """A section is a keyword, a count, and rows that end in the number of a group."""
    tables = []
    text = re.sub(rb'"[^"]*"', b" ", uncommented(data))
    for title, body in keyword_sections(b" " + text, rb"\s([A-Za-z]\w+)"):
        kind = _KINDS.get(re.sub(r"[pq][2-4]$", "", title))
        if title in ("polygons", "polyhedra") and body.split(None, 1)[:1] != [b"0"]:
            raise ValueError(f"Medit's {title} are not supported.")
        if kind or title == "vertices":
            values = numbers_in(body, title, int if kind else float)
            count = int(whole(values[:1], title).sum())
            least = 1 + (CORNERS[kind] if kind else 2)
            if not 0 <= count * least < len(values) or (count and (len(values) - 1) % count):
                raise ValueError(f"its header claims {count} {title}, which it lacks. {CUT_OFF}")
            if count:
                tables.append((kind, values[1:].reshape(count, -1)))
    vertices = [rows for kind, rows in tables if kind is None]
    if len(vertices) != 1:
        raise ValueError(f"it needs one section of Vertices. {CUT_OFF}")
    listing = Listing(vertices[0][:, :-1])
    for kind, rows in tables:
        if kind:
            numbers = listing.add(kind, rows[:, :-1] - 1)
            listing.name_by_tags(numbers, rows[:, -1], {} if rows[:, -1].any() else {0: []})
    return listing
