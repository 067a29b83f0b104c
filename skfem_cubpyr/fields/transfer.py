"""Start a slab from a function on another 3D mesh, with the same total.

The function is interpolated, which has the element's order and is exact where the new mesh is the
finer. What that misses is integrated on the old cells where those are the finer. The small rest of
the total goes to where the function varies, so a constant stays one.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from .._runtime.mpi import Communicator, everywhere, gathered, scrambled, summed
from .._runtime.support import batches
from ..assembly.kernels import local_vectors
from ..element.slots import VALUE
from ..geometry.cell_maps import Chunk, Points, at_points
from ..geometry.locate import invert, locate
from ..geometry.measures import volumes
from ..geometry.quadrature_domains import cell_domain, collapsed
from ..reference.shape import Shape, clamp, lattice, vertices
from ..topology.bends import same_bends
from ..topology.mesh_data import MeshData
from .snapshots import Snapshot, Trace

# Of points ``(3, nq, nc)`` and the new cells that hold them.
Density = Callable[[np.ndarray, np.ndarray], np.ndarray]
Nodal = Callable[[np.ndarray], np.ndarray]
_ASIDE = 1e-5 * np.sqrt([2, 3, 7])  # along the edges of a frame; irrational, so on no facet


class _Twins:
    """Keeps a new mesh's twins in each old one, since all fields of a solution need them."""

    def __init__(self) -> None:
        self.known: WeakKeyDictionary[MeshData, np.ndarray] = WeakKeyDictionary()


def _chunks(data: MeshData, degree: int, cells: np.ndarray | None = None) -> Iterator[Chunk]:
    domain = cell_domain(data, collapsed(degree), cells)
    return map(domain.chunk, domain.partition())


def _nodes_of(data: MeshData, shape: Shape, columns: np.ndarray) -> np.ndarray:
    """What settles the maps of some cells, ``(3, n, ncells)``."""
    corners = data.corners(shape, columns)
    return corners if data.bends is None else np.hstack([corners, data.shifts(shape, columns)])


def _fingerprints(data: MeshData, shape: Shape) -> np.ndarray:
    """A number for each cell, from the bits of its vertices' coordinates in their order."""
    words = np.zeros(data.nvertices, np.uint64)
    for row in data.p:
        words = scrambled(words + (row + 0.0).view(np.uint64))  # the sum makes 0 of −0
    return scrambled(np.arange(shape.nverts)) @ words[data.cells.blocks[shape]]


def _is_same(old: MeshData, new: MeshData) -> bool:
    if old is new or old.cells is not new.cells:
        return old is new
    return np.array_equal(old.p, new.p) and same_bends(old.bends, new.bends)


def _twins(old: MeshData, new: MeshData) -> np.ndarray:
    """For each new cell, the old one that is the same to the last bit, or −1."""
    if _is_same(old, new):
        return np.arange(len(new.cells))
    twins = np.full(len(new.cells), -1)
    if (old.bends is None) != (new.bends is None):
        return twins
    for shape in old.cells.blocks.keys() & new.cells.blocks.keys():
        prints = _fingerprints(old, shape), _fingerprints(new, shape)
        _, there, here = np.intersect1d(*prints, return_indices=True)
        same = (_nodes_of(old, shape, there) == _nodes_of(new, shape, here)).all(axis=(0, 1))
        twins[new.cells.start[shape] + here[same]] = old.cells.start[shape] + there[same]
    return twins


def twins_in(old: MeshData, new: MeshData) -> np.ndarray:
    """`_twins`, which the new mesh keeps."""
    known = new.kept(_Twins).known
    if old not in known:
        known[old] = _twins(old, new)
    return known[old]


class Transfer:
    """From a snapshot to the start of a slab. Cells that have not changed need no search."""

    def __init__(self, old: Snapshot, new: Trace, comm: Communicator | None = None) -> None:
        self.old, self.new, self.comm = old, new, comm
        count = len(new.data.cells)
        self.twins = twins_in(old.data, new.data) if old.space == new.space else np.full(count, -1)
        is_as_large = (count, new.data.nvertices) == (len(old.data.cells), old.data.nvertices)
        self.exact = everywhere(comm, is_as_large and bool((self.twins >= 0).all()))
        self.nodal = np.zeros(new.total)  # the interpolant, and zero at the slab's other DOFs
        if self.exact and _is_same(old.data, new.data):  # as from each product slab to the next
            for shape, block in new.nodes.items():
                self.nodal[block] = old.local[shape]
        else:
            self._interpolate()

    def _interpolate(self) -> None:
        old, new = self.old, self.new
        pending = np.ones(new.total, dtype=bool)
        kept = np.flatnonzero(self.twins >= 0)
        for shape, where, columns in new.data.cells.split(kept):
            nodes = new.nodes[shape][:, columns]
            before = self.twins[kept[where]] - old.data.cells.start[shape]
            self.nodal[nodes], pending[nodes] = old.local[shape][:, before], False
        for shape, block in new.nodes.items():
            places = np.flatnonzero(pending[block])
            nodes, first = np.unique(block.ravel()[places], return_index=True)
            if len(nodes):
                self.nodal[nodes] = self._at_nodes(shape, *np.divmod(places[first], block.shape[1]))
            pending[nodes] = False

    def _at_nodes(self, shape: Shape, node: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Each node is looked for from inside its cell, which picks the right side of a slit."""
        y = lattice(shape, self.new.space.p).points[:, node] / self.new.space.p
        inside = y + 1e-5 * (vertices(shape).mean(axis=1)[:, None] - y)
        x, near = (at_points(self.new.data, shape, columns, z).x[:, 0] for z in (y, inside))
        try:
            cells, found = self.old.cells_of(near)
        except ValueError as error:
            raise ValueError(
                f"initial is from a mesh that does not cover this one. {error}"
            ) from None
        for kind, where, ix in self.old.data.cells.split(cells):
            found[:, where] = clamp(kind, invert(self.old.data, kind, ix, x[:, where])[0])
        return self.old.in_cells(cells, found)

    def _holders(
        self, x: np.ndarray, guesses: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The new cell of each point, on the first rank that finds one, and else −1."""
        cells, y = locate(self.new.data, x, guesses)
        if self.comm is not None:
            first = np.argmax(gathered(self.comm, cells >= 0), axis=0)
            cells[first != self.comm.rank] = -1
        return cells, y

    @cached_property
    def _sizes(self) -> tuple[np.ndarray, np.ndarray]:
        return volumes(self.old.data), volumes(self.new.data)

    @cached_property
    def _hosts(self) -> np.ndarray:
        """The new cell at the centre of each old one, or a hair aside, where no two cells meet."""
        data = self.old.data
        hosts = np.full(len(data.cells), -1)
        hosts[self.twins[self.twins >= 0]] = np.flatnonzero(self.twins >= 0)
        changed = np.flatnonzero(summed(self.comm, hosts >= 0) == 0)
        places = [np.zeros((len(data.p), 0))]
        for shape, _, columns in data.cells.split(changed):
            points = Points(shape, (vertices(shape).mean(axis=1) + _ASIDE[: shape.dim])[:, None])
            places.append(Chunk(data, points, columns).x[:, 0])
        hosts[changed] = self._holders(np.hstack(places))[0]
        return hosts

    @cached_property
    def _finer(self) -> list[tuple[Chunk, np.ndarray, np.ndarray]]:
        """The old cells that are smaller than their hosts, and where their points lie."""
        old_sizes, new_sizes = self._sizes
        host_sizes = summed(self.comm, np.append(new_sizes, 0)[self._hosts])
        finer = np.flatnonzero(old_sizes < 0.7 * host_sizes)
        found = []
        for chunk in _chunks(self.old.data, max(2 * self.old.space.p - 1, 3), finer):
            guesses = np.tile(self._hosts[chunk.cells], chunk.nq)
            cells, y = self._holders(chunk.x.reshape(len(chunk.x), -1), guesses)
            # These points would not resolve a new cell that is much smaller than the old one.
            is_tiny = 8 * np.append(new_sizes, 0)[cells] < np.tile(old_sizes[chunk.cells], chunk.nq)
            cells[is_tiny] = -1
            found.append((chunk, cells, y))
        return found

    def _old_values(self, chunk: Chunk, law: Nodal) -> np.ndarray:
        local = law(self.old.local[chunk.shape][:, chunk.columns])
        return chunk.combine(self.old.space, slice(0, 1), local[None])[0, 0]

    def _missed(self, density: Density, law: Nodal, nodal: np.ndarray) -> np.ndarray:
        """The load of what the ``nodal`` interpolant misses on the finer old cells."""
        missed = np.zeros(self.new.total)
        for chunk, cells, y in self._finer:
            old = self._old_values(chunk, law).ravel()
            x = chunk.x.reshape(len(chunk.x), 1, -1)
            dx = np.broadcast_to(chunk.dx, chunk.x.shape[1:]).ravel()
            found = np.flatnonzero(cells >= 0)
            for shape, where, columns in self.new.data.cells.split(cells[found]):
                for part in batches(len(where), 8192):
                    points = found[where[part]]
                    functions = self.new.space.tabulate(shape, y[:, points])[0].T
                    nodes = self.new.nodes[shape][:, columns[part]]
                    gap = old[points] - (functions * nodal[nodes]).sum(axis=0)
                    gap *= dx[points] * density(x[:, :, points], cells[points])[0]
                    missed += np.bincount(nodes.ravel(), (functions * gap).ravel(), len(missed))
        return missed

    def load(self, density: Density, law: Nodal) -> np.ndarray:
        """∫ density · law(u) · v for each new function v; ``law`` acts on nodal values."""
        new = self.new
        nodal = np.zeros(new.total)
        load = np.zeros(new.total)
        room = np.zeros(new.total)
        for chunk in _chunks(new.data, 2 * new.space.p + 2):
            nodes = new.nodes[chunk.shape][:, chunk.columns]
            nodal[nodes] = local = law(self.nodal[nodes])
            weight = density(chunk.x, chunk.cells)
            values = chunk.combine(new.space, slice(0, 1), local[None])[0, 0]
            for total, f in ((load, values), (room, np.ptp(local, axis=0)[None])):
                vectors = local_vectors(chunk, new.space, {VALUE: weight * f})
                total += np.bincount(nodes.ravel(), vectors.ravel(), len(total))
        if self.exact:
            return load
        load += self._missed(density, law, nodal)
        before = 0.0
        hosted = np.flatnonzero(self._hosts >= 0)
        for chunk in _chunks(self.old.data, 2 * self.old.space.p + 2, hosted):
            weight = density(chunk.x, self._hosts[chunk.cells])
            before += (weight * self._old_values(chunk, law) * chunk.dx).sum()
        old_sizes, new_sizes = self._sizes
        sums = [before - load.sum(), room.sum(), new_sizes.sum()]
        lacking, available, volume = summed(self.comm, sums)
        # On another domain, another total is right.
        if abs(lacking) < available and abs(volume - old_sizes.sum()) < 1e-9 * volume:
            load += lacking / available * room
        return load
