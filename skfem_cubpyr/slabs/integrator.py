"""Integrate formulas over a domain: of a slab, or of a 3D mesh at one time."""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np
from scipy.sparse import csr_matrix

from .._runtime.dependence import at_time, in_three
from ..assembly.assembler import Functions, Slot, assemble_matrix, assemble_vector
from ..assembly.form_reader import compressed
from ..element.slots import DT, HESSIAN, LAPLACIAN
from ..forms.leaves import (
    GEOMETRY,
    INCIDENCE,
    LEVEL,
    MESH_VELOCITY,
    NEIGHBOUR,
    RATES,
    SLOPES,
    UNKNOWN,
    Bilinear,
    Law,
    Weak,
)
from ..geometry.cell_maps import Chunk, cell_sizes, facet_slopes, has_slot
from ..inputs.loads import Span, incidence
from ..inputs.properties import Property, entry_of, material_ids
from ..inputs.switches import just_inside
from ..meshing.motion import Motion
from ..symbolic.formulas import TIME, Evaluation, Leaf, Term, leaves_of, names_in
from ..topology.mesh_data import MeshData

_Key = TypeVar("_Key")
_STEP = 1e-4  # of a cell's extent, over which a parameter is differenced


@dataclass(frozen=True)
class Point:
    """What formulas are evaluated at. On a 3D mesh, ``t`` is the time and ``rates`` has ∂/∂t."""

    span: Span
    t: float | None = None
    values: Mapping[Law, np.ndarray] = field(default_factory=dict)  # DOF vectors
    rates: Mapping[Law, np.ndarray] | None = None
    levels: np.ndarray | None = None  # each component's mean at the start
    # Further leaves by name, from some rows of the domain and their geometry.
    known: Mapping[str, Callable[[np.ndarray, Chunk], np.ndarray]] = field(default_factory=dict)


def is_steady(
    terms: Collection[Term], parameters: Mapping[str, Property], data: MeshData, t: float
) -> bool:
    """Whether some terms are the same at all times of a slab, and all values of the unknowns."""
    names = names_in(*terms)
    if TIME in leaves_of(*terms) or names & {UNKNOWN, NEIGHBOUR}:
        return False
    return all(p.is_steady(data, t) for name, p in parameters.items() if name in names)


def _geometry(chunk: Chunk, leaf: Leaf, dt: float) -> np.ndarray:
    """A cell of a 3D mesh stands for its product with a step of the length dt."""
    dim, in_space = chunk.shape.dim, chunk.shape.dim < 4
    if leaf == SLOPES:
        slopes = np.pad(facet_slopes(chunk), [(0, int(in_space)), (0, 4 - dim), (0, 0)])
        slopes[-1, 3] += in_space / dt
        return slopes
    if leaf == INCIDENCE:
        return np.atleast_2d(1.0 if in_space else incidence(chunk))
    if leaf.name == "n":
        return np.zeros((1, 1)) if leaf.entry[0] >= dim else chunk.normal[leaf.entry]
    if leaf.name == "h":
        is_side = chunk.points.normals is not None
        return (chunk.measure * dt**in_space) ** (1 / (dim + in_space - is_side))
    if leaf.name == "h_t" and in_space:
        return np.full((1, 1), dt)
    return cell_sizes(chunk)[leaf.name == "h_t"]


class Given:
    """The leaves of a chunk that read no unknown."""

    def __init__(self, parameters: Mapping[str, Property], point: Point, chunk: Chunk) -> None:
        self.parameters, self.point, self.chunk = parameters, point, chunk
        self.known: dict[Hashable, np.ndarray] = {}

    def _times(self) -> np.ndarray:
        point = self.point
        return just_inside(self.chunk.x[3] if point.t is None else point.t, point.span)

    def _derivative(self, given: Property, x: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
        chunk, span = self.chunk, self.point.span
        if not axes:
            return given.at(x, chunk.data, chunk.cells)
        axis = axes[0]
        if chunk.shape.dim <= axis < 3:
            return 0 * self._derivative(given, x, ())
        extent = np.ptp(chunk.corners[axis], axis=0) if axis < 3 else span[1] - span[0]
        ahead, behind = x.copy(), x.copy()
        ahead[axis] += _STEP * extent
        behind[axis] -= _STEP * extent
        ahead[3], behind[3] = just_inside(ahead[3], span), just_inside(behind[3], span)
        rise = self._derivative(given, ahead, axes[1:]) - self._derivative(given, behind, axes[1:])
        return rise / (ahead[axis] - behind[axis])

    def _parameter(self, leaf: Leaf) -> np.ndarray:
        given, key = self.parameters[leaf.name], (leaf.name, leaf.along)
        if key not in self.known and given.varies:
            x = at_time(self.chunk.x[:3], self._times())
            self.known[key] = self._derivative(given, x, leaf.along)
        elif key not in self.known:
            self.known[key] = given.on(self.chunk)
        return entry_of(self.known[key], leaf.entry)

    def __call__(self, leaf: Leaf) -> np.ndarray:
        if leaf.name in GEOMETRY:
            return _geometry(self.chunk, leaf, self.point.span[1] - self.point.span[0])
        if leaf.name == LEVEL:
            assert self.point.levels is not None
            return np.full((1, 1), self.point.levels[leaf.entry])
        if leaf == TIME:
            return np.atleast_2d(self._times())
        return in_three(self.chunk.x)[leaf.entry] if leaf.name == "x" else self._parameter(leaf)


def _fewer_slots(terms: dict[tuple[Slot, ...], np.ndarray], chunk: Chunk, on: Functions) -> dict:
    """Three equal second derivatives are one Laplacian, and a linear function has none."""
    if chunk.affine and chunk.shape.k == 1:
        linear = {c for c, part in enumerate(on.dofs.components) if part.space.p == 1}
        terms = {k: c for k, c in terms.items() if not (k[-1][0] in linear and k[-1][1] > DT)}
    for *test, (component, slot) in list(terms):
        keys = [(*test, (component, HESSIAN[i][i])) for i in range(3)]
        if slot == HESSIAN[0][0] and all(
            np.array_equal(terms.get(k, 0), terms[keys[0]]) for k in keys
        ):
            terms[(*test, (component, LAPLACIAN))] = [terms.pop(key) for key in keys][0]  # noqa: RUF015
    return terms


@dataclass(frozen=True)
class Integrator:
    """Every term is multiplied by a ``weight`` at the points, ``(nq, nrows)``, if there is one.

    On interior facets, ``across`` has the same points in the neighbours.
    """

    on: Functions
    parameters: Mapping[str, Property]
    across: Functions | None = None
    weight: np.ndarray | None = None
    hidden: float = 1.0  # how many times the weight's datum exceeds it between the points
    velocities: MeshData | None = None  # of a 3D mesh that moves, as `Motion.at` gives them

    def moved(self, motion: Motion | None, t: float) -> "Integrator":
        """Where its 3D mesh is at one time."""
        if motion is None:
            return self
        on = self.on._replace(domain=self.on.domain.on(motion.at(t)))
        return replace(self, on=on, velocities=motion.at(t, 1))

    def _velocity(self, chunk: Chunk) -> np.ndarray:
        if self.velocities is None:
            return np.zeros((3, 1, 1))
        return in_three(Chunk(self.velocities, chunk.points, chunk.columns, chunk.which).x)

    def _unknown(self, chunk: Chunk, u: np.ndarray, component: int, slot: int) -> np.ndarray:
        space, nodes, offset, stride, _ = self.on.dofs.components[component]
        local = u[offset::stride].take(nodes.blocks[chunk.shape][:, chunk.columns])
        if slot > DT and space.p == 2 and chunk.affine and chunk.shape.k == 1:
            chunk = chunk.centre  # since a quadratic has constant second derivatives
        return chunk.physical(space, [slot], local[None])[0, 0]

    def _neighbour(self, rows: np.ndarray, u: np.ndarray, component: int, slot: int) -> np.ndarray:
        assert self.across is not None
        domain = self.across.domain
        values = np.empty((domain.nq, len(rows)))
        for kind in np.unique(domain.kinds[rows]):
            some = domain.kinds[rows] == kind
            values[:, some] = self._unknown(domain.chunk(rows[some]), u, component, slot)
        return values

    def _leaf(self, given: Given, rows: np.ndarray, leaf: Leaf) -> np.ndarray:
        point, chunk = given.point, given.chunk
        if leaf.name == UNKNOWN and point.rates is not None and leaf.entry[1] in RATES:
            return self._unknown(chunk, point.rates[leaf.law], leaf.entry[0], RATES[leaf.entry[1]])
        if leaf.name == UNKNOWN:
            return self._unknown(chunk, point.values[leaf.law], *leaf.entry)
        if leaf.name == NEIGHBOUR:
            return self._neighbour(rows, point.values[leaf.law], *leaf.entry)
        if leaf in MESH_VELOCITY:
            if leaf.name not in given.known:
                given.known[leaf.name] = self._velocity(chunk)
            return given.known[leaf.name][leaf.entry]
        if leaf.name in point.known:
            if leaf.name not in given.known:
                given.known[leaf.name] = point.known[leaf.name](rows, chunk)
            return given.known[leaf.name][leaf.entry]
        return given(leaf)

    def coefficients(
        self, terms: Mapping[_Key, Term], point: Point, rows: np.ndarray, chunk: Chunk
    ) -> dict[_Key, np.ndarray]:
        """Those that do not vanish on some rows."""
        evaluate = Evaluation(partial(self._leaf, Given(self.parameters, point, chunk), rows))
        values = {key: np.atleast_2d(evaluate(term)) for key, term in terms.items()}
        if self.weight is not None:
            values = {key: value * self.weight[:, rows] for key, value in values.items()}
        return {key: compressed(value) for key, value in values.items() if value.any()}

    def _has(self, *slots: Slot) -> bool:
        return all(has_slot(self.on.domain.data.cells.dim, slot) for _, slot in slots)

    def vector(self, weak: Weak, point: Point) -> np.ndarray:
        terms: dict[tuple[Slot, ...], Term] = {(v,): t for v, t in weak.items() if self._has(v)}
        return assemble_vector(self.on, partial(self.coefficients, terms, point))

    def matrix(
        self, terms: Bilinear, point: Point, across: bool = False, keep: bool = False
    ) -> csr_matrix:
        """With the trial functions of the neighbours, if ``across``.

        To ``keep`` its pattern makes the next matrix on this domain cheaper.
        """
        terms = {slots: term for slots, term in terms.items() if self._has(*slots)}
        names = names_in(*terms.values()) - GEOMETRY - {LEVEL}
        materials = None
        if self.weight is None and names <= self.parameters.keys():
            materials = material_ids(
                self.on.domain.data, [self.parameters[name] for name in sorted(names)]
            )

        def coefficients(rows: np.ndarray, chunk: Chunk) -> dict:
            own = self.on.domain.chunk(rows) if across else chunk
            found: dict = self.coefficients(terms, point, rows, own)
            return _fewer_slots(found, chunk, self.on)

        trial = self.across if across and self.across else self.on
        sort = len(self.on.dofs.components) > 1 or point.t is not None or self.across is not None
        return assemble_matrix(
            self.on, trial, coefficients, keep=keep, materials=materials, sort=sort
        )

    def weighted(self, on: Functions, weight: np.ndarray) -> "Integrator":
        return replace(self, on=on, weight=weight)

    def only(self, rows: np.ndarray) -> "Integrator":
        weight = None if self.weight is None else self.weight[:, rows]
        return replace(self, on=self.on._replace(domain=self.on.domain.only(rows)), weight=weight)
