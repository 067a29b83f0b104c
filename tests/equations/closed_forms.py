"""Users' equations with known solutions. Each gives its problem and the exact first field."""

import numpy as np
from skfem import BilinearForm, ElementDG, ElementVector, LinearForm
from skfem.helpers import ddot, dot

from skfem_cubpyr import ElementHybrid4D, Evolution
from skfem_cubpyr.helpers import div_x, dt, grad_x, sym_grad_x

FLOW = np.array([1.0, 0.5, 0.0])


def _carried(kappa):
    return lambda x: np.exp(-5 * kappa * x[3]) * np.sin(2 * (x[0] - x[3]) + (x[1] - x[3] / 2))


def _transport(kappa):
    return BilinearForm(
        lambda u, v, w: (dt(u) + dot(FLOW, grad_x(u))) * v + kappa * dot(grad_x(u), grad_x(v))
    )


def transport(p, kappa=1e-3):
    exact = _carried(kappa)
    walls = {"lateral": exact}
    return Evolution(ElementHybrid4D(p), _transport(kappa), initial=exact, dirichlet=walls), exact


def discontinuous_transport(p, kappa=1e-3):
    """Upwind fluxes in space-time, and interior penalties for the diffusion."""
    exact = _carried(kappa)

    def flux(u, outside, v, w):
        inflow = np.minimum(dot(FLOW, w.n[:3]) + w.n[3], 0)
        penalty = 10 * p**2 * kappa * dot(w.n[:3], w.n[:3]) / w.h_x
        return (penalty - inflow) * (u - outside) * v

    cells = LinearForm(lambda v, w: _transport(kappa).form(w.u, v, w))
    diffusion = lambda slope, v, w: kappa * dot(slope, w.n[:3]) * v  # noqa: E731
    mean = lambda w: (grad_x(w.u) + grad_x(w.neighbour)) / 2  # noqa: E731
    facets = LinearForm(lambda v, w: flux(w.u, w.neighbour, v, w) - diffusion(mean(w), v, w))
    walls = LinearForm(lambda v, w: flux(w.u, exact(w.x), v, w) - diffusion(grad_x(w.u), v, w))
    forms = {"interior": facets, "lateral": walls}
    return Evolution(ElementDG(ElementHybrid4D(p)), cells, boundary=forms, initial=exact), exact


def fisher(p):
    """Ablowitz and Zeppetella's front, with the rate 24."""

    def exact(x):
        return (1 + np.exp(2 * x[0] - 1 - 20 * x[3])) ** -2

    @LinearForm
    def form(v, w):
        return (dt(w.u) - 24 * w.u * (1 - w.u)) * v + dot(grad_x(w.u), grad_x(v))

    return Evolution(ElementHybrid4D(p), form, initial=exact, dirichlet={"lateral": exact}), exact


def elastodynamics(p):
    """A pressure wave and a shear wave, with λ = μ = ρ = 1."""
    c = np.sqrt(3)

    def displacement(x):
        return np.array([np.sin(x[0] - c * x[3]), np.sin(2 * (x[0] - x[3])), 0 * x[0]])

    def velocity(x):
        return np.array([-c * np.cos(x[0] - c * x[3]), -2 * np.cos(2 * (x[0] - x[3])), 0 * x[0]])

    @BilinearForm
    def form(u, v, a, b, w):
        stress = 2 * ddot(sym_grad_x(u), sym_grad_x(b)) + div_x(u) * div_x(b)
        return dot(dt(u) - v, a) + dot(dt(v), b) + stress

    vector, both = ElementVector(ElementHybrid4D(p), 3), (displacement, velocity)
    return Evolution(vector * vector, form, initial=both, dirichlet={"lateral": both}), displacement
