"""Join the scalar matrices between pairs of components into one."""

import numpy as np
from scipy.sparse import csr_matrix

from .._runtime.compiled import compiled
from ..topology.cells import index_type
from .dofs import HybridDofs
from .pattern import Pattern

Blocks = dict[tuple[int, int], tuple[Pattern, np.ndarray]]  # by test and trial component


@compiled
def _copy_block(
    block: tuple[np.ndarray, np.ndarray, np.ndarray],
    starts: np.ndarray,
    step: int,
    dofs: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
) -> None:
    """Write a block's row i from ``starts[i]`` on, at every ``step``, with ``dofs`` as columns."""
    indptr, nodes, values = block
    for row in range(len(starts)):
        for k in range(indptr[row], indptr[row + 1]):
            place = starts[row] + step * (k - indptr[row])
            indices[place] = dofs[nodes[k]]
            data[place] = values[k]


def join_blocks(blocks: Blocks, test: HybridDofs, trial: HybridDofs) -> csr_matrix:
    """One matrix with sorted columns. The blocks are given up, so that their memory is freed."""
    lengths = np.zeros(test.N, np.int64)
    for (cv, _), (pattern, _) in blocks.items():
        lengths[test.components[cv].dofs] += np.diff(pattern.indptr)
    indptr = np.append(0, lengths.cumsum())
    indices = np.empty(indptr[-1], index_type(max(indptr[-1], test.N, trial.N)))
    data = np.empty(indptr[-1], np.result_type(float, *(values for _, values in blocks.values())))
    for cv, component in enumerate(test.components):
        starts = indptr[:-1][component.dofs]
        for field in trial.fields:
            # The components of a field have one pattern, and their DOFs alternate.
            coupled = [
                c for c in range(len(trial.components))[field.components] if (cv, c) in blocks
            ]
            for rank, cu in enumerate(coupled):
                pattern, values = blocks.pop((cv, cu))
                block = pattern.indptr, pattern.indices, values
                dofs = np.arange(trial.N)[trial.components[cu].dofs].copy()
                _copy_block(block, starts + rank, len(coupled), dofs, indices, data)
            if coupled:
                starts = starts + len(coupled) * np.diff(pattern.indptr)
    matrix = csr_matrix((data, indices, indptr.astype(indices.dtype)), (test.N, trial.N))
    matrix.has_canonical_format = True
    return matrix
