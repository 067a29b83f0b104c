"""Read the bulk data of Nastran, in small, large or free fields.

A cell's property is its group. Nastran has no names, but pre-processors leave them in comments.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .listing import CORNERS, Labels, Listing, Name
from .opening import CUT_OFF, Includes
from .text import name_of, numbers_in

# The kind of each card, and the most nodes that it has.
_CARDS = {
    b"CTETRA": ("tetra", 10),
    b"CPYRAM": ("pyramid", 13),
    b"CPYRA": ("pyramid", 13),
    b"CPENTA": ("wedge", 15),
    b"CHEXA": ("hexahedron", 20),
    **dict.fromkeys((b"CTRIA3", b"CTRIAR"), ("triangle", 3)),
    **dict.fromkeys((b"CQUAD4", b"CQUADR"), ("quad", 4)),
    b"CTRIA6": ("triangle", 6),
    b"CQUAD8": ("quad", 8),
    **dict.fromkeys((b"CBAR", b"CBEAM", b"CROD"), ("line", 2)),
}
_NAMES = (
    rb'\$HMNAME\s+PROPS?\s+(\d+)\s*"([^"\n]+)"',
    rb"\$ANSA_NAME_COMMENT;(\d+);P(?:SOLID|SHELL);([^;\n]+);",
    rb"\$ *Femap.*? Property (\d+) : (.+)",
)


def _cards(text: bytes) -> Iterator[list[bytes]]:
    """Each card's name and fields, with its continuation lines."""
    card: list[bytes] = []
    for line in text.upper().splitlines():
        line = line.partition(b"$")[0].rstrip()
        if not line:
            continue
        if b"," in line:
            head, *fields = line.split(b",")
        else:
            line = line.expandtabs(8)
            head = line[:8]
            width = 16 if b"*" in head else 8
            fields = [line[i : i + width] for i in range(8, 72, width)]
        count = 4 if b"*" in head else 8
        head = head.strip()
        if head[:1].isalpha():
            if card:
                yield card
            card = [head.rstrip(b"* ")]
        if len(fields) > count + 1:  # a free line that runs on
            count = len(fields)
        card += [field.strip() for field in (fields + [b""] * count)[:count]]
    if card:
        yield card


def _reals(fields: list[bytes]) -> np.ndarray:
    """A blank is zero, and 1.5-3 is 1.5E-3."""
    text = re.sub(rb"(?<=[\d.])([-+])", rb"E\1", b" ".join(field or b"0" for field in fields))
    values = numbers_in(text, "a GRID")
    if len(values) != len(fields):
        raise ValueError("the fields of a GRID are out of their columns; write it again.")
    return values


def _table(rows: list[list[bytes]], title: str) -> np.ndarray:
    values = numbers_in(b" ".join(b" ".join(row) for row in rows), f"a {title}", int)
    if len(values) != len(rows) * len(rows[0]):
        raise ValueError(f"a {title} lacks a field. {CUT_OFF}")
    return values.reshape(len(rows), -1)


def read(data: bytes, file: Path) -> Listing:
    text = Includes(rb"\nINCLUDE[ \t]+(.+)").expanded(data, file)
    bulk = re.split(rb"(?im)^ENDDATA", re.split(rb"(?im)^BEGIN +BULK.*", text)[-1])[0]
    grids = []
    cells = defaultdict(list)
    sets: list[Name] = []
    for title, *fields in _cards(bulk):
        if title in (b"GRID", b"GRDSET") and fields[1].strip(b"0"):
            raise ValueError(
                "GRIDs in a local coordinate system are not supported; export global ones."
            )
        if title == b"GRID":
            grids.append((fields + [b""] * 4)[:5])
        elif title in _CARDS:
            kind, most = _CARDS[title]
            fields += [b""] * 12
            corners = 2 + CORNERS[kind]
            middle = [field for field in fields[corners : 2 + most] if field.strip(b"0")]
            row = [fields[1] or b"0", *fields[2:corners], *middle[:1]]
            cells[title, len(row)].append(row)
        elif title in (b"SET1", b"SET3"):
            sets.append(f"{name_of(title)} {name_of(fields[0])}")
    if not grids:
        raise ValueError(f"it has no GRID. {CUT_OFF}")
    nodes = Labels(_table([grid[:1] for grid in grids], "GRID")[:, 0], "node")
    listing = Listing(_reals([field for grid in grids for field in grid[2:]]).reshape(-1, 3))
    listing.lost += sets
    names: dict[int, list[Name]] = {0: []}
    for pattern in _NAMES:
        names |= {int(number): [name_of(name)] for number, name in re.findall(pattern, text)}
    for (title, _), rows in cells.items():
        table = _table(rows, name_of(title))
        listing.name_by_tags(listing.add(_CARDS[title][0], nodes[table[:, 1:]]), table[:, 0], names)
    return listing
