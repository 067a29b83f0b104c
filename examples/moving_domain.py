"""Heat in a block that swings and stretches. In space-time, a moving domain is just a bent mesh."""

import numpy as np

from skfem_cubpyr import MeshHybrid4D, solve_heat
from skfem_cubpyr.visuals import plot_solution

KAPPA = 0.1


def exact(x):
    """A spreading hot spot, which solves the heat equation whatever the walls do."""
    age = x[3] + 0.5
    return (0.5 / age) ** 1.5 * np.exp(-((x[:3] - 0.5) ** 2).sum(axis=0) / (4 * KAPPA * age))


axis = np.linspace(0, 1, 13)
mesh = MeshHybrid4D.init_tensor(axis, axis, axis, axis).morphed(
    lambda x: x[0] * (1 + 0.4 * x[3]),
    lambda x: x[1] + 0.3 * np.sin(2 * np.pi * x[3]) * x[0] ** 2,
)
solution = solve_heat(mesh, diffusivity=KAPPA, initial=exact, dirichlet={"lateral": exact})
error = abs(solution.u - exact(solution.basis.doflocs)).max()
print(solution)
print(f"Largest error at the nodes: {error:.1e}")

plot_solution(solution.basis, solution.u, [0, 0.25, 0.5, 0.75], label="u").savefig(
    "moving_domain.png"
)
print("Wrote moving_domain.png")
