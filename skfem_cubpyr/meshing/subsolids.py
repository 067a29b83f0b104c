"""Some of the cells of a 3D mesh, as a mesh."""

from dataclasses import replace

import numpy as np

from ..reference.shape import MAX_FACETS
from ..refinement.editing import names_on, red_subset
from ..topology.cells import index_type, mask_of, number_columns, sorted_rows
from ..topology.mesh_data import Names
from .solid import Solid, sweepable


def inner_faces(solid: Solid) -> np.ndarray:
    """Both sides of each face between two cells, ``(2, n)``."""
    sides, keys = solid.faces()
    numbers = number_columns(sorted_rows(keys))[0]
    order = np.argsort(numbers)
    first = np.flatnonzero(np.diff(numbers[order]) == 0)
    return sides[order[np.array([first, first + 1])]]


def subsolid(solid: Solid, keep: np.ndarray) -> tuple[Solid, np.ndarray]:
    """The cells of a mask with the names on them, and the old numbers of their vertices."""
    cells = {kind: t[:, keep[solid.numbers(kind)]] for kind, t in solid.cells.items()}
    used = mask_of(np.concatenate([t.ravel() for t in cells.values()]), solid.p.shape[1])
    vertex = (used.cumsum() - 1).astype(index_type(2 * len(used)))
    some = Solid(
        solid.p[:, used],
        {kind: vertex[t] for kind, t in cells.items() if t.size},
        names_on(solid.names, keep),
        names_on(Names({"": solid.outer}, {}), keep).sides[""],
        solid.kept,
        bends=solid.bends and solid.bends.renamed(np.where(used, vertex, -1)),
        base=solid.base,
    )
    return some, np.flatnonzero(used)


def restricted_solid(solid: Solid, keep: np.ndarray) -> Solid:
    """`subsolid` as a domain of its own: faces laid bare join "lateral", and keep their names."""
    inner = inner_faces(solid)
    inner = np.hstack([inner, inner[::-1]])
    bare, gone = inner[:, keep[inner[0] // MAX_FACETS] & ~keep[inner[1] // MAX_FACETS]]
    sides = {k: np.union1d(v, bare[np.isin(gone, v)]) for k, v in solid.names.sides.items()}
    sides["lateral"] = np.union1d(sides["lateral"], bare)
    opened = replace(
        solid, names=Names(sides, solid.names.cells), outer=np.union1d(solid.outer, bare)
    )
    some, vertices = subsolid(opened, keep)
    kept = mask_of(np.flatnonzero(solid.kept)[vertices], len(solid.kept))
    red = solid.red and red_subset(solid.red, keep, mask_of(vertices, solid.p.shape[1]))
    some = replace(some, kept=kept, red=red)
    return sweepable(some) if solid.mixed else some
