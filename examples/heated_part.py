"""From a Gmsh file to sensor readings and a ParaView animation.

A steel bracket at 20 °C is held at 200 °C on one named surface and cooled by air on the rest.
Pass the path of your own mesh file, and optionally the name of its hot surface.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from skfem_cubpyr import MeshHybrid4D, save_time_series, solve_heat
from skfem_cubpyr.visuals import plot_solution

path = sys.argv[1] if len(sys.argv) > 1 else Path(__file__).with_name("bracket.msh")
conductivity, capacity = 45.0, 3.6e6  # W/(m K) and J/(m³ K)

# Find the part's size first, then extrude it over the time that heat takes to cross it.
size = np.ptp(MeshHybrid4D.init_extruded(path, [0, 1]).p[:3], axis=1).max()
end = capacity * size**2 / conductivity
mesh = MeshHybrid4D.init_extruded(path, end * np.linspace(0, 1, 21) ** 2)
print(mesh)

surfaces = [name for name in mesh.boundaries if name not in ("initial", "final", "lateral")]
hot = sys.argv[2] if len(sys.argv) > 2 else [*surfaces, "lateral"][0]
air = np.setdiff1d(mesh.boundaries["lateral"], mesh.normalize_facets(hot))
solution = solve_heat(
    mesh.with_boundaries({"air": air}),
    diffusivity=conductivity,
    capacity=capacity,
    initial=20.0,
    dirichlet={hot: lambda x: 20 + 180 * np.minimum(x[3] / (0.02 * end), 1)},
    robin={"air": (25.0, 20.0)},  # 25 W/(m² K) to air at 20 °C
)
print(solution)

# Three sensors at vertices, from near the hot surface to far from it.
start = mesh.p[:3, mesh.p[3] == 0]
anchor = mesh.p[:3, mesh.facets[0, mesh.boundaries[hot][0]]]
by_distance = np.argsort(np.linalg.norm(start.T - anchor, axis=1))
sensors = start[:, by_distance[(np.array([0.3, 0.6, 0.99]) * start.shape[1]).astype(int)]]
times = np.linspace(0, end, 41)
readings = np.array(
    [solution([*np.outer(sensor, np.ones_like(times)), times]) for sensor in sensors.T]
)

figure, axes = plt.subplots(1, 4, figsize=(13, 3.3), layout="constrained")
plot_solution(
    solution.basis, solution.u, end * np.array([0.04, 0.25, 1]), axes=axes[:3], label="°C"
)
for sensor, reading in zip(sensors.T, readings, strict=True):
    (line,) = axes[3].plot(times, reading)
    axes[2].plot(*sensor[:2], "o", color=line.get_color(), markeredgecolor="white", clip_on=False)
axes[3].set(title="sensors", xlabel="t / s", ylabel="°C")
figure.savefig("heated_part.png")
series = save_time_series(
    "heated_part.pvd", solution.basis, {"temperature": solution.u}, times[::2]
)
print(f"Wrote heated_part.png, and {series} for ParaView")
