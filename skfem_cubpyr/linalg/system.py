"""A linear system on a basis."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from ..assembly.dofs import HybridDofs


class System(NamedTuple):
    """``matrix @ u = load`` in the rows that are not ``fixed``, where ``u`` is ``values``."""

    dofs: HybridDofs
    matrix: csr_matrix
    load: np.ndarray
    fixed: np.ndarray  # 0 for a free DOF; where ranks disagree, the higher number holds
    values: np.ndarray
    shares: np.ndarray | float = 1.0  # the weight of each value in a mean over ranks
