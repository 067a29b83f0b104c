"""Local refinement: refine the red mesh, close it again, and carry the names along."""

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from .._runtime.mpi import Communicator, gathered
from ..geometry.locate import locate
from ..geometry.measures import areas, volumes
from ..geometry.validity import orientations
from ..reference.shape import MAX_FACETS, Shape
from ..topology.bends import Bends
from ..topology.facets import padded_vertices
from ..topology.mesh_data import Lineage, MeshData, Names, Origin, RedMesh, known_affine
from . import uniform
from .closure import Cuts, close
from .curving import faces_of, subdivided
from .red import Mirror, Vertices, split, split_edges, unbalanced

# Users' names are printable, so these cannot clash with them.
_MARKED, _PARTLY = "\0marked", "\0partly "
_STRIPE = 64  # consecutive cells that one rank searches


def _red_sides(red: RedMesh, sides: np.ndarray) -> np.ndarray:
    """The red side that holds each side of the closure, or −1."""
    on = red.lineage.facets.ravel()[sides]
    return np.where(
        on < 0, -1, MAX_FACETS * red.lineage.parent[sides // MAX_FACETS].astype(np.int64) + on
    )


def _remedy(dim: int) -> str:
    return "before refining locally" + (", or call to_pentatopes() first." if dim == 4 else ".")


def _lifted(names: Names, red: RedMesh) -> Names:
    """The names on the red mesh; a name on only part of a red cell or side gets a marker."""
    lifted = Names({}, {})

    def lift(
        into: dict[str, np.ndarray], name: str, holders: np.ndarray, sizes: np.ndarray
    ) -> None:
        into[name], counts = np.unique(holders, return_counts=True)
        if (counts < sizes[into[name]]).any():
            into[_PARTLY + name] = into[name][counts < sizes[into[name]]]

    side_sizes = np.bincount(_red_sides(red, np.flatnonzero(red.lineage.facets.ravel() >= 0)))
    for name, sides in names.sides.items():
        holders = _red_sides(red, sides)
        if (holders < 0).any():
            raise ValueError(
                f"The facets named {name!r} run between closure cells, which the next refinement "
                f"replaces. Name them {_remedy(red.cells.dim)}"
            )
        lift(lifted.sides, name, holders, side_sizes)
    cell_sizes = np.bincount(red.lineage.parent)
    for name, cells in names.cells.items():
        lift(lifted.cells, name, red.lineage.parent[cells], cell_sizes)
    return lifted


def _probes(data: MeshData, members: np.ndarray, on_sides: bool) -> np.ndarray:
    """Points ``(dim, 16, n)`` in some cells, or just inside some sides: halfway to the corners."""
    if on_sides:
        corners = data.p[:, padded_vertices(data.cells, members, 16)]
    else:
        corners = np.empty((len(data.p), 16, len(members)))
        for shape, where, columns in data.cells.split(members):
            t = data.cells.blocks[shape][:, columns]
            corners[:, :, where] = data.p[:, t[np.arange(16) % len(t)]]
    x = (corners + corners.mean(axis=1, keepdims=True)) / 2
    if on_sides:
        x += 1e-6 * (data.centres()[:, None, members // MAX_FACETS] - x)
    return x


def _measure(data: MeshData, name: str, on_sides: bool) -> float:
    if on_sides:
        return areas(data, data.names.sides[name]).sum()
    return volumes(data)[data.names.cells[name]].sum()


def settle_partial_names(old: MeshData, new: MeshData) -> None:
    """Where a name covered part of a red cell, the new cells must cover just that part."""
    for table, on_sides in ((new.names.sides, True), (new.names.cells, False)):
        for name in [key.removeprefix(_PARTLY) for key in table if key.startswith(_PARTLY)]:
            doubtful = table.pop(_PARTLY + name)
            holders = old.names.sides[name] // MAX_FACETS if on_sides else old.names.cells[name]
            x = _probes(new, doubtful, on_sides)
            inside = np.isin(locate(old, x.reshape(len(x), -1))[0], holders).reshape(x.shape[1:])
            table[name] = np.setdiff1d(table[name], doubtful[~inside[0]])
            before, after = _measure(old, name, on_sides), _measure(new, name, on_sides)
            if (inside != inside[0]).any() or abs(after - before) > 1e-10 * before:
                raise ValueError(
                    f"{name!r} ends between closure cells that this refinement replaces, so it "
                    f"would change. Name it {_remedy(new.cells.dim)}"
                )


class RedRefinement:
    """Refine the red cells of a `prepared` mesh as often as needed, then close it once.

    The *roots* are the red cells at the start. They keep the names until the closure takes them.
    """

    def __init__(self, data: MeshData) -> None:
        self.data = data
        self.bends = data.bends
        red = data.red
        if red is None:
            self.cells = data.cells
            self.names = data.names
            self.verts = Vertices(data.p, np.zeros((3, 0), int))
        else:
            self.cells = red.cells
            self.names = _lifted(data.names, red)
            self.verts = Vertices(data.p[:, : red.npermanent], red.midpoints)
            if data.bends is not None:  # an edge of this closure may be a diagonal in the next
                self.bends = Bends.of(
                    (faces, data.bends.at(faces)) for faces in faces_of(red.cells)
                )
        self.nroots = len(self.cells)
        self.ancestry = Lineage.unchanged(self.cells)  # from the roots to the red cells
        self.mirror = Mirror(self.verts, data.periodic) if data.periodic else None

    @cached_property
    def cuts(self) -> dict[Shape, Cuts]:
        """How the red cells are closed."""
        masks = split_edges(self.cells, self.verts)
        return {shape: Cuts.of(shape, bits) for shape, bits in masks.items()}

    @property
    def divisible(self) -> bool:
        """Whether some of the red cells can be closed without the others."""
        partial = any(name.startswith(_PARTLY) for table in self.names for name in table)
        return not (partial or self.data.periodic)

    def red_mesh(self) -> MeshData:
        """The red cells as they are now, with no names."""
        return MeshData(self.verts.p, self.cells, bends=self.bends)

    def boxes(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper corner of each red cell's bounding box, ``(dim, n)``."""
        red = self.red_mesh()
        boxes = np.concatenate([red.boxes(s, np.arange(n)) for s, n in self.cells.counts().items()])
        low, high = boxes.transpose(1, 2, 0)[:, : len(red.p)].copy()
        return low, high

    def split(self, chosen: np.ndarray) -> Lineage:
        """Refine some red cells, which are sorted and distinct."""
        before = self.red_mesh()
        self.cells, lineage = split(self.cells, chosen, self.verts)
        self.verts.p, self.bends = subdivided(before, self.verts.p, self.cells, lineage, keep=True)
        self.ancestry = self.ancestry.then(lineage)
        vars(self).pop("cuts", None)
        if self.mirror is not None:
            self.mirror.follow()
        return lineage

    def balanced(self, comm: Communicator | None = None) -> Self:
        """Refine the cells that must be, to keep within one level; ranks share the search."""
        while len(lagging := self._lagging(comm)):
            self.split(lagging)
        return self

    def _lagging(self, comm: Communicator | None) -> np.ndarray:
        if comm is None:
            return unbalanced(self.cells, self.verts)
        mine = np.arange(len(self.cells)) // _STRIPE % comm.size == comm.rank
        found = unbalanced(self.cells.only(mine), self.verts)
        return np.sort(np.concatenate(gathered(comm, np.flatnonzero(mine)[found])))

    def copy(self) -> "RedRefinement":
        """A copy that can be refined on its own; this refinement must be `divisible`."""
        other = copy(self)
        other.verts = self.verts.copy()
        return other

    def only(self, keep: np.ndarray) -> "RedRefinement":
        """The red cells of a mask, with all vertices."""
        some = copy(self)
        some.cells = self.cells.only(keep)
        some.ancestry = Lineage(self.ancestry.parent[keep], self.ancestry.facets[keep])
        some.cuts = {s: cuts.only(keep[self.cells.numbers(s)]) for s, cuts in self.cuts.items()}
        return some

    def closure(self) -> tuple[MeshData, list[Origin]]:
        """`closed`, before its cells and its partial names are checked."""
        verts = self.verts.copy()
        cells, lineage, npermanent = close(self.cells, self.cuts, verts)
        red = RedMesh(self.cells, verts.midpoints, npermanent, lineage)
        p, bends = subdivided(self.red_mesh(), verts.p, cells, lineage, keep=True)
        names = self.names.inherited(self.ancestry.then(lineage), self.nroots)
        fine = MeshData(p, cells, names, red, periodic=self.data.periodic, bends=bends)
        return known_affine(fine) if self.data.affine else fine, verts.origins

    def closed(self) -> tuple[MeshData, list[Origin]]:
        """The conforming mesh, and the origins of the vertices that closing has added."""
        fine, origins = self.closure()
        if not (self.data.affine or (self.data.red is None and uniform.keeps_its_map(self.data))):
            orientations(fine, "The mesh is too distorted to refine. ")
        if self.data.red is not None:
            settle_partial_names(self.data, fine)
        return fine, origins


def refine_marked(data: MeshData, marked: np.ndarray) -> RedRefinement | None:
    """Refine the marked cells of any mesh, if there are any."""
    if not len(marked):
        return None
    if uniform.readiness(data) != "ready":
        tagged = Names(data.names.sides, {**data.names.cells, _MARKED: marked})
        data = uniform.prepared(replace(data, names=tagged))
        marked = data.names.cells.pop(_MARKED)
    refinement = RedRefinement(data)
    refinement.split(np.unique(marked if data.red is None else data.red.lineage.parent[marked]))
    return refinement


def refine_once(data: MeshData) -> tuple[MeshData, list[Origin]]:
    """One level of uniform refinement of a `prepared` mesh, with the origins of new vertices."""
    if data.red is None:
        return uniform.refine(data)
    refinement = RedRefinement(data)
    refinement.split(np.arange(len(refinement.cells)))
    fine, origins = refinement.closed()
    return fine, refinement.verts.origins + origins


def refine_uniformly(data: MeshData, times: int) -> MeshData:
    """Refine every cell of any mesh."""
    label = f"refined({times})"
    uniform.check_levels((data.red or data).cells, times, label)
    if times:
        data = uniform.prepared(data)
        uniform.check_levels((data.red or data).cells, times, label)
    for _ in range(times):
        data = refine_once(data)[0]
    return data
