"""Solve a system that is assembled part by part, through PETSc."""

import sys
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_matrix, spmatrix

from .._mpi import Communicator, Sharing, scrambled, together
from .._support import need, progress
from ..assembly.basis import HybridBasis
from ..assembly.dofs import HybridDofs
from ..meshing.partition import node_labels
from ..topology.mesh_data import Part
from .linear import DofSet, Options, Result, dof_indices
from .multigrid import by_time
from .system import System

if TYPE_CHECKING:
    from petsc4py.PETSc import Mat, Vec


def petsc() -> ModuleType:
    """PETSc, started with the options of the command line."""
    need("petsc4py", "clusters").init(sys.argv)
    return need("petsc4py.PETSc", "clusters")


def dof_labels(dofs: HybridDofs, part: Part) -> np.ndarray:
    """128 bits for each DOF, which are the same on all ranks that hold it."""
    labels = np.empty((2, dofs.N), dtype=np.uint64)
    for field in dofs.fields:
        space, nodes = dofs.components[field.components.start][:2]
        scalar = node_labels(dofs.data, part.labels, nodes, space)
        for c in range(len(dofs.components))[field.components]:
            labels[:, dofs.components[c].dofs] = scrambled(scalar + np.uint64(c))
    return labels


def _matrix(
    PETSc: ModuleType,
    sharing: Sharing,
    A: csr_matrix,
    index: np.ndarray,
    owner: np.ndarray,
    numbers: np.ndarray,
) -> "Mat":
    """The sum of all ranks' ``A``, whose row i is the local DOF ``index[i]``."""
    comm = sharing.comm
    owners = owner[index].astype(np.int32)
    mine = index[owners == comm.rank]
    lengths = np.diff(A.indptr)
    at_home = np.append(
        0, (owners[A.indices] == owners.repeat(lengths)).cumsum(dtype=A.indptr.dtype)
    )
    inside = np.diff(at_home[A.indptr])
    total = comm.allreduce(len(mine))
    bounds = []
    for counts, most in ((inside, len(mine)), (lengths - inside, total - len(mine))):
        spread = np.zeros(len(owner), dtype=np.int64)
        spread[index] = counts
        bounds.append(np.minimum(sharing.combine(spread, np.add)[mine], most).astype(PETSc.IntType))
    # A rank without rows must preallocate both blocks too, or PETSc's assembly waits for ever.
    nnz = bounds if len(mine) else (0, 0)
    matrix = PETSc.Mat().createAIJ(((len(mine), total),) * 2, nnz=nnz, comm=comm)
    rows = numbers[index].astype(PETSc.IntType)
    matrix.setValuesIJV(
        A.indptr.astype(PETSc.IntType), rows[A.indices], A.data, addv=True, rowmap=rows
    )
    matrix.assemble()
    return matrix


def _run(
    PETSc: ModuleType, comm: Communicator, matrix: "Mat", b: "Vec", options: Options
) -> tuple["Vec", int, float, int]:
    """The solution, the iterations, the true relative residual and PETSc's reason for stopping."""
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(matrix)
    ksp.setType("gmres")
    ksp.setGMRESRestart(60)
    ksp.getPC().setType("asm")  # with PETSc's default of ILU(0) on each rank
    if not PETSc.Options().hasName("ksp_type"):
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
    ksp.setTolerances(rtol=options.tol, atol=0, max_it=options.maxiter)
    x = b.duplicate()
    r = b.duplicate()
    size = b.norm()
    with progress("solving", -np.log10(options.tol), comm.rank == 0) as report:
        ksp.setMonitor(
            lambda _, i, norm: report(-np.log10(max(norm / size, 1e-300)), f"iteration {i}")
        )
        ksp.setFromOptions()
        ksp.solve(b, x)
    matrix.mult(x, r)
    r.axpy(-1, b)
    outcome = x, ksp.getIterationNumber(), r.norm() / size, ksp.getConvergedReason()
    if outcome[3] > 0 and not outcome[2] <= max(1e3 * ksp.getTolerances()[0], 1e-12):
        outcome = (*outcome[:3], PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN)
    ksp.destroy()
    return outcome


def solve_parts(system: System, part: Part, options: Options) -> Result:
    """Number the free DOFs over all ranks, each rank's by time, and solve."""
    PETSc = petsc()
    dofs = system.dofs
    comm = part.comm
    sharing = Sharing(comm, dof_labels(dofs, part))
    owner = sharing.combine(np.full(dofs.N, comm.rank), np.minimum)
    ndofs = comm.allreduce(int((owner == comm.rank).sum()))
    fixed = sharing.combine(system.fixed, np.maximum)
    shares = np.where((system.fixed == fixed) & (fixed > 0), system.shares, 0.0)
    u = sharing.combine(shares * system.values, np.add) / np.maximum(
        sharing.combine(shares, np.add), 1
    )
    mine = np.flatnonzero((fixed == 0) & (owner == comm.rank))
    mine = mine[by_time(dofs.doflocs[:, mine])] if len(mine) else mine
    numbers = np.full(dofs.N, -1)
    numbers[mine] = (comm.exscan(len(mine)) or 0) + np.arange(len(mine))
    numbers = sharing.combine(numbers, np.maximum)
    # Scaling to a unit diagonal makes PETSc's norms independent of the unknowns' units.
    diagonal = abs(sharing.combine(system.matrix.diagonal(), np.add))
    scale = np.where(diagonal > 0, diagonal, 1) ** -0.5
    rhs = scale * sharing.combine(system.load - system.matrix @ u, np.add)
    if not comm.allreduce(int(rhs[mine].any())):
        return Result(u, 0, 0.0, ndofs)
    index = np.argsort(numbers)[np.count_nonzero(numbers < 0) :]
    A = system.matrix[index][:, index]
    A.sort_indices()
    A.data *= scale[index].repeat(np.diff(A.indptr)) * scale[index][A.indices]
    matrix = _matrix(PETSc, sharing, A, index, owner, numbers)
    del A
    b = matrix.createVecLeft()
    b.setArray(rhs[mine])
    x, iterations, residual, reason = _run(PETSc, comm, matrix, b, options)
    matrix.destroy()
    solved = np.zeros(dofs.N)
    solved[mine] = x.getArray().real
    u += scale * sharing.combine(solved, np.add)
    names = {
        code: name
        for name, code in vars(PETSc.KSP.ConvergedReason).items()
        if isinstance(code, int)
    }
    return Result(u, iterations, residual, ndofs).converged(
        reason > 0, f"PETSc: {names.get(reason)}"
    )


def solve_distributed(
    basis: HybridBasis,
    A: spmatrix,
    b: np.ndarray,
    x: np.ndarray | None = None,
    D: DofSet | None = None,
    *,
    tol: float = 1e-8,
    maxiter: int = 2000,
) -> np.ndarray:
    """Solve a form that each rank assembled on its part; every rank must call this.

    ``x`` and ``D`` are the Dirichlet values and DOFs, as in ``skfem.condense``. All arguments and
    the result are numbered like the rank's own ``basis``.
    """
    part = basis.dofs.data.part if isinstance(basis, HybridBasis) else None
    if part is None:
        raise TypeError(
            "basis must be a Basis on mesh.distribute(); on a whole mesh, use skfem.solve."
        )
    with together(part.comm):
        options = Options.checked(tol, maxiter)
        A = csr_matrix(A)
        b = basis.dofs.checked(b, "b")
        x = basis.zeros() if x is None else basis.dofs.checked(x, "x")
        if A.shape != (basis.N, basis.N):
            raise ValueError(
                f"A has shape {A.shape}, but the basis has {basis.N} DOFs; do not condense it."
            )
        if not all(c.space.continuous for c in basis.dofs.components):
            raise ValueError(
                "Parts are coupled through shared DOFs, so the element must be continuous."
            )
        if not all(np.isrealobj(array) and np.isfinite(array).all() for array in (A.data, b, x)):
            raise ValueError("A, b and x must be real and finite.")
        fixed = np.zeros(basis.N, dtype=np.int32)
        fixed[dof_indices(() if D is None else D)] = 1
    return solve_parts(
        System(basis.dofs, A.astype(float, copy=False), b, fixed, x.astype(float)), part, options
    ).u
