"""Local matrices and vectors from a form's coefficients.

A bilinear form is ``Σ c[a, b] · (slot a of v) · (slot b of u)``, with the slots of
`mesh.geometry`. Each coefficient broadcasts to ``(npoints, ncells)``.
"""

from collections import defaultdict

import numpy as np

from .._support import batches
from ..element.spaces import Space
from ..mesh.geometry import Chunk

_LARGEST_TENSOR = 500_000  # entries of one local matrix, times up to 225 pairs of slots
_CACHE_ENTRIES = 1 << 17


def _span(chunk: Chunk, slots: set[int]) -> slice:
    spans = [chunk.transform(slot)[0] for slot in slots]
    return slice(min(span.start for span in spans), max(span.stop for span in spans))


def _within(inner: slice, outer: slice) -> slice:
    return slice(inner.start - outer.start, inner.stop - outer.start)


def _pulled_back(
    chunk: Chunk, coefficients: dict[int, np.ndarray], span: slice, size: tuple[int, int]
) -> np.ndarray:
    """The coefficients of the canonical slots in ``span``, ``(nslots, *size)``."""
    out = np.zeros((span.stop - span.start, *size), np.result_type(float, *coefficients.values()))
    for slot, coefficient in coefficients.items():
        own, factors = chunk.transform(slot)
        out[_within(own, span)] += factors * coefficient
    return out


def local_vectors(chunk: Chunk, space: Space, coefficients: dict[int, np.ndarray]) -> np.ndarray:
    """``(nfunctions, ncells)``."""
    span, ncells = _span(chunk, set(coefficients)), len(chunk.columns)
    table = chunk.table(space, span)
    if chunk.affine and chunk.points.shared and all(len(c) == 1 for c in coefficients.values()):
        pulled = _pulled_back(chunk, coefficients, span, (1, ncells)) * chunk.measure
        return (chunk.points.weights @ table).T @ pulled[:, 0]
    pulled = _pulled_back(chunk, coefficients, span, (chunk.nq, ncells))
    pulled *= chunk.dx
    if chunk.points.shared:
        return table.reshape(-1, table.shape[-1]).T @ pulled.reshape(-1, ncells)
    return np.einsum("crqi,rqc->ic", table, pulled)


def _canonical(
    test: Chunk, trial: Chunk, coefficients: dict[tuple[int, int], np.ndarray], weight: np.ndarray
) -> tuple[slice, slice, np.ndarray]:
    """The weighted coefficients between canonical slots, ``(nv, nu, nq, nc)``, with their spans."""
    rows: dict[int, dict[int, np.ndarray]] = defaultdict(dict)
    for (a, b), coefficient in coefficients.items():
        rows[a][b] = coefficient * weight
    v_span, u_span = _span(test, set(rows)), _span(trial, {b for _, b in coefficients})
    size = (weight.shape[0], len(trial.columns))
    dtype = np.result_type(float, *coefficients.values())
    out = np.zeros((v_span.stop - v_span.start, u_span.stop - u_span.start, *size), dtype)
    for a, row in rows.items():
        (own, factors), span = test.transform(a), _span(trial, set(row))
        pulled = _pulled_back(trial, row, span, size)
        for target, factor in zip(
            out[_within(own, v_span), _within(span, u_span)], factors, strict=True
        ):
            target += factor * pulled
    return v_span, u_span, out


def local_matrices(
    test: Chunk,
    test_space: Space,
    trial: Chunk,
    trial_space: Space,
    coefficients: dict[tuple[int, int], np.ndarray],
) -> np.ndarray:
    """``(ncells, ntest, ntrial)``."""
    ncells, nq, shared = len(trial.columns), trial.nq, trial.points.shared and test.points.shared
    nv, nu = test_space.size(test.shape), trial_space.size(trial.shape)
    constant = trial.affine and test.affine and all(len(c) == 1 for c in coefficients.values())
    constant &= shared and nv * nu <= _LARGEST_TENSOR
    trial.transform(max(b for _, b in coefficients))  # the inverse yields the determinant for free
    v_span, u_span, pulled = _canonical(
        test, trial, coefficients, trial.measure if constant else trial.dx
    )
    V, U = test.table(test_space, v_span), trial.table(trial_space, u_span)
    if constant:
        key = (
            test.shape,
            test_space,
            trial_space,
            v_span.start,
            v_span.stop,
            u_span.start,
            u_span.stop,
        )
        if key not in trial.points.cache:
            weighted = (V * trial.points.weights[:, None]).swapaxes(1, 2)
            trial.points.cache[key] = (weighted[:, None] @ U).reshape(-1, nv * nu)
        return (pulled.reshape(-1, ncells).T @ trial.points.cache[key]).reshape(ncells, nv, nu)
    if not shared:
        applied = pulled.transpose(3, 2, 0, 1) @ U.swapaxes(-2, -3)
        V = V.swapaxes(-2, -3)
        return V.reshape(*V.shape[:-3], -1, nv).swapaxes(-1, -2) @ applied.reshape(ncells, -1, nu)
    # The test table is the same in all cells, so the sum over points is one large product.
    out = np.empty((ncells, nv, nu), dtype=pulled.dtype)
    for part in batches(ncells, max(8, _CACHE_ENTRIES // (len(V) * nq * nu))):
        applied = pulled[..., part].transpose(0, 2, 3, 1) @ U.swapaxes(0, 1)
        summed = V.reshape(-1, nv).T @ applied.reshape(len(V) * nq, -1)
        out[part] = summed.reshape(nv, -1, nu).swapaxes(0, 1)
    return out
