"""Matrices of a slab: one sparse matrix, or sums of products of time and space."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from .products import add_kronecker, magnitudes, rows_of, times


class Sparse:
    """A sparse matrix that knows the sums of its rows and columns."""

    def __init__(self, matrix: csr_matrix) -> None:
        self.matrix = matrix
        self._summed: tuple[np.ndarray, np.ndarray] | None = None

    def __matmul__(self, u: np.ndarray) -> np.ndarray:
        return times(self.matrix, u)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The sum of each row's magnitudes."""
        return magnitudes(rows_of(self.matrix))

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
            add_kronecker(product, X, A.matrix, stages)
        return product.ravel()

    @property
    def sizes(self) -> np.ndarray:
        products = [np.outer(abs(X).sum(axis=1), A.sizes) for X, A in self.factors]
        return sum(products[1:], products[0]).ravel()

    def column_sums(self, rows: np.ndarray) -> np.ndarray:
        """Over a mask of the rows, which is the same at all times."""
        in_space = rows[: self.factors[0][1].matrix.shape[0]]
        products = [np.outer(X.sum(axis=0), A.column_sums(in_space)) for X, A in self.factors]
        return sum(products[1:], products[0]).ravel()
