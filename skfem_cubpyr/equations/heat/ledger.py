"""The books that a heat solver keeps of where the heat went."""

from collections.abc import Hashable, Mapping
from copy import copy
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ..._runtime.mpi import summed
from ...inputs.deliveries import BeamHeat
from ...slabs.watching import Solved
from .inputs import HeatInputs
from .terms import Account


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
        that ``arrived``. What is absorbed of that is a part of ``made`` or ``walls``.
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
        accounts: list[Hashable] = [*Account, *(wall.name for wall in heat.walls)]
        self.given = dict.fromkeys(accounts, 0.0)
        # The accounts whose flows depend on the temperature, and so err with it.
        self.responsive: list[Hashable] = [wall.name for wall, _ in heat.surroundings]
        loads = [(Account.MADE, heat.source), *((wall.name, flux) for wall, flux in heat.fluxes)]
        self.responsive.append(Account.CARRIED)
        self.responsive += [key for key, load in loads if any(part.curve for part in load.parts)]
        self.last: dict[Hashable, float] = {}  # the amounts of the last slab
        self.initial_heat = 0.0
        self.beams: dict[str, BeamHeat] = {}

    def copy(self) -> "Ledger":
        other = copy(self)
        other.given = self.given.copy()
        return other

    def enter(self, solved: Solved, beams: Mapping[str, BeamHeat]) -> None:
        """Add a slab. The residuals of the fixed DOFs are their walls' heat."""
        slab: dict[Hashable, float] = dict.fromkeys(self.given, 0.0)
        walls = np.tile(solved.wall, solved.system.assembled.stages)
        for account, flow in solved.state.flows.items():
            slab[account] += flow.sum()
            for number, name in enumerate(self.fixed_walls, 1):
                slab[name] -= flow @ (walls == number)
        for account, amount in solved.system.assembled.passed:
            slab[account] += amount
        amounts = summed(solved.shared.comm, list(slab.values())).tolist()
        self.last = dict(zip(self.given, amounts, strict=True))
        for account, amount in self.last.items():
            self.given[account] += amount
        before = {name: self.beams.get(name, (0.0, 0.0)) for name in beams}
        self.beams = {k: BeamHeat(*np.add(before[k], beams[k]).tolist()) for k in beams}

    def gain(self, account: Hashable, amount: float) -> None:
        """Add heat that the body has got outside its equations."""
        self.given[Account.STORED] -= amount
        self.given[account] += amount
        self.last[account] = self.last.get(account, 0.0) + amount

    def take_back(self, excess: float) -> None:
        """Heat that the body cannot hold within its bounds goes back the ways that it came."""
        sizes = {account: abs(self.last[account]) for account in self.responsive}
        if total := sum(sizes.values()):
            for account, size in sizes.items():
                self.gain(account, -excess * size / total)

    def balance(self) -> HeatBalance:
        given = self.given
        walls = {name: amount for name, amount in given.items() if isinstance(name, str)}
        totals = -given[Account.STORED], given[Account.MADE], walls, given[Account.CARRIED]
        return with_beams(HeatBalance(*totals), self.beams)
