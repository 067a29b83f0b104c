"""Meshes and checks that several test files use."""

from pathlib import Path

import numpy as np
import pytest
from skfem import Basis, FacetBasis, Functional, LinearForm, MeshTet
from skfem.models.poisson import laplace

import skfem_cubpyr as cp
from skfem_cubpyr import ElementHybrid4D, MeshHybrid4D

ROOT = Path(__file__).parent.parent
REFS = (cp.RefTesseract, cp.RefCubicPyramid, cp.RefBipentatope, cp.RefPentatope)
each_cell = pytest.mark.parametrize("ref", REFS, ids=lambda ref: ref.key)


def sample_file(name, folder="meshes"):
    """One of other projects' files, which are kept beside the checkout under their licences."""
    path = ROOT.parent / "shared" / folder / name
    if not path.exists():
        pytest.skip("other projects' sample meshes are absent")
    return path


def grid(n, nt=None, end=1.0):
    axis = np.linspace(0, 1, n + 1)
    return MeshHybrid4D.init_tensor(axis, axis, axis, np.linspace(0, end, (nt or n) + 1))


def half(levels):
    return grid(2).to_pyramids(lambda x: x[0] > 0.5).refined(levels)


def single(ref):
    return MeshHybrid4D(ref.p, {ref: ref.t})


def three_types():
    """Two unit tesseracts, one of them as pyramids, refined once; the volume is 2."""
    return MeshHybrid4D.init_tensor([0, 1, 2], [0, 1], [0, 1], [0, 1]).to_pyramids([1]).refined(1)


def four_types():
    """Two unit tesseracts, one refined and the other closed; the volume is 2."""
    return MeshHybrid4D.init_tensor([0, 1, 2], [0, 1], [0, 1], [0, 1]).refined([0])


def tetrahedra(n, nt=None):
    space = MeshTet.init_tensor(*[np.linspace(0, 1, n + 1)] * 3).with_defaults()
    return MeshHybrid4D.init_extruded(space, np.linspace(0, 1, (nt or n) + 1))


def zoo():
    """The box [0, 3] × [0, 1]² as a hexahedron, two wedges, five pyramids and two tetrahedra."""
    meshio = pytest.importorskip("meshio")
    points = [[x, y, z] for x in range(4) for y, z in ((0, 0), (1, 0), (1, 1), (0, 1))] + [
        [2.5, 0.5, 0.5]
    ]
    bases = [[8, 9, 10, 11], [8, 12, 13, 9], [9, 13, 14, 10], [10, 14, 15, 11], [11, 15, 12, 8]]
    cells = [
        ("hexahedron", [range(8)]),
        ("wedge", [[4, 8, 9, 7, 11, 10], [4, 9, 5, 7, 10, 6]]),
        ("pyramid", [[*base, 16] for base in bases]),
        ("tetra", [[12, 13, 14, 16], [12, 14, 15, 16]]),
        ("triangle", [[12, 13, 14], [12, 14, 15]]),
        ("quad", [[4, 5, 6, 7]]),
    ]
    groups = [[1], [2, 2], [2] * 5, [2, 2], [1, 1], [7]]
    return meshio.Mesh(
        np.array(points, dtype=float),
        [(kind, np.array(rows)) for kind, rows in cells],
        cell_data={"gmsh:physical": groups, "gmsh:geometrical": groups},
        field_data={"steel": np.array([1, 3]), "Stirnfläche": np.array([1, 2])},
    )


def jiggled(mesh, size, seed=0, inside_only=False):
    """With vertices moved at random, so that cells are distorted."""
    noise = size * np.random.default_rng(seed).uniform(-1, 1, mesh.p.shape)
    if inside_only:
        noise[:, mesh.boundary_nodes()] = 0
    return mesh.morphed(*(lambda x, i=i: x[i] + noise[i] for i in range(4)))


def shuffled(mesh, seed=0):
    """With the vertices renumbered, and each cell turned by a random symmetry of its own."""
    rng = np.random.default_rng(seed)
    new, cells = rng.permutation(mesh.nvertices), {}
    for ref, t in mesh.cells.items():
        k, columns = ref.shape.k, []
        for column in t.T:
            bits = np.arange(2**k) >> rng.permutation(k)[:, None] & 1
            cube = (1 << np.arange(k)) @ bits ^ rng.integers(2**k)
            order = rng.permutation(5) if k == 1 else [*cube, *(2**k + rng.permutation(4 - k))]
            columns.append(new[column[order]])
        cells[ref] = np.array(columns).T
    return MeshHybrid4D(mesh.p[:, np.argsort(new)], cells)


def area(mesh, facets):
    return Functional(lambda w: 1.0).assemble(FacetBasis(mesh, ElementHybrid4D(1), facets=facets))


def areas(mesh):
    return {name: area(mesh, name) for name in mesh.boundaries}


def patch_defect(mesh, p):
    """How far a polynomial of degree p is from solving the discrete Poisson problem for it."""
    basis = Basis(mesh, ElementHybrid4D(p))
    a = np.array([1.0, -2.0, 0.5, 1.5]) / np.ptp(mesh.p, axis=1).max()

    def s(x):
        return 0.3 + np.tensordot(a, x, 1)

    u = s(basis.doflocs) ** p
    load = LinearForm(lambda v, w: -p * (p - 1) * (a @ a) * s(w.x) ** max(p - 2, 0) * v).assemble(
        basis
    )
    A, inner = laplace.assemble(basis), basis.complement_dofs(basis.get_dofs())
    assert len(inner)
    return (abs(A @ u - load) / (abs(A) @ abs(u)))[inner].max()


def l2_error(basis, u, exact):
    fine = Basis(basis.mesh, basis.elem, intorder=2 * basis.elem.p + 2)
    squares = Functional(lambda w: np.array([w.u - exact(w.x), exact(w.x)]) ** 2).assemble(
        fine, u=u
    )
    return np.sqrt(squares[0] / squares[1])
