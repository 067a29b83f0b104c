"""Sources and fluxes at quadrature points, right even if they are smaller than a cell."""

import warnings
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from .._dependence import SPACE, TIME, at_time
from .._mpi import Communicator, everywhere, gathered
from ..geometry.cell_maps import Chunk
from ..geometry.patches import Patches, cones_of, crossed, cut, prisms
from ..geometry.quadrature_domains import cell_domain, collapsed, side_domain
from ..geometry.resolving import resolved
from ..reference.shape import Shape
from ..topology.cells import mean_of
from ..topology.facets import side_vertices
from ..topology.mesh_data import MeshData
from .beams import GaussianBeam
from .data import Datum
from .walls import just_inside

Span = tuple[float, float]
# Evaluations spent on searching evenly, if that covers every cell: in each slab, or once for all.
_LOOK, _LOOK_ONCE = 1 << 17, 1 << 20
_PROBES, _PROBE_TIMES = 48, 512
_CLOCK_TIMES = 8192  # for a datum of time alone
_NEVER = np.zeros(0)
_MOST_BENDS = 32
_MOST_PIECES = 100_000  # patches times cuts


def middle(span: Span) -> float:
    return (span[0] + span[1]) / 2


def _jumps(datum: Datum, x: np.ndarray, span: Span, count: int) -> np.ndarray:
    """The times at which a datum jumps at the places ``(3, n)``, once for each place."""

    def values(t: np.ndarray, places: np.ndarray) -> np.ndarray:
        points = at_time(np.broadcast_to(places[:, None], (3, len(t), places.shape[1])), t)
        return np.broadcast_to(datum.at(points), points.shape[1:])

    t = just_inside(np.linspace(*span, count + 1), span)
    seen = values(t[:, None], x)
    steps = abs(np.diff(seen, axis=0))
    beside = np.pad(steps, [(1, 1), (0, 0)], constant_values=np.inf)
    abrupt = steps > np.maximum(4 * np.minimum(beside[2:], beside[:-2]), 1e-3 * abs(seen).max(0))
    i, place = np.nonzero(abrupt)
    low, high, height = t[i], t[i + 1], steps[i, place]
    for _ in range(7):
        if not len(place):
            break
        grid = np.linspace(low, high, 33)
        steps = abs(np.diff(values(grid, x[:, place]), axis=0))
        stays = np.flatnonzero(steps.max(axis=0) > height / 3)
        i = steps.argmax(axis=0)[stays]
        low, high, height, place = grid[i, stays], grid[i + 1, stays], height[stays], place[stays]
    return high


def _switches(
    datum: Datum, groups: list[Patches], span: Span, comm: Communicator | None
) -> np.ndarray:
    """The times inside a slab at which a datum jumps in more than one place."""
    x = np.hstack([mean_of(group.p, group.verts) for group in groups])
    found = np.zeros(0)
    if x.size and datum.reads_only(TIME, x):
        found = _jumps(datum, x[:3, :1], span, _CLOCK_TIMES).repeat(2)
    elif x.size and not datum.reads_only(SPACE, x):
        if x.shape[1] > _PROBES:
            # A load on a few cells is probed there, if it is on at the start, middle or end.
            times = just_inside(np.linspace(*span, 3), span)
            sizes = sum(abs(datum.at(at_time(x[:3], t))) for t in times) + np.zeros(x.shape[1])
            spread = np.linspace(0, x.shape[1] - 1, _PROBES - 8).astype(int)
            x = x[:, np.union1d(spread, np.argpartition(-sizes, 8)[:8])]
        found = _jumps(datum, x[:3], span, _PROBE_TIMES).repeat(1 + (x.shape[1] == 1))
    found = np.sort(np.concatenate(gathered(comm, found)))
    slack = 1e-9 * (span[1] - span[0])
    repeated = found[1:][np.diff(found) < slack]
    repeated = repeated[np.diff(repeated, prepend=-np.inf) >= slack]
    return repeated[(repeated > span[0] + slack) & (repeated < span[1] - slack)]


def _bends(datum: Datum, x: np.ndarray, span: Span, jumps: np.ndarray) -> np.ndarray:
    """More times, between which a datum of time alone is nearly linear."""
    t = just_inside(np.linspace(*span, _CLOCK_TIMES), span)
    seen = np.broadcast_to(datum.at(at_time(x[:3, :1].repeat(len(t), axis=1), t)), t.shape)
    found = list(jumps)
    pending = list(pairwise([0, *np.searchsorted(t, jumps), len(t)]))
    while pending and len(found) < len(jumps) + _MOST_BENDS:
        a, b = pending.pop(0)
        if b - a > 4:
            chord = np.linspace(seen[a], seen[b - 1], b - a)
            if abs(seen[a:b] - chord).max() * (b - a) > 0.05 * abs(seen).sum():
                halfway = (a + b) // 2
                found.append(t[halfway])
                pending += [(a, halfway), (halfway, b)]
    return np.sort(found)


def _warn(datum: Datum, error: float, x: np.ndarray) -> None:
    if not datum.doubted:
        datum.doubted = True
        warnings.warn(
            f"{datum.name} could not be integrated to 1% within the budget of evaluations: near "
            f"({x[0]:.6g}, {x[1]:.6g}, {x[2]:.6g}) at t = {x[3]:.6g} it varies too finely, and the "
            f"estimated error is {error:.0%}. Refine the mesh or shorten the steps there, or "
            "smooth the datum.",
            stacklevel=2,
        )


def _equivalent(
    datum: Datum,
    groups: list[Patches],
    n: int,
    at: np.ndarray,
    comm: Communicator | None,
    look: int,
) -> list[np.ndarray]:
    """`resolved`, with patches first cut at some times."""
    crossing = [
        crossed(group, at) if len(at) else np.zeros(len(group.sizes), bool) for group in groups
    ]
    if sum(gathered(comm, sum(mask.sum() for mask in crossing) * len(at))) > _MOST_PIECES:
        crossing = [np.zeros_like(mask) for mask in crossing]
    pieces = [list(cut(group, mask, at, n)) for group, mask in zip(groups, crossing, strict=True)]
    whole = [g.only(~mask) if mask.any() else g for g, mask in zip(groups, crossing, strict=True)]
    parts = [part.patches for found in pieces for part in found]
    values, doubt = resolved(datum.at, whole + parts, n, look, comm)
    if doubt is not None:
        _warn(datum, *doubt)
    on_pieces = iter(values[len(groups) :])
    for g, group in enumerate(groups):
        if pieces[g]:
            total = np.zeros((len(values[g]), len(group.sizes)))
            total[:, ~crossing[g]] = values[g]
            values[g] = total
        for part in pieces[g]:
            part.add_to(values[g], next(on_pieces), group.cones, n)
    return values[: len(groups)]


def incidence(datum: Datum, chunk: Chunk) -> np.ndarray | float:
    """The share of a chunk's measure that a datum is counted per.

    A flux is per area and duration, which is less than a moving wall's measure in space-time. A
    beam is per area across its direction.
    """
    if chunk.points.normals is None:
        return 1.0
    if isinstance(datum.given, GaussianBeam):
        return abs(chunk.normal[2])
    return np.linalg.norm(chunk.normal[:3], axis=0)


class Support:
    """The cells or the sides that a datum acts on, with a rule of n points an axis."""

    def __init__(self, data: MeshData, members: np.ndarray, n: int, on_sides: bool) -> None:
        self.data, self.members, self.n, self.on_sides = data, members, n, on_sides
        make = side_domain if on_sides else cell_domain
        self.domain = make(data, collapsed(2 * n - 1), members)
        self.dim = data.cells.dim - on_sides

    def _blocks(self) -> Iterator[tuple[Shape, np.ndarray, np.ndarray]]:
        cells = self.data.cells
        if not self.on_sides:
            for shape, where, columns in cells.split(self.members):
                yield shape, where, cells.blocks[shape][:, columns]
            return
        found = list(side_vertices(cells, self.members))
        for shape in dict.fromkeys(face.shape for face, _, _ in found):
            wheres, verts = zip(*(f[1:] for f in found if f[0].shape == shape), strict=True)
            yield shape, np.concatenate(wheres), np.hstack(verts)

    @cached_property
    def _groups(self) -> list[tuple[np.ndarray, Patches]]:
        sizes = self.domain.sizes()
        groups = [
            (where, Patches(self.data.p, verts, cones_of(shape), sizes[where]))
            for shape, where, verts in self._blocks()
        ]
        none = np.zeros((1 << self.dim, 0), int)
        return groups or [(none[0], Patches(self.data.p, none, (0,) * self.dim, sizes))]

    def _by_row(self, values: list[np.ndarray]) -> np.ndarray:
        out = np.empty((len(values[0]), len(self.members)))
        for (where, _), part in zip(self._groups, values, strict=True):
            out[:, where] = part
        return out

    def _constant(self, datum: Datum) -> np.ndarray:
        return np.broadcast_to(datum.at(np.zeros((4, 1, 1))), (1, len(self.members)))

    def values(self, datum: Datum, span: Span | None = None) -> np.ndarray:
        """On a 4D mesh, ``(nq, nrows)``; ``span`` is the slab's, unless the sides are its start."""
        if not datum.varies:
            return self._constant(datum)
        groups = [patches for _, patches in self._groups]
        comm = self.data.comm
        if span is None:
            return self._by_row(_equivalent(datum, groups, self.n, _NEVER, comm, _LOOK))
        at = _switches(datum, groups, span, comm)
        x = self.any_place()
        if not (x.size and self.reads_only(datum, TIME, 0)):
            return self._by_row(_equivalent(datum, groups, self.n, at, comm, _LOOK))
        few, patterns = zip(*(group.alike_in_time() for group in groups), strict=True)
        values = _equivalent(datum, list(few), self.n, _bends(datum, x, span, at), comm, _LOOK)
        return self._by_row([v[:, pattern] for v, pattern in zip(values, patterns, strict=True)])

    def some_points(self, t: float) -> np.ndarray:
        """A few of its points; ``t`` is their time on a 3D mesh."""
        patches = self._groups[0][1]
        x = mean_of(patches.p, patches.verts[:, :7])
        return x if len(x) == 4 else at_time(x, t)

    def is_steady(self, datum: Datum, span: Span) -> bool:
        return not datum.varies or self.reads_only(datum, SPACE, middle(span))

    def reads_only(self, datum: Datum, rows: tuple[int, ...], t: float) -> bool:
        """Whether a datum uses no other rows of x, as all ranks that have members find."""
        mine = not len(self.members) or datum.reads_only(rows, self.some_points(t))
        return everywhere(self.data.comm, mine)

    def any_place(self) -> np.ndarray:
        """Its first point ``(3, 1)``, the same on all ranks."""
        return np.hstack(gathered(self.data.comm, self.some_points(0)[:3, :1]))[:, :1]

    def values_at(self, datum: Datum, t: float) -> np.ndarray:
        """On a 3D mesh at one time, ``(nq, nrows)``."""
        if not datum.varies:
            return self._constant(datum)
        p = at_time(self.data.p, t)
        groups = [patches._replace(p=p) for _, patches in self._groups]
        return self._by_row(_equivalent(datum, groups, self.n, _NEVER, self.data.comm, _LOOK_ONCE))

    def values_during(self, datum: Datum, span: Span) -> np.ndarray:
        """On a 3D mesh at the Gauss times of a step, ``(n, nq, nrows)``."""
        groups = [
            Patches(*prisms(g.p, g.verts, span), (*g.cones, 0), g.sizes) for _, g in self._groups
        ]
        at = _switches(datum, groups, span, self.data.comm)
        values = self._by_row(_equivalent(datum, groups, self.n, at, self.data.comm, _LOOK))
        return values.reshape(self.n, len(values) // self.n, len(self.members))


def clock(datum: Datum, place: np.ndarray, span: Span, n: int) -> np.ndarray:
    """For a datum of time alone, its values at n Gauss times of a step; ``place`` is ``(3, 1)``."""
    p, verts = prisms(place, np.zeros((1, 1), int), span)
    line = Patches(p, verts, (0,), np.ones(1))
    at = _switches(datum, [line], span, None)
    return _equivalent(datum, [line], n, at, None, 2048)[0][:, 0]
