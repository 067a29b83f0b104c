"""Read the I-DEAS universal format, as Salome, NX and Gmsh write it."""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from .listing import (
    CORNERS,
    GMSH,
    PATRAN,
    Labels,
    Listing,
    NodeOrder,
    refuse_axisymmetric,
    split_by,
)
from .opening import CUT_OFF
from .text import name_of, numbers_in, record_starts, rows_at, whole

_BEAMS = (11, 21, 22, 23, 24, 31, 32)  # whose rows have three more numbers
_AXISYMMETRIC = (81, 82, 84, 85, 171, 172)
# A second-order cell lists its corners and the nodes between them in turn, layer by layer.
_TYPES = {
    code: (kind, corners)
    for kind, corners, codes in (
        ("vertex", [0], (161,)),
        ("line", [0, -1], _BEAMS),
        ("triangle", [0, 1, 2], (41, 51, 61, 74, 91)),
        ("triangle", [0, 2, 4, 1, 3, 5], (42, 52, 62, 72, 92)),
        ("quad", [0, 1, 2, 3], (44, 54, 64, 71, 94)),
        ("quad", [0, 2, 4, 6, 1, 3, 5, 7], (45, 55, 65, 75, 95)),
        ("tetra", [0, 1, 2, 3], (111,)),
        ("tetra", [0, 2, 4, 9, 1, 3, 5, 6, 7, 8], (118,)),
        ("wedge", [0, 1, 2, 3, 4, 5], (112,)),
        ("wedge", [0, 2, 4, 9, 11, 13, 1, 3, 5, 6, 7, 8, 10, 12, 14], (113,)),
        ("hexahedron", [0, 1, 2, 3, 4, 5, 6, 7], (115,)),
        (
            "hexahedron",
            [*range(0, 8, 2), *range(12, 20, 2), 1, 3, 5, 7, 8, 9, 10, 11, 13, 15, 17, 19],
            (116,),
        ),
    )
    for code in codes
}
# The datasets of groups, with the numbers that each has for a member.
_GROUPS = dict.fromkeys((2435, 2452, 2467, 2477), 4) | dict.fromkeys((2417, 2429, 2430, 2432), 2)
_OLDER_ELEMENTS = (71, 780)  # datasets
_NODE, _ELEMENT = 7, 8


def _datasets(data: bytes) -> dict[int, bytes]:
    pieces = re.split(rb"(?m)^[ \t]*-1[ \t\r]*$", data)
    if len(pieces) % 2 == 0 and pieces[-1].strip():
        raise ValueError(f"its last dataset has no end. {CUT_OFF}")
    found = defaultdict(list)
    for piece in pieces[1::2]:
        if match := re.match(rb"\s*(\d+).*\n", piece):
            found[int(match[1])].append(piece[match.end() :])
    return defaultdict(bytes, {number: b"".join(parts) for number, parts in found.items()})


def _groups(body: bytes, width: int) -> Iterator[tuple[str | int, np.ndarray]]:
    """Each group's name, and the type and the label of each member."""
    lines = body.rstrip().splitlines()
    at = 0
    while at < len(lines):
        head = numbers_in(lines[at], "a group", int)
        count = int(head[-1]) if len(head) >= 2 else -1
        end = at + 2 + (count * width + 7) // 8
        members = numbers_in(b" ".join(lines[at + 2 : end]), "a group", int)
        if len(members) != count * width or end > len(lines):
            raise ValueError(f"a group claims other members than it holds. {CUT_OFF}")
        yield name_of(lines[at + 1]) or int(head[0]), members.reshape(count, width)[:, :2]
        at = end


def _row_length(code: int, nnodes: int) -> int:
    return nnodes + (9 if code in _BEAMS else 6)


def _layout(code: int, nnodes: int) -> tuple[str, list[int], NodeOrder]:
    """The kind of some elements, their nodes with the corners first, and the others' order."""
    if code in _AXISYMMETRIC:
        refuse_axisymmetric(str(code))
    kind, columns = _TYPES.get(code, ("", []))
    if kind and (nnodes == len(columns) or (kind == "line" and nnodes > 2)):
        return kind, columns, PATRAN
    if kind and nnodes > len(columns) == CORNERS[kind]:  # as Gmsh writes what the format lacks
        return kind, list(range(nnodes)), GMSH
    raise ValueError(f"UNV's elements of type {code}, with {nnodes} nodes, are not supported.")


def read(data: bytes) -> Listing:
    datasets = _datasets(data)
    values = numbers_in(datasets[2411] + datasets[781], "the nodes")
    if not len(values) or len(values) % 7 or not datasets[2412]:
        raise ValueError(
            "it needs nodes in dataset 2411 and elements in 2412; older datasets are not "
            "supported. It may be cut off."
        )
    table = values.reshape(-1, 7)
    nodes = Labels(whole(table[:, 0], "the nodes"), "node")
    listing = Listing(table[:, 4:])
    values = numbers_in(datasets[2412], "the elements", int)
    starts = record_starts(values, "dataset 2412", [1, 5], _row_length)
    heads = [np.zeros((0, 3), int)]
    for code, of_type in split_by(values[starts + 1]):
        for nnodes, where in split_by(values[starts[of_type] + 5]):
            kind, columns, listing.order = _layout(code, nnodes)
            rows = rows_at(values, starts[of_type[where]], _row_length(code, nnodes))
            listing.add(kind, nodes[rows[:, -nnodes:][:, columns]])
            heads.append(rows[:, :3])
    labels, _, properties = np.vstack(heads).T
    cells = Labels(labels, "element")
    for number, width in _GROUPS.items():
        for name, members in _groups(datasets[number], width):
            listing.groups[name].append(cells[members[members[:, 0] == _ELEMENT, 1]])
            listing.node_sets[name].append(nodes[members[members[:, 0] == _NODE, 1]])
    for number in _OLDER_ELEMENTS:
        if datasets[number].strip():
            listing.leave_out(f"dataset {number}")
    if datasets[752]:
        listing.lost.append("the groups of dataset 752")
    if not listing.groups:
        listing.name_by_tags(np.arange(len(labels)), properties, {0: []})
    return listing
