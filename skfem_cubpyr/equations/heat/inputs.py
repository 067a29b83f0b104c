"""The arguments of a heat problem, checked and sorted into the terms of its equation."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._runtime.checks import positive_number
from ..._runtime.errors import UnsupportedError
from ...inputs.curves import TemperatureDependent
from ...inputs.data import Bounds, Datum
from ...inputs.initial import checked_initial
from ...inputs.laws import Curve
from ...inputs.properties import Part, Property, factor_and_curve
from ...inputs.walls import Wall, entries, wall_sides
from ...sources.beams import incident
from ...topology.mesh_data import MeshData
from .contact import RIM, Contact
from .deposition import Deposition
from .material import Material

_PAIRS: dict[str, tuple[str, Bounds, int]] = {
    "robin": ("transfer coefficient", "non-negative", 1),
    "radiation": ("emissivity", "between 0 and 1", 4),
}


class Exchange(NamedTuple):
    """The flux ``factor · curve(u) · (ambient^power − u^power)`` through a wall."""

    wall: Wall
    factor: Datum
    curve: Curve | None
    ambient: Datum
    power: int


def _absorbing(part: Part) -> Part:
    beam, name = part.factor.beam, part.factor.name
    if beam is None or not isinstance(beam.absorptivity, TemperatureDependent):
        return part
    curve = Curve(f"The absorptivity of {name}", beam.absorptivity, "between 0 and 1")
    return Part(part.region, Datum(name, incident(beam)), curve)


def _load(name: str, given: object) -> Property:
    """A source or a flux, in which a beam's absorptivity may be a curve."""
    load = Property.load(name, given)
    return Property(load.regions, list(map(_absorbing, load.parts)))


def _check_beams(parts: list[Part], with_depth: bool) -> None:
    for _, datum, _ in parts:
        if datum.beam is not None and (datum.beam.depth is not None) != with_depth:
            remedy = (
                "a depth, or pass it in neumann" if with_depth else "none, or pass it as source"
            )
            raise ValueError(f"{datum.name} is a beam of the wrong kind: give it {remedy}.")


class HeatInputs:
    """``given`` holds the arguments of `Heat` by name."""

    def __init__(self, given: Mapping[str, object]) -> None:
        self.material = Material(given["diffusivity"], given["capacity"], given["latent_heat"])
        self.source = _load("source", given["source"])
        self.velocity = None
        if given["velocity"] is not None:
            self.velocity = Property.of_place("velocity", given["velocity"], leading=(3,))
        if self.velocity is not None and self.material.beds:
            raise UnsupportedError(
                "What has melted of a Powder stays in its place, so it cannot have a velocity. "
                "Move the beam instead."
            )
        self.sigma = positive_number(given["stefan_boltzmann"], "stefan_boltzmann")
        self.scale: Bounds = "an absolute temperature" if given["radiation"] else "any"
        self.initial = checked_initial("initial", given["initial"], self.scale)
        self.has_start = not (isinstance(self.initial, Property) and self.initial.is_zero)
        walls = {kind: entries(kind, given[kind]) for kind in ("dirichlet", "neumann", *_PAIRS)}
        self.walls = [wall for found in walls.values() for wall, _ in found]
        self.dirichlet = [(w, Datum(str(w), value, self.scale)) for w, value in walls["dirichlet"]]
        self.fluxes = [(wall, _load(str(wall), value)) for wall, value in walls["neumann"]]
        for wall, flux in self.fluxes:
            if flux.regions.keys is not None:
                raise TypeError(
                    f"{wall} must be a number, a function of x, a TemperatureDependent, or a list "
                    "of those; it cannot be a dict."
                )
        self.exchanges = [self._exchange(*entry) for kind in _PAIRS for entry in walls[kind]]
        inflows = [part for _, flux in self.fluxes for part in flux.parts]
        _check_beams(self.source.parts, True)
        _check_beams(inflows, False)
        # The sign of a driver is its datum's, and that of a reaction is its curve's.
        loads = self.source.parts + inflows
        self.drivers = [datum for _, datum, curve in loads if datum.beam or not curve]
        self.reactions = [curve for _, datum, curve in loads if curve and not datum.beam]
        self.beams = [datum.beam for datum in self.drivers if datum.beam is not None]
        self.contact = Contact(given["contact"])
        self.deposition = None
        if given["deposition"] is not None:
            self.deposition = Deposition(given["deposition"], self.scale, self.has_start)

    def _exchange(self, wall: Wall, pair: object) -> Exchange:
        what, bounds, power = _PAIRS[wall.kind]
        if not isinstance(pair, (tuple, list)) or len(pair) != 2:
            raise ValueError(f"{wall} must be a pair ({what}, ambient temperature).")
        factor, curve = factor_and_curve(f"{wall}[0]", pair[0], bounds)
        return Exchange(wall, factor, curve, Datum(f"{wall}[1]", pair[1], self.scale), power)

    @property
    def surroundings(self) -> list[tuple[Wall, Datum]]:
        """The temperatures that walls are held at, or exchange heat with."""
        return self.dirichlet + [
            (e.wall, e.ambient) for e in self.exchanges if not e.factor.is_zero
        ]

    @property
    def key(self) -> list[object]:
        """The same for two readings only if they are sure to state the same problem."""
        named: list[tuple[object, Datum | Property]] = [*self.dirichlet, *self.fluxes]
        named += [(e.wall, datum) for e in self.exchanges for datum in (e.factor, e.ambient)]
        named += [(joint.pair, joint.conductance) for joint in self.contact.joints]
        whole = self.source, self.velocity, self.deposition.temperature if self.deposition else None
        curves = [exchange.curve for exchange in self.exchanges]
        others = [given.key if given else None for given in (*whole, *curves)]
        return [self.material.key, [(name, given.key) for name, given in named], others]

    def sides(self, data: MeshData) -> dict[str, np.ndarray]:
        """Of the walls that have conditions, and of the joints' faces."""
        names = data.names.sides
        sides = wall_sides(self.walls, data, adding=("neumann", *_PAIRS))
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
        return sides | faces | ({RIM: names[RIM]} if faces else {})
