"""Four-dimensional, space-time finite elements for scikit-fem.

The names in ``__all__`` here, in `helpers` and in `visuals` are public; all else is private.
"""

from ._runtime.errors import ConvergenceError
from ._runtime.settings import settings
from .assembly.derivative import derivative_matrix
from .assembly.transfer import prolongations
from .element.elements import (
    ElementBipentatope,
    ElementCubicPyramid,
    ElementForm4D,
    ElementHcurl4D,
    ElementHdiv4D,
    ElementHybrid4D,
    ElementOrthonormal4D,
    ElementPentatope,
    ElementTesseract,
    orthonormal_basis,
)
from .equations.evolution.problem import Evolution
from .equations.heat.ledger import HeatBalance
from .equations.heat.problem import Heat, solve_heat
from .equations.heat.solution import HeatSolution
from .equations.loading import load_solution
from .equations.wave.inputs import PointSource
from .equations.wave.problem import Wave, solve_wave
from .equations.wave.solution import WaveSolution
from .inputs.curves import TemperatureDependent
from .inputs.powder import Powder
from .io.describing import describe_mesh
from .io.series import save_time_series
from .io.slices import time_slice
from .linalg.distributed import solve_distributed
from .linalg.linear import SpaceTimeSolver
from .marching.adaptivity import refine_adaptively
from .mesh.hybrid import MeshHybrid4D
from .quadrature.symmetric import SymmetricRule, symmetric_rule
from .reference.refdoms import RefBipentatope, RefCubicPyramid, RefPentatope, RefTesseract
from .registration import register as _register
from .results.solution import Solution
from .results.thermal_history import ThermalHistory
from .results.time_series import TimeSeries
from .sources.beams import GaussianBeam, GoldakSource, ShapedBeam
from .sources.paths import ScanPath
from .sources.pulses import Pulses

__version__ = "0.4.0"
__all__ = [
    "ConvergenceError",
    "ElementBipentatope",
    "ElementCubicPyramid",
    "ElementForm4D",
    "ElementHcurl4D",
    "ElementHdiv4D",
    "ElementHybrid4D",
    "ElementOrthonormal4D",
    "ElementPentatope",
    "ElementTesseract",
    "Evolution",
    "GaussianBeam",
    "GoldakSource",
    "Heat",
    "HeatBalance",
    "HeatSolution",
    "MeshHybrid4D",
    "PointSource",
    "Powder",
    "Pulses",
    "RefBipentatope",
    "RefCubicPyramid",
    "RefPentatope",
    "RefTesseract",
    "ScanPath",
    "ShapedBeam",
    "Solution",
    "SpaceTimeSolver",
    "SymmetricRule",
    "TemperatureDependent",
    "ThermalHistory",
    "TimeSeries",
    "Wave",
    "WaveSolution",
    "derivative_matrix",
    "describe_mesh",
    "load_solution",
    "orthonormal_basis",
    "prolongations",
    "refine_adaptively",
    "save_time_series",
    "settings",
    "solve_distributed",
    "solve_heat",
    "solve_wave",
    "symmetric_rule",
    "time_slice",
]

_register()
