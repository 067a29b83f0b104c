"""The nodes and cells among the cards.

A cell's property is its group. Nastran has no names, but pre-processors leave them in comments.
"""

import re
import warnings
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from ..listing import CORNERS, PATRAN, Labels, Listing, Name
from ..opening import CUT_OFF, Includes
from ..text import name_of, numbers_in
from .cards import cards_of, reals

# The kind of each card, and the most nodes that it has.
_CELLS = {
    title: (kind, nnodes)
    for kind, nnodes, titles in (
        ("tetra", 10, b"CTETRA"),
        ("pyramid", 13, b"CPYRAM CPYRA"),
        ("wedge", 15, b"CPENTA"),
        ("hexahedron", 8, b"CHEXA1 CHEXA2 CIHEX1"),
        ("hexahedron", 20, b"CHEXA"),
        ("triangle", 3, b"CTRIA3 CTRIAR CTRIA1 CTRIA2 CPLSTN3 CPLSTS3 CTRAX3"),
        ("triangle", 6, b"CTRIA6 CPLSTN6 CPLSTS6 CTRAX6 CTRIAX CTRIAX6"),
        ("quad", 4, b"CQUAD4 CQUADR CQUAD1 CQUAD2 CSHEAR CPLSTN4 CPLSTS4 CQUADX4"),
        ("quad", 8, b"CQUAD8 CPLSTN8 CPLSTS8 CQUADX8"),
        ("quad", 9, b"CQUAD CQUADX"),
        ("line", 2, b"CBAR CBEAM CBEAM3 CBEND CROD CTUBE"),
    )
    for title in titles.split()
}
_WANTED = {b"GRID", *_CELLS}
_AXISYMMETRIC = (b"CTRAX", b"CTRIAX", b"CQUADX")
_SETS = (b"SET1", b"SET2", b"SET3", b"GROUP")
# An element's card starts with C, as few others do. The last ones here copy or move parts.
_ELEMENT = re.compile(
    rb"C(?!ORD|ONV|SET|LOAD|REEP|SSCHD|BARAO|SUP|Y|END)\w+|R(B[AE]|ROD|JOINT|SPLINE|SSCON|TRPLT)\w*"
    rb"|GENEL|PLOTEL|SELOC|SEMPLN"
)
_INCLUDE = rb"""\n[ \t]*INCLUDE(?:[ \t,]+|(?=['"]))('[^']*'|"[^"]*"|[^$\n]+).*"""
_MESH_CARD = re.compile(rb"(?im)^[ \t]*(%b)[ *,\t]+\d" % b"|".join(sorted(_WANTED)))
# Comments whose name replaces a property's number, and those that add one to it.
_RENAMING = (
    rb'\$HMNAME\s+PROPS?\s+(?P<number>\d+)\s*"(?P<name>[^"\n]+)"',
    rb"\$ANSA_NAME_COMMENT;(?P<number>\d+);P(?:SOLID|SHELL);(?P<name>[^;\n]+);",
    rb"\$ *Femap.*? Property (?P<number>\d+) : (?P<name>.+)",
)
_NAMING = (
    rb'\$ Pset: "(?P<name>[^"\n]+)" will be imported as: "\w+\.(?P<number>\d+)"',
    rb"\$\* +I-DEAS property: *(?P<number>\d+) +name: (?P<name>.+)",
    rb"\$(?:\* +(?:NX )?Property| Elements and Element Properties for region ?): (?P<name>.+)\n"
    rb"(?:\$.*\n){0,9}P\w+[ *,\t]+(?P<number>\d+)",
)
_Rows = list[list[bytes]]


def _table(rows: _Rows, title: str) -> np.ndarray:
    values = numbers_in(b" ".join(b" ".join(row) for row in rows), f"a {title}", int)
    if len(values) != len(rows) * len(rows[0]):
        raise ValueError(f"a {title} lacks a field. {CUT_OFF}")
    return values.reshape(len(rows), -1)


def _names(text: bytes) -> dict[int, list[Name]]:
    names: dict[int, list[Name]] = {0: []}
    for pattern in _RENAMING:
        names |= {int(m["number"]): [name_of(m["name"])] for m in re.finditer(pattern, text)}
    for match in (match for pattern in _NAMING for match in re.finditer(pattern, text)):
        number, name = int(match["number"]), name_of(match["name"])
        if name not in (*names.setdefault(number, [number]), str(number), ""):
            names[number].append(name)
    return names


def _parts(text: bytes) -> list[bytes]:
    """The main bulk data and each superelement's, which numbers its own nodes."""
    text, *after = re.split(rb"(?im)^[ \t]*ENDDATA", text, maxsplit=1)
    first, *sections = re.split(rb"(?im)^[ \t]*BEGIN[ \t]+([^$\r\n]*)", text)
    if sections and not after:
        warnings.warn("The file has no ENDDATA, so it may be cut off.", stacklevel=2)
    if after and _MESH_CARD.search(after[0]):
        warnings.warn("The nodes and elements after ENDDATA are left out.", stacklevel=2)
    parts = defaultdict(list, {0: [first] if _MESH_CARD.search(first) else []})
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if match := re.fullmatch(rb"(?i)(?:BULK)?\s*(?:SUPER\s*=?\s*(\d+))?\s*", title[:72]):
            parts[int(match[1] or 0)].append(body)
        elif _MESH_CARD.search(body):
            warnings.warn(f"The section BEGIN {name_of(title)} is left out.", stacklevel=2)
    return [b"\n".join(bodies) for bodies in parts.values()]


def _cell_row(title: bytes, fields: list[bytes]) -> list[bytes]:
    """The property, the corners, and the middle nodes if there are any; a blank one is 0."""
    kind, most = _CELLS[title]
    nodes = (fields[2:] + [b""] * most)[:most]
    if title == b"CTRIAX6":  # which lists its nodes in turn
        nodes = nodes[::2] + nodes[1::2]
    middle = nodes[CORNERS[kind] :]
    middle = [node or b"0" for node in middle] if b"".join(middle).strip(b"0") else []
    return [fields[1] or b"0", *nodes[: CORNERS[kind]], *middle]


def _add_part(listing: Listing, bulk: bytes, names: dict[int, list[Name]]) -> Counter[str]:
    """Returns the counts of the elements that are none of ours."""
    grids: _Rows = []
    cells: dict[tuple[bytes, int], _Rows] = defaultdict(list)
    collected: dict[tuple[bytes, int], dict[str, list[int]]] = defaultdict(dict)
    others: Counter[str] = Counter()
    for title, fields, collector in cards_of(bulk, _WANTED):
        fields = fields + [b""] * 5
        if title in (b"GRID", b"GRDSET") and fields[1].strip(b"0"):
            raise ValueError(
                "GRIDs in a local coordinate system are not supported; export global ones."
            )
        if title == b"GRID":
            grids.append(fields[:5])
        elif title in _CELLS:
            row = _cell_row(title, fields)
            key = title, len(row)
            if collector:
                collected[key].setdefault(collector, []).append(len(cells[key]))
            cells[key].append(row)
        elif title in _SETS:
            listing.lost.append(f"{name_of(title)} {name_of(fields[0])}")
        elif element := _ELEMENT.match(title):
            others[name_of(element[0])] += 1
    nodes = Labels(numbers_in(b" ".join(grid[0] for grid in grids), "a GRID", int), "node")
    if len(nodes.order) != len(grids):
        raise ValueError(f"a GRID lacks a field. {CUT_OFF}")
    first_node = len(listing.points)
    points = reals([field for grid in grids for field in grid[2:]]).reshape(-1, 3)
    listing.points = np.vstack([listing.points, points])
    for key, rows in cells.items():
        title = key[0]
        table = _table(rows, name_of(title))
        kind = _CELLS[title][0]
        numbers = listing.add(kind, nodes.of_cells(table[:, 1:], kind, first_node))
        listing.name_by_tags(numbers, table[:, 0], names)
        listing.axisymmetric |= title.startswith(_AXISYMMETRIC)
        for collector, positions in collected[key].items():
            listing.groups[collector].append(numbers[positions])
    return others


def read(data: bytes, file: Path) -> Listing:
    text = Includes(_INCLUDE).expanded(data, file)
    listing = Listing(np.zeros((0, 3)), PATRAN)
    listing.may_lack_nodes = True
    names = _names(text)
    others: Counter[str] = Counter()
    for bulk in _parts(text):
        others += _add_part(listing, bulk, names)
    if not len(listing.points):
        raise ValueError("it has no GRID, so it holds no mesh. Open the file that has the nodes.")
    if others:
        counts = ", ".join(f"{count} {title}" for title, count in sorted(others.items()))
        warnings.warn(f"These cards are not supported, and are left out: {counts}.", stacklevel=2)
    return listing
