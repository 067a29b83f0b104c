"""Waves on product slabs.

The displacement u and the velocity v are continuous in time, and ``∂u/∂t = v`` and the equation of
motion are tested with polynomials of one degree less. That is Gauss's collocation rule: it keeps
the energy exactly for any step, and has the order 2p at the ends.
"""

import numpy as np

from ..._errors import ConvergenceError
from ..._mpi import gathered, summed
from ...assembly.dofs import HybridDofs
from ...assembly.probes import probe_matrix
from ...element.elements import ElementHybrid4D
from ...fields.snapshots import Snapshot, trace_of
from ...fields.time_basis import legendre, lobatto, start_and_gauss
from ...fields.transfer import Transfer
from ...geometry.locate import locate
from ...geometry.patches import gauss
from ...inputs.initial import Start, nodal_values
from ...inputs.loads import Span, Support, clock
from ...inputs.walls import Dirichlet
from ...linalg.kronecker import Kronecker, Sparse
from ...linalg.krylov import Linear
from ...linalg.linear import not_converged
from ...linalg.shared import SharedDofs
from ...linalg.stages import StepSolver, count_like_steps, diagonalised
from ...linalg.unknowns import FreeNodes
from ...marching.discretisation import Discretisation
from ...marching.in_space import Separated, SpaceAssembler, mass, stiffness
from ...meshing.solid import Solid
from ...results.solution import SolverStatistics
from .inputs import WaveInputs

_MARGIN = 1e-3  # of the tolerance, since the energy drifts by each step's residual


class WaveSteps:
    """The steps of one problem on one 3D mesh, with all that they share."""

    def __init__(
        self, wave: WaveInputs, method: Discretisation, solid: Solid, times: np.ndarray
    ) -> None:
        self.wave, self.method, self.solid = wave, method, solid
        self.lengths = np.diff(times)
        data = solid.section
        for coefficient in wave.properties:
            coefficient.regions.of(data)
        ends = {"initial": solid.outer[:0], "final": solid.outer[:0]}
        sides = wave.sides(ends | data.names.sides, solid.section_sides(solid.outer))
        self.dofs = HybridDofs(data, ElementHybrid4D(method.p))
        self.space = SpaceAssembler(self.dofs, method.cell_points())
        self.trial = start_and_gauss(method.p)
        self.test = legendre(method.p)
        self.shared, self.comm = SharedDofs(self.dofs), data.comm
        self.dirichlet = Dirichlet(self.shared, [(sides[w.name], d) for w, d in wave.dirichlet])
        self.free = self.dirichlet.wall == 0
        self.nodes = FreeNodes(self.shared, self.free)
        n = method.wall_points()
        self.open_walls = [Support(data, sides[wall.name], n, True) for wall in wave.absorbing]
        self.forces = [(Support(data, sides[w.name], n, True), datum) for w, datum in wave.neumann]
        n = max(gathered(self.comm, method.load_points(data)))
        for part in wave.source.parts:
            if not part.factor.is_zero:
                cells = wave.source.cells(data, part)
                self.forces.append((Support(data, cells, n, False), part.factor))
        self.deltas = []
        for emitter in wave.emitters:
            cells, y = locate(data, emitter.place)
            holders = summed(self.comm, cells[0] >= 0)
            if not holders:
                raise emitter.refusal()
            probe = probe_matrix(self.dofs, cells[cells >= 0], y[:, cells >= 0])
            self.deltas.append(probe.toarray().sum(axis=0) / holders)
        self.solver = StepSolver(self.nodes)

    def nodal(self, initial: Start, t: float) -> np.ndarray:
        if isinstance(initial, Snapshot):
            return Transfer(initial, trace_of(self.dofs), self.comm).nodal
        return self.shared.agreed(*nodal_values(initial, self.dofs, None, t))[1]

    def _tested(
        self, parts: Separated[Sparse], derivative: int = 0
    ) -> list[tuple[np.ndarray, Sparse]]:
        """The mean over the step of a form, against the test functions."""
        n = self.space.n
        test = self.test.at_gauss(n)[0]
        return [(test.T * w @ self.trial.at_gauss(n)[derivative], A) for w, A in parts]

    def _load(self, span: Span) -> np.ndarray:
        parts = [part for force in self.forces for part in self.space.loads(*force, span)]
        n = self.method.p + 2
        for emitter, delta in zip(self.wave.emitters, self.deltas, strict=True):
            parts.append((gauss(0, n)[1] * clock(emitter.signal, emitter.place, span, n), delta))
        load = np.zeros((self.method.p, self.dofs.N))
        for w, vector in parts:
            load += np.outer(w @ self.test.at_gauss(len(w))[0], vector)
        return load.ravel()

    def _preconditioner(self, W: np.ndarray, span: Span) -> Linear:
        """The inverse of W² ⊗ M + W ⊗ C + I ⊗ K, with the coefficients of the step's middle."""
        medium = self.wave.medium
        M = self.space.matrix(mass, medium.density, span).matrix
        K = self.space.matrix(stiffness, medium.stiffness, span).matrix
        C = self.space.matrix(mass, medium.friction, span).matrix
        for wall in self.open_walls:
            C = C + self.space.matrix(mass, medium.impedance, span, on=wall).matrix
        inverse = diagonalised(W, [K, C, M], self.nodes, count_like_steps(self.lengths, span))
        scale = gauss(0, len(W))[1][:, None]
        return lambda r: inverse(r.reshape(len(W), len(r) // len(W)) / scale)

    def _fixed_change(self, span: Span, u: np.ndarray) -> np.ndarray:
        """What the walls add to u by each stage, so that they end the step on their data."""
        change = np.zeros((self.method.p, len(u)))
        if self.dirichlet.data:
            ends = lobatto(self.method.p)
            times = span[0] + ends.nodes[1:] * (span[1] - span[0])
            values = [(self.dirichlet.values(span, t) - u) * ~self.free for t in times]
            change += ends.at(self.test.nodes)[:, 1:] @ values
        return change

    def advance(
        self, span: Span, u: np.ndarray, v: np.ndarray, s: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, SolverStatistics]:
        """The displacements and the velocities at the times s of a step."""
        medium = self.wave.medium
        space = self.space
        dt = span[1] - span[0]
        on_u = self._tested(space.matrices(stiffness, medium.stiffness, span))
        on_v = [(X / dt, M) for X, M in self._tested(space.matrices(mass, medium.density, span), 1)]
        if not medium.damping.is_zero:
            on_v += self._tested(space.matrices(mass, medium.friction, span))
        for wall in self.open_walls:
            on_v += self._tested(space.matrices(mass, medium.impedance, span, wall))

        # The unknowns are the stages' changes of u, and their velocities are W times those.
        W = self.trial.slopes(self.test.nodes)[:, 1:] / dt
        system = Kronecker([(X[:, 1:], A) for X, A in on_u] + [(X[:, 1:] @ W, A) for X, A in on_v])
        known = Kronecker([(X.sum(axis=1, keepdims=True), A) for X, A in on_u]) @ u
        known += Kronecker([(X[:, :1], A) for X, A in on_v]) @ v
        change = self._fixed_change(span, u).ravel()
        nodes = self.nodes
        b = self._load(span) - known - (system @ change if change.any() else 0)
        b = nodes.take(self.shared.whole(b))
        statistics = SolverStatistics()
        if summed(self.comm, b.any()):
            options = self.method.options
            weights = nodes.take(self.shared.whole(system.sizes)) ** -0.5
            steady = all(space.is_steady(c, span) for c in (medium.stiffness, medium.friction))
            tol = max(_MARGIN * options.tol, 1e-13)
            found, iterations, residual = self.solver.solve(
                dt,
                lambda: self._preconditioner(W, span),
                system if steady else None,
                nodes.operator(system.__matmul__, len(W)),
                weights,
                b,
                tol,
                options.maxiter,
            )
            if not residual <= options.tol:
                stalled = iterations < options.maxiter
                message = not_converged(f"tol={options.tol:g}", residual, iterations, stalled)
                raise ConvergenceError(message, residual)
            change += nodes.spread(found, len(W))
            statistics = SolverStatistics(iterations, residual)
        stages = change.reshape(len(W), -1)
        values = self.trial.at(s)
        displacements = u + values[:, 1:] @ stages
        velocities = values[:, :1] * v + values[:, 1:] @ W @ stages
        return displacements, velocities, statistics
