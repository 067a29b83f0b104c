"""Iterations and time of the linear solvers."""

import numpy as np
from skfem import Basis, BilinearForm, LinearForm, condense
from skfem.helpers import dot

from skfem_cubpyr import ElementHybrid4D, MeshHybrid4D, SpaceTimeSolver, solve_heat
from skfem_cubpyr.helpers import dt, grad_x

from .common import half, isolated, peak_megabytes, table, timed

WALLS = {"lateral": 0.0}


def heat(levels, diffusivity):
    """Iterations and seconds for each way of coarsening, on the whole history at once."""
    basis = Basis(half(levels), ElementHybrid4D(1))
    h = 0.5 ** (levels + 1)
    tau = min(h / 2, h**2 / (12 * diffusivity))
    form = BilinearForm(
        lambda u, v, _: dt(u) * (v + tau * dt(v)) + diffusivity * dot(grad_x(u), grad_x(v))
    )
    load = LinearForm(lambda v, _: v + tau * dt(v)).assemble(basis)
    fixed = basis.get_dofs(["initial", "lateral"])
    A, b, _, free = condense(form.assemble(basis), load, D=fixed)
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
