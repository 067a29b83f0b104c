"""Heat as a divergence in space-time, with a balance that holds in every cell.

The flux F = (−κ∇u, u) has div F = f. Take F in H(div), fit it to a continuous u by least squares,
and hold the balance by a multiplier that is constant on each cell.
"""

import matplotlib.pyplot as plt
import numpy as np
from skfem import Basis, BilinearForm, Functional, LinearForm, condense, solve
from skfem.helpers import div, dot

from skfem_cubpyr import (
    ElementForm4D,
    ElementHdiv4D,
    ElementHybrid4D,
    MeshHybrid4D,
    SpaceTimeSolver,
)
from skfem_cubpyr.helpers import grad_x
from skfem_cubpyr.visuals import plot_mesh, plot_solution

KAPPA = 0.03


def heater(x):
    """A square that gives 1 in all, until t = 0.5."""
    return 32.0 * (x[:2].max(axis=0) < 0.25) * (x[3] < 0.5)


def misfit(F, u):
    return np.concatenate([(F[:3] + KAPPA * grad_x(u)) / np.sqrt(KAPPA), [F[3] - u]])


@BilinearForm
def balance(F, u, p, G, v, q, w):
    return dot(misfit(F, u), misfit(G, v)) + p * div(G) + div(F) * q


axis = np.linspace(0, 1, 9)
mesh = MeshHybrid4D.init_tensor(axis, axis, [0, 1], axis)
mesh = mesh.refined(lambda x: (x[:2].max(axis=0) < 0.25) & (x[3] < 0.5))
basis = Basis(mesh, ElementHdiv4D() * ElementHybrid4D(1) * ElementForm4D(4))
load = LinearForm(lambda G, v, q, w: heater(w.x) * q).assemble(basis)

# No heat at the start and none through the walls: both say that F · n = 0.
fixed = basis.get_dofs({"initial", "lateral"}).keep("u^1") | basis.get_dofs("initial").keep("u^2")
x = solve(*condense(balance.assemble(basis), load, D=fixed), solver=SpaceTimeSolver(basis, fixed))
(F, fluxes), (u, nodal), _ = basis.split(x)

defects = Functional(lambda w: div(w.F) - heater(w.x)).elemental(fluxes, F=F)
held = Functional(lambda w: w.F[3]).assemble(fluxes.boundary("final"), F=F)
print(
    f"The heat at the end is {held:.6f}; the largest defect of a cell is {abs(defects).max():.0e}."
)

figure, axes = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
plot_mesh(mesh, [0.27], ("z", 0.1), axes=axes[:1])
plot_solution(nodal, u, [0.5, 1.0], axes=axes[1:], label="u")
grid = np.meshgrid(*[np.linspace(0.03, 0.6, 10)] * 2)
axes[1].quiver(
    *grid, *fluxes.interpolator(F)([*grid, 0.1 + 0 * grid[0], 0.47 + 0 * grid[0]])[:2], color="w"
)
figure.savefig("conservation.png")
print("Wrote conservation.png")
