"""The heat equation ``∂H/∂t + b·∇H − div(κ∇u) = f`` and its walls, as labelled terms.

The enthalpy H and Kirchhoff's potential ∫κ du are laws, which the solver interpolates at the nodes.
"""

from collections.abc import Callable, Iterator
from enum import Enum

from ...element.elements import ElementHybrid4D
from ...fields.lattices import Melted
from ...forms.leaves import INCIDENCE, LEVEL, dot, dt, grad, tested
from ...inputs.data import Datum
from ...inputs.properties import Part, Property, Regions
from ...slabs.equation import Equation, LabelledTerm, Where, layout_of
from ...symbolic.derivatives import partial_derivative
from ...symbolic.formulas import Leaf, Term, plus, substituted
from .beds import Remembered
from .contact import RIM, AcrossJoint, AcrossRim
from .inputs import Exchange, HeatInputs
from .material import TEMPERATURE

_RIM_CONDUCTANCE = 300.0  # in units of that of the cell beside it

u, v = TEMPERATURE, tested()


class Account(Enum):
    """The entries of the heat balance other than walls, which go by their names."""

    STORED = 0
    MADE = 1
    CARRIED = 2


class _Terms:
    def __init__(self, heat: HeatInputs, degree: int, melted: Callable[[], Melted]) -> None:
        self.heat, self.degree, self.melted = heat, degree, melted
        self.parameters: dict[str, Property] = {}

    def leaf(self, name: str, given: Property | Datum) -> Leaf:
        if isinstance(given, Datum):
            given = Property(Regions(name, None), [Part(0, given)])
        self.parameters[name] = given
        return Leaf(name)

    def _conduction(self) -> Iterator[tuple[list[list[Term]], Term]]:
        """Each tensor of the conductivity, with its potential."""
        for k, (factor, potential) in enumerate(self.heat.material.conduction):
            name = self.leaf(f"diffusivity {k}", factor).name
            yield [[Leaf(name, (i, j)) for j in range(3)] for i in range(3)], potential

    def _loads(self, name: str, given: Property) -> Iterator[Term]:
        """The summands of a source or a flux."""
        for k, (curve, factor) in enumerate(given.by_curve()):
            yield self.leaf(f"{name} {k}", factor) * (curve.of(u) if curve else 1.0)

    def in_cells(self) -> Iterator[tuple[Account, Term]]:
        """Conduction sums to zero, so any account may hold it."""
        heat = self.heat
        stores = [
            (self.leaf(f"capacity {k}", c), H) for k, (c, H) in enumerate(heat.material.storage)
        ]
        yield Account.STORED, plus(c * dt(H) for c, H in stores) * v
        for kappa, potential in self._conduction():
            yield Account.STORED, dot([dot(row, grad(potential)) for row in kappa], grad(v))
        for k, bed in enumerate(heat.material.beds):
            weight = self.leaf(f"powder {k}", Remembered(bed, self.melted, self.degree))
            yield Account.STORED, weight * dot(grad(bed.remaining.integral_to(u)), grad(v))
        for load in self._loads("source", heat.source):
            yield Account.MADE, -load * v
        if heat.velocity is not None:
            b = [Leaf(self.leaf("velocity", heat.velocity).name, (i,)) for i in range(3)]
            yield Account.CARRIED, plus(c * dot(b, grad(H)) for c, H in stores) * v

    def _exchanged(self, exchange: Exchange) -> Term:
        wall, factor, curve, ambient, power = exchange
        coefficient = self.leaf(f"{wall}[0]", factor) * (curve.of(u) if curve else 1.0)
        outside = self.leaf(f"{wall}[1]", ambient)
        if power == 1:
            return coefficient * (outside - u)
        return self.heat.sigma * coefficient * (outside**4.0 - abs(u) ** 3.0 * u)  # odd below zero

    def on_walls(self) -> Iterator[tuple[Where, Term]]:
        """The fluxes into the body."""
        heat = self.heat
        for wall, flux in heat.fluxes:
            for load in self._loads(str(wall), flux):
                yield Where(wall.name, wall.name), load
        for exchange in heat.exchanges:
            yield Where(exchange.wall.name, exchange.wall.name), self._exchanged(exchange)
        for joint in heat.contact.joints:
            h = self.leaf(joint.conductance.name, joint.conductance)
            yield Where(Account.STORED, joint.faces[0], jump=AcrossJoint(joint.faces)), -h * u
        if heat.contact.joints:
            faces = tuple(face for joint in heat.contact.joints for face in joint.faces)
            traces = (
                plus(kappa[i][i] for i in range(3)) * partial_derivative(potential, u)
                for kappa, potential in self._conduction()
            )
            kappa = substituted(plus(traces), {u: Leaf(LEVEL, (0,))}) / 3.0
            tie = _RIM_CONDUCTANCE * kappa / Leaf("h_x")
            yield Where(Account.STORED, RIM, jump=AcrossRim(faces)), -tie * u


def equation_of(heat: HeatInputs, degree: int, melted: Callable[[], Melted]) -> Equation:
    terms = _Terms(heat, degree, melted)
    listed = [LabelledTerm("Heat", form, Where(label)) for label, form in terms.in_cells()]
    listed += [
        LabelledTerm("Heat", -flux * INCIDENCE * v, where) for where, flux in terms.on_walls()
    ]
    return Equation(
        layout_of(ElementHybrid4D(degree)),
        listed,
        terms.parameters,
        heat.walls,
        heat.sides,
        [heat.dirichlet],
        carried=Account.CARRIED,
    )
