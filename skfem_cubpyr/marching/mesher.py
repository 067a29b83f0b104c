"""Keep a 3D mesh while it serves and can slide, and make the next from what its cells want."""

import warnings
from collections.abc import Sequence

import numpy as np

from .._runtime.dependence import at_time
from .._runtime.settings import LimitError, settings
from ..fields.snapshots import Snapshot
from ..inputs.switches import Span
from ..meshing.motion import Move
from ..meshing.sliding import STRAIN_SHARES, keeps_shapes
from ..meshing.solid import Solid
from .beams import Course, Spots, Track, best_course
from .estimator import roughness_on
from .meshes import MOST_HALVINGS, Adapted, Wishes, adapted

_TARGET = 0.85  # the excess above which a new mesh halves a cell, so that it serves for a while
_MARGIN = 1.4  # a cell is coarsened only if it stays so far below that, lest it go to and fro
_SPREAD = 0.1  # of the worst excess: what may only have spread from it to other cells and axes
_FREE_ROUNDS = 6  # refinements for one slab that may undo each other; later ones cannot, so it ends
_OUT_OF_REACH = 100  # times the limit: more cells than even a gross estimate wants by mistake
_MOSTLY = 0.5  # of the cells: if more are to be halved, all are, which saves closing the mesh
_WORTH_IT = 0.7  # of the cells: a coarser mesh that keeps more does not repay its hand-over
_ROOM = 4  # times the cells that one slab wants: what a whole march may come to
_MANY_CELLS = 2_000_000  # at degree 1, where a slab then takes about a minute
_RESTING, _ENDED = Course(np.inf, None, []), Course(-np.inf, None, [])


def _halvings_for(excess: np.ndarray, p: int) -> np.ndarray:
    """How many more each cell wants along each axis, given the excesses there, which add up."""
    axes = excess.sum(axis=0) / (excess.max(axis=0) + 1e-300)
    more = np.log2(excess * axes / _TARGET + 1e-300) / (p + 1)
    more = np.where(more > 0, more, np.minimum(more + np.log2(_MARGIN) / (p + 1), 0))
    return np.ceil(more.clip(-MOST_HALVINGS, 60)).astype(int)


def _capped(more: np.ndarray) -> np.ndarray:
    """No more halvings than one estimate can tell. The axes that want the most stay ahead."""
    beyond = np.maximum(more.max(axis=0) - MOST_HALVINGS, 0)
    return np.maximum(more - beyond, np.minimum(more, 0))


def wishes_of(state: Snapshot, accuracy: float, base: Solid) -> Wishes:
    """The cells that hold another solution's state, none of them finer than its own."""
    data, values = state.data, np.concatenate([u.ravel() for u in state.local.values()])
    roughness = roughness_on(data, state.space, np.zeros(len(data.cells), int))
    excess = roughness(data, state.local) / (accuracy * np.ptp(values) + 1e-300)
    more = np.minimum(_halvings_for(excess, state.space.p), 0)
    # Among hexahedra, other cells only close the mesh.
    is_kept = (data.cells.kinds(np.arange(len(data.cells))) == 0) | base.mixed
    return Wishes.of(data.p, data.cells, more, is_kept | ("tetra" in base.cells))


class Mesher:
    """``mesh`` is the present one. Beams are followed on a `Course`, on which it may slide."""

    mesh: Adapted

    def __init__(self, accuracy: float, p: int, levels: int) -> None:
        self.accuracy, self.p, self.levels = accuracy, p, levels
        self.spots, self.has_advised = Spots(accuracy, p), False
        self.lit: list[Track] = []
        self.course, self.begun = _ENDED, 0.0
        self.more: np.ndarray | None = None  # the halvings that its cells wanted last
        self.pending: list[Wishes] = []  # from other meshes, in the places of the domain
        # The refinements for the present slab, and the cells that they keep: those of its start.
        self.rounds, self.floor = 0, Wishes.none(3)
        self.care = 0  # which of the `STRAIN_SHARES` the cells have room for

    def enter(self, base: Solid, t: float, wishes: Sequence[Wishes] = ()) -> None:
        """Go on with another mesh of the user's."""
        self.pending = list(wishes)
        if self.more is not None:
            self.pending.append(self._in_domain(t))
        self.base, self.mesh, self.more = base, Adapted.itself(base), None
        self.lit, self.course = [], _ENDED

    def _wishes(self) -> Wishes:
        """What the cells of the present mesh wanted last, or else themselves."""
        return self.mesh.wishes(0 if self.more is None else self.more)

    def _note_spots(self, wishes: Wishes, t: float) -> None:
        """Let each beam keep the wishes around its place at a time, if an estimate gave them."""
        for track, way in zip(self.lit, self._ways_from(t), strict=True):
            if way.size and self.more is not None:
                self.spots.note(track, wishes, way[:, :1])

    def _ways_from(self, t: float) -> list[np.ndarray]:
        """What is left of each beam's way among the cells."""
        share = (t - self.begun) / (self.course.end - self.begun)
        return [way[:, round(share * (way.shape[1] - 1)) :] for way in self.course.ways]

    def _in_domain(self, t: float) -> Wishes:
        """The wishes of a mesh that is given up, at the places to which it has slid by then."""
        wishes, slide = self._wishes(), self.course.slide
        self._note_spots(wishes, t)
        return wishes if slide is None else wishes._replace(x=slide(at_time(wishes.x, t)))

    def _build(self, wishes: Wishes, t: float) -> bool:
        """Make a mesh for some wishes and the beams' from a time on; returns if it can slide."""
        pairs = zip(self.lit, self._ways_from(t), strict=True)
        wishes = Wishes.joined([wishes, *(self.spots.along(*pair, t) for pair in pairs)])
        try:
            self.mesh, self.more = adapted(self.base, wishes, self.levels), None
        except LimitError:
            count = max(wishes.ncells(), settings.max_cells)
            factor = (_ROOM * count / settings.max_cells) ** ((self.p + 1) / len(wishes.x))
            raise self._refusal(count, factor) from None
        self._advise(self.mesh.solid.ncells)
        slide = self.course.slide
        return slide is None or keeps_shapes(self.mesh.solid.section, slide)

    def follow(self, lit: list[Track], span: Span, move: Move | None, may_slide: bool) -> None:
        """Begin a course along the beams that are lit in a span, unless the present one goes on."""
        start, lit = span[0], lit if self.levels else []
        goes_on = start < self.course.end and [k.beam for k in lit] == [k.beam for k in self.lit]
        if goes_on and not self.pending:
            return
        if not (lit or self.pending or self.course.slide):  # the mesh serves as it stands
            if self.lit:
                self._note_spots(self._wishes(), start)
            self.lit, self.course = [], _RESTING
            return
        wishes, self.pending = Wishes.joined([self._in_domain(start), *self.pending]), []
        self.lit, self.begun, self.course = lit, start, _RESTING
        while True:
            if lit:
                strain = STRAIN_SHARES[self.care] if may_slide else 0.0
                self.course = best_course(lit, self.base, span, move, strain)
            slide = self.course.slide
            x = wishes.x if slide is None else slide.unmoved(at_time(wishes.x, start))
            if self._build(wishes._replace(x=x), start):
                break
            self.care += 1
        if self.mesh.solid is self.base:  # which serves as well where it stands
            self.course = self.course._replace(slide=None)

    def _wanted(self, excess: np.ndarray) -> np.ndarray:
        """The halvings for some excesses, within the levels."""
        return np.minimum(_halvings_for(excess, self.p), self.levels - self.mesh.halvings)

    def can_mend(self, excess: np.ndarray) -> np.ndarray:
        """The excess of each cell, unless it may not be halved where that lies."""
        is_free = self.mesh.halvings < self.levels
        return np.where((excess * is_free).sum(axis=0) > _TARGET / 2, excess.sum(axis=0), 0)

    def check_size(self, excess: np.ndarray) -> None:
        """Refuse what is out of reach, even if the excesses are as gross as they can be."""
        if self._count(self._wanted(excess)) > _OUT_OF_REACH * settings.max_cells:
            raise self._refusal(*self._reach(excess))

    def refine(self, excess: np.ndarray, span: Span) -> bool:
        """Refine after a slab that was too rough; returns whether the mesh has changed."""
        more, old = _capped(self._wanted(excess)), self.mesh
        more = np.where(excess > _SPREAD * (excess * (more > 0)).max(), more, np.minimum(more, 0))
        if (more > 0).all(axis=0).mean() > _MOSTLY:
            more = np.maximum(more, 1)
        if self._count(more) > settings.max_cells:
            raise self._refusal(*self._reach(excess))
        self.rounds += 1
        if self.rounds == 1 or self.rounds > _FREE_ROUNDS:
            self.floor = self.mesh.wishes(0)
        self.more = more
        self._rebuild(span[0], span[1])
        if np.array_equal(self.mesh.solid.p, old.solid.p):
            self.mesh = old
        return self.mesh is not old

    def _rebuild(self, start: float, seen: float) -> None:
        """Make a mesh for the time from a start on, by wishes that were seen at some time.

        If that cannot slide, the wishes wait for `follow` to find a course with more care.
        """
        wishes, slide = self._wishes(), self.course.slide
        self._note_spots(wishes, seen)
        wishes = Wishes.joined([wishes, self.floor])
        if not self._build(wishes, start):
            assert slide is not None
            self.care, self.floor = self.care + 1, Wishes.none(3)
            self.pending = [wishes._replace(x=slide(at_time(wishes.x, start)))]
            self.mesh = Adapted.itself(self.base)

    def accept(self, excess: np.ndarray, may_coarsen: bool) -> None:
        more = _capped(self._wanted(excess))
        self.more = more if may_coarsen else np.maximum(more, 0)
        self.rounds, self.floor = 0, Wishes.none(3)

    def renew(self, t: float) -> None:
        """Coarsen before a slab, if half of the cells would do."""
        if self.more is not None and self.mesh.count(self.more) < len(self.mesh.red) / 2:
            old, more = self.mesh, self.more
            self._rebuild(t, t)
            if not self.pending and len(self.mesh.red) > _WORTH_IT * len(old.red):
                self.mesh, self.more = old, more

    def _count(self, more: np.ndarray) -> float:
        """About how many cells some more halvings would give, with those that close the mesh."""
        return self.mesh.count(more) * self.mesh.solid.ncells / len(self.mesh.red)

    def _reach(self, excess: np.ndarray) -> tuple[float, float]:
        """The cells that some excesses want, and the factor on the accuracy that leaves room."""
        factors = 2.0 ** np.arange(-np.log2(self.accuracy))
        counts = np.array([self._count(self._wanted(excess / factor)) for factor in factors])
        return counts[0], np.append(factors[counts < settings.max_cells / _ROOM], factors[-1])[0]

    def _refusal(self, count: float, factor: float) -> LimitError:
        return LimitError(
            f"accuracy={self.accuracy:g} needs about {count:.0e} cells. About "
            f"{min(factor * self.accuracy, 0.5):.1g} can be reached; for more, raise the degree, "
            "or skfem_cubpyr.settings.max_cells if the machine has the memory."
        )

    def _advise(self, count: int) -> None:
        if self.p == 1 and count > max(_MANY_CELLS, 2 * self.base.ncells) and not self.has_advised:
            self.has_advised = True
            warnings.warn(
                f"At degree 1, accuracy={self.accuracy:g} takes {count:,} cells. Degree 2 would "
                "reach it with far fewer, and several times sooner.",
                stacklevel=2,
            )
