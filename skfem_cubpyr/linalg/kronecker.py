"""Matrices of a slab: one sparse matrix, or sums of products of time and space."""

from functools import cached_property
from typing import NamedTuple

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


class Kronecker(NamedTuple):
    """``Σ X ⊗ A`` of small matrices in time and sparse ones in space; time runs slowest."""

    factors: list[tuple[np.ndarray, Sparse]]

    def __matmul__(self, u: np.ndarray) -> np.ndarray:
        stages = u.reshape(self.factors[0][0].shape[1], -1)
        product = np.zeros((len(self.factors[0][0]), self.factors[0][1].matrix.shape[0]))
        for X, A in self.factors:
            rows, columns = abs(X).max(axis=1) > 0, abs(X).max(axis=0) > 0
            if rows.sum() < columns.sum():  # then it is cheaper to mix the stages first
                add_kronecker(product, np.eye(len(X))[:, rows], A.matrix, X[rows] @ stages)
            else:
                add_kronecker(product, X[:, columns], A.matrix, stages[columns])
        return product.ravel()

    @property
    def sizes(self) -> np.ndarray:
        products = [np.outer(abs(X).sum(axis=1), A.sizes) for X, A in self.factors]
        return sum(products[1:], products[0]).ravel()

    def sizes_by(self, fields: np.ndarray, count: int) -> np.ndarray:
        pairs = [(abs(X).sum(axis=1)[:, None], A.sizes_by(fields, count)) for X, A in self.factors]
        products = [in_time * in_space[:, None] for in_time, in_space in pairs]
        return sum(products[1:], products[0]).reshape(count, -1)

    def column_sums(self, rows: np.ndarray) -> np.ndarray:
        """Over a mask of the rows, which is the same at all times."""
        in_space = rows[: self.factors[0][1].matrix.shape[0]]
        products = [np.outer(X.sum(axis=0), A.column_sums(in_space)) for X, A in self.factors]
        return sum(products[1:], products[0]).ravel()
