"""Tear a mesh along the borders between some of its bodies, so that functions may jump there."""

from dataclasses import replace
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..reference.shape import MAX_FACETS
from ..topology.bends import Bends
from ..topology.cells import Cells, index_type, mask_of
from ..topology.facets import padded_vertices
from ..topology.mesh_data import MeshData
from .solid import Solid

Mesh = TypeVar("Mesh", Solid, MeshData)


class Copies(NamedTuple):
    """The copies of each vertex, which follow each other, so that cells keep their order."""

    counts: np.ndarray  # (nvertices,)
    taken: np.ndarray  # (nbodies, nvertices): the copy that each body has, or −1

    def shared(self, a: int, b: int) -> np.ndarray:
        """A mask of the vertices at which two bodies are still one."""
        return (self.taken[a] == self.taken[b]) & (self.taken[a] >= 0)

    def tears(self, mesh: Solid | MeshData, bodies: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        """A mask of some inner facets whose two sides do not have the same copies."""
        first, second = bodies[pairs // MAX_FACETS]
        border = np.flatnonzero(first != second)
        verts = _vertices(mesh, pairs[0, border])
        differ = self.taken[first[border], verts] != self.taken[second[border], verts]
        return mask_of(border[differ.any(axis=0)], len(first))

    def bends(self, bends: Bends) -> Bends:
        """The bends of the torn mesh, which has each diagonal between all copies of its ends."""
        ends = bends.ends
        first = (self.counts.cumsum() - self.counts)[ends]
        choices = np.array(list(product(range(self.counts.max()), repeat=2)))[:, :, None]
        return Bends.of((first + choice % self.counts[ends], bends.shifts) for choice in choices)


def _blocks(mesh: Solid | MeshData, bodies: np.ndarray) -> dict:
    """For each type of cell, the cells' vertices and their bodies."""
    blocks = mesh.cells if isinstance(mesh, Solid) else mesh.cells.blocks
    bounds = np.cumsum([t.shape[1] for t in blocks.values()])[:-1]
    pairs = zip(blocks.items(), np.split(bodies, bounds), strict=True)
    return {kind: (t, own) for (kind, t), own in pairs}


def _vertices(mesh: Solid | MeshData, sides: np.ndarray) -> np.ndarray:
    """The vertices of some sides; one with fewer than the most repeats its first."""
    if not isinstance(mesh, Solid):
        return padded_vertices(mesh.cells, sides, 8)
    listed, keys = mesh.faces()
    order = np.argsort(listed)
    keys = keys[:, order[np.searchsorted(listed, sides, sorter=order)]]
    return np.where(keys > 0, keys, keys[0]) - 1


def inner_sides(mesh: Solid | MeshData) -> np.ndarray:
    """Both sides of each facet between two cells, ``(2, n)``."""
    if isinstance(mesh, Solid):
        return mesh.inner_faces
    return mesh.facets.sides[:, mesh.facets.sides[1] >= 0].astype(np.int64)


def _groups(apart: np.ndarray, bonded: np.ndarray) -> np.ndarray:
    """The copy that each of the bodies at one vertex has."""
    is_parted = apart.any(axis=1)
    groups = np.zeros(len(apart), int)
    if is_parted.any():
        among = np.ix_(is_parted, is_parted)
        count, groups[is_parted] = connected_components(bonded[among], directed=False)
        touched = np.unique(groups[is_parted & bonded[~is_parted].any(axis=0)])
        groups[~is_parted] = touched[0] if len(touched) == 1 else count
    return groups


def copies_for(
    mesh: Solid | MeshData, bodies: np.ndarray, apart: np.ndarray, bonds: np.ndarray
) -> Copies:
    """The copies of vertices that part the pairs of bodies in the symmetric mask ``apart``.

    ``bodies`` has each cell's body, and ``bonds`` the sides of the other inner facets. Bodies that
    those join share a copy, but for any that would join two parted ones, which get their own.
    """
    bonded = np.zeros_like(apart)
    bonded[tuple(bodies[bonds // MAX_FACETS])] = True
    bonded |= bonded.T
    present = np.zeros((len(apart), mesh.p.shape[1]), dtype=bool)
    for t, own in _blocks(mesh, bodies).values():
        present[own, t] = True
    patterns, pattern = np.unique(present, axis=1, return_inverse=True)
    groups = np.full(patterns.shape, -1)
    for group, here in zip(groups.T, patterns.T, strict=True):
        group[here] = _groups(apart[np.ix_(here, here)], bonded[np.ix_(here, here)])
    groups = groups[:, pattern.ravel()]
    counts = groups.max(axis=0, initial=0) + 1
    return Copies(counts, np.where(present, counts.cumsum() - counts + groups, -1))


def torn(mesh: Mesh, bodies: np.ndarray, copies: Copies) -> Mesh:
    """The same cells in the same order, on the copies of their vertices."""
    p = mesh.p.repeat(copies.counts, axis=1)
    taken = copies.taken.astype(index_type(2 * p.shape[1]))
    blocks = {kind: taken[own, t] for kind, (t, own) in _blocks(mesh, bodies).items()}
    bends = mesh.bends and copies.bends(mesh.bends)
    if isinstance(mesh, Solid):
        kept = np.ones(p.shape[1], bool)
        return replace(mesh, p=p, cells=blocks, kept=kept, bends=bends, red=None)
    return MeshData(p, Cells(blocks), mesh.names, bends=bends)
