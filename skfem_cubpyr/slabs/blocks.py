"""The matrices of a slab, each of which acts on a law, and the Jacobian that they make."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_matrix

from ..element.slots import VALUE
from ..forms.leaves import Bilinear, Law
from ..linalg.kronecker import Kronecker, Sparse
from ..linalg.linear import Options
from .equation import Key, Label


class Block(NamedTuple):
    """``matrix @ (law(u) − origin)``, a part of the left side.

    The origin of a time derivative is the start. That of a matrix which does nothing to constants
    is their mean, or its rounding would act as a source in proportion to the level.

    On a product slab, ``order`` is that of its time derivative, and ``shares`` has the share of
    the step for which each of its matrices in space holds.
    """

    key: Key
    matrix: Sparse | Kronecker
    origin: np.ndarray | float = 0.0
    order: int = 0
    shares: tuple[float, ...] = ()


def ignores_level(terms: Bilinear) -> bool:
    """Whether a scalar's matrix does nothing to a constant."""
    return all(test[0] == trial[0] == 0 and trial[1] != VALUE for test, trial in terms)


class Linearised(NamedTuple):
    """A block's derivative along the values of one ``component``, or of all if it has no law."""

    block: Block
    slopes: np.ndarray | None = None
    component: int = 0
    columns: np.ndarray | None = None  # the DOFs of that, unless they are the law's own

    def __matmul__(self, z: np.ndarray) -> np.ndarray:
        z = z if self.columns is None else z[self.columns]
        return self.block.matrix @ (z if self.slopes is None else self.slopes * z)

    def through(self, A: csr_matrix, slopes: np.ndarray | None) -> csr_matrix:
        """A matrix of one stage times some ``slopes`` of that stage, on the unknowns themselves."""
        if slopes is None:
            return A
        indices = A.indices if self.columns is None else self.columns[A.indices]
        scaled = csr_matrix((A.data * slopes[A.indices], indices, A.indptr), A.shape)
        return scaled if self.columns is None else scaled.copy()


def product(jacobian: list[Linearised], z: np.ndarray) -> np.ndarray:
    """Over this rank's cells."""
    products = [part @ z for part in jacobian]
    return sum(products[1:], products[0])


class Scaling(NamedTuple):
    """Factors for the rows and the columns of one stage, which bring all fields to one size."""

    rows: np.ndarray
    columns: np.ndarray

    def of(self, A: csr_matrix) -> csr_matrix:
        values = A.data * self.rows.repeat(np.diff(A.indptr)) * self.columns[A.indices]
        return csr_matrix((values, A.indices, A.indptr), A.shape)


class LinearSolver(Protocol):
    def __call__(
        self,
        jacobian: list[Linearised],
        r: np.ndarray,
        weights: np.ndarray,
        options: Options,
        scaling: Scaling | None,
    ) -> tuple[np.ndarray, int]:
        """The change of the free DOFs that ends a residual, and the iterations that it took."""

    def recalled(self, jacobian: list[Linearised], r: np.ndarray) -> np.ndarray | None:
        """An unchecked guess at that change from earlier slabs, if it has one."""


class Pointwise(Protocol):
    """The terms that are assembled at each iterate, from the DOF vector of each law."""

    def flows(self, values: Mapping[Law, np.ndarray]) -> list[tuple[Label, np.ndarray]]:
        """Their integrals, on the left side."""

    def blocks(self, values: Mapping[Law, np.ndarray]) -> list[Block]:
        """Their derivatives."""
