"""Space-time counterparts of ``skfem.helpers``, for use inside forms."""

import numpy as np
from skfem import DiscreteField
from skfem import helpers as _host

from .reference.matrices import det4, inv4

__all__ = ["curl_x", "det", "div_x", "dt", "grad_x", "inv", "laplace_x", "sym_grad_x"]


def _gradient(u: DiscreteField) -> np.ndarray:
    gradient = getattr(u, "grad", None)
    if gradient is None or gradient.shape[-3] != 4:
        raise ValueError(
            "This field has no space-time gradient. Differentiate the form's arguments, or fields "
            "from basis.interpolate, before indexing them or doing arithmetic: dt(u)[0]."
        )
    return gradient


def _spatial(u: DiscreteField, helper: str) -> np.ndarray:
    gradient = _gradient(u)
    if gradient.ndim != 4 or len(gradient) not in (3, 4):
        raise ValueError(
            f"{helper} needs a vector of three components: use ElementVector(element, 3)."
        )
    return gradient[:3, :3]


def dt(u: DiscreteField) -> np.ndarray:
    """∂u/∂t, with the shape of ``u``."""
    return _gradient(u)[..., 3, :, :]


def grad_x(u: DiscreteField) -> np.ndarray:
    """The spatial gradient; for a vector, entry ``[i, j]`` is ∂uᵢ/∂xⱼ."""
    return _gradient(u)[..., :3, :, :]


def div_x(u: DiscreteField) -> np.ndarray:
    """The spatial divergence of a vector of three components, or of the first three of four."""
    gradient = _spatial(u, "div_x")
    return gradient[0, 0] + gradient[1, 1] + gradient[2, 2]


def curl_x(u: DiscreteField) -> np.ndarray:
    """The spatial curl of a vector of three components, or of the first three of four."""
    gradient = _spatial(u, "curl_x")
    return np.stack([gradient[j, i] - gradient[i, j] for i, j in ((1, 2), (2, 0), (0, 1))])


def sym_grad_x(u: DiscreteField) -> np.ndarray:
    """The symmetric part of a vector's spatial gradient, 3×3."""
    gradient = _spatial(u, "sym_grad_x")
    return (gradient + gradient.swapaxes(0, 1)) / 2


def laplace_x(u: DiscreteField) -> np.ndarray:
    """The spatial Laplacian inside each cell, with the shape of ``u``."""
    _gradient(u)
    if u.hess is None:
        raise ValueError("This field has no second derivatives; take it from basis.interpolate.")
    return u.hess[..., 0, 0, :, :] + u.hess[..., 1, 1, :, :] + u.hess[..., 2, 2, :, :]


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
    return inv4(_square(A))[0] if len(A) == 4 else _host.inv(_square(A))
