"""A function at one instant: on a 3D mesh, or on the facets where a slab starts or ends."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import comb

from .._runtime.dependence import at_time, in_three
from .._runtime.mpi import Communicator, gathered
from .._runtime.support import batches
from ..assembly.dofs import HybridDofs
from ..element.function_spaces import Space
from ..geometry.cell_maps import Chunk, Points, at_points
from ..geometry.locate import locate, nearest, refuse_outside
from ..geometry.patches import cones_of, corner_vertices, tensor
from ..reference.shape import MAX_FACETS, Shape, facets, lattice, vertices
from ..topology.cells import Cells, mask_of
from ..topology.facets import split_sides
from ..topology.mesh_data import MeshData, Names, side_by_side
from .lattices import Melted

UNBOUNDED = -np.inf, np.inf


@dataclass(frozen=True)
class Trace:
    """A 3D mesh with its subdomains, and the scalar DOFs of a slab that its cells have."""

    data: MeshData
    space: Space
    nodes: dict[Shape, np.ndarray]  # (nfunctions, ncells)
    total: int  # of the slab's scalar DOFs

    def snapshot(self, u: np.ndarray, bounds: tuple[float, float] = UNBOUNDED) -> "Snapshot":
        local = {shape: u[block] for shape, block in self.nodes.items()}
        return Snapshot(self.data, self.space, local, bounds)

    def node_places(self) -> np.ndarray:
        """The places ``(3, total)`` of the slab's DOFs, with zeros for those that it lacks."""
        x = np.zeros((len(self.data.p), self.total))
        for shape, block in self.nodes.items():
            points = Points(shape, lattice(shape, self.space.p).points / self.space.p)
            x[:, block] = Chunk(self.data, points, np.arange(block.shape[1])).x
        return x

    def extreme(self, u: np.ndarray, sign: int, bounds: tuple[float, float]) -> float:
        """The `Snapshot.extreme` of some values. At degree 1 on a whole 3D mesh, a node has it."""
        if self.space.p == 1 and self.data.nvertices == len(u):
            return min((sign * u).max(initial=-np.inf), sign * bounds[sign > 0])
        return self.snapshot(u, bounds).extreme(sign)


@cache
def _facet_nodes(shape: Shape, f: int, p: int) -> np.ndarray:
    """The cell's nodes on one facet, in the order that the facet has as a 3D cell."""
    face = facets(shape)[f]
    corners = vertices(shape)[:, face.verts]
    axes = corners[:, face.shape.frame] - corners[:, :1]
    places = p * corners[:, :1] + axes @ lattice(face.shape, p).points
    return (places.T[:, None] == lattice(shape, p).points.T).all(axis=2).argmax(axis=1)


@cache
def _bernstein(shape: Shape, space: Space) -> np.ndarray:
    """The matrix from nodal values to Bernstein's coefficients on the halves of a cell's axes."""
    cones, k = cones_of(shape), np.arange(space.p + 1)
    z = (k + 0.5) / len(k)
    inverse = np.linalg.inv(comb(space.p, k) * z[:, None] ** k * (1 - z[:, None]) ** k[::-1])
    both = np.append(z, 1 + z) / 2
    by_corner = tensor([np.stack([1 - both, both], axis=1)] * len(cones))
    y = vertices(shape)[:, corner_vertices(cones)] @ by_corner.T
    return tensor([np.kron(np.eye(2), inverse)] * len(cones)) @ space.tabulate(shape, y)[0]


def trace_on(dofs: HybridDofs, section: MeshData) -> Trace:
    """The trace on a 3D mesh, which has moved to the places of a ``section``."""
    space, nodes = dofs.components[0][:2]
    return Trace(section, space, nodes.blocks, nodes.total)


def trace_of(dofs: HybridDofs, sides: np.ndarray | None = None) -> Trace:
    """The trace on sides of a 4D mesh that lie at one instant, or on a 3D mesh itself."""
    data = dofs.data
    space, nodes = dofs.components[0][:2]
    if sides is None:
        return trace_on(dofs, data)
    found = defaultdict(list)
    verts = defaultdict(list)
    owners = defaultdict(list)
    for shape, f, where, columns in split_sides(data.cells, sides):
        kind, corners = facets(shape)[f].shape, np.array(facets(shape)[f].verts)
        found[kind].append(nodes.blocks[shape][np.ix_(_facet_nodes(shape, f, space.p), columns)])
        verts[kind].append(data.cells.blocks[shape][np.ix_(corners, columns)])
        owners[kind].append(sides[where] // MAX_FACETS)
    blocks = {kind: np.hstack(found[kind]) for kind in sorted(found, reverse=True)}
    cells = Cells({kind: np.hstack(verts[kind]) for kind in blocks})
    used = cells.used(data.nvertices)
    owner = np.concatenate([sides[:0], *(part for kind in blocks for part in owners[kind])])
    subdomains = {
        name: np.flatnonzero(mask_of(ix, len(data.cells))[owner])
        for name, ix in data.names.cells.items()
    }
    section = MeshData(
        data.p[:3, used],
        cells.renamed(used.cumsum() - 1),
        Names({}, subdomains),
        periodic=tuple(axis for axis in data.periodic if axis < 3),
        bends=data.bends and data.bends.renamed(np.where(used, used.cumsum() - 1, -1)),
    )
    return Trace(section, space, blocks, nodes.total)


def in_space(points: ArrayLike, dim: int = 3) -> np.ndarray:
    """A user's points ``(3, ...)`` or ``(dim, ...)``; a fourth row, the time, is dropped."""
    x = np.asarray(points, dtype=float)
    if dim == 1 and x.shape == (3,) and x[1:].any():
        raise ValueError(
            f"On a line, several points must have shape (1, n), as {[x.tolist()]} has; one "
            "point is [x] or [x, 0, 0]."
        )
    if x.shape[:1] == (dim,):
        x = in_three(x)
    if x.shape[:1] not in ((3,), (4,)):
        hint = " It looks transposed." if x.shape[-1:] == (dim,) else ""
        axes = ("x", "x and y", "x, y and z")[dim - 1]
        raise ValueError(f"Points must have shape ({dim}, ...), {axes}, not {x.shape}.{hint}")
    if not np.isfinite(x).all():
        raise ValueError("The points have NaN or infinite coordinates.")
    return x[:3]


class Instant:
    """What a `Snapshot` is for a time inside a slab, where there is no 3D mesh."""

    _argument = "x"
    melted: Melted | None = None  # of a powder

    def __init__(self, function: Callable[[np.ndarray], np.ndarray], t: float) -> None:
        self.function, self.t = function, t
        self.others: dict[str, Snapshot | Instant] = {}

    def __call__(self, points: ArrayLike) -> np.ndarray:
        return self.function(at_time(in_space(points), self.t))


def stacked(parts: list[np.ndarray], shape: tuple[int, ...], is_complex: bool) -> np.ndarray:
    """The values of a field of some shape, from those of its real scalars."""
    values = np.array(parts)
    if is_complex:
        real, imag = np.split(values, 2)
        values = real + 0j
        values.imag = imag
    return values.reshape(shape + values.shape[1:])


@dataclass
class Components:
    """A vector, a tensor or a complex field at one time, as a function of points ``(3, ...)``."""

    parts: "list[Snapshot | Instant]"
    shape: tuple[int, ...]
    is_complex: bool = False  # then the imaginary parts follow the real ones

    def __call__(self, points: ArrayLike) -> np.ndarray:
        return stacked([part(points) for part in self.parts], self.shape, self.is_complex)

    def scalars(self) -> "list[Snapshot | Instant | Components]":
        """Its components, each real or complex."""
        if not self.is_complex:
            return list(self.parts)
        count = len(self.parts) // 2
        return [Components(self.parts[k::count], (), True) for k in range(count)]


class Snapshot:
    """A solution at one time, as a function of points ``(3, ...)``.

    ``others`` holds the rest of the state by name, such as a wave's velocity.
    """

    _argument = "x"
    melted: Melted | None = None  # of a powder

    def __init__(
        self,
        data: MeshData,
        space: Space,
        local: dict[Shape, np.ndarray],
        bounds: tuple[float, float] = UNBOUNDED,
    ) -> None:
        self.data, self.space, self.local, self.bounds = data, space, local, bounds
        self.others: dict[str, Snapshot | Instant] = {}

    def __repr__(self) -> str:
        return f"<Snapshot of degree {self.space.p} on {len(self.data.cells):,} cells>"

    def extreme(self, sign: int) -> float:
        """A safe and close bound on ``sign`` times its readings, from Bernstein's coefficients."""
        limit = sign * self.bounds[sign > 0]
        signed = {shape: sign * local for shape, local in self.local.items()}
        most = max((local.max(initial=-np.inf) for local in signed.values()), default=-np.inf)
        if self.space.p == 1 or most >= limit:
            return min(most, limit)
        for shape, local in signed.items():
            table = _bernstein(shape, self.space)
            reach = local.max(axis=0) + abs(table).sum(axis=1).max() / 2 * np.ptp(local, axis=0)
            most = (table @ local[:, reach > most]).max(initial=most)
        return min(most, limit)

    def in_cells(self, cells: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The values at canonical points ``(3, n)`` of some cells."""
        values = np.empty(len(cells))
        for shape, where, columns in self.data.cells.split(cells):
            for part in batches(len(where), 8192):
                chunk = at_points(self.data, shape, columns[part], y[:, where[part]])
                local = self.local[shape][None, :, columns[part]]
                values[where[part]] = chunk.combine(self.space, slice(0, 1), local)[0, 0, 0]
        return values

    def cells_of(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where points ``(3, n)`` lie. Another mesh of a curved part reaches a little outside."""
        cells, y = locate(self.data, x)
        lost = np.flatnonzero(cells < 0)
        if len(lost):
            cells[lost], y[:, lost] = nearest(self.data, x[:, lost])
        refuse_outside(x, cells < 0)
        return cells, y

    def __call__(self, points: ArrayLike) -> np.ndarray:
        x = in_space(points, len(self.data.p))
        values = self.in_cells(*self.cells_of(x.reshape(3, -1)))
        return values.clip(*self.bounds).reshape(x.shape[1:])

    def joined(self, comm: Communicator | None) -> "Snapshot":
        """The pieces of all ranks, side by side."""
        if comm is None:
            return self
        pieces, values = zip(*gathered(comm, (self.data.bare(), self.local)), strict=True)
        data = side_by_side(pieces)
        local = {s: np.hstack([own[s] for own in values if s in own]) for s in data.cells.blocks}
        return Snapshot(data, self.space, local, self.bounds)
