"""The slabs of an unrefined extrusion: a 3D space times polynomials on each step."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from math import prod
from typing import NamedTuple

import numpy as np

from .._runtime.mpi import is_first
from .._runtime.settings import check_entries
from ..assembly.dofs import HybridDofs
from ..fields.field import Field, ProductField
from ..inputs.loads import Span
from ..mesh.hybrid import MeshHybrid4D, mesh_from
from ..meshing.extrusion import Extrusion
from ..meshing.motion import even_times
from ..topology.mesh_data import Names
from .walk import Values


class Step(NamedTuple):
    """It is shown as so many ``parts``, in each of which a field of degree p has p more values."""

    number: int
    span: Span
    parts: int = 1


def fractions(p: int) -> np.ndarray:
    """So many even parts of a step."""
    return np.arange(p + 1) / p


class ProductHistory:
    """``dofs`` has those of each scalar field on the 3D mesh. A step is shown in some ``parts``."""

    def __init__(
        self, mesh: MeshHybrid4D, extrusion: Extrusion, dofs: Sequence[HybridDofs], parts: int = 1
    ) -> None:
        self.times, self.dofs, self.parts = extrusion.times, dofs, parts
        finer = even_times(self.times, parts) if parts > 1 else None
        self.extrusion = shown = extrusion.sampled(finer)
        self.mesh = mesh if shown is extrusion else mesh_from(shown)
        self.shows_progress = is_first(dofs[0].data.comm)
        shapes = [(own.degree * shown.nsteps + 1, own.N) for own in dofs]
        entries = sum(map(prod, shapes))
        check_entries(entries, "Holding the whole history, where march holds one step,")
        self.values = [np.zeros(shape) for shape in shapes]

    def __iter__(self) -> Iterator[Step]:
        return (Step(j, span, self.parts) for j, span in enumerate(pairwise(self.times.tolist())))

    def record(self, step: Step, values: Values) -> None:
        """Where two steps meet, the values are those of the earlier."""
        for history, layers in zip(self.values, values, strict=True):
            p = len(layers) - 1
            first = min(step.number, 1)
            history[p * step.number + first : p * step.number + p + 1] = layers[first:]

    def fields(self, count: int) -> tuple[MeshHybrid4D, list[Field]]:
        mesh, extrusion, count = self.mesh, self.extrusion, count * self.parts
        if count < extrusion.nsteps:
            extrusion = replace(extrusion, passing=Names({}, {}), cyclic=False).sampled(
                extrusion.times[: count + 1]
            )
            mesh = mesh_from(extrusion)
        return mesh, [
            ProductField(extrusion, own, values[: own.degree * count + 1])
            for own, values in zip(self.dofs, self.values, strict=True)
        ]

    def iterate(self, step: Step, last: np.ndarray) -> np.ndarray:
        return ProductField(self.extrusion, self.dofs[0], self.values[0]).on_cells_if_cheap()
