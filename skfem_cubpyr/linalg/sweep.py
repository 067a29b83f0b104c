"""Gauss–Seidel methods that follow causality, on rows that are sorted by time."""

import numpy as np
from pyamg.relaxation.relaxation import gauss_seidel_indexed
from scipy.sparse import csr_matrix

from .._support import batches
from .krylov import Steps, fgmres

_STEPS = 2  # on each window
_NEGLIGIBLE = 1e-14  # of the diagonal: what cancelled in assembly, but for rounding
_DAMPING = 0.85  # with no caution, the pivots are the diagonal over this


def _triangles(A: csr_matrix, diagonal: np.ndarray) -> list[tuple[csr_matrix, np.ndarray]]:
    """Both triangles, each with the diagonal and where that lies in its data.

    The upper one has its rows and columns reversed: reading memory backwards row by row is three
    times slower than reading it forwards.
    """
    size = np.sqrt(_NEGLIGIBLE * abs(diagonal))
    n = A.shape[0]
    smallest = size.min()
    # Room that is never written takes no memory.
    data = np.empty((2, A.nnz), A.dtype)
    indices = np.empty((2, A.nnz), A.indices.dtype)
    indptr = np.zeros((2, n + 1), A.indptr.dtype)
    places = np.empty((2, n), int)
    for part in batches(n, max(1, (1 << 15) * n // A.nnz)):
        starts = A.indptr[part.start : part.stop + 1]
        lengths = np.diff(starts)
        entries = slice(starts[0], starts[-1])
        columns = A.indices[entries]
        values = A.data[entries]
        offset = columns - np.arange(part.start, part.stop, dtype=columns.dtype).repeat(lengths)
        large = abs(values) > size[part].min() * smallest
        on_diagonal = np.flatnonzero(offset == 0)
        for upper, mask in enumerate((offset <= 0, offset >= 0)):
            kept = np.flatnonzero(mask & large)
            at = indptr[upper, part.start]
            indptr[upper, part.start : part.stop + 1] = at + np.searchsorted(
                kept, starts - starts[0]
            )
            places[upper, part] = at + np.searchsorted(kept, on_diagonal)
            first = A.nnz - at - len(kept) if upper else at
            target = upper, slice(first, first + len(kept))
            kept = kept[::-1] if upper else kept
            values.take(kept, out=data[target], mode="clip")
            columns.take(kept, out=indices[target], mode="clip")
            if upper:
                np.subtract(n - 1, indices[target], out=indices[target])
    low = csr_matrix(A.shape, dtype=A.dtype)
    high = csr_matrix(A.shape, dtype=A.dtype)
    nlow, nhigh = indptr[:, -1]  # the constructor would copy these short views
    low.data = data[0, :nlow]
    low.indices = indices[0, :nlow]
    low.indptr = indptr[0]
    high.data = data[1, -nhigh:]
    high.indices = indices[1, -nhigh:]
    high.indptr = nhigh - indptr[1, ::-1]
    return [(low, places[0]), (high, nhigh - 1 - places[1, ::-1])]


def _pivots(
    diagonal: np.ndarray, lower: csr_matrix, upper: csr_matrix, caution: float
) -> np.ndarray:
    """The diagonal d of the incomplete factorisation ``(d + L) d⁻¹ (d + U)``.

    Only the terms that enlarge a pivot are kept. They come from transport, and without them
    Gauss–Seidel diverges; the others could bring a pivot to zero. They are multiplied by
    ``caution``, which trades speed for stability.
    """
    unreversed = (
        upper.data[::-1],
        len(diagonal) - 1 - upper.indices[::-1],
        upper.nnz - upper.indptr[::-1],
    )
    products = lower.multiply(csr_matrix(unreversed, upper.shape).T)
    products.data = caution * np.maximum(-products.data.real, 0)
    products.eliminate_zeros()
    size = pivots = abs(diagonal)
    for _ in range(12):
        pivots = np.sqrt(pivots * (size + products @ (1 / pivots)))
    return diagonal * (pivots / size)


def _time_layers(upper: csr_matrix) -> list[int]:
    """Bounds of groups of rows, each of which reaches only into the next."""
    n = upper.shape[0]
    reach = np.maximum.accumulate(n - np.minimum.reduceat(upper.indices, upper.indptr[:-1])[::-1])
    bounds = [0, int(reach[0])]
    while bounds[-1] < n:
        bounds.append(max(int(reach[bounds[-1] - 1]), bounds[-1] + 1))
    return bounds


class TimeSweep:
    """Incomplete LU steps on two layers of time at once, advancing by one layer."""

    def __init__(self, A: csr_matrix, diagonal: np.ndarray, caution: float) -> None:
        (self.lower, in_lower), (self.upper, in_upper) = _triangles(A, diagonal)
        self.pivots = (
            _pivots(diagonal, self.lower, self.upper, caution) if caution else diagonal / _DAMPING
        )
        self.excess = self.pivots - diagonal
        self.lower.data[in_lower] = self.pivots
        self.upper.data[in_upper] = self.pivots[::-1]
        bounds = _time_layers(self.upper)
        self.windows = [slice(*pair) for pair in zip(bounds, bounds[2:], strict=False)]
        self.rows = np.arange(A.shape[0], dtype=np.intc)

    def _forward(self, z: np.ndarray, rhs: np.ndarray, w: slice) -> np.ndarray:
        """Solve the rows ``w`` of ``(d + L) z = rhs``, in place."""
        gauss_seidel_indexed(self.lower, z, rhs, self.rows[w], sweep="forward")
        return z

    def _backward(self, z: np.ndarray, rhs: np.ndarray, w: slice) -> np.ndarray:
        """Solve the rows ``w`` of ``(d + U) z = rhs``, in place; both vectors are reversed."""
        gauss_seidel_indexed(self.upper, z, rhs, self.rows[::-1][w][::-1], sweep="forward")
        return z[::-1]

    def __call__(self, r: np.ndarray, z: np.ndarray | None = None) -> np.ndarray:
        """Improve ``z``, in place or from zero, as a solution of ``A z = r``."""
        # Each backward solve yields U z for the next step, so a step reads the matrix only once.
        ahead = np.zeros_like(r) if z is None else (self.upper @ z[::-1])[::-1] - self.pivots * z
        z = np.zeros_like(r) if z is None else z
        mirror = z[::-1].copy()
        rhs = np.empty_like(r)
        for w in self.windows or [slice(None)]:
            for _ in range(_STEPS):
                rhs[w] = r[w] - ahead[w] + self.excess[w] * z[w]
                rhs[::-1][w] = total = ahead[w] + self.pivots[w] * self._forward(z, rhs, w)[w]
                z[w] = self._backward(mirror, rhs, w)[w]
                ahead[w] = total - self.pivots[w] * z[w]
        return z

    def all_at_once(self, r: np.ndarray, steps: int) -> Steps:
        """GMRES with one sweep over all times, at the cost of one product a step (Eisenstat)."""
        d = self.pivots
        everything = slice(None)

        def forward(rhs: np.ndarray) -> np.ndarray:
            return self._forward(np.zeros_like(rhs), rhs, everything)

        def backward(y: np.ndarray) -> np.ndarray:
            return self._backward(np.zeros_like(y), (d * y)[::-1].copy(), everything)

        def preconditioned(y: np.ndarray) -> np.ndarray:
            z = backward(y)
            return z + forward(d * y - (d + self.excess) * z)

        for left, solution in fgmres(preconditioned, None, np.sqrt(abs(d)), forward(r), steps):
            yield left, lambda solution=solution: backward(solution())  # type: ignore[misc]
