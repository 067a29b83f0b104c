"""Whether the differential forms of a mesh hold the constants, which distortion can prevent."""

import warnings

import numpy as np

from .._support import batches
from ..element.function_spaces import Space
from ..element.slots import BLADES, blades_of
from ..element.whitney import Whitney
from ..quadrature.collapsed import collapsed_rule
from ..topology.mesh_data import MeshData
from .cell_maps import Chunk, Points

_NOTICEABLE = 1e-4  # coordinates that were rounded in a file should not cause a warning


def _minor(A: np.ndarray, rows: tuple[int, ...], columns: tuple[int, ...]) -> np.ndarray:
    """Of the matrices ``(4, 4, ...)``, by Laplace's expansion in the first of the rows."""
    if len(rows) == 1:
        return A[rows[0], columns[0]]
    total = np.zeros(A.shape[2:])
    for j, column in enumerate(columns):
        rest = _minor(A, rows[1:], columns[:j] + columns[j + 1 :])
        total += (-1) ** j * A[rows[0], column] * rest
    return total


def _misses(chunk: Chunk, space: Whitney) -> np.ndarray:
    """For each cell, how far the worst dxᵢ ∧ dxⱼ ∧ … is from the space, relative to its size."""
    span = blades_of(space.degree)
    blades = BLADES[span]
    functions = np.vstack(list(chunk.points.table(space)[span]))
    orthonormal = np.linalg.qr(functions)[0]
    misses = []
    for axes in blades:
        pulled_back = np.vstack([_minor(chunk.jacobian, axes, own) for own in blades])
        rest = pulled_back - orthonormal @ (orthonormal.T @ pulled_back)
        misses.append(np.linalg.norm(rest, axis=0) / np.linalg.norm(pulled_back, axis=0))
    return np.max(misses, axis=0)


def warn_of_lost_constants(data: MeshData, space: Space, stacklevel: int) -> None:
    """Warn of the first cell on which a space of forms lacks a constant form."""
    if not isinstance(space, Whitney) or space.degree == 1:  # dxᵢ is the gradient of a 0-form
        return
    for shape, distorted in data.distorted.items():
        columns = np.flatnonzero(distorted)
        points = Points(shape, *collapsed_rule(shape, 4))
        for part in batches(len(columns), 256):
            chunk = Chunk(data, points, columns[part])
            lacking = chunk.cells[_misses(chunk, space) > _NOTICEABLE]
            if len(lacking):
                name = "ElementHdiv4D" if space.degree == 3 else f"ElementForm4D({space.degree})"
                warnings.warn(
                    f"Cell {lacking[0]} is distorted so that {name} does not reproduce constants "
                    "on it. On such cells the error may not fall as the mesh gets finer. Use "
                    "mesh.to_pentatopes(), whose cells are all straight unless the mesh is curved.",
                    stacklevel=stacklevel + 1,
                )
                return
