"""Refuse a function of the wrong kind, such as one of the temperature where one of time belongs."""

import inspect
import numbers
from collections.abc import Callable
from typing import Literal

import numpy as np

Kind = Literal["x", "t", "the temperature", "a mesh"]

_REMEDIES: dict[Kind, str] = {
    "x": "give a function of x, whose rows are x, y, z and t",
    "t": "give a function of the time t",
    "a mesh": "give a function that takes a mesh and returns a finer one",
    "the temperature": "give a function of the temperature",
}


def _picks_rows(function: Callable[[np.ndarray], object]) -> bool:
    """Whether a function makes one number of an array, as ``x[3]`` does."""

    def scalars(argument: np.ndarray) -> np.ndarray:
        value = function(argument)
        entries = value if isinstance(value, (tuple, list)) else [value]
        return np.array([e for e in entries if isinstance(e, (numbers.Number, np.bool_))], complex)

    try:
        with np.errstate(all="ignore"):
            first, second = scalars(np.full(4, 1e-30)), scalars(np.full(4, 1e3))
    except Exception:  # it need not hold there; a real fault comes up again in the run
        return False
    return not np.array_equal(first, second, equal_nan=True)


def check_class(name: str, given: object, kind: Kind) -> None:
    """Refuse an object whose class names another ``_argument``."""
    own = getattr(type(given), "_argument", kind)
    if own != kind:
        raise TypeError(
            f"{name} cannot depend on {own} as a {type(given).__name__} does; {_REMEDIES[kind]}."
        )


def check_kind(name: str, given: object, kind: Kind) -> None:
    """Refuse a function that cannot be one of this kind, by its class or by how it is called."""
    if not callable(given):
        return
    check_class(name, given, kind)
    if kind != "x" and not hasattr(given, "_argument") and _picks_rows(given):
        raise TypeError(
            f"{name} picks entries of its argument, as a function of x does. It gets an array of "
            f"values of {kind}, and must give one result for each."
        )
    try:
        signature = inspect.signature(given)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(None)
    except TypeError:
        remedy = _REMEDIES[kind]
        if kind == "x":
            remedy += ". For a function of the temperature, use TemperatureDependent(function)"
        raise TypeError(
            f"{name} must be a function of {kind} alone, and this one takes {signature}; {remedy}."
        ) from None
