"""What a scikit-fem user asks of a mesh: counts, neighbours, and parts by name or test."""

import numbers
from collections.abc import Callable, Collection, Iterator
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.sparse import csc_matrix
from skfem import Mesh
from skfem.generic_utils import OrientedBoundary

from .._runtime.errors import UnsupportedError, unsupported
from .._runtime.mpi import Communicator
from .._runtime.support import read_only
from .._runtime.types import Function, Selection
from ..element.elements import ElementHybrid4D
from ..geometry.locate import as_points, locate_inside
from ..geometry.quadrature_domains import collapsed, side_domain
from ..meshing.extrusion import Extrusion
from ..reference.refdoms import REFDOMS, Ref4D
from ..reference.shape import MAX_FACETS, Shape, facets
from ..refinement.local import RedRefinement
from ..topology.cells import find_columns, mask_of
from ..topology.facets import number_edges, padded_vertices, side_centres, split_sides
from ..topology.mesh_data import MeshData
from .mapping import MappingHybrid4D

# What a mesh is: its arrays, an extrusion, or a refinement that waits to be shared among ranks.
Source: TypeAlias = MeshData | Extrusion | RedRefinement
COLLECTIONS = (tuple, list, set, frozenset, range)


def _padded(blocks: list[np.ndarray]) -> np.ndarray:
    """Blocks side by side; one with fewer rows repeats them."""
    rows = np.arange(max(len(block) for block in blocks))
    return np.hstack([block[rows % len(block)] for block in blocks])


def passing(test: Function, x: np.ndarray, what: str) -> np.ndarray:
    """The numbers of the points ``(4, n)`` that pass a user's test."""
    passed = np.asarray(test(x))
    if passed.shape not in ((), x.shape[1:]):
        raise ValueError(
            f"A test of {what} must return one truth value for each, shape {x.shape[1:]} like "
            f"x[0], not shape {passed.shape}."
        )
    return np.flatnonzero(np.broadcast_to(passed, x.shape[1:]))


def _indices(given: Selection, count: int, what: str) -> np.ndarray:
    """Indices or a mask, as checked indices."""
    array = np.atleast_1d(np.asarray(given))
    if array.size == 0:
        return np.zeros(0, dtype=np.int64)
    if array.dtype == bool:
        if array.shape != (count,):
            raise ValueError(f"A mask of {what} must have shape ({count},), not {array.shape}.")
        return np.flatnonzero(array)
    if array.dtype.kind not in "iu" or array.ndim != 1:
        raise TypeError(
            f"Choose {what} by integer indices, a mask, a name or a test, not by a "
            f"{type(given).__name__} of {array.dtype} with shape {array.shape}."
        )
    wrong = (array < 0) | (array >= count)
    if wrong.any():
        raise ValueError(
            f"Index {array[wrong][0]} is out of range: the {what} are 0 to {count - 1}."
        )
    return array.astype(np.int64, copy=False)


def _union(
    given: Collection[Selection], normalize: Callable[[Selection], np.ndarray]
) -> np.ndarray:
    if all(isinstance(item, (numbers.Number, np.bool_)) for item in given):
        return np.unique(normalize(np.array(list(given))))
    return np.unique(np.concatenate([normalize(item) for item in given]))


def named(table: dict[str, np.ndarray], name: str, what: str) -> np.ndarray:
    """A named boundary or subdomain, or an error that lists the known ones."""
    if name not in table:
        known = ", ".join(map(repr, table)) or "none"
        raise ValueError(f"Unknown {what} {name!r}; the mesh has: {known}.")
    return table[name]


def facets_of_sides(data: MeshData, sides: np.ndarray) -> np.ndarray:
    """The global facets of sides, oriented if any is seen from its second cell."""
    found = data.facets.of_side[sides]
    second = data.facets.sides[0, found] != sides
    return OrientedBoundary(found, second) if second.any() else found


class MeshQueries(Mesh):
    """The read-only half of `MeshHybrid4D`."""

    _source: Source
    elem = ElementHybrid4D
    brefdom = unsupported("brefdom", "facets are of three types; use FacetBasis")
    bndelem = unsupported("bndelem", "facets are of three types; use FacetBasis")
    dofs = unsupported("dofs", "use Basis(mesh, ElementHybrid4D(1)).dofs")

    @cached_property
    def _data(self) -> MeshData:
        source = self._source
        if isinstance(source, RedRefinement):
            return source.copy().balanced().closed()[0]
        return source.data if isinstance(source, Extrusion) else source

    @property
    def _swept(self) -> Extrusion | None:
        """The extrusion that this mesh is, whether it moves or not."""
        return self._source if isinstance(self._source, Extrusion) else None

    @property
    def _extrusion(self) -> Extrusion | None:
        """The extrusion that this mesh is, unless it moves."""
        return None if self._swept is None or self._swept.move else self._swept

    @property
    def _unbuilt(self) -> Extrusion | None:
        """The extrusion that this mesh is, as long as its 4D cells have not been built."""
        return None if "_data" in vars(self) else self._swept

    @property
    def comm(self) -> Communicator:
        """The mpi4py communicator of a part."""
        comm = comm_of(self)
        if comm is None:
            raise UnsupportedError("Only a part has a communicator; see distribute().")
        return comm

    @property
    def doflocs(self) -> np.ndarray:
        return read_only(self._data.p)

    @property
    def cells(self) -> dict[type[Ref4D], np.ndarray]:
        """``(nverts, ncells)`` vertex indices by reference cell, in the order of the numbering."""
        return {REFDOMS[shape]: read_only(t) for shape, t in self._data.cells.blocks.items()}

    @property
    def t(self) -> np.ndarray:
        """The connectivity of a mesh of one cell type."""
        if len(self.cells) > 1:
            raise UnsupportedError("A mesh of several cell types has no single t; use mesh.cells.")
        return next(iter(self.cells.values()))

    @property
    def refdom(self) -> type[Ref4D]:
        return next(iter(self.cells)) if len(self.cells) == 1 else Ref4D

    @property
    def affine(self) -> bool:
        """Whether every cell is an affine image of its reference cell."""
        return self._data.affine

    @property
    def nelements(self) -> int:
        return sum(self._counts().values())

    def _counts(self) -> dict[Shape, int]:
        return (self._unbuilt or self._data.cells).counts()

    @property
    def periodic_axes(self) -> tuple[int, ...]:
        """Those along which opposite sides are joined; 3 is time."""
        return (self._swept or self._data).periodic

    @property
    def nvertices(self) -> int:
        return (self._unbuilt or self._data).nvertices

    @property
    def nfacets(self) -> int:
        return self._data.facets.sides.shape[1]

    def __iter__(self) -> Iterator[np.ndarray | dict[type[Ref4D], np.ndarray]]:
        return iter((self.p, self.cells))

    @property
    def subdomains(self) -> dict[str, np.ndarray] | None:
        return {name: read_only(ix) for name, ix in self._data.names.cells.items()} or None

    @property
    def boundaries(self) -> dict[str, np.ndarray] | None:
        by_name = self._data.names.sides
        return {name: facets_of_sides(self._data, sides) for name, sides in by_name.items()} or None

    @cached_property
    def facets(self) -> np.ndarray:
        """The facets' vertices; where types mix, a facet with fewer repeats them."""
        topology = self._data.facets
        return read_only(padded_vertices(self._data.cells, topology.sides[0], topology.width))

    @cached_property
    def t2f(self) -> np.ndarray:
        """The cells' facets; where types mix, a cell with fewer repeats them.

        So ``values[mesh.t2f].sum(0)`` counts some twice. Sum over each cell's facets like this:

        >>> from skfem_cubpyr import MeshHybrid4D
        >>> mesh = MeshHybrid4D.init_tensor([0, 1, 2], [0, 1], [0, 1], [0, 1]).to_pyramids([1])
        >>> values = np.ones(mesh.nfacets)
        >>> side, facet = np.nonzero(mesh.f2t >= 0)
        >>> np.bincount(mesh.f2t[side, facet], values[facet])
        array([8., 7., 7., 7., 7., 7., 7., 7., 7.])
        """
        table = self._data.facets.of_side.reshape(-1, MAX_FACETS)
        cells = self._data.cells
        blocks = [table[cells.numbers(s), : len(facets(s))].T for s in cells.blocks]
        return read_only(_padded(blocks))

    @cached_property
    def f2t(self) -> np.ndarray:
        return read_only(self._data.facets.sides // MAX_FACETS)

    def _init_edges(self) -> None:
        self._edges, by_type = number_edges(self._data.cells)
        self._t2e = _padded(list(by_type.values()))

    def _facet_edges(self, sides: np.ndarray) -> np.ndarray:
        out = np.empty((12, len(sides)), dtype=np.int64)
        for shape, f, where, columns in split_sides(self._data.cells, sides):
            ref = REFDOMS[shape]
            ends = np.array([e for e in ref.edges if set(e) <= set(ref.facets[f])]).T
            pairs = self._data.cells.blocks[shape][:, columns][ends].reshape(2, -1)
            found = find_columns(self.edges, pairs).reshape(-1, len(columns))
            out[:, where] = found[np.arange(12) % len(found)]
        return out

    @cached_property
    def f2e(self) -> np.ndarray:
        """The facets' edges, ``(12, nfacets)``; a facet with fewer repeats them."""
        return read_only(self._facet_edges(self._data.facets.sides[0]))

    def _incidence(self, verts: np.ndarray) -> csc_matrix:
        rows = np.tile(np.arange(verts.shape[1]), len(verts))
        shape = (verts.shape[1], self.nvertices)
        return csc_matrix((np.ones(len(rows), bool), (rows, verts.ravel())), shape).astype(np.int32)

    @property
    def p2t(self) -> csc_matrix:
        return self._incidence(_padded(list(self.cells.values())))

    @property
    def p2f(self) -> csc_matrix:
        return self._incidence(self.facets)

    def boundary_facets(self) -> np.ndarray:
        return facets_of_sides(self._data, self._data.outer)

    def boundary_nodes(self) -> np.ndarray:
        return np.unique(padded_vertices(self._data.cells, self._data.outer, 8))

    def boundary_edges(self) -> np.ndarray:
        return np.unique(self._facet_edges(self._data.outer))

    def param(self) -> float:
        """The length of the longest edge."""
        return float(np.linalg.norm(np.diff(self.p[:, self.edges], axis=1), axis=0).max())

    def nodes_satisfying(self, test: Function, boundaries_only: bool = False) -> np.ndarray:
        nodes = passing(test, self.p, "nodes")
        return np.intersect1d(nodes, self.boundary_nodes()) if boundaries_only else nodes

    def elements_satisfying(self, test: Function) -> np.ndarray:
        """The cells that pass a test of the mean of their vertices."""
        return passing(test, self._data.centres(), "cells")

    def facets_satisfying(
        self, test: Function, boundaries_only: bool = False, normal: np.ndarray | None = None
    ) -> np.ndarray:
        """The facets that pass a test of the mean of their vertices, oriented along ``normal``."""
        data = self._data
        sides = data.outer if boundaries_only else data.facets.sides[0]
        passed = passing(test, side_centres(data.p, data.cells, sides), "facets")
        found = facets_of_sides(data, sides[passed])
        if normal is None or not len(found):
            return found
        domain = side_domain(data, collapsed(1), data.facets.sides[0, found])
        return OrientedBoundary(found, np.dot(normal, domain.collect(lambda c: c.normal[:, 0])) < 0)

    def facets_around(self, elements: Selection, flip: bool = False) -> OrientedBoundary:
        """The boundary of a set of cells, with normals out of it, or into it if ``flip``."""
        inside = mask_of(self.normalize_elements(elements), self.nelements + 1)[self.f2t]
        found = np.flatnonzero(inside[0] != inside[1])
        return OrientedBoundary(found, inside[1, found] != flip)

    def normalize_elements(self, elements: Selection) -> np.ndarray:
        """Indices of cells, from indices, a mask, a name, a test or a collection of these."""
        if elements is True:
            return np.arange(self.nelements)
        if isinstance(elements, str):
            return read_only(named(self._data.names.cells, elements, "subdomain"))
        if callable(elements):
            return self.elements_satisfying(elements)
        if isinstance(elements, COLLECTIONS):
            return _union(elements, self.normalize_elements)
        return _indices(elements, self.nelements, "cells")

    def normalize_facets(self, facets: Selection | None) -> np.ndarray:
        """Indices of facets, as `normalize_elements`; ``None`` is the whole boundary."""
        if facets is None or isinstance(facets, str):
            return facets_of_sides(self._data, sides_of(self, facets))
        if callable(facets):
            return self.facets_satisfying(facets)
        if isinstance(facets, COLLECTIONS):
            return np.asarray(_union(facets, self.normalize_facets))
        found = _indices(facets, self.nfacets, "facets")
        if not isinstance(facets, OrientedBoundary):
            return found
        if len(facets.ori) != len(found) or (self._data.facets.sides[facets.ori, found] < 0).any():
            raise ValueError(
                "The facets' orientation does not fit them: normals on the boundary must point "
                "outwards. Pass np.asarray(facets) to drop the orientation."
            )
        return facets

    def normalize_nodes(self, nodes: Selection) -> np.ndarray:
        """Indices of vertices, as `normalize_elements`; a tuple is a vertex's coordinates."""
        if isinstance(nodes, tuple):
            gap = abs(self.p - as_points(np.array(nodes))[:, None])
            return np.flatnonzero((gap <= 1e-12 * abs(self.p).max(axis=1)[:, None]).all(axis=0))
        if callable(nodes):
            return self.nodes_satisfying(nodes)
        if isinstance(nodes, COLLECTIONS):
            return _union(nodes, self.normalize_nodes)
        return _indices(nodes, self.nvertices, "vertices")

    def _mapping(self) -> MappingHybrid4D:
        return MappingHybrid4D(self._data)

    def element_finder(self, mapping: MappingHybrid4D | None = None) -> Callable[..., np.ndarray]:
        """A function of ``(x, y, z, t)`` that gives each point's cell; outside, it raises."""

        def finder(*coordinates: np.ndarray) -> np.ndarray:
            x = as_points(np.broadcast_arrays(*map(np.atleast_1d, coordinates)))
            return locate_inside(self._data, x.reshape(4, -1))[0].reshape(x.shape[1:])

        return finder


def data_of(mesh: MeshQueries) -> MeshData:
    """The arrays behind a mesh: the one way in, for the layers above."""
    return mesh._data


def comm_of(mesh: object) -> Communicator | None:
    """The communicator of a part, and ``None`` for anything else."""
    source = mesh._source if isinstance(mesh, MeshQueries) else None
    if isinstance(source, Extrusion):
        return source.solid.comm
    return source.comm if isinstance(source, MeshData) else None


def extrusion_of(mesh: MeshQueries) -> Extrusion | None:
    """The 3D mesh and the times of an extrusion that is not refined in time; it may move."""
    return mesh._swept


def space_dim(mesh: MeshQueries) -> int:
    """The dimension of space in which problems are solved: 3, unless it is a line or a plane."""
    return 3 if mesh._swept is None else mesh._swept.solid.dim


def sides_of(mesh: MeshQueries, facets: Selection | None) -> np.ndarray:
    """The sides of facets given in any way; names alone need no global facets."""
    data = data_of(mesh)
    if facets is None:
        return data.outer
    if isinstance(facets, str):
        return named(data.names.sides, facets, "boundary")
    found = mesh.normalize_facets(facets)
    return data.facets.sides[getattr(found, "ori", 0), np.asarray(found)].astype(np.int64)
