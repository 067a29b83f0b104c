"""How fine cells must be around beams and in their wakes, from a model of the heat that they leave.

What a beam has put in at one place is a Gaussian, whose variance grows by 2α with each unit of its
age. A cell with the widths hⱼ misses about Σ (hⱼ / σⱼ)^(p + 1) of it. That is weighted by the root
of the Gaussian's share of the peak, so that the cooler wake is nearly right on its own scale too.
"""

from inspect import unwrap

import numpy as np

from .._runtime.compiled import compiled
from .._runtime.settings import check_cells
from ..meshing.sliding import Slide
from ..reference.shape import TESSERACT
from ..refinement.local import RedRefinement
from ..refinement.uniform import prepared
from ..topology.cells import extremes
from ..topology.mesh_data import MeshData

# A stretch of a path: when the beam was on it, with which power and speed; its least and greatest
# standard deviation across, and that in depth; the diffusivity; the rate at which a pulse's end
# cuts heating short; its centre and its direction.
_NUMBERS = "start", "end", "power", "speed", "narrow", "wide", "deep", "diffusivity", "brevity"
STRETCH = np.dtype([*((name, float) for name in _NUMBERS), ("x", float, 3), ("aim", float, 3)])
_MOST_LEVELS = 24
_CONED = 2.4  # a cell that is no tesseract misses so much more than one of its widths
_SWEPT = 0.7  # the width that misses as much as sliding a unit of the way does
_SHIFT_TIMES = 512


def allowance(accuracy: float, p: int) -> float:
    """The Σ (hⱼ / σⱼ)^(p + 1) that gives this accuracy, as measured against Green's function."""
    return min(32 * 22 ** (p - 1) * accuracy, 3 * 2.5 ** (p + 1))


@compiled
def _gaussian(s: np.ndarray, age: np.ndarray | float) -> tuple[np.ndarray, ...]:
    """Of one stretch or many: the variances across and in depth, the height, and the dwell time.

    That is for how long heat gathers under a spot, before the spot, the heat or the pulse is gone.
    """
    alpha, speed, first = s["diffusivity"], s["speed"], s["narrow"] ** 2
    across = first + 2 * alpha * age
    dwell = 1 / (speed / np.sqrt(2 * np.pi * across) + alpha / (2 * across) + s["brevity"])
    # Even a flux has a depth: that to which its heat gets while the spot is there.
    skin = alpha / (speed / np.sqrt(2 * np.pi * first) + alpha / (2 * first) + s["brevity"]) / 2
    down = s["deep"] ** 2 + skin + 2 * alpha * age
    return across, down, s["power"] * dwell / (across * np.sqrt(down)), dwell


gaussians = unwrap(_gaussian)  # for many stretches, NumPy serves without compiling


@compiled
def _missed(
    box: np.ndarray, s: np.ndarray, t: float, shift: np.ndarray, sweep: float, order: int
) -> float:
    """By one cell of one stretch, at the time t. A box bounds places, time and sliding weights.

    The ``sweep``, a way that the cell slides past the stretch, counts as one more width.
    """
    x = y = z = 0.0  # the squared gaps between the two
    for j in range(3):
        a, b = box[0, 4 + j] * shift[j], box[1, 4 + j] * shift[j]
        gap = max(box[0, j] + min(a, b) - s["x"][j], s["x"][j] - box[1, j] - max(a, b))
        x, y, z = y, z, max(gap - 2 * (s["wide"] - s["narrow"]), 0.0) ** 2
    # Of the ages that the stretch has, the one that reaches the cell best.
    best = ((x + y + z) / 4 - s["narrow"] ** 2) / (2 * s["diffusivity"])
    age = min(max(best, t - s["end"], 0.0), t - s["start"])
    if x + y + z > 40 * (s["narrow"] ** 2 + s["deep"] ** 2 + 2 * s["diffusivity"] * age):
        return 0.0
    across, down, height, _ = _gaussian(s, age)
    missed, exponent = (sweep / np.sqrt(across)) ** order, 0.0
    for j, square in enumerate((x, y, z)):
        variance = across + (down - across) * s["aim"][j] ** 2
        missed += ((box[1, j] - box[0, j]) / np.sqrt(variance)) ** order
        exponent += square / (2 * variance)
    return missed * np.sqrt(min(height, 1.0) * np.exp(-exponent))


@compiled
def _too_coarse(
    boxes: np.ndarray,
    allowed: np.ndarray,
    stretches: np.ndarray,
    drifts: np.ndarray,
    shifts: np.ndarray,
    order: int,
) -> np.ndarray:
    """``shifts`` has rows of a slide's motion and the time, at even times.

    ``drifts`` has for each stretch the speed at which its `_missed` sweep grows.
    """
    # A stretch is missed by at most Σ sharpnessⱼ hⱼ^order · exp(−gap² / spread): it is sharpest
    # when it is youngest, and has spread most when it is oldest.
    sharpness, spread = np.empty((len(stretches), 3)), np.empty(len(stretches))
    for i, s in enumerate(stretches):
        across, down, height, _ = _gaussian(s, max(shifts[0, 3] - s["end"], 0.0))
        for j in range(3):
            variance = across + (down - across) * s["aim"][j] ** 2
            sharpness[i, j] = np.sqrt(min(height, 1.0) / variance**order)
        across, down, _, _ = _gaussian(s, max(shifts[-1, 3] - s["start"], 0.0))
        spread[i] = 4 * max(across, down)
    farthest = 0.0
    for k in range(len(shifts)):
        farthest = max(farthest, abs(shifts[k, 0]), abs(shifts[k, 1]), abs(shifts[k, 2]))
    marked, powers = np.zeros(len(boxes), np.bool_), np.empty(3)
    for cell, box in enumerate(boxes):
        low, high, weight = box[0, 3], box[1, 3], max(box[1, 4], box[1, 5], box[1, 6])
        for j in range(3):
            powers[j] = (box[1, j] - box[0, j]) ** order
        for i in range(len(stretches) - 1, -1, -1):
            s, sweep = stretches[i], drifts[i] * (high - low) * weight
            if marked[cell] or s["start"] >= high:
                continue
            most = square = 0.0
            for j in range(3):
                most += sharpness[i, j] * powers[j]
                gap = max(box[0, j] - s["x"][j], s["x"][j] - box[1, j]) - weight * farthest
                square += max(gap - 2 * (s["wide"] - s["narrow"]), 0.0) ** 2
            decay = square / spread[i]
            if not sweep and most < allowed[cell] * (1 + decay / 4) ** 4:  # which is below exp
                continue
            for t in (min(max(s["end"], low), high), (low + high) / 2, high):
                k = round((t - shifts[0, 3]) / (shifts[1, 3] - shifts[0, 3]))
                if t > s["start"] and _missed(box, s, t, shifts[k], sweep, order) > allowed[cell]:
                    marked[cell] = True
                    break
    return marked


def refine_wakes(
    data: MeshData, stretches: np.ndarray, accuracy: float, p: int, slide: Slide
) -> RedRefinement | None:
    """Of one slab; ``None`` if its cells are fine enough as they are."""
    s = stretches.copy()
    times = np.linspace(*data.span(), _SHIFT_TIMES + 1)
    peak = gaussians(s, np.maximum(times[-1] - s["end"], 0))[2].max()
    # The allowance is fitted to a beam's spot. A rounded, cooling one is missed twice as much.
    across = gaussians(s, np.maximum(times[0] - s["end"], 0))[0]
    most = allowance(accuracy, p) / (2 - (s["narrow"] ** 2 / across).max())
    # With a fine accuracy, the wake counts in full as far down as where a pool freezes.
    s["power"] /= peak * np.clip(30 * accuracy, 0.15, 1)
    s["x"], s["aim"] = s["x"] @ slide.frame.T, s["aim"] @ slide.frame.T
    shifts = np.column_stack([*slide.shift(times), times])
    # A wake is even along its path, but for its start, which graded cells pass in long steps.
    is_start = (s["start"] >= times[0]) & (s["speed"] * (s["start"] - times[0]) < s["narrow"])
    drifts = _SWEPT * s["speed"] * (is_start & (slide.grading > 1))
    refinement = RedRefinement(prepared(data))
    older = 0  # the number of vertices before the last split; cells of those alone have passed
    for _ in range(_MOST_LEVELS):
        x, cells = refinement.verts.p, refinement.cells
        y = slide.frame @ x[:3]
        values = np.column_stack([*y, slide.clock(x[3]), *slide.weights(y)])
        is_new = cells.touching(np.arange(x.shape[1]) >= older)
        new, older = np.flatnonzero(is_new), x.shape[1]
        boxes = np.concatenate([extremes(values, t) for t in cells.only(is_new).blocks.values()])
        is_coned = new >= cells.counts().get(TESSERACT, 0)
        allowed = most / np.where(is_coned, _CONED, 1)
        marked = new[_too_coarse(boxes, allowed, s, drifts, shifts, p + 1)]
        if not len(marked):
            break
        check_cells(40 * len(marked), f"accuracy={accuracy:g}, around the beams,")
        refinement.split(marked)
    return refinement if refinement.verts.origins else None


def thinned(s: np.ndarray, t: float, widest: float, accuracy: float, p: int) -> np.ndarray:
    """The stretches that may still need cells below a width, merged as far as they have spread."""
    across, down, _, _ = gaussians(s, t - s["end"])
    missed = 3 * _CONED * (widest / np.sqrt(np.minimum(across, down))) ** (p + 1)
    kept = np.flatnonzero(missed > allowance(accuracy, p))[::-1]
    s, octave = s[kept], np.log2(across[kept]) // 2
    keys = np.column_stack([octave, s["narrow"], np.round(s["x"] / 2 ** octave[:, None])])
    _, youngest, group = np.unique(keys, True, True, axis=0)
    merged = s[youngest]
    np.minimum.at(merged["start"], group.ravel(), s["start"])
    np.maximum.at(merged["power"], group.ravel(), s["power"])
    return np.sort(merged, order="end")
