"""The discrete wave equation ``∂²u/∂t² − div(c²∇u) = f``, as a symmetric first-order system.

The unknowns are v = ∂u/∂t and s = c²∇u, so that ``∂v/∂t − div s = f`` and ``∂s/∂t / c² − ∇v = 0``.
The system is tested with W + τ·A₀⁻¹·L W, where L is its operator and A₀ = diag(1, 1/c²). The
walls enter through upwind fluxes, so only the initial values are fixed.
"""

from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np

from .._support import batches
from ..assembly.assembler import Functions, Slot, assemble_matrix, assemble_vector, evaluate
from ..assembly.basis import HybridBasis, functions_of
from ..assembly.dofs import HybridDofs
from ..element.function_spaces import Lagrange, vertex_weights
from ..geometry.cell_maps import DT, VALUE, Chunk, Points, facet_slopes
from ..geometry.quadrature_domains import collapsed, side_domain
from ..linalg.system import System
from ..reference.shape import MAX_FACETS, lattice
from ..topology.facets import split_sides
from ..topology.mesh_data import MeshData
from .estimator import recovery_squares
from .inputs import Datum, conditions, prescribed

Operator = dict[Slot, Any]  # a sum of slots times coefficients
_V = (0, VALUE)
_ONE = np.ones((1, 1))


def _products(pairs: list[tuple[Operator, Operator]]) -> dict[Any, np.ndarray]:
    """The coefficients of a sum of test operators times trial operators."""
    terms: dict[Any, Any] = defaultdict(float)
    for test, trial in pairs:
        for a, left in test.items():
            for b, right in trial.items():
                terms[a, b] = terms[a, b] + left * right * _ONE
    return {key: value for key, value in terms.items() if value.any()}


def _loads(pairs: list[tuple[Operator, np.ndarray]]) -> dict[Any, np.ndarray]:
    return {(slot,): factor * datum for test, datum in pairs for slot, factor in test.items()}


def _normal_flux(chunk: Chunk) -> Operator:
    return {(i + 1, VALUE): chunk.normal[i] for i in range(3)}


class WaveForm:
    """The checked data of a wave problem, and its coefficients on any chunk."""

    def __init__(self, data: MeshData, degree: int, **given: Any) -> None:
        self.data, self.p = data, degree
        self.speed = Datum("speed", given["speed"], "positive", data)
        self.source = Datum("source", given["source"], data=data)
        self.initial = Datum("initial", given["initial"])
        self.initial_velocity = Datum("initial_velocity", given["initial_velocity"])
        self.dirichlet = []
        self.rigid = data.classify(data.outer)["lateral"]
        self._check_still(self.rigid)
        for label, sides, value in conditions(data, dirichlet=given["dirichlet"])["dirichlet"]:
            if not np.isin(sides, data.outer).all():
                raise ValueError(
                    f"{label} lies inside the domain; solve_wave needs it on the boundary."
                )
            self.dirichlet.append((sides, Datum(label, value)))
            self.rigid = np.setdiff1d(self.rigid, sides)

    def _check_still(self, walls: np.ndarray) -> None:
        def sways(chunk: Chunk) -> np.ndarray:
            extent = np.ptp(chunk.corners, axis=1)
            return (
                abs(chunk.normal[3]) * extent[3]
                > 1e-7 * (abs(chunk.normal[:3]) * extent[:3, None]).sum(axis=0)
            ).any(axis=0)

        if side_domain(self.data, collapsed(3), walls).collect(sways).any():
            raise ValueError(
                "mesh has moving walls, which solve_wave does not handle; keep them still."
            )

    def _tau(self, chunk: Chunk) -> np.ndarray:
        """Half the time between nodes, ``(1, nc)``: on tesseracts of degree 1, full upwinding."""
        return 0.5 / self.p / abs(facet_slopes(chunk)[:, 3]).max(axis=0)[None]

    def _equations(self, chunk: Chunk) -> list[tuple[Operator, Operator]]:
        """The test operator and the operator of each of the four equations."""
        c2 = self.speed.on(chunk) ** 2
        tau = self._tau(chunk)
        operators: list[Operator] = [{(0, DT): 1, (1, 1): -1, (2, 2): -1, (3, 3): -1}]
        operators += [{(i, DT): 1 / c2, (0, i): -1} for i in (1, 2, 3)]
        return [
            (
                {(e, VALUE): 1}
                | {slot: tau * (c2 if e else 1) * a for slot, a in operator.items()},
                operator,
            )
            for e, operator in enumerate(operators)
        ]

    def _gradient_on_facets(self, datum: Datum, sides: np.ndarray, chunk: Chunk) -> np.ndarray:
        """The gradient of a datum's interpolant of degree p + 1; right along the facet only."""
        if not datum.varies:
            return np.zeros((4, 1, 1))
        nodes = lattice(chunk.shape, self.p + 1)
        on_facet = (nodes.masks[:, None] >> sides % MAX_FACETS & 1).astype(bool)
        x = (
            vertex_weights(chunk.shape, nodes.points / (self.p + 1)) @ chunk.offsets
            + chunk.corners[:, :1]
        )
        values = np.zeros(on_facet.shape)
        values[on_facet] = datum.at(x[:, on_facet])
        return chunk.field(Lagrange(self.p + 1), values[None])[1][0]

    def _initial_state(self, dofs: HybridDofs) -> tuple[np.ndarray, np.ndarray]:
        """At each DOF, the mean over its initial facets of (v, s), and the number of those."""
        start = self.data.names.sides["initial"]
        nodes = dofs.components[0].nodes
        sums = np.zeros((nodes.total, 4))
        counts = np.zeros(nodes.total)
        for shape, f, where, columns in split_sides(self.data.cells, start):
            local = np.flatnonzero(lattice(shape, self.p).masks >> f & 1)
            y = lattice(shape, self.p).points[:, local] / self.p
            # A hair inside the facet, a gradient at an apex is the limit along this facet, and a
            # speed that jumps takes this cell's value.
            points = Points(shape, y + 1e-9 * (y.mean(axis=1, keepdims=True) - y))
            for part in batches(len(columns), 1024):
                chunk = Chunk(self.data, points, columns[part])
                slope = self._gradient_on_facets(self.initial, start[where[part]], chunk)[:3]
                state = np.broadcast_arrays(
                    chunk.x[0],
                    self.initial_velocity.on(chunk),
                    *(self.speed.on(chunk) ** 2 * slope),
                )
                places = nodes.blocks[shape][np.ix_(local, columns[part])]
                np.add.at(sums, places, np.stack(state[1:], axis=-1))
                np.add.at(counts, places, 1)
        return (sums / np.maximum(counts, 1)[:, None]).ravel(), counts.repeat(4)

    def _dirichlet_test(self, chunk: Chunk) -> Operator:
        return {_V: self.speed.on(chunk)} | _normal_flux(chunk)

    def _rigid_terms(self, rows: np.ndarray, chunk: Chunk) -> dict[Any, np.ndarray]:
        c = self.speed.on(chunk)
        flux = _normal_flux(chunk)
        return _products([({_V: 1} | {slot: n / c for slot, n in flux.items()}, flux)])

    def _dirichlet_terms(self, rows: np.ndarray, chunk: Chunk) -> dict[Any, np.ndarray]:
        return _products([(self._dirichlet_test(chunk), {_V: 1})])

    def _dirichlet_load(
        self, datum: Datum, sides: np.ndarray, rows: np.ndarray, chunk: Chunk
    ) -> dict[Any, np.ndarray]:
        velocity = self._gradient_on_facets(datum, sides[rows], chunk)[3]
        return _loads([(self._dirichlet_test(chunk), velocity)])

    def _cell_load(self, rows: np.ndarray, chunk: Chunk) -> dict[Any, np.ndarray]:
        return _loads([(self._equations(chunk)[0][0], self.source.on(chunk))])

    def system(self, basis: HybridBasis) -> System:
        """The system for (v, s) on a vector basis of four components."""
        dofs, inside = basis.dofs, functions_of(basis)
        rule = collapsed(2 * self.p + 2 * (not self.data.affine))
        wall = Functions(side_domain(self.data, rule, self.rigid), dofs)
        walls = assemble_matrix(wall, wall, self._rigid_terms)
        load = basis.zeros() if self.source.is_zero else assemble_vector(inside, self._cell_load)
        for sides, datum in self.dirichlet:
            wall = Functions(side_domain(self.data, rule, sides), dofs)
            walls = walls + assemble_matrix(wall, wall, self._dirichlet_terms)
            load += assemble_vector(wall, partial(self._dirichlet_load, datum, sides))
        cells = assemble_matrix(inside, inside, lambda _, c: _products(self._equations(c)))
        values, counts = self._initial_state(dofs)
        fixed = (counts > 0).astype(np.int32)
        fixed[: 4 * self.data.nvertices] |= ~self.data.cells.used(self.data.nvertices).repeat(4)
        return System(dofs, cells + walls, load, fixed, values, counts)

    def indicators(self, basis: HybridBasis, u: np.ndarray) -> np.ndarray:
        """In the norm ``∫ c²|∇e|² + (∂e/∂t)²``."""
        return np.sqrt(
            recovery_squares(basis, u, lambda c: (self.speed.on(c) ** 2, _ONE), self.speed.regions)
        )

    def displacement(self, basis: HybridBasis, velocity: np.ndarray) -> System:
        """The transport problem ∂u/∂t = v, tested upwind."""

        def test(chunk: Chunk) -> Operator:
            return {_V: 1, (0, DT): self._tau(chunk)}

        side = functions_of(basis)
        matrix = assemble_matrix(side, side, lambda _, c: _products([(test(c), {(0, DT): 1})]))
        load = assemble_vector(
            side, lambda _, c: _loads([(test(c), evaluate(basis.dofs, c, velocity)[0, 0])])
        )
        known = [(self.data.names.sides["initial"], self.initial), *self.dirichlet]
        return System(basis.dofs, matrix, load, *prescribed(basis.dofs, known))
