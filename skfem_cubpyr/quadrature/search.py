"""Search for small symmetric rules: ``python -m skfem_cubpyr.quadrature --help``.

A rule with many orbits comes from non-negative least squares. Elimination then removes or shrinks
one orbit at a time, and hopping perturbs the orbits under a cap of one point less than the best.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import product

import numpy as np
from scipy.optimize import nnls

from ..reference.shape import Shape
from .collapsed import collapsed_rule
from .fitting import SOLVED, Draft, Fitter
from .symmetric import SymmetricRule, size

_HOPS = 150  # between restarts
_TEMPERATURE = 0.4


class Search:
    """A seeded search for rules of one strength on one cell."""

    def __init__(self, shape: Shape, degree: int, seed: int = 0, interior: bool = True) -> None:
        self.fit = Fitter(shape, degree, interior)
        self.rng = np.random.default_rng(seed)
        self.ntypes = len(self.fit.types)
        self.nequations = len(self.fit.moments.target)
        self.unknowns = np.array([kind.freedom + 1 for kind in self.fit.types])
        self.subsets = np.array(list(product((False, True), repeat=self.ntypes)))
        spans = []
        for kind in range(self.ntypes):
            values = self._values(self._random(np.full(4 * self.nequations, kind)))
            U, singular, _ = np.linalg.svd(values / np.linalg.norm(values, axis=0), False)
            spans.append(U[:, singular > 1e-10])
        stacked = (np.hstack([spans[i] for i in np.flatnonzero(s)]) for s in self.subsets[1:])
        self.ranks = np.array([0, *(np.linalg.matrix_rank(U, 1e-5) for U in stacked)])

    def _values(self, draft: Draft) -> np.ndarray:
        return self.fit.moments.values(self.fit.natural(draft))

    def _random(self, kinds: np.ndarray) -> Draft:
        params = self.rng.uniform(size=(len(kinds), self.fit.nz))
        params[:, : self.fit.nz - (self.fit.shape.m in (1, 2))] **= 1.5
        params = self.fit.lower + params * (self.fit.upper - self.fit.lower)
        return Draft(kinds, params, np.zeros(len(kinds)))

    def _shortfall(self, draft: Draft) -> int:
        """How many equations the unknowns cannot match, given what each orbit type can see."""
        unknowns = np.bincount(draft.kinds, minlength=self.ntypes) * self.unknowns
        return int(self.nequations - (self.ranks + ~self.subsets @ unknowns).min())

    def _fresh(self) -> Draft:
        odds = self.fit.sizes ** -self.rng.uniform(0, 1)
        pool = self._random(self.rng.choice(self.ntypes, 14 * self.nequations, p=odds / odds.sum()))
        with suppress(RuntimeError):
            weights = nnls(self._values(pool), self.fit.moments.target)[0]
            return Draft(pool.kinds, pool.params, weights).only(weights > 0)
        return pool.only(np.arange(self.nequations))

    def _reductions(self, draft: Draft) -> list[Draft]:
        """Drafts with one orbit removed or projected onto a smaller type, the likeliest first."""
        values = self._values(draft)
        z = self.fit.natural(draft)
        matter = draft.weights * np.linalg.norm(values, axis=0)
        scored = []
        for i, kind in enumerate(draft.kinds):
            rest = draft.only(np.arange(len(draft.kinds)) != i)
            if len(rest.kinds):
                scored.append((matter[i] / self.fit.sizes[kind], rest))
            for smaller in np.flatnonzero(self.fit.sizes < self.fit.sizes[kind]).tolist():
                params, gap = self.fit.project(z[:, i], smaller)
                moved = Draft(np.array([smaller]), params[None], draft.weights[i : i + 1])
                saved = self.fit.sizes[kind] - self.fit.sizes[smaller]
                scored.append((matter[i] * 4 * gap / saved, rest.plus(moved)))
        scores = np.array([score for score, _ in scored]) * self.rng.lognormal(0, 0.7, len(scored))
        return [scored[i][1] for i in np.argsort(scores)]

    def _added(self, draft: Draft) -> Draft:
        """The draft with the random orbit of one type that best matches its residual."""
        odds = self.fit.sizes**-0.5
        pool = self._random(np.full(40, self.rng.choice(self.ntypes, p=odds / odds.sum())))
        values = self._values(pool)
        norms = np.linalg.norm(values, axis=0)
        gain = -self.fit.residual(draft) @ values / norms
        pool = Draft(pool.kinds, pool.params, np.maximum(gain / norms, 1e-5))
        return draft.plus(pool.only(np.array([gain.argmax()])))

    def _hopped(self, draft: Draft, cap: int) -> Draft | None:
        """A neighbour with at most ``cap`` points whose unknowns can match the equations."""
        for _ in range(self.rng.integers(0, 3)):
            draft = self._added(draft)
        for moves in range(12):
            if self.fit.npoints(draft) > cap or (moves == 0 and self.rng.random() < 0.5):
                options = self._reductions(draft)[:12]
                if not options:
                    return None
                draft = min(options, key=self._shortfall)
            elif self._shortfall(draft) > 0:
                draft = self._added(draft)
            else:
                return draft
        return None

    def _attempts(self, start: Draft | None) -> Iterator[tuple[Draft, float]]:
        """Every solve of an endless search, with its squared residual."""
        while True:
            draft, error = self.fit.solve(self._fresh() if start is None else start)
            start = None
            yield draft, error
            shrunk = error < SOLVED
            while shrunk:
                shrunk = False
                for option in [d for d in self._reductions(draft) if self._shortfall(d) <= 0][:25]:
                    trial, trial_error = self.fit.solve(option)
                    yield trial, trial_error
                    if trial_error < SOLVED:
                        draft, shrunk = trial, True
                        break
            cap = self.fit.npoints(draft) - 1
            level = np.inf
            for _ in range(min(_HOPS, 2 * self.nequations)):
                neighbour = self._hopped(draft, cap)
                if neighbour is None:
                    continue
                trial, error = self.fit.solve(neighbour)
                yield trial, error
                if error < SOLVED:
                    start = trial
                    break
                if np.log(error + 3e-4) < level + self.rng.exponential(_TEMPERATURE):
                    draft = trial
                    level = np.log(error + 3e-4)

    def finish(self, draft: Draft) -> SymmetricRule:
        """Pull a solved draft away from the boundary as far as it stays solved, and polish it."""
        if self.fit.interior:
            for margin in (0.002, 0.005, 0.01, 0.02, 0.05):
                self.fit.set_margin(margin)
                trial, error = self.fit.solve(draft)
                if error >= SOLVED:
                    break
                draft = trial
            self.fit.set_margin(1e-3)
        return self.fit.polish(draft)

    def improvements(
        self,
        seconds: float,
        start: SymmetricRule | None = None,
        tick: Callable[[], None] | None = None,
    ) -> Iterator[SymmetricRule]:
        """Yield ever smaller polished rules, all smaller than ``start``, until the time is up."""
        deadline = time.monotonic() + seconds
        shape = self.fit.shape
        first, fewest = None, np.inf
        if start is not None:
            first = self.fit.draft_of(start.refdom.to_canonical(start.X), start.W)
            fewest = size(start)
        elif shape.m == 0:
            first = self.fit.draft_of(*collapsed_rule(shape, self.fit.degree))
        attempts = self._attempts(first)
        stop = False
        interruption = None
        pending: Draft | None = None
        while not stop:
            gained = False
            try:
                draft, error = next(attempts)
                record = fewest if pending is None else self.fit.npoints(pending)
                if error < SOLVED and self.fit.npoints(draft) < record:
                    pending, gained = draft, True
                if tick is not None:
                    tick()
            except KeyboardInterrupt as caught:
                interruption = caught
            stop = interruption is not None or time.monotonic() > deadline
            # Polishing costs as much as hundreds of solves, so it waits for a run of gains to end.
            if pending is not None and (stop or not gained):
                with suppress(ArithmeticError):
                    rule = self.finish(pending)
                    fewest = size(rule)
                    yield rule
                pending = None
        if interruption is not None:
            raise interruption
