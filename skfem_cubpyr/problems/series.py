"""Write an animation while a march goes on."""

from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .._types import FilePath
from ..io.series import SeriesWriter
from ..mesh.queries import comm_of
from ..meshing.slabs import time_slack
from .solution import Solution, steps_of


class TimeSeries:
    """A ``.pvd`` or ``.xdmf`` series for ParaView that grows slab by slab.

    What has been added opens at any moment, also after an error or an interrupt. An older series
    of this name stays whole until the first `add` has succeeded.
    """

    def __init__(self, path: FilePath) -> None:
        self._writer = SeriesWriter(path)

    @property
    def path(self) -> Path:
        """The file to open."""
        return self._writer.index

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        """Nothing is left to write or to close."""

    def add(self, solution: Solution, times: ArrayLike | None = None) -> None:
        """Append a solution at some of its times, by default those at which its slabs meet.

        A time at which the series already ends is not written again.
        """
        if not isinstance(solution, Solution):
            raise TypeError(f"solution must be a Solution, not a {type(solution).__name__}.")
        cuts = solution.times
        wanted = cuts if times is None else np.atleast_1d(np.asarray(times, dtype=float))
        if self._writer.steps and wanted.size:
            last = self._writer.steps[-1][0].time
            wanted = wanted[~(abs(wanted - last) <= time_slack((cuts[0], cuts[-1])))]
            if (wanted < last).any():
                raise ValueError(
                    f"The series has reached t = {last}, so it cannot take t = {wanted.min()}. Add "
                    "solutions in the order of time."
                )
        if wanted.size:
            self._writer.append(steps_of(solution, wanted), comm_of(solution.mesh))
