"""The elastic stress in a ribbed steel plate that is quenched in oil, in SI units.

The temperatures come from `Heat`, and the stress from scikit-fem's own elasticity in 3D. The part
has three planes of symmetry, so an eighth of it is meshed.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.sparse.linalg import factorized
from skfem import Basis, ElementHexS2, ElementVector, LinearForm, MeshHex
from skfem.helpers import div, eye, sym_grad
from skfem.models.elasticity import lame_parameters, linear_elasticity, linear_stress

from skfem_cubpyr import Heat

MM, START, OIL, EXPANSION = 1e-3, 500.0, 60.0, 13e-6
LAMBDA, MU = lame_parameters(200e9, 0.3)
PRESSURE = (3 * LAMBDA + 2 * MU) * EXPANSION  # for each kelvin, if nothing could expand

along = [0, 5, 8, 10, 12, 16, 25, 40, 60, 75, 85, 90]
axes = along, [0, 20, 35, 45, 50], [0, 4, 7, 9, 10, 12, 16, 20, 23, 25]
box = MeshHex.init_tensor(*(MM * np.array(axis) for axis in axes))
part = box.remove_elements(box.elements_satisfying(lambda x: (x[0] > 10 * MM) & (x[2] > 10 * MM)))
part = part.with_boundaries({"wet": lambda x: (x > 0).all(axis=0)})
problem = Heat(
    degree=2, diffusivity=30.0, capacity=4.5e6, initial=START, robin={"wet": (1500, OIL)}
)

basis = Basis(part, ElementVector(ElementHexS2()), intorder=4)
planes = [basis.get_dofs(lambda x, i=i: x[i] == 0).all(f"u^{i + 1}") for i in range(3)]
free = basis.complement_dofs(np.concatenate(planes))
solve = factorized(linear_elasticity(LAMBDA, MU).assemble(basis)[free][:, free].tocsc())
expansion = LinearForm(lambda v, w: PRESSURE * w.rise * div(v))
corners = Basis(part, basis.elem, quadrature=(part.refdom.p, np.ones(8)))


def stress(temperature):
    """The stress along x at the vertices, in MPa, for a function of points (3, ...)."""
    displacement = basis.zeros()
    load = expansion.assemble(basis, rise=temperature(basis.global_coordinates()) - START)
    displacement[free] = solve(load[free])
    elastic = linear_stress(LAMBDA, MU)(sym_grad(corners.interpolate(displacement)))
    tensor = elastic - eye(PRESSURE * (temperature(corners.global_coordinates()) - START), 3)
    return np.bincount(part.t.T.ravel(), tensor[0, 0].ravel()) / np.bincount(part.t.ravel()) / 1e6


times, stresses = [], []
for slab in problem.march(part, [0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64]):
    times.append(slab.times[-1])
    stresses.append(stress(slab.at(times[-1])))
stresses = np.array(stresses)
face, core = (np.linalg.norm(part.p.T - [40 * MM, 0, z], axis=1).argmin() for z in (10 * MM, 0))
worst = stresses[:, face].argmax()
print(f"The plate's face reaches {stresses[worst, face]:.0f} MPa at t = {times[worst]:g} s.")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3), width_ratios=[2, 1])
quads = part.facets[:, part.facets_satisfying(lambda x: x[1] == 0)]
triangles = np.hstack([quads[:3], quads[[0, 2, 3]]]).T
x, _, z = part.p / MM
image = left.tricontourf(x, z, triangles, stresses[worst], np.arange(-400, 401, 50), cmap="RdBu_r")
figure.colorbar(image, shrink=0.7).ax.set_title("MPa")
left.set(xlabel="x / mm", ylabel="z / mm", aspect="equal")
left.set_title(f"The stress along x at t = {times[worst]:g} s")
right.plot([0, *times], np.vstack([[0, 0], stresses[:, [face, core]]]), label=["face", "core"])
right.set(xlabel="t / s", ylabel="stress / MPa", title="The plate at x = 40 mm")
right.legend()
figure.tight_layout()
figure.savefig("quench_stress.png")
print("Wrote quench_stress.png")
