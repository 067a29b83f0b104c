"""The arrays of a mesh, which every mesh operation takes and returns."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Literal, NamedTuple, TypeVar, cast

import numpy as np
from scipy.sparse import csr_array

from .._runtime.compiled import compiled, unsigned
from .._runtime.mpi import Communicator, ends_of
from ..reference.shape import MAX_FACETS, Shape, facets
from .bends import Bends, joined_bends, middles
from .cells import Cells, extremes, index_type, mask_of, number_columns
from .facets import Facets, side_vertices
from .periodic import Box, check_bends, joined_sides

_Kept = TypeVar("_Kept")
CHUNK = 8192  # cells at a time, where each needs only its corners
DEFAULT_NAMES = ("initial", "final", "lateral")
ROUNDING = 16 * np.finfo(float).eps
BULGE = 2.5  # times its largest shift bounds how far a curved cell leaves the straight one

# Whether uniform refinement conforms: as it is, once the pentatopes' vertices are sorted, or only
# after every cell is split into pentatopes.
Readiness = Literal["ready", "sort", "split"]

# The numbers of new vertices ``(n,)``, and the older vertices ``(nparents, n)`` whose mean each is.
Origin = tuple[np.ndarray, np.ndarray]


class Lineage(NamedTuple):
    """Where the cells of a subdivision came from."""

    parent: np.ndarray  # (ncells,)
    facets: np.ndarray  # (ncells, 8): the parent's facet that holds each facet, or −1

    @classmethod
    def unchanged(cls, cells: Cells) -> "Lineage":
        """Of cells that are their own parents."""
        on = np.empty(len(cells), np.int64)
        for shape, count in cells.counts().items():
            on[cells.start[shape] :][:count] = own_facets(shape)
        return cls(np.arange(len(cells), dtype=index_type(len(cells))), as_rows(on))

    def then(self, later: "Lineage") -> "Lineage":
        """After a further subdivision of these cells."""
        parent, on = _composed(self.parent, self.facets, later.parent, later.facets)
        return Lineage(parent, on)


@cache
def own_facets(shape: Shape) -> np.int64:
    """The row of `Lineage.facets` for a cell that stays whole, as one integer."""
    row = np.arange(MAX_FACETS, dtype=np.int8)
    row[len(facets(shape)) :] = -1
    return row.view(np.int64)[0]


def as_rows(packed: np.ndarray) -> np.ndarray:
    """`Lineage.facets` from one integer for each row."""
    return packed.view(np.int8).reshape(-1, MAX_FACETS)


@compiled
def _composed(
    root: np.ndarray, on_root: np.ndarray, parent: np.ndarray, on_parent: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    roots, on = np.empty(len(parent), root.dtype), np.empty((len(parent), MAX_FACETS), np.int8)
    for cell in range(len(parent)):
        holder = np.uint32(parent[cell])
        roots[cell] = root[holder]
        for f in range(MAX_FACETS):
            held = on_parent[cell, f]
            on[cell, f] = on_root[holder, held & 7] | held >> 7  # −1 stays −1
    return roots, on


def _positions(sets: dict[str, np.ndarray], values: np.ndarray, size: int) -> dict[str, np.ndarray]:
    """For each set of numbers below ``size``, where ``values`` has one of them."""
    if len(sets) <= 32:  # a pass for each is then quicker than an index for all
        return {name: np.flatnonzero(mask_of(named, size)[values]) for name, named in sets.items()}
    count = len(values)
    index = csr_array((np.ones(count, bool), (values, np.arange(count))), (size, count))
    return {name: np.unique(index[named].indices).astype(int) for name, named in sets.items()}


class Names(NamedTuple):
    """Named sides and named cells, each sorted."""

    sides: dict[str, np.ndarray]
    cells: dict[str, np.ndarray]

    def __or__(self, other: "Names") -> "Names":
        return Names(self.sides | other.sides, self.cells | other.cells)

    def without(self, other: "Names") -> "Names":
        pairs = zip(self, other, strict=True)
        return Names(*({k: v for k, v in mine.items() if k not in gone} for mine, gone in pairs))

    def inherited(self, lineage: Lineage, nparents: int) -> "Names":
        """The names after a subdivision."""
        touched = np.zeros(nparents, dtype=bool)
        for named in self.sides.values():
            touched[named // MAX_FACETS] = True
        children = np.flatnonzero(touched[lineage.parent])
        on = lineage.facets.take(children, axis=0).ravel()
        held = np.flatnonzero(on >= 0)
        child, f = children[held // MAX_FACETS], held % MAX_FACETS
        holders = MAX_FACETS * lineage.parent[child].astype(np.int64) + on[held]
        sides = {
            name: MAX_FACETS * child[inside] + f[inside]
            for name, inside in _positions(self.sides, holders, MAX_FACETS * nparents).items()
        }
        cells = _positions(self.cells, lineage.parent, nparents)
        return Names(sides, cells)


class RedMesh(NamedTuple):
    """The mesh with hanging nodes whose closure a locally refined mesh is."""

    cells: Cells
    midpoints: np.ndarray  # (3, n): two opposite vertices of an edge or a cube, and its centre
    npermanent: int  # later vertices are centres that only this closure uses
    lineage: Lineage  # of the closure's cells


@dataclass(frozen=True)
class Part:
    """What ties one MPI rank's cells to those of the others."""

    comm: Communicator
    labels: np.ndarray  # (2, nvertices): a shared vertex has the same 128 bits on every rank
    outer: np.ndarray  # the sides on the whole mesh's boundary


@dataclass(frozen=True, eq=False)
class MeshData:
    """Vertices ``(4, n)``, cells and names, with what is known of their past.

    A mesh of space alone, at one instant, has vertices ``(dim, n)`` and cells of that family.
    """

    p: np.ndarray
    cells: Cells
    names: Names = field(default_factory=lambda: Names({}, {}))
    red: RedMesh | None = None
    coarse: "MeshData | None" = None  # the mesh whose uniform refinement this is
    readiness: Readiness | None = None
    part: Part | None = None
    periodic: tuple[int, ...] = ()  # the axes along which opposite sides are joined
    bends: Bends | None = None  # of a mesh of degree 2

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def kept(self, kind: type[_Kept]) -> _Kept:
        """This mesh's own instance of a class in which a layer above keeps what it has computed."""
        stores = vars(self).setdefault("stores", {})
        if kind not in stores:
            stores[kind] = kind()
        return cast(_Kept, stores[kind])

    def bare(self) -> "MeshData":
        """Its cells alone, as they can be sent to another rank."""
        return MeshData(self.p, self.cells, bends=self.bends)

    @property
    def nvertices(self) -> int:
        return self.p.shape[1]

    @property
    def comm(self) -> Communicator | None:
        return None if self.part is None else self.part.comm

    @property
    def outer(self) -> np.ndarray:
        """The sides on the boundary; a cut between ranks is none, nor is a joined side."""
        if self.periodic:
            return self.facets.outer[~self.joined]
        return self.facets.outer if self.part is None else self.part.outer

    @cached_property
    def joined(self) -> np.ndarray:
        """A mask of the joined sides among those with one cell; an error if they do not match."""
        joined = joined_sides(self.p, self.cells, self.facets.outer, self.periodic)
        if self.bends is not None:
            used = np.concatenate([entries[entries >= 0] for entries in self.bend_entries.values()])
            check_bends(self.p, self.bends, np.unique(used), self.periodic)
        return joined

    def wrapped(self, x: np.ndarray) -> np.ndarray:
        return Box(self.p).wrapped(x, self.periodic) if self.periodic else x

    def span(self, axis: int = 3) -> tuple[float, float]:
        """The range of a coordinate, over all ranks."""
        return ends_of(self.comm, self.p[axis])

    @cached_property
    def by_vertex(self) -> np.ndarray:
        return by_point(self.p)

    @cached_property
    def facets(self) -> Facets:
        return Facets(self.cells)

    @cached_property
    def bend_entries(self) -> dict[Shape, np.ndarray]:
        """For a mesh of degree 2, what `Bends.find` gives for all its cells."""
        assert self.bends is not None
        return {s: self.bends.find(middles(s), t) for s, t in self.cells.blocks.items()}

    @cached_property
    def curved(self) -> dict[Shape, np.ndarray]:
        """Masks of the cells that have a middle node off its straight place."""
        if self.bends is None:
            return {shape: np.zeros(n, bool) for shape, n in self.cells.counts().items()}
        return {shape: entries.max(axis=0) >= 0 for shape, entries in self.bend_entries.items()}

    @property
    def is_curved(self) -> bool:
        return self.bends is not None and any(mask.any() for mask in self.curved.values())

    def shifts(self, shape: Shape, columns: np.ndarray) -> np.ndarray:
        """Of the middle nodes in a mesh of degree 2, ``(3, nmiddles, ncells)``."""
        assert self.bends is not None
        return self.bends.take(self.bend_entries[shape].take(columns, axis=1))

    def boxes(self, shape: Shape, columns: np.ndarray) -> np.ndarray:
        """The lower and the upper corner of a box around each of some cells, ``(n, 2, 4)``."""
        boxes = extremes(self.by_vertex, self.cells.blocks[shape].take(columns, axis=1))
        if self.bends is not None:
            bulge = BULGE * abs(self.shifts(shape, columns)).max(axis=1).T
            boxes[:, 0, : bulge.shape[1]] -= bulge
            boxes[:, 1, : bulge.shape[1]] += bulge
        return boxes

    @cached_property
    def distorted(self) -> dict[Shape, np.ndarray]:
        """Masks of the cells that are no affine image of their reference cell."""
        return {
            shape: _warped(self.by_vertex, unsigned(t), 1 << shape.k) | self.curved[shape]
            for shape, t in self.cells.blocks.items()
        }

    @property
    def affine(self) -> bool:
        return not any(mask.any() for mask in self.distorted.values())

    def corners(self, shape: Shape, columns: np.ndarray | slice) -> np.ndarray:
        """The vertices' coordinates, ``(4, nverts, ncells)``."""
        return self.p.take(self.cells.blocks[shape][:, columns], axis=1)

    def centres(self) -> np.ndarray:
        """The mean of each cell's vertices, ``(4, ncells)``."""
        return self.cells.centres(self.p)

    def regions(self) -> np.ndarray:
        """A number for each cell, which those share that are in the same subdomains."""
        count = len(self.cells)
        masks = [1 * mask_of(cells, count) for cells in self.names.cells.values()]
        return number_columns([np.zeros(count, int), *masks])[0]

    def classify(self, sides: np.ndarray) -> dict[str, np.ndarray]:
        """Sort boundary sides: those at one instant are initial or final, the rest lateral."""
        kind = np.full(len(sides), 2)
        time = self.p[3]
        middle = np.empty(len(sides))
        for shape, where, columns in self.cells.split(sides // MAX_FACETS):
            middle[where] = time.take(self.cells.blocks[shape].take(columns, axis=1)).mean(axis=0)
        for _, where, verts in side_vertices(self.cells, sides):
            t = time[verts]
            ahead = middle[where] - t[0]
            flat = np.ptp(t, axis=0) <= 1e-10 * abs(ahead) + ROUNDING * abs(t[0])
            kind[where[flat]] = ahead[flat] < 0
        return {name: sides[kind == i] for i, name in enumerate(DEFAULT_NAMES)}


def known_affine(data: MeshData) -> MeshData:
    """The same mesh, whose cells are pieces of affine ones, and need not be measured."""
    vars(data)["distorted"] = {s: np.zeros(n, bool) for s, n in data.cells.counts().items()}
    return data


def side_by_side(pieces: Sequence[MeshData]) -> MeshData:
    """The cells of several meshes as one, in which they share no vertex; it has no names."""
    starts = np.cumsum([0] + [piece.nvertices for piece in pieces])
    verts = defaultdict(list)
    for piece, start in zip(pieces, starts, strict=False):
        for shape, t in piece.cells.blocks.items():
            verts[shape].append(t + start)
    cells = Cells({shape: np.hstack(parts) for shape, parts in verts.items()})
    numbers = map(np.arange, starts[:-1], starts[1:])
    bends = joined_bends([piece.bends for piece in pieces], numbers)
    return MeshData(np.hstack([piece.p for piece in pieces]), cells, bends=bends)


def check_joined(data: MeshData) -> MeshData:
    """The mesh, unless it is periodic and its opposite sides do not match."""
    if data.periodic:
        _ = data.joined
    return data


def by_point(x: np.ndarray) -> np.ndarray:
    """Points ``(dim, n)`` as kernels read them best, ``(n, 4)``; in space alone, t is zero."""
    rows = np.zeros((x.shape[1], 4))
    rows[:, : len(x)] = x.T
    return rows


@compiled
def _warped(p: np.ndarray, t: np.ndarray, ncorners: int) -> np.ndarray:
    """A mask of the cells whose cubes are no parallelotopes, whose parallel edges would be equal.

    Rounding goes by the whole cell, since a coordinate near zero may be a mean of larger ones.
    """
    bent = np.zeros(t.shape[1], np.bool_)
    for cell in range(len(bent)):
        for i in range(4):
            gap = size = 0.0
            for corner in range(3, ncorners):
                axis = corner & -corner
                a, b, c, d = t[0, cell], t[axis, cell], t[corner - axis, cell], t[corner, cell]
                gap = max(gap, abs((p[d, i] - p[c, i]) - (p[b, i] - p[a, i])))
            if gap > 0:
                for row in range(len(t)):
                    size = max(size, abs(p[t[row, cell], i]))
                bent[cell] |= gap > ROUNDING * size
    return bent
