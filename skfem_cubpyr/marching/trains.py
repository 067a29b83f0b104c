"""Follow a train of pulses switch by switch only while its ripple matters."""

import numpy as np

from .._runtime.settings import LimitError
from ..sources.pulses import Pulses, switches_of
from .ranges import Layers, Ranges

_STRAYS = 0.7  # of a pulse's rise: how far its peak lies above the mean; a sawtooth has 0.5
_MOST_FOLLOWED = 1e8  # pulses times cells, which takes hours
_FEWEST_CELLS = 100  # a slab takes about as long on any smaller mesh


class Ripple:
    """By how much the solution has changed during the last pulse of a train, and the last pause."""

    def __init__(self) -> None:
        self.changes: list[np.ndarray] = []
        self.change: np.ndarray | float = 0.0  # since the last switch

    def add(self, layers: Layers, ranges: Ranges) -> None:
        self.change = self.change + ranges.most([abs(u[-1] - u[0]) for u in layers])

    def switch(self) -> None:
        self.changes, self.change = [*self.changes[-2:], np.asarray(self.change)], 0.0

    def share(self, scales: np.ndarray) -> float:
        """The share of the range by which it strays from its mean; ∞ until a period has passed."""
        if len(self.changes) < 3:
            return np.inf
        return _STRAYS * float(np.max(np.array(self.changes[1:]) / scales))


def next_switch(train: Pulses, after: float) -> float:
    start = max(after, train.start - train.period)
    return float(switches_of(train, (start, start + 2 * train.period))[0])


def check_pulses(count: float, cells: int, ripple: float, accuracy: float) -> None:
    """Refuse to follow more pulses than a run can."""
    if accuracy < ripple < np.inf and count * max(cells, _FEWEST_CELLS) > _MOST_FOLLOWED:
        raise LimitError(
            f"accuracy={accuracy:g} would follow {count:,.0f} pulses in turn on {cells:,} cells, "
            f"since their ripple is about {ripple:.2g} of the solution. An accuracy above that can "
            "be reached, and so can a lower one if you give the mean of the pulses instead."
        )
