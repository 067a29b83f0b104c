"""Read Gmsh's formats 1, 2, 4.0 and 4.1, text or binary.

meshio's reader will not do here: it allocates what a header claims, keeps one physical group of
an entity, mixes up equal names of different dimension, and fails on partly tagged files.
"""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from . import scikit_fem
from .listing import DIMENSIONS, GMSH, Labels, Listing, Name, split_by
from .opening import CUT_OFF
from .text import (
    check_count,
    content_lines,
    name_of,
    numbers_in,
    record_starts,
    rows_at,
    uncommented,
    whole,
)

# Gmsh's element types up to order 5, with their numbers of nodes.
_TYPES = {
    code: (kind, nnodes)
    for kind, sizes in {
        "vertex": {15: 1},
        "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
        "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
        "quad": {3: 4, 16: 8, 10: 9, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20},
        "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 137: 16},
        "hexahedron": {5: 8, 17: 20, 12: 27, 92: 64, 93: 125, 94: 216, 99: 32, 100: 44, 101: 56},
        "wedge": {6: 6, 18: 15, 13: 18, 90: 40, 91: 75, 106: 126, 111: 24, 112: 33, 113: 42},
        "pyramid": {7: 5, 19: 13, 14: 14, 118: 30, 119: 55, 120: 91, 125: 21, 126: 29, 127: 37},
    }.items()
    for code, nnodes in sizes.items()
}
_AMBIGUOUS = {24: 5, 40: 4}  # the orders of those with as many nodes as a complete, lower one
_ALIASES = {"NOD": "Nodes", "ELM": "Elements", "ParametricNodes": "Nodes"}

# A type, node tags (n, nnodes), and any number of arrays (n,) with a group of each, 0 for none.
_Elements = Iterator[tuple[int, np.ndarray, list[np.ndarray]]]


class _Numbers:
    """The numbers of one section, which refuses to hand out more than it holds."""

    def __init__(self, title: str, body: bytes, order: str | None, word: int) -> None:
        self.title, self.body, self.order, self.word, self.at = title, body, order, word, 0
        if order is None:
            dtype = int if title == "Elements" else float
            self.values = numbers_in(uncommented(body), f"${title}", dtype)

    def _type(self, kind: str) -> np.dtype:
        return np.dtype(f"{self.order}{kind.replace('size', f'u{self.word}')}")

    def room(self, kind: str) -> int:
        if self.order is None:
            return len(self.values) - self.at
        return (len(self.body) - self.at) // self._type(kind).itemsize

    def peek(self, kind: str, count: int) -> np.ndarray:
        self.claim(count, self.room(kind))
        if self.order is None:
            values = self.values[self.at : self.at + count]
        else:
            values = np.frombuffer(self.body, self._type(kind), count, self.at)
        return values.astype(float) if kind == "f8" else whole(values, f"${self.title}")

    def take(self, kind: str, count: int) -> np.ndarray:
        values = self.peek(kind, count)
        self.at += count * (1 if self.order is None else self._type(kind).itemsize)
        return values

    def count_line(self) -> int:
        """A count that is text even in a binary file."""
        if self.order is None:
            return int(self.take("i4", 1)[0])
        self.at = self.body.index(b"\n") + 1
        return int(self.body[: self.at])

    def claim(self, claimed: int, held: int) -> None:
        if not 0 <= claimed <= held:
            raise ValueError(
                f"a header in ${self.title} claims more than the file holds. {CUT_OFF}"
            )

    def finish(self) -> None:
        if self.room("u1") if self.order is None else self.body[self.at :].strip():
            raise ValueError(f"${self.title} holds more than its header says. {CUT_OFF}")


def _sections(data: bytes) -> dict[str, list[bytes]]:
    found = defaultdict(list)
    opening = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.MULTILINE)
    at = 0
    while match := opening.search(data, at):
        title = match[1].decode()
        end = b"$END" if title in ("NOD", "ELM") else b"$End"
        at = data.find(end + match[1], match.end())
        if at < 0:
            raise ValueError(f"${title} has no $End{title}. {CUT_OFF}")
        found[title].append(data[match.end() : at])
        at = at + 4
    return found


def _names(body: bytes) -> dict[tuple[int, int], str]:
    names: dict[tuple[int, int], str] = {}
    for line in content_lines(body)[1:]:
        match = re.match(rb'\s*(?:(\d)\s+)?(-?\d+)\s+"(.*)"', line)
        if match is None:
            raise ValueError(f'{line!r} in $PhysicalNames is not: dimension number "name".')
        dims = [int(match[1])] if match[1] else range(4)  # version 2.0 states none
        if match[3]:
            names |= {(dim, abs(int(match[2]))): name_of(match[3]) for dim in dims}
    return names


def _element_type(code: int) -> tuple[str, int]:
    if code not in _TYPES:
        raise ValueError(f"Gmsh's element type {code} is not supported; mesh with order 1 to 5.")
    return _TYPES[code]


def _tagged_points(numbers: _Numbers, count: int, width: int = 3) -> tuple[np.ndarray, np.ndarray]:
    """From rows of a tag and ``width`` reals, of which the first three are the point."""
    if numbers.order is None:
        rows = numbers.take("f8", count * (1 + width)).reshape(count, 1 + width)
        return whole(rows[:, 0], "$Nodes"), rows[:, 1:4]
    layout = np.dtype([("tag", f"{numbers.order}i4"), ("x", f"{numbers.order}f8", width)])
    rows = np.frombuffer(numbers.take("u1", count * layout.itemsize).astype(np.uint8), layout)
    return rows["tag"], rows["x"][:, :3]


def _parametric_nodes(numbers: _Numbers, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each also has its entity's dimension and tag, and on a curve or a surface its parameters."""
    numbers.claim(count, numbers.room("f8"))
    tags = np.empty(count, dtype=np.int64)
    points = np.empty((count, 3))
    for i in range(count):
        tags[i] = numbers.take("i4", 1)[0]
        points[i] = numbers.take("f8", 3)
        numbers.take("f8", int(numbers.take("i4", 2)[0]) % 3)
    return tags, points


def _elements_1(numbers: _Numbers) -> _Elements:
    """A row is a tag, a type, a group, an entity, a count, and the nodes."""
    count = numbers.count_line()
    values = numbers.take("i4", numbers.room("i4"))
    starts = record_starts(values, "$ELM", [1], lambda code: 5 + _element_type(code)[1])
    check_count(count, len(starts), "elements")
    return _by_type(values, values[starts + 1], starts + 5, values[starts + 2])


def _by_type(
    values: np.ndarray, codes: np.ndarray, first_nodes: np.ndarray, groups: np.ndarray
) -> _Elements:
    for code, where in split_by(codes):
        yield code, rows_at(values, first_nodes[where], _TYPES[code][1]), [groups[where]]


def _elements_22(numbers: _Numbers) -> _Elements:
    """A row of text is a label, a type, a count of tags, the tags and the nodes.

    A binary record is a type, a count of rows and of tags, and rows of a label, tags and nodes.
    """
    count = numbers.count_line()
    values = numbers.take("i4", numbers.room("i4"))

    def width(code: int, ntags: int) -> int:
        numbers.claim(ntags, len(values))
        return ntags + _element_type(code)[1]

    if numbers.order is None:
        starts = record_starts(values, "$Elements", [1, 2], lambda *key: 3 + width(*key))
        codes, ntags, first_tags = values[starts + 1], values[starts + 2], starts + 3
    else:
        starts = record_starts(
            values, "$Elements", [0, 1, 2], lambda code, n, ntags: 3 + n * (1 + width(code, ntags))
        )
        nrows = values[starts + 1]
        record = np.repeat(np.arange(len(starts)), nrows)
        row = np.arange(len(record)) - (nrows.cumsum() - nrows)[record]
        widths = (np.diff(starts, append=len(values)) - 3)[record] // nrows[record]
        codes, ntags = values[starts][record], values[starts + 2][record]
        first_tags = starts[record] + 4 + row * widths
    check_count(count, len(codes), "elements")
    return _by_type(values, codes, first_tags + ntags, np.where(ntags, values[first_tags], 0))


def _groups_4(numbers: _Numbers, old: bool) -> dict[tuple[int, int], list[int]]:
    groups = {}
    for dim, count in enumerate(numbers.take("size", 4).tolist()):
        for _ in range(count):
            tag = int(numbers.take("i4", 1)[0])
            numbers.take("f8", 6 if dim or old else 3)
            groups[dim, tag] = numbers.take("i4", int(numbers.take("size", 1)[0])).tolist()
            if dim:
                numbers.take("i4", int(numbers.take("size", 1)[0]))
    return groups


def _blocks_4(numbers: _Numbers, old: bool) -> Iterator[list[int]]:
    """The headers of the blocks of $Nodes or $Elements: a dimension, a tag, a type, a count."""
    nblocks, total = numbers.take("size", 2 if old else 4).tolist()[:2]
    for _ in range(nblocks):
        first, second, code = numbers.take("i4", 3).tolist()
        count = int(numbers.take("size", 1)[0])
        total -= count
        yield [second, first, code, count] if old else [first, second, code, count]
    numbers.claim(abs(total), 0)


def _nodes_4(numbers: _Numbers, old: bool) -> tuple[np.ndarray, np.ndarray]:
    blocks = [(np.zeros(0, dtype=int), np.zeros((0, 3)))]
    for dim, _, parametric, count in _blocks_4(numbers, old):
        width = 3 + dim % 4 * bool(parametric)
        if old:
            blocks.append(_tagged_points(numbers, count, width))
        else:
            tags = numbers.take("size", count)
            blocks.append((tags, numbers.take("f8", count * width).reshape(count, width)[:, :3]))
    tags, points = map(np.concatenate, zip(*blocks, strict=True))
    return tags, points


def _elements_4(
    numbers: _Numbers, old: bool, groups: dict[tuple[int, int], list[int]]
) -> _Elements:
    for dim, entity, code, count in _blocks_4(numbers, old):
        width = 1 + _element_type(code)[1]
        rows = numbers.take("i4" if old else "size", count * width).reshape(count, width)
        yield code, rows[:, 1:], [np.full(count, g) for g in groups.get((dim, entity), [])]


def _header(sections: dict[str, list[bytes]]) -> tuple[str, str | None, int]:
    """The version, the byte order unless it is text, and the size of a word."""
    if "MeshFormat" not in sections:
        return "1", None, 8
    body = sections["MeshFormat"][0]
    words = [*content_lines(body), b""][0].decode(errors="replace").split()
    if len(words) < 3 or not re.fullmatch(r"2(\.\d)?|4(\.[01])?", words[0]) or words[2] not in "48":
        raise ValueError(
            f"Gmsh's format version {' '.join(words)!r} is not supported; save as 4.1 or 2.2."
        )
    order = None if words[1] == "0" else "<" if b"\n\1\0\0\0" in body else ">"
    return words[0], order, int(words[2])


def _scikit_fem_arrays(bodies: list[bytes], order: str | None) -> dict[str, np.ndarray]:
    """Each has one name, one real and three whole tags, and then an element and a value a row."""
    arrays = {}
    for body in bodies:
        match = re.match(rb'\s*1\s+"(skfem:.*)"\s+(?:\S+\s+){5}\d+\r?\n', body)
        if match is None:
            continue
        raw = body[match.end() :]
        if order is None:
            values = numbers_in(re.sub(rb"np\.\w+|[()]", b"", raw), "$ElementData")[1::2]
        else:
            values = np.frombuffer(raw, f"{order}i4, {order}f8", len(raw) // 12)["f1"]
        arrays[name_of(match[1])] = whole(values, "$ElementData")
    return arrays


def _listed(points: np.ndarray, nodes: Labels, found: _Elements, names: bytes) -> Listing:
    listing = Listing(points, GMSH)
    named = _names(names)
    by_dimension: list[dict[int, list[Name]]] = [{0: []} for _ in range(4)]
    for (dim, tag), name in named.items():
        by_dimension[dim % 4][tag] = [name]
    for code, rows, groups in found:
        kind = _TYPES[code][0]
        known = by_dimension[DIMENSIONS[kind]]
        numbers = listing.add(kind, nodes[rows], degree=_AMBIGUOUS.get(code, 0))
        for tags in groups:
            listing.name_by_tags(numbers, abs(tags), known)
    if named and not listing.groups:
        warnings.warn(
            f"The file has the names {sorted(set(named.values()))}, but no cell is in those "
            "groups. Mesh.SaveAll does that in format 2.2: turn it off, or save as 4.1.",
            stacklevel=2,
        )
    else:
        listing.expect(named.values())
    return listing


def read(data: bytes) -> Listing:
    sections = _sections(data)
    parametric = "ParametricNodes" in sections
    for alias, title in _ALIASES.items():
        sections[title] += sections.pop(alias, [])
    for title in ("Nodes", "Elements"):
        if not sections[title]:
            raise ValueError(f"it has no ${title} section. {CUT_OFF}")
        if len(sections[title]) > 1:
            raise ValueError(f"it has several ${title} sections; save it again from Gmsh.")
    if "PartitionedEntities" in sections:
        raise ValueError("a partitioned mesh is not supported; save it from Gmsh in one piece.")
    version, order, word = _header(sections)
    nodes, elements, entities = (
        _Numbers(title, b"".join(sections[title][:1]), order, word)
        for title in ("Nodes", "Elements", "Entities")
    )
    if version.startswith("4"):
        old = version != "4.1"
        groups = _groups_4(entities, old) if sections["Entities"] else {}
        tags, points = _nodes_4(nodes, old)
        found = _elements_4(elements, old, groups)
    else:
        read_nodes = _parametric_nodes if parametric else _tagged_points
        tags, points = read_nodes(nodes, nodes.count_line())
        found = _elements_1(elements) if version == "1" else _elements_22(elements)
    nodes.finish()
    listing = _listed(points, Labels(tags, "node"), found, b"".join(sections["PhysicalNames"][:1]))
    elements.finish()
    arrays = _scikit_fem_arrays(sections["ElementData"], order)
    scikit_fem.decode_names(listing, np.arange(listing.ncells), arrays)
    return listing
