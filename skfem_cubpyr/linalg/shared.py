"""DOFs that several ranks hold. On a whole mesh, all of this does nothing.

A *whole* vector has, on every rank, the full value at each of that rank's DOFs. It may hold several
stages of a time step, one after another.
"""

from functools import cached_property

import numpy as np

from .._runtime.mpi import Sharing, scrambled, summed
from ..assembly.dofs import HybridDofs
from ..meshing.partition import node_labels


def dof_labels(dofs: HybridDofs, vertex_labels: np.ndarray) -> np.ndarray:
    """128 bits for each DOF, which are the same on all ranks that hold it."""
    labels = np.empty((2, dofs.N), dtype=np.uint64)
    for field in dofs.fields:
        space, nodes = dofs.components[field.components.start][:2]
        scalar = node_labels(dofs.data, vertex_labels, nodes, space)
        for c in range(len(dofs.components))[field.components]:
            labels[:, dofs.components[c].dofs] = scrambled(scalar + np.uint64(c))
    return labels


class SharedDofs:
    def __init__(self, dofs: HybridDofs) -> None:
        self.dofs = dofs
        self.data = dofs.data
        self.comm = dofs.data.comm

    @cached_property
    def labels(self) -> np.ndarray:
        assert self.data.part is not None
        return dof_labels(self.dofs, self.data.part.labels)

    @cached_property
    def _seam(self) -> tuple[np.ndarray, Sharing]:
        """The DOFs that other ranks have too."""
        assert self.comm is not None
        holders = Sharing(self.comm, self.labels).combine(np.ones(self.dofs.N, np.int32), np.add)
        seam = np.flatnonzero(holders > 1)
        return seam, Sharing(self.comm, self.labels[:, seam])

    def _stages(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, self.dofs.N) if self.dofs.N else values[None]

    def whole(self, values: np.ndarray, operation: np.ufunc = np.add) -> np.ndarray:
        """At each DOF, the values of all ranks that hold it, combined."""
        if self.comm is None:
            return values
        seam, sharing = self._seam
        values = values.copy()
        for stage in self._stages(values):
            stage[seam] = sharing.combine(stage[seam], operation)
        return values

    @cached_property
    def owners(self) -> np.ndarray:
        """The lowest rank that holds each DOF."""
        return self.whole(np.full(self.dofs.N, self.comm.rank if self.comm else 0), np.minimum)

    @cached_property
    def mine(self) -> np.ndarray:
        """A mask that counts each DOF on one rank."""
        return self.owners == (self.comm.rank if self.comm else 0)

    def total(self, values: np.ndarray) -> float:
        """The sum over all DOFs of a whole vector."""
        if self.comm is None:
            return float(values.sum())
        return float(summed(self.comm, (self._stages(values) * self.mine).sum()))

    def mean(self, values: np.ndarray, where: np.ndarray) -> float:
        """Of a whole vector over the DOFs of a mask; 0 if there are none."""
        return self.total(values * where) / max(self.total(where * 1.0), 1)

    def agreed(self, priority: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At each DOF, the highest priority over the ranks, and the value that comes with it."""
        highest = self.whole(priority, np.maximum)
        return highest, self.whole(np.where(priority == highest, values, -np.inf), np.maximum)
