"""The errors of the package."""

from collections.abc import Callable
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike


class UnsupportedError(NotImplementedError, AttributeError):
    """A name inherited from scikit-fem that has no meaning here; the message says what to use."""


class ConvergenceError(RuntimeError):
    """An iteration ran out of its budget before it met its tolerance.

    Attributes
    ----------
    residual
        The relative residual of a linear solve, or the estimated error of an integral.
    iterate
        The last iterate: a vector of unknowns, or the integral.
    time, solution
        From a problem: the start of the slab that failed, and the solution up to
        there, which is ``None`` if that was the first.
    """

    time: float | None = None
    solution: Callable[[ArrayLike], object] | None = None

    def __init__(
        self, message: str, residual: float = np.nan, iterate: ArrayLike | None = None
    ) -> None:
        super().__init__(message)
        self.residual, self.iterate = residual, iterate


def unsupported(name: str, remedy: str) -> property:
    """A class attribute that raises, with a remedy, as soon as it is looked up on an instance."""

    def refuse(self: object) -> NoReturn:
        raise UnsupportedError(f"{type(self).__name__}.{name} is not available: {remedy}.")

    return property(refuse, doc=f"Not available: {remedy}.")
