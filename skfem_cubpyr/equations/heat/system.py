"""The equations of one slab, ``Σ matrix · law(u) = Σ load``."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, replace
from enum import Enum
from typing import Generic, Protocol, TypeVar

import numpy as np

from ..._mpi import Communicator, gathered
from ...inputs.laws import Law, widened
from ...linalg.kronecker import Kronecker, Sparse
from ...linalg.linear import Options
from ...marching.newton import Newton, State, solve_newton
from ...results.solution import SolverStatistics

Matrix = TypeVar("Matrix", Sparse, Kronecker)
Jacobian = list[tuple[Matrix, np.ndarray | None]]  # each matrix, with the factors of its columns
_NOISE = 16 * np.finfo(float).eps
_BALANCINGS = 3  # of a slab, at most
_KEPT = 1e-10  # of the heat that a slab turns over: a smaller loss is not put back
_PATIENCE = 12  # steps with a sharp melting front, before it is widened


class Account(Enum):
    """The entries of the heat balance other than walls, which go by their names."""

    STORED = 0
    MADE = 1
    CARRIED = 2


@dataclass(frozen=True)
class Term(Generic[Matrix]):
    matrix: Matrix
    law: Law | None
    account: Account | str


class Unknowns(Protocol[Matrix]):
    """The DOFs of a slab, which several ranks may share, and their linear solver."""

    comm: Communicator | None

    def whole(self, values: np.ndarray) -> np.ndarray: ...
    def total(self, values: np.ndarray) -> float: ...
    def correction(
        self,
        jacobian: Jacobian[Matrix],
        r: np.ndarray,
        weights: np.ndarray,
        options: Options,
    ) -> tuple[np.ndarray, int]:
        """Solve for the DOFs that have a weight; also the iterations."""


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
        self.laws = [term.law for term in terms]
        self.linear = all(law is None for law in self.laws)
        self.sizes = [unknowns.whole(term.matrix.sizes) for term in terms]
        # A law is asked only about the temperatures of its own cells or wall.
        self.nodes = [
            None if law is None else np.flatnonzero(size)
            for law, size in zip(self.laws, self.sizes, strict=True)
        ]

    def widened(self, width: float) -> "Equations[Matrix]":
        """With no melting range narrower than this."""
        terms = [replace(term, law=widened(term.law, width)) for term in self.terms]
        return Equations(terms, self.loads, self.unknowns)

    def jacobian(self, u: np.ndarray) -> Jacobian[Matrix]:
        return list(zip((term.matrix for term in self.terms), self._nodal(u, True), strict=True))

    def _nodal(self, u: np.ndarray, slopes: bool) -> list[np.ndarray | None]:
        found: list[np.ndarray | None] = []
        for law, nodes in zip(self.laws, self.nodes, strict=True):
            values = None
            if law is not None:
                values = np.zeros(len(u))
                values[nodes] = (law.slope if slopes else law.value)(u[nodes])
            found.append(values)
        return found

    def check(self, u: np.ndarray) -> None:
        """Refuse temperatures at which a coefficient is not allowed."""
        for law, nodes in zip(self.laws, self.nodes, strict=True):
            if law is not None and law.curve is not None:
                law.curve.check(u[nodes])

    def state(self, u: np.ndarray, weights: np.ndarray) -> State:
        flows: dict[Hashable, np.ndarray] = defaultdict(lambda: np.zeros(len(u)))
        for account, load in self.loads:
            flows[account] += load
        for term, values in zip(self.terms, self._nodal(u, False), strict=True):
            flows[term.account] -= term.matrix @ (u if values is None else values)
        r = self.unknowns.whole(sum(flows.values(), np.zeros(len(u))))
        return State(u, r, self._norm(weights * r), dict(flows))

    def _norm(self, values: np.ndarray) -> float:
        return float(np.sqrt(self.unknowns.total(values * values)))

    def weights(self, u: np.ndarray, free: np.ndarray) -> np.ndarray:
        sizes = np.zeros(len(u))
        for law, size, slopes in zip(self.laws, self.sizes, self._nodal(u, True), strict=True):
            if law is None or law.curve is not None:
                sizes += size if slopes is None else size * abs(slopes)
        return free / np.sqrt(np.where(sizes > 0, sizes, 1))

    def _row_sizes(self, jacobian: Jacobian[Matrix]) -> np.ndarray:
        pairs = zip(self.sizes, jacobian, strict=True)
        shares = [size if slopes is None else size * abs(slopes) for size, (_, slopes) in pairs]
        return sum(shares[1:], shares[0])

    def noise(self, u: np.ndarray, weights: np.ndarray) -> float:
        sizes = self._row_sizes(self.jacobian(u))
        for size, values in zip(self.sizes, self._nodal(u, False), strict=True):
            if values is not None:
                sizes = sizes + size * abs(values) / np.maximum(abs(u), 1e-150)
        return _NOISE * self._norm(weights * sizes * u)

    def own_heat(self, u: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A rising function of each node's temperature, like its own equation, and the slope."""
        value = np.zeros(len(u))
        slope = np.zeros(len(u))
        for law, sizes in zip(self.laws, self.sizes, strict=True):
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
        nodes = np.flatnonzero(abs(change) > 1e-13 * abs(u))
        value, slope = self.own_heat(u[nodes], nodes)
        return self._heated(u, nodes, value, slope * change[nodes], u + change)

    def as_hot_as(self, other: "Equations[Matrix]", u: np.ndarray, free: np.ndarray) -> np.ndarray:
        """The temperatures at which the free nodes have the heat that u gives them in ``other``."""
        nodes = np.flatnonzero(free)
        value = self.own_heat(u[nodes], nodes)[0]
        return self._heated(u, nodes, value, other.own_heat(u[nodes], nodes)[0] - value, u.copy())

    def _heated(
        self, u: np.ndarray, nodes: np.ndarray, value: np.ndarray, gain: np.ndarray, new: np.ndarray
    ) -> np.ndarray:
        """Improve the guess ``new`` until the nodes' own heat is ``gain`` above u's ``value``."""
        target = value + gain
        slack = 1e-3 * abs(gain) + _NOISE * abs(value)
        low = np.where(gain > 0, u[nodes], -np.inf)
        high = np.where(gain > 0, np.inf, u[nodes])
        for _ in range(60):
            value, slope = self.own_heat(new[nodes], nodes)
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

    def correction(
        self, state: State, weights: np.ndarray, options: Options
    ) -> tuple[np.ndarray, int]:
        jacobian = self.jacobian(state.u)
        change, iterations = self.unknowns.correction(jacobian, state.r, weights, options)
        return change + self._evenly(jacobian, weights, state.r, change), iterations

    def _evenly(
        self, jacobian: Jacobian[Matrix], weights: np.ndarray, r: np.ndarray, change: np.ndarray
    ) -> np.ndarray:
        """The even warming by the heat that a change leaves in r. So no tolerance loses any."""
        total, free = self.unknowns.total, weights > 0
        sizes = self._row_sizes(jacobian)
        # The weights leave latent heat out, so this is 1 but for nodes that melt or radiate.
        rise = np.divide(1, weights**2 * sizes, out=np.zeros(len(r)), where=weights * sizes > 0)
        shares = [J.column_sums(free) * (1 if slopes is None else slopes) for J, slopes in jacobian]
        heats = self.unknowns.whole(np.sum(shares, axis=0))  # that a degree at each DOF takes
        capacity = total(heats * rise)
        if capacity <= 1e-6 * total(abs(heats * rise)):
            return np.zeros_like(rise)
        return rise * total(r * free - heats * change) / capacity

    def solve(
        self, start: np.ndarray, free: np.ndarray, options: Options, guess: np.ndarray | None
    ) -> tuple[State, SolverStatistics]:
        state, statistics = solve_newton(self, start, free, options, guess, self._pass_melting)
        if not self.linear:
            state = self._balanced(state, self.weights(start, free))
        return state, statistics

    def _balanced(self, state: State, weights: np.ndarray) -> State:
        """With the heat put back that Newton's last step has lost to the curvature of the laws."""
        total, limit = self.unknowns.total, 2 * state.norm
        turnover = total(sum(map(abs, state.accounts.values()), np.zeros(len(weights))))
        for _ in range(_BALANCINGS):
            if abs(total(state.r * (weights > 0))) <= _KEPT * turnover:
                break
            warming = self._evenly(self.jacobian(state.u), weights, state.r, np.zeros(len(weights)))
            warmed = self.state(state.u + warming, weights)
            if not warmed.norm < limit:
                break
            state = warmed
        return state

    def _pass_melting(self, newton: Newton) -> bool:
        """If need be, go through ever narrower melting ranges, from half of all temperatures.

        Newton's method moves a sharp front by about a cell a step, and a wide one any distance.
        """
        ranges = [law.melting for law in self.laws if law is not None and law.melting]
        if not ranges or newton.iterate(_PATIENCE):
            return bool(ranges)
        narrowest = min(liquidus - solidus for solidus, liquidus in ranges)
        u = newton.state.u
        ends = gathered(self.unknowns.comm, [u.min(), u.max()] if len(u) else [])
        width = float(np.ptp(np.concatenate(ends))) / 2
        easier = self.widened(width)
        while 2 * narrowest < width < np.inf:
            stage = Newton(easier, u, newton.free, replace(newton.options, tol=0.02))
            stage.iterate(_PATIENCE)
            newton.spend(stage.statistics)
            width /= 3
            wider, easier = easier, self.widened(width if width > 2 * narrowest else 0)
            u = easier.as_hot_as(wider, stage.state.u, newton.free)
        newton.offer(u, if_better=False)
        return False
