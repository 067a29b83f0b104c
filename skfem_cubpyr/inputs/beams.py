"""A laser or a torch as a datum."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._checks import along, positive_number


@dataclass(frozen=True)
class GaussianBeam:
    """A moving Gaussian spot, to pass as a ``neumann`` flux, or with ``depth`` as a ``source``.

    Parameters
    ----------
    path
        The centre: ``path(t)`` gives ``(3, ...)`` for an array of times.
    power
        The absorbed power; a number or a function of t.
    radius
        Where the intensity has fallen to 1/e².
    depth
        Without it, the beam shines along z, and an inclined wall gets the flux times the cosine.
        With it, the beam is a source that falls off in z with this standard deviation, and puts
        ``power`` into the half-space on either side of the centre.

    Examples
    --------
    >>> beam = GaussianBeam(lambda t: (t, 0, 0), power=np.pi, radius=1.0)
    >>> float(beam(np.array([2.0, 0, 0, 2.0])))
    2.0
    """

    path: Callable[[np.ndarray], ArrayLike]
    power: float | Callable[[np.ndarray], ArrayLike]
    radius: float
    depth: float | None = None

    def __post_init__(self) -> None:
        if not callable(self.path):
            raise TypeError("path must be a function of t that gives (x, y, z).")
        positive_number(self.radius, "radius")
        if self.depth is not None:
            positive_number(self.depth, "depth")
        if not callable(self.power):
            power_of(self, np.zeros(1))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        x = np.asarray(x, dtype=float)
        centre = along(self.path, x[3])
        exponent = -2 / self.radius**2 * ((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2)
        peak = 2 / (np.pi * self.radius**2)
        if self.depth is not None:
            exponent -= (x[2] - centre[2]) ** 2 / (2 * self.depth**2)
            peak *= np.sqrt(2 / np.pi) / self.depth
        return peak * power_of(self, x[3]) * np.exp(exponent)


def power_of(beam: GaussianBeam, t: np.ndarray) -> np.ndarray:
    power = np.asarray(beam.power(t) if callable(beam.power) else beam.power)
    if power.dtype.kind not in "biuf" or power.shape not in ((), np.shape(t)):
        raise ValueError("power must be a number, or a function of t that gives one for each time.")
    if not np.isfinite(power).all():
        raise ValueError("power is NaN or infinite; it must be finite.")
    return power
