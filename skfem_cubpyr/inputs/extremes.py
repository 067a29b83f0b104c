"""The lowest and the highest value of a datum on some patches, also between their nodes."""

from dataclasses import replace
from functools import cache

import numpy as np

from .._runtime.dependence import SPACE, TIME, at_time
from ..geometry.patches import Patches, corner_vertices, gauss_points
from .data import Datum, of_formula
from .integrals import clock, steps_at
from .switches import Span, just_inside

_CANDIDATES = 8  # the patches, and the intervals of time, in which the search closes in
_FIRST_LOOK = 1 << 20  # evaluations that choose among the intervals between a datum's breakpoints
_ROUNDS = 7  # each narrows a box to a third, which leaves 1e-8 of a parabola's height


@cache
def _grid(dim: int, count: int) -> np.ndarray:
    """Even points of the cube [−1, 1]^dim, ``(dim, count^dim)``."""
    return np.linspace(-1, 1, count)[np.indices((count,) * dim).reshape(dim, -1)]


def _places(patches: Patches, z: np.ndarray) -> np.ndarray:
    """The points ``(4, nq, n)`` that have the collapsed coordinates z, ``(dim, nq, n)``."""
    vertex = corner_vertices(patches.cones)
    by_corner = np.ones((1, *z.shape[1:]))
    for along in z:
        by_corner = np.concatenate([by_corner * (1 - along), by_corner * along])
    weights = (by_corner.T @ np.eye(len(patches.verts))[vertex]).swapaxes(1, 2)
    x = (patches.p[:, patches.verts].transpose(2, 0, 1) @ weights).transpose(1, 2, 0)
    if patches.bulges is not None:
        bulge = (patches.bulges @ weights[:, None] * weights[:, None]).sum(axis=2)
        x[:3] += bulge.transpose(1, 2, 0)
    return x


def _first_weights(patches: Patches) -> np.ndarray:
    """Those of the vertices at a first look's points: themselves, and 2 Gauss points an axis."""
    return np.vstack([np.eye(len(patches.verts)), gauss_points(patches.cones, 2)[0]])


def _close_in(datum: Datum, patches: Patches, span: Span) -> None:
    """Widen a datum's range, by ever finer grids in the best patches of a first look."""

    def values(x: np.ndarray) -> np.ndarray:
        return np.broadcast_to(datum.at(at_time(x[:3], just_inside(x[3], span))), x.shape[1:])

    seen = values(patches.at(_first_weights(patches)))
    lows, highs = np.argsort(seen.min(axis=0)), np.argsort(-seen.max(axis=0))
    chosen = patches.only(np.append(lows[:_CANDIDATES], highs[:_CANDIDATES]))
    signs = np.repeat([-1, 1], len(chosen.sizes) // 2)
    dim, columns = len(patches.cones), np.arange(len(signs))
    best, reach = np.full((dim, 1, len(signs)), 0.5), 0.5
    for _ in range(_ROUNDS):
        z = np.clip(best + reach * _grid(dim, 5)[:, :, None], 0, 1)
        closer = values(_places(chosen, z))
        best, reach = z[:, (signs * closer).argmax(axis=0), columns][:, None], reach / 3


def _telling_intervals(datum: Datum, patches: Patches, times: np.ndarray) -> np.ndarray:
    """Of the intervals between some times, those with the lowest and the highest values."""
    t = times[:-1] + np.diff(times) * np.array([[0.01], [0.5], [0.99]])
    x = patches.at(_first_weights(patches))[:3].reshape(3, -1)
    x = x[:, :: 1 + x.shape[1] * t.size // _FIRST_LOOK]
    shape = x.shape[1], *t.shape
    points = at_time(np.broadcast_to(x[:, :, None, None], (3, *shape)), t)
    seen = np.broadcast_to(datum.at(points), shape)
    lows, highs = np.argsort(seen.min(axis=(0, 1))), np.argsort(-seen.max(axis=(0, 1)))
    return np.union1d(lows[:_CANDIDATES], highs[:_CANDIDATES])


def _during(patches: Patches, span: np.ndarray) -> Patches:
    """The patches, with the times of their vertices held within a span."""
    return replace(patches, p=at_time(patches.p[:3], patches.p[3].clip(*span)))


def _searched(datum: Datum, groups: list[Patches], span: Span) -> list[Patches]:
    """Where to search. The span is cut at the formula's breakpoints, so no pulse is too brief."""
    x = groups[0].p[:, groups[0].verts[0, :1]]
    if span[0] == span[1] or datum.reads_only(SPACE, x):
        return groups
    times = np.array(span)
    if datum.tells_switches:
        cuts = np.append(datum.switches_in_time(span), datum.breakpoints(span).kinks)
        times = np.union1d(span, cuts)
    if datum.reads_only(TIME, x):
        if datum.terms:  # as a factor of a product, it has been integrated as another datum
            clock(datum, x[:3], span, 2)  # whose search for brief peaks widens the range
        return [steps_at(x[:3], np.union1d(np.linspace(*span, 9), times))]
    if len(times) == 2:
        return groups
    return groups + [
        _during(group, times[j : j + 2])
        for group in groups
        for j in _telling_intervals(datum, group, times)
    ]


def extremes_of(datum: Datum, groups: list[Patches], span: Span) -> tuple[float, float]:
    """Bounds during a span, which also hold all values that the datum's integrals have met."""
    if datum.pulsed is not None:
        low, high = extremes_of(datum.pulsed[1], groups, span)
        return min(low, 0.0), max(high, 0.0)
    if datum.terms and (factors := of_formula(datum.name, datum.terms[0]).separated):
        in_time, in_space = (extremes_of(factor, groups, span) for factor in factors)
        datum.noted(np.outer(in_time, in_space))
    else:
        for patches in _searched(datum, groups, span):
            _close_in(datum, patches, span)
    return float(datum.lowest), float(datum.highest)
