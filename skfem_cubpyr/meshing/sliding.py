"""Lean the cells of an extrusion along a path, so that a source stands nearly still among them.

Each vertex moves by Σ φᵢ(x) dᵢ(t) eᵢ. The axes eᵢ follow the part's flat walls. The weight φᵢ is 1
around the path and falls linearly to 0 within a box that holds nothing which must not move along
eᵢ: no wall or interface that eᵢ crosses, no such edge of a named wall, and no curved cell.
"""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from .._runtime.compiled import compiled, unsigned
from .._runtime.dependence import at_time
from ..geometry.patches import lagrange
from ..reference.matrices import cofactors4
from ..reference.shape import MAX_FACETS
from ..topology.cells import extremes, mask_of, number_columns, sorted_rows
from ..topology.facets import padded_vertices
from ..topology.mesh_data import MeshData
from .solid import Solid

_STRAIN = 0.6  # by which a cell may be squeezed
_SAG = 0.3  # of a cell's width, by which its vertices may leave a straight motion
STRAIN_SHARES = (1.0, 0.5, 0.2, 0.0)  # the shares of both that are tried in turn
_LEVELS = 6  # halvings of a step, at whose times the path is followed
_SWEEPS = 10  # each of which leaves at most the strain of the error in inverting a slide
_PARALLEL = 1e-9
_FLATTEST = 0.05  # the least share of its volume that any corner of a cell keeps
# How cells follow a slide: as 4D cells, as product slabs in the given steps, or in shorter ones.
Follows = Literal["in time", "by steps", "closely"]


@dataclass(frozen=True)
class Slide:
    """A `Move` of a 3D mesh, which also leans the cells of a 4D one."""

    frame: np.ndarray  # (3, 3), the axes as rows; all else is in their coordinates
    times: np.ndarray  # (m,)
    shifts: np.ndarray  # (3, m), the dᵢ
    ramps: np.ndarray  # (3, 3, 4): where φᵢ along axis j is 0, 1, 1 and 0
    degree: int = 1  # in time, with which a product slab follows it
    slides = True

    def shift(self, t: np.ndarray) -> np.ndarray:
        return np.array([np.interp(t, self.times, row) for row in self.shifts])

    def weights(self, y: np.ndarray) -> np.ndarray:
        """The φᵢ at some points, ``(3, n)``."""
        found = np.zeros_like(y)
        for i in np.flatnonzero(self.shifts.any(axis=1)):
            along = (
                np.interp(row, r, [0, 1, 1, 0]) for row, r in zip(y, self.ramps[i], strict=True)
            )
            found[i] = np.prod(list(along), axis=0)
        return found

    def moved(self, p: np.ndarray) -> np.ndarray:
        t = p[3]
        change = self.frame.T @ (self.weights(self.frame @ p[:3]) * self.shift(t))
        return np.vstack([p[:3] + change, t])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.moved(x)[:3]

    def unmoved(self, x: np.ndarray) -> np.ndarray:
        """The points of the 3D mesh that it takes to some points ``(4, n)``."""
        y, shift = self.frame @ x[:3], self.shift(x[3])
        origins = y.copy()
        for _ in range(_SWEEPS):
            origins = y - self.weights(origins) * shift
        return self.frame.T @ origins


STILL = Slide(np.eye(3), np.array([0.0, 1.0]), np.zeros((3, 2)), np.zeros((3, 3, 4)))


def _borders(data: MeshData) -> tuple[np.ndarray, np.ndarray]:
    """The faces ``(4, n)`` of walls and interfaces, and a number for each one's set of names."""
    facets, region = data.facets, data.regions()
    pair = np.sort(np.where(facets.sides < 0, -1, region[facets.sides // MAX_FACETS]), axis=0)
    named = [mask_of(facets.of_side[sides], pair.shape[1]) for sides in data.names.sides.values()]
    chosen = np.flatnonzero(np.any([pair[0] != pair[1], *named], axis=0))
    kinds = number_columns([*(1 + pair[:, chosen]), *(1 * mask[chosen] for mask in named)])[0]
    return padded_vertices(data.cells, facets.sides[0, chosen].astype(np.int64), 4), kinds


def _named_edges(faces: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """The edges ``(2, n)`` at which faces of one kind end. A triangle repeats its first vertex."""
    is_square = faces[3] != faces[0]
    ring = np.where(is_square, faces[[0, 1, 3, 2]], faces)
    edges = np.array([ring.ravel(), np.roll(ring, 1, axis=0).ravel()])
    numbers = number_columns([*sorted_rows(edges), np.tile(kinds, 4)])[0]
    return edges[:, np.bincount(numbers)[numbers] != 2]


def _frame(areas: np.ndarray) -> np.ndarray:
    """Axes along the normal of most of the walls, and that of most of those across it."""
    sizes = np.linalg.norm(areas, axis=0)
    normals = areas / sizes * np.sign([1, 2**0.5, 3**0.5] @ areas + 1e-300)
    kind = np.unique(normals.round(7) + 0.0, axis=1, return_inverse=True)[1].ravel()
    totals = np.bincount(kind, sizes)[kind]
    first = normals[:, totals.argmax()]
    across = abs(first @ normals) < _PARALLEL
    second = np.cross(first, np.eye(3)[abs(first).argmin()])
    second = normals[:, (totals * across).argmax()] if across.any() else second
    frame = np.array([second, np.cross(first, second), first])
    return (frame / np.linalg.norm(frame, axis=1, keepdims=True)).round(14)


class Room(NamedTuple):
    """What a 3D mesh leaves free to slide. Boxes are ``(n, 2, 3)``, in the frame's coordinates."""

    frame: np.ndarray
    obstacles: list[np.ndarray]  # for each axis
    cells: np.ndarray


class _Known:
    room: Room | None = None


def room_of(solid: Solid) -> Room:
    """The room of a mesh, which is kept since each slab of a march asks again."""
    known = solid.section.kept(_Known)
    known.room = known.room or _room(solid.section)
    return known.room


def _room(data: MeshData) -> Room:
    faces, kinds = _borders(data)
    a, b, c, d = data.p[:, faces].swapaxes(0, 1)
    areas = np.cross(b - a, c - a, axis=0)
    frame = _frame(areas)
    y = frame @ data.p
    edges = _named_edges(faces, kinds)
    along = y[:, edges[1]] - y[:, edges[0]]
    normals = frame @ areas / np.linalg.norm(areas, axis=0)
    diagonal = frame @ (d - a)
    warped = abs((diagonal * normals).sum(axis=0)) > _PARALLEL * np.linalg.norm(diagonal, axis=0)
    cells = np.concatenate([extremes(y.T, t) for t in data.cells.blocks.values()])
    fixed = cells[np.concatenate(list(data.curved.values()))]
    fixed = fixed + np.diff(fixed, axis=1) * [[-0.5], [0.5]]
    if data.periodic:
        joined = padded_vertices(data.cells, data.facets.outer[data.joined], 4)
        fixed = np.concatenate([fixed, extremes(y.T, joined)])
    obstacles = []
    for i in range(3):
        crossed = faces[:, warped | (abs(normals[i]) > _PARALLEL)]
        aside = np.linalg.norm(np.delete(along, i, axis=0), axis=0) > _PARALLEL * abs(along[i])
        boxes = [fixed, extremes(y.T, crossed), extremes(y.T, edges[:, aside])]
        obstacles.append(np.concatenate(boxes))
    return Room(frame, obstacles, cells)


def _evened(d: np.ndarray, width: float) -> np.ndarray:
    """A motion at `slide_times`, as far as cells of this width can follow."""
    k = np.arange(len(d))
    chords = [np.interp(k, k[:: 1 << n], d[:: 1 << n]) for n in range(_LEVELS, -1, -1)]
    sags = [2**n * abs(chords[n + 1] - chords[n]).max() for n in range(_LEVELS)]
    return chords[0] + (d - chords[0]) * min(1, width / max([*sags, 1e-300]))


def _along_axis(
    room: Room,
    i: int,
    curves: np.ndarray,
    d: np.ndarray,
    reach: float,
    strain: float,
    is_wide: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The share of a motion along one axis that has room, and the ramps of its weight.

    If it ``is_wide``, whole planes move where they can, which leaves the cells of a grid affine.
    """
    low, high = curves.min(axis=(0, 2)), curves.max(axis=(0, 2))
    half = abs(d).max()
    rest = curves[:, i] - d
    best = 0.0, np.zeros((3, 4))
    everywhere = [np.ptp(room.cells, axis=(0, 1)).max() + np.ptp(curves)] if is_wide else []
    for aside in (*everywhere, 6 * half, 2 * half, half / 2):
        ramps = np.transpose([low - 2 * half, low, high, high + 2 * half])
        ramps += (reach + aside) * np.array([-1, -1, 1, 1])
        boxes = room.obstacles[i]
        beside = np.delete((boxes[:, 1] > ramps[:, 0]) & (boxes[:, 0] < ramps[:, 3]), i, axis=1)
        starts, ends = boxes[beside.all(axis=1), :, i].T
        middle = (rest.min() + rest.max()) / 2
        walls = (
            ends[starts <= middle].max(initial=-np.inf),
            starts[ends >= middle].min(initial=np.inf),
        )
        # The ramps take the place that the path's own motion no longer needs.
        spare = min(low[i] - walls[0], walls[1] - high[i]) - reach
        share = float(np.clip(spare / (half / strain - half), 0, 1))
        if share > best[0]:
            left = rest + (1 - share) * d
            fall = share * half / strain
            core = np.array([left.min(), left.max()]) + (reach + 3 * half) * np.array([-1, 1])
            ramps[i, [0, 3]] = np.clip(core + 2 * fall * np.array([-1, 1]), *walls)
            ramps[i, 1:3] = np.clip(core, ramps[i, 0] + fall, ramps[i, 3] - fall)
            best = share, ramps
    return best[0] * d, best[1]


def slide_times(knots: np.ndarray) -> np.ndarray:
    """The times at which a slide follows a path, in the steps between some knots."""
    steps = np.arange((len(knots) - 1 << _LEVELS) + 1) / 2**_LEVELS
    return np.interp(steps, np.arange(len(knots)), knots)


def _parabolas(d: np.ndarray) -> np.ndarray:
    """A motion at `slide_times`, as a product slab follows it."""
    count = 1 << _LEVELS
    frames = np.array([d[:-1:count], d[count // 2 :: count], d[count::count]])
    steps = lagrange(np.linspace(0, 1, 3), np.arange(count) / count) @ frames
    return np.append(steps.T, d[-1])


def slide_along(
    room: Room,
    times: np.ndarray,
    x: np.ndarray,
    reach: float,
    care: float,
    follows: Follows,
) -> Slide:
    """A slide along paths ``(n, 3, m)`` at `slide_times`; `STILL` unless it shortens their ways.

    ``care`` is one of `STRAIN_SHARES`.
    """
    curves = room.frame @ x
    low, high = curves.min(axis=(0, 2)) - reach, curves.max(axis=(0, 2)) + reach
    near = room.cells[((room.cells[:, 1] >= low) & (room.cells[:, 0] <= high)).all(axis=1)]
    if not (len(near) and care):
        return STILL
    shifts, ramps = np.zeros(curves.shape[1:]), np.zeros((3, 3, 4))
    in_time = follows == "in time"
    for i in range(3):
        d = curves[:, i].mean(axis=0)
        if in_time:
            d = _evened(d, care * _SAG * np.diff(near[:, :, i]).min())
        elif follows == "by steps":
            d = _parabolas(d)
        d -= (d.min() + d.max()) / 2
        if abs(d).max() > 1e-3 * reach:
            strain = care * _STRAIN
            shifts[i], ramps[i] = _along_axis(room, i, curves, d, reach, strain, not in_time)
    before, after = (np.linalg.norm(np.diff(y), axis=1).sum() for y in (curves, curves - shifts))
    if not after < 0.8 * before:
        return STILL
    chords = [np.interp(times, times[:: 1 << _LEVELS], d[:: 1 << _LEVELS]) for d in shifts]
    is_straight = abs(shifts - chords).max() < 1e-6 * reach
    return Slide(room.frame, times, shifts, ramps, degree=1 if is_straight else 2)


def keeps_shapes(section: MeshData, slide: Slide) -> bool:
    """Whether a 3D mesh stays far from flat wherever a slide has gone farthest."""
    shifts = slide.shifts[slide.shifts.any(axis=1)]
    times = slide.times[np.union1d(shifts.argmin(axis=1), shifts.argmax(axis=1))]
    moved = (replace(section, p=slide(at_time(section.p, t))) for t in times)
    return all(is_well_shaped(data, section) for data in moved)


@compiled
def _least_share(p: np.ndarray, old: np.ndarray, t: np.ndarray, k: int, bent: np.ndarray) -> float:
    """The least ratio of new to old Jacobian at the corners of coned k-cubes.

    A cell that is not ``bent`` has the same ratio at all of them.
    """
    least = np.inf
    e, volumes = np.eye(4), np.empty(2)
    for cell in range(t.shape[1]):
        for corner in range(1 << k if bent[cell] else 1):
            for side, x in enumerate((p, old)):
                for r in range(k + len(t) - (1 << k)):
                    other = corner ^ 1 << r if r < k else (1 << k) + r - k
                    for i in range(4):
                        e[r, i] = x[t[other, cell], i] - x[t[corner, cell], i]
                a, b, c, d = cofactors4(e[1], e[2], e[3])
                volumes[side] = a * e[0, 0] + b * e[0, 1] + c * e[0, 2] + d * e[0, 3]
            least = min(least, volumes[0] / volumes[1])
    return least


def is_well_shaped(data: MeshData, before: MeshData) -> bool:
    """Whether moving the vertices has left every cell far from flat."""
    places = data.by_vertex, before.by_vertex
    return all(
        _least_share(*places, unsigned(t), shape.k, data.distorted[shape]) > _FLATTEST
        for shape, t in data.cells.blocks.items()
    )
