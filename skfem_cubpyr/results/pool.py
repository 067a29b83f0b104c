"""The size of a melt pool."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._runtime.mpi import gathered, together
from ..fields.field import Field
from ..fields.isosurface import hot_region
from ..sources.beams import Beam, aim_of, frame_of, power_of
from ..sources.paths import factor_of, places

_FAR_BELOW = 1e6  # for a level below the bounds, which no dip between the nodes may pass


class Pool(NamedTuple):
    """The extents and the volume of what is hotter than some temperature; zero if nothing is."""

    length: float
    width: float
    depth: float
    volume: float


def directions_of(beam: Beam, t: float, since: float) -> tuple[np.ndarray, np.ndarray]:
    """The direction in which a beam has last travelled while it was on, and its aim then."""
    lags = (t - since) * np.geomspace(1e-6, 1 - 1e-6, 1000)
    past = t - lags
    moves = places(beam.path, past) - places(beam.path, past - lags[0] / 2)
    is_on = power_of(beam, past) * factor_of(beam.path, past) != 0
    last = np.argmax(moves.any(axis=0) & is_on)
    ahead, _, down = frame_of(aim_of(beam, past[[last]]), moves[:, [last]])
    return ahead.ravel(), down.ravel()


def pool_axes(along: ArrayLike, down: ArrayLike) -> np.ndarray:
    """Unit vectors for length, width and depth. ``along`` may bring a ``down`` of its own."""
    given = np.asarray(along, dtype=float)
    if given.shape not in ((3,), (2, 3)) or not np.isfinite(given).all():
        raise ValueError(
            f"along must be a vector (x, y, z), or two, for length and depth, not {along!r}."
        )
    travel, down = given if given.ndim == 2 else (given, np.asarray(down, dtype=float))
    across = np.cross(down, travel)
    if not np.linalg.norm(across) > 1e-6 * np.linalg.norm(down) * np.linalg.norm(travel):
        raise ValueError(
            f"The pool's length, along {travel.tolist()}, needs another direction than its depth, "
            f"along {down.tolist()}. Give both, as in along=[(0, 0, 1), (1, 0, 0)]."
        )
    axes = np.array([travel, across, np.cross(travel, across)])
    return axes / np.linalg.norm(axes, axis=1)[:, None]


def measure_pool(field: Field, t: float, temperature: float, axes: np.ndarray) -> Pool:
    if not np.isfinite(temperature):
        raise ValueError(f"temperature must be a finite number, not {temperature}.")
    if temperature >= field.bounds[1]:
        return Pool(0.0, 0.0, 0.0, 0.0)
    level = temperature
    if temperature < field.bounds[0]:
        level -= _FAR_BELOW * (1 + abs(temperature))
    with together(field.comm):
        mine = hot_region(field, t, level, axes)
    lows, highs, volumes = zip(*gathered(field.comm, mine), strict=True)
    length, width, depth = (np.max(highs, axis=0) - np.min(lows, axis=0)).clip(0).tolist()
    return Pool(length, width, depth, sum(volumes))
