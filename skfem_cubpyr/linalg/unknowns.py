"""The free nodes of a 3D mesh, each on one rank, and solvers of space on them."""

from contextlib import suppress

import numpy as np
from scipy.sparse import csr_matrix

from .._mpi import summed
from .direct import factored, quasi_definite, worth_factoring
from .krylov import Linear
from .methods import Methods
from .petsc import cycle_of
from .shared import SharedDofs
from .smoothing import mass_dominates, smoothed


class FreeNodes:
    """Vectors of unknowns hold this rank's free nodes, stage after stage."""

    def __init__(self, shared: SharedDofs, free: np.ndarray, definite: bool = True) -> None:
        self.free, self.definite = free, definite
        self.shared, self.comm = shared, shared.comm
        self.count = len(free)
        self.index = np.flatnonzero(free & shared.mine)
        self.all = len(self.index) == self.count

    def take(self, values: np.ndarray) -> np.ndarray:
        """The unknowns of a whole vector."""
        return values if self.all else values.reshape(-1, self.count)[:, self.index].ravel()

    def spread(self, z: np.ndarray, stages: int) -> np.ndarray:
        """The whole vector of some unknowns, with zeros at fixed nodes."""
        if not self.all:
            values = np.zeros((stages, self.count))
            values[:, self.index] = z.reshape(stages, len(self.index))
            z = values.ravel()
        return self.shared.whole(z)

    def operator(self, local: Linear, stages: int) -> Linear:
        """On the unknowns, of what this rank's cells do to a whole vector."""
        return lambda z: self.take(self.shared.whole(local(self.spread(z, stages))))

    def worth_factoring(self, A: csr_matrix, nsolves: int) -> bool:
        return self.comm is None and worth_factoring(A, nsolves)

    def _general_inverse(self, A: csr_matrix, factor: bool) -> Linear:
        if factor:
            A = A[self.index][:, self.index]
            with suppress(np.linalg.LinAlgError):
                return quasi_definite(A)
            return factored(A)
        methods = Methods(A, self.free, self.shared.dofs, np.arange(self.count))
        cycle = next(methods.in_turn("space"))
        return lambda r: self.take(cycle(self.spread(r, 1)))

    def inverse(self, A: csr_matrix, factor: bool) -> Linear:
        """Of a matrix of this rank's cells: exact if ``factor``, and else one cycle."""
        if self.comm is None and not self.definite:
            return self._general_inverse(A, factor)
        if self.comm is None:
            A = A if self.all else A[self.index][:, self.index]
            return factored(A) if factor else smoothed(A)
        sums, diagonal = (
            self.take(self.shared.whole(v)) for v in (A @ np.ones(self.count), A.diagonal())
        )
        multilevel = summed(self.comm, not mass_dominates(sums, diagonal))
        return cycle_of(self.shared, A, self.index, bool(multilevel))
