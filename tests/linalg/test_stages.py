"""Product slabs that are too large to factor: their iteration against sparse LU."""

import numpy as np
import pytest
from scipy.spatial import Delaunay
from skfem import MeshTet

from skfem_cubpyr import Heat, MeshHybrid4D, Wave
from skfem_cubpyr.linalg import unknowns

from ..equations.cases import block, each_space


def iterated(problem, space, dt, monkeypatch, fits=False):
    """Its difference from the factored solution, and its iterations."""
    mesh = MeshHybrid4D.init_extruded(space, [0, dt])
    monkeypatch.setattr(unknowns, "worth_factoring", lambda A, nsolves: True)
    right = problem.solve(mesh).u
    monkeypatch.setattr(unknowns, "worth_factoring", lambda A, n: fits and n == np.inf)
    solution = problem.solve(mesh)
    return abs(solution.u - right).max() / abs(right).max(), solution.iterations


@each_space
@pytest.mark.parametrize("equation", [Heat, Wave])
@pytest.mark.parametrize(("degree", "cells"), [(1, 12), (2, 5), (3, 3)])
@pytest.mark.parametrize("dt", [1e-3, 3])
def test_flat_cells_take_few_iterations(kind, equation, degree, cells, dt, monkeypatch):
    axis = np.linspace(0, 1, cells + 1)
    sheet = block(kind, axis, axis, 0.1 * axis**2)
    problem = equation(degree, source=lambda x: x[0], dirichlet={"x0": 0.0})
    difference, iterations = iterated(problem, sheet, dt, monkeypatch)
    assert difference < 1e-6
    assert 1 < iterations <= 20


@pytest.mark.parametrize(("degree", "fits"), [(1, True), (3, True), (3, False)])
def test_slivers_lead_to_a_safer_method(degree, fits, monkeypatch):
    points = np.random.default_rng(0).random((216 if degree == 3 else 3000, 3))
    slivers = MeshTet((points * [1, 1, 0.1]).T.copy(), Delaunay(points).simplices.T.copy())
    problem = Heat(degree, source=lambda x: x[0])
    difference, iterations = iterated(problem, slivers, 1e-4, monkeypatch, fits)
    assert difference < 1e-5
    assert 30 < iterations <= (61 if fits else 250)
