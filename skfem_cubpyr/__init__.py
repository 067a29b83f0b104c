"""Four-dimensional, space-time finite elements for scikit-fem.

The names in ``__all__`` here, in `helpers` and in `visuals` are public; all else is private.
"""

from ._settings import settings
from ._support import ConvergenceError
from .element.elements import (
    ElementBipentatope,
    ElementCubicPyramid,
    ElementHybrid4D,
    ElementOrthonormal4D,
    ElementPentatope,
    ElementTesseract,
    orthonormal_basis,
)
from .mesh.hybrid import MeshHybrid4D
from .quadrature.symmetric import SymmetricRule, symmetric_rule
from .reference.refdoms import RefBipentatope, RefCubicPyramid, RefPentatope, RefTesseract
from .registration import register as _register

__version__ = "0.1.0"
__all__ = [
    "ConvergenceError",
    "ElementBipentatope",
    "ElementCubicPyramid",
    "ElementHybrid4D",
    "ElementOrthonormal4D",
    "ElementPentatope",
    "ElementTesseract",
    "MeshHybrid4D",
    "RefBipentatope",
    "RefCubicPyramid",
    "RefPentatope",
    "RefTesseract",
    "SymmetricRule",
    "orthonormal_basis",
    "settings",
    "symmetric_rule",
]

_register()
