"""What ``skfem.FacetBasis`` and ``skfem.InteriorFacetBasis`` return on a hybrid mesh."""

from typing import Any

import numpy as np
from skfem import DiscreteField, Element, FacetBasis, InteriorFacetBasis

from .._support import UnsupportedError, unsupported
from ..geometry.cell_maps import Chunk
from ..geometry.quadrature_domains import collapsed, side_domain
from ..mesh.hybrid import MeshHybrid4D
from ..reference.shape import MAX_FACETS
from .basis import HybridBasis


class _FacetRule:
    """Stands in for ``X`` and ``W``: the host's loops ask them only for the number of points."""

    def __init__(self, npoints: int) -> None:
        self.shape = (npoints,)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, *args: Any, **kwargs: Any) -> np.ndarray:
        raise UnsupportedError(
            "Facets are of three types; use basis.global_coordinates() and basis.dx."
        )


class HybridFacetBasis(HybridBasis, FacetBasis):
    """A basis on facets of a `MeshHybrid4D`; the arguments are those of the host's."""

    _defaults = ("x", "h", "n")
    trace = unsupported("trace", "use interpolate(u), or time_slice")

    def __init__(
        self,
        mesh: MeshHybrid4D,
        elem: Element,
        mapping: Any = None,
        intorder: int | None = None,
        quadrature: Any = None,
        facets: Any = None,
        dofs: Any = None,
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
        self._leading, self._flipped = self._chosen_sides(facets), side == 1
        sides = mesh._data.facets.opposite(self._leading) if side else self._leading
        if (sides < 0).any():
            raise ValueError("side=1 needs interior facets, and some of these are on the boundary.")
        # The normal of a distorted facet, times its measure, is quadratic in each ξ.
        strength = self._strength(intorder) + (0 if mesh.affine or intorder is not None else 2)
        self._domain = side_domain(mesh._data, collapsed(strength), sides, self._leading)
        self.tind, self.tind_normals = sides // MAX_FACETS, self._leading // MAX_FACETS

    def _chosen_sides(self, facets: Any) -> np.ndarray:
        return self.mesh._sides(facets)

    @property
    def find(self) -> np.ndarray:
        return self.mesh._facets_of(self._leading)

    @property
    def X(self) -> _FacetRule:
        return _FacetRule(self._domain.nq)

    W = X

    def _default(self, name: str, chunk: Chunk) -> np.ndarray:
        if name == "n":
            return self._spread(chunk, -chunk.normal if self._flipped else chunk.normal)
        return super()._default(name, chunk)

    @property
    def normals(self) -> DiscreteField:
        """Unit normals in space-time, out of the cell of side 0."""
        return self._collect(lambda chunk: self._default("n", chunk), 4)

    def default_parameters(self) -> dict[str, DiscreteField]:
        return {**super().default_parameters(), "n": self.normals}

    def project(self, interp: Any, facets: Any = None, dtype: Any = None) -> np.ndarray:
        """The L2 projection on the DOFs of the facets."""
        if not all(part.space.continuous for part in self.dofs.components):
            raise UnsupportedError(
                "A discontinuous element has no DOFs on facets; project on cells."
            )
        sides = self._leading if facets is None else self.mesh._sides(facets)
        return self._project(interp, self.dofs.get_side_dofs(sides), dtype)


class HybridInteriorFacetBasis(HybridFacetBasis, InteriorFacetBasis):
    """A facet basis whose default facets are the interior ones."""

    def _chosen_sides(self, facets: Any) -> np.ndarray:
        if self.mesh._comm is not None:
            raise UnsupportedError("A part lacks the cells across its cuts; use the whole mesh.")
        return self.mesh._sides(np.flatnonzero(self.mesh.f2t[1] >= 0) if facets is None else facets)
