"""Checks of users' numbers and functions."""

import numbers
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .kinds import check_class


def positive_number(value: object, name: str) -> float:
    """``value`` as a ``float``, or an error that names the argument."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def whole_number(value: object, name: str, least: int) -> int:
    """``value`` as an ``int``, or an error that names the argument."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def sample(f: object, x: np.ndarray, name: str, leading: tuple[int, ...] = ()) -> np.ndarray:
    """A user's number or function at ``x`` of shape ``(4, ...)``, checked to be finite.

    The result has the shape ``leading + x.shape[1:]``, with ones where it is constant.
    """
    check_class(name, f, "x")
    value = f(x) if callable(f) else f
    points = x.shape[1:]
    if leading:
        components = list(value) if np.iterable(value) else []
        if len(components) != leading[0]:
            raise ValueError(f"{name} must have {leading[0]} components.")
        parts = [sample(part, x, name, leading[1:]) for part in components]
        return np.array(np.broadcast_arrays(*parts))
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.empty(0, dtype=object)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be a number or a function that returns numbers.")
    if array.shape not in ((), points):
        raise ValueError(
            f"{name} gave shape {array.shape} for x of shape {x.shape}. It must give one number, "
            f"or one for each point: shape {points}, like x[0]."
        )
    if not np.isfinite(array).all():
        bad = np.broadcast_to(~np.isfinite(array), points)
        where = f" at x = {x[:, bad][:, 0].tolist()}" if array.ndim else ""
        raise ValueError(f"{name} is NaN or infinite{where}; it must be finite.")
    array = array.astype(np.result_type(array, float), copy=False)
    return array if array.ndim else array.reshape((1,) * len(points))


def along(path: Callable[[np.ndarray], ArrayLike], t: np.ndarray) -> list[np.ndarray]:
    """A user's curve at some times: x, y and z, each a finite number or of the shape of ``t``."""
    if not callable(path):
        raise TypeError("path must be a function of t that gives (x, y, z).")
    check_class("path", path, "t")
    try:
        given = path(t)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"path failed on an array of times ({error}). Write it with NumPy's functions, such as "
            "np.interp and np.where, and return a tuple (x, y, z)."
        ) from error
    rows = [np.asarray(row) for row in given] if np.iterable(given) else [np.asarray(given)]
    fits = all(row.shape in ((), t.shape) and row.dtype.kind in "iuf" for row in rows)
    if len(rows) != 3 or not fits:
        raise ValueError(
            f"path must give x, y and z, shape (3, ...), for times of shape {t.shape}; it gave "
            f"{len(rows)} rows of shape {rows[0].shape if rows else ()}."
        )
    for row in rows:
        if not np.isfinite(row).all():
            when = t[~np.isfinite(np.broadcast_to(row, t.shape))].ravel()[0]
            raise ValueError(f"path is NaN or infinite at t = {when}; it must be finite.")
    return rows
