"""A Ricker pulse in two layers of rock, with a free surface and absorbing walls, in SI units.

The slice is one cell thick between rigid walls, so the source acts as a line across it.
"""

import matplotlib.pyplot as plt
import numpy as np
from skfem import MeshHex

from skfem_cubpyr import MeshHybrid4D, PointSource, Wave


def ricker(t):
    s = np.pi * 10 * (t - 0.12)  # 10 Hz
    return 1e9 * (1 - 2 * s**2) * np.exp(-(s**2))


ground = MeshHex.init_tensor(np.linspace(0, 1600, 41), np.linspace(-1000, 0, 26), [0, 40])
ground = ground.with_subdomains({"sediment": lambda x: x[1] > -400})
ground = ground.with_boundaries(
    {"open": lambda x: (abs(x[0] - 800) > 799) | (x[1] < -999)}, boundaries_only=True
)
problem = Wave(
    degree=2,
    speed={"sediment": 2000.0, "rest": 3500.0},
    density={"sediment": 2000.0, "rest": 2600.0},
    source=PointSource((800, 0, 20), ricker),
    absorbing=["open"],
)
times = np.linspace(0, 1, 126)
solution = problem.solve(MeshHybrid4D.init_extruded(ground, times))
offsets = np.linspace(80, 720, 9)
seismogram = solution.history([800 + offsets, 0 * offsets, 20 + 0 * offsets])
energy = solution.energy([0.28, 1.0])
print(solution)
print(f"After a second, {energy[1] / energy[0]:.1%} of the energy is left.")

figure, axes = plt.subplots(1, 4, figsize=(14, 3.2), layout="constrained")
figure.get_layout_engine().set(wspace=0.08)
x, y = np.meshgrid(np.linspace(0, 1600, 161), np.linspace(-1000, 0, 101))
for ax, t in zip(axes, [0.28, 0.4, 0.52], strict=False):
    ax.pcolormesh(x, y, 1e6 * solution.at(t)([x, y, 20 + 0 * x]), cmap="RdBu_r", clim=(-300, 300))
    ax.axhline(-400, color="gray", linewidth=0.7)
    ax.set(title=f"t = {t} s", xlabel="x / m", aspect="equal")
axes[3].plot(offsets + 60 * seismogram / abs(seismogram).max(axis=0), times, "k", linewidth=0.8)
axes[3].set(title="seismogram", xlabel="offset / m", ylabel="t / s", ylim=(1, 0))
figure.savefig("wave_equation.png")
print("Wrote wave_equation.png")
