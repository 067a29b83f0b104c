"""solve_wave."""

import numpy as np
import pytest

from skfem_cubpyr import solve_wave

from ..kit import four_types, grid, half, jiggled, l2_error

OMEGA = np.sqrt(3) * np.pi
FIXED = {"lateral": 0.0}


def standing(x):
    return np.sin(np.pi * x[:3]).prod(axis=0) * np.cos(OMEGA * x[3])


def sloshing(x):
    return np.cos(np.pi * x[0]) * np.cos(np.pi * x[3])


def travelling(x):
    return np.sin(1.2 * x[0] + 1.6 * x[2] - 2 * x[3])


PROBLEMS = {
    "fixed": (standing, {"dirichlet": FIXED}),
    "rigid": (sloshing, {}),
    "driven": (
        travelling,
        {
            "dirichlet": {"lateral": travelling},
            "initial_velocity": lambda x: -2 * np.cos(1.2 * x[0] + 1.6 * x[2]),
        },
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("p", [1, 2])
def test_order_of_the_displacement(name, p):
    exact, data = PROBLEMS[name]
    solutions = (solve_wave(half(n), p, initial=exact, **data) for n in (2 - p, 3 - p))
    coarse, fine = (l2_error(s.basis, s.u, exact) for s in solutions)
    assert np.log2(coarse / fine) > p + 0.75
    assert fine < 0.1


def test_variable_speed_and_source_are_consistent():
    def exact(x):
        return x[0] * x[3] + x[3] ** 2 + x[1]

    solution = solve_wave(
        jiggled(four_types(), 0.01, inside_only=True),
        2,
        lambda x: np.sqrt(1 + x[0]),
        lambda x: 2 - x[3],
        exact,
        lambda x: x[0],
        {"lateral": exact},
        intorder=6,  # on distorted cells, loads have this rule anyway, and the matrix must match
        tol=1e-11,
    )
    x = solution.basis.doflocs
    assert solution.u == pytest.approx(exact(x), abs=1e-7)
    assert solution.velocity == pytest.approx(x[0] + 2 * x[3], abs=1e-7)
    assert solution.energy(0.0) == pytest.approx((8 / 3 + 4) / 2)


@pytest.mark.slow
@pytest.mark.parametrize("courant", [0.5, 1, 4])
@pytest.mark.parametrize("hybrid", [False, True])
def test_energy_over_ten_periods(courant, hybrid):
    end = 20 * np.pi / OMEGA
    mesh = grid(4, int(end * 4 / courant), end)
    mesh = mesh.to_pyramids(lambda x: x[0] > 0.5) if hybrid else mesh
    layers = np.unique(mesh.p[3])
    energy = solve_wave(mesh, initial=standing, dirichlet=FIXED).energy(
        np.union1d(layers[:12], np.linspace(0, end, 23))
    )
    assert 0.75 < energy[0] / (OMEGA**2 / 16) < 1
    assert energy.max() <= 1.01 * energy[0]


def test_units_do_not_matter():
    def solve(metre, second):
        mesh = half(1).scaled((metre, metre, metre, second))
        return solve_wave(
            mesh,
            speed=metre / second,
            initial=lambda x: np.cos(3 * x[0] / metre),
            initial_velocity=1 / second,
        )

    assert solve(1e3, 1e-5).u == pytest.approx(solve(1, 1).u, abs=1e-6)


def test_bad_input():
    inner = grid(2).with_boundaries({"cut": lambda x: x[0] == 0.5}, boundaries_only=False)
    for mesh, arguments, message in [
        (inner, {"speed": 0}, "speed must be positive"),
        (inner, {"initial_velocity": np.nan}, "initial_velocity is NaN"),
        (inner, {"dirichlet": {"final": 0}}, "'final'"),
        (inner, {"dirichlet": {"cut": 0}}, "inside the domain"),
        (inner.morphed(lambda x: x[0] + 2 * x[3]), {}, "2 times as fast as the wave"),
    ]:
        with pytest.raises(ValueError, match=message):
            solve_wave(mesh, **arguments)
