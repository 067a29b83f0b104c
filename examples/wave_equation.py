"""A pulse spreads from the corner of a box with rigid walls; its energy never grows."""

import matplotlib.pyplot as plt
import numpy as np

from skfem_cubpyr import MeshHybrid4D, solve_wave
from skfem_cubpyr.visuals import plot_solution

across, times = np.linspace(0, 1, 8), np.linspace(0, 0.8, 11)
mesh = MeshHybrid4D.init_tensor(across, across, [0, 0.1], times)
solution = solve_wave(
    mesh, degree=2, speed=1.0, initial=lambda x: np.exp(-25 * (x[0] ** 2 + x[1] ** 2))
)
energy = solution.energy(times)
print(solution)
print(f"Energy: {energy[0]:.5f} at first (exact: {np.pi / 80:.5f}), {energy[-1]:.5f} at the end")

figure, axes = plt.subplots(1, 4, figsize=(13, 3.3), layout="constrained")
style = {"cmap": "RdBu_r", "vmin": -0.3, "vmax": 0.3}
plot_solution(solution.basis, solution.u, [0.1, 0.4, 0.8], axes=axes[:3], label="u", **style)
axes[3].plot(times, energy / energy[0], "o-")
axes[3].set(title="energy / initial energy", xlabel="t", ylim=(0, 1.05))
figure.savefig("wave_equation.png")
print("Wrote wave_equation.png")
