"""Sources and fluxes at quadrature points, right even if they are smaller than a cell."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._runtime.dependence import SPACE, TIME, at_time, in_three
from .._runtime.mpi import Communicator, everywhere, gathered
from ..geometry.cell_maps import Chunk
from ..geometry.patches import Patches, by_curvature, cones_of, gauss
from ..geometry.quadrature_domains import Domain, cell_domain, collapsed, side_domain
from ..meshing.motion import Motion
from ..reference.shape import Shape
from ..topology.cells import mean_of
from ..topology.facets import side_vertices
from ..topology.mesh_data import MeshData
from .beam_loads import BeamLoad, Rule
from .data import Datum
from .extremes import extremes_of
from .integrals import LOOK, LOOK_IN_TIME, Load, equivalent, load_of
from .switches import Span, with_bends

_LOOK_ONCE = 1 << 20  # evaluations spent on searching a steady datum evenly


def middle(span: Span) -> float:
    return (span[0] + span[1]) / 2


def incidence(chunk: Chunk) -> np.ndarray | float:
    """A flux is per area and duration, which is less than a moving wall's measure in space-time."""
    return 1.0 if chunk.points.normals is None else np.linalg.norm(chunk.normal[:3], axis=0)


class Support:
    """The cells or the sides that a datum acts on, with a rule of n points an axis."""

    def __init__(
        self,
        data: MeshData,
        members: np.ndarray,
        n: int,
        on_sides: bool,
        comm: Communicator | None = None,
    ) -> None:
        self.comm = comm or data.comm
        self.data, self.members, self.n, self.on_sides = data, members, n, on_sides
        self.dim = data.cells.dim - on_sides

    @cached_property
    def domain(self) -> Domain:
        return self._domain_of(slice(None))

    def _domain_of(self, rows: np.ndarray | slice, n: int | None = None) -> Domain:
        """Some of its members, with its own rule or with that of n points an axis."""
        make = side_domain if self.on_sides else cell_domain
        return make(self.data, collapsed(2 * (n or self.n) - 1), self.members[rows])

    def _blocks(self) -> Iterator[tuple[Shape, np.ndarray, np.ndarray]]:
        cells = self.data.cells
        if not self.on_sides:
            for shape, where, columns in cells.split(self.members):
                yield shape, where, cells.blocks[shape][:, columns]
            return
        found = list(side_vertices(cells, self.members))
        for shape in dict.fromkeys(face.shape for face, _, _ in found):
            wheres, verts = zip(*(f[1:] for f in found if f[0].shape == shape), strict=True)
            yield shape, np.concatenate(wheres), np.hstack(verts)

    @cached_property
    def _unweighed(self) -> list[tuple[np.ndarray, Patches]]:
        """Some rows, and their patches, whose sizes are all 1."""
        groups, p = [], in_three(self.data.p)
        for shape, where, verts in self._blocks():
            patches = Patches(p, verts, cones_of(shape), np.ones(len(where)))
            groups += [(where[mask], part) for mask, part in by_curvature(patches, self.data.bends)]
        none = np.zeros((1 << self.dim, 0), int)
        return groups or [(none[0], Patches(p, none, (0,) * self.dim, np.ones(0)))]

    @cached_property
    def _groups(self) -> list[Patches]:
        sizes = self._domain_of(slice(None), 1).sizes()  # which only weigh errors
        return [replace(patches, sizes=sizes[where]) for where, patches in self._unweighed]

    def _by_row(self, values: list[np.ndarray]) -> np.ndarray:
        out = np.empty((len(values[0]), len(self.members)))
        for (where, _), part in zip(self._unweighed, values, strict=True):
            out[:, where] = part
        return out

    def _constant(self, datum: Datum) -> np.ndarray:
        return np.broadcast_to(datum.at(np.zeros((4, 1, 1))), (1, len(self.members)))

    def _values(self, datum: Datum, span: Span) -> np.ndarray:
        if not datum.varies:
            return self._constant(datum)
        groups, comm = self._groups, self.comm
        load = load_of(datum, groups, span, comm)
        x = self.any_place()
        if not (x.size and self.reads_only(datum, TIME, 0)):
            return self._by_row(equivalent(load, groups, self.n, comm, LOOK))
        few, patterns = zip(*(group.alike_in_time() for group in groups), strict=True)
        cuts = with_bends(lambda t: load.f(at_time(x.repeat(len(t), axis=1), t)), span, load.cuts)
        values = equivalent(replace(load, cuts=cuts), list(few), self.n, comm, LOOK)
        return self._by_row([v[:, pattern] for v, pattern in zip(values, patterns, strict=True)])

    def reached(self, values: np.ndarray) -> tuple[Domain, np.ndarray]:
        """The members on which some values ``(..., nrows)`` are not zero, and the values there."""
        rows = np.flatnonzero(values.any(axis=tuple(range(values.ndim - 1))))
        if len(rows) == len(self.members):
            return self.domain, values
        return self._domain_of(rows), values[..., rows]

    def loaded(self, datum: Datum, span: Span) -> tuple[Domain, np.ndarray]:
        """On a slab of a 4D mesh: what a datum reaches, and its values ``(nq, nrows)`` there."""
        if datum.beam is None:
            return self.reached(self._values(datum, span))
        domain, values = self._of_beam(datum, span)
        return domain, values[0]

    def some_points(self, t: float) -> np.ndarray:
        """A few of its points; ``t`` is their time on a 3D mesh."""
        patches = self._unweighed[0][1]
        x = mean_of(patches.p, patches.verts[:, :7])
        return x if len(x) == 4 else at_time(x, t)

    def is_steady(self, datum: Datum, span: Span) -> bool:
        return not datum.varies or self.reads_only(datum, SPACE, middle(span))

    def reads_only(self, datum: Datum, rows: tuple[int, ...], t: float) -> bool:
        """Whether a datum uses no other rows of x, as all ranks that have members find."""
        mine = not len(self.members) or datum.reads_only(rows, self.some_points(t))
        return everywhere(self.comm, mine)

    def any_place(self) -> np.ndarray:
        """Its first point ``(3, 1)``, the same on all ranks."""
        return np.hstack(gathered(self.comm, self.some_points(0)[:3, :1]))[:, :1]

    def values_at(self, datum: Datum, t: float) -> np.ndarray:
        """A datum's values ``(nq, nrows)`` on a 3D mesh at one time."""
        if not datum.varies:
            return self._constant(datum)
        if not self.dim:  # the ends of a line
            x = self.domain.collect(lambda chunk: at_time(chunk.x, t))
            return np.broadcast_to(datum.at(x), x.shape[1:])
        p = at_time(self.data.p, t)
        groups = [replace(patches, p=p) for patches in self._groups]
        load = Load(datum, datum.at)
        return self._by_row(equivalent(load, groups, self.n, self.comm, _LOOK_ONCE))

    def during(
        self, datum: Datum, span: Span, motion: Motion | None = None
    ) -> tuple[Domain, np.ndarray]:
        """On a 3D mesh: what a datum reaches in a step, and its values ``(n, nq, nrows)`` there."""
        if datum.beam is not None:
            return self._of_beam(datum, span, motion)
        groups = [self._swept(patches, span, motion) for patches in self._groups]
        load = load_of(datum, groups, span, self.comm)
        look = LOOK if self.dim else min(LOOK, LOOK_IN_TIME * len(self.members))
        values = self._by_row(equivalent(load, groups, self.n, self.comm, look))
        return self.reached(values.reshape(self.n, len(values) // self.n, len(self.members)))

    def _swept(self, patches: Patches, span: Span, motion: Motion | None) -> Patches:
        if len(self.data.p) == 4:
            return patches
        return patches.swept(span) if motion is None else motion.swept(patches)

    def extremes(
        self, datum: Datum, span: Span, motion: Motion | None = None
    ) -> tuple[float, float]:
        """A datum's lowest and highest value on this rank's members during a span."""
        if not len(self.members):
            return np.inf, -np.inf
        if not datum.varies:
            return datum.lowest, datum.highest
        groups = [self._swept(own, span, motion) for where, own in self._unweighed if len(where)]
        return extremes_of(datum, groups, span)

    def _of_beam(
        self, datum: Datum, span: Span, motion: Motion | None = None
    ) -> tuple[Domain, np.ndarray]:
        """What a beam reaches, and its values ``(ntimes, nq, nrows)`` there.

        There is one time on a 4D mesh. A flux is per area of its wall.
        """
        data = self.data if motion is None or motion.slides else motion.at(middle(span))
        load = BeamLoad(datum, data, span, self.n)
        rows, groups = np.zeros(0, int), []
        for where, patches in self._unweighed:
            if motion is None:
                reached = load.reaches(self._swept(patches, span, None).boxes())
            else:
                reached = np.any([load.reaches(own) for own in motion.boxes(patches)], axis=0)
            rows = np.append(rows, where[reached])
            groups.append(self._swept(patches.only(reached), span, motion))
        domain = self._domain_of(rows)
        rule = self._rule(domain, span, load.needs_times, motion)
        ends = np.cumsum([len(group.sizes) for group in groups])
        sizes = np.split(rule.weights.sum(axis=(0, 1)), ends[:-1])
        groups = [replace(group, sizes=s) for group, s in zip(groups, sizes, strict=True)]
        parts = np.array([np.hstack(part) for part in load.integrated(groups, self.on_sides)])
        return domain, load.arriving(parts.reshape(len(parts), *rule.weights.shape), rule)

    def _rule(self, domain: Domain, span: Span, with_times: bool, motion: Motion | None) -> Rule:
        def at_points(chunk: Chunk) -> np.ndarray:
            share = incidence(chunk)
            normal = chunk.normal[:3] / share if self.on_sides else []
            times = [chunk.x[-1]] if with_times else []
            return np.array(np.broadcast_arrays(chunk.dx * share, *normal, *times))

        s, w = gauss(0, self.n)
        length = span[1] - span[0]
        times = span[0] + length * s
        domains = [domain] if motion is None else [domain.on(motion.at(t)) for t in times]
        shape = 1 + 3 * self.on_sides + with_times, domain.nq, len(domain)
        found = np.stack([own.collect(at_points).reshape(shape) for own in domains], axis=1)
        weights = found[0]
        t = found[-1] if with_times else np.full((1, 1, 1), span[0])
        if len(self.data.p) == 3:
            weights, t = length * w[:, None, None] * weights, times[:, None, None] + 0 * t
        return Rule(weights, t, found[1:4] if self.on_sides else None)
