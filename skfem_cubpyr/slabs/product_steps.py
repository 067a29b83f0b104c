"""The equations of the steps on one 3D mesh: its matrices times those of the time scheme."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._runtime.mpi import everywhere, summed
from ..assembly.dofs import HybridDofs
from ..assembly.probes import probe_matrix
from ..element.slots import VALUE
from ..forms.leaves import RATES, SECOND_RATE, Bilinear, Law
from ..geometry.locate import locate
from ..geometry.patches import gauss
from ..geometry.quadrature_domains import Domain, Rule, side_domain
from ..inputs.integrals import clock
from ..inputs.loads import Span
from ..inputs.walls import Dirichlet
from ..linalg.kronecker import Kronecker, Sparse
from ..linalg.shared import SharedDofs
from ..linalg.unknowns import FreeNodes
from ..meshing.extrusion import Extrusion
from ..meshing.motion import Motion
from ..results.unknowns import scalar_element
from .blocks import Block, ignores_level
from .discretisation import Discretisation
from .equation import SWEPT, AtPoint, Equation, Key, Label, Where
from .growth import growth
from .hand_over import law_at
from .in_space import InSpace, Piece, are_same
from .integrator import Integrator, Point, is_steady
from .moving_cells import swept_sides
from .places import Places
from .schemes import Scheme
from .stage_solver import StageSolver
from .system import Assembled


def _by_order(terms: Bilinear) -> dict[int, Bilinear]:
    """By the order of the trial function's time derivative, which is taken off."""
    found: dict[int, Bilinear] = defaultdict(dict)
    for (test, (c, slot)), term in terms.items():
        order = 2 if slot == SECOND_RATE else int(slot in RATES)
        found[order][test, (c, VALUE if order == 2 else RATES.get(slot, slot))] = term
    return found


class ProductSteps:
    """The steps of one equation on one 3D mesh, with all that they share.

    Those ``before``, of an earlier reading or on a smaller mesh, pass on what has not changed.
    """

    shared: SharedDofs
    scalars: list[SharedDofs]
    space: InSpace
    solver: StageSolver

    def __init__(
        self,
        equation: Equation,
        method: Discretisation,
        scheme: Scheme,
        extrusion: Extrusion,
        times: np.ndarray,
        before: "ProductSteps | None" = None,
    ) -> None:
        solid, motion = extrusion.solid, extrusion.motion
        self.equation, self.method, self.scheme, self.solid = equation, method, scheme, solid
        self.slides = motion and motion.slides  # or None, if the mesh stands
        earlier = before if before is not None and before.solid is solid else None
        data = solid.section
        for given in equation.parameters.values():
            given.regions.of(data)
        sides = equation.sides(data)
        if motion and not motion.slides:
            sides[SWEPT] = swept_sides(data)
        self.shared = (
            earlier.shared if earlier else SharedDofs(HybridDofs(data, equation.layout.element))
        )
        self.dofs = self.shared.dofs
        self.scalars = earlier.scalars if earlier else self._scalars()
        self.dirichlet = [
            Dirichlet(scalar, [(sides[wall.name], datum) for wall, datum in walls])
            for scalar, walls in zip(self.scalars, equation.dirichlet, strict=True)
        ]
        self.wall = self.dofs.joined([walls.wall for walls in self.dirichlet])
        self.free = self.wall == 0
        self.places = Places(self.dofs, sides, equation.parameters, method, motion)
        is_alike = earlier is not None and earlier.slides == self.slides
        is_alike = is_alike and earlier is not None and earlier.has_walls(sides, self.wall)
        self.space = InSpace(
            self.places, scheme.rule, earlier.space.kept if earlier and is_alike else {}
        )
        if before is not None and before.slides is None and self.slides is None:
            regions = [given.regions for given in equation.parameters.values()]
            grown = growth(before.dofs, self.dofs, regions)
            self.space.grown = grown and (grown, before.space.kept)
        if earlier and is_alike:
            self.solver = earlier.solver
            self.solver.is_read_anew = True
        else:
            is_rough = method.is_rough or motion is not None
            nodes = FreeNodes(self.shared, self.free, equation.is_definite, is_rough)
            last = None if before is None else before.solver
            self.solver = StageSolver(nodes, scheme, np.diff(times), last)
        self.parts = equation.on_product
        if motion is not None:
            t = float(extrusion.times[0])
            steady = partial(is_steady, parameters=equation.parameters, data=motion.at(t), t=t)
            stores = (s for s in equation.stores if everywhere(data.comm, steady([s.density])))
            self.parts = equation.on_moving(tuple(stores), motion.slides)
        self.matrices, self.slopes = (
            [(key, *item) for key, terms in table.items() for item in _by_order(terms).items()]
            for table in (self.parts.matrices, self.parts.slopes)
        )
        self.laws = self.parts.laws
        self.deltas = [self._delta(point) for point in equation.points]
        self.free_stages = np.tile(self.free, len(scheme.weights))
        self._dt = np.inf
        self._domains: dict[tuple[Rule, bytes], Domain] = {}
        self._blocks: dict[tuple[Key, int], tuple[list[Piece[Sparse]], Block, Kronecker]] = {}

    def _scalars(self) -> list[SharedDofs]:
        spaces = self.equation.spaces
        if len(spaces) == 1:
            return [self.shared]
        own = {
            s: SharedDofs(HybridDofs(self.dofs.data, scalar_element(s)))
            for s in dict.fromkeys(spaces)
        }
        return [own[space] for space in spaces]

    def _delta(self, point: AtPoint) -> np.ndarray:
        cells, y = locate(self.dofs.data, point.place)
        holders = summed(self.shared.comm, cells[0] >= 0)
        if not holders:
            raise point.refusal()
        probe = probe_matrix(self.dofs, cells[cells >= 0], y[:, cells >= 0])
        return probe.toarray().sum(axis=0) / holders

    def serves(self, equation: Equation, method: Discretisation, extrusion: Extrusion) -> bool:
        slides = extrusion.move and extrusion.move.slides
        is_same = self.solid is extrusion.solid and self.equation is equation
        return is_same and self.slides == slides and self.method == method

    def follow(self, motion: Motion | None, span: Span) -> None:
        """Go on to a step, in which the mesh has a part of some motion."""
        self.places.motion = motion = motion and motion.on(np.array(span))
        if motion is not None and not motion.slides:
            s = np.union1d([0, 0.5], self.scheme.test.nodes)
            motion.check((1 - s) * span[0] + s * span[1])

    def has_walls(self, sides: Mapping[str, np.ndarray], wall: np.ndarray) -> bool:
        own = self.places.sides
        same = own.keys() == sides.keys() and all(np.array_equal(own[k], sides[k]) for k in own)
        return everywhere(self.shared.comm, same and np.array_equal(wall, self.wall))

    def on_walls(self, span: Span, s: float) -> np.ndarray:
        t = (1 - s) * span[0] + s * span[1]
        section = self.places.at(t)
        return self.dofs.joined([walls.values(span, t, section) for walls in self.dirichlet])

    @cached_property
    def outer(self) -> np.ndarray:
        return self.solid.section_sides(self.solid.outer)

    def sides(self, rule: Rule, sides: np.ndarray) -> Domain:
        """A domain that later steps will ask for again."""
        key = rule, sides.tobytes()
        if key not in self._domains:
            self._domains[key] = side_domain(self.dofs.data, rule, sides)
        return self._domains[key]

    def at_last_stage(self, where: Where, has_trial: bool) -> Integrator:
        """With the weight that the equation of the step's last stage has."""
        pieces, scheme = self.space.weighted(where, has_trial), self.scheme
        shares = [self.tested(piece, 1.0)[-1].sum() / scheme.weights[-1] for piece in pieces]
        weights = [1.0 if piece.value.weight is None else piece.value.weight for piece in pieces]
        on = pieces[-1].value
        weight = sum(map(np.multiply, shares, weights)) * np.ones((1, len(on.on.domain)))
        t = self.space.at(scheme.test.nodes[-1]).t
        return replace(on, weight=weight).moved(self.places.motion, t or 0.0)

    def tested(self, piece: Piece, dt: float) -> np.ndarray:
        """The factors of a term's values at a piece's times, in the equation of each stage."""
        return dt * self.scheme.tests(piece.s).T * piece.w

    def block(
        self, key: Key, order: int, pieces: list[Piece[Sparse]], dt: float
    ) -> tuple[Block, Kronecker]:
        """Of a term with a time derivative of some order; and its matrix on the state."""
        on_stages, on_state = [], []
        for piece in pieces:
            of_changes, of_state = self.scheme.trial(piece.s, order, dt)
            tested = self.tested(piece, dt)
            on_stages.append((tested @ of_changes, piece.value))
            if not order:  # which acts on the stages themselves, and not on their changes
                of_state = of_state - np.outer(of_changes.sum(axis=1), np.eye(of_state.shape[1])[0])
            rounding = 0.0 if order else 1e-12 * abs(tested @ of_changes).max()
            if abs(tested @ of_state).max() > rounding:
                on_state.append((tested @ of_state, piece.value))
        shares = tuple(float(piece.w.sum()) for piece in pieces)
        return Block(key, Kronecker(on_stages), 0.0, order, shares), Kronecker(on_state)

    def _length(self, span: Span) -> float:
        """That of the step before, if only the rounding of its times tells them apart."""
        dt = span[1] - span[0]
        if abs(dt - self._dt) > min(2 * np.spacing(max(map(abs, span))), 1e-12 * dt):
            self._dt, self._blocks = dt, {}
        return self._dt

    def _kept_block(
        self, key: Key, order: int, pieces: list[Piece[Sparse]]
    ) -> tuple[Block, Kronecker]:
        kept = self._blocks.get((key, order))
        if kept is None or not are_same(kept[0], pieces):
            kept = self._blocks[key, order] = pieces, *self.block(key, order, pieces, self._dt)
        return kept[1:]

    def _level(self, law: Law, start: np.ndarray) -> np.ndarray:
        """A law of each component's mean. A moving mesh conserves the difference from that."""
        return law_at(law, self.dofs, self.dofs.joined(self.means(start)))

    def means(self, u: np.ndarray) -> np.ndarray:
        pairs = zip(self.scalars, self.dofs.components, strict=True)
        return np.array([own.mean(u[c.dofs], np.ones(own.dofs.N, bool)) for own, c in pairs])

    def _conserving(
        self, key: Key, terms: Bilinear, pieces: list[Piece[Sparse]], start: np.ndarray
    ) -> tuple[Block, np.ndarray, float]:
        """Of a store on a moving mesh: W (M H − M₀ H₀), where H is counted from its level.

        The block acts on H − H₀, and a load has the rest. The number is what the domain gains of
        the level, which is both carried and stored.
        """
        scheme, where = self.scheme, key.where
        X = scheme.weights[:, None] * scheme.rates
        factors, changing = [], []
        for s, _, M in pieces:
            factors.append((X * np.isin(scheme.test.nodes, s), M))
            if len(s) < len(X):
                changing.append(factors[-1])
        shares = tuple(float(piece.w.sum()) for piece in pieces)
        level = self._level(key.law, start)

        def gain(H: np.ndarray) -> np.ndarray:
            """W (M − M₀) H."""
            now = sum(np.outer(own.sum(axis=1), M @ H) for own, M in changing)
            return (now - np.outer(X.sum(axis=1), self.space.at_start(where, terms, H))).ravel()

        used = self.shared.whole(np.sum([M.sizes for _, M in factors], axis=0)) > 0
        H = law_at(key.law, self.dofs, start, used if len(self.scalars) == 1 else None)
        block = Block(key, Kronecker(factors), np.tile(H, len(X)), 1, shares)
        return block, -gain(H - level), 0.0 if self.slides else float(gain(level).sum())

    def _origin(
        self, key: Key, order: int, terms: Bilinear, pieces: list[Piece[Sparse]], start: np.ndarray
    ) -> np.ndarray | float:
        is_scalar, stages = len(self.scalars) == 1, len(self.scheme.weights)
        if key.where.is_conserved and not order:
            return np.tile(self._level(key.law, start), stages)
        if order and key.law is None:
            return np.tile(start, stages)
        if not (order or (is_scalar and ignores_level(terms))):
            return 0.0
        used = self.shared.whole(np.sum([piece.value.sizes for piece in pieces], axis=0)) > 0
        values = law_at(key.law, self.dofs, start, used if is_scalar else None)
        if order:
            return np.tile(values, stages)
        return self.shared.mean(values, used)

    def assembled(self, span: Span, state: np.ndarray) -> Assembled:
        dt, stages, dofs = self._length(span), len(self.scheme.weights), self.dofs
        levels = self.means(state[0]) if self.equation.reads_levels else None
        self.space.begin(Point(span, levels=levels))
        blocks, loads, passed = [], [], []
        for key, order, terms in self.matrices:
            pieces = self.space.matrices(key.where, terms)
            if key.where.is_conserved and order:
                block, load, swept = self._conserving(key, terms, pieces, state[0])
                blocks.append(block)
                loads.append((key.where.label, load))
                passed += [(key.where.label, -swept), (self.equation.carried, swept)]
                continue
            origin = self._origin(key, order, terms, pieces, state[0])
            block, on_state = self._kept_block(key, order, pieces)
            blocks.append(block._replace(origin=origin))
            if on_state.factors:
                known = state if order else state - origin
                loads.append((key.where.label, -(on_state @ known.ravel())))
        for where, weak in self.parts.loads.items():
            pieces_of_load = self.space.loads(where, weak)
            in_stages = np.array([self.tested(piece, dt).sum(axis=1) for piece in pieces_of_load])
            vectors = np.array([piece.value for piece in pieces_of_load])
            loads.append((where.label, (in_stages.T @ vectors).ravel()))
        s, w = gauss(0, self.method.p + 2)
        for point, delta in zip(self.equation.points, self.deltas, strict=True):
            signal = Piece(s, w * clock(point.signal, point.place, span, len(s)), delta)
            loads.append((None, np.outer(self.tested(signal, dt).sum(axis=1), delta).ravel()))
        pointwise = None
        if self.parts.pointwise:
            start = {law: law_at(law, dofs, state[0]) for law in (None, *self.laws)}
            pointwise = _Pointwise(self, dt, start)
        self.solver.begin(span, blocks, not (self.laws or pointwise))
        in_time = partial(np.kron, np.eye(stages), np.ones(dofs.N))
        return Assembled(
            self.shared,
            stages,
            blocks,
            loads,
            pointwise,
            self.laws,
            self.solver,
            lambda _: in_time(),
            passed,
        )


@dataclass
class _Pointwise:
    """By collocation, or at the times of a weight's values. ``start`` has each law at the start."""

    steps: ProductSteps
    dt: float
    start: dict[Law, np.ndarray]

    def _point(self, piece: Piece[Integrator], values: Mapping[Law, np.ndarray]) -> Point:
        scheme = self.steps.scheme
        changes = {
            law: u.reshape(-1, self.steps.dofs.N) - self.start[law] for law, u in values.items()
        }
        of_value, of_rate = (scheme.trial(piece.s, order, self.dt)[0][0] for order in (0, 1))
        return replace(
            self.steps.space.at(piece.s[0]),
            values={law: self.start[law] + of_value @ change for law, change in changes.items()},
            rates={law: of_rate @ change for law, change in changes.items()},
        )

    def flows(self, values: Mapping[Law, np.ndarray]) -> list[tuple[Label, np.ndarray]]:
        steps, found = self.steps, []
        for where, weak in steps.parts.pointwise.items():
            for piece in steps.space.portions(where, True):
                vector = piece.value.vector(weak, self._point(piece, values))
                found.append((where.label, np.outer(steps.tested(piece, self.dt), vector).ravel()))
        return found

    def blocks(self, values: Mapping[Law, np.ndarray]) -> list[Block]:
        steps, found = self.steps, []
        for key, order, terms in steps.slopes:
            sparse = partial(steps.space.sparse, key.where.jump, terms)
            portions = steps.space.portions(key.where, True)
            pieces = [Piece(p.s, p.w, sparse(p.value, self._point(p, values))) for p in portions]
            found.append(steps.block(key, order, pieces, self.dt)[0])
        return found
