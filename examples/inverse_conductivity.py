"""Recover the conductivity of a rod from three sensors, by an adjoint and SciPy's optimiser.

One end is heated and the other is held at 0. The misfit is J = ½ ∫ Σ (u − measured)² dt over the
sensors. The adjoint p solves −∂p/∂t = ∇·(κ ∇p) backwards from 0, with u − measured as its source
at the sensors. Then ∂J/∂κ = −∫∫ ∇u·∇p over each segment, so a gradient costs two marches however
many segments there are.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize
from skfem import BilinearForm, Functional, LinearForm, MeshLine
from skfem.helpers import dot

from skfem_cubpyr import ElementHybrid4D, Evolution
from skfem_cubpyr.helpers import dt, grad_x

TRUE = np.array([1.0, 0.4, 2.0, 0.8])
SENSORS, EDGES, TIMES = [0, 0.375, 0.75], np.linspace(0, 1, 5), np.linspace(0, 1, 9)
ELEMENT, COLD = ElementHybrid4D(2), {"cold": 0.0}

rod = MeshLine(np.linspace(0, 1, 17))
rod = rod.with_boundaries({"hot": lambda x: x[0] == 0, "cold": lambda x: x[0] == 1})
rod = rod.with_boundaries({"sensors": lambda x: np.isin(x[0], SENSORS)}, boundaries_only=False)
rod = rod.with_subdomains({f"{i}": lambda x, i=i: x[0] // 0.25 == i for i in range(4)})

forwards = BilinearForm(lambda u, v, w: dt(u) * v + w.kappa * dot(grad_x(u), grad_x(v)))
backwards = BilinearForm(lambda p, v, w: -dt(p) * v + w.kappa * dot(grad_x(p), grad_x(v)))
heating = {"hot": LinearForm(lambda v, w: 100 * np.sin(np.pi * w.x[3]) ** 2 * v)}
missed = {"sensors": LinearForm(lambda v, w: (w.state - w.measured) * v)}
sensitivity = Functional(lambda w: -dot(grad_x(w.u), grad_x(w.p)))


def march(form, boundary, times, kappa, **more):
    parameters = {"kappa": dict(zip(rod.subdomains, kappa, strict=True)), **more}
    problem = Evolution(ELEMENT, form, boundary=boundary, dirichlet=COLD, parameters=parameters)
    return list(problem.march(rod, times))


def readings(slabs, shares):
    """At some shares of each step."""
    times = (np.interp(shares, [0, 1], slab.times) for slab in slabs)
    return np.vstack([slab.history([SENSORS], t) for slab, t in zip(slabs, times, strict=True)])


def misfit_and_gradient(logarithms):
    kappa = np.exp(logarithms)
    state = march(forwards, heating, TIMES, kappa)
    adjoint = march(backwards, missed, TIMES[::-1], kappa, state=state, measured=measured)
    pairs = zip(state, adjoint[::-1], strict=True)
    by_cell = sum(sensitivity.elemental(u.basis, u=u.u, p=p.u) for u, p in pairs)
    gradient = [by_cell[cells].sum() for cells in rod.subdomains.values()]
    points, weights = np.polynomial.legendre.leggauss(3)
    gaps = readings(state, (points + 1) / 2) - readings(measured, (points + 1) / 2)
    misfit = np.outer(np.diff(TIMES) / 2, weights).ravel() @ (gaps**2).sum(axis=1) / 2
    return misfit, kappa * gradient


measured = march(forwards, heating, TIMES, TRUE)
result = minimize(misfit_and_gradient, np.zeros(4), jac=True, options={"gtol": 1e-3})
found = np.exp(result.x)
print(f"After {result.nfev} gradients, κ = {found.round(3)}; the true values are {TRUE}.")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
shares, t = np.linspace(0.2, 1, 5), np.linspace(0, 1, 41)[1:]
for kappa, style, label in ((np.ones(4), ":", "first guess"), (found, "-", "recovered")):
    left.plot(t, readings(march(forwards, heating, TIMES, kappa), shares), "C0" + style)
    right.stairs(kappa, EDGES, baseline=None, color="C0", linestyle=style, label=label)
left.plot(t, readings(measured, shares), "k.")
right.plot(EDGES[1:] - 0.125, TRUE, "k.", label="true")
left.set(xlabel="t", ylabel="temperature at the sensors")
right.set(xlabel="x", ylabel="conductivity")
right.legend()
figure.savefig("inverse_conductivity.png")
print("Wrote inverse_conductivity.png")
