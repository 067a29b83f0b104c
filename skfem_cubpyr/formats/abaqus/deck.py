"""The keywords of an input file, sorted into the parts and instances that they define."""

import re
import warnings
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ..listing import refuse_axisymmetric
from ..opening import CUT_OFF, Includes
from ..text import name_of, numbers_in, whole

_SOLID = re.compile(r"(?:(?:[DAEFQ]|DC|EM)?C3D|[FQ]3D|COH3D|SC|CSS)(\d+)")
_FLAT = re.compile(r"(?:CP[SE]G?|D?C?C2D|AC2D|COH2D|(?:SF)?M3D|R3D|D?S|STRI)(\d)")
_SHELL = re.compile(r"(?:D?S|STRI|(?:SF)?M3D|R3D)\d")
_LINE = re.compile(r"(?:T[23]D|R2D|DC1D)([23])|B[23]([123])")
_SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 6: "wedge", 15: "wedge"}
_SOLIDS |= dict.fromkeys((8, 20, 27), "hexahedron")
_FLATS = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_COMMA = re.compile(r',(?=[^"]*(?:"[^"]*"[^"]*)*$)')  # outside quotes
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT")


class Keyword(NamedTuple):
    title: str  # in capitals, with no blanks
    options: dict[str, str]
    data: bytes
    position: int  # among the keywords of the file

    def rows(self) -> list[list[str]]:
        """The words of each line, without quotes or a trailing comma."""
        lines = (name_of(line).rstrip(", \t") for line in self.data.splitlines())
        rows = (_COMMA.split(line) if '"' in line else line.split(",") for line in lines if line)
        return [[word.strip().replace('"', "") for word in row] for row in rows]

    def numbers(self, dtype: type) -> np.ndarray:
        return numbers_in(self.data.replace(b",", b" "), f"*{self.title}", dtype)


class Members(NamedTuple):
    """Some of a set: labels, a range of them, or the name of another set; perhaps an instance's."""

    instance: str | None
    which: np.ndarray | range | str


class Named(NamedTuple):
    """A set or a surface, with its name as it was first spelt."""

    name: str
    entries: list[tuple[Keyword, list[Members]]]  # each adds to it


class Elements(NamedTuple):
    kind: str  # the type itself, if it is none of ours
    rows: np.ndarray  # a label, then nodes
    shell: bool


@dataclass
class Scope:
    """A part, an instance, or the model outside them. Sets and surfaces go by capitals."""

    name: str
    nodes: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)
    elements: list[Elements] = field(default_factory=list)
    named: dict[tuple[str, str], Named] = field(default_factory=dict)  # by keyword and name
    placement: list[list[str]] = field(default_factory=list)

    def extend(self, title: str, name: str, keyword: Keyword, *members: Members) -> None:
        named = self.named.setdefault((title, name.upper()), Named(name, []))
        named.entries.append((keyword, list(members)))

    def points(self) -> np.ndarray:
        """An instance is first shifted, and then turned about the axis through two points."""
        x = np.vstack([np.zeros((0, 3)), *(points for _, points in self.nodes)])
        shift, turn = (_reals(row, 7) for row in [*self.placement, [], []][:2])
        x += shift[:3]
        if turn[6]:
            axis = turn[3:6] - turn[:3]
            if not (np.isfinite(turn).all() and axis.any()):
                raise ValueError(f"the instance {self.name!r} turns about no axis. {CUT_OFF}")
            rotation = Rotation.from_rotvec(axis / np.linalg.norm(axis) * turn[6], degrees=True)
            x = turn[:3] + (x - turn[:3]) @ rotation.as_matrix().T
        return x


def _reals(words: list[str], count: int) -> np.ndarray:
    values = numbers_in(" ".join(word or "0" for word in words).encode(), "a line of numbers")
    return np.append(values, np.zeros(count))[:count]


def _star_lines(text: bytes) -> Iterator[tuple[int, int]]:
    """The start and the end of each line that starts with a star."""
    at = text.find(b"*")
    while at >= 0:
        start = text.rfind(b"\n", 0, at) + 1
        end = text.find(b"\n", at) % (len(text) + 1)
        if not text[start:at].strip():
            # A keyword that ends in a comma goes on, unless data follow.
            while text[at + 1 : at + 2] != b"*" and text[at:end].rstrip().endswith(b","):
                following = text.find(b"\n", end + 1) % (len(text) + 1)
                if not re.match(rb"\s*([A-Za-z ]+=|(?i:generate|internal)\b)", text[end:following]):
                    break
                end = following
            yield at, end
        at = text.find(b"*", end)


def _keywords(data: bytes, file: Path) -> Iterator[Keyword]:
    includes = Includes(rb"\n[ \t]*\*include[ \t]*,[ \t]*input[ \t]*=(.+)")
    text = includes.expanded(data, file) if b"*I" in data or b"*i" in data else data
    lines = list(_star_lines(text))
    found: list[tuple[bytes, list[bytes]]] = []
    for (at, end), (following, _) in zip(lines, [*lines[1:], (len(text), 0)], strict=False):
        if not text.startswith(b"**", at):
            found.append((text[at + 1 : end], []))
        if found:
            found[-1][1].append(text[end:following])
    for position, (line, pieces) in enumerate(found):
        title, *words = re.findall(r'(?:"[^"]*"|[^,])+', name_of(line)) or [""]
        pairs = (word.partition("=") for word in words)
        options = {"".join(k.split()).upper(): v.strip().strip('"') for k, _, v in pairs}
        title = "".join(title.split()).upper()
        if "INPUT" in options and title in ("NODE", "ELEMENT"):
            pieces = [includes.included(options["INPUT"].encode(), file)]
        yield Keyword(title, options, b"".join(pieces), position)


def _nodes(keyword: Keyword) -> tuple[np.ndarray, np.ndarray]:
    if keyword.options.get("SYSTEM", "R").upper() != "R":
        raise ValueError("*NODE in a curved SYSTEM is not supported; write Cartesian coordinates.")
    text = keyword.data.strip()
    values = keyword.numbers(float)
    nlines = text.count(b"\n") + 1
    if len(values) == 4 * nlines and text.count(b",") == 3 * nlines:
        table = values.reshape(-1, 4)
    else:
        table = np.array([_reals(row, 4) for row in keyword.rows()]).reshape(-1, 4)
    return whole(table[:, 0], "*NODE"), table[:, 1:]


def _elements(keyword: Keyword) -> Elements:
    title = keyword.options.get("TYPE", "").upper()
    if "AX" in title:
        refuse_axisymmetric(title)
    kind, nnodes = None, 0
    if match := _SOLID.match(title):
        nnodes = int(match[1])
        kind = _SOLIDS.get(nnodes)
    elif match := _FLAT.match(title):
        nnodes = int(match[1])
        kind = _FLATS.get(nnodes)
    elif match := _LINE.match(title):
        is_quadratic = match[1] == "3" or match[2] == "2"  # a beam's type gives its degree
        nnodes = 3 if is_quadratic else 2
        kind = "line"
    if kind is None or (kind == "line" and title.startswith("B")):
        lines = (line.rstrip() for line in keyword.data.splitlines())
        continued = [line.endswith(b",") for line in lines if line]
        pairs = zip(keyword.rows(), [False, *continued], strict=False)
        width = 1 + nnodes  # a beam may list one more node, for its orientation
        words = [word for row, continues in pairs if not continues for word in row[:width]]
        values = numbers_in(" ".join(words).encode(), "*ELEMENT", int)
    else:
        values = keyword.numbers(int)
    if len(values) % (1 + nnodes):
        raise ValueError(f"an element of type {title} has not {nnodes} nodes. {CUT_OFF}")
    table = values.reshape(-1, 1 + nnodes)
    table = table[:, [0, 1, -1]] if kind == "line" else table
    return Elements(kind or title, table, bool(_SHELL.match(title)))


def members_of(word: str, instance: str | None = None) -> Members:
    return Members(instance, np.array([int(word)]) if re.fullmatch("[0-9]{1,18}", word) else word)


def _members(keyword: Keyword) -> list[Members]:
    instance = keyword.options.get("INSTANCE")
    if "GENERATE" in keyword.options:
        rows = (whole(_reals(row, 3), "GENERATE").tolist() for row in keyword.rows())
        return [Members(instance, range(a, b + 1, max(step, 1))) for a, b, step in rows]
    if not keyword.data.translate(None, b"0123456789, \t\r\n"):
        return [Members(instance, keyword.numbers(int))]
    return [members_of(word, instance) for row in keyword.rows() for word in row if word]


def _enter(scope: Scope, keyword: Keyword) -> None:
    title, options = keyword[:2]
    if title == "NODE":
        scope.nodes.append(_nodes(keyword))
        if "NSET" in options:
            scope.extend("NSET", options["NSET"], keyword, Members(None, scope.nodes[-1][0]))
    elif title == "ELEMENT":
        scope.elements.append(_elements(keyword))
        if "ELSET" in options:
            labels = scope.elements[-1].rows[:, 0]
            scope.extend("ELSET", options["ELSET"], keyword, Members(None, labels))
    elif title in ("NSET", "ELSET"):
        scope.extend(title, options.get(title, ""), keyword, *_members(keyword))
    elif title == "SURFACE":
        scope.extend(title, options.get("NAME", ""), keyword)


def scopes(data: bytes, file: Path) -> list[Scope]:
    """The model outside parts, and then each instance; with no instance, each part."""
    scope = root = Scope("")
    parts: dict[str, Scope] = {}
    instances = []
    placed = set()
    local_system = False
    for keyword in _keywords(data, file):
        title, options = keyword[:2]
        if title in _GENERATORS or (title == "NODE" and local_system):
            raise ValueError(
                f"*{title if title in _GENERATORS else 'SYSTEM'} is not supported; write the "
                "nodes and elements out in global coordinates."
            )
        if title == "SYSTEM":
            local_system = bool(keyword.data.strip())
        elif title == "PART":
            scope = parts[options.get("NAME", "").upper()] = Scope(options.get("NAME", ""))
        elif title == "INSTANCE":
            part = parts.get(options.get("PART", "").upper())
            if part is None:
                raise ValueError(f"an *INSTANCE needs the unknown part {options.get('PART')!r}.")
            placed.add(part.name)
            named = {key: Named(name, copy(entries)) for key, (name, entries) in part.named.items()}
            own = copy(part.nodes), copy(part.elements), named
            scope = Scope(options.get("NAME", ""), *own, keyword.rows())
            instances.append(scope)
        elif title in ("ENDPART", "ENDINSTANCE"):
            scope = root
        else:
            _enter(scope, keyword)
    if scope is not root:
        raise ValueError(f"the part or instance {scope.name!r} has no end. {CUT_OFF}")
    unplaced = [part.name for part in parts.values() if part.elements and part.name not in placed]
    if instances and unplaced:
        warnings.warn(
            f"The parts {unplaced} have no instance, so they are left out, as in Abaqus. To read "
            "one, give it an *INSTANCE.",
            stacklevel=2,
        )
    return [root, *(instances or parts.values())]
