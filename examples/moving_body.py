"""A square bar swings across a channel's flow, by Navier–Stokes on a mesh that moves with it.

In space-time, ∂u/∂t is taken at a fixed place, so the form has no velocity of the mesh in it.
"""

import matplotlib.pyplot as plt
import numpy as np
from skfem import ElementVector, LinearForm, MeshHex
from skfem.helpers import ddot, dot, mul

from skfem_cubpyr import ElementHybrid4D, Evolution, TimeSeries
from skfem_cubpyr.helpers import div_x, dt, grad_x
from skfem_cubpyr.visuals import plot_solution

NU, SWING = 0.05, 0.15


@LinearForm
def navier_stokes(v, q, w):
    u, p = w.u
    inertia = dot(dt(u) + mul(grad_x(u), u), v)
    return inertia + NU * ddot(grad_x(u), grad_x(v)) - p * div_x(v) - div_x(u) * q


def inflow(x):
    return (1 - x[1] ** 2) * np.tanh(4 * x[3])


def move(x):
    """The bar rises as a whole, and the cells around it less the nearer they are to a wall."""
    share = np.interp(abs(x[1]), [0.25, 1], [1, 0]) * np.interp(abs(x[0]), [0.25, 1], [1, 0])
    return x[0], x[1] + share * SWING * (1 - np.cos(np.pi * x[3])), x[2]


across = [-1, -0.55, -0.25, 0, 0.25, 0.55, 1]
box = MeshHex.init_tensor([*across, 1.6, 2.5], across, [0, 0.5])
channel = box.restrict(lambda x: abs(x[:2]).max(axis=0) > 0.25).with_defaults()
channel = channel.with_boundaries({"bar": lambda x: abs(x[:2]).max(axis=0) < 0.26})
sliding = [None, None, 0], None
walls = {
    "left": ([inflow, 0, 0], None),
    "bar": ([0, lambda x: SWING * np.pi * np.sin(np.pi * x[3]), 0], None),
    **dict.fromkeys(["top", "bottom"], (0, None)),
    **dict.fromkeys(["front", "back"], sliding),
}
element = ElementVector(ElementHybrid4D(2), 3) * ElementHybrid4D(1)
problem = Evolution(element, navier_stokes, dirichlet=walls, tol=1e-5)

with TimeSeries("moving_body.pvd") as series:
    for slab in problem.march(channel, np.linspace(0, 1, 6), move=move):
        series.add(slab)
        print(f"t = {slab.times[-1]:.1f}: {slab.newton_steps} Newton steps")

y = np.linspace(-0.995, 0.995, 200)
velocity, _ = slab.at(1.0)
outflow = 2 * velocity([0 * y + 2.5, y, 0 * y])[0].mean()
print(f"{outflow:.3f} flows out for each unit of depth, and {4 / 3 * np.tanh(4):.3f} flows in.")

(u, vector), (p, scalar) = slab.basis.split(slab.u)
along, component = vector.split(u)[0]
figure, panels = plt.subplots(1, 2, figsize=(11, 3.2), layout="constrained")
plot_solution(component, along, [1.0], axes=panels[:1], label="velocity")
plot_solution(scalar, p, [1.0], axes=panels[1:], label="pressure", cmap="viridis")
figure.savefig("moving_body.png")
print("Wrote moving_body.png and moving_body.pvd")
