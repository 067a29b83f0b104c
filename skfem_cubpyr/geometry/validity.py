"""Checks of a mesh: the input arrays, the shape of each cell, and conformity."""

from collections.abc import Mapping
from functools import cache
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from .._runtime.errors import point_text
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
    names = {
        1: ["line"],
        2: ["triangle", "quadrilateral"],
        3: ["tetrahedron", "pyramid", "hexahedron"],
    }
    return names[shape.dim][shape.k - 1], "the format's order"


class FoldError(ValueError):
    """A cell is spoilt by its middle nodes."""


def _curved_signs(data: MeshData, shape: Shape, columns: np.ndarray) -> np.ndarray:
    det = at_centres(data, shape, columns).det[0]
    with np.errstate(all="ignore"):
        return np.where(folded(data, shape, columns, det), 0, np.sign(det))


def _has_signs(data: MeshData, shape: Shape, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Masks ``(nsamples, ncells)`` of where straight cells have positive and negative Jacobians."""
    chunk = Chunk(data, _samples(shape), columns)
    extent = np.ptp(chunk.corners, axis=1)
    noise = ROUNDING * abs(chunk.corners[:, 0]) / np.where(extent > 0, extent, 1)
    least = extent.prod(axis=0) * (1e-12 + noise.sum(axis=0))
    return chunk.det > least, chunk.det < -least


def jacobian_signs(data: MeshData) -> np.ndarray:
    """The sign of each cell's Jacobian determinant, or 0 if it is flat or tangled.

    If curved cells fold, at least one of them gets a 0.
    """
    signs = np.empty(len(data.cells), np.int8)
    for shape in data.cells.blocks:
        own = signs[data.cells.start[shape] :]
        curved = np.flatnonzero(data.curved[shape])
        for part in batches(len(curved), 4 * CHUNK // shape.nnodes(2)):
            own[curved[part]] = _curved_signs(data, shape, curved[part])
        straight = np.flatnonzero(~data.curved[shape])
        for part in batches(len(straight), CHUNK if data.affine else CHUNK // 8):
            positive, negative = _has_signs(data, shape, straight[part])
            own[straight[part]] = 1 * positive.all(axis=0) - negative.all(axis=0)
    return signs


def orientations(data: MeshData, context: str = "") -> np.ndarray:
    """`jacobian_signs`, with an error for a flat or tangled cell."""
    signs = jacobian_signs(data)
    if signs.all():
        return signs
    cells = np.flatnonzero(signs == 0)[:1]
    shape, _, column = next(data.cells.split(cells))
    name, order = _described(shape)
    if data.curved[shape][column].any():
        place = point_text(at_centres(data, shape, column).x.ravel())
        raise FoldError(
            f"{context}Cell {cells[0]}, a curved {name} near {place}, folds over: its Jacobian "
            "vanishes or changes sign. Use smaller cells there."
        )
    is_tangled = all(mask.any() for mask in _has_signs(data, shape, column))
    fault = "tangled: its Jacobian changes sign" if is_tangled else "flat: its Jacobian vanishes"
    raise ValueError(
        f"{context}Cell {cells[0]}, a {name} on the vertices "
        f"{data.cells.blocks[shape][:, column[0]].tolist()}, is {fault}. Check its coordinates, "
        f"and that its vertices follow {order}."
    )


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
