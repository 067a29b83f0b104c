"""Coefficients that depend on the temperature, as users give them."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._runtime.kinds import check_kind


class TemperatureDependent:
    """A coefficient of the temperature: a function of it, or a table.

    A table is linear between its rows and constant beyond them. A function takes an array of
    temperatures. No derivative is needed.

    >>> conductivity = TemperatureDependent([300, 1000, 1700], [14, 25, 32])
    >>> conductivity([20, 650, 2000])
    array([14. , 19.5, 32. ])
    """

    _argument = "the temperature"

    def __init__(
        self,
        temperatures: ArrayLike | Callable[[np.ndarray], ArrayLike],
        values: ArrayLike | None = None,
    ) -> None:
        self._function = temperatures if callable(temperatures) else None
        self._table: np.ndarray | None = None
        check_kind("The function of a TemperatureDependent", temperatures, "the temperature")
        if callable(temperatures) == (values is not None):
            raise TypeError(
                "TemperatureDependent takes a function of the temperature, or two lists: "
                "temperatures and values."
            )
        if not callable(temperatures):
            self._table = _checked_table(temperatures, np.asarray(values))

    def __call__(self, temperature: ArrayLike) -> np.ndarray:
        u = np.asarray(temperature, dtype=float)
        if self._function is not None:
            return np.asarray(self._function(u))
        assert self._table is not None
        return np.interp(u, self._table[0], self._table[1])

    def __repr__(self) -> str:
        arguments = [self._function] if self._table is None else self._table.tolist()
        return f"TemperatureDependent({', '.join(map(repr, arguments))})"


def _checked_table(temperatures: ArrayLike, values: np.ndarray) -> np.ndarray:
    if np.ndim(temperatures) != 1 or np.shape(temperatures) != values.shape or not values.size:
        raise ValueError(
            "temperatures and values must be two lists of one length, not of the shapes "
            f"{np.shape(temperatures)} and {values.shape}."
        )
    table = np.array([temperatures, values], dtype=float)
    for name, row in zip(("temperatures", "values"), table, strict=True):
        if not np.isfinite(row).all():
            raise ValueError(
                f"The table's {name} have a NaN or infinite entry; all must be finite."
            )
    if (falls := np.diff(table[0]) <= 0).any():
        i = int(falls.argmax())
        raise ValueError(
            f"The table's temperatures must rise, but {table[0, i + 1]} follows {table[0, i]}. "
            "Sort the rows; for a jump, give two temperatures that are close."
        )
    return table


def function_of(coefficient: TemperatureDependent) -> Callable[[np.ndarray], ArrayLike]:
    """The coefficient as a function that symbols can pass, since it makes no floats of them."""
    table = coefficient._table
    return coefficient._function or (lambda u: np.interp(u, *table))  # type: ignore[misc]


def table_of(coefficient: TemperatureDependent) -> np.ndarray | None:
    """The temperatures and the values ``(2, n)``, unless the coefficient is a function."""
    return coefficient._table
