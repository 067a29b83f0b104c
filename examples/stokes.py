"""Stokes flow in a channel whose wall a travelling wave squeezes, by Taylor–Hood elements.

The mesh follows the wall. Both ends are open, so the wave pumps the fluid.
"""

import matplotlib.pyplot as plt
import numpy as np
from skfem import Basis, BilinearForm, ElementVector, Functional, condense, solve
from skfem.helpers import ddot, dot

from skfem_cubpyr import ElementHybrid4D, MeshHybrid4D, SpaceTimeSolver
from skfem_cubpyr.helpers import div_x, dt, grad_x
from skfem_cubpyr.visuals import plot_solution


def height(x):
    return 1 - 0.4 * x[3] ** 2 * np.sin(np.pi * (x[0] / 4 - x[3] / 2)) ** 2


def wall_speed(x):
    return height(x + 1e-20j * np.array([[0], [0], [0], [1]])).imag * 1e20


@BilinearForm
def stokes(u, p, v, q, w):
    return dot(dt(u), v) + ddot(grad_x(u), grad_x(v)) - p * div_x(v) - div_x(u) * q


axes = np.linspace(0, 4, 13), np.linspace(0, 1, 4), [0, 0.5, 1], np.linspace(0, 1, 7)
mesh = MeshHybrid4D.init_tensor(*axes).with_defaults().morphed(None, lambda x: x[1] * height(x))
basis = Basis(mesh, ElementVector(ElementHybrid4D(2), 3) * ElementHybrid4D(1))

# The fluid sticks to the wall and to the floor, and slides along the sides.
fixed = basis.get_dofs({"initial", "top", "bottom"}).drop("u^2")
fixed |= basis.get_dofs({"front", "back"}).keep("u^3^1")
x = basis.zeros()
rising = basis.get_dofs("top").all("u^2^1")
x[rising] = wall_speed(basis.doflocs[:, rising])
solver = SpaceTimeSolver(basis, fixed)
x = solve(*condense(stokes.assemble(basis), x=x, D=fixed), solver=solver)
(u, vector), (p, scalar) = basis.split(x)

outflow = Functional(lambda w: dot(w.u, w.n[:3])).assemble(vector.boundary({"left", "right"}), u=u)
print(f"{basis.N:,} unknowns, {solver.iterations} iterations")
print(f"A volume of {outflow:.4f} has left; the channel has lost 0.8.")

figure, panels = plt.subplots(2, 2, figsize=(11, 3.6), layout="constrained")
along, component = vector.split(u)[0]
plot_solution(component, along, [0.5, 1.0], axes=panels[0], label="velocity", cmap="RdBu_r")
plot_solution(scalar, p, [0.5, 1.0], axes=panels[1], label="pressure", cmap="viridis")
figure.savefig("stokes.png")
print("Wrote stokes.png")
