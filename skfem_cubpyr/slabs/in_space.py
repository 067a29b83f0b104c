"""The matrices and loads of a product slab, each in pieces that hold at some times of its step."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csr_matrix

from .._runtime.dependence import TIME
from .._runtime.mpi import everywhere, gathered
from ..assembly.assembler import Functions
from ..forms.leaves import LEVEL, MESH_VELOCITY, SLOPES, UNKNOWN, Bilinear, Weak, added
from ..geometry.patches import gauss
from ..geometry.quadrature_domains import Domain
from ..inputs.data import Datum
from ..inputs.integrals import clock
from ..inputs.loads import Support, middle
from ..inputs.properties import Property
from ..linalg.kronecker import Sparse
from ..meshing.motion import CARRIED, OTHER, STANDS
from ..sources.pulses import pulse_clock
from ..symbolic.formulas import Leaf, NotLinearError, Term, linear_parts, names_in
from .equation import Jump, Where
from .growth import Growth
from .integrator import Integrator, Point, is_steady
from .moving_cells import MovingCells
from .places import Places

_T = TypeVar("_T")
_S = TypeVar("_S", float, np.ndarray)
_Assemble = Callable[[Mapping[Any, Term], Integrator, Point], _T]


class Piece(NamedTuple, Generic[_T]):
    """∫ term · g dt over a unit step is the sum over its pieces of ``value · Σ w g(s)``."""

    s: np.ndarray
    w: np.ndarray
    value: _T


def are_same(first: list[Piece], second: list[Piece]) -> bool:
    return len(first) == len(second) and all(
        a.value is b.value and a.s.tobytes() == b.s.tobytes() and a.w.tobytes() == b.w.tobytes()
        for a, b in zip(first, second, strict=True)
    )


def _by_velocity(
    terms: Mapping[Any, Term], parameters: Mapping[str, Property]
) -> dict[Leaf | None, dict] | None:
    """The factors of the mesh's velocity and the rest, if a translation keeps those."""
    names = names_in(*terms.values())
    if "x" in names or any(given.varies for name, given in parameters.items() if name in names):
        return None
    found: dict[Leaf | None, dict] = defaultdict(dict)
    try:
        for slots, term in terms.items():
            for leaf, factor in linear_parts(term, MESH_VELOCITY.__contains__).items():
                found[leaf][slots] = factor
    except NotLinearError:
        return None
    return found


class InSpace:
    """Assembles on a 3D mesh, and keeps what the next step can use.

    ``rule`` is for what changes in time. ``kept`` may come from an earlier reading of the data.
    """

    def __init__(
        self, places: Places, rule: tuple[np.ndarray, np.ndarray], kept: dict[Hashable, Any]
    ) -> None:
        self.places, self.rule, self.comm = places, rule, places.data.comm
        self.kept = kept
        self.cells: MovingCells | None = None  # if they move
        self.grown: tuple[Growth, dict[Hashable, Any]] | None = None  # from a mesh that kept those
        self.earlier: dict[Hashable, Any] = {}
        # By the identity of some terms: whether they are steady, their key, and the names in them.
        self._about: dict[int, tuple[bool, Hashable, set[str]]] = {}
        self._by_velocity: dict[int, dict[Leaf | None, dict] | None] = {}
        self._jumps: dict[Jump, csr_matrix] = {}
        self._during: dict[tuple[Support, Datum], tuple[Domain, np.ndarray, float]] = {}

    def begin(self, point: Point) -> None:
        """Go on to the step of a point. What the step before did not use is dropped."""
        motion = self.places.motion
        if motion and not everywhere(self.comm, self.cells and self.cells.serve(motion)):
            self.cells, self.kept = MovingCells(motion), {}
        if self.kept:
            self.grown = None
        self.point, self._during = point, {}
        self.kept, self.earlier = {}, self.kept

    def _time(self, s: _S) -> _S:
        start, end = self.point.span
        return (1 - s) * start + s * end

    def at(self, s: float) -> Point:
        return replace(self.point, t=self._time(s))

    def _key(self, terms: Mapping[Any, Term]) -> Hashable | None:
        """What settles some terms in this step, unless they change within it."""
        places, span = self.places, self.point.span
        if id(terms) not in self._about:
            names = names_in(*terms.values())
            steady = is_steady(terms.values(), places.parameters, places.data, middle(span))
            given = tuple(p.key for name, p in places.parameters.items() if name in names)
            self._about[id(terms)] = everywhere(self.comm, steady), (*terms.items(), given), names
        steady, key, names = self._about[id(terms)]
        if names & {"h", "h_t", SLOPES.name}:
            key = key, f"{span[1] - span[0]:.9e}"
        if LEVEL in names:
            key = key, np.asarray(self.point.levels).tobytes()
        return key if steady else None

    def _keep(self, key: Hashable, make: Callable[[], _T]) -> _T:
        if key not in self.kept:
            self.kept[key] = self.earlier.pop(key) if key in self.earlier else make()
        return self.kept[key]

    def _factors(
        self, support: Support, datum: Datum, n: int
    ) -> tuple[np.ndarray, Datum | None] | None:
        """Its values at n Gauss times and a function of the place, if it is such a product."""
        span, t = self.point.span, middle(self.point.span)
        if datum.beam is not None:
            return None
        if datum.pulsed is not None and support.is_steady(datum.pulsed[1], span):
            return pulse_clock(datum.pulsed[0], span, n), datum.pulsed[1]
        if support.is_steady(datum, span):
            return np.ones(n), datum
        in_time, in_space = datum.separated or (datum, None)
        if in_space is None and not support.reads_only(datum, TIME, t):
            return None
        return clock(in_time, support.any_place(), span, n), in_space

    def _reached(self, on: Integrator, domain: Domain, values: np.ndarray) -> Integrator:
        return on.weighted(Functions(domain, self.places.dofs), values)

    def _hidden(self, datum: Datum, values: np.ndarray) -> float:
        """A datum's peak while it was integrated, over that of its values for a rule."""
        peaks = np.max(gathered(self.comm, (datum.peak, abs(values).max(initial=0))), axis=0)
        return 1.0 if datum.beam or datum.pulsed or not peaks[1] else float(peaks[0] / peaks[1])

    def _of_place(self, where: Where, has_trial: bool, shape: Datum | None) -> Integrator:
        """Weighted by a function of the place."""
        support, on = self.places.of(where, has_trial)
        if shape is None:
            return on

        def make() -> Integrator:
            shape.peak = 0.0
            values = support.values_at(shape, middle(self.point.span))
            weighted = self._reached(on, *support.reached(values))
            return replace(weighted, hidden=self._hidden(shape, values))

        return self._keep((support, shape), make)

    def _separated(
        self, where: Where, has_trial: bool
    ) -> tuple[np.ndarray, np.ndarray, Datum | None] | None:
        """A rule in time and a function of the place whose product a weight is, if it is one."""
        support = self.places.support(where, has_trial)
        if where.weight is None or everywhere(self.comm, not len(support.members)):
            return *self.rule, None
        s, w = gauss(0, max(support.n, 2 * self.places.method.p + 1))
        factors = self._factors(support, where.weight.datum, len(s))
        return factors and (s, w * factors[0], factors[1])

    def weighted(self, where: Where, has_trial: bool) -> list[Piece[Integrator]]:
        """`portions`, or one piece that serves for them."""
        separated = None if self.places.motion else self._separated(where, has_trial)
        if separated is None:
            return self.portions(where, has_trial)
        return [Piece(*separated[:2], self._of_place(where, has_trial, separated[2]))]

    def portions(self, where: Where, has_trial: bool) -> list[Piece[Integrator]]:
        """With an integrator for each time."""
        support, on = self.places.of(where, has_trial)
        if where.weight is None or everywhere(self.comm, not len(support.members)):
            return self._at_rule(on)
        datum = where.weight.datum
        if (support, datum) not in self._during:
            datum.peak = 0.0
            domain, values = support.during(datum, self.point.span, self.places.motion)
            self._during[support, datum] = domain, values, self._hidden(datum, values)
        domain, values, hidden = self._during[support, datum]
        on = replace(on, hidden=hidden)
        s, w = (a[:, None] for a in gauss(0, support.n))
        reached = (self._reached(on, domain, own) for own in values)
        return [Piece(s[k], w[k], self._moved(own, s[k, 0])) for k, own in enumerate(reached)]

    def _moved(self, on: Integrator, s: float) -> Integrator:
        return on.moved(self.places.motion, self._time(s))

    def _at_rule(self, on: Integrator) -> list[Piece[Integrator]]:
        pairs = zip(*(a[:, None] for a in self.rule), strict=True)
        return [Piece(s, w, self._moved(on, s[0])) for s, w in pairs]

    def _assembled(
        self, parts: list[Piece[Integrator]], terms: Mapping[Any, Term], assemble: _Assemble[_T]
    ) -> list[Piece[_T]]:
        return [Piece(s, w, assemble(terms, on, self.at(s[0]))) for s, w, on in parts]

    def _on_moving(
        self,
        where: Where,
        terms: Mapping[Any, Term],
        has_trial: bool,
        assemble: _Assemble[_T],
    ) -> list[Piece[_T]]:
        """Cells that stand, or are carried along, are assembled once where the terms allow that."""
        on, key, (s, w) = self.places.of(where, has_trial)[1], self._key(terms), self.rule
        cells, motion = self.cells, self.places.motion
        assert cells is not None and motion is not None
        if id(terms) not in self._by_velocity:
            self._by_velocity[id(terms)] = _by_velocity(terms, self.places.parameters)
        by_velocity, found = self._by_velocity[id(terms)], []
        rigid: tuple[int, ...] = (STANDS,) if by_velocity is None else (STANDS, CARRIED)
        by_leaf = by_velocity or {None: dict(terms)}
        if key is None:
            rigid, by_leaf = (), {}
        velocity = cells.velocity(motion, self._time(s))
        for leaf, own in by_leaf.items():
            part = cells.part(on, *rigid) if leaf is None else cells.part(on, CARRIED)
            factors = w if leaf is None else w * velocity[leaf.entry]
            if part is not None and factors.any():
                unmoving = replace(self._moved(part, 0.0), velocities=None)
                make = partial(assemble, own, unmoving, self.at(0.5))
                found.append(Piece(s, factors, self._keep((key, where, leaf), make)))
        others = cells.part(on, *(kind for kind in (STANDS, CARRIED, OTHER) if kind not in rigid))
        if others or not found:
            found += self._assembled(self._at_rule(others or on), terms, assemble)
        return found

    def _place(self, where: Where, has_trial: bool, shape: Datum | None) -> Hashable:
        """What settles an integral besides its terms."""
        weight, region = where.weight, None
        if weight and weight.regions:
            region = tuple(weight.regions.keys or ()), weight.region
        points = self.places.support(where, has_trial).n
        return where.wall, where.jump, region, shape and shape.key, points

    def _pieces(
        self,
        where: Where,
        terms: Mapping[Any, Term],
        has_trial: bool,
        assemble: _Assemble[_T],
    ) -> list[Piece[_T]]:
        if self.places.motion is not None and where.weight is None:
            return self._on_moving(where, terms, has_trial, assemble)
        key = None if self.places.motion else self._key(terms)
        separated = None if key is None else self._separated(where, has_trial)
        if separated is None:
            return self._assembled(self.portions(where, has_trial), terms, assemble)
        s, w, shape = separated

        def make() -> tuple[_T, Datum | None]:
            return assemble(terms, self._of_place(where, has_trial, shape), self.at(0.5)), shape

        value, seen = self._keep((key, self._place(where, has_trial, shape)), make)
        if shape is not None and seen is not None and seen.lowest <= seen.highest:
            shape.noted(np.array([seen.lowest, seen.highest]))
        return [Piece(s, w, value)]

    def sparse(self, jump: Jump | None, terms: Bilinear, on: Integrator, point: Point) -> Sparse:
        matrix = on.matrix(terms, point, keep=True)
        if jump is not None:
            if jump not in self._jumps:
                self._jumps[jump] = jump(self.places.dofs)
            matrix = csr_matrix(self._jumps[jump].T @ matrix @ self._jumps[jump])
        if not (point.values or self.places.motion):
            matrix.eliminate_zeros()
        return Sparse(matrix)

    def _extend(self, where: Where, terms: Bilinear) -> None:
        """Keep the smaller mesh's matrix of these terms, if it had one, with the new cells."""
        assert self.grown is not None
        growth, kept = self.grown
        key = self._key(terms), self._place(where, True, None)
        if key in kept:
            on = self.places.of(where, True)[1]
            on = on.only(np.flatnonzero(growth.is_new[on.on.domain.cells]))
            of_new_cells = on.matrix(terms, self.at(0.5))
            old = kept.pop(key)[0]
            self.kept[key] = Sparse(growth.extended(old.matrix, of_new_cells)), None

    def matrices(self, where: Where, terms: Bilinear) -> list[Piece[Sparse]]:
        if self.grown and where.wall is None and where.weight is None:
            self._extend(where, terms)
        return self._pieces(where, terms, True, partial(self.sparse, where.jump))

    def at_start(self, where: Where, terms: Bilinear, u: np.ndarray) -> np.ndarray:
        """The product of u with the matrix at the step's start, where `matrices` has one a time."""
        assert self.cells is not None
        on = self.places.of(where, True)[1]
        is_carried = self._by_velocity[id(terms)] is not None
        others = self.cells.part(on, OTHER, *([] if is_carried else [CARRIED]))
        if others is None:
            return np.zeros(len(u))
        weak = added(*({v: t * Leaf(UNKNOWN, trial)} for (v, trial), t in terms.items()))
        return self._moved(others, 0.0).vector(weak, replace(self.at(0.0), values={None: u}))

    def loads(self, where: Where, terms: Weak) -> list[Piece[np.ndarray]]:
        return self._pieces(where, terms, False, lambda own, on, point: on.vector(dict(own), point))
