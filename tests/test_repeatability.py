"""A program gives the same bits in every run, and leaves the user's random numbers alone."""

import os
import pickle
import random
import subprocess
import sys
import zlib

import numpy as np
import pytest
from skfem import Basis, LinearForm, MeshHex, condense, solve
from skfem.helpers import dot
from skfem.models import laplace, mass

import skfem_cubpyr as cp
from skfem_cubpyr.helpers import dt, grad_x

from .kit import ROOT, grid


def linear_system(shift, with_basis):
    """It is too large for the direct solver."""
    basis = Basis(grid(7), cp.ElementHybrid4D(1))
    A = laplace.assemble(basis) + shift * mass.assemble(basis)
    exact = shift * np.sin(np.pi * basis.doflocs).prod(axis=0)
    fixed = basis.get_dofs()
    solver = cp.SpaceTimeSolver(basis, fixed) if with_basis else cp.SpaceTimeSolver()
    u = solve(*condense(A, A @ exact, x=exact, D=fixed), solver=solver)
    assert solver.iterations > 1
    assert u == pytest.approx(exact, abs=1e-6)
    return u


def own_form():
    """Its terms and parameters have names, whose hashes differ between processes."""

    @LinearForm
    def form(v, w):
        u = w.u
        return (dt(u) + w.rate * u**2) * v + (w.cold + w.warm * u) * dot(grad_x(u), grad_x(v))

    parameters = {"rate": 0.7, "cold": lambda x: 1 + x[1], "warm": 0.3}
    problem = cp.Evolution(
        cp.ElementHybrid4D(1), form, initial=lambda x: 1 + x[0], parameters=parameters
    )
    return next(problem.march(MeshHex().refined(1), [0, 0.1])).u


def random_states():
    return pickle.dumps((np.random.get_state(), random.getstate()))


@pytest.mark.parametrize("with_basis", [False, True])
@pytest.mark.parametrize("shift", [3, 3j])
def test_linear_solvers_draw_none_of_the_users_random_numbers(shift, with_basis):
    before = random_states()
    first, second = (linear_system(shift, with_basis) for _ in range(2))
    assert random_states() == before
    assert np.array_equal(first, second)


def checksums():
    return [zlib.crc32(u.tobytes()) for u in (linear_system(3j, False), own_form())]


@pytest.mark.slow
def test_another_process_gets_the_same_bits():
    expected = checksums()
    command = [sys.executable, "-c", f"from {__name__} import checksums; print(checksums())"]
    environment = os.environ | {"PYTHONHASHSEED": "random"}
    printed = subprocess.check_output(command, cwd=ROOT, env=environment, text=True)
    assert printed.strip() == str(expected)
