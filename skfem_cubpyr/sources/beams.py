"""A laser or a torch as a datum."""

import numbers
from collections.abc import Callable
from copy import copy
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from .._runtime.checks import along, positive_number
from .._runtime.kinds import check_kind
from .paths import Path, ScanPath, factor_of, places
from .profiles import GivenProfile, Profile
from .pulses import Pulses

_DOWN = (0.0, 0.0, -1.0)
_Power = float | Pulses | Callable[[np.ndarray], ArrayLike]
_Absorptivity = float | Callable[[ArrayLike], np.ndarray]  # a TemperatureDependent


class Beam:
    """A datum that is a power times a profile, in a frame that goes along a path."""

    path: Path
    power: _Power
    depth: float | None
    direction: ArrayLike | Path | None
    normalised: bool
    absorptivity: _Absorptivity
    _argument = "x"

    def _check(self, *lengths: str) -> None:
        if not callable(self.path):
            raise TypeError("path must be a function of t that gives (x, y, z).")
        for name in ("path", "power", "direction"):
            check_kind(name, getattr(self, name), "t")
        for name in lengths:
            positive_number(getattr(self, name), name)
        if self.depth is not None:
            positive_number(self.depth, "depth")
        if isinstance(self.power, Pulses) or not callable(self.power):
            power_of(self, np.zeros(1))
        if not callable(self.direction):
            aim_of(self, np.zeros(1))
        share = self.absorptivity
        is_law = getattr(share, "_argument", None) == "the temperature"
        if not (is_law or (isinstance(share, numbers.Real) and 0 <= float(share) <= 1)):
            raise ValueError(
                "absorptivity must be a number from 0 to 1 or a TemperatureDependent, not "
                f"{share!r}."
            )

    @cached_property
    def _incident(self) -> "Beam":
        beam = copy(self)
        vars(beam)["absorptivity"] = 1.0
        return beam

    @cached_property
    def _travel(self) -> Callable[[np.ndarray], np.ndarray]:
        """The direction of travel by time. Where a `ScanPath` stops, its last line counts."""
        path = self.path
        if not isinstance(path, ScanPath):
            return partial(_velocity, path)
        moves = np.diff(path.points)
        lines = np.flatnonzero(moves.any(axis=0) & (np.diff(path.times) > 0))
        lines = lines if len(lines) else np.zeros(1, int)
        moves, turns = moves[:, lines], path.times[lines[1:]]
        return lambda t: moves[:, np.searchsorted(turns, t, "right")]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        x = np.asarray(x, dtype=float)
        power = absorbed_share(self) * power_of(self, x[3])
        return power * factor_of(self.path, x[3]) * profile_of(self, x)


@dataclass(frozen=True)
class GaussianBeam(Beam):
    """A moving Gaussian spot, to pass as a ``neumann`` flux, or with ``depth`` as a ``source``.

    Parameters
    ----------
    path
        The centre: a `ScanPath`, or a function that gives ``(3, ...)`` for an array of times.
    power
        A number, `Pulses`, or a function of t.
    radius
        Where the intensity has fallen to 1/e².
    depth
        Without it, the beam is a flux. Of the walls that a ray crosses, the one nearest the path's
        point is lit, and an inclined wall gets the flux times the cosine. With it, the beam is a
        source that falls off along its direction with this standard deviation, and puts ``power``
        into the half-space on either side of the centre.
    direction
        A vector, or a function of t that gives one. By default the beam shines along z.
    normalised
        Scale the beam so that exactly ``power`` enters the part, whatever its shape.
    absorptivity
        The share of ``power`` that is absorbed: a number, or in `Heat` a `TemperatureDependent`.

    Examples
    --------
    >>> beam = GaussianBeam(lambda t: (t, 0, 0), power=np.pi, radius=1.0)
    >>> float(beam(np.array([2.0, 0, 0, 2.0])))
    2.0
    """

    path: Path
    power: _Power
    radius: float
    depth: float | None = None
    direction: ArrayLike | Path | None = None
    _: KW_ONLY
    normalised: bool = False
    absorptivity: _Absorptivity = 1.0

    def __post_init__(self) -> None:
        self._check("radius")


@dataclass(frozen=True)
class GoldakSource(Beam):
    """Goldak's double ellipsoid, to pass as a ``source``. It turns along the travel.

    ``front``, ``rear``, ``width`` and ``depth`` are its semi-axes, where the intensity has fallen
    to 1/e³. The two halves share the power as their lengths do, so they meet without a jump.
    `GaussianBeam` describes the other arguments.
    """

    path: Path
    power: _Power
    front: float
    rear: float
    width: float
    depth: float
    direction: ArrayLike | Path = _DOWN
    _: KW_ONLY
    normalised: bool = False
    absorptivity: _Absorptivity = 1.0

    def __post_init__(self) -> None:
        self._check("front", "rear", "width", "depth")


@dataclass(frozen=True, eq=False)
class ShapedBeam(Beam):
    """A spot of any shape, such as a top hat or a ring. It turns along the travel.

    `GaussianBeam` describes the other arguments.

    Parameters
    ----------
    radius
        Where the spot ends.
    profile
        The intensity, in any unit, since it is scaled to carry ``power``. By default it is even on
        the disc. A function of ``(along, across)``, in radii, holds on the disc. A 2D array
        ``profile[along, across]`` has the pixels of the square around the disc. ``along`` grows
        ahead, and ``across`` to the left as the beam sees it.

    Examples
    --------
    >>> ring = ShapedBeam(lambda t: (t, 0, 0), 3 * np.pi, 2.0, lambda a, b: np.hypot(a, b) > 0.5)
    >>> ring(np.array([[0.5, 1.5, 2.5], [0, 0, 0], [0, 0, 0], [0, 0, 0]]))
    array([0., 1., 0.])
    """

    path: Path
    power: _Power
    radius: float
    profile: GivenProfile = None
    depth: float | None = None
    direction: ArrayLike | Path | None = None
    _: KW_ONLY
    normalised: bool = False
    absorptivity: _Absorptivity = 1.0
    _profile: Profile = field(init=False, repr=False)

    def __post_init__(self) -> None:
        self._check("radius")
        object.__setattr__(self, "_profile", Profile(self.profile))


def incident(beam: Beam) -> Beam:
    """The beam with an absorptivity of 1: one object for all calls, as beams go by identity."""
    return beam._incident


def absorbed_share(beam: Beam) -> float:
    if callable(beam.absorptivity):
        raise TypeError(
            "This beam's absorptivity depends on the temperature, so it serves only as a source or "
            "a flux of Heat. In a form, leave absorptivity out and write a(w.u) * w.beam * v."
        )
    return beam.absorptivity


def _velocity(path: Path, t: np.ndarray) -> np.ndarray:
    later = t + 1e-8 * abs(t) + 1e-11
    return (places(path, later) - places(path, t)) / (later - t)


def _heading(beam: Beam, t: np.ndarray) -> np.ndarray | None:
    """The way ahead, if that matters; with ones in its shape if it is the same at all times."""
    is_shaped = isinstance(beam, ShapedBeam) and beam.profile is not None
    if not (is_shaped or isinstance(beam, GoldakSource)) or not t.size:
        return None
    heading = beam._travel(t)
    first = heading.reshape(3, -1)[:, 0].reshape(3, *(1,) * t.ndim)
    return first if abs(heading - first).max() <= 1e-5 * abs(first).max() else heading


def spreads_of(beam: Beam) -> tuple[float, float, float, float]:
    """The standard deviations ahead, behind, aside and in depth; a flux has ∞ for the last."""
    if isinstance(beam, GoldakSource):
        root = np.sqrt(6)
        return beam.front / root, beam.rear / root, beam.width / root, beam.depth / root
    assert isinstance(beam, (GaussianBeam, ShapedBeam))
    return beam.radius / 2, beam.radius / 2, beam.radius / 2, beam.depth or np.inf


def fill_of(beam: Beam) -> float:
    """About the share of its spot that it lights, which is small for a thin ring."""
    return beam._profile.fill if isinstance(beam, ShapedBeam) else 1.0


def coordinates_of(beam: Beam, x: np.ndarray) -> list[np.ndarray]:
    """The coordinates of points ``(4, ...)`` in the beam's frame, in standard deviations."""
    front, rear, width, depth = spreads_of(beam)
    offsets = [row - centre for row, centre in zip(x, along(beam.path, x[3]), strict=False)]
    frame = frame_of(aim_of(beam, x[3]), _heading(beam, x[3]))
    ahead, aside, *down = (
        np.asarray(sum(e * offset for e, offset in zip(axis, offsets, strict=True) if e.any()))
        for axis in (frame if depth < np.inf else frame[:2])
    )
    length = front if front == rear else np.where(ahead > 0, front, rear)
    return [ahead / length, aside / width, *(row / depth for row in down)]


def profile_of(beam: Beam, x: np.ndarray) -> np.ndarray:
    """The beam's intensity at points ``(4, ...)``, for a power of 1."""
    front, rear, width, depth = spreads_of(beam)
    ahead, aside, *down = coordinates_of(beam, x)
    thickness = np.sqrt(np.pi / 2) * depth if down else 1.0
    if isinstance(beam, ShapedBeam):
        values = beam._profile(ahead / 2, -aside / 2) / (beam.radius**2 * thickness)
        return values * np.exp(-0.5 * down[0] ** 2) if down else values
    extent = np.pi * (front + rear) * width * thickness
    return np.exp(-0.5 * sum(np.square(row) for row in (ahead, aside, *down))) / extent


def aim_of(beam: Beam, t: np.ndarray) -> np.ndarray:
    """The unit direction ``(3, ...)``, with ones in its shape if it is fixed."""
    given = _DOWN if beam.direction is None else beam.direction
    try:
        if callable(given):
            aim = places(given, t)
        else:
            aim = np.array(given, dtype=float).reshape(3, *(1,) * np.ndim(t))
    except (TypeError, ValueError) as error:
        raise ValueError(
            "direction must be (x, y, z), or a function of t that gives it."
        ) from error
    length = np.linalg.norm(aim, axis=0)
    if not (np.isfinite(length) & (length > 0)).all():
        raise ValueError("direction must be finite, and must never be zero.")
    return aim / length


def frame_of(aim: np.ndarray, heading: np.ndarray | None = None) -> list[np.ndarray]:
    """Unit vectors ahead, aside and along the ``aim``. With no heading, the frame turns least."""
    x, y, z = aim
    sign = np.where(z > 0, 1.0, -1.0)
    ahead = np.array([1 - x * x / (1 + abs(z)), -x * y / (1 + abs(z)), -sign * x])
    if heading is not None:
        level = heading - aim * (heading * aim).sum(axis=0)
        length = np.linalg.norm(level, axis=0)
        moves = length > 1e-6 * np.linalg.norm(heading, axis=0)
        ahead = np.where(moves, level / np.where(moves, length, 1), ahead)
    return [ahead, np.cross(aim, ahead, axis=0), aim]


def power_of(beam: Beam, t: np.ndarray) -> np.ndarray:
    power = np.asarray(beam.power(t) if callable(beam.power) else beam.power)
    if power.dtype.kind not in "biuf" or power.shape not in ((), np.shape(t)):
        raise ValueError("power must be a number, or a function of t that gives one for each time.")
    if not np.isfinite(power).all():
        raise ValueError("power is NaN or infinite; it must be finite.")
    return power
