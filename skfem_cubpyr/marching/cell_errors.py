"""The error of each red cell of a slab, and the share of the accuracy that it is allowed."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from .._runtime.dependence import in_three
from .._runtime.mpi import gathered
from ..fields.field import Field
from ..fields.roughness import peak
from ..meshing.extrusion import Extrusion
from ..meshing.solid import Solid
from ..slabs.edges import Edge
from ..slabs.equation import Equation
from ..slabs.nodal_laws import evaluated
from ..slabs.product import SolvedStep
from ..slabs.residuals import Residuals
from ..topology.mesh_data import MeshData
from .drift import Growth
from .estimator import Cellwise, Estimator
from .meshes import Adapted, Wishes
from .ranges import Ranges

_ZONE = 0.1  # of the domain's least extent: the radius that the manual exempts at a singularity
_JUMP_ERROR = 0.08  # a jump that is misplaced by h errs by this times (h / r)² at a distance r
_AT_POINTS = 16  # the accuracy over the error along one axis at the rim of a point source's zone
_AT_EDGES = 0.1  # the error beside an edge whose nodes are its length apart
_UNCHECKED = 7  # slabs in a row without the costly residuals, while those have told nothing new
# The least shares of the accuracy that are asked of such cells. Without a floor, a cold wake and a
# flat front would be refined without end.
_IN_WAKE, _AT_FRONTS = 0.5, 0.1


def _within(x: np.ndarray, places: np.ndarray, radius: float) -> np.ndarray:
    """A mask of the points that are so near to any of some places."""
    if not places.size:
        return np.zeros(x.shape[1], bool)
    return np.isfinite(cKDTree(places[: len(x)].T).query(x.T, distance_upper_bound=radius)[0])


def _zone_radius(solid: Solid) -> float:
    return _ZONE * float(np.ptp(solid.p, axis=1).min())


def wishes_at_point(place: np.ndarray, base: Solid, accuracy: float, p: int) -> Wishes:
    """The cells that hold 1/r outside the zone of a point source.

    They must be there from the start, since a source rings whenever its own cells change.
    """
    radius = _zone_radius(base)
    width = radius * (accuracy / (_AT_POINTS * peak(p))) ** (1 / (p + 1))
    return Wishes.in_ball(place[: base.dim], radius * 2 ** ((p + 1) / (p + 2)), width)


def _in_wake(rises: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The share of the accuracy for each cell, by its rise as a share of the range.

    A cool wake's error would show once a beam is off, unless it fades as quickly as the peak does.
    """
    fading = 2 * widths[rises.argmax()] / widths
    return np.maximum(np.sqrt(abs(rises)), fading).clip(_IN_WAKE, 1)


def _at_fronts(
    law: Callable[[np.ndarray], np.ndarray], data: MeshData, cells: Cellwise, scale: float
) -> np.ndarray:
    """The share of the accuracy for each cell, so that a front errs by that share of its length.

    A front is where a latent law changes, and it errs by the error of the values over their slope.
    """
    shares = np.ones(len(cells.low))
    crossed = np.flatnonzero(law(cells.low) != law(cells.high))
    if len(crossed):
        parts = data.cells.split(crossed)
        boxes = np.concatenate([data.boxes(shape, columns) for shape, _, columns in parts])
        diagonals = np.linalg.norm(boxes[:, 1] - boxes[:, 0], axis=1)
        slopes = (cells.high - cells.low)[crossed] / diagonals
        length = np.ptp(boxes, axis=(0, 1)).max()
        shares[crossed] = np.clip(slopes * length / scale, _AT_FRONTS, 1)
    return shares


class InSpace(NamedTuple):
    """Errors ``(dim, nred)`` along the axes of the red cells."""

    plain: np.ndarray  # as shares of the range
    weighted: np.ndarray  # those over the cells' shares of the accuracy
    relative: np.ndarray  # as shares of the cells' own values, where those grow


class CellErrors:
    """Estimates the errors in space of the slabs on one mesh."""

    def __init__(self, mesh: Adapted, ranges: Ranges) -> None:
        self.mesh, self.ranges, self.accuracy = mesh, ranges, ranges.accuracy
        self.estimator = Estimator(mesh.solid.section)
        self.radius = _zone_radius(mesh.solid)
        self.zone = np.zeros(len(mesh.red), bool)  # the cells near a singularity
        self.growth: Growth | None = None  # on this rank's cells, if there is any on any rank
        self.unchecked = _UNCHECKED

    def is_near_point(self, equation: Equation, x: np.ndarray) -> np.ndarray:
        """A mask of the places within the zone of a point source."""
        return _within(x, np.hstack([point.place for point in equation.points]), self.radius)

    def missed(
        self, step: SolvedStep, age: float, is_first: bool, is_due: bool
    ) -> np.ndarray | None:
        """What the residuals tell, ``(ncomponents, dim, ncells)``, if they are to be looked at."""
        self.unchecked += 1
        if not is_due and self.unchecked <= _UNCHECKED:
            return None
        self.unchecked, equation = 0, step.steps.equation
        residuals, allowed = Residuals(step, age), np.full(len(equation.spaces), np.inf)
        for own, scale in zip(equation.measured, self.ranges.scales, strict=True):
            allowed[own] = self.accuracy * scale
        residuals.of_equation()
        jumps = residuals.of_fixed_walls(allowed)
        if is_first and step.hand_over is not None:
            residuals.of_start(step.hand_over)
        if step.system.is_scalar:
            growth = Growth(*residuals.growing())
            grows = any(gathered(self.ranges.comm, growth.rates.any()))
            self.growth = growth if grows else None
        self._mark(step, np.hstack([in_three(jumps), *(point.place for point in equation.points)]))
        return residuals.errors

    def _mark(self, step: SolvedStep, places: np.ndarray) -> None:
        """The `zone` has the cells with a vertex near some places."""
        section, motion = self.mesh.solid.section, step.steps.places.motion
        if places.size and motion is not None and section is step.steps.dofs.data:
            section = motion.at(motion.times[-1])
        near = _within(section.p, places, self.radius)
        cells = np.concatenate([near[t].any(axis=0) for t in section.cells.blocks.values()])
        self.zone = np.bincount(self.mesh.holders, cells) > 0

    def _shares(
        self, equation: Equation, c: int, cells: Cellwise, initial: np.ndarray | None, scale: float
    ) -> np.ndarray:
        """Each cell's share of the accuracy. A wake, if there may be one, leaves ``initial``."""
        shares = np.ones(1)
        if initial is not None:
            rises = np.maximum(cells.high - initial[0], initial[1] - cells.low) / scale
            shares = _in_wake(rises, self.mesh.widths.max(axis=0)[self.mesh.holders])
        for store in equation.stores:
            if store.component == c and store.law and equation.laws.is_latent(store.law):
                law = partial(evaluated, store.law)
                shares = np.minimum(shares, _at_fronts(law, self.estimator.whole, cells, scale))
        return shares

    def _cellwise(
        self, cells: Cellwise, missed: np.ndarray | None, data: MeshData, scale: float
    ) -> Cellwise:
        """Join the ranks' cells and the residuals' errors. If those matter, they are due again."""
        if missed is not None:
            visible = np.maximum(cells.errors.sum(axis=0), self.accuracy * scale / 4)
            if any(gathered(self.ranges.comm, (missed.sum(axis=0) > visible).any())):
                self.unchecked = _UNCHECKED
            cells = cells._replace(errors=np.maximum(cells.errors, missed))
        return Cellwise(*(self.estimator.on_whole(data, values) for values in cells))

    def _relative(self, field: Field, cells: Cellwise) -> np.ndarray:
        """The errors as shares of the cells' own values, where those grow."""
        if self.growth is None:
            return np.zeros((len(cells.errors), len(self.mesh.holders)))
        whole = partial(self.estimator.on_whole, field.dofs.data)
        growth, cells = Growth(*map(whole, self.growth)), Cellwise(*map(whole, cells))
        sizes = np.maximum(abs(cells.low), abs(cells.high))
        widths = self.mesh.widths[:, self.mesh.holders]
        return growth.relative(cells.errors, sizes, widths, field.space.p)

    def _outside_zone(self, found: InSpace) -> InSpace:
        """A cell in the zone is halved once at a time, until the error outside it is small."""
        least = self.radius * np.sqrt(self.accuracy / _JUMP_ERROR)
        most = np.where(self.mesh.widths > least, 1.01, 0.05) * self.accuracy
        weighted = np.where(self.zone, np.minimum(found.weighted, most), found.weighted)
        return InSpace(found.plain * ~self.zone, weighted, found.relative * ~self.zone)

    def beside(self, edge: Edge, field: Field, found: InSpace) -> InSpace:
        """The cells of an edge are halved no further than the error beside them needs."""
        cells = self.estimator.on_whole(field.dofs.data, edge.cells)
        zone, p = np.bincount(self.mesh.holders, cells) > 0, field.space.p
        width = p * edge.length * min(self.accuracy / _AT_EDGES, 1)
        most = self.accuracy / len(found.plain) * (self.mesh.widths / width) ** (p + 1)
        weighted = np.where(zone, np.minimum(found.weighted, most), found.weighted)
        return InSpace(found.plain * ~zone, weighted, found.relative * ~zone)

    def __call__(
        self,
        equation: Equation,
        fields: list[Field],
        extrusion: Extrusion,
        times: list[float],
        missed: np.ndarray | None,
        has_wake: bool,
    ) -> InSpace:
        """The largest errors at some times of a slab, over all fields that count."""
        found, ranges = [], self.ranges
        for k, own in enumerate(equation.measured):
            for c, field in list(enumerate(fields))[own]:
                cells = self.estimator.cellwise(equation, field, extrusion, times)
                relative = self._relative(field, cells)
                of_residuals = None if missed is None else missed[c]
                cells = self._cellwise(cells, of_residuals, field.dofs.data, ranges.scales[k])
                # A layer that is missed would raise the range by as much.
                scale = max(ranges.scales[k], cells.errors.sum(axis=0).max(initial=0))
                initial = ranges.initial[:, k] if has_wake else None
                shares = self._shares(equation, c, cells, initial, scale)
                plain = cells.errors / scale
                found.append([plain, plain / shares, relative])
        return self._outside_zone(InSpace(*map(self.mesh.by_red_cell, np.max(found, axis=0))))
