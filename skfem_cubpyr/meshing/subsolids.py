"""Some of the cells of a 3D mesh, as a mesh."""

from dataclasses import replace

import numpy as np

from ..reference.shape import MAX_FACETS
from ..refinement.editing import names_on, red_subset
from ..topology.cells import index_type, mask_of
from ..topology.mesh_data import Names
from .solid import Solid, sweepable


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


def restricted_solid(solid: Solid, keep: np.ndarray, names: Names | None = None) -> Solid:
    """`subsolid` as a domain of its own: faces laid bare join "lateral", and keep their names."""
    names, inner = names or solid.names, solid.inner_faces
    is_kept = keep[inner // MAX_FACETS]
    cut = np.flatnonzero(is_kept[0] != is_kept[1])
    bare, gone = np.where(is_kept[0, cut], inner[:, cut], inner[::-1, cut])

    def with_bare(sides: np.ndarray, takes_all: bool) -> np.ndarray:
        is_named = mask_of(sides, MAX_FACETS * len(keep))
        is_named[bare] |= is_named[gone] | takes_all
        return np.flatnonzero(is_named)

    sides = {name: with_bare(own, name == "lateral") for name, own in names.sides.items()}
    opened = replace(solid, names=Names(sides, names.cells), outer=with_bare(solid.outer, True))
    some, vertices = subsolid(opened, keep)
    kept = mask_of(np.flatnonzero(solid.kept)[vertices], len(solid.kept))
    red = solid.red and red_subset(solid.red, keep, mask_of(vertices, solid.p.shape[1]))
    some = replace(some, kept=kept, red=red)
    return sweepable(some) if solid.mixed else some
