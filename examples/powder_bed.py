"""Two layers of steel powder, each melted by one track of a top-hat beam, in SI units.

The tracks are straight, so half of the plate is meshed. Its top is at z = 0.
"""

import matplotlib.pyplot as plt
import numpy as np
from skfem import MeshHex

from skfem_cubpyr import Heat, Powder, ScanPath, ShapedBeam, ThermalHistory

MICRON, LAYER, SOLIDUS, LIQUIDUS = 1e-6, 40e-6, 1670, 1720
SCAN, RECOAT = 0.6e-3, 10e-3  # the duration of a track, and the start of the second layer

ends = MICRON * np.array([[120, 600, 600, 120], [0, 0, 0, 0], [40, 40, 80, 80]])
path = ScanPath([0, SCAN, RECOAT, RECOAT + SCAN], ends, power=[1, 0, 1])
problem = Heat(
    diffusivity={"bed": Powder(1.4, 28.0, SOLIDUS, LIQUIDUS), "rest": 28.0},
    capacity=5e6,
    latent_heat=(2e9, SOLIDUS, LIQUIDUS),
    source=ShapedBeam(path, 220.0, radius=60 * MICRON, depth=30 * MICRON, absorptivity=0.4),
    initial=300.0,
    deposition=(lambda x: np.where(x[2] < LAYER, -np.inf, RECOAT), 300.0),
)
axes = np.arange(0, 760, 40), [0, 40, 80, 120, 200, 400], [-400, -200, -100, -40, 0, 40, 80]
plate = MeshHex.init_tensor(*(MICRON * np.array(axis) for axis in axes))
plate = plate.with_subdomains({"bed": lambda x: x[2] > 0})


def follow(mesh):
    return mesh.refined_near(path, 120 * MICRON, 2, in_time=False, slide=True)


one_layer = np.append(np.linspace(0, SCAN, 7), SCAN * np.array([1.2, 1.5, 2, 4]))
times = np.append(one_layer, RECOAT + one_layer)
history = ThermalHistory(10 * MICRON * np.mgrid[0:73, 0:13, -4:9], [LIQUIDUS], events=True)
x, z = np.meshgrid(np.linspace(0, 720, 361), np.linspace(-59, 79, 70))
middle, absorbed = MICRON * np.array([x, 0 * x, z]), 0.0
for slab in problem.march(plate, times, follow):
    history.add(slab)
    absorbed += slab.heat_balance().made
    if np.isclose(slab.times[-1], RECOAT + SCAN / 2):
        temperature, dense = slab.history(middle, slab.times[-1]), slab.consolidated(middle)
history.save_events("powder_bed.csv", LIQUIDUS)
y, up = np.meshgrid(np.arange(0.5, 120), np.arange(0.5, 80))
section = slab.consolidated(MICRON * np.array([360 + 0 * y, y, up]))
widths = 2 * section[[20, 60]].sum(axis=1)
print(f"The tracks are {widths[0]:.0f} and {widths[1]:.0f} µm wide in the middles of their layers.")

figure, views = plt.subplot_mosaic("ac;bc", figsize=(11, 3.6), width_ratios=[5, 2])
image = views["a"].pcolormesh(x, z, temperature, cmap="inferno")
figure.colorbar(image).ax.set_title("K")
views["a"].contour(x, z, temperature, [SOLIDUS], colors="cyan")
views["a"].set(title="Halfway along the second track", ylabel="z / µm", aspect="equal")
figure.colorbar(views["b"].pcolormesh(x, z, dense, cmap="bone_r"), label="consolidated")
views["b"].set(xlabel="x / µm", ylabel="z / µm", aspect="equal")
for side in (-1, 1):
    views["c"].pcolormesh(side * y, up, section, cmap="bone_r")
views["c"].set(title="Across both tracks, at the end", xlabel="y / µm", aspect="equal")
figure.tight_layout()
figure.savefig("powder_bed.png")
print("Wrote powder_bed.png, and powder_bed.csv for ExaCA")
