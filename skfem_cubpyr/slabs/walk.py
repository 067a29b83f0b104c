"""The one walk over slabs: a history lists them and keeps their values, a stepper solves them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeVar

import numpy as np

from .._runtime.errors import ConvergenceError
from .._runtime.progress import progress
from ..fields.field import Field
from ..mesh.hybrid import MeshHybrid4D
from ..results.solution import Solution, SolverStatistics

_Slab = TypeVar("_Slab")
_Solved = TypeVar("_Solved", contravariant=True)
_Solution = TypeVar("_Solution", bound=Solution)
# One array for each scalar field of an equation.
Values = Sequence[np.ndarray]


class History(Protocol[_Slab]):
    """The slabs of a mesh, which meet at ``times``, and the fields on those that are solved."""

    times: np.ndarray
    shows_progress: bool

    def __iter__(self) -> Iterator[_Slab]: ...

    def record(self, slab: _Slab, values: Values) -> None: ...

    def fields(self, count: int) -> tuple[MeshHybrid4D, list[Field]]:
        """Up to the end of so many slabs."""

    def iterate(self, slab: _Slab, last: np.ndarray) -> np.ndarray:
        """The first field as far as it is known, given the ``last`` iterate of a failed slab."""


class Stepper(Protocol[_Solved]):
    """An equation on one mesh, which keeps its state from one slab to the next."""

    def advance(self, slab: _Solved) -> tuple[Values, SolverStatistics]: ...


def walk(
    history: History[_Slab],
    stepper: Stepper[_Slab],
    solution: Callable[[MeshHybrid4D, list[Field], SolverStatistics], _Solution],
) -> _Solution:
    """Solve slab after slab. If one fails, its error gets the time and what came before."""
    times = history.times
    statistics = SolverStatistics()
    with progress("solving", len(times) - 1, history.shows_progress) as report:
        for j, slab in enumerate(history):
            try:
                values, spent = stepper.advance(slab)
            except ConvergenceError as error:
                error.args = (
                    f"{error} It happened in the slab that starts at t = {times[j]:.6g}.",
                )
                if error.iterate is not None:
                    error.iterate = history.iterate(slab, np.asarray(error.iterate))
                error.time = float(times[j])
                error.solution = solution(*history.fields(j), statistics) if j else None
                raise
            history.record(slab, values)
            statistics = statistics.most(spent)
            report(j + 1, f"t = {times[j + 1]:.4g}")
    return solution(*history.fields(len(times) - 1), statistics)
