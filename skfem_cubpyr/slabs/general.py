"""Any equation on slabs of any cells: continuous inside each, with a weak start."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.sparse import csr_matrix

from .._runtime.mpi import everywhere
from .._runtime.threads import both
from ..assembly.assembler import Functions
from ..assembly.dofs import HybridDofs
from ..fields.field import Field
from ..fields.snapshots import Snapshot, trace_of
from ..forms.leaves import LEVEL, NORMAL, Bilinear, Law
from ..geometry.quadrature_domains import collapsed, side_domain
from ..inputs.loads import Span
from ..inputs.walls import Dirichlet
from ..linalg.kronecker import Sparse
from ..linalg.linear import Options
from ..linalg.products import add_within
from ..meshing.slabs import sides_at, time_slack
from ..results.solution import SolverStatistics
from ..symbolic.formulas import names_in
from ..topology.mesh_data import MeshData
from .blocks import Block, Linearised, Scaling, ignores_level
from .discretisation import Discretisation
from .equation import Equation, Key, Label, Where
from .general_history import GeneralSlab, RepeatedSlabs, Slab, Solver
from .hand_over import HandOver, Source, law_at
from .integrator import Integrator, Point, is_steady
from .newton import solve_system
from .places import Places
from .system import Assembled, System
from .walk import Values
from .watching import Solved, Watcher

_FEW_ITERATIONS = 12
_MOST_DRIFT = 64  # of the fields' scales, before a kept solver is made anew


@dataclass
class Matrices:
    """What congruent slabs share. A linear problem keeps its solver too, with its scaling."""

    blocks: list[Block]
    starts: dict[Key, csr_matrix]
    solver: tuple[Solver, Scaling | None] | None = None


def _summed(jacobian: list[Linearised], is_scalar: bool) -> csr_matrix:
    """A scalar's largest matrix is one of cells, whose pattern holds all that couple no further."""

    def matrix(part: Linearised) -> csr_matrix:
        assert isinstance(part.block.matrix, Sparse)
        return part.block.matrix.matrix

    def is_within(part: Linearised) -> bool:
        return is_scalar and not (part.block.key.across or part.block.key.where.jump)

    within = sorted(filter(is_within, jacobian), key=lambda part: -matrix(part).nnz)
    others = [part.through(matrix(part), part.slopes) for part in jacobian if not is_within(part)]
    if len(within) == 1 and within[0].slopes is None:
        others.append(matrix(within[0]))
    elif within:
        first = matrix(within[0])
        others.append(csr_matrix((np.zeros(first.nnz), first.indices, first.indptr), first.shape))
        for part in within:
            add_within(others[-1], matrix(part), part.slopes)
    others.sort(key=lambda A: A.nnz)
    return sum(others[1:], others[0])


def _has_drifted(old: Scaling | None, new: Scaling | None) -> bool:
    if old is None or new is None or not len(old.rows):
        return False
    ratios = new.rows / old.rows
    return bool(ratios.max() > _MOST_DRIFT * ratios.min())


@dataclass
class SlabSolver:
    """The linear systems of one slab."""

    slab: Slab
    kept: Matrices
    is_linear: bool
    iterations: list[int] = field(default_factory=list)  # of each of Newton's steps

    def recalled(self, jacobian: list[Linearised], r: np.ndarray) -> None:
        """A solver that congruent slabs share starts from their solutions by itself."""

    def __call__(
        self,
        jacobian: list[Linearised],
        r: np.ndarray,
        weights: np.ndarray,
        options: Options,
        scaling: Scaling | None,
    ) -> tuple[np.ndarray, int]:
        kept, is_scalar = self.kept.solver, len(self.slab.dofs.components) == 1
        if kept is None or not everywhere(self.slab.comm, not _has_drifted(kept[1], scaling)):
            A = _summed(jacobian, is_scalar)
            A = scaling.of(A) if scaling else A
            # After Newton's first step the error is mostly local, and coarse levels do not pay.
            was_easy = 0 < max(self.iterations, default=0) <= _FEW_ITERATIONS
            is_local = was_easy and options.tol >= 1e-3 and is_scalar and not self.is_linear
            kept = self.slab.solver(A, weights > 0, "none" if is_local else "space"), scaling
            self.kept.solver = kept if self.is_linear else None
        solver, scaling = kept
        result = solver(r * scaling.rows if scaling else r, options, None)
        self.iterations.append(result.iterations)
        return result.u * scaling.columns if scaling else result.u, result.iterations


class OnSlab:
    """An equation's integrals on one slab, which starts on its ``bottom``."""

    def __init__(
        self, equation: Equation, places: Places, point: Point, bottom: np.ndarray
    ) -> None:
        self.equation, self.places, self.point, self.bottom = equation, places, point, bottom
        self.parts = equation.on_any_cells
        self._weighted: dict[tuple, Integrator] = {}

    def integrator(self, where: Where, has_trial: bool) -> Integrator:
        support, on = self.places.of(where, has_trial)
        if where.weight is None:
            return on
        key = support, where.weight.datum
        if key not in self._weighted:
            domain, values = support.loaded(where.weight.datum, self.point.span)
            self._weighted[key] = on.weighted(Functions(domain, self.places.dofs), values)
        return self._weighted[key]

    def _matrix(self, key: Key, terms: Bilinear, point: Point, keep: bool) -> csr_matrix:
        matrix = self.integrator(key.where, True).matrix(terms, point, key.across, keep)
        if key.where.jump is None:
            return matrix
        jump = key.where.jump(self.places.dofs)
        return csr_matrix(jump.T @ matrix @ jump)

    def _starts(self) -> dict[Key, csr_matrix]:
        """The terms of the time derivatives, on the bottom."""
        rule = collapsed(2 * self.places.method.wall_points() - 1)
        sides = Functions(side_domain(self.places.data, rule, self.bottom), self.places.dofs)
        on = Integrator(sides, self.equation.parameters)
        return {
            key: on.matrix({slots: abs(NORMAL[3]) * t for slots, t in terms.items()}, self.point)
            for key, terms in self.equation.starts.items()
        }

    def matrices(self) -> Matrices:
        in_cells = sum(key.where.wall is None for key in self.parts.matrices)
        found = {
            key: self._matrix(key, terms, self.point, in_cells > 1)
            for key, terms in self.parts.matrices.items()
        }
        starts = self._starts()
        for key, start in starts.items():
            if key in found and found[key].nnz and len(self.equation.spaces) == 1:
                add_within(found[key], start)
            else:
                found[key] = found[key] + start if key in found else start
        return Matrices([Block(key, Sparse(matrix)) for key, matrix in found.items()], starts)

    def is_steady(self) -> bool:
        """Whether congruent slabs have the same `matrices`."""
        tables = (*self.parts.matrices.values(), *self.equation.starts.values())
        terms = [term for table in tables for term in table.values()]
        data, span = self.places.data, self.point.span
        steady = LEVEL not in names_in(*terms)
        steady &= is_steady(terms, self.equation.parameters, data, span[0])
        for where, _, _ in self.parts.matrices:
            if where.weight is not None:
                steady &= self.places.support(where, True).is_steady(where.weight.datum, span)
        return everywhere(data.comm, steady)

    def loads(self) -> list[tuple[Label, np.ndarray]]:
        return [
            (where.label, self.integrator(where, False).vector(weak, self.point))
            for where, weak in self.parts.loads.items()
        ]

    def flows(self, values: Mapping[Law, np.ndarray]) -> list[tuple[Label, np.ndarray]]:
        point = replace(self.point, values=values)
        return [
            (where.label, self.integrator(where, True).vector(weak, point))
            for where, weak in self.parts.pointwise.items()
        ]

    def blocks(self, values: Mapping[Law, np.ndarray]) -> list[Block]:
        point = replace(self.point, values=values)
        pairs = self.parts.slopes.items()
        return [Block(key, Sparse(self._matrix(key, terms, point, True))) for key, terms in pairs]


class GeneralStepper:
    """One solution's way over some slabs. ``sources`` gives those on a boundary "initial"."""

    def __init__(
        self,
        equation: Equation,
        method: Discretisation,
        sources: Callable[[MeshData, Span], list[Source]],
        guesses: Sequence[Field],
        watcher: Watcher,
        repeats: RepeatedSlabs[Matrices],
    ) -> None:
        self.equation, self.method, self.sources = equation, method, sources
        self.guesses, self.watcher, self.repeats = guesses, watcher, repeats
        # Of the discontinuous fields, on the slab before.
        self.ends: list[Snapshot | None] = [None] * len(equation.spaces)

    def _hand_over(self, general: GeneralSlab, places: Places) -> HandOver:
        first = general.parts[0]
        sources = self.sources(first.data, first.span)
        if any(self.ends):
            sources = [*sources, Source(self.ends, general.floor)]
        hand_over = HandOver(general.parts, sources, first.span)
        for c, known in enumerate(general.inherited):
            hand_over.prefer(c, known, general.previous[c])
        hand_over.integrate(self.equation, places.method.wall_points())
        return hand_over

    def _guess(self, general: GeneralSlab, dofs: HybridDofs, first: np.ndarray) -> np.ndarray:
        found = zip(self.guesses, general.parts, dofs.components, strict=True)
        return dofs.joined([f.where_defined(p.dofs.doflocs, first[c.dofs]) for f, p, c in found])

    def _started(
        self, slab: Slab, matrices: Matrices, hand_over: HandOver
    ) -> tuple[list[Block], list[tuple[Label, np.ndarray]]]:
        """The blocks with their origins, and the loads of the start."""
        dofs, blocks, found = slab.dofs, [], []
        start, reached = dofs.joined(hand_over.values), dofs.joined(hand_over.reached)
        for block in matrices.blocks:
            key, terms = block.key, self.equation.on_any_cells.matrices.get(block.key, {})
            is_scalar = len(dofs.components) == 1
            has_level = is_scalar and ignores_level(terms) and not key.across
            if has_level or key in matrices.starts:
                used = reached & (slab.whole(block.matrix.sizes) > 0) if is_scalar else reached
                values = law_at(key.law, dofs, start, used)
                block = block._replace(origin=slab.mean(values, used) * has_level)
            if key in matrices.starts:
                found.append((key.where.label, matrices.starts[key] @ (values - block.origin)))
            blocks.append(block)
        for store, defect in hand_over.defects:
            load = np.zeros(dofs.N)
            load[dofs.components[store.test].dofs] = defect
            found.append((store.label, load))
        return blocks, found

    def advance(self, general: GeneralSlab) -> tuple[Values, SolverStatistics]:
        equation, scalars, slab = self.equation, general.parts, general.parts[0]
        data, span, parts = slab.data, slab.span, equation.on_any_cells
        if len(scalars) > 1:
            slab = Slab(HybridDofs(data, equation.layout.element), slab.numbers[:0], span)
        dofs, sides = slab.dofs, data.names.sides
        places = Places(dofs, sides, equation.parameters, self.method)
        hand_over = self._hand_over(general, places)
        self.watcher.begin(places, span, hand_over)
        start, started = dofs.joined(hand_over.values), dofs.joined(hand_over.reached)
        levels = hand_over.means()
        dirichlet = [
            Dirichlet(own, [(sides[wall.name], datum) for wall, datum in walls])
            for own, walls in zip(scalars, equation.dirichlet, strict=True)
        ]
        wall = dofs.joined([walls.wall for walls in dirichlet])
        free = (wall == 0) & ~slab.unused
        is_linear = not (parts.laws or parts.pointwise)
        extended = start if is_linear else slab.extend(start, started)
        # With each component at its mean, the tolerance ignores a common level.
        means = dofs.joined(levels)
        fixed = dofs.joined([walls.values(span) for walls in dirichlet])
        first = np.where(free, extended if parts.pointwise else means, fixed)

        laws = (None, *parts.laws) if parts.pointwise else ()
        values = {law: law_at(law, dofs, extended) for law in laws}
        point = Point(span, values=values, levels=levels)
        on = OnSlab(equation, places, point, np.concatenate([general.floor, sides["initial"]]))
        kept = partial(self.repeats.get, slab, [on.bottom], on.is_steady(), on.matrices)
        loads, matrices = both(on.loads, kept, collective=slab.comm is not None)
        blocks, starts = self._started(slab, matrices, hand_over)
        assembled = Assembled(
            slab,
            1,
            blocks,
            loads + starts,
            on if parts.pointwise else None,
            parts.laws,
            SlabSolver(slab, matrices, is_linear),
            lambda p: slab.fractions ** np.arange(p + 1)[:, None],
        )
        guess = None if is_linear or parts.pointwise else extended
        if self.guesses:
            guess = self._guess(general, dofs, first)
        system = System(equation, assembled, first, free)
        state, statistics = solve_system(system, self.method.options, guess)
        solved = Solved(span, places, slab, system, state, wall)
        u = self.watcher.adjusted(solved, state.values[None])
        self.watcher.end()
        return self._shown(general, dofs, u, np.where(started & free, start, u)), statistics

    def _shown(
        self, general: GeneralSlab, dofs: HybridDofs, u: np.ndarray, started: np.ndarray
    ) -> Values:
        """A continuous field that evolves shows its start, as it does where two slabs meet."""
        shown = []
        for c, (own, part) in enumerate(zip(dofs.components, general.parts, strict=True)):
            keeps = own.space.continuous and c in self.equation.evolving
            shown.append((started if keeps else u)[own.dofs])
            if not own.space.continuous:
                top = sides_at(part.data, part.span[1], 1e3 * time_slack(part.span))[0]
                self.ends[c] = trace_of(part.dofs, top).snapshot(u[own.dofs])
        return shown
