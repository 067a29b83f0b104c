"""One program for a laptop and for a cluster: ``mpiexec -n 4 python cluster.py [LEVELS]``.

PETSc's options, such as -ksp_monitor, may follow. Without PETSc it runs in serial.
"""

import sys
from importlib.util import find_spec

import matplotlib.pyplot as plt
import numpy as np

from skfem_cubpyr import MeshHybrid4D, save_time_series, solve_heat

levels = int(sys.argv[1]) if sys.argv[1:] and sys.argv[1].isdigit() else 3
axis = np.linspace(0, 1, 3)
mesh, rank = MeshHybrid4D.init_tensor(axis, axis, axis, axis).to_pyramids(lambda x: x[0] > 0.5), 0
if find_spec("petsc4py") and find_spec("mpi4py"):
    mesh = mesh.distribute()  # from here on, each rank holds only its own cells
    rank = mesh.comm.rank

solution = solve_heat(mesh.refined(levels), source=1.0, dirichlet={"lateral": 0.0})
times = np.linspace(0, 1, 101)
readings = solution.history([0.5, 0.5, 0.5], times)  # collective: every rank gets all values
series = save_time_series(
    "cluster.pvd", solution.basis, {"temperature": solution.u}, np.linspace(0, 1, 5)
)
if rank == 0:
    print(solution)
    print(f"Temperature at the centre at t = 1: {readings[-1]:.6f}")
    figure, ax = plt.subplots(figsize=(6, 3), layout="constrained")
    ax.plot(times, readings)
    ax.set(xlabel="t", ylabel="temperature at the centre")
    figure.savefig("cluster.png")
    print(f"Wrote cluster.png, and {series} for ParaView")
