"""Take Newton's steps in a rising function of each node's value, like its own equation.

A node that enters a melting range then stays in it until it has had its latent heat.
"""

from collections.abc import Callable

import numpy as np

from .system import NOISE, State, System

_MOST_STEPS = 60


class OwnTerms:
    """For each DOF, Σ size · law(u) over the blocks whose laws are monotone."""

    def __init__(self, system: System, state: State) -> None:
        self.linear = np.zeros(len(state.change))
        self.laws = []
        for part in system.jacobian(state, assemble=False):
            law, sizes = part.block.key.law, system.block_sizes(part.block)
            if law is None and system.scales is not None:
                self.linear += sizes[system.scales.fields, np.arange(len(self.linear))]
            elif law is None:
                self.linear += sizes[0]
            elif law in system.equation.rising and part.slopes is not None:
                falls, rises = (
                    system.total(1.0 * (sign * part.slopes > 0)) > 0 for sign in (-1, 1)
                )
                nodal = system.laws[law]
                own = np.zeros(len(self.linear))
                own[nodal.nodes] = sizes.sum(axis=0)[nodal.nodes]
                if not (falls and rises):
                    sign = -1 if falls or system.equation.laws.falls(law) else 1
                    self.laws.append((nodal, sign * own))

    def __call__(self, u: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The function and its slope at some nodes, which have the values u."""
        slope = self.linear[nodes]
        value = slope * u
        for nodal, sizes in self.laws:
            here = np.flatnonzero(sizes[nodes])
            own_value, own_slope = nodal.value_and_slope(u[here])
            value[here] += sizes[nodes[here]] * own_value
            slope[here] += sizes[nodes[here]] * own_slope
        return value, slope

    def step(self, u: np.ndarray, linear_step: np.ndarray) -> np.ndarray:
        """The step that adds to each node's function what the linear one would by its slope."""
        if not self.laws:
            return linear_step
        nodes = np.flatnonzero(abs(linear_step) > 1e-13 * abs(u))
        value, slope = self(u[nodes], nodes)
        return gaining(self, u, nodes, value, slope * linear_step[nodes], linear_step.copy())


def gaining(
    rising: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]],
    u: np.ndarray,
    nodes: np.ndarray,
    value: np.ndarray,
    gain: np.ndarray,
    step: np.ndarray,
    tol: float = 1e-3,
) -> np.ndarray:
    """Improve a ``step`` from u until a function's ``value`` at some nodes has a ``gain``."""
    target = value + gain
    slack = tol * abs(gain) + NOISE * abs(value)
    low, high = np.where(gain > 0, 0, -np.inf), np.where(gain > 0, np.inf, 0)
    for _ in range(_MOST_STEPS):
        value, slope = rising(u[nodes] + step[nodes], nodes)
        off = (abs(value - target) > slack) & ((slope > 0) | np.isfinite(high - low))
        if not off.any():
            break
        nodes, value, slope, target, slack, low, high = (
            array[off] for array in (nodes, value, slope, target, slack, low, high)
        )
        low = np.where(value < target, step[nodes], low)
        high = np.where(value > target, step[nodes], high)
        with np.errstate(divide="ignore", invalid="ignore"):
            newton = step[nodes] + (target - value) / slope
            inside = ((low < newton) & (newton < high)) | np.isinf(high - low)
            step[nodes] = np.where(inside, newton, (low + high) / 2)
    return step
