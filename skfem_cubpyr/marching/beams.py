"""What a march knows of its beams: where they go, and how large they are."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .._runtime.dependence import at_time
from ..geometry.rays import Walls
from ..inputs.switches import Span, just_inside
from ..meshing.extrusion import Extrusion
from ..meshing.following import among_cells
from ..meshing.motion import Move
from ..meshing.sliding import STILL, Slide, room_of, slide_along, slide_times
from ..meshing.solid import Solid
from ..sources.beams import Beam, aim_of, power_of, spreads_of
from ..sources.paths import Path, factor_of, first_samples, knots_of, places, sampled
from ..sources.pulses import Pulses
from ..topology.facets import side_vertices
from .meshes import Wishes

_SHARP = 0.7  # the relative change of velocity at a corner, which is a turn by 41°
_REACH = 4  # standard deviations, within which cells go along with a beam; it is 3e-4 out there
_WIDEST = 1.5  # standard deviations for each degree: wider cells would not see a beam
# The widths that are tried first under a beam: standard deviations for each degree, over the
# (p + 1)-th root of the accuracy. The estimate corrects them.
_GUESS = 2.4
_SHORTER = 1.5  # from one course that is tried to the next; their costs vary slowly
_FAR = 1e4  # standard deviations of a path that are looked at in one go, which bounds the samples


def _moment_of_jump(path: Path, span: np.ndarray) -> float:
    """The first time at the new place, to rounding, so that no mesh slides across the jump."""
    before, after = span
    while after - before > 1e-9 * np.ptp(span) and before < (before + after) / 2 < after:
        middle = (before + after) / 2
        x = places(path, np.array([before, middle, after]))
        gone, left = np.linalg.norm(np.diff(x), axis=0)
        before, after = (middle, after) if gone < left else (before, middle)
    return float(after)


class Track:
    """A beam on a 3D mesh. A flux shines on a ``wall``, if that is known and stands still."""

    def __init__(self, beam: Beam, base: Solid, wall: str | None) -> None:
        self.beam, self.base, self.walls = beam, base, None
        self.speed = 0.0  # at the start of the last stretch in which it was lit
        *across, self.depth = spreads_of(beam)
        self.narrow, self.wide = min(across), max(across)
        if wall is not None and beam.depth is None:
            data = base.section
            faces = side_vertices(data.cells, data.names.sides.get(wall, data.outer))
            self.walls = Walls([(f.shape, data.p[:, t], np.zeros(t.shape[1])) for f, _, t in faces])

    def landing(self, t: np.ndarray) -> np.ndarray:
        """Where a flux meets its wall, which need not be at the path's point."""
        x = places(self.beam.path, t)
        if self.walls is None:
            return x
        aim = aim_of(self.beam, t)
        ranges = np.array([[-np.inf], [np.inf]]).repeat(len(t), axis=1)
        s = self.walls.crossing(self.base.section.wrapped(x), aim, ranges)
        return x + np.where(np.isfinite(s), s, 0) * aim

    def is_lit(self, span: Span) -> bool:
        """Whether it is ever on in a span, in which it does not switch but for its pulses."""
        t, power = just_inside(np.linspace(*span, 9), span), self.beam.power
        if isinstance(power, Pulses):
            return bool(factor_of(self.beam.path, t).any()) and power.start < span[1]
        return bool((power_of(self.beam, t) * factor_of(self.beam.path, t)).any())

    def _next_jump(self, span: Span) -> float:
        """When it first leaps by more than its width in no time, or ∞."""
        path, length = self.beam.path, span[1] - span[0]
        t, x = sampled(partial(places, path), first_samples(path, span), self.narrow)
        leaps = np.linalg.norm(np.diff(x), axis=0)
        is_jump = (leaps > self.narrow) & (np.diff(t) < 1e-8 * length)
        jumps = np.flatnonzero(is_jump & (t[1:] - span[0] > 1e-7 * length))
        return _moment_of_jump(path, t[jumps[0] : jumps[0] + 2]) if len(jumps) else np.inf

    def _next_corner(self, span: Span) -> float:
        """When it first turns sharply, having gone its width; or else the span's end."""
        path = self.beam.path
        times = np.concatenate([span[:1], knots_of(path, span), span[1:]])
        early, late = (places(path, times[:-1] + s * np.diff(times)) for s in (0.25, 0.75))
        v = 2 * (late - early) / np.diff(times)
        speeds = np.linalg.norm(v, axis=0)
        turns = np.linalg.norm(np.diff(v), axis=0) > _SHARP * np.maximum(speeds[1:], speeds[:-1])
        ways = np.cumsum(speeds * np.diff(times))[:-1]
        return times[1:-1][turns & (ways > self.wide)].min(initial=span[1])

    def next_break(self, span: Span) -> tuple[float, bool]:
        """When it jumps or turns a corner, or as far as it was followed; and whether it jumps."""
        start, end = span
        t = start + (end - start) * np.array([1e-6, 2e-6])
        self.speed = float(np.linalg.norm(np.diff(places(self.beam.path, t))) / np.ptp(t))
        end = min(end, start + _FAR * self.narrow / (self.speed + 1e-100))
        jump, corner = self._next_jump((start, end)), self._next_corner((start, end))
        return float(min(jump, corner)), bool(jump <= corner + 1e-8 * (end - start))

    def settling(self, span: Span, diffusivity: Callable[[np.ndarray], float]) -> float:
        """For how long after a jump the accuracy need not hold under it.

        That is until it has gone an eighth of its diameter, or its heat a third of its radius.
        """
        radius, x = 2 * self.narrow, self.landing(just_inside(np.array(span[:1]), span))
        rates = 4 * self.speed / radius, 10 * diffusivity(x) / radius**2
        return 1 / max(*rates, 1e-300)

    def first_wishes(self, t: float, width: float) -> Wishes:
        """Wishes around the origin for cells that see it; on others its error would not show."""
        size = width * min(self.narrow, 2 * self.depth)
        x = self.narrow * (np.indices((2, 2, 2)).reshape(3, -1) - 0.5)
        if self.beam.depth is None:
            aim = aim_of(self.beam, np.array([t]))
            x -= 0.99 * aim * (aim * x).sum(axis=0)
        return Wishes(x, size * np.eye(3)[:, :, None].repeat(8, axis=2), np.full(8, self.narrow**3))


class Course(NamedTuple):
    """One 3D mesh's way along some beams, up to an ``end``."""

    end: float
    slide: Slide | None
    ways: list[np.ndarray]  # the places of that mesh which each beam passes, its start first


def _way(x: np.ndarray) -> float:
    return float(np.linalg.norm(np.diff(x), axis=0).sum())


def _courses(
    tracks: list[Track], base: Solid, span: Span, move: Move | None, care: float
) -> Iterator[Course]:
    """Ever shorter courses, each of which is an equal part of the span."""
    count, reach = 1, _REACH / 2 * max(track.wide for track in tracks)
    while True:
        part = span[0], span[1] if count == 1 else span[0] + (span[1] - span[0]) / count
        times = slide_times(np.array(part))
        x = np.array([track.landing(just_inside(times, part)) for track in tracks])
        found = STILL if move else slide_along(room_of(base), times, x, reach, care, "closely")
        slide = None if found is STILL else found
        moving = Extrusion(base, times[::16], move=move or slide)
        ways = [among_cells(moving, at_time(own, times))[0] for own in x]
        yield Course(part[1], slide, ways)
        count = max(count + 1, round(_SHORTER * count))


def best_course(
    tracks: list[Track], base: Solid, span: Span, move: Move | None, care: float
) -> Course:
    """The course that costs the least for its time. ``care`` is the share of the strain allowed.

    A new mesh costs about two steps. The way among the cells takes steps, and more cells.
    """
    best, least = None, np.inf
    for course in _courses(tracks, base, span, move, care):
        way = max(_way(x) / track.wide for x, track in zip(course.ways, tracks, strict=True))
        cost = (3 + way / 2) * (1 + way / 20) / (course.end - span[0])
        best, least = (course, cost) if cost < least else (best, least)
        if 3 / (course.end - span[0]) > least / _SHORTER:
            break
    assert best is not None
    return best


class Spots:
    """The cells that each beam has last needed around it, which it takes along."""

    def __init__(self, accuracy: float, p: int) -> None:
        self.width = p * min(_GUESS * accuracy ** (1 / (p + 1)), _WIDEST)
        self.known: dict[int, Wishes] = {}  # around the origin, by the beam's identity

    def note(self, track: Track, wishes: Wishes, centre: np.ndarray) -> None:
        near = wishes._replace(x=wishes.x - centre)
        is_near = np.linalg.norm(near.x, axis=0) < _REACH * track.wide
        self.known[id(track.beam)] = near.only(is_near)

    def along(self, track: Track, way: np.ndarray, t: float) -> Wishes:
        """A beam's wishes, repeated at every standard deviation of a way."""
        known = self.known.get(id(track.beam), Wishes.none(3))
        near = Wishes.joined([track.first_wishes(t, self.width), known])
        gone = np.append(0, np.linalg.norm(np.diff(way), axis=0).cumsum()) // track.narrow
        centres = way[:, np.unique(gone, return_index=True)[1]].T[:, :, None]
        near = near._replace(volumes=near.volumes / min(max(len(centres), 1), 2 * _REACH))
        return Wishes.joined([Wishes.none(3), *(near._replace(x=near.x + x) for x in centres)])
