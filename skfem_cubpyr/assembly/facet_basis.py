"""What ``skfem.FacetBasis`` and ``skfem.InteriorFacetBasis`` return on a hybrid mesh."""

import numpy as np
from numpy.typing import DTypeLike
from skfem import DiscreteField, Element, FacetBasis, InteriorFacetBasis

from .._runtime.errors import UnsupportedError, unsupported
from .._runtime.types import Scalar, Selection
from ..geometry.measures import jacobian_degree
from ..geometry.quadrature_domains import collapsed, side_domain
from ..mesh.hybrid import MeshHybrid4D
from ..mesh.mapping import MappingHybrid4D
from ..mesh.queries import facets_of_sides, sides_of
from ..reference.shape import MAX_FACETS
from .arguments import Fields
from .basis import HybridBasis, functions_of
from .dofs import HybridDofs
from .fields import default_everywhere
from .projection import projected


class _FacetRule:
    """Stands in for ``X`` and ``W``: the host's loops ask them only for the number of points."""

    def __init__(self, npoints: int) -> None:
        self.shape = (npoints,)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, *args: object, **kwargs: object) -> np.ndarray:
        raise UnsupportedError(
            "Facets are of three types; use basis.global_coordinates() and basis.dx."
        )


class HybridFacetBasis(HybridBasis, FacetBasis):
    """A basis on facets of a `MeshHybrid4D`; the arguments are those of the host's."""

    trace = unsupported("trace", "use interpolate(u), or time_slice")

    def __init__(
        self,
        mesh: MeshHybrid4D,
        elem: Element,
        mapping: MappingHybrid4D | None = None,
        intorder: int | None = None,
        quadrature: object = None,
        facets: Selection | None = None,
        dofs: HybridDofs | None = None,
        side: int = 0,
        disable_doflocs: bool = False,
    ) -> None:
        if quadrature is not None:
            raise UnsupportedError(
                "Facets are of three types, so one rule cannot serve; use intorder."
            )
        if side not in (0, 1):
            raise ValueError(f"side must be 0 or 1, not {side!r}.")
        self._prepare(mesh, elem, mapping, dofs)
        self._leading = self._chosen_sides(facets)
        self._inward = side == 1
        sides = self.dofs.data.facets.opposite(self._leading) if side else self._leading
        if (sides < 0).any():
            raise ValueError("side=1 needs interior facets, and some of these are on the boundary.")
        strength = self._strength(intorder)
        if intorder is None and not mesh.affine:  # for the normal times the measure
            strength += jacobian_degree(self.dofs.data) - 1
        self._domain = side_domain(self.dofs.data, collapsed(strength), sides, self._leading)
        self.tind = sides // MAX_FACETS
        self.tind_normals = self._leading // MAX_FACETS

    def _chosen_sides(self, facets: Selection | None) -> np.ndarray:
        return sides_of(self.mesh, facets)

    @property
    def find(self) -> np.ndarray:
        return facets_of_sides(self.dofs.data, self._leading)

    @property
    def X(self) -> _FacetRule:
        return _FacetRule(self._domain.nq)

    W = X

    @property
    def normals(self) -> DiscreteField:
        """Unit normals in space-time, out of the cell of side 0."""
        return default_everywhere(functions_of(self), "n")

    def default_parameters(self) -> dict[str, DiscreteField]:
        return {**super().default_parameters(), "n": self.normals}

    def project(
        self,
        interp: Scalar | Fields,
        facets: Selection | None = None,
        dtype: DTypeLike | None = None,
    ) -> np.ndarray:
        """The L2 projection on the DOFs of the facets."""
        if not all(part.space.conforming for part in self.dofs.components):
            raise UnsupportedError(
                "A discontinuous element has no DOFs on facets; project on cells."
            )
        sides = self._leading if facets is None else sides_of(self.mesh, facets)
        return projected(functions_of(self), interp, self.dofs.get_side_dofs(sides), dtype)


class HybridInteriorFacetBasis(HybridFacetBasis, InteriorFacetBasis):
    """A facet basis whose default facets are the interior ones."""

    def _chosen_sides(self, facets: Selection | None) -> np.ndarray:
        if self.dofs.data.comm is not None:
            raise UnsupportedError("A part lacks the cells across its cuts; use the whole mesh.")
        if self.dofs.data.periodic and facets is None:
            raise UnsupportedError(
                "The joined facets of a periodic mesh have no InteriorFacetBasis. Use a continuous "
                "element, or choose the facets."
            )
        chosen = np.flatnonzero(self.mesh.f2t[1] >= 0) if facets is None else facets
        return sides_of(self.mesh, chosen)
