"""Extras, work in batches, and small tools for arrays."""

import importlib
from types import ModuleType

import numpy as np


def batches(count: int, size: int) -> list[slice]:
    """Slices of at most ``size`` that cover ``range(count)``."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


def uneven_times(span: tuple[float, float], count: int) -> np.ndarray:
    """Times that cut a span into parts of slightly uneven length, which no period can fit."""
    k = np.arange(count + 1.0)
    k[1:-1] += 0.4 * (k[1:-1] ** 2 * np.sqrt(2) % 1 - 0.5)
    return span[0] + k * ((span[1] - span[0]) / count)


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
