"""Stokes flow in a channel whose wall a travelling wave squeezes, by Taylor–Hood elements.

The mesh follows the wall. Both ends are open, so the wave pumps the fluid.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import CenteredNorm
from skfem import BilinearForm, ElementVector, Functional, MeshHex
from skfem.helpers import ddot, dot

from skfem_cubpyr import ElementHybrid4D, Evolution
from skfem_cubpyr.helpers import div_x, dt, grad_x
from skfem_cubpyr.visuals import plot_solution


def height(x):
    return 1 - 0.4 * x[3] ** 2 * np.sin(np.pi * (x[0] / 4 - x[3] / 2)) ** 2


def wall_speed(x):
    return (height([x[0], 0, 0, x[3] + 1e-6]) - height([x[0], 0, 0, x[3] - 1e-6])) / 2e-6


@BilinearForm
def stokes(u, p, v, q, w):
    return dot(dt(u), v) + ddot(grad_x(u), grad_x(v)) - p * div_x(v) - div_x(u) * q


# The fluid sticks to the wall and to the floor, and slides along the sides.
sliding = [None, None, 0], None
walls = {"top": ([0, wall_speed, 0], None), "bottom": (0, None), "front": sliding, "back": sliding}
element = ElementVector(ElementHybrid4D(2), 3) * ElementHybrid4D(1)
problem = Evolution(element, stokes, dirichlet=walls, upwind=False)
channel = MeshHex.init_tensor(np.linspace(0, 4, 13), np.linspace(0, 1, 4), [0, 0.5, 1])

figure, panels = plt.subplots(2, 2, figsize=(11, 3.6), layout="constrained")
columns = {3: panels[:, 0], 6: panels[:, 1]}
outflow = 0
slabs = problem.march(
    channel.with_defaults(), np.linspace(0, 1, 7), move=lambda x: (x[0], x[1] * height(x), x[2])
)
for count, slab in enumerate(slabs, 1):
    (u, vector), (p, scalar) = slab.basis.split(slab.u)
    ends = vector.boundary({"left", "right"})
    outflow += Functional(lambda w: dot(w.u, w.n[:3])).assemble(ends, u=u)
    if count in columns:
        along, component = vector.split(u)[0]
        end, (upper, lower) = slab.times[-1:], columns[count]
        signed = {"cmap": "coolwarm", "norm": CenteredNorm()}
        plot_solution(component, along, end, axes=[upper], label="velocity", **signed)
        plot_solution(scalar, p, end, axes=[lower], label="pressure", cmap="viridis")

print(f"A volume of {outflow:.4f} has left; the channel has lost 0.8.")
figure.savefig("stokes.png")
print("Wrote stokes.png")
