"""Limits on the size of a request, and the number of threads."""

import os
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
from numpy.typing import ArrayLike


@dataclass(slots=True)
class Settings:
    """Process-wide options; change them on ``skfem_cubpyr.settings``.

    Attributes
    ----------
    max_cells
        The most cells that a constructor or a refinement may make.
    max_entries
        The most entries that the local matrices of one basis, or one table, may have.
    threads
        Threads for assembly. ``None`` means ``OMP_NUM_THREADS`` if it is set, else every core.
    fast_forms
        If false, scikit-fem's own loop assembles every form: slowly, and in much memory.
    """

    max_cells: int = 30_000_000
    max_entries: int = 1_500_000_000
    threads: int | None = None
    fast_forms: bool = True


settings = Settings()


class LimitError(ValueError):
    """A request is past a limit of the settings."""


def _refuse_above(limit: str, count: int, what: str, unit: str) -> None:
    allowed = getattr(settings, limit)
    if count > allowed:
        amount = f"{count:,}" if count < 10**24 else f"{Decimal(count):.2e}"
        raise LimitError(
            f"{what} would make {amount} {unit}, above the limit of {allowed:,}. Ask for less, "
            f"or raise skfem_cubpyr.settings.{limit} if the machine has the memory."
        )


def check_cells(count: int, what: str) -> None:
    """Refuse a request for more cells than the limit."""
    _refuse_above("max_cells", count, what, "cells")


def check_entries(count: int, what: str) -> None:
    """Refuse a request for more array entries than the limit."""
    _refuse_above("max_entries", count, what, "entries")


def real_array(values: ArrayLike, name: str) -> np.ndarray:
    """A user's times or coordinates as a new array. A range is measured before it is spelt out."""
    if isinstance(values, range):
        _refuse_above("max_cells", (values.stop - values.start) // values.step, name, "steps")
    return np.array(values, dtype=float)


def thread_count() -> int:
    """The number of threads that assembly uses now."""
    if settings.threads is not None:
        return max(1, settings.threads)
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdigit():
        return max(1, int(asked))
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
