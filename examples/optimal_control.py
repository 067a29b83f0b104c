"""Heat a plate so that its temperature follows a target history, at the least cost.

Minimise ½‖y − target‖² + ½α‖f‖² with ∂y/∂t − κΔy = f. The adjoint p runs backwards in time, and
f = −p/α, so no time stepper can solve this in one pass.
"""

import matplotlib.pyplot as plt
import numpy as np
from skfem import Basis, BilinearForm, Functional, LinearForm, condense, solve
from skfem.helpers import dot

from skfem_cubpyr import ElementHybrid4D, MeshHybrid4D, SpaceTimeSolver
from skfem_cubpyr.helpers import dt, grad_x
from skfem_cubpyr.visuals import plot_solution

KAPPA, ALPHA = 0.1, 1e-4


def target(x):
    """A warm spot that grows from nothing while it goes round."""
    a, b = 0.5 + 0.2 * np.cos(5 * x[3]), 0.5 + 0.2 * np.sin(5 * x[3])
    return np.minimum(4 * x[3], 1) * np.exp(-40 * ((x[0] - a) ** 2 + (x[1] - b) ** 2))


@BilinearForm
def optimality(y, p, v, q, w):
    state = (dt(y) + p / ALPHA) * v + KAPPA * dot(grad_x(y), grad_x(v))
    adjoint = (-dt(p) - y) * q + KAPPA * dot(grad_x(p), grad_x(q))
    return state + adjoint


axis = np.linspace(0, 1, 25)
mesh = MeshHybrid4D.init_tensor(axis, axis, [0, 0.05, 0.1], axis)
mesh = mesh.with_boundaries({"rim": lambda x: abs(x[:2] - 0.5).max(axis=0) == 0.5})
basis = Basis(mesh, ElementHybrid4D(1) * ElementHybrid4D(1))
load = LinearForm(lambda v, q, w: -target(w.x) * q).assemble(basis)
fixed = basis.get_dofs({"initial", "rim"}).keep("u^1") | basis.get_dofs({"final", "rim"}).keep(
    "u^2"
)
solver = SpaceTimeSolver(basis, fixed)
(y, scalar), (p, _) = basis.split(
    solve(*condense(optimality.assemble(basis), load, D=fixed), solver=solver)
)

squares = Functional(lambda w: np.array([w.y - target(w.x), target(w.x)]) ** 2).assemble(
    scalar, y=y
)
miss = np.sqrt(squares[0] / squares[1])
print(f"{basis.N:,} unknowns, {solver.iterations} iterations; the target is missed by {miss:.1%}")

figure, axes = plt.subplots(2, 3, figsize=(10, 5.6), layout="constrained")
plot_solution(scalar, y, [0.25, 0.5, 0.75], axes=axes[0], label="temperature")
plot_solution(scalar, -p / ALPHA, [0.25, 0.5, 0.75], axes=axes[1], label="heating", cmap="viridis")
figure.savefig("optimal_control.png")
print("Wrote optimal_control.png")
