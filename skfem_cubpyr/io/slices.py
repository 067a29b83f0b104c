"""The 3D mesh and the values of a solution at one time."""

import numpy as np
from skfem import MeshTet

from ..assembly.basis import HybridBasis
from ..assembly.probes import values_at
from ..geometry.slicing import Slice, slice_at


def checked_basis(basis: object) -> HybridBasis:
    """A basis of one scalar, vector or tensor field."""
    if not isinstance(basis, HybridBasis):
        raise TypeError(f"basis must be a Basis on a 4D mesh, not a {type(basis).__name__}.")
    if len(basis.dofs.fields) > 1:
        raise ValueError("A composite has several fields: pass each part of basis.split(u).")
    return basis


def values_on(basis: HybridBasis, piece: Slice, u: np.ndarray) -> np.ndarray:
    """``(*field's shape, nvertices)``."""
    values = values_at(basis.dofs, u, *piece.at_vertices())
    return values.reshape(*basis.dofs.fields[0].value_shape, piece.p.shape[1])


def time_slice(basis: HybridBasis, u: np.ndarray, t: float) -> tuple[MeshTet, np.ndarray]:
    """The domain at the time ``t`` as a ``skfem.MeshTet``, and ``u`` at its vertices.

    On a layer of vertices the slice is the limit from earlier times, except at the start. A
    vector's values have the shape ``(ncomponents, nvertices)``.

    >>> from skfem import Basis
    >>> from skfem_cubpyr import ElementHybrid4D, MeshHybrid4D
    >>> basis = Basis(MeshHybrid4D(), ElementHybrid4D(1))
    >>> time_slice(basis, basis.doflocs[3], 0.25)[1].round(12)[:3]
    array([0.25, 0.25, 0.25])
    """
    basis = checked_basis(basis)
    u = basis.dofs.checked(u, "u")
    if basis.dofs.data.comm is not None:
        raise ValueError("A part is sliced by save_time_series, or probed by solution(points).")
    data = basis.dofs.data
    piece = slice_at(data, float(t), data.span(), not basis.dofs.components[0].space.continuous)
    if not len(piece.cells):
        raise ValueError(f"The mesh has no cells at t = {t}: it has a gap in time there.")
    return MeshTet(piece.p, np.ascontiguousarray(piece.t)), values_on(basis, piece, u)
