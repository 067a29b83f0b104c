"""The lowest and the highest value of a datum on some patches, also between their nodes."""

from dataclasses import replace
from functools import cache

import numpy as np

from .._runtime.dependence import SPACE, TIME, at_time
from ..geometry.patches import Patches, corner_vertices, gauss_points
from .data import Datum
from .integrals import steps_at
from .switches import Span, just_inside

_CANDIDATES = 8  # the patches in which the search closes in
_ROUNDS = 7  # each narrows a box to a third, which leaves 1e-8 of a parabola's height


@cache
def _grid(dim: int, count: int) -> np.ndarray:
    """Even points of the cube [−1, 1]^dim, ``(dim, count^dim)``."""
    return np.linspace(-1, 1, count)[np.indices((count,) * dim).reshape(dim, -1)]


def _places(patches: Patches, z: np.ndarray) -> np.ndarray:
    """Of collapsed coordinates ``(dim, nq, n)``, as ``(4, nq, n)``."""
    vertex = corner_vertices(patches.cones)
    by_corner = np.ones((1, *z.shape[1:]))
    for along in z:
        by_corner = np.concatenate([by_corner * (1 - along), by_corner * along])
    weights = (by_corner.T @ np.eye(len(patches.verts))[vertex]).swapaxes(1, 2)
    x = (patches.p[:, patches.verts].transpose(2, 0, 1) @ weights).transpose(1, 2, 0)
    if patches.bulges is not None:
        x[:3] += (
            (patches.bulges @ weights[:, None] * weights[:, None]).sum(axis=2).transpose(1, 2, 0)
        )
    return x


def _on_patches(datum: Datum, patches: Patches, span: Span) -> tuple[float, float]:
    """From the best patches of a first look, by ever finer grids around their best points."""

    def values(x: np.ndarray) -> np.ndarray:
        return np.broadcast_to(datum.at(at_time(x[:3], just_inside(x[3], span))), x.shape[1:])

    weights = np.vstack([np.eye(len(patches.verts)), gauss_points(patches.cones, 2)[0]])
    seen = values(patches.at(weights))
    lows, highs = np.argsort(seen.min(axis=0)), np.argsort(-seen.max(axis=0))
    chosen = patches.only(np.append(lows[:_CANDIDATES], highs[:_CANDIDATES]))
    signs = np.repeat([-1, 1], len(chosen.sizes) // 2)
    dim, columns = len(patches.cones), np.arange(len(signs))
    best, reach = np.full((dim, 1, len(signs)), 0.5), 0.5
    for _ in range(_ROUNDS):
        z = np.clip(best + reach * _grid(dim, 5)[:, :, None], 0, 1)
        closer = values(_places(chosen, z))
        best, reach = z[:, (signs * closer).argmax(axis=0), columns][:, None], reach / 3
    return min(seen.min(), closer.min()), max(seen.max(), closer.max())


def extremes_of(datum: Datum, groups: list[Patches], span: Span) -> tuple[float, float]:
    """During a span. It is cut at the switches of the datum's formula, so no pulse is too brief."""
    if datum.pulsed is not None:
        low, high = extremes_of(datum.pulsed[1], groups, span)
        return min(low, 0.0), max(high, 0.0)
    x = groups[0].p[:, groups[0].verts[0, :1]]
    cuts = datum.switches_in_time(span) if datum.tells_switches else np.zeros(0)
    if datum.reads_only(TIME, x) and span[0] < span[1]:
        times = np.union1d(np.linspace(*span, 9), cuts)
        groups = [steps_at(x[:3], times)]
    elif len(cuts) and not datum.reads_only(SPACE, x):
        times = np.union1d(span, cuts)
        steps = np.arange(len(times) - 1)
        groups = groups + [
            _during(g, times[j : j + 2]) for g in groups for j in steps[:_CANDIDATES]
        ]
    lows, highs = zip(*(_on_patches(datum, group, span) for group in groups), strict=True)
    return float(min(lows)), float(max(highs))


def _during(patches: Patches, span: np.ndarray) -> Patches:
    """With their times held within a span."""
    return replace(patches, p=at_time(patches.p[:3], patches.p[3].clip(*span)))
