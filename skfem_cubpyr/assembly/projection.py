"""The L2 projection."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy.sparse import csr_matrix, diags
from scipy.sparse.linalg import cg, spsolve
from skfem import BilinearForm, DiscreteField, LinearForm
from skfem.helpers import inner

from .._support import ConvergenceError, UnsupportedError, sample
from . import forms
from .assembler import Functions
from .dofs import HybridDofsView


def projected(
    functions: Functions, interp: Any, free: HybridDofsView, dtype: DTypeLike | None
) -> np.ndarray:
    """The L2 projection on the DOFs ``free``, of a function, a field or a tuple of them."""
    if functions.dofs.data.comm is not None:
        raise UnsupportedError("On a part, assemble the projection and use solve_distributed.")
    shapes = [field.shape for field in functions.dofs.fields]
    arrays = {}
    if not callable(interp):
        interp = interp if len(shapes) > 1 else (interp,)
        if len(interp) != len(shapes):
            raise ValueError(f"The element has {len(shapes)} fields; give a tuple of as many.")
        arrays = {f"f{i}": part for i, part in enumerate(interp) if np.ndim(part) > 1}

    def load(*args: DiscreteField) -> ArrayLike:
        *vs, w = args
        x = np.asarray(w.x)
        parts = interp
        if callable(interp):
            parts = interp(x) if len(shapes) > 1 else (interp(x),)
        values = (
            np.asarray(w[f"f{i}"]) if f"f{i}" in w else sample(part, x, "The function", shape)
            for i, (part, shape) in enumerate(zip(parts, shapes, strict=True))
        )
        return sum(
            (f * v).reshape(-1, *x.shape[1:]).sum(axis=0) for f, v in zip(values, vs, strict=True)
        )

    count = len(shapes)
    index = free.flatten()
    mass = forms.bilinear(
        BilinearForm(lambda *a: inner(a[:count], a[count:-1])), functions, functions, {}
    )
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
