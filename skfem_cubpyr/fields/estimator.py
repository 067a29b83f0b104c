"""Error indicators by gradient recovery."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._runtime.threads import in_order
from ..assembly.dofs import HybridDofs, numbering
from ..element.function_spaces import Lagrange
from ..geometry.cell_maps import Chunk, cell_sizes
from ..geometry.quadrature_domains import Domain, cell_domain
from ..quadrature.collapsed import collapsed_rule
from ..quadrature.symmetric import smallest_rule
from ..topology.cells import number_columns
from ..topology.mesh_data import MeshData
from ..topology.nodes import Nodes

# From a chunk, the weights of the squared errors of the spatial gradient and of ∂u/∂t.
Weights = Callable[[Chunk], tuple[np.ndarray, np.ndarray]]


class Estimate(NamedTuple):
    squares: np.ndarray  # of the error on each cell
    norm: float  # of the solution, in the same norm


def estimating_domain(data: MeshData, p: int) -> Domain:
    """The cells, with rules for squares of degree p. A simplex needs no collapsed rule."""
    return cell_domain(
        data, lambda shape: (smallest_rule if shape.k == 1 else collapsed_rule)(shape, 2 * p)
    )


class _Gradients(NamedTuple):
    """The gradient on some cells of one type, fitted in the element's own space."""

    nodes: np.ndarray  # (nfunctions, nc), at which it is averaged
    values: np.ndarray  # (4, nfunctions, nc)
    volumes: np.ndarray  # (nc,)
    factor: np.ndarray  # the Cholesky factor of the reference cell's mass matrix
    spatial: np.ndarray  # (nc,), the weight of the spatial gradient, times the cell's size
    temporal: np.ndarray  # and that of ∂u/∂t

    def squares(self, values: np.ndarray) -> np.ndarray:
        """The weighted squared norm on each cell, of a gradient ``(4, nfunctions, nc)``."""
        by_axis = ((self.factor @ values) ** 2).sum(axis=1)
        return self.spatial * by_axis[:3].sum(axis=0) + self.temporal * by_axis[3]


def _averaging_nodes(data: MeshData, p: int, materials: np.ndarray | None) -> Nodes:
    """Continuous nodes, even for a discontinuous field; each material has its own."""
    nodes = numbering(data, Lagrange(p))
    if materials is None:
        return nodes
    blocks = nodes.blocks
    at_nodes = np.concatenate([block.ravel() for block in blocks.values()])
    kinds = [np.tile(materials[data.cells.numbers(s)], len(block)) for s, block in blocks.items()]
    numbers, count = number_columns([at_nodes, np.concatenate(kinds)])
    pieces = np.split(numbers, np.cumsum([block.size for block in blocks.values()])[:-1])
    pairs = zip(blocks.items(), pieces, strict=True)
    return Nodes({shape: piece.reshape(block.shape) for (shape, block), piece in pairs}, count)


def recovery(
    dofs: HybridDofs, u: np.ndarray, weights: Weights, materials: np.ndarray | None
) -> Estimate:
    """On each cell, the weighted squared distance of the gradient from its continuous average.

    The gradient jumps between ``materials`` for good reason, so each is averaged on its own.
    """
    space, nodes = dofs.components[0][:2]
    domain = estimating_domain(dofs.data, space.p)
    averaging = _averaging_nodes(dofs.data, space.p, materials)

    def fitted(rows: np.ndarray) -> _Gradients:
        chunk = domain.chunk(rows)
        root = np.sqrt(chunk.points.weights)[:, None]
        table = chunk.points.table(space)
        local = u[nodes.blocks[chunk.shape][:, chunk.columns]]
        fit = np.linalg.pinv(root * table[0]) * root.T
        if chunk.affine:
            values = np.einsum("rnc,ric->inc", fit @ table[1:] @ local, chunk.inverse[:, :, 0])
        else:
            values = fit @ chunk.field(space, local[None])[1][0]
        size = chunk.measure.mean(axis=0)
        spatial, temporal = (weight.mean(axis=0) * size for weight in weights(chunk))
        factor = np.linalg.qr(root * table[0])[1]
        where = averaging.blocks[chunk.shape][:, chunk.columns]
        return _Gradients(where, values, size * chunk.shape.volume, factor, spatial, temporal)

    parts = domain.partition()
    found = list(in_order(fitted, parts))
    sums = np.zeros((5, averaging.total))  # of the four components, and of the volumes
    for part in found:
        for total, values in zip(sums, [*part.values, np.ones(part.nodes.shape)], strict=True):
            np.add.at(total, part.nodes.ravel(), (values * part.volumes).ravel())
    average = sums[:4] / np.maximum(sums[4], 1e-300)
    squares = np.empty(len(domain))
    for rows, part in zip(parts, found, strict=True):
        squares[rows] = part.squares(part.values - average.take(part.nodes, axis=1))
    energy = sum(part.squares(part.values).sum() for part in found)
    return Estimate(squares, float(np.sqrt(energy)))


def plain_recovery(dofs: HybridDofs, components: list[np.ndarray]) -> Estimate:
    """Estimate ``∫ |∇e|² + (hₜ/hₓ)² (∂e/∂t)²``, which needs no knowledge of the equation."""

    def weights(chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        h_x, h_t = cell_sizes(chunk)
        return np.ones((1, 1)), (h_t / h_x) ** 2

    # What varies no more than a solver's rounding does has nothing to resolve.
    level = max(abs(u).max() for u in components)
    found = [recovery(dofs, u, weights, None) for u in components if np.ptp(u) > 1e-7 * level]
    squares = sum((part.squares for part in found), np.zeros(len(dofs.data.cells)))
    return Estimate(squares, float(np.linalg.norm([part.norm for part in found])))


def bulk(data: MeshData, squares: np.ndarray, fraction: float) -> np.ndarray:
    """Dörfler's marking, worst first. Closure cells are refined through their red cell."""
    parents = np.arange(len(squares)) if data.red is None else data.red.lineage.parent
    sums = np.bincount(parents, squares)
    order = np.argsort(-sums, kind="stable")
    child = np.empty(len(sums), dtype=np.int64)
    child[parents] = np.arange(len(parents))
    return child[order[: np.searchsorted(sums[order].cumsum(), fraction * sums.sum()) + 1]]
