"""The nodes and cells among the cards.

A cell's property is its group. Nastran has no names, but pre-processors leave them in comments.
"""

import re
import warnings
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from ..listing import CORNERS, GMSH, PATRAN, Labels, Listing, Name, refuse_axisymmetric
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
        ("triangle", 3, b"CTRIA3 CTRIAR CTRIA1 CTRIA2 CPLSTN3 CPLSTS3"),
        ("triangle", 6, b"CTRIA6 CPLSTN6 CPLSTS6"),
        ("quad", 4, b"CQUAD4 CQUADR CQUAD1 CQUAD2 CSHEAR CPLSTN4 CPLSTS4"),
        ("quad", 8, b"CQUAD8 CPLSTN8 CPLSTS8"),
        ("quad", 9, b"CQUAD CQUAD9"),
        ("line", 2, b"CBAR CBEAM CBEAM3 CBEND CONROD CROD CTUBE"),
    )
    for title in titles.split()
}
_WANTED = {b"GRID", *_CELLS}
# Under these titles Gmsh writes cells of any order, with all their nodes in its own order.
_OF_GMSH = (b"CTRIA3", b"CQUAD4", b"CTETRA", b"CPYRAM", b"CPENTA", b"CHEXA")
_AXISYMMETRIC = re.compile(rb"C(TR[A-Z]*(AX|RG)|QUADX|CONEAX|[TQ]AXI|AXI|FLUID)")
_SETS = (b"SET1", b"SET2", b"SET3", b"GROUP")
# Elements that are no cells: like loads, they belong to the model and not to its mesh.
_LUMPED = re.compile(
    rb"C(ELAS|DAMP|MASS|ONM|VISC|BUSH|GAP|WELD|FAST|SEAM|HBDY|AERO)|GENEL|PLOTEL"
    rb"|R(B[AE]|ROD|JOINT|SPLINE|SSCON|TRPLT)"
)
# Any other element's card starts with C, as few others do. The last ones here copy or move parts.
_OF_THE_PART = re.compile(
    rb"C(?!ORD|ON[VT]|SET|LOAD|REEP|SSCHD|BARAO|SUPEXT|Y|END|AMPBLL|OHESIV|OUP)\w"
    rb"|SELOC|SEMPLN"
)
_AUXILIARY = re.compile(r"(?i)AUXMODEL|AFPM|ARBMODEL|MASSID")  # sections beside the part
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
    for pattern in _NAMING:
        for match in re.finditer(pattern, text):
            number, name = int(match["number"]), name_of(match["name"])
            known = names.setdefault(number, [number])
            if name not in (*known, str(number), ""):
                known.append(name)
    return names


def _parts(text: bytes, listing: Listing) -> list[bytes]:
    """The main bulk data and each superelement's, which numbers its own nodes."""
    text, *after = re.split(rb"(?im)^[ \t]*ENDDATA", text, maxsplit=1)
    first, *sections = re.split(rb"(?im)^[ \t]*BEGIN[ \t]+([^$\r\n]*)", text)
    if sections and not after:
        raise ValueError("it has no ENDDATA, so it may be cut off. If it is whole, add that line.")
    if after and _MESH_CARD.search(after[0]):
        warnings.warn(
            "The nodes and elements after ENDDATA are left out, as in Nastran. To read them, move "
            "that line to the end.",
            stacklevel=2,
        )
    parts = defaultdict(list, {0: [first] if _MESH_CARD.search(first) else []})
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if match := re.fullmatch(rb"(?i)(?:BULK)?\s*(?:SUPER\s*=?\s*(\d+))?\s*", title[:72]):
            parts[int(match[1] or 0)].append(body)
        elif _MESH_CARD.search(body):
            section = f"BEGIN {name_of(title)}"
            if _AUXILIARY.search(section):
                warnings.warn(f"The auxiliary model {section} is left out.", stacklevel=2)
            else:
                listing.leave_out(section)
    return [b"\n".join(bodies) for bodies in parts.values()]


def _cell_row(title: bytes, fields: list[bytes]) -> list[bytes]:
    """The property, the corners, and the middle nodes if there are any; a blank one is 0."""
    kind, most = _CELLS[title]
    if title == b"CONROD":  # which has no property
        return [b"0", *fields[1:3]]
    if title in _OF_GMSH and b"".join(fields[2 + max(most, 8) :]):
        given = b",".join(fields[1:]).rstrip(b",").split(b",")
        if all(field.isdigit() and field.strip(b"0") for field in given[1:]):
            return [given[0] or b"0", *given[1:]]
    nodes = (fields[2:] + [b""] * most)[:most]
    middle = nodes[CORNERS[kind] :]
    middle = [node or b"0" for node in middle] if b"".join(middle).strip(b"0") else []
    return [fields[1] or b"0", *nodes[: CORNERS[kind]], *middle]


def _add_part(listing: Listing, bulk: bytes, names: dict[int, list[Name]]) -> Counter[str]:
    """Add the nodes and cells of some bulk data, and count its elements that are no cells."""
    grids: _Rows = []
    cells: dict[tuple[bytes, int], _Rows] = defaultdict(list)
    collected: dict[tuple[bytes, int], dict[str, list[int]]] = defaultdict(dict)
    lumped: Counter[str] = Counter()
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
        elif _AXISYMMETRIC.match(title):
            refuse_axisymmetric(name_of(title))
        elif _LUMPED.match(title):
            lumped[name_of(title)] += 1
        elif _OF_THE_PART.match(title):
            listing.leave_out(name_of(title))
    nodes = Labels(numbers_in(b" ".join(grid[0] for grid in grids), "a GRID", int), "node")
    if len(nodes.order) != len(grids):
        raise ValueError(f"a GRID lacks a field. {CUT_OFF}")
    first_node = len(listing.points)
    points = reals([field for grid in grids for field in grid[2:]]).reshape(-1, 3)
    listing.points = np.vstack([listing.points, points])
    for key, rows in cells.items():
        title = key[0]
        table = _table(rows, name_of(title))
        kind, most = _CELLS[title]
        listing.order = GMSH if table.shape[1] > 1 + most else PATRAN
        numbers = listing.add(kind, nodes.of_cells(table[:, 1:], kind, first_node))
        listing.name_by_tags(numbers, table[:, 0], names)
        for collector, positions in collected[key].items():
            listing.groups[collector].append(numbers[positions])
    return lumped


def read(data: bytes, file: Path) -> Listing:
    text = Includes(_INCLUDE).expanded(data, file)
    listing = Listing(np.zeros((0, 3)))
    listing.may_lack_nodes = True
    names = _names(text)
    lumped: Counter[str] = Counter()
    for bulk in _parts(text, listing):
        lumped += _add_part(listing, bulk, names)
    if not len(listing.points):
        raise ValueError("it has no GRID, so it holds no mesh. Open the file that has the nodes.")
    if lumped:
        counts = ", ".join(f"{count} {title}" for title, count in sorted(lumped.items()))
        warnings.warn(f"These elements are no cells, and are left out: {counts}.", stacklevel=2)
    return listing
