"""Data that switch on and off."""

import numbers
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._runtime.checks import positive_number
from .._runtime.kinds import check_kind
from .._runtime.types import Scalar
from ..geometry.patches import gauss, lagrange

MOST_PULSES = 128  # in a slab, beyond which no cell is short enough to tell them apart
_COUNTLESS = 4096  # so many that the place of one within its period does not matter
MOST_CUTS = 200_000


@dataclass(frozen=True)
class Pulses:
    """A train of pulses, to pass as a beam's ``power`` or as a datum.

    From ``start`` on, it is ``height`` for the first ``duration`` of each ``period``, and else 0.
    As a source or a flux, it delivers exactly its heat however many pulses a step holds, and
    ``height`` may be a function of x.

    Examples
    --------
    >>> Pulses(period=1.0, duration=0.25, height=8.0)([-0.9, 0.1, 0.5, 1.1])
    array([0., 8., 0., 8.])
    """

    period: float
    duration: float
    height: Scalar = 1.0
    start: float = 0.0
    _argument = "t"

    def __post_init__(self) -> None:
        check_kind("height", self.height, "x")
        if positive_number(self.duration, "duration") > positive_number(self.period, "period"):
            raise ValueError(f"A pulse of {self.duration} does not fit a period of {self.period}.")
        for name in ("start",) if callable(self.height) else ("start", "height"):
            value = getattr(self, name)
            if not (isinstance(value, numbers.Real) and np.isfinite(float(value))):
                raise ValueError(f"{name} must be a finite number, not {value!r}.")

    def __call__(self, t: ArrayLike) -> np.ndarray:
        """The values at some times."""
        if callable(self.height):
            raise TypeError("Pulses whose height is a function of x serve only as a datum.")
        return self.height * is_on(self, np.asarray(t, dtype=float))


def is_on(pulses: Pulses, t: np.ndarray) -> np.ndarray:
    since = t - pulses.start
    return (since >= 0) & (since % pulses.period < pulses.duration)


def _time_on(pulses: Pulses, times: np.ndarray) -> np.ndarray:
    """How long a train is on between each of some times and the next."""
    whole, phase = np.divmod(np.maximum(times - pulses.start, 0), pulses.period)
    return np.diff(whole) * pulses.duration + np.diff(np.minimum(phase, pulses.duration))


def switches_of(pulses: Pulses, span: tuple[float, float]) -> np.ndarray:
    """The times inside a span at which a pulse begins or ends."""
    first, last = (max((t - pulses.start) // pulses.period, 0) for t in span)
    rises = pulses.start + pulses.period * np.arange(first, last + 1)
    times = np.union1d(rises, rises + pulses.duration)
    return times[(times > span[0]) & (times < span[1])]


class Schedule(NamedTuple):
    """A factor on one slab, which has a height before each of its cuts and one after the last."""

    cuts: np.ndarray
    heights: np.ndarray

    def __call__(self, t: np.ndarray) -> np.ndarray:
        return self.heights[np.searchsorted(self.cuts, t)] if len(self.cuts) else self.heights[0]


def schedule_of(
    pulses: Pulses | None, span: tuple[float, float], cuts: np.ndarray, apart: bool = False
) -> Schedule:
    """The share of the time that a train is on, between some ``cuts`` and its own.

    Many pulses count by their mean, unless they land ``apart`` from each other.
    """
    if pulses is None:
        return Schedule(cuts, np.ones(len(cuts) + 1))
    count = (span[1] - max(span[0], pulses.start)) / pulses.period
    if count <= (MOST_CUTS if apart else MOST_PULSES):
        cuts = np.union1d(cuts, switches_of(pulses, span))
    elif pulses.start > span[0]:
        cuts = np.union1d(cuts, pulses.start)
    if MOST_PULSES < count <= _COUNTLESS and not apart:
        # A mean over whole periods with their pulses in the middle shifts no heat in time.
        gap = pulses.start - (pulses.period - pulses.duration) / 2
        periods = (np.concatenate([span, cuts]) - gap) / pulses.period
        gaps = gap + pulses.period * np.append(np.floor(periods), np.ceil(periods))
        cuts = np.union1d(cuts, gaps[(gaps > max(span[0], pulses.start)) & (gaps < span[1])])
    times = np.concatenate([span[:1], cuts, span[1:]])
    shares = _time_on(pulses, times) / np.diff(times)
    rounding = 4 * np.spacing(max(map(abs, (*span, pulses.start)))) / np.diff(times)
    return Schedule(cuts, np.where(shares > rounding, shares, 0))


def pulse_clock(pulses: Pulses, span: tuple[float, float], n: int) -> np.ndarray:
    """Values at n Gauss times of a step that integrate polynomials as a train of height 1 does."""
    cuts, heights = schedule_of(pulses, span, np.zeros(0))
    edges = (np.concatenate([span[:1], cuts, span[1:]]) - span[0]) / (span[1] - span[0])
    z, w = gauss(0, n)
    s = edges[:-1, None] + np.diff(edges)[:, None] * z
    return heights * np.diff(edges) @ (w @ lagrange(z, s)) / w
