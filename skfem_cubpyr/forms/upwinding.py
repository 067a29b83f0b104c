"""Stabilise a weak form along its streamlines in space-time."""

from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np

from ..element.slots import DT, DX, VALUE
from ..symbolic.derivatives import frozen, partial_derivative
from ..symbolic.formulas import Leaf, Term, apply, plus, substituted
from .leaves import (
    LEVEL,
    MESH_VELOCITY,
    SLOPES,
    TAU,
    UNKNOWN,
    Bilinear,
    Weak,
    added,
    is_rate,
    jacobians,
    unknown,
    unknown_leaves,
)
from .nodal import Laws

_PENALTY = 10.0  # in viscosities; a larger one slows the linear solver


def _tau(p: float, slopes: np.ndarray, diffusivity: np.ndarray, *b: np.ndarray) -> np.ndarray:
    """The lesser of two times: to flow through a cell, and to diffuse across it."""
    along = slopes[:, 3]
    for axis, speed in enumerate(b):
        along = along + slopes[:, axis] * np.atleast_2d(speed).mean(axis=0)
    flow = 2 * p * abs(along).max(axis=0)
    steepest = (slopes[:, :3] ** 2).sum(axis=1).max(axis=0)
    diffusion = 12 * p**2 * steepest * np.atleast_2d(diffusivity).max(axis=0)
    return 1 / np.maximum(flow, diffusion)[None]


class Transport(NamedTuple):
    """One equation, seen as ``mass · (∂u/∂t + velocity·∇u − diffusivity Δu)`` in one component."""

    component: int
    degree: int
    mass: Term
    velocity: list[Term]
    diffusivities: list[Term]  # along the axes

    @property
    def diffusivity(self) -> Term:
        largest: Term = 0.0
        for along in dict.fromkeys(self.diffusivities):
            largest = apply(np.maximum, largest, along)
        return largest

    def past_the_mesh(self) -> "Transport":
        """The transport relative to a moving mesh, whose motion alone needs no upwinding."""
        if all(b == 0 for b in self.velocity):
            return self
        relative = [b - w for b, w in zip(self.velocity, MESH_VELOCITY, strict=True)]
        return self._replace(velocity=relative)

    def tau(self, diffuses: bool = True) -> Term:
        diffusivity = self.diffusivity if diffuses else 0.0
        return apply(frozen, apply(_tau, float(self.degree), SLOPES, diffusivity, *self.velocity))


def sensible_slopes(form: Weak, laws: Laws) -> Bilinear:
    """The form's derivative without latent stores, if it has others.

    Laws that store or conduct count with their slopes at the mean of the start, so that the
    stabilised matrices are assembled once.
    """
    form = {slot: substituted(term, {TAU: 0.0}) for slot, term in form.items()}
    rates = [leaf for leaf in unknown_leaves(*form.values()) if is_rate(leaf)]
    stores = {leaf.law for leaf in rates}
    sensible = {leaf.entry[0] for leaf in rates if not laws.is_latent(leaf.law)}
    found = []
    for (name, law), slopes in jacobians(form).items():
        if law is None:
            if name == UNKNOWN:
                found.append(slopes)
            continue
        levels: dict[Leaf, Term] = {leaf: Leaf(LEVEL, leaf.entry[:1]) for leaf in law.leaves}
        for ((test, (home, slot)), term), leaf in product(slopes.items(), law.leaves):
            if law in stores and laws.is_latent(law) and home in sensible:
                continue
            slope = laws.slope(law, leaf)
            if law in stores or VALUE not in (test[1], slot):
                slope = substituted(slope, levels)
            found.append({(test, (leaf.entry[0], slot)): term * slope})
    return added(*found)


def transports(slopes: Bilinear, degrees: list[int]) -> dict[int, Transport]:
    """The transport of each test component whose equation has the time derivative of a value."""
    found = {}
    for a, p in enumerate(degrees):
        rates = [b for b in [a, *range(len(degrees))] if ((a, VALUE), (b, DT)) in slopes]
        if not rates:
            continue
        b, mass = rates[0], slopes[(a, VALUE), (rates[0], DT)]
        level = {unknown(b, slot): 0.0 for slot in range(DX, DT)}  # κ(u)∇u is no transport
        velocity, diffusivities = [], []
        for slot in range(DX, DT):
            carried = slopes.get(((a, VALUE), (b, slot)), 0.0)
            by_parts = substituted(slopes.get(((a, slot), (b, VALUE)), 0.0), level)
            velocity.append(apply(np.divide, carried - by_parts, mass))
            diffusivities.append(apply(np.divide, slopes.get(((a, slot), (b, slot)), 0.0), mass))
        found[a] = Transport(b, p, mass, velocity, diffusivities)
    return found


def sees_whole_residual(
    form: Weak, equations: dict[int, Transport], degrees: list[int], laws: Laws
) -> bool:
    """Degree 1 has no second derivatives, which does no harm only where diffusion keeps τ small."""
    undiffused = [a for a, own in equations.items() if own.diffusivity == 0]
    leaves = unknown_leaves(*(laws.calculus.strong_residual(form, a) for a in undiffused))
    return not any(degrees[leaf.entry[0]] == 1 and leaf.entry[1] > DT for leaf in leaves)


def grad_div(
    form: Weak,
    slopes: Bilinear,
    equations: dict[int, Transport],
    multipliers: Iterable[int],
    in_time: bool,
) -> Weak:
    """The residual of each constraint, tested with its own operator times ``mass · |b| · hₓ``.

    Without this, the error of a pressure enters a velocity divided by the viscosity. In 4D cells
    a pressure also lacks the velocity's highest degree in time, whose divergence only this term
    holds down; there the factor has a multiple of the viscosity too.
    """
    terms = []
    for q, a, slot in product(multipliers, equations, range(DX, DT)):
        if not {((a, slot), (q, VALUE)), ((q, VALUE), (a, slot))} <= slopes.keys():
            continue
        flow = equations[a]
        speed = apply(np.sqrt, plus(b**2.0 for b in flow.velocity))
        penalty = speed * Leaf("h_x") + _PENALTY * in_time * flow.diffusivity
        gamma = apply(frozen, flow.mass * penalty)
        terms.append({(a, slot): gamma * (form[q, VALUE] / slopes[(q, VALUE), (a, slot)])})
    return added(*terms)


def upwinding(form: Weak, equations: dict[int, Transport], laws: Laws, in_time: bool) -> Weak:
    """Each strong residual, tested with ``τ (∂v/∂t + b·∇v)``.

    Product slabs are stable in time as they are, and need only the part in space. Newton's method
    holds the test function fixed: its derivative, times a residual that is still large, misleads.
    A latent store does not diffuse, so it gets the whole τ.
    """
    terms = []
    for a, flow in equations.items():
        speeds = {DX + i: b for i, b in enumerate([*flow.velocity, float(in_time)]) if b != 0}
        residual = laws.calculus.strong_residual(form, a) if speeds else 0.0
        leaves = unknown_leaves(residual)
        stores = {leaf.law for leaf in leaves if is_rate(leaf) and laws.is_latent(leaf.law)}
        latent = [leaf for leaf in leaves if leaf.law in stores]
        sensible = substituted(residual, dict.fromkeys(latent, 0.0))
        hidden = plus(partial_derivative(residual, leaf) * leaf for leaf in latent)
        for part, tau in ((sensible, flow.tau()), (hidden, flow.tau(diffuses=False))):
            terms.append({(a, slot): apply(frozen, b * tau) * part for slot, b in speeds.items()})
    return added(*terms)
