"""Four laser tracks on a plate, with maps of the peak and of the cooling rate, in SI units."""

import matplotlib.pyplot as plt
import numpy as np
from skfem import MeshHex

from skfem_cubpyr import GaussianBeam, Heat, ScanPath, ThermalHistory

MM, MELTING, HOT, WARM = 1e-3, 1700.0, 1073.15, 773.15

path = ScanPath.hatch((0, 0.8 * MM), (0, 0.3 * MM), spacing=0.1 * MM, speed=1.0, pause=0.2e-3)
beam = GaussianBeam(path, power=40.0, radius=0.05 * MM)
problem = Heat(2, diffusivity=20.0, capacity=4e6, initial=300.0, neumann={"top": beam})
axes = np.linspace(-0.4, 1.2, 9), np.linspace(-0.4, 0.8, 7), np.linspace(-0.8, 0, 5)
plate = MeshHex.init_tensor(*(MM * axis for axis in axes))
plate = plate.with_boundaries({"top": lambda x: x[2] == 0})

# The points are far finer than the plate's cells: a grid on its top, around the tracks.
x, y = np.meshgrid(np.linspace(-0.1, 0.9, 161), np.linspace(-0.1, 0.4, 81))
history = ThermalHistory(MM * np.array([x, y, 0 * x]), temperatures=[MELTING, HOT, WARM])
for slab in problem.march(plate, [0, 6e-3], accuracy=0.01):
    history.add(slab)
    if slab.times[0] < 1.6e-3 <= slab.times[-1]:
        pool = slab.pool(1.6e-3, MELTING)
print("At 1.6 ms the pool is {:.0f} × {:.0f} × {:.1f} µm.".format(*1e6 * np.array(pool[:3])))
history.save("hatch.csv")

freezing = history.cooling(MELTING)
maps = {
    "Peak / K": history.peak,
    "Cooling rate at 1700 K / (K/µs)": freezing.rate / 1e6,
    "From 800 to 500 °C / ms": 1e3 * (history.cooling(WARM).time - history.cooling(HOT).time),
}
figure, views = plt.subplots(1, 3, figsize=(12, 3.1), sharey=True, layout="constrained")
for ax, (title, values) in zip(views, maps.items(), strict=True):
    image = ax.pcolormesh(x, y, values, cmap="inferno", vmax=np.nanquantile(values, 0.95))
    figure.colorbar(image, location="bottom", extend="max")
    ax.set(title=title, xlabel="x / mm", aspect="equal")
views[0].set(ylabel="y / mm")
figure.savefig("hatch.png")
print("Wrote hatch.csv and hatch.png")
