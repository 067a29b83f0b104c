"""Solve the equations of a slab, by Newton's method if they are not linear."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from .._errors import ConvergenceError
from ..linalg.linear import Options, not_converged
from ..results.solution import SolverStatistics

_MOST_STEPS = 40
_CORRECTIONS = 4  # of a linear problem, whose first one may be spoilt by rounding


class NewtonError(ConvergenceError):
    """Newton's method has failed on a slab, which a shorter one may mend."""

    has_halved = False  # whether the slab has been shortened already
    # Once nothing has helped: raises a better error, if the equation sees one in the iterate.
    explain: Callable[[], None] = staticmethod(lambda: None)


class State(NamedTuple):
    u: np.ndarray
    r: np.ndarray  # the right-hand side minus the left, over all ranks
    norm: float
    accounts: dict[Hashable, np.ndarray]  # this rank's terms of r, if the equation keeps books


class System(Protocol):
    """The equations of one slab."""

    linear: bool

    def weights(self, u: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Under these, the residual's norm does not depend on units; fixed DOFs have none."""

    def state(self, u: np.ndarray, weights: np.ndarray) -> State: ...

    def noise(self, u: np.ndarray, weights: np.ndarray) -> float:
        """The norm of the residual that rounding alone can cause."""

    def correction(
        self, state: State, weights: np.ndarray, options: Options
    ) -> tuple[np.ndarray, int]:
        """Newton's step for the DOFs that have a weight, and the iterations that it took."""

    def moved(self, u: np.ndarray, change: np.ndarray) -> np.ndarray: ...

    def check(self, u: np.ndarray) -> None:
        """Refuse values at which the equation does not hold."""


class Newton:
    """From ``start``, which has the fixed values, until the residual is ``tol`` times its own."""

    def __init__(
        self, equations: System, start: np.ndarray, free: np.ndarray, options: Options
    ) -> None:
        self.equations, self.free, self.options = equations, free, options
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
        self.noise = self.equations.noise(self.state.u, self.weights)
        goal = max(self.wanted, self.noise)
        residual = self.options.tol * self.state.norm / goal if goal else 0.0
        self.statistics = self.statistics._replace(residual=residual)
        return self.state.norm <= (goal if stepped else self.wanted)

    def _correction(self, loosest: float, maxiter: int) -> tuple[np.ndarray, int]:
        # Below about one rounding of each term, a linear solver may stall.
        needed = min(max(self.wanted, self.noise / 16) / self.state.norm, 0.1)
        tol = max(needed / 2, loosest) if loosest else needed
        budget = replace(self.options, tol=tol, maxiter=maxiter)
        return self.equations.correction(self.state, self.weights, budget)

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

    def iterate(self, limit: int) -> bool:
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


def solve_newton(
    equations: System,
    start: np.ndarray,
    free: np.ndarray,
    options: Options,
    guess: np.ndarray | None = None,
    prepare: Callable[[Newton], bool] = lambda _: False,
) -> tuple[State, SolverStatistics]:
    """The state whose residual is ``tol`` times that of ``start``, which has the fixed values.

    ``prepare`` may take the first steps in a way of its own, and says whether they were enough.
    """
    newton = Newton(equations, start, free, options)
    if guess is not None:
        # The residual of a good guess may be large, but it is rough, and a few iterations end it.
        newton.offer(guess, if_better=not equations.linear)
    if equations.linear:
        newton.linear()
    elif not (prepare(newton) or newton.iterate(_MOST_STEPS)):
        error = NewtonError(
            "Newton's method did not converge, even with the step shortened: the relative "
            f"residual is {newton.statistics.residual:.2e}. Take shorter steps, and check that "
            "the solution cannot run away.",
            newton.statistics.residual,
            newton.state.u,
        )
        last = newton.state.u
        error.explain = lambda: equations.check(last)
        raise error
    equations.check(newton.state.u)
    return newton.state, newton.statistics


# From a start, a mask of the free DOFs, the options and a guess.
Solve = Callable[
    [np.ndarray, np.ndarray, Options, np.ndarray | None], tuple[State, SolverStatistics]
]


def solve_in_stretches(
    solve: Solve,
    start: np.ndarray,
    free: np.ndarray,
    options: Options,
    guess: np.ndarray | None,
    t: np.ndarray,
    extend: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> tuple[State, SolverStatistics]:
    """Where Newton's method fails, find a better guess by advancing through the slab in parts.

    ``t`` is each DOF's time as a fraction of the slab. ``extend`` continues the values of a mask.
    """
    rough = replace(options, tol=1e-3)
    for count in (0, 4, 16):
        try:
            for begin, end in pairwise(np.linspace(0, 1, count + 1)):
                known = start if guess is None or begin == 0 else guess
                values = solve(known, free & (t <= end + 1e-9), rough, None)[0].u
                front = (t <= end + 1e-9) & (t >= (begin + end) / 2)
                guess = np.where(free & (t > end + 1e-9), extend(values, front), values)
            return solve(start, free, options, guess)
        except NewtonError as error:
            failure = error
    failure.explain()
    raise failure
