"""The one recovery from a failure of Newton's method: shorter steps."""

from collections.abc import Callable

import numpy as np

from ..inputs.loads import Span, middle
from ..results.solution import SolverStatistics
from .newton import NewtonError

HALVINGS = 6
# Go on over a span: the values at some fractions of it, along the first axis.
Advance = Callable[[Span, np.ndarray], tuple[np.ndarray, SolverStatistics]]


def in_halves(
    advance: Advance, span: Span, s: np.ndarray, halvings: int = HALVINGS
) -> tuple[np.ndarray, SolverStatistics]:
    """``advance(span, s)``, in shorter steps where Newton's method fails."""
    try:
        return advance(span, s)
    except NewtonError as error:
        if not halvings:
            error.explain()
            error.has_halved = True
            raise
    is_early = s <= 0.5
    early, first = in_halves(advance, (span[0], middle(span)), 2 * s[is_early], halvings - 1)
    late, second = in_halves(advance, (middle(span), span[1]), 2 * s[~is_early] - 1, halvings - 1)
    return np.concatenate([early, late]), first.most(second)
