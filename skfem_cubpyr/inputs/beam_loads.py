"""The load of a beam on one slab, and the account of its power."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._runtime.mpi import gathered, summed
from ..geometry.patches import Patches, gauss_points, shape_of
from ..geometry.rays import Walls
from ..sources.beams import absorbed_share, aim_of
from ..topology.cells import mask_of
from ..topology.mesh_data import MeshData
from .data import Datum
from .integrals import LOOK, LOOK_IN_TIME, Load, equivalent, steps_at
from .lighting import Spot
from .switches import Span

_LOOK = LOOK // 64  # since its place is known, this only makes a few wide patches more exact
_LEAST_SHARE = 0.02  # of a beam that meets the part, and so can be normalised


class Rule(NamedTuple):
    """Quadrature points ``(ntimes, nq, nrows)``; on walls, with unit normals in space."""

    weights: np.ndarray
    t: np.ndarray  # any one of them, unless the load `needs_times`
    normals: np.ndarray | None


class BeamLoad:
    """A beam on one slab, for rules of n points an axis."""

    def __init__(self, datum: Datum, data: MeshData, span: Span, n: int) -> None:
        self.datum, self.data, self.span, self.n = datum, data, span, n
        self.box = np.transpose([data.span(axis) for axis in range(3)])
        self.spot = Spot(datum, span, self.box)
        self.needs_times = self.spot.beam.normalised or callable(self.spot.beam.direction)
        self.shifts = self.spot.images(np.ptp(self.box, axis=0) * np.isin(range(3), data.periodic))

    def reaches(self, boxes: np.ndarray) -> np.ndarray:
        """A mask of the boxes ``(n, 2, 4)`` that get any of it, also across periodic walls."""
        return np.any([self.spot.reaches(boxes + shift[:, 0]) for shift in self.shifts], axis=0)

    def _walls(self, groups: list[Patches]) -> Walls | None:
        """The walls that it reaches, unless they lie in one plane, where none can shade another."""
        comm, dim = self.data.comm, len(self.data.p)
        reached = [group.only(self.spot.reaches(group.boxes())) for group in groups]
        x = np.hstack([near.p[:3, mask_of(near.verts, near.p.shape[1])] for near in reached])
        x -= summed(comm, x.sum(axis=1))[:, None] / max(int(summed(comm, x.shape[1])), 1)
        extents = np.linalg.eigvalsh(summed(comm, x @ x.T))
        if extents[0] <= 1e-14 * extents[2]:
            return None
        facets = []
        for near in reached:
            # Of a facet that has stood through a step, the first half is enough.
            corners = near.p[:dim, near.verts[: len(near.verts) // (5 - dim)]]
            bulge = np.zeros(len(near.sizes))
            if near.bulges is not None:
                bulge = np.linalg.norm(near.bulges, axis=1).max(axis=(1, 2))
            facets.append((shape_of(near.cones[: dim - 1]), corners, bulge))
        return Walls([facet for some in gathered(comm, facets) for facet in some])

    def _component(self, axis: int | None, x: np.ndarray) -> np.ndarray:
        return self.spot(x) if axis is None else self.spot(x) * aim_of(self.spot.beam, x[3])[axis]

    def integrated(self, groups: list[Patches], on_sides: bool) -> list[list[np.ndarray]]:
        """Its `equivalent` values; those of a flux that turns, for each component of its vector."""
        spot = self.spot
        axes = range(3) if on_sides and callable(spot.beam.direction) else [None]
        loads = [Load(self.datum, partial(self._component, axis), spot.cuts, spot) for axis in axes]
        totals = [[np.zeros(1)] * len(groups) for _ in loads]
        for shift in self.shifts:
            moved = [replace(g, p=g.p + shift) for g in groups] if shift.any() else groups
            spot.shade_by(self._walls(moved) if on_sides else None)
            for load, total in zip(loads, totals, strict=True):
                values = equivalent(load, moved, self.n, self.data.comm, _LOOK)
                total[:] = map(np.add, total, values)
        return totals

    def _given(self, times: np.ndarray) -> np.ndarray:
        """∫ power dt against the hat function of each of some times."""
        power = Load(self.datum, lambda x: self.spot.power(x[3]), self.spot.cuts)
        (values,) = equivalent(power, [steps_at(self.box[:1].T, times)], 2, None, 4 * LOOK_IN_TIME)
        first, last = gauss_points((0,), 2)[0].T @ values * np.diff(times) / 2
        return np.append(first, 0) + np.append(0, last)

    def _normalising(self, heat: np.ndarray, t: np.ndarray) -> np.ndarray:
        """A factor at the points' times, with knots as close as the lit cells are long."""
        comm, (start, end) = self.data.comm, self.span
        sizes = abs(heat.sum(axis=(0, 1)))
        lit = sizes > 1e-3 * max(gathered(comm, sizes.max(initial=0)))
        longest = max(gathered(comm, np.ptp(t, axis=(0, 1))[lit].max(initial=0))) or end - start
        count = 1 << int(np.log2((end - start) / longest))
        knots = np.linspace(start, end, count + 1)
        step, s = np.divmod((t.ravel() - start) / (end - start) * count, 1)
        shares = np.concatenate([1 - s, s]) * np.tile(heat.ravel(), 2)
        arrived = summed(
            comm, np.bincount(np.append(step, step + 1).astype(int), shares, count + 1)
        )
        given = self._given(knots)
        meets = abs(arrived) > _LEAST_SHARE * abs(given)
        return np.interp(t, knots, np.divide(given, arrived, out=np.ones(count + 1), where=meets))

    def arriving(self, parts: np.ndarray, rule: Rule) -> np.ndarray:
        """What the part absorbs, from the `integrated` values at the points of a rule."""
        values = parts[0]
        given = float(self._given(np.array(self.span)).sum())
        if rule.normals is not None and len(parts) == 3:
            values = (parts * rule.normals).sum(axis=0)
            values *= np.sign(given * (values * rule.weights).sum(axis=(0, 1)))
        elif rule.normals is not None:
            values = values * abs((aim_of(self.spot.beam, rule.t) * rule.normals).sum(axis=0))
        if self.spot.beam.normalised:
            values = values * self._normalising(values * rule.weights, rule.t)
        self.datum.delivery = given, float(summed(self.data.comm, (values * rule.weights).sum()))
        return absorbed_share(self.spot.beam) * values
