"""Polynomials on one time step, in the step's own time s from 0 to 1."""

from functools import cache, lru_cache

import numpy as np
from scipy.special import roots_jacobi

from ..geometry.patches import gauss, lagrange

_FEW = 16  # times: so few are those of a rule, which come again, and so their table is kept


@lru_cache(512)
def _tabulated(nodes: bytes, times: bytes) -> np.ndarray:
    table = lagrange(np.frombuffer(nodes), np.frombuffer(times))
    table.flags.writeable = False
    return table


class TimeBasis:
    """The Lagrange polynomials of some nodes."""

    def __init__(self, nodes: np.ndarray) -> None:
        self.nodes = nodes
        self.start = self.at(0.0)
        gaps = nodes[:, None] - nodes + np.eye(len(nodes))
        products = gaps.prod(axis=1)
        at_nodes = products[:, None] / products / gaps
        self._derivative = at_nodes - np.diag(at_nodes.sum(axis=1))

    def at(self, s: np.ndarray | float) -> np.ndarray:
        """Their values, along a new last axis."""
        s = np.asarray(s, float)
        if s.ndim == 1 and len(s) <= _FEW:
            return _tabulated(self.nodes.tobytes(), s.tobytes())
        return lagrange(self.nodes, s)

    def slopes(self, s: np.ndarray) -> np.ndarray:
        return self.at(s) @ self._derivative

    def at_gauss(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Their values and slopes at n Gauss points, each ``(n, nfunctions)``."""
        s = gauss(0, n)[0]
        return self.at(s), self.slopes(s)


@cache
def even(p: int) -> TimeBasis:
    """Degree p, on even nodes from 0 to 1."""
    return TimeBasis(np.linspace(0, 1, p + 1))


@cache
def radau(p: int) -> TimeBasis:
    """Degree p, on the nodes of Radau's rule that ends at 1."""
    return TimeBasis(np.append(gauss(1, p)[0], 1.0))


@cache
def legendre(p: int) -> TimeBasis:
    """Degree p − 1, on the p nodes of Gauss's rule."""
    return TimeBasis(gauss(0, p)[0])


@cache
def start_and_gauss(p: int) -> TimeBasis:
    """Degree p, on 0 and the p nodes of Gauss's rule."""
    return TimeBasis(np.append(0.0, gauss(0, p)[0]))


@cache
def lobatto(p: int) -> TimeBasis:
    """Degree p, on the nodes of Lobatto's rule."""
    inner = (roots_jacobi(p - 1, 1, 1)[0] + 1) / 2 if p > 1 else []
    return TimeBasis(np.array([0, *inner, 1.0]))
