"""PETSc's matrices and solvers, for systems that are assembled part by part."""

import sys
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_matrix, diags, identity

from .._runtime.mpi import Communicator, gathered, summed
from .._runtime.progress import progress
from .._runtime.support import need
from ..topology.nodes import by_time
from .coarsening import Nodes, coarsen_in_space
from .direct import DIRECT_SIZE
from .krylov import Linear, norm_weights
from .linear import Options, Result
from .shared import SharedDofs

if TYPE_CHECKING:
    from petsc4py.PETSc import KSP, Mat, Vec

_TRIAL = 40  # iterations of block Jacobi, before coarse levels are set up
# PETSc's options for each kind of cycle, unless the user has set them.
_DEFAULTS: dict[str, dict[str, object]] = {
    "gamg": {
        "pc_gamg_threshold": 0.02,
        "pc_gamg_coarse_eq_limit": 500,
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
    },
    "asm": {"sub_pc_type": "lu"},
    "sor": {},
}


def petsc(comm: Communicator) -> ModuleType:
    """PETSc, started on these ranks with the options of the command line, unless it has been."""
    need("petsc4py", "clusters").init(sys.argv, comm=comm)
    return need("petsc4py.PETSc", "clusters")


def _summed_matrix(shared: SharedDofs, A: csr_matrix, mine: np.ndarray) -> "Mat":
    """The sum of all ranks' ``A``, with this rank's rows and columns ``mine`` of it."""
    comm = shared.comm
    assert comm is not None
    PETSc = petsc(comm)
    counts = gathered(comm, len(mine))
    PETSc.garbage_cleanup(comm)  # the matrices of earlier slabs, which all ranks must free together
    numbers = np.full(A.shape[0], -1)
    numbers[mine] = sum(counts[: comm.rank]) + np.arange(len(mine))
    numbers = shared.whole(numbers, np.maximum)
    index = np.argsort(numbers)[np.count_nonzero(numbers < 0) :]
    A = A[index][:, index]
    A.sort_indices()
    owners = shared.owners[index].astype(np.int32)
    lengths = np.diff(A.indptr)
    at_home = (owners[A.indices] == owners.repeat(lengths)).cumsum(dtype=A.indptr.dtype)
    inside = np.diff(np.append(0, at_home)[A.indptr])
    bounds = []
    for entries, most in ((inside, len(mine)), (lengths - inside, sum(counts) - len(mine))):
        spread = np.zeros(len(numbers), dtype=np.int64)
        spread[index] = entries
        bounds.append(np.minimum(shared.whole(spread)[mine], most).astype(PETSc.IntType))
    rows = numbers[index].astype(PETSc.IntType)
    arrays = A.indptr.astype(PETSc.IntType), rows[A.indices], A.data
    gathered(comm, None)
    # A rank without rows must preallocate both blocks too, or PETSc's assembly waits for ever.
    nnz = bounds if len(mine) else (0, 0)
    matrix = PETSc.Mat().createAIJ(((len(mine), sum(counts)),) * 2, nnz=nnz, comm=comm)
    matrix.setValuesIJV(*arrays, addv=True, rowmap=rows)
    matrix.assemble()
    return matrix


def _vector(matrix: "Mat", values: np.ndarray) -> "Vec":
    vector = matrix.createVecLeft()
    vector.setArray(values)
    return vector


def cycle_of(shared: SharedDofs, A: csr_matrix, mine: np.ndarray, kind: str) -> Linear:
    """For a definite matrix of space: one cycle of "gamg" or "sor", or "asm" with exact parts."""
    comm = shared.comm
    assert comm is not None
    PETSc = petsc(comm)
    matrix = _summed_matrix(shared, A, mine)
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.getPC().setType(kind)
    options = PETSc.Options()
    defaults = _DEFAULTS[kind]
    ours = [name for name in defaults if not options.hasName(name)]
    for name in ours:
        options[name] = defaults[name]
    ksp.setFromOptions()
    ksp.setUp()
    ksp.setUpOnBlocks()
    for name in ours:
        options.delValue(name)
    b, x = matrix.createVecs()

    def cycle(r: np.ndarray) -> np.ndarray:
        gathered(comm, None)
        b.setArray(r)
        ksp.solve(b, x)
        return x.getArray().real.copy()

    return cycle


def _interpolations(
    comm: Communicator, matrix: "Mat", x: np.ndarray, smooth: np.ndarray
) -> list[tuple["Mat", "Mat"]]:
    """Each level's interpolation and matrix. Each rank coarsens its own rows, in space alone.

    ``smooth`` is the vector that stands for a constant.
    """
    PETSc = petsc(comm)
    levels = []
    nodes = Nodes(x, np.arange(len(smooth))[:, None])
    while matrix.getSize()[0] > DIRECT_SIZE:
        indptr, indices, values = matrix.getDiagonalBlock().getValuesCSR()
        block = csr_matrix((values.real, indices, indptr), (len(smooth),) * 2)
        block = csr_matrix(diags(smooth) @ block @ diags(smooth)) if len(smooth) else block
        transfer = None
        if len(smooth) > 8 and block.diagonal().all():
            transfer = coarsen_in_space(block, nodes, block.diagonal())
        P, nodes = transfer or (identity(len(smooth), format="csr"), nodes)
        counts = gathered(comm, P.shape[1])
        if sum(counts) > 0.8 * matrix.getSize()[0]:
            break
        P.sort_indices()
        arrays = (
            P.indptr.astype(PETSc.IntType),
            (P.indices + sum(counts[: comm.rank])).astype(PETSc.IntType),
            P.data * smooth.repeat(np.diff(P.indptr)),
        )
        size = (len(smooth), None), (P.shape[1], None)
        interpolation = PETSc.Mat().createAIJ(size, csr=arrays, comm=comm)
        matrix = matrix.ptap(interpolation)
        levels.append((interpolation, matrix))
        smooth = np.ones(P.shape[1])
    return levels


class PetscSystem:
    """The ``free`` rows and columns of the sum of all ranks' matrices on 4D DOFs."""

    def __init__(self, shared: SharedDofs, A: csr_matrix, free: np.ndarray) -> None:
        assert shared.comm is not None
        self.shared, self.comm = shared, shared.comm
        self.PETSc = petsc(shared.comm)
        mine = np.flatnonzero(free & shared.mine)
        self.mine = mine[by_time(shared.dofs.doflocs[:, mine])]
        # Scaling to a unit diagonal makes PETSc's norms independent of the unknowns' units.
        self.scale = norm_weights(shared.whole(A.diagonal())[self.mine])
        self.matrix = _summed_matrix(shared, A, self.mine)
        scale = _vector(self.matrix, self.scale)
        self.matrix.diagonalScale(scale, scale)
        chosen = any(map(self.PETSc.Options().hasName, ("pc_type", "ksp_type")))
        self.on_trial = len(shared.dofs.components) == 1 and not chosen
        # An overlap costs more to set up than it saves in a short solve.
        self.ksp = self._krylov("gmres", "bjacobi" if self.on_trial else "asm")

    def _krylov(self, kind: str, preconditioner: str) -> "KSP":
        """Schwarz's methods have PETSc's default of ILU(0) on each rank."""
        ksp = self.PETSc.KSP().create(self.comm)
        ksp.setOperators(self.matrix)
        ksp.setType(kind)
        ksp.setGMRESRestart(60)
        ksp.getPC().setType(preconditioner)
        if not self.PETSc.Options().hasName("ksp_type"):
            ksp.setPCSide(self.PETSc.PC.Side.RIGHT)
        return ksp

    def _multilevel(self) -> "KSP":
        x = self.shared.dofs.doflocs[:, self.mine]
        levels = _interpolations(self.comm, self.matrix, x, 1 / self.scale)
        if not levels:
            return self._krylov("gmres", "asm")
        ksp = self._krylov("fgmres", "mg")
        pc = ksp.getPC()
        pc.setMGLevels(len(levels) + 1)
        matrices = [self.matrix, *(matrix for _, matrix in levels)]
        for level, matrix in enumerate(reversed(matrices)):
            smoother = pc.getMGSmoother(level)
            smoother.setOperators(matrix)
            if level:
                pc.setMGInterpolation(level, levels[-level][0])
            if level or matrix.getSize()[0] > 4 * DIRECT_SIZE:
                smoother.setType("gmres")
                smoother.setTolerances(max_it=2 if level else 20)
                smoother.getPC().setType("asm")
        return ksp

    def _iterate(self, b: "Vec", x: "Vec", tol: float, maxiter: int) -> tuple[int, int]:
        """Improve x; the iterations, and PETSc's reason for stopping."""
        ksp = self.ksp
        size = b.norm()
        ksp.setTolerances(rtol=tol, atol=0, max_it=maxiter)
        ksp.setInitialGuessNonzero(x.norm() > 0)
        with progress("solving", -np.log10(tol), self.comm.rank == 0) as report:
            ksp.setMonitor(
                lambda _, i, norm: report(-np.log10(max(norm / size, 1e-300)), f"iteration {i}")
            )
            ksp.setFromOptions()
            ksp.solve(b, x)
            ksp.monitorCancel()
        return ksp.getIterationNumber(), ksp.getConvergedReason()

    def __call__(
        self, load: np.ndarray, options: Options, guess: np.ndarray | None = None
    ) -> Result:
        """For a whole load, with zeros at the DOFs that are not free. PETSc takes no ``guess``."""
        u = np.zeros(len(load))
        if not summed(self.comm, load[self.mine].any()):
            return Result(u, 0, 0.0)
        reasons = self.PETSc.KSP.ConvergedReason
        b = _vector(self.matrix, self.scale * load[self.mine])
        x = _vector(self.matrix, np.zeros(len(self.mine)))
        most = min(_TRIAL, options.maxiter) if self.on_trial else options.maxiter
        iterations, reason = self._iterate(b, x, options.tol, most)
        if reason < 0 and self.on_trial and iterations < options.maxiter:
            self.ksp, self.on_trial = self._multilevel(), False
            more, reason = self._iterate(b, x, options.tol, options.maxiter - iterations)
            iterations += more
        residual = (b - self.matrix * x).norm() / b.norm()
        if reason > 0 and not residual <= max(1e3 * self.ksp.getTolerances()[0], 1e-12):
            reason = reasons.DIVERGED_BREAKDOWN
        u[self.mine] = self.scale * x.getArray().real
        name = next((name for name, code in vars(reasons).items() if code == reason), reason)
        result = Result(self.shared.whole(u), iterations, residual)
        return result.converged(reason > 0, f"PETSc: {name}")
