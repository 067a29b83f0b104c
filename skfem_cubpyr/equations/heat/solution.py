"""The solution of a heat problem."""

import json
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._runtime.dependence import at_time
from ..._runtime.errors import UnsupportedError
from ..._runtime.settings import real_array
from ...fields.estimator import Estimate
from ...fields.field import Field
from ...fields.lattices import Melted
from ...formats.archive import Arrays, checked_reals
from ...inputs.deliveries import BeamHeat
from ...mesh.hybrid import MeshHybrid4D
from ...results.archive import checked_bounds, packed_material, unpacked_material
from ...results.melted import packed_melted, unpacked_melted
from ...results.pool import directions_of
from ...results.solution import OfSpace, Solution, SolverStatistics, contents_of, make_solution
from .estimate import estimate
from .inputs import HeatInputs
from .ledger import HeatBalance, with_beams
from .material import Material
from .terms import equation_of

_NEEDS_PROBLEM = "{} needs functions that a file cannot hold: use load_solution(path, problem)."


class Books(NamedTuple):
    """The heat of a solution, and as much of its problem as is known."""

    initial_heat: float
    balance: HeatBalance
    material: Material | None
    inputs: HeatInputs | None


class HeatSolution(Solution):
    """A `Solution` of the heat equation, which also has its heat and its flux."""

    _books: Books

    def _heat(self, t: float) -> float:
        initial_heat, balance, material, _ = self._books
        cut = self._field.cut_at(t)
        if cut == 0:
            return initial_heat
        if material is not None:
            return self._field.integral(t, material.enthalpy)
        if cut == len(self.times) - 1:
            return initial_heat + balance.stored
        raise UnsupportedError(_NEEDS_PROBLEM.format("The heat between the start and the end"))

    def heat(self, times: ArrayLike | None = None) -> np.ndarray:
        """∫ enthalpy dx at each time, by default at `times`; it is zero at the temperature zero."""
        t = self.times if times is None else real_array(times, "times")
        return np.reshape([self._heat(time) for time in t.ravel()], t.shape)[()]

    def heat_balance(self) -> HeatBalance:
        """What was stored, made, and let in by each named wall, from the start to the end."""
        return with_beams(self._books.balance, self._books.balance.beams)

    def flux(self, points: ArrayLike) -> np.ndarray:
        """−κ∇u at points ``(4, ...)``, as ``(3, ...)``."""
        material = self._books.material
        if material is None:
            raise UnsupportedError(_NEEDS_PROBLEM.format("The flux"))
        return self._field.evaluate(points, partial(material.flux, self._melted()), 3)

    def _melted(self) -> Melted:
        return self._contents.melted or Melted()

    def consolidated(self, points: ArrayLike) -> np.ndarray:
        """The largest liquid fraction that a `Powder` has had so far; it is 1 in other materials.

        The points are ``(4, ...)``, or have no row for the time, which then is the end.
        """
        material = self._books.material
        if material is None:
            raise UnsupportedError(_NEEDS_PROBLEM.format("What is consolidated"))
        if np.shape(points)[:1] == (self._field.dim,):
            points = at_time(real_array(points, "points"), self._field.span[1])
        return self._field.evaluate(points, material.consolidation(self._melted()))

    def _consolidation(self) -> OfSpace | None:
        material = self._books.material
        return self.consolidated if material is not None and material.beds else None

    def _beam_directions(self, t: float) -> tuple[np.ndarray | None, np.ndarray]:
        inputs = self._books.inputs
        beams = [] if inputs is None else inputs.beams
        if len({beam.path for beam in beams}) != 1:
            return super()._beam_directions(t)
        return directions_of(beams[0], t, min(self.times[0], 0))

    def _estimated(self) -> Estimate:
        inputs = self._books.inputs
        if inputs is None:
            raise UnsupportedError(_NEEDS_PROBLEM.format("The error estimate"))
        equation = equation_of(inputs, self._field.space.p, self._melted)
        return estimate(equation, inputs.material, self.basis.dofs, self.u)

    def _packed(self) -> Arrays:
        initial_heat, balance, material, _ = self._books
        stored, made, walls, carried = balance
        given = None if material is None else material.given
        arrays = packed_material(given) | packed_melted(self._contents.melted)
        return arrays | {
            "bounds": np.array(self._field.bounds),
            "equation": np.array("heat"),
            "walls": np.array(json.dumps(list(walls))),
            "beams": np.array(json.dumps(balance.beams)),
            "balance": np.array([initial_heat, stored, made, carried, *walls.values()]),
        }


def heat_solution(
    mesh: MeshHybrid4D,
    field: Field,
    statistics: SolverStatistics,
    books: Books,
    intorder: int | None = None,
) -> HeatSolution:
    solution = make_solution(HeatSolution, mesh, {"temperature": field}, statistics, intorder)
    solution._books = books
    return solution


def with_bounds(solution: HeatSolution, bounds: tuple[float, float]) -> HeatSolution:
    """With its nodal values, and all that is read from it, held within some bounds."""
    solution._field.hold_within(bounds)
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
    if "bounds" in arrays:
        field.bounds = checked_bounds(arrays["bounds"])
    given = unpacked_material(arrays)
    material = inputs.material if inputs else Material(**given) if given else None
    solution = heat_solution(mesh, field, statistics, Books(initial, balance, material, inputs))
    contents_of(solution).melted = unpacked_melted(arrays)
    return solution
