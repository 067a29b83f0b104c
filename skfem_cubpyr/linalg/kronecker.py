"""Matrices of a slab: one sparse matrix, or sums of products of time and space."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from .products import add_kronecker, magnitudes, magnitudes_by, rows_of, times


class Sparse:
    """A sparse matrix that knows the sums of its rows and columns."""

    def __init__(self, matrix: csr_matrix) -> None:
        self.matrix = matrix
        self._by_field: np.ndarray | None = None
        self._summed: tuple[np.ndarray, np.ndarray] | None = None

    def __matmul__(self, u: np.ndarray) -> np.ndarray:
        return times(self.matrix, u)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The sum of each row's magnitudes."""
        return magnitudes(rows_of(self.matrix))

    def sizes_by(self, fields: np.ndarray, count: int) -> np.ndarray:
        """`sizes`, over the columns of each field; ``fields`` numbers the columns."""
        if self._by_field is None:
            self._by_field = magnitudes_by(rows_of(self.matrix), fields, count)
        return self._by_field

    def column_sums(self, rows: np.ndarray) -> np.ndarray:
        """Over a mask of the rows."""
        if self._summed is None or not np.array_equal(self._summed[0], rows):
            self._summed = rows, rows @ self.matrix
        return self._summed[1]


def _few_passes(X: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """``X = left @ right`` with few rows between, each of which is a pass over a sparse matrix."""
    rows, columns = abs(X).max(axis=1) > 0, abs(X).max(axis=0) > 0
    if rows.sum() < columns.sum():
        return np.eye(len(X))[:, rows], X[rows]
    return X[:, columns], None if columns.all() else np.eye(len(columns))[columns]


Factors = list[tuple[np.ndarray, Sparse]]


class Kronecker:
    """``Σ X ⊗ A`` of small matrices in time and sparse ones in space; time runs slowest."""

    def __init__(self, factors: Factors) -> None:
        self.factors = factors
        self._passes = [(*_few_passes(X), A.matrix) for X, A in factors]
        self._summed: tuple[np.ndarray, np.ndarray] | None = None

    def __matmul__(self, u: np.ndarray) -> np.ndarray:
        stages = u.reshape(self.factors[0][0].shape[1], -1)
        product = np.zeros((len(self.factors[0][0]), self.factors[0][1].matrix.shape[0]))
        for left, right, A in self._passes:
            add_kronecker(product, left, A, stages if right is None else right @ stages)
        return product.ravel()

    @cached_property
    def sizes(self) -> np.ndarray:
        products = [np.outer(abs(X).sum(axis=1), A.sizes) for X, A in self.factors]
        return sum(products[1:], products[0]).ravel()

    def sizes_by(self, fields: np.ndarray, count: int) -> np.ndarray:
        pairs = [(abs(X).sum(axis=1)[:, None], A.sizes_by(fields, count)) for X, A in self.factors]
        products = [in_time * in_space[:, None] for in_time, in_space in pairs]
        return sum(products[1:], products[0]).reshape(count, -1)

    def column_sums(self, rows: np.ndarray) -> np.ndarray:
        """Over a mask of the rows, which is the same at all times."""
        if self._summed is None or self._summed[0] is not rows:
            in_space = rows[: self.factors[0][1].matrix.shape[0]]
            sums = [np.outer(X.sum(axis=0), A.column_sums(in_space)) for X, A in self.factors]
            self._summed = rows, sum(sums[1:], sums[0]).ravel()
        return self._summed[1]
