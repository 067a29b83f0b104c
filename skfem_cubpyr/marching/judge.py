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
_SLIGHT = 0.01  # of the logarithm of the errors' growth
_NEGLIGIBLE = 1e-4  # of the accuracy: what even the shortest slab may add in space
_AT_KINKS = 2.0  # times the error between the times that differences show, where a front passes
_KINK = 0.2  # of the accuracy: the error that a slab may leave at a front
_MOST_LAG = 1.5  # times its roughness: the most by which a diffusing solution errs
_MOST_HASTE = 4.0  # of a slab on a new mesh, over the pace of the one before
_WARY = (
    30.0  # times as accurate, while diffusion is unstable: a small delay may soon be a large error
)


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
    grown: float  # the logarithm of the errors' growth at an unstable wall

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

    def _grown(self, step: SolvedStep | None, decay: float) -> float:
        """The logarithm of the errors' growth since a wall began to feed them, as in boiling."""
        before = 0.0 if self.last is None else self.last.grown
        if step is None or not self.run.only_diffuses:
            return 0.0
        is_unstable = before > 0 or (decay < 0 and step.is_fed_by_walls(step.change))
        return max(before - decay, 0) * is_unstable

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

    def _errors(
        self,
        solution: S,
        extrusion: Extrusion,
        layers: Layers,
        missed: np.ndarray | None,
        is_exempt: bool,
    ) -> tuple[InTime, InSpace]:
        run, fields = self.run, list(fields_of(solution).values())
        start, end = solution.times[[0, -1]].tolist()
        # Whatever moves among the cells passes some that neither end of the slab shows.
        slides = extrusion.move is not None and extrusion.move.slides
        stays = (is_exempt and run.only_diffuses) or slides
        times = [end] if stays else [(start + end) / 2, end]
        cells = self.cells(run.equation, fields, extrusion, times, missed, self.has_wake)
        if (edge := run.edge(solution)) is not None:
            self.melts, cells = True, self.cells.beside(edge, fields[0], cells)
            layers = [layers[0][:, ~edge.nodes]]
        in_time = InTime.of(layers, self.ranges, extrusion.nsteps == 1)
        if self.melts and not slides and edge is None:
            in_time = in_time._replace(between=_AT_KINKS * in_time.between)
        return in_time, cells

    def _usual(self, roughness: float, pace: float) -> tuple[float, float]:
        """Those of a slab, as far as the one before bears them out."""
        last = self.last
        if last is not None and self.is_new_mesh:  # whose start may jump in no time
            pace = min(pace, _MOST_HASTE * last.pace)
        if last is not None and self.run.keeps_errors:  # a standing wave has moments with neither
            roughness, pace = max(roughness, last.roughness), max(pace, last.pace)
        return roughness, pace

    def _excesses(self, cells: InSpace, change: float, allowed: float) -> np.ndarray:
        """Of the cells: by their own errors, or by what they add to those that last."""
        run = self.run
        share = 1 if run.only_diffuses else _WAVING if run.keeps_errors else _TRAVELLING
        least = 0 if run.keeps_errors else _NEGLIGIBLE * self.accuracy
        by_speed = cells.plain / self.drift.roughest(change, max(allowed, least))
        if run.only_diffuses:  # its modes fade before the errors of their rates add up to much
            by_speed = np.minimum(by_speed, _MOST_LAG * cells.plain / self.accuracy)
        return np.maximum(cells.weighted / (share * self.accuracy), by_speed)

    def _carried(self, factor: float, added: np.ndarray, roughness: float) -> np.ndarray:
        """The errors in time and in space after a slab, which multiplies the older ones."""
        older = self.drift.carried * factor
        in_time, in_space = older + added
        if self.run.keeps_errors:
            in_space = max(in_space, 2 * roughness)
        elif self.run.only_diffuses:
            in_space = min(in_space, max(roughness, older[1]))
        if self.melts:
            in_time = max(added[0], min(older[0], self.drift.carried[0]))
        return np.array([in_time, in_space])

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
        fading = self._fading(step)
        missed = step and self.cells.missed(step, age, last is None, is_exempt or is_at_cut)
        in_time, cells = self._errors(solution, extrusion, layers, missed, is_exempt)
        roughness, pace = self._usual(_largest(cells.plain), in_time.change / length)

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
        excesses = left * self._excesses(cells, pace * length, allowed[1])
        excesses = self.cells.mesh.along_axes(np.maximum(excesses, grown_in_space), p)
        fed = self._grown(step, fading.decay)
        if fed > _SLIGHT or (last is not None and last.grown > _SLIGHT):
            excess = _WARY * max(excess, in_time.between / self.accuracy)
            excesses = _WARY * excesses

        own = max(in_time.between * (not is_exempt), left * _largest(cells.plain))
        factor = max(fading.factor, 1) if grown.any() else fading.factor
        carried = self._carried(factor, added + grown, roughness)
        return Verdict(layers, excess, excesses, own, carried, fading, pace, roughness, fed)

    def accept(self, verdict: Verdict, start: float, end: float) -> None:
        self.last, self.scales, self.is_new_mesh = verdict, self.ranges.scales, False
        self.drift.accept(verdict.carried, verdict.fading.decay, end - start)
        self.ranges.accept(start, end)

    def jump(self) -> None:
        self.drift.jump()
        if not self.run.keeps_errors:
            self.ranges.jump()
