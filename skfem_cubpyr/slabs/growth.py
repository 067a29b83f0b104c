"""A 3D mesh that has all cells of the one before, whose matrices so need only the new cells."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from ..assembly.dofs import HybridDofs
from ..fields.transfer import twins_in
from ..inputs.properties import Regions
from ..reference.shape import Shape


class Growth(NamedTuple):
    is_new: np.ndarray  # for each cell
    numbers: np.ndarray  # of the old DOFs, on the new mesh

    def extended(self, old: csr_matrix, of_new_cells: csr_matrix) -> csr_matrix:
        """The matrix of all cells."""
        count = of_new_cells.shape[0]
        rows = np.full(count, len(self.numbers))  # an empty one, unless the DOF is old
        rows[self.numbers] = np.arange(len(self.numbers))
        starts = np.append(old.indptr, old.indptr[-1])
        columns = self.numbers[old.indices]
        renumbered = csr_matrix((old.data, columns, starts), (len(starts) - 1, count))[rows]
        renumbered.sort_indices()
        return renumbered + of_new_cells


def _dofs_of(dofs: HybridDofs, shape: Shape, columns: np.ndarray) -> np.ndarray:
    """The DOFs of some cells, in their local order."""
    own = (c.offset + c.stride * c.nodes.blocks[shape][:, columns] for c in dofs.components)
    return np.concatenate([numbers.ravel() for numbers in own])


def growth(old: HybridDofs, new: HybridDofs, regions: Iterable[Regions]) -> Growth | None:
    """None unless all old cells are there, in the same ``regions`` and joined as they were."""
    if new.data.comm is not None or len(new.data.cells) <= len(old.data.cells):
        return None
    twins = twins_in(old.data, new.data)
    kept = np.flatnonzero(twins >= 0)
    if len(kept) < len(old.data.cells):
        return None
    if any((own.of(old.data)[twins[kept]] != own.of(new.data)[kept]).any() for own in regions):
        return None
    pairs = []
    for shape, where, columns in new.data.cells.split(kept):
        before = twins[kept[where]] - old.data.cells.start[shape]
        pairs.append([_dofs_of(old, shape, before), _dofs_of(new, shape, columns)])
    there, here = np.hstack(pairs)
    numbers = np.full(old.N, -1, np.int32)
    numbers[there] = here
    if numbers.min() < 0 or (numbers[there] != here).any() or np.bincount(numbers).max() > 1:
        return None
    return Growth(twins < 0, numbers)
