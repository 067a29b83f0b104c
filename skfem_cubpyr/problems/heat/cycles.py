"""The periodic state: the start that one period gives back, by Anderson's acceleration.

For a linear problem that is GMRES on the map over one period.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..._support import ConvergenceError, progress
from ...linalg.krylov import Linear
from .inputs import HeatInputs

_T = TypeVar("_T")
# From a start: the end, the solution, and a guess at the inverse of one minus the map, if any.
Period = Callable[[np.ndarray], tuple[np.ndarray, _T, Linear | None]]
_MOST_PERIODS = 200
_MEMORY, _NONLINEAR_MEMORY = 60, 12


def first_guess(heat: HeatInputs, x: np.ndarray) -> float:
    """The highest temperature of the surroundings at a point ``(4, 1)``, if the problem has any."""
    if heat.has_start:
        raise ValueError("A mesh that is periodic in time has no start; leave initial out.")
    if not (heat.dirichlet or heat.reactions or any(inflow.reacts for inflow in heat.inflows)):
        raise ValueError(
            "The problem has no periodic state of its own, since heat has no way to leave. Give a "
            "wall a dirichlet, robin or radiation condition."
        )
    return max((datum.at(x).max() for datum in heat.temperatures if not datum.varies), default=0.0)


def fixed_point(period: Period[_T], start: np.ndarray, tol: float, linear: bool) -> _T:
    """The solution whose start changes by no more than ``tol`` times its size in a further turn."""
    starts: list[np.ndarray] = []
    gaps: list[np.ndarray] = []
    with progress("periods", -np.log10(tol)) as report:
        for turn in range(_MOST_PERIODS):
            end, solution, precondition = period(start)
            memory = _MEMORY if linear else _NONLINEAR_MEMORY
            starts = [*starts[-memory:], start]
            gaps = [*gaps[-memory:], end - start]
            dx, dr = (np.diff(history, axis=0).T for history in (starts, gaps))
            sizes = np.maximum(np.linalg.norm(dr, axis=0), 1e-300)
            shares = np.linalg.lstsq(dr / sizes, gaps[-1], 1e-10)[0] / sizes
            gap = gaps[-1] - dr @ shares
            step = (gap if precondition is None else precondition(gap)) - dx @ shares
            change = max(abs(step).max(), abs(gaps[-1]).max()) / max(abs(end).max(), 1e-300)
            if change <= tol and (turn or not change):
                return solution
            report(-np.log10(change), f"period {turn + 1}")
            start = start + step
    raise ConvergenceError(
        f"The periodic state has not settled after {_MOST_PERIODS} periods: it still changes by "
        f"{change:.1e} of its size. Raise tol, or check that heat can leave.",
        change,
        end,
    )
