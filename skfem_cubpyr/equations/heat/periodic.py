"""The periodic state: the start that one period gives back, by Anderson's acceleration.

For a linear problem that is GMRES on the map over one period.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..._errors import ConvergenceError
from ..._progress import progress
from ...assembly.dofs import HybridDofs
from ...fields.field import MeshField
from ...fields.snapshots import trace_of
from ...inputs.initial import Start
from ...inputs.properties import Property
from ...linalg.krylov import Linear
from ...mesh.hybrid import MeshHybrid4D, finer
from ...mesh.queries import data_of
from ...meshing.extrusion import Extrusion
from ...results.solution import fields_of, relocated
from .inputs import HeatInputs
from .product import ProductSteps
from .solution import HeatSolution

_T = TypeVar("_T")
# From a start: the end, the solution, and a guess at the inverse of one minus the map, if any.
Period = Callable[[np.ndarray], tuple[np.ndarray, _T, Linear | None]]
_MOST_PERIODS = 200
_MEMORY, _NONLINEAR_MEMORY = 60, 12


def _first_guess(heat: HeatInputs) -> Property:
    """The highest constant temperature of the surroundings, if the problem has any."""
    if heat.has_start:
        raise ValueError("A mesh that is periodic in time has no start; leave initial out.")
    if not (heat.dirichlet or heat.reactions or any(inflow.reacts for inflow in heat.inflows)):
        raise ValueError(
            "The problem has no periodic state of its own, since heat has no way to leave. Give a "
            "wall a dirichlet, robin or radiation condition."
        )
    levels = [datum.at(np.zeros((4, 1))).max() for datum in heat.temperatures if not datum.varies]
    return Property.of_place("initial", max(levels, default=0.0))


def _fixed_point(period: Period[_T], start: np.ndarray, tol: float, linear: bool) -> _T:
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


def find_periodic_on_product(
    heat: HeatInputs,
    steps: ProductSteps,
    extrusion: Extrusion,
    solve: Callable[[Start], HeatSolution],
    tol: float,
) -> HeatSolution:
    """The periodic state, given what solves one period by ``steps``."""
    trace = trace_of(steps.dofs)
    settling = None

    def period(u: np.ndarray) -> tuple[np.ndarray, HeatSolution, Linear | None]:
        nonlocal settling
        steps.totals = None if settling and heat.linear else []
        solution = solve(trace.snapshot(u))
        settling = settling if steps.totals is None else steps.settling()
        return fields_of(solution)["temperature"].values[-1], solution, settling

    start = steps.start(_first_guess(heat), (extrusion.times[0], extrusion.times[1]))[0]
    return _fixed_point(period, start, tol, heat.linear)


def find_periodic_on_cells(
    heat: HeatInputs,
    mesh: MeshHybrid4D,
    solve: Callable[[MeshHybrid4D, Start], HeatSolution],
    tol: float,
) -> HeatSolution:
    """The periodic state, given what solves on a mesh that is open in time."""
    data = data_of(mesh)
    opened = finer(mesh, replace(data, periodic=data.periodic[:-1], coarse=None))
    field = fields_of(solve(opened, _first_guess(heat)))["temperature"]
    trace = trace_of(field.dofs, data.names.sides["final"])
    nodes = np.unique(np.concatenate([block.ravel() for block in trace.nodes.values()]))
    dofs = HybridDofs(data, field.dofs.element, limited=False)

    def period(u: np.ndarray) -> tuple[np.ndarray, HeatSolution, None]:
        solution = solve(opened, trace.snapshot(np.bincount(nodes, u)))
        values = fields_of(solution)["temperature"].values
        joined = np.zeros(dofs.N)
        for shape, block in dofs.components[0].nodes.blocks.items():
            joined[block] = values[field.nodes[shape]]
        return (
            values[nodes],
            relocated(solution, mesh, [MeshField(dofs, joined, field.times)]),
            None,
        )

    return _fixed_point(period, field.values[nodes], tol, heat.linear)
