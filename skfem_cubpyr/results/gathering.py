"""Bring the parts of a solution together on the first rank, to save it."""

from dataclasses import replace

import numpy as np

from .._runtime.mpi import gathered
from ..assembly.dofs import HybridDofs
from ..fields.field import Field, MeshField, ProductField
from ..linalg.shared import SharedDofs, dof_labels
from ..mesh.whole import whole_move
from ..meshing.pieces import joined_mesh, joined_solid
from ..topology.mesh_data import MeshData


def _positions(labels: np.ndarray, among: np.ndarray) -> np.ndarray:
    numbers = np.unique(np.hstack([labels, among]), axis=1, return_inverse=True)[1].ravel()
    where = np.empty(len(numbers), dtype=np.int64)
    where[numbers[labels.shape[1] :]] = np.arange(among.shape[1])
    return where[numbers[: labels.shape[1]]]


def whole_fields(fields: dict[str, Field]) -> dict[str, Field]:
    """The fields on the whole mesh for the first rank, and none for the others."""
    whole: dict[str, Field] = {}
    for space in dict.fromkeys(field.space for field in fields.values()):
        whole |= _whole({name: field for name, field in fields.items() if field.space == space})
    return whole


def _whole(fields: dict[str, Field]) -> dict[str, Field]:
    """The same for fields in one space."""
    first = next(iter(fields.values()))
    comm, data = first.comm, first.dofs.data
    if comm is None or data.part is None:
        return fields
    mesh: tuple = MeshData(data.p, data.cells, data.names, bends=data.bends), data.part.labels
    if isinstance(first, ProductField) and (piece := first.extrusion.solid.piece) is not None:
        mesh = replace(first.extrusion.solid, piece=None), piece.vertices
    mine = (*mesh, SharedDofs(first.dofs).labels, [field.values for field in fields.values()])
    extrusion = whole_move(first.extrusion) if isinstance(first, ProductField) else None
    gathered(comm, None)
    parts = comm.gather(mine)
    if parts is None:
        return {}
    meshes, vertices, labels, values = zip(*parts, strict=True)
    if isinstance(first, ProductField):
        solid = joined_solid(meshes, vertices)
        data, known = solid.section, solid.section_labels(np.arange(solid.p.shape[1]))
    else:
        data, known = joined_mesh(meshes, vertices)
    dofs = HybridDofs(data, first.dofs.element, limited=False)
    positions = _positions(dof_labels(dofs, known), np.hstack(labels))
    whole: dict[str, Field] = {}
    for name, arrays in zip(fields, zip(*values, strict=True), strict=True):
        u = np.concatenate(arrays, axis=-1)[..., positions]
        if extrusion is not None:
            whole[name] = ProductField(replace(extrusion, solid=solid), dofs, u)
        else:
            whole[name] = MeshField(dofs, u, first.times)
        whole[name].bounds = fields[name].bounds
    return whole
