"""What fixed points of a part go through: their peaks, and how they cool."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree

from .._runtime.dependence import at_time, in_three
from .._runtime.mpi import Communicator, check_same, is_first, together
from .._runtime.types import FilePath
from .._runtime.writing import replacing
from ..fields.field import Sample
from ..fields.snapshots import in_space
from ..fields.timelines import Intervals, Timelines
from ..formats.archive import Archive, check_version, checked_indices, write_arrays
from ..formats.opening import CUT_OFF, reading
from ..geometry.slicing import as_tetrahedra
from ..io.paraview import Step, write_grid
from ..meshing.importing import imported
from ..meshing.slabs import time_slack
from ..meshing.spatial_mesh import SpaceInput
from .events import NO_CROSSINGS, PLACE, check_grid, completed, crossings_in, event_table
from .solution import Solution, consolidation_of, scalar_field

FORMAT, VERSION = "skfem-cubpyr thermal history", 2
_STATE = ("cells", "x", "levels", "peak", "last", "above", "falls", "end", "consolidated")


class Cooling(NamedTuple):
    """The last fall of each point through a temperature, and NaN where there was none.

    ``rate`` is −∂u/∂t and ``gradient`` is |∇u| at that ``time``.
    """

    time: np.ndarray
    rate: np.ndarray
    gradient: np.ndarray

    @property
    def front_speed(self) -> np.ndarray:
        """The isotherm's speed along its normal."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.rate / self.gradient


class ThermalHistory:
    """Watches fixed points while solutions are added, in memory that does not grow.

    Parameters
    ----------
    where
        Points ``(3, n)``, or a mesh as `MeshHybrid4D.init_extruded` takes it, for its vertices.
        On a line or a plane, points may have its own number of rows.
    temperatures
        Those for which `time_above` and `cooling` will be asked.
    events
        Also keep each time that a point passes one of those, for `save_events`. Memory then grows.

    Attributes
    ----------
    points
        ``(3, n)``. All results are in this order.
    """

    def __init__(
        self, where: "ArrayLike | SpaceInput", temperatures: ArrayLike = (), *, events: bool = False
    ) -> None:
        self._given: np.ndarray | None = None  # the points, in as many rows as the user gave
        if isinstance(where, (np.ndarray, list, tuple)):
            if np.shape(where)[:1] not in ((1,), (2,), (3,)) or not np.size(where):
                hint = " It looks transposed." if np.shape(where)[1:] == (3,) else ""
                raise ValueError(
                    f"where must have shape (3, n), x, y, z, not {np.shape(where)}.{hint}"
                )
            self.points = in_space(where, len(where)).copy()
            self._given = self.points[: len(where)]
            self._x = self.points.reshape(3, -1)
            self._cells = np.arange(self._x.shape[1])[:, None]
        else:
            solid = imported(where, only_warn=True)  # type: ignore[arg-type]
            # The tetrahedra of a map also have vertices at the centres of wedges.
            self.points, self._x = in_three(solid.p), in_three(solid.section.p)
            self._cells = as_tetrahedra(solid.section).t.T.astype(np.int64)
        self._levels = np.unique(np.asarray(temperatures, dtype=float))
        if not np.isfinite(self._levels).all():
            raise ValueError(f"temperatures must be finite numbers, not {temperatures!r}.")
        if events and not len(self._levels):
            raise ValueError("events=True needs temperatures, such as the liquidus.")
        self._crossings = [NO_CROSSINGS] if events else []  # empty if none are kept
        count = self._x.shape[1]
        self._order = cKDTree(self._x.T).indices
        self._peak, self._last = np.full((2, count), np.nan)
        self._above = np.zeros((len(self._levels), count))
        self._falls = np.full((len(self._levels), 3, count), np.nan)  # each as a `Cooling`
        self._consolidated = np.full(count, np.nan)
        self._end = np.nan
        self._comm: Communicator | None = None

    def add(self, solution: Solution) -> None:
        """Go through a solution, which must start where the last one ended; on every rank."""
        if not isinstance(solution, Solution):
            raise TypeError(f"solution must be a Solution, not a {type(solution).__name__}.")
        field = scalar_field(solution, "A thermal history")
        if self._given is not None:
            in_space(self._given, field.dim)  # refuses those of another dimension
        start, end = field.span
        if abs(start - self._end) > time_slack(field.span):
            raise ValueError(
                f"The history has reached t = {self._end}, but this solution starts at t = {start}."
                " Add each slab once, in the order of time, and leave none out."
            )
        check_same(field.comm, "The points and temperatures", self._x, self._levels)
        # An interrupt must not leave a slab half counted.
        last, peak, above, falls = map(np.copy, (self._last, self._peak, self._above, self._falls))
        timelines = Timelines(field, self._x, self._levels, last, peak)
        crossings = []
        with together(field.comm):
            for intervals in timelines.follow(self._order):
                for level, duration, fall in zip(self._levels, above, falls, strict=True):
                    _count(intervals, level, duration, fall)
                    if self._crossings:
                        crossings.append(crossings_in(intervals, level))
            for fall in falls:
                _complete(timelines, self._order, fall)
            consolidated = np.fmax(self._consolidated, _consolidated_at_end(solution, self._x))
            if crossings:
                self._crossings.append(completed(np.hstack(crossings), timelines))
        self._last, self._peak, self._above, self._falls = last, peak, above, falls
        self._consolidated, self._end, self._comm = consolidated, end, field.comm

    def _check_seen(self) -> None:
        if np.isnan(self._peak).all():
            raise ValueError(
                "None of the points has been in the material yet. Add a solution first, and check "
                "the points' units."
            )

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        self._check_seen()
        return values[: self.points[0].size].reshape(self.points.shape[1:]).copy()

    def _row(self, temperature: float) -> int:
        if temperature not in self._levels:
            raise ValueError(
                f"The history watches the temperatures {self._levels.tolist()}, not {temperature}. "
                "Give it in temperatures, before the run."
            )
        return self._levels.tolist().index(temperature)

    @property
    def peak(self) -> np.ndarray:
        """Each point's highest temperature; NaN if it has never been in the material."""
        return self._shaped(self._peak)

    @property
    def consolidated(self) -> np.ndarray:
        """As `HeatSolution.consolidated` has it by now; NaN if the problem has no `Powder`."""
        return self._shaped(self._consolidated)

    def time_above(self, temperature: float) -> np.ndarray:
        """How long each point has been hotter, in all."""
        return self._shaped(self._above[self._row(temperature)])

    def cooling(self, temperature: float) -> Cooling:
        """``time``, ``rate``, ``gradient`` and ``front_speed`` of each point's last fall."""
        return Cooling(*map(self._shaped, self._falls[self._row(temperature)]))

    def _maps(self) -> dict[str, np.ndarray]:
        """All results by name. Each name starts with a letter, lest it be read as a formula."""
        self._check_seen()
        maps = {"peak": self._peak}
        if np.isfinite(self._consolidated).any():
            maps["consolidated"] = self._consolidated
        for level, above, fall in zip(self._levels, self._above, self._falls, strict=True):
            label = np.format_float_positional(level, trim="-")
            cooling = Cooling(*fall)
            maps[f"time_above_{label}"] = above
            maps[f"cooling_time_{label}"] = cooling.time
            maps[f"cooling_rate_{label}"] = cooling.rate
            maps[f"cooling_gradient_{label}"] = cooling.gradient
            maps[f"front_speed_{label}"] = cooling.front_speed
        return {name: values.reshape(-1, 1) for name, values in maps.items()}

    def _write(self, path: Path) -> None:
        if path.suffix.lower() == ".npz":
            state = {name: np.asarray(getattr(self, f"_{name}")) for name in _STATE}
            if self._crossings:
                state["crossings"] = np.hstack(self._crossings)
            header = {"format": np.array(FORMAT), "version": np.array(VERSION)}
            write_arrays(path, header | state | {"points": self.points}, compress=False)
            return
        maps = self._maps()
        with replacing(path) as temporary:
            if path.suffix.lower() == ".vtu":
                write_grid(Step(self._end, self._x.T, self._cells, maps), temporary)
            else:
                table = np.hstack([self._x.T, *maps.values()])[: self.points[0].size]
                _write_csv(temporary, [*"xyz", *maps], table)

    def save(self, path: FilePath) -> Path:
        """Write maps for ParaView (``.vtu``), a table (``.csv``), or all for `load` (``.npz``)."""
        file = Path(path)
        if file.suffix.lower() not in (".vtu", ".csv", ".npz"):
            raise ValueError(f"A history is saved as .vtu, .csv or .npz, not as {file.suffix!r}.")
        with together(self._comm):
            if is_first(self._comm):
                self._write(file)
        return file

    def save_events(self, path: FilePath, temperature: float) -> Path:
        """Write each melting and freezing at a liquidus, as the CSV file that ExaCA reads.

        A row has x, y, z, the times ``tm`` and ``tl`` at which the point rose and fell through the
        temperature, and its cooling rate ``cr`` then. ExaCA takes them for metres and seconds.
        """
        file, level = Path(path), self._levels[self._row(temperature)]
        if file.suffix.lower() == ".catemp":
            raise ValueError("ExaCA would read a .catemp file as binary; name this one .csv.")
        if not self._crossings:
            raise ValueError("This history has kept no events; make it with events=True.")
        self._check_seen()
        x = self.points.reshape(3, -1)
        check_grid(x)
        crossings = np.hstack(self._crossings)
        table = event_table(crossings[:, crossings[PLACE] < x.shape[1]], level, x)
        with together(self._comm):
            if is_first(self._comm):
                with replacing(file) as temporary:
                    _write_csv(temporary, [*"xyz", "tm", "tl", "cr"], table)
        return file

    @classmethod
    def load(cls, path: FilePath) -> "ThermalHistory":
        """Read an ``.npz`` file that `save` wrote, to go on with it after a restart."""
        with reading(path, "history") as file:
            arrays = Archive(file).arrays()
            if str(arrays.get("format")) != FORMAT:
                raise ValueError("it is no .npz file that ThermalHistory.save wrote.")
            if "peak" in arrays:  # version 1 knows no powder
                arrays.setdefault("consolidated", np.full(arrays["peak"].shape, np.nan))
            if missing := {"version", "points", *_STATE} - arrays.keys():
                raise ValueError(f"the entries {sorted(missing)} are missing. {CUT_OFF}")
            check_version(arrays, VERSION)
            history = cls(arrays["x"], arrays["levels"])
            history.points = in_space(arrays["points"])
            for name in _STATE[1:]:
                if arrays[name].shape != np.shape(getattr(history, f"_{name}")):
                    raise ValueError(f"the entry {name!r} has the wrong shape. {CUT_OFF}")
                setattr(history, f"_{name}", arrays[name].astype(float)[()])
            history._cells = checked_indices(arrays["cells"], (-1, -1), 0, len(history._peak))
            if (crossings := arrays.get("crossings")) is not None:
                if crossings.shape[:-1] != NO_CROSSINGS.shape[:-1]:
                    raise ValueError(f"the entry 'crossings' has the wrong shape. {CUT_OFF}")
                checked_indices(crossings[PLACE].astype(int), (-1,), 0, len(history._peak))
                history._crossings = [crossings.astype(float)]
        return history


def _write_csv(path: Path, names: list[str], table: np.ndarray) -> None:
    np.savetxt(path, table, "%.15g", ",", header=",".join(names), comments="")


def _consolidated_at_end(solution: Solution, x: np.ndarray) -> np.ndarray:
    """How dense the powder is at the end; NaN outside the material, or if there is no powder."""
    found = np.full(x.shape[1], np.nan)
    if (consolidation := consolidation_of(solution)) is not None:
        points = at_time(x, solution.times[-1])
        inside = scalar_field(solution, "A thermal history").holds(points)
        found[inside] = consolidation(points[:, inside])
    return found


def _count(intervals: Intervals, level: float, above: np.ndarray, fall: np.ndarray) -> None:
    """Add to the time above a level, and note later falls, which have no gradient yet."""
    hot = (intervals.u > level).all(axis=0)
    np.add.at(above, intervals.places[hot], np.diff(intervals.t[:, hot], axis=0)[0])
    crossing = intervals.only(intervals.crosses(level))
    (start, end), (before, after) = crossing.t, crossing.u
    time = start + (end - start) * (level - before) / (after - before)
    np.add.at(above, crossing.places, np.where(before > level, time - start, end - time))
    np.fmax.at(fall[0], crossing.places[before > level], time[before > level])
    latest = (before > level) & (time == fall[0, crossing.places])
    fall[1, crossing.places[latest]] = -crossing.rate[crossing.nearer(level)][latest]
    fall[2, crossing.places[latest]] = np.nan


def _complete(timelines: Timelines, order: np.ndarray, fall: np.ndarray) -> None:
    """Give the new falls their gradients, and better rates."""
    time, rate, gradient = fall
    new = order[(np.isfinite(time) & np.isnan(gradient))[order]]
    rate[new] = -timelines.mean_rates(new, time[new], -rate[new])
    points = at_time(timelines.x[:, new], time[new])
    gradient[new] = np.linalg.norm(timelines.field.evaluate(points, Sample.gradient, 3), axis=0)
