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


# Tesseracts where x < 0.5; cubic pyramids, and the bipentatopes that refinement adds, beyond.
axis = np.linspace(0, 1, 3)
coarse = MeshHybrid4D.init_tensor(axis, axis, axis, axis).to_pyramids(lambda x: x[0] > 0.5)
norms, errors = np.array([1, 3 * pi**2]) / 16, {}

print("degree  level     DOFs  L2 error  rate  gradient error  rate")
for degree, levels in ((1, (1, 2, 3)), (2, (1, 2))):
    found = []
    for level in levels:
        basis = Basis(coarse.refined(level), ElementHybrid4D(degree))
        fixed = basis.get_dofs({"initial", "lateral"})
        system = condense(heat.assemble(basis), load.assemble(basis), D=fixed)
        u = solve(*system, solver=SpaceTimeSolver(basis, fixed))  # direct solvers fill in badly
        fine = Basis(basis.mesh, basis.elem, intorder=2 * degree + 2 * (level < 3))
        found.append(np.sqrt(squared_errors.assemble(fine, u=u) / norms))
        rates = [f"{r:.2f}" for r in np.log2(found[-2] / found[-1])] if level > 1 else ["", ""]
        print(
            f"{degree:6} {level:6} {basis.N:8} {found[-1][0]:9.2e} {rates[0]:>5} {found[-1][1]:15.2e} {rates[1]:>5}"
        )
    errors[degree] = np.array(found)

figure, axes = plt.subplots(2, 3, figsize=(11, 6.5), layout="constrained")
plot_solution(basis, u, [0.1, 0.33, 0.9], axes=axes[0], label="u", cmap="coolwarm")
plot_mesh(basis.mesh, [0.1, 0.33, 0.9], ("z", 0.45), axes=axes[1])
figure.savefig("heat.png")
print("Wrote heat.png")
