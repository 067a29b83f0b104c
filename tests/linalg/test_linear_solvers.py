"""The default solver on users' own forms, and the prolongations."""

import io

import numpy as np
import pytest
import skfem
from skfem import Basis, BilinearForm, ElementVector, condense, solve
from skfem.helpers import dot
from skfem.models.poisson import laplace, unit_load

import skfem_cubpyr as cp
from skfem_cubpyr import ElementHybrid4D, SpaceTimeSolver, prolongations
from skfem_cubpyr.helpers import dt, grad_x

from ..kit import grid, half, tetrahedra


def galerkin(basis, kappa=1.0):
    A = BilinearForm(lambda u, v, w: dt(u) * v + kappa * dot(grad_x(u), grad_x(v))).assemble(basis)
    return A, unit_load.assemble(basis), basis.get_dofs({"initial", "lateral"})


@pytest.mark.parametrize("kappa", [1, 0.02, 1 + 1j])
@pytest.mark.parametrize("coarsening", ["space", "hierarchy", "none"])
def test_plain_galerkin(kappa, coarsening):
    basis = Basis(half(2), ElementHybrid4D(1))
    A, b, D = galerkin(basis, kappa)
    solver, free = SpaceTimeSolver(basis, D, coarsening=coarsening), basis.complement_dofs(D)
    u = solve(*condense(A, b, D=D), solver=solver)
    assert np.linalg.norm((b - A @ u)[free]) <= solver.residual * np.linalg.norm(b[free]) * (
        1 + 1e-6
    )
    assert solver.residual <= 1e-8
    assert solver.iterations > 1


def test_every_way_to_fix_dofs_gives_the_direct_solution():
    basis = Basis(grid(6), ElementHybrid4D(1))
    A, b, D = galerkin(basis)
    x, free = basis.doflocs[0].copy(), basis.complement_dofs(D)[::-1]
    expected = solve(*condense(A, b, x=x, D=D))
    for system, solver in [
        (condense(A, b, x=x, I=free), SpaceTimeSolver(basis, I=free)),
        (condense(A, b, x=x, D=D), SpaceTimeSolver()),
        (skfem.enforce(A, b, x=x, D=D), SpaceTimeSolver(basis)),
        (skfem.penalize(A, b, x=x, D=D), SpaceTimeSolver(basis)),
    ]:
        assert solve(*system, solver=solver) == pytest.approx(expected, abs=1e-7)
    with pytest.raises(ValueError, match="same D or I"):
        solve(*condense(A, b, D=D), solver=SpaceTimeSolver(basis))


def test_bad_systems():
    basis = Basis(grid(6), ElementHybrid4D(1))
    A, b = laplace.assemble(basis), unit_load.assemble(basis)
    with pytest.raises(cp.ConvergenceError):
        SpaceTimeSolver(basis, maxiter=30)(A, b)  # singular, and the load is not in its range
    with pytest.raises(ValueError, match="NaN"):
        SpaceTimeSolver(basis)(A, b * np.nan)
    with pytest.raises(ValueError, match="refined"):
        SpaceTimeSolver(basis, coarsening="hierarchy")
    A.data[: A.indptr[1]] = 0
    with pytest.raises(ValueError, match="singular: the row of DOF 0"):
        SpaceTimeSolver(basis)(A, b)


@pytest.mark.parametrize("make", [lambda: half(0), lambda: tetrahedra(1)])
@pytest.mark.parametrize(("p", "levels"), [(1, 2), (2, 2), (3, 1)])
def test_prolongations_carry_polynomials_and_interpolate(make, p, levels):
    bases = [Basis(make().refined(n), ElementHybrid4D(p)) for n in range(levels + 1)]
    matrices = prolongations(bases[-1])
    for coarse, fine, P in zip(bases[:-1], bases[1:], matrices, strict=True):
        assert P @ coarse.doflocs.sum(axis=0) ** p == pytest.approx(
            fine.doflocs.sum(axis=0) ** p, abs=1e-10
        )
    assert abs(matrices[0] - bases[0].probes(bases[1].doflocs)).max() < 1e-10
    vector = bases[1].with_element(ElementVector(bases[1].elem, 2))
    assert prolongations(vector)[0].shape == (2 * bases[1].N, 2 * bases[0].N)
    with pytest.raises(ValueError, match="no hierarchy"):
        prolongations(bases[0])


def test_progress_shows_on_a_terminal(monkeypatch):
    tqdm = pytest.importorskip("tqdm")
    screen, bar = io.StringIO(), tqdm.tqdm
    screen.isatty = lambda: True
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr(
        tqdm, "tqdm", lambda **options: bar(**options | {"delay": 0, "mininterval": 0})
    )
    cp.solve_heat(grid(5), source=1.0)
    assert "left, t = 0.4" in screen.getvalue()
    cp.solve_heat(half(2).morphed(lambda x: x[0] + x[3] / 9), source=1.0)
    assert "iteration 2, residual" in screen.getvalue()
