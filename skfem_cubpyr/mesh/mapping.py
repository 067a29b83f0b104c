"""The host's ``Mapping`` interface, in the coordinates of the reference cells."""

import numpy as np
from skfem.mapping import Mapping

from .._runtime.errors import unsupported
from ..geometry.cell_maps import Chunk, Points
from ..geometry.locate import invert, refuse_outside
from ..reference.refdoms import REFDOMS
from ..topology.mesh_data import MeshData

_ON_FACETS = "a FacetBasis has global_coordinates(), dx and normals"


class MappingHybrid4D(Mapping):
    """The map of cells of one type at a time; ``X`` is ``(4, nq)`` or ``(4, ncells, nq)``."""

    G, detDG, normals = (unsupported(name, _ON_FACETS) for name in ("G", "detDG", "normals"))

    def __init__(self, data: MeshData) -> None:
        self._data = data

    def _chunk(self, X: np.ndarray, tind: np.ndarray | None) -> Chunk:
        cells = np.arange(len(self._data.cells)) if tind is None else np.asarray(tind)
        found = list(self._data.cells.split(cells))
        if len(found) != 1:
            raise ValueError(
                "Reference points belong to one type of cell: pass tind with cells of one type, "
                "or use basis.global_coordinates() and basis.dx, which cover all."
            )
        shape, _, columns = found[0]
        return Chunk(self._data, Points(shape, REFDOMS[shape].to_canonical(X)), columns)

    @staticmethod
    def _by_cell(chunk: Chunk, values: np.ndarray) -> np.ndarray:
        shape = (*values.shape[:-2], len(chunk.columns), chunk.nq)
        return np.array(np.broadcast_to(values.swapaxes(-1, -2), shape), order="C")

    def F(self, X: np.ndarray, tind: np.ndarray | None = None) -> np.ndarray:
        chunk = self._chunk(X, tind)
        return self._by_cell(chunk, chunk.x)

    def DF(self, X: np.ndarray, tind: np.ndarray | None = None) -> np.ndarray:
        chunk = self._chunk(X, tind)
        inverse_axes = np.linalg.inv(REFDOMS[chunk.shape].axes)
        return self._by_cell(chunk, np.einsum("ir...,rj->ij...", chunk.jacobian, inverse_axes))

    def invDF(self, X: np.ndarray, tind: np.ndarray | None = None) -> np.ndarray:
        chunk = self._chunk(X, tind)
        return self._by_cell(chunk, np.tensordot(REFDOMS[chunk.shape].axes, chunk.inverse, 1))

    def detDF(self, X: np.ndarray, tind: np.ndarray | None = None) -> np.ndarray:
        chunk = self._chunk(X, tind)
        return self._by_cell(chunk, chunk.det / np.linalg.det(REFDOMS[chunk.shape].axes))

    def invF(self, x: np.ndarray, tind: np.ndarray | None = None) -> np.ndarray:
        """Reference coordinates of points ``(4, ncells, nq)`` that lie in their cells."""
        chunk = self._chunk(np.zeros((4, 1)), tind)
        flat = x.reshape(4, -1)
        y, inside = invert(self._data, chunk.shape, chunk.columns.repeat(x.shape[2]), flat)
        refuse_outside(flat, ~inside)
        return REFDOMS[chunk.shape].from_canonical(y).reshape(x.shape)
