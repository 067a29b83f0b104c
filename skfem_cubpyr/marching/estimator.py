"""Estimate the error in space of a slab, on the cells of the mesh that all ranks have."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._runtime.dependence import at_time
from .._runtime.mpi import gathered
from ..element.function_spaces import Space
from ..fields.field import Field, ProductField
from ..fields.roughness import Roughness, node_points
from ..fields.snapshots import Snapshot
from ..geometry.cell_maps import Chunk, Points
from ..geometry.locate import locate_inside
from ..linalg.shared import SharedDofs
from ..meshing.extrusion import Extrusion
from ..reference.shape import Shape, vertices
from ..slabs.equation import Equation
from ..topology.mesh_data import MeshData

_INSIDE = 1e-3  # of a cell: how far off its sides a field of 4D cells is read


def _shared_sums(
    shared: SharedDofs, keys: np.ndarray, regions: int, sums: np.ndarray
) -> np.ndarray:
    """Add up some sums over all ranks; each column has a key ``node · regions + region``."""
    if shared.comm is None:
        return sums
    nodes, own = np.divmod(keys, regions)
    spread = np.zeros((len(sums), regions, shared.dofs.N))
    spread[:, own, nodes] = sums
    return shared.whole(spread.ravel()).reshape(spread.shape)[:, own, nodes]


def roughness_on(
    data: MeshData, space: Space, regions: np.ndarray, shared: SharedDofs | None = None
) -> Roughness:
    """The measure of roughness on a mesh, whose derivatives may jump between ``regions``.

    The ``shared`` DOFs join ranks and periodic sides.
    """
    nodes = np.arange(data.nvertices)
    if shared is not None:
        nodes = shared.dofs.components[0].nodes.at_vertices(data.nvertices)
    comm = None if shared is None else shared.comm
    count = max(gathered(comm, int(regions.max(initial=0)) + 1))
    blocks = data.cells.blocks.items()
    keys = {
        s: nodes[t].astype(np.int64) * count + regions[data.cells.numbers(s)] for s, t in blocks
    }
    is_used = np.zeros(count * (nodes.max(initial=0) + 1), bool)
    for own in keys.values():
        is_used[own] = True
    slots = (is_used.cumsum() - 1).astype(np.int32)
    whole = partial(_shared_sums, shared, np.flatnonzero(is_used), count) if shared else np.asarray
    return Roughness(space, {shape: slots[own] for shape, own in keys.items()}, whole)


def _node_places(data: MeshData, shape: Shape, p: int) -> np.ndarray:
    """The nodes of degree p, moved a little into each cell, ``(3, nnodes, ncells)``."""
    y = node_points(shape, p).y
    y = y + _INSIDE * (vertices(shape).mean(axis=1, keepdims=True) - y)
    return Chunk(data, Points(shape, y), np.arange(data.cells.counts()[shape])).x


class Cellwise(NamedTuple):
    """A component's error along the axes on each cell, and its lowest and highest value there."""

    errors: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Estimator:
    """Estimates errors on a ``whole`` 3D mesh, of which a field may have a part or a torn copy."""

    def __init__(self, whole: MeshData) -> None:
        self.whole = whole
        self._roughness: dict[tuple[MeshData, Space], Roughness] = {}
        self._numbers: dict[MeshData, np.ndarray] = {}

    def layers(self, field: Field, extrusion: Extrusion) -> np.ndarray:
        """Its values at 2p + 1 even times; on other than product slabs, at the cells' centres."""
        if isinstance(field, ProductField):
            return field.values
        times = np.linspace(*field.span, 2 * field.space.p + 1)
        return field(np.stack([at_time(extrusion.section_at(t).centres(), t) for t in times], 1))

    def _state(self, field: Field, extrusion: Extrusion, t: float) -> Snapshot:
        if isinstance(field, ProductField):
            return field.at(t)
        section = extrusion.section_at(t)
        places = {s: _node_places(section, s, field.space.p) for s in section.cells.blocks}
        return Snapshot(section, field.space, {s: field(at_time(x, t)) for s, x in places.items()})

    def cellwise(
        self, equation: Equation, field: Field, extrusion: Extrusion, times: Sequence[float]
    ) -> Cellwise:
        """The worst error at some times, and the values at the last.

        They are on the field's own cells if it has a 3D mesh, and else on the whole one.
        """
        is_product = isinstance(field, ProductField)
        data = field.dofs.data if is_product else self.whole
        if (data, field.space) not in self._roughness:
            shared = SharedDofs(field.dofs) if is_product else None
            made = roughness_on(data, field.space, equation.regions(data), shared)
            self._roughness[data, field.space] = made
        roughness = self._roughness[data, field.space]
        states = [self._state(field, extrusion, t) for t in times]
        errors = np.max([roughness(state.data, state.local) for state in states], axis=0)
        values = [np.zeros((1, 0)), *states[-1].local.values()]
        low, high = (np.concatenate([end(u, axis=0) for u in values]) for end in (np.min, np.max))
        return Cellwise(errors, low, high)

    def on_whole(self, data: MeshData, values: np.ndarray) -> np.ndarray:
        """Gather values ``(..., ncells)`` from all ranks onto the cells of the whole mesh."""
        if data is self.whole or len(data.p) == 4:
            return values
        if data not in self._numbers:
            self._numbers[data] = locate_inside(self.whole, data.centres())[0]
        found = np.zeros((*values.shape[:-1], len(self.whole.cells)), values.dtype)
        for numbers, part in gathered(data.comm, (self._numbers[data], values)):
            found[..., numbers] = part
        return found
