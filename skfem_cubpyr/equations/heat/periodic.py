"""The periodic state: the start that one period gives back, by Anderson's acceleration.

For a linear problem that is GMRES on the map over one period.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy.sparse import csr_matrix

from ..._runtime.errors import ConvergenceError
from ..._runtime.progress import progress
from ...assembly.dofs import HybridDofs
from ...fields.field import MeshField
from ...fields.snapshots import trace_of
from ...inputs.initial import Start
from ...inputs.properties import Property
from ...linalg.krylov import Linear
from ...linalg.unknowns import FreeNodes
from ...mesh.hybrid import MeshHybrid4D, finer
from ...mesh.queries import data_of
from ...meshing.extrusion import Extrusion
from ...results.solution import fields_of, relocated
from ...slabs.run import Run
from ...slabs.stage_solver import StageSolver
from ...slabs.watching import Solved
from .bounds import PeriodicBounds
from .inputs import HeatInputs
from .solution import HeatSolution, with_bounds
from .watcher import HeatWatcher

_T = TypeVar("_T")
# From a start: the end, the solution, and a guess at the inverse of one minus the map, if any.
Period = Callable[[np.ndarray], tuple[np.ndarray, _T, Linear | None]]
_MOST_PERIODS = 200
_MEMORY, _NONLINEAR_MEMORY = 60, 12


def _first_guess(heat: HeatInputs) -> Property:
    """The highest constant temperature of the surroundings, if the problem has any."""
    if heat.has_start:
        raise ValueError("A mesh that is periodic in time has no start; leave initial out.")
    if not (heat.surroundings or heat.reactions):
        raise ValueError(
            "The problem has no periodic state of its own, since heat has no way to leave. Give a "
            "wall a dirichlet, robin or radiation condition."
        )
    levels = [datum.highest for _, datum in heat.surroundings if not datum.varies]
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


class _Watched(HeatWatcher):
    """Adds up, over a period, the Jacobian on functions that are constant in time."""

    stiffness: csr_matrix | None = None
    mass: csr_matrix

    def adjusted(self, solved: Solved, values: np.ndarray) -> np.ndarray:
        system, solver = solved.system, solved.system.assembled.solver
        assert isinstance(solver, StageSolver)
        K, self.mass = solver.mean_matrices(system.jacobian(solved.state))
        K = (solved.span[1] - solved.span[0]) * K
        self.stiffness = K if self.stiffness is None else self.stiffness + K
        return super().adjusted(solved, values)

    def settling(self, nodes: FreeNodes) -> Linear:
        """I + K⁻¹M, which undoes the slow decay of smooth errors."""
        M = self.mass
        K = csr_matrix(self.stiffness + 1e-9 * M)  # for a body that no heat leaves
        solve = nodes.inverse(K, nodes.worth_factoring(K, 10))
        return lambda gap: gap + nodes.spread(solve(nodes.take(M @ gap)), 1)


class PeriodicState:
    """Found by a run's solver, to a tolerance."""

    def __init__(self, run: Run[HeatSolution], heat: HeatInputs, tol: float) -> None:
        self.run, self.heat, self.tol = run, heat, tol
        self.guess = _first_guess(heat)
        self.bounds = PeriodicBounds(heat)

    def _found(self, period: Period[HeatSolution], start: np.ndarray, linear: bool) -> HeatSolution:
        """The bounds are known only after a period, and are enforced if the state leaves them."""
        solution = _fixed_point(period, start, self.tol, linear)
        if self.bounds.is_passed(self.tol):
            self.bounds.enforced = self.bounds.hull
            solution = _fixed_point(period, start, self.tol, False)
        return with_bounds(solution, self.bounds.hull)

    def on_product(self, mesh: MeshHybrid4D, extrusion: Extrusion) -> HeatSolution:
        run, steps = self.run, self.run.steps_on(extrusion)
        trace, settling = trace_of(steps.dofs), None

        def period(u: np.ndarray) -> tuple[np.ndarray, HeatSolution, Linear | None]:
            nonlocal settling
            kind = HeatWatcher if settling and not steps.laws else _Watched
            watcher = kind(self.heat, run.deliveries, self.bounds)
            solution = run.on_product(mesh, extrusion, [trace.snapshot(u)], [], watcher)
            if isinstance(watcher, _Watched):
                settling = watcher.settling(steps.solver.nodes)
            return fields_of(solution)["temperature"].values[-1], solution, settling

        start = np.full(steps.dofs.N, self.guess.parts[0].factor.highest)
        return self._found(period, start, not steps.laws)

    def on_any_cells(self, mesh: MeshHybrid4D) -> HeatSolution:
        run, data = self.run, data_of(mesh)
        opened = finer(mesh, replace(data, periodic=data.periodic[:-1], coarse=None))

        def solve(start: Start) -> HeatSolution:
            watcher = HeatWatcher(self.heat, run.deliveries, self.bounds)
            return run.on_any_cells(opened, [start], [], watcher)

        field = fields_of(solve(self.guess))["temperature"]
        trace = trace_of(field.dofs, data.names.sides["final"])
        nodes = np.unique(np.concatenate([block.ravel() for block in trace.nodes.values()]))
        dofs = HybridDofs(data, field.dofs.element, limited=False)

        def period(u: np.ndarray) -> tuple[np.ndarray, HeatSolution, None]:
            solution = solve(trace.snapshot(np.bincount(nodes, u)))
            values = fields_of(solution)["temperature"].values
            joined = np.zeros(dofs.N)
            for shape, block in dofs.components[0].nodes.blocks.items():
                joined[block] = values[field.nodes[shape]]
            closed = relocated(solution, mesh, [MeshField(dofs, joined, field.times)])
            return values[nodes], closed, None

        return self._found(period, field.values[nodes], not run.equation.on_any_cells.laws)
