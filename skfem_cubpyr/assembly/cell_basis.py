"""What ``skfem.Basis`` returns on a hybrid mesh."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import coo_matrix
from skfem import CellBasis, Element

from .._runtime.errors import UnsupportedError, unsupported
from .._runtime.types import Scalar, Selection
from ..element.function_spaces import Orthonormal
from ..geometry.locate import as_points, locate_inside
from ..geometry.measures import curved_strength, jacobian_degree
from ..geometry.quadrature_domains import Rule, cell_domain, collapsed
from ..mesh.hybrid import MeshHybrid4D
from ..mesh.mapping import MappingHybrid4D
from ..quadrature.symmetric import smallest_rule
from ..reference.refdoms import REFDOMS, Ref4D
from ..reference.shape import Shape
from .arguments import Fields
from .basis import HybridBasis, functions_of
from .dofs import HybridDofs
from .facet_basis import HybridFacetBasis
from .probes import probe_matrix, values_at
from .projection import projected

_ByRefdom = np.ndarray | dict[type[Ref4D], np.ndarray]
Quadrature = tuple[_ByRefdom, _ByRefdom]


def _given_rule(quadrature: Quadrature, shapes: list[Shape]) -> Rule:
    """A user's ``(X, W)``: arrays for one type of cell, or dicts of them by reference cell."""
    X, W = quadrature
    if not isinstance(X, dict):
        if len(shapes) > 1:
            raise ValueError(
                "One quadrature rule cannot serve several types of cell. Use intorder, or give X "
                "and W as dicts by reference cell."
            )
        X = {REFDOMS[shapes[0]]: X}
        W = {REFDOMS[shapes[0]]: np.asarray(W)}

    def rule(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        ref = REFDOMS[shape]
        if ref not in X or ref not in W or np.shape(X[ref]) != (4, np.size(W[ref])):
            raise ValueError(f"quadrature needs points (4, n) and weights (n,) for {ref.__name__}.")
        return ref.to_canonical(X[ref]), np.asarray(W[ref]) * (shape.volume / ref.volume)

    return rule


class _ByCell(dict):
    """Reference points or weights by reference cell, on a mesh of several types."""

    @property
    def shape(self) -> tuple[int, ...]:
        return next(iter(self.values())).shape


class HybridCellBasis(HybridBasis, CellBasis):
    """A basis on the cells of a `MeshHybrid4D`; the arguments are those of the host's."""

    refinterp = unsupported("refinterp", "use interpolator(u) on the vertices of mesh.refined()")

    def __init__(
        self,
        mesh: MeshHybrid4D,
        elem: Element,
        mapping: MappingHybrid4D | None = None,
        intorder: int | None = None,
        elements: Selection | None = None,
        quadrature: Quadrature | None = None,
        dofs: HybridDofs | None = None,
        disable_doflocs: bool = False,
    ) -> None:
        self._prepare(mesh, elem, mapping, dofs)
        self.tind = None if elements is None else mesh.normalize_elements(elements)
        if quadrature is not None:
            rule = _given_rule(quadrature, list(self.dofs.data.cells.blocks))
        elif not all(isinstance(part.space, Orthonormal) for part in self.dofs.components):
            least = curved_strength(self.dofs.data, self.dofs.degree) if intorder is None else 0
            rule = collapsed(max(self._strength(intorder), least))
        elif mesh.affine:
            rule = partial(smallest_rule, degree=self._strength(intorder))
        else:
            rule = collapsed(self._strength(intorder) + jacobian_degree(self.dofs.data))
        self._domain = cell_domain(self.dofs.data, rule, self.tind)

    def _by_cell(self, get: Callable[..., np.ndarray]) -> _ByRefdom:
        found = _ByCell(
            {REFDOMS[s]: get(REFDOMS[s], points) for s, points in self._domain.points.items()}
        )
        return found if len(found) > 1 else next(iter(found.values()))

    @property
    def X(self) -> _ByRefdom:
        """The reference points; where types mix, a dict of them by reference cell."""
        return self._by_cell(lambda ref, points: ref.from_canonical(points.y))

    @property
    def W(self) -> _ByRefdom:
        """The reference weights; where types mix, a dict of them by reference cell."""
        return self._by_cell(lambda ref, points: points.weights * (ref.volume / ref.shape.volume))

    def with_elements(self, elements: Selection | None = None) -> "HybridCellBasis":
        """The same element and points on other cells."""
        other = self.with_element(self.elem)
        rules = self._domain.points
        other.tind = None if elements is None else self.mesh.normalize_elements(elements)
        other._domain = cell_domain(
            self.dofs.data, lambda s: (rules[s].y, rules[s].weights), other.tind
        )
        return other

    def boundary(
        self,
        facets: Selection | None = None,
        intorder: int | None = None,
        quadrature: Quadrature | None = None,
    ) -> HybridFacetBasis:
        """The `FacetBasis` of this element."""
        if self.tind is not None:
            raise UnsupportedError(
                "For a subdomain, use FacetBasis with facets=mesh.facets_around(...)."
            )
        return HybridFacetBasis(self.mesh, self.elem, None, intorder, quadrature, facets, self.dofs)

    def project(
        self,
        interp: Scalar | Fields,
        elements: Selection | None = None,
        dtype: DTypeLike | None = None,
    ) -> np.ndarray:
        """The L2 projection of a function of ``x``, a number or a field."""
        covered = True if self.tind is None else self.tind
        cells = self.mesh.normalize_elements(covered if elements is None else elements)
        return projected(functions_of(self), interp, self.dofs.get_element_dofs(cells), dtype)

    def _field_shape(self) -> tuple[int, ...]:
        if len(self.dofs.fields) > 1:
            raise UnsupportedError(
                "A composite has several fields: probe each part of basis.split(u)."
            )
        return self.dofs.fields[0].value_shape

    def probes(self, x: np.ndarray) -> coo_matrix:
        """The matrix that takes DOFs to values at ``x``, ``(4, n)``, component after component."""
        self._field_shape()
        return probe_matrix(self.dofs, *locate_inside(self.dofs.data, as_points(x).reshape(4, -1)))

    def point_source(self, x: np.ndarray) -> np.ndarray:
        """The load vector of a unit impulse at one point and instant."""
        if np.size(x) != 4:
            raise ValueError(
                f"A point source needs one point (x, y, z, t), not shape {np.shape(x)}."
            )
        return self.probes(x).tocsr()[0].toarray()[0]

    def interpolator(self, y: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """A DOF vector as a function of ``x`` with shape ``(4, ...)``."""
        u = self.dofs.checked(y)
        shape = self._field_shape()

        def function(x: np.ndarray) -> np.ndarray:
            x = as_points(x)
            found = locate_inside(self.dofs.data, x.reshape(4, -1))
            return values_at(self.dofs, u, *found).reshape(shape + x.shape[1:])

        return function
