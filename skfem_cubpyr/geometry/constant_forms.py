"""Whether the differential forms of a mesh hold the constants, which distortion can prevent."""

import numpy as np

from .._runtime.support import batches
from ..element.function_spaces import Space
from ..element.slots import BLADES, FIRST_BLADE, blades_of
from ..element.whitney import Whitney
from ..quadrature.collapsed import collapsed_rule
from ..topology.mesh_data import MeshData
from .cell_maps import Chunk, Points

_NOTICEABLE = 1e-4  # coordinates that were rounded in a file should not be refused


def _minor(A: np.ndarray, rows: tuple[int, ...], columns: tuple[int, ...]) -> np.ndarray:
    """A minor of the matrices ``(4, 4, ...)``, by Laplace's expansion in its first row."""
    if len(rows) == 1:
        return A[rows[0], columns[0]]
    total = np.zeros(A.shape[2:])
    for j, column in enumerate(columns):
        rest = _minor(A, rows[1:], columns[:j] + columns[j + 1 :])
        total += (-1) ** j * A[rows[0], column] * rest
    return total


def _misses(chunk: Chunk, space: Whitney) -> np.ndarray:
    """For each cell, the largest error in any component of any dxᵢ ∧ dxⱼ ∧ ….

    The error is measured in physical components, since a thin cell magnifies it in some of them.
    Time has a unit of its own, so each cell's duration counts as long as its width.
    """
    span = blades_of(space.degree)
    blades = BLADES[span]
    functions = np.vstack(list(chunk.points.table(space)[span]))
    orthonormal = np.linalg.qr(functions)[0]
    extents = np.ptp(chunk.corners, axis=1)
    extents[:3] = extents[:3].max(axis=0)
    units = np.array([extents[list(axes)].prod(axis=0) for axes in blades])
    slots = range(FIRST_BLADE + span.start, FIRST_BLADE + span.stop)
    push_forward = np.array([chunk.transform(slot)[1] for slot in slots])
    misses = []
    for axes, unit in zip(blades, units, strict=True):
        pulled_back = np.vstack([_minor(chunk.jacobian, axes, own) for own in blades])
        rest = pulled_back - orthonormal @ (orthonormal.T @ pulled_back)
        errors = np.einsum("brqc,rqc->bqc", push_forward, rest.reshape(push_forward.shape[1:]))
        misses.append((abs(errors).max(axis=1) * units / unit).max(axis=0))
    return np.max(misses, axis=0)


def _refusal(data: MeshData, degree: int, cell: int) -> ValueError:
    name = {1: "ElementHcurl4D", 3: "ElementHdiv4D"}.get(degree, f"ElementForm4D({degree})")
    remedy = "Use mesh.to_pentatopes(), whose cells are never distorted."
    if any(curved.any() for curved in data.curved.values()):
        remedy = (
            "Make the mesh without curved cells: give init_extruded curved=False, and morphed "
            "degree=1. Then use mesh.to_pentatopes()."
        )
    return ValueError(
        f"Cell {cell} is distorted so that {name} cannot represent a constant on it. {remedy}"
    )


def check_constants(data: MeshData, space: Space) -> None:
    """Refuse a space of forms that lacks a constant form on some cell."""
    if not isinstance(space, Whitney):
        return
    # Unless a cell is curved, dxᵢ is the gradient of one of its 0-forms.
    suspects = data.curved if space.degree == 1 else data.distorted
    for shape, is_suspect in suspects.items():
        columns = np.flatnonzero(is_suspect)
        points = Points(shape, *collapsed_rule(shape, 4))
        for part in batches(len(columns), 256):
            chunk = Chunk(data, points, columns[part])
            lacking = chunk.cells[_misses(chunk, space) > _NOTICEABLE]
            if len(lacking):
                raise _refusal(data, space.degree, lacking[0])
