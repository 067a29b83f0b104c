"""Operator R: a box cut into tesseracts."""

from math import prod

import numpy as np
from numpy.typing import ArrayLike

from .._settings import check_cells
from ..reference.shape import MAX_FACETS, TESSERACT, vertices
from ..topology.cells import Cells, index_type
from ..topology.mesh_data import MeshData, Names


def checked_axis(values: ArrayLike, name: str) -> np.ndarray:
    """At least two finite values that increase strictly."""
    axis = np.asarray(values, dtype=float)
    if axis.ndim != 1 or len(axis) < 2:
        raise ValueError(
            f"{name} must be a 1D array of at least two values, such as np.linspace(0, 1, 5); "
            f"it has shape {axis.shape}."
        )
    if not np.isfinite(axis).all():
        raise ValueError(f"{name} has a NaN or infinite value; all must be finite.")
    if (np.diff(axis) <= 0).any():
        i = int((np.diff(axis) <= 0).argmax())
        raise ValueError(
            f"{name} must increase, but {name}[{i + 1}] = {axis[i + 1]} follows {axis[i]}. "
            "Sort it and remove repeats, as np.unique does."
        )
    return axis


def tensor_grid(axes: list[np.ndarray]) -> MeshData:
    """Vertices and cells are numbered with x running fastest and t slowest."""
    counts = [len(axis) - 1 for axis in axes]
    check_cells(prod(counts), "init_tensor")
    p = np.array([grid.ravel() for grid in np.meshgrid(*axes[::-1], indexing="ij")[::-1]])
    strides = np.cumprod([1] + [len(axis) for axis in axes[:3]])
    position = np.indices(counts[::-1], dtype=np.int32).reshape(4, -1)[::-1]
    dtype = index_type(p.shape[1])
    t = (strides @ vertices(TESSERACT)).astype(dtype)[:, None] + (strides @ position).astype(dtype)
    walls = [
        MAX_FACETS * np.flatnonzero(position[axis] == end * (counts[axis] - 1)) + 2 * axis + end
        for axis in range(4)
        for end in (0, 1)
    ]
    sides = {"initial": walls[6], "final": walls[7], "lateral": np.sort(np.concatenate(walls[:6]))}
    return MeshData(p, Cells({TESSERACT: t}), Names(sides, {}), readiness="ready")
