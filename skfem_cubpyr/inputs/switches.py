"""Search a user's function for the times at which it jumps."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from .._runtime.mpi import Communicator, gathered
from .._runtime.support import uneven_times
from ..topology.mesh_data import ROUNDING

Span = tuple[float, float]
# Of times ``(m, 1)`` or ``(m, n)`` and the numbers of n places; gives ``(m, n)``.
Probe = Callable[[np.ndarray, np.ndarray], np.ndarray]
_TIMES, _TIMES_AT_PLACES = 8192, 512
_FIRST_SEARCH, _MOST_EVALUATIONS = 1 << 18, 1 << 22
_MOST_JUMPS = 1 << 16
_MOST_BENDS = 32
FEW_KINKS = 32  # in a span; more are those of a table that samples a smooth function


def just_inside(times: np.ndarray | float, span: tuple[float, float]) -> np.ndarray:
    """Times of a slab, kept off its ends, where data that switch belong to its neighbour."""
    start, end = span
    margin = min(1e-12 * (end - start) + ROUNDING * max(abs(start), abs(end)), (end - start) / 4)
    return np.clip(times, start + margin, end - margin)


def _jumps(probe: Probe, places: np.ndarray, span: Span, count: int) -> np.ndarray:
    """The times of jumps, once for each place; if they are too many, only roughly."""
    t = just_inside(uneven_times(span, count), span)
    seen = probe(t[:, None], places)
    steps = abs(np.diff(seen, axis=0))
    beside = np.pad(steps, [(1, 1), (0, 0)], constant_values=np.inf)
    least = 1e-3 * abs(seen).mean(axis=0)  # beside a brief peak, low pulses may hold much heat
    abrupt = steps > np.maximum(4 * np.minimum(beside[2:], beside[:-2]), least)
    i, place = np.nonzero(abrupt)
    low, high, height = t[i], t[i + 1], steps[i, place]
    for _ in range(12):
        if not 0 < len(place) <= 4 * _MOST_JUMPS:
            break
        grid = np.linspace(low, high, 9)
        steps = abs(np.diff(probe(grid, places[place]), axis=0))
        stays = np.flatnonzero(steps.max(axis=0) > height / 3)
        i = steps.argmax(axis=0)[stays]
        low, high, height, place = grid[i, stays], grid[i + 1, stays], height[stays], place[stays]
    return high


class Search:
    """Samples a function until its shortest pulse is longer than the gaps between the samples.

    The first search is the closest, and later ones are as close as the pulses so far have needed.
    """

    def __init__(self) -> None:
        self.shortest, self.is_first = np.inf, True

    def switches(
        self, probe: Probe, count: int, span: Span, comm: Communicator | None
    ) -> tuple[np.ndarray, bool]:
        """The times at which it jumps in two of ``count`` places, and whether those are all."""
        length, most = span[1] - span[0], max(gathered(comm, max(count, 1)))
        times = _TIMES if most == 1 else _TIMES_AT_PLACES
        if self.is_first:
            times = max(times, _FIRST_SEARCH // most)
            self.is_first = False
        most_times = _MOST_EVALUATIONS // most
        slack = 1e-9 * length
        while True:
            times = max(times, min(int(2 * length / self.shortest), most_times))
            mine = _jumps(probe, np.arange(count), span, times) if count else np.zeros(0)
            votes = mine.repeat(2) if most == 1 else mine  # a lone place needs no second
            found = np.sort(np.concatenate(gathered(comm, votes)))
            found = found[1:][np.diff(found) < slack]
            found = found[np.diff(found, prepend=-np.inf) >= slack]
            found = found[(found > span[0] + slack) & (found < span[1] - slack)]
            gap = np.diff(found).min(initial=np.inf)
            self.shortest = min(self.shortest, gap)
            settled = 1.5 * length / times <= self.shortest and len(mine) <= 4 * _MOST_JUMPS
            settled = all(gathered(comm, settled))
            if settled or len(found) > _MOST_JUMPS or times >= most_times:
                return found if settled or len(found) <= _MOST_BENDS else found[:0], settled
            times = min(2 * times, most_times)


def with_bends(f: Callable[[np.ndarray], np.ndarray], span: Span, jumps: np.ndarray) -> np.ndarray:
    """The jumps and more times, between which a function of time is nearly linear."""
    t = just_inside(np.linspace(*span, _TIMES), span)
    seen = np.broadcast_to(f(t), t.shape)
    found = list(jumps)
    pending = list(pairwise([0, *np.searchsorted(t, jumps), len(t)]))
    while pending and len(found) < len(jumps) + _MOST_BENDS:
        a, b = pending.pop(0)
        if b - a > 4:
            chord = np.linspace(seen[a], seen[b - 1], b - a)
            if abs(seen[a:b] - chord).max() * (b - a) > 0.05 * abs(seen).sum():
                halfway = (a + b) // 2
                found.append(t[halfway])
                pending += [(a, halfway), (halfway, b)]
    return np.sort(found)
