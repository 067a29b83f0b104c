"""Warn of temperatures that the data rule out."""

import warnings
from itertools import chain

import numpy as np

from ..._mpi import Communicator, gathered
from ...fields.snapshots import Snapshot
from ...inputs.initial import Start
from .inputs import HeatInputs

_MARGIN = 0.02  # of the range of all temperatures so far
_ROOM = 10.0, 50.0  # temperatures in °C, at which hardly any surroundings are in kelvin


class Plausibility:
    """By the maximum principle, only a source takes u above its data, and only a sink below."""

    def __init__(self, heat: HeatInputs) -> None:
        self.heat = heat
        self.start = self.reached = np.inf, -np.inf
        self.explained = bool(heat.reactions)
        self.is_in_kelvin = heat.sigma < 1e-3
        self.on_trial: list[str] | None = None  # what a slab that may be thrown away has earned

    def settle(self, accepted: bool) -> None:
        """Warn of the slab on trial, or forget it. From now on, all slabs are on trial."""
        messages, self.on_trial = self.on_trial, None
        if messages and accepted:
            self._warn(messages[0])
        self.on_trial = []

    def _warn(self, message: str) -> None:
        if self.on_trial is not None:
            self.on_trial.append(message)
        else:
            self.explained = True
            warnings.warn(message, stacklevel=3)

    def note_start(self, start: Start) -> None:
        if isinstance(start, Snapshot):
            self.start = start.extremes()

    def _check_scale(self) -> None:
        for ambient in self.heat.radiating if self.is_in_kelvin else ():
            if _ROOM[0] <= ambient.lowest <= _ROOM[1]:
                self.is_in_kelvin = False
                warnings.warn(
                    f"{ambient.name} is {ambient.lowest:.6g}, which looks like °C. Radiation needs "
                    "all temperatures of the problem in kelvin: add 273.15 to each.",
                    stacklevel=2,
                )

    def check_range(
        self, u: np.ndarray, x: np.ndarray, t: float, comm: Communicator | None
    ) -> None:
        """Of the temperatures ``u`` at the places ``x``, in the slab that ends at ``t``."""
        self._check_scale()
        if self.explained:
            return
        heat = self.heat
        data = heat.temperatures + [p.factor for p in getattr(heat.initial, "parts", ())]
        ends = [(d.lowest, d.highest) for d in data] + [self.start]
        heights = (d.pulsed[1] if d.pulsed else d for d in heat.drivers)
        drivers = [(d.lowest, d.highest) for d in heights]
        extremes = [(u[i], x[:, i]) for i in (u.argmin(), u.argmax())] if len(u) else []
        reports = gathered(comm, (ends, drivers, extremes))
        ends, drivers, extremes = ([*chain(*lists)] for lists in zip(*reports, strict=True))
        low, high = min(end[0] for end in ends), max(end[1] for end in ends)
        values = [value for value, _ in extremes]
        self.reached = min(self.reached[0], low, *values), max(self.reached[1], high, *values)
        margin = _MARGIN * np.ptp(self.reached) + 1e-6 * max(abs(low), abs(high))
        low = -np.inf if any(lowest < 0 for lowest, _ in drivers) else low
        high = np.inf if any(highest > 0 for _, highest in drivers) else high
        for value, place in extremes:
            bound = np.clip(value, low, high)
            if not self.explained and abs(value - bound) > margin > 0:
                self._warn(
                    f"The temperature reaches {value:.6g} near ({place[0]:.6g}, {place[1]:.6g}, "
                    f"{place[2]:.6g}) at t = {np.append(place, t)[3]:.6g}, though the data allow "
                    f"nothing {'below' if value < bound else 'above'} {bound:.6g}. The cells or "
                    "the steps do not resolve a steep layer. Give march an accuracy, or a smaller "
                    "one, to choose the steps and follow the beams. Elsewhere, refine to cells of "
                    "about √(diffusivity · step / capacity), or let the data change more gradually."
                )
