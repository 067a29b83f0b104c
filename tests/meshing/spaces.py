"""Meshes of space with every kind of cell, and checks of what refinement makes of them."""

import meshio
import numpy as np
import pytest
from skfem import MeshHex, MeshTet

from skfem_cubpyr.geometry.measures import areas, volumes
from skfem_cubpyr.geometry.validity import check_conformity
from skfem_cubpyr.refinement.editing import opened

from ..kit import zoo

AXES = [0, 0.4, 1], [0, 0.5, 1], [0, 1]


def _named(space):
    space = space.with_subdomains({"near": lambda x: x[0] < 0.4})
    return space.with_boundaries({"end": lambda x: x[0] == 1, "cut": lambda x: x[0] == 0.4}, False)


def hexahedra():
    return _named(MeshHex.init_tensor(*map(np.array, AXES)))


def tetrahedra():
    """With the vertices numbered at random."""
    space = MeshTet.init_tensor(*map(np.array, AXES))
    new = np.random.default_rng(0).permutation(space.nvertices)
    return _named(MeshTet(space.p[:, np.argsort(new)], new[space.t]))


def _in_cubes(kind, rows, centre=False):
    """Two unit cubes along x; ``rows`` index a cube's corners in binary order, then its centre."""
    points = [[x, y, z] for x in range(3) for z in (0, 1) for y in (0, 1)]
    points += [[0.5, 0.5, 0.5], [1.5, 0.5, 0.5]] * centre
    nodes = np.array([[*(4 * i + np.array([0, 4, 1, 5, 2, 6, 3, 7])), 12 + i] for i in range(2)])
    cells = nodes[:, rows].reshape(2 * len(rows), -1)
    groups = {"body": [np.repeat([1, 2], len(rows))]}
    return meshio.Mesh(np.array(points, float), [(kind, cells)], cell_data=groups)


def wedges():
    return _in_cubes("wedge", [[0, 1, 3, 4, 5, 7], [0, 3, 2, 4, 7, 6]])


def pyramids():
    bases = [[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]]
    return _in_cubes("pyramid", [[*base, 8] for base in bases], centre=True)


SPACES = {make.__name__: make for make in (hexahedra, tetrahedra, wedges, pyramids, zoo)}
each_space = pytest.mark.parametrize("make", SPACES.values(), ids=SPACES)


def sheared(mesh):
    """Curved by a map of degree 2 that keeps every volume, and the planes of constant y and z."""
    return mesh.morphed(
        lambda x: x[0] + 0.3 * x[1] * (1 - x[1]) + 0.2 * x[2] * (1 - x[2]), degree=2
    )


def sizes(data):
    """The volume of a mesh and of each subdomain, and the area of each named boundary."""
    each = volumes(data)
    found = {name: each[cells].sum() for name, cells in data.names.cells.items()}
    found |= {f"[{name}]": areas(data, sides).sum() for name, sides in data.names.sides.items()}
    return found | {"": each.sum(), "[]": areas(data, data.outer).sum()}


def check_solid(solid):
    """It conforms, and knows its boundary."""
    section = solid.section
    check_conformity(opened(section))
    assert np.array_equal(solid.section_sides(solid.outer), np.sort(section.outer))
