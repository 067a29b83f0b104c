"""Space-time counterparts of ``skfem.helpers``, for use inside forms.

The last axis is time, on scikit-fem's own 2D and 3D meshes too.
"""

from functools import reduce
from operator import add

import numpy as np
from skfem import DiscreteField
from skfem import helpers as _host

from .assembly.tracing import gradient_of
from .reference.matrices import det4, inv4

__all__ = ["curl_x", "det", "div_x", "dt", "grad_x", "inv", "laplace_x", "sym_grad_x"]


def _gradient(u: DiscreteField) -> np.ndarray:
    gradient = getattr(u, "grad", None)
    if gradient is None and np.asarray(u).dtype == object:
        return gradient_of(u)
    if gradient is not None and gradient.shape[-3] == 1:
        raise ValueError("A 1D mesh has no room for both space and time: use grad(u).")
    if gradient is None:
        raise ValueError(
            "This field has no space-time gradient. Differentiate the form's arguments, or fields "
            "from basis.interpolate, before indexing them or doing arithmetic: dt(u)[0]. "
            "Only an Evolution differentiates any expression."
        )
    return gradient


def _spatial(u: DiscreteField, helper: str) -> np.ndarray:
    gradient = _gradient(u)
    n = gradient.shape[-3] - 1
    if gradient.ndim != 4 or len(gradient) not in (n, n + 1):
        # On its own meshes, the host numbers the DOFs of shorter vectors wrongly.
        remedy = "ElementVector(element, 3)" if n == 3 else "ElementVector(element)"
        raise ValueError(
            f"{helper} needs a vector with a component for each axis of space, which is every "
            f"axis but the last: use {remedy}."
        )
    return gradient[:n, :n]


def dt(u: DiscreteField) -> np.ndarray:
    """∂u/∂t, with the shape of ``u``."""
    return _gradient(u)[..., -1, :, :]


def grad_x(u: DiscreteField) -> np.ndarray:
    """The spatial gradient; for a vector, entry ``[i, j]`` is ∂uᵢ/∂xⱼ."""
    return _gradient(u)[..., :-1, :, :]


def div_x(u: DiscreteField) -> np.ndarray:
    """The spatial divergence of a vector; a component in time is left out."""
    gradient = _spatial(u, "div_x")
    return reduce(add, (gradient[i, i] for i in range(len(gradient))))


def curl_x(u: DiscreteField) -> np.ndarray:
    """The spatial curl of a vector, which is a number if space has two dimensions."""
    gradient = _spatial(u, "curl_x")
    if len(gradient) == 1:
        raise ValueError(
            "curl_x needs two or three axes of space, and this mesh has one: use grad_x."
        )
    if len(gradient) == 2:
        return gradient[1, 0] - gradient[0, 1]
    return np.stack([gradient[j, i] - gradient[i, j] for i, j in ((1, 2), (2, 0), (0, 1))])


def sym_grad_x(u: DiscreteField) -> np.ndarray:
    """The symmetric part of a vector's spatial gradient."""
    gradient = _spatial(u, "sym_grad_x")
    return (gradient + gradient.swapaxes(0, 1)) / 2


def laplace_x(u: DiscreteField) -> np.ndarray:
    """The spatial Laplacian inside each cell, with the shape of ``u``."""
    n = _gradient(u).shape[-3] - 1
    hessian = getattr(u, "hess", None)
    if hessian is None and np.asarray(u).dtype == object:
        hessian = gradient_of(gradient_of(u))
    if hessian is None:
        raise ValueError(
            "This field has no second derivatives. Take it from basis.interpolate; on a mesh of "
            "scikit-fem, use an element that has them, such as ElementTriP2G."
        )
    return reduce(add, (hessian[..., i, i, :, :] for i in range(n)))


def _square(A: np.ndarray) -> np.ndarray:
    A = np.asanyarray(A) if np.asarray(A).dtype == object else np.asarray(A)
    if A.shape[:2] not in ((2, 2), (3, 3), (4, 4)):
        raise ValueError(f"A must have shape (n, n, ...) with n = 2, 3 or 4, not {A.shape}.")
    return A if A.dtype == object else A.astype(np.result_type(A, float), copy=False)


def det(A: np.ndarray) -> np.ndarray:
    """The determinants of ``A``, ``(n, n, ...)``. The host's gives zeros for n = 4."""
    return det4(_square(A)) if len(A) == 4 else _host.det(_square(A))


def inv(A: np.ndarray) -> np.ndarray:
    """The inverses of ``A``, ``(n, n, ...)``. The host's gives zeros for n = 4."""
    return inv4(_square(A)) if len(A) == 4 else _host.inv(_square(A))
