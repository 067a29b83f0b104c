"""Choose the preconditioners of a system: the usual one, then safer ones in case it stalls."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
import pyamg
from scipy.sparse import csr_matrix, identity

from ..assembly.dofs import HybridDofs
from ..assembly.transfer import levels, prolongation
from ..element.function_spaces import Space
from ..topology.nodes import by_time
from .coarsening import Nodes, Transfer
from .coupled import Layout, row_sizes
from .direct import DIRECT_SIZE, by_layers, quasi_definite, restricted, shifted_inverse
from .ilu import STRONG, IncompleteLU
from .krylov import Linear, norm_weights
from .multigrid import multigrid
from .saddle import block_triangular


def _hierarchy(dofs: HybridDofs, numbers: np.ndarray, nodes: Nodes) -> list[Transfer]:
    """The mesh's prolongations between free unknowns; a coarse one is free if its node is."""
    found: list[Transfer] = []
    spread = identity(len(numbers), format="csc")[:, nodes.order]
    free = numbers[nodes.order]
    for fine in levels(dofs.data):
        P = prolongation(fine, dofs.components[0].space)[free]
        single = np.flatnonzero(np.diff(P.indptr) == 1)
        kept = single[abs(P.data[P.indptr[single]] - 1) < 1e-10]
        if not len(kept):
            break
        free = P.indices[P.indptr[kept]]
        nodes = Nodes(nodes.x[:, kept], np.arange(len(kept))[:, None])
        found.append((csr_matrix(P[:, free] if found else spread @ P[:, free]), nodes))
    return found


def _algebraic(A: csr_matrix) -> Linear:
    if not A.diagonal().all():
        raise ValueError(
            "The matrix has a zero on its diagonal; give SpaceTimeSolver the basis, from which it "
            "finds the fields."
        )
    if np.iscomplexobj(A.data):  # which classical coarsening does not take
        # The other weightings draw from NumPy's global random numbers, which are the user's.
        smooth = "jacobi", {"weighting": "local"}
        return pyamg.smoothed_aggregation_solver(A, smooth=smooth).aspreconditioner().matvec
    # The other interpolation prints its complaints.
    return pyamg.ruge_stuben_solver(A, interpolation="direct").aspreconditioner().matvec


class Methods:
    """For the ``free`` rows and columns of a matrix whose row i is the DOF ``numbers[i]``.

    A preconditioner reads only the free part of a residual, and gives zeros in the rest. A matrix
    that is ``definite`` is a scalar's on a 3D mesh, without transport.
    """

    def __init__(
        self,
        A: csr_matrix,
        free: np.ndarray,
        dofs: HybridDofs | None,
        numbers: np.ndarray,
        definite: bool = False,
    ) -> None:
        self.A, self.dofs, self.numbers = A, dofs, numbers
        self.free, self.definite = free, definite
        self.coupled = dofs is not None and len(dofs.components) > 1
        self.sizes = self.diagonal = A.diagonal()
        if free.any() and (self.coupled or not self.diagonal[free].all()):
            self.sizes = row_sizes(A, np.where(free, self.layout.components if dofs else 0, -1))
        if len(zero := numbers[free & (self.sizes == 0)]):
            raise ValueError(
                f"The matrix is singular: the row of DOF {zero[0]} is zero. Fix that DOF, or give "
                "the form a term that tests it."
            )
        self.weights = norm_weights(self.sizes)

    @cached_property
    def layout(self) -> Layout:
        assert self.dofs is not None
        return Layout.of(self.dofs, self.numbers)

    @cached_property
    def order(self) -> np.ndarray:
        rows = np.flatnonzero(self.free)
        return rows if self.dofs is None else rows[by_time(self.layout.x.take(rows, axis=1))]

    def _spaces(self, rows: np.ndarray) -> list[Space]:
        assert self.dofs is not None
        used = np.flatnonzero(np.bincount(self.layout.components[rows]))
        return list({self.dofs.components[c].space for c in used})

    def _multipliers(self) -> np.ndarray:
        """A mask, in `order`, of the unknowns outside the main space, or else in zero blocks."""
        assert self.dofs is not None
        components = self.layout.components[self.order]
        spaces = [component.space for component in self.dofs.components]
        filled = np.bincount(components, abs(self.diagonal[self.order]), len(spaces)) > 0
        kinds = np.array([spaces.index(space) for space in spaces])[components]
        others = kinds != np.bincount(kinds, filled[components]).argmax()
        return others if others.any() else ~filled[components]

    def _cycle(self, order: np.ndarray, coarsening: str, cautious: bool) -> Linear:
        """Multigrid on some rows if they have one Lagrange space, and else its smoother alone."""
        assert self.dofs is not None
        space, *others = self._spaces(order)
        smoothable = (abs(self.diagonal[order]) > 1e-10 * abs(self.sizes[order])).all()
        if others or not space.continuous or (coarsening == "none" and smoothable):
            strong = STRONG * (space.continuous and not (self.coupled or self.definite))
            drop = not self.definite
            return IncompleteLU(self.A, order, self.weights, cautious, drop, strong)
        nodes = self.layout.grouped(order)
        nested = coarsening == "hierarchy" and not self.coupled
        given = _hierarchy(self.dofs, self.numbers, nodes) if nested else []
        return multigrid(self.A, nodes, self.sizes, cautious, given, self.definite)

    def _iterative(self, coarsening: str, cautions: tuple[bool, ...]) -> Iterator[Linear]:
        multipliers = self._multipliers()
        first, second = self.order[~multipliers], self.order[multipliers]
        one_space = len(self._spaces(self.order)) == 1
        if one_space:
            yield from (self._cycle(self.order, coarsening, cautious) for cautious in cautions)
        if len(first) and len(second):
            x = self.layout.x[:, second]
            for cautious in cautions:
                cycle = self._cycle(first, coarsening, cautious)
                with suppress(RuntimeError):  # a singular Schur complement
                    yield block_triangular(self.A, first, second, cycle, self.sizes, x)
        if not one_space and self.diagonal[self.order].all():
            yield self._cycle(self.order, coarsening, True)

    def _direct(self) -> Iterator[Linear]:
        t, weights = self.layout.x[3, self.order], self.weights[self.order]
        methods: list[Callable[[csr_matrix], Linear]] = [partial(by_layers, t=t, weights=weights)]
        # In one space a zero diagonal is that of ∂u/∂t, and sparse LU would fill in for minutes.
        if len(self._spaces(self.order)) > 1:
            methods.insert(0, quasi_definite)
        for method in methods:
            with suppress(np.linalg.LinAlgError, RuntimeError):  # singular, or too large
                yield restricted(self.A, self.order, method)

    def in_turn(self, coarsening: str, cautious: bool = False) -> Iterator[Linear]:
        cautions = (True,) if cautious else (False, True)
        A, order = self.A, self.order
        if len(order) <= DIRECT_SIZE:
            yield shifted_inverse(A, order, self.sizes)
        elif self.dofs is None:
            yield restricted(A, order, _algebraic)
        elif len(self._spaces(order)) > 2:
            # The block preconditioner is made for a field and its multiplier, and nothing more.
            yield from self._direct()
            yield from self._iterative(coarsening, cautions)
        else:
            yield from self._iterative(coarsening, cautions)
            yield from self._direct()
