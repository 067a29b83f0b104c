"""The span of earlier solutions, which holds most of the next, whatever its step's length."""

from collections.abc import Callable, Collection

import numpy as np
from scipy.sparse import csr_matrix, spmatrix

from .._runtime.mpi import Communicator, summed
from .kronecker import Factors
from .krylov import Linear, norm

_MOST = 64  # vectors
_NEW = 1e-13  # the share of a stage that must lie outside the span


class Subspace:
    """An orthonormal basis for one stage of ``size`` unknowns, and the matrices projected on it.

    ``operator`` takes a product with this rank's matrix to that on the unknowns.
    """

    def __init__(
        self, size: int, operator: Callable[[Linear], Linear], comm: Communicator | None = None
    ) -> None:
        self.operator, self.comm = operator, comm
        self.basis = self.room = np.empty((0, size))
        self.projected: dict[int, tuple[csr_matrix, np.ndarray]] = {}  # by each matrix's identity

    def add(self, stages: Collection[np.ndarray]) -> None:
        """When there is no room for them, the basis starts anew."""
        if len(self.basis) + len(stages) > len(self.room):
            self.room = np.empty((_MOST, self.room.shape[1]))  # unused, it takes no memory
            self.basis, self.projected = self.room[:0], {}
        for stage in stages:
            rest = stage
            for _ in range(2):  # the first pass cancels most digits
                rest = rest - summed(self.comm, self.basis @ rest) @ self.basis
            if (size := norm(rest, self.comm)) > _NEW * norm(stage, self.comm):
                self.basis = self.room[: len(self.basis) + 1]
                self.basis[-1] = rest / size

    def _tested(self, A: spmatrix, vectors: np.ndarray) -> np.ndarray:
        images = np.array([self.operator(A.dot)(vector) for vector in vectors])
        return summed(self.comm, self.basis @ images.T)

    def _project(self, A: csr_matrix) -> np.ndarray:
        known = self.projected.get(id(A), (A, np.zeros((0, 0))))[1]
        old = len(known)
        if old == len(self.basis):
            return known
        grown = np.pad(known, (0, len(self.basis) - old))
        if old:
            grown[old:] = self._tested(A.T, self.basis[old:]).T
        grown[:, old:] = self._tested(A, self.basis[old:])
        return grown

    def galerkin(self, system: Factors, b: np.ndarray) -> np.ndarray:
        """Galerkin's solution for all stages, or zero if there is none."""
        self.projected = {id(A.matrix): (A.matrix, self._project(A.matrix)) for _, A in system}
        reduced = sum(np.kron(X, self.projected[id(A.matrix)][1]) for X, A in system)
        stages = b.reshape(len(system[0][0]), self.basis.shape[1])
        load = summed(self.comm, stages @ self.basis.T)
        try:
            shares = np.linalg.solve(reduced, load.ravel())
        except np.linalg.LinAlgError:
            return np.zeros_like(b)
        return (shares.reshape(load.shape) @ self.basis).ravel()

    def improve(
        self, system: Factors, apply: Linear, weights: np.ndarray, u: np.ndarray, r: np.ndarray
    ) -> np.ndarray:
        """Change u in place, if that lessens its residual r; the residual then."""
        if not len(self.basis):
            return r
        change = self.galerkin(system, r)
        rest = r - apply(change)
        if not norm(weights * rest, self.comm) < norm(weights * r, self.comm):
            return r
        u += change
        return rest
