"""The unknowns of a form, each of which a solution holds as one or more scalar fields."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, reduce
from operator import mul

import numpy as np
from skfem import Element, ElementComposite, ElementDG, ElementVector

from ..assembly.dofs import HybridDofs
from ..assembly.probes import values_at
from ..element.elements import ElementHybrid4D
from ..element.function_spaces import Lagrange, Space
from ..fields.field import Field, MeshField
from ..meshing.slabs import slab_spans
from ..reference.shape import lattice, vertices


@dataclass(frozen=True)
class Unknown:
    """A scalar, a vector or a tensor. It ``evolves`` unless it has no time derivative."""

    name: str
    shape: tuple[int, ...]
    evolves: bool = True
    is_complex: bool = False

    @property
    def parts(self) -> "list[Unknown]":
        """Itself, or its real and its imaginary part."""
        suffixes = ("_real", "_imag") if self.is_complex else ("",)
        return [replace(self, name=self.name + suffix, is_complex=False) for suffix in suffixes]

    @property
    def components(self) -> list[str]:
        """The names of its real scalar fields."""
        indices = [list(map(str, index)) for index in np.ndindex(self.shape)]
        return ["_".join([part.name, *index]) for part in self.parts for index in indices]


def unknowns_of(dofs: HybridDofs, is_complex: bool = False) -> list[Unknown]:
    """One field is called u, and several u1, u2 and so on."""
    several = len(dofs.fields) > 1
    return [
        Unknown(f"u{number}" if several else "u", field.value_shape, is_complex=is_complex)
        for number, field in enumerate(dofs.fields, 1)
    ]


@cache
def scalar_element(space: Space) -> Element:
    return ElementHybrid4D(space.p) if space.continuous else ElementDG(ElementHybrid4D(space.p))


def element_of(unknowns: list[Unknown], fields: Mapping[str, Field]) -> Element:
    """The element whose DOF vectors hold these unknowns."""
    elements = []
    for unknown in unknowns:
        scalar = scalar_element(fields[unknown.components[0]].space)
        elements.append(reduce(ElementVector, unknown.shape[::-1], scalar))
    return reduce(mul, elements)


def _at_nodes(own: HybridDofs, u: np.ndarray, nodal: HybridDofs) -> np.ndarray:
    """A single field at the nodes of a discontinuous one, a hair inside their cells."""
    cells, y = np.empty(nodal.N, dtype=np.int64), np.empty((4, nodal.N))
    for shape, block in nodal.components[0].nodes.blocks.items():
        nodes = lattice(shape, nodal.degree).points / nodal.degree
        cells[block] = nodal.data.cells.numbers(shape)
        y[:, block] = (nodes + 1e-12 * (vertices(shape).mean(axis=1)[:, None] - nodes))[:, :, None]
    return values_at(own, u, cells, y)


def fields_from(dofs: HybridDofs, u: np.ndarray) -> tuple[list[Unknown], dict[str, Field]]:
    """Split any DOF vector. A field that has no nodes becomes a discontinuous one that has."""
    spans = slab_spans(dofs.data)
    times = np.append(spans[0, 0], spans[1])
    unknowns = unknowns_of(dofs, np.iscomplexobj(u))
    elements = dofs.element.elems if isinstance(dofs.element, ElementComposite) else [dofs.element]
    fields: dict[str, Field] = {}
    for unknown, field, element in zip(unknowns, dofs.fields, elements, strict=True):
        has_nodes = isinstance(field.space, Lagrange)
        space = field.space if has_nodes else Lagrange(max(field.space.p, 1), continuous=False)
        nodal = HybridDofs(dofs.data, scalar_element(space), limited=False)
        values = np.array([u[component.dofs] for component in dofs.components[field.components]])
        if not has_nodes:
            values = _at_nodes(HybridDofs(dofs.data, element, False), values.T.ravel(), nodal)
        if unknown.is_complex:
            values = np.vstack([values.real, values.imag])
        for name, row in zip(unknown.components, values, strict=True):
            fields[name] = MeshField(nodal, row, times)
    return unknowns, fields
