"""Users' own forms in `Evolution`: heat against `Heat`, Navier–Stokes, and a front."""

import tempfile
from pathlib import Path

import numpy as np
from skfem import BilinearForm, ElementVector, LinearForm, MeshHex
from skfem.helpers import ddot, dot, mul

from skfem_cubpyr import ElementHybrid4D, Evolution, GaussianBeam, MeshHybrid4D
from skfem_cubpyr.helpers import div_x, dt, grad_x

from . import front, heat_sink, laser
from .common import isolated, peak_megabytes, table, timed


def conduction(kappa, capacity):
    return BilinearForm(lambda u, v, w: capacity * dt(u) * v + kappa * dot(grad_x(u), grad_x(v)))


def sink(own, path, steps):
    """The temperatures at the end."""
    heat = problem = heat_sink.problem(False)
    if own:
        ((wall, (h, ambient)),) = heat.robin.items()
        cooling = BilinearForm(lambda u, v, w: h * u * v), LinearForm(lambda v, w: h * ambient * v)
        flux = LinearForm(lambda v, w: w.flux * v)
        problem = Evolution(
            ElementHybrid4D(1),
            conduction(heat.diffusivity, heat.capacity),
            boundary={wall: cooling, "underside": flux},
            parameters={"flux": heat.neumann["underside"]},
            initial=heat.initial,
            tol=heat.tol,
        )
    solution = problem.solve(MeshHybrid4D.init_extruded(path, np.linspace(0, 120, steps + 1)))
    return solution.u[-100:]


def beam(own, levels, reads):
    """The sensors' readings."""
    problem = Evolution(
        ElementHybrid4D(1),
        conduction(laser.KAPPA, laser.CAPACITY),
        boundary={"top": LinearForm(lambda v, w: w.beam * v)},
        parameters={"beam": GaussianBeam(laser.path, laser.POWER, laser.RADIUS)},
        tol=1e-4,
    )
    return laser.marched(levels=levels, reads=reads, problem=problem if own else None)[0]


def ethier_steinman(nu):
    """Their flow as a problem, and its velocity."""
    a, d = np.pi / 4, np.pi / 2

    def exact(points):
        x, y, z = (np.roll(points[:3], -k, axis=0) for k in range(3))
        shape = np.exp(a * x) * np.sin(a * y + d * z) + np.exp(a * z) * np.cos(a * x + d * y)
        return -a * shape * np.exp(-nu * d**2 * points[3])

    @LinearForm
    def form(v, q, w):
        u, p = w.u
        inertia = dot(dt(u) + mul(grad_x(u), u), v)
        return inertia + nu * ddot(grad_x(u), grad_x(v)) - p * div_x(v) - div_x(u) * q

    element, data = ElementVector(ElementHybrid4D(2), 3) * ElementHybrid4D(1), (exact, None)
    return Evolution(element, form, initial=data, dirichlet={"lateral": data}), exact


def measure_flow(n):
    problem, exact = ethier_steinman(0.1)
    axis = np.linspace(-1, 1, n + 1)
    seconds, (slab,) = timed(
        lambda: list(problem.march(MeshHex.init_tensor(axis, axis, axis), [0, 0.1]))
    )
    memory = peak_megabytes()
    x = np.vstack([np.random.default_rng(0).uniform(-1, 1, (3, 1000)), np.full(1000, 0.1)])
    error = float(np.linalg.norm(slab(x)[0] - exact(x)) / np.linalg.norm(exact(x)))
    if not error < 1 / n**3:
        raise AssertionError(f"The flow is off by {error:.1e}.")
    unknowns = 3 * (3 * (2 * n - 1) ** 3 + (n + 1) ** 3)  # at three stages
    return unknowns, error, slab.newton_steps, seconds, memory


def measure(case, *arguments):
    seconds, values = timed(lambda: globals()[case](*arguments))
    return seconds, np.ravel(values).tolist()


def _against_heat(name, case, arguments, rounds):
    runs = [
        [isolated(measure, case, own, *arguments) for own in (False, True)] for _ in range(rounds)
    ]
    built_in, own = np.median([[seconds for seconds, _ in pair] for pair in runs], axis=0)
    expected, found = (np.array(values) for _, values in runs[0])
    gap = abs(found - expected).max() / abs(expected).max()
    if not gap < 1e-3:
        raise AssertionError(f"{name}: Evolution differs from Heat by {gap:.1e}.")
    return name, f"{gap:.0e}", f"{built_in:.1f} s", f"{own:.1f} s", f"{own / built_in:.2f}"


def main(quick):
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "sink.msh")
        vertices = heat_sink.write_mesh(path, 10 if quick else 2)
        cases = [
            (f"The heat sink, {vertices:,} vertices", "sink", (path, 4 if quick else 100)),
            ("The laser", "beam", (4, 1) if quick else (5, 8)),
        ]
        rows = (_against_heat(*case, 1 if quick else 3) for case in cases)
        table("Heat as an Evolution", ("Case", "Difference", "Heat", "Evolution", "Ratio"), rows)
    unknowns, error, steps, seconds, memory = isolated(measure_flow, 2 if quick else 15)
    row = f"{unknowns:,}", f"{error:.1e}", steps, f"{seconds / steps:.1f} s", f"{memory:,.0f} MB"
    header = ("Unknowns", "Error", "Newton steps", "Time a step", "Peak memory")
    table("One slab of Ethier and Steinman's flow", header, [row])
    front.main(quick)
