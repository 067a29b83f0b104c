"""Read Netgen's text format, ``.vol``."""

import re

import numpy as np

from .listing import Listing, Name, split_by
from .opening import CUT_OFF
from .text import check_count, keyword_sections, name_of, tables, uncommented, whole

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


def _rows(title: str, body: bytes) -> list[bytes]:
    """A name may hold a #, so only whole lines are comments here."""
    rows = [line for line in body.splitlines() if line.lstrip()[:1] not in (b"", b"#")]
    count, lines = uncommented(b"".join(rows[:1])), rows[1:]
    if not count.strip().isdigit():
        raise ValueError(f"its section {title} has no count. {CUT_OFF}")
    check_count(int(count), len(lines), title)
    return lines


def _names(title: str, sections: dict[str, bytes]) -> dict[int, list[Name]]:
    pairs = (line.split(None, 1) for line in _rows(title, sections.get(title, b"0")))
    return {int(pair[0]): [name_of(pair[1])] for pair in pairs if len(pair) == 2}


def _edge_names(sections: dict[str, bytes]) -> dict[int, list[Name]]:
    """By row, from 1. The name follows eight numbers, or six in older files."""
    rows = _rows("edgedescriptors", sections.get("edgedescriptors", b"0"))
    names = (re.sub(rb"^\s*(\S+\s+){6}(-?\d+\s+-?\d+(\s+|$))?", b"", row) for row in rows)
    return {i: [name_of(name)] for i, name in enumerate(names, 1) if name.strip()}


def _tables(title: str, sections: dict[str, bytes], least: int) -> list[np.ndarray]:
    found = list(tables(_rows(title, uncommented(sections.get(title, b"0"))), title))
    if any(rows.shape[1] < least for rows in found):
        raise ValueError(f"a row of its {title} is too short. {CUT_OFF}")
    return found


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
    listing.curved = is_linear and b"\ncurvedelements" in data
    for title in ("edgesegments", "edgesegmentsgi", "edgesegmentsgi2") if flat else ():
        for rows in _tables(title, sections, 4):
            columns = whole(rows[:, :4], title)
            listing.name_by_tags(listing.add("line", columns[:, 2:] - 1), columns[:, 0], walls)
    edges = _edge_names(sections)
    for rows in _tables("edgesegmentsgi3", sections, 7) if flat else ():
        columns = whole(rows[:, [0, 1, 6]], "edgesegmentsgi3")
        listing.name_by_tags(listing.add("line", columns[:, :2] - 1), columns[:, 2] + 1, edges)
    lower = (_names(title, sections) for title in ("cd2names", "cd3names"))  # of edges and points
    given = (name for table in (materials, walls, *lower) for (name,) in table.values())
    listing.expect(name for name in given if name != "default")
    return listing
