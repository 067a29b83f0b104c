"""Product slabs that are too large to factor: their iteration against sparse LU."""

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial import Delaunay
from skfem import BilinearForm, LinearForm, MeshTet
from skfem.helpers import dot

from skfem_cubpyr import ElementHybrid4D, Evolution, Heat, MeshHybrid4D, Wave
from skfem_cubpyr.helpers import dt, grad_x
from skfem_cubpyr.linalg import direct, stages, subspace, unknowns
from skfem_cubpyr.linalg.kronecker import Kronecker, Sparse
from skfem_cubpyr.slabs.stage_solver import StageSolver

from ..equations.cases import block, each_space


@pytest.mark.parametrize("shape", [(1, 1), (2, 2), (3, 3), (5, 4), (2, 1)])
def test_a_sum_of_kronecker_products_acts_as_scipys(shape):
    random = np.random.default_rng(0)
    factors = [
        (random.random(shape), sparse.csr_matrix(np.triu(random.random((7, 7)), k)))
        for k in (-2, 1)
    ]
    ours = Kronecker([(X, Sparse(A)) for X, A in factors])
    theirs = sum(sparse.kron(X, A) for X, A in factors)
    u, rows = random.random(7 * shape[1]), np.tile(random.random(7) < 0.5, shape[0])
    assert ours @ u == pytest.approx(theirs @ u)
    for mask in (rows, ~rows):
        assert ours.column_sums(mask) == pytest.approx(mask @ theirs)


def iterated(problem, space, step, monkeypatch, fits=False):
    """Its difference from the factored solution, and its iterations."""
    mesh = MeshHybrid4D.init_extruded(space, [0, step])
    monkeypatch.setattr(unknowns, "solves_to_pay", lambda A: 0)
    right = problem.solve(mesh).u
    monkeypatch.setattr(unknowns, "solves_to_pay", lambda A: 1e9 if fits else np.inf)
    solution = problem.solve(mesh)
    return abs(solution.u - right).max() / abs(right).max(), solution.iterations


@each_space
@pytest.mark.parametrize("equation", [Heat, Wave])
@pytest.mark.parametrize(("degree", "cells"), [(1, 12), (2, 5), (3, 3)])
@pytest.mark.parametrize("step", [1e-3, 3])
def test_flat_cells_take_few_iterations(kind, equation, degree, cells, step, monkeypatch):
    axis = np.linspace(0, 1, cells + 1)
    sheet = block(kind, axis, axis, 0.1 * axis**2)
    problem = equation(degree, source=lambda x: x[0], dirichlet={"x0": 0.0})
    difference, iterations = iterated(problem, sheet, step, monkeypatch)
    assert difference < 1e-6
    assert 1 < iterations <= 20


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "fits"), [(1, True), (3, True), (3, False)])
def test_slivers_lead_to_a_safer_method(degree, fits, monkeypatch):
    points = np.random.default_rng(0).random((216 if degree == 3 else 3000, 3))
    slivers = MeshTet((points * [1, 1, 0.1]).T.copy(), Delaunay(points).simplices.T.copy())
    problem = Heat(degree, source=lambda x: x[0])
    difference, iterations = iterated(problem, slivers, 1e-4, monkeypatch, fits)
    assert difference < 1e-5
    assert 30 < iterations <= (61 if fits else 250)


@BilinearForm
def drift(u, v, w):
    return (dt(u) + 3 * grad_x(u)[0]) * v + dot(grad_x(u), grad_x(v))


STEADY = {
    "heat": Heat(source=lambda x: x[0], robin={"x1": (2.0, 0.0)}, dirichlet={"x0": 0.0}),
    "wave": Wave(initial=lambda x: np.cos(np.pi * x[0]), damping=0.5),
    "drift": Evolution(ElementHybrid4D(1), drift, LinearForm(lambda v, w: w.x[1] * v)),
}


def watch(monkeypatch):
    """Lists that fill with each step's iterations, and with each preconditioner's step."""
    counts, built, solve, begin = [], [], stages.StepSolver.solve, StageSolver.begin

    def counted(solver, step, build, *arguments):
        result = solve(solver, step, lambda: built.append(step) or build(), *arguments)
        counts[-1] += result[1].iterations
        return result

    monkeypatch.setattr(StageSolver, "begin", lambda *given: counts.append(0) or begin(*given))
    monkeypatch.setattr(stages.StepSolver, "solve", counted)
    return counts, built


def cube_over(steps, cells):
    axis = np.linspace(0, 1, cells + 1)
    times = np.append(0, np.cumsum(steps))
    return MeshHybrid4D.init_extruded(block("hexahedra", axis, axis, axis), times)


@pytest.mark.parametrize("room", [5, 64])
@pytest.mark.parametrize("name", STEADY)
def test_earlier_steps_start_those_of_other_lengths(name, room, monkeypatch):
    """No length comes twice, and a small basis must start anew several times."""
    mesh = cube_over(0.01 * 1.07 ** np.arange(30), 9)
    with monkeypatch.context() as alone:
        alone.setattr(subspace.Subspace, "add", lambda *_: None)
        right = STEADY[name].solve(mesh).u
    counts, _ = watch(monkeypatch)
    monkeypatch.setattr(unknowns, "solves_to_pay", lambda A: np.inf)
    monkeypatch.setattr(subspace, "_MOST", room)
    assert STEADY[name].solve(mesh).u == pytest.approx(right, abs=1e-6 * abs(right).max())
    assert np.mean(counts[-10:]) < counts[0] / (3 if room == 64 else 1)


@pytest.mark.parametrize("cycle", [4, 5, 9])
@pytest.mark.parametrize("equation", [Heat, Wave])
def test_a_cycle_of_steps_is_factored_once(cycle, equation, monkeypatch):
    counts, built = watch(monkeypatch)
    equation(source=lambda x: x[0]).solve(cube_over(np.tile(1e-3 * 1.5 ** np.arange(cycle), 5), 4))
    assert len(counts) >= 5 * cycle
    assert len(built) <= 2 * cycle


@pytest.mark.parametrize("name", STEADY)
def test_lengths_that_come_once_share_factors(name, monkeypatch):
    mesh = cube_over(1e-4 * 1.5 ** np.arange(20), 9)
    with monkeypatch.context() as alone:
        alone.setattr(stages, "_FAR", 1.1)
        right = STEADY[name].solve(mesh).u
    _, built = watch(monkeypatch)
    assert STEADY[name].solve(mesh).u == pytest.approx(right, abs=1e-6 * abs(right).max())
    assert len(built) <= 8


@pytest.mark.parametrize("equation", [Heat, Wave])
def test_a_length_that_stays_gets_factors_of_its_own(equation, monkeypatch):
    """The source is new in each step, so the earlier ones do not hold the solution."""
    counts, built = watch(monkeypatch)
    problem = equation(source=lambda x: np.sin(30 * x[3] * x[0]) * np.cos(20 * x[3] * x[1]))
    problem.solve(cube_over([0.01] + 12 * [0.05], 9))
    assert built == pytest.approx([0.01, 0.05])
    assert counts[1] > 1
    assert counts[-6:] == 6 * [1]


def test_a_march_to_an_accuracy_factors_none_of_its_many_lengths(monkeypatch):
    """On a foil, each factorisation would take longer than the whole march."""
    across = np.linspace(0, 0.1, 21)
    foil = block("hexahedra", across, across, np.append(0, np.geomspace(1e-6, 1e-3, 8)))
    problem = Heat(1, 200.0, 2.4e6, neumann={"x0": 1e5})
    monkeypatch.setattr(unknowns, "factored", lambda A: pytest.fail("factored"))
    *_, last = problem.march(foil, [0, 600], accuracy=0.01)
    x = np.array([0, 0.05, 0.1])
    parabola = 1e5 * (600 / 2.4e5 + ((0.1 - x) ** 2 / 0.2 - 0.1 / 6) / 200)
    assert last.history([x, 0 * x, 0 * x], 600) == pytest.approx(parabola, rel=1e-3)


def test_a_few_steps_on_thousands_of_nodes_are_not_factored(monkeypatch):
    monkeypatch.setattr(unknowns, "factored", lambda A: pytest.fail("factored"))
    solution = Heat(2, source=1.0).solve(cube_over(8 * [0.1], 10))
    assert solution([0.3, 0.4, 0.5, 0.8]) == pytest.approx(0.8)


def test_factors_store_no_zeros(monkeypatch):
    """With its default supernodes, SuperLU pads those of quadratic tetrahedra by a third."""
    made, splu = [], direct.splu
    monkeypatch.setattr(direct, "splu", lambda *a, **k: made.append(splu(*a, **k)) or made[-1])
    space = MeshTet.init_tensor(*[np.linspace(0, 1, 7)] * 3)
    Heat(2, source=lambda x: x[0]).solve(MeshHybrid4D.init_extruded(space, [0, 1]))
    assert made
    for factors in made:
        assert factors.nnz < 1.02 * (factors.L.count_nonzero() + factors.U.count_nonzero())
