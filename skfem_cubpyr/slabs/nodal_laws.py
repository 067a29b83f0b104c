"""The values and slopes of a law at the nodes of a slab."""

import numpy as np

from ..assembly.dofs import HybridDofs
from ..symbolic.derivatives import Differentiable, finite
from ..symbolic.formulas import Evaluation, Formula, Term, parts_of
from ..topology.cells import mask_of

_FINEST = 3**10  # parts of the range, the finest on which a law's steepness is looked for


def evaluated(term: Term, u: np.ndarray) -> np.ndarray:
    """A formula of one component's values."""
    return np.broadcast_to(Evaluation(lambda _: u)(term), u.shape)


class NodalLaw:
    """A law on DOF vectors of some stages. Its values lie at the DOFs of its first argument.

    It is asked only about the nodes of a mask, those of its own cells or wall. With a ``width``,
    a law of one argument is linear between the multiples of that, and so no steeper.
    """

    def __init__(
        self,
        law: Formula,
        slopes: list[Term],
        dofs: HybridDofs,
        stages: int,
        used: np.ndarray | None = None,
        width: float = 0.0,
    ) -> None:
        self.law, self.slope_terms, self.width = law, slopes, width
        self.components = [leaf.entry[0] for leaf in law.leaves]
        numbers = np.arange(stages * dofs.N).reshape(stages, dofs.N)
        arguments = [numbers[:, dofs.components[c].dofs].ravel() for c in self.components]
        if used is not None and not used[arguments[0]].all():
            arguments = [own[used[arguments[0]]] for own in arguments]
        self.arguments, self.nodes = arguments, arguments[0]

    def is_used(self, count: int) -> np.ndarray:
        """A mask of its nodes among the DOFs of one stage."""
        return mask_of(self.nodes[self.nodes < count], count)

    def _evaluation(self, u: np.ndarray) -> Evaluation:
        places = dict(zip(self.law.leaves, self.arguments, strict=True))
        return Evaluation(lambda leaf: u[places[leaf]])

    def _spread(self, values: np.ndarray, count: int) -> np.ndarray:
        spread = np.zeros(count)
        spread[self.nodes] = values
        return spread

    def value_and_slope(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of a law of one argument, at any values of that."""
        if not self.width:
            return evaluated(self.law, u), evaluated(self.slope_terms[0], u)
        below = self.width * np.floor(u / self.width)
        start = evaluated(self.law, below)
        slope = (evaluated(self.law, below + self.width) - start) / self.width
        return start + slope * (u - below), slope

    def values(self, u: np.ndarray) -> np.ndarray:
        if self.width:
            return self._spread(self.value_and_slope(u[self.nodes])[0], len(u))
        return self._spread(self._evaluation(u)(self.law), len(u))

    def slopes(self, u: np.ndarray) -> list[np.ndarray]:
        """Along each argument."""
        if self.width:
            return [self._spread(self.value_and_slope(u[self.nodes])[1], len(u))]
        evaluate = self._evaluation(u)
        return [self._spread(evaluate(slope), len(u)) for slope in self.slope_terms]

    def check(self, u: np.ndarray) -> None:
        """Refuse values at which a coefficient is not allowed."""
        evaluate = self._evaluation(u)
        for part in parts_of(self.law):
            if isinstance(part.function, Differentiable):
                part.function.check(evaluate(part.arguments[0]))

    def widths(self, low: float, high: float) -> list[float]:
        """Ever narrower ones that make it far less steep than it is between two values."""

        def steepest(count: int) -> float:
            values = evaluated(self.law, np.linspace(low, high, count + 1))
            return float(abs(finite(np.diff(values))).max()) * count

        limit, count, found = steepest(_FINEST), 2, []
        while steepest(count) < limit / 2:
            found.append((high - low) / count)
            count *= 3
        return found
