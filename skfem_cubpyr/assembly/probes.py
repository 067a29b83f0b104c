"""Evaluate functions at points whose cells and canonical coordinates are known."""

from collections.abc import Iterator
from math import prod

import numpy as np
from scipy.sparse import coo_matrix

from .._runtime.support import batches
from ..element.whitney import Whitney
from ..geometry.cell_maps import at_points
from .arguments import proxies
from .dofs import HybridDofs


def _entries(
    dofs: HybridDofs, cells: np.ndarray, y: np.ndarray
) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
    """An entry of the value, some points, and their DOFs and functions, a row for each."""
    (field,) = dofs.fields
    space, nodes = dofs.components[0][:2]
    for shape, where, columns in dofs.data.cells.split(cells):
        for part in batches(len(where), max(1, 100_000 // space.size(shape))):
            points = where[part]
            local = nodes.blocks[shape][:, columns[part]].T.astype(np.intp)
            if isinstance(space, Whitney):
                assert nodes.signs is not None
                chunk = at_points(dofs.data, shape, columns[part], y[:, points])
                units = np.eye(local.shape[1])[:, :, None] * nodes.signs[shape][:, columns[part]]
                entries = proxies(space.degree).reshape(prod(field.value_shape), -1)
                blades = chunk.physical(space, space.slots[: entries.shape[1]], units)[:, :, 0]
                for i, values in enumerate((entries @ blades).transpose(1, 2, 0)):
                    yield i, points, local, values
                continue
            values = space.tabulate(shape, y[:, points])[0]
            for i, component in enumerate(dofs.components):
                yield i, points, component.offset + component.stride * local, values


def values_at(dofs: HybridDofs, u: np.ndarray, cells: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Of a single field, ``(nentries, npoints)``."""
    out = np.empty((prod(dofs.fields[0].value_shape), len(cells)), dtype=np.result_type(u, float))
    for c, points, columns, values in _entries(dofs, cells, y):
        out[c, points] = (u[columns] * values).sum(axis=1)
    return out


def probe_matrix(dofs: HybridDofs, cells: np.ndarray, y: np.ndarray) -> coo_matrix:
    """`values_at` as a matrix, flattened component after component."""
    shape = (prod(dofs.fields[0].value_shape) * len(cells), dofs.N)
    found = [
        (values.ravel(), (c * len(cells) + points).repeat(values.shape[1]), columns.ravel())
        for c, points, columns, values in _entries(dofs, cells, y)
    ]
    if not found:
        return coo_matrix(shape)
    data, rows, columns = map(np.concatenate, zip(*found, strict=True))
    return coo_matrix((data, (rows, columns)), shape)
