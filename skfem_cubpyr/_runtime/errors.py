"""The errors of the package, and the copy of any error for another process."""

import pickle
from collections.abc import Callable, Iterable
from typing import NoReturn, cast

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


def point_text(point: Iterable[float]) -> str:
    """A point's coordinates as a message gives them, such as ``(0.5, 1, 0)``."""
    return f"({', '.join(f'{x:.6g}' for x in point)})"


def _name(kind: type) -> tuple[str, str]:
    return kind.__module__, kind.__qualname__


def _builtin_base(kind: type[Exception]) -> type[Exception]:
    return next(base for base in kind.__mro__ if base.__module__ == "builtins")


def _portable(value: object) -> object:
    """A copy of a value, or its text if it cannot be pickled."""
    try:
        return pickle.loads(pickle.dumps(value))
    except Exception:  # what is raised is up to the value
        return repr(value)


def _known_errors(base: type[Exception]) -> dict[tuple[str, str], type[Exception]]:
    known = {_name(base): base}
    for kind in base.__subclasses__():
        known |= _known_errors(kind)
    return known


class PackedError:
    """An error's class, arguments and attributes, in a form that always pickles.

    The error itself may not: its class may be local, or take other arguments than it keeps.
    """

    def __init__(self, error: Exception) -> None:
        self.classes = [_name(kind) for kind in type(error).__mro__]
        _, arguments, *state = cast(tuple, _builtin_base(type(error)).__reduce__(error))
        attributes = dict(*state)
        if isinstance(error, ConvergenceError):  # these are on the process's own cells
            attributes.update(iterate=None, solution=None)
        self.arguments = [_portable(value) for value in arguments]
        self.attributes = {name: _portable(value) for name, value in attributes.items()}

    def unpacked(self) -> Exception:
        """An error of the same class, or else of its nearest base that this process has."""
        known = _known_errors(Exception)
        kind = next(known[name] for name in self.classes if name in known)
        error = kind.__new__(kind, *self.arguments)
        _builtin_base(kind).__init__(error, *self.arguments)
        error.__setstate__(self.attributes)
        return error
