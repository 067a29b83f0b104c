"""A march that chooses its own slabs and meshes: solve, estimate, and accept or try again."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from .._runtime.dependence import at_time
from .._runtime.errors import ConvergenceError
from .._runtime.mpi import Communicator, together
from .._runtime.types import Function
from ..fields.snapshots import Snapshot
from ..inputs.loads import Span, middle
from ..mesh.hybrid import mesh_from
from ..meshing.extrusion import Extrusion, missed_share
from ..meshing.solid import Solid
from ..refinement.tracking import Tracked
from ..results.solution import contents_of
from ..slabs.newton import NewtonError
from ..slabs.run import Run, S
from ..sources.pulses import MOST_PULSES, Pulses
from .cell_errors import wishes_at_point
from .judge import Judge, Phase, Verdict
from .march import March
from .mesher import Mesher, wishes_of
from .steps import Lengths
from .stretches import Stretches
from .timetable import Timetable
from .trains import Ripple, check_pulses, next_switch

_SHORTEST = 1e-9  # of an interval of the user's times: steps that are shorter have collapsed
# The promise holds again so far on the way from a jump to the next cut, and after a pulse within
# this share of the time for which the beam was lit. docs/marching.md states both.
_EXEMPT, _AFTER_PULSE = 0.1, 0.5
# Of a beam's time to settle, if it has gone off. The end of its track freezes within that time, and
# its cooling rate would be far off. This takes about one more slab.
_WHEN_OFF = 0.1
# Of the accuracy: a residual that adds no visible error, if the balance is kept and if it is not.
_SOLVED, _SOLVED_CLOSELY = 3e-2, 1e-4
_MOST_FORCED = 3  # slabs in a row that miss the accuracy at the shortest length; a jump takes fewer
_ONCE_REFINED = 1.25  # an excess that is within the scatter of estimates from one mesh to the next
_GARBLED = 8.0  # an excess, in time or in space, at which the other one tells nothing
_MISSED = 3.0  # times the accuracy: an estimate so far past the promise that the user is told


def _distinct(times: np.ndarray) -> list[float]:
    """The first and the last, and those between that more than rounding parts from the next."""
    inner = times[1:-1]
    gaps = np.minimum(times[2:] - inner, inner - times[0])
    kept = inner[gaps > 1e3 * np.spacing(abs(inner))]
    return np.concatenate([times[:1], kept, times[-1:]]).tolist()


class AccurateMarch(March[S]):
    """A march to an accuracy, which halves a cell of the user's mesh at most ``levels`` times."""

    # Of the present stage.
    stretches: Stretches
    ripples: defaultdict[Pulses, Ripple]
    has_switched: bool  # whether the last slab ended at a switch of a train
    is_quiet: bool  # whether it ended so long after a jump that the mesh may coarsen

    def __init__(
        self,
        run: Run[S],
        accuracy: float,
        levels: int,
        whole: Extrusion,
        move: Function | None,
        comm: Communicator | None,
    ) -> None:
        super().__init__(run, None, None, move, comm)
        times, p = whole.times, run.method.p
        self.accuracy, self.vertices, self.now = accuracy, whole.solid.p, float(times[0])
        self.exactly = options = run.method.options
        share = _SOLVED if run.conserves else _SOLVED_CLOSELY
        tol = options.tol if run.keeps_errors else max(options.tol, share * accuracy)
        run.measure(replace(options, tol=tol), is_rough=run.conserves or run.only_diffuses)
        first = _distinct(times)[1] - times[0]
        self.lengths = Lengths(p, None if run.method.is_rough else first)
        self.judge = Judge(run, accuracy, float(np.ptp(times)), comm)
        self.mesher = Mesher(accuracy, p, levels)
        self._read_timetable()
        self.phase = Phase(np.nan, -np.inf)
        self.gap = 0.0  # the time between the last two jumps, which tells when the next may come
        self.forced, self.has_warned = 0, False
        self.solid: Solid | None = None  # the one that `mine` is this rank's part of
        # Each length of the ladder is likely to serve several steps.
        run.times = np.cumsum(np.append(0, np.repeat(first / 2.0 ** np.arange(40), 8)))

    def _read_timetable(self) -> None:
        self.timetable = Timetable(self.run.equation, self.vertices, self.now)
        may_go_off = bool(self.timetable.beams or self.timetable.trains)
        self.judge.has_wake = may_go_off and not self.run.keeps_errors

    def _extrusion(self, span: Span) -> Extrusion:
        """A span's slab on the whole mesh. It has two steps, unless one can be read as two."""
        run, solid = self.run, self.mesher.mesh.solid
        move = self.move_of(solid) or self.mesher.course.slide
        is_product = run.equation.may_move if move else run.equation.splits
        times = span if is_product and run.scheme.collocation else (span[0], middle(span), span[1])
        return Extrusion(solid, np.array(times), move=move)

    def _solved(self, extrusion: Extrusion) -> S:
        if extrusion.solid is not self.solid:
            self.solid, self.mine = extrusion.solid, self.distributed(extrusion).solid
            self.judge.enter(self.mesher.mesh)
            if self.comm is not None and self.last is not None:
                self.commit(self.last, joins=True)
        mine = extrusion if self.comm is None else replace(extrusion, solid=self.mine)
        return self.run.solve_on(mesh_from(mine), self.before, None)

    def _foresee(self, span: Span) -> None:
        """Take one step to the next cut, since a range counts as a tenth of what it is there."""
        ranges = self.judge.ranges
        ranges.horizon, extrusion = span[1], self._extrusion(span)
        if extrusion.move is None or extrusion.move.slides:
            with suppress(NewtonError):
                ranges.foresee(self.judge.layers(self._solved(extrusion), extrusion), span[1])

    def _trial(self, span: Span, is_at_cut: bool, is_shortest: bool) -> tuple[S, Verdict] | float:
        """A slab and its verdict, or else the excess of one that is too long to be judged."""
        extrusion = self._extrusion(span)
        if self.move is not None and (missed := missed_share(extrusion)) > self.accuracy / 2:
            return 2 * missed / self.accuracy
        try:
            solution = self._solved(extrusion)
        except NewtonError as error:
            if not is_shortest:
                return np.inf
            error.explain()
            error.time, error.solution = span[0], self.last
            raise
        verdict = self.judge(solution, extrusion, self.phase, is_at_cut)
        if self.judge.cells.growth and self.run.method.options != self.exactly:
            self.run.measure(self.exactly, False)  # or what the solver leaves would grow too
            return self._trial(span, is_at_cut, is_shortest)
        return solution, verdict

    def _may_rise(self, verdict: Verdict) -> bool:
        """Whether the range may be much larger at the next cut, and that has not been looked at."""
        ranges = self.judge.ranges
        is_unknown = ranges.horizon <= self.now and not self.mesher.lit
        return is_unknown and ranges.rises_steeply(verdict.layers)

    def _refine(self, verdict: Verdict, span: Span, in_time: float, in_space: float) -> bool:
        """Refine the mesh if it is to blame for the excesses; returns whether it has changed."""
        if in_space > _GARBLED:
            self.mesher.check_size(verdict.in_space)
        is_rough = in_space > (_ONCE_REFINED if self.mesher.rounds else 1)
        # Where nothing smooths it, an error in time looks like one in space.
        garbled = _GARBLED if self.run.only_diffuses else max(in_space / 3, 1)
        is_to_blame = is_rough and (in_time < garbled or self.lengths.is_stuck(in_time))
        return is_to_blame and self.mesher.refine(verdict.in_space, span)

    def _accepted(self, cut: float, shortest: float) -> tuple[S, Verdict]:
        """The longest slab towards a cut that meets the accuracy, on a mesh that does."""
        start, lengths, mesher = self.now, self.lengths, self.mesher
        while True:
            self._follow_beams()
            stops = cut, mesher.course.end, self.phase.until
            lengths.length = max(lengths.length, shortest)
            end = lengths.next_end(start, min(t for t in stops if t > start))
            span, is_shortest = (start, end), min(lengths.length, end - start) <= shortest
            trial = self._trial(span, end == cut, is_shortest)
            if isinstance(trial, float):
                self._check_collapse(span, trial, is_shortest)
                lengths.reject(end - start, trial)
                continue
            solution, verdict = trial
            # A solution may jump at a switch, and then no step is short enough.
            in_time = 0 if is_shortest else verdict.in_time
            in_space = mesher.can_mend(verdict.in_space).max(initial=0)
            if max(in_time, in_space) > 1 and end < cut and self._may_rise(verdict):
                self._foresee((start, cut))
                continue
            is_finer = self._refine(verdict, span, in_time, in_space)
            # After a jump, the mesh is found on the step to the first time that counts.
            waits = in_space > _GARBLED or start < self.phase.until or not self.run.only_diffuses
            if in_time > 1 and not (is_finer and waits):
                lengths.reject(end - start, in_time)
            elif not is_finer:
                self._check_collapse(span, verdict.in_time, is_shortest)
                return solution, verdict

    def _check_collapse(self, span: Span, excess: float, is_shortest: bool) -> None:
        self.forced = self.forced + 1 if excess > 1 and is_shortest else 0
        if self.forced > _MOST_FORCED:
            failure = ConvergenceError(
                f"The steps have collapsed at t = {span[0]:.9g}: even at a length of "
                f"{span[1] - span[0]:.2g}, the error is {excess:.3g} times the accuracy. Check "
                "whether the solution runs away there, or the data are noisy.",
                excess * self.accuracy,
            )
            failure.time, failure.solution = span[0], self.last
            raise failure

    def _follow_beams(self) -> None:
        """Let the mesh go along with the beams, as far as their next break."""
        mesher, span = self.mesher, (self.now, self.stretches.end)
        may_slide = self.move is None and self.run.equation.may_move
        mesher.follow(self.stretches.lit, span, self.move_of(mesher.base), may_slide)

    def _diffusivity(self, t: float, x: np.ndarray) -> float:
        """The least diffusivity near a place, at the initial values there."""
        data = self.mesher.base.section
        cells = Tracked.of(data, x).cells.clip(0)
        x = at_time(data.centres()[:, cells, None], t)
        u = [0.0] * len(self.run.equation.spaces)
        for c, start in enumerate(self.starts[: len(u)]):
            with suppress(ValueError):  # a part may have grown beyond its initial values
                found = start(x) if isinstance(start, Snapshot) else start.at(x, data, cells)
                u[c] = float(np.ravel(found)[0])
        return self.run.diffusivity(data, int(cells[0]), x, u)

    def _jump(self, span: Span, least_way: float) -> None:
        """Begin an exempt time at a span's start. The span counts as at least so long."""
        start, way = span[0], span[1] - span[0]
        exempt = min(_EXEMPT * max(way, least_way), way)
        self.gap = np.nan_to_num(start - self.phase.since)
        if self.mesher.lit:
            exempt = min(exempt, _AFTER_PULSE * self.gap or np.inf)
        tracks = list(dict.fromkeys([*self.mesher.lit, *self.stretches.lit]))
        if self.last is None and any(isinstance(state, Snapshot) for state in self.starts):
            tracks = self.stretches.tracks  # any may have gone off just before a restart
        for track in tracks:
            settling = track.settling(span, partial(self._diffusivity, start))
            exempt = min(exempt, settling if track in self.stretches.lit else _WHEN_OFF * settling)
        self.phase = Phase(start, start + exempt)
        self.lengths.restart(exempt, self.accuracy if self.last is not None else 1.0)
        self.judge.jump()

    def _next_switches(self, after: float) -> dict[Pulses, float]:
        """The next switch of each train whose ripple matters, or is not known yet."""
        lit, switches = [track.beam for track in self.stretches.lit], {}
        for train, beam in self.timetable.trains.items():
            is_on = beam is None or beam in lit
            if is_on and self.ripples[train].share(self.judge.ranges.of_ripples) > self.accuracy:
                switches[train] = next_switch(train, after)
        return switches

    def _note_switch(self, train: Pulses) -> None:
        """Measure the ripple of a train that has just switched, against what many pulses make."""
        ranges, ripple, end = self.judge.ranges, self.ripples[train], self.stretches.end
        ripple.switch()
        span = self.now, min(end, self.mesher.course.end)
        if ranges.horizon < span[1] and span[1] - span[0] > MOST_PULSES * train.period:
            self._foresee(span)
        share = ripple.share(ranges.of_ripples)
        count = (end - self.now) / train.period
        check_pulses(count, self.mesher.mesh.solid.ncells, share, self.accuracy)

    def _commit(self, solution: S, verdict: Verdict) -> None:
        start, end = solution.times[[0, -1]].tolist()
        run, phase = self.run, self.phase
        if self.last is not None:
            verdict.carried[1] += run.lost_between(self.last, solution)
        self.judge.accept(verdict, start, end)
        self.lengths.accept(end - start, verdict.in_time)
        if start < phase.until <= end:
            self.lengths.settle(end - phase.since, self.accuracy)
        # Cells are kept while the next jump may come soon. A slide has a mesh of its own anyway.
        gap = 0 if self.mesher.course.slide else self.gap
        self.is_quiet = end >= phase.until and end - phase.since > gap
        may_coarsen = not run.keeps_errors and (self.is_quiet or not self.ripples)
        self.mesher.accept(verdict.in_space, may_coarsen)
        contents_of(solution).error = verdict.error
        self.commit(solution, joins=False)
        self.now = end
        self._warn(verdict)

    def _warn(self, verdict: Verdict) -> None:
        if verdict.error <= _MISSED * self.accuracy or self.has_warned:
            return
        self.has_warned = True
        cause = (
            "Small errors grow in this equation, as in chaos; a smaller accuracy only delays that."
        )
        if verdict.in_space.sum(axis=0).max(initial=0) > 1:
            cause = (
                f"levels={self.mesher.levels} keeps the cells too large; raise it, or refine space."
            )
        elif verdict.in_time > 1:
            cause = "The solution changes too abruptly there for any step."
        warnings.warn(
            f"At t = {self.now:.6g} the error is about {verdict.error:.2g} of the range, though "
            f"accuracy={self.accuracy:g} was asked for. {cause} Each slab has its own error.",
            stacklevel=2,
        )

    def _next_slab(self, interval: Span, is_new: bool) -> S:
        """Solve a slab within an interval of the user's times, with data that may be new."""
        start, length = self.now, interval[1] - interval[0]
        # Data without formulas are new after each slab, which tells of no change.
        is_changed = is_new and self.timetable.is_told
        if is_new:
            self._read_timetable()
            self.stretches.adopt(self.timetable)
        jumps = self.stretches.advance(start, interval[1])
        stop, shortest = self.stretches.end, max(_SHORTEST * length, 1e4 * np.spacing(abs(start)))
        switches = self._next_switches(start + shortest)
        cut = min([stop, *(t for t in switches.values() if t < stop - shortest)])
        if jumps or self.has_switched or (is_changed and self.timetable.is_told):
            # A controller that switches after every slab must still reach the next time.
            is_controlled = is_changed and start > interval[0]
            self._jump((start, cut), length if is_controlled else 0.0)
        elif self.is_quiet and start < self.mesher.course.end:
            self.mesher.renew(start)
        solution, verdict = self._accepted(cut, shortest)
        self._commit(solution, verdict)
        for train in switches:
            self.ripples[train].add(verdict.layers, self.judge.ranges)
        passed = [train for train, t in switches.items() if t <= self.now + shortest]
        for train in passed:
            self._note_switch(train)
        self.has_switched = bool(passed)
        return solution

    def _enter(self, stage: Extrusion) -> None:
        """Begin a stage, with the cells that its start and its point sources need."""
        self.now, wishes = float(stage.times[0]), []
        if self.before is None:
            self.starts = self.run.initial(mesh_from(Extrusion(stage.solid, stage.times[:2])))
            states = [start for start in self.starts if isinstance(start, Snapshot)]
            wishes = [wishes_of(state, self.accuracy, stage.solid) for state in states]
        for point in self.run.equation.points:
            wishes.append(wishes_at_point(point.place, stage.solid, self.accuracy, self.mesher.p))
        self.mesher.enter(stage.solid, self.now, wishes if self.mesher.levels else [])
        self.stretches = Stretches(self.timetable, stage.solid, self.now, self.move is None)
        self.ripples = defaultdict(Ripple)
        self.is_quiet = self.has_switched = False

    def stage(self, stage: Extrusion, is_last: bool) -> Iterator[S]:
        with together(self.comm):
            self._enter(stage)
        for interval in pairwise(_distinct(stage.times)):
            while self.now < interval[1]:
                is_new = self.read()
                with together(self.comm):
                    solution = self._next_slab(interval, is_new)
                yield solution
                del solution
