"""Error indicators by gradient recovery."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._runtime.threads import in_order
from ..assembly.dofs import HybridDofs, numbering
from ..element.function_spaces import Lagrange, Space
from ..geometry.cell_maps import Chunk, Points, cell_sizes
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


def _fitting(points: Points, space: Space) -> tuple[np.ndarray, np.ndarray]:
    """The matrix that fits a space to values at a rule's points, and its mass matrix's factor."""
    if (_fitting, space) not in points.cache:
        root = np.sqrt(points.weights)[:, None]
        table = root * points.table(space)[0]
        points.cache[_fitting, space] = np.linalg.pinv(table) * root.T, np.linalg.qr(table)[1]
    return points.cache[_fitting, space]


def _gradient(dofs: HybridDofs, u: np.ndarray, chunk: Chunk) -> np.ndarray:
    """Its best fit in the element's own space, ``(4, nfunctions, nc)``."""
    space, nodes = dofs.components[0][:2]
    local = u[nodes.blocks[chunk.shape][:, chunk.columns]]
    fit = _fitting(chunk.points, space)[0]
    if not chunk.affine:
        return fit @ chunk.field(space, local[None])[1][0]
    canonical = fit @ chunk.points.table(space)[1:] @ local
    return np.einsum("rnc,ric->inc", canonical, chunk.inverse[:, :, 0])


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


def _average(dofs: HybridDofs, u: np.ndarray, domain: Domain, averaging: Nodes) -> np.ndarray:
    """The gradient's mean by volume over the cells at each node, ``(4, nnodes)``."""

    def weighted(rows: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        chunk = domain.chunk(rows)
        nodes = averaging.blocks[chunk.shape][:, chunk.columns]
        volumes = np.broadcast_to(chunk.measure.mean(axis=0) * chunk.shape.volume, nodes.shape)
        return nodes.ravel(), [*(_gradient(dofs, u, chunk) * volumes), volumes]

    sums = np.zeros((5, averaging.total))
    for nodes, rows in in_order(weighted, domain.partition()):
        for total, values in zip(sums, rows, strict=True):
            np.add.at(total, nodes, values.ravel())
    return sums[:4] / np.maximum(sums[4], 1e-300)


def recovery(
    dofs: HybridDofs,
    u: np.ndarray,
    weights: Weights,
    materials: np.ndarray | None,
    further: Callable[[Chunk], np.ndarray] | None = None,
) -> Estimate:
    """On each cell, the weighted squared distance of the gradient from its continuous average.

    The gradient jumps between ``materials`` for good reason, so each is averaged on its own. An
    equation may add ``further`` squares. Fitting the gradient twice costs less than keeping it.
    """
    space = dofs.components[0].space
    domain = estimating_domain(dofs.data, space.p)
    averaging = _averaging_nodes(dofs.data, space.p, materials)
    average = _average(dofs, u, domain, averaging)

    def of_error_and_solution(chunk: Chunk) -> np.ndarray:
        gradient = _gradient(dofs, u, chunk)
        error = gradient - average.take(averaging.blocks[chunk.shape][:, chunk.columns], axis=1)
        factor = _fitting(chunk.points, space)[1]
        spatial, temporal = (weight.mean(axis=0) for weight in weights(chunk))
        squares = np.empty((2, len(chunk.columns)))
        for row, values in zip(squares, (factor @ error, factor @ gradient), strict=True):
            by_axis = np.einsum("inc,inc->ic", values, values)
            row[:] = spatial * by_axis[:3].sum(axis=0) + temporal * by_axis[3]
        squares *= chunk.measure.mean(axis=0)
        if further is not None:
            squares[0] += further(chunk)
        return squares

    of_error, of_solution = domain.collect(of_error_and_solution)
    return Estimate(of_error, float(np.sqrt(of_solution.sum())))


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
