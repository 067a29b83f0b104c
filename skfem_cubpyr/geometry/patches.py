"""Cells and facets as images of the unit cube, and their pieces between given times.

In collapsed coordinates z, every cell of the family is the multilinear image of a cube some of
whose corners coincide, and its measure has the factor (1 − z)^α along each axis of a cone.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np
from scipy.special import roots_jacobi

from .._runtime.dependence import in_three
from .._runtime.support import batches
from ..element.function_spaces import vertex_weights
from ..reference.matrices import determinants
from ..reference.shape import Shape, vertices
from ..topology.bends import Bends, bulges, middles
from ..topology.cells import extremes, number_columns
from ..topology.triangulation import pulled_simplices

Cones = tuple[int, ...]  # α for each axis


def cones_of(shape: Shape) -> Cones:
    return tuple(0 if axis < shape.k else axis for axis in range(shape.dim))


def shape_of(cones: Cones) -> Shape:
    return Shape(cones.count(0), len(cones) - cones.count(0))


@cache
def gauss(alpha: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's points on [0, 1] for the weight (1 − z)^α, and weights that sum to one."""
    nodes, weights = roots_jacobi(n, alpha, 0)
    return (nodes + 1) / 2, weights / weights.sum()


def tensor(factors: Sequence[np.ndarray]) -> np.ndarray:
    """The Kronecker product in which the first axis runs fastest, as in the collapsed rules."""
    return reduce(np.kron, factors[::-1])


def lagrange(nodes: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The Lagrange polynomials of some nodes at ``z``, along a new last axis."""
    gaps = [z - node for node in nodes]
    values = np.ones((len(nodes), *np.shape(z)))
    for i, j in permutations(range(len(nodes)), 2):
        values[i] *= gaps[j] / (nodes[i] - nodes[j])
    return np.moveaxis(values, 0, -1)


@cache
def corner_vertices(cones: Cones) -> np.ndarray:
    """The vertex at each corner of the cube."""
    corners = np.arange(1 << len(cones))
    for axis in np.flatnonzero(cones):
        corners = np.where(corners >> axis & 1, corners >> axis << axis, corners)
    return np.unique(corners, return_inverse=True)[1]


@cache
def gauss_points(cones: Cones, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The rule of n points an axis: the vertices' weights ``(nq, nverts)``, and its own."""
    rules = [gauss(alpha, n) for alpha in cones]
    by_corner = tensor([np.stack([1 - z, z], axis=1) for z, _ in rules])
    vertex = corner_vertices(cones)
    return by_corner @ np.eye(vertex.max() + 1)[vertex], tensor([w for _, w in rules])


def displacements(bulges: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """How far curved patches lie off the straight ones, ``(3, nq, n)``."""
    pairs = (weights[:, :, None] * weights[:, None]).reshape(len(weights), -1)
    values = pairs @ bulges.reshape(-1, pairs.shape[1]).T
    return values.reshape(len(pairs), -1, 3).transpose(2, 0, 1)


def bend_pieces(corners: np.ndarray, bulges: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Move the ``corners`` of straight pieces onto their curved patches, and return their bulges.

    ``weights``, ``(n, ncorners, nverts)``, are those of the patches' vertices at the corners.
    """
    own = weights[:, None] @ bulges @ weights[:, None].swapaxes(2, 3)
    moves = np.einsum("nivv->niv", own)
    corners[:3] += moves.transpose(1, 2, 0)
    return own - (moves[..., None] + moves[:, :, None]) / 2


def boxes_around(corners: np.ndarray, bulges: np.ndarray | None) -> np.ndarray:
    """Of patches ``(4, nverts, n)``, as ``(n, 2, 4)``; a curved one is within its control net."""
    boxes = np.stack([corners.min(axis=1).T, corners.max(axis=1).T], axis=1)
    if bulges is not None:
        x = corners[:3].transpose(2, 0, 1) / 2
        net = x[..., None] + x[:, :, None] + bulges
        boxes[:, 0, :3], boxes[:, 1, :3] = net.min(axis=(2, 3)), net.max(axis=(2, 3))
    return boxes


@dataclass(frozen=True)
class Patches:
    """Cells or facets of one shape in space-time."""

    p: np.ndarray  # (4, nvertices)
    verts: np.ndarray  # (nverts, n)
    cones: Cones
    sizes: np.ndarray  # (n,)
    bulges: np.ndarray | None = None  # (n, 3, nverts, nverts), as `bulges` makes them, if curved

    def only(self, keep: np.ndarray | slice) -> "Patches":
        bulges = None if self.bulges is None else self.bulges[keep]
        return Patches(self.p, self.verts[:, keep], self.cones, self.sizes[keep], bulges)

    def at(self, weights: np.ndarray) -> np.ndarray:
        """The points ``(4, nq, n)`` at which the vertices have some weights ``(nq, nverts)``."""
        corners = self.p.take(self.verts, axis=1)
        x = weights @ (corners - corners[:, :1])
        if self.bulges is not None:
            x[:3] += displacements(self.bulges, weights)
        x += corners[:, :1]
        return x

    def swept(self, span: tuple[float, float]) -> "Patches":
        """What patches in space sweep between two times."""
        count = self.p.shape[1]
        p = np.vstack([np.tile(self.p, 2), np.repeat(span, count)])
        verts = np.vstack([self.verts, self.verts + count])
        bulges = None if self.bulges is None else np.tile(self.bulges, (2, 2))
        return Patches(p, verts, (*self.cones, 0), self.sizes, bulges)

    def boxes(self) -> np.ndarray:
        """The lowest and the highest coordinates of each, ``(n, 2, 4)``."""
        if self.bulges is None:
            return extremes(self.p.T, self.verts)
        return boxes_around(self.p[:, self.verts], self.bulges)

    def alike_in_time(self) -> tuple["Patches", np.ndarray]:
        """One patch for each pattern of vertex times, with the size of all; and each's pattern."""
        levels = np.unique(self.p[3], return_inverse=True)[1]
        pattern, count = number_columns(levels[self.verts])
        example = np.empty(count, dtype=int)
        example[pattern] = np.arange(len(pattern))
        return replace(self.only(example), sizes=np.bincount(pattern, self.sizes, count)), pattern


def by_curvature(patches: Patches, bends: Bends | None) -> list[tuple[np.ndarray | slice, Patches]]:
    """Straight patches of a mesh, parted into those that stay so and those that it curves."""
    if bends is None or not patches.cones:
        return [(slice(None), patches)]
    shape = shape_of(patches.cones)
    entries = bends.find(middles(shape), patches.verts)
    curved = entries.max(axis=0) >= 0
    own = np.moveaxis(bulges(shape, in_three(bends.take(entries[:, curved]))), 3, 0).copy()
    parts = (~curved, patches.only(~curved)), (curved, replace(patches.only(curved), bulges=own))
    return [(mask, part) for mask, part in parts if mask.any()]


class Pieces(NamedTuple):
    """Parts of patches, and where their Gauss points lie in those."""

    patches: Patches
    parents: np.ndarray  # (n,)
    shares: np.ndarray  # (n,), of the parent's measure
    z: np.ndarray  # (dim, nq, n)

    def add_to(self, total: np.ndarray, values: np.ndarray, cones: Cones, n: int) -> None:
        """Add values at the parents' Gauss points that have the moments of those at the pieces'."""
        weighted = (values * gauss_points(self.patches.cones, n)[1][:, None] * self.shares).T
        weights = gauss_points(cones, n)[1]
        for part in batches(len(weighted), max(1, (1 << 20) // (len(values) * n * n))):
            # The product over the axes is taken in two halves, which a matrix product joins.
            halves = [weighted[part, :, None], np.ones((*weighted[part].shape, 1))]
            for axis, (alpha, z) in enumerate(zip(cones, self.z, strict=True)):
                factor = lagrange(gauss(alpha, n)[0], z[:, part].T)
                product = factor[..., None] * halves[axis // 2][:, :, None]
                halves[axis // 2] = product.reshape(*factor.shape[:2], -1)
            moments = halves[1].swapaxes(1, 2) @ halves[0]
            np.add.at(total.T, self.parents[part], moments.reshape(len(moments), -1) / weights)


def _own_patches(
    parents: Patches, x: np.ndarray, weights: np.ndarray, cones: Cones, shares: np.ndarray
) -> Patches:
    """A piece of each parent, with the straight corners x where its vertices have the weights."""
    bulges = None if parents.bulges is None else bend_pieces(x, parents.bulges, weights)
    verts = np.arange(x[0].size).reshape(x[0].shape)
    return Patches(x.reshape(4, -1), verts, cones, parents.sizes * shares, bulges)


def _cut_along(
    patches: Patches, parents: np.ndarray, axis: int, spans: np.ndarray, n: int
) -> Pieces:
    """Cut patches in which time runs along one axis alone, which is no cone's."""
    dim = len(patches.cones)
    corners = patches.p[:, patches.verts[:, parents][corner_vertices(patches.cones)]]
    start, end = corners[3, [0, 1 << axis]]
    low, high = np.sort(np.clip((spans - start) / (end - start), 0, 1), axis=0)
    first = np.unique(corner_vertices(patches.cones), return_index=True)[1]
    bits = first >> np.arange(dim)[:, None] & 1
    z = bits[:, :, None].repeat(len(parents), axis=2).astype(float)
    z[axis] = low + z[axis] * (high - low)
    below = corners[:, first & ~(1 << axis)]
    above = corners[:, first | 1 << axis]
    x = below + z[axis] * (above - below)
    unit = np.eye(len(first))[corner_vertices(patches.cones)]
    along = z[axis].T[:, :, None]
    weights = (1 - along) * unit[first & ~(1 << axis)] + along * unit[first | 1 << axis]
    pieces = _own_patches(patches.only(parents), x, weights, patches.cones, high - low)
    grid = np.meshgrid(*(gauss(alpha, n)[0] for alpha in patches.cones[::-1]), indexing="ij")
    z = np.reshape(grid[::-1], (dim, -1, 1)).repeat(len(parents), axis=2)
    z[axis] = low + z[axis] * (high - low)
    return Pieces(pieces, parents, high - low, z)


def _clipped(y: np.ndarray, owners: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What lies after its owner's time, of simplices whose last row is the time.

    Every edge that crosses is halved where it does, which makes two simplices of one.
    """
    for a, b in combinations(range(y.shape[1]), 2):
        reaches = (y[-1] > times[owners]).any(axis=0)
        y, owners = y[:, :, reaches], owners[reaches]
        sides = np.sign(y[-1, [a, b]] - times[owners])
        crossing = np.flatnonzero(sides[0] * sides[1] < 0)
        other, time = y[:, :, crossing], times[owners[crossing]]
        along = (time - other[-1, a]) / (other[-1, b] - other[-1, a])
        point = other[:, a] + along * (other[:, b] - other[:, a])
        point[-1] = time
        other[:, a] = y[:, b, crossing] = point
        y = np.concatenate([y, other], axis=2)
        owners = np.concatenate([owners, owners[crossing]])
    reaches = (y[-1] > times[owners]).any(axis=0)
    return y[:, :, reaches], owners[reaches]


def _cut_simplices(patches: Patches, chosen: np.ndarray, spans: np.ndarray, n: int) -> Pieces:
    """Triangulate patches, and clip the simplices to their spans."""
    dim = len(patches.cones)
    shape = shape_of(patches.cones)
    owners, local = pulled_simplices(shape, patches.verts[:, chosen])
    times = patches.p[3, patches.verts[local, chosen[owners]]]
    y, owners = _clipped(np.concatenate([vertices(shape)[:, local], times[None]]), owners, spans[0])
    y[-1] *= -1
    y, owners = _clipped(y, owners, -spans[1])
    y, parents = y[:-1], chosen[owners]
    simplex = Shape(1, dim - 1)
    edges = y[:, 1:] - y[:, :1]
    shares = abs(determinants(edges)) * simplex.volume / shape.volume
    weights = vertex_weights(shape, y.reshape(dim, -1)).reshape(dim + 1, len(parents), -1)
    x = np.einsum("vnc,icn->ivn", weights, patches.p[:, patches.verts[:, parents]])
    z = gauss_points(cones_of(simplex), n)[0] @ y
    for axis in range(dim - 1, shape.k - 1, -1):
        z[:axis] = np.clip(z[:axis] / np.maximum(1 - z[axis], 1e-300), 0, 1)
    pieces = _own_patches(
        patches.only(parents), x, weights.swapaxes(0, 1), cones_of(simplex), shares
    )
    return Pieces(pieces, parents, shares, z)


def overlaps(boxes: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number of the first interval between the sorted times that a box meets, and how many."""
    first = np.searchsorted(at, boxes[:, 0, 3], "right")
    return first, np.maximum(np.searchsorted(at, boxes[:, 1, 3]) - first + 1, 1)


def cut(patches: Patches, parents: np.ndarray, spans: np.ndarray, n: int) -> Iterator[Pieces]:
    """The pieces of some patches within a span of time for each, ``(2, n)``."""
    corners = np.arange(1 << len(patches.cones))
    for axis in range(len(patches.cones)):
        if any(patches.cones[axis:]):
            continue
        times = patches.p[3, patches.verts[:, parents]][corner_vertices(patches.cones)]
        straight = (times == times[corners & 1 << axis]).all(axis=0)
        if straight.any():
            yield _cut_along(patches, parents[straight], axis, spans[:, straight], n)
        parents, spans = parents[~straight], spans[:, ~straight]
    if len(parents):
        yield _cut_simplices(patches, parents, spans, n)
