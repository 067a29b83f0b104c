"""Solve the equations of a slab, by Newton's method if they are not linear."""

from typing import Generic

import numpy as np

from .._mpi import gathered
from .._support import ConvergenceError
from ..linalg.linear import Options, not_converged
from ..results.solution import SolverStatistics
from ..equations.heat.system import Equations, Matrix, State

_MOST_STEPS = 40
_PATIENCE = 12  # steps with a sharp melting front, before it is widened
_CORRECTIONS = 4  # of a linear problem, whose first one may be spoilt by rounding


class NewtonError(ConvergenceError):
    """Newton's method has failed on a slab, which a shorter one may mend."""


class _Iteration(Generic[Matrix]):
    """From ``start``, which has the fixed values, until the residual is ``tol`` times its own."""

    def __init__(
        self, equations: Equations[Matrix], start: np.ndarray, free: np.ndarray, options: Options
    ) -> None:
        self.equations: Equations[Matrix] = equations
        self.free, self.options = free, options
        self.weights = equations.weights(start, free)
        self.state = equations.state(start, self.weights)
        self.wanted = options.tol * self.state.norm
        self.statistics = SolverStatistics()

    def offer(self, guess: np.ndarray, if_better: bool = True) -> None:
        state = self.equations.state(np.where(self.free, guess, self.state.u), self.weights)
        if state.norm < self.state.norm or not if_better:
            self.state = state

    def _converged(self, stepped: bool) -> bool:
        """Once a step has been taken, a residual that rounding can explain is enough."""
        u = self.state.u
        self.jacobian: list[tuple[Matrix, np.ndarray | None]] = self.equations.jacobian(u)
        self.noise = self.equations.noise(u, [slopes for _, slopes in self.jacobian], self.weights)
        goal = max(self.wanted, self.noise)
        residual = self.options.tol * self.state.norm / goal if goal else 0.0
        self.statistics = self.statistics._replace(residual=residual)
        return self.state.norm <= (goal if stepped else self.wanted)

    def _correction(self, loosest: float, maxiter: int) -> tuple[np.ndarray, int]:
        needed = min(max(self.wanted, self.noise / 100) / self.state.norm, 0.1)
        tol = max(needed / 2, loosest) if loosest else needed
        budget = self.options._replace(tol=tol, maxiter=maxiter)
        return self.equations.unknowns.correction(self.jacobian, self.state.r, self.weights, budget)

    def linear(self) -> None:
        corrections = 0
        while not self._converged(corrections > 0):
            iterations, residual, _ = self.statistics
            if iterations >= self.options.maxiter or corrections == _CORRECTIONS:
                message = not_converged(f"tol={self.options.tol:g}", residual, iterations)
                raise ConvergenceError(message, residual, self.state.u)
            try:
                change, count = self._correction(0, self.options.maxiter - iterations)
            except ConvergenceError as error:
                error.iterate = self.state.u + np.asarray(error.iterate)
                raise
            self.state = self.equations.state(self.state.u + change, self.weights)
            self.statistics = SolverStatistics(iterations + count)
            corrections += 1

    def _searched(self, change: np.ndarray, bound: float) -> State:
        """The longest of a few steps that keeps the residual below a bound, or else the best."""
        trials = []
        for share in (1, 0.5, 0.2, 0.05):
            with np.errstate(over="ignore", invalid="ignore"):
                u = self.equations.moved(self.state.u, share * change)
                trials.append(self.equations.state(u, self.weights))
            if trials[-1].norm < bound:
                break
        return min(trials, key=lambda trial: np.nan_to_num(trial.norm, nan=np.inf))

    def newton(self, limit: int) -> bool:
        """Whether it converges within so many more steps."""
        norms = [self.state.norm]
        while not self._converged(len(norms) > 1):
            if len(norms) > limit or not np.isfinite(self.state.norm):
                return False
            rate = norms[-1] / norms[-2] if len(norms) > 1 else 1
            try:
                change, count = self._correction(min(0.1 * rate**2, 0.01), self.options.maxiter)
            except ConvergenceError:
                return False
            self.state = self._searched(change, max(norms[-6:]) * (1 if len(norms) > 1 else 30))
            self.spend(SolverStatistics(count, 0, 1))
            norms.append(self.state.norm)
        return True

    def spend(self, statistics: SolverStatistics) -> None:
        self.statistics = SolverStatistics(
            max(self.statistics.iterations, statistics.iterations),
            self.statistics.residual,
            self.statistics.newton_steps + statistics.newton_steps,
        )

    def sharpen(self, narrowest: float) -> None:
        """Pass through ever narrower melting ranges, from one as wide as half of all temperatures.

        Newton's method moves a sharp front by about a cell a step, and a wide one any distance.
        """
        u = self.state.u
        ends = gathered(self.equations.unknowns.comm, [u.min(), u.max()] if len(u) else [])
        width = float(np.ptp(np.concatenate(ends))) / 2
        easier = self.equations.widened(width)
        while 2 * narrowest < width < np.inf:
            stage = _Iteration(easier, u, self.free, self.options._replace(tol=0.02))
            stage.newton(_PATIENCE)
            self.spend(stage.statistics)
            width /= 3
            easier = self.equations.widened(width if width > 2 * narrowest else 0)
            u = easier.as_hot_as(stage.equations, stage.state.u, self.free)
        self.offer(u, if_better=False)


def solve_newton(
    equations: Equations[Matrix],
    start: np.ndarray,
    free: np.ndarray,
    options: Options,
    guess: np.ndarray | None = None,
) -> tuple[State, SolverStatistics]:
    """The state whose residual is ``tol`` times that of ``start``, which has the fixed values."""
    iteration = _Iteration(equations, start, free, options)
    if guess is not None:
        # The residual of a good guess may be large, but it is rough, and a few iterations end it.
        iteration.offer(guess, if_better=not equations.linear)
    ranges = [law.melting for _, law, _ in equations.terms if law is not None and law.melting]
    if equations.linear:
        iteration.linear()
    elif not (ranges and iteration.newton(_PATIENCE)):
        if ranges:
            iteration.sharpen(min(liquidus - solidus for solidus, liquidus in ranges))
        if not iteration.newton(_MOST_STEPS):
            raise NewtonError(
                "Newton's method did not converge, even with the step shortened: the relative "
                f"residual is {iteration.statistics.residual:.2e}. Take shorter steps, and check that "
                "the temperature cannot run away.",
                iteration.statistics.residual,
                iteration.state.u,
            )
    equations.check(iteration.state.u)
    return iteration.state, iteration.statistics
