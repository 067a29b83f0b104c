"""What every layer needs: argument checks, extras, progress bars and safe writing."""

import importlib
import numbers
import os
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from ._types import FilePath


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


def positive_number(value: object, name: str) -> float:
    """``value`` as a ``float``, or an error that names the argument."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def batches(count: int, size: int) -> list[slice]:
    """Slices of at most ``size`` that cover ``range(count)``."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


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
        raise TypeError(f"{name} must be a number or a function of x that returns numbers.")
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
    try:
        given = path(t)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"path failed on an array of times ({error}). Write it with NumPy's functions, such as "
            "np.interp and np.where, and return a tuple (x, y, z)."
        ) from error
    rows = [np.asarray(row) for row in given] if np.iterable(given) else [np.asarray(given)]
    if len(rows) != 3 or any(
        r.shape not in ((), t.shape) or r.dtype.kind not in "iuf" for r in rows
    ):
        raise ValueError(
            f"path must give x, y and z, shape (3, ...), for times of shape {t.shape}; it gave "
            f"{len(rows)} rows of shape {rows[0].shape if rows else ()}."
        )
    for row in rows:
        if not np.isfinite(row).all():
            when = t[~np.isfinite(np.broadcast_to(row, t.shape))].ravel()[0]
            raise ValueError(f"path is NaN or infinite at t = {when}; it must be finite.")
    return rows


def need(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        other = "; docs/clusters.md has quicker ways to get PETSc" if extra == "clusters" else ""
        raise ImportError(
            f"This needs {module.partition('.')[0]}. Install it with: "
            f'pip install "skfem-cubpyr[{extra}]"{other}'
        ) from error


@contextmanager
def progress(label: str, total: float, show: bool = True) -> Iterator[Callable[[float, str], None]]:
    """Yield ``report(done, note)``, which draws a bar after two seconds, on a terminal only."""
    if not (show and total > 1 and sys.stderr is not None and sys.stderr.isatty()):
        yield lambda done, note: None
        return
    try:
        from tqdm import tqdm
    except ImportError:
        yield lambda done, note: None
        return
    layout = "{l_bar}{bar}| {elapsed}, {remaining} left{postfix}"
    with tqdm(total=total, desc=label, delay=2, leave=False, bar_format=layout, miniters=0) as bar:

        def report(done: float, note: str) -> None:
            bar.set_postfix_str(note, refresh=False)
            bar.update(min(max(done, 0), total) - bar.n)

        yield report


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yield a temporary name beside ``path``, which replaces ``path`` only on success."""
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: create the folder {target.parent} first.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        yield temporary
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
