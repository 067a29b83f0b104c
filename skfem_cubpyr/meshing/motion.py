"""A 3D mesh whose nodes move, each along a polynomial in every step."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from .._runtime.dependence import at_time, in_three
from .._runtime.errors import point_text
from .._runtime.mpi import everywhere
from ..element.function_spaces import middle_weights
from ..geometry.cell_maps import Chunk, Points, lazy
from ..geometry.locate import locate, nearest, refuse_outside
from ..geometry.patches import Patches, lagrange, shape_of
from ..geometry.validity import jacobian_signs
from ..reference.shape import Shape
from ..refinement.curving import faces_of, moved_bends
from ..topology.bends import Bends, bulges, middles
from ..topology.cells import extremes
from ..topology.mesh_data import BULGE, ROUNDING, MeshData, by_point, check_joined, side_by_side

_PARTS = 4  # of a step, each of which gets its own box around a cell that moves
STANDS, CARRIED, OTHER = range(3)  # kinds of cells, by how they move


class Move(Protocol):
    """Gives the places ``(3, n)`` at the time ``x[3]`` of the points ``x[:3]`` of a 3D mesh.

    Cells follow it with some ``degree``. If it ``slides``, walls and interfaces move only within
    themselves, and cells keep the curvature that they have.
    """

    @property
    def degree(self) -> int: ...

    @property
    def slides(self) -> bool: ...

    def __call__(self, x: np.ndarray) -> np.ndarray: ...


class TangledError(ValueError):
    """A move flattens a cell or turns it inside out."""


class _Signs:
    """The signs of the Jacobians of a section's cells, which all its motions must keep."""

    signs: np.ndarray | None = None


def _on_common_keys(bends: Sequence[Bends]) -> tuple[np.ndarray, np.ndarray]:
    """All keys of the frames' bends, and the shifts under them, ``(nframes, dim, nkeys)``."""
    keys = np.unique(np.concatenate([own.keys for own in bends]))
    shifts = np.zeros((len(bends), len(bends[0].shifts), len(keys)))
    for row, own in zip(shifts, bends, strict=True):
        row[:, np.searchsorted(keys, own.keys)] = own.shifts
    return keys, shifts


@dataclass(frozen=True, eq=False)
class Motion:
    """A `Move` by *frames*: a ``section`` at ``degree + 1`` even times of each step."""

    section: MeshData
    times: np.ndarray
    places: np.ndarray  # (nframes, dim, nvertices)
    keys: np.ndarray | None  # of the middle nodes that are off their straight places in any frame
    shifts: np.ndarray  # (nframes, dim, nkeys)
    slides: bool = False

    @classmethod
    def of(cls, section: MeshData, times: np.ndarray, move: Move) -> "Motion":
        if isinstance(move, Motion) and move.section is section:
            return move.on(times)
        instants = even_times(times, move.degree)
        places = np.array([_at(move, t)(section.p) for t in instants])
        bends = [section.bends] * len(instants) if section.bends else []
        if not move.slides and (move.degree > 1 or bends):
            faces = faces_of(section.cells)
            bends = [
                moved_bends(section.p, section.bends, faces, _at(move, t), p)
                for t, p in zip(instants, places, strict=True)
            ]
        keys, shifts = _on_common_keys(bends) if bends else (None, places[:, :, :0])
        return cls(section, times, places, keys, shifts, move.slides)

    @classmethod
    def joined(cls, pieces: Sequence["Motion"]) -> "Motion":
        """The motion of the pieces of a mesh, side by side."""
        first = pieces[0]
        instants = even_times(first.times, first.degree)
        frames = [side_by_side([piece.at(t) for piece in pieces]) for t in instants]
        places = np.array([own.p for own in frames])
        curved = [own.bends for own in frames if own.bends is not None]
        keys, shifts = _on_common_keys(curved) if curved else (None, places[:, :, :0])
        section = side_by_side([piece.section for piece in pieces])
        return cls(section, first.times, places, keys, shifts, first.slides)

    @property
    def degree(self) -> int:
        return (len(self.places) - 1) // (len(self.times) - 1)

    def weights(self, t: np.ndarray, order: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The frames and their weights ``(n, degree + 1)`` in the places or the velocities."""
        step = np.clip(np.searchsorted(self.times, t) - 1, 0, len(self.times) - 2)
        length = np.diff(self.times)[step]
        s, nodes = (t - self.times[step]) / length, np.linspace(0, 1, self.degree + 1)
        rows = self.degree * step[:, None] + np.arange(self.degree + 1)
        if order:  # a central difference is exact up to degree 2
            return rows, (lagrange(nodes, s + 0.5) - lagrange(nodes, s - 0.5)) / length[:, None]
        return rows, lagrange(nodes, s)

    def _blend(self, frames: np.ndarray, t: float, order: int = 0) -> np.ndarray:
        """Interpolate frames in time. What stands still is exact, and so is a frame at its time."""
        (rows,), (weights,) = self.weights(np.array([t]), order)
        base = frames[rows[abs(weights).argmax()]]
        change = np.tensordot(weights, frames[rows] - base, 1)
        return change if order else base + change

    def on(self, times: np.ndarray) -> "Motion":
        """The same motion in other steps, each of which must lie within one of its own."""
        if np.array_equal(times, self.times):
            return self
        instants = even_times(times, self.degree)
        places, shifts = (
            np.array([self._blend(frames, t) for t in instants])
            for frames in (self.places, self.shifts)
        )
        other = replace(self, times=times, places=places, shifts=shifts)
        vars(other)["_masks"] = self._masks
        return other

    def _bare(self, p: np.ndarray, shifts: np.ndarray) -> MeshData:
        bends = None if self.keys is None else Bends(self.keys, shifts)
        return replace(self.section, p=p, bends=bends, red=None)

    @cached_property
    def _masks(self) -> dict[str, object]:
        """What all frames share: a cell counts as distorted or curved if it is so in any."""
        first = self._bare(self.places[0], self.shifts[0])
        found: dict[str, object] = {"curved": first.curved}
        if self.keys is not None:
            found["bend_entries"] = first.bend_entries
        distorted = first.distorted
        for p, shifts in zip(self.places[1:], self.shifts[1:], strict=True):
            frame = self._bare(p, shifts)
            vars(frame).update(found)
            distorted = {shape: mask | distorted[shape] for shape, mask in frame.distorted.items()}
        return found | {"distorted": distorted}

    @cached_property
    def _recent(self) -> dict[tuple[float, int], MeshData]:
        return {}

    def at(self, t: float, order: int = 0) -> MeshData:
        """The mesh at one time; or with the order 1, one whose places are its velocities."""
        if (t, order) not in self._recent:
            if len(self._recent) > 16:
                self._recent.clear()
            data = self._bare(*(self._blend(own, t, order) for own in (self.places, self.shifts)))
            vars(data).update(self._masks)
            self._recent[t, order] = data
        return self._recent[t, order]

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def kinds(self, since: "Motion | None" = None) -> tuple[np.ndarray, int]:
        """How each cell moves, and a vertex that is carried.

        Ways count from the start of this motion, or of the one ``since``. The *carried* cells are
        the most that share one translation.
        """
        if not len(self.section.cells):
            return np.zeros(0, int), 0
        start = since or self
        ways = (self.places - start.places[0]).reshape(-1, self.section.nvertices)
        slack = 4 * ROUNDING * abs(self.places).max(initial=0)
        blocks = self.section.cells.blocks.values()
        # Any vertices with the same way have the same mixture of it, and others hardly ever.
        mixture = np.sqrt(2 + np.arange(len(ways))) / len(ways) @ ways
        stands = abs(ways).max(axis=0) <= slack
        is_rigid = np.concatenate([np.ptp(mixture[t], axis=0) <= slack for t in blocks])
        first = np.concatenate([t[0] for t in blocks])
        movers = first[is_rigid & ~stands[first]]
        leader = int(movers[np.argsort(mixture[movers])[len(movers) // 2]]) if len(movers) else 0
        follows = abs(ways - ways[:, [leader]]).max(axis=0) <= slack
        kinds = np.full(len(first), OTHER)
        for kind, mask in ((CARRIED, follows), (STANDS, stands)):
            kinds[np.concatenate([mask[t].all(axis=0) for t in blocks])] = kind
        if self.keys is None:
            return kinds, leader
        frame = self.at(self.times[0])
        if start.keys is not None and np.array_equal(self.keys, start.keys):
            changes = np.append(abs(self.shifts - start.shifts[0]).max(axis=(0, 1)) > slack, False)
            is_bending = [changes[entries].any(axis=0) for entries in frame.bend_entries.values()]
        else:
            is_bending = list(frame.curved.values())
        kinds[np.concatenate(is_bending)] = OTHER
        return kinds, leader

    def check(self, times: Iterable[float]) -> None:
        """Refuse the motion if a cell is flat or inside out at any of some times."""
        known = self.section.kept(_Signs)
        if known.signs is None:
            known.signs = jacobian_signs(self.section)
        signs = known.signs
        is_mirrored = None
        for t in times:
            frame = self.at(t)
            turns = jacobian_signs(frame) * signs if np.isfinite(frame.p).all() else 0 * signs
            if is_mirrored is None:
                is_mirrored = everywhere(self.section.comm, (turns < 0).all())
            if len(spoilt := np.flatnonzero(turns != (-1 if is_mirrored else 1))):
                place = point_text(self.section.centres()[:, spoilt[0]])
                raise TangledError(
                    f"move fails between t = {self.times[0]:.6g} and {self.times[-1]:.6g}: at "
                    f"t = {t:.6g}, the cell of space near {place} is flat or tangled. Move its "
                    "vertices less, or take shorter steps."
                )
            check_joined(frame)

    def boxes(self, patches: Patches) -> Iterator[np.ndarray]:
        """Boxes around what some cells or facets sweep in each of a few parts of its one step."""
        times = even_times(self.times, 2 * _PARTS)
        corners = (self._blend(self.places, t) for t in times)
        boxes = np.array([extremes(by_point(p), patches.verts) for p in corners])
        boxes[..., 3] = times[:, None, None]
        bulge = BULGE * abs(self.shifts).max(initial=0) * np.array([1, 1, 1, 0])
        for k in range(0, 2 * _PARTS, 2):
            low, high = boxes[k : k + 3, :, 0].min(axis=0), boxes[k : k + 3, :, 1].max(axis=0)
            yield np.stack([low - bulge, high + bulge], axis=1)

    def swept(self, patches: Patches) -> Patches:
        """What some cells or facets of the section sweep in its one step."""
        span = self.times[0], self.times[-1]
        places = in_three(self.places, axis=1)
        p = at_time(np.hstack([places[0], places[-1]]), np.repeat(span, self.section.nvertices))
        straight = replace(patches.swept(span), p=p, bulges=None)
        own = self._bulges(patches)
        sags = np.zeros((len(patches.sizes), 3, len(patches.verts)))
        if self.degree == 2:
            start, middle, end = places[:, :, patches.verts]
            sags = (middle - (start + end) / 2).transpose(2, 0, 1)
        if own is None and not (abs(sags) > 4 * ROUNDING * abs(p[:3]).max()).any():
            return straight
        # In time, the control points of a parabola: its ends, and twice its sag off their mean.
        across = sags[..., None] + sags[:, :, None]
        own = np.zeros((self.degree + 1, *across.shape)) if own is None else own
        mean = (own[0] + own[-1]) / 2
        across = across + (2 * own[1] - mean if self.degree == 2 else mean)
        return replace(straight, bulges=np.block([[own[0], across], [across, own[-1]]]))

    def _bulges(self, patches: Patches) -> np.ndarray | None:
        """The bulges in each frame, as `Patches` has them, or None if all are straight."""
        if self.keys is None or not patches.cones:
            return None
        shape = shape_of(patches.cones)
        frames = [Bends(self.keys, in_three(own)) for own in self.shifts]
        entries = frames[0].find(middles(shape), patches.verts)
        if not (entries >= 0).any():
            return None
        return np.array([np.moveaxis(bulges(shape, own.take(entries)), 3, 0) for own in frames])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        cells, y = locate(self.section, x[:3])
        if len(lost := np.flatnonzero(cells < 0)):
            cells[lost], y[:, lost] = nearest(self.section, x[:3, lost])
        refuse_outside(x, cells < 0)
        moved = x[:3].copy()
        for shape, where, columns in self.section.cells.split(cells):
            chunk = MovingChunk(self, shape, columns, y[:, where], x[3, where])
            way = chunk.x[:, 0] - Chunk(self.section, chunk.points, columns).x[:, 0]
            moved[:, where] += in_three(way)
        return moved


def _at(move: Move, t: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: move(at_time(x, t))[: len(x)]


def even_times(times: np.ndarray, count: int) -> np.ndarray:
    """Some times, with ``count − 1`` more between each two."""
    inner = times[:-1, None] + np.diff(times)[:, None] * np.arange(count) / count
    return np.append(inner, times[-1])


class MovingChunk(Chunk):
    """Each cell at a canonical point ``(3, n)`` and a time of its own.

    With the ``order`` 1, its places are the velocities there.
    """

    def __init__(
        self,
        motion: Motion,
        shape: Shape,
        columns: np.ndarray,
        y: np.ndarray,
        t: np.ndarray,
        order: int = 0,
    ) -> None:
        super().__init__(motion.at(motion.times[0]), Points(shape, y[:, :, None]), columns)
        self.motion = motion
        self.frames, self.shares = motion.weights(t, order)

    def _mixed(self, values: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """Entries ``(k, ncells)`` of frames ``(nframes, 3, n)``, each cell's at its own time."""
        pairs = zip(self.frames.T, self.shares.T, strict=True)
        terms = [np.moveaxis(values[rows, :, entries], 2, 0) * share for rows, share in pairs]
        return sum(terms[1:], terms[0])

    @lazy
    def corners(self) -> np.ndarray:
        return self._mixed(self.motion.places, self.data.cells.blocks[self.shape][:, self.columns])

    @lazy
    def nodes(self) -> np.ndarray:
        if not self.curved:
            return self.offsets
        entries = self.data.bend_entries[self.shape][:, self.columns]
        shifts = self._mixed(self.motion.shifts, entries) * (entries >= 0)
        return np.hstack(
            [self.offsets, middle_weights(middles(self.shape)) @ self.offsets + shifts]
        )

    @lazy
    def jacobian(self) -> np.ndarray:
        if self.affine:
            return self.offsets[:, self.shape.frame, None]
        return self.mapped(self.first)
