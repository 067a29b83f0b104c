"""Bodies that touch: join their vertices, or find that they are not joined."""

import warnings
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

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
    used = np.unique(np.concatenate([t.ravel() for t in solids]))
    a, b = cKDTree(x[used]).query_pairs(_CLOSE * shortest, output_type="ndarray").T
    place = _components(used[a], used[b], len(x))
    listing.renumber(np.unique(place, return_index=True)[1][place])


def warn_of_contact(solid: Solid, merged: bool) -> None:
    """If a wall of one body lies on another body."""
    stars = [
        (np.broadcast_to(t[0], t[1:].shape).ravel(), t[1:].ravel()) for t in solid.cells.values()
    ]
    a, b = np.hstack(stars)
    bodies = _components(a, b, solid.p.shape[1])
    if not bodies.any():
        return
    body = bodies[np.concatenate([t[0] for t in solid.cells.values()])]
    cells = solid.outer // MAX_FACETS
    centres = solid.side_centres(solid.outer)
    outwards = _CLOSE * (centres - solid.centres()[:, cells])
    # Those centres are the corners' means, which only the straight cells' faces pass through.
    section, lineage = (replace(solid, bends=None) if solid.bends else solid).subdivision
    beyond = locate(section, centres + outwards)[0]
    touching = (beyond >= 0) & (body[lineage.parent[beyond]] != body[cells])
    if not touching.any():
        return
    gaps = cKDTree(centres.T).query(centres[:, touching].T, [2])[0][:, 0]
    matching = (gaps <= np.linalg.norm(outwards[:, touching], axis=0)).all() and not merged
    remedy = "Pass merge=True to join them."
    if not matching:
        remedy = (
            "Their faces do not match, so merge=True cannot join them: mesh them together, as "
            "after Gmsh's BooleanFragments."
        )
    x = centres[:, touching.argmax()]
    warnings.warn(
        f"Bodies touch near ({x[0]:.6g}, {x[1]:.6g}, {x[2]:.6g}) but share no vertices, so nothing "
        f"passes between them. {remedy}",
        stacklevel=2,
    )
