"""Cut a mesh at the times that no cell crosses."""

from collections.abc import Iterator

import numpy as np

from .._runtime.mpi import gathered
from ..reference.shape import MAX_FACETS, facets
from ..topology.cells import Cells, extremes, totals
from ..topology.mesh_data import ROUNDING, MeshData, Names, Part


def time_slack(span: tuple[float, float]) -> float:
    """How far apart two times of a span may be and count as one."""
    return 1e-12 * (span[1] - span[0]) + ROUNDING * max(abs(span[0]), abs(span[1]))


def _extents(data: MeshData, cells: Cells) -> np.ndarray:
    return np.hstack([extremes(data.p[3, :, None], t)[:, :, 0].T for t in cells.blocks.values()])


def _merged(intervals: np.ndarray) -> np.ndarray:
    """Intervals ``(2, n)``, with those that overlap made one."""
    intervals = intervals.compress(np.diff(intervals, prepend=np.nan).any(axis=0), axis=1)
    start, end = intervals[:, np.argsort(intervals[0])]
    slack = 1e-9 * (end - start) + ROUNDING * abs(start)
    end = np.maximum.accumulate(end)
    first = np.flatnonzero(np.append(True, start[1:] >= end[:-1] - slack[1:]))
    return np.array([start[first], end[np.append(first[1:], 0) - 1]])


def slab_spans(data: MeshData) -> np.ndarray:
    """The start and the end of each slab, ``(2, nslabs)``, over all ranks."""
    mine = _merged(_extents(data, (data.red or data).cells))
    return _merged(np.hstack(gathered(data.comm, mine)))


def sides_at(data: MeshData, time: float, slack: float) -> tuple[np.ndarray, np.ndarray]:
    """The sides that lie at one time: those of earlier cells, and those of later ones."""
    level = abs(data.p[3] - time) <= slack
    found = [np.zeros((2, 0), dtype=np.int64)]
    for shape, t in data.cells.blocks.items():
        columns = np.flatnonzero(totals(level, t) >= 4)
        verts = t.take(columns, axis=1)
        on = level.take(verts)
        later = data.p[3].take(verts).mean(axis=0) > time
        for f, face in enumerate(facets(shape)):
            flat = on[list(face.verts)].all(axis=0)
            sides = MAX_FACETS * (data.cells.start[shape] + columns[flat]) + f
            found.append(np.array([sides, later[flat]]))
    sides, later = np.hstack(found)
    return np.sort(sides[later == 0]), np.sort(sides[later == 1])


def split_into_slabs(data: MeshData, spans: np.ndarray) -> Iterator[tuple[MeshData, np.ndarray]]:
    """Each slab with its names, and the numbers of its cells; a part may have none in a slab."""
    count = spans.shape[1]
    if count == 1:
        yield data, np.arange(len(data.cells))
        return
    slab = np.searchsorted(spans[0], _extents(data, data.cells).mean(axis=0)) - 1

    def grouped(members: np.ndarray, stride: int) -> list[np.ndarray]:
        owner = slab[members // stride]
        ends = np.bincount(owner, minlength=count).cumsum()
        return np.split(members[np.argsort(owner, kind="stable")], ends[:-1])

    sides = {name: grouped(ix, MAX_FACETS) for name, ix in data.names.sides.items()}
    subdomains = {name: grouped(ix, 1) for name, ix in data.names.cells.items()}
    number = np.empty(len(slab), dtype=np.int64)
    vertex = np.empty(data.nvertices, dtype=np.result_type(*data.cells.blocks.values()))
    for j, cells in enumerate(grouped(np.arange(len(slab)), 1)):
        number[cells] = np.arange(len(cells))
        blocks = {s: data.cells.blocks[s].take(ix, axis=1) for s, _, ix in data.cells.split(cells)}
        is_used = Cells(blocks).used(data.nvertices)
        used = np.flatnonzero(is_used)
        vertex[used] = np.arange(len(used))
        names = Names({}, {name: number[ix[j]] for name, ix in subdomains.items()})
        for name, ix in sides.items():
            names.sides[name] = MAX_FACETS * number[ix[j] // MAX_FACETS] + ix[j] % MAX_FACETS
        part = data.part and Part(data.part.comm, data.part.labels[:, used], number[:0])
        p = data.p.take(used, axis=1)
        bends = data.bends and data.bends.renamed(np.where(is_used, vertex, -1))
        own = Cells(blocks).renamed(vertex)
        yield MeshData(p, own, names, part=part, periodic=data.periodic, bends=bends), cells
