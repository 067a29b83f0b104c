"""What cell and facet bases on a hybrid mesh share."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Self

import numpy as np
from numpy.typing import DTypeLike
from skfem import DiscreteField, Element, ElementComposite, ElementVector
from skfem.assembly import DofsView
from skfem.assembly.basis import AbstractBasis

from .._runtime.checks import whole_number
from .._runtime.errors import unsupported
from .._runtime.settings import check_entries
from .._runtime.types import Selection
from ..geometry.constant_forms import check_constants
from ..geometry.quadrature_domains import Domain
from ..mesh.hybrid import MeshHybrid4D
from ..mesh.mapping import MappingHybrid4D
from ..mesh.queries import data_of, sides_of
from .arguments import Fields, as_fields
from .assembler import Functions
from .dofs import DofNames, Field, HybridDofs
from .fields import at_all_points, default_everywhere, interpolate_everywhere

_DRAW = "use skfem_cubpyr.visuals, or time_slice for a 3D mesh and its values"


class HybridBasis(AbstractBasis):
    """A basis that holds no array over all points until one is asked for."""

    _domain: Domain
    _inward = False
    plot, plot3, draw = (unsupported(name, _DRAW) for name in ("plot", "plot3", "draw"))

    def _prepare(
        self,
        mesh: MeshHybrid4D,
        elem: Element,
        mapping: MappingHybrid4D | None,
        dofs: HybridDofs | None,
    ) -> None:
        data = data_of(mesh)
        is_own = isinstance(mapping, MappingHybrid4D) and mapping._data is data
        if not (mapping is None or is_own):
            raise ValueError(
                "A 4D mesh has its own mapping only; change the geometry by morphed()."
            )
        if not (dofs is None or (isinstance(dofs, HybridDofs) and dofs.data is data)):
            raise ValueError("dofs must be the dofs of another basis on this mesh, or None.")
        self.mesh = mesh
        self.elem = elem
        self.mapping = mesh.mapping()
        if dofs is None:
            dofs = HybridDofs(mesh, elem)
            for field in dofs.fields:
                check_constants(data, field.space)
        self.dofs = dofs

    def _strength(self, intorder: int | None) -> int:
        return 2 * self.dofs.degree if intorder is None else whole_number(intorder, "intorder", 0)

    def with_element(self, elem: Element) -> Self:
        """A basis for another element at the same quadrature points."""
        other = object.__new__(type(self))
        kept = ("_domain", "tind", "tind_normals", "_leading", "_inward")
        other.__dict__.update({name: value for name, value in vars(self).items() if name in kept})
        other._prepare(self.mesh, elem, None, None)
        return other

    def __repr__(self) -> str:
        size = f"{self.nelems:,} × {self._domain.nq} points"
        return f"<{type(self).__name__}: {self.N:,} DOFs, {size}>"

    @property
    def nelems(self) -> int:
        return len(self._domain)

    @property
    def Nbfun(self) -> int:
        return sum(1 for _ in self.dofs.local_functions())

    @property
    def doflocs(self) -> np.ndarray:
        return self.dofs.doflocs

    def _measures(self) -> np.ndarray:
        return np.asarray(at_all_points(self._domain, lambda chunk: chunk.dx))

    @cached_property
    def dx(self) -> np.ndarray:
        return self._measures()

    def _functions(self) -> Functions:
        scale = None
        if "dx" in vars(self):  # which the user may have replaced or changed
            own = self._measures()
            if not np.array_equal(own, self.dx):
                scale = (self.dx / np.where(own == 0, 1, own)).T
        return Functions(self._domain, self.dofs, self._inward, scale)

    def global_coordinates(self) -> DiscreteField:
        return default_everywhere(functions_of(self), "x")

    def mesh_parameters(self) -> DiscreteField:
        return default_everywhere(functions_of(self), "h")

    def default_parameters(self) -> dict[str, DiscreteField]:
        return {"x": self.global_coordinates(), "h": self.mesh_parameters()}

    def zero_w(self, dtype: DTypeLike | None = None) -> np.ndarray:
        return np.zeros((self.nelems, self._domain.nq), dtype=dtype)

    @cached_property
    def basis(self) -> list[tuple[DiscreteField, ...]]:
        """Every function at every point, for the host's own loops.

        Where types mix, a cell with fewer functions has zeros for the rest.
        """
        size = (self.nelems, self._domain.nq)
        count = len(self.dofs.components) * self.Nbfun * size[0] * size[1]
        check_entries(5 * count, "Holding every basis function")

        def get(c: int, i: int, field: Field, slots: Sequence[int]) -> np.ndarray:
            members = range(len(self.dofs.components))[field.components]
            if c not in members:
                return np.zeros((len(members), len(slots), 1, 1))
            values = np.zeros((len(members), len(slots), *size))
            nodes = self.dofs.components[c].nodes
            for rows, chunk in chunks:
                local = np.zeros((1, field.space.size(chunk.shape), len(rows)))
                if i < local.shape[1]:
                    signs = nodes.signs
                    local[0, i] = 1 if signs is None else signs[chunk.shape][i, chunk.columns]
                    found = chunk.physical(field.space, slots, local)[0]
                    values[members.index(c)][:, rows] = found.swapaxes(1, 2)
            return values

        chunks = [(rows, self._domain.chunk(rows)) for rows in self._domain.partition()]
        functions = self.dofs.local_functions()
        return [as_fields(self.dofs, partial(get, c, i), size) for c, i in functions]

    def interpolate(self, w: np.ndarray) -> Fields:
        """A DOF vector at all quadrature points, with its derivatives; a tuple for a composite."""
        return interpolate_everywhere(functions_of(self), self.dofs.checked(w))

    def get_dofs(
        self,
        facets: Selection | None = None,
        elements: Selection | None = None,
        nodes: Selection | None = None,
        skip: DofNames | None = None,
    ) -> DofsView | dict[str, DofsView]:
        """The DOFs on facets (by default the whole boundary), in cells, or at vertices."""
        if isinstance(facets, dict):
            return {name: self.get_dofs(given, skip=skip) for name, given in facets.items()}
        if elements is not None:
            return self.dofs.get_element_dofs(self.mesh.normalize_elements(elements), skip)
        if nodes is not None:
            return self.dofs.get_vertex_dofs(self.mesh.normalize_nodes(nodes), skip)
        listed = list(facets) if isinstance(facets, (set, list, tuple)) else []
        if listed and all(isinstance(name, str) for name in listed):
            sides = np.concatenate([sides_of(self.mesh, name) for name in listed])
            return self.dofs.get_side_dofs(sides, skip)
        return self.dofs.get_facet_dofs(facets, skip)

    def split_indices(self) -> list[np.ndarray]:
        dofs = np.arange(self.N)
        if isinstance(self.elem, ElementVector):
            inner = len(self.dofs.components) // self.elem.dim
            by_component = dofs.reshape(-1, self.elem.dim, inner)
            return [by_component[:, i].ravel() for i in range(self.elem.dim)]
        starts = [self.dofs.components[field.components.start].offset for field in self.dofs.fields]
        return np.split(dofs, starts[1:])

    def split_bases(self) -> list[Self]:
        if isinstance(self.elem, ElementComposite):
            return [self.with_element(part) for part in self.elem.elems]
        if isinstance(self.elem, ElementVector):
            return [self.with_element(self.elem.elem)] * self.elem.dim
        return [self]


def functions_of(basis: HybridBasis) -> Functions:
    """What assembly needs of a basis: the one way in, for the layers above."""
    return basis._functions()
