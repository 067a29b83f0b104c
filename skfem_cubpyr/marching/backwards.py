"""A march backwards in t is one forwards in −t, whose meshes and solutions users see mirrored."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._runtime.dependence import at_opposite_time
from .._runtime.errors import ConvergenceError
from ..assembly.dofs import HybridDofs
from ..fields.field import Field, MeshField, ProductField
from ..mesh.hybrid import MeshHybrid4D, mesh_from, swept_from
from ..mesh.queries import data_of, extrusion_of
from ..meshing.extrusion import Extrusion
from ..meshing.motion import Motion, Move
from ..results.solution import Solution, fields_of, relocated
from ..slabs.run import S
from ..topology.mesh_data import Names

_OPPOSITE = {"initial": "final", "final": "initial"}


def mirrored_times(times: np.ndarray) -> np.ndarray:
    return 0.0 - times[::-1]


@dataclass(frozen=True)
class _MirroredMove:
    move: Move
    degree: int
    slides: bool

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return at_opposite_time(self.move, x)


def _mirrored_move(move: Move) -> Move:
    if isinstance(move, Motion):
        times = mirrored_times(move.times)
        return replace(move, times=times, places=move.places[::-1], shifts=move.shifts[::-1])
    if isinstance(move, _MirroredMove):
        return move.move
    return _MirroredMove(move, move.degree, move.slides)


def _mirrored_extrusion(extrusion: Extrusion) -> Extrusion:
    """It lacks the names that vary in time, since its 4D cells are cut anew."""
    move = extrusion.move and _mirrored_move(extrusion.move)
    return Extrusion(extrusion.solid, mirrored_times(extrusion.times), move=move)


def _mirrored_cells(mesh: MeshHybrid4D) -> MeshHybrid4D:
    data = data_of(mesh)
    sides = {_OPPOSITE.get(name, name): own for name, own in data.names.sides.items()}
    p = at_opposite_time(np.asarray, data.p)
    mirrored = replace(data, p=p, names=Names(sides, data.names.cells), coarse=None)
    return mesh_from(mirrored, swept_from(mesh))


def _mirrored_mesh(mesh: MeshHybrid4D) -> MeshHybrid4D:
    extrusion = extrusion_of(mesh)
    if extrusion is None or any(extrusion.passing):
        return _mirrored_cells(mesh)
    return mesh_from(_mirrored_extrusion(extrusion))


def refined_mirrored(
    refine: Callable[[MeshHybrid4D], MeshHybrid4D], mesh: MeshHybrid4D
) -> MeshHybrid4D:
    """Refine a mesh as the user sees it. What is no mesh is passed on, for the march to refuse."""
    finer = refine(_mirrored_mesh(mesh))
    return _mirrored_mesh(finer) if isinstance(finer, MeshHybrid4D) else finer


def _mirrored_solution(solution: S) -> S:
    own = list(fields_of(solution).values())
    fields: list[Field] = []
    if isinstance(own[0], ProductField):
        extrusion = _mirrored_extrusion(own[0].extrusion)
        fields += [ProductField(extrusion, field.dofs, field.values[::-1]) for field in own]
        return relocated(solution, mesh_from(extrusion), fields)
    mesh = _mirrored_cells(solution.mesh)
    for field in own:
        dofs = HybridDofs(data_of(mesh), field.dofs.element, limited=False)
        fields.append(MeshField(dofs, field.values, mirrored_times(field.times)))
    return relocated(solution, mesh, fields)


def mirrored_slabs(slabs: Iterator[S]) -> Iterator[S]:
    try:
        yield from map(_mirrored_solution, slabs)
    except (ValueError, ConvergenceError) as error:
        error.add_note("The march runs backwards, so any time in this message is −t.")
        if isinstance(error, ConvergenceError) and error.time is not None:
            error.time = 0.0 - error.time
        if isinstance(error, ConvergenceError) and isinstance(error.solution, Solution):
            error.solution = _mirrored_solution(error.solution)
        raise
