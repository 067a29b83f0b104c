"""The solution of a heat problem."""

import json

import numpy as np
from numpy.typing import ArrayLike

from ..._errors import UnsupportedError
from ..._settings import real_array
from ...fields.estimator import Estimate
from ...fields.field import Field
from ...formats.archive import Arrays
from ...inputs.deliveries import BeamHeat
from ...mesh.hybrid import MeshHybrid4D
from ...results.archive import checked_reals, packed_material, unpacked_material
from ...results.pool import directions_of
from ...results.solution import Solution, SolverStatistics, make_solution
from .form import estimate
from .inputs import HeatInputs
from .ledger import HeatBalance, with_beams
from .material import Material

_NEEDS_PROBLEM = "{} needs functions that a file cannot hold: use load_solution(path, problem)."


class HeatSolution(Solution):
    """A `Solution` of the heat equation, which also has its heat and its flux."""

    _initial_heat: float
    _balance: HeatBalance
    _material: Material | None = None
    _inputs: HeatInputs | None = None

    def _heat(self, t: float) -> float:
        cut = self._field.cut_at(t)
        if cut == 0:
            return self._initial_heat
        if self._material is not None:
            return self._field.integral(t, self._material.enthalpy)
        if cut == len(self.times) - 1:
            return self._initial_heat + self._balance.stored
        raise UnsupportedError(_NEEDS_PROBLEM.format("The heat between the start and the end"))

    def heat(self, times: ArrayLike | None = None) -> np.ndarray:
        """∫ enthalpy dx at each time, by default at `times`; it is zero at the temperature zero."""
        t = self.times if times is None else real_array(times, "times")
        return np.reshape([self._heat(time) for time in t.ravel()], t.shape)[()]

    def heat_balance(self) -> HeatBalance:
        """What was stored, made, and let in by each named wall, from the start to the end."""
        return with_beams(self._balance, self._balance.beams)

    def flux(self, points: ArrayLike) -> np.ndarray:
        """−κ∇u at points ``(4, ...)``, as ``(3, ...)``."""
        if self._material is None:
            raise UnsupportedError(_NEEDS_PROBLEM.format("The flux"))
        return self._field.evaluate(points, self._material.flux, 3)

    def _beam_directions(self, t: float) -> tuple[np.ndarray | None, np.ndarray]:
        beams = [] if self._inputs is None else self._inputs.beams
        if len({beam.path for beam in beams}) != 1:
            return super()._beam_directions(t)
        return directions_of(beams[0], t, min(self.times[0], 0))

    def _estimated(self) -> Estimate:
        if self._inputs is None:
            raise UnsupportedError(_NEEDS_PROBLEM.format("The error estimate"))
        return estimate(self._inputs, self.basis.dofs, self.u)

    def _packed(self) -> Arrays:
        stored, made, walls, carried = self._balance
        given = None if self._material is None else self._material.given
        return packed_material(given) | {
            "equation": np.array("heat"),
            "walls": np.array(json.dumps(list(walls))),
            "beams": np.array(json.dumps(self._balance.beams)),
            "balance": np.array([self._initial_heat, stored, made, carried, *walls.values()]),
        }


def with_books(
    solution: HeatSolution,
    initial_heat: float,
    balance: HeatBalance,
    material: Material | None,
    inputs: HeatInputs | None,
) -> HeatSolution:
    solution._initial_heat, solution._balance = initial_heat, balance
    solution._material, solution._inputs = material, inputs
    return solution


def restored_heat(
    mesh: MeshHybrid4D,
    field: Field,
    statistics: SolverStatistics,
    arrays: Arrays,
    inputs: HeatInputs | None,
) -> HeatSolution:
    """The solution in a file's arrays."""
    names = json.loads(str(arrays["walls"]))
    initial, stored, made, carried, *amounts = checked_reals(
        arrays["balance"], (4 + len(names),)
    ).tolist()
    balance = HeatBalance(stored, made, dict(zip(names, amounts, strict=True)), carried)
    beams = json.loads(str(arrays.get("beams", "{}")))
    balance.beams = {
        name: BeamHeat(*checked_reals(np.array(pair), (2,)).tolist())
        for name, pair in beams.items()
    }
    given = unpacked_material(arrays)
    material = inputs.material if inputs else Material(**given) if given else None
    solution = make_solution(HeatSolution, mesh, {"temperature": field}, statistics)
    return with_books(solution, initial, balance, material, inputs)
