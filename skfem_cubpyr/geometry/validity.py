"""Checks of a mesh: the input arrays, the shape of each cell, and conformity."""

from collections.abc import Mapping
from functools import cache
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from .._runtime.settings import check_cells
from .._runtime.support import batches
from ..reference.refdoms import REFDOMS, shape_of
from ..reference.shape import MAX_FACETS, SHAPES, Shape
from ..topology.cells import Cells, index_type
from ..topology.mesh_data import CHUNK, ROUNDING, MeshData
from .cell_maps import Chunk, Points, at_centres
from .folds import folded
from .locate import locate
from .quadrature_domains import collapsed, side_domain


def checked_vertices(p: ArrayLike) -> np.ndarray:
    """A private copy of the coordinates ``(4, n)``."""
    if np.iscomplexobj(p):
        raise ValueError("p is complex; coordinates must be real.")
    p = np.array(p, dtype=float, order="C")
    if p.ndim != 2 or p.shape[0] != 4:
        hint = " It looks transposed: pass p.T." if p.shape[1:] == (4,) else ""
        raise ValueError(f"p must have shape (4, nvertices), not {p.shape}.{hint}")
    if not np.isfinite(p).all():
        vertex = int((~np.isfinite(p)).any(axis=0).argmax())
        raise ValueError(
            f"Vertex {vertex} of p is NaN or infinite, {p[:, vertex].tolist()}; it must be finite."
        )
    return p


def checked_cells(cells: object, nvertices: int) -> Cells:
    """A private copy of a user's mapping from reference cells to index arrays."""
    if not isinstance(cells, Mapping):
        raise TypeError(
            "cells must map reference cells to index arrays, such as {RefPentatope: t}, "
            f"not be a {type(cells).__name__}."
        )
    blocks = {}
    for refdom, given in cells.items():
        shape = shape_of(refdom)
        t = np.asarray(given)
        label = f"cells[{REFDOMS[shape].__name__}]"
        if t.size == 0:
            continue
        if t.ndim != 2 or len(t) != shape.nverts:
            hint = " It looks transposed." if t.shape[1:] == (shape.nverts,) else ""
            raise ValueError(
                f"{label} must have shape ({shape.nverts}, ncells), not {t.shape}.{hint}"
            )
        if t.dtype.kind not in "iu":
            raise ValueError(f"{label} must hold integer indices, not {t.dtype}.")
        wrong = (t < 0) | (t >= nvertices)
        if wrong.any():
            column = int(wrong.any(axis=0).argmax())
            raise ValueError(
                f"Cell {column} of {label} has the vertex index {t[wrong[:, column], column][0]}, "
                f"out of range: p has the vertices 0 to {nvertices - 1}."
            )
        blocks[shape] = np.array(t, dtype=index_type(nvertices), order="C")
    if not blocks:
        raise ValueError("cells is empty; a mesh needs at least one cell.")
    check_cells(len(Cells(blocks)), "The mesh")
    return Cells(blocks)


@cache
def _samples(shape: Shape) -> Points:
    """The Jacobian depends on ξ alone, so the degree-2 lattice of the base samples it."""
    xi = np.array(list(product((0, 0.5, 1), repeat=shape.k))).T
    return Points(shape, np.pad(xi, [(0, shape.m), (0, 0)]))


def _described(shape: Shape) -> tuple[str, str]:
    """A cell's name, and what gives the order of its vertices."""
    if shape in REFDOMS:
        return REFDOMS[shape].name, f"{REFDOMS[shape].__name__}.p"
    return ("tetrahedron", "pyramid", "hexahedron")[shape.k - 1], "the format's order"


class FoldError(ValueError):
    """A cell is spoilt by its middle nodes."""


def _check_curved(data: MeshData, shape: Shape, columns: np.ndarray, context: str) -> np.ndarray:
    """The sign of the Jacobian determinant of some curved cells."""
    centre = at_centres(data, shape, columns)
    with np.errstate(all="ignore"):
        bad = folded(data, shape, columns, centre.det[0])
    if bad.any():
        i = int(bad.argmax())
        place = ", ".join(f"{x:.6g}" for x in centre.x[:, 0, i])
        raise FoldError(
            f"{context}Cell {centre.cells[i]}, a curved {_described(shape)[0]} near ({place}), "
            "folds over: its Jacobian vanishes or changes sign. Use smaller cells there."
        )
    return np.sign(centre.det[0])


def orientations(data: MeshData, context: str = "") -> np.ndarray:
    """The sign of each cell's Jacobian determinant; raises for a flat or tangled cell."""
    signs = np.empty(len(data.cells), np.int8)
    for shape, t in data.cells.blocks.items():
        curved = np.flatnonzero(data.curved[shape])
        for part in batches(len(curved), 4 * CHUNK // shape.nnodes(2)):
            cells = data.cells.start[shape] + curved[part]
            signs[cells] = _check_curved(data, shape, curved[part], context)
        straight = np.flatnonzero(~data.curved[shape])
        for part in batches(len(straight), CHUNK if data.affine else CHUNK // 8):
            chunk = Chunk(data, _samples(shape), straight[part])
            extent = np.ptp(chunk.corners, axis=1)
            noise = ROUNDING * abs(chunk.corners[:, 0]) / np.where(extent > 0, extent, 1)
            least = extent.prod(axis=0) * (1e-12 + noise.sum(axis=0))
            low = chunk.det.min(axis=0)
            high = chunk.det.max(axis=0)
            bad = ~((low > least) | (high < -least))
            if bad.any():
                i = int(bad.argmax())
                name, order = _described(shape)
                tangled = low[i] < -least[i] and high[i] > least[i]
                raise ValueError(
                    f"{context}Cell {chunk.cells[i]}, a {name} on the vertices "
                    f"{t[:, chunk.columns[i]].tolist()}, is "
                    + (
                        "tangled: its Jacobian changes sign"
                        if tangled
                        else "flat: its Jacobian vanishes"
                    )
                    + f". Check its coordinates, and that its vertices follow {order}."
                )
            signs[chunk.cells] = np.sign(low)
    return signs


def check_no_folds(data: MeshData, context: str = "") -> None:
    """Raise if two cells lie on the same side of the facet between them."""
    first, second = data.facets.sides[:, data.facets.sides[1] >= 0]
    if not len(first):
        return
    a, b = (
        side_domain(data, collapsed(1), sides, first).collect(lambda c: c.normal[:, 0])
        for sides in (first, second)
    )
    folded = (a * b).sum(axis=0) > 0
    if folded.any():
        i = int(folded.argmax())
        raise ValueError(
            f"{context}Cells {first[i] // MAX_FACETS} and {second[i] // MAX_FACETS} overlap: the "
            "mesh is tangled there. Use less distorted cells."
        )


def _just_outside(chunk: Chunk) -> np.ndarray:
    x = chunk.x[:, 0]
    centre = chunk.corners.mean(axis=1)
    assert chunk.points.normals is not None
    outward = chunk.points.normals[:, chunk.which]
    step = np.einsum("irc,rc->ic", chunk.jacobian[:, :, 0], outward)
    return x + 1e-5 * (x - centre if chunk.affine else step)


def check_conformity(data: MeshData) -> None:
    """Raise, naming the first fault, unless the cells meet face to face."""
    orientations(data)
    unused = ~data.cells.used(data.nvertices)
    if unused.any():
        raise ValueError(f"Vertex {unused.argmax()} is in no cell; use remove_unused_nodes().")
    if np.unique(data.p, axis=1).shape[1] < data.nvertices:
        raise ValueError(
            "The mesh has duplicate vertices, so facets there are unmatched. Unless a slit is "
            "meant, use remove_duplicate_nodes()."
        )
    crowded = data.facets.multiplicity > 2
    if crowded.any():
        cell = data.facets.sides[0, crowded.argmax()] // MAX_FACETS
        raise ValueError(f"Cell {cell} has a facet that more than two cells share.")
    check_no_folds(data)
    outer = data.facets.outer
    beyond = locate(data, side_domain(data, collapsed(1), outer).collect(_just_outside))[0]
    if (beyond >= 0).any():
        i = int((beyond >= 0).argmax())
        cell = outer[i] // MAX_FACETS
        name = REFDOMS[SHAPES[data.cells.kinds(outer[i : i + 1] // MAX_FACETS)[0]]].name
        raise ValueError(
            f"Cell {cell}, a {name}, touches cell {beyond[i]} without sharing a whole facet: "
            "a hanging node or an unmatched facet. Refine with refined(marked), which conforms."
        )
