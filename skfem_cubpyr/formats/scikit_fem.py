"""The host's own meshes, and the arrays in which it saves their names."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
from skfem import Mesh
from skfem.refdom import RefHex, RefLine, RefQuad, RefTet, RefTri

from .listing import FLAT, Listing

# For each reference cell, the kind and its vertices in VTK's order.
_CELLS = {
    RefLine: ("line", [0, 1]),
    RefTri: ("triangle", [0, 1, 2]),
    RefQuad: ("quad", [0, 1, 2, 3]),
    RefTet: ("tetra", [0, 1, 2, 3]),
    RefHex: ("hexahedron", [0, 3, 6, 2, 1, 5, 7, 4]),
}
_SIDES = {
    kind: [[order.index(vertex) for vertex in facet] for facet in refdom.facets]
    for refdom, (kind, order) in _CELLS.items()
}


def _middle_nodes(places: np.ndarray, corners: list[int]) -> str:
    """As in a `NodeOrder`, from the reference places of an element's nodes, if all are middles."""
    pairs = list(combinations(range(len(corners)), 2))
    names = {tuple(places[[corners[a], corners[b]]].mean(axis=0)): f"{a}{b}" for a, b in pairs}
    found = [names.get(tuple(place), "") for place in places[len(corners) :]]
    return " ".join(found) if all(found) else ""


def listing_of(mesh: Mesh) -> Listing:
    if mesh.refdom not in _CELLS:
        raise ValueError(
            f"A {type(mesh).__name__} cannot be extruded; space must be a MeshHex, a MeshTet, a "
            "MeshQuad, a MeshTri, a MeshLine, a meshio.Mesh or a file."
        )
    nodes = mesh.dofs.element_dofs
    if not np.array_equal(nodes[: len(mesh.t)], mesh.t):
        raise ValueError("A periodic or discontinuous mesh cannot be extruded; use a plain one.")
    kind, order = _CELLS[mesh.refdom]
    if kind == "hexahedron":
        order = np.argsort([1, 2, 4] @ RefHex.p)[[0, 1, 3, 2, 4, 5, 7, 6]].tolist()
    listing = Listing(mesh.p.T, {kind: _middle_nodes(mesh.elem.doflocs, order)})
    numbers = listing.add(kind, nodes[[*order, *range(len(order), len(nodes))]].T)
    for name, cells in (mesh.subdomains or {}).items():
        listing.groups[name].append(numbers[cells])
    for name, facets in (mesh.boundaries or {}).items():
        listing.add(FLAT[len(mesh.facets)], mesh.facets.T[facets], name)
        listing.walls.append(name)
    return listing


def decode_names(listing: Listing, numbers: np.ndarray, arrays: Mapping[str, np.ndarray]) -> None:
    """``skfem:s:NAME`` marks cells, and ``skfem:b:NAME`` has a bit for each of their facets."""
    for key, values in arrays.items():
        role, _, name = key.removeprefix("skfem:").partition(":")
        if len(values) != len(numbers):
            listing.lost.append(name)
        elif role == "s":
            listing.groups[name].append(numbers[np.flatnonzero(values)])
        else:
            cells, sides = np.nonzero(values.astype(int)[:, None] >> np.arange(6) & 1)
            listing.name_sides(name, numbers[cells], sides, _SIDES)
