"""Split cells into other types: tesseracts into pyramids (operator B), anything into pentatopes."""

from math import factorial

import numpy as np

from .._runtime.settings import check_cells
from ..geometry.validity import check_no_folds, orientations
from ..reference.refdoms import REFDOMS
from ..reference.shape import PENTATOPE, PYRAMID, SHAPES, TESSERACT, Shape, facets, lattice
from ..topology.cells import Cells, index_type, mask_of, mean_of
from ..topology.mesh_data import Lineage, MeshData
from ..topology.triangulation import pulled_simplices
from .children import Children, parent_facets
from .curving import subdivided


def child_mesh(data: MeshData, p: np.ndarray, cells: Cells, lineage: Lineage) -> MeshData:
    """A subdivision, with the names and the curved shape of its parents."""
    p, bends = subdivided(data, p, cells, lineage)
    names = data.names.inherited(lineage, len(data.cells))
    return MeshData(p, cells, names, periodic=data.periodic, bends=bends)


def _checked_split(data: MeshData, p: np.ndarray, children: Children, method: str) -> MeshData:
    fine = child_mesh(data, p, *children.finish(by_parent=True))
    if not data.affine:
        context = f"The mesh is too distorted for {method}. "
        orientations(fine, context)
        check_no_folds(fine, context)
    return fine


def to_pyramids(data: MeshData, chosen: np.ndarray) -> MeshData:
    """Cone the facets of the chosen tesseracts from their centres."""
    kinds = data.cells.kinds(chosen)
    if kinds.any():
        i = int(kinds.argmax())
        raise ValueError(
            f"to_pyramids splits tesseracts only, and cell {chosen[i]} is a "
            f"{REFDOMS[SHAPES[kinds[i]]].name}. Choose among the first "
            f"{data.cells.bounds[1]} cells, which are the tesseracts."
        )
    if not len(chosen):
        return data
    check_cells(len(data.cells) + 7 * len(chosen), "to_pyramids")
    t = data.cells.blocks[TESSERACT][:, chosen]
    total = data.nvertices + len(chosen)
    nodes = np.vstack([t, np.arange(data.nvertices, total, dtype=index_type(total))])
    table = np.array([(*face.verts, TESSERACT.nverts) for face in facets(TESSERACT)])
    children = Children(len(data.cells))
    children.keep(data.cells, np.flatnonzero(~mask_of(chosen, len(data.cells))))
    children.stamp(PYRAMID, table, np.append(lattice(TESSERACT, 1).masks, 0), nodes, chosen)
    return _checked_split(data, np.hstack([data.p, mean_of(data.p, t)]), children, "to_pyramids")


def to_pentatopes(data: MeshData, shapes: tuple[Shape, ...] = SHAPES) -> MeshData:
    """Triangulate the cells of the given types on the same vertices."""
    counts = data.cells.counts()
    total = sum(n * factorial(s.k) if s in shapes else n for s, n in counts.items())
    check_cells(total, "to_pentatopes")
    children = Children(len(data.cells))
    for shape, t in data.cells.blocks.items():
        if shape not in shapes:
            children.keep(data.cells, data.cells.numbers(shape))
            continue
        columns, local = pulled_simplices(shape, t)
        masks = lattice(shape, 1).masks.astype(np.uint8)
        on = parent_facets(PENTATOPE, masks[local].T)
        children.add(PENTATOPE, t[local, columns], data.cells.start[shape] + columns, on)
    return _checked_split(data, data.p, children, "to_pentatopes")
