"""The cells that a sharp edge passes in a slab, where no mesh or step is fine enough."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from .._runtime.dependence import at_time
from ..fields.field import ProductField
from ..topology.cells import mask_of

Body = Callable[[np.ndarray], np.ndarray]  # a mask of the points ``(4, n)`` that it holds


class Edge(NamedTuple):
    """Masks of a field's cells and of their DOFs.

    The error beside them is in proportion to their width, in units of a ``length``.
    """

    cells: np.ndarray
    nodes: np.ndarray
    length: float


def edge_of(field: ProductField, bodies: Sequence[Body], among: np.ndarray, length: float) -> Edge:
    """Those cells of a mask that the surface of any body cuts, and their neighbours.

    Outside the bodies, where they drive a thin layer ahead, all within the ``length`` count too.
    """
    data = field.dofs.data
    places = [at_time(field.extrusion.section_at(t).p, t) for t in field.span]
    within = np.array([[body(x) for x in places] for body in bodies])
    touched = np.zeros(data.nvertices, bool)
    for shape, t in data.cells.blocks.items():
        corners = within[:, :, t]
        is_cut = (corners.any(axis=(1, 2)) & ~corners.all(axis=(1, 2))).any(axis=0)
        touched[t[:, is_cut & among[data.cells.numbers(shape)]]] = True
    x, outside = places[1][:3].T, np.flatnonzero(~within.any(axis=(0, 1)))
    distances = cKDTree(x[touched]).query(x[outside], distance_upper_bound=length)[0]
    in_layer = touched | mask_of(outside[np.isfinite(distances)], len(x))
    cells, nodes = np.zeros(len(data.cells), bool), np.zeros(field.dofs.N, bool)
    for shape, t in data.cells.blocks.items():
        numbers = data.cells.numbers(shape)
        cells[numbers] = touched[t].any(axis=0) | (in_layer[t].all(axis=0) & among[numbers])
        nodes |= mask_of(field.nodes[shape][:, cells[numbers]], len(nodes))
    return Edge(cells, nodes, length)
