"""A linear system on a basis, and the pieces that the heat and wave problems share."""

from typing import Any, NamedTuple

import numpy as np

from ..assembly.dofs import HybridDofs, nodes_on_sides
from ..geometry.cell_maps import Chunk
from ..problems.inputs import Datum
from ..reference.shape import halfspaces


class System(NamedTuple):
    """``matrix @ u = load`` in the rows that are not ``fixed``, where ``u`` is ``values``."""

    dofs: HybridDofs
    matrix: Any
    load: np.ndarray
    fixed: np.ndarray  # 0 for a free DOF; where ranks disagree, the higher number holds
    values: np.ndarray
    shares: np.ndarray | float = 1.0  # the weight of each value in a mean over ranks


def prescribed(
    dofs: HybridDofs, data: list[tuple[np.ndarray, Datum]]
) -> tuple[np.ndarray, np.ndarray]:
    """`System.fixed` and `System.values` from data on sides; later entries win where they meet."""
    fixed = np.zeros(dofs.N, dtype=np.int32)
    fixed[: dofs.data.nvertices] = ~dofs.data.cells.used(dofs.data.nvertices)
    values = np.zeros(dofs.N)
    for rank, (sides, datum) in enumerate(data, 1):
        nodes = nodes_on_sides(dofs.data, dofs.components[0].space, sides)
        if nodes.any():
            fixed[nodes], values[nodes] = rank, datum.at(dofs.doflocs[:, nodes])
    return fixed, values


def facet_slopes(chunk: Chunk) -> np.ndarray:
    """The mean gradients ``(nfacets, 4, nc)`` of functions that rise from 0 on a facet to 1.

    Along a direction d, the largest ``|slope · d|`` is one over the length of the cell.
    """
    return np.tensordot(halfspaces(chunk.shape)[0], chunk.inverse.mean(axis=2), 1)
