"""A function of one value as a table, which gives its slope and its integral."""

import threading
from collections.abc import Hashable

import numpy as np

from ..assembly.tracing import formulas_of
from ..geometry.patches import gauss
from ..symbolic.derivatives import Differentiable
from ..symbolic.formulas import Leaf, Term, apply, leaves_of
from ..symbolic.intervals import breakpoints
from .curves import TemperatureDependent, function_of, table_of
from .data import Bounds, check_bounds, out_of_bounds

# A user's function is tabulated at the values unit · sinh(i / _DENSITY), which lie a fixed share
# apart from the unit on. The error of joining them linearly is about 3e-8 of its value.
_DENSITY = 2048
_UNIT = 1e-4  # of the first values that are met
_ARGUMENT = Leaf("argument")
_MARGIN = 128
_CLOSER = 64  # samples between two knots, in the search for a peak or a jump of a capacity
_TABLES = threading.RLock()  # assembly reads curves from several threads, and reading extends them


class Curve:
    """A coefficient that is linear between knots and constant beyond them.

    If it ``stores``, as a capacity does, no narrow peak may be lost between the knots.
    """

    def __init__(
        self,
        name: str,
        given: TemperatureDependent,
        bounds: Bounds,
        stores: bool = False,
        terms: list[Term] | None = None,
    ) -> None:
        self.name, self.given, self.bounds, self.stores = name, given, bounds, stores
        self.unit = 0.0
        self.anchor = np.zeros(0)  # the first value that was met
        self.anchor_area = 0.0  # the integral up to it
        self.covered = range(0)  # the i of the knots that are tabulated
        self.grid = self.raw = np.zeros(0)  # a function's knots and values; NaN where it fails
        self.details = np.zeros((2, 0))  # more knots and values, where it is far from linear
        self.table = table_of(given)
        self.terms = terms or formulas_of(function_of(given), _ARGUMENT)
        self._set(np.zeros(1), np.zeros(1))  # which serves until it is asked about a value
        if self.table is not None:
            check_bounds(name, self.table[1], bounds)
            self._set(self.table[0], self.table[1])
            self.areas -= self.integral(np.zeros(1))

    @property
    def key(self) -> Hashable:
        """A value that two readings share only if they are sure to be the same function."""
        return self if self.terms is None else tuple(self.terms)

    def _set(self, knots: np.ndarray, heights: np.ndarray) -> None:
        self.knots, self.heights = knots, heights
        self.slopes = np.concatenate([[0], np.diff(heights) / np.diff(knots), [0]])
        self.areas = np.append(0, np.cumsum(np.diff(knots) * (heights[1:] + heights[:-1]) / 2))

    def _strictly(self, u: np.ndarray) -> np.ndarray:
        """The values of the user's function, whose errors pass through."""
        with np.errstate(all="ignore"):
            values = self.given(u)
        if values.dtype.kind not in "biuf" or values.shape not in ((), u.shape):
            raise TypeError(
                f"{self.name} must give one real number for each temperature in an array; it gave "
                f"{values.dtype} of shape {values.shape} for shape {u.shape}."
            )
        return np.broadcast_to(values, u.shape).astype(float)

    def _leniently(self, u: np.ndarray) -> np.ndarray:
        """Its values, with NaN where it raises, as an interpolator does beyond its table."""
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
        if not self.unit and not u.any():  # zeros alone tell no unit
            self.check(np.zeros(1))
            self._set(np.zeros(1), self._strictly(np.zeros(1)))
            self.anchor = np.zeros(1)
            return
        self.unit = self.unit or _UNIT * abs(u).max()
        low, high = (np.arcsinh(np.array([u.min(), u.max()]) / self.unit) * _DENSITY).astype(int)
        if low - 1 in self.covered and high + 1 in self.covered:
            return
        if not self.covered:
            if not self.anchor.size:
                self.check(np.array([u.min(), u.max()]))
                self.anchor = np.array([u.min()])
                self.anchor_area = self._area_from_zero(u.min())
            start = int(np.arcsinh(self.anchor[0] / self.unit) * _DENSITY)
            low, high, self.covered = min(low, start), max(high, start), range(start, start)
        old = self.covered
        margin = _MARGIN + len(old) // 8
        self.covered = new = range(min(old.start, low - margin), max(old.stop, high + margin))
        knots = self.unit * np.sinh(np.arange(new.start, new.stop) / _DENSITY)
        below, _, above = np.split(knots, [old.start - new.start, old.stop - new.start])
        self.raw = np.concatenate([self._leniently(below), self.raw, self._leniently(above)])
        allowed = ~out_of_bounds(self.raw, self.bounds)
        if not allowed.any():
            self._refuse(knots[0], self.raw[0])
        self.grid = knots
        if self.stores:
            added = np.isin(np.arange(new.start, new.stop - 1), old[:-1], invert=True)
            added &= allowed[:-1] & allowed[1:]
            found = self._details(knots[:-1][added], knots[1:][added])
            self.details = np.hstack([self.details, found, self._breaks(knots[0], knots[-1])])
        knots, first_of = np.unique(np.append(knots, self.details[0]), return_index=True)
        values = np.append(self.raw, self.details[1])[first_of]
        allowed = ~out_of_bounds(values, self.bounds)
        self._set(knots, np.interp(knots, knots[allowed], values[allowed]))
        self.areas += self.anchor_area - self.integral(self.anchor)

    def _breaks(self, low: float, high: float) -> np.ndarray:
        """Knots and values ``(2, n)`` on both sides of the jumps and kinks of its formula."""
        terms = self.terms or []
        argument = next(iter(leaves_of(*terms)), _ARGUMENT)
        places = np.concatenate(breakpoints(terms, argument, (low, high)))
        u = np.append(places, places - 1e-13 * (high - low))
        return np.array([u, self._leniently(u)]) if len(u) else np.zeros((2, 0))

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
        if not len(wrong):
            return
        for place, value in zip(wrong, self._strictly(wrong), strict=True):
            if out_of_bounds(np.array(value), self.bounds):
                self._refuse(place, value)

    def value(self, u: np.ndarray) -> np.ndarray:
        with _TABLES:
            self._cover(u)
            return np.interp(u, self.knots, self.heights)

    def slope(self, u: np.ndarray) -> np.ndarray:
        with _TABLES:
            self._cover(u)
            return self.slopes[np.searchsorted(self.knots, u, "right")]

    def integral(self, u: np.ndarray) -> np.ndarray:
        """The area under the curve from the temperature zero to u."""
        with _TABLES:
            self._cover(u)
            above = np.searchsorted(self.knots, u, "right")
            i = np.maximum(above - 1, 0)
            step = u - self.knots[i]
            return self.areas[i] + step * (self.heights[i] + self.slopes[above] * step / 2)

    def of(self, u: Term) -> Term:
        return apply(Differentiable(self.value, self.slope, self.check), u)

    def integral_to(self, u: Term) -> Term:
        """The enthalpy of a capacity, or Kirchhoff's potential of a conductivity."""
        return apply(Differentiable(self.integral, self.value, self.check), u)
