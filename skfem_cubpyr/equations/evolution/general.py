"""A user's equation on one slab of any cells, with a weak start."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import csr_matrix

from ..._mpi import everywhere
from ..._threads import both
from ...assembly.assembler import Functions, assemble_vector
from ...assembly.dofs import HybridDofs
from ...element.slots import VALUE
from ...forms.formulas import Leaf, apply, times
from ...forms.integrator import Integrator, Point, is_steady
from ...geometry.quadrature_domains import collapsed, side_domain
from ...inputs.data import Datum
from ...inputs.loads import Support
from ...inputs.walls import Dirichlet
from ...linalg.linear import Options
from ...marching.discretisation import Discretisation
from ...marching.form_system import FormSystem, sizes_of
from ...marching.general_slabs import GeneralSlab, RepeatedSlabs, Slab, Solver
from ...marching.newton import solve_in_stretches
from ...results.solution import SolverStatistics
from .inputs import INTERIOR
from .terms import CELLS, Terms, Where


@dataclass
class Matrices:
    """What congruent slabs of a linear problem share."""

    start: csr_matrix
    jacobian: csr_matrix
    sizes: np.ndarray | None = None
    solver: Solver | None = None


class GeneralSystem(FormSystem):
    """The slab starts on its ``bottom``: the end of the one before, and the boundary "initial"."""

    matrices: Matrices
    load: np.ndarray

    def __init__(self, terms: Terms, method: Discretisation, general: GeneralSlab) -> None:
        first = general.parts[0]
        self.dofs = HybridDofs(first.data, terms.inputs.element)
        self.slab = Slab(self.dofs, first.numbers[:0], first.span)
        super().__init__(self.slab, terms.linear, terms.steady)
        self.terms, self.scalars = terms, general.parts
        self.method, self.data, self.span = method, first.data, first.span
        sides = self.data.names.sides
        self.bottom = np.concatenate([general.floor, sides["initial"]])
        self.dirichlet = [
            Dirichlet(part, [(sides[wall.name], datum) for wall, datum in walls])
            for part, walls in zip(general.parts, terms.inputs.dirichlet, strict=True)
        ]
        self.free = self.dofs.joined([w.wall == 0 for w in self.dirichlet]) & ~self.slab.unused
        self.parts = [(integral, *self._domain(where)) for where, integral in terms.general.items()]

    def _domain(self, where: Where) -> tuple[Support, Integrator]:
        (wall, side), data = where, self.data
        across = None
        if where == CELLS:
            support = Support(data, np.arange(len(data.cells)), self.method.cell_points(), False)
        elif wall != INTERIOR:
            support = Support(data, data.names.sides[str(wall)], self.method.wall_points(), True)
        else:
            pairs = data.facets.sides[:, data.facets.sides[1] >= 0].astype(np.int64)
            support = Support(data, pairs[side], self.method.load_points(data), True)
            others = side_domain(data, collapsed(2 * support.n - 1), pairs[1 - side], pairs[side])
            across = Functions(others, self.dofs)
        on = Functions(support.domain, self.dofs)
        return support, Integrator(on, self.terms.parameters, across)

    def _source(self, support: Support, component: int, datum: Datum) -> np.ndarray:
        domain, values = support.loaded(datum, self.span)
        on = Functions(domain, self.dofs)
        return assemble_vector(on, lambda rows, _: {((component, VALUE),): values[:, rows]})

    def _load(self) -> np.ndarray:
        load = np.zeros(self.dofs.N)
        for integral, support, on in self.parts:
            for c, datum, factor in integral.sources:
                load += factor * self._source(support, c, datum)
            if self.linear:
                load -= on.vector(integral.at_zero, Point(load, self.span))
        return load

    def _start_matrix(self, start: np.ndarray) -> csr_matrix:
        """The time derivative's own terms, on the bottom."""
        rule = collapsed(2 * self.method.load_points(self.data) - 1)
        bottom = Functions(side_domain(self.data, rule, self.bottom), self.dofs)
        level = apply(np.absolute, Leaf("n", (3,)))
        terms = {key: times(level, term) for key, term in self.terms.start.items()}
        return Integrator(bottom, self.terms.parameters).matrix(terms, Point(start, self.span))

    def _linearised(self, start: csr_matrix, u: np.ndarray) -> Matrices:
        point, total = Point(u, self.span), start
        for integral, _, on in reversed(self.parts):  # the largest, that of the cells, last
            total = total + on.matrix(integral.jacobian, point)
            total = total + on.matrix(integral.across, point, True) if integral.across else total
        return Matrices(start, total)

    def residual(self, u: np.ndarray) -> np.ndarray:
        if self.linear:
            return self.load - self.matrices.jacobian @ u
        terms = (on.vector(integral.terms, Point(u, self.span)) for integral, _, on in self.parts)
        return self.load - self.matrices.start @ u - sum(terms)

    def linearise(self, u: np.ndarray) -> None:
        if not self.linear and self.linearised_at is not None:
            start = self.matrices.start
            del self.matrices
            self.matrices = self._linearised(start, u)

    def jacobian(self, change: np.ndarray) -> np.ndarray:
        return self.matrices.jacobian @ change

    def sizes(self) -> np.ndarray:
        if self.matrices.sizes is None:
            self.matrices.sizes = sizes_of(self.matrices.jacobian, self.slab, self.free)
        return self.matrices.sizes

    def inverse(
        self, r: np.ndarray, weights: np.ndarray, options: Options
    ) -> tuple[np.ndarray, int]:
        kept = self.matrices
        solver = kept.solver or self.slab.solver(kept.jacobian, weights > 0, "space")
        kept.solver = solver if self.linear else None
        result = solver(r, options, None)
        return result.u, result.iterations

    def functions_of_time(self, component: int) -> list[np.ndarray]:
        own = self.dofs.components[component]
        functions = np.zeros((own.space.p + 1, self.dofs.N))
        functions[:, own.dofs] = self.slab.fractions[own.dofs] ** np.arange(len(functions))[:, None]
        return list(functions)

    def advance(
        self,
        start: np.ndarray,
        started: np.ndarray,
        repeats: RepeatedSlabs[Matrices],
        guess: np.ndarray | None,
    ) -> tuple[np.ndarray, SolverStatistics]:
        """From the values at the nodes that are ``started``."""
        slab, terms = self.slab, self.terms
        if self.linear:  # each component at its mean, so that the tolerance ignores a common level
            pairs = zip(self.scalars, self.dofs.components, strict=True)
            means = [np.full(s.dofs.N, s.mean(start[c.dofs], started[c.dofs])) for s, c in pairs]
            extended = self.dofs.joined(means)
        else:
            extended = slab.extend(start, started)
        fixed = self.dofs.joined([walls.values(self.span) for walls in self.dirichlet])
        first = np.where(self.free, extended, fixed)
        slopes = [t for p, _, _ in self.parts for t in (*p.jacobian.values(), *p.across.values())]
        steady = self.linear and is_steady(slopes, terms.parameters, self.data, self.span[0])
        steady = everywhere(slab.comm, steady)

        def build() -> Matrices:
            return self._linearised(self._start_matrix(extended), first)

        matrices = partial(repeats.get, slab, [self.bottom], steady, build)
        self.load, self.matrices = both(self._load, matrices, collective=slab.comm is not None)
        self.load += self.matrices.start @ start
        state, statistics = solve_in_stretches(
            self.solve, first, self.free, self.method.options, guess, slab.fractions, slab.extend
        )
        terms.deliveries.close_slab()
        return state.u, statistics
