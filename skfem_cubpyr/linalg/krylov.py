"""Flexible GMRES. SciPy's allows no varying preconditioner, and pyamg's no weighted norm."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from .._runtime.mpi import Communicator, summed
from .products import times

Linear = Callable[[np.ndarray], np.ndarray]
# After each step: the share of the residual's norm that is left, and a way to get the solution.
Steps = Iterator[tuple[float, Callable[[], np.ndarray]]]

_RESTART = 40
_TRIAL = 10  # iterations, in which a preconditioner must gain something


def _products(a: np.ndarray, b: np.ndarray, comm: Communicator | None) -> np.ndarray:
    """``a @ b``, for vectors of which each rank has a part."""
    return a @ b if comm is None else summed(comm, a @ b)


def norm(r: np.ndarray, comm: Communicator | None = None) -> float:
    return float(np.sqrt(_products(r.conj(), r, comm).real))


def norm_weights(diagonal: np.ndarray) -> np.ndarray:
    """Weights under which the norm of a residual does not depend on the unknowns' units."""
    return 1 / np.sqrt(np.where(diagonal == 0, 1, abs(diagonal)))


def _combination(R: np.ndarray, g: np.ndarray, Z: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(R, g, None)[0] @ Z[: len(R)]


def fgmres(
    apply: Linear,
    precondition: Linear,
    weights: np.ndarray,
    r: np.ndarray,
    steps: int,
    comm: Communicator | None = None,
) -> Steps:
    """One cycle on ``apply(z) = r`` that minimises ``‖weights · residual‖``."""
    size = norm(weights * r, comm)
    if not 0 < size < np.inf:
        return
    V = np.empty((steps + 1, len(r)), r.dtype)
    Z = np.empty_like(V)
    H = np.zeros((steps + 1, steps), r.dtype)
    V[0] = weights * r / size
    for j in range(steps):
        with np.errstate(all="ignore"):
            Z[j] = precondition(V[j] / weights)
            w = weights * apply(Z[j])
            for _ in range(2):
                overlap = _products(V[: j + 1], w.conj(), comm).conj()
                w -= overlap @ V[: j + 1]
                H[: j + 1, j] += overlap
                H[j + 1, j] = norm(w, comm)
                if abs(H[j + 1, j]) > 0.05 * np.linalg.norm(overlap):
                    break  # too little cancelled to need a second pass
        if not np.isfinite(H).all():
            return
        Q, R = np.linalg.qr(H[: j + 2, : j + 1], mode="complete")
        yield abs(Q[0, -1]), partial(_combination, R[:-1], size * Q[0, :-1].conj(), Z)
        if H[j + 1, j] == 0:
            return
        V[j + 1] = w / H[j + 1, j]


def roughly(
    A: csr_matrix | Linear, precondition: Linear, weights: np.ndarray, share: float, steps: int
) -> Linear:
    """Iterate until this share of the residual is left."""
    apply = A if callable(A) else partial(times, A)

    def solve(r: np.ndarray) -> np.ndarray:
        solution = None
        for left, solution in fgmres(apply, precondition, weights, r, steps):  # noqa: B007
            if left < share:
                break
        return np.zeros_like(r) if solution is None else solution()

    return solve


class Rung(NamedTuple):
    """A preconditioner, which is given up if a cycle of ``steps`` leaves more than a ``share``."""

    precondition: Linear
    steps: int = _RESTART
    share: float = 1.0


class Outcome(NamedTuple):
    iterations: int
    residual: float  # the largest relative norm
    has_stalled: bool = False  # whether even the last rung gains nothing


class Gmres:
    """Restarted GMRES, which climbs a ``ladder`` of preconditioners whenever one falls short.

    It minimises the first of the weighted ``norms``, and all of them must meet the tolerance.
    Unless it ``verifies``, it ends on its own estimate, for a caller who finds the residual anyway.
    """

    def __init__(
        self,
        apply: Linear,
        ladder: Iterator[Rung],
        norms: Sequence[np.ndarray],
        comm: Communicator | None = None,
        verifies: bool = True,
    ) -> None:
        self.apply, self.ladder, self.norms = apply, ladder, norms
        self.comm, self.verifies = comm, verifies
        self.rung: Rung | None = None
        self.has_safer = True

    def _sizes(self, r: np.ndarray) -> np.ndarray:
        return np.array([norm(weights * r, self.comm) for weights in self.norms])

    def _cycle(
        self,
        rung: Rung,
        r: np.ndarray,
        share: float,
        most: int,
        report: Callable[[int, float], None],
    ) -> tuple[np.ndarray, int, float]:
        """A correction that should leave a share of r, its iterations, and the share it leaves."""
        steps = fgmres(
            self.apply, rung.precondition, self.norms[0], r, min(rung.steps, most), self.comm
        )
        done, left, correction = 0, 1.0, partial(np.zeros_like, r)
        for done, (left, correction) in enumerate(steps, 1):  # type: ignore[assignment] # noqa: B007
            report(done, left)
            if left <= share or (self.has_safer and done >= _TRIAL and left > 0.95):
                break
        return correction(), done, left

    def improve(
        self,
        b: np.ndarray,
        u: np.ndarray,
        r: np.ndarray,
        tol: float,
        maxiter: int,
        report: Callable[[int, float], None] = lambda iteration, residual: None,
    ) -> Outcome:
        """Change u, whose residual is r, in place."""
        iterations = gained_at = 0
        of_load, sizes = self._sizes(b), self._sizes(r)

        def tell(done: int, left: float) -> None:
            report(iterations + done, left * residual)

        while (residual := float((sizes / of_load).max())) > tol and iterations < maxiter:
            rung = self.rung = self.rung or next(self.ladder, None)
            if rung is None:
                return Outcome(iterations, residual, True)
            share = min(tol / residual, 0.5)
            correction, done, left = self._cycle(rung, r, share, maxiter - iterations, tell)
            iterations += done
            if left <= share and not self.verifies:
                u += correction
                return Outcome(iterations, left * residual)
            trial = b - self.apply(u + correction)
            trial_sizes = self._sizes(trial)
            gain = trial_sizes[0] / sizes[0]
            if gain < 1:
                u += correction
                r, sizes = trial, trial_sizes
            gained_at = iterations if gain < 0.99 else gained_at
            residual = float((sizes / of_load).max())
            # At this rate, would the iterations that are left be enough?
            outlook = residual * min(1, gain) ** ((maxiter - iterations) / rung.steps)
            falls_short = residual > tol and (gain > rung.share or not outlook <= tol)
            if falls_short and iterations < maxiter:
                safer = next(self.ladder, None)
                if not (self.has_safer or gain < 1):
                    return Outcome(iterations, residual, True)
                self.has_safer, self.rung = safer is not None, safer or rung
        return Outcome(iterations, residual, iterations > gained_at + _RESTART)
