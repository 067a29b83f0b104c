"""`solve_heat` and `solve_wave`."""

from collections.abc import Mapping, Sequence
from contextvars import ContextVar

import numpy as np
from skfem import ElementVector

from .._mpi import together
from .._settings import check_entries
from .._support import whole_number
from .._types import Coefficient, Function, Scalar
from ..assembly.cell_basis import HybridCellBasis
from ..assembly.probes import values_at
from ..element.elements import ElementHybrid4D
from ..geometry.locate import locate
from ..linalg.distributed import petsc, solve_parts
from ..linalg.linear import Options, Result, solve_serial
from ..linalg.system import System
from ..mesh.hybrid import MeshHybrid4D
from ..mesh.queries import comm_of, data_of
from .heat_form import HeatForm
from .inputs import checked_mesh
from .solution import Solution, State, WaveSolution, state_of
from .wave_form import WaveForm

# While `refine_adaptively` calls the user's function: the solution of the round before.
previous: ContextVar[Solution | None] = ContextVar("previous", default=None)


def _basis(mesh: MeshHybrid4D, degree: int, intorder: int | None) -> HybridCellBasis:
    checked_mesh(mesh)
    if comm_of(mesh) is not None:
        petsc()
    degree = whole_number(degree, "degree", 1)
    intorder = None if intorder is None else whole_number(intorder, "intorder", 2 * degree)
    return HybridCellBasis(mesh, ElementHybrid4D(degree), intorder=intorder)


def _first_guess(system: System, last: Solution | None) -> np.ndarray | None:
    """An earlier solution's state at the new nodes, if it has as many components."""
    if last is None:
        return None
    dofs, u = state_of(last)
    if len(dofs.components) != len(system.dofs.components):
        dofs, u = last.basis.dofs, last.u
    if len(dofs.components) != len(system.dofs.components):
        return None
    stride = len(dofs.components)
    old = dofs.data
    x = system.dofs.doflocs[:, ::stride]
    guess = np.zeros(system.dofs.N).reshape(-1, stride)
    # Refinement keeps the numbers of the old vertices, so only the other nodes need a search.
    count = min(old.nvertices, x.shape[1])
    same = np.flatnonzero((old.p[:, :count] == x[:, :count]).all(axis=0))
    guess[same] = u.reshape(-1, stride)[same]
    new = np.setdiff1d(np.arange(x.shape[1]), same, assume_unique=True)
    cells, y = locate(old, x[:, new])
    guess[new[cells >= 0]] = values_at(dofs, u, cells[cells >= 0], y[:, cells >= 0]).T
    return guess.ravel()


def _solved(system: System, options: Options, guess: Solution | None) -> Result:
    if system.dofs.data.part is not None:
        return solve_parts(system, system.dofs.data.part, options)
    return solve_serial(system, options, _first_guess(system, guess))


def solve_heat(
    mesh: MeshHybrid4D,
    degree: int = 1,
    diffusivity: Coefficient = 1.0,
    capacity: Coefficient = 1.0,
    velocity: Sequence[Scalar] | Function | None = None,
    source: Coefficient = 0.0,
    initial: Scalar = 0.0,
    dirichlet: Mapping[str, Scalar] | None = None,
    neumann: Mapping[str, Scalar] | None = None,
    robin: Mapping[str, tuple[Scalar, Scalar]] | None = None,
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
    with together(comm_of(mesh)):
        options = Options.checked(tol, maxiter)
        basis = _basis(mesh, degree, intorder)
        form = HeatForm(
            data_of(mesh),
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
    return Solution(basis, _solved(system, options, previous.get()), form)


def solve_wave(
    mesh: MeshHybrid4D,
    degree: int = 1,
    speed: Coefficient = 1.0,
    source: Coefficient = 0.0,
    initial: Scalar = 0.0,
    initial_velocity: Scalar = 0.0,
    dirichlet: Mapping[str, Scalar] | None = None,
    *,
    intorder: int | None = None,
    tol: float = 1e-8,
    maxiter: int = 3000,
) -> WaveSolution:
    """Solve ``∂²u/∂t² − div(speed² ∇u) = source``, with any ratio of time step to cell size.

    Data are given as for `solve_heat`. ``dirichlet`` holds the displacement by boundary name, and
    a wall that it does not name is rigid: ∂u/∂n = 0. Walls must not move.
    """
    comm = comm_of(mesh)
    with together(comm):
        options = Options.checked(tol, maxiter)
        basis = _basis(mesh, degree, intorder)
        entries = sum(
            n * shape.nnodes(degree) ** 2 for shape, n in data_of(mesh).cells.counts().items()
        )
        check_entries(4 * entries, "The wave system on this mesh")
        form = WaveForm(
            data_of(mesh),
            degree,
            speed=speed,
            source=source,
            initial=initial,
            initial_velocity=initial_velocity,
            dirichlet=dirichlet,
        )
        state_basis = basis.with_element(ElementVector(basis.elem, 4))
        system = form.system(state_basis)
    state = _solved(system, options, previous.get())
    with together(comm):
        system = form.displacement(basis, state.u[::4])
    result = _solved(system, options._replace(coarsening="none"), previous.get())
    result = result._replace(
        iterations=state.iterations, residual=max(state.residual, result.residual)
    )
    return WaveSolution(basis, result, form, State(state_basis.dofs, state.u))
