"""Temperature dependence, radiation, melting and anisotropy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from skfem_cubpyr import ConvergenceError, Heat, TemperatureDependent

from ..kit import grid, half, l2_error
from .cases import bar, block, each_mesh, extruded, on_axis


@each_mesh
def test_nafems_t2(kind):
    problem = Heat(1, 55.6, initial=1000.0, dirichlet={"x0": 1000.0}, radiation={"x1": (0.98, 300)})
    solution = problem.solve(extruded(kind, bar(kind, 0.1, 10), [0, 1, 2, 3]))
    assert solution([0.1, 0, 0, 3]) == pytest.approx(927.0, abs=0.5)
    assert 0 < solution.newton_steps < 10


def freezing(kind, width, end):
    """The solution, whose balance must close."""
    axis = np.append(np.linspace(0, 0.0125, 41), np.geomspace(0.0125, 0.1, 25)[1:])
    phases = [660 - width / 2, 660 + width / 2]
    problem = Heat(
        diffusivity=TemperatureDependent(phases, [210, 95]),
        capacity=TemperatureDependent(phases, [3e6, 2.576e6]),
        latent_heat=(1.08e9, *phases),
        initial=740.0,
        dirichlet={"x0": 580.0},
    )
    space = block(kind, axis, [0, 5e-4], [0, 5e-4])
    solution = problem.solve(extruded(kind, space, np.linspace(0, end, 4 * end + 1)))
    balance = solution.heat_balance()
    assert abs(balance.defect) < 1e-6 * abs(balance.stored)
    assert np.diff(solution.heat([0, end])) == pytest.approx(balance.walls["x0"], rel=1e-6)
    return solution


def front_of(solution, t):
    x = np.linspace(0, 0.02, 401)
    return np.interp(660, solution.history(on_axis(x), t), x)


@pytest.mark.slow
@each_mesh
def test_freezing_against_neumanns_solution(kind):
    solution = freezing(kind, 1, end=6)
    readings = solution.history(on_axis([0.005, 0.01, 0.015, 0.02]), 6.0)
    assert readings == pytest.approx([616.45, 651.83, 675.99, 694.03], abs=1)
    assert front_of(solution, 6.0) == pytest.approx(0.01119, rel=0.02)


@each_mesh
def test_freezing_over_a_narrow_range(kind):
    """The front goes like √t, and is found to within a cell."""
    solution = freezing(kind, 0.01, end=1)
    assert front_of(solution, 1.0) == pytest.approx(0.01119 / np.sqrt(6), abs=0.0125 / 40)


K = np.array([1.0, 1.5, 0.7])
TURN = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix()
TENSOR = TURN @ np.diag([1, 0.3, 2]) @ TURN.T


def phase(x):
    return np.tensordot(K, x[:3], 1) - 2 * x[3]


def exact(x):
    return np.sin(phase(x))


def source_of_temperature(x):
    u, slope = exact(x), np.cos(phase(x))
    return -2 * slope - K @ K * (u * slope**2 - (1 + u**2 / 2) * u)


MANUFACTURED = {
    "temperature": (TemperatureDependent(lambda u: 1 + u**2 / 2), source_of_temperature),
    "rotated": (TENSOR, lambda x: -2 * np.cos(phase(x)) + K @ TENSOR @ K * exact(x)),
}


@pytest.mark.parametrize("name", MANUFACTURED)
@pytest.mark.parametrize("p", [1, 2])
def test_orders_on_hybrid_meshes(name, p):
    kappa, source = MANUFACTURED[name]
    problem = Heat(p, kappa, source=source, initial=exact, dirichlet={"lateral": exact})
    solutions = [problem.solve(half(n)) for n in (2 - p, 3 - p)]
    coarse, fine = (l2_error(s.basis, s.u, exact) for s in solutions)
    assert np.log2(coarse / fine) > p + 0.75
    estimates = [np.linalg.norm(s.error_indicators()) for s in solutions]
    assert np.log2(estimates[0] / estimates[1]) == pytest.approx(p, abs=0.5)


@each_mesh
@pytest.mark.parametrize(
    "kappa",
    [
        (2.0, 5.0, 7.0),
        np.diag([2.0, 5.0, 7.0]),
        lambda x: (2 + 0 * x[0], 5 + x[0], 7.0),
        {"rest": [2.0, 5.0, 7.0]},
        (TemperatureDependent([0, 1], [2, 2]), 5.0, 7.0),
    ],
)
def test_each_way_to_give_an_anisotropic_conductivity(kind, kappa):
    problem = Heat(1, kappa, 1e-6, dirichlet={"x0": 0.0}, neumann={"x1": 6.0})
    solution = problem.solve(extruded(kind, bar(kind, 1.0, 3), [0, 1, 2]))
    assert solution([1, 0, 0, 2]) == pytest.approx(3, rel=1e-4)
    assert solution.flux([0.5, 0.1, 0.1, 2]) == pytest.approx([-6, 0, 0], abs=1e-3)


@pytest.mark.parametrize("kind", ["hexahedra", "refined"])
def test_a_small_body_against_its_ordinary_equation(kind):
    capacity = TemperatureDependent([300, 600, 1200], [3e6, 5e6, 4e6])
    transfer = TemperatureDependent(lambda u: 10 + 0.02 * u)
    emissivity = TemperatureDependent([300, 1500], [0.3, 0.9])
    source = TemperatureDependent(lambda u: 2e7 * np.exp(-u / 900))

    def rate(_, u):
        loss = transfer(u) * (u - 300) + emissivity(u) * 5.670374419e-8 * (u**4 - 280.0**4)
        return (source(u) + (500 - loss) * 6 / 0.01) / capacity(u)

    problem = Heat(
        2,
        1e7,
        capacity,
        source=source,
        initial=1400.0,
        neumann={"rest": 500.0},
        robin={"rest": (transfer, 300.0)},
        radiation={"rest": (emissivity, 280.0)},
    )
    solution = problem.solve(extruded(kind, bar(kind, 0.01, 1), np.linspace(0, 100, 21)))
    expected = solve_ivp(rate, (0, 100), [1400.0], rtol=1e-10).y[0, -1]
    assert solution([0, 0, 0, 100]) == pytest.approx(expected, abs=0.02)


@each_mesh
def test_two_materials_of_which_one_melts(kind):
    space = bar(kind, 1.0, 4).with_subdomains({"wax": lambda x: x[0] < 0.5})
    problem = Heat(
        diffusivity={"wax": TemperatureDependent([0, 20], [10, 30]), "rest": 50.0},
        capacity={"wax": 1.0, "rest": TemperatureDependent([0, 10], [1, 3])},
        latent_heat={"wax": (8.0, 4.0, 5.0)},
        source=lambda x: 19.0 * (x[3] < 1),
    )
    *_, last = problem.march(
        space, np.linspace(0, 3, 13), lambda m: m.refined([0] * (kind == "refined"))
    )
    # At 10 degrees the wax holds 10 + 8, and the rest 20.
    assert last.history(on_axis([0, 1]), 3.0) == pytest.approx(10, abs=1e-4)


def test_a_linear_problem_takes_no_newton_steps():
    assert Heat(source=1.0).solve(grid(1)).newton_steps == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: {"capacity": TemperatureDependent([2, 1], [1, 1])}, "temperatures must rise"),
        (lambda: {"capacity": TemperatureDependent([1, 2], [1, -1])}, "capacity must be positive"),
        (lambda: {"diffusivity": np.triu(np.ones((3, 3)))}, "diffusivity must be a symmetric"),
        (lambda: {"diffusivity": 2 - np.eye(3)}, "diffusivity has the negative eigenvalue"),
        (lambda: {"latent_heat": (1, 5, 5)}, "latent_heat must have its liquidus above"),
        (lambda: {"radiation": {"rest": (1.2, 300)}}, r"radiation\['rest'\]\[0\] must be between"),
        (lambda: {"radiation": {"rest": (1, -5)}}, r"radiation\['rest'\]\[1\].*kelvin"),
        (lambda: {"radiation": {"rest": (1, 5)}, "initial": -5}, "initial.*kelvin"),
        (lambda: {"diffusivity": lambda x, u: u}, "diffusivity.*TemperatureDependent"),
        (
            lambda: {"diffusivity": TemperatureDependent(lambda u: 1 - u / 5), "source": 9.0},
            r"diffusivity must be non-negative, but it is -.* at the temperature 5\.0",
        ),
        (
            lambda: {"capacity": TemperatureDependent(lambda u: 1 + np.sqrt(2 - u)), "source": 9.0},
            r"capacity must be positive, but it is nan at the temperature 2\.0",
        ),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Heat(**arguments()).solve(grid(1))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["hexahedra", "refined"])
def test_a_runaway_gives_its_time_and_the_solution_so_far(kind, monkeypatch):
    """u′ = u² from 1 has the solution 1 / (1 − t)."""
    # The iterates stray over many powers of ten, and u² is tabulated over all of them.
    monkeypatch.setattr("skfem_cubpyr.inputs.laws._DENSITY", 64)
    problem = Heat(2, source=TemperatureDependent(np.square), initial=1.0)
    with pytest.raises(ConvergenceError, match=r"Newton.*t = 0\.9") as caught:
        problem.solve(extruded(kind, bar(kind, 1.0, 1), [0, 0.3, 0.6, 0.75, 0.9, 2]))
    assert caught.value.time == 0.9
    assert caught.value.solution([0, 0, 0, 0.6]) == pytest.approx(2.5, rel=0.01)
