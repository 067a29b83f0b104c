"""Refine around a moving point, or where the mesh of the slab before was fine."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from .._runtime.compiled import compiled
from .._runtime.dependence import at_time
from .._runtime.settings import check_cells
from ..geometry.cell_maps import Chunk
from ..refinement.local import RedRefinement
from ..refinement.spatial import SpaceRefinement
from ..refinement.tracking import Tracked
from ..refinement.uniform import prepared
from ..sources.paths import MOST_SAMPLES, Path, ScanPath, factor_of, first_samples, places, sampled
from ..topology.mesh_data import MeshData
from .extrusion import Extrusion
from .motion import MovingChunk
from .pulling_back import locate_moving
from .refining import refined_extrusion
from .sliding import (
    STILL,
    STRAIN_SHARES,
    Follows,
    Slide,
    is_well_shaped,
    keeps_shapes,
    room_of,
    slide_along,
    slide_times,
)

WAKE = 0.5  # a cell is refined until this share of its own duration after the point has passed


def _curve(path: Path, t: np.ndarray, spacing: float) -> np.ndarray:
    """Points ``(4, n)`` of a path while it is on, at these times and more."""
    t = np.union1d(t, first_samples(path, (t[0], t[-1]))) if isinstance(path, ScanPath) else t
    t, x = sampled(partial(places, path), t, spacing)
    # A beam that comes on just at the end of these times is not on during them.
    on = factor_of(path, t + 1e-9 * (t.mean() - t)) != 0
    return np.vstack([x, t])[:, np.broadcast_to(on, t.shape)]


@compiled
def _passed(
    curve: np.ndarray, first: np.ndarray, low: np.ndarray, high: np.ndarray, reach: float
) -> np.ndarray:
    """A mask of the boxes that the curve is within reach of, from their ``first`` point on."""
    marked = np.zeros(low.shape[1], np.bool_)
    for box in range(len(marked)):
        for k in range(first[box], curve.shape[1]):
            if curve[3, k] > high[3, box] or marked[box]:
                break
            square = 0.0
            for i in range(3):
                square += max(low[i, box] - curve[i, k], curve[i, k] - high[i, box], 0.0) ** 2
            marked[box] = square <= reach**2
    return marked


def _is_defined(path: Path, t: np.ndarray) -> bool:
    """Whether a path gives places at some times, which it need not do before the user's first."""
    try:
        places(path, t)
    except Exception:  # what is raised is up to the user's function
        return False
    return True


def _passage(
    path: Path, span: tuple[float, float], steps: np.ndarray, spacing: float, levels: int
) -> np.ndarray:
    """The curve of a path during a span, and in the wake of the slab before it."""
    start, end = span
    step = steps.min() / 2 ** min(levels + 1, 16)
    count = min(int((end - start) / step), MOST_SAMPLES) + 2
    curve = _curve(path, np.linspace(start, end, count), spacing)
    past = np.linspace(start - WAKE * steps.max(), start, min(2 * count, 4096))[:-1]
    with np.errstate(all="ignore"):
        if _is_defined(path, past):
            curve = np.hstack([_curve(path, past, spacing), curve])
    return curve


def _spacing(widths: np.ndarray, radius: float, levels: int) -> float:
    """How far apart a curve's points may be, among cells with these widths."""
    return max(radius, widths.min() / 2.0 ** min(levels, 50)) / 4


def _check_growth(is_small: np.ndarray, left: int, factor: int) -> None:
    """Refuse too many levels early: the children of a cell within the radius are marked again."""
    least = int(np.count_nonzero(is_small)) * 8 ** min(left, 100)
    check_cells(least + factor ** min(left, 100), "refined_near, at the least,")


def among_cells(extrusion: Extrusion, curve: np.ndarray) -> tuple[np.ndarray, float]:
    """The points of the 3D mesh that are at some points ``(4, n)``, and how far it is squeezed."""
    move, motion = extrusion.move, extrusion.motion
    if isinstance(move, Slide):
        return move.unmoved(curve), 1.0
    if motion is None:
        return curve[:3], 1.0
    curve = at_time(curve[:3], curve[3].clip(*motion.times[[0, -1]]))
    cells, y = locate_moving(motion, curve, _find_nearby)
    found, squeeze = [curve[:3, :0]], 1.0
    held = np.flatnonzero(cells >= 0)
    for shape, where, columns in motion.section.cells.split(cells[held]):
        moved = MovingChunk(motion, shape, columns, y[:, held[where]], curve[3, held[where]])
        origin = Chunk(motion.section, moved.points, columns)
        back = np.einsum("irn,rjn->nij", origin.jacobian[:, :, 0], moved.inverse[:, :, 0])
        found.append(origin.x[:, 0])
        squeeze = max(squeeze, np.linalg.norm(back, 2, axis=(1, 2)).max())
    return np.hstack(found), squeeze


def _find_nearby(data: MeshData, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    points = Tracked.of(data, x)
    return points.cells, points.y[:, :3].T


def _split_near(
    extrusion: Extrusion, path: Path, radius: float, levels: int, refinement: SpaceRefinement
) -> None:
    """Halve, ``levels`` times, the 3D cells whose boxes the curve passes within ``radius``."""
    low, high = refinement.boxes()
    times, steps = extrusion.times, np.diff(extrusion.times)
    spacing = _spacing(high - low, radius, levels)
    curve = _passage(path, (times[0], times[-1]), steps, spacing, levels)
    for level in range(levels):
        # The wake is as long as it would be in steps that were halved with the cells.
        wake = WAKE * steps.max() / 2**level
        seen = curve[:, curve[3] >= times[0] - wake]
        if isinstance(extrusion.move, Slide):  # its cells leave the wake, and so meet it in stages
            seen = np.hstack([at_time(seen[:3], seen[3] + lag) for lag in np.linspace(0, wake, 5)])
        x, squeeze = among_cells(extrusion, seen)
        if not x.size:
            break
        low, high = refinement.boxes()
        reach = squeeze * radius + np.linalg.norm(high - low, axis=0) / 2
        gaps = cKDTree(x.T).query((low + high).T / 2, distance_upper_bound=1.01 * reach.max())[0]
        near = np.flatnonzero(gaps <= 1.01 * reach)
        boxes = at_time(low[:, near], -np.inf), at_time(high[:, near], np.inf)
        first = np.zeros(len(near), np.intp)
        marked = near[_passed(at_time(x, 0.0), first, *boxes, float(squeeze * radius))]
        if not len(marked):
            break
        _check_growth((high - low)[:, marked].max(axis=0) < radius, levels - level, 1)
        refinement.split(marked)


def refined_along(
    extrusion: Extrusion, path: Path, radius: float, levels: int, slides: bool
) -> Extrusion:
    """The extrusion refined in space around a moving point, and moved along if it ``slides``."""
    if slides and not (extrusion.move or any(extrusion.passing) or extrusion.cyclic):
        for slide in _slides(extrusion, path, radius, "by steps"):
            moving = replace(extrusion, move=slide)
            fine = refined_extrusion(moving, partial(_split_near, moving, path, radius, levels))
            if keeps_shapes(fine.solid.section, slide):
                return fine
    return refined_extrusion(extrusion, partial(_split_near, extrusion, path, radius, levels))


def refine_near(
    data: MeshData, path: Path, radius: float, levels: int, slide: Slide = STILL
) -> RedRefinement | None:
    """Halve, ``levels`` times, the cells whose boxes the curve passes within ``radius``."""
    refinement = RedRefinement(prepared(data))
    low, high = refinement.boxes()
    steps = high[3] - low[3]
    longest = steps.max()
    curve = _passage(path, data.span(), steps, _spacing((high - low)[:3], radius, levels), levels)
    for left in range(levels, 0, -1):
        low, high = refinement.boxes()
        size = (high - low)[:3].max(axis=0)
        marked = np.zeros(len(size), dtype=bool)
        if slide is STILL:
            delays = np.zeros(1)
            low[3] -= WAKE * (high[3] - low[3])
        else:  # cells that slide do not stay where the point has been, so they meet it in stages
            delays = np.linspace(0, WAKE * longest / 2 ** (levels - left), 5)
        for delay in delays:
            t = curve[3] + delay
            seen = np.vstack([curve[:3] - slide.frame.T @ slide.shift(t), t])
            marked |= _passed(seen, np.searchsorted(t, low[3]), low, high, float(radius))
        if not marked.any():
            break
        _check_growth(size[marked] < radius, left, 2)
        refinement.split(np.flatnonzero(marked))
    return refinement if refinement.verts.origins else None


def _slides(extrusion: Extrusion, path: Path, radius: float, follows: Follows) -> Iterator[Slide]:
    """Slides along a path while it is on, each of which strains the cells less than the last."""
    times = slide_times(extrusion.times)
    middles = (times[1:] + times[:-1]) / 2
    is_on = np.broadcast_to(factor_of(path, middles), middles.shape) != 0
    on = times[np.append(is_on, False) | np.append(False, is_on)]
    if not len(on):
        return
    inside = np.clip(on, np.nextafter(on[0], np.inf), np.nextafter(on[-1], -np.inf))
    x = np.array([[np.interp(times, on, row) for row in places(path, inside)]])
    for care in STRAIN_SHARES:
        slide = slide_along(room_of(extrusion.solid), times, x, radius, care, follows)
        if slide is STILL:
            return
        yield slide


def slide_near(extrusion: Extrusion, path: Path, radius: float, levels: int) -> MeshData | None:
    """`refine_near`, with cells that lean along the path where they can."""
    for slide in _slides(extrusion, path, radius, "in time"):
        refinement = refine_near(extrusion.data, path, radius, levels, slide)
        fine = extrusion.data if refinement is None else refinement.balanced().closed()[0]
        slid = replace(fine, p=slide.moved(fine.p))
        if is_well_shaped(slid, fine):
            return slid
    return None


def refine_like(data: MeshData, before: MeshData) -> MeshData:
    """Refine the cells at the start of a slab until they are nearly as fine as a 3D mesh."""
    refinement = RedRefinement(prepared(data))
    corners = [before.p.take(t, axis=1) for t in before.cells.blocks.values()]
    sizes = np.concatenate([np.ptp(x, axis=1).max(axis=0) for x in corners])
    centres = before.centres().T
    start = data.span()[0]
    while True:
        low, high = refinement.boxes()
        first = np.flatnonzero(low[3] == start)
        size = (high - low)[:3, first].max(axis=0)
        octaves = np.round(np.log2(size), 1)
        marked = np.zeros(len(first), dtype=bool)
        for octave in np.unique(octaves):
            fine = centres[sizes < 0.3 * 2**octave]
            here = first[octaves == octave]
            if len(fine):
                gap = cKDTree(fine).query((low + high)[:3, here].T / 2, p=np.inf)[0]
                marked[octaves == octave] = gap < 2**octave / 2
        if not marked.any():
            return refinement.balanced().closed()[0] if refinement.verts.origins else data
        refinement.split(first[marked])
