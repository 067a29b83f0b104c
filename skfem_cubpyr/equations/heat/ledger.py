"""The books that a heat solver keeps of where the heat went."""

from collections.abc import Hashable, Mapping
from copy import copy
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ..._mpi import Communicator, summed
from ...inputs.deliveries import BeamHeat
from ...marching.newton import State
from .inputs import HeatInputs
from .system import Account


class _Totals(NamedTuple):
    stored: float
    made: float
    walls: dict[str, float]
    carried: float


class HeatBalance(_Totals):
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
        What a velocity, moving walls or deposited material have brought in.
    beams
        For each beam, by a name such as ``"neumann['top']"``, the heat that it was ``given`` and
        that ``arrived``. It is a part of ``made`` or ``walls``, and no entry of the tuple.
    """

    beams: Mapping[str, BeamHeat] = MappingProxyType({})

    def __repr__(self) -> str:
        totals = super().__repr__()
        return f"{totals[:-1]}, beams={dict(self.beams)})" if self.beams else totals

    @property
    def defect(self) -> float:
        """What is not accounted for, which is close to rounding."""
        return self.stored - self.made - sum(self.walls.values()) - self.carried


def with_beams(balance: HeatBalance, beams: Mapping[str, BeamHeat]) -> HeatBalance:
    """A copy that shares nothing with it."""
    other = balance._replace(walls=dict(balance.walls))
    other.beams = dict(beams)
    return other


class Ledger:
    """The heat balance of one solution, slab after slab."""

    def __init__(self, heat: HeatInputs) -> None:
        self.fixed_walls = [wall.name for wall, _ in heat.dirichlet]
        accounts: list[Account | str] = [*Account, *(wall.name for wall in heat.walls)]
        self.given = dict.fromkeys(accounts, 0.0)
        self.initial_heat = 0.0
        self.deliveries = heat.deliveries
        self.beams = dict.fromkeys(heat.deliveries.beams, BeamHeat(0.0, 0.0))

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
        self.beams = {
            name: BeamHeat(self.beams[name].given + given, self.beams[name].arrived + arrived)
            for name, (given, arrived) in self.deliveries.close_slab().items()
        }

    def carry(self, amount: float) -> None:
        """Add heat that has come with material: through a moving wall, or by deposition."""
        self.given[Account.STORED] -= amount
        self.given[Account.CARRIED] += amount

    def balance(self) -> HeatBalance:
        given = self.given
        walls = {name: amount for name, amount in given.items() if isinstance(name, str)}
        totals = -given[Account.STORED], given[Account.MADE], walls, given[Account.CARRIED]
        return with_beams(HeatBalance(*totals), self.beams)
