"""Iterations and time of the linear solvers."""

import numpy as np
from scipy.sparse import diags
from scipy.sparse.linalg import bicgstab
from skfem import Basis, ElementVector, condense

from skfem_cubpyr import ElementHybrid4D, MeshHybrid4D, SpaceTimeSolver, solve_heat
from skfem_cubpyr.problems.heat_form import HeatForm
from skfem_cubpyr.problems.wave_form import WaveForm

from .common import fastest, half, isolated, peak_megabytes, table, timed

WALLS = {"lateral": 0.0}


def condensed(system):
    """The free rows and columns, sorted by time, and their DOFs."""
    free = np.flatnonzero(system.fixed == 0)
    free = free[np.lexsort(system.dofs.doflocs[:, free])]
    A, b, _, _ = condense(system.matrix, system.load, x=system.values, I=free)
    A.sort_indices()
    return A, b, free


def heat(levels, diffusivity):
    """Iterations and seconds for each way of coarsening."""
    mesh = half(levels)
    basis = Basis(mesh, ElementHybrid4D(1))
    form = HeatForm(
        basis.dofs.data,
        1,
        diffusivity=diffusivity,
        capacity=1,
        velocity=None,
        source=1,
        initial=0,
        dirichlet=WALLS,
        neumann=None,
        robin=None,
    )
    A, b, free = condensed(form.system(basis))
    found = []
    for coarsening in ("space", "hierarchy", "none"):
        solver = SpaceTimeSolver(basis, I=free, coarsening=coarsening)
        seconds, u = timed(lambda solver=solver: solver(A, b))
        if np.linalg.norm(b - A @ u) > 1e-8 * np.linalg.norm(b):
            raise AssertionError("The residual is above the tolerance.")
        found.append((solver.iterations, seconds))
    return found


def large(n):
    axis = np.linspace(0, 1, n + 1)
    mesh = (
        MeshHybrid4D.init_tensor(axis, axis, axis, axis)
        .to_pyramids(lambda x: x[0] > 0.75)
        .refined(2)
    )
    seconds, solution = timed(lambda: solve_heat(mesh, source=1.0, dirichlet=WALLS))
    return solution.ndofs, mesh.nelements, solution.iterations, seconds, peak_megabytes()


def wave(levels, repeats):
    mesh = half(levels)
    basis = Basis(mesh, ElementVector(ElementHybrid4D(1), 4))
    form = WaveForm(
        basis.dofs.data,
        1,
        speed=1,
        source=0,
        initial_velocity=0,
        dirichlet=WALLS,
        initial=lambda x: np.sin(np.pi * x[:3]).prod(axis=0),
    )
    A, b, free = condensed(form.system(basis))
    solver, steps = SpaceTimeSolver(basis, I=free), []
    ours, u = fastest(lambda: solver(A, b), repeats)
    jacobi, (v, failed) = fastest(
        lambda: bicgstab(
            A, b, rtol=1e-8, M=diags(1 / A.diagonal()), callback=lambda _: steps.append(1)
        ),
        repeats,
    )
    if failed or np.linalg.norm(u - v) > 1e-5 * np.linalg.norm(v):
        raise AssertionError("The two solvers disagree.")
    return len(b), len(steps) // repeats, jacobi, solver.iterations, ours


def heat_rows(levels, diffusivities):
    for diffusivity in diffusivities:
        coarse, fine = (isolated(heat, n, diffusivity) for n in levels)
        others = (f"{a[0]}, {b[0]} ({b[1]:.1f} s)" for a, b in zip(coarse, fine, strict=True))
        yield f"{diffusivity:g}", f"{fine[0][0] / coarse[0][0]:.2f}", *others


def main(quick):
    levels, diffusivities = (
        ((1, 2), [1]) if quick else ((2, 3), [1e-6, 1e-4, 1e-3, 1e-2, 0.1, 1, 100])
    )
    title = "Heat: iterations to 1e-8 on half({}) and half({}), and the time on the finer".format(
        *levels
    )
    header = ("Diffusivity", "Growth", '`"space"` (default)', '`"hierarchy"`', '`"none"`')
    table(title, header, heat_rows(levels, diffusivities))
    dofs, cells, iterations, seconds, peak = isolated(large, 1 if quick else 8)
    row = f"{dofs:,}", f"{cells:,}", iterations, f"{seconds:.0f} s", f"{peak:,.0f} MB"
    table("One large solve_heat", ("DOFs", "Cells", "Iterations", "Time", "Peak memory"), [row])
    unknowns, steps, jacobi, iterations, ours = isolated(wave, *((1, 1) if quick else (3, 4)))
    row = (
        f"{unknowns:,}",
        f"{jacobi:.1f} s ({steps})",
        f"{ours:.1f} s ({iterations})",
        f"{jacobi / ours:.2f}×",
    )
    header = ("Unknowns", "Jacobi with BiCGStab", "Ours, with set-up", "Speed-up")
    table("Wave: the same condensed system, with iterations", header, [row])
