"""The melt pool of a laser track on IN625: case B of NIST's AM-Bench AMB2018-02, in SI units.

The model is that of Kopp, Calo, Rank and Kollmannsberger, as the pbf library gives it. No parameter
is fitted. The track is straight, so half of the plate is meshed.
"""

import matplotlib.pyplot as plt
import numpy as np
from skfem import MeshHex

from skfem_cubpyr import GaussianBeam, Heat, TemperatureDependent

MICRON, SPEED, DENSITY, SOLIDUS = 1e-6, 0.8, 8440, 1290
MEASURED = {"length": 359, "width": 123.5, "depth": 36.0}  # by NIST, in µm


def path(t):
    return 200 * MICRON + SPEED * t, 0, 0


celsius = np.array([0, SOLIDUS])
problem = Heat(
    diffusivity=TemperatureDependent(celsius, 9.5 + 0.015 * celsius),
    capacity=TemperatureDependent(celsius, DENSITY * (405 + 0.247 * celsius)),
    latent_heat=(DENSITY * 2.8e5, SOLIDUS, 1350),
    source=GaussianBeam(path, 0.32 * 179.2, radius=85 * MICRON, depth=11.9 * MICRON),
    initial=25.0,
)
axes = np.arange(0, 1150, 50), [0, 40, 80, 130, 220, 400], [0, 20, 45, 80, 150, 350]
plate = MeshHex.init_tensor(*(MICRON * np.array(axis) for axis in axes))
end = 800 * MICRON / SPEED
for slab in problem.march(plate, [0, end], accuracy=0.02):
    pool = slab.pool(slab.times[-1], SOLIDUS)
    print(f"t = {1e3 * slab.times[-1]:.2f} ms: the pool is {pool.length / MICRON:.0f} µm long")

size = {"length": pool.length, "width": 2 * pool.width, "depth": pool.depth}
size = {key: value / MICRON for key, value in size.items()}
summary = ", ".join(f"{key} {size[key]:.0f} µm (measured: {MEASURED[key]:g})" for key in size)
print(summary)

state = slab.at(end)
x, across = np.meshgrid(np.arange(550, 1100, 2.0), np.arange(0, 100, 0.5))
top = state(MICRON * np.array([x, across, 0 * x]))
middle = state(MICRON * np.array([x, 0 * x, across]))
figure, views = plt.subplots(2, 1, figsize=(9, 4), sharex=True, layout="constrained")
for ax, values, name in zip(views, (top, middle), ("y", "depth"), strict=True):
    image = ax.pcolormesh(x, across, values, cmap="inferno", clim=(25, 3000))
    ax.contour(x, across, values, [SOLIDUS], colors="cyan")
    ax.set(ylabel=f"{name} / µm", aspect="equal")
views[1].set(xlabel="x / µm", ylim=(100, 0))
figure.colorbar(image, ax=views, label="°C", extend="max")
figure.suptitle(summary, fontsize="medium")
figure.savefig("melt_pool.png")
print("Wrote melt_pool.png")
