"""The linear systems of product slabs, which have all stages of a step as their unknowns."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.sparse import csr_matrix

from .._runtime.errors import ConvergenceError
from ..inputs.loads import Span
from ..linalg.kronecker import Kronecker, Sparse
from ..linalg.krylov import Linear
from ..linalg.linear import Options, not_converged
from ..linalg.stages import StepSolver, count_like_steps, diagonalised, stage_by_stage
from ..linalg.unknowns import FreeNodes
from .blocks import Block, Linearised, Scaling, product
from .schemes import Scheme

_NONLINEAR_SOLVES = 10  # that a preconditioner may be expected to serve


def _factors(part: Linearised) -> list:
    assert isinstance(part.block.matrix, Kronecker)
    return part.block.matrix.factors


def _total(matrices: Sequence[csr_matrix], count: int) -> csr_matrix:
    return sum(matrices[1:], matrices[0]) if matrices else csr_matrix((count, count))


def mean_matrices(jacobian: list[Linearised], stages: int) -> list[csr_matrix]:
    """The matrices of space for each order of time derivative, as means over the step."""
    orders: list[list[csr_matrix]] = [[] for _ in range(1 + max(p.block.order for p in jacobian))]
    for part in jacobian:
        slopes = None if part.slopes is None else part.slopes.reshape(stages, -1).mean(axis=0)
        for share, (_, A) in zip(part.block.shares, _factors(part), strict=True):
            matrix = part.through(A.matrix, slopes)
            orders[part.block.order].append(matrix if abs(share - 1) < 1e-12 else share * matrix)
    return [_total(matrices, _factors(jacobian[0])[0][1].matrix.shape[0]) for matrices in orders]


def _between_stages(jacobian: list[Linearised], stages: int, i: int, j: int) -> csr_matrix:
    matrices = []
    for part in jacobian:
        slopes = None if part.slopes is None else part.slopes.reshape(stages, -1)[j]
        matrices += [X[i, j] * part.through(A.matrix, slopes) for X, A in _factors(part) if X[i, j]]
    return _total(matrices, _factors(jacobian[0])[0][1].matrix.shape[0])


class StageSolver:
    """For the steps on one 3D mesh, of some ``lengths``."""

    def __init__(self, nodes: FreeNodes, scheme: Scheme, lengths: np.ndarray) -> None:
        self.nodes, self.scheme, self.lengths = nodes, scheme, lengths
        self.steps = StepSolver(nodes)
        self.is_read_anew = False  # whether the problem's data may have changed since the last step
        self.before: list[Block] | None = None

    def begin(self, span: Span, blocks: list[Block], is_linear: bool) -> None:
        """Go on to a step. It is constant if only its length tells it from the one before."""
        self.span, self.is_linear = span, is_linear
        self.is_whole = is_linear and all(len(block.shares) == 1 for block in blocks)
        pairs = list(zip(blocks, self.before or blocks, strict=False))
        self.is_constant = self.is_whole and all(_has_share_of(*pair) for pair in pairs)
        if self.is_read_anew:
            self.is_constant &= all(_matrix(a) is _matrix(b) for a, b in pairs)
        self.before, self.is_read_anew = blocks, False

    def _preconditioner(self, jacobian: list[Linearised], scaling: Scaling | None) -> Linear:
        scheme, nodes, stages = self.scheme, self.nodes, len(self.scheme.weights)
        dt = self.span[1] - self.span[0]

        def scaled(A: csr_matrix) -> csr_matrix:
            return A if scaling is None else scaling.of(A)

        rows = np.ones((stages, 1))
        try:
            if any(part.block.order and part.slopes is not None for part in jacobian):
                block = partial(_between_stages, jacobian, stages)
                inverse = stage_by_stage(
                    lambda i, j: scaled(block(i, j)), stages, nodes, len(self.lengths)
                )
            else:
                alike = count_like_steps(self.lengths, self.span)
                matrices = list(map(scaled, mean_matrices(jacobian, stages)))
                nsolves = alike if self.is_whole else max(alike, _NONLINEAR_SOLVES)
                inverse = diagonalised(scheme.rates / dt, matrices, nodes, nsolves)
                rows = 1 / (dt * scheme.weights[:, None])
        except RuntimeError as error:
            raise ConvergenceError(
                f"The matrix is singular ({error}). Check that the form tests every field."
            ) from None
        if scaling is None:
            return lambda r: inverse(r.reshape(stages, len(nodes.index)) * rows)
        rows, columns = (
            rows * nodes.take(scaling.rows),
            np.tile(nodes.take(scaling.columns), stages),
        )
        return lambda r: columns * inverse(r.reshape(stages, len(nodes.index)) * rows)

    def __call__(
        self,
        jacobian: list[Linearised],
        r: np.ndarray,
        weights: np.ndarray,
        options: Options,
        scaling: Scaling | None,
    ) -> tuple[np.ndarray, int]:
        nodes, stages = self.nodes, len(self.scheme.weights)

        steady = [f for part in jacobian for f in _factors(part)] if self.is_constant else None
        step, (iterations, left, _) = self.steps.solve(
            self.span[1] - self.span[0],
            partial(self._preconditioner, jacobian, scaling),
            steady,
            nodes.operator(partial(product, jacobian), stages),
            nodes.take(weights),
            nodes.take(r),
            options.tol,
            options.maxiter,
        )
        if not self.is_linear and iterations >= options.maxiter and left > options.tol:
            raise ConvergenceError(not_converged(f"tol={options.tol:g}", left, iterations), left)
        return nodes.spread(step, stages), iterations


def _matrix(block: Block) -> Sparse:
    return _factors(Linearised(block))[0][1]


def _has_share_of(block: Block, other: Block) -> bool:
    return abs(block.shares[0] - other.shares[0]) <= 1e-9 * abs(other.shares[0])
