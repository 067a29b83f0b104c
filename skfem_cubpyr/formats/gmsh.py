"""Read Gmsh's formats 2.2 and 4.1, text or binary.

meshio's reader will not do here: it allocates what a header claims, keeps one physical group of
an entity, mixes up equal names of different dimension, and fails on partly tagged files.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .opening import CUT_OFF

# Gmsh's element types of order 1 and 2: the name, the dimension and the number of nodes.
_TYPES = {
    code: (name, dim, nnodes)
    for name, dim, sizes in (
        ("vertex", 0, {15: 1}),
        ("line", 1, {1: 2, 8: 3}),
        ("triangle", 2, {2: 3, 9: 6}),
        ("quad", 2, {3: 4, 16: 8, 10: 9}),
        ("tetra", 3, {4: 4, 11: 10}),
        ("hexahedron", 3, {5: 8, 17: 20, 12: 27}),
        ("wedge", 3, {6: 6, 18: 15, 13: 18}),
        ("pyramid", 3, {7: 5, 19: 13, 14: 14}),
    )
    for code, nnodes in sizes.items()
}
_Elements = Iterator[tuple[int, np.ndarray, int]]  # a type, node tags (n, nnodes), a group or 0


class Block(NamedTuple):
    """Cells of one type in one group. A cell in several groups is in several blocks."""

    type: str
    nodes: np.ndarray  # (ncells, nnodes), corners first, in VTK's order
    name: str | None


class _Numbers:
    """The numbers of one section, which refuses to hand out more than it holds."""

    def __init__(self, title: str, body: bytes, order: str | None, word: int) -> None:
        self.title, self.body, self.order, self.word, self.at = title, body, order, word, 0
        if order is None:
            try:
                self.values = np.array(re.sub(rb"#.*", b"", body).split(), dtype=float)
            except ValueError as error:
                raise ValueError(f"${title} holds something that is no number ({error}).") from None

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
        if kind == "f8":
            return values.astype(float)
        if self.order is None and not ((values == np.rint(values)) & (abs(values) < 2**53)).all():
            raise ValueError(
                f"${self.title} has a fraction where a count or a tag belongs. {CUT_OFF}"
            )
        return values.astype(np.int64)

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


def _sections(data: bytes) -> dict[str, bytes]:
    found: dict[str, bytes] = {}
    opening = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.MULTILINE)
    at = 0
    while match := opening.search(data, at):
        title = match[1].decode()
        at = data.find(b"$End" + match[1], match.end())
        if at < 0:
            raise ValueError(f"${title} has no $End{title}. {CUT_OFF}")
        if title in found and title in ("Nodes", "Elements"):
            raise ValueError(
                f"it has several ${title} sections; open it in Gmsh and save it again."
            )
        found[title] = data[match.end() : at]
        at = at + 4
    return found


def _lines(body: bytes) -> list[bytes]:
    return [line for line in map(bytes.strip, body.splitlines()) if line[:1] not in (b"", b"#")]


def _names(body: bytes) -> dict[tuple[int, int], str]:
    names = {}
    for line in _lines(body)[1:]:
        match = re.fullmatch(rb'(\d)\s+(\d+)\s+"(.*)"\s*(#.*)?', line)
        try:
            if match is None:
                raise ValueError(f'{line!r} in $PhysicalNames is not: dimension number "name".')
            names[int(match[1]), int(match[2])] = match[3].decode()
        except UnicodeDecodeError:
            raise ValueError(
                f"the name in {line!r} is not UTF-8; save the file as UTF-8."
            ) from None
    return names


def _element_type(code: int) -> tuple[str, int, int]:
    if code not in _TYPES:
        raise ValueError(f"Gmsh's element type {code} is not read; mesh with order 1 or 2.")
    return _TYPES[code]


def _nodes_22(numbers: _Numbers) -> tuple[np.ndarray, np.ndarray]:
    count = numbers.count_line()
    if numbers.order is None:
        rows = numbers.take("f8", 4 * count).reshape(-1, 4)
        return rows[:, 0], rows[:, 1:]
    layout = np.dtype([("tag", f"{numbers.order}i4"), ("x", f"{numbers.order}f8", 3)])
    rows = np.frombuffer(numbers.take("u1", count * layout.itemsize).astype(np.uint8), layout)
    return rows["tag"], rows["x"]


def _elements_22(numbers: _Numbers) -> _Elements:
    left = numbers.count_line()
    numbers.claim(left, numbers.room("i4"))
    while left > 0:
        head = numbers.peek("i4", 3).tolist()
        # A text row starts: tag, type, ntags. A binary record starts: type, count, ntags.
        text = numbers.order is None
        ntags = head[2]
        code, count = (head[1], 1) if text else head[:2]
        numbers.claim(min(count - 1, ntags), numbers.room("i4"))
        width = (0 if text else 1) + ntags + _element_type(code)[2]
        size = 3 + count * width
        ahead = max(1, min(4096, left // count, numbers.room("i4") // size))
        alike = (
            numbers.peek("i4", ahead * size).reshape(ahead, size)[:, text:3] == head[text:]
        ).all(1)
        run = ahead if alike.all() else int(alike.argmin())
        rows = (
            numbers.take("i4", run * size)
            .reshape(run, size)[:, 3:]
            .reshape(-1, width)[:, 1 - text :]
        )
        groups = rows[:, 0] if ntags else np.zeros(len(rows), dtype=int)
        for group in np.unique(groups).tolist():
            yield code, rows[groups == group, ntags:], group
        left -= len(rows)


def _groups_41(numbers: _Numbers) -> dict[tuple[int, int], list[int]]:
    groups = {}
    for dim, count in enumerate(numbers.take("size", 4).tolist()):
        for _ in range(count):
            tag = int(numbers.take("i4", 1)[0])
            numbers.take("f8", 6 if dim else 3)
            groups[dim, tag] = numbers.take("i4", int(numbers.take("size", 1)[0])).tolist()
            if dim:
                numbers.take("i4", int(numbers.take("size", 1)[0]))
    return groups


def _blocks_41(numbers: _Numbers) -> Iterator[list[int]]:
    """The headers of the blocks of $Nodes or $Elements."""
    nblocks, total = numbers.take("size", 4).tolist()[:2]
    for _ in range(nblocks):
        header = [*numbers.take("i4", 3).tolist(), int(numbers.take("size", 1)[0])]
        total -= header[3]
        yield header
    numbers.claim(abs(total), 0)


def _nodes_41(numbers: _Numbers) -> tuple[np.ndarray, np.ndarray]:
    tags = [np.zeros(0, dtype=int)]
    points = [np.zeros((0, 3))]
    for dim, _, parametric, count in _blocks_41(numbers):
        tags.append(numbers.take("size", count))
        width = 3 + dim * parametric
        points.append(numbers.take("f8", count * width).reshape(count, width)[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _elements_41(numbers: _Numbers, groups: dict[tuple[int, int], list[int]]) -> _Elements:
    for dim, entity, code, count in _blocks_41(numbers):
        width = 1 + _element_type(code)[2]
        rows = numbers.take("size", count * width).reshape(count, width)
        for group in groups.get((dim, entity)) or [0]:
            yield code, rows[:, 1:], abs(group)


def is_gmsh(data: bytes) -> bool:
    return b"$MeshFormat" in data[:65536]


def read(data: bytes) -> tuple[np.ndarray, list[Block]]:
    """The points ``(n, 3)`` and the cells of a file's contents."""
    sections = _sections(data if b"\n" in data else data.replace(b"\r", b"\n"))
    for title in ("MeshFormat", "Nodes", "Elements"):
        if title not in sections:
            raise ValueError(f"it has no ${title} section. {CUT_OFF}")
    header = [*_lines(sections["MeshFormat"]), b""][0].decode(errors="replace").split()
    if (
        len(header) < 3
        or not re.fullmatch(r"2(\.\d)?|4\.1", header[0])
        or header[2] not in ("4", "8")
    ):
        raise ValueError(
            f"Gmsh's format version {' '.join(header)!r} is not read; save as 4.1 or 2.2."
        )
    if "PartitionedEntities" in sections:
        raise ValueError("the mesh is partitioned; save it from Gmsh in one piece.")
    order = None if header[1] == "0" else "<" if b"\n\1\0\0\0" in sections["MeshFormat"] else ">"
    nodes, elements, entities = (
        _Numbers(title, sections.get(title, b""), order, int(header[2]))
        for title in ("Nodes", "Elements", "Entities")
    )
    if header[0] == "4.1":
        groups = _groups_41(entities) if "Entities" in sections else {}
        tags, points = _nodes_41(nodes)
        found = list(_elements_41(elements, groups))
    else:
        tags, points = _nodes_22(nodes)
        found = list(_elements_22(elements))
    nodes.finish()
    elements.finish()
    names = _names(sections.get("PhysicalNames", b""))
    by_tag = np.argsort(tags)
    blocks = []
    ordered = np.append(tags[by_tag], np.inf)
    if (np.diff(ordered) == 0).any():
        raise ValueError(f"two nodes have the same tag. {CUT_OFF}")
    for code, rows, group in found:
        position = np.searchsorted(ordered, rows)
        if (ordered[position] != rows).any():
            raise ValueError(
                f"an element has the unknown node {rows[ordered[position] != rows][0]}. {CUT_OFF}"
            )
        kind, dim, _ = _TYPES[code]
        name = names.get((dim, group)) or (str(group) if group else None)
        blocks.append(Block(kind, by_tag[position], name))
    return points, blocks
