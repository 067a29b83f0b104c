"""The free nodes of a 3D mesh, each on one rank, and solvers of space on them."""

from contextlib import suppress

import numpy as np
from scipy.sparse import csr_matrix

from .._runtime.mpi import summed
from .direct import factored, quasi_definite, solves_to_pay
from .krylov import Linear
from .methods import Methods
from .petsc import cycle_of
from .shared import SharedDofs

_LEAST_MASS = 1 / 6  # a row's sum over its diagonal
_FEW = 30_000  # nodes
_SMOOTHER_GAIN = 8  # how many times later factoring pays, against a smoother that needs no levels


class FreeNodes:
    """Vectors of unknowns hold this rank's free nodes, stage after stage.

    If ``is_rough``, solves need only a few cycles and lengths keep changing, so factors do not pay.
    """

    def __init__(
        self, shared: SharedDofs, free: np.ndarray, definite: bool = True, is_rough: bool = False
    ) -> None:
        self.free, self.definite, self.is_rough = free, definite, is_rough
        self.shared, self.comm = shared, shared.comm
        self.count = len(free)
        self.index = np.flatnonzero(free & shared.mine)
        self.all = len(self.index) == self.count
        self.is_brief = False  # whether they may serve a single step, which pays for no factors
        self.has_stalled = False  # then what fits is factored, and ILU is cautious
        # Whether a smoother alone is still to be tried, as it costs least on few nodes.
        self.is_plain = is_rough and definite and self.comm is None and self.count <= _FEW
        self.solves_to_pay: float | None = None  # all matrices have about the same pattern

    def take(self, values: np.ndarray) -> np.ndarray:
        """The unknowns of a whole vector."""
        return values if self.all else values.reshape(-1, self.count)[:, self.index].ravel()

    def spread(self, z: np.ndarray, stages: int) -> np.ndarray:
        """The whole vector of some unknowns, with zeros at fixed nodes."""
        if not self.all:
            values = np.zeros((stages, self.count), z.dtype)
            values[:, self.index] = z.reshape(stages, len(self.index))
            z = values.ravel()
        return self.shared.whole(z)

    def operator(self, local: Linear, stages: int) -> Linear:
        """On the unknowns, of what this rank's cells do to a whole vector."""
        return lambda z: self.take(self.shared.whole(local(self.spread(z, stages))))

    def _mass_dominates(self, A: csr_matrix) -> bool:
        """Whether the matrix is so well conditioned that a smoother needs no coarse levels."""
        sums = self.take(self.shared.whole(A @ np.ones(self.count)))
        diagonal = self.take(self.shared.whole(A.diagonal()))
        is_stiff = len(sums) > 0 and np.quantile(abs(sums / diagonal), 0.1) < _LEAST_MASS
        return not summed(self.comm, is_stiff)

    def worth_factoring(self, A: csr_matrix, nsolves: int) -> bool:
        if self.comm is not None or (self.is_brief and not self.has_stalled):
            return False
        if self.solves_to_pay is None:
            self.solves_to_pay = solves_to_pay(A)
        if self.has_stalled:
            return self.solves_to_pay < np.inf
        if self.is_rough:
            return self.solves_to_pay == 0
        gain = _SMOOTHER_GAIN if self.definite and self._mass_dominates(A) else 1
        return self.solves_to_pay < max(nsolves, 3) / gain

    def _factored(self, A: csr_matrix) -> Linear:
        A = A if self.all else A[self.index][:, self.index]
        if not self.definite:
            with suppress(np.linalg.LinAlgError):
                return quasi_definite(A)
        return factored(A)

    def _method_on_ranks(self, A: csr_matrix) -> str:
        """Smoothing by points stalls on very thin cells. Then each part is factored, if all fit."""
        if self.has_stalled and not summed(self.comm, A.nnz > 0 and solves_to_pay(A) == np.inf):
            return "asm"
        return "sor" if self._mass_dominates(A) else "gamg"

    def inverse(self, A: csr_matrix, factor: bool) -> Linear:
        """Of a matrix of this rank's cells: exact if ``factor``, and else one cycle."""
        if factor:
            return self._factored(A)
        if self.comm is not None:
            return cycle_of(self.shared, A, self.index, self._method_on_ranks(A))
        is_plain = self.is_plain or (self.definite and self._mass_dominates(A))
        coarsening = "none" if is_plain else "space"
        methods = Methods(A, self.free, self.shared.dofs, np.arange(self.count), self.definite)
        cycle = next(methods.in_turn(coarsening, self.has_stalled))
        return lambda r: self.take(cycle(self.spread(r, 1)))
