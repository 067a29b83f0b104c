"""The error of a temperature on each 4D cell."""

import numpy as np

from ...assembly.assembler import Functions
from ...assembly.dofs import HybridDofs
from ...fields.estimator import Estimate, estimating_domain, recovery
from ...forms.leaves import LEVEL, unknown_leaves
from ...geometry.cell_maps import Chunk
from ...slabs.equation import Equation
from ...slabs.hand_over import law_at
from ...slabs.integrator import Integrator, Point
from ...symbolic.formulas import Term, substituted
from .material import Material


def estimate(equation: Equation, material: Material, dofs: HybridDofs, u: np.ndarray) -> Estimate:
    """The error in the method's own norm, ``∫ κ|∇e|² + τ c (∂e/∂t)²``.

    Recovery sees the gradient's jumps. From degree 2 on, much of the error is inside the cells,
    where ``∫ τ R² / c`` of the residual R sees it.
    """
    space, nodes = dofs.components[0][:2]
    flow, laws = equation.transports[0], equation.laws
    residual = equation.calculus.strong_residual(equation.in_cells, 0)
    latent = [leaf for leaf in unknown_leaves(residual) if laws.is_latent(leaf.law)]
    residual = substituted(residual, dict.fromkeys(latent, 0.0))

    def cell_means(_: np.ndarray, chunk: Chunk) -> np.ndarray:
        return u[nodes.blocks[chunk.shape][:, chunk.columns]].mean(axis=0)[None, None]

    values = {leaf.law: law_at(leaf.law, dofs, u) for leaf in unknown_leaves(residual)}
    point = Point(dofs.data.span(), values=values, known={LEVEL: cell_means})
    cells = estimating_domain(dofs.data, space.p)
    on = Integrator(Functions(cells, dofs), equation.parameters)

    def at_points(term: Term, chunk: Chunk) -> np.ndarray:
        return on.coefficients({0: term}, point, chunk.cells, chunk).get(0, np.zeros((1, 1)))

    def weights(chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        in_space, in_time = flow.mass * flow.diffusivity, flow.mass * flow.tau()
        return at_points(in_space, chunk), at_points(in_time, chunk)

    def squared_residual(chunk: Chunk) -> np.ndarray:
        return (at_points(flow.tau() / flow.mass * residual**2.0, chunk) * chunk.dx).sum(axis=0)

    regions = material.conductivity.regions
    materials = None if regions.keys is None else regions.of(dofs.data)
    return recovery(dofs, u, weights, materials, squared_residual if space.p > 1 else None)
