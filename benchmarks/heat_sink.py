"""A finned heat sink, from its Gmsh file to its sensors, against time stepping in scikit-fem."""

import tempfile
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import meshio
import numpy as np
import pyamg
import skfem
from scipy.sparse.linalg import cg, splu
from skfem.helpers import dot, grad
from skfem.models.poisson import laplace, mass, unit_load

from skfem_cubpyr import Heat, MeshHybrid4D, TemperatureDependent

from .common import fastest, isolated, peak_megabytes, table

KAPPA, CAPACITY, START, FLUX, TRANSFER, END = 200.0, 2.4e6, 20.0, 2e4, 50.0, 120.0
SENSORS = np.array([[0.03, 0.02, 0.001], [0.0035, 0.02, 0.018], [0.056, 0.005, 0.03]]).T
ACCURATE = "Ours, by accuracy"  # which stands in the place of the steps
GOAL = 1e-3  # kelvin, at any vertex and every 12 s


def write_mesh(path, size):
    """A base of 60 × 40 × 6 mm with six fins, in tetrahedra of about ``size`` mm."""

    def axis(ends):
        pieces = (
            np.linspace(a, b, round((b - a) / size) + 1 + (b - a < size / 2 + 1e-9))
            for a, b in pairwise(ends)
        )
        return np.unique(np.concatenate(list(pieces))) / 1000

    fins = np.add.outer(2 + 10.5 * np.arange(6), [0, 3]).ravel()
    mesh = skfem.MeshTet.init_tensor(axis([0, *fins, 60]), axis([0, 40]), axis([0, 6, 31]))
    mesh = mesh.restrict(lambda x: (x[2] < 0.006) | (np.searchsorted(fins, 1000 * x[0]) % 2 == 1))
    under = mesh.facets[:, mesh.facets_satisfying(lambda x: x[2] == 0)]
    groups = [np.full(under.shape[1], 1), np.full(mesh.nelements, 2)]
    meshio.Mesh(
        mesh.p.T,
        [("triangle", under.T), ("tetra", mesh.t.T)],
        cell_data={"gmsh:physical": groups, "gmsh:geometrical": groups},
        field_data={"underside": np.array([1, 2]), "aluminium": np.array([2, 3])},
    ).write(path, "gmsh22", binary=False)
    return int(mesh.nvertices)


def problem(hot):
    if not hot:
        walls = {"neumann": {"underside": FLUX}, "robin": {"rest": (TRANSFER, START)}}
        return Heat(diffusivity=KAPPA, capacity=CAPACITY, initial=START, **walls)
    return Heat(
        diffusivity=TemperatureDependent(conductivity),
        capacity=CAPACITY,
        initial=300.0,
        neumann={"underside": 10 * FLUX},
        robin={"rest": (TRANSFER, 300.0)},
        radiation={"rest": (0.8, 300.0)},
    )


def conductivity(u):
    return KAPPA - 0.1 * (u - 300)


def ours(path, steps, hot=False):
    solution = problem(hot).solve(MeshHybrid4D.init_extruded(path, np.linspace(0, END, steps + 1)))
    solution.history(SENSORS)
    return solution.u.reshape(steps + 1, -1)[steps // 10 :: steps // 10].copy()


def accurate(path, accuracy, hot):
    slabs = problem(hot).march(path, np.linspace(0, END, 11), accuracy=accuracy, levels=0)
    kept = []
    for slab in slabs:
        slab.history(SENSORS)
        if slab.times[-1] % (END / 10) == 0:
            kept.append(slab.u.reshape(3, -1)[-1].copy())
    return np.array(kept)


def _bases(path):
    mesh = skfem.MeshTet.load(path)
    basis = skfem.Basis(mesh, skfem.ElementTetP1())
    under = mesh.boundaries["underside"]
    rest = np.setdiff1d(mesh.boundary_facets(), under)
    return basis, basis.boundary(under), basis.boundary(rest)


def _factored(A):
    return splu(A.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})


def _solver(A, large):
    if not large:
        lu = _factored(A)
        return lambda b, guess: lu.solve(b)
    cycle = pyamg.smoothed_aggregation_solver(A.tocsr(), max_coarse=500).aspreconditioner()
    # Solving for the correction of an extrapolated guess needs few digits.
    return lambda b, guess: guess + cg(A, b - A @ guess, rtol=1e-3, M=cycle)[0]


def stepped(path, steps, method, large=False):
    """Crank–Nicolson or BDF2, each started by backward Euler with its own matrix."""
    basis, under, air = _bases(path)
    dt = END / steps
    M = CAPACITY * mass.assemble(basis)
    K = KAPPA * laplace.assemble(basis) + TRANSFER * mass.assemble(air)
    b = FLUX * unit_load.assemble(under) + TRANSFER * START * unit_load.assemble(air)
    probes = basis.probes(SENSORS).tocsr()
    rate = {"Crank–Nicolson": 2 / dt, "BDF2": 1.5 / dt}[method]
    solve = _solver(rate * M + K, large)
    old = np.full(basis.N, START)
    u = solve(rate * M @ old + b, old)
    further = solve(rate * M @ u + b, u)
    u = further if method == "Crank–Nicolson" else (u + further) / 2
    kept = []
    readings = []
    for step in range(1, steps + 1):
        readings.append(probes @ u)
        if step % (steps // 10) == 0:
            kept.append(u)
        if method == "BDF2":
            old, u = u, solve(M @ (2 * u - old / 2) / dt + b, 2 * u - old)
        else:
            old, u = u, 2 * solve(rate * (M @ u) + b, 1.5 * u - old / 2) - u
    return np.array(kept)


def stepped_by_newton(path, steps):
    """BDF2 for the hot case. The Jacobian is factored again only when the iteration slows."""
    basis, under, air = _bases(path)
    dt = END / steps
    M = CAPACITY * mass.assemble(basis)
    b = 10 * FLUX * unit_load.assemble(under)
    sigma = 0.8 * 5.670374419e-8
    inside = skfem.LinearForm(lambda v, w: conductivity(w.u) * dot(grad(w.u), grad(v)))
    loss = skfem.LinearForm(lambda v, w: (TRANSFER * (w.u - 300) + sigma * (w.u**4 - 300**4)) * v)
    d_inside = skfem.BilinearForm(
        lambda u, v, w: dot(conductivity(w.u) * grad(u) - 0.1 * u * grad(w.u), grad(v))
    )
    d_loss = skfem.BilinearForm(lambda u, v, w: (TRANSFER + 4 * sigma * w.u**3) * u * v)
    old = u = np.full(basis.N, 300.0)
    kept = []
    for step in range(1, steps + 1):
        rate, past = (1 / dt, u / dt) if step == 1 else (1.5 / dt, (2 * u - old / 2) / dt)
        old, u = u, 2 * u - old
        for turn in range(20):
            if turn % 4 == 3 or (step <= 2 and turn == 0):
                lu = _factored(rate * M + d_inside.assemble(basis, u=u) + d_loss.assemble(air, u=u))
            r = M @ (rate * u - past) + inside.assemble(basis, u=u) + loss.assemble(air, u=u) - b
            change = lu.solve(r)
            u = u - change
            if abs(change).max() < 0.01:
                break
        if step % (steps // 10) == 0:
            kept.append(u)
    return np.array(kept)


def measure(path, method, steps, repeats, large=False, hot=False):
    """Seconds, megabytes, and the error against the same method's reference beside the file."""

    def run():
        if method == "Ours":
            return ours(path, steps, hot)
        if method == ACCURATE:
            return accurate(path, steps, hot)
        return stepped_by_newton(path, steps) if hot else stepped(path, steps, method, large)

    seconds, values = fastest(run, repeats)
    memory = peak_megabytes()
    return seconds, memory, float(abs(values - np.load(_reference(path, method, hot))).max())


def _reference(path, method, hot):
    # The two treat κ(T) differently in space, so each has its own limit of short steps.
    return f"{path}.{hot}.{hot and method.startswith('Ours')}.npy"


def write_references(path, steps, hot):
    np.save(_reference(path, "Ours", hot), ours(path, steps, hot))
    if hot:
        coarse, fine = (stepped_by_newton(path, n) for n in (steps, 2 * steps))
        np.save(_reference(path, "BDF2", hot), fine + (fine - coarse) / 3)


def at_goal(path, method, goal, steps, repeats, large, hot):
    """The cheapest run within the goal: steps go up in tens, and an accuracy down by fifths."""
    if method == ACCURATE:
        steps = 0.05
        while (run := isolated(measure, path, method, steps, repeats, large, hot))[2] > goal:
            steps = float(f"{0.8 * steps:.2g}")
        return steps, *run
    order = 3 if method == "Ours" else 2
    while (run := isolated(measure, path, method, steps, repeats, large, hot))[2] > goal:
        steps = 10 * int(np.ceil(steps * min(run[2] / goal, 20) ** (1 / order) / 10))
    return steps, *run


def pulsed(x):
    return 2 * FLUX * (x[3] % 2 < 1)


def periodic(path, steps):
    """Seconds and periods for the state under pulses: ours, and BDF2 until it is 0.01 K from it."""

    def ours():
        mesh = MeshHybrid4D.init_extruded(path, np.linspace(0, 2, steps + 1)).with_periodic(3)
        return replace(problem(False), initial=0.0, neumann={"underside": pulsed}, tol=1e-7).solve(
            mesh
        )

    def stepper(limit, goal):
        basis, under, air = _bases(path)
        dt = 2 / (5 * steps)
        M = CAPACITY * mass.assemble(basis) / dt
        K = KAPPA * laplace.assemble(basis) + TRANSFER * mass.assemble(air)
        on, off = 2 * FLUX * unit_load.assemble(under), TRANSFER * START * unit_load.assemble(air)
        lu = _factored(1.5 * M + K)
        old = u = np.full(basis.N, START)
        for count in range(1, limit + 1):  # noqa: B007
            for step in range(5 * steps):
                old, u = u, lu.solve(M @ (2 * u - old / 2) + off + on * (2 * step < 5 * steps))
            if abs(u - goal).max() < 0.01:
                break
        return count, u

    seconds, solution = fastest(ours, 2)
    settled = stepper(900, np.inf)[1]
    gap = abs(settled - solution.u[: len(settled)]).max()
    waited, (periods, _) = fastest(lambda: stepper(900, settled), 1)
    return seconds, waited, periods, float(gap)


def _rows(runs):
    best = min(run[2] for run in runs if not run[0].startswith("Ours"))
    for method, steps, seconds, memory, error in runs:
        yield (
            method,
            steps,
            f"{error:.1e} K",
            f"{seconds:.2f} s",
            f"{memory:,.0f} MB",
            f"{seconds / best:.2f}",
        )


def main(quick):
    header = ("Method", "Steps", "Error", "Time", "Peak memory", "Time / best baseline")
    cases = [(2, False, GOAL), (0.72, False, GOAL), (2, True, 10 * GOAL)]
    with tempfile.TemporaryDirectory() as folder:
        for size, hot, goal in [(10, False, 0.05), (10, True, 2.0)] if quick else cases:
            path = str(Path(folder) / f"{size}.msh")
            vertices = write_mesh(path, size)
            large = vertices > 50_000
            repeats = 1 if quick or large or hot else 5
            isolated(write_references, path, 40 if quick else 200 if large or hot else 1600, hot)
            title = f"The heat sink{' with κ(T) and radiation' * hot}, {vertices:,} vertices"
            methods = (*["Crank–Nicolson"] * (not hot), "BDF2", "Ours", ACCURATE)
            if not (large or hot or quick):
                fixed = [("Crank–Nicolson", 100), (ACCURATE, 0.1), ("Ours", 100), ("Ours", 1000)]
                runs = [(*case, *isolated(measure, path, *case, repeats)) for case in fixed]
                table(f"{title}, at fixed settings", header, _rows(runs))
            runs = [(m, *at_goal(path, m, goal, 20, repeats, large, hot)) for m in methods]
            table(f"{title}, to an error of {goal:g} K", header, _rows(runs))
        path = str(Path(folder) / f"{10 if quick else 2}.msh")
        seconds, waited, periods, gap = isolated(periodic, path, 4)
    row = f"{seconds:.2f} s", f"{waited:.1f} s", periods, f"{gap:.3f} K", f"{waited / seconds:.0f}×"
    header = ("Ours", "Stepping", "Its periods", "Difference of the states", "Speed-up")
    table("The periodic state of the pulsed heat sink", header, [row])
