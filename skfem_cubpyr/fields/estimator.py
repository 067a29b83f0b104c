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

# From a chunk, the weights of the squared errors of the spatial gradient and of ∂u/∂t.
Weights = Callable[[Chunk], tuple[np.ndarray, np.ndarray]]


class Estimate(NamedTuple):
    squares: np.ndarray  # of the error on each cell
    norm: float  # of the solution, in the same norm


def estimating_domain(data: MeshData, p: int) -> Domain:
    """Exact for squares of degree p. A simplex has polynomials alone, so any rule will do."""
    return cell_domain(
        data, lambda shape: (smallest_rule if shape.k == 1 else collapsed_rule)(shape, 2 * p)
    )


def recovery(
    dofs: HybridDofs, u: np.ndarray, weights: Weights, materials: np.ndarray | None
) -> Estimate:
    """On each cell, the weighted squared distance of the gradient from its continuous average.

    The gradient jumps between ``materials`` for good reason, so each is averaged on its own.
    """
    data = dofs.data
    space, nodes = dofs.components[0][:2]
    domain = estimating_domain(data, space.p)
    slots, count = numbering(data, Lagrange(space.p))[:2]  # a discontinuous field is averaged too
    if materials is not None:
        at_nodes = np.concatenate([block.ravel() for block in slots.values()])
        kinds = [np.tile(materials[data.cells.numbers(s)], len(b)) for s, b in slots.items()]
        numbers, count = number_columns([at_nodes, np.concatenate(kinds)])
        pieces = np.split(numbers, np.cumsum([block.size for block in slots.values()])[:-1])
        slots = {
            s: piece.reshape(nodes.blocks[s].shape)
            for s, piece in zip(nodes.blocks, pieces, strict=True)
        }

    def fitted(chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        """The gradient's best fit in the element's space ``(4, nfunctions, nc)``, and its table."""
        root = np.sqrt(chunk.points.weights)[:, None]
        table = chunk.points.table(space)
        local = u[nodes.blocks[chunk.shape][:, chunk.columns]]
        fit = np.linalg.pinv(root * table[0]) * root.T
        if chunk.affine:
            return np.einsum(
                "rnc,ric->inc", fit @ table[1:] @ local, chunk.inverse[:, :, 0]
            ), root * table[0]
        return fit @ chunk.field(space, local[None])[1][0], root * table[0]

    def first_pass(rows: np.ndarray) -> tuple[np.ndarray, ...]:
        chunk = domain.chunk(rows)
        gradient, table = fitted(chunk)
        size = chunk.measure.mean(axis=0)
        scales = [
            np.broadcast_to(w, (len(w), len(rows))).mean(axis=0) * size for w in weights(chunk)
        ]
        factor = np.linalg.qr(table)[1]
        return (
            slots[chunk.shape][:, chunk.columns],
            gradient,
            size * chunk.shape.volume,
            factor,
            *scales,
        )

    parts = domain.partition()
    found = list(in_order(first_pass, parts))
    sums = np.zeros((5, count))
    for where, gradient, volume, *_ in found:
        for total, values in zip(sums, [*gradient, np.ones(where.shape)], strict=True):
            np.add.at(total, where.ravel(), (values * volume).ravel())
    average = sums[:4] / np.maximum(sums[4], 1e-300)
    out = np.empty(len(domain))
    energy = 0.0
    for rows, (where, gradient, _, factor, spatial, temporal) in zip(parts, found, strict=True):
        squares = ((factor @ (gradient - average.take(where, axis=1))) ** 2).sum(axis=1)
        out[rows] = spatial * squares[:3].sum(axis=0) + temporal * squares[3]
        squares = ((factor @ gradient) ** 2).sum(axis=1)
        energy += spatial @ squares[:3].sum(axis=0) + temporal @ squares[3]
    return Estimate(out, float(np.sqrt(energy)))


def plain_recovery(dofs: HybridDofs, components: list[np.ndarray]) -> Estimate:
    """Of ``∫ |∇e|² + (hₜ/hₓ)² (∂e/∂t)²``, which needs no knowledge of the equation."""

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
