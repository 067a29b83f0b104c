"""Find out whether a user's function of ``x`` ignores time, or ignores space.

Samples cannot show that: a heater may come on between any two of them. So the function is shown
an object that gives out some rows of ``x`` and nothing else. If it returns, it needs no others.
"""

import numbers
import warnings
from collections.abc import Callable, Iterator
from typing import NoReturn, TypeVar

import numpy as np

_T = TypeVar("_T")
SPACE, TIME = (0, 1, 2), (3,)


class _Withheld(BaseException):
    """No ``except Exception`` in the user's function can swallow this."""


class _Hidden:
    """Stands for a row that may be unpacked, as in ``x, y, z, t = x``, but not used."""

    def _refuse(self, *args: object, **kwargs: object) -> NoReturn:
        raise _Withheld

    __array__ = __bool__ = __eq__ = __ne__ = __hash__ = _refuse


class _Rows(_Hidden):
    def __init__(self, x: np.ndarray, allowed: tuple[int, ...]) -> None:
        self._x = x
        self._allowed = set(allowed)
        self.shape = x.shape
        self.ndim = x.ndim

    def __getitem__(self, key: object) -> np.ndarray:
        first, *rest = key if isinstance(key, tuple) and key else (key,)
        if not isinstance(first, (numbers.Integral, slice, list)):
            raise _Withheld
        if not set(np.arange(4)[first].ravel().tolist()) <= self._allowed:
            raise _Withheld
        return self._x[(first, *rest)]

    def __iter__(self) -> Iterator[np.ndarray | _Hidden]:
        return (row if i in self._allowed else _Hidden() for i, row in enumerate(self._x))


def _leaks(value: object) -> bool:
    if isinstance(value, (list, tuple)):
        return any(map(_leaks, value))
    return isinstance(value, _Hidden)


def reads_only(function: Callable[..., object], rows: tuple[int, ...], x: np.ndarray) -> bool:
    """Whether ``function`` is sure to use no other rows of points like ``x``, ``(4, ...)``."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return not _leaks(function(_Rows(x, rows)))
    except (_Withheld, Exception):  # a real fault comes up again when it gets real points
        return False


def at_opposite_time(function: Callable[[np.ndarray], _T], x: np.ndarray) -> _T:
    """A function at points ``(4, ...)``, with −t in the place of t."""
    return function(np.stack([x[0], x[1], x[2], 0.0 - x[3]]))


def in_three(x: np.ndarray, axis: int = 0) -> np.ndarray:
    """Points or vectors of a line or a plane, with zeros for the rest of x, y and z."""
    if x.shape[axis] >= 3:
        return x
    lacking = *x.shape[:axis], 3 - x.shape[axis], *x.shape[axis + 1 :]
    return np.concatenate([x, np.zeros(lacking)], axis)


def at_time(x: np.ndarray, t: np.ndarray | float) -> np.ndarray:
    """Points in space ``(dim, ...)`` as points in space-time, ``(4, ...)``."""
    return np.concatenate([in_three(x), np.broadcast_to(t, x.shape[1:])[None]])
