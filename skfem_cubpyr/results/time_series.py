"""Write an animation while a march goes on."""

from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .._runtime.settings import real_array
from .._runtime.types import FilePath
from ..io.series import SeriesWriter
from ..mesh.queries import comm_of
from ..meshing.slabs import time_slack
from .solution import Solution, contents_of, steps_of


class TimeSeries:
    """A ``.pvd`` or ``.xdmf`` series for ParaView that grows slab by slab.

    What has been added opens at any moment, also after an error or an interrupt. An older series
    of this name keeps its frames before the first time that is added, so a restart continues it.
    Its other frames are replaced once the first `add` has succeeded.
    """

    def __init__(self, path: FilePath) -> None:
        self._writer = SeriesWriter(path)
        self._end: float | None = None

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
        wanted = cuts if times is None else np.atleast_1d(real_array(times, "times"))
        if not wanted.size:
            return
        slack = time_slack((cuts[0], cuts[-1]))
        end = self._last_kept(solution, wanted.min(), slack) if self._end is None else self._end
        wanted = wanted[~(abs(wanted - end) <= slack)] if np.isfinite(end) else wanted
        if (wanted < end).any():
            raise ValueError(
                f"The series has reached t = {end}, so it cannot take t = {wanted.min()}. Add "
                "solutions in the order of time."
            )
        if wanted.size:
            self._writer.write(steps_of(solution, wanted), comm_of(solution.mesh), after=end)
            self._end = float(wanted[-1])

    def _last_kept(self, solution: Solution, first: float, slack: float) -> float:
        """The time of the last frame of an older series that stays, or −∞."""
        older = self._writer.times(comm_of(solution.mesh))
        kept = older < first - slack
        # As in an unbroken run, the frame where two slabs meet is the end of the earlier one.
        if kept.any() and contents_of(solution).is_continued and first <= solution.times[0] + slack:
            kept = older <= first + slack
        return float(older[kept].max(initial=-np.inf))
