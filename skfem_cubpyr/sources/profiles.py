"""The cross-section of a shaped beam. Lengths are in radii."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import map_coordinates

GivenProfile: TypeAlias = Callable[[np.ndarray, np.ndarray], ArrayLike] | ArrayLike | None

_SAMPLES = 1 << 18
_FINEST = 0.01  # radii; the samples of an integral would miss parts of a line that is so thin
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
_KINDS = "profile must be a function of (along, across), or a 2D array of numbers"


def _sunflower() -> tuple[np.ndarray, np.ndarray]:
    """Even points of the unit disc. Each has a radius of its own, so the rim of a ring is found."""
    count = np.arange(_SAMPLES)
    radii = np.sqrt((count + 0.5) / _SAMPLES)
    return radii * np.cos(_GOLDEN_ANGLE * count), radii * np.sin(_GOLDEN_ANGLE * count)


def _checked(given: ArrayLike) -> np.ndarray:
    values = np.asarray(given)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{_KINDS}; its values are of the type {values.dtype}.")
    if not np.isfinite(values).all():
        raise ValueError("profile is NaN or infinite somewhere; it must be finite.")
    if (values < 0).any():
        raise ValueError(
            f"profile must not be negative, but it takes the value {values.min():.6g}. Clip a "
            "measured one at zero."
        )
    return values.astype(float)


def _of_function(function: Callable, along: np.ndarray, across: np.ndarray) -> np.ndarray:
    try:
        values = function(along, across)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{_KINDS}; this one fails on two arrays ({error}).") from error
    if np.shape(values) not in ((), along.shape):
        raise ValueError(f"profile must give one number for each point, not {np.shape(values)}.")
    return np.broadcast_to(_checked(values), along.shape)


def _of_pixels(pixels: np.ndarray, along: np.ndarray, across: np.ndarray) -> np.ndarray:
    """An image is linear between its pixels' centres and constant beyond, which keeps its sum."""
    counts = np.array(pixels.shape)[:, None]
    indices = (np.array([along, across]) + 1) * counts / 2 - 0.5
    return map_coordinates(pixels, indices, order=1, mode="nearest")


class Profile:
    """An intensity with the integral 1. It lights about the share ``fill`` of its spot."""

    def __init__(self, given: GivenProfile) -> None:
        self.is_round = given is None or callable(given)
        if given is None or callable(given):
            self.within = partial(_of_function, given or _top_hat)
            samples, area = self.within(*_sunflower()), np.pi
        else:
            samples, area = _checked(given), 4.0
            if samples.ndim != 2:
                raise ValueError(f"{_KINDS}; this one has the shape {samples.shape}.")
            self.within = partial(_of_pixels, samples)
        if not samples.any():
            raise ValueError(
                "profile is zero everywhere, so it can carry no power. Its arguments are in radii, "
                "from -1 to 1."
            )
        self.integral = area * samples.mean()
        self.fill = float(1 / np.mean((samples / samples.mean()) ** 2))
        if self.fill < 0.05 and self._is_too_thin():
            raise ValueError(
                "profile has its power in lines or dots that are less than about 2% of the radius "
                "wide, which cannot be integrated. Widen them; their power stays the same."
            )

    def _is_too_thin(self) -> bool:
        """Whether a small shift moves a third of its power elsewhere."""
        along, across = _sunflower()
        here = self(along, across)
        shifted = self(along + _FINEST, across), self(along, across + _FINEST)
        return bool(max(np.maximum(here - other, 0).sum() for other in shifted) > here.sum() / 3)

    def __call__(self, along: np.ndarray, across: np.ndarray) -> np.ndarray:
        along, across = np.broadcast_arrays(along, across)
        distances = along**2 + across**2 if self.is_round else np.maximum(abs(along), abs(across))
        is_lit = distances <= 1
        values = np.zeros(along.shape)
        values[is_lit] = self.within(along[is_lit], across[is_lit]) / self.integral
        return values


def _top_hat(along: np.ndarray, across: np.ndarray) -> float:
    return 1.0
