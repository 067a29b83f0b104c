"""The heat equation ``∂H/∂t + b·∇H − div(κ∇u) = f`` on the cells of a slab.

It is Galerkin's method, plus the whole residual tested with ``τ (∂v/∂t + b·∇v)`` on each cell. The
enthalpy H and Kirchhoff's potential ∫κ du are interpolated at the nodes, so each term is a linear
form in one of them, written ``u`` here.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...assembly.dofs import HybridDofs
from ...assembly.symbols import ZERO, Expression, Symbol, dot, test_function, total, trial_function
from ...fields.estimator import Estimate, recovery
from ...geometry.cell_maps import Chunk, facet_slopes
from ...geometry.quadrature_domains import cell_domain, collapsed
from ...inputs.properties import Property, spatial_gradient
from ...marching.in_space import stiffness
from ...reference.shape import PENTATOPE
from .inputs import HeatInputs
from .material import Share
from .system import Account

u, v = trial_function(), test_function()


class OnCells:
    """The equation on a chunk of cells whose temperature is about ``reference``."""

    def __init__(self, heat: HeatInputs, p: int, chunk: Chunk, reference: np.ndarray) -> None:
        self.heat, self.p, self.chunk, self.reference = heat, p, chunk, reference
        self._values: dict[Property, np.ndarray] = {}

    def value(self, coefficient: Property) -> np.ndarray:
        if coefficient not in self._values:
            self._values[coefficient] = coefficient.on(self.chunk, u=self.reference)
        return self._values[coefficient]

    def advected(self, w: Symbol) -> Expression:
        """b·∇w"""
        return ZERO if self.heat.velocity is None else dot(self.value(self.heat.velocity), w.grad)

    @cached_property
    def kappa(self) -> np.ndarray:
        """The conductivity, or its largest value along an axis."""
        kappa = self.value(self.heat.material.conductivity)
        return kappa if kappa.ndim == 2 else np.einsum("ii...->i...", kappa).max(axis=0)

    @cached_property
    def _times(self) -> tuple[np.ndarray, np.ndarray]:
        slopes = facet_slopes(self.chunk)
        along = slopes[:, 3]
        if self.heat.velocity is not None:
            along = along + (slopes[:, :3] * self.value(self.heat.velocity).mean(axis=1)).sum(
                axis=1
            )
        flow = 2 * self.p * abs(along).max(axis=0)
        diffusivity = (self.kappa / self.value(self.heat.material.capacity)).max(axis=0)
        diffusion = 12 * self.p**2 * (slopes[:, :3] ** 2).sum(axis=1).max(axis=0) * diffusivity
        return 1 / np.maximum(flow, diffusion)[None], 1 / flow[None]

    @property
    def tau(self) -> np.ndarray:
        """The lesser of two times, ``(1, nc)``: to flow through the cell, and to diffuse across."""
        return self._times[0]

    def upwind(self, share: Share | None = None) -> Expression:
        """What is added to the test function. Latent heat does not diffuse, so it gets full τ."""
        return self._times[share is not None and share.latent] * (v.dt + self.advected(v))

    def storage(self, share: Share) -> Expression:
        return self.value(share.factor) * u.dt

    def advection(self, share: Share) -> Expression:
        return self.value(share.factor) * self.advected(u)

    def reaction(self, share: Share) -> Expression:
        return -self.value(share.factor) * u

    def diffusion(self, share: Share) -> Expression:
        """−div(κ∇u)"""
        kappa = self.value(share.factor)
        bends = self.p > 1 or self.chunk.shape != PENTATOPE
        if kappa.ndim == 2:
            divergence = kappa * u.laplacian if bends else ZERO
            if len(kappa) > 1:
                divergence += dot(spatial_gradient(self.chunk, kappa, self.p), u.grad)
            return -divergence
        divergence = total(map(dot, kappa, u.hessian)) if bends else ZERO
        for i, j in np.ndindex(3, 3) if kappa.shape[2] > 1 else ():
            divergence += spatial_gradient(self.chunk, kappa[i, j], self.p)[i] * u.grad[j]
        return -divergence

    def weak(self, term: "CellTerm") -> Expression:
        strong = term.operator(self, term.share)
        galerkin = strong * v
        if term.operator is OnCells.diffusion:
            galerkin = stiffness(self.value(term.share.factor))
        return galerkin + strong * self.upwind(term.share)


class CellTerm(NamedTuple):
    operator: Callable[[OnCells, Share], Expression]
    share: Share
    account: Account


def cell_terms(heat: HeatInputs) -> list[CellTerm]:
    """The left side of the equation. Conduction sums to zero, so any account may hold it."""
    storage = heat.material.storage
    terms = [CellTerm(OnCells.storage, share, Account.STORED) for share in storage]
    terms += [CellTerm(OnCells.diffusion, s, Account.STORED) for s in heat.material.conduction]
    terms += [CellTerm(OnCells.reaction, share, Account.MADE) for share in heat.reactions]
    if heat.velocity is not None:
        terms += [CellTerm(OnCells.advection, share, Account.CARRIED) for share in storage]
    return terms


def estimate(heat: HeatInputs, dofs: HybridDofs, solution: np.ndarray) -> Estimate:
    """The error in the method's own norm, ``∫ κ|∇e|² + τ c (∂e/∂t)²``.

    Recovery sees the gradient's jumps. From degree 2 on, much of the error is inside the cells,
    where ``∫ τ R² / c`` of the residual R sees it.
    """
    space, nodes = dofs.components[0][:2]
    material = heat.material

    def on(chunk: Chunk) -> tuple[OnCells, np.ndarray]:
        local = solution[nodes.blocks[chunk.shape][:, chunk.columns]]
        return OnCells(heat, space.p, chunk, local.mean(axis=0)[None]), local

    def weights(chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        cells = on(chunk)[0]
        return cells.kappa, cells.value(material.capacity) * cells.tau

    def squared_residual(chunk: Chunk) -> np.ndarray:
        cells, local = on(chunk)
        R = -Property(heat.source.regions, heat.heaters).on(chunk)
        for operator, share, _ in cell_terms(heat):
            if share.latent:
                continue
            nodal = local if share.law is None else share.law.value(local)
            slots = chunk.combine(space, slice(0, 15), nodal[None])[0]
            for ((_, slot),), factor in operator(cells, share).coefficients().items():
                span, parts = chunk.transform(slot)
                R = R + factor * (parts * slots[span]).sum(axis=0)
        return (cells.tau / cells.value(material.capacity) * R**2 * chunk.dx).sum(axis=0)

    regions = material.conductivity.regions
    found = recovery(
        dofs, solution, weights, None if regions.keys is None else regions.of(dofs.data)
    )
    if space.p > 1:
        found.squares[:] += cell_domain(dofs.data, collapsed(2 * space.p)).collect(squared_residual)
    return found
