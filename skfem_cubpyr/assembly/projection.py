"""The L2 projection."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy.sparse import csr_matrix, diags
from scipy.sparse.linalg import cg, spsolve
from skfem import BilinearForm, DiscreteField, LinearForm
from skfem.assembly.form.form import FormExtraParams
from skfem.helpers import dot, mul, prod

from .._runtime.checks import sample
from .._runtime.errors import ConvergenceError, UnsupportedError
from ..element.function_spaces import Space
from ..element.whitney import Whitney
from . import forms
from .assembler import Functions
from .dofs import HybridDofsView
from .tracing import Traced


def _trace(space: Space, u: DiscreteField, n: DiscreteField) -> np.ndarray:
    """The part of a field that its DOFs on a facet settle."""
    degree = space.degree if isinstance(space, Whitney) else 0
    if degree == 2:
        across = mul(u, n)
        return u - prod(across, n) + prod(n, across)
    if degree in (1, 3):
        normal = dot(u, n) * n
        return normal if degree == 3 else u - normal
    return u


def _sampled(given: object, x: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A user's value, which is checked once it is made of numbers."""
    if not isinstance(x, Traced):
        return sample(given, x, "The function", shape)
    value = given(x) if callable(given) else given
    if shape and isinstance(value, Iterable):
        return Traced(np.array([_sampled(part, x, shape[1:]) for part in value]))
    return np.broadcast_to(np.asarray(value, dtype=object), x.shape[1:])


def projected(
    functions: Functions, interp: Any, free: HybridDofsView, dtype: DTypeLike | None
) -> np.ndarray:
    """The L2 projection on the DOFs ``free``, of a function, a field or a tuple of them."""
    if functions.dofs.data.comm is not None:
        raise UnsupportedError("On a part, assemble the projection and use solve_distributed.")
    shapes = [field.value_shape for field in functions.dofs.fields]
    arrays = {}
    if not callable(interp):
        interp = interp if len(shapes) > 1 else (interp,)
        if len(interp) != len(shapes):
            raise ValueError(f"The element has {len(shapes)} fields; give a tuple of as many.")
        arrays = {f"f{i}": part for i, part in enumerate(interp) if np.ndim(part) > 1}

    def traces(fields: Sequence[DiscreteField], w: FormExtraParams) -> tuple[np.ndarray, ...]:
        if functions.domain.which is None:
            return tuple(fields)
        pairs = zip(functions.dofs.fields, fields, strict=True)
        return tuple(_trace(field.space, u, w.n) for field, u in pairs)

    def load(*args: DiscreteField) -> ArrayLike:
        *vs, w = args
        x = Traced(w.x) if isinstance(w.x, Traced) else np.asarray(w.x)
        parts = interp
        if callable(interp):
            parts = interp(x) if len(shapes) > 1 else (interp(x),)
        values = (
            w[f"f{i}"] if f"f{i}" in w else _sampled(part, x, shape)
            for i, (part, shape) in enumerate(zip(parts, shapes, strict=True))
        )
        products = (f * v for f, v in zip(values, traces(vs, w), strict=True))
        return sum(entries.reshape(-1, *x.shape[1:]).sum(axis=0) for entries in products)

    def products(*args: DiscreteField) -> ArrayLike:
        pairs = zip(args[:count], traces(args[count:-1], args[-1]), strict=True)
        return sum((u * v).reshape(-1, *u.shape[-2:]).sum(axis=0) for u, v in pairs)

    count = len(shapes)
    index = free.flatten()
    mass = forms.bilinear(BilinearForm(products), functions, functions, {})
    b = forms.linear(LinearForm(load, dtype=dtype or float), functions, arrays)
    u = np.zeros_like(b)
    u[index] = _solve_mass(mass[index][:, index], b[index])
    return u


def _solve_mass(mass: csr_matrix, b: np.ndarray) -> np.ndarray:
    """Conjugate gradients, since even a mass matrix fills in badly in 4D."""
    if not len(b):
        return b
    if len(b) < 1500:
        u = spsolve(mass.tocsc().astype(b.dtype), b)
    else:
        u = cg(mass, b, rtol=1e-15, maxiter=20_000, M=diags(1 / mass.diagonal()))[0]
    residual = np.linalg.norm(b - mass @ u) / (np.linalg.norm(b) or 1)
    if not residual < max(1e-10, 100 * np.finfo(b.dtype).eps):
        raise ConvergenceError(
            f"The projection stopped at a residual of {residual:.1e}: the rule is too weak "
            "for the element. Raise intorder.",
            float(residual),
            u,
        )
    return u
