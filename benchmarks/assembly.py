"""The heat form, from the mesh to the CSR matrix, against the host's loop."""

import os
import pickle

import numpy as np
from skfem import Basis, BilinearForm
from skfem.helpers import dot

from skfem_cubpyr import ElementHybrid4D
from skfem_cubpyr.helpers import dt, grad_x

from .baseline import host_assemble
from .common import grid, half, isolated, table, timed


@BilinearForm
def constant(u, v, w):
    return dt(u) * v + dot(grad_x(u), grad_x(v))


@BilinearForm
def variable(u, v, w):
    return dt(u) * v + (1 + w.x[0] * w.x[3]) * dot(grad_x(u), grad_x(v))


def distorted(levels):
    wobble = (lambda x, i=i: x[i] + 0.03 * np.sin(3 * x[i - 1] + 2 * x[i - 2]) for i in range(4))
    return half(levels).morphed(*wobble)


def local(levels):
    mesh = grid(4)
    for level in range(levels):
        mesh = mesh.refined(lambda x, r=0.3 / 2**level: np.linalg.norm(x[:3] - x[3], axis=0) < r)
    return mesh


CASES = [
    ("half", 3, 1, "constant"),
    ("half", 3, 1, "variable"),
    ("local", 3, 1, "constant"),
    ("half", 2, 2, "constant"),
    ("distorted", 2, 2, "variable"),
    ("half", 1, 3, "constant"),
    ("distorted", 1, 3, "variable"),
]


def measure(kind, levels, degree, coefficient, repeats, compare):
    """Seconds for the first assembly, for assembling again, and for the host's loop."""
    form, stored = globals()[coefficient], pickle.dumps(globals()[kind](levels))

    def first_and_again():
        mesh = pickle.loads(stored)  # a new mesh, which has no numbering or geometry cached
        setup, basis = timed(lambda: Basis(mesh, ElementHybrid4D(degree)))
        first, matrix = timed(lambda: form.assemble(basis))
        return setup + first, timed(lambda: form.assemble(basis))[0], matrix

    runs = [first_and_again()[:2] for _ in range(repeats - 1)]
    *last, matrix = first_and_again()
    result = np.min([*runs, last], axis=0).tolist()
    if compare:
        seconds, expected = timed(lambda: host_assemble(form, pickle.loads(stored), degree))
        difference = abs(matrix - expected).max() / abs(expected).max()
        if not difference < 1e-12:
            raise AssertionError(f"The matrices differ by {difference:.1e}.")
        result.append(seconds)
    return result


def rows(quick):
    for kind, levels, degree, coefficient in CASES:
        case = (
            kind,
            0 if quick else levels,
            min(degree, 2) if quick else degree,
            coefficient,
            1 if quick else 5,
        )
        if quick and kind == "local":
            case = (kind, 1, *case[2:])
        first, again, host = isolated(measure, *case, True)
        threaded = isolated(measure, *case, False, threads=os.cpu_count())[0]
        times = f"{host:.1f} s", f"{first:.2f} s"
        ratios = (f"{ratio:.1f}×" for ratio in (host / first, first / threaded, first / again))
        yield f"{kind}({case[1]})", case[2], coefficient, *times, *ratios


def main(quick):
    header = (
        "Mesh",
        "Degree",
        "Coefficient",
        "Host's loop",
        "Ours",
        "Speed-up",
        "All threads",
        "Again",
    )
    table("Assembly on one thread", header, rows(quick))
