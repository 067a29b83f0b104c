"""The hooks into scikit-fem, which has no registry. Each acts on this package's objects alone."""

from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from types import FunctionType
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_matrix
from skfem import (
    BilinearForm,
    CellBasis,
    Element,
    FacetBasis,
    Functional,
    InteriorFacetBasis,
    LinearForm,
    quadrature,
)
from skfem.assembly.basis import AbstractBasis
from skfem.assembly.form.coo_data import COOData

from .assembly import forms
from .assembly.basis import HybridBasis, functions_of
from .assembly.cell_basis import HybridCellBasis
from .assembly.facet_basis import HybridFacetBasis, HybridInteriorFacetBasis
from .assembly.form_reader import NotLinearError
from .assembly.parameters import Parameter
from .mesh.hybrid import MeshHybrid4D
from .quadrature.symmetric import reference_rule
from .reference.refdoms import Ref4D

_Assembled: TypeAlias = np.ndarray | csr_matrix
_Rule = tuple[np.ndarray, np.ndarray]
_BASES = {
    CellBasis: HybridCellBasis,
    FacetBasis: HybridFacetBasis,
    InteriorFacetBasis: HybridInteriorFacetBasis,
}


def _new_basis(cls: type, mesh: object = None, *args: object, **kwargs: object) -> AbstractBasis:
    if isinstance(mesh, MeshHybrid4D) and not issubclass(cls, HybridBasis):
        if cls not in _BASES:
            raise TypeError(f"{cls.__name__} does not know 4D meshes; use Basis or FacetBasis.")
        cls = _BASES[cls]
    return object.__new__(cls)


def _as_coo(result: np.ndarray | csr_matrix) -> COOData:
    if isinstance(result, np.ndarray):
        return COOData(np.arange(len(result))[None], result, result.shape, None)
    coo = result.tocoo(copy=False)
    return COOData(np.array([coo.row, coo.col]), coo.data, coo.shape, None)


def _hook(
    kind: type,
    name: str,
    ours: Callable[..., _Assembled],
    arity: int,
    wrap: Callable[[_Assembled], COOData] | None = None,
) -> None:
    """Send a form's method to ``ours`` for our bases; the host's loop takes all that it cannot."""
    host = getattr(kind, name)

    @wraps(host)
    def method(
        form: object, *args: AbstractBasis, **given: AbstractBasis | Parameter
    ) -> _Assembled | COOData:
        bases = [*args, *(given[key] for key in ("ubasis", "vbasis") if key in given)]
        bases = [basis for basis in bases if basis is not None]
        plain = all(
            getattr(type(form), key) is getattr(kind, key) for key in ("_assemble", "_kernel")
        )
        hybrid = [basis for basis in bases if isinstance(basis, HybridBasis)]
        if plain and 0 < len(hybrid) == len(bases) <= arity:
            fields = {key: value for key, value in given.items() if key not in ("ubasis", "vbasis")}
            with suppress(NotLinearError):
                arguments = [functions_of(basis) for basis in (hybrid * arity)[:arity]]
                result = ours(form, *arguments, fields)
                return wrap(result) if wrap else result
        return host(form, *args, **given)

    setattr(kind, name, method)


def _hook_quadrature() -> None:
    """Change the function in place, so that a name imported before this package sees it too."""
    function: FunctionType = quadrature.get_quadrature
    host = FunctionType(function.__code__, function.__globals__)

    def choose(refdom_or_elem: Element, norder: int) -> _Rule:
        refdom = getattr(refdom_or_elem, "refdom", refdom_or_elem)
        ours = isinstance(refdom, type) and issubclass(refdom, Ref4D)
        return (reference_rule if ours else host)(refdom_or_elem, norder)

    def get_quadrature(
        refdom_or_elem: Element, norder: int, *, _choose: Callable[[Element, int], _Rule] = choose
    ) -> _Rule:
        return _choose(refdom_or_elem, norder)

    function.__code__ = get_quadrature.__code__
    function.__kwdefaults__ = {"_choose": choose}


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
