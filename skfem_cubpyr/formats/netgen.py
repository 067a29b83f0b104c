"""Read Netgen's text format, ``.vol``."""

import numpy as np

from .listing import Listing, Name, split_by
from .opening import CUT_OFF
from .text import check_count, keyword_sections, name_of, tables, uncommented, whole

_SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 8: "hexahedron", 20: "hexahedron"}
_SOLIDS |= dict.fromkeys((6, 12, 15), "wedge")
_SURFACES = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad"}
# For each section of cells: the kinds by their numbers of nodes, and the columns of the group and
# of that number, which the nodes follow.
_LAYOUTS = {"volumeelements": (_SOLIDS, 0, 1)} | {
    f"surfaceelements{suffix}": (_SURFACES, 1, 4) for suffix in ("", "gi", "uv")
}


def _rows(title: str, body: bytes) -> list[bytes]:
    count, *lines = [line for line in body.splitlines() if line.strip()] or [b""]
    if not count.strip().isdigit():
        raise ValueError(f"its section {title} has no count. {CUT_OFF}")
    check_count(int(count), len(lines), title)
    return lines


def _names(title: str, sections: dict[str, bytes]) -> dict[int, list[Name]]:
    pairs = (line.split(None, 1) for line in _rows(title, sections.get(title, b"0")))
    return {int(pair[0]): [name_of(pair[1])] for pair in pairs if len(pair) == 2}


def _tables(title: str, sections: dict[str, bytes], least: int) -> list[np.ndarray]:
    found = list(tables(_rows(title, sections.get(title, b"0")), title))
    if any(rows.shape[1] < least for rows in found):
        raise ValueError(f"a row of its {title} is too short. {CUT_OFF}")
    return found


def read(data: bytes) -> Listing:
    text = uncommented(data.partition(b"\nendmesh")[0])
    sections = dict(keyword_sections(text, rb"(?m)^([A-Za-z]\w*)"))
    points = _tables("points", sections, 2)
    if len(points) != 1:
        raise ValueError(f"it has no table of points. {CUT_OFF}")
    listing = Listing(points[0])
    flat = sections.get("dimension", b"").strip() == b"2"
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
    for title in ("edgesegments", "edgesegmentsgi", "edgesegmentsgi2") if flat else ():
        for rows in _tables(title, sections, 4):
            columns = whole(rows[:, :4], title)
            listing.name_by_tags(listing.add("line", columns[:, 2:] - 1), columns[:, 0], walls)
    given = [name for table in (materials, walls) for (name,) in table.values()]
    listing.lost += [name for name in given if name not in listing.groups and name != "default"]
    return listing
