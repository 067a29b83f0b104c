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
from .drift import Drift
from .kinds import Fading, Kind, kind_of
from .meshes import Adapted
from .ranges import Layers, Ranges
from .steps import InTime

_NOISE = 1e-3  # of the least change of a field that shows in the equations
_AT_KINKS = 2.0  # times the error between the times that differences show, where a front passes
_KINK = 0.2  # of the accuracy: what a slab may leave at a front, since such errors do not add up
_MOST_HASTE = 4.0  # times the last pace: any more on a new mesh is the jump of the hand-over
_UNSTABLE = 0.01  # of the logarithm of the errors' growth at a wall: any less may be noise
_WARY = 30.0  # times as accurate at an unstable wall, where a small delay soon is a large error


class Phase(NamedTuple):
    """The time of the last jump in the data, and that from which on the accuracy holds again."""

    since: float
    until: float


class Verdict(NamedTuple):
    """What a slab is found to be worth. An *excess* is an error over the allowed one."""

    layers: Layers
    in_time: float  # an excess
    in_space: np.ndarray  # the excesses ``(dim, nred)`` along the axes of the red cells
    own: float  # the error that the slab itself shows, as a share of the range
    carried: np.ndarray  # as `Drift` has them, after the slab
    fading: Fading
    pace: float  # the change of what swings or travels, for each unit of time
    roughness: float
    instability: float  # the logarithm of the errors' growth at an unstable wall

    @property
    def error(self) -> float:
        return float(max(self.own, self.carried.sum()))


def _largest(errors: np.ndarray) -> float:
    return float(errors.sum(axis=0).max(initial=0))


class Judge(Generic[S]):
    """Judges the slabs of one march, which lasts for a ``duration``."""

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
        self.has_fronts = run.only_diffuses and any(map(run.equation.laws.is_latent, laws))
        self.has_wake = False  # whether a source may go off, and leave its wake as the range

    def enter(self, mesh: Adapted) -> None:
        """Go on with another mesh."""
        self.cells, self.is_new_mesh = CellErrors(mesh, self.ranges), True
        if self.last is not None:
            self.last = self.last._replace(fading=Fading(0.0, 1.0), roughness=0.0)

    def layers(self, solution: S, extrusion: Extrusion) -> Layers:
        """The values of a slab, without those near a point source."""
        equation, cells = self.run.equation, self.cells

        def read(field: Field) -> np.ndarray:
            layers = cells.estimator.layers(field, extrusion)
            if not equation.points:
                return layers
            is_product = isinstance(field, ProductField)
            x = field.dofs.doflocs if is_product else extrusion.solid.section.centres()
            return layers[:, ~cells.is_near_point(equation, x)]

        return self.run.layers(solution, read)

    def _least_scales(self, step: SolvedStep | None) -> np.ndarray:
        """A field that hardly shows in the equations is solved only to their noise."""
        if step is None or step.system.scales is None:
            return np.zeros(1)
        fields, measured = step.steps.dofs.fields, self.run.equation.measured
        return _NOISE * step.system.scales.noticed[[f.components in measured for f in fields]]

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
        only_end: bool,
    ) -> tuple[InTime, InSpace]:
        """Those that the slab itself shows, throughout or only at its end."""
        run, fields = self.run, list(fields_of(solution).values())
        start, end = solution.times[[0, -1]].tolist()
        # Whatever moves among the cells passes some that neither end of the slab shows.
        slides = extrusion.move is not None and extrusion.move.slides
        times = [end] if only_end or slides else [(start + end) / 2, end]
        cells = self.cells(run.equation, fields, extrusion, times, missed, self.has_wake)
        if (edge := run.edge(solution)) is not None:
            self.has_fronts = True
            cells = self.cells.beside(edge, fields[0], cells)
            layers = [layers[0][:, ~edge.nodes]]
        in_time = InTime.of(layers, self.ranges, extrusion.nsteps == 1)
        if self.has_fronts and not slides and edge is None:
            in_time = in_time._replace(between=_AT_KINKS * in_time.between)
        return in_time, cells

    def _typical(self, kind: Kind, roughness: float, pace: float) -> tuple[float, float]:
        """A slab's roughness and pace, as far as the one before bears them out."""
        if self.last is None:
            return roughness, pace
        if self.is_new_mesh:
            pace = min(pace, _MOST_HASTE * self.last.pace)
        return kind.typical(roughness, self.last.roughness), kind.typical(pace, self.last.pace)

    def _excesses(self, kind: Kind, cells: InSpace, change: float, allowed: float) -> np.ndarray:
        """Those of the cells: by their own errors, or by what they add to those that last."""
        roughest = self.drift.roughest(change, max(allowed, kind.negligible * self.accuracy))
        by_speed = kind.lag(cells.plain / roughest, cells.plain, self.accuracy)
        return np.maximum(cells.weighted / (kind.roughness * self.accuracy), by_speed)

    def _carried(
        self, kind: Kind, factor: float, added: np.ndarray, roughness: float
    ) -> np.ndarray:
        """The errors in time and in space after a slab, which multiplies the older ones."""
        older = self.drift.carried * factor
        in_time = older[0] + added[0]
        if self.has_fronts:
            in_time = max(added[0], min(older[0], self.drift.carried[0]))
        return np.array([in_time, kind.carried_in_space(older[1], added[1], roughness)])

    def __call__(self, solution: S, extrusion: Extrusion, phase: Phase, is_at_cut: bool) -> Verdict:
        """Before the ``phase`` is over, only what a slab leaves at that time counts."""
        run, drift, last, p = self.run, self.drift, self.last, self.run.method.p
        step, run.last_step = run.last_step, None
        start, end = solution.times[[0, -1]].tolist()
        length, age = end - start, max(end, phase.until) - phase.since
        kind, is_exempt = kind_of(run), start < phase.until
        # A long step damps a swing as it does a stiff mode, and only diffusion surely has none.
        only_end = is_exempt and run.only_diffuses

        # What the slab itself shows.
        layers = self.layers(solution, extrusion)
        self.ranges.measure(layers, start, last is None, self._least_scales(step))
        if is_exempt and end >= phase.until:
            self.ranges.expect(layers, phase.until)
        fading = kind.fading(step, self.scales, self.ranges.scales, last and last.fading.shape)
        missed = step and self.cells.missed(step, age, last is None, is_exempt or is_at_cut)
        in_time, cells = self._errors(solution, extrusion, layers, missed, only_end)
        roughness, pace = self._typical(kind, _largest(cells.plain), in_time.change / length)

        # What it adds to the errors that last. Only a share is left when the phase is over.
        left = np.exp(-max(fading.decay, 0) * max(phase.until - end, 0) / length)
        own = max(0.0 if is_exempt else in_time.between, left * _largest(cells.plain))
        added = np.array([in_time.at_end, drift.in_space(pace * length, roughness)])
        added *= max(left, (end - phase.since) / age), left
        allowed = drift.allowed(length, fading.decay)
        if self.has_fronts:
            allowed[0] = max(allowed[0], _KINK * self.accuracy)
        grown, grown_in_time, grown_in_space = self._by_growth(step, cells, length)
        factor = max(fading.factor, 1) if grown.any() else fading.factor
        carried = self._carried(kind, factor, added + grown, roughness)

        # The excesses. What lasts has the order 2p + 1, but `Lengths` reckons with p + 1.
        between = 0.0 if only_end else in_time.between
        lasting = max(min(added[0] / allowed[0], in_time.amplitude / self.accuracy), grown_in_time)
        excess = max(between / self.accuracy, lasting ** ((p + 1) / (2 * p + 1)))
        excesses = left * self._excesses(kind, cells, pace * length, allowed[1])
        excesses = self.cells.mesh.along_axes(np.maximum(excesses, grown_in_space), p)
        before = 0.0 if last is None else last.instability
        instability = kind.instability(step, fading.decay, before)
        if max(instability, before) > _UNSTABLE:
            excess = _WARY * max(excess, in_time.between / self.accuracy)
            excesses = _WARY * excesses
        return Verdict(layers, excess, excesses, own, carried, fading, pace, roughness, instability)

    def accept(self, verdict: Verdict, start: float, end: float) -> None:
        self.last, self.scales, self.is_new_mesh = verdict, self.ranges.scales, False
        self.drift.accept(verdict.carried, verdict.fading.decay, end - start)
        self.ranges.accept(start, end)

    def jump(self) -> None:
        self.drift.jump()
        if not self.run.keeps_errors:  # a wave swings on
            self.ranges.jump()
