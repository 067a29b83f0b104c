"""The time schemes of product slabs. Times are fractions s of a step."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.special import eval_sh_legendre

from ..fields.time_basis import TimeBasis, legendre, lobatto, radau, start_and_gauss
from ..geometry.patches import gauss

# From a fraction of the step, the values of the fixed DOFs.
OnWalls = Callable[[float], np.ndarray]


class Scheme(ABC):
    """The unknowns are the values at the nodes of ``test``, which are called stages.

    A step starts from a *state*, which has a row for the values and may have one for their rates.
    """

    test: TimeBasis
    weights: np.ndarray  # of the rule on the stages
    rates: np.ndarray  # W: at the stages of a unit step, ∂u/∂t = W (U − u₀)
    rule: tuple[np.ndarray, np.ndarray]  # for coefficients that change in time
    # On the start and the stages, if a polynomial through those has one order more than `trial`.
    collocation: TimeBasis | None = None
    margin = 1.0  # the share of the tolerance to which a step is solved

    def tests(self, s: np.ndarray) -> np.ndarray:
        """The factors of a term's values at the times of a rule, in the equation of each stage."""
        return self.test.at(s)

    @abstractmethod
    def trial(self, s: np.ndarray, order: int, dt: float) -> tuple[np.ndarray, np.ndarray]:
        """A time derivative at some times, as factors of U − u₀ and of the state's rows."""

    @abstractmethod
    def fixed(self, on_walls: OnWalls, start: np.ndarray) -> np.ndarray:
        """The stages of the fixed DOFs."""

    def states(
        self, s: np.ndarray, dt: float, changes: np.ndarray, state: np.ndarray
    ) -> np.ndarray:
        """At some times, ``(nrows, len(s), N)``, from U − u₀."""
        parts = (self.trial(s, order, dt) for order in range(len(state)))
        return np.array([of_changes @ changes + of_state @ state for of_changes, of_state in parts])


class Radau(Scheme):
    """The discontinuous Galerkin method in time, whose weak start adds the jump to ∂u/∂t.

    With its nodes at Radau's points it is Radau's collocation rule: of order 2p + 1 at the ends of
    the steps, and it damps stiff modes.
    """

    def __init__(self, p: int) -> None:
        self.test = basis = radau(p)
        self.weights = gauss(0, p + 1)[1] @ basis.at_gauss(p + 1)[0]
        self.rates = basis.slopes(basis.nodes) + np.outer(basis.start / self.weights, basis.start)
        self.rule = basis.nodes, self.weights
        self.collocation = TimeBasis(np.append(0.0, basis.nodes))

    def trial(self, s: np.ndarray, order: int, dt: float) -> tuple[np.ndarray, np.ndarray]:
        values = self.test.at(s)
        if order:
            return values @ self.rates / dt, np.zeros((len(s), 1))
        return values, np.ones((len(s), 1))

    def fixed(self, on_walls: OnWalls, start: np.ndarray) -> np.ndarray:
        return np.array([on_walls(s) for s in self.test.nodes])


class CollocatingRadau(Radau):
    """It collocates the data's projection on the degree p + 1, where Galerkin's has the degree p.

    Their integrals stay. A stiff mode then follows them to the stages, so that the jump at the
    start tells the error, which it otherwise may not.
    """

    def tests(self, s: np.ndarray) -> np.ndarray:
        if s[0] in self.test.nodes:
            return self.test.at(s)
        degree = len(self.weights)
        at_stages, at_times = (eval_sh_legendre(degree, own) for own in (self.test.nodes, s))
        return self.test.at(s) + np.outer(at_times, (2 * degree + 1) * self.weights * at_stages)


class Gauss(Scheme):
    """For second order in time: u and v are continuous, and tested with one degree less.

    That is Gauss's collocation rule, which keeps the energy for any step and has the order 2p.
    """

    margin = 1e-3  # since the energy drifts by each step's residual

    def __init__(self, p: int) -> None:
        self.test, self.basis, self.ends = legendre(p), start_and_gauss(p), lobatto(p)
        self.weights = gauss(0, p)[1]
        self.rates = self.basis.slopes(self.test.nodes)[:, 1:]
        self.rule = gauss(0, p + 1)

    def trial(self, s: np.ndarray, order: int, dt: float) -> tuple[np.ndarray, np.ndarray]:
        values = self.basis.slopes(s) / dt if order == 2 else self.basis.at(s)
        if order:
            return values[:, 1:] @ self.rates / dt, values[:, :1] * [0, 1]
        return values[:, 1:], np.ones((len(s), 1)) * [1, 0]

    def fixed(self, on_walls: OnWalls, start: np.ndarray) -> np.ndarray:
        """So that they end the step on their data."""
        values = [start, *map(on_walls, self.ends.nodes[1:])]
        return start + self.ends.at(self.test.nodes) @ (values - start)
