"""Read a field on a lattice, wherever it is hotter than a level, and as often as that moves."""

from itertools import pairwise

import numpy as np

from .._runtime.dependence import at_time, in_three
from .._runtime.mpi import gathered
from ..topology.cells import extremes
from .field import Field, ProductField
from .lattices import Lattice, Readings

_SHIFT = 0.15  # of a pool's volume: what it may leave and gain between two readings
_MOST_HALVINGS = 6  # of the time between two readings, since a pool that jumps never settles
_MOST_LAYERS = 16  # of a slab of 4D cells, that are read at first
_FEW_NODES, _NODES_A_CELL = 30_000, 8  # in a pool, on a lattice that is not too fine
_FINEST = 20  # halvings of the domain, so that a key has 64 bits

_Reading = tuple[np.ndarray, np.ndarray]  # the keys of some nodes, and their values


def _first_times(field: Field) -> np.ndarray:
    """The times that are read at first: 2p in each step, or in each layer of 4D cells."""
    times = field.times
    if not isinstance(field, ProductField):
        layers = np.unique(np.concatenate(gathered(field.comm, np.unique(field.dofs.data.p[3]))))
        stride = 1 + len(layers) // (_MOST_LAYERS * len(times))
        times = np.union1d(times, layers[::stride].clip(*field.span))
    steps = np.linspace(times[:-1], times[1:], 2 * field.space.p)
    return np.unique(steps)


def _hot_cells(field: Field, t: float, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Boxes ``(n, 2, dim)`` around all ranks' cells above a level, and the box of the domain."""
    if isinstance(field, ProductField):
        state = field.at(t)
        p, pairs = state.data.p, state.local.items()
        boxes = [state.data.boxes(s, np.flatnonzero(u.max(axis=0) > level)) for s, u in pairs]
    else:
        p, tetrahedra, u = field.tetrahedra(t)
        is_hot = (u[tetrahedra] > level).any(axis=0)
        boxes = [extremes(np.ascontiguousarray(p.T), tetrahedra.compress(is_hot, axis=1))]
    ends = p.min(axis=1, initial=np.inf), p.max(axis=1, initial=-np.inf)
    parts, lows, highs = zip(*gathered(field.comm, (boxes, *ends)), strict=True)
    found = [box[:, :, : field.dim] for part in parts for box in part]
    return np.concatenate(found), np.array([np.min(lows, axis=0), np.max(highs, axis=0)])


def _lattice(boxes: np.ndarray, domains: np.ndarray, p: int) -> Lattice:
    """A lattice as fine as the nodes of a pool's smaller cells.

    It halves the domain along each axis, so that most slabs get the same one.
    """
    box = np.array([domains[:, 0].min(axis=0), domains[:, 1].max(axis=0)])
    shares = ((boxes[:, 1] - boxes[:, 0]) / (box[1] - box[0])).clip(2.0**-_FINEST)
    halvings = np.ceil(np.log2(p / np.quantile(shares, 0.25, axis=0)) - 0.25).clip(0, _FINEST)
    most = max(_FEW_NODES, _NODES_A_CELL * p**3 * len(boxes))
    while shares.prod(axis=1).sum() * 2 ** halvings.sum() > most:
        halvings = np.maximum(halvings - 1, 0)
    # A line or a plane lies on one side of a layer of cubes.
    lacking = 3 - len(halvings)
    box = np.hstack([box, np.tile([[0.0], [1.0]], lacking)])
    return Lattice(box, 1 << np.pad(halvings, (0, lacking)).astype(np.int64))


class _Recorder:
    def __init__(self, field: Field, level: float, lattice: Lattice) -> None:
        self.field, self.level, self.lattice = field, level, lattice
        self.found: dict[float, _Reading] = {}

    def read(self, t: float, boxes: np.ndarray) -> None:
        keys = self.lattice.keys_around(in_three(boxes, axis=2))
        x = at_time(self.lattice.places(keys), t)
        mine = self.field.where_defined(x, np.full(len(keys), np.nan))
        self.found[t] = keys, np.fmax.reduce(gathered(self.field.comm, mine))

    def _has_shifted(self, start: float, end: float) -> bool:
        """A pool that only grows or shrinks has melted nothing more in between."""
        first, last = (keys[u > self.level] for keys, u in (self.found[start], self.found[end]))
        common = len(np.intersect1d(first, last, assume_unique=True))
        return min(len(first), len(last)) - common > _SHIFT * max(len(first), len(last))

    def fill(self, start: float, end: float, halvings: int = 0) -> None:
        """Add readings between two times that have been read, until the pool shifts little."""
        if halvings < _MOST_HALVINGS and self._has_shifted(start, end):
            middle = (start + end) / 2
            self.read(middle, _hot_cells(self.field, middle, self.level)[0])
            self.fill(start, middle, halvings + 1)
            self.fill(middle, end, halvings + 1)

    def readings(self) -> Readings:
        times = sorted(self.found)
        keys = np.unique(np.concatenate([own for own, _ in self.found.values()]))
        values = np.full((len(times), len(keys)), np.nan)
        for row, t in zip(values, times, strict=True):
            own, u = self.found[t]
            row[np.searchsorted(keys, own)] = u
        return Readings(self.lattice, keys, np.array(times), values)


def recorded(field: Field, level: float, lattice: Lattice | None = None) -> Readings | None:
    """The readings above a level, if any; on all ranks. By default, the lattice suits the mesh."""
    if not any(gathered(field.comm, (field.values > level).any())):
        return None
    times = _first_times(field).tolist()
    pools, domains = zip(*(_hot_cells(field, t, level) for t in times), strict=True)
    largest = max(pools, key=len)
    if not len(largest):
        return None
    lattice = lattice or _lattice(largest, np.array(domains), field.space.p)
    recorder = _Recorder(field, level, lattice)
    for t, boxes in zip(times, pools, strict=True):
        recorder.read(t, boxes)
    for span in pairwise(times):
        recorder.fill(*span)
    return recorder.readings()
