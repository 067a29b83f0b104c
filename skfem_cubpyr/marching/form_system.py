"""What a user's equations are to Newton's method, on either kind of slab."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.sparse import csr_matrix

from ..linalg.coupled import row_sizes
from ..linalg.krylov import norm_weights
from ..linalg.linear import Options
from ..linalg.shared import SharedDofs
from ..results.solution import SolverStatistics
from .newton import State, solve_newton

_NOISE = 64 * np.finfo(float).eps
_MOST_DEFECT = 0.02
_NULL = 1e-6  # the most that a gauge changes the equations, at unit size
_NOT_FINITE = "The form is NaN or infinite at the start of a slab; check initial and the data."


def sizes_of(A: csr_matrix, shared: SharedDofs, free: np.ndarray) -> np.ndarray:
    """What stands for a matrix's diagonal, over all ranks."""
    components = np.empty(A.shape[0], dtype=np.int64)
    for c, component in enumerate(shared.dofs.components):
        components[component.dofs] = c
    sizes = shared.whole(row_sizes(A, np.where(free, components, -1)))
    if not np.isfinite(sizes).all():
        raise ValueError(_NOT_FINITE)
    return sizes


class FormSystem(ABC):
    """A field without a time derivative may be fixed only up to a function of time.

    Such a *gauge* is kept out of the field, and the defect that it leaves in the equations, which
    comes from interpolating the walls' data, is spread evenly over them.
    """

    def __init__(self, shared: SharedDofs, linear: bool, steady: list[int]) -> None:
        """``steady`` lists the components that have no time derivative."""
        self.shared, self.linear, self.steady = shared, linear, steady
        self.gauges: list[np.ndarray] = []  # orthonormal under the sizes of the rows
        self.linearised_at: np.ndarray | None = None

    @abstractmethod
    def residual(self, u: np.ndarray) -> np.ndarray:
        """The right-hand side minus the left, on this rank's cells."""

    @abstractmethod
    def linearise(self, u: np.ndarray) -> None: ...

    @abstractmethod
    def jacobian(self, change: np.ndarray) -> np.ndarray:
        """The product with the last linearisation, on this rank's cells."""

    @abstractmethod
    def sizes(self) -> np.ndarray:
        """Of the rows of that."""

    @abstractmethod
    def inverse(
        self, r: np.ndarray, weights: np.ndarray, options: Options
    ) -> tuple[np.ndarray, int]:
        """A solution with that, and the iterations."""

    @abstractmethod
    def functions_of_time(self, component: int) -> list[np.ndarray]: ...

    def _linearise(self, u: np.ndarray) -> None:
        if self.linearised_at is None or not (self.linear or self.linearised_at is u):
            self.linearise(u)
            self.linearised_at = u

    def _norm(self, values: np.ndarray) -> float:
        return float(np.sqrt(self.shared.total(values * values)))

    def _find_gauges(self, u: np.ndarray, free: np.ndarray, weights: np.ndarray) -> None:
        self.gauges = []
        total, whole = self.shared.total, self.shared.whole
        for c in self.steady:
            for z in self.functions_of_time(c):
                z = z * free
                if self._norm(weights * whole(self.jacobian(z))) < _NULL * self._norm(
                    self.roots * z
                ):
                    z = z - sum(total(self.roots**2 * z * other) * other for other in self.gauges)
                    self.gauges.append(z / self._norm(self.roots * z))
        through_walls = whole(self.residual(u * ~free)) if self.gauges else u
        for z in self.gauges:
            net, gross = total(z * through_walls), total(abs(z * through_walls))
            if abs(net) > _MOST_DEFECT * gross > 1e-12 * self._norm(self.roots * u):
                raise ValueError(
                    "A field is fixed only up to a constant, but its equation does not balance: "
                    f"{abs(net) / gross:.0%} is left over, as when a closed domain has a net "
                    "inflow. Leave a wall open, or correct the data; where walls meet, the later "
                    "entry of dirichlet holds, so list a moving lid first."
                )

    def weights(self, u: np.ndarray, free: np.ndarray) -> np.ndarray:
        self._linearise(u)
        weights = norm_weights(self.sizes())
        self.roots = 1 / weights
        self._find_gauges(u, free, free * weights)
        return free * weights

    def state(self, u: np.ndarray, weights: np.ndarray) -> State:
        r = self.shared.whole(self.residual(u))
        for z in self.gauges:
            r = r - self.shared.total(z * r) * self.roots**2 * z
        state = State(u, r, self._norm(weights * r), {})
        if u is self.linearised_at and not np.isfinite(state.norm):
            raise ValueError(_NOT_FINITE)
        return state

    def noise(self, u: np.ndarray, weights: np.ndarray) -> float:
        return _NOISE * self._norm(self.roots * u)

    def correction(
        self, state: State, weights: np.ndarray, options: Options
    ) -> tuple[np.ndarray, int]:
        self._linearise(state.u)
        change, iterations = self.inverse(state.r, weights, options)
        for z in self.gauges:
            change = change - self.shared.total(self.roots**2 * z * (state.u + change)) * z
        return change, iterations

    def moved(self, u: np.ndarray, change: np.ndarray) -> np.ndarray:
        return u + change

    def check(self, u: np.ndarray) -> None:  # noqa: B027
        """A user's equation holds wherever its residual is finite."""

    def _levelled(self, u: np.ndarray, free: np.ndarray) -> np.ndarray:
        """With the levels of the steady fields that fit best.

        Beside an ambient pressure of 1 bar, the rest of a residual would pass for converged.
        """
        weights, whole, total = self.weights(u, free), self.shared.whole, self.shared.total
        levels = [z * free for c in self.steady for z in self.functions_of_time(c)]
        levels = [z / (self._norm(self.roots * z) or 1) for z in levels]
        images = [weights * whole(self.jacobian(z)) for z in levels]
        gram = np.array([[total(a * b) for b in images] for a in images])
        if not gram.max() > _NULL**2:
            return u
        r = weights * self.state(u, weights).r
        u = u + np.linalg.lstsq(gram, [total(a * r) for a in images], _NULL**2)[0] @ levels
        self.linearised_at = u  # the derivative seldom depends on them, and need not be exact
        return u

    def solve(
        self, start: np.ndarray, free: np.ndarray, options: Options, guess: np.ndarray | None
    ) -> tuple[State, SolverStatistics]:
        if self.steady:
            start = self._levelled(start, free)
        return solve_newton(self, start, free, options, guess)
