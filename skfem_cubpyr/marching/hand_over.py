"""The start of a scalar field on a slab: from initial values, or from a field on another mesh."""

from collections.abc import Callable

import numpy as np

from .._dependence import at_time
from .._errors import ConvergenceError
from ..assembly.assembler import Functions, assemble_matrix
from ..element.slots import VALUE
from ..fields.snapshots import Snapshot, trace_of
from ..fields.transfer import Transfer
from ..geometry.cell_maps import Chunk
from ..geometry.quadrature_domains import cell_domain, collapsed, side_domain
from ..inputs.initial import Start
from ..linalg.krylov import norm_weights
from ..linalg.shared import SharedDofs
from ..topology.mesh_data import MeshData

# Of points ``(4, nq, nc)``, their mesh and their cells in it.
Density = Callable[[np.ndarray, MeshData, np.ndarray], np.ndarray]
_TOLERANCE, _MOST_ITERATIONS = 1e-12, 500


def _conserving(
    transfer: Transfer, shared: SharedDofs, sides: np.ndarray | None, density: Density, t: float
) -> np.ndarray:
    """The function with the transfer's ∫ density · u · v, by conjugate gradients."""
    dofs, data = shared.dofs, shared.data
    rule = collapsed(2 * dofs.degree + 2)
    on = Functions(
        cell_domain(data, rule) if sides is None else side_domain(data, rule, sides), dofs
    )

    def mass(rows: np.ndarray, chunk: Chunk) -> dict:
        return {((0, VALUE), (0, VALUE)): density(at_time(chunk.x[:3], t), data, chunk.cells)}

    M = assemble_matrix(on, on, mass)
    load = transfer.load(
        lambda x, cells: density(at_time(x, t), transfer.new.data, cells), np.asarray
    )
    jacobi = norm_weights(shared.whole(M.diagonal())) ** 2
    u = transfer.nodal.copy()
    goal = _TOLERANCE**2 * shared.total(jacobi * shared.whole(load) ** 2)
    r = shared.whole(load - M @ u)
    direction, square = jacobi * r, shared.total(jacobi * r**2)
    for _ in range(_MOST_ITERATIONS):
        if square <= goal:
            return u
        image = shared.whole(M @ direction)
        length = square / shared.total(direction * image)
        u += length * direction
        r -= length * image
        before, square = square, shared.total(jacobi * r**2)
        direction = jacobi * r + square / before * direction
    left = _TOLERANCE * float(np.sqrt(square / goal))
    raise ConvergenceError(
        f"The values at t = {t:.6g} could not be handed over to the next mesh: the relative "
        f"residual is {left:.2e}. Check that the coefficient of the time derivative is positive.",
        left,
        u,
    )


def start_of(
    initial: Start, shared: SharedDofs, sides: np.ndarray | None, t: float, density: Density | None
) -> tuple[np.ndarray, np.ndarray]:
    """A mask of the nodes on some sides of a slab, or on a 3D mesh, and their values at the time t.

    A snapshot keeps its integral under the ``density``, if there is one.
    """
    dofs = shared.dofs
    trace = trace_of(dofs, sides)
    reached, values = np.zeros(dofs.N, dtype=np.int32), np.zeros(dofs.N)
    for shape, block in trace.nodes.items():
        reached[block] = 1
        if not isinstance(initial, Snapshot):
            x = at_time(dofs.doflocs[:3, block], t)
            values[block] = initial.at(x, trace.data, trace.data.cells.numbers(shape))
    if isinstance(initial, Snapshot):
        transfer = Transfer(initial, trace, shared.comm)
        values = transfer.nodal = shared.agreed(reached, transfer.nodal)[1]
        if density is not None and not transfer.exact:
            values = _conserving(transfer, shared, sides, density, t)
    reached, values = shared.agreed(reached, values)
    return reached > 0, values
