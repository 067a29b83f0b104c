"""Values at quadrature points, in the layout of the host's forms."""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod

import numpy as np
from skfem import DiscreteField

from .._runtime.settings import check_entries
from ..geometry.cell_maps import Chunk
from ..geometry.quadrature_domains import Domain
from .arguments import Fields, LazyField, as_fields
from .assembler import Functions, evaluate
from .dofs import Field, HybridDofs


def at_all_points(
    domain: Domain, compute: Callable[[Chunk], np.ndarray], *leading: int
) -> DiscreteField:
    """An array ``(*leading, nrows, nq)`` from its values on each chunk."""
    check_entries(len(domain) * domain.nq * prod(leading), "An array at all points")
    if not len(domain):
        return LazyField(np.zeros((*leading, 0, domain.nq)))
    return LazyField(np.ascontiguousarray(domain.collect(compute).swapaxes(-1, -2)))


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
    """A DOF vector at a chunk's points, with its derivatives."""

    def get(field: Field, slots: Sequence[int]) -> np.ndarray:
        return evaluate(dofs, field, chunk, u, slots).swapaxes(2, 3)

    return _unpacked(as_fields(dofs, get, (len(chunk.columns), chunk.nq)))


def interpolate_everywhere(functions: Functions, u: np.ndarray) -> Fields:
    """A DOF vector at all points, with its derivatives."""
    domain, dofs = functions[:2]
    u = u.copy()

    def get(field: Field, slots: Sequence[int]) -> np.ndarray:
        compute = partial(evaluate, dofs, field, u=u, slots=slots)
        return np.asarray(at_all_points(domain, compute, prod(field.shape), len(slots)))

    return _unpacked(as_fields(dofs, get, (len(domain), domain.nq)))
