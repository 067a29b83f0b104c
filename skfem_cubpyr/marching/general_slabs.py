"""Walk through the slabs of any mesh, whole or in parts, and hand values on at the cuts."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
from scipy.sparse import csr_matrix
from scipy.spatial import cKDTree

from .._mpi import Sharing, everywhere
from ..assembly.dofs import HybridDofs
from ..linalg.linear import FreeSystem, Options, Result
from ..linalg.petsc import PetscSystem
from ..linalg.shared import SharedDofs
from ..meshing.slabs import sides_at, slab_spans, split_into_slabs, time_slack
from ..topology.cells import mask_of
from ..topology.facets import side_vertices
from ..topology.mesh_data import MeshData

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
        loose = self._vertex_nodes[~self.data.cells.used(self.data.nvertices)]
        return mask_of(loose, self.dofs.components[0].nodes.total).repeat(len(self.dofs.components))

    @cached_property
    def _vertex_nodes(self) -> np.ndarray:
        return self.dofs.components[0].nodes.at_vertices(self.data.nvertices)

    def solver(self, A: csr_matrix, free: np.ndarray, coarsening: str) -> Solver:
        """Solves for the ``free`` DOFs, with zeros at the others, given a `whole` load."""
        if self.comm is None:
            return FreeSystem(A, free, self.dofs, np.arange(len(free)), coarsening)
        return PetscSystem(self, A, free)

    def continued(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        """On a whole mesh, each DOF with the value at the nearest known node in space."""
        stride = len(self.dofs.components)
        x = self.dofs.doflocs[:3, ::stride].T
        known = known[::stride]
        return values.reshape(-1, stride)[known][cKDTree(x[known]).query(x)[1]].ravel()

    def hand_over(self, before: "Slab", values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
        for _, where, verts in side_vertices(self.data.cells, sides):
            rests[where] &= known[len(self.dofs.components) * self._vertex_nodes[verts]].all(axis=0)
        return sides[rests]


class RepeatedSlabs(Generic[_T]):
    """Keeps what was built for a slab while the next ones are the same but for a shift in time."""

    def __init__(self) -> None:
        self.places = np.zeros(0)
        self.indices: list[np.ndarray] = []
        self.kept: _T | None = None

    def get(self, slab: Slab, bottom: np.ndarray, steady: bool, build: Callable[[], _T]) -> _T:
        """``build()``, or its earlier result if the data are ``steady``."""
        data = slab.data
        places = data.p - np.array([0, 0, 0, slab.span[0]])[:, None]
        indices = [
            bottom,
            *data.cells.blocks.values(),
            *(ix for t in data.names for ix in t.values()),
        ]
        same = (
            steady
            and places.shape == self.places.shape
            and len(indices) == len(self.indices)
            and all(map(np.array_equal, indices, self.indices))
            and np.array_equal(places[:3], self.places[:3])
            and bool((abs(places[3] - self.places[3]) <= 10 * time_slack(slab.span)).all())
        )
        if not everywhere(slab.comm, same):
            self.places, self.indices, self.kept = places, indices, None
        built = self.kept or build()
        self.kept = built if steady else None
        return built


class Slabs:
    """All slabs of a mesh, made one at a time; ``dofs`` are those of one field on its cells."""

    def __init__(self, data: MeshData, dofs: HybridDofs) -> None:
        self.data, self.dofs = data, dofs
        self.spans = slab_spans(data)
        self.shows_progress = len(self) > 1 and (data.comm is None or data.comm.rank == 0)

    @property
    def times(self) -> np.ndarray:
        return np.append(self.spans[0, 0], self.spans[1])

    def __len__(self) -> int:
        return self.spans.shape[1]

    def __iter__(self) -> Iterator[Slab]:
        blocks = self.dofs.components[0].nodes.blocks
        stride = len(self.dofs.components)
        pieces = split_into_slabs(self.data, self.spans)
        for (data, cells), (start, end) in zip(pieces, self.spans.T.tolist(), strict=True):
            dofs = HybridDofs(data, self.dofs.element)
            nodes = dofs.components[0].nodes
            numbers = np.arange(nodes.total)
            for shape, _, columns in self.data.cells.split(cells) if len(self) > 1 else ():
                numbers[nodes.blocks[shape]] = blocks[shape][:, columns]
            numbers = (stride * numbers[:, None] + np.arange(stride)).ravel()
            yield Slab(dofs, numbers, (start, end))
