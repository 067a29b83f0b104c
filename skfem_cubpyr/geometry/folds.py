"""Find the curved cells whose Jacobian changes sign, or vanishes, anywhere inside.

In collapsed coordinates the Jacobian is a polynomial, and so a mean of its Bernstein coefficients.
Where those all lie close to one regular matrix, it is regular throughout. Elsewhere the box of
coordinates is halved, until that holds or a corner of a box has the wrong sign.
"""

from functools import cache
from itertools import product
from math import comb, prod

import numpy as np

from ..reference.matrices import determinants, inverses
from ..reference.shape import Shape
from ..topology.mesh_data import MeshData
from .cell_maps import Chunk, Points
from .patches import tensor

_HALVINGS = 7  # along each axis
_MOST_BOXES = 4096
_FLAT = 1e-9  # of the determinant at the cell's centre


def _counts(shape: Shape) -> list[int]:
    """Of the coefficients along each axis: a cube's axes have degree 2, and all others 1."""
    return [2 + (axis < shape.k > 1) for axis in range(shape.dim)]


@cache
def _samples(shape: Shape) -> tuple[Points, np.ndarray]:
    """Points off the apexes, and the matrix from values there to Bernstein's coefficients."""
    grids = [np.linspace(0, 0.75, n) for n in _counts(shape)]
    y = np.array(list(product(*grids[::-1]))).T[::-1].copy()
    for axis in range(shape.k, shape.dim):
        y[:axis] *= 1 - y[axis]
    tables = [
        [comb(len(z) - 1, i) * z**i * (1 - z) ** (len(z) - 1 - i) for i in range(len(z))]
        for z in grids
    ]
    return Points(shape, y), tensor([np.linalg.inv(np.transpose(table)) for table in tables])


def _halves(coefficients: np.ndarray, counts: list[int], axis: int) -> np.ndarray:
    """De Casteljau's rule along one axis: the lower halves of all boxes, then the upper ones."""
    n = counts[axis]
    lower = np.array([[comb(i, j) / 2**i for j in range(n)] for i in range(n)])
    lines = coefficients.reshape(-1, n, prod(counts[:axis]) * coefficients.shape[-1])
    halves = [(half @ lines).reshape(coefficients.shape) for half in (lower, lower[::-1, ::-1])]
    return np.concatenate(halves, axis=-1)


def _regular(coefficients: np.ndarray) -> np.ndarray:
    """A mask of the boxes in which J = J₀(I + E), with |E| ≤ M of a spectral radius below 1."""
    unit = np.eye(len(coefficients))[:, :, None]
    with np.errstate(all="ignore"):
        inverse = inverses(coefficients.mean(axis=2))[0]
        relative = np.einsum("rin,isqn->rsqn", inverse, coefficients)
        bound = abs(relative - unit[:, :, None]).max(axis=2)
        # The margin keeps a determinant that only touches zero from passing by rounding.
        return (inverses(0.999 * unit - bound)[0].sum(axis=1) > 0).all(axis=0)


def folded(data: MeshData, shape: Shape, columns: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """A mask among some cells, whose determinants at their centres are ``centre``."""
    points, to_coefficients = _samples(shape)
    counts = _counts(shape)
    corners = np.flatnonzero(tensor([np.arange(n) % (n - 1) == 0 for n in counts]))
    coefficients = to_coefficients @ Chunk(data, points, columns).jacobian
    found = np.zeros(len(columns), dtype=bool)
    owner = np.arange(len(columns))
    for step in range(_HALVINGS * shape.dim):
        least = (determinants(coefficients[:, :, corners]) / centre[owner]).min(axis=0)
        found[owner[~(least > _FLAT)]] = True
        doubtful = np.flatnonzero(~_regular(coefficients))
        if found.any() or not len(doubtful):
            break
        doubtful = doubtful[np.argsort(least[doubtful])[:_MOST_BOXES]]
        coefficients = _halves(coefficients[..., doubtful], counts, step % shape.dim)
        owner = np.tile(owner[doubtful], 2)
    return found
