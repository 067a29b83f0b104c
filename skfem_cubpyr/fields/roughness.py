"""How far a function on a 3D mesh may be from the smooth one that it stands for.

Each cell's derivatives are compared with their means at its vertices. The gap in those of order p
tells the next derivative, and so the error of interpolation along an edge. A peak or a front that
is too narrow for its cells may leave no such gap, but it leaves one in the gradient.
"""

from collections.abc import Callable
from functools import cache
from itertools import product

import numpy as np

from .._runtime.compiled import compiled, unsigned
from ..element.function_spaces import Space
from ..geometry.cell_maps import Chunk, Points, at_centres
from ..reference.shape import Shape, faces, lattice, vertices
from ..topology.mesh_data import MeshData

_FACE_OVER_EDGE = 1.5  # a simplex errs so much more inside its faces than along its edges
_KINKS = 0.7  # of a kink's error in interpolation; a vertex's mean has the errors of all its cells
_INSIDE = 1e-6  # of a cell: a pyramid's functions have no one gradient at its very apex


@cache
def peak(p: int, derivative: int = 0) -> float:
    """The largest size on [0, 1] of the shape of interpolation's error, or of its derivative."""
    nodal = np.polynomial.Polynomial.fromroots(np.linspace(0, 1, p + 1))
    return float(abs(nodal.deriv(derivative)(np.linspace(0, 1, 201))).max())


@cache
def _powers(dim: int, p: int) -> np.ndarray:
    """The exponents of the monomials up to a degree, those of that degree first."""
    found = [powers for powers in product(range(p + 1), repeat=dim) if sum(powers) <= p]
    return np.array(sorted(found, key=lambda powers: (sum(powers), powers), reverse=True))


@cache
def _highest(dim: int, p: int) -> np.ndarray:
    return _powers(dim, p)[_powers(dim, p).sum(axis=1) == p]


def _monomials(x: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """The monomials of some powers at points ``(dim, ...)``, along a new first axis."""
    return np.array([np.prod(x.repeat(row, axis=0), axis=0) for row in powers])


def node_points(shape: Shape, p: int) -> Points:
    return Points(shape, lattice(shape, p).points / p)


@cache
def _leading(shape: Shape, p: int) -> np.ndarray:
    """The matrix from nodal values to the highest coefficients of the best fit of degree p."""
    fit = np.linalg.pinv(_monomials(node_points(shape, p).y, _powers(shape.dim, p)).T)
    return fit[: len(_highest(shape.dim, p))]


@cache
def _slopes(shape: Shape, space: Space) -> np.ndarray:
    """The matrix from nodal values to the canonical gradients at each vertex in turn."""
    y = vertices(shape)
    table = space.tabulate(shape, y + _INSIDE * (y.mean(axis=1, keepdims=True) - y))
    return table[1 : 1 + shape.dim].swapaxes(0, 1).reshape(shape.nverts * shape.dim, -1)


@cache
def _edges(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """The ends of each edge, and its group: its axis in a cube, and else the only one."""
    ends = np.sort([edge.verts for edge in faces(shape, 1)], axis=1)
    groups = np.zeros(len(ends)) if shape.m else np.log2(np.diff(ends)[:, 0]).astype(int)
    return ends.astype(np.int64), groups.astype(np.int64)


@compiled
def _add_at_vertices(sums: np.ndarray, slots: np.ndarray, own: np.ndarray, weight: float) -> None:
    """``own`` is ``(ncells, nvertices, n)``, or has one row for all vertices of a cell."""
    for cell in range(slots.shape[1]):
        for a in range(len(slots)):
            for k in range(own.shape[2]):
                sums[slots[a, cell], k] += weight * own[cell, min(a, own.shape[1] - 1), k]


@compiled
def _gaps(
    p: np.ndarray,
    t: np.ndarray,
    slots: np.ndarray,
    edges: tuple[np.ndarray, np.ndarray],
    factors: np.ndarray,
    own: np.ndarray,
    means: np.ndarray,
) -> np.ndarray:
    """For each group of edges, the largest gap at their ends between the mean and the cell's own.

    Those are polynomials, at the edge's vector. Each monomial has the axes of its ``factors``.
    """
    ends, groups = edges
    found, vector = np.zeros((groups.max() + 1, t.shape[1])), np.empty(p.shape[1])
    for cell in range(t.shape[1]):
        for edge in range(len(ends)):
            a, b, first, last = ends[edge, 0], ends[edge, 1], 0.0, 0.0
            for i in range(len(vector)):
                vector[i] = p[t[b, cell], i] - p[t[a, cell], i]
            for k in range(len(factors)):
                monomial = 1.0
                for j in range(factors.shape[1]):
                    monomial *= vector[factors[k, j]]
                first += monomial * (means[slots[a, cell], k] - own[cell, a % own.shape[1], k])
                last += monomial * (means[slots[b, cell], k] - own[cell, b % own.shape[1], k])
            found[groups[edge], cell] = max(found[groups[edge], cell], abs(first), abs(last))
    return found


class _Derivatives:
    """The derivatives in x of a space's functions on the cells of one shape."""

    def __init__(self, data: MeshData, shape: Shape, space: Space) -> None:
        self.shape, self.space = shape, space
        columns, powers = np.arange(data.cells.counts()[shape]), _highest(shape.dim, space.p)
        self.centres = at_centres(data, shape, columns)
        self.inverse = np.moveaxis(self.centres.inverse[:, :, 0], -1, 0)
        directions = powers.T / space.p  # at which a homogeneous polynomial has its own values
        canonical = (self.inverse @ directions).swapaxes(0, 1)
        coefficients = np.linalg.inv(_monomials(directions, powers).T)
        self.to_space = _monomials(canonical, powers).swapaxes(0, 1) @ coefficients.T
        self.places = None
        if space.p > 1 and not self.centres.affine:
            nodes = Chunk(data, node_points(shape, space.p), columns)
            self.places = nodes.mapped(slice(0, 1))[:, 0]

    def __call__(self, local: np.ndarray) -> dict[int, np.ndarray]:
        """By their order, the coefficients ``(ncells, 1 or nvertices, nmonomials)``."""
        shape, p, gradient = self.shape, self.space.p, np.zeros((1, 1, 1))
        if self.places is not None:  # in a distorted cell, a linear function would seem bent
            gradient = self.centres.field(self.space, local[None])[1][0]
            local = local - (gradient * self.places).sum(axis=0)
        found = {p: (local.T @ _leading(shape, p).T)[:, None] @ self.to_space}
        if p > 1:
            slopes = local.T @ _slopes(shape, self.space).T
            canonical = slopes.reshape(-1, shape.nverts, shape.dim)
            found[1] = canonical @ self.inverse + gradient.T
        return found


class Roughness:
    """Estimates the errors of one space on the cells of one mesh, wherever those have moved to.

    ``slots`` numbers the vertices of each cell, so that those with one number share their mean.
    Other ranks add to the sums ``(n, nslots)`` by ``whole``.
    """

    def __init__(
        self,
        space: Space,
        slots: dict[Shape, np.ndarray],
        whole: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> None:
        self.space, self.whole = space, whole
        self.slots = {shape: unsigned(own) for shape, own in slots.items()}
        self.count = 1 + max((int(own.max()) for own in slots.values()), default=-1)
        self.totals = self._sums([np.ones((own.shape[1], 1, 1)) for own in slots.values()], 1)
        self._derivatives: tuple[MeshData | None, list[_Derivatives]] = None, []

    def _sums(self, values: list[np.ndarray], n: int) -> np.ndarray:
        sums = np.zeros((self.count, n))
        for (shape, slots), own in zip(self.slots.items(), values, strict=True):
            _add_at_vertices(sums, slots, own, float(shape.volume))
        return np.ascontiguousarray(self.whole(sums.T).T)

    def _gaps(self, data: MeshData, order: int, values: list[np.ndarray]) -> np.ndarray:
        dim = len(data.p)
        factors = np.array([np.arange(dim).repeat(row) for row in _highest(dim, order)])
        means = self._sums(values, len(factors)) / np.maximum(self.totals, 1e-300)
        found = [np.zeros((dim, 0))]
        for (shape, slots), own in zip(self.slots.items(), values, strict=True):
            t = unsigned(data.cells.blocks[shape])
            gaps = _gaps(data.by_vertex, t, slots, _edges(shape), factors, own, means)
            found.append(np.tile(_FACE_OVER_EDGE / dim * gaps, (dim, 1)) if shape.m else gaps)
        return np.hstack(found)

    def __call__(self, data: MeshData, local: dict[Shape, np.ndarray]) -> np.ndarray:
        """Each cell's error ``(dim, ncells)``: a cube's by its axes, another's in equal parts."""
        if self._derivatives[0] is not data:
            self._derivatives = data, [_Derivatives(data, s, self.space) for s in self.slots]
        p = self.space.p
        own = [derivatives(local[derivatives.shape]) for derivatives in self._derivatives[1]]
        # A gap of order p is half of the change along the edge. Galerkin's error has measured about
        # (p + 1) / 3 times that of interpolation.
        errors = 2 / 3 * peak(p) * self._gaps(data, p, [orders[p] for orders in own])
        if p == 1:
            return errors
        of_gradients = self._gaps(data, 1, [orders[1] for orders in own])
        return np.maximum(errors, _KINKS * peak(p) / peak(p, 1) * of_gradients)
