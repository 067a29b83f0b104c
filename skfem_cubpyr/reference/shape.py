"""One family of polytopes: a k-cube coned m times.

Canonical coordinates are ``y = (σ·ξ, λ)``: λ holds the m barycentric weights of the apexes,
σ = 1 − Σλ, and ξ is the position in the unit k-cube. The cube's vertices come first, vertex i at
the binary digits of i with the lowest digit on axis 0, and the apexes follow.
"""

from functools import cache
from itertools import product
from math import comb, factorial
from typing import NamedTuple

import numpy as np


class Shape(NamedTuple):
    """A k-cube coned m times. A simplex is written with k = 1."""

    k: int
    m: int

    @property
    def dim(self) -> int:
        return self.k + self.m

    @property
    def nverts(self) -> int:
        return (1 << self.k) + self.m

    @property
    def volume(self) -> float:
        """The volume in canonical coordinates."""
        return factorial(self.k) / factorial(self.dim)

    @property
    def frame(self) -> list[int]:
        """The vertices at the canonical unit vectors; vertex 0 is the origin."""
        return [1 << i for i in range(self.k)] + list(range(1 << self.k, self.nverts))

    def coned(self, times: int = 1) -> "Shape":
        if self.k == 0 and times:
            return Shape(1, times - 1)
        return Shape(self.k, self.m + times)

    def nnodes(self, p: int) -> int:
        """The number of lattice points at spacing 1/p."""
        # A polynomial in p: Newton's series stays quick for the absurd p that must be refused.
        return sum(comb(p, j) * difference for j, difference in enumerate(_differences(self)))


class Face(NamedTuple):
    """A face of a cell: its shape, and the cell's vertices in that shape's order."""

    shape: Shape
    verts: tuple[int, ...]


@cache
def family(dim: int) -> tuple[Shape, ...]:
    """The shapes of one dimension, from the cube to the simplex; a point is a cube."""
    return tuple(Shape(dim - m, m) for m in range(max(dim, 1)))


TESSERACT, PYRAMID, BIPENTATOPE, PENTATOPE = SHAPES = family(4)
MAX_FACETS = 8


@cache
def vertices(shape: Shape) -> np.ndarray:
    """Canonical coordinates of the vertices, ``(dim, nverts)``, as integers."""
    y = np.zeros((shape.dim, shape.nverts), dtype=int)
    ncube = 1 << shape.k
    y[: shape.k, :ncube] = np.arange(ncube) >> np.arange(shape.k)[:, None] & 1
    y[shape.k :, ncube:] = np.eye(shape.m, dtype=int)
    return y


@cache
def halfspaces(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """``(A, b)`` with ``A @ y + b >= 0`` inside; row f vanishes on facet f."""
    unit = np.eye(shape.dim, dtype=int)
    minus_lambdas = -unit[shape.k :].sum(axis=0)
    rows = [row for axis in unit[: shape.k] for row in (axis, minus_lambdas - axis)]
    return np.array([*rows, *unit[shape.k :]]), np.array([0, 1] * shape.k + [0] * shape.m)


def facet_masks(shape: Shape, points: np.ndarray, scale: int = 1) -> np.ndarray:
    """For the points ``points / scale``, ``(dim, n)``: bit f is set where facet f holds one."""
    A, b = halfspaces(shape)
    return (1 << np.arange(len(b))) @ (A @ points + scale * b[:, None] == 0)


@cache
def facets(shape: Shape) -> tuple[Face, ...]:
    """The 2k + m facets: ξ₀ = 0, ξ₀ = 1, ξ₁ = 0, …, then λ₀ = 0, …."""
    masks = facet_masks(shape, vertices(shape))
    found = []
    for f in range(2 * shape.k + shape.m):
        kind = Shape(shape.k - 1, 0).coned(shape.m) if f < 2 * shape.k else shape.coned(-1)
        found.append(Face(kind, tuple(np.flatnonzero(masks >> f & 1).tolist())))
    return tuple(found)


@cache
def facets_of(face: Face) -> tuple[Face, ...]:
    """The facets of a face, in the numbering that the face itself uses."""
    return tuple(Face(f.shape, tuple(face.verts[v] for v in f.verts)) for f in facets(face.shape))


def whole(shape: Shape) -> Face:
    """A cell as its own face."""
    return Face(shape, tuple(range(shape.nverts)))


def subfaces(face: Face, dim: int) -> tuple[Face, ...]:
    """The faces of dimension ``dim`` of a face."""
    found = [face]
    for _ in range(face.shape.dim - dim):
        found = list({frozenset(f.verts): f for g in found for f in facets_of(g)}.values())
    return tuple(found)


@cache
def faces(shape: Shape, dim: int) -> tuple[Face, ...]:
    """The faces of dimension ``dim`` of a cell."""
    return subfaces(whole(shape), dim)


def _lattice_points(shape: Shape, p: int) -> list[tuple[int, ...]]:
    heights = [h for h in product(range(p + 1), repeat=shape.m) if sum(h) <= p]
    return [a + h for h in heights for a in product(range(p - sum(h) + 1), repeat=shape.k)]


@cache
def _differences(shape: Shape) -> list[int]:
    counts = [len(_lattice_points(shape, p)) for p in range(shape.dim + 1)]
    return [int(np.diff(counts, j)[0]) for j in range(shape.dim + 1)]


class Lattice(NamedTuple):
    """The nodes of degree p: vertices first, then by the dimension of the face they are inside."""

    points: np.ndarray  # (dim, nnodes), canonical coordinates times p
    masks: np.ndarray  # (nnodes,), the facets that hold each node
    carriers: tuple[Face, ...]  # the smallest face that holds each node


@cache
def lattice(shape: Shape, p: int) -> Lattice:
    """The lattice points of a cell at spacing 1/p."""
    corner_masks = facet_masks(shape, vertices(shape))
    every_face = [f for dim in range(shape.dim + 1) for f in faces(shape, dim)]
    every_face[: shape.nverts] = sorted(every_face[: shape.nverts])
    rank = {
        int(np.bitwise_and.reduce(corner_masks[list(f.verts)])): i for i, f in enumerate(every_face)
    }
    points = np.array(_lattice_points(shape, p)).T
    masks = facet_masks(shape, points, p)
    ranks = np.array([rank[mask] for mask in masks.tolist()])
    order = np.argsort(ranks, kind="stable")
    return Lattice(points[:, order], masks[order], tuple(every_face[r] for r in ranks[order]))


def collapse(shape: Shape, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``(σ, ξ)`` at canonical points ``(dim, ...)``; where σ = 0, ξ is the cube's centre."""
    sigma = 1 - y[shape.k :].sum(axis=0)
    tip = abs(sigma) < 1e-14
    xi = np.where(tip, 0.5, y[: shape.k] / np.where(tip, 1, sigma))
    return sigma, xi


def clamp(shape: Shape, y: np.ndarray) -> np.ndarray:
    """Points of the cell close to the canonical points ``(dim, ...)``."""
    heights = np.maximum(y[shape.k :], 0)
    heights /= np.maximum(heights.sum(axis=0), 1)
    sigma = np.maximum(1 - heights.sum(axis=0), 0)
    return np.concatenate([np.clip(y[: shape.k], 0, sigma), heights])
