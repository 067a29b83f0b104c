"""The equations of one slab, ``Σ matrix · law(u) = Σ load``, and Newton's method for them."""

from collections import defaultdict
from enum import Enum
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from ..._support import ConvergenceError
from ...linalg.kronecker import Kronecker, Sparse
from ...linalg.linear import Options, not_converged
from ..laws import Law
from ..solution import Effort

Matrix = TypeVar("Matrix", Sparse, Kronecker)
_NEWTON_STEPS = 40
_NOISE = 16 * np.finfo(float).eps


class Account(Enum):
    """The entries of the heat balance other than walls, which go by their names."""

    STORED = 0
    MADE = 1
    CARRIED = 2


Flows = dict[Account | str, np.ndarray]  # the heat that each account gives to each DOF


class Term(NamedTuple, Generic[Matrix]):
    matrix: Matrix
    law: Law | None
    account: Account | str


class Unknowns(Protocol[Matrix]):
    """The DOFs of a slab, which several ranks may share, and their linear solver."""

    def whole(self, values: np.ndarray) -> np.ndarray: ...
    def total(self, values: np.ndarray) -> float: ...
    def correction(
        self,
        jacobian: list[tuple[Matrix, np.ndarray | None]],
        r: np.ndarray,
        weights: np.ndarray,
        options: Options,
    ) -> tuple[np.ndarray, int]:
        """Solve for the DOFs that have a weight; also the iterations."""


class NewtonError(ConvergenceError):
    """Newton's method has failed on a slab, which a shorter one may mend."""


class Equations(Generic[Matrix]):
    """``loads`` pairs accounts with vectors."""

    def __init__(
        self,
        terms: list[Term[Matrix]],
        loads: list[tuple[Account | str, np.ndarray]],
        unknowns: Unknowns[Matrix],
    ) -> None:
        self.terms: list[Term[Matrix]] = terms
        self.unknowns: Unknowns[Matrix] = unknowns
        self.loads = loads
        self.linear = all(term.law is None for term in terms)
        self.sizes = [unknowns.whole(term.matrix.sizes) for term in terms]
        # A law is asked only about the temperatures of its own cells or wall.
        self.nodes = [
            None if t.law is None else np.flatnonzero(s)
            for t, s in zip(terms, self.sizes, strict=True)
        ]

    def _nodal(self, u: np.ndarray, slopes: bool) -> list[np.ndarray | None]:
        found: list[np.ndarray | None] = []
        for (_, law, _), nodes in zip(self.terms, self.nodes, strict=True):
            values = None
            if law is not None:
                values = np.zeros(len(u))
                values[nodes] = (law.slope if slopes else law.value)(u[nodes])
            found.append(values)
        return found

    def check(self, u: np.ndarray) -> None:
        """Refuse temperatures at which a coefficient is not allowed."""
        for (_, law, _), nodes in zip(self.terms, self.nodes, strict=True):
            if law is not None and law.curve is not None:
                law.curve.check(u[nodes])

    def state(self, u: np.ndarray, weights: np.ndarray) -> "State":
        flows: Flows = defaultdict(lambda: np.zeros(len(u)))
        for account, load in self.loads:
            flows[account] += load
        for term, values in zip(self.terms, self._nodal(u, False), strict=True):
            flows[term.account] -= term.matrix @ (u if values is None else values)
        r = self.unknowns.whole(sum(flows.values(), np.zeros(len(u))))
        return State(u, dict(flows), r, self._norm(weights * r))

    def _norm(self, values: np.ndarray) -> float:
        return float(np.sqrt(self.unknowns.total(values * values)))

    def weights(self, u: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Under these, the residual's norm does not depend on units or on the cells' sizes."""
        sizes = np.zeros(len(u))
        for term, size, slopes in zip(self.terms, self.sizes, self._nodal(u, True), strict=True):
            if term.law is None or term.law.curve is not None:
                sizes += size if slopes is None else size * abs(slopes)
        return free / np.sqrt(np.where(sizes > 0, sizes, 1))

    def _noise(self, u: np.ndarray, slopes: list[np.ndarray | None], weights: np.ndarray) -> float:
        """The norm of the residual that rounding alone can cause."""
        sizes = sum(
            size if s is None else size * abs(s) for size, s in zip(self.sizes, slopes, strict=True)
        )
        for size, values in zip(self.sizes, self._nodal(u, False), strict=True):
            if values is not None:
                sizes = sizes + size * abs(values) / np.maximum(abs(u), 1e-150)
        return _NOISE * self._norm(weights * sizes * u)

    def _own_heat(self, u: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A rising function of each node's temperature, like its own equation, and the slope."""
        value = np.zeros(len(u))
        slope = np.zeros(len(u))
        for (_, law, _), sizes in zip(self.terms, self.sizes, strict=True):
            here = np.flatnonzero(sizes[nodes])
            size = sizes[nodes[here]]
            if law is None or law.rising:
                value[here] += size * (u[here] if law is None else law.value(u[here]))
                slope[here] += size * (1 if law is None else law.slope(u[here]))
        return value, slope

    def moved(self, u: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Take a Newton step in each node's own heat, rather than in its temperature.

        A node that enters the melting range then stays in it until it has had its latent heat.
        """
        new = u + change
        nodes = np.flatnonzero(abs(change) > 1e-13 * abs(u))
        value, slope = self._own_heat(u[nodes], nodes)
        gain = slope * change[nodes]
        target = value + gain
        slack = 1e-3 * abs(gain) + _NOISE * abs(value)
        low = np.where(gain > 0, u[nodes], -np.inf)
        high = np.where(gain > 0, np.inf, u[nodes])
        for _ in range(60):
            value, slope = self._own_heat(new[nodes], nodes)
            off = abs(value - target) > slack
            if not off.any():
                break
            nodes, value, slope, target, slack, low, high = (
                array[off] for array in (nodes, value, slope, target, slack, low, high)
            )
            low = np.where(value < target, new[nodes], low)
            high = np.where(value > target, new[nodes], high)
            newton = new[nodes] + (target - value) / slope
            inside = ((low < newton) & (newton < high)) | np.isinf(high - low)
            new[nodes] = np.where(inside, newton, (low + high) / 2)
        return new

    def _searched(
        self, state: "State", change: np.ndarray, weights: np.ndarray, bound: float
    ) -> "State":
        """The longest of a few steps that keeps the residual below a bound, or else the best."""
        trials = []
        for share in (1, 0.5, 0.2, 0.05):
            with np.errstate(over="ignore", invalid="ignore"):
                trials.append(self.state(self.moved(state.u, share * change), weights))
            if trials[-1].norm < bound:
                break
        return min(trials, key=lambda trial: np.nan_to_num(trial.norm, nan=np.inf))

    def solve(
        self, u: np.ndarray, free: np.ndarray, options: Options, guess: np.ndarray | None = None
    ) -> tuple["State", Effort]:
        """From ``u``, which has the fixed values, until the residual is ``tol`` times its own."""
        weights = self.weights(u, free)
        state = self.state(u, weights)
        first = state.norm
        if guess is not None:
            state = min(state, self.state(np.where(free, guess, u), weights), key=lambda s: s.norm)
        norms = [state.norm]
        iterations = 0
        most = 0
        for steps in range(_NEWTON_STEPS + 1):
            slopes = self._nodal(state.u, True)
            noise = self._noise(state.u, slopes, weights)
            goal = max(options.tol * first, noise)
            residual = options.tol * state.norm / goal if goal else 0.0
            if state.norm <= (goal if steps else options.tol * first):
                self.check(state.u)
                return state, Effort(most, residual, 0 if self.linear else steps)
            if self.linear and (iterations >= options.maxiter or steps == 4):
                message = not_converged(f"tol={options.tol:g}", residual, iterations)
                raise ConvergenceError(message, residual, state.u)
            if steps == _NEWTON_STEPS or not np.isfinite(state.norm):
                break
            tol = min(max(options.tol * first, noise / 100) / state.norm, 0.1)
            if not self.linear:
                rate = norms[-1] / norms[-2] if steps else 1
                tol = max(tol / 2, min(0.1 * rate**2, 0.01))
            jacobian = [(term.matrix, s) for term, s in zip(self.terms, slopes, strict=True)]
            budget = options._replace(tol=tol, maxiter=options.maxiter - iterations)
            try:
                change, count = self.unknowns.correction(jacobian, state.r, weights, budget)
            except ConvergenceError as error:
                if self.linear:
                    error.iterate = state.u + np.asarray(error.iterate)
                    raise
                break
            if self.linear:
                iterations += count
                state = self.state(state.u + change, weights)
            else:
                state = self._searched(
                    state, change, weights, max(norms[-6:]) * (1 if steps else 30)
                )
            most = max(most, count, iterations)
            norms.append(state.norm)
        raise NewtonError(
            "Newton's method did not converge, even with the step shortened: the relative "
            f"residual is {residual:.2e}. Take shorter steps, and check that the temperature "
            "cannot run away.",
            residual,
            state.u,
        )


class State(NamedTuple):
    u: np.ndarray
    flows: Flows  # of this rank's cells
    r: np.ndarray  # their sum over all accounts and ranks
    norm: float
