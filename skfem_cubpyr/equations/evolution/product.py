"""A user's equation on product slabs, by collocation at Radau's points.

That is the discontinuous Galerkin method in time with Radau's quadrature. The equation of space
holds at each stage, where ``∂u/∂t = W (U − u₀)`` includes the jump from the start u₀.
"""

from functools import partial

import numpy as np
from scipy.sparse import csr_matrix

from ..._errors import ConvergenceError
from ..._mpi import everywhere
from ...assembly.assembler import Functions
from ...assembly.dofs import HybridDofs
from ...fields.time_basis import radau
from ...forms.calculus import RATES
from ...forms.integrator import Integrator, Point, is_steady, reads_step
from ...forms.reading import Weak
from ...geometry.patches import gauss
from ...inputs.loads import Span, Support, middle
from ...inputs.walls import Dirichlet, wall_sides
from ...linalg.kronecker import Kronecker, Sparse
from ...linalg.krylov import Linear
from ...linalg.linear import Options, not_converged
from ...linalg.shared import SharedDofs
from ...linalg.stages import StepSolver, count_like_steps, diagonalised
from ...linalg.unknowns import FreeNodes
from ...marching.discretisation import Discretisation
from ...marching.form_system import FormSystem, sizes_of
from ...marching.in_space import SpaceAssembler
from ...meshing.solid import Solid
from ...results.solution import SolverStatistics
from ...results.unknowns import scalar_element
from .terms import Terms


class ProductSystem(FormSystem):
    """The steps of one problem on one 3D mesh. Vectors hold one stage after another."""

    def __init__(
        self, terms: Terms, method: Discretisation, solid: Solid, times: np.ndarray
    ) -> None:
        assert terms.product is not None
        inputs, data = terms.inputs, solid.section
        self.dofs = HybridDofs(data, inputs.element)
        super().__init__(SharedDofs(self.dofs), terms.linear, terms.steady)
        self.terms = terms
        self.method, self.solid, self.lengths = method, solid, np.diff(times)
        ends = {"initial": solid.outer[:0], "final": solid.outer[:0]}
        sides = wall_sides(inputs.walls, ends | data.names.sides, ("boundary", "dirichlet"))
        scalars = {
            space: SharedDofs(HybridDofs(data, scalar_element(space)))
            for space in dict.fromkeys(inputs.spaces)
        }
        self.scalars = [scalars[space] for space in inputs.spaces]
        self.assemblers = [SpaceAssembler(own.dofs, method.cell_points()) for own in self.scalars]
        self.dirichlet = [
            Dirichlet(scalar, [(sides[wall.name], datum) for wall, datum in walls])
            for scalar, walls in zip(self.scalars, inputs.dirichlet, strict=True)
        ]
        self.free = self.dofs.joined([walls.wall == 0 for walls in self.dirichlet])
        self.nodes = FreeNodes(self.shared, self.free, terms.is_diffusion)
        self.parts = []
        for (wall, _), integral in terms.product.items():
            members = np.arange(len(data.cells)) if wall is None else sides[wall]
            n = method.cell_points() if wall is None else method.wall_points()
            support = Support(data, members, n, wall is not None)
            integrator = Integrator(Functions(support.domain, self.dofs), terms.parameters)
            self.parts.append((integral, support, integrator))
        self.at_zero = [integral.at_zero if self.linear else {} for integral, _, _ in self.parts]
        slopes = [term for integral, _, _ in self.parts for term in integral.jacobian.values()]
        steady = is_steady(slopes, terms.parameters, data, middle((times[0], times[1])))
        self.constant = everywhere(data.comm, steady)
        self.reads_step, self.span = reads_step(slopes), (times[0], times[1])
        self.time = radau(method.p)
        self.w = gauss(0, method.p + 1)[1] @ self.time.at_gauss(method.p + 1)[0]
        jump = np.outer(self.time.start / self.w, self.time.start)
        self.unit_rates = self.time.slopes(self.time.nodes) + jump
        self.solver = StepSolver(self.nodes)
        self.matrices: list[tuple[csr_matrix, csr_matrix]] = []  # K and M of each stage
        self.row_sizes: dict[float, np.ndarray] = {}

    def _stages(self, u: np.ndarray) -> np.ndarray:
        return u.reshape(len(self.w), -1)

    def _points(self, u: np.ndarray) -> list[Point]:
        stages = self._stages(u)
        rates = self.W @ (stages - self.start)
        return [
            Point(u, self.span, t, rate)
            for u, t, rate in zip(stages, self.times, rates, strict=True)
        ]

    def _sources(self) -> np.ndarray:
        load = np.zeros((len(self.w), self.dofs.N))
        for integral, support, _ in self.parts:
            for c, datum, factor in integral.sources:
                values = factor * self.time.at_gauss(support.n)[0]
                for w, vector in self.assemblers[c].loads(support, datum, self.span):
                    load[:, self.dofs.components[c].dofs] += np.outer(w @ values, vector)
        return load.ravel()

    def _integrated(self, forms: list[Weak], u: np.ndarray) -> np.ndarray:
        pairs = list(zip(forms, self.parts, strict=True))
        stages = [sum(on.vector(weak, at) for weak, (_, _, on) in pairs) for at in self._points(u)]
        return (self.w[:, None] * stages).ravel()

    def residual(self, u: np.ndarray) -> np.ndarray:
        if not self.linear:
            return self.load - self._integrated([part.terms for part, _, _ in self.parts], u)
        return self.load - self._applied(self._stages(u), self._stages(u) - self.start)

    def _matrices(self, point: Point) -> tuple[csr_matrix, csr_matrix]:
        K, M = [], []
        for integral, _, on in self.parts:
            slopes = integral.jacobian.items()
            K.append(on.matrix({key: t for key, t in slopes if key[1][1] not in RATES}, point))
            rates = {(v, (c, RATES[slot])): t for (v, (c, slot)), t in slopes if slot in RATES}
            M.append(on.matrix(rates, point))
        return sum(K[1:], K[0]), sum(M[1:], M[0])

    def linearise(self, u: np.ndarray) -> None:
        if not self.constant:
            self.matrices = []  # which frees the old ones first
            self.matrices = [self._matrices(point) for point in self._points(u)]
        elif not self.matrices:
            self.matrices = [self._matrices(self._points(u)[0])] * len(self.w)

    def _applied(self, stages: np.ndarray, changes: np.ndarray) -> np.ndarray:
        rows = zip(self.w, self.matrices, stages, self.W @ changes, strict=True)
        return np.concatenate([w * (K @ u + M @ rate) for w, (K, M), u, rate in rows])

    def jacobian(self, change: np.ndarray) -> np.ndarray:
        return self._applied(self._stages(change), self._stages(change))

    def _shifted(self) -> csr_matrix:
        K, M = self.matrices[len(self.w) // 2]
        return K + abs(np.linalg.eigvals(self.W)).mean() * M

    def sizes(self) -> np.ndarray:
        dt = float(f"{self.span[1] - self.span[0]:.1e}")
        if not (self.constant and dt in self.row_sizes):
            self.row_sizes = {dt: sizes_of(self._shifted(), self.shared, self.free)}
        return np.outer(self.w, self.row_sizes[dt]).ravel()

    def _steady(self) -> Kronecker:
        K, M = map(Sparse, self.matrices[0])
        return Kronecker([(np.diag(self.w), K), (self.w[:, None] * self.W, M)])

    def _preconditioner(self) -> Linear:
        """With the matrices of the middle stage for all, the stages come apart."""
        nsolves = count_like_steps(self.lengths, self.span) if self.constant else 10
        try:
            inverse = diagonalised(self.W, self.matrices[len(self.w) // 2], self.nodes, nsolves)
        except RuntimeError as error:
            raise ConvergenceError(
                f"The matrix is singular ({error}). Check that the form tests every field."
            ) from None
        return lambda r: inverse(self._stages(r) / self.w[:, None])

    def inverse(
        self, r: np.ndarray, weights: np.ndarray, options: Options
    ) -> tuple[np.ndarray, int]:
        nodes, count = self.nodes, len(self.w)
        change, iterations, left = self.solver.solve(
            self.span[1] - self.span[0],
            self._preconditioner,
            self._steady() if self.constant else None,
            nodes.operator(self.jacobian, count),
            nodes.take(weights),
            nodes.take(r),
            options.tol,
            options.maxiter,
        )
        if not self.linear and iterations >= options.maxiter and left > options.tol:
            raise ConvergenceError(not_converged(f"tol={options.tol:g}", left, iterations), left)
        return nodes.spread(change, count), iterations

    def functions_of_time(self, component: int) -> list[np.ndarray]:
        constant = np.zeros(self.dofs.N)
        constant[self.dofs.components[component].dofs] = 1
        return list(np.kron(np.eye(len(self.w)), constant))

    def with_walls(self, u: np.ndarray, span: Span, t: float) -> np.ndarray:
        fixed = self.dofs.joined([walls.values(span, t) for walls in self.dirichlet])
        return np.where(self.free, u, fixed)

    def advance(
        self, span: Span, start: np.ndarray, s: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, SolverStatistics]:
        """The values at the fractions s of a step, and those at its end."""
        if self.reads_step and not np.isclose(np.diff(span), np.diff(self.span), 1e-9, 0):
            self.matrices = []
        self.span, self.start, self.linearised_at = span, start, None
        self.times = span[0] + self.time.nodes * (span[1] - span[0])
        self.W = self.unit_rates / (span[1] - span[0])
        first = np.concatenate(list(map(partial(self.with_walls, start, span), self.times)))
        self.load = self._sources()
        if any(self.at_zero):
            self.load -= self._integrated(self.at_zero, first)
        free = np.tile(self.free, len(self.w))
        state, statistics = self.solve(first, free, self.method.options, None)
        self.terms.deliveries.close_slab()
        stages = self._stages(state.u)
        return self.time.at(s) @ stages, stages[-1], statistics
