"""What follows from a weak form: its Jacobian, its strong residual, and streamline upwinding."""

from collections.abc import Iterable
from functools import partial
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np

from ..assembly.assembler import Slot
from ..element.slots import DT, DX, HESSIAN, VALUE
from .formulas import (
    Leaf,
    Term,
    apply,
    derivative,
    frozen,
    leaves_of,
    partial_derivative,
    plus,
    substituted,
    times,
)
from .reading import NEIGHBOUR, UNKNOWN, Weak

_Key = TypeVar("_Key")
# By test slot and trial slot.
Bilinear = dict[tuple[Slot, Slot], Term]
# The slots with one derivative in time, and the same without it.
RATES = {DT: VALUE} | {HESSIAN[i][3]: DX + i for i in range(3)}
SECOND_RATE = HESSIAN[3][3]
_PENALTY = 10.0  # in viscosities; a larger one slows the linear solver
SLOPES, TAU = Leaf("slopes"), Leaf("tau")  # the first is a cell's `facet_slopes`


def added(*forms: dict[_Key, Term]) -> dict[_Key, Term]:
    slots = dict.fromkeys(slot for form in forms for slot in form)
    sums = {slot: plus(form.get(slot, 0.0) for form in forms) for slot in slots}
    return {slot: term for slot, term in sums.items() if term != 0}


def unknown_leaves(terms: Iterable[Term]) -> list[Leaf]:
    return sorted(leaf for leaf in leaves_of(*terms) if leaf.name in (UNKNOWN, NEIGHBOUR))


def jacobian_of(form: Weak, name: str = UNKNOWN) -> Bilinear:
    """The derivative along the leaves of one name."""
    slopes = {
        (test, (leaf.entry[0], leaf.entry[1])): partial_derivative(term, leaf)
        for test, term in form.items()
        for leaf in sorted(leaves_of(term))
        if leaf.name == name
    }
    return {key: slope for key, slope in slopes.items() if slope != 0}


def _along(axis: int, leaf: Leaf) -> Term:
    """A leaf's derivative within a cell. Sizes and parameters count as constant there."""
    if leaf.name != UNKNOWN:
        return float(leaf == Leaf("x", (axis,)))
    component, slot = leaf.entry
    if slot > DT:
        raise ValueError("A flux with second derivatives cannot be upwinded; pass upwind=False.")
    return Leaf(UNKNOWN, (component, DX + axis if slot == VALUE else HESSIAN[slot - DX][axis]))


def strong_residual(form: Weak, component: int) -> Term:
    """The terms of the test function's value, minus the divergence of those of its gradient."""
    if any(c == component and slot > DT for c, slot in form):
        raise ValueError("A test function with second derivatives needs upwind=False.")
    fluxes = (form.get((component, DX + axis), 0.0) for axis in range(4))
    divergence = plus(derivative(flux, partial(_along, i)) for i, flux in enumerate(fluxes))
    return apply(np.subtract, form.get((component, VALUE), 0.0), divergence)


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
    mass: Term
    velocity: list[Term]
    diffusivity: Term
    tau: Term


def transports(form: Weak, degrees: list[int]) -> dict[int, Transport]:
    """By test component, for those whose equation has a time derivative."""
    slopes = jacobian_of({slot: substituted(term, {TAU: 0.0}) for slot, term in form.items()})
    found = {}
    for a, p in enumerate(degrees):
        rates = [b for b in [a, *range(len(degrees))] if ((a, VALUE), (b, DT)) in slopes]
        if not rates:
            continue
        b, mass = rates[0], slopes[(a, VALUE), (rates[0], DT)]
        level = {Leaf(UNKNOWN, (b, slot)): 0.0 for slot in range(DX, DT)}  # κ(u)∇u is no transport
        velocity, diffusivity = [], 0.0
        for slot in range(DX, DT):
            carried = slopes.get(((a, VALUE), (b, slot)), 0.0)
            by_parts = substituted(slopes.get(((a, slot), (b, VALUE)), 0.0), level)
            velocity.append(apply(np.divide, apply(np.subtract, carried, by_parts), mass))
            along = apply(np.divide, slopes.get(((a, slot), (b, slot)), 0.0), mass)
            diffusivity = apply(np.maximum, diffusivity, along)  # type: ignore[assignment]
        tau = apply(frozen, apply(_tau, float(p), SLOPES, diffusivity, *velocity))
        found[a] = Transport(b, mass, velocity, diffusivity, tau)
    return found


def sees_whole_residual(form: Weak, equations: dict[int, Transport], degrees: list[int]) -> bool:
    """Degree 1 has no second derivatives, which does no harm only where diffusion keeps τ small."""
    undiffused = [strong_residual(form, a) for a, own in equations.items() if own.diffusivity == 0]
    entries = (leaf.entry for leaf in unknown_leaves(undiffused))
    return not any(degrees[component] == 1 and slot > DT for component, slot in entries)


def grad_div(
    form: Weak, equations: dict[int, Transport], multipliers: Iterable[int], in_time: bool
) -> Weak:
    """The residual of each constraint, tested with its own operator times ``mass · |b| · hₓ``.

    Without this, the error of a pressure enters a velocity divided by the viscosity. In 4D cells
    a pressure also lacks the velocity's highest degree in time, whose divergence only this term
    holds down; there the factor has a multiple of the viscosity too.
    """
    slopes, terms = jacobian_of(form), []
    for q in multipliers:
        for a, slot in product(equations, range(DX, DT)):
            if not {((a, slot), (q, VALUE)), ((q, VALUE), (a, slot))} <= slopes.keys():
                continue
            _, mass, velocity, viscosity, _ = equations[a]
            speed = apply(np.sqrt, plus(apply(np.square, b) for b in velocity))
            penalty = plus([times(speed, Leaf("h_x")), times(_PENALTY * in_time, viscosity)])
            gamma = apply(frozen, times(mass, penalty))
            divergence = apply(np.divide, form[q, VALUE], slopes[(q, VALUE), (a, slot)])
            terms.append({(a, slot): times(gamma, divergence)})
    return added(*terms)


def upwinding(form: Weak, equations: dict[int, Transport], in_time: bool) -> Weak:
    """Each strong residual, tested with ``τ (∂v/∂t + b·∇v)``.

    Product slabs are stable in time as they are, and need only the part in space. Newton's method
    holds the test function fixed: its derivative, times a residual that is still large, misleads.
    """
    terms = {}
    for a, (_, _, velocity, _, tau) in equations.items():
        for axis, speed in enumerate([*velocity, float(in_time)]):
            if speed != 0:
                weight = apply(frozen, times(speed, tau))
                terms[a, DX + axis] = times(weight, strong_residual(form, a))
    return terms
