"""`Heat` and `solve_heat`."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias

from numpy.typing import ArrayLike
from scipy.constants import Stefan_Boltzmann

from ..._runtime.mpi import together
from ..._runtime.types import Coefficient, Function, Scalar
from ...inputs.curves import TemperatureDependent
from ...inputs.powder import Powder
from ...marching.problem import Problem
from ...mesh.hybrid import MeshHybrid4D
from ...mesh.queries import comm_of
from ...slabs.discretisation import Discretisation
from .run import HeatRun
from .solution import HeatSolution

_Varying: TypeAlias = Scalar | TemperatureDependent
_ByRegion: TypeAlias = _Varying | Mapping[str, _Varying]
_Tensor: TypeAlias = _Varying | Sequence[_Varying] | ArrayLike | Powder
_Source: TypeAlias = _Varying | Sequence[_Varying]
_Melting: TypeAlias = tuple[float, float, float]


@dataclass(frozen=True, eq=False)
class Heat(Problem[HeatSolution]):
    """The problem ``capacity · (∂u/∂t + velocity·∇u) − div(diffusivity · ∇u) = source``.

    Each datum is a number or a function of ``x`` with shape ``(4, ...)``, whose last row is the
    time. Coefficients, the source and the start may also be dicts by subdomain. A wall that no
    condition names is insulated, and ``"rest"`` names all such walls. Change a problem with
    ``dataclasses.replace``.

    Parameters
    ----------
    degree
        Of the polynomials, in space and in time.
    diffusivity
        The conductivity. It may also be three values along the axes, or a symmetric 3×3 matrix,
        or `Powder`.
    source, neumann
        A list is the sum of its entries, which may be beams or `Pulses`.
    diffusivity, capacity, source, neumann
        These may be `TemperatureDependent`, as may a transfer coefficient and an emissivity.
    velocity
        Three components.
    initial
        The temperature at the start; also ``solution.at(t)``, or values at the 3D mesh's vertices.
    dirichlet
        The temperature, by boundary name.
    neumann
        The heat flux into the body, ``diffusivity · ∂u/∂n``, by boundary name.
    robin
        Pairs ``(h, ambient)`` for the flux ``h · (ambient − u)``, by boundary name.
    radiation
        Pairs ``(emissivity, ambient)`` for the flux ``emissivity · stefan_boltzmann · (ambient⁴ −
        u⁴)``, by boundary name. The fluxes of these three arguments add up.
    latent_heat
        ``(per_volume, solidus, liquidus)``; it is taken up evenly between those temperatures.
    contact
        Conductances by pairs of subdomains, such as ``{("chip", "sink"): h}``. The temperature
        jumps between the two, and the flux is h times the jump.
    deposition
        ``(born, temperature)``: a cell of the 3D mesh exists from the time ``born(x)`` at its
        centre, and arrives at that temperature. Cells born before the start take ``initial``.
    intorder
        The strength of the quadrature, at least and by default twice the degree.
    tol, maxiter
        `ConvergenceError` is raised unless each slab's relative residual reaches ``tol`` in time.

    Examples
    --------
    >>> problem = Heat(capacity=4.0, initial=20.0, neumann={"rest": 2.0})
    >>> round(problem.solve(MeshHybrid4D()).heat_balance().stored, 9)
    12.0
    """

    degree: int = 1
    diffusivity: _Tensor | Mapping[str, _Tensor] = 1.0
    capacity: _ByRegion = 1.0
    velocity: Sequence[Scalar] | Function | None = None
    source: _Source | Mapping[str, _Source] = 0.0
    initial: Coefficient | ArrayLike = 0.0
    dirichlet: Mapping[str, Scalar] | None = None
    neumann: Mapping[str, _Source] | None = None
    robin: Mapping[str, tuple[_Varying, Scalar]] | None = None
    _: KW_ONLY
    radiation: Mapping[str, tuple[_Varying, Scalar]] | None = None
    latent_heat: _Melting | Mapping[str, _Melting] | None = None
    contact: Mapping[tuple[str, str], Scalar] | None = None
    deposition: tuple[Function, Coefficient] | None = None
    stefan_boltzmann: float = Stefan_Boltzmann
    intorder: int | None = None
    tol: float = 1e-8
    maxiter: int = 500

    def __post_init__(self) -> None:
        self._run()

    def _run(self) -> HeatRun:
        method = Discretisation.checked(self.degree, self.intorder, self.tol, self.maxiter)
        return HeatRun(vars(self), method)


def solve_heat(
    mesh: MeshHybrid4D,
    degree: int = 1,
    diffusivity: _Tensor | Mapping[str, _Tensor] = 1.0,
    capacity: _ByRegion = 1.0,
    velocity: Sequence[Scalar] | Function | None = None,
    source: _Source | Mapping[str, _Source] = 0.0,
    initial: Coefficient | ArrayLike = 0.0,
    dirichlet: Mapping[str, Scalar] | None = None,
    neumann: Mapping[str, _Source] | None = None,
    robin: Mapping[str, tuple[_Varying, Scalar]] | None = None,
    *,
    radiation: Mapping[str, tuple[_Varying, Scalar]] | None = None,
    latent_heat: _Melting | Mapping[str, _Melting] | None = None,
    contact: Mapping[tuple[str, str], Scalar] | None = None,
    deposition: tuple[Function, Coefficient] | None = None,
    stefan_boltzmann: float = Stefan_Boltzmann,
    intorder: int | None = None,
    tol: float = 1e-8,
    maxiter: int = 500,
) -> HeatSolution:
    """``Heat(...).solve(mesh)``; `Heat` describes the arguments.

    >>> solution = solve_heat(MeshHybrid4D().refined(1), source=2.0, initial=1.0)
    >>> round(float(solution([0.3, 0.3, 0.3, 0.75])), 9)
    2.5
    """
    arguments = {name: value for name, value in locals().items() if name != "mesh"}
    with together(comm_of(mesh)):
        return Heat(**arguments).solve(mesh)
