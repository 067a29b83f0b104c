"""The linear systems of product slabs, which have all stages of a step as their unknowns."""

from collections.abc import Callable
from functools import partial
from itertools import chain

import numpy as np
from scipy.sparse import csr_matrix

from .._runtime.errors import ConvergenceError
from ..inputs.loads import Span
from ..linalg.direct import DIRECT_SIZE
from ..linalg.kronecker import Factors, Kronecker, Sparse
from ..linalg.krylov import Linear
from ..linalg.linear import Options, not_converged
from ..linalg.products import Sums
from ..linalg.stages import StepSolver, count_like_steps, diagonalised, lower_factor, stage_by_stage
from ..linalg.unknowns import FreeNodes
from .blocks import Block, Linearised, Scaling, product
from .schemes import Scheme

_NONLINEAR_SOLVES = 10  # that a preconditioner may be expected to serve


def _factors(part: Linearised) -> Factors:
    assert isinstance(part.block.matrix, Kronecker)
    return part.block.matrix.factors


def in_space(
    jacobian: list[Linearised], order: int, stages: int, stage: int | None = None, factor: float = 1
) -> list[tuple[csr_matrix, np.ndarray | float]]:
    """The parts of the mean matrix for one order of time derivative, with a stage's slopes."""
    found: list[tuple[csr_matrix, np.ndarray | float]] = []
    for part in (part for part in jacobian if part.block.order == order):
        slopes = None if part.slopes is None else part.slopes.reshape(stages, -1)
        if slopes is not None:
            slopes = slopes.mean(axis=0) if stage is None else slopes[stage]
        for share, (_, A) in zip(part.block.shares, _factors(part), strict=True):
            if slopes is None or part.columns is not None:
                found.append((part.through(A.matrix, slopes), factor * share))
            else:
                found.append((A.matrix, factor * share * slopes))
    return found


class StageSolver:
    """For the steps on one 3D mesh, of some ``lengths``.

    If the solver of the mesh before took one step, as between births, this one expects the same.
    """

    def __init__(
        self, nodes: FreeNodes, scheme: Scheme, lengths: np.ndarray, earlier: "StageSolver | None"
    ) -> None:
        self.nodes, self.scheme, self.lengths = nodes, scheme, lengths
        self.count = 0  # of the steps so far
        # Whether cycles that take long to make can pay, if the mesh serves several steps.
        self.may_last = nodes.definite and nodes.comm is None and not nodes.is_rough
        if earlier is not None and self.may_last:
            nodes.is_brief = earlier.count == 1 and nodes.count > DIRECT_SIZE
        self.steps, self.sums = StepSolver(nodes), Sums(nodes.count)
        self.is_read_anew = False  # whether the problem's data may have changed since the last step
        self.before: list[Block] | None = None

    def begin(self, span: Span, blocks: list[Block], is_linear: bool) -> None:
        """Go on to a step. It is constant if only its length tells it from the one before."""
        self.span, self.is_linear = span, is_linear
        self.count += 1
        if self.count > 1 and self.nodes.is_brief:
            self.nodes.is_brief, self.steps.outdated = False, True
        self.is_whole = is_linear and all(len(block.shares) == 1 for block in blocks)
        pairs = list(zip(blocks, self.before or blocks, strict=False))
        self.is_constant = self.is_whole and all(_has_share_of(*pair) for pair in pairs)
        if self.is_read_anew:
            self.is_constant &= all(_matrix(a) is _matrix(b) for a, b in pairs)
        self.before, self.is_read_anew = blocks, False
        self.steps.begin()

    def mean_matrices(self, jacobian: list[Linearised]) -> list[csr_matrix]:
        """The matrices of space for each order of time derivative, as means over the step."""
        orders = range(1 + max(part.block.order for part in jacobian))
        return [self.sums(in_space(jacobian, order, len(self.scheme.weights))) for order in orders]

    def _inverse(
        self, jacobian: list[Linearised], scaled: Callable[[csr_matrix], csr_matrix]
    ) -> Linear:
        """Of the equations per unit of time. Stores with laws differ too much to share a matrix."""
        nodes, stages = self.nodes, len(self.scheme.weights)
        W = self.scheme.rates / (self.span[1] - self.span[0])
        L = lower_factor(W)

        def matrix(*factors: float, stage: int | None = None) -> csr_matrix:
            parts = (in_space(jacobian, k, stages, stage, f) for k, f in enumerate(factors) if f)
            return scaled(self.sums(list(chain.from_iterable(parts))))

        if any(part.block.order and part.slopes is not None for part in jacobian):
            diagonal = (matrix(1, L[i, i], stage=i) for i in range(stages))
            solves = [
                nodes.inverse(A, nodes.worth_factoring(A, len(self.lengths))) for A in diagonal
            ]
            masses = [matrix(0, 1, stage=i) for i in range(stages - 1)]
            return stage_by_stage(L, masses, solves, nodes)
        alike = count_like_steps(self.lengths, self.span)
        rate = np.prod(np.diag(L)) ** (1 / stages)
        A = matrix(1, rate, rate**2)
        factor = nodes.worth_factoring(A, alike if self.is_whole else max(alike, _NONLINEAR_SOLVES))
        # Complex cycles take the fewest iterations, and one real cycle the least time to make.
        lasts = self.may_last and not nodes.is_brief
        if factor or lasts or any(part.block.order > 1 for part in jacobian):
            return diagonalised(W, list(map(scaled, self.mean_matrices(jacobian))), nodes, factor)
        return stage_by_stage(L, [matrix(0, 1)] * stages, [nodes.inverse(A, False)] * stages, nodes)

    def _preconditioner(self, jacobian: list[Linearised], scaling: Scaling | None) -> Linear:
        nodes, stages = self.nodes, len(self.scheme.weights)
        rows = 1 / ((self.span[1] - self.span[0]) * self.scheme.weights[:, None])
        try:
            inverse = self._inverse(jacobian, scaling.of if scaling else lambda A: A)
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

    def _steady(self, jacobian: list[Linearised]) -> Factors | None:
        """The matrix, if only its length tells this step from the one before."""
        return [f for part in jacobian for f in _factors(part)] if self.is_constant else None

    def recalled(self, jacobian: list[Linearised], r: np.ndarray) -> np.ndarray | None:
        steady = self._steady(jacobian)
        if steady is None:
            return None
        step = self.steps.recalled(self.span[1] - self.span[0], steady, self.nodes.take(r))
        return None if step is None else self.nodes.spread(step, len(self.scheme.weights))

    def __call__(
        self,
        jacobian: list[Linearised],
        r: np.ndarray,
        weights: np.ndarray,
        options: Options,
        scaling: Scaling | None,
    ) -> tuple[np.ndarray, int]:
        nodes, stages = self.nodes, len(self.scheme.weights)
        step, (iterations, left, _) = self.steps.solve(
            self.span[1] - self.span[0],
            partial(self._preconditioner, jacobian, scaling),
            self._steady(jacobian),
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
