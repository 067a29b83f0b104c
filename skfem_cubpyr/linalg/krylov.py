"""Flexible GMRES. SciPy's allows no varying preconditioner, and pyamg's no weighted norm."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.sparse import csr_matrix

from .._runtime.mpi import Communicator, summed
from .products import times

Linear = Callable[[np.ndarray], np.ndarray]
# After each step: the share of the residual's norm that is left, and a way to get the solution.
Steps = Iterator[tuple[float, Callable[[], np.ndarray]]]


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


class Recycled:
    """Earlier solutions of one system, whose span holds most of the next."""

    def __init__(self, comm: Communicator | None = None, most: int = 0) -> None:
        self.comm, self.most, self.count = comm, max(most, 24), 0
        self.solutions = self.images = np.zeros((0, 0))  # the images are orthonormal

    def _shares(self, image: np.ndarray) -> np.ndarray:
        return _products(self.images[: self.count], image.conj(), self.comm).conj()

    def guess(self, b: np.ndarray) -> np.ndarray:
        """The combination whose image is nearest to a weighted right-hand side."""
        return self._shares(b) @ self.solutions[: self.count]

    def add(self, x: np.ndarray, image: np.ndarray) -> None:
        if self.count in (0, self.most):
            self.solutions, self.images = np.empty((2, self.most, len(x)), x.dtype)
            self.count = 0
        shares = np.zeros(self.count, x.dtype)
        for _ in range(2):  # the first pass cancels most digits
            more = self._shares(image)
            shares += more
            image = image - more @ self.images[: self.count]
        x = x - shares @ self.solutions[: self.count]
        if size := norm(image, self.comm):
            self.solutions[self.count], self.images[self.count] = x / size, image / size
            self.count += 1
