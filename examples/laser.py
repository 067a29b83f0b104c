"""A laser runs along a steel plate, and the mesh follows it. The units are mm, s and W."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import PowerNorm
from skfem import MeshHex

from skfem_cubpyr import GaussianBeam, Heat, TimeSeries
from skfem_cubpyr.visuals import plot_mesh, plot_solution

KAPPA, CAPACITY, POWER, RADIUS = 0.02, 4e-3, 40.0, 0.1


def path(t):
    return 2 * np.cos(50 * t), 2 * np.sin(50 * t), 0


def exact(x, y, t):
    """On a half-space: Green's function, integrated over the delay s²."""
    s = (np.arange(2000) + 0.5) / 2000 * np.sqrt(t)
    in_depth = 2 * KAPPA / CAPACITY * s**2
    in_plane = in_depth + RADIUS**2 / 4
    a, b, _ = path(t - s**2)
    spot = np.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * in_plane)) / (2 * np.pi * in_plane)
    return POWER / CAPACITY * np.mean(spot * np.sqrt(2 / np.pi / in_depth) * 2 * s) * np.sqrt(t)


plate = MeshHex.init_tensor(np.linspace(-3, 3, 7), np.linspace(-1, 3, 5), [0, 0.6, 2])
plate = plate.with_boundaries({"top": lambda x: x[2] == 0})
problem = Heat(
    diffusivity=KAPPA,
    capacity=CAPACITY,
    neumann={"top": GaussianBeam(path, POWER, RADIUS)},
    tol=1e-4,
)
slabs = problem.march(
    plate, np.linspace(0, 0.05, 6), lambda m: m.refined_near(path, 0.07, levels=5)
)

sensor = path(0.025)
times, readings = [], []
with TimeSeries("laser.pvd") as series:
    for slab in slabs:
        series.add(slab)
        during = np.linspace(slab.times[0], slab.times[-1], 33)[1:]
        times.extend(during)
        readings.extend(slab.history(sensor, during))
right = [exact(*sensor[:2], t) for t in times]
print(f"The sensor peaks at {max(readings):.0f}; the exact value is {max(right):.0f}.")
print(f"The plate holds {slab.heat(0.05):.4f} J of the {POWER * 0.05:g} J put in.")

figure, axes = plt.subplots(1, 3, figsize=(13.5, 3.2), layout="constrained")
plot_solution(
    slab.basis,
    slab.u,
    [0.0481],
    ("z", 1e-4),
    axes=axes[:1],
    label="rise / K",
    norm=PowerNorm(0.5, 0, 6000),
)
plot_mesh(slab.mesh, [0.0481], ("z", 1e-4), axes=axes[1:2])
axes[0].plot(*sensor[:2], "o", color="white", markeredgecolor="black")
axes[2].plot(times, right, color="gray", linewidth=3, label="exact")
axes[2].plot(times, readings, color="C3", linewidth=1, label="computed")
axes[2].set(title="sensor", xlabel="t / s", ylabel="rise / K")
axes[2].legend()
figure.savefig("laser.png")
print("Wrote laser.png, and laser.pvd for ParaView")
