"""Extras, and work in batches."""

import importlib
from types import ModuleType


def batches(count: int, size: int) -> list[slice]:
    """Slices of at most ``size`` that cover ``range(count)``."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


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
