"""Degrees of freedom: scalar numberings, and the components of vector and composite elements."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from math import prod
from operator import methodcaller
from typing import NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from skfem import Element, ElementComposite, ElementDG, ElementVector, Mesh
from skfem.assembly import Dofs, DofsView

from .._runtime.errors import UnsupportedError, unsupported
from .._runtime.settings import check_entries
from .._runtime.types import Selection
from ..element.elements import Element4D, check_tables, space_of
from ..element.function_spaces import QUADRATIC, Lagrange, Space
from ..element.whitney import Whitney
from ..geometry.quadrature_domains import cell_domain, collapsed
from ..mesh.hybrid import MeshHybrid4D
from ..mesh.queries import data_of, sides_of
from ..reference.refdoms import REFDOMS, Ref4D
from ..reference.shape import PENTATOPE, lattice
from ..topology.cells import index_type, mask_of, mean_of
from ..topology.facets import split_sides
from ..topology.mesh_data import MeshData, check_joined
from ..topology.nodes import Nodes, blends, by_time, number_nodes
from ..topology.oriented import number_faces
from ..topology.periodic import Box

DofNames = str | Iterable[str]


class _Numberings(dict[Space, Nodes]):
    """The numbering of each space, which a mesh keeps once it is made."""


def _unjoined(data: MeshData, space: Space) -> MeshData:
    """A periodic mesh, cut open; for forms, with vertices that orient opposite faces alike."""
    check_joined(data)
    if space.continuous:
        return MeshData(data.p, data.cells, bends=data.bends)
    ranks = Box(data.p).ranks(data.p, data.periodic).astype(index_type(data.nvertices))
    return MeshData(data.p[:, np.argsort(ranks)], data.cells.renamed(ranks))


def _joined(data: MeshData, space: Space) -> Nodes:
    """The DOFs of a periodic mesh, whose places are on the lower sides."""
    plain = _unjoined(data, space)
    x = node_places(plain, space)
    kept, merged = np.unique(Box(data.p).lowest_twins(x, data.periodic), return_inverse=True)
    return numbering(plain, space).renamed(merged, x[:, kept])


def number_by_time(twin: MeshData, data: MeshData, space: Space) -> np.ndarray:
    """Give a twin of a mesh the same scalar DOFs in the order of time, which is returned."""
    x = node_places(data, space)
    order = by_time(x)
    nodes = numbering(data, space).renamed(np.argsort(order), x.take(order, axis=1))
    twin.kept(_Numberings)[space] = nodes
    return order


def numbering(data: MeshData, space: Space) -> Nodes:
    """The scalar DOFs of a space; a continuous one starts with the vertices."""
    known = data.kept(_Numberings)
    if space in known:
        return known[space]
    if data.periodic and space.conforming:
        known[space] = _joined(data, space)
        return known[space]
    if space.continuous:
        known[space] = number_nodes(data.cells, data.nvertices, space.p)
        return known[space]
    if isinstance(space, Whitney) and data.comm is not None:
        raise UnsupportedError("Differential forms need the whole mesh, not a part.")
    if isinstance(space, Whitney) and space.conforming:
        known[space] = number_faces(data.cells, space.degree)
        return known[space]
    blocks = {}
    total = 0
    for shape, n in data.cells.counts().items():
        start = total
        total = total + n * space.size(shape)
        blocks[shape] = np.arange(start, total, dtype=index_type(total)).reshape(n, -1).T
    signs = None
    if isinstance(space, Whitney):  # a density is positive, whichever way its cell is numbered
        determinants = cell_domain(data, collapsed(1)).collect(lambda chunk: chunk.det[0])
        signs = {s: np.sign(determinants[data.cells.numbers(s)])[None] for s in blocks}
    known[space] = Nodes(blocks, total, signs)
    return known[space]


def node_places(data: MeshData, space: Space) -> np.ndarray:
    """The coordinates of the scalar DOFs ``(4, n)``; a modal DOF is put at its cell's centre."""
    nodes = numbering(data, space)
    if nodes.places is not None:
        return nodes.places
    x = np.empty((len(data.p), nodes.total))
    if isinstance(space, Whitney):
        for shape, t in data.cells.blocks.items():
            for numbers, face in zip(nodes.blocks[shape], space.carriers(shape), strict=True):
                x[:, numbers] = mean_of(data.p, t[list(face.verts)])
        return x
    if not isinstance(space, Lagrange):
        return data.centres().repeat(nodes.total // len(data.cells), axis=1)
    if space.continuous:
        x[:, : data.nvertices] = data.p
    for blend in blends(data.cells, nodes, space):
        corners = data.p[:, blend.vertices]
        # Measured from a vertex of the node's face, a coordinate that the face keeps stays exact.
        x[:, blend.nodes] = corners[:, 0] + blend.weights @ (corners - corners[:, :1])
    if data.bends is not None:
        x[:3] += _displacements(data, nodes, space.p)
    return x


def _displacements(data: MeshData, nodes: Nodes, p: int) -> np.ndarray:
    """How far curved cells take the nodes of degree p from their straight places, ``(3, n)``."""
    found = np.zeros((len(data.p[:3]), nodes.total))
    for shape, curved in data.curved.items():
        columns = np.flatnonzero(curved)
        weights = QUADRATIC.tabulate(shape, lattice(shape, p).points / p)[0, :, shape.nverts :]
        weights[abs(weights) < 1e-13] = 0  # so that nodes on a flat wall stay exactly on it
        moved = weights.any(axis=1)
        numbers = nodes.blocks[shape][moved].take(columns, axis=1).astype(np.intp)
        for row, shifts in zip(found, data.shifts(shape, columns), strict=True):
            row[numbers] = weights[moved] @ shifts
    return found


def nodes_on_sides(data: MeshData, space: Space, sides: np.ndarray) -> np.ndarray:
    """A mask of the scalar DOFs that lie on some sides."""
    nodes = numbering(data, space)
    mask = np.zeros(nodes.total, dtype=bool)
    for shape, f, _, columns in split_sides(data.cells, sides):
        mask[nodes.blocks[shape][np.ix_(space.on_facet(shape, f), columns)]] = True
    return mask


class Component(NamedTuple):
    """One scalar part of an element; its node n is the DOF ``offset + stride * n``."""

    space: Space
    nodes: Nodes
    offset: int
    stride: int
    name: str

    @property
    def dofs(self) -> slice:
        return slice(
            self.offset, self.offset + self.stride * (self.nodes.total - 1) + 1, self.stride
        )


class Field(NamedTuple):
    """One argument of a form: a scalar, a vector or a tensor."""

    shape: tuple[int, ...]  # of its components; a differential form is a single one
    components: slice
    space: Space

    @property
    def value_shape(self) -> tuple[int, ...]:
        if isinstance(self.space, Whitney):
            return {1: (4,), 2: (4, 4), 3: (4,), 4: ()}[self.space.degree]
        return self.shape


def _unwrapped(element: Element, data: MeshData) -> tuple[Space, tuple[int, ...]]:
    """The scalar space inside the host's wrappers, and the shape of the field."""
    if isinstance(element, (ElementVector, ElementDG)):
        space, shape = _unwrapped(element.elem, data)
        if isinstance(space, Whitney):
            raise ValueError(
                f"{element.elem!r} cannot be wrapped in {type(element).__name__}; multiply "
                "elements for a composite."
            )
        if isinstance(element, ElementDG):
            return type(space)(space.p, continuous=False), shape
        return space, (element.dim, *shape)
    if not isinstance(element, Element4D):
        raise ValueError(
            f"{getattr(element, '__name__', type(element).__name__)} cannot be used here on a 4D "
            "mesh. Use ElementHybrid4D(p) or ElementOrthonormal4D(p), alone, in ElementVector or "
            "ElementDG; ElementForm4D(k); or a product of these."
        )
    present = [REFDOMS.get(shape, Ref4D) for shape in data.cells.blocks]
    if element.refdom is not Ref4D and present != [element.refdom]:
        raise ValueError(
            f"{element!r} needs a mesh of {element.refdom.plural} alone, and this one has "
            f"{', '.join(ref.plural for ref in present)}. Use ElementHybrid4D({element.p})."
        )
    return space_of(element), ()


class HybridDofs(Dofs):
    """The DOFs of an element on a mesh: field after field, a field's components interleaved."""

    edge_dofs, facet_dofs = (
        unsupported(name, "use get_dofs(...) or element_dofs")
        for name in ("edge_dofs", "facet_dofs")
    )

    def __init__(
        self, mesh: MeshHybrid4D | MeshData, element: Element, limited: bool = True
    ) -> None:
        """Bare arrays serve for all but choosing facets by a user's selection.

        The limit on local matrices may be lifted for DOFs that nothing is assembled on.
        """
        self.topo: Mesh = mesh
        self.element = element
        data: MeshData = mesh if isinstance(mesh, MeshData) else data_of(mesh)
        self.data = data
        composite = isinstance(element, ElementComposite)
        parts = [
            _unwrapped(part, self.data) for part in (element.elems if composite else [element])
        ]
        for space, _ in parts:
            counts = self.data.cells.counts()
            entries = sum(n * space.size(shape) ** 2 for shape, n in counts.items())
            if limited:
                check_entries(entries, f"The local matrices of degree {space.p} on this mesh")
            check_tables(space, next(iter(counts), PENTATOPE))
        self.components: list[Component] = []
        self.fields: list[Field] = []
        self.N = 0
        for f, (space, shape) in enumerate(parts):
            nodes = numbering(self.data, space)
            first = len(self.components)
            count = prod(shape)
            for i, index in enumerate(np.ndindex(shape)):
                labels = (*index[::-1], f) if composite else index[::-1]
                name = "u" + "".join(f"^{label + 1}" for label in labels)
                self.components.append(Component(space, nodes, self.N + i, count, name))
            self.fields.append(Field(shape, slice(first, first + count), space))
            self.N += count * nodes.total

    @property
    def degree(self) -> int:
        return max(component.space.p for component in self.components)

    @cached_property
    def doflocs(self) -> np.ndarray:
        firsts = [self.components[field.components.start] for field in self.fields]
        return np.hstack([node_places(self.data, c.space).repeat(c.stride, axis=1) for c in firsts])

    def joined(self, components: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        """The DOF vector with these values at each component's nodes; one may serve for all."""
        u = np.empty(self.N, np.result_type(*components))
        for component, values in zip(self.components, components, strict=True):
            u[component.dofs] = values
        return u

    def checked(self, u: ArrayLike, name: str = "The vector") -> np.ndarray:
        """A user's DOF vector as an array, or an error that names it."""
        u = np.asarray(u)
        if u.shape != (self.N,):
            raise ValueError(f"{name} has shape {u.shape}, but the basis has {self.N} DOFs.")
        return u

    def local_functions(self) -> Iterator[tuple[int, int]]:
        """The component and the scalar function of each row of `element_dofs`."""
        for field in self.fields:
            members = range(len(self.components))[field.components]
            for i in range(max(map(len, self.components[members[0]].nodes.blocks.values()))):
                yield from ((c, i) for c in members)

    @cached_property
    def element_dofs(self) -> np.ndarray:
        """``(Nbfun, ncells)``; where types mix, a cell with fewer DOFs repeats them."""
        rows = []
        for c, i in self.local_functions():
            part = self.components[c]
            nodes = np.concatenate([block[i % len(block)] for block in part.nodes.blocks.values()])
            rows.append(part.offset + part.stride * nodes.astype(index_type(self.N)))
        return np.array(rows)

    @property
    def nodal_dofs(self) -> np.ndarray:
        n = self.data.nvertices
        continuous = (c for c in self.components if c.space.continuous)
        rows = [c.offset + c.stride * c.nodes.at_vertices(n) for c in continuous]
        return np.array(rows, dtype=int).reshape(-1, n)

    @property
    def interior_dofs(self) -> np.ndarray:
        if any(component.space.conforming for component in self.components):
            raise UnsupportedError("For a continuous element, use get_dofs(elements=...).interior.")
        return self.element_dofs

    def _view(self, masks: list[np.ndarray], skip: DofNames | None) -> "HybridDofsView":
        view = HybridDofsView(self, dict(enumerate(map(np.flatnonzero, masks))))
        return view.drop(skip) if skip else view

    def get_side_dofs(self, sides: np.ndarray, skip: DofNames | None = None) -> "HybridDofsView":
        return self._view(
            [nodes_on_sides(self.data, c.space, sides) for c in self.components], skip
        )

    def get_facet_dofs(
        self,
        facets: Selection | None,
        skip_dofnames: DofNames | None = None,
        doflocs: np.ndarray | None = None,
    ) -> "HybridDofsView":
        return self.get_side_dofs(sides_of(self.topo, facets), skip_dofnames)

    def get_element_dofs(
        self,
        elements: np.ndarray,
        skip_dofnames: DofNames | None = None,
        doflocs: np.ndarray | None = None,
    ) -> "HybridDofsView":
        masks = [np.zeros(component.nodes.total, dtype=bool) for component in self.components]
        for shape, _, columns in self.data.cells.split(elements):
            for mask, component in zip(masks, self.components, strict=True):
                mask[component.nodes.blocks[shape][:, columns]] = True
        return self._view(masks, skip_dofnames)

    def get_vertex_dofs(
        self,
        nodes: np.ndarray,
        skip_dofnames: DofNames | None = None,
        doflocs: np.ndarray | None = None,
    ) -> "HybridDofsView":
        n = self.data.nvertices
        masks = [
            mask_of(
                c.nodes.at_vertices(n)[nodes] if c.space.continuous else nodes[:0], c.nodes.total
            )
            for c in self.components
        ]
        return self._view(masks, skip_dofnames)


class HybridDofsView(DofsView):
    """A set of DOFs, as ``get_dofs`` returns it: scalar nodes by component."""

    def __init__(self, dofs: HybridDofs, nodes: dict[int, np.ndarray]) -> None:
        self.obj, self._nodes = dofs, nodes

    def __getattr__(self, name: str) -> NoReturn:
        raise UnsupportedError(f"A set of 4D DOFs has no {name!r}; use all(), keep() or drop().")

    def __repr__(self) -> str:
        return f"<{len(self):,} DOFs of {', '.join(self._named(self._nodes))}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DofsView) and np.array_equal(self.flatten(), other.flatten())

    __hash__ = None  # type: ignore[assignment]

    @property
    def doflocs(self) -> np.ndarray:
        return self.obj.doflocs

    def _named(self, nodes: dict[int, np.ndarray]) -> dict[str, np.ndarray]:
        parts = ((self.obj.components[c], ix) for c, ix in nodes.items())
        return {part.name: part.offset + part.stride * ix for part, ix in parts}

    def flatten(self) -> np.ndarray:
        return np.sort(np.concatenate([np.zeros(0, dtype=int), *self._named(self._nodes).values()]))

    def _chosen(self, dofnames: DofNames, wanted: bool) -> "HybridDofsView":
        names = [dofnames] if isinstance(dofnames, str) else list(dofnames)
        known = [component.name for component in self.obj.components]
        for name in names:
            if name not in known:
                raise ValueError(f"Unknown DOF name {name!r}; the element has: {', '.join(known)}.")
        kept = {c: ix for c, ix in self._nodes.items() if (known[c] in names) == wanted}
        return HybridDofsView(self.obj, kept)

    def keep(self, dofnames: DofNames) -> "HybridDofsView":
        return self._chosen(dofnames, True)

    def drop(self, dofnames: DofNames) -> "HybridDofsView":
        return self._chosen(dofnames, False)

    def __or__(self, other: "HybridDofsView") -> "HybridDofsView":
        theirs = other._nodes
        both = {c: np.union1d(ix, theirs.get(c, ix)) for c, ix in self._nodes.items()}
        return HybridDofsView(self.obj, theirs | both)

    def _inside(self, *wanted: int) -> dict[str, np.ndarray]:
        """The DOFs inside faces of some dimensions, by name."""
        found = {}
        for c, ix in self._nodes.items():
            space, nodes = self.obj.components[c][:2]
            dims = np.full(nodes.total, 4, dtype=np.int8)
            for shape, block in nodes.blocks.items():
                dims[block] = [[face.shape.dim] for face in space.carriers(shape)]
            found[c] = ix[np.isin(dims[ix], wanted)]
        return self._named(found)

    # The host has no name for faces of two dimensions, so those count as the facets' too.
    nodal, edge, face, facet, interior = (
        property(methodcaller("_inside", *dims)) for dims in ([0], [1], [2], [2, 3], [4])
    )
