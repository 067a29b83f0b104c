"""A wall that is built block by block on a plate, as in wire-arc deposition, in SI units."""

import matplotlib.pyplot as plt
import numpy as np
from skfem import MeshHex

from skfem_cubpyr import Heat

MM = 1e-3


def born(x):
    """Each layer is ten blocks, one every 0.2 s, and a layer starts every 3 s."""
    layer, block = x[2] // MM, x[0] // (2 * MM)
    return np.where(x[2] < 0, -np.inf, 3 * layer + 0.2 * block)


# The mesh is that of the finished part: a plate, and a wall 2 mm wide along its middle.
axes = np.arange(21), [-5, -3, -2, -1, 0, 1, 2, 3, 5], [-4, -2, -1, 0, 1, 2, 3, 4]
box = MeshHex.init_tensor(*(MM * np.array(axis) for axis in axes))
part = box.remove_elements(box.elements_satisfying(lambda x: (x[2] > 0) & (abs(x[1]) > MM)))
problem = Heat(
    degree=2,
    diffusivity=25.0,
    capacity=4.5e6,
    initial=300.0,
    robin={"rest": (50.0, 300.0)},
    deposition=(born, 1800.0),
)

heights = [-1, 0.5, 2.5]
sensors = MM * np.array([[11, 0, z] for z in heights]).T
x, z = np.meshgrid(np.linspace(0, 20, 201), np.linspace(-4, 4, 81))
times, readings, deposited = [], [], 0.0
for slab in problem.march(part, np.linspace(0, 11.9, 120)):
    end = slab.times[-1]
    times.append(end)
    readings.append(slab.history(sensors, end, outside=np.nan))
    deposited += slab.heat_balance().carried
    if np.isclose(end, 7.2):
        section = slab.history(MM * np.array([x, 0 * x, z]), end, outside=np.nan)
print(f"The blocks have brought {deposited:.1f} J, and the part holds {slab.heat(end):.1f} J.")
print(f"At t = {end:g} s, the sensors read {readings[-1].round(1)} K.")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.2), layout="constrained")
figure.colorbar(left.pcolormesh(x, z, section, cmap="inferno")).ax.set_title("K")
left.plot([11] * 3, heights, "c+")
left.set(xlabel="x / mm", ylabel="z / mm", aspect="equal", title="The middle plane at t = 7.2 s")
right.plot(times, readings, label=[f"z = {height:g} mm" for height in heights])
right.set(xlabel="t / s", ylabel="temperature / K", title="The three sensors")
right.legend()
figure.savefig("wall.png")
print("Wrote wall.png")
