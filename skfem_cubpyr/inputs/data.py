"""A user's number or function of ``x``, checked each time that it is evaluated."""

import inspect
import warnings
from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np

from .._checks import sample
from .._dependence import reads_only
from .._mpi import Communicator
from .beams import Beam
from .curves import TemperatureDependent
from .pulses import Pulses, is_on
from .switches import Probe, Search, Span

Bounds = Literal["any", "non-negative", "positive", "between 0 and 1", "an absolute temperature"]
_NOWHERE = np.zeros((4, 1, 1))


def out_of_bounds(values: np.ndarray, bounds: Bounds) -> np.ndarray:
    """A mask of the values that are not allowed, NaN among them."""
    allowed = np.isfinite(values)
    if bounds != "any":
        allowed &= values > 0 if bounds == "positive" else values >= 0
    if bounds == "between 0 and 1":
        allowed &= values <= 1
    return ~allowed


def check_bounds(name: str, values: np.ndarray, bounds: Bounds) -> None:
    if bounds != "any" and (wrong := out_of_bounds(values, bounds)).any():
        unit = " Radiation needs all temperatures in kelvin." * ("absolute" in bounds)
        raise ValueError(
            f"{name} must be {bounds}, but it takes the value {values[wrong][0]}.{unit}"
        )


def _check_arguments(name: str, function: Callable[..., object]) -> None:
    if isinstance(function, TemperatureDependent):
        raise TypeError(f"{name} cannot depend on the temperature; give a function of x.")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(None)
    except TypeError:
        raise TypeError(
            f"{name} must be a function of x alone, with x[3] the time, and this one takes "
            f"{signature}. For a function of the temperature, use TemperatureDependent(function)."
        ) from None


class Datum:
    """One number, or one function of points ``(4, ...)``; ``leading`` is the shape of a value."""

    def __init__(
        self, name: str, given: object, bounds: Bounds = "any", leading: tuple[int, ...] = ()
    ) -> None:
        self.name, self.given, self.bounds, self.leading = name, given, bounds, leading
        self.lowest, self.highest = np.inf, -np.inf  # of all values so far
        self.doubted = False  # whether the user has been warned about its integral
        self.search = Search()
        self.beam = given if isinstance(given, Beam) else None
        self.delivery = (0.0, 0.0)  # what a beam was given in the last slab, and what arrived
        # Of `Pulses`, the train and its height.
        self.pulsed: tuple[Pulses, Datum] | None = None
        if isinstance(given, Pulses):
            self.pulsed = given, Datum(name, given.height, bounds)
            self.given = given = partial(_pulsed, *self.pulsed)
        self._reads: dict[tuple[int, ...], bool] = {}
        functions = list(_functions(given))
        for function in functions:
            _check_arguments(name, function)
        self.varies = bool(functions)
        self.is_zero = not self.varies and not self.at(_NOWHERE).any()

    def _values(self, x: np.ndarray) -> np.ndarray:
        given = self.given
        if not self.leading and isinstance(given, (np.ndarray, list, tuple)) and np.ndim(given):
            raise ValueError(f"{self.name} must be a number or a function of x, not an array.")
        values = sample(given, x, self.name, self.leading)
        if values.dtype.kind == "c":
            raise ValueError(f"{self.name} is complex; it must be real.")
        check_bounds(self.name, values, self.bounds)
        return values

    def at(self, x: np.ndarray) -> np.ndarray:
        """The values at points ``(4, ...)``, with ones in the shape where they are constant."""
        return self.noted(self._values(x))

    def noted(self, values: np.ndarray) -> np.ndarray:
        """Some of its values, which now count for its range."""
        self.lowest = min(self.lowest, values.min(initial=np.inf))
        self.highest = max(self.highest, values.max(initial=-np.inf))
        return values

    def doubt(self, reason: str) -> None:
        """Warn, once, that its integral may be wrong."""
        if not self.doubted:
            self.doubted = True
            warnings.warn(f"{self.name} {reason}", stacklevel=3)

    def switches(
        self, probe: Probe, count: int, span: Span, comm: Communicator | None = None
    ) -> np.ndarray:
        """The times at which it jumps, from its values at some places."""
        found, settled = self.search.switches(probe, count, span, comm)
        if not settled:
            self.doubt(
                f"switches too often or too briefly between t = {span[0]:.6g} and {span[1]:.6g} "
                "for its integral to settle, so its total may be wrong. Give it as Pulses or as a "
                "ScanPath, which know their switches, or shorten the steps."
            )
        return found

    def jumps_of(self, f: Callable[[np.ndarray], np.ndarray], span: Span) -> np.ndarray:
        """`switches`, from a factor that depends on time alone."""
        return self.switches(lambda t, _: np.broadcast_to(f(t), t.shape) * 1.0, 1, span)

    def reads_only(self, rows: tuple[int, ...], x: np.ndarray) -> bool:
        """Whether it uses no other rows of ``x``, which are some points of its domain."""
        if rows not in self._reads:
            self._reads[rows] = all(reads_only(f, rows, x) for f in _functions(self.given))
        return self._reads[rows]


def _pulsed(train: Pulses, height: Datum, x: np.ndarray) -> np.ndarray:
    return is_on(train, x[3]) * height.at(x)


def summands(name: str, given: object) -> list[tuple[str, object]]:
    """The entries of a list of sources or fluxes, each with a name for messages."""
    if not isinstance(given, (list, tuple)):
        return [(name, given)]
    return [(f"{name}[{i}]", part) for i, part in enumerate(given)] or [(name, 0.0)]


def _functions(given: object) -> list[Callable[..., object]]:
    if isinstance(given, (list, tuple)):
        return [function for part in given for function in _functions(part)]
    return [given] if callable(given) else []


def combined(formula: Callable[..., np.ndarray], *data: Datum) -> Datum:
    """A formula of some data, named after the first that varies."""
    varying = [datum for datum in data if datum.varies]

    def function(x: np.ndarray) -> np.ndarray:
        values = formula(*(datum.at(x) for datum in data))
        return values.reshape(()) if values.size == 1 else values

    return Datum((varying or data)[0].name, function if varying else function(_NOWHERE))


class Tensor(Datum):
    """A conductivity: one value, three along the axes, or a symmetric 3×3 matrix.

    Its values have the points' shape if it is isotropic, and else ``(3, 3)`` before that.
    """

    def _values(self, x: np.ndarray) -> np.ndarray:
        points = x.shape[1:]
        if points == (3, 3) or points == (3,):  # which could not be told from a constant tensor
            values = self._values(x.reshape(4, 1, -1))
            constant = values.shape[-1] == 1
            return values.reshape(*values.shape[:-2], *((1,) * len(points) if constant else points))
        given = self.given(x) if callable(self.given) else self.given
        rank = self._rank(given, points)
        if rank == 0:
            return Datum(self.name, lambda _: given, self.bounds).at(x)
        values = Datum(self.name, lambda _: given, leading=(3,) * rank).at(x)
        if rank == 1:
            check_bounds(self.name, values, self.bounds)
            return np.einsum("ij,i...->ij...", np.eye(3), values)
        size = abs(values).max(axis=(0, 1))
        if (abs(values - values.swapaxes(0, 1)) > 1e-10 * size).any():
            raise ValueError(f"{self.name} must be a symmetric matrix; check its entries.")
        least = np.linalg.eigvalsh(np.moveaxis(values, (0, 1), (-2, -1)))[..., 0]
        if (least < -1e-12 * size).any():
            raise ValueError(
                f"{self.name} has the negative eigenvalue {least.min():.6g}, so heat would flow "
                "from cold to hot; check its entries."
            )
        return values

    def _rank(self, given: object, points: tuple[int, ...]) -> int:
        if isinstance(given, np.ndarray) and callable(self.given) and given.shape == points:
            return 0
        if not isinstance(given, (list, tuple, np.ndarray)) or getattr(given, "ndim", 1) == 0:
            return 0
        if len(given) != 3:
            if callable(self.given):
                return 0
            raise ValueError(
                f"{self.name} must be a number or a function of x, or three of them, or a 3×3 "
                f"matrix; it has {len(given)} entries."
            )
        return min(2, 1 + self._rank(given[0], points))
