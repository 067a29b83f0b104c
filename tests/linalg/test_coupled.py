"""Saddle points, and systems that run forwards and backwards."""

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve
from skfem import Basis, BilinearForm, Functional, LinearForm, condense, solve
from skfem.helpers import div, dot

from benchmarks import systems
from skfem_cubpyr import (
    ConvergenceError,
    ElementForm4D,
    ElementHdiv4D,
    ElementHybrid4D,
    SpaceTimeSolver,
)
from skfem_cubpyr.helpers import dt, grad_x
from skfem_cubpyr.linalg import direct, saddle

from ..kit import grid, half


def check(system, most):
    """Against a solution that is made up."""
    basis, A, _, fixed = system
    x = np.cos(np.arange(1, 5) @ basis.doflocs)
    x[fixed.flatten()] = 0
    free, found, solver = systems.solved(basis, A, A @ x, fixed)
    assert solver.iterations <= most
    return abs(found - x[free]).max()


@pytest.mark.parametrize("weight", [1, 1e-3, 1e-6])
@pytest.mark.parametrize("symmetric", [False, True])
def test_control(weight, symmetric, capfd):
    assert check(systems.control(half(2), weight, symmetric), 40) < 1e-3
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("swapped", [False, True])
@pytest.mark.parametrize("end", [0.1, 1, 4])
def test_elastodynamics(swapped, end):
    assert check(systems.elastodynamics(grid(5, end=end), swapped=swapped), 100) < 1e-4


def test_least_squares_against_a_direct_solver():
    basis, A, b, fixed = systems.least_squares(half(1))
    _, found, _ = systems.solved(basis, A, b, fixed)
    assert found == pytest.approx(spsolve(*condense(A, b, D=fixed, expand=False)), abs=1e-5)


def test_plain_galerkin_with_little_diffusion():
    basis = Basis(half(2), ElementHybrid4D(1))
    A = BilinearForm(lambda u, v, w: dt(u) * v + 1e-6 * dot(grad_x(u), grad_x(v))).assemble(basis)
    assert check((basis, A, None, basis.get_dofs({"initial", "lateral"})), 300) < 1e-4


@pytest.mark.parametrize("mesh", [grid(4), grid(3).refined([0])], ids=["tesseracts", "closure"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_saddle_point_of_three_spaces(mesh, sign):
    def form(F, u, p, G, v, q, w):
        misfit = dot(F[:3] + grad_x(u), G[:3] + grad_x(v)) + (F[3] - u) * (G[3] - v)
        return misfit + p * div(G) + sign * div(F) * q

    basis = Basis(mesh, ElementHdiv4D() * ElementHybrid4D(1) * ElementForm4D(4))
    fixed = basis.get_dofs({"initial", "lateral"}).keep("u^1") | basis.get_dofs("initial").keep(
        "u^2"
    )
    assert check((basis, BilinearForm(form).assemble(basis), None, fixed), 4) < 1e-5


def flow(x):
    return np.exp(-x[3]) * np.array([np.sin(2 * x[1]), np.sin(2 * x[2]), np.sin(2 * x[0])])


def pressure(x):
    return np.sin(2 - 2 * x[0]) * (1 + x[3])


def force(x):
    return 3 * flow(x) - 2 * np.multiply.outer([1, 0, 0], np.cos(2 - 2 * x[0]) * (1 + x[3]))


@pytest.mark.slow
def test_stokes_converges_on_a_moving_domain():
    def errors(n):
        basis, A, b, fixed = systems.stokes(systems.channel(n, n), force=force)
        traction = LinearForm(lambda v, q, w: 2 * np.cos(2) * np.exp(-w.x[3]) * v[2])
        b += traction.assemble(basis.boundary("right"))
        x = basis.zeros()
        velocities = basis.split_indices()[0]
        x[velocities] = flow(basis.doflocs[:, velocities[::3]]).T.ravel()
        solver = SpaceTimeSolver(basis, fixed)
        x = solve(*condense(A, b, x, D=fixed), solver=solver)

        def squares(w):
            u, p = w.found
            return np.array([dot(u - flow(w.x), u - flow(w.x)), (p - pressure(w.x)) ** 2])

        fine = Basis(basis.mesh, basis.elem, intorder=6)
        return *np.sqrt(Functional(squares).assemble(fine, found=x)), solver.iterations

    coarse, fine = np.array([errors(3), errors(6)])
    assert (np.log2(coarse / fine)[:2] > [2.75, 1.75]).all()
    assert fine[2] <= 100


@pytest.mark.parametrize("closed", [False, True])
def test_a_pressure_too_large_to_factor(closed, monkeypatch):
    monkeypatch.setattr(saddle, "_FACTORED", 0)
    mesh = grid(6, 2).with_defaults()
    basis, A, b, fixed = systems.stokes(
        mesh, force=lambda x: np.multiply.outer([1, 0, 0], 1 + 0 * x[0]), closed=closed
    )
    solver = SpaceTimeSolver(basis, fixed)
    (u, _), (p, scalar) = basis.split(solve(*condense(A, b, D=fixed), solver=solver))
    assert scalar.N > direct.DIRECT_SIZE
    assert abs(u).max() < 1e-6
    assert np.ptp((p - scalar.doflocs[0]).reshape(3, -1), axis=1).max() < 1e-4
    assert solver.iterations < 30


@pytest.mark.parametrize("n", [2, 3])
def test_a_pressure_without_its_constant(n):
    mesh = grid(n).with_defaults()
    basis, A, b, fixed = systems.stokes(
        mesh, force=lambda x: np.multiply.outer([1, 0, 0], 1 + 0 * x[0]), closed=True
    )
    x = solve(*condense(A, b, D=fixed), solver=SpaceTimeSolver(basis, fixed))
    (u, _), (p, scalar) = basis.split(x)
    assert abs(u).max() < 1e-7
    assert np.ptp((p - scalar.doflocs[0]).reshape(n + 1, -1), axis=1).max() < 1e-4
    inflow = LinearForm(lambda v, q, w: q).assemble(basis)
    with pytest.raises(ConvergenceError, match="singular") as caught:
        solve(*condense(A, inflow, D=fixed), solver=SpaceTimeSolver(basis, fixed, maxiter=90))
    assert np.isfinite(caught.value.iterate).all()
