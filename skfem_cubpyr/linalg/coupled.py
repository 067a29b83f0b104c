"""Systems of several components: control, waves, least squares."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from .._runtime.compiled import compiled
from ..assembly.dofs import HybridDofs
from .coarsening import Nodes
from .products import Rows, rows_of


class Layout(NamedTuple):
    """The component, the node and the place of each row."""

    components: np.ndarray
    nodes: np.ndarray
    x: np.ndarray

    @classmethod
    def of(cls, dofs: HybridDofs, numbers: np.ndarray) -> "Layout":
        table = np.empty((2, dofs.N), dtype=np.int64)
        for c, component in enumerate(dofs.components):
            table[0, component.dofs] = c
            table[1, component.dofs] = np.arange(component.nodes.total)
        x = np.pad(dofs.doflocs.take(numbers, axis=1), [(0, 4 - len(dofs.doflocs)), (0, 0)])
        return cls(table[0, numbers], table[1, numbers], x)

    def grouped(self, order: np.ndarray) -> Nodes:
        """The nodes of some rows of one Lagrange space, which are sorted by time."""
        used, components = np.unique(self.components[order], return_inverse=True)
        if len(used) == 1:
            return Nodes(self.x.take(order, axis=1), order[:, None])
        _, first, nodes = np.unique(self.nodes[order], return_index=True, return_inverse=True)
        rows = np.full((len(first), len(used)), -1)
        rows[nodes, components] = order
        return Nodes(self.x[:, order[np.sort(first)]], rows[np.argsort(first)])


def node_inverse(A: csr_matrix, by_node: np.ndarray) -> csr_matrix | None:
    """The inverse of each node's block, unless they are diagonal, or one is singular."""
    rows, columns = np.broadcast_arrays(by_node[:, :, None], by_node[:, None, :])
    free = (rows >= 0) & (columns >= 0)
    blocks = np.tile(np.eye(by_node.shape[1], dtype=A.dtype), (len(by_node), 1, 1))
    blocks[free] = np.ravel(A[rows[free], columns[free]])
    if not (blocks * (rows != columns)).any() or not np.linalg.slogdet(blocks)[0].all():
        return None
    return csr_matrix((np.linalg.inv(blocks)[free], (rows[free], columns[free])), A.shape)


@compiled
def _fill_sizes(A: Rows, components: np.ndarray, sizes: np.ndarray) -> None:
    indptr, indices, values = A
    for attempt in range(4):
        known = sizes.copy()
        for i in range(len(sizes)):
            if known[i] > 0 or components[i] < 0:
                continue
            for k in range(indptr[i], indptr[i + 1]):
                j = indices[k]
                if components[j] == components[i] or (attempt == 3 and components[j] >= 0):
                    sizes[i] = max(sizes[i], abs(values[k]))
                elif known[j] > 0:
                    sizes[i] += abs(values[k]) ** 2 / known[j]


def row_sizes(A: csr_matrix, components: np.ndarray) -> np.ndarray:
    """What stands for the diagonal in norms, where that may vanish. Fixed rows have component −1.

    It is a row's largest entry within its own component; if there is none, the diagonal of the
    Schur complement; and failing that, its largest entry.
    """
    sizes = np.zeros(A.shape[0])
    _fill_sizes(rows_of(A), components, sizes)
    return sizes
