"""Heat on one slab of any cells: continuous inside it, with a weak start."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import csr_matrix

from ..._dependence import at_time
from ..._errors import UnsupportedError
from ..._mpi import gathered, summed
from ..._threads import both
from ...assembly.assembler import Functions, assemble_matrix, assemble_vector
from ...assembly.dofs import nodes_on_sides
from ...assembly.symbols import Expression, total
from ...fields.field import Field
from ...fields.snapshots import Snapshot, trace_of
from ...fields.transfer import Transfer
from ...geometry.cell_maps import Chunk
from ...geometry.quadrature_domains import Domain, cell_domain, collapsed, side_domain
from ...inputs.data import Datum
from ...inputs.initial import Start, nodal_values
from ...inputs.laws import Law
from ...inputs.loads import Support, incidence
from ...inputs.properties import Property, traits_of
from ...inputs.walls import Dirichlet, just_inside
from ...linalg.kronecker import Sparse
from ...linalg.linear import Options
from ...linalg.products import add_within
from ...marching.discretisation import Discretisation
from ...marching.general_slabs import GeneralSlab, RepeatedSlabs, Solver
from ...marching.newton import solve_in_stretches
from ...reference.shape import MAX_FACETS
from ...results.solution import SolverStatistics
from .contact import Bridge, Joint
from .deposition import new_cells
from .form import CellTerm, OnCells, cell_terms, u, v
from .inputs import HeatInputs
from .ledger import Ledger
from .system import Account, Equations, Jacobian, Term

_Form = Callable[[np.ndarray, Chunk], Expression]  # of some rows and their geometry
# Sides that material passes through, under a name that no user can give.
SWEPT = "\0swept"
_FEW_ITERATIONS = 12


@dataclass
class Matrices:
    """The left side of a slab's equations, and for a linear problem its solver."""

    terms: list[Term[Sparse]]
    solver: Solver | None = None


class HybridSlab:
    """The equations of a slab. On the boundary "initial", it starts from ``initial``."""

    def __init__(
        self,
        heat: HeatInputs,
        method: Discretisation,
        general: GeneralSlab,
        initial: Start,
    ) -> None:
        (slab,), (self.inherited,), (self.previous,), self.floor = general
        self.heat, self.method, self.slab = heat, method, slab
        self.data, self.comm = slab.data, slab.comm
        self.sides = slab.data.names.sides
        self.bottom = np.concatenate([self.floor, self.sides["initial"]])
        self.initial = initial
        self.iterations: list[int] = []  # of each of Newton's steps
        self.transfer: Transfer | None = None
        self.deposited = 0.0
        sides = self.sides["initial"]
        is_new = new_cells(self.data)[sides // MAX_FACETS]
        self.given, self.arriving = sides[~is_new], sides[is_new]
        initial_nodes, values = self._initial_values(initial, self.given)
        if heat.deposition is not None:
            new_nodes, hot = self._initial_values(heat.deposition.temperature, self.arriving)
            values = np.where(initial_nodes, values, hot)
            initial_nodes |= new_nodes
        self.started = self.inherited | initial_nodes
        self.start = np.where(self.inherited, self.previous, values)
        self.reference = slab.total(self.start * self.started) / max(
            slab.total(self.started * 1.0), 1
        )
        dirichlet = Dirichlet(slab, [(self.sides[w.name], d) for w, d in heat.dirichlet])
        self.wall, self.fixed_values = dirichlet.wall, dirichlet.values(slab.span)

    def _matrix(self, domain: Domain, form: _Form, traits: np.ndarray | None = None) -> csr_matrix:
        on = Functions(domain, self.slab.dofs)
        return assemble_matrix(on, on, lambda *where: form(*where).coefficients(), traits=traits)

    def _vector(self, domain: Domain, form: _Form) -> np.ndarray:
        on = Functions(domain, self.slab.dofs)
        return assemble_vector(on, lambda rows, chunk: form(rows, chunk).coefficients())

    def _on_sides(self, sides: np.ndarray) -> Domain:
        return side_domain(self.data, collapsed(2 * self.method.wall_points() - 1), sides)

    def _inside(self, factor: Property, chunk: Chunk) -> np.ndarray:
        """A coefficient on facets, which at an end of the slab is its limit from inside."""
        if not factor.varies:
            return factor.on(chunk)
        x = at_time(chunk.x[:3], just_inside(chunk.x[3], self.slab.span))
        return factor.at(x, self.data, chunk.cells)

    def _start_mass(self, factor: Property, sides: Domain) -> csr_matrix:
        def form(_: np.ndarray, chunk: Chunk) -> Expression:
            return self._inside(factor, chunk) * abs(chunk.normal[3]) * u * v

        return self._matrix(sides, form, traits_of(self.data, [factor]))

    def _initial_values(self, initial: Start, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A mask of the DOFs on some of the boundary "initial", and their temperatures."""
        slab = self.slab
        if not summed(slab.comm, len(sides)):
            return np.zeros(slab.dofs.N, bool), np.zeros(slab.dofs.N)
        if isinstance(initial, Snapshot):
            self.transfer = Transfer(initial, trace_of(slab.dofs, sides), slab.comm)
            number = nodes_on_sides(self.data, self.transfer.new.space, sides).astype(np.int32)
            values = self.transfer.nodal
        else:
            number, values = nodal_values(initial, slab.dofs, sides, slab.span[0])
        number, values = slab.agreed(number, values)
        return number > 0, values

    def _initial_load(self, initial: Start, sides: np.ndarray) -> np.ndarray:
        """∫ H v there."""
        slab = self.slab
        if self.transfer is not None:
            t = float(just_inside(slab.span[0], slab.span))
            return self.heat.material.moved(self.transfer, t)
        enthalpy_load = np.zeros(slab.dofs.N)
        if summed(slab.comm, len(sides)) and not isinstance(initial, Snapshot):
            for cells, datum in self.heat.initial_heat(initial, self.data):
                support = Support(
                    self.data, sides[cells[sides // MAX_FACETS]], self.method.wall_points(), True
                )
                enthalpy_load += self._spread(support, datum, lambda c: abs(c.normal[3]) * v, False)
        return enthalpy_load

    def _enthalpy_load(self) -> np.ndarray:
        """∫ H v at the start, with what the slab before has left."""
        enthalpy_load = self._initial_load(self.initial, self.given)
        self.initial_heat = float(summed(self.slab.comm, enthalpy_load.sum()))
        self.transfer = None
        if self.heat.deposition is not None:
            arriving = self._initial_load(self.heat.deposition.temperature, self.arriving)
            self.deposited = float(summed(self.slab.comm, arriving.sum()))
            enthalpy_load += arriving
        for factor, law, _ in self.heat.material.storage if len(self.floor) else ():
            nodal = self.previous.copy()
            if law is not None:
                nodal[self.inherited] = law.value(nodal[self.inherited])
            enthalpy_load += self._start_mass(factor, self._on_sides(self.floor)) @ nodal
        return enthalpy_load

    def _spread(
        self,
        support: Support,
        datum: Datum,
        test: Callable[[Chunk], Expression],
        during: bool = True,
    ) -> np.ndarray:
        domain, values = support.loaded(datum, self.slab.span if during else None)
        return self._vector(domain, lambda rows, chunk: values[:, rows] * test(chunk))

    def _on_cells(self, chunk: Chunk) -> OnCells:
        return OnCells(self.heat, self.method.p, chunk, np.full((1, 1), self.reference))

    def _cell_terms(self) -> list[Term[Sparse]]:
        groups: dict[tuple[Law | None, Account], list[CellTerm]] = defaultdict(list)
        for term in cell_terms(self.heat):
            groups[term.share.law, term.account].append(term)
        cells = Functions(
            cell_domain(self.data, collapsed(2 * self.method.cell_points() - 1)), self.slab.dofs
        )

        def coefficients(terms: list[CellTerm], rows: np.ndarray, chunk: Chunk) -> dict:
            return total(map(self._on_cells(chunk).weak, terms)).coefficients()

        traits = traits_of(self.data, self.heat.coefficients)
        bottom, found = self._on_sides(self.bottom), []
        for (law, account), terms in groups.items():
            form = partial(coefficients, terms)
            keep = len(groups) > 1
            matrix = assemble_matrix(cells, cells, form, keep=keep, traits=traits, sort=False)
            for operator, share, _ in terms:
                if operator is OnCells.storage:
                    add_within(matrix, self._start_mass(share.factor, bottom))
            found.append(Term(Sparse(matrix), law, account))
        return found

    def _wall_mass(self, support: Support, datum: Datum) -> Sparse:
        values = support.values(datum, self.slab.span)
        return Sparse(
            self._matrix(support.domain, lambda rows, c: values[:, rows] * incidence(c) * u * v)
        )

    def _wall_load(self, support: Support, datum: Datum) -> np.ndarray:
        return self._spread(support, datum, lambda chunk: incidence(chunk) * v)

    def _on_wall(self, name: str) -> Support:
        return Support(self.data, self.sides[name], self.heat.wall_points(name, self.method), True)

    def _loads(self) -> list[tuple[Account | str, np.ndarray]]:
        heat = self.heat
        loads: list[tuple[Account | str, np.ndarray]] = [(Account.STORED, self._enthalpy_load())]
        n = max(gathered(self.slab.comm, self.method.load_points(self.data)))
        for part in heat.heaters:
            support = Support(self.data, heat.source.cells(self.data, part), n, False)
            load = self._spread(support, part.factor, lambda c: v + self._on_cells(c).upwind())
            loads.append((Account.MADE, load))
        for wall, datum, reacts, _ in heat.inflows:
            if not reacts:
                points = n if datum.beam else heat.wall_points(wall.name, self.method)
                support = Support(self.data, self.sides[wall.name], points, True)
                loads.append((wall.name, self._wall_load(support, datum)))
        return loads

    def _check_joint(self, joint: Joint) -> None:
        """Only conduction bridges a joint, so no material may cross it."""
        velocity = self.heat.velocity
        creep = 1e-8 * np.ptp(self.data.span(0)) / np.ptp(self.slab.span)

        def is_crossed(chunk: Chunk) -> np.ndarray:
            n = chunk.normal
            b = np.zeros((3, 1, 1)) if velocity is None else self._inside(velocity, chunk)
            slack = 0.2 * np.linalg.norm(b, axis=0) + creep
            return (abs(n[3] + (b * n[:3]).sum(axis=0)) > slack * incidence(chunk)).any(axis=0)

        if any(self._on_wall(face).domain.collect(is_crossed).any() for face in joint.faces):
            raise UnsupportedError(
                f"Material crosses the joint of {joint.conductance.name}. Keep its subdomains the "
                "same at all times, and the velocity along it; give a moving body its velocity."
            )

    def _matrices(self, repeats: RepeatedSlabs[Matrices]) -> Matrices:
        heat = self.heat
        span = self.slab.span
        reacting = [(self._on_wall(i.wall.name), i) for i in heat.inflows if i.reacts]
        joints = [(self._on_wall(joint.faces[0]), joint) for joint in heat.contact.joints]

        def build() -> Matrices:
            on_walls = [
                Term(self._wall_mass(on, i.datum), i.law, i.wall.name) for on, i in reacting
            ]
            for on, joint in joints:
                self._check_joint(joint)
                bridged = Bridge(joint, self.slab.dofs)(self._wall_mass(on, joint.conductance))
                on_walls.append(Term(bridged, None, Account.STORED))
            return Matrices(self._cell_terms() + on_walls)

        # Where a coefficient depends on the temperature, so does τ.
        factors = [heat.material.conductivity, heat.material.capacity, heat.velocity]
        steady = all(
            f.is_steady(self.data, span[0]) and not any(part.curve for part in f.parts)
            for f in factors
            if f is not None
        )
        steady &= all(on.is_steady(inflow.datum, span) for on, inflow in reacting)
        steady &= all(on.is_steady(joint.conductance, span) for on, joint in joints)
        return repeats.get(self.slab, [self.bottom], steady, build)

    def _equations(self, repeats: RepeatedSlabs[Matrices]) -> Equations[Sparse]:
        matrices = partial(self._matrices, repeats)
        loads, self.matrices = both(self._loads, matrices, collective=self.comm is not None)
        return Equations(self.matrices.terms, loads, self)

    def whole(self, values: np.ndarray) -> np.ndarray:
        return self.slab.whole(values)

    def total(self, values: np.ndarray) -> float:
        return self.slab.total(values)

    def _summed(self, jacobian: Jacobian[Sparse]) -> csr_matrix:
        """The first matrix is one of cells, whose pattern holds all others but the joints'."""
        count = len(jacobian) - len(self.heat.contact.joints)
        (first, slopes), *others = jacobian[:count]
        total = first.matrix
        if slopes is not None or others:
            total = csr_matrix((np.zeros(total.nnz), total.indices, total.indptr), total.shape)
            for part, slopes in jacobian[:count]:
                add_within(total, part.matrix, slopes)
        for joint, _ in jacobian[count:]:
            total = total + joint.matrix
        return total

    def correction(
        self,
        jacobian: Jacobian[Sparse],
        r: np.ndarray,
        weights: np.ndarray,
        options: Options,
    ) -> tuple[np.ndarray, int]:
        kept, free = self.matrices, weights > 0
        if all(slopes is None for _, slopes in jacobian):
            kept.solver = kept.solver or self.slab.solver(self._summed(jacobian), free, "space")
            result = kept.solver(r, options, None)
            return result.u, result.iterations
        # After the first step the error is mostly local, and coarse levels do not pay.
        local = options.tol >= 1e-3 and 0 < max(self.iterations, default=0) <= _FEW_ITERATIONS
        solver = self.slab.solver(self._summed(jacobian), free, "none" if local else "space")
        result = solver(r, options, None)
        self.iterations.append(result.iterations)
        return result.u, result.iterations

    def solve(
        self, repeats: RepeatedSlabs[Matrices], ledger: Ledger, guess: Field | None
    ) -> tuple[np.ndarray, SolverStatistics]:
        """The temperatures, with the slab's own values at its start."""
        slab = self.slab
        equations = self._equations(repeats)
        free = (self.wall == 0) & ~slab.unused
        start = np.where(self.wall > 0, self.fixed_values, self.reference * ~slab.unused)
        first = None
        if guess is not None and slab.comm is None:
            first = guess.where_defined(slab.dofs.doflocs, start)
        elif not equations.linear:
            first = slab.extend(self.start, self.started)
        state, statistics = solve_in_stretches(
            equations.solve, start, free, self.method.options, first, slab.fractions, slab.extend
        )
        ledger.enter(state, self.wall, slab.comm)
        ledger.carry(self._swept(state.u) + self.deposited)
        return state.u, statistics

    def _swept_weights(self, factor: Property) -> np.ndarray:
        walls = self._on_sides(self.sides[SWEPT])
        return self._vector(walls, lambda _, c: self._inside(factor, c) * c.normal[3] * v)

    def _swept(self, temperatures: np.ndarray) -> float:
        """The heat of the material that the domain has taken in: −∫ H nₜ over its boundary."""
        amount = 0.0
        for factor, law, _ in self.heat.material.storage if len(self.sides[SWEPT]) else ():
            weights = self._swept_weights(factor)
            nodes = np.flatnonzero(weights)
            amount -= weights[nodes] @ (
                temperatures[nodes] if law is None else law.value(temperatures[nodes])
            )
        return float(summed(self.slab.comm, amount))
