"""A beam on a 3D mesh: where it lands, with which power, and when that changes."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import cKDTree

from .._runtime.dependence import at_time
from ..geometry.rays import Walls
from ..inputs.switches import Span
from ..sources.beams import Beam, aim_of, power_of, spreads_of
from ..sources.paths import bends, factor_of, first_samples, knots_of, pieces_of, places, sampled
from ..sources.pulses import Pulses
from ..topology.facets import side_vertices
from ..topology.mesh_data import MeshData
from .wakes import STRETCH, gaussians

Diffusivity = Callable[[MeshData, int, np.ndarray], float]  # at a point of a cell
_SHARP = 0.7  # the relative change of velocity at a corner
_BRIEFEST = 1 / 64  # of the dwell time; a shorter pulse gets no finer cells
_MOST_PROBES = 16  # of the diffusivity, along a span


class Terrain:
    """A 3D mesh as beams meet it."""

    def __init__(self, data: MeshData, diffusivity: Diffusivity) -> None:
        self.data, self.diffusivity = data, diffusivity
        self.tree = cKDTree(data.centres().T)
        corners = (data.corners(shape, slice(None)) for shape in data.cells.blocks)
        self.widths = np.concatenate([np.ptp(x, axis=1).max(axis=0) for x in corners])

    def cells_near(self, s: np.ndarray) -> np.ndarray:
        return self.tree.query(self.data.wrapped(s["x"].T).T)[1]

    def diffusivities(self, s: np.ndarray) -> np.ndarray:
        """Under some stretches; of a long way, the least that a few of its cells have."""
        cells, which = np.unique(self.cells_near(s), return_inverse=True)
        probed = cells[:: len(cells) // _MOST_PROBES + 1]
        x = at_time(self.tree.data[probed].T, s["start"][0])[:, :, None, None]
        found = np.array([self.diffusivity(self.data, c, x[:, i]) for i, c in enumerate(probed)])
        return found[which] if len(probed) == len(cells) else np.full(len(s), found.min())

    def wall(self, name: str | None) -> Walls:
        sides = self.data.names.sides.get(str(name), ())
        faces = side_vertices(self.data.cells, np.array(sides if len(sides) else self.data.outer))
        return Walls([(f.shape, self.data.p[:, t], np.zeros(t.shape[1])) for f, _, t in faces])


class Track:
    """``wall`` is what a flux shines on, if that is known; ``span`` is the march's."""

    def __init__(self, beam: Beam, terrain: Terrain, wall: Walls | None, span: Span) -> None:
        self.beam, self.terrain, self.wall = beam, terrain, wall
        # With no diffusion at all, a standing beam's heat would gather for ever.
        self.least_diffusivity = 1e-3 * min(spreads_of(beam)[:-1]) ** 2 / (span[1] - span[0])
        self.train = beam.power if isinstance(beam.power, Pulses) else None
        self.is_averaged = False  # whether its pulses count by their mean
        self.struck, self.end = np.inf, span[1]  # its last jump, once it has had one

    def landing(self, t: np.ndarray) -> np.ndarray:
        """Where a flux meets its wall, which need not be at the path's point."""
        x = places(self.beam.path, t)
        if self.wall is None:
            return x
        aim = aim_of(self.beam, t)
        ranges = np.array([[-np.inf], [np.inf]]).repeat(len(t), axis=1)
        s = self.wall.crossing(self.terrain.data.wrapped(x), aim, ranges)
        return x + np.where(np.isfinite(s), s, 0) * aim

    def power(self, t: np.ndarray) -> np.ndarray:
        power, train = power_of(self.beam, t), self.train
        if train is not None and self.is_averaged:
            power = np.asarray(train.height) * train.duration / train.period * (t > train.start)
        return np.broadcast_to(abs(power * factor_of(self.beam.path, t)), t.shape)

    def time_lit(self, span: Span) -> float:
        """For how long its path lets it shine."""
        times, factors = pieces_of(self.beam.path, span)
        return float((np.diff(times) * (factors != 0)).sum())

    def _brevity(self, dwell: float) -> float:
        """Half of one over the time from its last jump until it is off, if that is soon."""
        delays = dwell * np.geomspace(_BRIEFEST, 8, 32)
        times = self.struck + np.append([-1e-6 * dwell, 1e-6 * dwell], delays)
        before, first, *later = self.power(np.minimum(times, self.end))
        is_off = np.less(later, 0.1 * first)
        if before and is_off[0]:  # the jump is its going off, which a time of the user's precedes
            return 0.0
        return 0.5 / delays[is_off].min(initial=np.inf)

    def stretches(self, span: Span) -> np.ndarray:
        """None if it is off all the time; else also those in which it is off or jumps."""
        *across, depth = spreads_of(self.beam)
        t = first_samples(self.beam.path, span)
        if not self.power(t).any():
            return np.zeros(0, STRETCH)
        t = t if len(knots_of(self.beam.path, span)) else np.append(t[:-1:16], t[-1])
        t, x = sampled(self.landing, t, min(across))
        middles, lengths = (t[1:] + t[:-1]) / 2, np.linalg.norm(np.diff(x), axis=0)
        s = np.zeros(len(middles), STRETCH)
        s["start"], s["end"], s["speed"] = t[:-1], t[1:], lengths / np.diff(t)
        s["power"] = self.power(middles) * (lengths <= min(across))
        s["narrow"], s["wide"], s["deep"] = min(across), max(across), depth if depth < np.inf else 0
        s["x"], s["aim"] = (x[:, 1:] + x[:, :-1]).T / 2, aim_of(self.beam, middles).T
        s["diffusivity"] = np.maximum(self.terrain.diffusivities(s), self.least_diffusivity)
        if self.struck <= span[0]:
            s["brevity"] = self._brevity(gaussians(s, np.zeros(len(s)))[3][0])
        return s

    def ripple(self, span: Span) -> float:
        """The share of its peak by which its pulses make the temperature swing."""
        assert self.train is not None
        self.is_averaged = True
        s = self.stretches(span)
        s = s[s["power"] > 0]
        periods = self.train.period / gaussians(s, np.zeros(len(s)))[3].min(initial=np.inf)
        duty = self.train.duration / self.train.period
        # A flux heats a layer as deep as a pulse reaches; a source heats its own depth.
        return float((1 - duty) * (periods if self.beam.depth else np.sqrt(periods / duty)))

    def jumps_at(self, t: float, instant: float) -> bool:
        """Whether its power or its place does."""
        times = np.array([t - instant, t + instant])
        power, leap = self.power(times), np.linalg.norm(np.diff(places(self.beam.path, times)))
        leaps = power.any() and leap > spreads_of(self.beam)[0]
        return bool(leaps or np.ptp(power) > 0.1 * power.max())

    def changes_at(self, t: float, instant: float) -> bool:
        """Whether its power, its place or its velocity jumps."""
        times = t + instant * np.array([-3, -1, 1, 3])
        power, moves = self.power(times), np.diff(places(self.beam.path, times))
        turn = np.linalg.norm(moves - moves[:, :1], axis=0).max()
        least = _SHARP * abs(moves[:, ::2]).max() + 1e-9 * spreads_of(self.beam)[0]
        return bool(np.ptp(power) > 0.1 * power.max() or (power.any() and turn > least))


def first_corner(s: np.ndarray) -> float:
    """When a beam first jumps, or turns sharply and by more than its own size."""
    durations = s["end"] - s["start"]
    jump = s["end"][s["speed"] * durations > 1.01 * s["narrow"]].min(initial=np.inf)
    # Samples crowd before a jump, and are too close there to tell a velocity.
    s = s[(s["end"] < jump) & (durations > 1e-9 * durations.sum())]
    if len(s) < 5:
        return float(jump)
    t, x, found = (s["start"] + s["end"]) / 2, s["x"], [jump]
    for i in np.searchsorted(t, bends(t, x.T, 2 * s["wide"][0])):
        if not 2 <= i < len(t) - 2:
            continue
        before, after = ((x[k + 1] - x[k]) / (t[k + 1] - t[k]) for k in (i - 2, i + 1))
        turn = after - before
        if np.linalg.norm(turn) > _SHARP * np.linalg.norm([before, after], axis=1).max():
            # Where the two straight motions meet.
            gap = x[i - 1] + before * (t[i] - t[i - 1]) - x[i + 1] - after * (t[i] - t[i + 1])
            found.append(t[i] + gap @ turn / (turn @ turn))
    return min((time for time in found if time > s["end"][0]), default=np.inf)
