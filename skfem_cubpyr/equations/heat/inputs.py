"""The arguments of a heat problem, checked and sorted into the terms of its equation."""

import warnings
from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._checks import positive_number
from ...inputs.data import Bounds, Datum, combined, summands
from ...inputs.deliveries import Deliveries
from ...inputs.initial import checked_initial
from ...inputs.laws import Law, power_law
from ...inputs.properties import Property, factor_and_curve
from ...inputs.walls import Wall, entries, wall_sides
from ...marching.discretisation import Discretisation
from ...topology.mesh_data import MeshData
from .contact import Contact
from .deposition import Deposition
from .material import Material, Share

_PAIRS: dict[str, tuple[str, Bounds, int]] = {
    "robin": ("transfer coefficient", "non-negative", 1),
    "radiation": ("emissivity", "between 0 and 1", 4),
}


class Inflow(NamedTuple):
    """Heat that enters through a wall: ``datum`` alone, or ``−datum · law(u)`` if it ``reacts``."""

    wall: Wall
    datum: Datum
    reacts: bool = False
    law: Law | None = None


def _check_beams(data: list[Datum], with_depth: bool) -> None:
    for datum in data:
        if datum.beam is not None and (datum.beam.depth is not None) != with_depth:
            remedy = (
                "a depth, or pass it in neumann" if with_depth else "none, or pass it as source"
            )
            raise ValueError(f"{datum.name} is a beam of the wrong kind: give it {remedy}.")


class HeatInputs:
    """``given`` holds the arguments of `Heat` by name."""

    def __init__(self, given: Mapping[str, object]) -> None:
        self.material = Material(given["diffusivity"], given["capacity"], given["latent_heat"])
        self.source = Property.load("source", given["source"])
        self.heaters = [p for p in self.source.parts if p.curve is None and not p.factor.is_zero]
        self.reactions = [Share(f, power_law(c, 0)) for c, f in self.source.by_curve() if c]
        self.velocity = None
        if given["velocity"] is not None:
            self.velocity = Property.of_place("velocity", given["velocity"], leading=(3,))
        self.sigma = positive_number(given["stefan_boltzmann"], "stefan_boltzmann")
        self.scale: Bounds = "an absolute temperature" if given["radiation"] else "any"
        self.initial = checked_initial("initial", given["initial"], self.scale)
        self.has_start = not (isinstance(self.initial, Property) and self.initial.is_zero)
        walls = {kind: entries(kind, given[kind]) for kind in ("dirichlet", "neumann", *_PAIRS)}
        self.walls = [wall for found in walls.values() for wall, _ in found]
        self.dirichlet = [(w, Datum(str(w), value, self.scale)) for w, value in walls["dirichlet"]]
        self.inflows = [
            Inflow(wall, Datum(*summand))
            for wall, value in walls["neumann"]
            for summand in summands(str(wall), value)
        ]
        self.drivers = [part.factor for part in self.heaters] + [i.datum for i in self.inflows]
        _check_beams([part.factor for part in self.heaters], True)
        _check_beams([inflow.datum for inflow in self.inflows], False)
        self.beams = [datum.beam for datum in self.drivers if datum.beam is not None]
        self.deliveries = Deliveries(self.drivers)
        self.temperatures = [datum for _, datum in self.dirichlet]
        self.contact = Contact(given["contact"])
        self.deposition = None
        if given["deposition"] is not None:
            self.deposition = Deposition(given["deposition"], self.scale, self.has_start)
            self.temperatures += [part.factor for part in self.deposition.temperature.parts]
        self.radiating: list[Datum] = []  # the ambient temperatures of radiation
        for kind in _PAIRS:
            for wall, pair in walls[kind]:
                self.inflows += self._exchange(wall, pair)
        self.inflows = [inflow for inflow in self.inflows if not inflow.datum.is_zero]

    def _exchange(self, wall: Wall, pair: object) -> list[Inflow]:
        """coefficient · (ambient^power − u^power), as two inflows."""
        what, bounds, power = _PAIRS[wall.kind]
        if not isinstance(pair, (tuple, list)) or len(pair) != 2:
            raise ValueError(f"{wall} must be a pair ({what}, ambient temperature).")
        factor, curve = factor_and_curve(f"{wall}[0]", pair[0], bounds)
        ambient = Datum(f"{wall}[1]", pair[1], self.scale)
        self.temperatures.append(ambient)
        self.radiating += [ambient] * (wall.kind == "radiation")
        unit = self.sigma if wall.kind == "radiation" else 1.0
        loss = Inflow(wall, combined(lambda h: unit * h, factor), True, power_law(curve, power))
        if curve is None:
            return [loss, Inflow(wall, combined(lambda h, u: unit * h * u**power, factor, ambient))]
        gain = combined(lambda u: -unit * u**power, ambient)
        return [loss, Inflow(wall, gain, True, power_law(curve, 0))]

    @property
    def linear(self) -> bool:
        shares: list[Share | Inflow] = [
            *self.material.storage,
            *self.material.conduction,
            *self.reactions,
            *self.inflows,
        ]
        return all(share.law is None for share in shares)

    @property
    def coefficients(self) -> list[Property]:
        """Those of the left side."""
        found = [self.material.conductivity, self.velocity]
        found += [share.factor for share in self.material.storage + self.reactions]
        return [entry for entry in found if entry is not None]

    @property
    def properties(self) -> list[Property]:
        found = [*self.coefficients, self.source, self.initial]
        return [entry for entry in found if isinstance(entry, Property)]

    def sides(self, data: MeshData) -> dict[str, np.ndarray]:
        """Of the walls that have conditions, and of the joints' faces."""
        names = data.names.sides
        sides = wall_sides(self.walls, names, adding=("neumann", *_PAIRS))
        faces = {name: names[name] for joint in self.contact.joints for name in joint.faces}
        for wall in self.walls:
            if not (faces or wall.kind in _PAIRS):
                continue
            inner = sides[wall.name][~np.isin(sides[wall.name], names.get("lateral", ()))]
            if any(np.isin(inner, face).any() for face in faces.values()):
                raise ValueError(
                    f"{wall} lies on a joint of contact, which has two temperatures. Leave it out; "
                    "for heat that is made in the joint, give a source to the cells beside it."
                )
            if wall.kind in _PAIRS and len(inner) and not np.isin(inner, data.outer).all():
                warnings.warn(
                    f"{wall} lies inside the body, where it is a heat sink. For a joint that "
                    "resists heat, name the subdomains and pass contact={('a', 'b'): h}.",
                    stacklevel=2,
                )
        return sides | faces

    def wall_points(self, name: str, method: Discretisation) -> int:
        """A coefficient that the cells do not resolve must be right against products u·v."""
        uneven = any(i.reacts and i.datum.varies for i in self.inflows if i.wall.name == name)
        uneven |= any(j.conductance.varies for j in self.contact.joints if name in j.faces)
        return max(method.wall_points(), (2 * method.p + 1) * uneven)

    def initial_heat(self, initial: Property, data: MeshData) -> Iterator[tuple[np.ndarray, Datum]]:
        """Masks of cells, each with a summand of the enthalpy at the start."""

        def enthalpy(law: Law | None, u: np.ndarray, factor: np.ndarray) -> np.ndarray:
            return factor * (u if law is None else law.value(u))

        for factor, law, _ in self.material.storage:
            for part in factor.parts:
                for start in initial.parts:
                    cells = factor.regions.of(data) == part.region
                    cells &= initial.regions.of(data) == start.region
                    yield cells, combined(partial(enthalpy, law), start.factor, part.factor)
