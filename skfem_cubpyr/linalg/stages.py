"""Solve for all stages of a time step at once, by solves in space alone."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from scipy.sparse import csr_matrix

from .._runtime.mpi import gathered
from .kronecker import Factors
from .krylov import Gmres, Linear, Outcome, Rung
from .products import times
from .subspace import Subspace
from .unknowns import FreeNodes

_RESTART = 30
_EXACT = 1e-9  # of the residual: one iteration leaves less only with factors, or by luck
_SLOW = 1e-3  # of the residual: with more left at a restart, a safer preconditioner takes over
_KEPT, _KEPT_UNKNOWNS = 4, 400_000  # preconditioners for steps of different lengths, or their size
# A preconditioner serves steps up to a factor from its own, the largest where a subspace helps it.
_NEAR, _FAR = 1.4, 10
_SAME = 1e-6  # steps that differ by less than this share count as equally long
_PATIENCE = 12  # iterations, after which an outdated or borrowed preconditioner is made anew


def count_like_steps(lengths: np.ndarray, span: tuple[float, float]) -> int:
    """How many steps are as long as one, and so can share its factors."""
    return int(np.isclose(lengths, span[1] - span[0], rtol=_SAME, atol=0).sum())


def _key(dt: float) -> str:
    return f"{dt:.6e}"


def _shifted(matrices: Sequence[csr_matrix], value: complex) -> csr_matrix:
    """``Σ λᵏ Aₖ``."""
    value = value if value.imag else value.real
    return csr_matrix(sum((value**k * A for k, A in enumerate(matrices) if k), matrices[0]))


def diagonalised(
    W: np.ndarray, matrices: Sequence[csr_matrix], nodes: FreeNodes, factor: bool
) -> Linear:
    """The inverse of ``Σ Wᵏ ⊗ Aₖ``, which is exact if it may ``factor``.

    In W's eigenvectors it falls apart into ``Σ λᵏ Aₖ``, and conjugate λ share a solve. A method
    that takes only real matrices gets that of the mean |λ|, which is close to all of those.
    """
    values, vectors = np.linalg.eig(W)
    upper = values.imag >= 0
    rows = np.linalg.inv(vectors)[upper]
    columns = (vectors * (1 + (values.imag > 0)))[:, upper]
    values = values[upper]
    if factor or (nodes.definite and nodes.comm is None):
        solves = [nodes.inverse(_shifted(matrices, value), factor) for value in values]
    else:
        cycle = nodes.inverse(_shifted(matrices, abs(values).mean()), False)

        def both(r: np.ndarray) -> np.ndarray:
            return cycle(r.real.copy()) + 1j * cycle(r.imag.copy())

        solves = [both if value.imag else cycle for value in values]

    def apply(r: np.ndarray) -> np.ndarray:
        parts = zip(solves, values, rows @ r.reshape(len(W), len(nodes.index)), strict=True)
        solved = [solve(part if value.imag else part.real.copy()) for solve, value, part in parts]
        return (columns @ np.array(solved)).real.ravel()

    return apply


def lower_factor(W: np.ndarray) -> np.ndarray:
    """The L of ``W = L U`` with a unit U. In W's place it errs only by what is nilpotent."""
    L, rest = np.zeros_like(W), W.copy()
    for j in range(len(W)):
        L[j:, j] = rest[j:, j]
        rest -= np.outer(L[:, j], rest[j] / rest[j, j])
    return L


def stage_by_stage(
    L: np.ndarray, masses: Sequence[csr_matrix], solves: Sequence[Linear], nodes: FreeNodes
) -> Linear:
    """For ``L ⊗ M + I ⊗ K``, given each stage's M and a solver of its diagonal block."""
    products = [nodes.operator(partial(times, M), 1) for M in masses]

    def apply(r: np.ndarray) -> np.ndarray:
        z = r.reshape(len(L), len(nodes.index)).copy()
        for i, solve in enumerate(solves):
            z[i] = solve(z[i])
            if i + 1 < len(L):
                z[i + 1 :] -= L[i + 1 :, [i]] * products[i](z[i])
        return z.ravel()

    return apply


class StepSolver:
    """GMRES on one step after another, with preconditioners that are kept while they serve."""

    def __init__(self, nodes: FreeNodes) -> None:
        self.nodes, self.comm = nodes, nodes.comm
        self.kept: dict[float, Linear] = {}
        self.borrowed: dict[str, int] = {}  # each length's iterations on others' preconditioners
        self.outdated = False
        self.subspace = Subspace(len(nodes.index), partial(nodes.operator, stages=1), self.comm)
        self.exact_at = 0.0  # the last length, if its preconditioner has acted as an inverse
        self.begin()

    def begin(self) -> None:
        """Go on to a step."""
        self.is_first = True  # whether it has had no solve yet
        self.guess: np.ndarray | float = 0.0  # which its first solve corrects

    def _preconditioner(
        self, dt: float, build: Callable[[], Linear], n: int, ages: bool
    ) -> tuple[Linear, bool]:
        """One for n unknowns, and whether it is as good as this step will get.

        A length borrows from another until the iterations have cost about as much as its own.
        """
        nearest = min(self.kept, key=lambda known: abs(np.log(known / dt)), default=np.inf)
        ratio = max(nearest / dt, dt / nearest)
        repeats = _key(dt) in self.borrowed
        room = max(_KEPT, _KEPT_UNKNOWNS // max(gathered(self.comm, n + 1))) if repeats else 2
        is_due = self.borrowed.setdefault(_key(dt), 0) >= _PATIENCE
        reach = _NEAR if ages else _FAR
        if is_due:
            reach = _NEAR if len(self.kept) >= room else 1 + _SAME
        if self.outdated:
            self.kept.clear()
        elif ratio < reach:
            self.kept[nearest] = self.kept.pop(nearest)
            return self.kept[nearest], not ages and (is_due or ratio < 1 + _SAME)
        self.kept = dict(list(self.kept.items())[1 - room :])
        self.kept[dt] = build()
        self.outdated = False
        return self.kept[dt], True

    def _ladder(self, dt: float, build: Callable[[], Linear], n: int, ages: bool) -> Iterator[Rung]:
        """One that is kept, then the step's own, and then safer ones."""
        precondition, is_best = self._preconditioner(dt, build, n, ages)
        if not is_best:

            def borrowed(r: np.ndarray, lender: Linear = precondition) -> np.ndarray:
                self.borrowed[_key(dt)] += 1
                return lender(r)

            yield Rung(borrowed, _PATIENCE, 0.0)
            self.outdated, self.borrowed[_key(dt)] = ages, _PATIENCE
            precondition = self._preconditioner(dt, build, n, ages)[0]
        if self.nodes.is_plain:
            yield Rung(precondition, _RESTART, 0.0)
            self.nodes.is_plain, self.outdated = False, True
            precondition = self._preconditioner(dt, build, n, ages)[0]
        yield Rung(precondition, _RESTART, _SLOW)
        if not self.nodes.has_stalled:
            self.nodes.has_stalled = self.outdated = True
            yield Rung(self._preconditioner(dt, build, n, ages)[0], _RESTART)

    def _is_exact(self, dt: float) -> bool:
        return abs(self.exact_at / dt - 1) <= 1e-9

    def recalled(self, dt: float, steady: Factors, b: np.ndarray) -> np.ndarray | None:
        """A guess from the solutions of earlier steps, unless an exact solve is at hand."""
        if self._is_exact(dt) or not len(self.subspace.basis):
            return None
        self.guess = self.subspace.galerkin(steady, b)
        return self.guess

    def solve(
        self,
        dt: float,
        build: Callable[[], Linear],
        steady: Factors | None,
        apply: Linear,
        weights: np.ndarray,
        b: np.ndarray,
        tol: float,
        maxiter: int,
    ) -> tuple[np.ndarray, Outcome]:
        """As far as ``maxiter`` allows. The caller checks the residual.

        ``steady`` is the matrix, unless that changes from step to step in more than its length.
        """
        ladder = self._ladder(dt, build, len(b), steady is None)
        is_first, self.is_first = self.is_first, False
        if is_first and steady is not None and self._is_exact(dt):
            return next(ladder).precondition(b), Outcome(1, 0.0)
        x = np.zeros_like(b)
        gmres = Gmres(apply, ladder, [weights], self.comm, verifies=False)
        outcome = gmres.improve(b, x, b, tol, maxiter)
        is_exact = outcome.iterations == 1 and outcome.residual < _EXACT
        self.exact_at = dt if is_exact else 0.0
        if is_first and steady is not None and not is_exact:
            solution = self.guess + x
            self.subspace.add(solution.reshape(len(steady[0][0]), len(self.nodes.index)))
        return x, outcome
