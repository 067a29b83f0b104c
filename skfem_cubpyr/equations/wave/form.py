"""The wave equation on the cells and walls of a slab, as a symmetric first-order system.

The unknowns are v = ∂u/∂t and s = K∇u with K = ρc², so that ``∂s/∂t / K − ∇v = 0`` and
``ρ (∂v/∂t + damping · v) − div s = f``. The system is tested with W + τ·A₀⁻¹·L W, where L is its
operator without damping and A₀ = diag(ρ, 1/K). Each wall sets the wave that enters through it.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ...assembly.form_reader import TEST, by_slots
from ...element.slots import DT, DX, VALUE
from ...forms.leaves import INCIDENCE, NORMAL, SLOPES, UNKNOWN, Bilinear, Weak, dot
from ...symbolic.formulas import Leaf, Term, apply, plus

# τ as a share of full upwinding. The weak start damps too; with less, the solver slows down.
_UPWINDING = 0.25

SPEED, DENSITY, DAMPING = Leaf("speed"), Leaf("density"), Leaf("damping")
KNOWN = "known values"  # of a load: the gradient of a wall's data, or v and s

c, rho = SPEED, DENSITY
K, Z = rho * c**2.0, rho * c
# Of a wall: its outward normal in space, and the speed at which it moves outwards.
nu = [n / INCIDENCE for n in NORMAL[:3]]
w = -NORMAL[3] / INCIDENCE
MACH = abs(w) / c


class _Function(NamedTuple):
    """One component of the trial or the test function."""

    value: Term
    dt: Term
    grad: list[Term]

    @classmethod
    def of(cls, name: str, component: int) -> "_Function":
        gradient: list[Term] = [Leaf(name, (component, DX + i)) for i in range(3)]
        return cls(Leaf(name, (component, VALUE)), Leaf(name, (component, DT)), gradient)


v, *s = (_Function.of(UNKNOWN, component) for component in range(4))
phi, *psi = (_Function.of(TEST, component) for component in range(4))


def _div(vector: list[_Function]) -> Term:
    return plus(part.grad[i] for i, part in enumerate(vector))


def _values(vector: list[_Function]) -> list[Term]:
    return [part.value for part in vector]


def _steepest_in_time(slopes: np.ndarray) -> np.ndarray:
    return abs(slopes[:, 3]).max(axis=0)[None]


def _fitted(rate: Term, slope: list[Term]) -> Term:
    """A space-time gradient against the test function's, in the energy's own weights."""
    return rho * rate * phi.dt + K * dot(slope, phi.grad)


def _bilinear(form: Term) -> Bilinear:
    return {(key[0], key[1]): term for key, term in by_slots(form, [TEST, UNKNOWN]).items()}


def _linear(form: Term) -> Weak:
    return {key[0]: term for key, term in by_slots(form, [TEST]).items()}


class Forms:
    """Of one degree.

    The wave σ + Z v enters a wall at the speed c + w, where σ = s·ν. Each term there is that speed
    over 2K, times the test function's entering wave, times what the trial function's is off by.
    """

    def __init__(self, p: int) -> None:
        tau = _UPWINDING / (2.0 * p * apply(_steepest_in_time, SLOPES))
        force = phi.value + tau * (phi.dt - _div(psi) / rho)
        motion = rho * (v.dt + DAMPING * v.value) - _div(s)
        strains = [s[i].dt / K - v.grad[i] for i in range(3)]
        tests = [psi[i].value + tau * (psi[i].dt - K * phi.grad[i]) for i in range(3)]
        self.force = _linear(force)
        self.cells = _bilinear(motion * force + dot(strains, tests))
        energy = rho * v.value * phi.value + dot(_values(s), _values(psi)) / K
        self.start = _bilinear(abs(NORMAL[3]) * energy)

        sigma, normal_test = dot(nu, _values(s)), dot(nu, _values(psi))
        entering = INCIDENCE * (normal_test + Z * phi.value)
        self.rigid = _bilinear((c + w) / K * sigma * entering)
        self.absorbing = _bilinear((c + w) / (2.0 * K) * (sigma + Z * v.value) * entering)
        self.driven = _linear((c + w) / K * entering)  # a force on a wall that is otherwise rigid

        # On a fixed wall, u changes at the rate v + w σ / K. Where the domain grows, the stress
        # along the wall flows in too. Of the gradient of the wall's data, only tangents count.
        growth = INCIDENCE * apply(np.maximum, w, 0.0)
        tangential = [growth * (psi[i].value - nu[i] * normal_test) for i in range(3)]
        along = dot(_values(s), tangential) / K
        self.fixed = _bilinear((v.value + w / K * sigma) * entering + along)
        known: list[Term] = [Leaf(KNOWN, (i,)) for i in range(4)]
        rate = known[3] + w * dot(nu, known[:3])
        self.fixed_load = _linear(rate * entering + dot(known[:3], tangential))

        # The displacement follows from v and s by least squares.
        self.fit = _bilinear(_fitted(v.dt, v.grad))
        self.fit_load = _linear(_fitted(known[0], [stress / K for stress in known[1:]]))


forms_of = cache(Forms)
