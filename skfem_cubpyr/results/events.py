"""Each time that a point passes a temperature, and the table that ExaCA makes grains from."""

import numpy as np

from ..fields.timelines import Intervals, Timelines

# An array of crossings has a column for each, with these rows. JUMP is NaN within a slab.
LEVEL, PLACE, TIME, RISES, RATE, JUMP = range(6)
NO_CROSSINGS = np.zeros((6, 0))
_SLIGHT = 0.1  # of the range: a smaller jump between two slabs comes of a new mesh


def crossings_in(intervals: Intervals, level: float) -> np.ndarray:
    """The crossings of a level. A point that enters the material hotter rises then."""
    before, after = intervals.u
    found = intervals.only(intervals.crosses(level) | (np.isnan(before) & (after > level)))
    (start, end), (before, after) = found.t, found.u
    time = start + (end - start) * np.nan_to_num((level - before) / (after - before))
    rate = found.rate[found.nearer(level)]
    jump = np.where(start == end, abs(after - before), np.nan)
    return np.array(np.broadcast_arrays(level, found.places, time, after > level, rate, jump))


def completed(crossings: np.ndarray, timelines: Timelines) -> np.ndarray:
    """The crossings with better rates for the falls, and each jump as a share of the range."""
    crossings = crossings.copy()
    falls = np.flatnonzero(crossings[RISES] == 0)
    places, times, rates = crossings[[PLACE, TIME, RATE]][:, falls]
    crossings[RATE, falls] = timelines.mean_rates(places.astype(int), times, rates)
    crossings[JUMP] /= np.fmax.reduce(timelines.peak) - np.fmin.reduce(timelines.last) or 1
    return crossings


def _real(crossings: np.ndarray) -> np.ndarray:
    """The crossings in order, but for those that a new mesh undoes by a jump against the rate."""
    is_smooth = np.isnan(crossings[JUMP])
    crossings = crossings[:, np.lexsort([is_smooth, crossings[TIME], crossings[PLACE]])]
    _, place, _, rises, rate, jump = crossings
    undoes = (jump < _SLIGHT) & ((rate > 0) != rises)
    is_kept = np.ones(len(place), bool)
    for k in np.flatnonzero(undoes[1:] & (place[1:] == place[:-1])):
        is_kept[k : k + 2] &= not is_kept[k]
    return crossings[:, is_kept]


def event_table(crossings: np.ndarray, level: float, x: np.ndarray) -> np.ndarray:
    """A row x, y, z, tm, tl, cr for each time that one of the points ``(3, n)`` has melted."""
    _, place, time, rises, rate, _ = _real(crossings[:, crossings[LEVEL] == level])
    if not len(place):
        raise ValueError(
            f"No point has been hotter than {level:g}, so there is no event to save. Check the "
            "temperature, and that the points reach into the pool."
        )
    meltings = np.flatnonzero(rises)
    has_frozen = np.append((place[1:] == place[:-1]) & (rises[1:] == 0), False)[meltings]
    if not has_frozen.all():
        raise ValueError(
            f"{np.count_nonzero(~has_frozen)} points are still hotter than {level:g}, and ExaCA "
            "would take them for never melted. March on until all has frozen, and add those slabs."
        )
    places, freezings = x[:, place[meltings].astype(int)], meltings + 1
    return np.transpose([*places, time[meltings], time[freezings], abs(rate[freezings])])


def check_grid(x: np.ndarray) -> None:
    """Refuse points that are not those of a grid of cubes, which are ExaCA's cells."""
    offsets = x - x.min(axis=1, keepdims=True)
    gaps = np.diff(np.sort(offsets), axis=1)
    gaps = gaps[gaps > 1e-6 * offsets.max()]
    spacing = gaps.mean() if len(gaps) else 1.0
    is_even = np.allclose(gaps, spacing, rtol=1e-3, atol=0)
    if not is_even or np.unique(np.rint(offsets / spacing), axis=1).size < x.size:
        raise ValueError(
            "ExaCA needs the points of a grid, each once, with one spacing h along x, y and z. "
            "Make the history with such points, as in h * np.mgrid[0:200, -20:21, -20:1]."
        )
