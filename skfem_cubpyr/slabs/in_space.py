"""The matrices and loads of a product slab, each in pieces that hold at some times of its step."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csr_matrix

from .._runtime.dependence import TIME
from .._runtime.mpi import everywhere
from ..assembly.assembler import Functions
from ..forms.leaves import LEVEL, SLOPES, Bilinear, Weak
from ..geometry.patches import gauss
from ..geometry.quadrature_domains import Domain
from ..inputs.data import Datum
from ..inputs.loads import Support, clock, middle
from ..linalg.kronecker import Sparse
from ..sources.pulses import pulse_clock
from ..symbolic.formulas import Term, names_in
from .equation import Jump, Where
from .integrator import Integrator, Point, is_steady
from .places import Places

_T = TypeVar("_T")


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


class InSpace:
    """Assembles on a 3D mesh, and keeps what the next step can use.

    ``rule`` is for what changes in time. ``kept`` may come from an earlier reading of the data.
    """

    def __init__(
        self, places: Places, rule: tuple[np.ndarray, np.ndarray], kept: dict[Hashable, Any]
    ) -> None:
        self.places, self.rule, self.comm = places, rule, places.data.comm
        self.kept = kept
        self.earlier: dict[Hashable, Any] = {}
        self._traits: dict[int, tuple[bool, Hashable, set[str]]] = {}  # by the identity of terms
        self._jumps: dict[Jump, csr_matrix] = {}
        self._during: dict[tuple[Support, Datum], tuple[Domain, np.ndarray]] = {}

    def begin(self, point: Point) -> None:
        """Go on to the step of a point. What the step before did not use is dropped."""
        self.point, self._during = point, {}
        self.kept, self.earlier = {}, self.kept

    def at(self, s: float) -> Point:
        start, end = self.point.span
        return replace(self.point, t=start + s * (end - start))

    def _key(self, terms: Mapping[Any, Term]) -> Hashable | None:
        """What settles some terms in this step, unless they change within it."""
        places, span = self.places, self.point.span
        if id(terms) not in self._traits:
            names = names_in(*terms.values())
            steady = is_steady(terms.values(), places.parameters, places.data, middle(span))
            given = tuple(p.key for name, p in places.parameters.items() if name in names)
            self._traits[id(terms)] = everywhere(self.comm, steady), (*terms.items(), given), names
        steady, key, names = self._traits[id(terms)]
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

    def _of_place(self, support: Support, on: Integrator, shape: Datum | None) -> Integrator:
        if shape is None:
            return on
        values = support.values_at(shape, middle(self.point.span))
        return self._reached(on, *support.reached(values))

    def portions(self, where: Where, has_trial: bool) -> list[Piece[Integrator]]:
        """With an integrator for each time."""
        support, on = self.places.of(where, has_trial)
        if where.weight is None or everywhere(self.comm, not len(support.members)):
            return [Piece(s, w, on) for s, w in zip(*(a[:, None] for a in self.rule), strict=True)]
        key = support, where.weight.datum
        if key not in self._during:
            self._during[key] = support.during(where.weight.datum, self.point.span)
        domain, values = self._during[key]
        s, w = (a[:, None] for a in gauss(0, support.n))
        return [Piece(s[k], w[k], self._reached(on, domain, own)) for k, own in enumerate(values)]

    def _pieces(
        self,
        where: Where,
        terms: Mapping[Any, Term],
        has_trial: bool,
        assemble: Callable[[Integrator, Point], _T],
    ) -> list[Piece[_T]]:
        support, on = self.places.of(where, has_trial)
        key, (s, w), shape = self._key(terms), self.rule, None
        if key is not None and where.weight and not everywhere(self.comm, not len(support.members)):
            s, w = gauss(0, max(support.n, 2 * self.places.method.p + 1))
            factors = self._factors(support, where.weight.datum, len(s))
            key, w, shape = (key, w * factors[0], factors[1]) if factors else (None, w, None)
        if key is None:
            parts = self.portions(where, has_trial)
            return [Piece(s, w, assemble(on, self.at(s[0]))) for s, w, on in parts]
        regions = where.weight.regions if where.weight else None
        region = (regions.keys, where.weight.region) if regions and where.weight else None
        whole_key = key, where.wall, where.jump, region, shape and shape.key, support.n

        def make() -> tuple[_T, Datum | None]:
            return assemble(self._of_place(support, on, shape), self.at(0.5)), shape

        value, seen = self._keep(whole_key, make)
        if shape is not None and seen is not None:
            shape.noted(
                np.array([seen.lowest, seen.highest])
                if seen.lowest <= seen.highest
                else np.zeros(0)
            )
        return [Piece(s, w, value)]

    def sparse(self, jump: Jump | None, terms: Bilinear, on: Integrator, point: Point) -> Sparse:
        matrix = on.matrix(terms, point, keep=True)
        if jump is not None:
            if jump not in self._jumps:
                self._jumps[jump] = jump(self.places.dofs)
            matrix = csr_matrix(self._jumps[jump].T @ matrix @ self._jumps[jump])
        if not point.values:
            matrix.eliminate_zeros()
        return Sparse(matrix)

    def matrices(self, where: Where, terms: Bilinear) -> list[Piece[Sparse]]:
        return self._pieces(where, terms, True, partial(self.sparse, where.jump, terms))

    def loads(self, where: Where, terms: Weak) -> list[Piece[np.ndarray]]:
        return self._pieces(where, terms, False, lambda on, point: on.vector(terms, point))
