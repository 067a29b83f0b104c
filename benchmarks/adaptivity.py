"""Local refinement: its cost, and the moving peak against uniform meshes and time stepping."""

import numpy as np
import skfem
from scipy.sparse import diags
from scipy.sparse.linalg import cg
from skfem.models.poisson import laplace, mass

from skfem_cubpyr import refine_adaptively, solve_heat
from skfem_cubpyr.helpers import grad_x

from .common import fastest, grid, isolated, table, timed

SHARPNESS = 200
NORM = 3 * SHARPNESS * (np.pi / (2 * SHARPNESS)) ** 1.5  # ∫|∇u|² over all space and unit time


def offset(x, t):
    return x[:3] - (0.25 + 0.5 * t)


def peak(x, t):
    return np.exp(-SHARPNESS * (offset(x, t) ** 2).sum(axis=0))


def source(x, t):
    d = offset(x, t)
    r2 = (d * d).sum(axis=0)
    return SHARPNESS * (d.sum(axis=0) + 6 - 4 * SHARPNESS * r2) * np.exp(-SHARPNESS * r2)


def gradient(x, t):
    return -2 * SHARPNESS * offset(x, t) * peak(x, t)


def solve(mesh):
    def exact(x):
        return peak(x, x[3])

    return solve_heat(
        mesh, source=lambda x: source(x, x[3]), initial=exact, dirichlet={"lateral": exact}
    )


def error(solution):
    """The relative error of the spatial gradient."""
    basis = skfem.Basis(solution.mesh, solution.basis.elem, intorder=4)
    square = skfem.Functional(lambda w: ((grad_x(w.u) - gradient(w.x, w.x[3])) ** 2).sum(axis=0))
    return float(np.sqrt(square.assemble(basis, u=solution.u) / NORM))


def uniform(n, repeats):
    seconds, solution = fastest(lambda: solve(grid(n)), repeats)
    return solution.ndofs, error(solution), seconds


def adaptive(max_dofs, repeats, options):
    def run():
        return list(refine_adaptively(solve, grid(4), max_dofs, **options))

    seconds, rounds = fastest(run, repeats)
    estimates = [np.linalg.norm(s.error_indicators()) / NORM**0.5 for s in rounds]
    return seconds, [
        (s.ndofs, s.mesh.nelements, error(s), e) for s, e in zip(rounds, estimates, strict=True)
    ]


def crank_nicolson(n, steps):
    """Plain 3D scikit-fem on n³ hexahedra, with conjugate gradients from the step before."""

    def march():
        basis = skfem.Basis(
            skfem.MeshHex.init_tensor(*[np.linspace(0, 1, n + 1)] * 3),
            skfem.ElementHex1(),
            intorder=3,
        )
        M, K, walls = (
            mass.assemble(basis),
            laplace.assemble(basis) / (2 * steps),
            basis.get_dofs().all(),
        )
        inner, load = basis.complement_dofs(walls), skfem.LinearForm(lambda v, w: w.f * v)
        left, right, x = (M + K)[inner], (M - K)[inner], np.asarray(basis.global_coordinates())
        A, states = left[:, inner], [peak(basis.doflocs, 0)]
        for step in range(steps):
            u = basis.zeros()
            u[walls] = peak(basis.doflocs[:, walls], (step + 1) / steps)
            f = load.assemble(basis, f=source(x, (step + 0.5) / steps))
            b = right @ states[-1] - left @ u + f[inner] / steps
            u[inner] = cg(A, b, states[-1][inner], rtol=1e-8, M=diags(1 / A.diagonal()))[0]
            states.append(u)
        return basis, states

    seconds, (basis, states) = timed(march)
    fine = skfem.Basis(basis.mesh, basis.elem, intorder=5)
    x, square = np.asarray(fine.global_coordinates()), 0.0
    for step in range(steps):
        for s in (0.5 - 0.5 / 3**0.5, 0.5 + 0.5 / 3**0.5):
            found = fine.interpolate((1 - s) * states[step] + s * states[step + 1]).grad
            square += ((found - gradient(x, (step + s) / steps)) ** 2 * fine.dx).sum() / (2 * steps)
    return (n + 1) ** 3 * (steps + 1), float(np.sqrt(square / NORM)), seconds


def refinement(n):
    """One more local refinement of a mesh that has had one."""
    mesh = grid(n).refined(lambda x: abs(x[0] - x[3]) < 0.1)
    marked = mesh.elements_satisfying(lambda x: abs(x[0] - x[3]) < 0.2 / n)
    seconds, fine = fastest(lambda: mesh.refined(marked), 2)
    if abs(fine.volumes().sum() - 1) > 1e-10:
        raise AssertionError("Refinement changed the volume.")
    return fine.nelements, seconds


def first_within(goal, sizes, run):
    """The first size whose run has at most this error, and its unknowns, error and time."""
    for size in sizes:
        found = run(size)
        if found[1] <= goal:
            return size, found
    raise AssertionError(f"No mesh reached the error {goal:.3f}.")


def main(quick):
    costs = (isolated(refinement, n) for n in ((2,) if quick else (2, 3, 4, 5, 6)))
    rows = (
        (f"{cells:,}", f"{seconds:.2f} s", f"{seconds / cells * 1e6:.2f} µs")
        for cells, seconds in costs
    )
    table("One local refinement", ("Cells made", "Time", "Time a cell"), rows)
    n, repeats = (8, 1) if quick else (20, 3)
    dofs, goal, seconds = isolated(uniform, n, repeats)
    total, rounds = isolated(adaptive, dofs // 6, repeats, {})
    rows = ((f"{d:,}", f"{c:,}", f"{e:.3f}", f"{estimate / e:.2f}") for d, c, e, estimate in rounds)
    table("The moving peak, round by round", ("DOFs", "Cells", "Error", "Estimate / error"), rows)
    bolder_total, bolder = isolated(adaptive, dofs // 6, repeats, {"fraction": 0.9})
    runs = [
        ("Adaptive, all rounds", rounds[-1][0], rounds[-1][2], total),
        ("Adaptive, with `fraction=0.9`", bolder[-1][0], bolder[-1][2], bolder_total),
        (f"Uniform space-time, {n}⁴ cells", dofs, goal, seconds),
    ]
    if not quick:
        goal = rounds[-1][2]
        size, found = first_within(
            goal, range(n + 1, 2 * n), lambda m: isolated(uniform, m, repeats)
        )
        runs.append((f"Uniform space-time, {size}⁴ cells", *found))
    size, found = first_within(goal, range(n, 3 * n), lambda m: isolated(crank_nicolson, m, m))
    runs.append((f"Crank–Nicolson, {size}³ cells, {size} steps", *found))
    rows = (
        (name, f"{d:,}", f"{e:.3f}", f"{s:.1f} s", f"{s / total:.2f}") for name, d, e, s in runs
    )
    table(
        "The moving peak, on one thread",
        ("Method", "Unknowns", "Error", "Time", "Time / adaptive"),
        rows,
    )
