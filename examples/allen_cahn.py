"""A drop shrinks under the Allen–Cahn equation, solved over all times by Newton's method.

For ∂u/∂t = Δu + (u − u³)/ε², a thin interface has the radius √(R² − 2t). That law tells where to
refine, and gives the first iterate. A quarter of the drop is meshed.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import brentq
from skfem import Basis, BilinearForm, LinearForm, condense, solve
from skfem.helpers import dot

from skfem_cubpyr import ElementHybrid4D, MeshHybrid4D, SpaceTimeSolver
from skfem_cubpyr.helpers import dt, grad_x
from skfem_cubpyr.visuals import plot_mesh, plot_solution

EPSILON, RADIUS, END = 0.05, 0.7, 0.16


def distance(x):
    return np.sqrt(RADIUS**2 - 2 * x[3]) - np.hypot(x[0], x[1])


@LinearForm
def residual(v, w):
    return (dt(w.u) + (w.u**3 - w.u) / EPSILON**2) * v + dot(grad_x(w.u), grad_x(v))


@BilinearForm
def jacobian(u, v, w):
    return (dt(u) + (3 * w.u**2 - 1) / EPSILON**2 * u) * v + dot(grad_x(u), grad_x(v))


axis = np.linspace(0, 1, 17)
mesh = MeshHybrid4D.init_tensor(axis, axis, [0, 0.1], np.linspace(0, END, 9))
mesh = mesh.refined(lambda x: abs(distance(x)) < 3 * EPSILON)
basis = Basis(mesh, ElementHybrid4D(1))
fixed = basis.get_dofs("initial")
solver = SpaceTimeSolver(basis, fixed, tol=1e-4)

u = np.tanh(distance(basis.doflocs) / (np.sqrt(2) * EPSILON))
for step in range(1, 11):
    system = jacobian.assemble(basis, u=u), -residual.assemble(basis, u=u)
    change = solve(*condense(*system, D=fixed), solver=solver)
    u += change
    print(f"Step {step}: {solver.iterations} iterations, largest change {abs(change).max():.1e}")
    if abs(change).max() < 1e-6:
        break
else:
    raise RuntimeError("Newton's method did not converge.")

radius = brentq(lambda r: basis.interpolator(u)([r, 0, 0, END]), 0, 1)
print(f"The last radius is {radius:.3f}; a thin interface has {np.sqrt(RADIUS**2 - 2 * END):.3f}.")

figure, axes = plt.subplots(2, 3, figsize=(10, 6), layout="constrained")
times = END * np.array([0.04, 0.54, 0.98])
plot_mesh(mesh, times, ("z", 0.01), axes=axes[0])
plot_solution(basis, u, times, ("z", 0.01), axes=axes[1], label="u", cmap="RdBu_r")
figure.savefig("allen_cahn.png")
print("Wrote allen_cahn.png")
