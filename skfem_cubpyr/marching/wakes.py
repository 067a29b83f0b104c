"""How fine cells must be around beams and in their wakes, from a model of the heat that they leave.

What a beam has put in at one place is a Gaussian, whose variance grows by 2α with each unit of its
age. A cell with the widths hⱼ misses about Σ (hⱼ / σⱼ)^(p + 1) of it. That is weighted by the square
root of the Gaussian's share of the peak, so that the cooler wake is right on its own scale too.
"""

import numpy as np

from .._compiled import compiled
from .._settings import check_cells
from ..meshing.local import RedRefinement
from ..meshing.sliding import Slide
from ..meshing.uniform import prepared
from ..topology.cells import extremes
from ..topology.mesh_data import MeshData

# A stretch of a path: when the beam was on it, its centre, power, speed and unit direction, its
# least and greatest standard deviations across and that in depth, and the diffusivity there.
STRETCH = np.dtype(
    [
        *((name, float) for name in ("start", "end", "power", "speed")),
        *((name, float) for name in ("narrow", "wide", "deep", "diffusivity")),
        *((name, float, 3) for name in ("x", "aim")),
    ]
)
_MOST_LEVELS = 24
import os

_Q = float(os.environ.get("Q", 0.5))


def allowance(accuracy: float, p: int) -> float:
    """The value of Σ (hⱼ / σⱼ)^(p + 1) at which the error has been measured to be about that."""
    return float(min(float(os.environ.get("K", 40)) * float(os.environ.get("K2", 18)) ** (p - 1) * accuracy, 3 * 2.5 ** (p + 1)))


def dwell(s: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """For how long heat gathers under a spot, before the spot or the heat has gone."""
    return 1 / (s["speed"] / np.sqrt(2 * np.pi * variance) + s["diffusivity"] / (2 * variance))


def gaussians(s: np.ndarray, age: np.ndarray | float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The variances across and in depth, and the heights up to a common factor."""
    spread = 2 * s["diffusivity"] * age
    across = s["narrow"] ** 2 + spread
    deep = s["deep"] ** 2 + spread + s["diffusivity"] * dwell(s, s["narrow"] ** 2) / 2
    return across, deep, s["power"] * dwell(s, across) / (across * np.sqrt(deep))


@compiled
def _too_coarse(
    boxes: np.ndarray,
    times: np.ndarray,
    shifts: np.ndarray,
    table: np.ndarray,
    order: int,
    allowed: float,
    q: float,
) -> np.ndarray:
    """``boxes`` bound the cells' places, times and weights in a slide; `gaussians` is the model."""
    marked = np.zeros(len(boxes), np.bool_)
    gaps = np.empty(3)
    for cell in range(len(boxes)):
        low, high = boxes[cell]
        widest = max(high[0] - low[0], high[1] - low[1], high[2] - low[2])
        for row in table[::-1]:
            start, end, power, speed, narrow, wide, deep, alpha = row[:8]
            if marked[cell] or start >= high[3]:
                continue
            for t in (min(max(end, low[3]), high[3]), (low[3] + high[3]) / 2, high[3]):
                if t <= start:
                    continue
                k = min(int((t - times[0]) / (times[1] - times[0]) + 0.5), len(times) - 1)
                square = 0.0
                for j in range(3):
                    a, b = low[4 + j] * shifts[j, k], high[4 + j] * shifts[j, k]
                    gap = max(low[j] + min(a, b) - row[8 + j], row[8 + j] - high[j] - max(a, b))
                    gaps[j] = max(gap - 2 * (wide - narrow), 0.0) ** 2
                    square += gaps[j]
                # Of the ages that the stretch has, the one that reaches the cell best.
                spread = min(
                    max(square / 4 - narrow**2, 2 * alpha * (t - end), 0.0), 2 * alpha * (t - start)
                )
                across = narrow**2 + spread
                if square > 40 * (across + deep**2) or widest**2 < 1e-4 * spread:
                    continue
                first = 1 / (speed / (2.5066 * narrow) + alpha / (2 * narrow**2))
                down = deep**2 + spread + alpha * first / 2
                height = power / (speed / np.sqrt(2 * np.pi * across) + alpha / (2 * across))
                height /= across * np.sqrt(down)
                missed = exponent = 0.0
                for j in range(3):
                    variance = across + (down - across) * row[11 + j] ** 2
                    missed += np.sqrt((high[j] - low[j]) ** 2 / variance) ** order
                    exponent += gaps[j] / (2 * variance)
                if (
                    missed > allowed
                    and missed * (min(height, 1.0) * np.exp(-exponent)) ** q > allowed
                ):
                    marked[cell] = True
                    break
    return marked


def refine_wakes(
    data: MeshData, stretches: np.ndarray, accuracy: float, p: int, slide: Slide
) -> RedRefinement | None:
    """Of one slab; ``None`` if its cells are fine enough as they are."""
    s = stretches.copy()
    start, end = data.span()
    s["power"] /= gaussians(s, np.maximum(end - s["end"], 0))[2].max()
    s["x"], s["aim"] = s["x"] @ slide.frame.T, s["aim"] @ slide.frame.T
    table = s.view(float).reshape(len(s), -1)
    times = np.linspace(start, end, 513)
    shifts = slide.shift(times)
    refinement = RedRefinement(prepared(data))
    older = 0  # the number of vertices before the last split; cells of those alone have passed
    for _ in range(_MOST_LEVELS):
        x = refinement.verts.p
        y = slide.frame @ x[:3]
        values = np.vstack([y, x[3], slide.weights(y), np.arange(x.shape[1])]).T
        boxes = np.concatenate([extremes(values, t) for t in refinement.cells.blocks.values()])
        new, older = np.flatnonzero(boxes[:, 1, -1] >= older), x.shape[1]
        marked = new[_too_coarse(boxes[new], times, shifts, table, p + 1, allowance(accuracy, p), _Q)]
        if not len(marked):
            break
        check_cells(40 * len(marked), "Refining around the beams, at the least,")
        refinement.split(marked)
    return refinement if refinement.verts.origins else None


def thinned(s: np.ndarray, t: float, widest: float, accuracy: float, p: int) -> np.ndarray:
    """The stretches that may still need cells below a width, merged as far as they have spread."""
    across, deep, _ = gaussians(s, t - s["end"])
    sigma = np.sqrt(across)
    keep = 3 * (widest / np.sqrt(np.minimum(across, deep))) ** (p + 1) > allowance(accuracy, p)
    s, sigma = s[keep][::-1], sigma[keep][::-1]
    octave = np.floor(np.log2(sigma))
    keys = np.column_stack([octave, s["narrow"], np.round(s["x"] / 2 ** octave[:, None])])
    _, youngest, group = np.unique(keys, True, True, axis=0)
    merged = s[youngest]
    np.minimum.at(merged["start"], group.ravel(), s["start"])
    np.maximum.at(merged["power"], group.ravel(), s["power"])
    return np.sort(merged, order="end")
