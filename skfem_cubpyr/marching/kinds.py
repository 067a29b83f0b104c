"""What becomes of errors in each kind of problem: they travel, they diffuse, or they stay."""

from typing import NamedTuple

import numpy as np

from ..slabs.product import SolvedStep
from ..slabs.run import Run

_MOST_GROWTH = 50.0  # of an error's logarithm in a slab: far past any use, and far from overflow
_UNSURE = 0.25  # of the decay of a slab's own change, which is sharper than the errors that last
_FRESH = 0.01  # of a slab's own change: it seeds new modes in the carried errors, but hides none
_MOST_LAG = 1.5  # times its roughness: the most by which a diffusing solution errs


class Fading(NamedTuple):
    """What a slab does to the errors that it starts with."""

    decay: float  # they fall by exp(−decay)
    factor: float  # on their shares of the ranges, which change too
    shape: np.ndarray | None = None  # that they have at its end, by DOF


def _inverse_scales(step: SolvedStep, scales: np.ndarray) -> np.ndarray:
    """One over the scale of each DOF's unknown, or 0 if its error does not count."""
    dofs, measured = step.steps.dofs, step.steps.equation.measured
    inverse = np.zeros(dofs.N)
    for own, scale in zip(measured, np.broadcast_to(scales, len(measured)), strict=True):
        for component in dofs.components[own]:
            inverse[component.dofs] = 1 / scale if scale > 1e-150 else 0.0
    return inverse


class Kind:
    """The general one, whose solution may travel or swing, and whose errors may fade or grow."""

    roughness = 0.7  # of the accuracy: the most, which leaves room for the errors that add up
    negligible = 1e-4  # of the accuracy: what even the shortest slab may add in space

    def fading(
        self, step: SolvedStep | None, old: np.ndarray, new: np.ndarray, shape: np.ndarray | None
    ) -> Fading:
        """Of errors with some ``shape``, while the ranges go from ``old`` to ``new``.

        The linearised step tells it. A slab of 4D cells has none, and is taken to keep them.
        """
        if step is None:
            return Fading(0.0, float((old / new).max()))
        old, new = _inverse_scales(step, old), _inverse_scales(step, new)
        norm, change = step.system.norm, step.change
        before = change if shape is None else shape
        size_before = norm(new * before)
        if not size_before:
            return Fading(0.0, 1.0)
        after = step.carried(before)
        size = max(norm(new * after), np.exp(-_MOST_GROWTH) * size_before)
        decay = np.log(size_before / size)
        if shape is None:
            decay = min(decay, _UNSURE * decay)
        shrinking = size_before / (norm(old * before) or np.inf)
        shape = after / size + _FRESH * change / (norm(new * change) or 1)
        return Fading(decay, np.exp(-decay) * shrinking, shape)

    def instability(self, step: SolvedStep | None, decay: float, before: float) -> float:
        """The logarithm of the errors' growth since a wall began to feed them, as in boiling."""
        return 0.0

    def typical(self, now: float, before: float) -> float:
        """The roughness or the pace that counts, given that of this slab and of the last."""
        return now

    def lag(self, by_speed: np.ndarray, plain: np.ndarray, accuracy: float) -> np.ndarray:
        """The cells' excesses by the errors in the modes' speeds, given their ``plain`` errors."""
        return by_speed

    def carried_in_space(self, older: float, added: float, roughness: float) -> float:
        """The error in space that a slab hands on."""
        return older + added


class Diffusion(Kind):
    """A scalar that neither swings nor travels. Its errors fade, and do not add up."""

    roughness = 1.0

    def fading(
        self, step: SolvedStep | None, old: np.ndarray, new: np.ndarray, shape: np.ndarray | None
    ) -> Fading:
        """Errors fade as the slab's own change does, or as the range.

        Where the range shrinks, the errors spread too, and their peaks fall more than their norm.
        """
        shrinking = float((old / new).max())
        if step is None:
            return Fading(0.0, shrinking)
        decay = max(step.decay(step.change), -_MOST_GROWTH)
        factor = min(shrinking, np.sqrt(shrinking)) * np.exp(-decay)
        return Fading(decay, min(factor, np.exp(max(-decay, 0))))

    def instability(self, step: SolvedStep | None, decay: float, before: float) -> float:
        if step is None:
            return 0.0
        is_unstable = before > 0 or (decay < 0 and step.is_fed_by_walls(step.change))
        return max(before - decay, 0) if is_unstable else 0.0

    def lag(self, by_speed: np.ndarray, plain: np.ndarray, accuracy: float) -> np.ndarray:
        """Modes fade before the errors of their rates add up to much."""
        return np.minimum(by_speed, _MOST_LAG * plain / accuracy)

    def carried_in_space(self, older: float, added: float, roughness: float) -> float:
        return min(older + added, max(roughness, older))


class Waves(Kind):
    """Nothing smooths a wave, so its errors stay, and they double at a wall."""

    roughness = 0.3
    negligible = 0.0

    def fading(
        self, step: SolvedStep | None, old: np.ndarray, new: np.ndarray, shape: np.ndarray | None
    ) -> Fading:
        return Fading(0.0, float((old / new).max()))

    def typical(self, now: float, before: float) -> float:
        """A standing wave has moments at which it is flat, and others at which it rests."""
        return max(now, before)

    def carried_in_space(self, older: float, added: float, roughness: float) -> float:
        return max(older + added, 2 * roughness)


def kind_of(run: Run) -> Kind:
    """It may change with the data, as when a flow sets in."""
    if run.keeps_errors:
        return Waves()
    return Diffusion() if run.only_diffuses else Kind()
