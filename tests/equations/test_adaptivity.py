"""Error indicators and the adaptive loop."""

from itertools import islice

import numpy as np
import pytest
from skfem import adaptive_theta

from benchmarks import adaptivity as peak
from skfem_cubpyr import Heat, TemperatureDependent, Wave, refine_adaptively, solve_heat, solve_wave
from skfem_cubpyr.slabs.newton import Newton

from ..kit import four_types, grid, half


@pytest.mark.slow
def test_the_moving_peak_needs_six_times_fewer_dofs():
    rounds = list(refine_adaptively(peak.solve, grid(4), max_dofs=194_481 // 6))
    errors = np.array([peak.error(solution) for solution in rounds])
    assert rounds[-1].ndofs <= 194_481 // 6
    assert errors[-1] < 0.349  # that of the uniform mesh, from an independent code
    ratios = [np.linalg.norm(s.error_indicators()) for s in rounds] / errors
    assert ratios.max() < 3 * ratios.min()


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("make", [half, lambda n: grid(2).refined(n)], ids=["hybrid", "tesseracts"])
def test_the_estimate_falls_like_the_error_of_the_gradient(p, make):
    def estimate(n):
        def exact(x):
            return np.sin(0.6 * x[0] + 0.8 * x[1] + 1) * np.exp(-x[3])

        return np.linalg.norm(
            solve_heat(make(n), p, initial=exact, dirichlet={"lateral": exact}).error_indicators()
        )

    assert np.log2(estimate(2 - p) / estimate(3 - p)) == pytest.approx(p, abs=0.5)


def test_a_kink_between_materials_is_no_error():
    mesh = four_types().with_subdomains({"a": lambda x: x[0] < 1, "b": lambda x: x[0] > 1})

    def steady(x):
        return np.minimum(x[0] - 1, (x[0] - 1) / 5)

    solution = solve_heat(
        mesh, diffusivity={"a": 1, "b": 5}, initial=steady, dirichlet={"lateral": steady}
    )
    assert solution.error_indicators().max() < 1e-9


def test_the_wave_is_refined_where_it_is():
    solution = solve_wave(grid(6, 2, 0.1), initial=lambda x: np.exp(-30 * (x[:3] ** 2).sum(axis=0)))
    marked = adaptive_theta(solution.error_indicators())
    assert (
        len(marked)
        and np.isin(
            marked, solution.mesh.elements_satisfying(lambda x: (x[:3] < 0.5).all(axis=0))
        ).all()
    )
    assert solution.mesh.refined(marked).is_valid()


def test_a_linear_solve_starts_from_its_guess(monkeypatch):
    distances, linear = [], Newton.linear

    def watched(newton):
        start = newton.state.change
        linear(newton)
        distances.append(np.linalg.norm(newton.state.change - start))

    monkeypatch.setattr(Newton, "linear", watched)
    problem = Heat(initial=lambda x: 100 + np.cos(2 * x[0]), tol=1e-4)
    *_, before, cold = refine_adaptively(problem.solve, grid(4), max_dofs=3000)
    assert cold.ndofs <= 3000
    from_nothing, distances[:] = distances[-4:], []
    warm = problem.solve(cold.mesh, guess=before)
    assert len(distances) == 4  # one for each slab
    assert (np.divide(distances, from_nothing) < 0.5).all()
    assert warm.iterations <= cold.iterations


def test_a_wave_starts_from_its_guess_too():
    mesh = grid(4).refined(np.arange(0, 256, 9))
    problem = Wave(initial=lambda x: 100 + np.cos(2 * x[0]), tol=1e-3)
    cold = problem.solve(mesh)
    assert problem.solve(mesh, guess=cold).iterations < cold.iterations


def test_newton_starts_from_the_last_round():
    """Every round solves on one mesh, so that the round before is close to the answer."""
    mesh = grid(4).refined(np.arange(0, 256, 9))
    capacity = TemperatureDependent([0, 0.03, 0.035, 0.04], [1, 1, 20, 1])
    problem = Heat(diffusivity=0.1, capacity=capacity, source=lambda x: 1.0 * (x.max(0) < 0.25))
    cold, warm = islice(refine_adaptively(lambda _: problem.solve(mesh), mesh, 10**5), 2)
    assert warm.newton_steps < cold.newton_steps


def test_stopping():
    def solve(mesh):
        return solve_heat(mesh, source=1.0, dirichlet={"lateral": 0.0})

    goal = 0.8 * np.linalg.norm(solve(grid(3)).error_indicators())
    estimates = [
        np.linalg.norm(s.error_indicators()) for s in refine_adaptively(solve, grid(3), tol=goal)
    ]
    assert estimates[-1] <= goal < min(estimates[:-1])
    assert len(list(refine_adaptively(solve_heat, grid(1), max_dofs=10**6))) == 1  # u = 0 is exact
    with pytest.raises(ValueError, match="never stop"):
        refine_adaptively(solve, grid(1))
    with pytest.raises(TypeError, match=r"problem\.solve, not a Heat"):
        refine_adaptively(Heat(), grid(1), 100)
    with pytest.raises(TypeError, match="must return"):
        next(refine_adaptively(lambda mesh: mesh, grid(1), 100))
