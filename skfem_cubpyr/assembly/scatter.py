"""Add values into an array at places that repeat."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

_Adder = Callable[[np.ndarray, np.ndarray, np.ndarray], None]


def _by_scipy(total: np.ndarray, places: np.ndarray, values: np.ndarray) -> None:
    """Add one sparse column times 1, in the order of ``np.add.at``. No place is checked."""
    from scipy.sparse._sparsetools import csc_matvec

    ends = np.array([0, len(places)], places.dtype)
    csc_matvec(len(total), 1, ends, places, values, np.ones(1, total.dtype), total)


def _best_adder() -> _Adder:
    """``np.add.at`` holds the interpreter's lock, and so stalls every other thread.

    SciPy's routine does not, but it is private, so it is used only if it still works as expected.
    """
    with suppress(ImportError, TypeError, ValueError):
        total = np.ones(3)
        _by_scipy(total, np.array([2, 0, 2]), np.array([2.0, 4.0, 8.0]))
        if total.tolist() == [5, 1, 11]:
            return _by_scipy
    return np.add.at


_add = _best_adder()


def added(total: np.ndarray, places: np.ndarray, values: np.ndarray) -> np.ndarray:
    """``total`` with the values added: the same array, unless they need a wider type."""
    total = total.astype(np.result_type(total, values), copy=False)
    _add(total, places.ravel(), values.astype(total.dtype, copy=False).reshape(places.size))
    return total
