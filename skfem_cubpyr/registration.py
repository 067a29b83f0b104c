"""The hooks into scikit-fem, which has no registry. Each acts on this package's objects alone."""

from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from types import FunctionType
from typing import Any

import numpy as np
from skfem import (
    BilinearForm,
    CellBasis,
    FacetBasis,
    Functional,
    InteriorFacetBasis,
    LinearForm,
    quadrature,
)
from skfem.assembly.basis import AbstractBasis
from skfem.assembly.form.coo_data import COOData

from .assembly import forms
from .assembly.basis import HybridBasis
from .assembly.cell_basis import HybridCellBasis
from .assembly.facet_basis import HybridFacetBasis, HybridInteriorFacetBasis
from .assembly.form_reader import NotLinearError
from .mesh.hybrid import MeshHybrid4D
from .quadrature.symmetric import reference_rule
from .reference.refdoms import Ref4D

_BASES = {
    CellBasis: HybridCellBasis,
    FacetBasis: HybridFacetBasis,
    InteriorFacetBasis: HybridInteriorFacetBasis,
}


def _new_basis(cls: type, mesh: Any = None, *args: Any, **kwargs: Any) -> Any:
    if isinstance(mesh, MeshHybrid4D) and not issubclass(cls, HybridBasis):
        if cls not in _BASES:
            raise TypeError(f"{cls.__name__} does not know 4D meshes; use Basis or FacetBasis.")
        cls = _BASES[cls]
    return object.__new__(cls)


def _as_coo(result: Any) -> COOData:
    if result.ndim == 1:
        return COOData(np.arange(len(result))[None], result, result.shape, None)
    coo = result.tocoo(copy=False)
    return COOData(np.array([coo.row, coo.col]), coo.data, coo.shape, None)


def _hook(kind: type, name: str, ours: Callable[..., Any], arity: int, wrap: Any = None) -> None:
    """Send a form's method to ``ours`` for our bases; the host's loop takes all that it cannot."""
    host = getattr(kind, name)

    @wraps(host)
    def method(form: Any, *args: Any, **given: Any) -> Any:
        bases = [*args, *(given[key] for key in ("ubasis", "vbasis") if key in given)]
        bases = [basis for basis in bases if basis is not None]
        plain = all(
            getattr(type(form), key) is getattr(kind, key) for key in ("_assemble", "_kernel")
        )
        if plain and 0 < len(bases) <= arity and all(isinstance(b, HybridBasis) for b in bases):
            fields = {key: value for key, value in given.items() if key not in ("ubasis", "vbasis")}
            with suppress(NotLinearError):
                result = ours(form, *(bases * arity)[:arity], fields)
                return wrap(result) if wrap else result
        return host(form, *args, **given)

    setattr(kind, name, method)


def _hook_quadrature() -> None:
    """Change the function in place, so that a name imported before this package sees it too."""
    function: Any = quadrature.get_quadrature
    host = FunctionType(function.__code__, function.__globals__)

    def choose(refdom_or_elem: Any, norder: int) -> Any:
        refdom = getattr(refdom_or_elem, "refdom", refdom_or_elem)
        ours = isinstance(refdom, type) and issubclass(refdom, Ref4D)
        return (reference_rule if ours else host)(refdom_or_elem, norder)

    def get_quadrature(refdom_or_elem: Any, norder: int, *, _choose: Any = None) -> Any:
        return _choose(refdom_or_elem, norder)

    function.__code__, function.__kwdefaults__ = get_quadrature.__code__, {"_choose": choose}


def register() -> None:
    """Install the hooks, once."""
    if "__new__" in vars(AbstractBasis):
        return
    AbstractBasis.__new__ = staticmethod(_new_basis)
    for kind, ours, arity in ((BilinearForm, forms.bilinear, 2), (LinearForm, forms.linear, 1)):
        _hook(kind, "assemble", ours, arity)
        _hook(kind, "coo_data", ours, arity, _as_coo)
    _hook(Functional, "elemental", forms.by_row, 1)
    _hook_quadrature()
