"""Heat on product slabs: a 3D space times polynomials on each step.

The start is weak, so this is the discontinuous Galerkin method in time. With its nodes at Radau's
points it is Radau's collocation rule: of order 2p + 1 at the ends, and it damps stiff modes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix, diags

from ..._dependence import at_time
from ..._mpi import gathered, summed
from ...assembly.dofs import HybridDofs
from ...element.elements import ElementHybrid4D
from ...fields.field import Field
from ...fields.snapshots import Snapshot, Trace, trace_of
from ...fields.time_basis import radau
from ...fields.transfer import Transfer
from ...inputs.data import Datum
from ...inputs.initial import Start, nodal_values
from ...inputs.loads import Span, Support
from ...inputs.properties import Property
from ...inputs.walls import Dirichlet, just_inside
from ...linalg.kronecker import Kronecker, Sparse
from ...linalg.krylov import Linear
from ...linalg.linear import Options
from ...linalg.shared import SharedDofs
from ...linalg.stages import Scaled, StepSolver, count_like_steps, diagonalised, stage_by_stage
from ...linalg.unknowns import FreeNodes
from ...marching.discretisation import Discretisation
from ...marching.in_space import Separated, SpaceAssembler, mass, stiffness
from ...meshing.editing import subset
from ...meshing.solid import Solid
from ...results.solution import SolverStatistics
from .contact import Bridge
from .deposition import new_cells
from .inputs import HeatInputs
from .ledger import Ledger
from .system import Account, Equations, Jacobian, Term


class StepStart(NamedTuple):
    u: np.ndarray
    enthalpy_load: np.ndarray | None  # ∫ H v, unless it follows from u
    ledger: Ledger
    guess: Field | None


class ProductSteps:
    """The steps of one problem on one 3D mesh, with all that they share."""

    def __init__(
        self,
        heat: HeatInputs,
        method: Discretisation,
        solid: Solid,
        times: np.ndarray,
    ) -> None:
        self.heat, self.method, self.solid = heat, method, solid
        self.lengths = np.diff(times)
        data = solid.section
        for coefficient in heat.properties:
            coefficient.regions.of(data)
        sides = heat.sides(data)
        self.dofs = HybridDofs(data, ElementHybrid4D(method.p))
        self.space = SpaceAssembler(self.dofs, method.cell_points())
        self.time = radau(method.p)
        self.shared, self.comm = SharedDofs(self.dofs), data.comm
        self.dirichlet = Dirichlet(self.shared, [(sides[w.name], d) for w, d in heat.dirichlet])
        self.free = self.dirichlet.wall == 0
        self.nodes = FreeNodes(self.shared, self.free, is_rough=method.is_rough)
        self.walls = {
            name: Support(data, members, heat.wall_points(name, method), True)
            for name, members in sides.items()
        }
        self.n = n = max(gathered(self.comm, method.load_points(data)))
        self.heaters = [
            (Support(data, heat.source.cells(data, part), n, False), part.factor)
            for part in heat.heaters
        ]
        self.bridges = [Bridge(joint, self.dofs) for joint in heat.contact.joints]
        self.solver = StepSolver(self.nodes)
        self.span = (0.0, 1.0)
        self.constant = False
        # If asked for: ∫ dt of the Jacobian on functions that are constant in time, and the mass.
        self.totals: list[csr_matrix] | None = None

    def start(
        self, initial: Start, span: Span, among: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The nodal temperatures, and ∫ H v unless that follows from them; a mask limits it."""
        data = self.dofs.data
        t = float(just_inside(span[0], span))
        load = np.zeros(self.dofs.N)
        if isinstance(initial, Snapshot):
            transfer = Transfer(initial, self._trace(among), self.comm)
            follows = transfer.exact and among is None
            return transfer.nodal, None if follows else self.heat.material.moved(transfer, t)
        u = self.shared.agreed(*nodal_values(initial, self.dofs, None, span[0]))[1]
        if not initial.varies and len(initial.parts) == 1 and among is None:
            return u, None
        for cells, datum in self.heat.initial_heat(initial, data):
            members = np.flatnonzero(cells if among is None else cells & among)
            support = Support(data, members, self.n, False)
            load += self.space.vector(support, support.values_at(datum, t))
        return u, load

    def _trace(self, among: np.ndarray | None) -> Trace:
        trace = trace_of(self.dofs)
        if among is None:
            return trace
        data, numbers = subset(trace.data, among)[0], trace.data.cells.numbers
        nodes = {shape: trace.nodes[shape][:, among[numbers(shape)]] for shape in data.cells.blocks}
        return replace(trace, data=data, nodes=nodes)

    def start_with(
        self, initial: Start, deposit: Property, span: Span
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """`start`, where new cells arrive at some temperature; also the heat that they bring."""
        is_new = new_cells(self.dofs.data)
        u, load = self.start(initial, span, ~is_new)
        hot, arriving = self.start(deposit, span, is_new)
        assert load is not None
        assert arriving is not None
        was_there = np.zeros(self.dofs.N, dtype=np.int32)
        for block in self._trace(~is_new).nodes.values():
            was_there[block] = 1
        was_there, u = self.shared.agreed(was_there, u)
        return (
            np.where(was_there, u, hot),
            load + arriving,
            float(summed(self.comm, arriving.sum())),
        )

    def enthalpy_load(self, u: np.ndarray, span: Span) -> np.ndarray:
        """∫ H v at the start of a step."""
        shares = [
            self.space.matrix(mass, factor, span, 0) @ (u if law is None else law.value(u))
            for factor, law, _ in self.heat.material.storage
        ]
        return np.sum(shares, axis=0)

    def _in_time(self, parts: Separated[Sparse], dt: float) -> Kronecker:
        """∫ dt of a form without time derivatives."""
        values = self.time.at_gauss(len(parts[0][0]))[0]
        return Kronecker([(dt * values.T * w @ values, A) for w, A in parts])

    def _storage(self, factor: Property, span: Span) -> Kronecker:
        """∫∫ c ∂u/∂t v + ∫_start c u v"""
        values, slopes = self.time.at_gauss(self.space.n)
        rates = [(values.T * w @ slopes, M) for w, M in self.space.matrices(mass, factor, span)]
        jump = np.outer(self.time.start, self.time.start)
        if len(rates) == 1:
            return Kronecker([(rates[0][0] + jump, rates[0][1])])
        return Kronecker([*rates, (jump, self.space.matrix(mass, factor, span, 0))])

    def _load(self, support: Support, datum: Datum, span: Span) -> np.ndarray:
        values = self.time.at_gauss(support.n)[0] * (span[1] - span[0])
        parts = [np.outer(w @ values, b) for w, b in self.space.loads(support, datum, span)]
        return sum(parts[1:], parts[0]).ravel()

    def _equations(self, span: Span, enthalpy_load: np.ndarray) -> Equations[Kronecker]:
        heat = self.heat
        space = self.space
        dt = span[1] - span[0]
        terms = [
            Term(self._storage(f, span), law, Account.STORED) for f, law, _ in heat.material.storage
        ]
        for factor, law, _ in heat.material.conduction:
            matrix = self._in_time(space.matrices(stiffness, factor, span), dt)
            terms.append(Term(matrix, law, Account.STORED))
        for factor, law, _ in heat.reactions:
            terms.append(
                Term(self._in_time(space.matrices(mass, factor, span), -dt), law, Account.MADE)
            )
        loads: list[tuple[Account | str, np.ndarray]] = [
            (Account.MADE, self._load(support, datum, span)) for support, datum in self.heaters
        ]
        loads.append((Account.STORED, np.outer(self.time.start, enthalpy_load).ravel()))
        steady = all(len(term.matrix.factors) == 1 for term in terms)
        for wall, datum, reacts, law in heat.inflows:
            support = self.walls[wall.name]
            if reacts:
                matrix = self._in_time(space.masses(support, datum, span), dt)
                terms.append(Term(matrix, law, wall.name))
                steady &= support.is_steady(datum, span)
            else:
                loads.append((wall.name, self._load(support, datum, span)))
        for joint, bridge in zip(heat.contact.joints, self.bridges, strict=True):
            support = self.walls[joint.faces[0]]
            parts = [(w, bridge(M)) for w, M in space.masses(support, joint.conductance, span)]
            terms.append(Term(self._in_time(parts, dt), None, Account.STORED))
            steady &= support.is_steady(joint.conductance, span)
        self.span = span
        self.constant = steady and all(term.law is None for term in terms)
        return Equations(terms, loads, self)

    def whole(self, values: np.ndarray) -> np.ndarray:
        return self.shared.whole(values)

    def total(self, values: np.ndarray) -> float:
        return self.shared.total(values)

    def _preconditioner(self, jacobian: list[Scaled]) -> Linear:
        (D, M), *others = (term.matrix.factors[0] for term in jacobian)
        if not self.constant:
            return stage_by_stage(jacobian, self.nodes, len(self.lengths))
        # With the diagonal time matrix of the other terms taken out, this is W ⊗ M + I ⊗ K.
        scale = np.diag(others[0][0])[:, None]
        K = csr_matrix(sum(A.matrix for _, A in others))
        alike = count_like_steps(self.lengths, self.span)
        inverse = diagonalised(D / scale, [K, M.matrix], self.nodes, alike)
        return lambda r: inverse(r.reshape(len(D), len(r) // len(D)) / scale)

    def correction(
        self,
        jacobian: Jacobian[Kronecker],
        r: np.ndarray,
        weights: np.ndarray,
        options: Options,
    ) -> tuple[np.ndarray, int]:
        nodes = self.nodes
        stages = len(self.time.nodes)

        def apply(z: np.ndarray) -> np.ndarray:
            products = [A @ (z if slopes is None else slopes * z) for A, slopes in jacobian]
            return sum(products[1:], products[0])

        change, iterations, _ = self.solver.solve(
            self.span[1] - self.span[0],
            lambda: self._preconditioner([Scaled(*term) for term in jacobian]),
            Kronecker([f for A, _ in jacobian for f in A.factors]) if self.constant else None,
            nodes.operator(apply, stages),
            nodes.take(weights),
            nodes.take(r),
            options.tol,
            options.maxiter,
        )
        return nodes.spread(change, stages), iterations

    def _add_totals(self, totals: list[csr_matrix], jacobian: Jacobian[Kronecker]) -> None:
        parts = []
        for matrix, slopes in jacobian:
            part = csr_matrix(sum(X.sum() * A.matrix for X, A in matrix.factors))
            parts.append(part if slopes is None else part @ diags(slopes[-self.dofs.N :]))
        count = len(self.heat.material.storage)
        totals[:] = sum(parts[count:] + totals[:1]), sum(parts[:count])

    def settling(self) -> Linear:
        """I + K⁻¹M for the `totals` of a period, which undoes the slow decay of smooth errors."""
        assert self.totals is not None
        K, M = self.totals
        K = csr_matrix(K + 1e-9 * M)  # for a body that no heat leaves
        solve = self.nodes.inverse(K, self.nodes.worth_factoring(K, 10))
        return lambda gap: gap + self.nodes.spread(solve(self.nodes.take(M @ gap)), 1)

    def advance(
        self, span: Span, before: StepStart, s: np.ndarray
    ) -> tuple[np.ndarray, StepStart, SolverStatistics]:
        """The temperatures at the fractions s of a step."""
        u, load, ledger, guess = before
        equations = self._equations(span, self.enthalpy_load(u, span) if load is None else load)
        times = span[0] + self.time.nodes * (span[1] - span[0])
        stages = np.tile(u, (len(times), 1))
        for stage, t in zip(stages, times, strict=True) if self.dirichlet.data else ():
            stage[~self.free] = self.dirichlet.values(span, t)[~self.free]
        first = None
        if guess is not None and self.comm is None:
            x = np.hstack([at_time(self.dofs.doflocs, t) for t in times])
            first = guess.where_defined(x, stages.ravel())
        free = np.tile(self.free, len(times))
        state, statistics = equations.solve(stages.ravel(), free, self.method.options, first)
        if self.totals is not None:
            self._add_totals(self.totals, equations.jacobian(state.u))
        ledger = ledger.copy()
        ledger.enter(state, np.tile(self.dirichlet.wall, len(times)), self.comm)
        stages = state.u.reshape(len(times), -1)
        return self.time.at(s) @ stages, StepStart(stages[-1], None, ledger, guess), statistics
