"""Values at the Gauss points of patches that integrate like a datum, cut where it switches."""

from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise

import numpy as np

from .._runtime.dependence import SPACE, TIME, at_time
from .._runtime.errors import point_text
from .._runtime.mpi import Communicator, everywhere, summed
from ..geometry.patches import Patches, Pieces, cut, overlaps
from ..geometry.resolving import Ceiling, Integrand, resolved
from ..sources.pulses import MOST_CUTS, schedule_of
from ..symbolic.formulas import Term
from ..symbolic.intervals import enclosure
from ..topology.cells import mean_of
from .data import Datum
from .lighting import Spot
from .switches import FEW_KINKS, Span, just_inside

# Evaluations spent on searching evenly, if that covers every cell.
LOOK, LOOK_IN_TIME = 1 << 17, 2048
_PROBES, _BUSIEST = 40, 4
_PARTS = 8  # of a long table in one slab


@dataclass(frozen=True)
class Load:
    """What is integrated for a datum, and the times at which it is cut first."""

    datum: Datum
    f: Integrand
    cuts: np.ndarray = field(default_factory=lambda: np.zeros(0))
    guide: Spot | None = None

    @property
    def ceiling(self) -> Ceiling | None:
        """A bound on the integrand over boxes, if the datum's formula gives one."""
        terms = self.datum.terms
        if terms is None or self.datum.pulsed or not self.datum.tells_places:
            return None
        return partial(_ceiling, terms[0])


def _ceiling(term: Term, near: np.ndarray, far: np.ndarray) -> np.ndarray:
    low, high = enclosure(term, lambda leaf: (near[leaf.entry], far[leaf.entry]))
    return np.broadcast_to(np.maximum(abs(low), abs(high)), near.shape[1:])


def _probes(datum: Datum, groups: list[Patches], span: Span) -> np.ndarray:
    """Places ``(3, n)`` all over some patches, and two in each of the few where most happens."""
    x = np.hstack([mean_of(group.p, group.verts) for group in groups])[:3]
    corners = np.hstack([group.p[:3, group.verts[0]] for group in groups])
    count = x.shape[1]
    busiest = np.arange(count)
    if count > _BUSIEST:
        shares = (np.arange(count) * np.sqrt(2) + np.arange(4)[:, None] / 4) % 1
        times = just_inside(span[0] + shares * (span[1] - span[0]), span)
        sizes = sum(abs(datum.at(at_time(x, t))) for t in times) + np.zeros(count)
        busiest = np.argpartition(-sizes, _BUSIEST)[:_BUSIEST]
    chosen = np.union1d(np.linspace(0, count - 1, _PROBES).astype(int), busiest)
    return np.hstack([x[:, chosen], 0.99 * x[:, busiest] + 0.01 * corners[:, busiest]])


def _parts_of_table(datum: Datum, span: Span) -> np.ndarray:
    """A few of a long table's kinks. Uncut, all cells sample the same times and may miss noise."""
    _, kinks = datum.breakpoints(span)
    if len(kinks) <= FEW_KINKS:
        return kinks[:0]
    return kinks[len(kinks) * np.arange(1, _PARTS) // _PARTS]


def load_of(datum: Datum, groups: list[Patches], span: Span, comm: Communicator | None) -> Load:
    """What to integrate on some patches of a slab, for a datum that is no beam."""
    if datum.pulsed is not None:
        train, height = datum.pulsed
        schedule = schedule_of(train, span, load_of(height, groups, span, comm).cuts)
        return Load(datum, lambda x: datum.noted(schedule(x[3]) * height.at(x)), schedule.cuts)
    if datum.tells_switches:
        cuts = np.union1d(datum.switches_in_time(span), _parts_of_table(datum, span))
        return Load(datum, datum.at, cuts)
    some = np.hstack([mean_of(group.p, group.verts[:, :7]) for group in groups])
    x = some[:3, :0]
    if some.size and not datum.reads_only(SPACE, some):
        x = some[:3, :1] if datum.reads_only(TIME, some) else _probes(datum, groups, span)
    if everywhere(comm, not x.size):
        return Load(datum, datum.at)

    def probe(t: np.ndarray, places: np.ndarray) -> np.ndarray:
        points = at_time(np.broadcast_to(x[:, None, places], (3, len(t), len(places))), t)
        return np.broadcast_to(datum.at(points), points.shape[1:])

    return Load(datum, datum.at, datum.switches(probe, x.shape[1], span, comm))


def _within(
    load: Load, group: Patches, boxes: np.ndarray, near: np.ndarray, batch: tuple[int, int], n: int
) -> tuple[np.ndarray, list[Pieces]]:
    """What lies in a range of the intervals between cuts: a mask of whole patches, and pieces."""
    first, count = overlaps(boxes, load.cuts)
    low, high = np.clip([first, first + count], *batch)
    is_whole = near & (count == 1) & (low < high)
    count = np.where(near & (count > 1), high - low, 0)
    parents = np.arange(len(count)).repeat(count)
    interval = np.arange(len(parents)) + (high - count.cumsum())[parents]
    order = np.argsort(interval, kind="stable")  # points that are near in time are quicker together
    parents, interval = parents[order], interval[order]
    edges = np.concatenate([[-np.inf], load.cuts, [np.inf]])
    parts = boxes[parents]
    parts[:, :, 3] = np.clip(parts[:, :, 3], edges[interval, None], edges[interval + 1, None])
    kept = load.guide.reaches(parts) if load.guide else slice(None)
    return is_whole, list(cut(group, parents[kept], parts[kept, :, 3].T, n))


def _resolved(
    load: Load, patches: list[Patches], n: int, comm: Communicator | None, look: int
) -> list[np.ndarray]:
    values, doubt = resolved(load.f, patches, n, look, comm, load.guide, load.ceiling)
    if doubt is not None:
        error, x = doubt
        load.datum.refuse(
            "could not be integrated to 1% within the budget of evaluations: near "
            f"{point_text(x[:3])} at t = {x[3]:.6g} it varies too finely, and the estimated "
            f"error is {error:.0%}. Refine the mesh or shorten the steps there, smooth the datum, "
            "or give a train as Pulses."
        )
    return values


def equivalent(
    load: Load, groups: list[Patches], n: int, comm: Communicator | None, look: int
) -> list[np.ndarray]:
    """Values at the Gauss points of patches, n an axis, that integrate like a load.

    Patches are first cut at the load's times, and count only where its guide reaches. A beam's long
    way is taken in batches, each with a budget of its own, as shorter steps would be.
    """
    at, guide = load.cuts, load.guide
    if guide is None and not len(at):
        return _resolved(load, groups, n, comm, look)
    boxes = [group.boxes() for group in groups]
    near = [guide.reaches(box) if guide else np.ones(len(box), bool) for box in boxes]
    counts = (overlaps(box[mask], at)[1] for box, mask in zip(boxes, near, strict=True))
    if summed(comm, sum((count - 1).sum() for count in counts)) > 4 * MOST_CUTS:
        load.datum.refuse(
            f"switches {len(at):,} times in one slab, which is too often to follow on this mesh. "
            "Shorten the steps, or give a train as Pulses."
        )
    totals = [np.zeros((n ** len(group.cones), len(group.sizes))) for group in groups]
    for batch in pairwise([0, *(guide.batches if guide else []), len(at) + 1]):
        found = [_within(load, *own, batch, n) for own in zip(groups, boxes, near, strict=True)]
        patches = []
        for group, (is_whole, pieces) in zip(groups, found, strict=True):
            patches += [group.only(is_whole), *(part.patches for part in pieces)]
        values = iter(_resolved(load, patches, n, comm, look))
        for group, total, (is_whole, pieces) in zip(groups, totals, found, strict=True):
            total[:, is_whole] = next(values)
            for part in pieces:
                part.add_to(total, next(values), group.cones, n)
    return totals


def steps_at(place: np.ndarray, times: np.ndarray) -> Patches:
    """The steps between some times, at one place ``(3, 1)``."""
    steps = np.arange(len(times) - 1)
    p = at_time(place.repeat(len(times), axis=1), times)
    return Patches(p, np.array([steps, steps + 1]), (0,), np.diff(times))


def clock(datum: Datum, place: np.ndarray, span: Span, n: int) -> np.ndarray:
    """For a datum of time alone, its values at n Gauss times of a step; ``place`` is ``(3, 1)``."""
    line = [steps_at(place, np.array(span))]
    return equivalent(load_of(datum, line, span, None), line, n, None, LOOK_IN_TIME)[0][:, 0]
