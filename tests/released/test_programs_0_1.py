"""Whole programs, written against release 0.1.0 with its public names. Do not edit them."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from skfem import Basis, BilinearForm, FacetBasis, Functional, LinearForm, MeshTet, condense, solve
from skfem.helpers import dot

import skfem_cubpyr as cp
from skfem_cubpyr.helpers import dt, grad_x
from skfem_cubpyr.visuals import plot_mesh, plot_solution

AXIS = np.linspace(0, 1, 3)


def test_own_forms():
    mesh = cp.MeshHybrid4D.init_tensor(x=AXIS, y=AXIS, z=AXIS, t=AXIS)
    mesh = mesh.to_pyramids(elements=lambda x: x[0] > 0.5).refined(times_or_ix=1)
    basis = Basis(mesh, cp.ElementHybrid4D(p=2))
    x = basis.doflocs
    exact = x[0] ** 2 + 5 * x[3]
    A = BilinearForm(lambda u, v, w: dt(u) * v + dot(grad_x(u), grad_x(v))).assemble(basis)
    b = LinearForm(lambda v, w: 3.0 * v).assemble(basis)
    fixed = basis.get_dofs({"initial", "lateral"})
    solver = cp.SpaceTimeSolver(basis, D=fixed, tol=1e-11, maxiter=200, coarsening="hierarchy")
    u = solve(*condense(A, b, x=exact, D=fixed), solver=solver)
    assert u == pytest.approx(exact, abs=1e-7)
    assert solver.iterations > 0 and solver.residual <= 1e-11
    assert cp.prolongations(basis)[0].shape == (8609, 753)
    end = FacetBasis(mesh, basis.elem, facets="final")
    assert Functional(lambda w: w.u).assemble(end, u=u) == pytest.approx(16 / 3)


def test_heat_from_a_3d_mesh_to_files(tmp_path):
    def exact(x):
        return 20 + 3 * x[0] + 2 * x[3]

    space = MeshTet.init_tensor(AXIS, AXIS, AXIS).with_defaults()
    mesh = cp.MeshHybrid4D.init_extruded(space=space, times=[0, 0.5, 2])
    rest = mesh.boundaries["right"]
    mesh = mesh.with_boundaries({"air": rest}).with_subdomains({"all": lambda x: x[0] > -1})
    solution = cp.solve_heat(
        mesh,
        1,
        {"all": 4.0},
        5.0,
        None,
        10.0,
        exact,
        {"left": exact},
        {"top": 0.0},
        {"air": (6.0, lambda x: exact(x) + 2)},
        intorder=2,
        tol=1e-10,
        maxiter=100,
    )
    assert isinstance(solution, cp.Solution)
    assert solution.mesh == mesh and solution.basis.N == solution.ndofs == 81
    assert solution.iterations >= 0 and solution.residual <= 1e-10
    assert solution.u == pytest.approx(exact(mesh.p))
    assert solution([0.3, 0.2, 0.9, 1.25]) == pytest.approx(23.4)
    assert solution.error_indicators() == pytest.approx(np.zeros(mesh.nelements), abs=1e-6)

    now, values = cp.time_slice(solution.basis, solution.u, t=1.0)
    assert values == pytest.approx(22 + 3 * now.p[0])
    series = cp.save_time_series(tmp_path / "T", solution.basis, {"T": solution.u}, times=[0, 2])
    assert series == tmp_path / "T.pvd" and series.exists()
    mesh.save(tmp_path / "mesh.npz")
    assert cp.MeshHybrid4D.load(tmp_path / "mesh.npz") == mesh
    assert len(plot_solution(solution.basis, solution.u, [0, 1], plane=("x", 0.5)).axes) == 3
    assert len(plot_mesh(mesh, [1.0], legend=False).axes) == 1
    plt.close("all")


def test_adaptive_heat():
    def solve_on(mesh):
        return cp.solve_heat(mesh, source=1.0, dirichlet={"lateral": 0.0})

    first = cp.MeshHybrid4D().refined(2)
    rounds = list(cp.refine_adaptively(solve_on, first, max_dofs=3000, fraction=0.5))
    assert len(rounds) > 1 and rounds[0].ndofs == 625 < rounds[-1].ndofs <= 3000
    assert rounds[-1]([0.5, 0.5, 0.5, 1.0]) == pytest.approx(0.0562, abs=0.01)  # the steady peak


def test_wave():
    def exact(x):
        return x[0] * x[3] + x[3] ** 2

    mesh = cp.MeshHybrid4D.init_tensor(AXIS, AXIS, AXIS, AXIS)
    solution = cp.solve_wave(mesh, 2, 1.0, 2.0, 0.0, lambda x: x[0], {"lateral": exact}, tol=1e-11)
    assert isinstance(solution, cp.WaveSolution)
    x = solution.basis.doflocs
    assert solution.u == pytest.approx(exact(x), abs=1e-7)
    assert solution.velocity == pytest.approx(x[0] + 2 * x[3], abs=1e-7)
    assert solution.energy([0.0, 1.0]) == pytest.approx([1 / 6, 11 / 3])


def test_cells_and_quadrature():
    rule = cp.symmetric_rule(cp.RefCubicPyramid, degree=4, interior=True)
    assert isinstance(rule, cp.SymmetricRule) and rule.refdom is cp.RefCubicPyramid
    assert rule.degree >= 4 and rule.interior and rule.orbits and rule.source
    modes = cp.orthonormal_basis(cp.RefCubicPyramid, 2, rule.X)
    assert modes * rule.W @ modes.T == pytest.approx(np.eye(15), abs=1e-12)
    element = cp.ElementCubicPyramid(1)
    assert sum(element.lbasis(rule.X, i)[0] for i in range(9)) == pytest.approx(1)
    mesh = cp.MeshHybrid4D(p=cp.RefPentatope.p, cells={cp.RefPentatope: cp.RefPentatope.t})
    assert mesh.integrate(lambda x: x[0], degree=1) == pytest.approx(1 / 120)
    assert mesh.integrate(1.0, rtol=1e-6) == pytest.approx(mesh.volumes().sum())


def test_limits_and_failures(monkeypatch):
    mesh = cp.MeshHybrid4D().to_pyramids().refined(3)
    with pytest.raises(cp.ConvergenceError) as caught:
        cp.solve_heat(mesh, source=1.0, maxiter=1)
    assert caught.value.residual > 1e-8 and caught.value.iterate.shape == (mesh.nvertices,)
    monkeypatch.setattr(cp.settings, "max_cells", 10)
    with pytest.raises(ValueError, match="max_cells"):
        cp.MeshHybrid4D().refined(1)
