"""The range of each unknown, of which the accuracy is a share."""

from functools import reduce

import numpy as np

from .._runtime.mpi import Communicator, gathered

# For each unknown, the values ``(2p + 1, n)`` of all its components at even times of a slab.
Layers = list[np.ndarray]
# The shares at which a range to come and one that has been count, as docs/marching.md promises.
_AHEAD, _BEHIND = 0.1, 1e-3
_NOISE = 1e-12  # of the values: an error that rounding may make in a uniform state
_REMEMBERED = 128  # slabs: more than a swing takes to rise, and few enough to go through each time
_RISE = 0.1  # of its peak: where a swing begins, since it need not start from nothing


class Ranges:
    """The ``scales`` are the ranges as they count for the slab that was last measured."""

    def __init__(self, accuracy: float, comm: Communicator | None) -> None:
        self.accuracy, self.comm = accuracy, comm
        self.initial = np.zeros((0, 0))  # each unknown's lowest and highest value
        # Each unknown's range: in the last slab, at its largest, at the next cut, and as it counts.
        self.present = self.largest = self.ahead = self.scales = np.zeros(1)
        self.horizon = -np.inf  # that cut
        self.expected, self.until = np.zeros(1), -np.inf  # at the end of a time that is exempt
        # Since the last jump: each slab's start, its ranges, and until when a swing has them.
        self.past: list[tuple[float, np.ndarray, np.ndarray]] = []

    def most(self, values: list[np.ndarray]) -> np.ndarray:
        """The largest of each array, over all ranks."""
        return np.max(gathered(self.comm, [v.max(initial=-np.inf) for v in values]), axis=0)

    def ends(self, values: list[np.ndarray]) -> np.ndarray:
        """The lowest and the highest of each array, over all ranks."""
        return np.array([-self.most([-u for u in values]), self.most(values)])

    def of(self, values: list[np.ndarray]) -> np.ndarray:
        """The ranges of some values together with the initial ones."""
        return np.ptp(np.vstack([self.ends(values), self.initial]), axis=0)

    def measure(self, layers: Layers, start: float, is_first: bool, least: np.ndarray) -> None:
        """Set the `scales` of a slab. A finer mesh may show more of the initial values."""
        if is_first:
            self.initial = self.ends([u[0] for u in layers])
        self.present = self.of([u[len(u) // 2 :] for u in layers])
        noise = _NOISE / self.accuracy * self.most([abs(u[-1]) for u in layers]) + 1e-300
        ahead = _AHEAD * self.ahead * (start < self.horizon)
        swings = (peak * (start < until) for _, peak, until in self.past)
        expected = self.expected * (start < self.until)
        floors = noise, least, ahead, expected, _BEHIND * self.largest
        self.scales = reduce(np.maximum, [*floors, *swings], self.present)

    @property
    def of_ripples(self) -> np.ndarray:
        """The scales for ripples, which are judged against what many pulses will have made."""
        return np.maximum(self.scales, self.ahead)

    def rises_steeply(self, layers: Layers) -> bool:
        """Whether any has about doubled in the second half of a slab, and so may go much higher."""
        return bool((self.present > 1.9 * self.of([u[len(u) // 2] for u in layers])).any())

    def foresee(self, layers: Layers, end: float) -> None:
        """Note the ranges at the next cut, from a slab that reaches it."""
        self.ahead, self.horizon = self.of([u[-1] for u in layers]), end

    def expect(self, layers: Layers, until: float) -> None:
        """Note the ranges where errors begin to count, in case shorter slabs must lead there."""
        self.expected, self.until = self.of([u[-1] for u in layers]), until

    def accept(self, start: float, end: float) -> None:
        """A peak counts for twice as long as its rise took, which reaches to a swing's next."""
        self.largest = np.maximum(self.largest, self.present)
        times = np.array([*(t for t, _, _ in self.past), start])
        ranges = np.array([*(own for _, own, _ in self.past), self.present])
        changes = np.diff(ranges, axis=0, prepend=0 * ranges[:1])
        is_foot = (ranges <= _RISE * self.present) | (changes < -_RISE * self.present)
        begun = np.where(is_foot, times[:, None], times[0]).max(axis=0)
        until = np.where(changes[-1] > 0, end + 2 * (end - begun), end)
        self.past = [*self.past[-_REMEMBERED:], (start, self.present, until)]

    def jump(self) -> None:
        """What follows a jump in the data is no part of the swing before it."""
        self.past = []
