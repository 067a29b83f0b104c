"""Several components on the same nodes, solved together: control, waves, least squares.

Each node's small block of the matrix is inverted first, so it does not matter how the equations
are ordered or scaled. Multigrid then coarsens all components alike.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import bsr_matrix, csr_matrix, diags, identity, kron
from scipy.sparse.linalg import splu

from .._support import batches
from ..assembly.dofs import HybridDofs
from ..topology.cells import mask_of
from .krylov import Linear
from .multigrid import DIRECT_SIZE, by_time, coarsen_in_space
from .sweep import TimeSweep


class Layout(NamedTuple):
    """The component and the node of each unknown."""

    components: np.ndarray
    nodes: np.ndarray

    def only(self, keep: np.ndarray) -> "Layout":
        return Layout(self.components[keep], self.nodes[keep])

    @classmethod
    def of(cls, dofs: HybridDofs, numbers: np.ndarray) -> "Layout":
        table = np.empty((2, dofs.N), dtype=np.int64)
        for c, component in enumerate(dofs.components):
            table[0, component.dofs] = c
            table[1, component.dofs] = np.arange(component.nodes.total)
        return cls(*table[:, numbers])


def _spread(A: csr_matrix, places: np.ndarray, size: int) -> csr_matrix:
    """With row and column i moved to ``places[i]``."""
    move = csr_matrix((np.ones(len(places)), (places, np.arange(len(places)))), (size, len(places)))
    moved = csr_matrix((A.data, places[A.indices], A.indptr), (len(places), size))
    return move @ moved


def _block_inverse(A: csr_matrix, m: int) -> csr_matrix:
    count = A.shape[0] // m
    blocks = np.empty((count, m, m), A.dtype)
    for i, j in np.ndindex(m, m):
        blocks[:, i, j] = A.diagonal(j - i)[min(i, j) :: m][:count]
    return bsr_matrix((np.linalg.inv(blocks), np.arange(count), np.arange(count + 1))).tocsr()


def _cycle(A: csr_matrix, free: np.ndarray, x: np.ndarray, caution: float) -> Linear:
    """Of a matrix whose rows and columns are empty where an unknown is not free."""
    m = free.shape[1]
    whole = csr_matrix(A + diags(1.0 * ~free.ravel()))
    if A.shape[0] <= 2 * DIRECT_SIZE:
        return splu(whole.tocsc()).solve
    inverse = _block_inverse(whole, m)
    scaled = csr_matrix(inverse @ whole)
    scaled.sort_indices()
    sweep = TimeSweep(scaled, scaled.diagonal(), caution)
    links = csr_matrix(sum(abs(A[i::m, i::m]) for i in range(m)) + identity(len(free)) * 1e-300)
    transfer = coarsen_in_space(links, x, np.ones(len(free)))
    if transfer is None:
        return lambda r: sweep(inverse @ r)
    nodal, kept = transfer
    P = diags(1.0 * free.ravel()) @ kron(nodal, identity(m)) @ diags(1.0 * free[kept].ravel())
    P = csr_matrix(P)
    R = P.T.tocsr()
    coarse = R @ A @ P
    inner = _cycle(coarse, free[kept], x[:, kept], caution)

    def cycle(r: np.ndarray) -> np.ndarray:
        local = inverse @ r
        z = sweep(local)
        return sweep(local, z + P @ inner(R @ (r - A @ z)))

    return cycle


def nodal_multigrid(A: csr_matrix, layout: Layout, x: np.ndarray, caution: float) -> Linear:
    """One cycle, for unknowns at the places ``x`` whose components have one Lagrange space."""
    used, components = np.unique(layout.components, return_inverse=True)
    _, first, nodes = np.unique(layout.nodes, return_index=True, return_inverse=True)
    order = by_time(x[:, first])
    places = len(used) * np.argsort(order)[nodes] + components
    free = mask_of(places, len(order) * len(used))
    spread = _spread(A, places, len(free))
    cycle = _cycle(spread, free.reshape(len(order), -1), x[:, first[order]], caution)

    def apply(r: np.ndarray) -> np.ndarray:
        padded = np.zeros(len(free), r.dtype)
        padded[places] = r
        return cycle(padded)[places]

    return apply


def row_sizes(A: csr_matrix, layout: Layout) -> np.ndarray:
    """What stands for the diagonal in norms, where that may vanish.

    It is a row's largest entry within its own component, and if there is none, the diagonal of the
    Schur complement.
    """
    sizes = np.zeros(A.shape[0])
    for part in batches(len(sizes), 4096):
        rows = abs(A[part])
        own = layout.components[part].repeat(np.diff(rows.indptr))
        rows.data *= layout.components[rows.indices] == own
        sizes[part] = rows.max(axis=1).toarray().ravel()
    for _ in range(2):
        lacking = np.flatnonzero(sizes == 0)
        sizes[lacking] = abs(A[lacking]).power(2) @ (1 / np.where(sizes > 0, sizes, np.inf))
    return (
        np.where(sizes > 0, sizes, abs(A).max(axis=1).toarray().ravel())
        if not sizes.all()
        else sizes
    )
