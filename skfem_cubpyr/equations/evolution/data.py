"""A user's data as the solver takes them: real, and for a march forwards."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise

import numpy as np

from ..._runtime.dependence import at_opposite_time
from ..._runtime.kinds import check_kind
from ...fields.snapshots import Components, Instant, Snapshot
from ...geometry.locate import as_points
from ...inputs.data import Record
from ...marching.backwards import mirrored_times
from ...meshing.slabs import time_slack
from ...results.solution import Solution, contents_of
from ...sources.beams import Beam
from ...sources.pulses import Pulses

_STATES = (Snapshot, Instant, Components)  # which ignore the time


def _each(change: Callable[[object], object], given: object) -> object:
    """A change to every entry of a datum, which may be a nest of lists in a dict by subdomain."""
    if isinstance(given, Mapping):
        return {key: _each(change, part) for key, part in given.items()}
    if isinstance(given, (list, tuple)):
        return [_each(change, part) for part in given]
    return change(given)


def _on_slabs(slabs: Sequence[Solution], ends: np.ndarray, points: np.ndarray) -> np.ndarray:
    x = as_points(points)
    flat = x.reshape(4, -1)
    numbers = np.searchsorted(ends[:-1], flat[3])
    parts = [np.asarray(slabs[k](flat[:, numbers == k])) for k in np.union1d(numbers, 0)]
    ranks = np.argsort(np.argsort(numbers, kind="stable"))
    return np.concatenate(parts, axis=-1)[..., ranks].reshape(parts[0].shape[:-1] + x.shape[1:])


def recorded(name: str, given: object) -> object:
    """A solution, or the slabs of a march in any order, as one function; all else as it is."""
    listed = given if isinstance(given, (list, tuple)) else [given]
    slabs = [slab for slab in listed if isinstance(slab, Solution)]
    if not slabs or len(slabs) < len(listed):
        return given
    if len(slabs) > 1 and len({(*slab.times[[0, -1]],) for slab in slabs}) == 1:
        return given  # the components of a vector
    slabs.sort(key=lambda slab: slab.times[0])
    cuts = np.concatenate([slab.times for slab in slabs])
    for before, after in pairwise(slabs):
        if abs(after.times[0] - before.times[-1]) > time_slack((cuts[0], cuts[-1])):
            raise ValueError(
                f"{name} has a slab that ends at t = {before.times[-1]:g}, and the next starts at "
                f"t = {after.times[0]:g}. Give each slab of one march once, as list(march) does."
            )
    if len({tuple(u.shape for u in contents_of(slab).unknowns) for slab in slabs}) > 1:
        raise ValueError(f"{name} has slabs with different fields; give those of one march.")
    if len({unknown.shape for unknown in contents_of(slabs[0]).unknowns}) > 1:
        raise ValueError(
            f"{name} has fields of different shapes. Give one of them, as a function such as "
            "lambda x: solution(x)[0]."
        )
    ends = np.array([slab.times[-1] for slab in slabs])
    return Record(partial(_on_slabs, slabs, ends), np.unique(cuts), tuple(slabs))


def _is_complex(given: object, point: np.ndarray | None) -> bool:
    if isinstance(given, (Mapping, list, tuple)):
        parts = given.values() if isinstance(given, Mapping) else given
        return any(_is_complex(part, point) for part in parts)
    if isinstance(given, Components):
        return given.is_complex
    if not callable(given):
        return bool(np.iscomplexobj(given))  # type: ignore[arg-type]
    if point is not None and not isinstance(given, (*_STATES, Beam, Pulses)):
        # It need not hold at that point; a real fault comes up again in the run.
        with suppress(Exception), np.errstate(all="ignore"):
            return _is_complex(given(point), None)
    return False


def _part_at(part: Callable, function: Callable[[np.ndarray], object], x: np.ndarray) -> object:
    return _each(part, function(x))


def _part_of(part: Callable, entry: object) -> object:
    if isinstance(entry, Components) and entry.is_complex and not entry.shape:
        return entry.parts[part is np.imag]
    if isinstance(entry, Record):
        return Record(partial(_part_at, part, entry), entry.cuts, (entry.key, part))  # type: ignore[arg-type]
    if isinstance(entry, (Beam, Pulses)):
        return entry if part is np.real else 0.0
    return partial(_part_at, part, entry) if callable(entry) else part(entry)


def real_parts(given: object, point: np.ndarray | None) -> list[object]:
    """A datum alone, or the two parts of a complex one. Functions are tried at a ``point``."""
    if not _is_complex(given, point):
        return [given]
    return [_each(partial(_part_of, part), given) for part in (np.real, np.imag)]


def mirrored(name: str, given: object) -> object:
    """A datum as a function of −t."""

    def of_entry(entry: object) -> object:
        if isinstance(entry, (Beam, Pulses)):
            raise ValueError(
                f"{name} is a {type(entry).__name__}, which needs times that increase. For a march "
                "backwards, write it as a formula of x."
            )
        if not callable(entry) or isinstance(entry, _STATES):
            return entry
        check_kind(name, entry, "x")
        function = partial(at_opposite_time, entry)
        if isinstance(entry, Record):
            return Record(function, mirrored_times(entry.cuts), entry.key)
        return function

    return _each(of_entry, given)
