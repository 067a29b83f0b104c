"""What a stepper shows a front of each slab, and lets it change."""

from typing import NamedTuple

import numpy as np

from ..inputs.deliveries import Deliveries
from ..inputs.loads import Span
from ..linalg.shared import SharedDofs
from .hand_over import HandOver
from .places import Places
from .system import State, System


class Solved(NamedTuple):
    """A slab whose equations hold."""

    span: Span
    places: Places
    shared: SharedDofs
    system: System
    state: State
    wall: np.ndarray  # the Dirichlet wall that fixes each DOF, from 1
    # On a product slab, the fractions of its step that have values; the last is its end.
    fractions: np.ndarray | None = None


class Watcher:
    """One solution's slabs pass these calls in turn. As it is, it only takes down the beams."""

    def __init__(self, deliveries: Deliveries) -> None:
        self.deliveries = deliveries

    def begin(self, places: Places, span: Span, hand_over: HandOver | None) -> None:
        """Before a slab is solved; it has a ``hand_over`` if it starts from other than the last."""

    def adjusted(self, solved: Solved, values: np.ndarray) -> np.ndarray:
        """The values that are kept, of the slab or of a part of it."""
        self.deliveries.close_slab()
        return values

    def end(self) -> None:
        """All of a slab is solved."""
