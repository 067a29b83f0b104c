"""Weigh a slab's errors in time and in space against what the accuracy allows."""

from typing import Generic, NamedTuple

import numpy as np

from .._runtime.mpi import Communicator
from ..fields.field import Field, ProductField
from ..meshing.extrusion import Extrusion
from ..results.solution import fields_of
from ..slabs.product import SolvedStep
from ..slabs.run import Run, S
from .cell_errors import CellErrors, InSpace
from .drift import Drift, Fading
from .meshes import Adapted
from .ranges import Layers, Ranges
from .steps import InTime

_NOISE = 1e-3  # of the least change of a field that shows in the equations
# Of the accuracy: how rough a solution may be if it travels, and if it is a wave, whose errors stay
# and double at a wall.
_TRAVELLING, _WAVING = 0.7, 0.3
_NEGLIGIBLE = 1e-4  # of the accuracy: what even the shortest slab may add in space
_KINK = 0.5  # of the accuracy: the error that a slab may leave at a front
_MOST_LAG = 1.5  # times its roughness: the most by which a diffusing solution errs
_MOST_HASTE = 4.0  # of a slab on a new mesh, over the pace of the one before
_MOST_WARY = 2.5  # the logarithm of how much smoother it must be where its errors grow


class Phase(NamedTuple):
    """The time of the last jump in the data, and that from which on the accuracy holds again."""

    since: float
    until: float


class Verdict(NamedTuple):
    """An *excess* is an error over the allowed one."""

    layers: Layers
    in_time: float  # an excess
    in_space: np.ndarray  # the excesses ``(dim, nred)`` along the axes of the red cells
    own: float  # the error that the slab itself shows, as a share of the range
    carried: np.ndarray  # as `Drift` has them, after the slab
    fading: Fading
    pace: float  # the change of what swings or travels, for each unit of time
    roughness: float

    @property
    def error(self) -> float:
        return max(self.own, float(self.carried.sum()))


def _largest(errors: np.ndarray) -> float:
    return float(errors.sum(axis=0).max(initial=0))


class Judge(Generic[S]):
    """Of the slabs of one march, which lasts for a ``duration``."""

    cells: CellErrors

    def __init__(
        self, run: Run[S], accuracy: float, duration: float, comm: Communicator | None
    ) -> None:
        self.run, self.accuracy = run, accuracy
        self.ranges, self.drift = Ranges(accuracy, comm), Drift(accuracy, run.method.p, duration)
        self.last: Verdict | None = None  # of the last slab that was accepted
        self.scales = np.zeros(1)  # of that slab
        # Each node that a front passes has a kink in time. The heat is kept, so those don't add up.
        laws = (store.law for store in run.equation.stores if store.law)
        self.melts = run.only_diffuses and any(map(run.equation.laws.is_latent, laws))
        self.has_wake = False  # whether a source may go off, and leave its wake as the range

    def enter(self, mesh: Adapted) -> None:
        """Go on with another mesh."""
        self.cells, self.is_new_mesh = CellErrors(mesh, self.ranges), True
        if self.last is not None:
            self.last = self.last._replace(fading=Fading(0.0, 1.0), roughness=0.0)

    def layers(self, solution: S, extrusion: Extrusion) -> Layers:
        """Without the nodes near a point source."""
        equation, cells = self.run.equation, self.cells

        def read(field: Field) -> np.ndarray:
            layers = cells.estimator.layers(field, extrusion)
            if not equation.points:
                return layers
            is_product = isinstance(field, ProductField)
            x = field.dofs.doflocs if is_product else extrusion.solid.section.centres()
            return layers[:, ~cells.is_near_point(equation, x)]

        return self.run.layers(solution, read)

    def _by_dof(self, step: SolvedStep, scales: np.ndarray) -> np.ndarray:
        """One over the scale of each DOF's unknown, or 0 if its error does not count."""
        dofs, measured = step.steps.dofs, self.run.equation.measured
        inverse = np.zeros(dofs.N)
        for own, scale in zip(measured, np.broadcast_to(scales, len(measured)), strict=True):
            for component in dofs.components[own]:
                inverse[component.dofs] = 1 / scale if scale > 1e-150 else 0.0
        return inverse

    def _least_scales(self, step: SolvedStep | None) -> np.ndarray:
        """A field that hardly shows in the equations is solved only to their noise."""
        if step is None or step.system.scales is None:
            return np.zeros(1)
        fields, measured = step.steps.dofs.fields, self.run.equation.measured
        return _NOISE * step.system.scales.noticed[[f.components in measured for f in fields]]

    def _fading(self, step: SolvedStep | None) -> Fading:
        shrinking = float((self.scales / self.ranges.scales).max())
        if step is None or self.run.keeps_errors:
            return Fading(0.0, shrinking)
        if self.run.only_diffuses:
            return Fading.by_energy(step, shrinking)
        old, new = (self._by_dof(step, scales) for scales in (self.scales, self.ranges.scales))
        return Fading.by_tangent(step, self.last and self.last.fading.shape, old, new)

    def _by_growth(
        self, step: SolvedStep | None, cells: InSpace, length: float
    ) -> tuple[np.ndarray, float, np.ndarray | float]:
        """The errors that a slab adds where changes grow, and their excesses in time and space."""
        drift, growth = self.drift, self.cells.growth
        if step is None or growth is None:
            return np.zeros(2), 0.0, 0.0
        exponent, relative = growth.exponent(step, length), cells.relative.sum(axis=0)
        usual = float(np.median(relative[relative > 0])) if relative.any() else 0.0
        allowed = drift.evenly(length)
        roughest = drift.roughest(exponent, allowed[1])
        added = drift.by_growth(exponent, usual)
        return added, added[0] / allowed[0], cells.relative / roughest

    def __call__(self, solution: S, extrusion: Extrusion, phase: Phase, is_at_cut: bool) -> Verdict:
        """Before the ``phase`` is over, only what a slab leaves at that time counts."""
        run, drift, last, p = self.run, self.drift, self.last, self.run.method.p
        step, run.last_step = run.last_step, None
        start, end = solution.times[[0, -1]].tolist()
        length, age = end - start, max(end, phase.until) - phase.since
        is_exempt = start < phase.until

        layers = self.layers(solution, extrusion)
        self.ranges.measure(layers, start, last is None, self._least_scales(step))
        if is_exempt and end >= phase.until:
            self.ranges.expect(layers, phase.until)
        in_time, fading = InTime.of(layers, self.ranges, extrusion.nsteps == 1), self._fading(step)
        missed = step and self.cells.missed(step, age, last is None, is_exempt or is_at_cut)
        fields = list(fields_of(solution).values())
        # Whatever moves among the cells passes some that neither end of the slab shows.
        stays = (is_exempt and run.only_diffuses) or (extrusion.move and extrusion.move.slides)
        times = [end] if stays else [(start + end) / 2, end]
        cells = self.cells(run.equation, fields, extrusion, times, missed, self.has_wake)
        if (edge := run.edge(solution)) is not None:
            self.melts, cells = True, self.cells.beside(edge, fields[0], cells)
            in_time = InTime.of([layers[0][:, ~edge.nodes]], self.ranges, extrusion.nsteps == 1)

        roughness, pace = _largest(cells.plain), in_time.change / length
        if last is not None and self.is_new_mesh:  # whose start may jump in no time
            pace = min(pace, _MOST_HASTE * last.pace)
        if run.keeps_errors and last is not None:  # a standing wave has moments with neither
            roughness, pace = max(roughness, last.roughness), max(pace, last.pace)
        left = np.exp(-max(fading.decay, 0) * max(phase.until - end, 0) / length)
        added = np.array([in_time.at_end, drift.in_space(pace * length, roughness)])
        added *= max(left, (end - phase.since) / age), left
        allowed = drift.allowed(length, fading.decay)
        allowed[0] = max(allowed[0], self.melts * _KINK * self.accuracy)
        grown, grown_in_time, grown_in_space = self._by_growth(step, cells, length)

        # A long step damps a swing as it does a stiff mode, and only diffusion surely has none.
        between = 0.0 if is_exempt and run.only_diffuses else in_time.between
        lasting = max(min(added[0] / allowed[0], in_time.amplitude / self.accuracy), grown_in_time)
        excess = max(between / self.accuracy, lasting ** ((p + 1) / (2 * p + 1)))
        share = 1 if run.only_diffuses else _WAVING if run.keeps_errors else _TRAVELLING
        share *= np.exp(np.clip(2 * fading.decay, -_MOST_WARY, 0)) if run.only_diffuses else 1
        least = 0 if run.keeps_errors else _NEGLIGIBLE * self.accuracy
        by_speed = cells.plain / drift.roughest(pace * length, max(allowed[1], least))
        if run.only_diffuses:  # its modes fade before the errors of their rates add up to much
            by_speed = np.minimum(by_speed, _MOST_LAG * cells.plain / self.accuracy)
        excesses = left * np.maximum(cells.weighted / (share * self.accuracy), by_speed)
        excesses = self.cells.mesh.along_axes(np.maximum(excesses, grown_in_space), p)

        own = max(in_time.between * (not is_exempt), left * _largest(cells.plain))
        factor = max(fading.factor, 1) if grown.any() else fading.factor
        carried = drift.carried * factor + added + grown
        if run.keeps_errors:
            carried[1] = max(carried[1], 2 * roughness)
        elif run.only_diffuses:
            carried[1] = min(carried[1], max(roughness, drift.carried[1] * factor))
        if self.melts:
            carried[0] = max(added[0], drift.carried[0] * min(factor, 1))
        return Verdict(layers, excess, excesses, own, carried, fading, pace, roughness)

    def accept(self, verdict: Verdict, start: float, end: float) -> None:
        self.last, self.scales, self.is_new_mesh = verdict, self.ranges.scales, False
        self.drift.accept(verdict.carried, verdict.fading.decay, end - start)
        self.ranges.accept(start, end)

    def jump(self) -> None:
        self.drift.jump()
        if not self.run.keeps_errors:
            self.ranges.jump()
