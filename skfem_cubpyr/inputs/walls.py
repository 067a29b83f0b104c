"""Boundary conditions by name: which sides each has, and which may share them."""

from collections.abc import Collection, Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._runtime.dependence import at_time
from ..assembly.dofs import nodes_on_sides
from ..fields.snapshots import trace_on
from ..linalg.shared import SharedDofs
from ..mesh.queries import named
from ..topology.mesh_data import MeshData
from .data import Datum
from .properties import REST
from .switches import just_inside

_ENDS = {"initial": "use the argument initial", "final": "the equation alone gives the end state"}


class Wall(NamedTuple):
    """One entry of one argument, such as ``neumann={"top": ...}``."""

    kind: str
    name: str

    def __str__(self) -> str:
        return f"{self.kind}[{self.name!r}]"


def entries(kind: str, given: object) -> list[tuple[Wall, object]]:
    """The entries of a user's dict by boundary name."""
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"{kind} must be a dict by boundary name, such as {{'lateral': ...}}.")
    return [(Wall(kind, name), value) for name, value in (given or {}).items()]


def _overlap(a: np.ndarray, b: np.ndarray) -> bool:
    return bool(np.isin(a, b, kind="table").any())


def wall_sides(
    walls: Collection[Wall], data: MeshData, adding: Collection[str]
) -> dict[str, np.ndarray]:
    """The sides of each name in use. Only conditions of different ``adding`` kinds may overlap."""
    names, sides = data.names.sides, {}
    for wall in walls:
        if wall.name in _ENDS:
            raise ValueError(
                f"{wall} puts a condition on the boundary {wall.name!r}; {_ENDS[wall.name]}."
            )
        if wall.name != REST or REST in names:
            sides[wall.name] = named(names, wall.name, f"boundary in {wall.kind}:")
            for end, remedy in _ENDS.items():
                if end in names and _overlap(sides[wall.name], names[end]):
                    raise ValueError(f"{wall} puts a condition on the boundary {end!r}; {remedy}.")
    if REST not in sides and any(wall.name == REST for wall in walls):
        lateral = named(names, "lateral", f"boundary, needed for {REST!r}:")
        covered = np.concatenate([lateral[:0], *sides.values()])
        sides[REST] = lateral[~np.isin(lateral, covered, kind="table")]
    for a, b in combinations(walls, 2):
        if a.kind != b.kind and a.kind in adding and b.kind in adding:
            continue
        if a.name == b.name or _overlap(sides[a.name], sides[b.name]):
            raise ValueError(
                f"{a} and {b} are two conditions on the same facets. Keep one, or name boundaries "
                f"that do not overlap; {REST!r} is all that no other name covers."
            )
    return sides


class Dirichlet:
    """The nodes that walls fix; where walls meet, the later one holds."""

    def __init__(self, shared: SharedDofs, walls: list[tuple[np.ndarray, Datum]]) -> None:
        self.dofs = dofs = shared.dofs
        self.wall = np.zeros(dofs.N, dtype=np.int32)  # counted from 1, and 0 for a free node
        for number, (sides, _) in enumerate(walls, 1):
            self.wall[nodes_on_sides(dofs.data, dofs.components[0].space, sides)] = number
        self.wall = shared.whole(self.wall, np.maximum)
        self.data = [
            (nodes, datum)
            for number, (_, datum) in enumerate(walls, 1)
            if len(nodes := np.flatnonzero(self.wall == number))
        ]

    def values(
        self, span: tuple[float, float], t: float | None = None, section: MeshData | None = None
    ) -> np.ndarray:
        """The values in a slab, with zeros at free nodes.

        For a 3D mesh they are those at the time ``t``, when it may have moved to a ``section``.
        """
        values = np.zeros(self.dofs.N)
        if not self.data:
            return values
        places = self.dofs.doflocs
        has_moved = section is not None and section is not self.dofs.data
        if section is not None and has_moved and any(datum.varies for _, datum in self.data):
            places = trace_on(self.dofs, section).node_places()
        for nodes, datum in self.data:
            x = places[:, nodes]
            values[nodes] = datum.at(at_time(x[:3], just_inside(x[3] if t is None else t, span)))
        return values
