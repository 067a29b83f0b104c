"""A march that chooses its own slabs and meshes: solve, estimate, and accept or try again."""

import warnings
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
from .beams import Track
from .cell_errors import wishes_at_point
from .judge import Judge, Phase, Verdict
from .march import March
from .mesher import Mesher, wishes_of
from .ranges import Ripple
from .steps import Lengths
from .timetable import Timetable, check_pulses, next_switch

_SHORTEST = 1e-9  # of an interval of the user's times
_EXEMPT = 0.1  # of the way from a jump to the next cut
_AFTER_PULSE = 0.5  # of the time for which a beam was lit
# Of the accuracy: a residual that adds no visible error, if the balance is kept and if it is not.
_SOLVED, _SOLVED_CLOSELY = 3e-2, 1e-4
_MOST_FORCED = 3  # slabs in a row that miss the accuracy at the shortest length
_ONCE_REFINED = 1.25  # an excess that is within the scatter of estimates from one mesh to the next
_GARBLED = 8.0  # an excess, in time or in space, at which the other one tells nothing
_MISSED = 3.0  # times the accuracy: an error that the user is told of


def _distinct(times: np.ndarray) -> list[float]:
    """The first and the last, and those between that more than rounding parts from the next."""
    inner = times[1:-1]
    gaps = np.minimum(times[2:] - inner, inner - times[0])
    kept = inner[gaps > 1e3 * np.spacing(abs(inner))]
    return np.concatenate([times[:1], kept, times[-1:]]).tolist()


class AccurateMarch(March[S]):
    """It halves a cell of the user's mesh at most ``levels`` times."""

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
        times, p, equation = whole.times, run.method.p, run.equation
        self.accuracy, self.whole, options = accuracy, whole, run.method.options
        self.exactly = options
        share = 0 if run.keeps_errors else _SOLVED if run.conserves else _SOLVED_CLOSELY
        is_rough = run.conserves or run.only_diffuses
        run.measure(replace(options, tol=max(options.tol, share * accuracy)), is_rough)
        first = _distinct(times)[1] - times[0]
        self.lengths = Lengths(p, None if run.method.is_rough else first)
        self.judge = Judge(run, accuracy, float(np.ptp(times)), comm)
        self.mesher = Mesher(accuracy, p, levels)
        self.timetable = Timetable(equation, whole.solid.p, times[0])
        self.phase, self.gap = Phase(np.nan, -np.inf), 0.0  # and the time between the last jumps
        self.forced, self.has_warned = 0, False
        self.tracks: list[Track] = []
        self.solid: Solid | None = None  # the one that `mine` is this rank's part of
        # Each length of the ladder is likely to serve several steps.
        run.times = np.cumsum(np.append(0, np.repeat(first / 2.0 ** np.arange(40), 8)))

    def _extrusion(self, span: Span) -> Extrusion:
        """On the whole mesh. It has two steps, unless one can be shown as two."""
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
        """A range counts as at least a tenth of what it will be at the next cut."""
        ranges = self.judge.ranges
        ranges.horizon, extrusion = span[1], self._extrusion(span)
        if extrusion.move is None or extrusion.move.slides:
            with suppress(NewtonError):
                ranges.foresee(self.judge.layers(self._solved(extrusion), extrusion), span[1])

    def _trial(self, span: Span, is_at_cut: bool) -> tuple[S, Verdict] | float:
        """Or else the excess of a slab that is too long to be judged."""
        extrusion = self._extrusion(span)
        if self.move is not None and (missed := missed_share(extrusion)) > self.accuracy / 2:
            return 2 * missed / self.accuracy
        solution = self._solved(extrusion)
        verdict = self.judge(solution, extrusion, self.phase, is_at_cut)
        if self.judge.cells.growth and self.run.method.options != self.exactly:
            self.run.measure(self.exactly, False)  # or what the solver leaves would grow too
            return self._trial(span, is_at_cut)
        return solution, verdict

    def _accepted(self, span: Span, shortest: float) -> tuple[S, Verdict]:
        """The longest slab from the span's start that meets the accuracy, on a mesh that does."""
        (start, cut), lengths, mesher, ranges = span, self.lengths, self.mesher, self.judge.ranges
        only_diffuses = self.run.only_diffuses
        while True:
            self._follow(span)
            stops = cut, mesher.course.end, self.phase.until
            lengths.length = max(lengths.length, shortest)
            end = lengths.next_end(start, min(t for t in stops if t > start))
            is_shortest = lengths.length <= shortest or end - start <= shortest
            try:
                trial = self._trial((start, end), end == cut)
            except NewtonError as error:
                if is_shortest:
                    error.explain()
                    error.time, error.solution = start, self.last
                    raise
                trial = np.inf
            if isinstance(trial, float):
                self._check_collapse((start, end), trial, is_shortest)
                lengths.reject(end - start, trial)
                continue
            solution, verdict = trial
            # A solution may jump at a switch, and then no step is short enough.
            in_time = 0 if is_shortest else verdict.in_time
            in_space = mesher.can_mend(verdict.in_space).max(initial=0)
            may_rise = end < cut and ranges.horizon <= start and not mesher.lit
            if max(in_time, in_space) > 1 and may_rise and ranges.rises_steeply(verdict.layers):
                self._foresee(span)
                continue
            if in_space > _GARBLED:
                mesher.check_size(verdict.in_space)
            # Where nothing smooths it, an error in time looks like one in space.
            garbled = _GARBLED if only_diffuses else max(in_space / 3, 1)
            is_rough = in_space > (_ONCE_REFINED if mesher.rounds else 1)
            is_finer = is_rough and (in_time < garbled or lengths.is_stuck(in_time))
            is_finer = is_finer and mesher.refine(verdict.in_space, (start, end))
            # After a jump, the mesh is found on the step to the first time that counts.
            waits = in_space > _GARBLED or start < self.phase.until or not only_diffuses
            if in_time > 1 and not (is_finer and waits):
                lengths.reject(end - start, in_time)
            elif not is_finer:
                self._check_collapse((start, end), verdict.in_time, is_shortest)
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

    def _follow(self, span: Span) -> None:
        """Let the mesh go along with the beams, as far as their next break."""
        may_slide = self.move is None and self.run.equation.may_move
        span = span[0], self.stretch_end
        while True:
            self.mesher.follow(self.lit, span, self.move_of(self.mesher.base), may_slide)
            if not self.mesher.pending:
                return

    def _diffusivity(self, t: float, x: np.ndarray) -> float:
        """Near a place, with the initial values there."""
        data = self.mesher.base.section
        cells = Tracked.of(data, x).cells.clip(0)
        x = at_time(data.centres()[:, cells, None], t)
        u = [0.0] * len(self.run.equation.spaces)
        for c, start in enumerate(self.starts[: len(u)]):
            with suppress(ValueError):  # a part may have grown beyond its initial values
                found = start(x) if isinstance(start, Snapshot) else start.at(x, data, cells)
                u[c] = float(np.ravel(found)[0])
        return self.run.diffusivity(data, int(cells[0]), x, u)

    def _jump(self, span: Span) -> None:
        """At a span's start. ``gap`` tells how soon the next may come."""
        start, way = span[0], span[1] - span[0]
        exempt = min(_EXEMPT * max(way, self.least_way), way)
        self.gap = np.nan_to_num(start - self.phase.since)
        if self.mesher.lit:
            exempt = min(exempt, _AFTER_PULSE * self.gap or np.inf)
        is_restart = self.last is None and any(isinstance(s, Snapshot) for s in self.starts)
        for track in self.tracks if is_restart else dict.fromkeys([*self.mesher.lit, *self.lit]):
            exempt = min(exempt, track.settling(span, partial(self._diffusivity, start)))
        self.phase = Phase(start, start + exempt)
        self.lengths.restart(exempt, self.accuracy if self.last is not None else 1.0)
        self.judge.jump()

    def _followed_trains(self) -> list[Pulses]:
        """Those whose ripple matters, or is not known yet."""
        lit, scales = [track.beam for track in self.lit], self.judge.ranges.of_ripples
        trains = (k for k, beam in self.timetable.trains.items() if beam is None or beam in lit)
        ripples = {train: self.ripples.setdefault(train, Ripple()) for train in trains}
        return [train for train, r in ripples.items() if r.share(scales) > self.accuracy]

    def _note_switch(self, train: Pulses, span: Span) -> None:
        """At the start of what is left of a stretch. A ripple is judged against many pulses."""
        ranges, ripple = self.judge.ranges, self.ripples[train]
        ripple.switch()
        span = span[0], min(span[1], self.mesher.course.end)
        if ranges.horizon < span[1] and span[1] - span[0] > MOST_PULSES * train.period:
            self._foresee(span)
        share = ripple.share(ranges.of_ripples)
        count = (self.stretch_end - span[0]) / train.period
        check_pulses(count, self.mesher.mesh.solid.ncells, share, self.accuracy)

    def _commit(self, solution: S, verdict: Verdict) -> None:
        start, end = solution.times[[0, -1]].tolist()
        run, phase = self.run, self.phase
        if self.last is not None and run.keeps_errors and self.before is not None:
            verdict.carried[1] += run.lost_between(self.last, solution)
        self.judge.accept(verdict, start, end)
        self.lengths.accept(end - start, verdict.in_time)
        if start < phase.until <= end:
            self.lengths.settle(end - phase.since, self.accuracy)
        gap = 0 if self.mesher.course.slide else self.gap  # a slide has a mesh of its own anyway
        is_quiet = end >= phase.until and end - phase.since > gap
        self.mesher.accept(
            verdict.in_space, not run.keeps_errors and (is_quiet or not self.ripples)
        )
        self.may_renew = is_quiet
        contents_of(solution).error = verdict.error
        self.commit(solution, joins=False)
        self._warn(verdict, end)

    def _warn(self, verdict: Verdict, t: float) -> None:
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
            f"At t = {t:.6g} the error is about {verdict.error:.2g} of the range, though "
            f"accuracy={self.accuracy:g} was asked for. {cause} Each slab has its own error.",
            stacklevel=2,
        )

    def _next_slab(self, start: float, has_jumped: bool, shortest: float) -> tuple[S, bool]:
        """Within the present stretch; and whether it ends at a switch of a train."""
        followed = self._followed_trains()
        switches = {train: next_switch(train, start + shortest) for train in followed}
        stop = self.stretch_end
        cut = min([stop, *(t for t in switches.values() if t < stop - shortest)])
        if has_jumped:
            self._jump((start, cut))
        elif self.may_renew and start < self.mesher.course.end:
            self.mesher.renew(start)
        solution, verdict = self._accepted((start, cut), shortest)
        self._commit(solution, verdict)
        end = float(solution.times[-1])
        passed = [train for train, t in switches.items() if t <= end + shortest]
        for train in followed:
            self.ripples[train].add(verdict.layers, self.judge.ranges)
        for train in passed:
            self._note_switch(train, (end, stop))
        return solution, bool(passed)

    def _begin_stretch(self, span: Span) -> bool:
        """Up to a cut, or to where a beam breaks off its way; returns whether it jumps there."""
        self.lit = [track for track in self.tracks if track.is_lit(span)]
        breaks = [(span[1], False), *(track.next_break(span) for track in self.lit)]
        slack = 1e-7 * (span[1] - span[0])
        self.stretch_end = min(t if t < span[1] - slack else span[1] for t, _ in breaks)
        return any(jumps for t, jumps in breaks if t <= self.stretch_end + slack)

    def _read_timetable(self, base: Solid, t: float) -> None:
        self.timetable = timetable = Timetable(self.run.equation, self.whole.solid.p, t)
        known = {id(track.beam): track for track in self.tracks if track.base is base}
        self.tracks = [
            known.get(key) or Track(beam, base, wall if self.move is None else None)
            for key, (beam, wall) in timetable.beams.items()
        ]
        self.judge.has_wake = bool(self.tracks or timetable.trains) and not self.run.keeps_errors

    def _enter(self, stage: Extrusion) -> None:
        t, wishes = float(stage.times[0]), []
        if self.before is None:
            self.starts = self.run.initial(mesh_from(Extrusion(stage.solid, stage.times[:2])))
            states = [start for start in self.starts if isinstance(start, Snapshot)]
            wishes = [wishes_of(state, self.accuracy, stage.solid) for state in states]
        for point in self.run.equation.points:
            wishes.append(wishes_at_point(point.place, stage.solid, self.accuracy, self.mesher.p))
        self.mesher.enter(stage.solid, t, wishes if self.mesher.levels else [])
        self.tracks = []
        self.ripples: dict[Pulses, Ripple] = {}
        self.may_renew = False
        self._read_timetable(stage.solid, t)

    def stage(self, stage: Extrusion, is_last: bool) -> Iterator[S]:
        with together(self.comm):
            self._enter(stage)
        t, has_jumped, begun = float(stage.times[0]), True, float(stage.times[0])
        for interval in pairwise(_distinct(stage.times)):
            cuts, self.stretch_end = None, t
            while t < interval[1]:
                is_new = self.read()
                with together(self.comm):
                    # A controller that switches after every slab must still reach the next time.
                    is_controlled = is_new and self.timetable.is_told and t > interval[0]
                    self.least_way = is_controlled * (interval[1] - interval[0])
                    if is_new:
                        was_told = self.timetable.is_told
                        self._read_timetable(stage.solid, t)
                        has_jumped |= was_told and self.timetable.is_told
                    if is_new or cuts is None:
                        cuts = self.timetable.switches((t, interval[1]))
                    cut = float(cuts[cuts > t][0])
                    if t >= self.stretch_end:
                        has_jumped = has_jumped or self.timetable.jumps_between(
                            (begun, t), (t, cut)
                        )
                        begun = t
                    if is_new or t >= self.stretch_end:
                        ends_in_jump = self._begin_stretch((t, cut))
                    shortest = max(_SHORTEST * np.ptp(interval), 1e4 * np.spacing(abs(t)))
                    solution, has_jumped = self._next_slab(t, has_jumped, shortest)
                    t = float(solution.times[-1])
                    has_jumped |= ends_in_jump and t >= self.stretch_end
                yield solution
                del solution
