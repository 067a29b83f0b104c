"""Two solitons of the nonlinear Schrödinger equation pass through each other.

The field of i ∂u/∂t + ½ ∂²u/∂x² + |u|² u = 0 is complex, and its mesh is a line. A soliton of the
height a and the speed c is a sech(a (x − c t)), times a phase. Each comes out of the collision as
it went in, but a little ahead of where it would have been.
"""

import matplotlib.pyplot as plt
import numpy as np
from skfem import LinearForm, MeshLine
from skfem.helpers import dot

from skfem_cubpyr import ElementHybrid4D, Evolution
from skfem_cubpyr.helpers import dt, grad_x

START, SPEED, END = 8.0, 1.0, 16.0


@LinearForm
def schroedinger(v, w):
    return (1j * dt(w.u) + abs(w.u) ** 2 * w.u) * v - dot(grad_x(w.u), grad_x(v)) / 2


def solitons(x):
    return sum(np.exp(1j * c * x[0]) / np.cosh(x[0] + c * START) for c in (SPEED, -SPEED))


problem = Evolution(ElementHybrid4D(3), schroedinger, initial=solitons)
line = MeshLine(np.linspace(-20, 20, 101))
x = np.linspace(-14, 14, 1401)
heights = []
for slab in problem.march(line, np.linspace(0, END, 81)):
    heights.extend(abs(slab.history([x], np.linspace(*slab.times, 4)[1:])))

right = heights[-1] * (x > 0)
peak, lead = right.max(), x[right.argmax()] - (SPEED * END - START)
print(f"The height is {peak:.3f}, and was 1.")
print(f"The lead is {lead:.2f}; inverse scattering gives {np.log(1 + 1 / SPEED**2):.2f}.")

figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
image = ax.imshow(heights, "inferno", origin="lower", extent=(x[0], x[-1], 0, END), aspect="auto")
ax.plot([-START, SPEED * END - START], [0, END], "c--", linewidth=1, label="with no collision")
ax.set(xlabel="x", ylabel="t")
ax.legend(loc="upper center")
figure.colorbar(image, label="|u|")
figure.savefig("soliton.png")
print("Wrote soliton.png")
