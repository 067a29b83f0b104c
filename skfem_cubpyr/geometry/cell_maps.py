"""The map from canonical to physical coordinates, for a chunk of cells of one type.

Arrays at points have the shape ``(..., npoints, ncells)``, with length 1 along the points where
a quantity is constant on each cell. Cells come last so that NumPy's inner loops are long.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any, Generic, TypeVar

import numpy as np

from .._runtime.compiled import compiled, in_any_order
from ..element.function_spaces import LINEAR, QUADRATIC, SECOND, Space, middle_weights
from ..element.slots import BLADES, DT, FIRST_BLADE, HESSIAN, LAPLACIAN, VALUE, blades_of
from ..reference.matrices import cross4, determinants, inverses
from ..reference.shape import Shape, halfspaces, vertices
from ..topology.bends import middles
from ..topology.mesh_data import MeshData

_C = TypeVar("_C", bound="Chunk")
_T = TypeVar("_T")
_KEPT_ENTRIES = 1 << 18
_LONG_RUN = 16  # cells in a row with the same points, for which a product of matrices pays
_AXES = {HESSIAN[i][j]: [(i, j)] for i in range(4) for j in range(i, 4)}
_AXES[LAPLACIAN] = [(i, i) for i in range(3)]


def has_slot(dim: int, slot: int) -> bool:
    """Whether a value or a derivative can differ from zero on a mesh of so many axes."""
    return slot <= dim if slot <= DT else max(_AXES[slot][0]) < dim


@compiled
def _chain_rule(inverse: np.ndarray, bending: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The factors of the canonical derivatives, first and second, in a sum of physical second ones.

    ``inverse`` has ``∂y_r/∂x_i`` as ``[i, r]``, and ``bending`` is a chunk's.
    """
    dim, _, nq, ncells = inverse.shape
    factors, bent = np.zeros((14, nq, ncells)), np.empty(ncells)
    for q in range(nq):
        for slot, (r, s) in enumerate(SECOND):
            second = factors[4 + slot, q]
            for i, j in axes[: len(axes) * (s < dim)]:
                a, b, c, d = inverse[i, r, q], inverse[j, s, q], inverse[i, s, q], inverse[j, r, q]
                for cell in range(ncells):
                    second[cell] += a[cell] * b[cell] + (r != s) * c[cell] * d[cell]
        for i in range(len(bending)):
            bent[:] = 0
            for slot in range(10):
                a, b = factors[4 + slot, q], bending[i, slot, min(q, bending.shape[2] - 1)]
                for cell in range(ncells):
                    bent[cell] += a[cell] * b[cell]
            for r in range(dim):
                for cell in range(ncells):
                    factors[r, q, cell] -= inverse[i, r, q, cell] * bent[cell]
    return factors


@compiled
@in_any_order
def _combine(tables: np.ndarray, which: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """``tables[which[c]] @ coefficients[n, c]`` for each cell c, with the cells last."""
    out = np.empty((len(coefficients), tables.shape[1], len(which)), coefficients.dtype)
    for q in range(tables.shape[1]):
        for n in range(len(coefficients)):
            for cell, variant in enumerate(which):
                total = 0.0
                for i in range(tables.shape[2]):
                    total += tables[variant, q, i] * coefficients[n, cell, i]
                out[n, q, cell] = total
    return out


def _combine_runs(tables: np.ndarray, which: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """``tables[which[c]] @ coefficients[n, :, c]`` for each cell c, as ``(n, nq, ncells)``."""
    dtype = np.result_type(coefficients, float)
    starts = np.flatnonzero(np.diff(which, prepend=-1))
    if _LONG_RUN * len(starts) < len(which):
        out = np.empty((len(coefficients), tables.shape[1], len(which)), dtype)
        for a, b in pairwise([*starts, len(which)]):
            np.matmul(tables[which[a]], coefficients[..., a:b], out=out[..., a:b])
        return out
    by_cell = np.empty((len(coefficients), len(which), tables.shape[2]), dtype)
    by_cell[:] = coefficients.swapaxes(1, 2)  # sizes that do not fit fail here, not in the kernel
    return _combine(np.ascontiguousarray(tables), which, by_cell)


class lazy(Generic[_C, _T]):
    """``functools.cached_property`` without the lock that serialises threads before Python 3.12."""

    def __init__(self, compute: Callable[[_C], _T]) -> None:
        self.compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: _C | None, owner: type | None = None) -> _T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self.compute.__name__] = self.compute(instance)
        return value


@lru_cache(maxsize=48)
def _kept_table(space: Space, shape: Shape, y: bytes, second: bool) -> np.ndarray:
    """One slab after another has the same rules."""
    return space.tabulate(shape, np.frombuffer(y).reshape(shape.dim, -1), second)


class Points:
    """Canonical points in one type of cell: one set ``(4, nq)``, or variants ``(4, nvar, nq)``.

    ``weights`` has the shape of ``y[0]``. On facets, ``normals`` ``(4, nvar)`` holds the outward
    gradient of each variant's canonical facet equation.
    """

    def __init__(
        self,
        shape: Shape,
        y: np.ndarray,
        weights: np.ndarray | None = None,
        normals: np.ndarray | None = None,
    ) -> None:
        self.shape, self.y, self.normals = shape, y, normals
        self.weights = np.ones(y.shape[1:]) if weights is None else weights
        self.shared, self.of_rule = y.ndim == 2, weights is not None
        self.cache: dict[Hashable, Any] = {}

    def table(self, space: Space, second: bool = False) -> np.ndarray:
        """``(nslots, nq, nfunctions)``, after a leading axis of variants if there are any."""
        if (space, second) not in self.cache:
            y = self.y.reshape(len(self.y), -1).astype(float, copy=False)
            if self.of_rule and y.size * space.size(self.shape) <= _KEPT_ENTRIES:
                table = _kept_table(space, self.shape, y.tobytes(), second)
            else:
                table = space.tabulate(self.shape, y, second)
            if not self.shared:
                table = table.reshape(len(table), *self.y.shape[1:], -1).swapaxes(0, 1)
            self.cache[space, second] = table
        return self.cache[space, second]

    def along_facets(self, space: Space) -> np.ndarray:
        """Derivatives ``(nvar, 3 nq, nfunctions)`` along tangents whose `cross4` is the normal."""
        if (space, "along") not in self.cache:
            assert self.normals is not None
            frames = np.linalg.qr(self.normals.T[:, :, None], "complete")[0]
            frames[:, :, 0] = self.normals.T
            frames[:, :, 1] *= ((self.normals**2).sum(axis=0) / np.linalg.det(frames))[:, None]
            table = np.einsum("vrk,vrqi->vkqi", frames[:, :, 1:], self.table(space)[:, 1:])
            self.cache[space, "along"] = table.reshape(len(table), -1, table.shape[-1])
        return self.cache[space, "along"]


class Chunk:
    """Some cells of one type at some points; ``which`` picks each cell's variant of the points."""

    def __init__(
        self,
        data: MeshData,
        points: Points,
        columns: np.ndarray,
        which: np.ndarray | slice = slice(None),
    ) -> None:
        self.data, self.points, self.columns, self.which = data, points, columns, which
        self.shape = points.shape
        self.first = slice(1, 1 + self.shape.dim)  # the slots of the first derivatives
        self._factors: dict[int, np.ndarray] = {}
        self.nq = points.y.shape[-1]
        self.affine = not data.distorted[self.shape][columns].any()
        self.curved = not self.affine and data.curved[self.shape][columns].any()
        self.geometry = QUADRATIC if self.curved else LINEAR  # the space of the map

    @property
    def cells(self) -> np.ndarray:
        return self.columns + self.data.cells.start[self.shape]

    def table(self, space: Space, slots: slice) -> np.ndarray:
        """Some slots of a table, after a leading axis of cells unless all share their points."""
        table = self.points.table(space, second=slots.stop > 5)
        return table[slots] if self.points.shared else table[self.which, slots]

    def combine(self, space: Space, slots: slice, coefficients: np.ndarray) -> np.ndarray:
        """Functions with the coefficients ``(n, nfunctions, nc)``, as ``(n, nslots, nq, nc)``."""
        table = self.points.table(space, second=slots.stop > 5)[..., slots, :, :]
        flat = table.reshape(*table.shape[:-3], -1, table.shape[-1])
        if self.points.shared:
            out = flat @ coefficients
        else:
            out = _combine_runs(flat, np.arange(len(flat))[self.which], coefficients)
        return out.reshape(len(coefficients), -1, self.nq, len(self.columns))

    @lazy
    def corners(self) -> np.ndarray:
        return self.data.corners(self.shape, self.columns)

    @lazy
    def offsets(self) -> np.ndarray:
        """The corners relative to the first, which keeps digits far from the origin."""
        return self.corners - self.corners[:, :1]

    @lazy
    def nodes(self) -> np.ndarray:
        """Those of the map, as `offsets`: the corners, and if it is curved the middle nodes."""
        if not self.curved:
            return self.offsets
        between = middle_weights(middles(self.shape)) @ self.offsets
        between[:3] += self.data.shifts(self.shape, self.columns)
        return np.hstack([self.offsets, between])

    @lazy
    def centre(self) -> "Chunk":
        """The same cells at their centres."""
        centre = at_centres(self.data, self.shape, self.columns)
        centre.__dict__["nodes"] = self.nodes
        return centre

    @lazy
    def bending(self) -> np.ndarray:
        """The map's second derivatives ``(4, 10, nq, nc)``, or no rows if it is affine."""
        if self.affine:
            return np.zeros((0, 10, 1, 1))
        where = self.centre if self.shape.k == 1 else self  # a simplex bends alike everywhere
        return np.ascontiguousarray(where.mapped(slice(5, 15)))

    def mapped(self, slots: slice) -> np.ndarray:
        """Some slots of the map from the first corner, ``(4, nslots, nq, nc)``."""
        return self.combine(self.geometry, slots, self.nodes)

    @lazy
    def x(self) -> np.ndarray:
        x = self.mapped(slice(0, 1))[:, 0]
        x += self.corners[:, :1]
        return x

    @lazy
    def jacobian(self) -> np.ndarray:
        """``∂x_i/∂y_r`` as ``[i, r]``."""
        if self.affine:
            t = self.data.cells.blocks[self.shape]
            frame = self.data.p.take(
                t[np.array([0, *self.shape.frame])[:, None], self.columns], axis=1
            )
            return (frame[:, 1:] - frame[:, :1])[:, :, None]
        return self.mapped(self.first)

    @lazy
    def inverse(self) -> np.ndarray:
        """``∂y_r/∂x_i`` as ``[r, i]``."""
        inverse, self.__dict__["det"] = inverses(self.jacobian)
        return inverse

    @lazy
    def det(self) -> np.ndarray:
        return determinants(self.jacobian)

    @lazy
    def _area(self) -> np.ndarray:
        """The outward normal of a facet, as long as its physical over its canonical measure."""
        assert self.points.normals is not None
        if self.affine or self.shape.dim < 4:
            normals = np.ascontiguousarray(self.points.normals[:, self.which])  # or einsum is slow
            return np.einsum("riqc,rc->iqc", self.inverse, normals) * abs(self.det)
        table = self.points.along_facets(self.geometry)
        tangents = _combine_runs(table, np.arange(len(table))[self.which], self.nodes)
        area = cross4(tangents.reshape(4, 3, -1)).reshape(4, self.nq, -1)
        area *= np.sign(self.centre.det)
        return area

    @lazy
    def normal(self) -> np.ndarray:
        """The outward unit normal of a facet."""
        return self._area / self.measure

    @lazy
    def measure(self) -> np.ndarray:
        """Physical over canonical measure, of the cell or of the facet."""
        if self.points.normals is None:
            return abs(self.det)
        return np.sqrt(np.einsum("iqc,iqc->qc", self._area, self._area))

    @property
    def weights(self) -> np.ndarray:
        weights = self.points.weights
        return weights[:, None] if self.points.shared else weights[self.which].T

    @lazy
    def dx(self) -> np.ndarray:
        return self.measure * self.weights

    @property
    def h(self) -> np.ndarray:
        return self.measure ** (1 / 4 if self.points.normals is None else 1 / 3)

    def transform(self, slot: int) -> tuple[slice, np.ndarray]:
        """A physical slot as a combination of canonical slots: which, and their factors."""
        if slot == VALUE:
            return slice(0, 1), np.ones((1, 1, len(self.columns)))
        if slot <= DT and not has_slot(self.shape.dim, slot):
            return self.first, np.zeros_like(self.inverse[:, 0])
        if slot <= DT:
            return self.first, self.inverse[:, slot - 1]
        if slot >= FIRST_BLADE:
            axes = BLADES[slot - FIRST_BLADE]
            span = blades_of(len(axes))
            if slot not in self._factors:
                self._factors[slot] = np.array([self._minor(rows, axes) for rows in BLADES[span]])
            return span, self._factors[slot]
        if slot not in self._factors:
            transposed = np.ascontiguousarray(self.inverse.swapaxes(0, 1))
            pairs = np.array(_AXES[slot])
            pairs = pairs[pairs.max(axis=1) < self.shape.dim]
            self._factors[slot] = _chain_rule(transposed, self.bending, pairs)
        return slice(1, 15), self._factors[slot]

    def _minor(self, rows: tuple[int, ...], axes: tuple[int, ...]) -> np.ndarray:
        """A minor of the inverse: the factor of dy_rows in the coefficient of dx_axes."""
        if len(rows) == 4:
            return 1 / self.det
        if len(rows) == 3:  # by Jacobi's identity, from the one entry of the Jacobian that is left
            r, i = 6 - sum(rows), 6 - sum(axes)
            return (-1) ** (r + i) * self.jacobian[i, r] / self.det
        A = self.inverse[np.ix_(rows, axes)]
        return A[0, 0] if len(rows) == 1 else A[0, 0] * A[1, 1] - A[0, 1] * A[1, 0]

    def physical(self, space: Space, slots: Sequence[int], coefficients: np.ndarray) -> np.ndarray:
        """Slots ``(n, nslots, nq, nc)``, from the coefficients ``(n, nfunctions, nc)``."""
        transforms = [self.transform(slot) for slot in slots]
        start = min(span.start for span, _ in transforms)
        stop = max(span.stop for span, _ in transforms)
        local = self.combine(space, slice(start, stop), coefficients)
        out = np.empty((len(local), len(slots), *local.shape[2:]), local.dtype)
        for i, (span, factors) in enumerate(transforms):
            own = local[:, span.start - start : span.stop - start]
            np.einsum("nrqc,rqc->nqc", own, factors, out=out[:, i])
        return out

    def field(self, space: Space, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values ``(n, nq, nc)`` and gradients ``(n, 4, nq, nc)`` from ``(n, nfunctions, nc)``."""
        local = self.combine(space, slice(0, self.first.stop), coefficients)
        return local[:, 0], np.einsum("nrqc,riqc->niqc", local[:, 1:], self.inverse)


def at_points(data: MeshData, shape: Shape, columns: np.ndarray, y: np.ndarray) -> Chunk:
    """Each cell at canonical points of its own, ``(4, ncells)`` or ``(4, ncells, nq)``."""
    return Chunk(data, Points(shape, y.reshape(shape.dim, len(columns), -1)), columns)


@cache
def _centre(shape: Shape) -> Points:
    return Points(shape, vertices(shape).mean(axis=1)[:, None])


def at_centres(data: MeshData, shape: Shape, columns: np.ndarray) -> Chunk:
    return Chunk(data, _centre(shape), columns)


def facet_slopes(chunk: Chunk) -> np.ndarray:
    """The gradients ``(nfacets, 4, nc)`` of functions that rise from 0 on a facet to 1.

    Along a direction d, the largest ``|slope · d|`` is one over the length of the cell. They are
    taken at its centre, so that a matrix and a load agree on them whatever their rules.
    """
    centre = chunk if chunk.affine else chunk.centre
    return np.tensordot(halfspaces(chunk.shape)[0], centre.inverse[:, :, 0], 1)


def cell_sizes(chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's least height in space and its length in time, ``(1, nc)``; in 3D that is ∞."""
    slopes = facet_slopes(chunk)
    steepest = np.linalg.norm(slopes[:, :3], axis=1), abs(slopes[:, 3:]).sum(axis=1)
    with np.errstate(divide="ignore"):
        return 1 / steepest[0].max(axis=0)[None], 1 / steepest[1].max(axis=0)[None]
