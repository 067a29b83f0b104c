"""Users' own coupled forms: the systems, and the iterations that they take."""

import numpy as np
from skfem import Basis, BilinearForm, ElementVector, LinearForm, condense
from skfem.helpers import ddot, dot

from skfem_cubpyr import ElementHybrid4D, MeshHybrid4D, SpaceTimeSolver
from skfem_cubpyr.helpers import div_x, dt, grad_x, sym_grad_x

from .common import half, isolated, peak_megabytes, table, timed


def bubble(x):
    return np.sin(np.pi * x[:3]).prod(axis=0)


def control(mesh, weight, symmetric=False):
    """The state y and the adjoint p of heating towards a target, with the control −p / weight."""

    def heat(u, v):
        return dt(u) * v + dot(grad_x(u), grad_x(v))

    def form(y, p, v, q, w):
        if symmetric:
            return y * v - heat(v, p) - heat(y, q) - p * q / weight
        return heat(y, v) + p * v / weight - dt(p) * q + dot(grad_x(p), grad_x(q)) - y * q

    basis = Basis(mesh, ElementHybrid4D(1) * ElementHybrid4D(1))
    load = LinearForm(lambda v, q, w: (v if symmetric else -q) * w.x[3] * bubble(w.x))
    fixed = basis.get_dofs({"initial", "lateral"}).keep("u^1")
    fixed |= basis.get_dofs({"initial" if symmetric else "final", "lateral"}).keep("u^2")
    return basis, BilinearForm(form).assemble(basis), load.assemble(basis), fixed


def channel(n, steps):
    """A unit cube whose wall y = 1 rises by a fifth, and whose end x = 1 is open."""
    mesh = MeshHybrid4D.init_tensor(
        *(np.linspace(0, 1, k + 1) for k in (n, n, n, steps))
    ).with_defaults()
    return mesh.morphed(None, lambda x: x[1] * (1 + 0.2 * x[3]))


def stokes(
    mesh, viscosity=1.0, force=lambda x: np.array([x[1], 0 * x[0], x[0] * x[3]]), closed=False
):
    basis = Basis(mesh, ElementVector(ElementHybrid4D(2), 3) * ElementHybrid4D(1))

    def form(u, p, v, q, w):
        return dot(dt(u), v) + viscosity * ddot(grad_x(u), grad_x(v)) - p * div_x(v) - div_x(u) * q

    walls = {"initial", "left", "top", "bottom", "front", "back"} | ({"right"} if closed else set())
    load = LinearForm(lambda v, q, w: dot(force(w.x), v)).assemble(basis)
    return basis, BilinearForm(form).assemble(basis), load, basis.get_dofs(walls).drop("u^2")


def elastodynamics(mesh, degree=1, swapped=False):
    """In the displacement u and the velocity v, by plain Galerkin."""
    vector = ElementVector(ElementHybrid4D(degree), 3)
    basis = Basis(mesh, vector * vector)

    def form(u, v, a, b, w):
        a, b = (b, a) if swapped else (a, b)
        stress = 2 * ddot(sym_grad_x(u), sym_grad_x(b)) + div_x(u) * div_x(b)
        return dot(dt(u) - v, a) + dot(dt(v), b) + stress

    load = LinearForm(lambda a, b, w: (a if swapped else b)[0] * bubble(w.x)).assemble(basis)
    return basis, BilinearForm(form).assemble(basis), load, basis.get_dofs({"initial", "lateral"})


def least_squares(mesh):
    """Heat in the temperature and its flux."""
    basis = Basis(mesh, ElementHybrid4D(1) * ElementVector(ElementHybrid4D(1), 3))

    def form(u, q, v, r, w):
        return (dt(u) + div_x(q)) * (dt(v) + div_x(r)) + dot(q + grad_x(u), r + grad_x(v))

    load = LinearForm(lambda v, r, w: dt(v) + div_x(r)).assemble(basis)
    fixed = basis.get_dofs({"initial", "lateral"}).keep("u^1")
    return basis, BilinearForm(form).assemble(basis), load, fixed


def solved(basis, A, b, fixed):
    """The free unknowns, their values, and the solver."""
    A, b, _, free = condense(A, b, D=fixed)
    solver = SpaceTimeSolver(basis, fixed)
    return free, solver(A, b), solver


def measure(name, size, *options):
    system = globals()[name](channel(*size) if name == "stokes" else half(size), *options)
    seconds, (free, _, solver) = timed(lambda: solved(*system))
    return len(free), solver.iterations, seconds, peak_megabytes()


def rows(quick):
    levels = 1 if quick else 2
    cases = {f"Control, weight {a:g}": ("control", levels, a) for a in (1, 1e-2, 1e-4, 1e-6)}
    for n, steps in [(3, 3)] if quick else [(4, 4), (8, 8), (8, 9)]:
        cases[f"Stokes, {n}³ × {steps} cells"] = "stokes", (n, steps)
    cases["Elastodynamics"] = "elastodynamics", levels
    cases["Least squares"] = "least_squares", levels
    for name, case in cases.items():
        unknowns, iterations, seconds, memory = isolated(measure, *case)
        yield name, f"{unknowns:,}", iterations, f"{seconds:.1f} s", f"{memory:,.0f} MB"


def main(quick):
    table(
        "Coupled systems", ("System", "Unknowns", "Iterations", "Solve", "Peak memory"), rows(quick)
    )
