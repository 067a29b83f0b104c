"""What every reader of a 2D or 3D mesh returns: points, blocks of cells, and named groups."""

from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from ..topology.bends import Bends
from .opening import CUT_OFF

Name = str | int  # a group without a name has its number
# Why a mesh would not be the part that the user means, under the keys that ``ignore`` takes.
Objections = dict[str, str]
# For each kind of cell, the corners of its sides in the order that a format gives them.
SideTable = Mapping[str, Sequence[Sequence[int]]]

CORNERS = {
    "vertex": 1,
    "line": 2,
    "triangle": 3,
    "quad": 4,
    "tetra": 4,
    "pyramid": 5,
    "wedge": 6,
    "hexahedron": 8,
}
DIMENSIONS = dict(zip(CORNERS, (0, 1, 2, 2, 3, 3, 3, 3), strict=True))
NEDGES = {"triangle": 3, "quad": 4, "tetra": 6, "pyramid": 8, "wedge": 9, "hexahedron": 12}
EDGES = {"triangle": [[0, 1], [1, 2], [2, 0]], "quad": [[0, 1], [1, 2], [2, 3], [3, 0]]}
FLAT = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}  # by the number of corners

# For each kind of cell, where a format has the nodes after the corners: each is in the middle of
# two corners, along an edge or across a square or a cube. Edges come first. A key that ends in a
# number of nodes is for those cells alone.
NodeOrder = Mapping[str, str]
VTK = {
    "triangle": "01 12 20",
    "quad": "01 12 23 30 02",
    "quad6": "01 23",
    "tetra": "01 12 20 03 13 23",
    "pyramid": "01 12 23 30 04 14 24 34 02",
    "wedge": "01 12 20 34 45 53 03 14 25 04 15 23",
    "wedge12": "01 12 20 34 45 53",
    "hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37 07 16 05 27 02 46 06",
    "hexahedron24": "01 12 23 30 45 56 67 74 04 15 26 37 07 16 05 27",
}
GMSH = VTK | {
    "tetra": "01 12 20 03 23 13",
    "pyramid": "01 03 04 12 14 23 24 34 02",
    "wedge": "01 02 03 12 14 25 34 35 45 04 05 15",
    "hexahedron": "01 03 04 12 15 23 26 37 45 47 56 67 02 05 07 16 27 46 06",
}
PATRAN = VTK | {  # which Exodus and Nastran follow
    "wedge": "01 12 20 03 14 25 34 45 53 04 15 23",
    "hexahedron": "01 12 23 30 04 15 26 37 45 56 67 74 06 02 46 07 16 05 27",
}


def corner_lists(text: str) -> list[list[int]]:
    """The corners of some sides or nodes, from a word for each with a digit for each corner."""
    return [[int(digit) for digit in word] for word in text.split()]


def in_range(indices: np.ndarray, count: int) -> bool:
    return not indices.size or 0 <= indices.min() <= indices.max() < count


def refuse_axisymmetric(title: str) -> NoReturn:
    raise ValueError(
        f"its elements of type {title} are axisymmetric, and a 2D mesh is solved as a plane one. "
        "Revolve the mesh into 3D cells; or if you mean a plane, give its elements a plane type."
    )


@dataclass(frozen=True)
class Block:
    """Cells of one kind that have consecutive numbers."""

    kind: str
    nodes: np.ndarray  # (ncells, nnodes), corners first, in VTK's order
    start: int  # the number of its first cell
    shell: bool = False  # flat cells whose format counts their two faces as sides
    order: str = ""  # of the other nodes, as in a `NodeOrder`, if it is known; −1 is no node
    degree: int = 0  # where the number of nodes does not tell it

    @property
    def corners(self) -> np.ndarray:
        return self.nodes[:, : CORNERS[self.kind]]

    @property
    def numbers(self) -> np.ndarray:
        return self.start + np.arange(len(self.nodes))


class Listing:
    """A mesh as a file lists it. Cells of all kinds are numbered in the order of their adding."""

    def __init__(self, points: np.ndarray, order: NodeOrder = VTK) -> None:
        self.points = points  # (n, 2) or (n, 3)
        self.order = order  # of the cells that are added next
        self.may_lack_nodes = False  # whether an edge with no middle node is straight
        self.spacing: np.ndarray | None = None  # of the nodes along an edge, unless it is even
        self.bends: Bends | None = None  # once the middle nodes have been read
        self.blocks: list[Block] = []
        self._starts = array("q")  # of the blocks, for a search that copies nothing
        self.ncells = 0
        self.has_unlisted_nodes = False  # nodes that curve the cells, though none lists them
        self.groups: dict[Name, list[np.ndarray]] = defaultdict(list)
        self.node_sets: dict[Name, list[np.ndarray]] = defaultdict(list)
        self.walls: list[Name] = []  # groups that stay as walls even if they are empty
        self.lost: list[Name] = []  # names that the file holds, and the reader cannot place
        self.objections: Objections = {}

    def add(
        self, kind: str, nodes: np.ndarray, *names: Name, shell: bool = False, degree: int = 0
    ) -> np.ndarray:
        """Add cells, all in some groups; returns their numbers."""
        numbers = np.arange(self.ncells, self.ncells + len(nodes))
        if len(nodes):
            if nodes.ndim != 2 or nodes.shape[1] < CORNERS[kind]:
                raise ValueError(f"a {kind} has too few nodes. {CUT_OFF}")
            order = self.order.get(f"{kind}{nodes.shape[1]}", self.order.get(kind, ""))
            self.blocks.append(Block(kind, nodes, self.ncells, shell, order, degree))
            self._starts.append(self.ncells)
            self.ncells += len(nodes)
        for name in names:
            self.groups[name].append(numbers)
        return numbers

    def leave_out(self, title: str) -> None:
        """Note a type of element, or a section, that may hold some of the part and is not read."""
        self.objections[title] = f"{title} is not supported, so some of the part may be missing."

    @property
    def dim(self) -> int:
        return max((DIMENSIONS[block.kind] for block in self.blocks), default=0)

    def cells(self) -> list[Block]:
        """The blocks of the highest dimension."""
        top = self.dim
        return [block for block in self.blocks if DIMENSIONS[block.kind] == top]

    def cell_corners(self) -> np.ndarray:
        """The corners of all `cells`, one cell after another."""
        return np.concatenate([block.corners.ravel() for block in self.cells()])

    def expect(self, names: Iterable[Name]) -> None:
        """Note names that the file declares, so that one with no member is reported."""
        self.lost += [n for n in names if n not in self.groups and n not in self.node_sets]

    def name_by_tags(
        self, numbers: np.ndarray, tags: np.ndarray, names: Mapping[int, Sequence[Name]]
    ) -> None:
        """Put each cell into the groups of its tag; a tag that is not in ``names`` is its own."""
        for tag, where in split_by(tags):
            for name in names.get(tag, [tag]):
                self.groups[name].append(numbers[where])

    def renumber(self, nodes: np.ndarray) -> None:
        """Put ``nodes[i]`` in the place of each node i."""
        nodes = np.append(nodes, -1)  # a missing node stays missing
        self.blocks = [replace(block, nodes=nodes[block.nodes]) for block in self.blocks]
        for parts in self.node_sets.values():
            parts[:] = [nodes[part] for part in parts]

    def by_block(self, numbers: np.ndarray) -> Iterator[tuple[Block, np.ndarray]]:
        """For each block that holds some of the cells, their positions in ``numbers``."""
        if not in_range(numbers, self.ncells):
            raise ValueError(f"a group lists a cell that does not exist. {CUT_OFF}")
        for b, where in split_by(np.searchsorted(self._starts, numbers, "right") - 1):
            yield self.blocks[b], where

    def name_sides(
        self, name: Name, numbers: np.ndarray, sides: np.ndarray, table: SideTable
    ) -> None:
        """Make a group of one side, counted from 0, of each of some cells.

        A shell's first two sides are its faces, and those of the ``table`` follow.
        """
        self.groups.setdefault(name, [])
        for block, where in list(self.by_block(numbers)):
            faces = [range(CORNERS[block.kind])] * 2 if block.shell else []
            known = [*faces, *table.get(block.kind, ())]
            if not known:
                continue
            for side, chosen in split_by(sides[where]):
                if not 0 <= side < len(known):
                    raise ValueError(f"{name!r} lists side {side + 1} of a {block.kind}. {CUT_OFF}")
                rows = block.nodes[numbers[where[chosen]] - block.start]
                self.add(FLAT[len(known[side])], rows[:, list(known[side])], name)


def split_by(tags: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each distinct whole number, with its positions."""
    if len(tags):
        order = np.argsort(tags, kind="stable")
        for where in np.split(order, np.flatnonzero(np.diff(tags[order])) + 1):
            yield int(tags[where[0]]), where


class Labels:
    """The position of each of the numbers that a file gives its nodes or its cells."""

    def __init__(self, labels: np.ndarray, what: str) -> None:
        self.what = what
        self.order = np.argsort(labels, kind="stable")
        self.sorted = labels[self.order].astype(np.int64)
        if (np.diff(self.sorted) == 0).any():
            twice = self.sorted[np.diff(self.sorted).argmin()]
            raise ValueError(f"two {what}s have the same number, {twice}. Renumber them.")
        self.consecutive = len(labels) and np.ptp(self.sorted) == len(labels) - 1

    def find(self, labels: np.ndarray) -> np.ndarray:
        """The positions, with −1 for an unknown label."""
        if not len(self.order):
            return np.full(labels.shape, -1)
        if self.consecutive:
            ranks = labels - self.sorted[0]
            is_unknown = (ranks < 0) | (ranks >= len(self.sorted))
        else:
            ranks = np.searchsorted(self.sorted, labels)
            is_unknown = self.sorted.take(ranks, mode="clip") != labels
        found = self.order.take(ranks, mode="clip")
        found[is_unknown] = -1
        return found

    def of_cells(self, labels: np.ndarray, kind: str, first: int) -> np.ndarray:
        """The nodes of cells, counted from ``first``; a middle node with the label 0 is −1."""
        is_corner = np.arange(labels.shape[1]) < CORNERS[kind]
        is_zero_a_label = 0 in self.sorted[:1]
        given = (labels != 0) | is_corner | is_zero_a_label
        nodes = np.full(labels.shape, -1)
        nodes[given] = first + self[labels[given]]
        return nodes

    def __getitem__(self, labels: np.ndarray) -> np.ndarray:
        found = self.find(labels)
        if found.min(initial=0) < 0:
            raise ValueError(
                f"it refers to the unknown {self.what} {labels[found < 0][0]}. {CUT_OFF}"
            )
        return found
