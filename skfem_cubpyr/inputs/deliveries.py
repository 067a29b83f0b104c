"""What each beam was given, and what of it arrived in the part."""

import warnings
from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from .data import Datum

_SYMMETRIES = np.array([1, 1 / 2, 1 / 4])  # the shares of a whole, a half and a quarter model
_SLACK = 0.01


class BeamHeat(NamedTuple):
    """The integral of a beam's power, and what has met the part, both before absorptivity."""

    given: float
    arrived: float


class Deliveries:
    """Watches the beams of a run. One that shines on several walls counts once."""

    def __init__(self) -> None:
        self.beams: dict[str, list[Datum]] = {}
        self.totals: dict[str, np.ndarray] = defaultdict(partial(np.zeros, 2))
        self.misfits: dict[str, np.ndarray] = defaultdict(partial(np.zeros, len(_SYMMETRIES)))

    def watch(self, data: Iterable[Datum]) -> None:
        """Watch the beams among these data from now on."""
        by_beam: dict[int, list[Datum]] = {}
        for datum in data:
            if datum.beam is not None:
                by_beam.setdefault(id(datum.beam), []).append(datum)
        self.beams = {}
        for first, *others in by_beam.values():
            if others and first.beam is not None and first.beam.normalised:
                raise ValueError(
                    f"{first.name} and {others[0].name} are one normalised beam, whose whole power "
                    "would enter each. Give it once, under a name that covers both."
                )
            self.beams[first.name] = [first, *others]

    def close_slab(self) -> dict[str, BeamHeat]:
        """Add the loads that were last computed to the totals, and return each beam's heat."""
        found = {}
        for name, data in self.beams.items():
            given, arrived = data[0].delivery[0], sum(datum.delivery[1] for datum in data)
            found[name] = BeamHeat(given, arrived)
            self.totals[name] += abs(given), abs(arrived)
            self.misfits[name] += abs(arrived / _SYMMETRIES - given)
        return found

    def warn(self) -> None:
        for name, (given, arrived) in self.totals.items():
            if self.misfits[name].min() <= _SLACK * given:
                continue
            share = arrived / given if given else np.inf
            cause = "It reaches past an edge, or its direction does not fit the wall."
            if share < _SLACK:
                cause = "It misses the part: check its path, the path's units, and its direction."
            elif share > 1:
                cause = "The part fills more than a half-space around it."
            only = "only " if share < 1 else ""
            warnings.warn(
                f"The beam of {name} has put {only}{share:.1%} of its power "
                f"into the part, which no symmetry explains. {cause} With normalised=True, a beam "
                "that meets the part puts in all its power.",
                stacklevel=2,
            )
