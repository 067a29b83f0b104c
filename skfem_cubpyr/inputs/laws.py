"""Functions of the temperature with their slopes and integrals, for Newton's method."""

import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..geometry.patches import gauss
from .curves import TemperatureDependent, table_of
from .data import Bounds, check_bounds, out_of_bounds

Nodal = Callable[[np.ndarray], np.ndarray]
# A user's function is tabulated at the temperatures _UNIT · sinh(i / _DENSITY), which lie a fixed
# share apart whatever the unit. The error of joining them linearly is about 3e-8 of its value.
_UNIT, _DENSITY = 1e-6, 2048
_MARGIN = 128
_CLOSER = 64  # samples between two knots, in the search for a peak or a jump of a capacity
_TABLES = threading.RLock()  # assembly reads curves from several threads, and reading extends them


class Curve:
    """A coefficient that is linear between knots and constant beyond them."""

    def __init__(self, name: str, given: TemperatureDependent, bounds: Bounds) -> None:
        self.name, self.given, self.bounds = name, given, bounds
        self.covered = range(0)
        self.grid = self.raw = np.zeros(0)  # a function's knots and values; NaN where it fails
        self.details = np.zeros((2, 0))  # more knots and values, where it is far from linear
        self.table = table_of(given)
        if self.table is not None:
            check_bounds(name, self.table[1], bounds)
            self._set(self.table[0], self.table[1])
            self.areas -= self.integral(np.zeros(1))

    def _set(self, knots: np.ndarray, heights: np.ndarray) -> None:
        self.knots, self.heights = knots, heights
        self.slopes = np.concatenate([[0], np.diff(heights) / np.diff(knots), [0]])
        self.areas = np.append(0, np.cumsum(np.diff(knots) * (heights[1:] + heights[:-1]) / 2))

    def _strictly(self, u: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = self.given(u)
        if values.dtype.kind not in "biuf" or values.shape not in ((), u.shape):
            raise TypeError(
                f"{self.name} must give one real number for each temperature in an array; it gave "
                f"{values.dtype} of shape {values.shape} for shape {u.shape}."
            )
        return np.broadcast_to(values, u.shape).astype(float)

    def _leniently(self, u: np.ndarray) -> np.ndarray:
        """With NaN where the function refuses, as an interpolator does beyond its table."""
        try:
            return self._strictly(u)
        except ValueError:
            if len(u) <= 4:
                return np.full(len(u), np.nan)
            return np.concatenate([self._leniently(half) for half in np.array_split(u, 2)])

    def _cover(self, u: np.ndarray) -> None:
        """Tabulate a function as far as some temperatures.

        An iterate may stray where the function is not allowed. There the nearest allowed value
        stands in, and `check` refuses a result that has stayed.
        """
        if self.table is not None or not u.size:
            return
        low, high = (np.arcsinh(np.array([u.min(), u.max()]) / _UNIT) * _DENSITY).astype(int)
        if low - 1 in self.covered and high + 1 in self.covered:
            return
        first = not self.covered
        if first:
            self.check(np.array([u.min(), u.max()]))
            self.covered = range(low, low)
            self.anchor = np.array([u.min()])
            self.anchor_area = self._area_from_zero(u.min())
        old = self.covered
        margin = _MARGIN + len(old) // 8
        self.covered = new = range(min(old.start, low - margin), max(old.stop, high + margin))
        knots = _UNIT * np.sinh(np.arange(new.start, new.stop) / _DENSITY)
        below, _, above = np.split(knots, [old.start - new.start, old.stop - new.start])
        self.raw = np.concatenate([self._leniently(below), self.raw, self._leniently(above)])
        allowed = ~out_of_bounds(self.raw, self.bounds)
        if not allowed.any():
            self._refuse(knots[0], self.raw[0])
        self.grid = knots
        if self.bounds == "positive":
            added = np.isin(np.arange(new.start, new.stop - 1), old[:-1], invert=True)
            added &= allowed[:-1] & allowed[1:]
            found = self._details(knots[:-1][added], knots[1:][added])
            self.details = np.hstack([self.details, found])
        knots, first_of = np.unique(np.append(knots, self.details[0]), return_index=True)
        values = np.append(self.raw, self.details[1])[first_of]
        allowed = ~out_of_bounds(values, self.bounds)
        self._set(knots, np.interp(knots, knots[allowed], values[allowed]))
        self.areas += self.anchor_area - self.integral(self.anchor)

    def _details(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Knots and values ``(2, n)`` that close in on a peak or a jump within some ranges."""
        found = [np.zeros((2, 0))]
        for _ in range(3):
            if not len(low):
                break
            u = np.linspace(low, high, _CLOSER + 1)
            values = self._leniently(u.ravel()).reshape(u.shape)
            with np.errstate(all="ignore"):
                rough = abs(np.diff(values, 2, axis=0)) > 1e-2 * abs(values).min(axis=0)
            if rough.sum() > 1000:  # noise, which no table can follow
                break
            found.append(np.array([u, values])[:, :, rough.any(axis=0)].reshape(2, -1))
            around = np.pad(rough, [(1, 1), (0, 0)])
            steep = around[1:] | around[:-1]
            low, high = u[:-1][steep], u[1:][steep]
        return np.hstack(found)

    def _area_from_zero(self, end: float) -> float:
        z, weights = gauss(0, 32)
        values = self._leniently(end * z)
        allowed = ~out_of_bounds(values, self.bounds)
        return end * weights @ np.where(allowed, values, self._strictly(np.array([end])))

    def _refuse(self, u: float, value: float) -> None:
        wanted = "finite" if self.bounds == "any" else self.bounds
        raise ValueError(
            f"{self.name} must be {wanted}, but it is {value:.6g} at the temperature {u:.6g}, "
            "which the solution reaches. Extend the function, or give a table, which is constant "
            "beyond its ends."
        )

    def check(self, u: np.ndarray) -> None:
        """Refuse temperatures between which the function is not allowed."""
        if self.table is not None or not u.size:
            return
        places = np.array([u.min(), u.max()])
        values = self._strictly(places)
        if self.covered:
            between = (self.grid > places[0]) & (self.grid < places[1])
            order = np.argsort(abs(self.grid[between] - self.anchor))
            places = np.append(self.grid[between][order], places)
            values = np.append(self.raw[between][order], values)
        wrong = places[out_of_bounds(values, self.bounds)]
        for place, value in zip(wrong, self._strictly(wrong) if len(wrong) else (), strict=True):
            if out_of_bounds(np.array(value), self.bounds):
                self._refuse(place, value)

    def value(self, u: np.ndarray) -> np.ndarray:
        with _TABLES:
            self._cover(u)
            return np.interp(u, self.knots, self.heights)

    def slope(self, u: np.ndarray) -> np.ndarray:
        self._cover(u)
        return self.slopes[np.searchsorted(self.knots, u, "right")]

    def integral(self, u: np.ndarray) -> np.ndarray:
        """From the temperature zero."""
        with _TABLES:
            self._cover(u)
            above = np.searchsorted(self.knots, u, "right")
            i = np.maximum(above - 1, 0)
            step = u - self.knots[i]
            return self.areas[i] + step * (self.heights[i] + self.slopes[above] * step / 2)


class Law(NamedTuple):
    """The function of the nodal temperatures that a matrix acts on."""

    value: Nodal
    slope: Nodal
    rising: bool = False
    curve: Curve | None = None
    melting: tuple[float, float] | None = None  # the range, if this is a liquid fraction


def integral_of(curve: Curve | None) -> Law | None:
    """The enthalpy of a capacity, or Kirchhoff's potential of a conductivity; ``None`` is u."""
    return None if curve is None else Law(curve.integral, curve.value, True, curve)


def power_law(curve: Curve | None, power: int) -> Law | None:
    """curve(u) · u^power, continued oddly below zero."""
    if curve is None and power == 1:
        return None
    if curve is not None and power == 0:
        return Law(curve.value, curve.slope, False, curve)

    def value(u: np.ndarray) -> np.ndarray:
        return (1 if curve is None else curve.value(u)) * abs(u) ** (power - 1) * u

    def slope(u: np.ndarray) -> np.ndarray:
        factor = power if curve is None else power * curve.value(u) + curve.slope(u) * u
        return factor * abs(u) ** (power - 1)

    return Law(value, slope, curve is None, curve)


def liquid_fraction(solidus: float, liquidus: float) -> Law:
    width = liquidus - solidus
    return Law(
        lambda u: np.clip((u - solidus) / width, 0, 1),
        lambda u: ((u > solidus) & (u < liquidus)) / width,
        True,
        melting=(solidus, liquidus),
    )


def widened(law: Law | None, width: float) -> Law | None:
    """If it is a liquid fraction, with a melting range of at least this width."""
    if law is None or law.melting is None:
        return law
    solidus, liquidus = law.melting
    margin = max(width - (liquidus - solidus), 0) / 2
    return liquid_fraction(solidus - margin, liquidus + margin)
