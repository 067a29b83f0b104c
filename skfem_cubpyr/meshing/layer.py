"""Give a 2D mesh one layer of thickness, or keep a mesh in its own dimension."""

import numpy as np

from .._runtime.dependence import in_three
from ..formats.listing import EDGES, Block, Listing
from ..topology.cells import number_columns, sorted_rows
from .spatial_mesh import covered_by

FACES_NAME = "faces"  # of the two flat sides


def normal_axis(listing: Listing) -> int | None:
    """For a mesh without 3D cells, the axis across its plane; an error if it has no such plane."""
    top = listing.dim
    if top == 3:
        return None
    if top == 2 and listing.points.shape[1] == 2:
        return 2
    if top == 2:
        extents = np.ptp(listing.points[listing.cell_corners()], axis=0)
        if extents.min() <= 1e-10 * extents.max():
            return int(extents.argmin())
    cause = ": it is a surface mesh" if top == 2 else ""
    raise ValueError(
        f"The mesh has no 3D cells{cause}. Mesh the volume; in Gmsh, also put the volume in a "
        "physical group."
    )


def lies_on_first_axes(listing: Listing) -> bool:
    """Whether a line lies on the x axis, or a plane in z = 0."""
    used = listing.points[listing.cell_corners()]
    return bool((abs(used[:, listing.dim :]) <= 1e-10 * np.ptp(used, axis=0).max()).all())


def _swept(corners: np.ndarray, count: int, simplices: bool) -> list[tuple[str, np.ndarray]]:
    """The cells that lines, triangles or quads sweep; each piece has a row for each of them."""
    n = corners.shape[1]
    if simplices:  # cut by the vertices' numbers, on which neighbours agree
        t = np.sort(corners, axis=1)
        kind = "triangle" if n == 2 else "tetra"
        return [(kind, np.hstack([t[:, : i + 1], t[:, i:] + count])) for i in range(n)]
    above = count + (corners[:, ::-1] if n == 2 else corners)
    return [({2: "quad", 3: "wedge", 4: "hexahedron"}[n], np.hstack([corners, above]))]


def _rim(cells: list[Block]) -> np.ndarray:
    """The edges on the boundary, ``(n, 2)``."""
    edges = np.vstack([block.nodes[:, edge] for block in cells for edge in EDGES[block.kind]])
    numbers = number_columns(sorted_rows(edges.T))[0]
    return edges[np.bincount(numbers)[numbers] == 1]


def layered(flat: Listing, axis: int, thickness: float) -> Listing:
    """One layer of 3D cells, whose walls have the names of the edges.

    Triangles alone give tetrahedra; beside quads, they give wedges.
    """
    count = len(flat.points)
    points = in_three(flat.points, axis=1)
    solid = Listing(np.vstack([points, points + thickness * np.eye(3)[axis]]))
    solid.lost, solid.walls = flat.lost, flat.walls
    cells = [block for block in flat.blocks if block.kind in EDGES]
    simplices = all(block.kind == "triangle" for block in cells)
    children = np.full((3, flat.ncells), -1)
    solid.bends = flat.bends and flat.bends.layered(count)
    for block in flat.blocks:
        kind, corners = block.kind, block.nodes
        pieces = [] if kind == "vertex" else _swept(corners, count, simplices)
        for row, piece in zip(children, pieces, strict=False):
            row[block.numbers] = solid.add(*piece)
        if kind in EDGES and FACES_NAME not in flat.groups:
            solid.add(kind, np.vstack([corners, corners + count]), FACES_NAME)
    for name, parts in flat.groups.items():
        found = children[:, np.concatenate([children[0, :0], *parts])]
        solid.groups[name].append(found[found >= 0])
    rim = _rim(cells)
    walls = {
        name
        for name, parts in flat.groups.items()
        for block, _ in flat.by_block(np.concatenate([rim[:0, 0], *parts]))
        if block.kind == "line"
    }
    node_sets = {name: np.concatenate(parts) for name, parts in flat.node_sets.items()}
    for name, covered in zip(node_sets, covered_by(node_sets.values(), rim.T, count), strict=True):
        if name not in walls:
            for piece in _swept(rim[covered], count, simplices):
                solid.add(*piece, name)
    return solid
