"""Choose the length and the mesh of each slab while beams are on, or have left a wake."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from .._dependence import at_time
from .._settings import LimitError, settings
from ..geometry.rays import Walls
from ..inputs.beams import Beam, aim_of, power_of, spreads_of
from ..inputs.pulses import Pulses
from ..inputs.switches import Span, just_inside
from ..meshing.following import leaning
from ..meshing.paths import bends, factor_of, first_samples, places, sampled
from ..meshing.sliding import CARES, STILL, Slide, room_of, slide_along, slide_times
from ..meshing.solid import Solid
from ..topology.facets import side_vertices
from ..topology.mesh_data import MeshData
from .timetable import next_switch
from .wakes import STRETCH, allowance, dwell, gaussians, refine_wakes, thinned

Diffusivity = Callable[[MeshData, int, np.ndarray], float]  # at a point of a cell
import os

_START = float(
    os.environ.get("C0", 2.0)
)  # a first slab lasts so many dwell times for each of its cells' widths in a σ
_CROSSING = float(os.environ.get("C1", 1.0))  # a beam may cross so many coarse cells in a slab
_GROWTH = float(os.environ.get("G", 1.0))
_MOST_PULSES = 1e6


class Plan(NamedTuple):
    end: float
    stretches: np.ndarray  # of the beams during the slab
    slide: Slide = STILL


class Follower:
    def __init__(
        self,
        beams: list[tuple[Beam, str | None]],
        accuracy: float,
        p: int,
        diffusivity: Diffusivity,
        may_slide: bool,
    ) -> None:
        self.beams, self.accuracy, self.p = beams, accuracy, p
        self.diffusivity, self.may_slide = diffusivity, may_slide
        self.past = np.zeros(0, STRETCH)
        self.rippling: dict[Pulses, bool] = {}  # whether a beam's pulses are followed one by one
        self.first = np.inf  # the length of a slab after a switch
        self.since, self.corner = -np.inf, np.inf  # the last switch, and a corner ahead

    def enter(self, solid: Solid) -> None:
        """Go on with this 3D mesh."""
        self.solid, data = solid, solid.section
        self.tree = cKDTree(data.centres().T)
        corners = (data.corners(shape, slice(None)) for shape in data.cells.blocks)
        self.widths = np.concatenate([np.ptp(x, axis=1).max(axis=0) for x in corners])
        self.walls = {}
        for beam, name in self.beams if self.may_slide else ():
            if beam.depth is None:
                sides = data.names.sides.get(str(name), data.outer)
                faces = side_vertices(data.cells, sides if len(sides) else data.outer)
                self.walls[name] = Walls(
                    [(f.shape, data.p[:, t], np.zeros(t.shape[1])) for f, _, t in faces]
                )

    def _landing(self, beam: Beam, name: str | None, t: np.ndarray) -> np.ndarray:
        """Where a flux meets its wall, which need not be at the path's point."""
        x = places(beam.path, t)
        if beam.depth is not None or name not in self.walls:
            return x
        aim = aim_of(beam, t)
        ranges = np.array([[-np.inf], [np.inf]]).repeat(len(t), axis=1)
        s = self.walls[name].crossing(self.solid.section.wrapped(x), aim, ranges)
        return x + np.where(np.isfinite(s), s, 0) * aim

    def _power(self, beam: Beam, t: np.ndarray) -> np.ndarray:
        power = power_of(beam, t)
        if isinstance(beam.power, Pulses) and not self.rippling.get(beam.power, True):
            train = beam.power
            power = np.asarray(train.height) * train.duration / train.period * (t > train.start)
        return np.broadcast_to(abs(power * factor_of(beam.path, t)), t.shape)

    def _stretches(self, beam: Beam, name: str | None, span: Span) -> np.ndarray:
        """With those in which it is off or jumps, whose power is zero."""
        *across, depth = spreads_of(beam)
        t = first_samples(beam.path, span)
        if not self._power(beam, t).any():
            return np.zeros(0, STRETCH)
        t = t if len(t) > 300 else np.append(t[:-1:16], t[-1])
        t, x = sampled(partial(self._landing, beam, name), t, min(across))
        middles, lengths = (t[1:] + t[:-1]) / 2, np.linalg.norm(np.diff(x), axis=0)
        s = np.zeros(len(middles), STRETCH)
        s["start"], s["end"], s["speed"] = t[:-1], t[1:], lengths / np.diff(t)
        s["power"] = self._power(beam, middles) * (lengths <= min(across))
        s["narrow"], s["wide"], s["deep"] = min(across), max(across), depth if beam.depth else 0
        s["x"], s["aim"] = (x[:, 1:] + x[:, :-1]).T / 2, aim_of(beam, middles).T
        data = self.solid.section
        cells, which = np.unique(self.tree.query(data.wrapped(s["x"].T).T)[1], return_inverse=True)
        centres = at_time(self.tree.data[cells].T, span[0])
        found = [
            self.diffusivity(data, c, centres[:, i, None, None]) for i, c in enumerate(cells[:16])
        ]
        # With no diffusion at all, a standing beam's heat would gather for ever.
        least = min(across) ** 2 / (span[1] - span[0]) * 1e-3
        s["diffusivity"] = np.maximum(
            np.append(found, min(found))[which.clip(max=len(found))], least
        )
        return s

    def _corner(self, s: np.ndarray) -> float:
        """The first time at which a beam jumps or turns sharply, by more than its own size."""
        t, v = (s["start"] + s["end"]) / 2, s["x"]
        jumps = (s["speed"] * (s["end"] - s["start"]) > s["narrow"]) & (s["power"] == 0)
        found = list(s["end"][jumps][:1])
        for i in np.searchsorted(t, bends(t, v.T, 2 * s["wide"][0])) if len(t) > 4 else ():
            i = int(np.clip(i, 2, len(t) - 3))
            before, after = ((v[k + 1] - v[k]) / (t[k + 1] - t[k]) for k in (i - 2, i + 1))
            if np.linalg.norm(after - before) > 0.7 * np.linalg.norm([before, after], axis=1).max():
                # The corner lies between two stretches, beside the one that is off both lines.
                off = [
                    np.linalg.norm(v[i] - v[k] - w * (t[i] - t[k]))
                    for k, w in ((i - 1, before), (i + 1, after))
                ]
                found.append(s["end" if off[0] < off[1] else "start"][i])
        return min(found, default=np.inf)

    def _finest(self, s: np.ndarray) -> np.ndarray:
        """The width that cells need under each stretch."""
        across, deep, _ = gaussians(s, 0.0)
        order = self.p + 1
        missed = 2 * across ** (-order / 2) + deep ** (-order / 2)
        return (allowance(self.accuracy, self.p) / missed) ** (1 / order)

    def _check_reach(self, layers: float, s: np.ndarray) -> None:
        """The finest cells fill about three σ around the beam, and closing them takes as many again."""
        cells = 20 * layers * (6 * s["narrow"] / self._finest(s)).max() ** 3 / 2
        if layers > 1 and cells > settings.max_cells:
            reachable = self.accuracy * (cells / settings.max_cells) ** ((self.p + 1) / 4)
            raise LimitError(
                f"accuracy={self.accuracy:g} needs about {cells:.1e} cells in a slab at degree "
                f"{self.p}. About {1.3 * reachable:.1g} can be reached; for more, raise the degree, "
                "or skfem_cubpyr.settings.max_cells if the machine has the memory."
            )

    def _pulse_switch(self, span: Span) -> float:
        """The next one of the trains whose ripple is larger than the accuracy."""
        found = [np.inf]
        for beam, name in self.beams:
            train = beam.power
            if not isinstance(train, Pulses):
                continue
            if train not in self.rippling and train.start <= span[0]:
                self.rippling[train] = False
                s = self._stretches(beam, name, span)
                s = s[s["power"] > 0]
                periods = train.period / dwell(s, s["narrow"] ** 2).min(initial=np.inf)
                duty = train.duration / train.period
                # A flux heats a layer as deep as a pulse reaches; a source heats its own depth.
                ripple = (1 - duty) * (periods if beam.depth else np.sqrt(periods / duty))
                self.rippling[train] = ripple > self.accuracy
                if not len(s):
                    del self.rippling[train]
                elif self.rippling[train] and span[1] - span[0] > _MOST_PULSES * train.period:
                    raise too_many_pulses(ripple)
            if self.rippling.get(train, train.start > span[0]):
                found.append(
                    next_switch(train, float(just_inside(span[0] + 1e-9 * train.duration, span)))
                )
        return min(found)

    def _slide(self, span: Span, reach: float, on: list[int], care: float) -> tuple[Slide, float]:
        """And the longest way that a beam then has among the cells."""
        times = slide_times(np.array(span))
        x = np.array([self._landing(*self.beams[i], just_inside(times, span)) for i in on])
        slide = slide_along(room_of(self.solid), times, x, reach, care) if self.may_slide else STILL
        rest = slide.frame @ x - slide.shift(times)
        return slide, float(np.linalg.norm(np.diff(rest), axis=1).sum(axis=1).max())

    def _is_even(self, span: Span, on: list[int], layers: float) -> bool:
        """Whether the shortest cells follow the power."""
        t = just_inside(np.linspace(*span, 2 * int(min(layers, 4096)) + 3), span)
        powers = np.array([self._power(self.beams[i][0], t) for i in on])
        return bool(
            abs(np.diff(powers, 2)).max() <= 2 * self.accuracy ** (2 / (self.p + 1)) * powers.max()
        )

    def _changes_at(self, t: float) -> bool:
        """Whether a beam's power or its motion jumps."""
        times = t + 1e-6 * (t - self.since) * np.array([-2, -1, 1, 2])
        for beam, _ in self.beams:
            power, moves = self._power(beam, times), np.diff(places(beam.path, times))
            turn = np.linalg.norm(moves - moves[:, :1] * [1, 2, 1], axis=0).max()
            if np.ptp(power) > 0.1 * power.max() or (power.any() and turn > 0.7 * abs(moves[:, ::2]).max() + 1e-12 * spreads_of(beam)[0]):
                return True
        return False

    def _plan(self, span: Span, switched: bool, care: float) -> Plan:
        """The slab from the span's start; ``switched`` says that the data have just changed."""
        t = span[0]
        if switched or t >= self.corner or self._changes_at(t):
            self.since = t
        self.corner = self._pulse_switch(span)
        growth = _GROWTH * min((60 * self.accuracy) ** (1 / (self.p + 1)), 2)
        longest = max(self.first, growth * (t - self.since))
        end = min(span[1], self.corner, t + 4 * longest if t > self.since else np.inf)
        found = [self._stretches(*beam, (t, end)) for beam in self.beams]
        on = [i for i, s in enumerate(found) if s["power"].any()]
        if not on:
            end = (
                evenly(t, end, longest)
                if len(self.past)
                else min(span[1], self.corner, max(end, t))
            )
            return Plan(end, found[0][:0])
        corner = min(self._corner(found[i]) for i in on)
        if t + 1e-6 * (end - t) < corner < end:
            self.corner = end = corner
        s = np.concatenate(found)
        s = (
            s[(s["power"] > 0) & (s["start"] < end)]
            if s["power"][s["start"] < end].any()
            else s[s["power"] > 0]
        )
        finest = self._finest(s)
        widths = np.maximum(self.widths[self.tree.query(s["x"])[1]], finest)
        layers = float((widths / finest).min())
        self._check_reach(layers, s)
        self.first = _START * float((widths / s["narrow"] * dwell(s, s["narrow"] ** 2)).min())
        length = max(self.first, growth * (t - self.since))
        for _ in range(40):
            slab = t, evenly(t, end, length)
            slide, way = self._slide(slab, 2 * s["wide"].max(), on, care)
            if way <= _CROSSING * widths.min() and self._is_even(slab, on, layers):
                break
            length = 0.75 * (slab[1] - t)
        s = np.concatenate([self._stretches(*self.beams[i], slab) for i in on])
        return Plan(slab[1], s[s["power"] > 0], slide)

    def next_slab(
        self, span: Span, switched: bool, cells: Callable[[float], MeshData]
    ) -> tuple[Plan, MeshData | None]:
        """And its mesh, unless its unrefined ``cells`` up to its end are fine enough."""
        for care in CARES:
            plan = self._plan(span, switched, care)
            s = np.concatenate([self.past, plan.stretches])
            if not len(s):
                break
            data = cells(plan.end)
            s["x"] = data.wrapped(at_time(s["x"].T, plan.end))[:3].T
            refinement = refine_wakes(data, s, self.accuracy, self.p, plan.slide)
            if refinement is None and plan.slide is STILL:
                break
            if refined := leaning(data, refinement, plan.slide):
                return plan, refined
        return plan, None

    def record(self, stretches: np.ndarray, t: float) -> None:
        """Up to the time t."""
        s = np.concatenate([self.past, stretches[stretches["power"] > 0]])
        self.past = (
            thinned(s[s["end"] <= t], t, self.widths.max(), self.accuracy, self.p) if len(s) else s
        )

    def recall(self, t: float) -> None:
        """For a restart, take up the wake of the paths' past, as far as they have one."""
        for beam, name in self.beams:
            with suppress(ValueError, IndexError), np.errstate(all="ignore"):
                if t > 0:
                    self.record(self._stretches(beam, name, (0.0, t)), t)


def evenly(start: float, end: float, length: float) -> float:
    """The end of the first of equal slabs, each at most a little longer than a length."""
    count = np.ceil((end - start) / length - 0.15)
    return end if count <= 1 else start + (end - start) / count


def too_many_pulses(ripple: float) -> LimitError:
    return LimitError(
        f"More than {_MOST_PULSES:,.0f} pulses would have to be followed one by one, since their "
        f"ripple is about {ripple:.1g} of the solution. An accuracy above that can be reached. To "
        "see the ripple, restart from such a run for a few pulses."
    )
