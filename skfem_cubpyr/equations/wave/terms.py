"""The wave equation ``ρ (∂²u/∂t² + γ ∂u/∂t) − div(ρc² ∇u) = f`` and its walls, as terms."""

from ...element.elements import ElementHybrid4D
from ...forms.leaves import dot, dt, grad, tested, unknown
from ...inputs.properties import Part, Property, Regions
from ...slabs.equation import Equation, LabelledTerm, Where, layout_of
from ...symbolic.formulas import Leaf
from .form import DAMPING, DENSITY, SPEED
from .inputs import WaveInputs


def equation_of(wave: WaveInputs, degree: int) -> Equation:
    u, v, medium = unknown(), tested(), wave.medium
    parameters = {
        SPEED.name: medium.speed,
        DENSITY.name: medium.density,
        DAMPING.name: medium.damping,
        "source": wave.source,
    }
    motion = DENSITY * (dt(dt(u)) + DAMPING * dt(u)) - Leaf("source")
    terms = [LabelledTerm("Wave", motion * v + DENSITY * SPEED**2.0 * dot(grad(u), grad(v)))]
    for wall in wave.absorbing:
        terms.append(LabelledTerm("Wave", DENSITY * SPEED * dt(u) * v, Where(wall=wall.name)))
    for wall, force in wave.neumann:
        parameters[str(wall)] = Property(Regions(str(wall), None), [Part(0, force)])
        terms.append(LabelledTerm("Wave", -Leaf(str(wall)) * v, Where(wall=wall.name)))
    layout = layout_of(ElementHybrid4D(degree))
    return Equation(
        layout,
        terms,
        parameters,
        wave.walls,
        wave.sides,
        [wave.dirichlet],
        upwind=False,
        points=wave.emitters,
    )
