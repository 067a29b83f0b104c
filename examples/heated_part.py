"""From a Gmsh file to sensor readings and a ParaView animation, in SI units.

A steel bracket is heated through one named surface for five minutes, and cooled by air on the rest.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from skfem_cubpyr import Heat, MeshHybrid4D
from skfem_cubpyr.visuals import plot_solution

times = np.linspace(0, 900, 31)
mesh = MeshHybrid4D.init_extruded(Path(__file__).with_name("bracket.msh"), times)
problem = Heat(
    diffusivity=45.0,  # W/(m K)
    capacity=3.6e6,  # J/(m³ K)
    initial=20.0,
    neumann={"heater": lambda x: 5e4 * (x[3] < 300)},  # W/m²
    robin={"rest": (25.0, 20.0)},  # 25 W/(m² K) to air at 20 °C
)
solution = problem.solve(mesh)
sensors = np.transpose([[0.017, 0.07, 0.007], [0.04, 0.02, 0.007], [0.09, 0.017, 0.007]])
readings = solution.history(sensors)
print(solution.heat_balance())
print("Wrote", solution.save("heated_part.pvd"), "for ParaView")

figure = plt.figure(figsize=(13, 3), layout="constrained")
left, right = figure.subfigures(1, 2, width_ratios=(3, 1), wspace=0.04)
planes, curves = left.subplots(1, 3, sharey=True), right.subplots()
plot_solution(solution.basis, solution.u, [60, 300, 600], axes=planes, resolution=240, label="°C")
for sensor, line in zip(sensors.T, curves.plot(times, readings), strict=True):
    planes[2].plot(*sensor[:2], "o", color=line.get_color(), markeredgecolor="white")
curves.set(title="sensors", xlabel="t / s", ylabel="°C")
figure.savefig("heated_part.png")
print("Wrote heated_part.png")
