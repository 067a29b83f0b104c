"""A march that chooses its own slabs and meshes."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from .._runtime.checks import sample
from .._runtime.dependence import at_time
from .._runtime.errors import ConvergenceError
from .._runtime.mpi import Communicator, together
from .._runtime.types import Function
from ..fields.field import Field, ProductField
from ..fields.snapshots import Components, Instant, Snapshot
from ..inputs.loads import Span, middle
from ..mesh.hybrid import MeshHybrid4D, mesh_from
from ..mesh.queries import data_of
from ..meshing.extrusion import Extrusion
from ..meshing.slabs import time_slack
from ..meshing.solid import Solid
from ..slabs.newton import NewtonError
from ..slabs.run import Run, S
from ..sources.pulses import MOST_PULSES, Pulses
from ..topology.mesh_data import MeshData
from .follower import Follower, Plan
from .march import March
from .steps import Readings, Ripple, StepControl
from .timetable import Timetable, check_pulses, next_switch

_SHORTEST = 1e-9  # of an interval of the user's times
_SOLVED = 3e-3  # of the accuracy: a residual that adds no visible error
_MOST_FORCED = 3  # slabs in a row that miss the accuracy at the shortest length


def _distinct(times: np.ndarray) -> list[float]:
    """The first and the last, and those between that more than rounding parts from the next."""
    inner = times[1:-1]
    gaps = np.minimum(times[2:] - inner, inner - times[0])
    kept = inner[gaps > 1e3 * np.spacing(abs(inner))]
    return np.concatenate([times[:1], kept, times[-1:]]).tolist()


def _start_values(field: Field) -> np.ndarray:
    """At this rank's nodes at the start of a slab of any cells, as one row."""
    t = field.dofs.doflocs[3]
    return field.values[None, t <= field.span[0] + time_slack(field.span)]


class AccurateMarch(March[S]):
    """``given`` has the problem's arguments by name."""

    def __init__(
        self,
        run: Run[S],
        given: Mapping[str, object],
        accuracy: float,
        whole: Extrusion,
        move: Function | None,
        comm: Communicator | None,
    ) -> None:
        super().__init__(run, None, None, move, comm)
        times, p = whole.times, run.method.p
        self.accuracy, self.whole, run.recovers = accuracy, whole, False
        options = run.method.options
        self.enough = replace(options, tol=max(options.tol, _SOLVED * accuracy))
        if run.conserves:
            run.method = replace(run.method, options=self.enough, is_rough=True)
        self.timetable = Timetable(run.equation, whole.solid.p, times[0])
        base, lifetime = _distinct(times)[1] - times[0], np.ptp(times) * run.keeps_errors
        self.control = StepControl(accuracy, p, base, lifetime, comm)
        beams = [] if run.keeps_errors else list(self.timetable.beams.values())
        self.follower = Follower(beams, accuracy, p, move is None)
        initial = given["initial"]
        starts = initial if isinstance(initial, tuple) else [initial]
        self.is_restart = any(isinstance(u, (Snapshot, Instant, Components)) for u in starts)
        self.level = initial if isinstance(initial, (int, float)) else 0.0
        self.last: S | None = None  # while steps are controlled, for the error that may end them
        self.forced = 0
        # Each length of the ladder is likely to serve several steps.
        run.times = np.cumsum(np.append(0, np.repeat(base / 2.0 ** np.arange(40), 8)))

    def _mesh(self, solid: Solid, times: list[float]) -> MeshHybrid4D:
        return self.moved(Extrusion(solid, np.array(times)))

    def _layers(self, field: Field) -> np.ndarray:
        """At 2p + 1 even times. A field on other than product slabs is read at each cell."""
        if isinstance(field, ProductField):
            return field.values
        count = 2 * field.space.p + 1
        times = np.linspace(*field.span, count)
        x = at_time(self.solid.section.centres()[:, None].repeat(count, axis=1), times[:, None])
        if self.move is not None:
            x[:3] = sample(self.move, x, "move", (3,))
        return field(x)

    def _trial(self, span: Span) -> tuple[S, Readings]:
        """Two steps on the 3D mesh as it is."""
        mesh = self._mesh(self.mine, [span[0], middle(span), span[1]])
        solution = self.run.solve_on(mesh, self.before, None)
        return solution, self.run.readings(solution, self._layers)

    def _controlled(self, span: Span, switched: bool, shortest: float) -> tuple[S, Readings]:
        """The longest slab from the span's start that meets the accuracy."""
        control, start = self.control, span[0]
        control.length = min(control.length, control.first) if switched else control.length
        rings = start < self.rings_until  # and no shorter step would be better
        shortest = max(shortest, 2 * self.rings_for * rings)
        while True:
            control.length = max(control.length, shortest)
            end = control.next_end(*span)
            is_shortest = control.length <= shortest or end - start <= shortest
            try:
                solution, readings = self._trial((start, end))
                excess = control.excess(readings, start, end, switched)
            except NewtonError as error:
                if is_shortest:
                    error.explain()
                    error.time, error.solution = start, self.last
                    raise
                excess = np.inf
            # A solution may jump at a switch, and then no step is short enough.
            if excess <= 1 or is_shortest:
                break
            if excess < np.inf:
                control.foresee(readings, end)
            control.reject(end - start, excess)
        self.forced = (self.forced + 1) * (excess > 1 and not rings)
        if self.forced > _MOST_FORCED:
            failure = ConvergenceError(
                f"The steps have collapsed at t = {start:.9g}: even at a length of "
                f"{end - start:.2g}, the error is {excess:.3g} times the accuracy. Check whether "
                "the solution runs away there, or the data are noisy.",
                excess * self.accuracy,
            )
            failure.time, failure.solution = start, self.last
            raise failure
        control.accept(end - start, excess, switched)
        self.last = solution
        return solution, readings

    def _refined(self, data: MeshData) -> S:
        """On a slab around beams, which is solved no more exactly than the accuracy needs."""
        mesh = mesh_from(data, self.solid if self.move is None else None)
        mesh = mesh if self.comm is None else mesh.distribute(self.comm)
        run, options = self.run, self.run.method.options
        is_sliding = self.solid.section.affine and self.move is None
        run.method = replace(run.method, options=self.enough, is_sliding=is_sliding)
        solution = run.solve_on(mesh, self.before, None)
        run.method = replace(run.method, options=options, is_sliding=False)
        if self.before is None:
            self.control.note_start([u[0] for u in run.readings(solution, _start_values)])
        self.control.length, self.last = np.ptp(solution.times), None
        return solution

    def _followed_trains(self) -> list[Pulses]:
        """Those whose ripple matters, or is not known yet."""
        scales = self.control.scales
        return [train for train, r in self.ripples.items() if r.share(scales) > self.accuracy]

    def _look_ahead(self, span: Span) -> None:
        """A ripple is judged against the range that many pulses will have built up."""
        if any(span[1] - span[0] > MOST_PULSES * train.period for train in self._followed_trains()):
            self.control.foresee(self._trial(span)[1], span[1])

    def _note_switch(self, train: Pulses, readings: Readings, rest: float) -> None:
        control, ripple = self.control, self.ripples[train]
        ripple.note([u[-1] for u in readings], control)
        check_pulses(
            train, rest, ripple.share(np.maximum(control.scales, control.ahead)), self.accuracy
        )
        if ripple.share(control.scales) <= self.accuracy:
            control.length = control.first = 4 * MOST_PULSES * train.period

    def _next_slab(self, span: Span, switched: bool, interval: Span) -> tuple[S, bool]:
        """From the span's start, and whether it ends at a switch of a train."""
        start, follower = span[0], self.follower
        shortest = max(_SHORTEST * (interval[1] - interval[0]), 1e4 * np.spacing(abs(start)))
        switches = {t: next_switch(t, start + shortest) for t in self._followed_trains()}
        plan = Plan(min([span[1], *(t for t in switches.values() if t < span[1] - shortest)]))
        data = None
        if follower.beams:
            plan, data = follower.next_slab(
                (start, plan.end), switched, lambda t: data_of(self._mesh(self.solid, [start, t]))
            )
        if data is None:
            solution, readings = self._controlled((start, plan.end), switched, shortest)
        else:
            solution, readings = self._refined(data), []
        reached = solution.times[-1]
        follower.record(plan.stretches, reached)
        passed = [train for train, t in switches.items() if t <= reached + shortest]
        for train in passed if readings else ():
            self._note_switch(train, readings, interval[1] - reached)
        return solution, bool(passed)

    def _enter(self, stage: Extrusion) -> None:
        run, span = self.run, (stage.times[0], stage.times[-1])
        self.solid, self.mine = stage.solid, self.distributed(stage).solid
        self.ripples = {train: Ripple() for train in self.timetable.trains}
        self.rings_for = run.shortest_start(stage)
        self.rings_until = span[0] + 4 * self.rings_for
        if self.follower.beams:
            self.follower.enter(stage.solid, span, partial(run.diffusivity, u=self.level))
            if self.before is None and self.is_restart:
                self.follower.recall(span[0])

    def stage(self, stage: Extrusion, is_last: bool) -> Iterator[S]:
        with together(self.comm):
            self._enter(stage)
        t, switched = float(stage.times[0]), True
        intervals = list(pairwise(_distinct(stage.times)))
        for k, interval in enumerate(intervals):
            with together(self.comm):
                switched = switched or self.timetable.jumps_between(intervals[k - 1], interval)
                self._look_ahead(interval)
                cuts = self.timetable.switches(interval)
            while t < interval[1]:
                if self.read():
                    with together(self.comm):
                        before = self.timetable
                        self.timetable = Timetable(self.run.equation, self.whole.solid.p, t)
                        switched |= self.timetable.is_told and before.is_told
                        cuts = self.timetable.switches((t, interval[1]))
                cut = float(cuts[cuts > t][0])
                with together(self.comm):
                    solution, switched = self._next_slab((t, cut), switched, interval)
                    t = float(solution.times[-1])
                    joins = bool(self.follower.beams) or (t == stage.times[-1] and not is_last)
                    self.commit(solution, joins)
                yield solution
                del solution
                switched |= t == cut < interval[1]
