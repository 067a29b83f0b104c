"""The slabs of any mesh, whole or in parts, and the values that one hands on to the next."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csr_matrix
from scipy.spatial import cKDTree
from skfem import Element

from .._runtime.mpi import Sharing, everywhere, gathered, is_first
from ..assembly.dofs import HybridDofs, number_by_time
from ..fields.field import Field, MeshField
from ..inputs.loads import Span
from ..linalg.linear import FreeSystem, Options, Result
from ..linalg.petsc import PetscSystem
from ..linalg.shared import SharedDofs
from ..mesh.hybrid import MeshHybrid4D
from ..mesh.queries import data_of
from ..meshing.slabs import sides_at, slab_spans, split_into_slabs, time_slack
from ..refinement.editing import renamed
from ..topology.bends import Bends, same_bends
from ..topology.facets import side_vertices
from ..topology.mesh_data import MeshData
from .walk import Values

Solver = Callable[[np.ndarray, Options, np.ndarray | None], Result]  # the last is a guess
_T = TypeVar("_T")


class Slab(SharedDofs):
    """The cells between two cuts, with DOFs of their own.

    ``numbers`` are those in the mesh.
    """

    def __init__(self, dofs: HybridDofs, numbers: np.ndarray, span: tuple[float, float]) -> None:
        super().__init__(dofs)
        self.numbers, self.span = numbers, span

    @cached_property
    def unused(self) -> np.ndarray:
        """A mask of the DOFs at vertices that are in no cell."""
        loose = ~self.data.cells.used(self.data.nvertices)
        mask = np.zeros(self.dofs.N, dtype=bool)
        for component in self.dofs.components:
            if component.space.continuous:
                mask[component.dofs][component.nodes.at_vertices(len(loose))[loose]] = True
        return mask

    @property
    def fractions(self) -> np.ndarray:
        """Each DOF's time, from 0 at the start to 1 at the end."""
        return (self.dofs.doflocs[3] - self.span[0]) / (self.span[1] - self.span[0])

    def solver(self, A: csr_matrix, free: np.ndarray, coarsening: str) -> Solver:
        """Solves for the ``free`` DOFs, with zeros at the others, given a `whole` load."""
        if self.comm is None:
            return FreeSystem(A, free, self.dofs, np.arange(len(free)), coarsening)
        return PetscSystem(self, A, free)

    def extend(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Each DOF with the value of its component at the known node that is nearest in space."""
        extended = values.copy()
        for component in self.dofs.components:
            x, here = self.dofs.doflocs[:3, component.dofs].T, known[component.dofs]
            sources = gathered(self.comm, (x[here], values[component.dofs][here]))
            places, there = map(np.concatenate, zip(*sources, strict=True))
            if len(places):
                extended[component.dofs] = there[cKDTree(places).query(x)[1]]
        return extended

    def inherited(self, before: "Slab", values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A mask of the DOFs that the slab before has too, and its values there."""
        if self.comm is not None:
            sharing = Sharing(self.comm, np.hstack([before.labels, self.labels]))
            offered = np.append(values, np.full(self.dofs.N, -np.inf))
            found = sharing.combine(offered, np.maximum)[len(values) :]
        else:
            found = np.full(self.dofs.N, -np.inf)
            _, here, there = np.intersect1d(self.numbers, before.numbers, True, True)
            found[here] = values[there]
        known = found > -np.inf
        return known, np.where(known, found, 0)

    def floor(self, known: np.ndarray) -> np.ndarray:
        """The sides on which the slab before ends, given its DOFs."""
        sides = sides_at(self.data, self.span[0], 1e3 * time_slack(self.span))[1]
        rests = ~np.isin(sides, self.data.names.sides["initial"])
        space, nodes = self.dofs.components[0][:2]
        if space.continuous:
            for _, where, verts in side_vertices(self.data.cells, sides):
                rests[where] &= known[nodes.at_vertices(self.data.nvertices)[verts]].all(axis=0)
        return sides[rests]


class GeneralSlab(NamedTuple):
    """A slab of any cells, with an entry in each list for each scalar field."""

    parts: list[Slab]
    inherited: list[np.ndarray]  # masks of the nodes that the slab before has too
    previous: list[np.ndarray]  # its values there, and zeros elsewhere
    floor: np.ndarray  # the sides on which it ends


class RepeatedSlabs(Generic[_T]):
    """Keeps what was built for a slab while the next ones are the same but for a shift in time."""

    def __init__(self) -> None:
        self.places = np.zeros(0)
        self.indices: list[np.ndarray] = []
        self.bends: Bends | None = None
        self.kept: _T | None = None

    def get(self, slab: Slab, sets: list[np.ndarray], steady: bool, build: Callable[[], _T]) -> _T:
        """``build()``, or its earlier result if the data are ``steady``.

        It may depend on some ``sets`` of numbers, and on the slab but for its boundary "initial".
        """
        data = slab.data
        places = data.p - np.array([0, 0, 0, slab.span[0]])[:, None]
        indices = [
            *map(np.sort, sets),
            *data.cells.blocks.values(),
            *(ix for name, ix in data.names.sides.items() if name != "initial"),
            *data.names.cells.values(),
        ]
        same = (
            steady
            and places.shape == self.places.shape
            and len(indices) == len(self.indices)
            and all(map(np.array_equal, indices, self.indices))
            and np.array_equal(places[:3], self.places[:3])
            and same_bends(data.bends, self.bends)
            and bool((abs(places[3] - self.places[3]) <= 10 * time_slack(slab.span)).all())
        )
        same = everywhere(slab.comm, same)
        may_repeat = steady and (same or not self.indices)  # else it would only take up memory
        if not same:
            self.places, self.indices, self.bends, self.kept = places, indices, data.bends, None
        built = self.kept or build()
        self.kept = built if may_repeat else None
        return built


class GeneralHistory:
    """``data`` is the mesh with an equation's own names, and each element is a scalar field's."""

    def __init__(self, mesh: MeshHybrid4D, data: MeshData, elements: Sequence[Element]) -> None:
        self.mesh = mesh
        self.data = renamed(data, data.names, data.part)  # which gets DOFs of its own
        distinct = {e: HybridDofs(data_of(mesh), e, limited=False) for e in dict.fromkeys(elements)}
        self.dofs = [distinct[element] for element in elements]
        self.values = [np.zeros(dofs.N) for dofs in self.dofs]
        self.spans = slab_spans(data)
        self.times = np.append(self.spans[0, 0], self.spans[1])
        self.shows_progress = len(self.times) > 2 and is_first(data.comm)

    def _part(self, whole: HybridDofs, data: MeshData, cells: np.ndarray, span: Span) -> Slab:
        """Its DOFs are in the order of time, which keeps neighbours close in memory."""
        space, nodes = whole.components[0][:2]
        if len(self.times) == 2:
            numbers = number_by_time(data, whole.data, space)
            return Slab(HybridDofs(data, whole.element), numbers, span)
        number_by_time(data, data, space)
        dofs = HybridDofs(data, whole.element)
        numbers = np.empty(dofs.N, dtype=np.int64)
        for shape, _, columns in self.data.cells.split(cells):
            numbers[dofs.components[0].nodes.blocks[shape]] = nodes.blocks[shape][:, columns]
        return Slab(dofs, numbers, span)

    def __iter__(self) -> Iterator[GeneralSlab]:
        before: list[Slab] = []
        pieces = split_into_slabs(self.data, self.spans)
        for (data, cells), (start, end) in zip(pieces, self.spans.T.tolist(), strict=True):
            distinct = {
                d: self._part(d, data, cells, (start, end)) for d in dict.fromkeys(self.dofs)
            }
            parts = [distinct[dofs] for dofs in self.dofs]
            inherited = [np.zeros(part.dofs.N, dtype=bool) for part in parts]
            previous = [np.zeros(part.dofs.N) for part in parts]
            for k, last in enumerate(before):
                inherited[k], previous[k] = parts[k].inherited(last, self.values[k][last.numbers])
            floor = parts[0].floor(inherited[0]) if before else data.names.sides["initial"][:0]
            yield GeneralSlab(parts, inherited, previous, floor)
            before = parts

    def record(self, slab: GeneralSlab, values: Values) -> None:
        """Where two slabs meet, the values are those of the earlier."""
        for k, (part, new) in enumerate(zip(slab.parts, values, strict=True)):
            self.values[k][part.numbers] = np.where(slab.inherited[k], slab.previous[k], new)

    def fields(self, count: int) -> tuple[MeshHybrid4D, list[Field]]:
        pairs = zip(self.dofs, self.values, strict=True)
        return self.mesh, [MeshField(dofs, u, self.times[: count + 1]) for dofs, u in pairs]

    def iterate(self, slab: GeneralSlab, last: np.ndarray) -> np.ndarray:
        new = ~slab.inherited[0]
        if last.shape == new.shape:
            self.values[0][slab.parts[0].numbers[new]] = last[new]
        return self.values[0]
