"""Number the nodes and elements of all instances, and resolve their sets and surfaces."""

import re
import sys
import warnings
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from ..._runtime.settings import check_cells
from ..listing import CORNERS, DIMENSIONS, EDGES, VTK, Block, Labels, Listing, corner_lists
from ..opening import CUT_OFF
from .deck import Keyword, Members, Named, Scope, members_of, scopes

_SIDES = EDGES | {
    "tetra": corner_lists("012 031 132 230"),
    "pyramid": corner_lists("0123 041 142 243 340"),
    "wedge": corner_lists("012 354 0341 1452 2530"),
    "hexahedron": corner_lists("0123 4765 0451 1562 2673 3740"),
}
_ORDER = VTK | {"hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37 06 02 46 05 16 27 07"}
# Elements that are no cells: like loads and ties, they belong to the model and not to its mesh.
_LUMPED = re.compile(r"SPRING|DASHPOT|MASS|ROTARYI|HEATCAP|CONN|JOINT|D?GAP|DCOUP|RB[23]D|D$")
_NONE = np.zeros(0, dtype=np.int64)
_END = sys.maxsize  # a position after every keyword
_DEEPEST = 64  # sets within sets


def _is_named(members: Members, name: str) -> bool:
    return isinstance(members.which, str) and members.which.upper() == name.upper()


def _side_of(block: Block, label: str) -> int | None:
    """A label's side as `Listing.name_sides` counts; None for a flat cell's face, or no side.

    A shell's edges are E1 to E4 in Abaqus, and S3 to S6 in CalculiX, where a plane cell's faces
    are S5 and S6.
    """
    if not re.fullmatch("[SE][1-6]", label):
        return None
    side = int(label[1]) - 1
    if block.shell and label[0] == "E":
        return side + 2
    on_face = side < 2 if block.shell else block.kind in EDGES and side >= 4
    return None if on_face else side


class _Body:
    """A scope whose nodes and cells are in the listing."""

    def __init__(self, scope: Scope, listing: Listing, first_node: int) -> None:
        self.scope = scope
        nodes = Labels(np.concatenate([_NONE, *(labels for labels, _ in scope.nodes)]), "node")
        numbers = [_NONE]
        for kind, rows, shell in scope.elements:
            added: np.ndarray | int = -1
            if kind in CORNERS:
                cells = nodes.of_cells(rows[:, 1:], kind, first_node)
                added = listing.add(kind, cells, shell=shell)
            numbers.append(np.broadcast_to(added, len(rows)))
        labels = np.concatenate([_NONE, *(block.rows[:, 0] for block in scope.elements)])
        # For each kind of set, the labels and the number in the listing of each, or −1.
        self.tables = {
            "NSET": (nodes, first_node + np.arange(len(nodes.order))),
            "ELSET": (Labels(labels, "element"), np.concatenate(numbers)),
        }
        self.resolved: dict[tuple[str, str, int], np.ndarray] = {}  # by the count of entries


class _Model:
    def __init__(self, found: list[Scope]) -> None:
        check_cells(sum(len(block.rows) for s in found for block in s.elements), "The file")
        points = [scope.points() for scope in found]
        self.listing = Listing(np.vstack(points), _ORDER)
        starts = np.cumsum([0, *map(len, points)]).tolist()
        self.bodies = [_Body(s, self.listing, at) for s, at in zip(found, starts, strict=False)]
        self.is_flat = self.listing.dim < 3
        self.by_name = {body.scope.name.upper(): body for body in self.bodies[1:]}
        self.unknown: dict[str, None] = {}  # labels that the file does not define
        self.helpers: set[tuple[str, str]] = set()  # internal sets that only serve a surface

    def _owner(self, body: _Body, title: str, members: Members) -> tuple[_Body, Members]:
        """Resolve ``instance=`` and ``instance.name``."""
        instance, which = members
        if isinstance(which, str) and (title, which.upper()) not in body.scope.named:
            dots = (i for i, letter in enumerate(which) if letter == ".")
            dot = next((i for i in dots if which[:i].upper() in self.by_name), None)
            if dot is not None:
                instance, which = members_of(which[dot + 1 :], which[:dot])
        if instance is not None and instance.upper() not in self.by_name:
            raise ValueError(f"a set lies in the unknown instance {instance!r}. {CUT_OFF}")
        return body if instance is None else self.by_name[instance.upper()], Members(None, which)

    def numbers(
        self, body: _Body, title: str, members: Members, before: int = _END, depth: int = 0
    ) -> np.ndarray:
        """The listing's numbers of some members. A set counts as it stood ``before`` a keyword."""
        body, (_, which) = self._owner(body, title, members)
        labels, numbers = body.tables[title]
        if isinstance(which, str):
            return self._set(body, title, which, before, depth)
        if isinstance(which, range):
            first, end = np.searchsorted(labels.sorted, [which.start, which.stop])
            within = slice(first, end)
            found = labels.order[within][(labels.sorted[within] - which.start) % which.step == 0]
        else:
            found = labels.find(which)
            self.unknown |= dict.fromkeys(map(str, which[found < 0][:5]))
        found = numbers[found[found >= 0]]
        return found[found >= 0]

    def _set(self, body: _Body, title: str, name: str, before: int, depth: int) -> np.ndarray:
        if (title, name.upper()) not in body.scope.named:
            raise ValueError(
                f"it lists the *{title} {name!r}, but defines none of that name. Define it, or "
                "remove that entry."
            )
        entries = body.scope.named[title, name.upper()].entries
        # CalculiX reads all nodes and elements first. A set that is yet to come counts whole.
        entries = [e for e in entries if e[0].position < before or e[0].title != title] or entries
        key = title, name.upper(), len(entries)
        if key not in body.resolved:
            if depth > _DEEPEST:
                raise ValueError(f"the set {name!r} lies within more than {_DEEPEST} others.")
            body.resolved[key] = _NONE  # sets may list each other
            parts = []
            for keyword, listed in entries:
                parts += [
                    self.numbers(body, title, members, keyword.position, depth + 1)
                    for members in listed
                    if members.instance or not _is_named(members, name)
                ]
                if keyword.title == "NSET" and "ELSET" in keyword.options:
                    parts += self._nodes_of(body, keyword)
            found = np.concatenate([_NONE, *parts])
            body.resolved[key] = np.unique(found) if len(parts) > 1 else found
        return body.resolved[key]

    def _nodes_of(self, body: _Body, keyword: Keyword) -> list[np.ndarray]:
        members = Members(keyword.options.get("INSTANCE"), keyword.options["ELSET"])
        cells = self.numbers(body, "ELSET", members)
        rows = (b.nodes[cells[where] - b.start] for b, where in self.listing.by_block(cells))
        return [nodes[nodes >= 0] for nodes in rows]

    def add_surface(self, body: _Body, surface: Named, name: str) -> None:
        listing = self.listing
        faces = defaultdict(list)
        for keyword, _ in surface.entries:
            kind = keyword.options.get("TYPE", "ELEMENT").upper()
            if kind not in ("ELEMENT", "NODE") or keyword.options.keys() & {"COMBINE", "CROP"}:
                listing.lost.append(name)
                return
            title = "NSET" if kind == "NODE" else "ELSET"
            for row in keyword.rows():
                word, face, *_ = *row, ""
                self.helpers.add((title, word.upper()))
                faces["NODE" if kind == "NODE" else face.upper()].append((title, members_of(word)))
        if not faces:
            listing.lost.append(name)
        members = {
            face: np.concatenate([self.numbers(body, *entry) for entry in listed])
            for face, listed in faces.items()
        }
        nodes = members.pop("NODE", None)
        pieces = [
            (block, numbers[where], _side_of(block, face))
            for face, numbers in members.items()
            for block, where in listing.by_block(numbers)
        ]
        if not self._is_readable(pieces):
            listing.lost.append(name)
            return
        if nodes is not None:
            listing.node_sets[name].append(nodes)
        if members:
            listing.groups.setdefault(name, [])
        for block, cells, side in pieces:
            if side is not None:
                listing.name_sides(name, cells, np.full(len(cells), side), _SIDES)
            elif block.kind in EDGES:
                listing.groups[name].append(cells)

    def _is_readable(self, pieces: list[tuple[Block, np.ndarray, int | None]]) -> bool:
        """Whether all of a surface can be had: a wall that lacks some would lose their heat.

        The free faces of solids are not found. In 2D, a cell's own face is a subdomain and no wall.
        """
        whole = {DIMENSIONS[block.kind] for block, _, side in pieces if side is None}
        has_sides = any(side is not None for _, _, side in pieces)
        return 3 not in whole and not (self.is_flat and 2 in whole and has_sides)

    def add_names(self) -> None:
        """A name that several instances have becomes ``instance.name``."""
        entries = [(b, key, named) for b in self.bodies for key, named in b.scope.named.items()]
        counts = Counter(key for _, key, _ in entries)
        for body, key, named in sorted(entries, key=lambda entry: entry[1][0] != "SURFACE"):
            title = key[0]
            prefix = f"{body.scope.name}." if counts[key] > 1 and body.scope.name else ""
            if title == "SURFACE":
                self.add_surface(body, named, prefix + named.name)
            elif not (key in self.helpers and "INTERNAL" in named.entries[0][0].options):
                table = self.listing.groups if title == "ELSET" else self.listing.node_sets
                table[prefix + named.name].append(self._set(body, title, named.name, _END, 0))


def read(data: bytes, file: Path) -> Listing:
    found = scopes(data, file)
    model = _Model(found)
    model.add_names()
    others = sorted({block.kind for scope in found for block in scope.elements} - CORNERS.keys())
    lumped = [title for title in others if _LUMPED.match(title)]
    for title in others:
        if title not in lumped:
            model.listing.leave_out(title)
    if lumped:
        message = f"Elements of the types {lumped} are no cells, and are left out."
        warnings.warn(message, stacklevel=2)
    if model.unknown:
        message = f"Sets list the numbers {list(model.unknown)[:10]}, which the file lacks."
        warnings.warn(f"{message} They hold all the others.", stacklevel=2)
    return model.listing
