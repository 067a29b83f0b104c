"""A conductivity that remembers how far each place has melted."""

import numbers
from dataclasses import dataclass

import numpy as np

from .curves import TemperatureDependent, function_of, table_of
from .data import check_bounds


@dataclass(frozen=True)
class Powder:
    """A bed that melts and stays dense, to pass as the ``diffusivity`` of `Heat`.

    Its conductivity is ``loose + φ · (dense − loose)``, where φ is the largest liquid fraction that
    a place has had. `HeatSolution.consolidated` gives φ.

    Parameters
    ----------
    loose, dense
        Conductivities: numbers, or `TemperatureDependent`.
    solidus, liquidus
        The liquid fraction rises evenly between these temperatures.
    """

    loose: float | TemperatureDependent
    dense: float | TemperatureDependent
    solidus: float
    liquidus: float

    def __post_init__(self) -> None:
        for name in ("loose", "dense"):
            given = getattr(self, name)
            if isinstance(given, numbers.Real):
                check_bounds(name, np.array([float(given)]), "non-negative")
            elif not isinstance(given, TemperatureDependent):
                raise TypeError(f"{name} must be a number or a TemperatureDependent.")
            elif (table := table_of(given)) is not None:
                check_bounds(name, table[1], "non-negative")
        are_numbers = all(isinstance(u, numbers.Real) for u in (self.solidus, self.liquidus))
        if not (are_numbers and -np.inf < self.solidus < self.liquidus < np.inf):
            raise ValueError(
                f"A Powder must have its liquidus above its solidus, not {self.liquidus!r} and "
                f"{self.solidus!r}. For a pure substance, give a narrow range."
            )


def liquid_fraction(powder: Powder, u: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum((u - powder.solidus) / (powder.liquidus - powder.solidus), 0), 1)


def loose_and_gap(powder: Powder, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The loose conductivity at some temperatures, and what the dense one has more."""
    loose, dense = (
        np.asanyarray(function_of(given)(u)) if callable(given) else given + 0 * u
        for given in (powder.loose, powder.dense)
    )
    return loose, dense - loose
