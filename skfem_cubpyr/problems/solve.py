"""`solve_heat` and `solve_wave`."""

from collections.abc import Mapping
from contextvars import ContextVar
from typing import Any

import numpy as np
from skfem import ElementVector

from .._mpi import together
from .._settings import check_entries
from .._support import whole_number
from ..assembly.cell_basis import HybridCellBasis
from ..assembly.probes import values_at
from ..element.elements import ElementHybrid4D
from ..geometry.locate import locate
from ..linalg.distributed import petsc, solve_parts
from ..linalg.linear import Options, Result, solve_serial
from ..linalg.system import System
from ..mesh.hybrid import MeshHybrid4D
from .heat_form import HeatForm
from .inputs import checked_mesh
from .solution import Solution, WaveSolution
from .wave_form import WaveForm

# While `refine_adaptively` calls the user's function: the solution of the round before.
previous: ContextVar[Solution | None] = ContextVar("previous", default=None)


def _basis(mesh: MeshHybrid4D, degree: Any, intorder: Any) -> HybridCellBasis:
    checked_mesh(mesh)
    if mesh._comm is not None:
        petsc()
    degree = whole_number(degree, "degree", 1)
    intorder = None if intorder is None else whole_number(intorder, "intorder", 2 * degree)
    return HybridCellBasis(mesh, ElementHybrid4D(degree), intorder=intorder)


def _first_guess(system: System, state: bool) -> np.ndarray | None:
    """The previous solution at the new nodes, or its state if the system is a wave's."""
    last = previous.get()
    if last is None or (state and not isinstance(last, WaveSolution)):
        return None
    basis, u = (
        (last._state_basis, last._state)
        if state and isinstance(last, WaveSolution)
        else (last.basis, last.u)
    )
    stride, old = len(basis.dofs.components), basis.mesh._data
    x, guess = system.dofs.doflocs[:, ::stride], np.zeros(system.dofs.N).reshape(-1, stride)
    # Refinement keeps the numbers of the old vertices, so only the other nodes need a search.
    count = min(old.nvertices, x.shape[1])
    same = np.flatnonzero((old.p[:, :count] == x[:, :count]).all(axis=0))
    guess[same] = u.reshape(-1, stride)[same]
    new = np.setdiff1d(np.arange(x.shape[1]), same, assume_unique=True)
    cells, y = locate(old, x[:, new])
    guess[new[cells >= 0]] = values_at(basis.dofs, u, cells[cells >= 0], y[:, cells >= 0]).T
    return guess.ravel()


def _solved(system: System, options: Options) -> Result:
    if system.dofs.topo._comm is not None:
        return solve_parts(system, options)
    return solve_serial(system, options, _first_guess(system, len(system.dofs.components) > 1))


def solve_heat(
    mesh: MeshHybrid4D,
    degree: int = 1,
    diffusivity: Any = 1.0,
    capacity: Any = 1.0,
    velocity: Any = None,
    source: Any = 0.0,
    initial: Any = 0.0,
    dirichlet: Mapping[str, Any] | None = None,
    neumann: Mapping[str, Any] | None = None,
    robin: Mapping[str, tuple[Any, Any]] | None = None,
    *,
    intorder: int | None = None,
    tol: float = 1e-8,
    maxiter: int = 500,
) -> Solution:
    """Solve ``capacity · (∂u/∂t + velocity·∇u) − div(diffusivity · ∇u) = source``.

    Each datum is a number or a function of ``x`` with shape ``(4, ...)``. The coefficients and the
    source may also be dicts by subdomain. A wall that no condition names is insulated.

    Parameters
    ----------
    velocity
        Three components.
    initial
        The temperature on the boundary ``"initial"``.
    dirichlet
        The temperature, by boundary name.
    neumann
        The heat flux into the body, ``diffusivity · ∂u/∂n``, by boundary name.
    robin
        Pairs ``(h, ambient)`` for ``diffusivity · ∂u/∂n = h · (ambient − u)``, by boundary name.
    intorder
        The strength of the quadrature, at least and by default twice the degree.
    tol, maxiter
        `ConvergenceError` is raised unless the relative residual reaches ``tol`` in time.

    Examples
    --------
    >>> solution = solve_heat(MeshHybrid4D().refined(1), source=2.0, initial=1.0)
    >>> round(float(solution([0.3, 0.3, 0.3, 0.75])), 9)
    2.5
    """
    with together(getattr(mesh, "_comm", None)):
        options, basis = Options.checked(tol, maxiter), _basis(mesh, degree, intorder)
        form = HeatForm(
            mesh._data,
            degree,
            diffusivity=diffusivity,
            capacity=capacity,
            velocity=velocity,
            source=source,
            initial=initial,
            dirichlet=dirichlet,
            neumann=neumann,
            robin=robin,
        )
        system = form.system(basis)
    return Solution(basis, _solved(system, options), form)


def solve_wave(
    mesh: MeshHybrid4D,
    degree: int = 1,
    speed: Any = 1.0,
    source: Any = 0.0,
    initial: Any = 0.0,
    initial_velocity: Any = 0.0,
    dirichlet: Mapping[str, Any] | None = None,
    *,
    intorder: int | None = None,
    tol: float = 1e-8,
    maxiter: int = 3000,
) -> WaveSolution:
    """Solve ``∂²u/∂t² − div(speed² ∇u) = source``, with any ratio of time step to cell size.

    Data are given as for `solve_heat`. ``dirichlet`` holds the displacement by boundary name, and
    a wall that it does not name is rigid: ∂u/∂n = 0. Walls must not move.
    """
    comm = getattr(mesh, "_comm", None)
    with together(comm):
        options, basis = Options.checked(tol, maxiter), _basis(mesh, degree, intorder)
        entries = sum(
            n * shape.nnodes(degree) ** 2 for shape, n in mesh._data.cells.counts().items()
        )
        check_entries(4 * entries, "The wave system on this mesh")
        form = WaveForm(
            mesh._data,
            mesh._outer_sides(),
            degree,
            speed=speed,
            source=source,
            initial=initial,
            initial_velocity=initial_velocity,
            dirichlet=dirichlet,
        )
        state_basis = basis.with_element(ElementVector(basis.elem, 4))
        system = form.system(state_basis)
    state = _solved(system, options)
    with together(comm):
        system = form.displacement(basis, state.u[::4])
    result = _solved(system, options._replace(coarsening="none"))
    result = result._replace(
        iterations=state.iterations, residual=max(state.residual, result.residual)
    )
    solution = WaveSolution(basis, result, form)
    solution._state_basis, solution._state = state_basis, state.u
    return solution
