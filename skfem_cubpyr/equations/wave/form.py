"""The wave equation on the cells and walls of a slab, as a symmetric first-order system.

The unknowns are v = ∂u/∂t and s = K∇u with K = ρc², so that ``∂s/∂t / K − ∇v = 0`` and
``ρ (∂v/∂t + damping · v) − div s = f``. The system is tested with W + τ·A₀⁻¹·L W, where L is its
operator without damping and A₀ = diag(ρ, 1/K). Each wall sets the wave that enters through it.
"""

from functools import cached_property

import numpy as np

from ...assembly.symbols import Expression, dot, test_function, total, trial_function
from ...geometry.cell_maps import Chunk, facet_slopes
from .inputs import Medium

v, *s = map(trial_function, range(4))
phi, *psi = map(test_function, range(4))
# τ as a share of full upwinding. The weak start damps too; with less, the solver slows down.
UPWINDING = 0.25


class OnCells:
    def __init__(self, medium: Medium, p: int, chunk: Chunk) -> None:
        self.medium, self.p, self.chunk = medium, p, chunk
        self.rho = medium.density.on(chunk)
        self.K = medium.stiffness.on(chunk)

    @cached_property
    def tau(self) -> np.ndarray:
        return UPWINDING / (2 * self.p * abs(facet_slopes(self.chunk)[:, 3]).max(axis=0)[None])

    def force_test(self) -> Expression:
        return phi + self.tau * (phi.dt - total(psi[i].grad[i] for i in range(3)) / self.rho)

    def form(self) -> Expression:
        damping = self.medium.damping.on(self.chunk)
        motion = self.rho * (v.dt + damping * v) - total(s[i].grad[i] for i in range(3))
        strains = [s[i].dt / self.K - v.grad[i] for i in range(3)]
        tests = [psi[i] + self.tau * (psi[i].dt - self.K * phi.grad[i]) for i in range(3)]
        return motion * self.force_test() + dot(strains, tests)

    def start(self) -> Expression:
        return abs(self.chunk.normal[3]) * (self.rho * v * phi + dot(s, psi) / self.K)


class OnWall:
    """A wall with the outward normal ν in space, which moves outwards at the speed w.

    The wave σ + Z v enters at the speed c + w, where σ = s·ν and Z = ρc. Each term is that speed
    over 2K, times the test function's entering wave, times what the trial function's is off by.
    """

    def __init__(self, medium: Medium, chunk: Chunk) -> None:
        self.c = medium.speed.on(chunk)
        self.K = medium.stiffness.on(chunk)
        self.Z = self.K / self.c
        self.area = np.linalg.norm(chunk.normal[:3], axis=0)
        self.nu = chunk.normal[:3] / self.area
        self.w = -chunk.normal[3] / self.area
        self.sigma = dot(self.nu, s)
        self.entering = self.area * (dot(self.nu, psi) + self.Z * phi)

    def rigid(self) -> Expression:
        return (self.c + self.w) / self.K * self.sigma * self.entering

    def absorbing(self) -> Expression:
        return (self.c + self.w) / (2 * self.K) * (self.sigma + self.Z * v) * self.entering

    def driven(self) -> Expression:
        """The test function of a force on a wall that is otherwise rigid."""
        return (self.c + self.w) / self.K * self.entering

    def _tangential_test(self) -> list[Expression]:
        """Where the domain grows, the stress along the wall flows in too."""
        rate = self.area * np.maximum(self.w, 0)
        return [rate * (psi[i] - self.nu[i] * dot(self.nu, psi)) for i in range(3)]

    def fixed(self) -> Expression:
        """On the wall, u changes at the rate v + w σ / K."""
        along = dot(s, self._tangential_test()) / self.K
        return (v + self.w / self.K * self.sigma) * self.entering + along

    def fixed_load(self, slope: np.ndarray) -> Expression:
        """From the space-time gradient of the wall's data, of which only tangents count."""
        rate = slope[3] + self.w * (self.nu * slope[:3]).sum(axis=0)
        return rate * self.entering + dot(slope[:3], self._tangential_test())
