"""The heat equation in space-time, written as scikit-fem forms, against an exact solution.

∂u/∂t − Δu = f in the unit cube for 0 < t < 1, with u = 0 at t = 0 and on the walls.
"""

import matplotlib.pyplot as plt
import numpy as np
from skfem import Basis, BilinearForm, Functional, LinearForm, condense, solve
from skfem.helpers import dot

from skfem_cubpyr import ElementHybrid4D, MeshHybrid4D, SpaceTimeSolver
from skfem_cubpyr.helpers import dt, grad_x
from skfem_cubpyr.visuals import plot_mesh, plot_solution

pi = np.pi


def exact(x):
    """u = sin πx · sin πy · sin πz · sin 1.5πt, and its spatial gradient."""
    s, c, g = np.sin(pi * x[:3]), np.cos(pi * x[:3]), np.sin(1.5 * pi * x[3])
    return s.prod(axis=0) * g, pi * g * c * s[[1, 2, 0]] * s[[2, 0, 1]]


@BilinearForm
def heat(u, v, w):
    return dt(u) * v + dot(grad_x(u), grad_x(v))


@LinearForm
def load(v, w):
    phase = 1.5 * pi * w.x[3]
    return (
        np.sin(pi * w.x[:3]).prod(axis=0)
        * (1.5 * pi * np.cos(phase) + 3 * pi**2 * np.sin(phase))
        * v
    )


@Functional
def squared_errors(w):
    u, gradient = exact(w.x)
    return np.array([(w.u - u) ** 2, ((grad_x(w.u) - gradient) ** 2).sum(axis=0)])


def solve_on(mesh, degree):
    """The basis, the solution, and its relative errors in L2 and in the spatial gradient."""
    basis = Basis(mesh, ElementHybrid4D(degree))
    fixed = basis.get_dofs({"initial", "lateral"})
    system = condense(heat.assemble(basis), load.assemble(basis), D=fixed)
    u = solve(*system, solver=SpaceTimeSolver(basis, fixed))  # direct solvers fill in badly
    squares = squared_errors.assemble(Basis(mesh, basis.elem, intorder=2 * degree + 2), u=u)
    return basis, u, np.sqrt(16 * squares / [1, 3 * pi**2])


# Tesseracts where x < 0.5; cubic pyramids, and the bipentatopes that refinement adds, beyond.
axis = np.linspace(0, 1, 3)
coarse = MeshHybrid4D.init_tensor(axis, axis, axis, axis).to_pyramids(lambda x: x[0] > 0.5)
errors = {}

print("degree  level     DOFs  L2 error  gradient error")
for degree in (1, 2):
    found = []
    for level in (1, 2):
        basis, u, error = solve_on(coarse.refined(level), degree)
        print(f"{degree:6} {level:6} {basis.N:8} {error[0]:9.2e} {error[1]:15.2e}")
        found.append(error)
    rates = np.log2(found[0] / found[1])
    print(f"{'rate':>22} {rates[0]:9.2f} {rates[1]:15.2f}")
    errors[degree] = np.array(found)

figure, axes = plt.subplots(2, 3, figsize=(11, 6.5), layout="constrained")
plot_solution(basis, u, [0.1, 0.33, 0.9], axes=axes[0], label="u", cmap="coolwarm")
plot_mesh(basis.mesh, [0.1, 0.33, 0.9], ("z", 0.45), axes=axes[1])
figure.savefig("heat.png")
print("Wrote heat.png")
