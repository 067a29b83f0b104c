"""A girth weld on a steel pipe, from a second-order Gmsh file, in SI units.

The cells are 8 mm wide, twice the wall's thickness. Read by their corners, they would cut up to
0.4 mm into the pipe. Curved, they follow it to 3 µm, and so does every refinement of them.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from skfem_cubpyr import Heat, TimeSeries

OUTER, SPEED, POWER, SPOT = 0.020, 0.010, 500.0, 0.003
SERIES = {0.5e-3: 955, 1e-3: 683, 3.5e-3: 293}  # the peak rise at each depth, by a Fourier series


def torch(t):
    return OUTER * np.cos(SPEED / OUTER * t), OUTER * np.sin(SPEED / OUTER * t), 0


def flux(x):
    """A Gaussian spot on the unrolled surface."""
    angle = (np.arctan2(x[1], x[0]) - SPEED / OUTER * x[3] + np.pi) % (2 * np.pi) - np.pi
    distance = np.hypot(OUTER * angle, x[2])
    return 2 * POWER / (np.pi * SPOT**2) * np.exp(-2 * (distance / SPOT) ** 2)


def refine(mesh):
    return mesh.refined_near(torch, SPOT, 2)


radii, angles = np.meshgrid(OUTER - np.array([0, *SERIES]), np.linspace(0.6, 1.4, 9), indexing="ij")
sensors = np.array([radii * np.cos(angles), radii * np.sin(angles), 0 * radii])
problem = Heat(2, diffusivity=30.0, capacity=4.5e6, initial=20.0, neumann={"outside": flux})
series = TimeSeries("girth_weld.pvd")
times, readings = [], []
for slab in problem.march(Path(__file__).with_name("pipe.msh"), np.linspace(0, 4, 9), refine):
    series.add(slab)
    times.append(np.linspace(*slab.times, 21)[1:])
    readings.append(slab.history(sensors, times[-1]))
times, readings = np.concatenate(times), np.concatenate(readings)

rises = readings.max(axis=0).mean(axis=1)[1:] - 20
for (depth, right), rise in zip(SERIES.items(), rises, strict=True):
    print(f"{1e3 * depth:g} mm deep, the temperature rises by {rise:.0f} K; the series has {right}")
print("Wrote", series.path, "for ParaView")

figure, (section, cycles) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
figure.get_layout_engine().set(wspace=0.08)
r, phi = np.meshgrid(np.linspace(0.016, OUTER, 21), np.linspace(-np.pi, np.pi, 361))
x, y = r * np.cos(phi), r * np.sin(phi)
image = section.contourf(1e3 * x, 1e3 * y, slab.at(4)([x, y, 0 * x]), 30, cmap="inferno")
section.set(title="t = 4 s", xlabel="x / mm", ylabel="y / mm", aspect="equal")
figure.colorbar(image, label="°C")
cycles.plot(times, readings[:, :, 4], label=[f"{1e3 * depth:g} mm" for depth in (0, *SERIES)])
cycles.set(title="at the angle 1", xlabel="t / s", ylabel="°C")
cycles.legend(title="depth")
figure.savefig("girth_weld.png")
print("Wrote girth_weld.png")
