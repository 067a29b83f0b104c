"""Initial values: a number, a function, a dict by subdomain, values at vertices, or a snapshot."""

from typing import NamedTuple, TypeAlias

import numpy as np

from ..assembly.dofs import HybridDofs
from ..element.elements import ElementHybrid4D
from ..element.function_spaces import LINEAR
from ..fields.snapshots import Snapshot, trace_of
from ..mesh.hybrid import MeshHybrid4D, swept_from
from ..mesh.queries import data_of, space_dim
from .data import Bounds, check_bounds
from .properties import Property


class VertexValues(NamedTuple):
    name: str
    values: np.ndarray


Start: TypeAlias = Property | Snapshot


def checked_initial(name: str, given: object, bounds: Bounds = "any") -> Start | VertexValues:
    if isinstance(given, Snapshot):
        return given
    if not (isinstance(given, (np.ndarray, list, tuple)) and np.ndim(given)):
        return Property.of_place(name, given, bounds)
    values = np.array(given)
    if values.ndim != 1 or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise ValueError(f"{name}, as an array, must have one finite real number for each vertex.")
    check_bounds(name, values, bounds)
    return VertexValues(name, values.astype(float))


def on_mesh(initial: Start | VertexValues, mesh: MeshHybrid4D) -> Start:
    """The start on a mesh; values at the vertices of its 3D mesh become a snapshot."""
    start = _from_vertices(*initial, mesh) if isinstance(initial, VertexValues) else initial
    if isinstance(start, Snapshot) and len(start.data.p) != space_dim(mesh):
        raise ValueError(
            f"initial is on a {len(start.data.p)}D mesh, and this one is {space_dim(mesh)}D. Give "
            "it as a plain function, such as lambda x: state(x)."
        )
    return start


def _from_vertices(name: str, values: np.ndarray, mesh: MeshHybrid4D) -> Snapshot:
    solid = swept_from(mesh)
    if solid is not None and len(values) in (len(solid.kept), solid.kept.sum()):
        values = values[solid.kept] if len(values) == len(solid.kept) else values
        values = values if solid.piece is None else values[solid.piece.vertices]
        space = solid.section
        values = solid.with_centres(values[None])[0]
    elif solid is not None:
        raise ValueError(
            f"{name} has {len(values)} values; it needs one for each vertex of the 3D mesh that "
            f"was extruded, and there are {len(solid.kept)} vertices. A function of x serves on "
            "any mesh."
        )
    elif data_of(mesh).comm is not None:
        raise ValueError(
            f"{name} has values at vertices, but this distributed mesh was not extruded from a 3D "
            "mesh. A function of x serves on any mesh."
        )
    else:
        data = data_of(mesh)
        dofs = HybridDofs(data, ElementHybrid4D(1), False)
        space = trace_of(dofs, data.names.sides["initial"]).data
        if space.nvertices != len(values):
            raise ValueError(
                f"{name} has {len(values)} values, but the boundary 'initial' has "
                f"{space.nvertices} vertices. A function of x serves on any mesh."
            )
    local = {shape: values[t] for shape, t in space.cells.blocks.items()}
    return Snapshot(space, LINEAR, local).joined(space.comm)
