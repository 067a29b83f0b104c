"""Choose the preconditioners of a system: the usual one, then safer ones in case it stalls."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np
import pyamg
from scipy.sparse import csr_matrix, diags
from scipy.sparse.linalg import splu

from ..assembly.dofs import HybridDofs
from ..assembly.transfer import levels, prolongation
from ..element.function_spaces import Space
from .coupled import Layout, nodal_multigrid, row_sizes
from .direct import by_layers, factored, quasi_definite, worth_factoring
from .krylov import Linear, Method, fgmres
from .multigrid import DIRECT_SIZE, Transfer, multigrid, norm_weights
from .saddle import block_triangular
from .sweep import TimeSweep

_FEW_LAYERS = 24  # up to here, sweeping over all times at once beats marching
_CAUTIONS = (1, 4, 16)


def _hierarchy(dofs: HybridDofs, unknowns: np.ndarray) -> list[Transfer]:
    """The mesh's prolongations between free unknowns; a coarse one is free if its node is."""
    found = []
    for fine in levels(dofs.data):
        P = prolongation(fine, dofs.components[0].space)[unknowns]
        single = np.flatnonzero(np.diff(P.indptr) == 1)
        kept = single[abs(P.data[P.indptr[single]] - 1) < 1e-10]
        unknowns = P.indices[P.indptr[kept]]
        if not len(kept):
            break
        found.append((P[:, unknowns], kept))
    return found


class Methods:
    """For a matrix whose row i is the DOF ``unknowns[i]``, sorted by time."""

    def __init__(self, A: csr_matrix, dofs: HybridDofs | None, unknowns: np.ndarray) -> None:
        self.A, self.dofs, self.unknowns = A, dofs, unknowns
        self.diagonal = A.diagonal()
        numbered = np.arange(len(unknowns))
        self.layout = Layout(0 * numbered, numbered) if dofs is None else Layout.of(dofs, unknowns)
        self.coupled = dofs is not None and len(dofs.components) > 1
        plain = self.diagonal.all() and not self.coupled
        self.sizes = self.diagonal if plain else row_sizes(A, self.layout)
        if not self.sizes.all():
            raise ValueError(
                f"The matrix is singular: the row of DOF {unknowns[abs(self.sizes).argmin()]} is "
                "zero. Fix that DOF, or give the form a term that tests it."
            )
        self.weights = norm_weights(self.sizes)

    def spaces(self, rows: np.ndarray) -> set[Space]:
        assert self.dofs is not None
        return {self.dofs.components[c].space for c in np.unique(self.layout.components[rows])}

    def _gmres(self, precondition: Linear) -> Method:
        return partial(fgmres, self.A.dot, precondition, self.weights)

    def _multipliers(self) -> np.ndarray:
        """A mask of the unknowns outside the main space, or else of those in zero blocks."""
        assert self.dofs is not None
        components = self.layout.components
        spaces = [component.space for component in self.dofs.components]
        filled = np.bincount(components, abs(self.diagonal), len(spaces)) > 0
        kinds = np.array([spaces.index(space) for space in spaces])[components]
        others = kinds != np.bincount(kinds, filled[components]).argmax()
        return others if others.any() else ~filled[components]

    def _saddle(self, x: np.ndarray) -> Iterator[Linear]:
        multipliers = self._multipliers()
        first = np.flatnonzero(~multipliers)
        if 0 < len(first) < len(multipliers):
            F = self.A[first][:, first]
            nodal = all(space.continuous for space in self.spaces(first))
            for caution in _CAUTIONS[:2]:
                if nodal:
                    cycle = nodal_multigrid(F, self.layout.only(first), x[:, first], caution)
                else:
                    cycle = TimeSweep(F, F.diagonal(), caution)
                yield block_triangular(self.A, multipliers, F, cycle, self.sizes[first])

    def _coupled(self, x: np.ndarray) -> Iterator[Linear]:
        spaces = self.spaces(np.arange(x.shape[1]))
        with suppress(np.linalg.LinAlgError, RuntimeError):  # a singular block or coarse matrix
            if len(spaces) == 1 and spaces.pop().continuous:
                yield nodal_multigrid(self.A, self.layout, x, 1)
        with suppress(np.linalg.LinAlgError, RuntimeError):
            yield from self._saddle(x)

    def _scalar(self, dofs: HybridDofs, x: np.ndarray, coarsening: str) -> Iterator[Linear]:
        if coarsening == "cheapest":
            yield TimeSweep(self.A, self.diagonal, 0)
        if coarsening != "none" and dofs.components[0].space.continuous:
            given = _hierarchy(dofs, self.unknowns) if coarsening == "hierarchy" else []
            yield from (multigrid(self.A, x, caution, given) for caution in _CAUTIONS[:2])
        yield from (TimeSweep(self.A, self.diagonal, caution) for caution in _CAUTIONS)

    def _algebraic(self) -> Linear:
        if not self.diagonal.all():
            raise ValueError(
                "The matrix has a zero on its diagonal; give SpaceTimeSolver the basis, from "
                "which it finds the fields."
            )
        if np.iscomplexobj(self.A.data):  # which classical coarsening does not take
            return pyamg.smoothed_aggregation_solver(self.A).aspreconditioner().matvec
        # The other interpolation prints its complaints.
        return pyamg.ruge_stuben_solver(self.A, interpolation="direct").aspreconditioner().matvec

    def _sweep(self, caution: float) -> Method:
        sweep = TimeSweep(self.A, self.diagonal, caution)
        return sweep.all_at_once if len(sweep.windows) <= _FEW_LAYERS else self._gmres(sweep)

    def _sparse_direct(self) -> Iterator[Method]:
        with suppress(RuntimeError):
            if not self.diagonal.all() and (solve := quasi_definite(self.A)) is not None:
                yield self._gmres(solve)

    def _by_layers(self, t: np.ndarray) -> Iterator[Method]:
        with suppress(np.linalg.LinAlgError):
            if (solve := by_layers(self.A, t, self.weights)) is not None:
                yield self._gmres(solve)

    def in_turn(self, coarsening: str, uses: int) -> Iterator[Method]:
        """``uses`` is about how often the system will be solved."""
        A = self.A
        if uses > 1 and worth_factoring(A, uses):
            yield self._gmres(factored(A))
        if A.shape[0] <= DIRECT_SIZE:
            # The shift gives a solution of a singular system that has any.
            shift = diags(1e-13 * abs(self.sizes))
            yield self._gmres(splu((A + shift).tocsc()).solve)
            return
        if self.dofs is None:
            yield self._gmres(self._algebraic())
            return
        x = self.dofs.doflocs[:, self.unknowns]
        smoothable = (abs(self.diagonal) > 1e-10 * abs(self.sizes)).all()
        # The block preconditioner is made for a field and its multiplier, and nothing more.
        unusual = self.coupled and len(self.spaces(np.arange(A.shape[0]))) > 2
        if unusual:
            yield from self._sparse_direct()
        if self.coupled and (coarsening != "none" or not smoothable):
            yield from map(self._gmres, self._coupled(x))
        if smoothable and self.coupled:
            yield self._sweep(0)
        elif smoothable:
            yield from map(self._gmres, self._scalar(self.dofs, x, coarsening))
        if not (self.coupled and coarsening == "none"):
            yield from () if unusual else self._sparse_direct()
            yield from self._by_layers(x[3])
        if smoothable and self.coupled:
            yield from map(self._sweep, _CAUTIONS)
