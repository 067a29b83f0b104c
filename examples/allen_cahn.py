"""A drop shrinks under the Allen–Cahn equation, on a mesh that follows its surface.

For ∂u/∂t = Δu + (u − u³)/ε², a thin interface has the radius √(R² − 2t). That law tells where to
refine. A quarter of the drop is meshed.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import brentq
from skfem import LinearForm, MeshHex
from skfem.helpers import dot

from skfem_cubpyr import ElementHybrid4D, Evolution
from skfem_cubpyr.helpers import dt, grad_x
from skfem_cubpyr.visuals import plot_mesh, plot_solution

EPSILON, RADIUS, END = 0.05, 0.7, 0.16


def distance(x):
    return np.sqrt(RADIUS**2 - 2 * x[3]) - np.hypot(x[0], x[1])


@LinearForm
def allen_cahn(v, w):
    return (dt(w.u) + (w.u**3 - w.u) / EPSILON**2) * v + dot(grad_x(w.u), grad_x(v))


def drop(x):
    return np.tanh(distance(x) / (np.sqrt(2) * EPSILON))


def near_the_surface(mesh):
    return mesh.refined(lambda x: abs(distance(x)) < 3 * EPSILON)


problem = Evolution(ElementHybrid4D(1), allen_cahn, initial=drop, tol=1e-5)
axis = np.linspace(0, 1, 17)
square = MeshHex.init_tensor(axis, axis, [0, 0.1])

figure, axes = plt.subplots(2, 3, figsize=(10, 6), layout="constrained")
columns = {0: axes[:, 0], 8: axes[:, 1], 15: axes[:, 2]}
for count, slab in enumerate(problem.march(square, np.linspace(0, END, 17), near_the_surface)):
    print(f"t = {slab.times[-1]:.2f}: {slab.ndofs:,} unknowns, {slab.newton_steps} Newton steps")
    if count in columns:
        end, (upper, lower) = slab.times[-1:], columns[count]
        plot_mesh(slab.mesh, end, ("z", 0.01), axes=[upper], legend=count == 0)
        plot_solution(slab.basis, slab.u, end, ("z", 0.01), axes=[lower], cmap="RdBu_r")

radius = brentq(lambda r: slab([r, 0, 0, END]), 0, 1)
print(f"The last radius is {radius:.3f}; a thin interface has {np.sqrt(RADIUS**2 - 2 * END):.3f}.")
figure.savefig("allen_cahn.png")
print("Wrote allen_cahn.png")
