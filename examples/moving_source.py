"""A heat source travels through a block, as in welding, and the mesh follows it.

The source is chosen so that the temperature is a known moving peak, which gives the true error.
"""

import matplotlib.pyplot as plt
import numpy as np
from skfem import Basis, Functional

from skfem_cubpyr import MeshHybrid4D, refine_adaptively, solve_heat
from skfem_cubpyr.helpers import grad_x
from skfem_cubpyr.visuals import plot_mesh, plot_solution

A = 200  # the peak is exp(−A r²)


def offset(x):
    return np.array([x[0] - 0.25 - 0.5 * x[3], x[1] - 0.25 - 0.5 * x[3], x[2] - 0.5])


def peak(x):
    return np.exp(-A * (offset(x) ** 2).sum(axis=0))


def source(x):
    d = offset(x)
    return A * (d[0] + d[1] + 6 - 4 * A * (d**2).sum(axis=0)) * peak(x)


def solve(mesh):
    return solve_heat(mesh, source=source, initial=peak, dirichlet={"lateral": peak})


def grid(n):
    return MeshHybrid4D.init_tensor(*[np.linspace(0, 1, n + 1)] * 4)


def report(kind, solution):
    """The DOFs and the relative error of the spatial gradient."""
    square = Functional(
        lambda w: ((grad_x(w.u) + 2 * A * offset(w.x) * peak(w.x)) ** 2).sum(axis=0)
    )
    basis = Basis(solution.mesh, solution.basis.elem, intorder=4)
    error = np.sqrt(square.assemble(basis, u=solution.u) / (3 * A * (np.pi / (2 * A)) ** 1.5))
    print(f"{kind:9} {solution.ndofs:7,} DOFs, error {error:.3f}")
    return solution.ndofs, error


rounds = list(refine_adaptively(solve, grid(4), max_dofs=30_000))
adaptive = [report("adaptive", solution) for solution in rounds]
uniform = [report("uniform", solve(grid(n))) for n in (4, 8, 12, 18)]

figure = plt.figure(figsize=(14, 5.8), layout="constrained")
left, right = figure.subfigures(1, 2, width_ratios=(2.6, 1))
axes, last, times = left.subplots(2, 3), rounds[-1], [0.11, 0.51, 0.91]
plot_mesh(last.mesh, times, ("z", 0.49), axes=axes[0])
plot_solution(last.basis, last.u, times, ("z", 0.49), axes=axes[1], label="temperature")
ax = right.subplots()
ax.loglog(*np.transpose(uniform), "s-", color="gray", label="uniform")
ax.loglog(*np.transpose(adaptive), "o-", label="adaptive")
ax.set(xlabel="DOFs", ylabel="relative error of the gradient")
ax.legend()
figure.savefig("moving_source.png")
print("Wrote moving_source.png")
