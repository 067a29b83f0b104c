"""The heat form, from the mesh to the CSR matrix, against the host's loop."""

import os
import pickle
from functools import partial

import numpy as np
from skfem import Basis, BilinearForm
from skfem.helpers import div, dot

from skfem_cubpyr import ElementHdiv4D, ElementHybrid4D, settings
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


def measure(kind, levels, degree, coefficient, rounds):
    """Median seconds: the first assembly, the second, the first on all threads, the host's loop."""
    form, stored = globals()[coefficient], pickle.dumps(globals()[kind](levels))

    def first(threads):
        settings.threads = threads
        mesh = pickle.loads(stored)  # a new mesh, which has no numbering or geometry cached
        setup, basis = timed(lambda: Basis(mesh, ElementHybrid4D(degree)))
        seconds, matrix = timed(lambda: form.assemble(basis))
        return setup + seconds, basis, matrix

    def first_and_again():
        seconds, basis = first(1)[:2]
        return seconds, timed(lambda: form.assemble(basis))[0]

    # The three take turns, so that a slow spell of the machine weighs on all alike.
    times = [(*first_and_again(), first(os.cpu_count())[0]) for _ in range(rounds)]
    threaded, matrix = first(os.cpu_count())[2], first(1)[2]
    if not np.array_equal(threaded.data, matrix.data):
        raise AssertionError("The matrix depends on the number of threads.")
    host, expected = timed(lambda: host_assemble(form, pickle.loads(stored), degree))
    difference = abs(matrix - expected).max() / abs(expected).max()
    if not difference < 1e-12:
        raise AssertionError(f"The matrices differ by {difference:.1e}.")
    return [*np.median(times, axis=0).tolist(), host]


def rows(quick):
    for kind, levels, degree, coefficient in CASES:
        if quick:
            levels, degree = int(kind == "local"), min(degree, 2)
        case = kind, levels, degree, coefficient
        first, again, threaded, host = isolated(measure, *case, 1 if quick else 9)
        times = f"{host:.1f} s", f"{first:.2f} s"
        ratios = f"{host / first:.1f}×", f"{first / threaded:.2f}×", f"{first / again:.1f}×"
        yield f"{kind}({levels})", degree, coefficient, *times, *ratios


def by_entry(levels, rounds):
    """Nanoseconds for each local entry: Lagrange's element of degree 1, and H(div)."""
    stored = pickle.dumps(half(levels))
    flux = BilinearForm(lambda u, v, w: dot(u, v) + div(u) * div(v))
    found = []
    for element, form, sizes in (
        (ElementHybrid4D(1), constant, lambda ref: ref.nnodes),
        (ElementHdiv4D(), flux, lambda ref: ref.nfacets),
    ):
        meshes = [pickle.loads(stored) for _ in range(rounds)]
        entries = sum(sizes(ref) ** 2 * t.shape[1] for ref, t in meshes[0].cells.items())
        times = [timed(partial(_first, form, mesh, element))[0] for mesh in meshes]
        found.append(float(np.median(times)) / entries * 1e9)
    return found


def _first(form, mesh, element):
    return form.assemble(Basis(mesh, element))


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
    lagrange, flux = isolated(by_entry, *((0, 1) if quick else (3, 5)))
    row = f"{lagrange:.0f} ns", f"{flux:.0f} ns", f"{flux / lagrange:.2f}"
    table("Time for each local entry", ("Lagrange, degree 1", "H(div)", "Ratio"), [row])
