"""What the solvers return."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from skfem.quadrature import get_quadrature
from skfem.refdom import RefTet

from .._mpi import check_same, gathered, together
from .._support import UnsupportedError, batches
from ..assembly.basis import HybridBasis
from ..assembly.dofs import HybridDofs
from ..assembly.probes import values_at
from ..geometry.cell_maps import at_points
from ..geometry.locate import as_points, locate, refuse_outside
from ..geometry.slicing import slice_at
from ..linalg.linear import Result
from ..mesh.queries import comm_of, data_of
from .heat_form import HeatForm
from .wave_form import WaveForm


class State(NamedTuple):
    """The unknowns of a problem's linear system."""

    dofs: HybridDofs
    u: np.ndarray


class Solution:
    """A solved problem. Call it with points ``(4, ...)`` for its values there.

    Attributes
    ----------
    basis, mesh
        A scalar basis and its mesh; under MPI, the rank's part.
    u
        The temperature or the displacement, as a DOF vector on ``basis``.
    ndofs
        The number of DOFs of ``u``, over all ranks.
    iterations, residual
        What the linear solver took, and the relative residual that it reached.
    """

    def __init__(self, basis: HybridBasis, result: Result, form: HeatForm | WaveForm) -> None:
        self.basis, self.mesh = basis, basis.mesh
        self.u, self.iterations, self.residual, self.ndofs = result
        self._form = form
        self._state = State(basis.dofs, result.u)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: degree {self.basis.dofs.degree}, {self.ndofs:,} DOFs, "
            f"{self.iterations} iterations, residual {self.residual:.1e}>"
        )

    def __call__(self, points: ArrayLike) -> np.ndarray:
        comm = comm_of(self.mesh)
        with together(comm):
            x = as_points(points)
            flat = x.reshape(4, -1)
            cells, y = locate(data_of(self.mesh), flat)
            mine = np.flatnonzero(cells >= 0)
            found = values_at(self.basis.dofs, self.u, cells[mine], y[:, mine])[0]
        check_same(comm, "points", x)
        values = np.empty(len(cells))
        outside = np.ones(len(cells), dtype=bool)
        for where, there in gathered(comm, (mine, found)):
            values[where], outside[where] = there, False
        refuse_outside(flat, outside)
        return values.reshape(x.shape[1:])

    @cached_property
    def _indicators(self) -> np.ndarray:
        return self._form.indicators(self.basis, self.u)

    def error_indicators(self) -> np.ndarray:
        """An estimate of the error on each cell, in the energy norm; their squares add up."""
        if comm_of(self.mesh) is not None:
            raise UnsupportedError(
                "A part has no error indicators; adapt the mesh before distribute()."
            )
        return self._indicators.copy()


class WaveSolution(Solution):
    """A `Solution` of the wave equation, which also has its velocity and its energy."""

    def __init__(self, basis: HybridBasis, result: Result, form: WaveForm, state: State) -> None:
        super().__init__(basis, result, form)
        self._speed, self._state = form.speed, state

    @property
    def velocity(self) -> np.ndarray:
        """∂u/∂t as a DOF vector on ``basis``."""
        return self._state.u[::4]

    def _energy(self, time: float, span: tuple[float, float]) -> float:
        data, total = data_of(self.mesh), 0.0
        cut = slice_at(data, time, span)
        X, W = get_quadrature(RefTet, min(2 * self.basis.dofs.degree + 3, 7))
        corners = np.vstack([1 - X.sum(axis=0), X])
        volumes = cut.volumes()
        for shape, tets, columns in data.cells.split(cut.cells):
            for part in batches(len(tets), 512):
                y = cut.y[:, :, tets[part]].swapaxes(1, 2) @ corners
                c = self._speed.on(at_points(data, shape, columns[part], y)).T
                cells = cut.cells[tets[part]].repeat(len(W))
                squares = values_at(*self._state, cells, y.reshape(4, -1)).reshape(y.shape) ** 2
                total += 3 * volumes[tets[part]] @ (squares[0] + squares[1:].sum(axis=0) / c**2) @ W
        return total

    def energy(self, times: ArrayLike) -> np.ndarray:
        """``½ ∫ (∂u/∂t)² + c²|∇u|² dx`` at each time, from the first-order system."""
        span = data_of(self.mesh).span()
        with together(comm_of(self.mesh)):
            mine = np.reshape(
                [self._energy(time, span) for time in np.ravel(times)], np.shape(times)
            )
        return np.sum(gathered(comm_of(self.mesh), mine), axis=0)


def state_of(solution: Solution) -> State:
    """What the solver found: for a wave, the velocity and the flux."""
    return solution._state
