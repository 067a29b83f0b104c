"""Give every rank the whole of a distributed mesh, for a change that reaches across the parts."""

from dataclasses import replace

from .._runtime.mpi import gathered
from ..meshing.extrusion import Extrusion
from ..meshing.motion import Motion
from ..meshing.pieces import joined_mesh, joined_solid
from ..meshing.solid import Solid
from ..topology.mesh_data import MeshData
from .hybrid import MeshHybrid4D, mesh_from
from .queries import comm_of, data_of, extrusion_of


def whole_solid(solid: Solid) -> Solid:
    """The 3D mesh of which each rank has a piece."""
    if solid.piece is None:
        return solid
    pieces = gathered(solid.comm, (replace(solid, piece=None), solid.piece.vertices))
    return joined_solid(*zip(*pieces, strict=True))


def whole_move(extrusion: Extrusion) -> Extrusion:
    """The same extrusion, with a move that knows the cells of all ranks."""
    move = extrusion.move
    if not isinstance(move, Motion) or move.section.comm is None:
        return extrusion
    pieces = gathered(move.section.comm, replace(move, section=move.section.bare()))
    return replace(extrusion, move=Motion.joined(pieces))


def whole_mesh(mesh: MeshHybrid4D) -> MeshHybrid4D:
    """The 4D mesh of which each rank has a part."""
    if comm_of(mesh) is None:
        return mesh
    if extrusion := extrusion_of(mesh):
        return mesh_from(replace(whole_move(extrusion), solid=whole_solid(extrusion.solid)))
    data = data_of(mesh)
    assert data.part is not None
    mine = MeshData(data.p, data.cells, data.names, bends=data.bends), data.part.labels
    parts, labels = zip(*gathered(data.comm, mine), strict=True)
    return mesh_from(joined_mesh(parts, labels)[0])
