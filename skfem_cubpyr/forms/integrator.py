"""Integrate formulas over a domain: of a slab, or of a 3D mesh at one time."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csr_matrix

from .._dependence import at_time
from ..assembly.assembler import Functions, Slot, assemble_matrix, assemble_vector
from ..assembly.form_reader import compressed
from ..geometry.cell_maps import Chunk, cell_sizes, facet_slopes
from ..inputs.loads import Span
from ..inputs.properties import Property, traits_of
from ..inputs.switches import just_inside
from ..topology.mesh_data import MeshData
from .calculus import RATES, Bilinear
from .formulas import Evaluation, Leaf, Term, leaves_of
from .reading import NEIGHBOUR, UNKNOWN, Weak

_Key = TypeVar("_Key")
_GEOMETRY = {"n", "h", "h_x", "h_t", "slopes"}


class Point(NamedTuple):
    """What formulas are evaluated at. On a 3D mesh, ``t`` is the time and ``rate`` is ∂u/∂t."""

    u: np.ndarray
    span: Span
    t: float | None = None
    rate: np.ndarray | None = None


def is_steady(
    terms: Iterable[Term], parameters: Mapping[str, Property], data: MeshData, t: float
) -> bool:
    """Whether some terms are the same at all times and values of the unknowns."""
    leaves = leaves_of(*terms)
    names = {leaf.name for leaf in leaves}
    if Leaf("x", (3,)) in leaves or names & {UNKNOWN, NEIGHBOUR}:
        return False
    return all(p.is_steady(data, t) for name, p in parameters.items() if name in names)


def reads_step(terms: Iterable[Term]) -> bool:
    """Whether some terms depend on the length of a product slab."""
    return any(leaf.name in ("h", "h_t", "slopes") for leaf in leaves_of(*terms))


class Integrator:
    """On interior facets, ``across`` has the same points in the neighbours."""

    def __init__(
        self, on: Functions, parameters: Mapping[str, Property], across: Functions | None = None
    ) -> None:
        self.on, self.parameters, self.across = on, parameters, across

    def _unknown(self, chunk: Chunk, u: np.ndarray, component: int, slot: int) -> np.ndarray:
        space, nodes, offset, stride, _ = self.on.dofs.components[component]
        local = u[offset::stride].take(nodes.blocks[chunk.shape][:, chunk.columns])
        return chunk.physical(space, [slot], local[None])[0, 0]

    def _neighbour(self, rows: np.ndarray, u: np.ndarray, component: int, slot: int) -> np.ndarray:
        assert self.across is not None
        domain = self.across.domain
        values = np.empty((domain.nq, len(rows)))
        for kind in np.unique(domain.kinds[rows]):
            some = domain.kinds[rows] == kind
            values[:, some] = self._unknown(domain.chunk(rows[some]), u, component, slot)
        return values

    def _leaf(self, point: Point, rows: np.ndarray, chunk: Chunk, leaf: Leaf) -> np.ndarray:
        name, entry = leaf
        if name == UNKNOWN and point.rate is not None and entry[1] in RATES:
            return self._unknown(chunk, point.rate, entry[0], RATES[entry[1]])
        if name == UNKNOWN:
            return self._unknown(chunk, point.u, *entry)
        if name == NEIGHBOUR:
            return self._neighbour(rows, point.u, *entry)
        if name in _GEOMETRY:
            return _geometry(chunk, leaf, point.span[1] - point.span[0])
        if name == "x" and entry[0] < 3:
            return chunk.x[entry]
        given = self.parameters.get(name)
        if given is not None and not given.varies:
            return given.on(chunk)[entry]
        t = just_inside(chunk.x[3] if point.t is None else point.t, point.span)
        if given is None:
            return np.atleast_2d(t)
        return given.at(at_time(chunk.x[:3], t), chunk.data, chunk.cells)[entry]

    def _coefficients(
        self, terms: Mapping[_Key, Term], point: Point, rows: np.ndarray, chunk: Chunk
    ) -> dict[_Key, np.ndarray]:
        evaluate = Evaluation(partial(self._leaf, point, rows, chunk))
        values = {key: np.atleast_2d(evaluate(term)) for key, term in terms.items()}
        return {key: compressed(value) for key, value in values.items() if value.any()}

    def vector(self, weak: Weak, point: Point) -> np.ndarray:
        if not weak:
            return np.zeros(self.on.dofs.N)
        terms: dict[tuple[Slot, ...], Term] = {(slot,): term for slot, term in weak.items()}
        return assemble_vector(self.on, partial(self._coefficients, terms, point))

    def matrix(self, terms: Bilinear, point: Point, across: bool = False) -> csr_matrix:
        """With the trial functions of the neighbours, if ``across``."""
        if not terms:
            return csr_matrix((self.on.dofs.N,) * 2)
        names = {leaf.name for leaf in leaves_of(*terms.values())}
        traits = None
        if names <= _GEOMETRY | self.parameters.keys():
            used = [self.parameters[name] for name in names - _GEOMETRY]
            traits = traits_of(self.on.domain.data, used)

        def coefficients(rows: np.ndarray, chunk: Chunk) -> dict:
            own = self.on.domain.chunk(rows) if across else chunk
            return self._coefficients(terms, point, rows, own)

        trial = self.across if across and self.across else self.on
        keep = UNKNOWN in names or point.t is not None
        return assemble_matrix(self.on, trial, coefficients, keep=keep, traits=traits)


def _geometry(chunk: Chunk, leaf: Leaf, dt: float) -> np.ndarray:
    """A cell of a 3D mesh stands for its product with a step of the length dt."""
    in_space = chunk.shape.dim == 3
    if leaf.name == "slopes":
        slopes = np.pad(facet_slopes(chunk), [(0, int(in_space)), (0, int(in_space)), (0, 0)])
        slopes[-1, 3] += in_space / dt
        return slopes
    if leaf.name == "n":
        return np.zeros((1, 1)) if leaf.entry[0] == chunk.shape.dim else chunk.normal[leaf.entry]
    if leaf.name == "h":
        return (chunk.measure * dt**in_space) ** (1 / (4 if chunk.points.normals is None else 3))
    if leaf.name == "h_t" and in_space:
        return np.full((1, 1), dt)
    return cell_sizes(chunk)[leaf.name == "h_t"]
