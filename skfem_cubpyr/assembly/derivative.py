"""The exterior derivative as a matrix."""

import numpy as np
from scipy.sparse import coo_matrix, csr_matrix

from ..element.function_spaces import LINEAR
from ..element.whitney import Whitney
from ..topology.oriented import incidence
from .basis import HybridBasis
from .dofs import numbering


def derivative_matrix(basis: HybridBasis) -> csr_matrix:
    """From the DOFs of a form of degree k to those of its derivative, in ``ElementForm4D(k + 1)``.

    Its entries are ±1 where a face bounds another.

    >>> from skfem import Basis
    >>> from skfem_cubpyr import ElementHdiv4D, MeshHybrid4D
    >>> derivative_matrix(Basis(MeshHybrid4D(), ElementHdiv4D())).shape
    (1, 8)
    """
    single = isinstance(basis, HybridBasis) and len(basis.dofs.components) == 1
    space = basis.dofs.components[0].space if single else None
    if not (space == LINEAR or (isinstance(space, Whitney) and space.degree < 4)):
        raise ValueError(
            "derivative_matrix needs a basis of ElementForm4D(k) with k from 0 to 3; a form "
            "of degree 4 has no derivative."
        )
    degree = getattr(space, "degree", 0)
    lower = basis.dofs.components[0].nodes
    upper = numbering(basis.dofs.data, Whitney(1, degree=degree + 1))
    assert upper.signs is not None
    pending = np.ones(upper.total, dtype=bool)
    found = []
    for shape, block in upper.blocks.items():
        for i, row in enumerate(incidence(shape, degree)):
            numbers, cells = np.unique(block[i], return_index=True)
            numbers, cells = numbers[pending[numbers]], cells[pending[numbers]]
            pending[numbers] = False
            for j in np.flatnonzero(row):
                signs = row[j] * upper.signs[shape][i, cells]
                signs *= 1 if lower.signs is None else lower.signs[shape][j, cells]
                found.append((signs, numbers, lower.blocks[shape][j, cells]))
    values, rows, columns = map(np.concatenate, zip(*found, strict=True))
    return coo_matrix((values, (rows, columns)), (upper.total, lower.total)).tocsr()
