"""A scalar function of space and time: on a 3D mesh step by step, or on any 4D mesh."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_matrix
from scipy.spatial import cKDTree

from .._runtime.dependence import at_time, in_three
from .._runtime.mpi import Communicator, check_same, gathered, summed, together
from .._runtime.support import batches
from ..assembly.dofs import HybridDofs, numbering
from ..assembly.probes import probe_matrix, values_at
from ..element.elements import ElementHybrid4D
from ..element.function_spaces import Space
from ..geometry.cell_maps import Chunk, at_points
from ..geometry.locate import as_points, invert, locate, locate_sensors, refuse_outside
from ..geometry.measures import curved_strength
from ..geometry.patches import lagrange
from ..geometry.quadrature_domains import Domain, cell_domain, collapsed, side_domain
from ..geometry.slicing import as_tetrahedra, slice_at, snapped, with_middle_nodes
from ..linalg.shared import SharedDofs
from ..meshing.extrusion import Extrusion
from ..meshing.motion import MovingChunk
from ..meshing.pulling_back import Finder, track_moving
from ..meshing.slabs import sides_at, time_slack
from ..quadrature.collapsed import collapsed_rule
from ..reference.matrices import determinants
from ..reference.shape import Shape
from ..topology.mesh_data import MeshData
from ..topology.periodic import Box
from .snapshots import UNBOUNDED, Instant, Snapshot, Trace, trace_of, trace_on
from .time_basis import even


@dataclass(frozen=True)
class Sample:
    """A field on a chunk of cells."""

    chunk: Chunk
    t: np.ndarray | float | None  # the points' time, if they lie in a 3D mesh
    space: Space
    local: np.ndarray  # (nfunctions, nc)

    def values(self) -> np.ndarray:
        return self.chunk.combine(self.space, slice(0, 1), self.local[None])[0, 0]

    def gradient(self) -> np.ndarray:
        """In space, ``(3, nq, nc)``."""
        return in_three(self.chunk.field(self.space, self.local[None])[1][0, :3])


class Field(ABC):
    """A scalar function of one degree; ``times`` are the cuts between its slabs."""

    def __init__(self, dofs: HybridDofs, values: np.ndarray, times: np.ndarray) -> None:
        self.dofs, self.values, self.times = dofs, values, times
        self.space = dofs.components[0].space
        self.nodes = dofs.components[0].nodes.blocks
        self.span = float(times[0]), float(times[-1])
        self.comm: Communicator | None = dofs.data.comm
        self.dim = min(len(dofs.data.p), 3)  # of space
        self.cyclic = 3 in dofs.data.periodic
        self.bounds = UNBOUNDED  # which the truth is known to keep, and readings are held within

    def hold_within(self, bounds: tuple[float, float]) -> None:
        self.bounds = bounds
        np.clip(self.values, *bounds, out=self.values)

    @abstractmethod
    def locate(self, x: np.ndarray, find: Finder) -> tuple[np.ndarray, np.ndarray]:
        """The cells of `dofs` that hold points ``(4, n)``, or −1, and the canonical places."""

    @abstractmethod
    def _samples(self, x: np.ndarray, find: Finder) -> Iterator[tuple[np.ndarray, Sample]]:
        """Those of the points ``(4, n)`` that are in the domain, each in a cell of a chunk."""

    @abstractmethod
    def _across(self, t: float) -> Iterator[tuple[Sample, np.ndarray]]:
        """A quadrature over space at one time, with its weights."""

    @abstractmethod
    def at(self, t: float) -> Snapshot | Instant:
        """The function of space at one time; a snapshot has only this rank's cells."""

    @abstractmethod
    def tetrahedra(self, t: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The domain at one time: nodes ``(3, n)``, tetrahedra ``(4 or 10, m)``, and the values."""

    @property
    @abstractmethod
    def ndofs(self) -> int:
        """The number of DOFs of this degree in space-time, over all ranks."""

    def _strength(self, data: MeshData) -> int:
        """The degree that rules over space integrate exactly."""
        return max(2 * self.space.p + 2, curved_strength(data, self.space.p))

    def _wrapped(self, t: np.ndarray) -> np.ndarray:
        return Box(np.array([self.span])).wrapped(t[None], (0,))[0] if self.cyclic else t

    def checked_time(self, t: float) -> float:
        """A user's time, within the span."""
        t = float(self._wrapped(np.array(t)))
        snapped(np.zeros(1), t, self.span, "t")
        return t

    def cut_at(self, t: float) -> int | None:
        """The number of the cut at a time, if there is one."""
        t = self.checked_time(t)
        nearest = int(abs(self.times - t).argmin())
        return nearest if abs(self.times[nearest] - t) <= time_slack(self.span) else None

    def evaluate(
        self, points: ArrayLike, compute: Callable[[Sample], np.ndarray], *leading: int
    ) -> np.ndarray:
        """A quantity at a user's points ``(4, ...)``."""
        with together(self.comm):
            x = as_points(points, self.dim)
            check_same(self.comm, "points", x)
            flat = at_time(x[:3], self._wrapped(x[3])).reshape(4, -1)
            samples = self._samples(flat, locate_sensors)
            mine = [(where, compute(sample)[..., 0, :]) for where, sample in samples]
        values = np.empty((*leading, flat.shape[1]))
        outside = np.ones(flat.shape[1], dtype=bool)
        for found in gathered(self.comm, mine):
            for where, there in found:
                values[..., where] = there
                outside[where] = False
        refuse_outside(flat, outside)
        return values.reshape((*leading, *x.shape[1:]))

    def __call__(self, points: ArrayLike) -> np.ndarray:
        return self.evaluate(points, Sample.values).clip(*self.bounds)

    def holds(self, x: np.ndarray) -> np.ndarray:
        """A mask of the points ``(4, n)`` that are in the domain."""
        return summed(self.comm, self.locate(x, locate_sensors)[0] >= 0) > 0

    def where_defined(self, x: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """The values at those points ``(4, n)`` that this rank has."""
        values = otherwise.copy()
        for where, sample in self._samples(x, locate):
            values[where] = sample.values()[0]
        return values

    def history(self, x: np.ndarray, times: np.ndarray, outside: float | None) -> np.ndarray:
        """The values ``(ntimes, n)`` at places ``(3, n)``; ``outside`` where no material is."""
        points = at_time(x[:, None].repeat(len(times), axis=1), self._wrapped(times)[:, None])
        if outside is None:
            return self(points)
        self._check_sensors(x, times)
        inside = self.holds(points.reshape(4, -1)).reshape(points.shape[1:])
        values = np.full(inside.shape, float(outside))
        values[inside] = self(points[:, inside])
        return values

    def _check_sensors(self, x: np.ndarray, times: np.ndarray) -> None:
        check_same(self.comm, "points and times", x, times)
        for t in (times.min(initial=self.span[0]), times.max(initial=self.span[0])):
            self.checked_time(t)

    def integral(self, t: float, density: Callable[[Sample], np.ndarray]) -> float:
        """∫ density dx at one time."""
        t = self.checked_time(t)
        with together(self.comm):
            mine = sum((density(sample) * dx).sum() for sample, dx in self._across(t))
        return float(summed(self.comm, mine))


def _count(dofs: HybridDofs) -> int:
    """The number of DOFs over all ranks."""
    return round(SharedDofs(dofs).total(np.ones(dofs.N))) if dofs.data.comm else dofs.N


class _Cut:
    """The sides on which the slab before a cut ends, or on which the first one starts."""

    def __init__(self, data: MeshData, t: float, span: tuple[float, float]) -> None:
        self.t = t
        self.sides = sides_at(data, t, time_slack(span))[t == span[0]]
        self.domain: Domain | None = None
        self.trace: Trace | None = None


class _Known:
    """What the fields on one mesh share."""

    def __init__(self) -> None:
        self.cuts: dict[Space, _Cut] = {}  # the last that was asked for, since they take turns
        self.counts: dict[Space, tuple[int, int]] = {}  # the DOFs of a layer and of a step
        self.tetrahedra: dict[Space, tuple[np.ndarray, np.ndarray, csr_matrix | None]] = {}


class MeshField(Field):
    """``values`` is a DOF vector on a 4D mesh."""

    def __init__(self, dofs: HybridDofs, values: np.ndarray, times: np.ndarray) -> None:
        super().__init__(dofs, values, times)
        self._count = _count(dofs)

    @property
    def ndofs(self) -> int:
        return self._count

    def locate(self, x: np.ndarray, find: Finder) -> tuple[np.ndarray, np.ndarray]:
        return find(self.dofs.data, x)

    def _sample(self, chunk: Chunk) -> Sample:
        local = self.values[self.nodes[chunk.shape][:, chunk.columns]]
        return Sample(chunk, None, self.space, local)

    def _samples(self, x: np.ndarray, find: Finder) -> Iterator[tuple[np.ndarray, Sample]]:
        data = self.dofs.data
        cells, y = find(data, x)
        cells[x[3] > self.span[1] + time_slack(self.span)] = -1
        found = np.flatnonzero(cells >= 0)
        for shape, where, columns in data.cells.split(cells[found]):
            for part in batches(len(where), 4096):
                points = found[where[part]]
                yield points, self._sample(at_points(data, shape, columns[part], y[:, points]))

    def _cut(self, t: float) -> _Cut | None:
        number = self.cut_at(t)
        if number is None:
            return None
        cuts = self.dofs.data.kept(_Known).cuts
        cut = cuts.get(self.space)
        if cut is None or cut.t != self.times[number]:
            cut = cuts[self.space] = _Cut(self.dofs.data, float(self.times[number]), self.span)
        return cut if summed(self.comm, len(cut.sides)) else None

    def _across(self, t: float) -> Iterator[tuple[Sample, np.ndarray]]:
        data = self.dofs.data
        degree = self._strength(data)
        if cut := self._cut(t):
            domain = cut.domain = cut.domain or side_domain(data, collapsed(degree), cut.sides)
            for chunk in map(domain.chunk, domain.partition()):
                yield self._sample(chunk), chunk.dx
            return
        piece = slice_at(data, t, self.span)
        z, weights = collapsed_rule(Shape(1, 2), degree)
        corners = np.vstack([1 - z.sum(axis=0), z])
        edges = piece.y[:, 1:] - piece.y[:, :1]
        for shape, tets, columns in data.cells.split(piece.cells):
            for part in batches(len(tets), 512):
                y = piece.y[:, :, tets[part]].swapaxes(1, 2) @ corners
                chunk = at_points(data, shape, columns[part], y)
                tangents = np.einsum("irqc,rsc->isqc", chunk.jacobian[:3], edges[:, :, tets[part]])
                yield self._sample(chunk), weights[:, None] * abs(determinants(tangents))

    def at(self, t: float) -> Snapshot | Instant:
        cut = self._cut(t)
        if cut is None:
            return Instant(self, t)
        cut.trace = cut.trace or trace_of(self.dofs, cut.sides)
        return cut.trace.snapshot(self.values, self.bounds)

    def tetrahedra(self, t: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        piece = with_middle_nodes(self.dofs.data, slice_at(self.dofs.data, t, self.span))
        values = values_at(self.dofs, self.values, *piece.at_vertices())[0]
        return piece.p, piece.t, values.clip(*self.bounds)


class ProductField(Field):
    """``values`` holds DOF vectors on a 3D mesh, at p + 1 even times in each step."""

    def __init__(self, extrusion: Extrusion, dofs: HybridDofs, values: np.ndarray) -> None:
        super().__init__(dofs, values, extrusion.times)
        self.extrusion, self.motion = extrusion, extrusion.motion
        self.cyclic = extrusion.cyclic
        if self.comm is not None:  # now, since later one rank alone may ask
            vars(self)["ndofs"] = self.ndofs

    def _in_time(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For some times, the rows of ``values`` and their weights, each ``(n, p + 1)``."""
        p = self.space.p
        step = np.clip(np.searchsorted(self.times, t) - 1, 0, len(self.times) - 2)
        length = self.times[step + 1] - self.times[step]
        s = np.clip((t - self.times[step]) / length, 0, 1)
        return p * step[:, None] + np.arange(p + 1), even(p).at(s)

    def _section(self, t: float) -> MeshData:
        return self.extrusion.section_at(float(np.clip(self.checked_time(t), *self.span)))

    def _layer(self, t: float) -> np.ndarray:
        rows, weights = self._in_time(np.array([self.checked_time(t)]))
        return weights[0] @ self.values[rows[0]]

    def locate(self, x: np.ndarray, find: Finder) -> tuple[np.ndarray, np.ndarray]:
        if self.motion is None:
            return find(self.dofs.data, x[:3])
        x = at_time(x[:3], x[3].clip(*self.span))
        # In the order of a k-d tree, the walk from each point to the next is short.
        sizes = abs(x - x[:, :1]).max(axis=1, initial=np.finfo(float).tiny)
        order = cKDTree((x - x[:, :1]).T / sizes, 4, balanced_tree=False).indices
        cells, y, _ = track_moving(self.motion, x[:, order], find)
        back = np.argsort(order)
        return cells[back], y[:, back]

    def _samples(self, x: np.ndarray, find: Finder) -> Iterator[tuple[np.ndarray, Sample]]:
        data = self.dofs.data
        cells, y = self.locate(x, find)
        during = abs(x[3] - np.clip(x[3], *self.span)) <= 100 * time_slack(self.span)
        found = np.flatnonzero((cells >= 0) & during)
        for shape, where, columns in data.cells.split(cells[found]):
            for part in batches(len(where), 4096):
                points = found[where[part]]
                cell = shape, columns[part], y[:, points]
                if self.motion is None:
                    chunk = at_points(data, *cell)
                else:
                    chunk = MovingChunk(self.motion, *cell, x[3, points])
                rows, weights = self._in_time(x[3, points])
                nodes = self.nodes[shape][:, chunk.columns, None]
                local = (self.values[rows, nodes] * weights).sum(axis=2)
                yield points, Sample(chunk, x[3, points], self.space, local)

    def history(self, x: np.ndarray, times: np.ndarray, outside: float | None) -> np.ndarray:
        if self.motion is not None:
            return super().history(x, times, outside)
        times = self._wrapped(times)
        self._check_sensors(x, times)
        cells, y = locate_sensors(self.dofs.data, x)
        holders = summed(self.comm, cells >= 0)
        if outside is None:
            refuse_outside(x, holders == 0)
        found = np.flatnonzero(cells >= 0)
        probes = probe_matrix(self.dofs, cells[found], y[:, found]).tocsr()
        nodes = np.unique(probes.indices)
        probes, readings = probes[:, nodes], np.zeros((len(times), x.shape[1]))
        for reading, rows, weights in zip(readings, *self._in_time(times), strict=True):
            reading[found] = probes @ (weights @ self.values[rows[:, None], nodes])
        readings = (summed(self.comm, readings) / np.maximum(holders, 1)).clip(*self.bounds)
        return readings if outside is None else np.where(holders > 0, readings, float(outside))

    def _across(self, t: float) -> Iterator[tuple[Sample, np.ndarray]]:
        u = self._layer(t)
        section = self._section(t)
        domain = cell_domain(section, collapsed(self._strength(section)))
        for chunk in map(domain.chunk, domain.partition()):
            local = u[self.nodes[chunk.shape][:, chunk.columns]]
            yield Sample(chunk, t, self.space, local), chunk.dx

    def at(self, t: float) -> Snapshot:
        return trace_on(self.dofs, self._section(t)).snapshot(self._layer(t), self.bounds)

    def tetrahedra(self, t: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        p, tets, probes = _tetrahedra(self.dofs, self._section(t))
        u = self._layer(t)
        if probes is None:
            u = u[self.dofs.components[0].nodes.at_vertices(p.shape[1])]
        else:
            u = probes @ u
        return in_three(p), tets, u.clip(*self.bounds)

    @cached_property
    def ndofs(self) -> int:
        counts = self.dofs.data.kept(_Known).counts
        if self.space not in counts:
            layer = _count(self.dofs)
            a_step = self.space.p * layer
            if self.extrusion.solid.mixed and self.dim == 3:
                a_step = _count(HybridDofs(self.extrusion.step(0).data, self.dofs.element)) - layer
            counts[self.space] = layer, a_step
        layer, a_step = counts[self.space]
        return self.extrusion.nsteps * a_step + (0 if self.cyclic else layer)

    def on_cells_if_cheap(self) -> np.ndarray:
        """`on_cells`, or the bare values of a history whose 4D cells would fill the memory."""
        is_cheap = sum(self.extrusion.counts().values()) < 1e6
        return self.on_cells() if is_cheap else self.values.ravel()

    def on_cells(self) -> np.ndarray:
        """The values at the nodes of the 4D cells."""
        extrusion = self.extrusion
        p = self.space.p
        if p == 1 and self.dim == 3 and not (extrusion.solid.mixed or extrusion.periodic):
            return self.values.ravel()
        whole = numbering(extrusion.data, self.space)
        u = np.zeros(whole.total)
        step, in_space, in_time = _step_interpolation(extrusion, self.dofs)
        for j in range(extrusion.nsteps):
            values = ((in_space @ self.values[p * j : p * j + p + 1].T) * in_time).sum(axis=1)
            for shape, block in step.components[0].nodes.blocks.items():
                count = block.shape[1]
                u[whole.blocks[shape][:, j * count : (j + 1) * count]] = values[block]
        return u.clip(*self.bounds)


def _tetrahedra(
    dofs: HybridDofs, section: MeshData
) -> tuple[np.ndarray, np.ndarray, csr_matrix | None]:
    """A 3D mesh's nodes and tetrahedra; if it is curved, the matrix for the values there too."""
    known, space = section.kept(_Known).tetrahedra, dofs.components[0].space
    if space not in known:
        piece = with_middle_nodes(section, as_tetrahedra(section))
        probes = probe_matrix(dofs, *piece.at_vertices()).tocsr() if section.is_curved else None
        known[space] = piece.p, piece.t, probes
    return known[space]


def _step_interpolation(
    extrusion: Extrusion, dofs: HybridDofs
) -> tuple[HybridDofs, csr_matrix, np.ndarray]:
    """The 4D DOFs of one step, and their weights on the 3D DOFs and on the step's times."""
    p = dofs.degree
    data, lineage = Extrusion(extrusion.solid, np.array([0.0, 1.0])).swept
    step = HybridDofs(data, ElementHybrid4D(p), limited=False)
    prism = np.empty(step.N, dtype=np.int64)
    for shape, block in step.components[0].nodes.blocks.items():
        prism[block] = lineage.parent[data.cells.numbers(shape)]
    # A node lies in the 3D cell of its prism, or for a wedge in one of the cones that fill it.
    parents = extrusion.solid.subdivision[1].parent
    children = np.argsort(parents, kind="stable")
    cells = np.empty(step.N, dtype=np.int64)
    y = np.empty((extrusion.solid.dim, step.N))
    lost = np.arange(step.N)
    position = np.searchsorted(parents[children], prism)
    while len(lost):
        inside = np.empty(len(lost), dtype=bool)
        cells[lost] = children[position[lost]]
        for shape, where, columns in dofs.data.cells.split(cells[lost]):
            x = step.doflocs[: len(y), lost[where]]
            y[:, lost[where]], inside[where] = invert(dofs.data, shape, columns, x)
        position[lost] += 1
        more = np.append(parents[children], -1)[position[lost]] == prism[lost]
        lost = lost[~inside & more]
    in_time = lagrange(np.linspace(0, 1, p + 1), step.doflocs[3])
    return step, probe_matrix(dofs, cells, y).tocsr(), in_time
