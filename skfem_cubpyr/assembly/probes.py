"""Evaluate functions at points whose cells and canonical coordinates are known."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_matrix

from .._support import batches
from .dofs import HybridDofs


def _entries(
    dofs: HybridDofs, cells: np.ndarray, y: np.ndarray
) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
    """A component, some points, and their DOFs and basis functions ``(npoints, nfunctions)``."""
    for shape, where, columns in dofs.data.cells.split(cells):
        for field in dofs.fields:
            space, nodes = dofs.components[field.components.start][:2]
            for part in batches(len(where), max(1, 100_000 // space.size(shape))):
                values = space.tabulate(shape, y[:, where[part]])[0]
                local = nodes.blocks[shape][:, columns[part]].T.astype(np.intp)
                for c in range(len(dofs.components))[field.components]:
                    yield (
                        c,
                        where[part],
                        dofs.components[c].offset + dofs.components[c].stride * local,
                        values,
                    )


def values_at(dofs: HybridDofs, u: np.ndarray, cells: np.ndarray, y: np.ndarray) -> np.ndarray:
    """``(ncomponents, npoints)``."""
    out = np.empty((len(dofs.components), len(cells)), dtype=np.result_type(u, float))
    for c, points, columns, values in _entries(dofs, cells, y):
        out[c, points] = (u[columns] * values).sum(axis=1)
    return out


def probe_matrix(dofs: HybridDofs, cells: np.ndarray, y: np.ndarray) -> coo_matrix:
    """`values_at` as a matrix, flattened component after component."""
    shape = (len(dofs.components) * len(cells), dofs.N)
    found = [
        (values.ravel(), (c * len(cells) + points).repeat(values.shape[1]), columns.ravel())
        for c, points, columns, values in _entries(dofs, cells, y)
    ]
    if not found:
        return coo_matrix(shape)
    data, rows, columns = map(np.concatenate, zip(*found, strict=True))
    return coo_matrix((data, (rows, columns)), shape)
