"""The solution of a wave problem."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..._runtime.errors import UnsupportedError
from ..._runtime.settings import real_array
from ...fields.estimator import Estimate, recovery
from ...fields.field import Sample
from ...formats.archive import Arrays
from ...geometry.cell_maps import Chunk
from ...results.archive import packed_material
from ...results.solution import Solution
from ...results.unknowns import Unknown
from ...topology.cells import number_columns
from .inputs import Medium


class WaveSolution(Solution):
    """A `Solution` of the wave equation, which also has its velocity and its energy."""

    _known_medium: Medium | None = None

    @property
    def _medium(self) -> Medium:
        if self._known_medium is None:
            raise UnsupportedError(
                "This needs functions that a file cannot hold: use load_solution(path, problem)."
            )
        return self._known_medium

    @cached_property
    def velocity(self) -> np.ndarray:
        """∂u/∂t as a DOF vector on ``basis``."""
        return self._vector(self._fields["velocity"])

    def _energy(self, t: float) -> float:
        medium = self._medium

        def kinetic(v: Sample) -> np.ndarray:
            return medium.density.on(v.chunk, v.t) * v.values() ** 2

        def of_strain(u: Sample) -> np.ndarray:
            return medium.stiffness(u.chunk, u.t) * (u.gradient() ** 2).sum(axis=0)

        def of_stress(s: Sample) -> np.ndarray:
            return s.values() ** 2 / medium.stiffness(s.chunk, s.t)

        displacement, velocity, *stresses = self._fields.values()
        if stresses:
            potential = sum(s.integral(t, of_stress) for s in stresses)
        else:
            potential = displacement.integral(t, of_strain)
        return (velocity.integral(t, kinetic) + potential) / 2

    def energy(self, times: ArrayLike | None = None) -> np.ndarray:
        """``½ ∫ ρ (∂u/∂t)² + ρc²|∇u|² dx`` at each time, by default at `times`.

        Between those, it is the energy of an interpolant, and varies by the error in time.
        """
        t = self.times if times is None else real_array(times, "times")
        return np.reshape([self._energy(time) for time in t.ravel()], t.shape)[()]

    def _estimated(self) -> Estimate:
        medium = self._medium
        dofs = self.basis.dofs

        def weights(chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
            return medium.stiffness(chunk), medium.density.on(chunk)

        regions = [c.regions.of(dofs.data) for c in (medium.speed, medium.density)]
        materials = number_columns(regions)[0] if any(map(np.any, regions)) else None
        return recovery(dofs, self.u, weights, materials)

    def _shown(self) -> list[Unknown]:
        """The stresses are the solver's own."""
        return [*self._unknowns, Unknown("velocity", ())]

    def _packed(self) -> Arrays:
        given = None if self._known_medium is None else self._known_medium.given
        return packed_material(given) | {"equation": np.array("wave")}


def with_medium(solution: WaveSolution, medium: Medium | None) -> WaveSolution:
    solution._known_medium = medium
    return solution
