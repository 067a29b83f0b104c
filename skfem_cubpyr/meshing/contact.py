"""Bodies that touch: join their vertices, or find that they are not joined."""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from .._runtime.errors import point_text
from ..formats.listing import Listing
from ..geometry.locate import locate
from ..reference.shape import MAX_FACETS
from .solid import Solid

_CLOSE = 1e-3  # of a cell's size


def _components(a: np.ndarray, b: np.ndarray, count: int) -> np.ndarray:
    graph = coo_matrix((np.ones(len(a), bool), (a, b)), (count, count))
    return connected_components(graph, directed=False)[1]


def merge_vertices(listing: Listing) -> None:
    """Make one of vertices that are closer than a thousandth of the shortest edge."""
    x = listing.points
    solids = [block.corners for block in listing.cells()]
    edges = [np.linalg.norm(x[t] - x[np.roll(t, 1, axis=1)], axis=2).ravel() for t in solids]
    lengths = np.concatenate(edges)
    # An edge on the axis of a polar grid has no length but rounding.
    shortest = lengths.min(initial=lengths.max(), where=lengths > 1e-12 * lengths.max())
    used = np.unique(listing.cell_corners())
    a, b = cKDTree(x[used]).query_pairs(_CLOSE * shortest, output_type="ndarray").T
    place = _components(used[a], used[b], len(x))
    listing.renumber(np.unique(place, return_index=True)[1][place])


def open_contact(solid: Solid, merged: bool) -> str | None:
    """The objection if a wall of one body lies on another. Faces join the cells of a body."""
    section, lineage = solid.subdivision
    sides = section.facets.sides
    a, b = lineage.parent[sides[:, sides[1] >= 0] // MAX_FACETS]
    body = _components(a, b, solid.ncells)
    if not body.any():
        return None
    cells = solid.outer // MAX_FACETS
    centres = solid.side_centres(solid.outer)
    outwards = _CLOSE * (centres - solid.centres()[:, cells])
    # Those centres are the corners' means, which only the straight cells' faces pass through.
    if solid.bends:
        section, lineage = replace(solid, bends=None).subdivision
    beyond = locate(section, centres + outwards)[0]
    touching = (beyond >= 0) & (body[lineage.parent[beyond]] != body[cells])
    if not touching.any():
        return None
    gaps = cKDTree(centres.T).query(centres[:, touching].T, [2])[0][:, 0]
    matching = (gaps <= np.linalg.norm(outwards[:, touching], axis=0)).all() and not merged
    remedy = "Pass merge=True to join them."
    if not matching:
        remedy = (
            "Their faces do not match, so merge=True cannot join them: mesh them together, as "
            "after Gmsh's BooleanFragments."
        )
    place = point_text(centres[:, touching.argmax()])
    return (
        f"Bodies touch near {place} but share no faces, so nothing would pass between them. "
        f"{remedy}"
    )
