"""The discrete heat equation ``c (∂u/∂t + b·∇u) − div(κ∇u) = f``.

Galerkin's method, plus the whole residual tested with ``τ (∂v/∂t + b·∇v)`` on each cell.
"""

from collections import defaultdict
from math import prod
from typing import Any

import numpy as np

from ..assembly.assembler import Coefficients, Functions, Slot, assemble_matrix, assemble_vector
from ..assembly.basis import functions_of
from ..assembly.cell_basis import HybridCellBasis
from ..assembly.dofs import HybridDofs
from ..element.function_spaces import Lagrange
from ..geometry.cell_maps import DT, DX, DY, DZ, LAPLACIAN, VALUE, Chunk, facet_slopes
from ..geometry.quadrature_domains import collapsed, side_domain
from ..linalg.system import System
from ..reference.shape import PENTATOPE
from ..topology.mesh_data import MeshData
from .estimator import recovery_squares
from .inputs import Datum, conditions, prescribed

_SPACE = (DX, DY, DZ)


def _on_wall(key: tuple[Slot, ...], *factors: Datum) -> Coefficients:
    """A product of data per area and duration, which is less than a moving wall's measure."""

    def coefficients(rows: np.ndarray, chunk: Chunk) -> dict[tuple[Slot, ...], np.ndarray]:
        area = np.linalg.norm(chunk.normal[:3], axis=0)
        return {key: prod((factor.on(chunk) for factor in factors), start=area)}

    return coefficients


class HeatForm:
    """The checked data of a heat problem, and its coefficients on any chunk."""

    def __init__(self, data: MeshData, degree: int, **given: Any) -> None:
        self.data, self.p = data, degree
        self.diffusivity = Datum("diffusivity", given["diffusivity"], "non-negative", data)
        self.capacity = Datum("capacity", given["capacity"], "positive", data)
        self.source = Datum("source", given["source"], data=data)
        self.initial = Datum("initial", given["initial"])
        self.velocity = None
        if given["velocity"] is not None:
            self.velocity = Datum("velocity", given["velocity"], data=data, leading=(3,))
        walls = conditions(
            data, **{kind: given[kind] for kind in ("dirichlet", "neumann", "robin")}
        )
        self.dirichlet = [
            (sides, Datum(label, value)) for label, sides, value in walls["dirichlet"]
        ]
        self.neumann = [(sides, Datum(label, value)) for label, sides, value in walls["neumann"]]
        self.robin = []
        for label, sides, pair in walls["robin"]:
            if not isinstance(pair, (tuple, list)) or len(pair) != 2:
                raise ValueError(
                    f"{label} must be a pair (transfer coefficient, ambient temperature)."
                )
            self.robin.append(
                (
                    sides,
                    Datum(f"{label}[0]", pair[0], "non-negative"),
                    Datum(f"{label}[1]", pair[1]),
                )
            )

    def streamline(self, chunk: Chunk) -> dict[int, np.ndarray]:
        """The direction (b, 1), by slot."""
        flow = (
            {} if self.velocity is None else dict(zip(_SPACE, self.velocity.on(chunk), strict=True))
        )
        return {**flow, DT: np.ones((1, 1))}

    def tau(
        self, chunk: Chunk, c: np.ndarray, kappa: np.ndarray, stream: dict[int, np.ndarray]
    ) -> np.ndarray:
        """The lesser of two times, ``(1, nc)``: to flow through the cell, and to diffuse across."""
        slopes = facet_slopes(chunk)
        along = [slopes[:, slot - 1] * b.mean(axis=0) for slot, b in stream.items()]
        flow = abs(np.sum(along, axis=0)).max(axis=0)
        diffusion = (slopes[:, :3] ** 2).sum(axis=1).max(axis=0) * (kappa / c).max(axis=0)
        return 1 / np.maximum(2 * self.p * flow, 12 * self.p**2 * diffusion)[None]

    def error_weights(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        """The method's own norm is ``∫ κ|∇e|² + τ c (∂e/∂t)²``."""
        c = self.capacity.on(chunk)
        kappa = self.diffusivity.on(chunk)
        return kappa, c * self.tau(chunk, c, kappa, self.streamline(chunk))

    def _residual(
        self, chunk: Chunk, c: np.ndarray, kappa: np.ndarray, stream: dict[int, np.ndarray]
    ) -> dict[int, np.ndarray]:
        """The differential operator, by slot."""
        residual = {slot: c * b for slot, b in stream.items()}
        if self.p > 1 or chunk.shape != PENTATOPE:
            residual[LAPLACIAN] = -kappa
        if len(kappa) > 1:
            for slot, slope in zip(
                _SPACE, self.diffusivity.gradient(chunk, kappa, self.p), strict=True
            ):
                residual[slot] = residual.get(slot, 0) - slope
        return residual

    def squared_residual(self, chunk: Chunk, local: np.ndarray) -> np.ndarray:
        """``∫ τ R² / c`` on each cell, from the solution's coefficients ``(nfunctions, nc)``."""
        c = self.capacity.on(chunk)
        kappa = self.diffusivity.on(chunk)
        stream = self.streamline(chunk)
        slots = chunk.combine(Lagrange(self.p), slice(0, 15), local[None])[0]
        R = -self.source.on(chunk)
        for slot, factor in self._residual(chunk, c, kappa, stream).items():
            span, weights = chunk.transform(slot)
            R = R + factor * (weights * slots[span]).sum(axis=0)
        return (self.tau(chunk, c, kappa, stream) / c * R**2 * chunk.dx).sum(axis=0)

    def _cell_matrix(self, rows: np.ndarray, chunk: Chunk) -> dict[Any, np.ndarray]:
        c = self.capacity.on(chunk)
        kappa = self.diffusivity.on(chunk)
        stream = self.streamline(chunk)
        tau = self.tau(chunk, c, kappa, stream)
        residual = self._residual(chunk, c, kappa, stream)
        terms: dict[tuple[int, int], Any] = defaultdict(float)
        terms.update({(VALUE, slot): c * b for slot, b in stream.items()})
        terms.update({(slot, slot): kappa for slot in _SPACE})
        for a, b in stream.items():
            for slot, value in residual.items():
                terms[a, slot] = terms[a, slot] + tau * b * value
        return {((0, a), (0, b)): value for (a, b), value in terms.items()}

    def indicators(self, basis: HybridCellBasis, u: np.ndarray) -> np.ndarray:
        """Recovery sees the gradient's jumps; from degree 2 on, much error is inside the cells."""
        squares = recovery_squares(basis, u, self.error_weights, self.diffusivity.regions)
        if self.p > 1:
            nodes = basis.dofs.components[0].nodes.blocks
            squares += functions_of(basis).domain.collect(
                lambda c: self.squared_residual(c, u[nodes[c.shape][:, c.columns]])
            )
        return np.sqrt(squares)

    def _cell_load(self, rows: np.ndarray, chunk: Chunk) -> dict[Any, np.ndarray]:
        f = self.source.on(chunk)
        stream = self.streamline(chunk)
        tau = self.tau(chunk, self.capacity.on(chunk), self.diffusivity.on(chunk), stream)
        return {((0, VALUE),): f} | {((0, slot),): tau * b * f for slot, b in stream.items()}

    def _wall(self, dofs: HybridDofs, sides: np.ndarray) -> Functions:
        return Functions(side_domain(self.data, collapsed(2 * self.p + 2), sides), dofs)

    def system(self, basis: HybridCellBasis) -> System:
        side = functions_of(basis)
        value = (0, VALUE)
        matrix = assemble_matrix(side, side, self._cell_matrix)
        load = basis.zeros() if self.source.is_zero else assemble_vector(side, self._cell_load)
        for sides, flux in self.neumann:
            load += assemble_vector(self._wall(basis.dofs, sides), _on_wall((value,), flux))
        for sides, transfer, ambient in self.robin:
            wall = self._wall(basis.dofs, sides)
            load += assemble_vector(wall, _on_wall((value,), transfer, ambient))
            matrix = matrix + assemble_matrix(wall, wall, _on_wall((value, value), transfer))
        known = [(self.data.names.sides["initial"], self.initial), *self.dirichlet]
        return System(basis.dofs, matrix, load, *prescribed(basis.dofs, known))
