"""Waves slab by slab: energy, walls, interfaces and sources."""

from dataclasses import replace

import numpy as np
import pytest

from skfem_cubpyr import MeshHybrid4D, PointSource, Wave, load_solution

from ..kit import grid, l2_error, zoo
from .cases import bar, block, each_mesh, each_space, extruded, on_axis

OMEGA = np.sqrt(3) * np.pi
TEN_PERIODS = 20 * np.pi / OMEGA


def standing(x):
    return np.cos(np.pi * x[:3]).prod(axis=0) * np.cos(OMEGA * x[3])


def pulse(s):
    return np.exp(-((s / 0.08) ** 2))


def towards_the_right(at, speed=1.0):
    return {
        "initial": lambda x: pulse(x[0] - at),
        "initial_velocity": lambda x: 2 * speed * (x[0] - at) / 0.08**2 * pulse(x[0] - at),
    }


@pytest.mark.parametrize("degree", [1, 2])
def test_the_standing_wave_keeps_its_energy(degree):
    solution = Wave(degree, initial=standing).solve(grid(4, 90, TEN_PERIODS))
    energy = solution.energy()
    assert energy == pytest.approx(energy[0], rel=1e-8)
    assert energy[0] == pytest.approx(OMEGA**2 / 16, rel=[0.25, 0.01][degree - 1])
    if degree == 2:
        x = solution.basis.doflocs
        at_cuts = np.isin(x[3], solution.times)
        assert abs(solution.u - standing(x))[at_cuts].max() < 0.005


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_any_steps_and_materials_keep_the_energy(degree):
    times = np.cumsum([0, *10 ** np.random.default_rng(degree).uniform(-3, 1, 8)])
    problem = Wave(
        degree,
        speed={"steel": 4.3, "rest": 1.0},
        density={"steel": 7.8, "rest": 1.0},
        initial=lambda x: np.cos(x[0] + x[1]),
        initial_velocity=lambda x: x[2],
    )
    energy = problem.solve(MeshHybrid4D.init_extruded(zoo(), times)).energy()
    assert energy == pytest.approx(energy[0], rel=1e-8)


@pytest.mark.slow
def test_a_refined_corner_loses_little_and_never_gains():
    def corner(mesh):
        return mesh.refined_near(lambda t: (0, 0, 0), 1e-3, 2)

    space = block("hexahedra", *[np.linspace(0, 1, 5)] * 3)
    slabs = Wave(2, initial=standing).march(space, np.linspace(0, TEN_PERIODS / 10, 10), corner)
    energy = np.array([slab.energy() for slab in slabs])
    assert (energy[:, 1] <= energy[:, 0]).all()
    assert energy[-1, 1] / energy[0, 0] > 0.95**0.1


@each_mesh
def test_a_plane_pulse_leaves_through_an_absorbing_wall(kind):
    problem = Wave(2, 2.0, density=3.0, absorbing=["x1"], **towards_the_right(0.25, 2.0))
    mesh = MeshHybrid4D.init_extruded(bar(kind, 0.5, 20), np.linspace(0, 0.25, 21))
    solution = problem.solve(mesh.refined(lambda x: x[0] > 0.475) if kind == "refined" else mesh)
    assert abs(solution.history(on_axis(np.linspace(0, 0.5, 51)), 0.25)).max() < 0.005


@each_space
@pytest.mark.parametrize("ratio", [0.5, 2, 4.3])
def test_reflection_and_transmission(kind, ratio):
    axis = np.append(np.linspace(-1, 0, 61), np.linspace(0, ratio, 61)[1:])
    space = block(kind, axis, [0, 0.02], [0, 0.02]).with_subdomains({"left": lambda x: x[0] < 0})
    problem = Wave(2, {"left": 1.0, "rest": ratio}, **towards_the_right(-0.4))
    solution = problem.solve(extruded(kind, space, np.linspace(0, 0.8, 49)))
    expected = np.array([1 - ratio, 2]) / (1 + ratio)
    assert solution.history(on_axis([-0.4, 0.4 * ratio]), 0.8) == pytest.approx(expected, rel=0.01)


def ricker(t):
    s = np.pi * 1.5 * (t - 0.8)
    return (1 - 2 * s**2) * np.exp(-(s**2))


def test_a_point_source_in_free_space():
    """Three rigid walls meet at the source, so it has seven images."""
    space = block("hexahedra", *[np.linspace(0, 1.2, 13)] * 3)
    source = PointSource((0, 0, 0), ricker)
    problem = Wave(2, source=source, density=2.0, absorbing=["x1", "y1", "z1"])
    solution = problem.solve(MeshHybrid4D.init_extruded(space, np.linspace(0, 1.8, 31)))
    expected = 8 * ricker(solution.times - 0.5) / (4 * np.pi * 2.0 * 0.5)
    assert abs(solution.history([0.3, 0.4, 0]) - expected).max() < 0.03 * expected.max()


@each_mesh
def test_a_point_source_and_a_driven_wall_give_their_momentum(kind):
    problem = Wave(
        2,
        source=PointSource((0.3, 0.1, 0.2), lambda t: 3.0 * (t < 0.4)),
        density=2.0,
        neumann={"x1": 8.0},
    )
    solution = problem.solve(extruded(kind, bar(kind, 1.0, 2), [0, 0.5, 1]))
    end = solution.basis.boundary("final")
    momentum = 2 * (end.interpolate(solution.velocity) * end.dx).sum()
    assert momentum == pytest.approx(3 * 0.4 + 8 * 0.25, rel=0.02 if kind == "refined" else 1e-6)


@each_mesh
def test_damping(kind):
    problem = Wave(2, density=5.0, damping={"rest": 2.0}, initial_velocity=1.0)
    solution = problem.solve(extruded(kind, bar(kind, 1.0, 1), np.linspace(0, 1, 7)))
    assert solution([0.3, 0.3, 0.3, 1]) == pytest.approx((1 - np.exp(-2)) / 2, rel=1e-3)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("speed", [0.4, -0.4])
def test_convergence_between_moving_walls(degree, speed):
    def exact(x):
        return np.cos(2 * x[0] - 2 * x[3])

    def error(n):
        axis = np.linspace(0, 1, n + 1)
        mesh = MeshHybrid4D.init_tensor(axis, [0, 0.2], [0, 0.2], axis).with_defaults()
        solution = Wave(
            degree,
            initial=exact,
            initial_velocity=lambda x: 2 * np.sin(2 * x[0]),
            dirichlet={"left": exact, "right": exact},
        ).solve(mesh.morphed(lambda x: x[0] * (1 + speed * x[3])))
        return l2_error(solution.basis, solution.u, exact)

    assert np.log2(error(4) / error(8)) > degree + 0.75


@pytest.mark.parametrize("refine", [None, lambda mesh: mesh.refined([0])])
def test_a_restart_carries_the_velocity(refine, tmp_path):
    space = bar("hexahedra", 1.0, 4)
    problem = Wave(2, initial=lambda x: np.cos(np.pi * x[0]), tol=1e-10)
    first, _, last = problem.march(space, [0, 0.25, 0.5, 0.75], refine)
    state = load_solution(first.save(tmp_path / "slab.npz")).at(0.25)
    _, again = replace(problem, initial=state).march(space, [0.25, 0.5, 0.75], refine)
    assert again.u == pytest.approx(last.u, abs=1e-8)
    assert last([0, 0, 0, 0.75]) == pytest.approx(np.cos(0.75 * np.pi), abs=0.01)


@pytest.mark.parametrize("mesh", [grid(1), grid(1).to_pyramids()], ids=["product", "hybrid"])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"density": -1.0}, "density must be positive"),
        ({"damping": -1.0}, "damping must be non-negative"),
        ({"source": PointSource((2, 0, 0), 1.0)}, "PointSource.*outside the mesh"),
        ({"dirichlet": {"lateral": 0}, "absorbing": ["lateral"]}, "dirichlet.*absorbing.*two"),
        ({"absorbing": ["nowhere"]}, "nowhere"),
    ],
)
def test_bad_input(mesh, arguments, message):
    with pytest.raises(ValueError, match=message):
        Wave(**arguments).solve(mesh)


def test_a_tolerance_below_rounding_solves_as_far_as_rounding_allows():
    problem = Wave(2, initial=lambda x: np.cos(3 * x[0]), tol=1e-17)
    energy = problem.solve(MeshHybrid4D.init_tensor(*[np.linspace(0, 1, 3)] * 4)).energy()
    assert energy == pytest.approx(energy[0], rel=1e-13)
