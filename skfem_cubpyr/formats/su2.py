"""Read SU2's text format. meshio's reader replaces the markers' names by numbers."""

from .listing import CORNERS, Listing, split_by
from .opening import CUT_OFF
from .text import counted_lines, keyword_sections, name_of, tables, uncommented, whole

_KINDS = {3: "line", 5: "triangle", 9: "quad", 10: "tetra", 12: "hexahedron", 13: "wedge"}
_KINDS |= {1: "vertex", 14: "pyramid"}


def read(data: bytes) -> Listing:
    """Markers become walls. The format has no materials."""
    sections = list(keyword_sections(uncommented(data, b"%"), rb"(?m)^[ \t]*(\w+)[ \t]*="))
    single = dict(sections)
    if [title for title, _ in sections].count("ndime") > 1:
        raise ValueError("SU2 files of several zones are not supported; write one for each.")
    dim = {b"2": 2, b"3": 3}.get(single.get("ndime", b"").strip())
    points = list(tables(counted_lines(single.get("npoin", b""), "NPOIN"), "NPOIN"))
    if dim is None or len(points) != 1 or points[0].shape[1] < dim:
        raise ValueError(f"it needs NDIME= 2 or 3, and points with that many numbers. {CUT_OFF}")
    listing = Listing(points[0][:, :dim])
    marker = []
    for title, body in sections:
        if title == "marker_tag":
            marker = [name_of(body)]
            listing.groups.setdefault(marker[0], [])
        if title not in ("nelem", "marker_elems"):
            continue
        for table in tables(counted_lines(body, title.upper()), title.upper()):
            rows = whole(table, title.upper())
            for code, where in split_by(rows[:, 0]):
                if code not in _KINDS:
                    raise ValueError(f"SU2's cells of type {code} are not supported.")
                nodes = rows[where, 1 : 1 + CORNERS[_KINDS[code]]]
                # A row may end in its number. Gmsh lists all nodes, whatever the type says.
                if title == "nelem" and rows.shape[1] > nodes.shape[1] + 4:
                    listing.has_unlisted_nodes = True
                listing.add(_KINDS[code], nodes, *(marker if title == "marker_elems" else ()))
    return listing
