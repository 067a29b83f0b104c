"""The span of earlier steps' stages, which holds most of the next step, whatever its length."""

import numpy as np
from scipy.sparse import csr_matrix, spmatrix

from .._runtime.mpi import summed
from .kronecker import Kronecker
from .krylov import norm
from .unknowns import FreeNodes

_MOST = 64  # vectors of space
_NEW = 1e-13  # the share of a stage that must lie outside the span


class Subspace:
    """An orthonormal basis in space, and the matrices of space projected on it."""

    def __init__(self, nodes: FreeNodes) -> None:
        self.nodes, self.comm = nodes, nodes.comm
        self.room = np.empty((_MOST, len(nodes.index)))  # unused, it takes no memory
        self.basis = self.room[:0]
        self.projected: dict[int, tuple[csr_matrix, np.ndarray]] = {}  # by each matrix's identity

    def add(self, stages: np.ndarray) -> None:
        """When there is no room for them, the basis starts anew."""
        if len(self.basis) + len(stages) > _MOST:
            self.basis, self.projected = self.room[:0], {}
        for stage in stages:
            rest = stage
            for _ in range(2):  # the first pass cancels most digits
                rest = rest - summed(self.comm, self.basis @ rest) @ self.basis
            if (size := norm(rest, self.comm)) > _NEW * norm(stage, self.comm):
                self.basis = self.room[: len(self.basis) + 1]
                self.basis[-1] = rest / size

    def _tested(self, A: spmatrix, vectors: np.ndarray) -> np.ndarray:
        images = np.array([self.nodes.operator(A.dot, 1)(vector) for vector in vectors])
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

    def solve(self, system: Kronecker, b: np.ndarray) -> np.ndarray:
        """Galerkin's solution for all stages, or zero if there is none."""
        self.projected = {
            id(A.matrix): (A.matrix, self._project(A.matrix)) for _, A in system.factors
        }
        reduced = sum(np.kron(X, self.projected[id(A.matrix)][1]) for X, A in system.factors)
        stages = b.reshape(len(system.factors[0][0]), self.basis.shape[1])
        load = summed(self.comm, stages @ self.basis.T)
        try:
            shares = np.linalg.solve(reduced, load.ravel())
        except np.linalg.LinAlgError:
            return np.zeros_like(b)
        return (shares.reshape(load.shape) @ self.basis).ravel()
