"""The hooks into scikit-fem, which has no registry. None changes a result on the host's meshes."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import partial, wraps
from inspect import signature
from types import FunctionType
from typing import TypeAlias

import numpy as np
import skfem
from scipy.sparse import csr_matrix
from skfem import BilinearForm, DiscreteField, Element, Functional, LinearForm, helpers, quadrature
from skfem.assembly.basis import AbstractBasis
from skfem.assembly.form.coo_data import COOData
from skfem.assembly.form.form import Form

from ._runtime.settings import LimitError, settings
from .assembly import forms
from .assembly.arguments import LazyField
from .assembly.basis import HybridBasis, functions_of
from .assembly.cell_basis import HybridCellBasis
from .assembly.facet_basis import HybridFacetBasis, HybridInteriorFacetBasis
from .assembly.form_reader import refusal
from .assembly.parameters import Parameter
from .helpers import sym_grad_x
from .mesh.hybrid import MeshHybrid4D
from .quadrature.symmetric import reference_rule
from .reference.refdoms import Ref4D
from .symbolic.formulas import NotLinearError

_Assembled: TypeAlias = np.ndarray | csr_matrix
_Rule = tuple[np.ndarray, np.ndarray]
_HOST_LOOPS = ("_assemble", "_kernel")  # which a subclass of a form may replace
_BASES = {
    skfem.CellBasis: HybridCellBasis,
    skfem.FacetBasis: HybridFacetBasis,
    skfem.InteriorFacetBasis: HybridInteriorFacetBasis,
}


def _new_basis(cls: type, mesh: object = None, *args: object, **kwargs: object) -> AbstractBasis:
    if isinstance(mesh, MeshHybrid4D) and not issubclass(cls, HybridBasis):
        if cls not in _BASES:
            raise TypeError(f"{cls.__name__} does not know 4D meshes; use Basis or FacetBasis.")
        cls = _BASES[cls]
    return object.__new__(cls)


@dataclass
class _Summed(COOData):
    """An assembled form, whose local matrices the host's loop makes if they are asked for."""

    elemental: Callable[[], COOData] | None = None

    def _local(self) -> COOData:
        plain = COOData(self.indices, self.data, self.shape, None)
        return plain if self.elemental is None else self.elemental()

    def tolocal(self, basis: AbstractBasis | None = None) -> np.ndarray:
        return self._local().tolocal(basis)

    def fromlocal(self, local: np.ndarray) -> COOData:
        return self._local().fromlocal(local)

    def __add__(self, other: COOData | int) -> COOData:
        return self if isinstance(other, int) else replace(super().__add__(other), elemental=None)


def _as_coo(result: _Assembled, elemental: Callable[[], COOData]) -> COOData:
    if isinstance(result, np.ndarray):
        return _Summed(np.arange(len(result))[None], result, result.shape, None, elemental)
    coo = result.tocoo(copy=False)
    return _Summed(np.array([coo.row, coo.col]), coo.data, coo.shape, None, elemental)


def _by_host(form: Form, *args: AbstractBasis, **given: AbstractBasis | Parameter) -> COOData:
    """The host's loop, which would drop an imaginary part."""
    wider = copy(form)
    wider.dtype = np.result_type(form.dtype, np.complex64)
    found = wider.elemental(*args, **given)
    if found.data.imag.any() or np.dtype(form.dtype).kind == "c":
        return found
    return replace(found, data=found.data.real.astype(form.dtype))


def _hook(kind: type, name: str, ours: Callable[..., _Assembled], arity: int) -> None:
    """Send a form's method to ``ours`` for our bases; the host's loop takes all that it cannot."""
    host = getattr(kind, name)

    @wraps(host)
    def method(
        form: Form, *args: AbstractBasis, **given: AbstractBasis | Parameter
    ) -> _Assembled | COOData:
        bases = [*args, *(given[key] for key in ("ubasis", "vbasis") if key in given)]
        bases = [basis for basis in bases if basis is not None]
        plain = all(getattr(type(form), key) is getattr(kind, key) for key in _HOST_LOOPS)
        hybrid = [basis for basis in bases if isinstance(basis, HybridBasis)]
        all_hybrid = 0 < len(hybrid) == len(bases) <= arity
        fast = settings.fast_forms
        if not (plain and all_hybrid and (fast or kind is not Functional)):
            return host(form, *args, **given)
        elemental = partial(_by_host, form, *args, **given)
        obstacle = None
        try:
            if fast:
                fields = {k: value for k, value in given.items() if k not in ("ubasis", "vbasis")}
                result = ours(form, *map(functions_of, (hybrid * arity)[:arity]), fields)
                return _as_coo(result, elemental) if name == "coo_data" else result
        except NotLinearError as error:
            obstacle = str(error)
        try:
            return elemental() if name == "coo_data" else elemental().todefault()
        except LimitError as error:
            raise (refusal(obstacle, error) if obstacle else error) from None

    setattr(kind, name, method)


def _intercept(function: FunctionType, ours: Callable[..., object]) -> None:
    """Have ``ours(the host's function, *arguments)`` answer for a function.

    It is changed in place, so that a name which was imported before this package sees it too.
    """
    host = FunctionType(function.__code__, function.__globals__, argdefs=function.__defaults__)

    def forward(*args: object, _to: Callable[..., object] = ours, **options: object) -> object:
        return _to(*args, **options)

    function.__signature__ = signature(function)  # type: ignore[attr-defined]
    function.__code__ = forward.__code__
    function.__kwdefaults__ = {"_to": partial(ours, host)}


def _quadrature(host: Callable[..., _Rule], refdom_or_elem: Element, norder: int) -> _Rule:
    refdom = getattr(refdom_or_elem, "refdom", refdom_or_elem)
    ours = isinstance(refdom, type) and issubclass(refdom, Ref4D)
    return (reference_rule if ours else host)(refdom_or_elem, norder)


def _sym_grad(host: Callable[..., np.ndarray], u: DiscreteField) -> np.ndarray:
    if isinstance(u, LazyField) and u.grad is not None and u.shape[:-2] != (4,):
        return sym_grad_x(u)
    return host(u)


def _exterior_derivative(host: Callable[..., np.ndarray], u: DiscreteField) -> np.ndarray:
    ours = isinstance(u, LazyField) and u.exterior != "grad"
    return getattr(u, u.exterior) if ours else host(u)


def _trace(host: Callable[..., np.ndarray], T: np.ndarray) -> np.ndarray:
    if np.shape(T)[:2] == (3, 4):  # for which the host raises too, with no advice
        raise ValueError("This gradient is 3×4, with time; use div_x(u), or trace(grad_x(u)).")
    return host(T)


def _cross(host: Callable[..., np.ndarray], A: np.ndarray, B: np.ndarray) -> np.ndarray:
    if np.shape(A)[:1] == (4,):  # for which the host returns None
        raise ValueError(
            "Four components have no cross product; use grad_x(u), or the first three."
        )
    return host(A, B)


def register() -> None:
    """Install the hooks, once."""
    if "__new__" in vars(AbstractBasis):
        return
    AbstractBasis.__new__ = staticmethod(_new_basis)
    for kind, ours, arity in ((BilinearForm, forms.bilinear, 2), (LinearForm, forms.linear, 1)):
        _hook(kind, "assemble", ours, arity)
        _hook(kind, "coo_data", ours, arity)
    _hook(Functional, "elemental", forms.by_row, 1)
    _intercept(quadrature.get_quadrature, _quadrature)
    _intercept(helpers.sym_grad, _sym_grad)
    _intercept(helpers.d, _exterior_derivative)
    _intercept(helpers.trace, _trace)
    _intercept(helpers.cross, _cross)
