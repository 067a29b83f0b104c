"""Any equation on product slabs: a 3D space times polynomials on each step."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from .._runtime.dependence import at_time
from .._runtime.mpi import everywhere, summed
from ..fields.field import Field
from ..fields.snapshots import trace_on
from ..inputs.loads import Span
from ..linalg.products import times
from ..meshing.motion import Motion
from ..results.solution import SolverStatistics
from .blocks import Linearised
from .equation import SWEPT, Label
from .hand_over import HandOver, Source, law_at
from .integrator import Point
from .newton import solve_system
from .product_history import Step, fractions
from .product_steps import ProductSteps
from .recovery import in_halves
from .stage_solver import in_space
from .system import State, System
from .walk import Values
from .watching import Solved, Watcher

_CARRIED = 1e-2  # the residual to which a change is carried through a step


@cache
def _shown_at(counts: tuple[int, ...]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The fractions that cut a step into each of some numbers of parts, and the rows of each."""
    s = np.unique(np.concatenate(list(map(fractions, counts))))
    return s, [np.searchsorted(s, fractions(count)) for count in counts]


class SolvedStep(NamedTuple):
    """What an estimate of the error may ask of a step."""

    steps: ProductSteps
    system: System
    state: State
    start: np.ndarray
    hand_over: HandOver | None

    @property
    def change(self) -> np.ndarray:
        """From its start to its end."""
        return self.state.values[None][len(self.state.change) - len(self.start) :] - self.start

    def last_stage(self) -> Point:
        """The laws and their rates there."""
        steps, scheme, dofs = self.steps, self.steps.scheme, self.steps.dofs
        point = steps.space.at(scheme.test.nodes[-1])
        stages = self.state.values[None].reshape(-1, dofs.N) if dofs.N else np.zeros((1, 0))
        of_rate = scheme.rates[-1, : len(stages)] / (point.span[1] - point.span[0])
        values, rates = {}, {}
        for law in (None, *steps.laws):
            own = self.state.values[law].reshape(stages.shape)
            used = None if law is None else self.system.laws[law].is_used(dofs.N)
            values[law], rates[law] = own[-1], of_rate @ (own - law_at(law, dofs, self.start, used))
        return replace(point, values=values, rates=rates, levels=steps.means(self.start))

    def _energy(self, jacobian: list[Linearised], order: int, u: np.ndarray) -> float:
        """uᵀ A u on this rank's free nodes, where A multiplies a time derivative of some order."""
        u, parts = u * self.steps.free, in_space(jacobian, order, len(self.steps.scheme.weights))
        return sum(u @ times(A, factors * u) for A, factors in parts)

    def decay(self, u: np.ndarray) -> float:
        """Of a scalar: a small change like u falls by exp(−decay) over the step, by its energy."""
        steps, jacobian = self.steps, self.system.jacobian(self.state, assemble=False)
        order = max(part.block.order for part in jacobian)
        energies = [self._energy(jacobian, k, u) for k in (order, order - 1)]
        stored, lost = summed(steps.shared.comm, energies)
        start, end = steps.space.point.span
        return float((end - start) * lost / (order * stored)) if stored else 0.0

    def is_fed_by_walls(self, u: np.ndarray) -> bool:
        """Of a scalar: whether the laws of its walls make a small change like u grow."""
        steps, jacobian = self.steps, self.system.jacobian(self.state, assemble=False)
        walls = [part for part in jacobian if part.block.key.where.wall not in (None, SWEPT)]
        return bool(summed(steps.shared.comm, self._energy(walls, 0, u)) < 0)

    def carried(self, u: np.ndarray) -> np.ndarray:
        """What a small change of the start has become at the end, by the linearised step."""
        system, stages = self.system, len(self.steps.scheme.weights)
        first = np.tile(u * self.steps.free, stages)
        jacobian = system.jacobian(self.state, assemble=False)
        loads = [part @ first for part in jacobian if not part.block.order]
        r = -system.whole(sum(loads, np.zeros(len(first))))
        if not system.norm(system.weights * r):
            return first[: len(u)]
        options = replace(self.steps.method.options, tol=_CARRIED)
        scaling = system.scales.scaling() if system.scales else None
        change = system.assembled.solver(jacobian, r, system.weights, options, scaling)[0]
        return (first + change)[len(first) - len(u) :]


class ProductStepper:
    """One solution's way over some steps. ``sources`` has those of each row of the state."""

    def __init__(
        self,
        steps: ProductSteps,
        sources: Sequence[Sequence[Source]],
        span: Span,
        motion: Motion | None,
        guesses: Sequence[Field],
        watcher: Watcher,
        recovers: bool,
    ) -> None:
        self.steps, self.guesses, self.watcher, self.recovers = steps, guesses, watcher, recovers
        self.motion = motion
        self.last: SolvedStep | None = None
        steps.follow(motion, span)
        section = None if motion is None else motion.at(span[0])
        rows = [HandOver(steps.scalars, row, span, section) for row in sources]
        self.state = np.array([steps.dofs.joined(row.values) for row in rows])
        self.hand_over: HandOver | None = rows[0]
        rows[0].integrate(steps.equation, steps.places.load_points)
        self.shown = self.state.copy()
        if not steps.free.all():
            self.shown[0] = np.where(steps.free, self.state[0], steps.on_walls(span, 0.0))
        if len(rows) > 1:  # such a scheme has no jump at the start
            for nodes, datum in steps.dirichlet[0].data:
                self.shown[1, nodes] *= datum.varies
            self.state = self.shown

    def _defects(self, hand_over: HandOver) -> list[tuple[Label, np.ndarray]]:
        steps, found = self.steps, []
        for store, defect in hand_over.defects:
            load = np.zeros((len(steps.scheme.weights), steps.dofs.N))
            own = steps.dofs.components[store.test].dofs
            load[:, own] = np.outer(steps.scheme.test.start, defect)
            found.append((store.label, load.ravel()))
        return found

    def _guess(self, span: Span, first: np.ndarray) -> np.ndarray | None:
        steps = self.steps
        if not self.guesses:
            return None
        guess = first.copy()
        for row, s in zip(guess, steps.scheme.test.nodes, strict=True):
            for field, scalar, own in zip(
                self.guesses, steps.scalars, steps.dofs.components, strict=True
            ):
                t = span[0] + s * (span[1] - span[0])
                x = at_time(trace_on(scalar.dofs, steps.places.at(t)).node_places(), t)
                row[own.dofs] = field.where_defined(x, row[own.dofs])
        return guess.ravel()

    def _advance(
        self, is_dense: bool, span: Span, s: np.ndarray
    ) -> tuple[np.ndarray, SolverStatistics]:
        """The states at some fractions of a span, ``(len(s), nrows, N)``.

        If it ``is_dense``, what evolves follows the scheme's collocation polynomial.
        """
        steps, scheme, state = self.steps, self.steps.scheme, self.state
        if steps.places.motion is not None and tuple(steps.places.motion.times) != span:
            steps.follow(self.motion, span)
        self.watcher.begin(steps.places, span, self.hand_over)
        assembled = steps.assembled(span, state)
        if self.hand_over is not None:
            assembled.loads.extend(self._defects(self.hand_over))
        first = np.tile(state[0], (assembled.stages, 1))
        if not everywhere(steps.shared.comm, steps.free.all()):
            fixed = scheme.fixed(partial(steps.on_walls, span), state[0])
            first = np.where(steps.free, first, fixed)
        system = System(steps.equation, assembled, first.ravel(), steps.free_stages)
        options = steps.method.options
        options = replace(options, tol=max(scheme.margin * options.tol, min(options.tol, 1e-13)))
        solved, statistics = solve_system(system, options, self._guess(span, first))
        changes = system.first.reshape(first.shape) - state[0]
        changes += solved.change.reshape(first.shape)
        times = s if len(s) and s[-1] == 1 else np.append(s, 1.0)
        states = scheme.states(times, span[1] - span[0], changes, state)
        if is_dense and scheme.collocation is not None:
            start = self.shown if self.hand_over else state
            dense = scheme.collocation.at(times) @ np.vstack([start - state, changes])
            for own in (steps.dofs.components[c].dofs for c in steps.equation.evolving):
                states[0][:, own] = (state + dense)[:, own]
        self.last = SolvedStep(steps, system, solved, state[0], self.hand_over)
        slab = Solved(span, steps.places, steps.shared, system, solved, steps.wall, times)
        states[0] = self.watcher.adjusted(slab, states[0])
        self.state, self.hand_over = states[:, -1], None
        return states.swapaxes(0, 1)[: len(s)], statistics

    def advance(self, step: Step) -> tuple[Values, SolverStatistics]:
        equation, dofs = self.steps.equation, self.steps.dofs
        s, rows = _shown_at(tuple(step.parts * space.p for space in equation.spaces))
        advance = partial(self._advance, step.parts > 1)
        advance = partial(in_halves, advance) if self.recovers else advance
        states, statistics = advance(step.span, s if equation.steady else s[1:])
        if not equation.steady:
            states = np.concatenate([self.shown[None], states])
        for c in equation.evolving:
            states[0, :, dofs.components[c].dofs] = self.shown[:, dofs.components[c].dofs]
        self.watcher.end()
        layers = [
            states[some][..., own.dofs] for some, own in zip(rows, dofs.components, strict=True)
        ]
        return [own[:, row] for row in range(len(self.state)) for own in layers], statistics
