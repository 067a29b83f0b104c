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
from ..topology.mesh_data import Names
from .walk import Values


class Step(NamedTuple):
    """A field of degree p has values at p + 1 even times of it, its start first."""

    number: int
    span: Span


def fractions(p: int) -> np.ndarray:
    """Those times, as fractions of the step."""
    return np.arange(p + 1) / p


class ProductHistory:
    """``dofs`` has those of each scalar field on the 3D mesh."""

    def __init__(
        self, mesh: MeshHybrid4D, extrusion: Extrusion, dofs: Sequence[HybridDofs]
    ) -> None:
        self.extrusion, self.dofs = extrusion.sampled(), dofs
        self.mesh = mesh if extrusion.move is None else mesh_from(self.extrusion)
        self.times = extrusion.times
        self.shows_progress = is_first(dofs[0].data.comm)
        shapes = [(own.degree * extrusion.nsteps + 1, own.N) for own in dofs]
        entries = sum(map(prod, shapes))
        check_entries(entries, "Holding the whole history, where march holds one step,")
        self.values = [np.zeros(shape) for shape in shapes]

    def __iter__(self) -> Iterator[Step]:
        return (Step(j, span) for j, span in enumerate(pairwise(self.times.tolist())))

    def record(self, step: Step, values: Values) -> None:
        """Where two steps meet, the values are those of the earlier."""
        for history, layers in zip(self.values, values, strict=True):
            p = len(layers) - 1
            first = min(step.number, 1)
            history[p * step.number + first : p * step.number + p + 1] = layers[first:]

    def fields(self, count: int) -> tuple[MeshHybrid4D, list[Field]]:
        mesh, extrusion = self.mesh, self.extrusion
        if count < extrusion.nsteps:
            extrusion = replace(extrusion, passing=Names({}, {}), cyclic=False).sampled(
                self.times[: count + 1]
            )
            mesh = mesh_from(extrusion)
        return mesh, [
            ProductField(extrusion, own, values[: own.degree * count + 1])
            for own, values in zip(self.dofs, self.values, strict=True)
        ]

    def iterate(self, step: Step, last: np.ndarray) -> np.ndarray:
        return ProductField(self.extrusion, self.dofs[0], self.values[0]).on_cells_if_cheap()
