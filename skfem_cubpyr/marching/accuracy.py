"""A march that chooses its own slabs and meshes."""

from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np

from .._checks import sample
from .._dependence import at_time
from .._errors import ConvergenceError
from .._mpi import Communicator, together
from .._types import Function
from ..fields.field import Field, ProductField
from ..inputs.pulses import MOST_PULSES, Pulses
from ..inputs.switches import Span
from ..mesh.hybrid import MeshHybrid4D, extruded_mesh, mesh_from
from ..mesh.queries import data_of
from ..meshing.extrusion import Extrusion
from ..meshing.solid import Solid
from ..topology.mesh_data import MeshData
from .follower import Follower, Plan, too_many_pulses
from .march import March
from .newton import NewtonError
from .run import Run, S
from .steps import Readings, StepControl
from .timetable import Timetable, next_switch

_SHORTEST = 1e-9  # of an interval of the user's times
_SOLVED = 3e-3  # of the accuracy: a residual that adds no visible error
_MOST_FORCED = 3  # slabs in a row that miss the accuracy at the shortest length
_MOST_PULSES = 1e6


class _Ripple:
    """By how much the solution has changed during the last pulse of a train, and the last pause."""

    def __init__(self) -> None:
        self.state: Readings | None = None
        self.changes: list[np.ndarray] = []

    def note(self, state: Readings, control: StepControl) -> None:
        if self.state is not None and all(
            a.shape == b.shape for a, b in zip(state, self.state, strict=True)
        ):
            change = control.most([abs(a - b) for a, b in zip(state, self.state, strict=True)])
            self.changes = [*self.changes[-1:], change]
        self.state = state

    def share(self, scales: np.ndarray) -> float:
        return (
            float((np.max(self.changes, axis=0) / scales).max())
            if len(self.changes) == 2
            else np.inf
        )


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
        start, duration = whole.times[0], np.ptp(whole.times)
        self.accuracy, self.start = accuracy, start
        self.timetable = Timetable(given, whole.solid.p, start)
        base = whole.times[1] - start
        self.control = StepControl(accuracy, base, duration * run.keeps_errors, comm)
        self.ripples = {train: _Ripple() for train in self.timetable.trains}
        beams = list(self.timetable.beams.values()) * (not run.keeps_errors)
        self.follower = Follower(beams, accuracy, run.method.p, self._diffusivity, move is None)
        self.last: S | None = None  # while steps are short, for the error that they may end in
        self.forced = 0
        initial = given["initial"]
        self.level = float(initial) if isinstance(initial, (int, float)) else 0.0
        # Each length of the ladder is likely to serve several steps.
        run.times = np.cumsum(np.append(0, np.repeat(base / 2.0 ** np.arange(40), 8)))

    def _diffusivity(self, data: MeshData, cell: int, x: np.ndarray) -> float:
        return self.run.diffusivity(data, cell, x, self.level)

    def _mesh(self, solid: Solid, times: list[float]) -> MeshHybrid4D:
        return self.moved(extruded_mesh(Extrusion(solid, np.array(times))), (times[0], times[-1]))

    def _layers(self, field: Field, solid: Solid) -> np.ndarray:
        if isinstance(field, ProductField):
            return field.values
        centres = solid.section.centres()
        times = np.linspace(*field.span, 2 * field.space.p + 1)
        x = at_time(centres[:, None].repeat(len(times), axis=1), times[:, None])
        if self.move is not None:
            x[:3] = sample(self.move, x, "move", (3,))
        return field(x)

    def _trial(self, span: Span) -> tuple[S, Readings]:
        """Two steps on the 3D mesh as it is."""
        mesh = self._mesh(self.mine, [span[0], sum(span) / 2, span[1]])
        solution = self.run.solve_on(mesh, self.before, None)
        unknowns = self.run.evolving(solution)
        return solution, [np.hstack([self._layers(f, self.solid) for f in u]) for u in unknowns]

    def _controlled(self, span: Span, switched: bool, shortest: float) -> tuple[S, Readings]:
        """The longest slab from the span's start that meets the accuracy."""
        control, p, start = self.control, self.run.method.p, span[0]
        control.length = min(control.length, control.first) if switched else control.length
        while True:
            control.length = max(control.length, shortest)
            end = control.next_end(*span)
            is_shortest = end - start <= 1.2 * shortest
            try:
                solution, readings = self._trial((start, end))
                excess = control.excess(readings, start, end)
            except NewtonError as error:
                if is_shortest:
                    error.solution = self.last
                    raise
                excess = np.inf
            # A solution may jump at a switch, and then no step is short enough.
            if excess <= 1 or is_shortest:
                break
            self.run.settle(False)
            if excess < np.inf:
                control.foresee(readings, end)
            control.reject(end - start, excess, p)
        self.forced = (self.forced + 1) * (excess > 1)
        if self.forced > _MOST_FORCED:
            failure = ConvergenceError(
                f"The steps have collapsed at t = {start:.9g}: even at a length of "
                f"{end - start:.2g}, the error is {excess:.3g} times the accuracy. Check whether "
                "the solution runs away there, or the data are noisy.",
                excess * self.accuracy,
            )
            failure.time, failure.solution = start, self.last
            raise failure
        control.accept(end - start, excess, p, switched)
        self.last = solution
        return solution, readings

    def _refined(self, data: MeshData, span: Span) -> S:
        """On a slab around beams, which is solved no more exactly than the accuracy needs."""
        mesh = mesh_from(data, self.solid if self.move is None else None)
        mesh = mesh if self.comm is None else mesh.distribute(self.comm)
        run, options = self.run, self.run.method.options
        run.method = run.method._replace(options=options._replace(tol=max(options.tol, _SOLVED * self.accuracy)))
        solution = run.solve_on(mesh, self.before, None)
        run.method = run.method._replace(options=options)
        self.control.length, self.last = span[1] - span[0], None
        return solution

    def _followed_trains(self) -> list[Pulses]:
        """Those whose ripple matters, or is not known yet."""
        scales = self.control.scales
        return [t for t, ripple in self.ripples.items() if ripple.share(scales) > self.accuracy]

    def _look_ahead(self, span: Span) -> None:
        """A ripple is judged against the range that many pulses will have built up."""
        if any(span[1] - span[0] > MOST_PULSES * train.period for train in self._followed_trains()):
            self.control.foresee(self._trial(span)[1], span[1])
            self.run.settle(False)

    def _note_ripples(self, trains: list[Pulses], readings: Readings, left: float) -> None:
        control = self.control
        for train in trains:
            ripple = self.ripples[train]
            ripple.note([u[-1] for u in readings], control)
            share = ripple.share(np.maximum(control.scales, control.ahead))
            if self.accuracy < share < np.inf and left > _MOST_PULSES * train.period:
                raise too_many_pulses(share)
            if ripple.share(control.scales) <= self.accuracy:
                control.length = 4 * MOST_PULSES * train.period

    def _next_slab(self, span: Span, switched: bool, interval: Span) -> tuple[S, bool]:
        """From the span's start, and whether it ends at a switch of a train."""
        start, follower = span[0], self.follower
        shortest = max(_SHORTEST * (interval[1] - interval[0]), 1e4 * np.spacing(abs(start)))
        switches = {
            train: next_switch(train, start + shortest) for train in self._followed_trains()
        }
        end = min([span[1], *(t for t in switches.values() if t < span[1] - shortest)])
        plan, data, readings = Plan(end, follower.past[:0]), None, None
        if follower.beams:
            plan, data = follower.next_slab(
                (start, end), switched, lambda t: data_of(self._mesh(self.solid, [start, t]))
            )
        if data is None:
            solution, readings = self._controlled((start, plan.end), switched, shortest)
        else:
            solution = self._refined(data, (start, plan.end))
        self.run.settle(True)
        reached = solution.times[-1]
        follower.record(plan.stretches, reached)
        passed = [train for train, t in switches.items() if t <= reached + shortest]
        if readings is not None:
            self._note_ripples(passed, readings, interval[1] - reached)
        return solution, bool(passed)

    def stage(self, stage: Extrusion, is_last: bool) -> Iterator[S]:
        with together(self.comm):
            self.solid, self.mine = stage.solid, self.distributed(stage).solid
            self.run.settle(False)
            if self.follower.beams:
                self.follower.enter(stage.solid)
                if self.before is None and self.run.restarted_from() is not None:
                    self.follower.recall(stage.times[0])
        t, switched = float(stage.times[0]), True
        for interval in pairwise(stage.times.tolist()):
            with together(self.comm):
                self._look_ahead(interval)
                cuts = self.timetable.switches(interval)
            for cut in cuts.tolist():
                while t < cut:
                    with together(self.comm):
                        solution, switched = self._next_slab((t, cut), switched, interval)
                        t = float(solution.times[-1])
                        joins = bool(self.follower.beams) or (t == stage.times[-1] and not is_last)
                        self.commit(solution, joins)
                    yield solution
                    del solution
                switched |= cut < interval[1]
