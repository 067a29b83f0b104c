"""Volumes, areas and the degeneracy measure."""

import numpy as np

from ..reference.shape import MAX_FACETS, facets
from ..topology.mesh_data import MeshData
from .cell_maps import Chunk
from .quadrature_domains import cell_domain, collapsed, side_domain


def volumes(data: MeshData) -> np.ndarray:
    """The volume of each cell; the Jacobian determinant is at most cubic in each ξ."""
    return cell_domain(data, collapsed(1 if data.affine else 3)).sizes()


def areas(data: MeshData, sides: np.ndarray) -> np.ndarray:
    """The 3-volume of each side."""
    return side_domain(data, collapsed(1 if data.affine else 5), sides).sizes()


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
