"""The cells, against convex hulls and against Petrov et al."""

from itertools import combinations

import numpy as np
import pytest
from scipy.spatial import ConvexHull

import skfem_cubpyr as cp

from ..kit import REFS, each_cell, half, single

# The paper's numbering: the vertices, then the midpoints of pairs, then each child's vertices.
T_VERTICES = "---- -+-- ---+ +--- -+-+ +--+ ++-- ++-+ --++ -+++ --+- +-++ -++- +-+- ++++ +++- 0000"
B = """1 2 3 4 5 6 7 8 17, 1 3 4 6 9 11 12 14 17, 9 10 11 12 13 14 15 16 17, 2 5 7 8 10 13 15 16 17,
4 6 7 8 12 14 15 16 17, 1 2 3 5 9 10 11 13 17, 1 2 4 7 11 13 14 16 17, 3 5 6 8 9 10 12 15 17"""
K_VERTICES = "---- -+-- --+- +--- -++- +-+- ++-- +++- 0000"
K_PAIRS = "12 13 14 15 17 18 19 25 27 28 29 34 35 36 38 39 46 47 48 49 58 59 68 69 78 79 89"
D = """1 10 11 12 13 14 15 16 21, 2 10 13 14 15 17 18 19 20, 4 12 14 15 21 26 27 28 29,
7 14 15 18 19 27 28 34 35, 3 11 13 15 21 22 23 24 25, 5 13 15 17 19 22 24 30 31,
6 15 21 23 24 26 28 32 33, 8 15 19 24 28 30 32 34 36, 9 16 20 25 29 31 33 35 36,
15 16 20 25 29 31 33 35 36, 15 21 23 24 25 33, 11 13 15 16 21 25, 12 14 15 16 21 29,
15 21 26 28 29 33, 15 24 28 32 33 36, 14 15 27 28 29 35, 15 19 28 34 35 36, 13 15 17 19 20 31,
15 19 24 30 31 36, 14 15 18 19 20 35, 13 15 22 24 25 31, 10 13 14 15 16 20, 15 19 20 31 35 36,
15 28 29 33 35 36, 15 16 21 25 29 33, 13 15 16 20 25 31, 15 24 25 31 33 36, 14 15 16 20 29 35"""
P_VERTICES = (
    np.array(
        [
            [1, 1, 1, -1],
            [1, 1, -1, -1],
            [-1, 1, -1, -1],
            [-1, 1, 1, -1],
            [0, 2, 0, -2],
            [0, 0, 0, -2],
        ]
    )
    / 2
)
P_PAIRS = "12 13 14 15 16 23 25 26 34 35 36 45 46 56"
M = """5 10 13 16 18 20, 6 11 14 17 19 20, 8 10 13 16 18 20, 8 11 14 17 19 20, 8 16 17 18 19 20,
8 13 14 16 17 20, 8 10 11 18 19 20, 8 10 11 13 14 20, 3 8 12 15 16 17, 4 8 9 15 18 19,
1 7 8 9 10 11, 2 7 8 12 13 14, 8 15 16 17 18 19, 8 12 13 14 16 17, 7 8 10 11 13 14,
8 9 10 11 18 19"""


def signs(text):
    return np.array([["-0+".index(c) - 1 for c in word] for word in text.split()], dtype=float)


def point_sets(mesh):
    return {frozenset(map(tuple, mesh.p[:, cell].T)) for t in mesh.cells.values() for cell in t.T}


@pytest.mark.parametrize(
    ("make", "vertices", "pairs", "children"),
    [
        (lambda: single(cp.RefTesseract).to_pyramids(), signs(T_VERTICES), "", B),
        (lambda: single(cp.RefCubicPyramid).refined(), signs(K_VERTICES), K_PAIRS, D),
        (lambda: single(cp.RefBipentatope).refined(), P_VERTICES, P_PAIRS, M),
    ],
    ids="BDM",
)
def test_children_are_the_papers(make, vertices, pairs, children):
    points = [
        *vertices,
        *((vertices[int(a) - 1] + vertices[int(b) - 1]) / 2 for a, b in pairs.split()),
    ]
    expected = {
        frozenset(tuple(points[int(i) - 1]) for i in cell.split()) for cell in children.split(",")
    }
    assert point_sets(make()) == expected


@pytest.mark.parametrize(
    ("ref", "volume", "edge", "delta"),
    [(REFS[0], 16, 2, 2), (REFS[1], 2, 2, 4.18154), (REFS[2], 1 / 24, 1, 4)],
)
def test_volume_edge_and_degeneracy(ref, volume, edge, delta):
    mesh = single(ref)
    assert mesh.volumes() == pytest.approx([volume]) == [ref.volume]
    assert np.linalg.norm(np.diff(mesh.p[:, mesh.edges], axis=1), axis=0) == pytest.approx(edge)
    assert mesh.degeneracy() == pytest.approx([delta], abs=5e-6)


def test_half_of_the_bipentatope():
    mesh = single(cp.RefBipentatope).to_pentatopes()
    assert mesh.volumes() == pytest.approx([1 / 48] * 2)
    assert mesh.degeneracy() == pytest.approx([5, 5])


@each_cell
def test_faces_are_those_of_the_convex_hull(ref):
    hull = ConvexHull(ref.p.T)
    on = abs(hull.equations[:, :4] @ ref.p + hull.equations[:, 4:]) < 1e-12
    assert {tuple(np.flatnonzero(row)) for row in on} == set(map(tuple, ref.facets))
    assert ref.volume == pytest.approx(hull.volume)
    assert sum((-1) ** d * len(ref.faces(d)) for d in range(4)) == 0
    for i, facet in enumerate(ref.facets):
        assert list(np.flatnonzero(ref.on_facet(i, ref.p))) == facet


def shapes(mesh, ref):
    """The distinct sets of distances between a cell's vertices, in the reference order."""
    x = mesh.p[:, mesh.cells[ref]]
    distances = [
        np.linalg.norm(x[:, a] - x[:, b], axis=0) for a, b in combinations(range(ref.nnodes), 2)
    ]
    return np.unique(np.round(distances / distances[0], 9), axis=1)


def test_theorem_1_all_edges_of_the_pyramids_are_equal():
    mesh = cp.MeshHybrid4D().to_pyramids()
    assert np.linalg.norm(np.diff(mesh.p[:, mesh.edges], axis=1), axis=0) == pytest.approx(1)


@pytest.mark.parametrize("levels", [1, 2, 3])
def test_theorems_2_to_4_one_congruence_class_for_each_type(levels):
    mesh = single(cp.RefCubicPyramid).refined(levels)
    for ref in (cp.RefCubicPyramid, cp.RefBipentatope):
        assert np.array_equal(shapes(mesh, ref), shapes(single(ref), ref))
    assert np.unique(mesh.degeneracy().round(5)) == pytest.approx([4, 4.18154])


@pytest.mark.parametrize("levels", [0, 1, 2])
def test_every_level_conforms(levels):
    mesh = half(levels)
    assert mesh.is_valid(raise_=True)
    centres = mesh.p[:, mesh.facets[:, mesh.boundary_facets()]].mean(axis=1)
    assert ((centres == 0) | (centres == 1)).any(axis=0).all()


def test_pentatopes_do_not_degrade():
    mesh = single(cp.RefPentatope)
    assert mesh.refined(4).degeneracy().max() == pytest.approx(mesh.refined(2).degeneracy().max())
