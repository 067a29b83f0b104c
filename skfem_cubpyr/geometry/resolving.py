"""Values at a rule's points that integrate like a function which the rule does not resolve.

Each patch is first screened: its vertices tell how far the function is from the polynomial through
its Gauss points. Where that matters against ∫|f| over all patches, higher rules are tried. If they
fail too, the patch is halved, along the axes that need it, into boxes that have a `BoxRule`. The
moments then give the one polynomial that has the same integral as the function against every
function of the element.

Each decision rests on sums over all ranks, so the result does not depend on how patches are shared.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cache
from typing import NamedTuple, Protocol, Self

import numpy as np

from .._runtime.mpi import Communicator, gathered, summed
from .._runtime.support import batches
from .box_rules import INSIDE, POINTS, BoxRule, Grid, Lattice, Sides
from .patches import (
    Cones,
    Patches,
    bend_pieces,
    boxes_around,
    corner_vertices,
    displacements,
    gauss,
    gauss_points,
    lagrange,
    tensor,
)

Integrand = Callable[[np.ndarray], np.ndarray]  # of points ``(4, nq, n)``

# A bound on an integrand's size in boxes, from their lowest and their highest corners ``(4, n)``.
Ceiling = Callable[[np.ndarray, np.ndarray], np.ndarray]
# Of ∫|f|. The estimate is about the error for a jump, and ten times it or more for smooth data.
TOLERANCE = 3e-3
DOUBTFUL = 1e-2
# Errors that cancel count as so many standard deviations of their sum. The load of one node has far
# fewer terms than that sum, and so a larger relative error.
_DEVIATIONS = 40
BUDGET, BUDGET_A_PATCH = 1 << 25, 256  # evaluations
_ROUNDS = 150
_MOST_HIDING = 4096  # patches and boxes; if more could hide something, the ceiling is too rough
_HALVINGS = 3  # of a patch for its ceiling, which costs far less than sampling the pieces
_OFF_APEX = 1e-7  # a step towards the centre, which keeps samples off the boundary next to an apex
_BATCH = 1 << 16  # points


@dataclass
class _Leaves:
    """What is known of patches or boxes; the last axis of each array runs over them."""

    volume: np.ndarray
    size: np.ndarray  # ∫|f|
    error: np.ndarray
    peak: np.ndarray  # the largest |f| seen
    hidden: np.ndarray  # a bound on the ∫|f| that its points may have missed; NaN until asked for
    near: np.ndarray  # (4, n), the lower corner of the bounding box
    far: np.ndarray

    def only(self, keep: np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[..., keep] for field in fields(self)))

    @classmethod
    def joined(cls, parts: "list[_Leaves] | list[Self]") -> Self:
        names = [field.name for field in fields(cls)]
        return cls(*(np.concatenate([getattr(p, name) for p in parts], -1) for name in names))


@dataclass
class _Boxes(_Leaves):
    patch: np.ndarray
    low: np.ndarray  # (dim, n), in the patch's collapsed coordinates
    high: np.ndarray
    rough: np.ndarray  # (dim, n), a mask of the axes to halve
    moments: np.ndarray  # (nq, n), the patch's mean of f · Π(2z − 1)^i


class Guide(Protocol):
    """Knows where a narrow integrand is, so that it need not be searched for."""

    has_rim: bool  # whether the integrand jumps along a curved line

    def reaches(self, boxes: np.ndarray) -> np.ndarray: ...
    def spans(self, patches: Patches) -> np.ndarray: ...
    def too_long(self, corners: np.ndarray) -> np.ndarray: ...


class Resolved(NamedTuple):
    values: list[np.ndarray]  # (nq, n) for each group of patches
    doubt: tuple[float, np.ndarray] | None  # the estimated relative error, and where it is worst


def _between(cones: Cones, old: int, new: int) -> np.ndarray:
    """Interpolation from the Gauss points of one rule to those of another."""
    return tensor([lagrange(gauss(alpha, old)[0], gauss(alpha, new)[0]) for alpha in cones])


@cache
def _probes(cones: Cones, n: int, first: int) -> tuple[np.ndarray, np.ndarray]:
    """The points that test a rule, as weights of the vertices, and interpolation to them.

    They are the vertices and the points of the rules from ``first`` on, so nothing seen is lost.
    """
    ends = tensor([lagrange(gauss(alpha, n)[0], np.array([0.0, 1.0])) for alpha in cones])
    vertex = corner_vertices(cones)
    corners = np.eye(vertex.max() + 1)
    members = corners[vertex].T
    blends = [(1 - INSIDE) * corners + INSIDE / len(corners)]
    rows = [members @ ends / members.sum(axis=1, keepdims=True)]
    for lower in range(first, n):
        blends.append(gauss_points(cones, lower)[0])
        rows.append(_between(cones, n, lower))
    return np.vstack(blends), np.vstack(rows)


@cache
def _projection(cones: Cones, n: int, first: int) -> np.ndarray:
    """From the values at a rule's points to those at a lower rule's that have the same moments."""
    high, low = gauss_points(cones, n)[1], gauss_points(cones, first)[1]
    return _between(cones, first, n).T * high / low[:, None]


@cache
def _from_moments(cones: Cones, n: int) -> np.ndarray:
    rules = (gauss(alpha, n) for alpha in cones)
    return tensor([np.linalg.inv(w * (2 * z - 1) ** np.arange(n)[:, None]) for z, w in rules])


def _screened(f: Integrand, patches: Patches, n: int, first: int) -> tuple[np.ndarray, _Leaves]:
    """By the rule of n points an axis: values for the rule of ``first``, and what is known."""
    blend, weights = gauss_points(patches.cones, n)
    nq = len(blend)
    probes, to_probes = _probes(patches.cones, n, first)
    blend = np.vstack([blend, probes])
    count = len(patches.sizes)
    values = np.empty((first ** len(patches.cones), count))
    found = _Leaves(patches.sizes, *np.full((4, count), np.nan), *np.empty((2, 4, count)))
    for part in batches(count, max(1, _BATCH // len(blend))):
        some = patches.only(part)
        x = some.at(blend)
        seen = np.broadcast_to(f(x), x.shape[1:])
        inner = seen[:nq]
        values[:, part] = inner if n == first else _projection(patches.cones, n, first) @ inner
        found.peak[part] = peak = abs(seen).max(axis=0)
        missed = abs(seen[nq:] - to_probes @ inner)
        # Gauss's rule has twice the order of the polynomial through its points, and each vertex
        # answers for its share of the patch.
        square = np.minimum(missed / np.maximum(peak, 1e-300), 1) ** 2
        share = (square / 5 + square**2).sum(axis=0) / len(patches.verts)
        found.error[part] = peak * patches.sizes[part] * share
        found.size[part] = weights @ abs(inner) * patches.sizes[part]
        boxes = boxes_around(some.p.take(some.verts, axis=1), some.bulges)
        found.near[:, part], found.far[:, part] = boxes.transpose(1, 2, 0)
    return values, found


def _narrowed(corners: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """From values ``(m, 2^dim, n)`` at the corners of cubes to those of boxes in them."""
    shape = corners.shape
    for axis in range(len(low)):
        pairs = corners.reshape(len(corners), shape[1] >> axis + 1, 2, 1 << axis, shape[2])
        ends = np.array([low[axis], high[axis]])[:, None]
        corners = pairs[:, :, :1] + ends * (pairs[:, :, 1:] - pairs[:, :, :1])
    return corners.reshape(shape)


def _halved(patch: np.ndarray, low: np.ndarray, high: np.ndarray, axes: np.ndarray) -> tuple:
    for axis in range(len(low)):
        some = np.flatnonzero(axes[axis])
        patch, low, high, axes = (np.hstack([a, a[..., some]]) for a in (patch, low, high, axes))
        middle = (low[axis, some] + high[axis, some]) / 2
        high[axis, some] = low[axis, len(patch) - len(some) :] = middle
    return patch, low, high


def _within(ceiling: Ceiling, near: np.ndarray, far: np.ndarray) -> np.ndarray:
    margin = 1e-6 * (far - near)  # so a jump on a side belongs to the neighbour
    return ceiling(near + margin, far - margin)


def _hidden(most: np.ndarray, peak: np.ndarray, volume: np.ndarray) -> np.ndarray:
    """The ∫|f| that a ceiling allows where it is far above all that was seen."""
    return np.where((most > 10 * peak) & np.isfinite(most), most, 0) * volume


class _Refinement:
    """The state of one integration."""

    def __init__(
        self, f: Integrand, groups: list[Patches], n: int, comm: Communicator | None, rule: BoxRule
    ) -> None:
        self.f, self.groups, self.n, self.comm, self.rule = f, groups, n, comm, rule
        self.dim = len(groups[0].cones)
        self.bounds = np.cumsum([0] + [len(group.sizes) for group in groups])
        screened = [_screened(f, group, n, n) for group in groups]
        self.values = np.hstack([values for values, _ in screened])
        self.patches = _Leaves.joined([leaves for _, leaves in screened])
        self.whole = np.ones(self.bounds[-1], dtype=bool)  # the patches that have no boxes
        nothing = np.zeros((self.dim, 0))
        self.boxes = _Boxes(
            **vars(self.patches.only(np.zeros(0, int))),
            patch=np.zeros(0, int),
            low=nothing,
            high=nothing,
            rough=nothing.astype(bool),
            moments=np.zeros((n**self.dim, 0)),
        )

    def _members(self, patch: np.ndarray) -> list[tuple[Patches, np.ndarray, np.ndarray]]:
        group = np.searchsorted(self.bounds, patch, "right") - 1
        where = (np.flatnonzero(group == g) for g in range(len(self.groups)))
        triples = zip(self.groups, where, self.bounds, strict=False)
        return [(patches, ix, patch[ix] - start) for patches, ix, start in triples if len(ix)]

    def look_closer(self, marked: np.ndarray, n: int, budget: int) -> int:
        """Screen the patches of a mask by a higher rule; returns the evaluations, as `refine`."""
        chosen = np.flatnonzero(marked)
        points = sum(lower**self.dim for lower in range(self.n, n + 1))
        cost = int(summed(self.comm, len(chosen))) * points
        if cost > budget:
            return cost
        for patches, where, own in self._members(chosen):
            self.values[:, chosen[where]], found = _screened(self.f, patches.only(own), n, self.n)
            for name in ("size", "error", "peak"):
                getattr(self.patches, name)[chosen[where]] = getattr(found, name)
        return cost

    def _corners(
        self, patch: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, np.ndarray]:
        """Of boxes: their patches' centres, their corners from there, bulges, and each axis' α."""
        dim = self.dim
        count = len(patch)
        corners = np.empty((count, 1 << dim, 4))
        alpha = np.empty((dim, count, 1))
        members = self._members(patch)
        for patches, where, own in members:
            vertex = corner_vertices(patches.cones)
            corners[where] = patches.p.take(patches.verts.take(own, axis=1), axis=1).T[:, vertex]
            alpha[:, where, 0] = np.array(patches.cones)[:, None]
        corners = corners.T.copy()
        origin = corners.mean(axis=1, keepdims=True)
        corners = _narrowed((corners - origin) * (1 - _OFF_APEX), low, high)
        bulges = None
        for patches, where, own in members:
            if patches.bulges is None:
                continue
            if bulges is None:
                bulges = np.zeros((count, 3, 1 << dim, 1 << dim))
            unit = np.eye(len(patches.verts))[:, corner_vertices(patches.cones), None]
            weights = _narrowed(unit.repeat(len(own), axis=2), low[:, where], high[:, where])
            moved = corners[:, :, where]
            bulges[where] = bend_pieces(moved, patches.bulges[own], weights.T.copy())
            corners[:, :, where] = moved
        return origin, corners, bulges, alpha

    def _volumes(self, patch: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        group = np.searchsorted(self.bounds, patch, "right") - 1
        power = np.transpose([each.cones for each in self.groups])[:, group] + 1
        return self.patches.volume[patch] * ((1 - low) ** power - (1 - high) ** power).prod(axis=0)

    def _evaluated(self, patch: np.ndarray, low: np.ndarray, high: np.ndarray) -> _Boxes:
        dim, count = self.dim, len(patch)
        origin, corners, bulges, alpha = self._corners(patch, low, high)
        weights = self.rule.corner_weights(dim)
        x = weights @ corners
        if bulges is not None:
            x[:3] += displacements(bulges, weights)
        x += origin
        values = np.ascontiguousarray(np.broadcast_to(self.f(x), x.shape[1:]).T)
        sums = self.rule.sums(values, Sides(low[..., None], (high - low)[..., None], alpha), self.n)
        volume = self._volumes(patch, low, high)
        near, far = origin[:, 0] + boxes_around(corners, bulges).transpose(1, 2, 0)
        return _Boxes(
            volume,
            volume * sums.size,
            volume * sums.error,
            abs(values).max(axis=1),
            np.full(count, np.nan),
            near,
            far,
            patch,
            low,
            high,
            sums.rough,
            sums.moments.T,
        )

    def refine(self, patches: np.ndarray, boxes: np.ndarray, levels: int, budget: int) -> int:
        """Make boxes of the patches of a mask, and halve some boxes; returns the evaluations.

        Nothing is done if they are more than the budget.
        """
        opened = np.flatnonzero(patches)
        fresh = opened, np.zeros((self.dim, len(opened))), np.ones((self.dim, len(opened)))
        for _ in range(levels):
            fresh = _halved(*fresh, np.ones(fresh[1].shape, dtype=bool))
        old = self.boxes.only(boxes)
        halves = _halved(old.patch, old.low, old.high, old.rough)
        patch, low, high = (np.hstack(pair) for pair in zip(fresh, halves, strict=True))
        cost = int(summed(self.comm, len(patch))) * POINTS**self.dim
        if cost <= budget:
            self.boxes = self.boxes.only(~boxes)
            self._add(patch, low, high)
        return cost

    def _add(self, patch: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        order = np.argsort(patch, kind="stable")
        parts = (order[part] for part in batches(len(patch), _BATCH // POINTS**self.dim))
        new = [self._evaluated(patch[part], low[:, part], high[:, part]) for part in parts]
        self.boxes = _Boxes.joined([self.boxes, *new])
        self.whole[patch] = False

    def follow(self, guide: Guide, budget: int) -> bool:
        """Halve patches until no box can hide the integrand; whether the budget was enough."""
        patch = np.flatnonzero(np.concatenate([guide.spans(group) for group in self.groups]))
        low, high = np.zeros((self.dim, len(patch))), np.ones((self.dim, len(patch)))
        found = [(patch[:0], low[:, :0], high[:, :0])]
        while summed(self.comm, len(patch)):
            origin, corners, bulges, _ = self._corners(patch, low, high)
            corners += origin
            near = guide.reaches(boxes_around(corners, bulges))
            inside = corners + 2 * INSIDE * (corners.mean(axis=1, keepdims=True) - corners)
            axes = guide.too_long(inside) & near if len(patch) else low > 0
            large = axes.any(axis=0)
            # A patch that is small enough as it is needs no box.
            fits = near & ~large & (high - low < 1).any(axis=0)
            found.append((patch[fits], low[:, fits], high[:, fits]))
            budget -= int(summed(self.comm, fits.sum())) * POINTS**self.dim
            if summed(self.comm, large.sum()) * POINTS**self.dim > budget:
                return False
            patch, low, high = _halved(patch[large], low[:, large], high[:, large], axes[:, large])
        self._add(*(np.hstack(parts) for parts in zip(*found, strict=True)))
        return True

    def totals(self) -> tuple[float, np.ndarray, np.ndarray]:
        """∫|f|, the error of each patch and then each box, and the errors' sums by magnitude."""
        size = self.patches.size @ self.whole + self.boxes.size.sum()
        errors = self.boxes.error
        if self.rule.errors_cancel:
            root = np.sqrt(summed(self.comm, errors @ errors))
            errors = _DEVIATIONS * errors**2 / max(root, 1e-300)
        errors = np.concatenate([self.patches.error * self.whole, errors])
        sums = summed(self.comm, np.append(size, np.bincount(_magnitude(errors), errors, 4200)))
        return float(sums[0]), errors, sums[1:]

    def blind(self, size: float) -> np.ndarray:
        """Patches and boxes that touch a more finely sampled box in which f is much larger.

        A spot can reach into a corner of them, between all their points.
        """
        boxes = self.boxes
        small = boxes.volume < 0.9 * self.patches.volume[boxes.patch]
        telling = (small | (boxes.error > 0.02 * boxes.size)) & (boxes.size > size / 1024)
        hot = _Leaves.joined(gathered(self.comm, boxes.only(telling)))
        marked = np.zeros(len(self.whole) + len(small), dtype=bool)
        if not len(hot.size):
            return marked
        leaves = _Leaves.joined([self.patches, self.boxes])
        leaves.volume[: len(self.whole)] = np.inf  # a patch has had far fewer points than a box
        slack = 1e-3 * (hot.far - hot.near) + 1e-4 * (hot.far - hot.near).max(axis=1, keepdims=True)
        near = hot.near - slack
        far = hot.far + slack
        density = hot.size / hot.volume
        suspect = np.append(self.whole, np.ones(len(small), bool))
        suspect &= (leaves.peak < 0.1 * density.max()) & (leaves.volume > 7 * hot.volume.min())
        suspect &= (near.min(axis=1) <= leaves.far.T).all(axis=1)
        suspect &= (far.max(axis=1) >= leaves.near.T).all(axis=1)
        suspects = np.flatnonzero(suspect)
        for part in batches(len(suspects), 1024):
            some = leaves.only(suspects[part, None])
            pairs = (some.peak < 0.1 * density) & (some.volume > 7 * hot.volume)
            for axis in range(4):
                pairs &= (some.far[axis] >= near[axis]) & (some.near[axis] <= far[axis])
            marked[suspects[part]] = pairs.any(axis=1)
        self.boxes.rough[:, marked[len(self.whole) :]] = True
        return marked

    def _ceilings(
        self, ceiling: Ceiling, patch: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> np.ndarray:
        most = np.empty(len(patch))
        for part in batches(len(patch), _BATCH >> self.dim):
            origin, corners, bulges, _ = self._corners(patch[part], low[:, part], high[:, part])
            near, far = origin[:, 0] + boxes_around(corners, bulges).transpose(1, 2, 0)
            most[part] = _within(ceiling, near, far)
        return most

    def _tightened(self, ceiling: Ceiling, suspects: np.ndarray, matters: float) -> np.ndarray:
        """What some patches may hide, by pieces: a slanted one fills little of its bounding box."""
        patches, patch = self.patches, suspects
        low, high = np.zeros((self.dim, len(patch))), np.ones((self.dim, len(patch)))
        total = np.zeros(len(self.whole))
        for halving in range(1, _HALVINGS + 1):
            patch, low, high = _halved(patch, low, high, np.ones(low.shape, bool))
            volume = self._volumes(patch, low, high)
            most = self._ceilings(ceiling, patch, low, high)
            hidden = _hidden(most, patches.peak[patch], volume)
            is_open = (total + np.bincount(patch, hidden, len(total)))[patch] > matters
            is_open &= (hidden > matters / 8) & (halving < _HALVINGS)
            is_open &= summed(self.comm, is_open.sum()) <= _MOST_HIDING
            total += np.bincount(patch, hidden * ~is_open, len(total))
            is_open &= total[patch] <= matters
            patch, low, high = patch[is_open], low[:, is_open], high[:, is_open]
        return np.where(total <= matters, total, patches.hidden)[suspects]

    def hiding(self, ceiling: Ceiling, size: float) -> np.ndarray:
        """Patches and boxes in which f may be far larger than at their points, enough to matter."""
        is_new = self.whole & np.isnan(self.patches.hidden)
        for leaves in (self.patches, self.boxes):
            new = np.flatnonzero(np.isnan(leaves.hidden))
            if len(new):
                most = _within(ceiling, leaves.near[:, new], leaves.far[:, new])
                leaves.hidden[new] = _hidden(most, leaves.peak[new], leaves.volume[new])
        suspects = np.flatnonzero(is_new & (self.patches.hidden > TOLERANCE * size))
        if 0 < summed(self.comm, len(suspects)) <= _MOST_HIDING:
            self.patches.hidden[suspects] = self._tightened(ceiling, suspects, TOLERANCE * size)
        marked = np.append(self.patches.hidden * self.whole, self.boxes.hidden) > TOLERANCE * size
        if not 0 < summed(self.comm, marked.sum()) <= _MOST_HIDING:
            return np.zeros_like(marked)
        # A box is halved along the axes across whose middles the ceiling is lower.
        chosen = np.flatnonzero(marked[len(self.whole) :])
        boxes = self.boxes.only(chosen)
        for axis in range(self.dim):
            low, high = boxes.low.copy(), boxes.high.copy()
            low[axis] = high[axis] = (low[axis] + high[axis]) / 2
            most = self._ceilings(ceiling, boxes.patch, low, high)
            self.boxes.rough[axis, chosen] = most * boxes.volume < boxes.hidden / 2
        self.boxes.rough[:, chosen] |= ~self.boxes.rough[:, chosen].any(axis=0)
        return marked

    def worst_place(self, errors: np.ndarray) -> np.ndarray:
        leaves = _Leaves.joined([self.patches, self.boxes])
        worst = np.argsort(errors)[-1:]
        mine = [(errors[i], (leaves.near[:, i] + leaves.far[:, i]) / 2) for i in worst]
        found = [entry for entries in gathered(self.comm, mine) for entry in entries]
        return max(found, key=lambda entry: entry[0])[1]

    def result(self) -> list[np.ndarray]:
        patch, owner = np.unique(self.boxes.patch, return_inverse=True)
        moments = np.array([np.bincount(owner, row, len(patch)) for row in self.boxes.moments])
        for patches, where, _ in self._members(patch):
            weights = gauss_points(patches.cones, self.n)[1]
            first = self.values[:, patch[where]]
            # Where Gauss's rule was right, it is the more accurate.
            wrong = abs(moments[0, where] - weights @ first) > 2e-5 * (weights @ abs(first))
            better = _from_moments(patches.cones, self.n) @ moments[:, where[wrong]]
            self.values[:, patch[where[wrong]]] = better
        return np.split(self.values, self.bounds[1:-1], axis=1)


def _magnitude(errors: np.ndarray) -> np.ndarray:
    """Classes of half an octave, from 0 for no error."""
    return (2 * np.log2(np.maximum(errors, 2.0**-1070)) + 2140).astype(int)


def _worst(errors: np.ndarray, sums: np.ndarray, spare: float) -> np.ndarray:
    """A mask of all errors but the smallest, which add up to ``spare``."""
    return (_magnitude(errors) >= np.searchsorted(sums.cumsum(), spare)) & (errors > 0)


def _by_higher_rules(state: _Refinement, budget: int) -> int:
    """Try rules that cost less than a box, as smooth data need no more; returns the evaluations."""
    spent = 0
    for n in range(state.n + 1, POINTS + 1):
        size, errors, sums = state.totals()
        if sums.sum() <= TOLERANCE * size:
            break
        marked = _worst(errors, sums, 0.3 * TOLERANCE * size)[: len(state.whole)]
        cost = state.look_closer(marked, n, budget - spent)
        if spent + cost > budget:
            break
        spent += cost
    return spent


def resolved(
    f: Integrand,
    groups: list[Patches],
    n: int,
    look: int,
    comm: Communicator | None,
    guide: Guide | None = None,
    ceiling: Ceiling | None = None,
) -> Resolved:
    """Values at the Gauss points, n an axis, of patches of one dimension.

    Up to ``look`` evaluations are spent on searching all patches evenly, whatever the screening.
    """
    has_rim = guide is not None and guide.has_rim
    state = _Refinement(f, groups, n, comm, Lattice() if has_rim else Grid())
    count = len(state.whole)
    everywhere = int(summed(comm, count))
    budget = BUDGET + BUDGET_A_PATCH * everywhere
    if guide is not None and not state.follow(guide, budget):
        return Resolved(state.result(), (1.0, state.worst_place(state.totals()[1])))
    no_boxes = np.zeros(len(state.boxes.patch), bool)
    if 0 < everywhere * POINTS**state.dim <= look:
        levels = int(np.log2(look / (everywhere * POINTS**state.dim)) / state.dim)
        state.refine(state.whole, no_boxes, levels, look)
    elif has_rim:  # which no higher rule resolves, and whose error the screening underrates
        size, errors, sums = state.totals()
        marked = _worst(errors, sums, 0.03 * TOLERANCE * size)
        budget -= state.refine(marked[:count], no_boxes, 0, budget)
    else:
        budget -= _by_higher_rules(state, budget // 4)
    totals = []
    for turn in range(_ROUNDS):
        size, errors, sums = state.totals()
        totals.append(size)
        error = sums.sum()
        settled = error <= TOLERANCE * size
        marked = np.zeros(len(errors), dtype=bool)
        if not settled:
            marked = _worst(errors, sums, max(0.7 * TOLERANCE * size, 0.2 * error))
        if settled or turn == 1:
            marked |= state.blind(size)
        if ceiling is not None:
            marked |= state.hiding(ceiling, size)
        cost = state.refine(marked[:count], marked[count:], 0, budget)
        if not 0 < cost <= budget:
            break
        budget -= cost
    # Along a curved jump the boxes' errors mostly cancel, which shows as a total that has stopped.
    steady = settled or (len(totals) > 2 and np.ptp(totals[-3:]) < 2 * TOLERANCE * size)
    doubt = None
    if error > DOUBTFUL * size * (10 if steady else 1):
        doubt = error / max(size, error), state.worst_place(state.totals()[1])
    return Resolved(state.result(), doubt)
