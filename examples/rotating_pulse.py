"""A flow carries a pulse half way round a square, and the mesh follows it.

The equation is ∂u/∂t + b·∇u = κΔu, with b a rigid rotation. A Gaussian stays one, and widens.
"""

import matplotlib.pyplot as plt
import numpy as np
from skfem import BilinearForm, MeshHex
from skfem.helpers import dot

from skfem_cubpyr import ElementHybrid4D, Evolution, TimeSeries
from skfem_cubpyr.helpers import dt, grad_x
from skfem_cubpyr.visuals import plot_mesh, plot_solution

KAPPA, WIDTH = 1e-4, 0.125


def centre(t):
    return 0.5 * np.cos(t), 0.5 * np.sin(t), 0.1


def exact(x):
    a, b, _ = centre(x[3])
    variance = WIDTH**2 + 2 * KAPPA * x[3]
    return WIDTH**2 / variance * np.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / (2 * variance))


@BilinearForm
def transport(u, v, w):
    carried = dt(u) - w.x[1] * grad_x(u)[0] + w.x[0] * grad_x(u)[1]
    return carried * v + KAPPA * dot(grad_x(u), grad_x(v))


problem = Evolution(ElementHybrid4D(2), transport, initial=exact, tol=1e-6)
axis = np.linspace(-1, 1, 9)
square = MeshHex.init_tensor(axis, axis, [0, 0.2])
slabs = problem.march(square, np.linspace(0, np.pi, 9), lambda m: m.refined_near(centre, 0.3, 1))

figure, axes = plt.subplots(2, 3, figsize=(10, 6), layout="constrained")
figure.get_layout_engine().set(wspace=0.08)
columns = {0: axes[:, 0], 3: axes[:, 1], 7: axes[:, 2]}
with TimeSeries("rotating_pulse.pvd") as series:
    for count, slab in enumerate(slabs):
        series.add(slab)
        if count in columns:
            end, (upper, lower) = slab.times[-1:], columns[count]
            plot_mesh(slab.mesh, end, ("z", 0.01), axes=[upper], legend=count == 0)
            plot_solution(slab.basis, slab.u, end, ("z", 0.01), axes=[lower])

top = np.array([*centre(np.pi), np.pi])
print(f"The peak is {slab(top):.3f} high, and should be {exact(top):.3f}.")
figure.savefig("rotating_pulse.png")
print("Wrote rotating_pulse.png and rotating_pulse.pvd")
