"""Whole programs, written against release 0.2.0 with its public names. Do not edit them."""

import dataclasses

import numpy as np
import pytest
from skfem import Basis, BilinearForm, ElementVector, LinearForm, MeshHex, MeshTri, condense, solve
from skfem.helpers import ddot, dot

import skfem_cubpyr as cp
from skfem_cubpyr.helpers import curl_x, div_x, dt, laplace_x, sym_grad_x

AXIS = np.linspace(0, 1, 3)


def block():
    return MeshHex.init_tensor(AXIS, AXIS, AXIS).with_boundaries(
        {"top": lambda x: x[2] == 1, "cold": lambda x: x[0] == 0, "hot": lambda x: x[0] == 1}
    )


def path(t):
    return 0.4 + 0.2 * t, 0.5, 1


def test_a_beam_is_followed_saved_and_restarted(tmp_path):
    beam = cp.GaussianBeam(path=path, power=2.0, radius=0.15, depth=None)
    problem = cp.Heat(degree=1, diffusivity=0.1, capacity=4.0, initial=300.0, neumann={"top": beam})

    def refine(mesh):
        return mesh.refined_near(path=path, radius=0.1, levels=1)

    with cp.TimeSeries(tmp_path / "weld.pvd") as series:
        slabs = []
        for slab in problem.march(space=block(), times=[0, 0.5, 1], refine=refine):
            series.add(slab)
            slabs.append(slab)
    assert (tmp_path / "weld.pvd").exists() and isinstance(slab, cp.HeatSolution)
    assert slab.heat(1.0) - 1200 == pytest.approx(2, rel=1e-3)
    balance = slab.heat_balance()
    assert isinstance(balance, cp.HeatBalance) and abs(balance.defect) < 1e-6
    assert balance.walls["top"] == pytest.approx(balance.stored) == pytest.approx(1, rel=1e-3)
    assert balance.made == 0 and balance.carried == pytest.approx(0, abs=1e-9)

    slabs[0].save(tmp_path / "first.npz")
    first = cp.load_solution(tmp_path / "first.npz", problem=problem)
    restart = dataclasses.replace(problem, initial=first.at(first.times[-1]))
    (again,) = restart.march(block(), [0.5, 1], refine)
    sensors = np.array([[0.5, 0.1], [0.5, 0.2], [1.0, 0.3]])
    assert again.history(sensors, [0.75, 1]) == pytest.approx(slab.history(sensors, [0.75, 1]))


def test_real_materials():
    """With κ = 1 + u, the steady u + u²/2 is linear in x."""
    problem = cp.Heat(
        diffusivity=cp.TemperatureDependent([0, 4], [1, 5]),
        capacity=cp.TemperatureDependent(lambda u: 1 + u * u),
        latent_heat=(1.0, 0.5, 0.75),
        dirichlet={"cold": 0.0, "hot": 2.0},
        radiation={"rest": (0.0, 300.0)},
        initial=1.0,
    )
    solution = problem.solve(cp.MeshHybrid4D.init_extruded(block(), np.linspace(0, 40, 11)))
    assert solution([0.5, 0.5, 0.5, 40]) == pytest.approx(np.sqrt(5) - 1, abs=1e-5)
    assert solution.newton_steps > 0 and solution.flux([0.25, 0.5, 0.5, 40]).shape == (3,)


def test_a_plane_mesh_marched_to_a_tolerance():
    problem = cp.Heat(1, [1.0, 2.0, 3.0], source=2.0, initial=lambda x: 1 + 0 * x[0])
    (slab,) = problem.march(MeshTri().refined(1), [0, 1], tol=0.5, thickness=0.25, merge=False)
    assert slab.heat(1.0) == pytest.approx(0.75)


def test_the_periodic_state():
    mesh = cp.MeshHybrid4D.init_extruded(block(), np.linspace(0, 2 * np.pi, 17)).with_periodic(3)
    problem = cp.Heat(2, 1e6, source=lambda x: np.cos(x[3]), robin={"top": (1.0, 0.0)})
    assert mesh.periodic_axes == (3,)
    assert problem.solve(mesh)([0.5, 0.5, 0.5, 0]) == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("refine", [None, lambda mesh: mesh.refined([0])])
def test_a_wave_leaves_through_an_absorbing_wall(refine):
    def exact(x):
        return 3 * (x[0] - 2 * x[3])

    problem = cp.Wave(
        degree=1,
        speed=2.0,
        density=0.5,
        damping=0.0,
        source=cp.PointSource(position=(0.3, 0.4, 0.6), signal=0.0),
        initial=exact,
        initial_velocity=-6.0,
        neumann={"cold": -6.0},
        absorbing=["hot"],
    )
    *_, slab = problem.march(block(), [0, 0.25, 0.5], refine)
    assert isinstance(slab, cp.WaveSolution)
    assert slab.at(0.5)([0.25, 0.5, 0.5]) == pytest.approx(-2.25, abs=1e-5)
    assert slab.energy(0.5) == pytest.approx(18, rel=1e-5)


def test_stokes_at_rest():
    mesh = cp.MeshHybrid4D.init_tensor(AXIS, AXIS, AXIS, AXIS).with_defaults()
    basis = Basis(mesh, ElementVector(cp.ElementHybrid4D(2), 3) * cp.ElementHybrid4D(1))

    @BilinearForm
    def stokes(u, p, v, q, w):
        viscous = 2 * ddot(sym_grad_x(u), sym_grad_x(v))
        return dot(dt(u), v) + viscous - p * div_x(v) - div_x(u) * q

    fixed = basis.get_dofs({"initial", "left", "top", "bottom", "front", "back"}).drop("u^2")
    load = LinearForm(lambda v, q, w: v[0]).assemble(basis)
    solver = cp.SpaceTimeSolver(basis, fixed)
    (u, _), (p, scalar) = basis.split(
        solve(*condense(stokes.assemble(basis), load, D=fixed), solver=solver)
    )
    assert abs(u).max() < 1e-6 and p == pytest.approx(scalar.doflocs[0] - 1, abs=1e-4)


def test_differential_forms_and_second_derivatives(monkeypatch):
    mesh = cp.MeshHybrid4D().to_pyramids()
    gradient = cp.derivative_matrix(Basis(mesh, cp.ElementForm4D(0)))
    curl = cp.derivative_matrix(Basis(mesh, cp.ElementHcurl4D()))
    assert abs(curl @ gradient).max() == 0 and Basis(mesh, cp.ElementHdiv4D()).N == 32

    basis = Basis(mesh, ElementVector(cp.ElementHybrid4D(2), 3))
    u = basis.project(lambda x: np.array([x[1] ** 2, 0 * x[0], 0 * x[0]]))
    form = LinearForm(lambda v, w: (laplace_x(w.u)[0] + curl_x(w.u)[2]) * v[0])
    assert form.assemble(basis, u=u).sum() == pytest.approx(1)
    monkeypatch.setattr(cp.settings, "fast_forms", False)
    assert form.assemble(basis, u=u).sum() == pytest.approx(1)


def test_a_failed_slab_carries_what_was_solved():
    mesh = cp.MeshHybrid4D.init_tensor(*[np.linspace(0, 1, 5)] * 3, [0, 1, 2])
    mesh = mesh.to_pyramids(lambda x: x[3] > 1).refined(1)
    with pytest.raises(cp.ConvergenceError) as caught:
        cp.Heat(source=lambda x: x[0] * (x[3] > 1), maxiter=1).solve(mesh)
    assert caught.value.time == 1 and caught.value.solution([0.5, 0.5, 0.5, 1]) == 0


def test_a_file_is_described(tmp_path):
    block().save(tmp_path / "block.vtu")
    assert "hexahedr" in str(cp.describe_mesh(tmp_path / "block.vtu"))
