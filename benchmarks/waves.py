"""Ten periods of a standing wave in a rigid cube, against time stepping in scikit-fem."""

import numpy as np
import skfem
from scipy.sparse.linalg import splu
from skfem.models.poisson import laplace, mass

from skfem_cubpyr import MeshHybrid4D, Wave

from .common import fastest, isolated, peak_megabytes, table, timed

OMEGA = np.sqrt(3) * np.pi
END = 20 * np.pi / OMEGA
READINGS = 40


def shape(x):
    return np.cos(np.pi * x[:3]).prod(axis=0)


def cube(n):
    return skfem.MeshHex.init_tensor(*[np.linspace(0, 1, n + 1)] * 3)


def ours(n, steps):
    """The nodes, and the displacements there at every quarter of a period."""
    mesh = MeshHybrid4D.init_extruded(cube(n), np.linspace(0, END, steps + 1))
    solution = Wave(2, initial=shape).solve(mesh)
    x = np.reshape(np.meshgrid(*[np.linspace(0, 1, 2 * n + 1)] * 3), (3, -1))
    return lambda: (x, solution.history(x, np.linspace(0, END, READINGS + 1)[1:]))


def stepped(n, steps, lumped):
    """Newmark's trapezoidal rule with one factorisation, or leapfrog with a lumped mass."""
    basis = skfem.Basis(cube(n), skfem.ElementHex2(), intorder=4)
    M = mass.assemble(basis)
    K = (END / steps) ** 2 * laplace.assemble(basis)
    if lumped:
        solve = (1 / (M @ np.ones(basis.N))).__mul__
    else:
        options = {"SymmetricMode": True}
        solve = splu((M + K / 4).tocsc(), "MMD_AT_PLUS_A", 0.01, options=options).solve
    u = shape(basis.doflocs)
    old = u - solve(K @ u) / 2
    kept = []
    for step in range(1, steps + 1):
        old, u = u, 2 * u - old - solve(K @ u)
        if step % (steps // READINGS) == 0:
            kept.append(u)
    return lambda: (basis.doflocs, np.array(kept))


def measure(method, n, steps, repeats):
    """The largest error at any node, the seconds and the megabytes."""
    seconds, readings = fastest(
        lambda: ours(n, steps) if method == "Ours" else stepped(n, steps, method == "Leapfrog"),
        repeats,
    )
    memory = peak_megabytes()
    x, found = readings()
    exact = np.outer(np.cos(OMEGA * np.linspace(0, END, READINGS + 1)[1:]), shape(x))
    return float(abs(found - exact).max()), seconds, memory


def newmark(n, goal):
    """A run with few steps, among multiples of the readings, whose error is within the goal."""
    steps = 40 * READINGS
    while not (error := isolated(measure, "Newmark", n, steps, 1)[0]) <= goal and steps < 8000:
        steps = READINGS * int(np.ceil(steps * min(error / goal, 4) ** 0.4 / READINGS))
    return "Newmark", steps, *isolated(measure, "Newmark", n, steps, 3 if n < 8 else 1)


def leapfrog(n, goal):
    """From the limit of stability on, until the goal is met or shorter steps gain no more."""
    steps, best = 5 * READINGS, np.inf
    while True:
        more = READINGS * int(np.ceil(1.2 * steps / READINGS))
        with np.errstate(all="ignore"):
            error = measure("Leapfrog", n, more, 1)[0]
        if best < 1 and (best <= goal or error > 0.95 * best):
            return "Leapfrog", steps, *isolated(measure, "Leapfrog", n, steps, 3)
        steps, best = more, error


def refined_corner(periods):
    """The energy that is kept, the most that a slab gains, the seconds and the megabytes."""
    slabs = Wave(2, initial=shape).march(
        cube(4),
        np.linspace(0, END * periods / 10, round(9 * periods) + 1),
        lambda mesh: mesh.refined_near(lambda t: (0, 0, 0), 1e-3, 2),
    )
    seconds, energy = timed(lambda: np.array([slab.energy(slab.times[[0, -1]]) for slab in slabs]))
    gain = (energy[:, 1] / energy[:, 0]).max() - 1
    return energy[-1, 1] / energy[0, 0], gain, seconds, peak_megabytes()


def main(quick):
    header = ("Method", "Steps", "Error", "Time", "Peak memory", "Time / ours")
    for n, steps in [(2, 80)] if quick else [(6, 120), (12, 160)]:
        runs = [("Ours", steps, *isolated(measure, "Ours", n, steps, 3))]
        goal = runs[0][2] + quick
        runs += [newmark(n, goal), leapfrog(n, goal)]
        rows = (
            (method, steps, f"{error:.4f}", f"{s:.2f} s", f"{mb:,.0f} MB", f"{s / runs[0][3]:.2f}")
            for method, steps, error, s, mb in runs
        )
        table(f"The standing wave on {n}³ cells of degree 2, at equal error", header, rows)
    kept, gain, seconds, memory = isolated(refined_corner, 1 / 9 if quick else 10)
    row = f"{kept:.1%}", f"{gain:.1e}", f"{seconds:.0f} s", f"{memory:,.0f} MB"
    header = ("Energy kept", "Largest gain of a slab", "Time", "Peak memory")
    table("4³ cells with a corner refined twice", header, [row])
