"""The way of a beam: straight pieces as a machine has them, or any function of time."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._runtime.checks import along, positive_number
from .._runtime.settings import real_array
from .._runtime.support import uneven_times
from .._runtime.types import FilePath
from ..formats.opening import reading
from ..formats.scan_paths import LAYOUTS, read_pieces
from ..topology.mesh_data import ROUNDING

Path = Callable[[np.ndarray], ArrayLike]
MOST_SAMPLES = 1 << 20


class ScanPath:
    """Straight pieces, which serve wherever a path does.

    Parameters
    ----------
    times
        When each point is reached; a repeated time is a jump. Outside them, the beam is off.
    points
        Their places, ``(3, n)``.
    power
        A factor on the beam's power: one number, or one for each of the n − 1 pieces.

    Examples
    --------
    >>> path = ScanPath([0, 1, 2], [[0, 4, 4], [0, 0, 2], [0, 0, 0]], power=[1, 0])
    >>> path(0.5), path.factor([0.5, 1.5, 2.5])
    (array([2., 0., 0.]), array([1., 0., 0.]))
    """

    def __init__(self, times: ArrayLike, points: ArrayLike, power: ArrayLike = 1.0) -> None:
        self.times = np.array(real_array(times, "times"))
        self.points = np.array(real_array(points, "points"), order="C")
        factors = real_array(power, "power")
        count = self.times.size
        if self.times.ndim != 1 or count < 2 or self.points.shape != (3, count):
            raise ValueError(
                "A path needs n times, two or more, and points of the shape (3, n); these have the "
                f"shapes {self.times.shape} and {self.points.shape}."
            )
        if factors.shape not in ((), (count - 1,)):
            raise ValueError(
                f"power must be one number, or one for each of the {count - 1} pieces."
            )
        if not all(np.isfinite(given).all() for given in (self.times, self.points, factors)):
            raise ValueError("The times, points and power of a path must be finite.")
        if (backwards := np.diff(self.times) < 0).any():
            i = int(backwards.argmax()) + 1
            raise ValueError(f"times must not run backwards, as they do at times[{i}].")
        self._factors = np.pad(np.broadcast_to(factors, count - 1), 1)
        self.power = self._factors[1:-1]

    @classmethod
    def read(
        cls,
        file: FilePath,
        unit: float | None = None,
        *,
        layout: str | None = None,
        speed_unit: float | None = None,
    ) -> "ScanPath":
        """The path in a file, in metres and seconds. A header's names and units count.

        Parameters
        ----------
        unit, speed_unit
            The file's unit of length in metres, and of speed in m/s. By default they are those that
            the header names, as in ``X(mm)``, and else the program's.
        layout
            The program whose file it is, where that is not certain: ``"3dthesis"``,
            ``"additivefoam"``, ``"adamantine"`` or ``"gamma"``.
        """
        if unit is not None:
            unit = positive_number(unit, "unit")
        if speed_unit is not None:
            speed_unit = positive_number(speed_unit, "speed_unit")
        if layout is not None and str(layout).lower() not in LAYOUTS:
            raise ValueError(f"layout must be one of {list(LAYOUTS)}, not {layout!r}.")
        with reading(file, "path") as opened:
            return cls(*read_pieces(opened, layout and layout.lower(), unit, speed_unit))

    @classmethod
    def hatch(
        cls,
        x: tuple[float, float],
        y: tuple[float, float],
        spacing: float,
        speed: float,
        *,
        z: float = 0.0,
        pause: float = 0.0,
        start: float = 0.0,
        degrees: float = 0.0,
    ) -> "ScanPath":
        """A serpentine over the rectangle of the ranges ``x`` and ``y``, from the time ``start``.

        Its tracks lie ``spacing`` apart, along x or turned from it by ``degrees``. Between two, the
        beam is off for the time ``pause``.

        >>> ScanPath.hatch((0, 4), (0, 2), spacing=1, speed=2, pause=0.5).times
        array([0. , 2. , 2.5, 4.5, 5. , 7. ])
        """
        box = real_array([x, y], "x and y")
        if box.shape != (2, 2) or not (box[:, 0] <= box[:, 1]).all() or not pause >= 0:
            raise ValueError("x and y must be ranges (low, high), and pause must not be negative.")
        if not np.isfinite([*box.flat, degrees]).all():
            raise ValueError("x, y and degrees must be finite.")
        ends = _tracks(box, positive_number(spacing, "spacing"), np.radians(degrees))
        if not ends.size:
            raise ValueError("No track fits into that rectangle; check x, y and spacing.")
        ends[:, 1::2] = ends[:, 1::2, ::-1]
        points = ends.reshape(2, -1)
        on = np.arange(points.shape[1] - 1) % 2 == 0
        lengths = np.linalg.norm(np.diff(points), axis=0)
        durations = np.where(on, lengths / positive_number(speed, "speed"), pause)
        times = start + np.append(0, durations.cumsum())
        return cls(times, np.vstack([points, np.full(len(times), z)]), 1.0 * on)

    _argument = "t"

    def __call__(self, t: ArrayLike) -> np.ndarray:
        """The place ``(3, ...)`` at some times."""
        return np.array([np.interp(np.asarray(t, float), self.times, row) for row in self.points])

    def factor(self, t: ArrayLike) -> np.ndarray:
        """The factor on the beam's power at some times."""
        return self._factors[np.searchsorted(self.times, np.asarray(t, float), "right")]

    def __repr__(self) -> str:
        return (
            f"<ScanPath: {len(self.power):,} pieces, t = {self.times[0]:g} to {self.times[-1]:g}>"
        )


def _tracks(box: np.ndarray, spacing: float, angle: float) -> np.ndarray:
    """The ends ``(2, n, 2)`` of parallel lines within a rectangle, given by two ranges."""
    ahead = np.round([np.cos(angle), np.sin(angle)], 15)
    aside = np.array([-ahead[1], ahead[0]])
    first, last = np.sort(aside[:, None] * box).sum(axis=0)
    count = int((last - first) / spacing + 1e-9) + 1
    if count > MOST_SAMPLES:
        raise ValueError(f"That spacing makes {count:,} tracks; check its unit.")
    feet = aside[:, None] * (first + spacing * np.arange(count))
    crossings = np.sort([(box[i] - feet[i, :, None]) / ahead[i] for i in np.flatnonzero(ahead)])
    within = np.transpose([crossings[..., 0].max(axis=0), crossings[..., 1].min(axis=0)])
    ends = feet[:, :, None] + ahead[:, None, None] * within
    return ends[:, within[:, 1] - within[:, 0] > 1e-9 * spacing]


def places(path: Path, t: np.ndarray) -> np.ndarray:
    """Any path at some times, ``(3, ...)``."""
    return np.array(np.broadcast_arrays(t, *along(path, t))[1:], dtype=float)


def factor_of(path: Path, t: np.ndarray) -> np.ndarray:
    """The factor of any path on its beam's power."""
    return path.factor(t) if isinstance(path, ScanPath) else np.ones((1,) * np.ndim(t))


def knots_of(path: Path, span: tuple[float, float]) -> np.ndarray:
    """The times inside a span at which the pieces of a `ScanPath` meet."""
    if not isinstance(path, ScanPath):
        return np.zeros(0)
    first = np.searchsorted(path.times, span[0], "right")
    return np.unique(path.times[first : np.searchsorted(path.times, span[1])])


def pieces_of(path: Path, span: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """The times that bound any path's pieces within a span, and each piece's factor."""
    times = np.concatenate([span[:1], knots_of(path, span), span[1:]])
    return times, np.broadcast_to(factor_of(path, (times[1:] + times[:-1]) / 2), len(times) - 1)


def sampled(
    curve: Callable[[np.ndarray], np.ndarray], t: np.ndarray, spacing: float
) -> tuple[np.ndarray, np.ndarray]:
    """These times and more, and a curve's points there, at most so far apart but for its jumps."""
    x = curve(t)
    instant = 1e-11 * (t[-1] - t[0]) + ROUNDING * abs(t).max()
    while len(t) < MOST_SAMPLES:
        wide = (np.linalg.norm(np.diff(x), axis=0) > spacing) & (np.diff(t) > instant)
        after = np.flatnonzero(wide) + 1
        if not len(after):
            break
        halfway = (t[after - 1] + t[after]) / 2
        t, x = np.insert(t, after, halfway), np.insert(x, after, curve(halfway), axis=1)
    return t, x


def first_samples(path: Path, span: tuple[float, float]) -> np.ndarray:
    """Times just inside a span that show all pieces of a `ScanPath`, or a function's outline."""
    knots = knots_of(path, span)
    instant = 1e-12 * (span[1] - span[0]) + ROUNDING * max(map(abs, span)) / 4
    t = np.concatenate([uneven_times(span, 256), knots - instant, knots + instant])
    return np.unique(np.clip(t, span[0] + instant, span[1] - instant))


def bends(t: np.ndarray, x: np.ndarray, tolerance: float) -> np.ndarray:
    """Those of a curve's times between which it is so near to an even, straight motion.

    This is the method of Ramer, Douglas and Peucker, for all stretches at once.
    """
    kept = np.array([0, len(t) - 1])
    while True:
        gaps = np.linalg.norm([row - np.interp(t, t[kept], row[kept]) for row in x], axis=0)
        stretch = np.searchsorted(kept[:-1], np.arange(len(t)), "right") - 1
        # Of gaps that are nearly the widest, the middle one keeps a long zigzag's rounds few.
        wide = (gaps > tolerance) & (gaps >= 0.999 * np.maximum.reduceat(gaps, kept[:-1])[stretch])
        _, first, count = np.unique(stretch[wide], return_index=True, return_counts=True)
        if not len(first):
            return t[kept[1:-1]]
        kept = np.union1d(kept, np.flatnonzero(wide)[first + count // 2])
