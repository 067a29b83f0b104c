"""Volumes, areas and the degeneracy measure."""

import numpy as np

from ..reference.shape import MAX_FACETS, facets
from ..topology.mesh_data import MeshData
from .cell_maps import Chunk
from .quadrature_domains import cell_domain, collapsed, side_domain


def _has_curved_cubes(data: MeshData) -> bool:
    return data.is_curved and any(s.k > 1 and mask.any() for s, mask in data.curved.items())


def jacobian_degree(data: MeshData) -> int:
    """The highest degree that a cell's Jacobian determinant has in one collapsed coordinate."""
    if _has_curved_cubes(data):
        return 2 * data.cells.dim - 1
    return 0 if data.affine else 3


def curved_strength(data: MeshData, p: int, moves: bool = False) -> int:
    """The strength of rule that makes ∫ v and ∫ ∇v exact on curved cells; 0 if there are none.

    On a 3D mesh that does not move, a matrix lasts, so a tetrahedron's mass is exact too.
    """
    if not data.is_curved:
        return 0
    strength = p + (5 if _has_curved_cubes(data) else 3)
    return max(strength, 2 * p + 3) if data.cells.dim < 4 and not moves else strength


def volumes(data: MeshData) -> np.ndarray:
    """The volume of each cell."""
    return cell_domain(data, collapsed(max(jacobian_degree(data), 1))).sizes()


def areas(data: MeshData, sides: np.ndarray) -> np.ndarray:
    """The 3-volume of each side."""
    strength = 1 if data.affine else jacobian_degree(data) + 2
    return side_domain(data, collapsed(strength), sides).sizes()


def _diameters(chunk: Chunk) -> np.ndarray:
    x = chunk.offsets
    squares = [
        ((x[:, :v] - x[:, v, None]) ** 2).sum(axis=0).max(axis=0) for v in range(1, x.shape[1])
    ]
    return np.sqrt(np.max(squares, axis=0))


def degeneracy(data: MeshData) -> np.ndarray:
    """δ = diameter · vol(∂K) / (8 vol K) of each cell."""
    surface = np.zeros(len(data.cells))
    for shape in data.cells.blocks:
        cells = data.cells.numbers(shape)
        for f in range(len(facets(shape))):
            surface[cells] += areas(data, MAX_FACETS * cells + f)
    return cell_domain(data, collapsed(1)).collect(_diameters) * surface / (8 * volumes(data))
