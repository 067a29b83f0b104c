"""Choose the length and the mesh of each slab while beams are on, or have left a wake."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._runtime.dependence import at_time
from .._runtime.settings import LimitError, settings
from ..inputs.switches import Span, just_inside
from ..meshing.following import leaning
from ..meshing.sliding import CARES, STILL, Slide, room_of, slide_along, slide_times
from ..meshing.solid import Solid
from ..sources.beams import Beam
from ..topology.mesh_data import MeshData
from .timetable import check_pulses, next_switch
from .tracks import Diffusivity, Terrain, Track, first_corner
from .wakes import STRETCH, allowance, gaussians, refine_wakes, thinned

_START = 2.0  # the dwell times that the slab after a switch lasts, for each σ in a coarse cell
_FINE = 0.01  # the accuracy below which that slab is shorter
_ONSET = 6  # a jump makes the temperature go like √t, so the first steps are this much shorter
_GRADING = 1.75  # of the steps in a slab after a jump; at 2, closure cells would be flat
_QUENCH = 0.25  # the longest slab after a beam has gone off, as a share of one after a switch
_COOLING = 1.2  # the longest slab without a beam, over the time since the last jump
_SHORTER = 0.75
_CELLS_A_WIDTH = 2000  # closure included, for each layer in time and each finest cell in a σ³
_MANY_CELLS = 2_000_000  # in a slab of degree 1, which then takes about a minute


class Plan(NamedTuple):
    end: float
    stretches: np.ndarray = np.zeros(0, STRETCH)  # of the beams that are on
    slide: Slide = STILL
    grading: float = 1.0


class Follower:
    """Each beam comes with the name of its wall. Cells slide only if the domain ``is_still``."""

    def __init__(
        self, beams: list[tuple[Beam, str | None]], accuracy: float, p: int, is_still: bool
    ) -> None:
        self.beams, self.accuracy, self.p, self.is_still = beams, accuracy, p, is_still
        self.past = np.zeros(0, STRETCH)
        self.first = np.inf  # the length of a slab after a switch
        self.layers = 1.0  # into how many the finest cells under a beam cut a slab
        self.since, self.corner = -np.inf, np.inf  # the last switch, and a corner ahead
        self.struck = -np.inf  # the last switch at which a beam's power or place jumped
        self.has_advised = False

    def enter(self, solid: Solid, span: Span, diffusivity: Diffusivity) -> None:
        """Go on with this 3D mesh."""
        self.solid, self.terrain = solid, Terrain(solid.section, diffusivity)
        self.tracks = []
        for beam, name in self.beams:
            wall = self.terrain.wall(name) if beam.depth is None and self.is_still else None
            self.tracks.append(track := Track(beam, self.terrain, wall, span))
            if track.train is not None:
                ripple = track.ripple(span)
                track.is_averaged = ripple <= self.accuracy
                check_pulses(track.train, track.time_lit(span), ripple, self.accuracy)

    def recall(self, t: float) -> None:
        """For a restart, take up the wake of the paths since the time 0, if they have one."""
        for track in self.tracks if t > 0 else ():
            with suppress(ValueError, IndexError), np.errstate(all="ignore"):
                self.record(track.stretches((0.0, t)), t)
        if len(self.past):
            self._scales(self.past[-1:])
            self.struck = min(self.past["end"][-1], t)

    def record(self, stretches: np.ndarray, t: float) -> None:
        """Those that have passed by the time t."""
        passed = stretches[(stretches["power"] > 0) & (stretches["start"] < t)]
        passed["end"] = np.minimum(passed["end"], t)
        if len(s := np.concatenate([self.past, passed])):
            self.past = thinned(s, t, self.terrain.widths.max(), self.accuracy, self.p)

    def _scales(self, s: np.ndarray) -> float:
        """Set `first` and `layers` for some stretches; returns the width of their cells."""
        order = self.p + 1
        across, down, _, dwell = gaussians(s, np.zeros(len(s)))
        missed = 2 * across ** (-order / 2) + down ** (-order / 2)
        finest = (allowance(self.accuracy, self.p) / missed) ** (1 / order)
        widths = np.maximum(self.terrain.widths[self.terrain.cells_near(s)], finest)
        start = _START * min(np.sqrt(self.accuracy / _FINE), 1)
        self.first = start * float((widths / s["narrow"] * dwell).min())
        cells = _CELLS_A_WIDTH * (widths / finest * (s["narrow"] / finest) ** 3 * (widths > finest))
        if cells.max() > settings.max_cells:
            reachable = self.accuracy * (cells.max() / settings.max_cells) ** (order / 4)
            raise LimitError(
                f"accuracy={self.accuracy:g} needs about {cells.max():.0e} cells in a slab. "
                f"About {1.5 * reachable:.1g} can be reached; for more, raise the degree, "
                "or skfem_cubpyr.settings.max_cells if the machine has the memory."
            )
        self.layers = float((widths / finest).min())
        return float(widths.min())

    def _slide(self, span: Span, on: list[Track], reach: float, care: float) -> tuple[Slide, float]:
        """And the longest way that a beam then has among the cells."""
        times = slide_times(np.array(span))
        x = np.array([track.landing(_off_ends(times, span)) for track in on])
        slide = slide_along(room_of(self.solid), times, x, reach, care) if self.is_still else STILL
        rest = slide.frame @ x - slide.shift(times)
        return slide, float(np.linalg.norm(np.diff(rest), axis=1).sum(axis=1).max())

    def _follows_power(self, span: Span, on: list[Track]) -> bool:
        """Whether the shortest cells do."""
        t = _off_ends(np.linspace(*span, 2 * int(min(self.layers, 4096)) + 3), span)
        powers = np.array([track.power(t) for track in on])
        bend = abs(np.diff(powers, 2)).max()
        return bool(bend <= 2 * self.accuracy ** (2 / (self.p + 1)) * powers.max())

    def _is_onset(self, t: float) -> bool:
        """Whether a jump is at t, or so shortly before that its first steps are still to come."""
        return t - self.struck < self.first / _ONSET / 2

    def _grading(self, t: float, is_lit: bool, care: float) -> float:
        """Of the steps in a slab from t on. Only the closure of tesseracts has room for that.

        At degree 1, graded cells would undershoot as they slide past the start of a wake.
        """
        is_of_cubes = not any(shape.m for shape in self.solid.section.cells.blocks)
        has_room = is_of_cubes and self.is_still and not (is_lit and self.p == 1)
        return 1 + (_GRADING - 1) * care if has_room and self._is_onset(t) else 1.0

    def _longest(self, t: float, grading: float) -> float:
        """What a switch has stirred up settles, so slabs grow with the time since."""
        if self._is_onset(t):
            levels = np.ceil(np.log2(self.layers))
            return self.first / _ONSET * min(2 ** (levels * (grading - 1)), _ONSET + 1)
        growth = min((60 * self.accuracy) ** (1 / (self.p + 1)), 2)
        return max(self.first, growth * (t - self.since))

    def _plan(self, span: Span, care: float) -> Plan:
        t = span[0]
        instant = 1e-9 * (span[1] - t) + 1e4 * np.spacing(abs(t))
        lit = [k for k in self.tracks if k.train and k.time_lit(span) > (span[1] - t) / 2]
        trains = (k.train for k in lit if k.train is not None and not k.is_averaged)
        starts = (k.train.start for k in lit if k.train and k.train.start > t + instant)
        switches = [*(next_switch(train, t + instant) for train in trains), *starts]
        end = min([span[1], *(switch for switch in switches if switch < span[1] - instant)])
        grading = self._grading(t, True, care)
        ahead = t, min(end, t + 4 * self._longest(t, grading))
        found = {track: s for track in self.tracks if (s := track.stretches(ahead))["power"].any()}
        if not found:
            # Cooling cells coarsen, which leaves a slab fewer layers, so it grows step by step.
            grading = self._grading(t, False, care)
            least = self.first * (_QUENCH if grading > 1 else 1 / _ONSET)
            length = min(self._longest(t, grading), max(least, _COOLING * (t - self.struck)))
            end = _first_of_equal(t, end, length) if len(self.past) else ahead[1]
            return Plan(end, grading=grading)
        self.corner = min(map(first_corner, found.values()))
        end = self.corner if self.corner < end - instant else end
        on, s = list(found), np.concatenate(list(found.values()))
        width = self._scales(s[s["power"] > 0])
        length = min(self._longest(t, grading), ahead[1] - t)
        while True:
            slab = t, _first_of_equal(t, end, length)
            slide, way = self._slide(slab, on, 2 * s["wide"].max(), care)
            fits = way <= width and self._follows_power(slab, on)
            if fits or length < 1e-3 * self.first / self.layers:
                break
            length = _SHORTER * (slab[1] - t)
        s = np.concatenate([track.stretches(slab) for track in on])
        return Plan(slab[1], s[s["power"] > 0], slide, grading)

    def next_slab(
        self, span: Span, switched: bool, cells: Callable[[float], MeshData]
    ) -> tuple[Plan, MeshData | None]:
        """From a span's start; with its mesh, unless the ``cells`` up to its end will do."""
        t = span[0]
        turns = (track.changes_at(t, 1e-6 * (t - self.since)) for track in self.tracks)
        if switched or t >= self.corner or any(turns):
            for track in self.tracks:
                if not len(self.past) or track.jumps_at(t, 1e-3 * self.first):
                    self.struck = track.struck = t
            self.since, self.corner = t, np.inf
        for care in CARES:
            plan = self._plan(span, care)
            s = np.concatenate([self.past, plan.stretches])
            if not len(s):
                break
            data = cells(plan.end)
            s["x"] = data.wrapped(at_time(s["x"].T, plan.end))[:3].T
            slide = plan.slide.graded((t, plan.end), plan.grading)
            refinement = refine_wakes(data, s, self.accuracy, self.p, slide)
            if refinement is None and plan.slide is STILL:
                break
            if refined := leaning(data, refinement, slide):
                self._advise(len(refined.cells))
                return plan, refined
        return plan, None

    def _advise(self, count: int) -> None:
        if self.p == 1 and count > _MANY_CELLS and not self.has_advised:
            self.has_advised = True
            warnings.warn(
                f"At degree 1, accuracy={self.accuracy:g} takes {count:,} cells in a slab. Degree "
                "2 would reach it with far fewer, and several times sooner.",
                stacklevel=2,
            )


def _off_ends(t: np.ndarray, slab: Span) -> np.ndarray:
    """A jump that is as good as at an end is no part of a slab."""
    margin = 1e-6 * (slab[1] - slab[0])
    return just_inside(t.clip(slab[0] + margin, slab[1] - margin), slab)


def _first_of_equal(start: float, end: float, length: float) -> float:
    """The end of the first of equal slabs, each at most a little longer than a length."""
    count = np.ceil((end - start) / length - 0.15)
    return end if count <= 1 else start + (end - start) / count
