"""Solve the equations of a slab, by Newton's method if they are not linear."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from .._runtime.errors import ConvergenceError
from .._runtime.mpi import ends_of
from ..linalg.linear import Options, not_converged
from ..results.solution import SolverStatistics
from .own_terms import OwnTerms, gaining
from .system import ROUNDINGS, State, System

_MOST_STEPS = 40
_CORRECTIONS = 4  # of a linear problem, whose first one may be spoilt by rounding
_PATIENCE = 12  # steps with a steep store, before it is widened
_BALANCINGS = 3  # of a slab, at most
_ROUNDED = 1e-3  # of the range: the most that a bound on the effect of rounding may be
_UNNOTICED = 1e-9  # of the first residual: noise that needs no such bound
_SOLVABLE = 1e-12  # the least share of a residual that one linear solve is asked to leave
_KEPT = 1e-10  # of what a slab turns over: a smaller loss is not put back


class NewtonError(ConvergenceError):
    """Newton's method has failed on a slab, which a shorter one may mend."""

    has_halved = False  # whether the slab has been shortened already
    # Once nothing has helped: raises a better error, if the equation sees one in the iterate.
    explain: Callable[[], None] = staticmethod(lambda: None)


class Newton:
    """Until each field's residual is ``tol`` times what it was at the system's first iterate."""

    def __init__(self, system: System, options: Options, change: np.ndarray | None = None) -> None:
        self.system, self.options = system, options
        self.statistics = SolverStatistics()
        self._begin(np.zeros(len(system.first)) if change is None else change)
        if change is None and np.isinf(self.state.norm):
            raise ConvergenceError(
                "The values are so large that their squares overflow. Check the units of the data, "
                "and that the solution cannot run away."
            )
        if system.equation.steady and change is None:
            self._fix_levels()

    def _begin(self, change: np.ndarray) -> None:
        system = self.system
        self.state = system.state(change, np.zeros(len(change)))
        self.weights = system.base_weights(self.state)
        self.state = self.state._replace(norm=system.norm(self.weights * self.state.r))
        self.wanted = self.options.tol * self.state.norm
        if system.scales is not None:
            system.scales.start = system.scales.norms(self.state.r)
            self.wanted = self.options.tol
        self._measure()

    def _measure(self) -> None:
        """The noise of the present state; and the scales of several fields, which it tells."""
        system, state = self.system, self.state
        noise = system.noise(state)
        if system.scales is not None:
            floor = noise / ROUNDINGS / self.options.tol
            self.weights = system.scales.weights(state.change, floor)
            self.state = state._replace(norm=system.norm(self.weights * state.r))
        self.noise = system.norm(self.weights * noise)

    def _fix_levels(self) -> None:
        system = self.system
        system.gauges = gauges = system.find_gauges(self.state, self.weights)
        if gauges.null:
            system.gauges = None
            of_walls = system.state(-system.first * system.free, self.weights)
            gauges.check(of_walls.r, system.noise(self.state))
            system.gauges = gauges
        if gauges.felt:
            system.restart(system.first + gauges.best_levels(self.weights * self.state.r))
        if gauges.null or gauges.felt:
            self._begin(self.state.change)  # with the same derivative, which need not be exact

    def _try(self, change: np.ndarray, if_better: bool = True) -> bool:
        """Go on from another change; returns whether it was taken."""
        state = self.system.state(change, self.weights)
        is_taken = state.norm < self.state.norm or not if_better
        if is_taken:
            self.state = state
        return is_taken

    def offer(self, guess: np.ndarray, if_better: bool = True) -> None:
        """Go on from other values."""
        self._try(np.where(self.system.free, guess - self.system.first, 0), if_better)

    def _converged(self, stepped: bool) -> bool:
        """Once a step has been taken, a residual that rounding can explain is enough."""
        if stepped and (self.state.norm > self.wanted or self.system.scales):
            self._measure()
        goal = max(self.wanted, self.noise)
        residual = self.options.tol * self.state.norm / goal if goal else 0.0
        self.statistics = self.statistics._replace(residual=residual)
        return self.state.norm <= (goal if stepped else self.wanted)

    def _correction(
        self, loosest: float, maxiter: int, margin: float = 1
    ) -> tuple[np.ndarray, int]:
        # Below about one rounding of each term, a linear solver may stall.
        goal = max(self.wanted / margin, self.noise / ROUNDINGS)
        needed = float(np.clip(goal / self.state.norm, _SOLVABLE, 0.1))
        tol = max(needed / 2, loosest) if loosest else needed
        budget = replace(self.options, tol=tol, maxiter=maxiter)
        return self.system.correction(self.state, self.weights, budget)

    def _recall(self) -> None:
        """Go on from what earlier slabs suggest, if that lessens the residual."""
        step = self.system.recalled(self.state, self.weights)
        is_taken = step is not None and self._try(self.state.change + step)
        if is_taken and self.system.scales is not None:
            self._measure()

    def linear(self) -> None:
        self._recall()
        corrections = 0
        while not self._converged(corrections > 0):
            iterations, residual, _ = self.statistics
            u = self.state.values[None]
            if iterations >= self.options.maxiter or corrections == _CORRECTIONS:
                message = not_converged(f"tol={self.options.tol:g}", residual, iterations)
                raise ConvergenceError(message, residual, u)
            # Restoring the balance may undo much of a rough correction, so each goes further.
            margin = 10.0**corrections
            try:
                step, count = self._correction(0, self.options.maxiter - iterations, margin)
            except ConvergenceError as error:
                error.iterate = u if error.iterate is None else u + np.asarray(error.iterate)
                raise
            self.state = self.system.state(self.state.change + step, self.weights)
            self.statistics = SolverStatistics(iterations + count)
            corrections += 1

    def _searched(self, step: np.ndarray, bound: float) -> State:
        """The longest of a few steps that keeps the residual below a bound, or else the best."""
        state, trials = self.state, []
        own = OwnTerms(self.system, state)
        for share in (1, 0.5, 0.2, 0.05):
            with np.errstate(over="ignore", invalid="ignore"):
                change = state.change + own.step(state.values[None], share * step)
                trials.append(self.system.state(change, self.weights))
            if trials[-1].norm < bound:
                break
        return min(trials, key=lambda trial: np.nan_to_num(trial.norm, nan=np.inf))

    def iterate(self, limit: int) -> bool:
        """Whether it converges within so many more steps."""
        residuals: list[np.ndarray] = []  # the last few
        for count in range(limit + 1):
            if not np.isfinite(self.state.norm):
                return False
            if self._converged(count > 0):
                return True
            if count == limit:
                break
            residuals = [*residuals[-5:], self.state.r]
            norms = [self.system.norm(self.weights * r) for r in residuals]
            rate = norms[-1] / norms[-2] if count else 1
            try:
                step, iterations = self._correction(min(0.1 * rate**2, 0.01), self.options.maxiter)
            except ConvergenceError:
                return False
            self.state = self._searched(step, max(norms) * (1 if count else 30))
            self.spend(SolverStatistics(iterations, 0, 1))
        return False

    def spend(self, statistics: SolverStatistics) -> None:
        self.statistics = SolverStatistics(
            max(self.statistics.iterations, statistics.iterations),
            self.statistics.residual,
            self.statistics.newton_steps + statistics.newton_steps,
        )

    def pass_wider_stores(self) -> None:
        """Go through ever narrower melting ranges, from half of all values.

        Newton's method moves a sharp front by about a cell a step, and a wide one any distance.
        """
        system, state = self.system, self.state
        widths: list[float] = []
        for nodal in system.stores:
            low, high = ends_of(system.shared.comm, state.values[None][nodal.nodes])
            if 0 < high - low < np.inf:
                widths = max(widths, nodal.widths(low, high), key=len)
        if not widths:
            return
        change, nodes = state.change, np.flatnonzero(system.free)
        stages = [*map(system.widened, widths), system]
        for wider, narrower in pairwise(stages):
            stage = Newton(wider, replace(self.options, tol=0.02), change)
            stage.iterate(_PATIENCE)
            self.spend(stage.statistics)
            # Each node keeps what it has stored.
            state = stage.state
            u = state.values[None]
            own = OwnTerms(narrower, narrower.state(state.change, self.weights))
            value = own(u[nodes], nodes)[0]
            gain = OwnTerms(wider, state)(u[nodes], nodes)[0] - value
            change = state.change + gaining(own, u, nodes, value, gain, np.zeros(len(u)))
        self.offer(system.first + change, if_better=False)

    def check_rounding(self) -> None:
        """Refuse a scalar that rounding may have spoilt. Its mean tells whether to look closer."""
        system, state = self.system, self.state
        if self.noise <= _UNNOTICED * self.wanted / self.options.tol:
            return
        u = state.values[None]
        low, high = ends_of(system.shared.comm, u)
        change, size = system.largest(state.change), max(-low, high)
        allowed = max(_ROUNDED * (high - low), 0.1 * change, 1e-9 * size)
        noise = system.noise(state) * system.free / ROUNDINGS
        costs = system.costs(system.jacobian(state, assemble=False)) * system.free
        if system.total(noise) <= 1e-3 * allowed * abs(system.total(costs)):
            return
        budget = replace(self.options, tol=0.1)
        pollution = system.correction(state._replace(r=noise), self.weights, budget)[0]
        if not system.largest(pollution) <= allowed:
            raise ConvergenceError(
                "Rounding would spoil this solution: some nodes are coupled so much more strongly "
                "than the rest of their equation that its digits are lost. That happens in cells "
                "that are some 100,000 times as wide as thick. Make a foil thicker and its "
                "coefficients smaller by the same factor, or solve it on a 2D mesh.",
                iterate=u,
            )

    def conserve(self) -> None:
        """Put back what the last step has lost to the curvature of the laws."""
        system, limit = self.system, 2 * self.state.norm
        nothing = np.zeros(len(self.weights))
        turnover = system.total(system.whole(sum(map(abs, self.state.flows.values()), nothing)))
        for _ in range(_BALANCINGS):
            if abs(system.total(self.state.r * system.free)) <= _KEPT * turnover:
                break
            rise = system.conserving(self.state, self.weights, nothing)
            state = system.state(self.state.change + rise, self.weights)
            if not state.norm < limit:
                break
            self.state = state


def solve_system(
    system: System, options: Options, guess: np.ndarray | None = None
) -> tuple[State, SolverStatistics]:
    with np.errstate(invalid="ignore", over="ignore"):  # which it refuses
        newton = Newton(system, options)
    if guess is not None:
        # The residual of a good guess may be large, but it is rough, and a few iterations end it.
        newton.offer(guess, if_better=not system.linear)
    if system.linear:
        newton.linear()
    elif not (system.stores and newton.iterate(_PATIENCE)):
        newton.pass_wider_stores()
        if not newton.iterate(_MOST_STEPS):
            residual, last = newton.statistics.residual, newton.state
            error = NewtonError(
                "Newton's method did not converge, even with the step shortened: the relative "
                f"residual is {residual:.2e}. Take shorter steps, and check that the solution "
                "cannot run away.",
                residual,
                last.values[None],
            )
            error.explain = lambda: system.check(last)
            raise error
    if system.is_scalar and not system.linear:
        newton.conserve()
    if system.is_scalar:
        newton.check_rounding()
    system.check(newton.state)
    system.weights = newton.weights
    return newton.state, newton.statistics
