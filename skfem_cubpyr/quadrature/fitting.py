"""Solve the moment equations for a fixed set of orbits, in double and in extended precision."""

from itertools import permutations
from typing import NamedTuple

import numpy as np

from .._runtime.support import need
from ..reference.polynomials import COMPLEX_STEP
from ..reference.refdoms import REFDOMS
from ..reference.shape import Shape
from .orbits import Moments, orbit_types, to_canonical, to_natural
from .symmetric import Orbit, SymmetricRule, distinct_maps

SOLVED = 1e-22  # the squared residual below which a rule counts as found
DIGITS = 36


class Draft(NamedTuple):
    """A rule in the making."""

    kinds: np.ndarray  # (n,), indices of orbit types
    params: np.ndarray  # (n, nz)
    weights: np.ndarray  # (n,), of whole orbits, summing to one

    def only(self, keep: np.ndarray) -> "Draft":
        return Draft(self.kinds[keep], self.params[keep], self.weights[keep])

    def plus(self, other: "Draft") -> "Draft":
        return Draft(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))


class Fitter:
    """The moment equations of one cell and strength, with bounds on the orbits' parameters."""

    def __init__(self, shape: Shape, degree: int, interior: bool) -> None:
        self.shape, self.degree, self.interior = shape, degree, interior
        self.moments = Moments(shape, degree)
        self.types = orbit_types(shape)
        self.sizes = np.array([kind.size for kind in self.types])
        slots = np.array([kind.slots for kind in self.types])
        self.nz = slots.shape[1]
        self.width = self.nz if shape.k == 1 else shape.k  # the coordinates that the group permutes
        rest = range(self.width, self.nz)
        self.orderings = np.array([(*head, *rest) for head in permutations(range(self.width))])
        # spread[type] @ params gives the natural coordinates.
        self.spread = (slots[:, :, None] == np.arange(self.nz)).astype(int)
        self.used = self.spread.any(axis=1)
        self.set_margin(1e-3 if interior else 0.0)

    def set_margin(self, margin: float) -> None:
        """Keep the points this far from the boundary, in collapsed coordinates."""
        self.lower = np.zeros(self.nz)
        self.upper = np.full(self.nz, (1 - margin) ** 2)
        if self.shape.k == 1:
            self.lower[:], self.upper[:] = margin, 1
        elif self.shape.m:
            self.lower[3] = margin
            self.upper[3] = 1 - margin

    def npoints(self, draft: Draft) -> int:
        return int(self.sizes[draft.kinds].sum())

    def natural(self, draft: Draft) -> np.ndarray:
        return (self.spread[draft.kinds] * draft.params[:, None]).sum(axis=2).T

    def residual(self, draft: Draft) -> np.ndarray:
        return self.moments.values(self.natural(draft)) @ draft.weights - self.moments.target

    def linearised(self, draft: Draft) -> tuple[np.ndarray, np.ndarray]:
        """The residual and its Jacobian by the used parameters, then by the weights."""
        orbit, param = np.nonzero(self.used[draft.kinds])
        z = self.natural(draft)
        stepped = z[:, orbit] + 1j * COMPLEX_STEP * self.spread[draft.kinds[orbit], :, param].T
        both = self.moments.values(np.concatenate([stepped, z], axis=1))
        slopes = both[:, : len(orbit)].imag * (draft.weights[orbit] / COMPLEX_STEP)
        values = both[:, len(orbit) :].real
        return values @ draft.weights - self.moments.target, np.hstack([slopes, values])

    def _pack(self, draft: Draft) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The unknowns, with their lower and upper bounds."""
        used = self.used[draft.kinds]
        n = len(draft.kinds)
        param = np.nonzero(used)[1]
        return (
            np.concatenate([draft.params[used], draft.weights]),
            np.concatenate([self.lower[param], np.zeros(n)]),
            np.concatenate([self.upper[param], np.full(n, np.inf)]),
        )

    def _unpack(self, draft: Draft, x: np.ndarray) -> Draft:
        params = draft.params.astype(x.dtype)
        n = len(draft.kinds)
        params[self.used[draft.kinds]] = x[:-n]
        return Draft(draft.kinds, params, x[-n:])

    def solve(self, draft: Draft) -> tuple[Draft, float]:
        """Levenberg–Marquardt inside the bounds; returns the draft and its squared residual."""
        x, lower, upper = self._pack(draft)
        x = np.clip(x, lower, upper)
        r, J = self.linearised(self._unpack(draft, x))
        damping = 0.1
        history = [r @ r]
        while history[-1] > 1e-28 and len(history) < 200 and damping < 1e5:
            if len(history) > 6 and history[-1] > 0.92 * history[-7]:
                break
            trial = _bounded_step(J, r, x, lower, upper, damping * history[-1] ** 0.5)
            trial_r, trial_J = self.linearised(self._unpack(draft, trial))
            if trial_r @ trial_r < history[-1]:
                x = trial
                r = trial_r
                J = trial_J
                damping = max(damping / 3, 1e-5)
                history.append(r @ r)
            else:
                damping *= 6
        draft = self._unpack(draft, x)
        return draft.only(draft.weights >= min(1e-13, draft.weights.max())), float(history[-1])

    def project(self, z: np.ndarray, kind: int) -> tuple[np.ndarray, float]:
        """The parameters of the orbit of a given type nearest to ``z``, and its distance."""
        spread = self.spread[kind]
        options = z[self.orderings]
        params = options @ spread / np.maximum(spread.sum(axis=0), 1)
        distances = np.linalg.norm(np.sqrt(params @ spread.T) - np.sqrt(options), axis=1)
        return params[distances.argmin()], float(distances.min())

    def draft_of(self, y: np.ndarray, weights: np.ndarray) -> Draft:
        """The draft of a symmetric rule given by all its canonical points and weights."""
        found: list[tuple[int, np.ndarray]] = []
        totals: list[float] = []
        seen: list[np.ndarray] = []
        z = np.maximum(to_natural(self.shape, y), 0)
        for point, values, weight in zip(z.T, self._signature(z), weights, strict=True):
            match = [i for i, other in enumerate(seen) if abs(other - values).max() < 1e-9]
            if match:
                totals[match[0]] += weight
                continue
            fits = ((kind, *self.project(point, kind)) for kind in range(len(self.types)))
            found.append(next((kind, params) for kind, params, gap in fits if gap < 1e-7))
            seen.append(values)
            totals.append(weight)
        kinds, params = zip(*found, strict=True)
        return Draft(np.array(kinds), np.array(params), np.array(totals) / sum(totals))

    def _signature(self, z: np.ndarray) -> np.ndarray:
        return np.concatenate([np.sort(z[: self.width], axis=0), z[self.width :]]).T

    def polish(self, draft: Draft) -> SymmetricRule:
        """Newton's method with the residual in extended precision."""
        mpmath = need("mpmath", "precision")
        ref = REFDOMS[self.shape]
        x, lower, upper = self._pack(draft)
        free = np.ones(len(x), dtype=bool) if self.interior else (x > lower) & (x < upper)
        J = self.linearised(draft)[1][:, free]
        scale = np.linalg.norm(J, axis=0) + 1e-8
        inverse = np.linalg.pinv(J / scale, 1e-11) / scale[:, None]
        with mpmath.workdps(DIGITS + 24):
            x = np.array([mpmath.mpf(value) for value in x.tolist()])
            for _ in range(30):
                exact = self._unpack(draft, x)
                r = self.moments.extended_residual(self.natural(exact), exact.weights, mpmath.mpf)
                if abs(r).max() < 10.0 ** -(DIGITS + 6):
                    break
                x[free] -= inverse @ r
            else:
                raise ArithmeticError("The rule does not converge in extended precision.")
            if min(x) < 0 or min(exact.weights) <= 0:
                raise ArithmeticError("The rule leaves its bounds in extended precision.")
            volume = mpmath.mpf(round(24 * ref.volume)) / 24
            points = ref.from_canonical(to_canonical(self.shape, self.natural(exact))).T
            orbits = []
            for point, weight in zip(points, exact.weights, strict=True):
                count = len(distinct_maps(self.shape, point.astype(float))[0])
                numbers = [*point, weight * volume / count]
                text = [mpmath.nstr(mpmath.chop(v, 1e-45), DIGITS, min_fixed=-99) for v in numbers]
                orbits.append(Orbit(count, tuple(text[:4]), text[4]))
        return SymmetricRule(ref, self.degree, tuple(sorted(orbits)), self.interior)


def _bounded_step(
    J: np.ndarray, r: np.ndarray, x: np.ndarray, low: np.ndarray, high: np.ndarray, damping: float
) -> np.ndarray:
    """One damped step; an unknown that would cross its bound is pinned there."""
    scale = 1 / (np.linalg.norm(J, axis=0) + 1e-3)
    trial = x.copy()
    free = np.ones(len(x), dtype=bool)
    for _ in range(4):
        A = J[:, free] * scale[free]
        rhs = r + J[:, ~free] @ (trial - x)[~free]
        normal = A @ A.T + (damping + 1e-14) * np.eye(len(r))
        trial[free] = x[free] - scale[free] * (A.T @ np.linalg.solve(normal, rhs))
        crossed = (trial < low) | (trial > high)
        trial = np.clip(trial, low, high)
        free &= ~crossed
        if not crossed.any():
            break
    return trial
