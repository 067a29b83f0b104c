"""What cell and facet bases on a hybrid mesh share."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import diags
from scipy.sparse.linalg import cg, spsolve
from skfem import BilinearForm, DiscreteField, Element, ElementComposite, ElementVector, LinearForm
from skfem.assembly.basis import AbstractBasis
from skfem.helpers import inner

from .._settings import check_entries
from .._support import ConvergenceError, UnsupportedError, sample, unsupported, whole_number
from ..geometry.cell_maps import Chunk
from ..geometry.quadrature_domains import Domain
from ..mesh.hybrid import MeshHybrid4D
from ..mesh.mapping import MappingHybrid4D
from . import forms
from .assembler import Side, evaluate
from .dofs import HybridDofs, HybridDofsView
from .parameters import QuickField, as_fields

_DRAW = "use skfem_cubpyr.visuals, or time_slice for a 3D mesh and its values"


class HybridBasis(AbstractBasis):
    """A basis that holds no array over all points until one is asked for."""

    _domain: Domain
    _defaults: tuple[str, ...] = ("x", "h")
    plot, plot3, draw = (unsupported(name, _DRAW) for name in ("plot", "plot3", "draw"))

    def _prepare(self, mesh: MeshHybrid4D, elem: Element, mapping: Any, dofs: Any) -> None:
        if not (
            mapping is None
            or (isinstance(mapping, MappingHybrid4D) and mapping._data is mesh._data)
        ):
            raise ValueError(
                "A 4D mesh has its own mapping only; change the geometry by morphed()."
            )
        if not (dofs is None or (isinstance(dofs, HybridDofs) and dofs.data is mesh._data)):
            raise ValueError("dofs must be the dofs of another basis on this mesh, or None.")
        self.mesh, self.elem, self.mapping = mesh, elem, mesh.mapping()
        self.dofs = HybridDofs(mesh, elem) if dofs is None else dofs

    def _strength(self, intorder: int | None) -> int:
        return 2 * self.dofs.degree if intorder is None else whole_number(intorder, "intorder", 0)

    def with_element(self, elem: Element) -> Any:
        """A basis for another element at the same quadrature points."""
        other = object.__new__(type(self))
        kept = ("_domain", "tind", "tind_normals", "_leading", "_flipped")
        other.__dict__.update({name: value for name, value in vars(self).items() if name in kept})
        other._prepare(self.mesh, elem, None, None)
        return other

    def __repr__(self) -> str:
        size = f"{self.nelems:,} × {self._domain.nq} points"
        return f"<{type(self).__name__}: {self.N:,} DOFs, {size}>"

    @property
    def _side(self) -> Side:
        return Side(self._domain, self.dofs)

    @property
    def nelems(self) -> int:
        return len(self._domain)

    @property
    def Nbfun(self) -> int:
        return sum(1 for _ in self.dofs.local_functions())

    @property
    def doflocs(self) -> np.ndarray:
        return self.dofs.doflocs

    def _default(self, name: str, chunk: Chunk) -> np.ndarray:
        """A default parameter, ``(..., nq, nc)``."""
        return self._spread(chunk, getattr(chunk, name))

    @staticmethod
    def _spread(chunk: Chunk, values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, (*values.shape[:-2], chunk.nq, len(chunk.columns)))

    def _collect(self, compute: Callable[[Chunk], np.ndarray], *leading: int) -> DiscreteField:
        """An array at all points, in the host's layout."""
        check_entries(
            self.nelems * self._domain.nq * int(np.prod(leading)), "An array at all points"
        )
        if not self.nelems:
            return QuickField(np.zeros((*leading, 0, self._domain.nq)))
        return QuickField(np.ascontiguousarray(self._domain.collect(compute).swapaxes(-1, -2)))

    @cached_property
    def dx(self) -> np.ndarray:
        return np.asarray(self._collect(lambda chunk: chunk.dx))

    def global_coordinates(self) -> DiscreteField:
        return self._collect(lambda chunk: chunk.x, 4)

    def mesh_parameters(self) -> DiscreteField:
        return self._collect(lambda chunk: self._default("h", chunk))

    def default_parameters(self) -> dict[str, DiscreteField]:
        return {"x": self.global_coordinates(), "h": self.mesh_parameters()}

    def zero_w(self, dtype: Any = None) -> np.ndarray:
        return np.zeros((self.nelems, self._domain.nq), dtype=dtype)

    @cached_property
    def basis(self) -> list[tuple[DiscreteField, ...]]:
        """Every function at every point, for the host's own loops.

        Where types mix, a cell with fewer functions has zeros for the rest.
        """
        ncomponents, size = len(self.dofs.components), (self.nelems, self._domain.nq)
        check_entries(
            5 * ncomponents * self.Nbfun * size[0] * size[1], "Holding every basis function"
        )
        functions = list(self.dofs.local_functions())
        slots = np.zeros((len(functions), ncomponents, 5, *size))
        for rows in self._domain.partition():
            chunk = self._domain.chunk(rows)
            for target, (c, i) in zip(slots, functions, strict=True):
                table = chunk.table(self.dofs.components[c].space, slice(0, 5))
                if i < table.shape[-1]:
                    local = (
                        table[..., i, None]
                        if chunk.points.shared
                        else table[..., i].transpose(1, 2, 0)
                    )
                    target[c, 0, rows] = local[0].T
                    target[c, 1:][:, rows] = (
                        (local[1:, None] * chunk.inverse).sum(axis=0).swapaxes(1, 2)
                    )
        return [as_fields(self.dofs, array.swapaxes(2, 3), size) for array in slots]

    def _vector(self, u: Any, name: str = "The vector") -> np.ndarray:
        u = np.asarray(u)
        if u.shape != (self.N,):
            raise ValueError(f"{name} has shape {u.shape}, but the basis has {self.N} DOFs.")
        return u

    def _interpolate_chunk(self, chunk: Chunk, u: np.ndarray) -> Any:
        fields = as_fields(self.dofs, evaluate(self.dofs, chunk, u), (len(chunk.columns), chunk.nq))
        return fields if len(fields) > 1 else fields[0]

    def interpolate(self, w: np.ndarray) -> Any:
        """A DOF vector at all quadrature points, with its gradient; a tuple for a composite."""
        u, count = self._vector(w), len(self.dofs.components)
        slots = np.asarray(self._collect(lambda chunk: evaluate(self.dofs, chunk, u), count, 5))
        fields = as_fields(self.dofs, slots.swapaxes(2, 3), slots.shape[2:])
        return fields if len(fields) > 1 else fields[0]

    def get_dofs(
        self, facets: Any = None, elements: Any = None, nodes: Any = None, skip: Any = None
    ) -> Any:
        """The DOFs on facets (by default the whole boundary), in cells, or at vertices."""
        if isinstance(facets, dict):
            return {name: self.get_dofs(given, skip=skip) for name, given in facets.items()}
        if elements is not None:
            return self.dofs.get_element_dofs(self.mesh.normalize_elements(elements), skip)
        if nodes is not None:
            return self.dofs.get_vertex_dofs(self.mesh.normalize_nodes(nodes), skip)
        several = (
            facets and isinstance(facets, (set, list, tuple))
            if not isinstance(facets, np.ndarray)
            else False
        )
        if several and all(isinstance(name, str) for name in facets):
            return self.dofs.get_side_dofs(
                np.concatenate([self.mesh._sides(f) for f in facets]), skip
            )
        return self.dofs.get_facet_dofs(facets, skip)

    def split_indices(self) -> list[np.ndarray]:
        dofs = np.arange(self.N)
        if isinstance(self.elem, ElementVector):
            by_component = dofs.reshape(
                -1, self.elem.dim, len(self.dofs.components) // self.elem.dim
            )
            return [by_component[:, i].ravel() for i in range(self.elem.dim)]
        starts = [self.dofs.components[field.components.start].offset for field in self.dofs.fields]
        return np.split(dofs, starts[1:])

    def split_bases(self) -> list[Any]:
        if isinstance(self.elem, ElementComposite):
            return [self.with_element(part) for part in self.elem.elems]
        if isinstance(self.elem, ElementVector):
            return [self.with_element(self.elem.elem)] * self.elem.dim
        return [self]

    def _project(self, interp: Any, free: HybridDofsView, dtype: Any) -> np.ndarray:
        """The L2 projection on the DOFs ``free``, of a function, a field or a tuple of them."""
        if self.mesh._comm is not None:
            raise UnsupportedError("On a part, assemble the projection and use solve_distributed.")
        shapes = [field.shape for field in self.dofs.fields]
        arrays = {}
        if not callable(interp):
            interp = interp if len(shapes) > 1 else (interp,)
            if len(interp) != len(shapes):
                raise ValueError(f"The element has {len(shapes)} fields; give a tuple of as many.")
            arrays = {f"f{i}": part for i, part in enumerate(interp) if np.ndim(part) > 1}

        def load(*args: Any) -> Any:
            *vs, w = args
            x, parts = np.asarray(w.x), interp
            if callable(interp):
                parts = interp(x) if len(shapes) > 1 else (interp(x),)
            values = (
                np.asarray(w[f"f{i}"]) if f"f{i}" in w else sample(part, x, "The function", shape)
                for i, (part, shape) in enumerate(zip(parts, shapes, strict=True))
            )
            return sum(
                (f * v).reshape(-1, *x.shape[1:]).sum(axis=0)
                for f, v in zip(values, vs, strict=True)
            )

        count, index = len(shapes), free.flatten()
        mass = forms.bilinear(
            BilinearForm(lambda *a: inner(a[:count], a[count:-1])), self, self, {}
        )
        b = forms.linear(LinearForm(load, dtype=dtype or float), self, arrays)
        u = np.zeros_like(b)
        u[index] = _solve_mass(mass[index][:, index], b[index])
        return u


def _solve_mass(mass: Any, b: np.ndarray) -> np.ndarray:
    """Conjugate gradients, since even a mass matrix fills in badly in 4D."""
    if not len(b):
        return b
    if len(b) < 1500:
        u = spsolve(mass.tocsc().astype(b.dtype), b)
    else:
        u = cg(mass, b, rtol=1e-15, maxiter=20_000, M=diags(1 / mass.diagonal()))[0]
    residual = np.linalg.norm(b - mass @ u) / (np.linalg.norm(b) or 1)
    if not residual < max(1e-10, 100 * np.finfo(b.dtype).eps):
        raise ConvergenceError(
            f"The projection stopped at a residual of {residual:.1e}: the rule is too weak "
            "for the element. Raise intorder.",
            float(residual),
            u,
        )
    return u
