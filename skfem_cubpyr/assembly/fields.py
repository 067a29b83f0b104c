"""Values at quadrature points, in the layout of the host's forms."""

from collections.abc import Callable
from functools import partial
from math import prod
from typing import Any, TypeAlias

import numpy as np
from skfem import DiscreteField

from .._settings import check_entries
from ..geometry.cell_maps import Chunk
from ..geometry.quadrature_domains import Domain
from .assembler import Functions, evaluate
from .dofs import HybridDofs

Fields: TypeAlias = DiscreteField | tuple[DiscreteField, ...]  # a composite has a tuple


class QuickField(DiscreteField):
    """A field whose ``x[0]`` copies one component, where the host's copies all."""

    def __getitem__(self, key: Any) -> np.ndarray:
        return np.asarray(self)[key].copy(order="K")


def as_fields(
    dofs: HybridDofs, slots: np.ndarray, size: tuple[int, int]
) -> tuple[DiscreteField, ...]:
    """A form's arguments from ``(ncomponents, 5, nq, nc)``; ``size`` is the host's ``(nc, nq)``."""
    slots = np.broadcast_to(slots.swapaxes(2, 3), (len(slots), 5, *size))
    return tuple(
        QuickField(
            slots[field.components, 0].reshape(*field.shape, *size),
            slots[field.components, 1:].reshape(*field.shape, 4, *size),
        )
        for field in dofs.fields
    )


def at_all_points(
    domain: Domain, compute: Callable[[Chunk], np.ndarray], *leading: int
) -> DiscreteField:
    """An array ``(*leading, nrows, nq)`` from its values on each chunk."""
    check_entries(len(domain) * domain.nq * prod(leading), "An array at all points")
    if not len(domain):
        return QuickField(np.zeros((*leading, 0, domain.nq)))
    return QuickField(np.ascontiguousarray(domain.collect(compute).swapaxes(-1, -2)))


def default_names(domain: Domain) -> tuple[str, ...]:
    """The parameters that every form gets."""
    return ("x", "h") if domain.which is None else ("x", "h", "n")


def default_on_chunk(functions: Functions, name: str, chunk: Chunk) -> np.ndarray:
    """A default parameter, ``(..., nq, nc)``."""
    values = getattr(chunk, "normal" if name == "n" else name)
    if name == "n" and functions.inward:
        values = -values
    return np.broadcast_to(values, (*values.shape[:-2], chunk.nq, len(chunk.columns)))


def default_everywhere(functions: Functions, name: str) -> DiscreteField:
    """A default parameter at all points."""
    leading = () if name == "h" else (4,)
    return at_all_points(functions.domain, partial(default_on_chunk, functions, name), *leading)


def _unpacked(fields: tuple[DiscreteField, ...]) -> Fields:
    return fields if len(fields) > 1 else fields[0]


def interpolate_on_chunk(dofs: HybridDofs, chunk: Chunk, u: np.ndarray) -> Fields:
    """A DOF vector at a chunk's points, with its gradient."""
    return _unpacked(as_fields(dofs, evaluate(dofs, chunk, u), (len(chunk.columns), chunk.nq)))


def interpolate_everywhere(functions: Functions, u: np.ndarray) -> Fields:
    """A DOF vector at all points, with its gradient."""
    domain, dofs, _ = functions
    slots = np.asarray(
        at_all_points(domain, lambda chunk: evaluate(dofs, chunk, u), len(dofs.components), 5)
    )
    return _unpacked(as_fields(dofs, slots.swapaxes(2, 3), slots.shape[2:]))
