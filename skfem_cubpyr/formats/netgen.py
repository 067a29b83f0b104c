"""Read Netgen's text format, ``.vol``."""

import re

import numpy as np

from .listing import Listing, Name, split_by
from .opening import CUT_OFF
from .text import counted_lines, keyword_sections, name_of, tables, uncommented, whole

_SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 8: "hexahedron", 20: "hexahedron"}
_SOLIDS |= dict.fromkeys((6, 12, 15), "wedge")
_SURFACES = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad"}
_ORDER = {
    "triangle": "12 20 01",
    "quad": "01 23 03 12",
    "tetra": "01 02 03 12 13 23",
    "pyramid": "01 23 03 12 04 14 24 34",
    "wedge": "01 02 12 03 14 25 34 35 45",
    "wedge12": "02 01 12 35 34 45",
    "hexahedron": "01 23 03 12 45 67 47 56 04 15 26 37",
}
# For each section of cells: the kinds by their numbers of nodes, and the columns of the group and
# of that number, which the nodes follow.
_LAYOUTS = {"volumeelements": (_SOLIDS, 0, 1)} | {
    f"surfaceelements{suffix}": (_SURFACES, 1, 4) for suffix in ("", "gi", "uv")
}


def _names(title: str, sections: dict[str, bytes]) -> dict[int, list[Name]]:
    pairs = (line.split(None, 1) for line in counted_lines(sections.get(title, b"0"), title))
    return {int(pair[0]): [name_of(pair[1])] for pair in pairs if len(pair) == 2}


def _edge_names(sections: dict[str, bytes]) -> dict[int, list[Name]]:
    """The names by their rows, from 1. A name follows eight numbers, or six in older files."""
    rows = counted_lines(sections.get("edgedescriptors", b"0"), "edgedescriptors")
    names = (re.sub(rb"^\s*(\S+\s+){6}(-?\d+\s+-?\d+(\s+|$))?", b"", row) for row in rows)
    return {i: [name_of(name)] for i, name in enumerate(names, 1) if name.strip()}


def _tables(title: str, sections: dict[str, bytes], least: int) -> list[np.ndarray]:
    found = list(tables(counted_lines(uncommented(sections.get(title, b"0")), title), title))
    if any(rows.shape[1] < least for rows in found):
        raise ValueError(f"a row of its {title} is too short. {CUT_OFF}")
    return found


def _add_edges(listing: Listing, sections: dict[str, bytes], walls: dict[int, list[Name]]) -> None:
    """Add the named edges of a 2D mesh, in any of the layouts that Netgen has had."""
    for title in ("edgesegments", "edgesegmentsgi", "edgesegmentsgi2"):
        for rows in _tables(title, sections, 4):
            columns = whole(rows[:, :4], title)
            listing.name_by_tags(listing.add("line", columns[:, 2:] - 1), columns[:, 0], walls)
    edges = _edge_names(sections)
    for rows in _tables("edgesegmentsgi3", sections, 7):
        columns = whole(rows[:, [0, 1, 6]], "edgesegmentsgi3")
        listing.name_by_tags(listing.add("line", columns[:, :2] - 1), columns[:, 2] + 1, edges)


def read(data: bytes) -> Listing:
    text = data.partition(b"\nendmesh")[0]
    sections = dict(keyword_sections(text, rb"(?m)^([A-Za-z]\w*)"))
    points = _tables("points", sections, 2)
    if len(points) != 1:
        raise ValueError(f"it has no table of points. {CUT_OFF}")
    listing = Listing(points[0], _ORDER)
    flat = uncommented(sections.get("dimension", b"")).strip() == b"2"
    materials, walls = _names("materials", sections), _names("bcnames", sections)
    for title, (kinds, group, count) in _LAYOUTS.items():
        names = materials if flat or kinds is _SOLIDS else walls
        for rows in _tables(title, sections, count + 1):
            for nnodes, where in split_by(whole(rows[:, count], title)):
                if nnodes not in kinds:
                    raise ValueError(f"Netgen's {title} of {nnodes} nodes are not supported.")
                nodes = whole(rows[where, count + 1 : count + 1 + nnodes], title) - 1
                tags = whole(rows[where, group], title)
                listing.name_by_tags(listing.add(kinds[nnodes], nodes), tags, names)
    # SecondOrder() puts the shape into middle nodes, and else only that section has it.
    is_linear = all(block.nodes.shape == block.corners.shape for block in listing.cells())
    listing.has_unlisted_nodes = is_linear and b"\ncurvedelements" in data
    if flat:
        _add_edges(listing, sections, walls)
    lower = (_names(title, sections) for title in ("cd2names", "cd3names"))  # of edges and points
    given = (name for table in (materials, walls, *lower) for (name,) in table.values())
    listing.expect(name for name in given if name != "default")
    return listing
