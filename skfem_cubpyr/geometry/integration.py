"""Integrate a function over a mesh, with a fixed rule or adaptively."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from .._runtime.checks import sample
from .._runtime.errors import ConvergenceError
from .._runtime.support import batches
from .._runtime.types import Scalar
from ..element.function_spaces import vertex_weights
from ..quadrature.symmetric import smallest_rule
from ..reference.matrices import det4
from ..reference.shape import Shape, lattice, vertices
from ..reference.subdivision import child_table
from ..topology.mesh_data import MeshData
from .cell_maps import at_points
from .measures import jacobian_degree
from .quadrature_domains import cell_domain, collapsed

_STRENGTHS = (7, 5)  # of the rule that counts, and of the one that estimates its error
_CAUTIOUS_ROUNDS = 5


def integrate(data: MeshData, f: Scalar, degree: int) -> float:
    """∫ f, exact for polynomials up to ``degree``."""
    distorted = np.concatenate(list(data.distorted.values()))
    total = 0.0
    stretch = 1 + data.is_curved  # the degree of x in each ξ
    for rule, mask in (
        (partial(smallest_rule, degree=degree), ~distorted),
        (collapsed(stretch * degree + jacobian_degree(data)), distorted),
    ):
        if not mask.any():
            continue
        domain = cell_domain(data, rule, np.flatnonzero(mask))
        for rows in domain.partition():
            chunk = domain.chunk(rows)
            real = slice(np.count_nonzero(chunk.points.weights))
            total += (sample(f, chunk.x[:, real], "f") * chunk.dx[real]).sum()
    return total


class _Pieces(NamedTuple):
    """Affine pieces of one shape, in physical coordinates or in the canonical ones of a cell."""

    shape: Shape
    corners: np.ndarray  # (4, nverts, n)
    cells: np.ndarray  # (n,), the distorted cell that holds each piece, or −1

    def only(self, keep: np.ndarray | slice) -> "_Pieces":
        return _Pieces(self.shape, self.corners[:, :, keep], self.cells[keep])

    def children(self) -> list["_Pieces"]:
        nodes = vertex_weights(self.shape, lattice(self.shape, 2).points / 2) @ self.corners
        found = []
        for kind, table in child_table(self.shape).items():
            corners = nodes[:, table.T].reshape(4, kind.nverts, -1)
            found.append(_Pieces(kind, corners, np.tile(self.cells, len(table))))
        return found


def _placed(data: MeshData, pieces: _Pieces, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Canonical points of the pieces in space-time ``(4, nq, n)``, and the Jacobian determinant."""
    axes = pieces.corners[:, pieces.shape.frame] - pieces.corners[:, :1]
    x = pieces.corners[:, :1] + y.T @ axes
    measure = np.tile(abs(det4(axes)), (y.shape[1], 1))
    curved = np.flatnonzero(pieces.cells >= 0)
    for shape, where, columns in data.cells.split(pieces.cells[curved]):
        chunk = at_points(data, shape, columns, x[:, :, curved[where]].swapaxes(1, 2))
        x[:, :, curved[where]] = chunk.x
        measure[:, curved[where]] *= chunk.measure
    return x, measure


def _estimates(data: MeshData, f: Scalar, pieces: _Pieces) -> np.ndarray:
    """For each piece ∫ f, its estimated error, ∫ |f|, the volume, and its box's two corners."""
    (y, w), (y_low, w_low) = (smallest_rule(pieces.shape, n) for n in _STRENGTHS)
    found = []
    n = len(w)
    count = len(w) + len(w_low)
    for part in batches(len(pieces.cells), 512):
        x, measure = _placed(data, pieces.only(part), np.hstack([y, y_low, vertices(pieces.shape)]))
        values = sample(f, x[:, :count], "f") * measure[:count]
        high = w @ values[:n]
        low = w_low @ values[n:]
        sizes = w @ abs(values[:n]), w @ measure[:n]
        found.append([high, abs(high - low), *sizes, *x.min(axis=1), *x.max(axis=1)])
    return np.hstack(found)


def _blind(table: np.ndarray, goal: float) -> np.ndarray:
    """Pieces beside a much smaller one in which f matters and is much larger.

    A peak can reach into a corner of such a piece, between all its points.
    """
    density = table[2] / table[3]
    low = table[4:8]
    high = table[8:]
    scale = (high - low).max(axis=1, keepdims=True)
    centres = ((low + high) / (2 * scale)).T
    radii = ((high - low) / (2 * scale)).max(axis=0)
    octaves = np.floor(np.log2(radii) + 0.25)
    blind = np.zeros(len(radii), dtype=bool)
    for octave in np.unique(octaves):
        large = np.flatnonzero(octaves == octave)
        small = np.flatnonzero((octaves < octave - 1) & (table[2] > 0.01 * goal))
        if len(small):
            distance, nearest = cKDTree(centres[small]).query(centres[large], p=np.inf)
            near = distance <= radii[large] + 1.5 * radii[small[nearest]]
            blind[large] = near & (density[small[nearest]] > 10 * density[large])
    return blind


def integrate_adaptively(data: MeshData, f: Scalar, tol: float, rtol: float, budget: int) -> float:
    """∫ f to an estimated error of ``max(tol, rtol · ∫|f|)``."""
    fresh = []
    for shape, distorted in data.distorted.items():
        corners = np.where(distorted, vertices(shape)[:, :, None], data.corners(shape, slice(None)))
        fresh.append(_Pieces(shape, corners, np.where(distorted, data.cells.numbers(shape), -1)))
    done: list[tuple[_Pieces, np.ndarray]] = []
    value, error, spent, rounds = np.nan, np.inf, 0, 0
    while True:
        spent += sum(
            len(p.cells) * len(smallest_rule(p.shape, n)[1]) for p in fresh for n in _STRENGTHS
        )
        if spent > budget:
            raise ConvergenceError(
                f"The integral did not meet its tolerance within max_evaluations={budget:,}: it is "
                f"{value:.12g} with an estimated error of {error:.2g}. Raise max_evaluations or "
                "the tolerance.",
                error,
                value,
            )
        done += [(pieces, _estimates(data, f, pieces)) for pieces in fresh]
        table = np.hstack([estimates for _, estimates in done])
        errors = np.sort(table[1].real)
        value = table[0].sum()
        error = errors.sum()
        size = table[2].real.sum()
        goal = max(tol, rtol * size)
        if rounds < _CAUTIOUS_ROUNDS:
            # The tail of a peak that the points miss is tiny, but not even its first digits agree.
            goal = min(goal, 0.01 * size)
        if error <= goal:
            marked = _blind(table.real, goal)
            if not marked.any():
                return value
        else:
            untouched = np.searchsorted(errors.cumsum(), max(0.9 * goal, 0.25 * error))
            marked = table[1].real >= errors[min(untouched, len(errors) - 1)]
        marks = np.split(marked, np.cumsum([len(pieces.cells) for pieces, _ in done])[:-1])
        pairs = list(zip(done, marks, strict=True))
        fresh = _joined([c for (p, _), m in pairs if m.any() for c in p.only(m).children()])
        done = [(p.only(~m), e[:, ~m]) for (p, e), m in pairs if not m.all()]
        rounds += 1


def _joined(groups: list[_Pieces]) -> list[_Pieces]:
    """One group for each shape."""
    found = []
    for shape in dict.fromkeys(group.shape for group in groups):
        _, corners, cells = zip(*(group for group in groups if group.shape == shape), strict=True)
        found.append(_Pieces(shape, np.concatenate(corners, axis=2), np.concatenate(cells)))
    return found
