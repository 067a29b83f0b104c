"""Multigrid for space-time systems of one or more components on the same nodes."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_matrix

from .._runtime.threads import both
from .coarsening import Nodes, Transfer, coarsen_in_space, galerkin
from .coupled import node_inverse, row_sizes
from .direct import DIRECT_SIZE, shifted_inverse
from .ilu import STRONG, IncompleteLU
from .krylov import Linear, norm_weights, roughly
from .products import times

_STRETCH = 1.2  # the steps between aggregates have too much energy, so their correction is short


def _sizes(A: csr_matrix, nodes: Nodes) -> np.ndarray:
    components = np.full(A.shape[0], -1)
    components[nodes.order] = np.nonzero(nodes.rows >= 0)[1]
    return row_sizes(A, components)


def multigrid(
    A: csr_matrix,
    nodes: Nodes,
    sizes: np.ndarray,
    cautious: bool,
    given: Sequence[Transfer] = (),
    definite: bool = False,
) -> Linear:
    """One cycle on the nodes' rows: a coarse correction by two Krylov steps, then ILU.

    ``sizes`` stands for the diagonal. The ``given`` prolongations, finest first, are used before
    any is made. Of a ``definite`` matrix of space, ILU drops nothing: on flat cells, the small
    entries are all that couples along them.
    """
    if len(nodes.order) <= DIRECT_SIZE:
        return shifted_inverse(A, nodes.order, sizes)
    # With each node's block inverted first, the order and scale of the equations do not matter.
    inverse = node_inverse(A, nodes.rows) if nodes.rows.shape[1] > 1 else None

    def factor() -> IncompleteLU:
        if inverse is None:
            strong = STRONG * (nodes.rows.shape[1] == 1 and not definite)
            return IncompleteLU(A, nodes.order, norm_weights(sizes), cautious, not definite, strong)
        return IncompleteLU(inverse @ A, nodes.order, np.ones(len(sizes)), cautious, drop=False)

    def smooth(r: np.ndarray) -> np.ndarray:
        return factors(r if inverse is None else inverse @ r)

    def coarse_correction() -> Linear | None:
        transfer = given[0] if given else coarsen_in_space(A, nodes, sizes)
        if transfer is None:
            return None
        P, kept = transfer
        R = P.T.tocsr()
        coarse = galerkin(R, A, P)
        coarse_sizes = _sizes(coarse, kept)
        inner = multigrid(coarse, kept, coarse_sizes, cautious, given[1:], definite)
        steps = 2 if 2.5 * coarse.nnz < A.nnz else 1  # so that the work stays linear
        solve = roughly(coarse, inner, norm_weights(coarse_sizes), 0.1, steps)
        return lambda r: P @ ((1 if given else _STRETCH) * solve(R @ r))

    correct, factors = both(coarse_correction, factor)
    # After a breakdown the matrix may be far from the diffusion that coarse levels are made for.
    if correct is None or (factors.cautious != cautious and not definite):
        return smooth

    def cycle(r: np.ndarray) -> np.ndarray:
        z = correct(r)
        return z + smooth(r - times(A, z))

    return cycle
