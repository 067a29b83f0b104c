"""Cells that list a vertex twice, as a mesher writes a wedge where only hexahedra are allowed."""

import numpy as np

from ..formats.listing import DIMENSIONS, Block, Listing, corner_lists, split_by

# Each face's corners in turn.
_FACES = {
    "pyramid": "0123 014 124 234 304",
    "wedge": "012 345 0143 1254 2035",
    "hexahedron": "0123 4567 0154 1265 2376 3047",
}


def _true_cell(kind: str, nodes: list[int]) -> tuple[str, list[int]]:
    """The kind and the corners of what is left; a cell that has no volume is left to be refused."""
    distinct = list(dict.fromkeys(nodes))
    if len(distinct) == len(nodes) or len(distinct) <= DIMENSIONS[kind]:
        return kind, nodes
    if len(distinct) == DIMENSIONS[kind] + 1:
        return "triangle" if kind == "quad" else "tetra", distinct
    faces = [list(dict.fromkeys(nodes[i] for i in face)) for face in corner_lists(_FACES[kind])]
    triangles, squares = ([face for face in faces if len(face) == n] for n in (3, 4))
    counts = len(distinct), len(triangles), len(squares)
    if counts == (5, 4, 1):
        return "pyramid", [*squares[0], *(set(distinct) - set(squares[0]))]
    if counts == (6, 2, 3):
        bottom, top = triangles
        edges = {frozenset((face[i - 1], face[i])) for face in squares for i in range(4)}
        above = [b for a in bottom for b in top if frozenset((a, b)) in edges]
        if sorted(bottom + above) == sorted(distinct):
            return "wedge", bottom + above
    raise ValueError(
        f"The {kind} on the vertices {nodes} is collapsed into no wedge, pyramid or tetrahedron. "
        "Mesh that place again."
    )


def _patterns(block: Block) -> np.ndarray:
    """For each cell, a number that tells which of its corners are the same; 0 if none are."""
    patterns = np.zeros(len(block.nodes), np.int64)
    if block.kind in ("quad", *_FACES):
        corners = block.nodes
        chosen = np.flatnonzero((np.diff(np.sort(corners)) == 0).any(axis=1))
        if len(chosen):
            a, b = np.triu_indices(corners.shape[1], 1)
            same = corners[chosen][:, a] == corners[chosen][:, b]
            patterns[chosen] = same @ 2 ** np.arange(len(a))
    return patterns


def uncollapsed(listing: Listing) -> Listing:
    """With each collapsed cell listed as what it is."""
    patterns = [_patterns(block) for block in listing.blocks]
    if not any(map(np.any, patterns)):
        return listing
    plain = Listing(listing.points)
    plain.node_sets, plain.walls, plain.lost = listing.node_sets, listing.walls, listing.lost
    plain.bends = listing.bends
    numbers = np.empty(listing.ncells, np.int64)
    for block, of_block in zip(listing.blocks, patterns, strict=True):
        for _, where in split_by(of_block):
            first = block.nodes[where[0]].tolist()
            kind, corners = _true_cell(block.kind, first)
            columns = [first.index(corner) for corner in corners]
            numbers[block.start + where] = plain.add(kind, block.nodes[where][:, columns])
    for name, parts in listing.groups.items():
        plain.groups[name] = [numbers[part] for part in parts]
    return plain
