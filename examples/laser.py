"""A laser runs along a steel plate, and the mesh slides with it. The units are mm, s and W."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import PowerNorm
from skfem import MeshHex

from skfem_cubpyr import GaussianBeam, Heat, MeshHybrid4D, TimeSeries
from skfem_cubpyr.visuals import plot_mesh, plot_solution

KAPPA, CAPACITY, POWER, RADIUS, SPEED, END = 0.02, 4e-3, 40.0, 0.1, 100.0, 0.04


def path(t):
    return SPEED * t, 0, 0


def exact(x, t):
    """On the track in a half-space: Green's function, integrated over the delay s²."""
    s = (np.arange(2000) + 0.5) / 2000 * np.sqrt(t)
    in_depth = 2 * KAPPA / CAPACITY * s**2
    in_plane = in_depth + RADIUS**2 / 4
    spot = np.exp(-((x - SPEED * (t - s**2)) ** 2) / (2 * in_plane)) / (2 * np.pi * in_plane)
    return POWER / CAPACITY * np.mean(spot * np.sqrt(2 / np.pi / in_depth) * 2 * s) * np.sqrt(t)


plate = MeshHex.init_tensor(np.linspace(-2, 6, 9), np.linspace(-2, 2, 5), [0, 0.6, 2])
plate = plate.with_boundaries({"top": lambda x: x[2] == 0})
problem = Heat(2, KAPPA, CAPACITY, neumann={"top": GaussianBeam(path, POWER, RADIUS)})

figure, (top, cells, curve) = plt.subplots(1, 3, figsize=(13.5, 3.4), layout="constrained")
figure.get_layout_engine().set(wspace=0.08)
sensor = path(0.025)
times, readings = [], []
with TimeSeries("laser.pvd") as series:
    for slab in problem.march(plate, [0, END], accuracy=0.03):
        series.add(slab)
        during = np.linspace(slab.times[0], slab.times[-1], 101)[1:]
        times.extend(during)
        readings.extend(slab.history(sensor, during))
        # With y and t exchanged, the picture of an instant shows the plane of x and t.
        exchanged = MeshHybrid4D(slab.mesh.p[[0, 3, 2, 1]], slab.mesh.cells)
        plot_mesh(exchanged, [1e-4], ("z", 1e-4), axes=[cells], legend=slab.times[-1] == END)
right = [exact(sensor[0], t) for t in times]
print(f"The sensor peaks at {max(readings):.0f}; the exact value is {max(right):.0f}.")
print(f"The plate holds {slab.heat(END):.4f} J of the {POWER * END:g} J put in.")

plot_solution(slab.basis, slab.u, [END], ("z", 0), axes=[top], norm=PowerNorm(0.5, 0, 6000))
top.plot(*sensor[:2], "o", color="white", markeredgecolor="black")
top.set(title=f"rise / K, at t = {END:g} s", xlabel="x / mm", ylabel="y / mm")
cells.set(title="cells along the track", xlabel="x / mm", ylabel="t / s")
cells.set(ylim=(0, END), aspect="auto")
curve.plot(times, right, color="gray", linewidth=3, label="exact")
curve.plot(times, readings, color="C3", linewidth=1, label="computed")
curve.set(title="sensor", xlabel="t / s", ylabel="rise / K")
curve.legend(loc="upper left")
figure.savefig("laser.png")
print("Wrote laser.png, and laser.pvd for ParaView")
