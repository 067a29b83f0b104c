"""How large an error a residual leaves: that of the cell's size, or of the layer it has reached."""

from typing import NamedTuple

import numpy as np

from ..element.slots import DT, DX, VALUE
from ..fields.roughness import peak
from ..symbolic.formulas import Term, apply, plus
from .leaves import NORMAL, SECOND_RATE, Bilinear


class Resistance(NamedTuple):
    """The leading coefficients in a ``test`` component's equation, for its own ``component``."""

    test: int
    component: int
    degree: int
    stiffness: list[Term]  # along the axes
    mass: Term
    inertia: Term  # of the second rate
    reaction: Term

    @classmethod
    def of(cls, slopes: Bilinear, test: int, component: int, degree: int) -> "Resistance":
        def slope(v: int, u: int) -> Term:
            return slopes.get(((test, v), (component, u)), 0.0)

        stiffness = [abs(slope(slot, slot)) for slot in range(DX, DT)]
        rates = (slope(VALUE, slot) for slot in (DT, SECOND_RATE, VALUE))
        return cls(test, component, degree, stiffness, *rates)

    def coefficients(self, on_wall: bool) -> dict[str, Term]:
        """What `Coefficients` are evaluated from."""
        across = plus(n**2.0 * k for n, k in zip(NORMAL, self.stiffness, strict=False))
        return {
            "stiffness": across if on_wall else plus(self.stiffness) / 3.0,
            "mass": abs(self.mass),
            "inertia": abs(self.inertia),
            "reaction": abs(self.reaction),
        }

    @property
    def grows(self) -> Term:
        """Whether a small change grows by itself."""
        return apply(np.less, self.reaction * self.mass, 0.0)


class Coefficients(NamedTuple):
    """The sizes of the coefficients of a `Resistance` on some cells or sides."""

    stiffness: np.ndarray
    mass: np.ndarray
    inertia: np.ndarray
    reaction: np.ndarray

    @property
    def rates(self) -> np.ndarray:
        return self.reaction * _inverse(self.mass)

    @property
    def wavenumbers(self) -> np.ndarray:
        """The wavenumbers at which diffusion is as quick as the reaction."""
        return np.sqrt(self.reaction * _inverse(self.stiffness))

    def _local(self, age: float) -> np.ndarray:
        return self.mass / age + 2 * self.inertia / age**2 + self.reaction

    def of_flux(self, p: int, height: np.ndarray, age: float) -> np.ndarray:
        """The error for each unit of flux that a wall misses, since some time ago."""
        depth = peak(p) / peak(p, 1) * height
        layer = np.sqrt(np.pi / 4 * self.stiffness * self._local(age))
        return _inverse(self.stiffness / depth + layer)

    def of_source(self, p: int, height: np.ndarray, age: float) -> np.ndarray:
        """The error for each unit of source that a cell misses."""
        square = peak(p) / peak(p, 2) * height**2
        return _inverse(self.stiffness / square + self._local(age))

    def left_of_start(self, p: int, height: np.ndarray, age: float) -> np.ndarray:
        """The share that diffusion leaves of what a cell misses of the initial values."""
        spread = 4 * self.stiffness * age * _inverse(self.mass)
        return (height**2 / (height**2 + spread)) ** ((p + 1) / 2)


def _inverse(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)
