"""The cells that a sharp edge passes in a slab, where no mesh or step is fine enough."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from .._runtime.dependence import at_time
from ..fields.field import ProductField
from ..topology.cells import mask_of


class Edge(NamedTuple):
    """Masks of a field's cells and of their DOFs.

    The error beside them is in proportion to their width, in units of a ``length``.
    """

    cells: np.ndarray
    nodes: np.ndarray
    length: float


def edge_of(
    field: ProductField,
    is_within: Callable[[np.ndarray], np.ndarray],
    among: np.ndarray,
    length: float,
) -> Edge:
    """Of a body that holds some points ``(4, n)``: those cells of a mask, and their neighbours.

    Outside the body, where it drives a thin layer ahead, those within its ``length`` count too.
    """
    data = field.dofs.data
    places = [at_time(field.extrusion.section_at(t).p, t) for t in field.span]
    within = np.array([is_within(x) for x in places])
    touched = np.zeros(data.nvertices, bool)
    for shape, t in data.cells.blocks.items():
        is_cut = within[:, t].any(axis=(0, 1)) & ~within[:, t].all(axis=(0, 1))
        touched[t[:, is_cut & among[data.cells.numbers(shape)]]] = True
    x, outside = places[1][:3].T, ~within.any(axis=0)
    distances = cKDTree(x[touched]).query(x[outside], distance_upper_bound=length)[0]
    in_layer = mask_of(np.flatnonzero(outside)[np.isfinite(distances)], len(x))
    cells, nodes = np.zeros(len(data.cells), bool), np.zeros(field.dofs.N, bool)
    for shape, t in data.cells.blocks.items():
        numbers = data.cells.numbers(shape)
        is_near = touched[t].any(axis=0) | (in_layer[t].all(axis=0) & among[numbers])
        cells[numbers] = is_near
        nodes |= mask_of(field.nodes[shape][:, is_near], len(nodes))
    return Edge(cells, nodes, length)
