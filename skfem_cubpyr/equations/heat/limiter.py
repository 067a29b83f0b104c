"""Hold the nodal temperatures of one instant within bounds, and keep their heat.

Overshoot at a jump is self-similar, so no mesh cures it. What the nodes beyond a bound hold too
much or too little goes to the nearest nodes that have room for it.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from ..._runtime.mpi import ends_of, gathered, summed
from ...fields.snapshots import Trace
from ...linalg.shared import SharedDofs
from ...slabs.nodal_laws import evaluated
from ...slabs.own_terms import gaining
from ...symbolic.derivatives import partial_derivative
from ...symbolic.formulas import Term
from .material import TEMPERATURE

Reaches = tuple[int | None, ...]  # None is the whole body
_REACHES = 1, 2, 4  # in cells, within which room is looked for in turn; then in the whole body
_SLIGHT = 1e-6  # of the range: an overshoot that needs no search for the nearest room
_SETTLED = 1e-3  # the share of the heat that may be left to the whole body
_ROUNDING = 1e-13
_WALL = 1e9  # the room of a fixed node, over that of a free one


class Limiter:
    """The heat of a node is Σ weights · law(u) over the ``stores``, on the nodes of a ``trace``."""

    def __init__(
        self,
        trace: Trace,
        shared: SharedDofs,
        stores: list[tuple[np.ndarray, Term]],
        wall: np.ndarray,
    ) -> None:
        self.trace, self.shared, self.wall = trace, shared, wall
        self.stores = [
            (shared.whole(w), law, partial_derivative(law, TEMPERATURE)) for w, law in stores
        ]
        weights = np.array([w for w, _, _ in self.stores])
        self.holds = np.asarray(weights.any(axis=0))
        # A vertex of a tetrahedron of degree 2 has a negative weight, and so takes no heat.
        self.takes = self.holds & (weights >= 0).all(axis=0)

    @cached_property
    def _incidence(self) -> tuple[csr_matrix, csr_matrix]:
        """Of the cells and their nodes, and its transpose."""
        blocks = list(self.trace.nodes.values())
        sizes = np.concatenate([[0], *(np.full(b.shape[1], len(b)) for b in blocks)])
        nodes = np.concatenate([np.zeros(0, np.int32), *(block.T.ravel() for block in blocks)])
        cells = csr_matrix(
            (np.ones(len(nodes)), nodes, sizes.cumsum()), (len(sizes) - 1, len(self.wall))
        )
        return cells, cells.T

    def _around(self, values: np.ndarray, reach: int | None) -> np.ndarray:
        """At each node, a sum over those within so many cells, or over all. It is symmetric."""
        if reach is None:
            return np.full(len(values), self.shared.total(values))
        for _ in range(reach):
            values = self.shared.whole(self._incidence[1] @ (self._incidence[0] @ values))
        return values

    def heat(self, u: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of some nodes that have the temperatures u, and its slope."""
        value, slope = np.zeros((2, len(nodes)))
        for weights, law, law_slope in self.stores:
            here = np.flatnonzero(weights[nodes])
            value[here] += weights[nodes[here]] * evaluated(law, u[here])
            slope[here] += weights[nodes[here]] * evaluated(law_slope, u[here])
        return value, slope

    def _gain(self, u: np.ndarray, new: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """The heat that takes the nodes of a mask from u to new temperatures."""
        nodes, gain = np.flatnonzero(mask & (new != u)), np.zeros(len(u))
        gain[nodes] = self.heat(new[nodes], nodes)[0] - self.heat(u[nodes], nodes)[0]
        return gain

    def _placed(
        self, wanted: np.ndarray, room: np.ndarray, reaches: Reaches
    ) -> tuple[np.ndarray, float]:
        """What each node takes of some amounts, in proportion to its room; and what is left."""
        total, is_free = self.shared.total, self.wall == 0
        taken, whole = np.zeros(len(room)), total(wanted)
        for reach in reaches:
            if reach is not None and total(wanted) <= _SETTLED * whole:
                continue
            # Once the nearest nodes are full, a wall takes what is near it, as it truly would.
            open_room = np.where(is_free, room - taken, _WALL * room * (reach not in (1, None)))
            offered = self._around(open_room.clip(0), reach)
            is_offered = offered > 1e-30 * wanted
            share = np.divide(wanted, offered, out=np.zeros(len(room)), where=is_offered)
            asked = self._around(share, reach)
            granted = open_room.clip(0) / np.maximum(asked, 1)
            taken += granted * asked
            wanted = (wanted - share * self._around(granted, reach)).clip(0)
        return taken, total(wanted)

    def _spread(
        self,
        u: np.ndarray,
        limits: np.ndarray,
        wanted: np.ndarray,
        sign: int,
        reaches: Reaches,
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Temperatures that have gone towards their limits, and what `_placed` tells."""
        room = sign * self._gain(u, limits, self.takes)
        taken, rest = self._placed(wanted, room.clip(0), reaches)
        nodes = np.flatnonzero((taken > 0) & (self.wall == 0))
        step = np.zeros(len(u))
        step[nodes] = (limits - u)[nodes] * taken[nodes] / room[nodes]
        value = self.heat(u[nodes], nodes)[0]
        step = gaining(self.heat, u, nodes, value, sign * taken[nodes], step, 1e-10)
        return u + step, taken, rest

    def overshoot(self, u: np.ndarray, low: float, high: float) -> float:
        """How far some temperatures pass the bounds, as a share of their range."""
        lowest, highest = ends_of(self.shared.comm, np.append(u, u.clip(low, high)))
        return max(low - lowest, highest - high, 0.0) / (highest - lowest)

    def __call__(
        self, u: np.ndarray, low: float, high: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The limited temperatures, the heat that each fixed wall took, and what found no room."""
        comm, is_free = self.shared.comm, self.wall == 0
        held = u.clip(low, high)
        lowest, highest = ends_of(comm, u[self.holds])
        near = _REACHES if self.overshoot(u, low, high) > _SLIGHT else ()
        excess, beyond = -self._gain(u, held, self.holds), u - held
        at_walls, left = np.zeros(len(u)), 0.0
        for sign, limit in ((1, min(high, max(highest, low))), (-1, max(low, min(lowest, high)))):
            wanted = (sign * excess).clip(0)
            # Far nodes at first change by no more than the overshoot, lest a peak pay for it.
            overshoot = ends_of(comm, sign * beyond)[1]
            rounds: list[tuple[Reaches, float]] = [
                (near, np.inf),
                ((None,), overshoot),
                ((None,), np.inf),
            ]
            for reaches, most in rounds:
                if not (whole := self.shared.total(wanted)):
                    break
                limits = held + np.clip(limit - held, -most, most)
                held, taken, rest = self._spread(held, limits, wanted, sign, reaches)
                at_walls += sign * taken * ~is_free
                wanted = wanted * (rest / whole if rest > _ROUNDING * whole else 0)
            left += sign * self.shared.total(wanted)
            held = held.clip(low, high)
        count = max(gathered(comm, self.wall.max(initial=0))) + 1
        by_wall = summed(comm, np.bincount(self.wall, at_walls * self.shared.mine, count))
        return held, by_wall[1:], left
