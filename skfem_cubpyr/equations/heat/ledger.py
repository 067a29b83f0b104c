"""The books that a heat solver keeps: where the heat went, and whether the result is plausible."""

import warnings
from collections import defaultdict
from collections.abc import Hashable
from copy import copy
from typing import NamedTuple

import numpy as np

from ..._mpi import Communicator, gathered, summed
from ...fields.snapshots import Snapshot
from ...inputs.beams import GaussianBeam, power_of
from ...inputs.data import Datum
from ...inputs.initial import Start
from ...inputs.loads import Span
from ...marching.newton import State
from .inputs import HeatInputs
from .system import Account


class HeatBalance(NamedTuple):
    """The heat of a whole solution, in joules if the data are in SI units.

    Attributes
    ----------
    stored
        What the body has gained.
    made
        What the source has put in.
    walls
        What has come in through each wall that has a condition, by its name.
    carried
        What a velocity or moving walls have brought in.
    """

    stored: float
    made: float
    walls: dict[str, float]
    carried: float

    @property
    def defect(self) -> float:
        """What is not accounted for: the solver's residual."""
        return self.stored - self.made - sum(self.walls.values()) - self.carried


class Ledger:
    """The heat balance of one solution, slab after slab."""

    def __init__(self, heat: HeatInputs) -> None:
        self.fixed_walls = [wall.name for wall, _ in heat.dirichlet]
        accounts: list[Account | str] = [*Account, *(wall.name for wall in heat.walls)]
        self.given = dict.fromkeys(accounts, 0.0)
        self.initial_heat = 0.0

    def copy(self) -> "Ledger":
        other = copy(self)
        other.given = self.given.copy()
        return other

    def enter(self, state: State, wall: np.ndarray, comm: Communicator | None) -> None:
        """Add a slab. ``wall`` numbers the fixed DOFs, whose residuals are their walls' heat."""
        slab: dict[Hashable, float] = dict.fromkeys(self.given, 0.0)
        for account, flow in state.accounts.items():
            slab[account] += flow.sum()
            for number, name in enumerate(self.fixed_walls, 1):
                slab[name] -= flow @ (wall == number)
        for account, amount in zip(self.given, summed(comm, list(slab.values())), strict=True):
            self.given[account] += float(amount)

    def carry(self, amount: float) -> None:
        """Add heat that has come with material, through a moving wall."""
        self.given[Account.STORED] -= amount
        self.given[Account.CARRIED] += amount

    def balance(self) -> HeatBalance:
        given = self.given
        walls = {name: amount for name, amount in given.items() if isinstance(name, str)}
        return HeatBalance(
            -given[Account.STORED], given[Account.MADE], walls, given[Account.CARRIED]
        )


class Plausibility:
    """Warns, once a run, of a result that overshoots its data and of a beam that misses."""

    def __init__(self, heat: HeatInputs) -> None:
        self.heat = heat
        self.start: tuple[float, float] | None = None
        self.explained = bool(heat.reactions)
        self.delivered: dict[Datum, np.ndarray] = defaultdict(lambda: np.zeros(2))

    def note_load(
        self, datum: Datum, load: np.ndarray, span: Span, comm: Communicator | None
    ) -> None:
        if isinstance(datum.given, GaussianBeam):
            times = span[0] + (np.arange(256) + 0.5) / 256 * (span[1] - span[0])
            offered = abs(power_of(datum.given, times)).mean() * (span[1] - span[0])
            self.delivered[datum] += abs(float(summed(comm, load.sum()))), offered

    def note_start(self, start: Start) -> None:
        if isinstance(start, Snapshot):
            self.start = start.extremes()

    def check_range(
        self, u: np.ndarray, x: np.ndarray, t: float, comm: Communicator | None
    ) -> None:
        """Of the temperatures ``u`` at the places ``x``, in the slab that ends at ``t``."""
        if self.explained:
            return
        heat = self.heat
        data = heat.temperatures + [p.factor for p in getattr(heat.initial, "parts", ())]
        ends = [(d.lowest, d.highest) for d in data] + [self.start or (np.inf, -np.inf)]
        driven = any(d.lowest < 0 or d.highest > 0 for d in heat.drivers)
        extremes = [(u[i], x[:3, i]) for i in (u.argmin(), u.argmax())] if len(u) else []
        reports = gathered(comm, (ends, driven, extremes))
        self.explained = any(report[1] for report in reports)
        low = min(end[0] for report in reports for end in report[0])
        high = max(end[1] for report in reports for end in report[0])
        margin = (high - low) / 5 + 1e-6 * max(abs(low), abs(high))
        for value, place in (entry for report in reports for entry in report[2]):
            if not self.explained and abs(value - np.clip(value, low, high)) > margin > 0:
                self.explained = True
                warnings.warn(
                    f"The temperature reaches {value:.6g} near ({place[0]:.6g}, {place[1]:.6g}, "
                    f"{place[2]:.6g}) by t = {t:.6g}, though the data lie between {low:.6g} and "
                    f"{high:.6g} and no source acts. The mesh does not resolve a steep layer: "
                    "refine it there, to cells of about √(diffusivity · step / capacity), or let "
                    "the data change more gradually.",
                    stacklevel=2,
                )

    def check_beams(self) -> None:
        for datum, (delivered, offered) in self.delivered.items():
            if delivered < 0.02 * offered:
                warnings.warn(
                    f"The beam of {datum.name} has put only {delivered / offered:.1%} of its power "
                    "into the part. Check its path, its units, and the wall that it shines on.",
                    stacklevel=2,
                )
