"""Cut a march into *stretches*, in which no datum switches and no beam jumps or turns a corner."""

import numpy as np

from ..inputs.switches import Span
from ..meshing.solid import Solid
from .beams import Track
from .timetable import Timetable

_SLACK = 1e-7  # of a stretch: breaks that are closer are one, which the searches found twice


class Stretches:
    """Those on one 3D mesh from the time t on. The present one has the beams that are ``lit``."""

    def __init__(self, timetable: Timetable, base: Solid, t: float, walls_stay: bool) -> None:
        self.base, self.walls_stay = base, walls_stay
        self.start = self.end = t
        self.ends_in_jump = True  # the start counts as one
        self.tracks: list[Track] = []
        self.lit: list[Track] = []
        self.adopt(timetable)

    def adopt(self, timetable: Timetable) -> None:
        """Go on with data that may have changed."""
        self.timetable, self.cuts = timetable, np.zeros(0)
        known = {id(track.beam): track for track in self.tracks}
        self.tracks = [
            known.get(key) or Track(beam, self.base, wall if self.walls_stay else None)
            for key, (beam, wall) in timetable.beams.items()
        ]

    def _plan(self, span: Span) -> None:
        """End the stretch at the span's end, or at the first break of a beam."""
        self.lit = [track for track in self.tracks if track.is_lit(span)]
        breaks = [(span[1], False), *(track.next_break(span) for track in self.lit)]
        slack = _SLACK * (span[1] - span[0])
        self.end = min(t if t < span[1] - slack else span[1] for t, _ in breaks)
        self.ends_in_jump = any(jumps for t, jumps in breaks if t <= self.end + slack)

    def advance(self, t: float, until: float) -> bool:
        """Go on to the time t, and look ahead ``until`` another; returns whether data jump at t."""
        is_stale, is_over = not (self.cuts > t).any(), t >= self.end
        if is_stale:
            self.cuts = self.timetable.switches((t, until))
        ahead = t, float(self.cuts[self.cuts > t][0])
        jumps = False
        if is_over:
            jumps = self.ends_in_jump or self.timetable.jumps_between((self.start, t), ahead)
            self.start = t
        if is_over or is_stale:
            self._plan(ahead)
        return jumps
