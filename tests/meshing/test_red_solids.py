"""The red mesh of a mesh of space, its closure, its sheets, and points that follow them."""

from dataclasses import replace
from itertools import permutations, product

import numpy as np
import pytest
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation
from skfem import MeshHex, MeshTet

from skfem_cubpyr.geometry.cell_maps import at_points
from skfem_cubpyr.geometry.locate import locate
from skfem_cubpyr.geometry.measures import volumes
from skfem_cubpyr.geometry.validity import check_conformity
from skfem_cubpyr.mesh.hybrid import mesh_from
from skfem_cubpyr.meshing.extrusion import Extrusion
from skfem_cubpyr.meshing.importing import imported
from skfem_cubpyr.meshing.refining import Sheets, SolidRefinement
from skfem_cubpyr.meshing.solid import box, periodic_solid, type_of
from skfem_cubpyr.meshing.subsolids import restricted_solid
from skfem_cubpyr.reference.shape import Shape, clamp, family, halfspaces, lattice, vertices
from skfem_cubpyr.reference.subdivision import children
from skfem_cubpyr.refinement.curving import faces_of, moved_bends
from skfem_cubpyr.refinement.sheets import halved, number_sheets
from skfem_cubpyr.refinement.spatial import SpaceRefinement
from skfem_cubpyr.refinement.tracking import Tracked
from skfem_cubpyr.topology.bends import distinct_faces
from skfem_cubpyr.topology.cells import Cells
from skfem_cubpyr.topology.facets import side_centres
from skfem_cubpyr.topology.mesh_data import MeshData, Names

from ..kit import zoo
from .spaces import check_solid, each_space, hexahedra, sizes, tetrahedra, wedges

CUBE = Shape(3, 0)


def shear(x):
    """It keeps volumes, and has degree 2."""
    return np.array([x[0] + 0.3 * x[1] * (1 - x[1]) + 0.2 * x[-1] ** 2, *x[1:]])


def curved(solid, move=shear):
    faces = distinct_faces((type_of(kind).middles, t) for kind, t in solid.cells.items())
    p = move(solid.p)
    return replace(solid, p=p, bends=moved_bends(solid.p, None, faces, move, p))


def distorted(solid):
    return replace(solid, p=solid.p + np.random.default_rng(1).uniform(-0.06, 0.06, solid.p.shape))


each_geometry = pytest.mark.parametrize("bend", [replace, distorted, curved])


def randomly_refined(solid, seed, rounds=3):
    rng, refinement = np.random.default_rng(seed), SolidRefinement(solid)
    for _ in range(rounds):
        finest = np.flatnonzero(refinement.levels == refinement.levels.max())
        refinement.split([rng.choice(finest), rng.integers(len(refinement.cells))])
    return refinement


def inner_points(data, count, seed=0):
    """Points in random cells, and those cells."""
    rng = np.random.default_rng(seed)
    cells, x = rng.integers(len(data.cells), size=count), np.empty((len(data.p), count))
    for shape, where, columns in data.cells.split(cells):
        y = vertices(shape) @ rng.dirichlet(np.full(shape.nverts, 0.7), len(where)).T
        x[:, where] = at_points(data, shape, columns, y).x[:, 0]
    return x, cells


@pytest.mark.parametrize("shape", [s for dim in (1, 2, 3) for s in family(dim)], ids=str)
def test_the_children_of_a_cell_fill_it_once(shape):
    y = np.random.default_rng(0).random((shape.dim, 2000))
    A, b = halfspaces(shape)
    y = y[:, (A @ y + b[:, None] > 0).all(axis=0)]
    holders = np.zeros(y.shape[1], int)
    for child in children(shape):
        corners = lattice(shape, 2).points[:, child.verts] / 2
        frame = corners[:, child.shape.frame] - corners[:, :1]
        assert np.array_equal(corners[:, :1] + frame @ vertices(child.shape), corners)
        A, b = halfspaces(child.shape)
        holders += (A @ np.linalg.solve(frame, y - corners[:, :1]) + b[:, None] > 0).all(axis=0)
    assert (holders == 1).all()


@each_space
@each_geometry
@pytest.mark.parametrize("seed", [0, 1])
def test_random_refinements_conform_and_keep_their_names(make, bend, seed):
    solid = bend(imported(make()))
    before = sizes(solid.section)
    for _ in range(2):
        solid, _ = randomly_refined(solid, seed, 2).closed_solid()
        check_solid(solid)
        for name, size in sizes(solid.section).items():
            # Cones have flat facets where a twisted one was, and no rule is exact for such areas.
            is_exact = bend is replace or not name.startswith("[")
            assert size == pytest.approx(before[name], rel=1e-12 if is_exact else 3e-3), name


@each_space
def test_levels_roots_boxes_and_holders(make):
    base = imported(make())
    refinement = randomly_refined(base, 0)
    solid, holders = refinement.closed_solid()
    red = refinement.red_mesh()
    assert refinement.levels.max() == 3
    assert np.array_equal(refinement.roots, locate(base.section, red.centres())[0])
    assert np.array_equal(holders, locate(red, solid.section.centres())[0])
    # A pyramid's tetrahedra have half the volume of its pyramids.
    shares = volumes(red) / volumes(base.section)[refinement.roots] * 8.0**refinement.levels
    assert set(shares.round(9)) <= {0.5, 1}
    corners = [refinement.verts.p[:, t] for t in refinement.cells.blocks.values()]
    for found, end in zip(refinement.boxes(), (np.min, np.max), strict=True):
        assert np.array_equal(found, np.hstack([end(x, axis=1) for x in corners]))


def roundness(data):
    """The least ratio of a cell's volume to the cube of its diameter."""
    diameters = []
    for t in data.cells.blocks.values():
        x = data.p[:, t]
        diameters.append(np.linalg.norm(x[:, None] - x[:, :, None], axis=0).max(axis=(0, 1)))
    return (volumes(data) / np.concatenate(diameters) ** 3).min()


@each_space
def test_shapes_do_not_degenerate(make):
    """A loss of a sixth in each round would pass this bound."""
    solid = imported(make())
    bound = roundness(solid.section) / 50
    for _ in range(24):
        points = Tracked.of(solid.section, np.c_[[0.993, 0.02, 0.011]])
        refinement = SolidRefinement(solid, points)
        refinement.split(refinement.points.cells)
        solid, _ = refinement.closed_solid()
        assert roundness(solid.section) > bound


@pytest.mark.parametrize("order", list(permutations(range(4))), ids=str)
def test_a_cubes_tetrahedron_has_children_like_itself_in_any_order(order):
    p = np.triu(np.ones((3, 4)), 1)
    data = MeshData(p, Cells({Shape(1, 2): np.int32(order)[:, None]}))
    refinement = SpaceRefinement(data)
    refinement.split_all(1)
    assert roundness(refinement.red_mesh()) == pytest.approx(roundness(data))


@each_space
@pytest.mark.parametrize("shift", [-0.5, 1e3])
def test_the_pieces_of_straight_cells_are_affine(make, shift):
    """Also when they are measured afresh, with coordinates that cancel or are far from zero."""
    base = imported(make())
    turn = Rotation.from_rotvec([0.3, 0, np.pi / 4]).as_matrix()
    base = replace(base, p=turn @ (base.p + shift) / 3)
    assert base.section.affine
    solid, _ = randomly_refined(base, 0, 7).closed_solid()
    assert solid.section.affine
    assert replace(solid).section.affine


def test_the_pieces_of_straight_cells_are_affine_beside_distorted_ones():
    base = box([np.linspace(-0.3, 0.4, 4)] * 3)
    base = replace(base, p=Rotation.from_rotvec([0.3, 0.2, 0.7]).as_matrix() @ base.p)
    base.p[:, 0] += 0.02
    refinement = randomly_refined(base, 3, 6)
    refinement.split([0])
    solid, holders = refinement.closed_solid()
    is_distorted = np.concatenate(list(solid.section.distorted.values()))
    assert set(refinement.roots[holders[is_distorted]]) == {0}


@pytest.mark.parametrize("make", [hexahedra, tetrahedra, wedges])
def test_periodic_sides_stay_matched(make):
    base = periodic_solid(imported(make()), (1, 2))
    solid = base
    for seed in range(2):
        solid, _ = randomly_refined(solid, seed, 2).closed_solid()
        check_solid(solid)
        assert sizes(solid.section) == pytest.approx(sizes(base.section))
    swept = Extrusion(solid, np.array([0.0, 1.0])).data
    assert swept.joined.any()  # which raises unless each facet on those sides has a twin


def twisted_plate(move):
    """Cells whose flat faces are twisted by more than they are thick."""
    base = box([np.linspace(-1, 1, 4)] * 2 + [np.array([0, 0.02])])
    return move(base, lambda x: np.array([x[0], x[1], x[2] + 0.3 * x[0] * x[1]]))


def test_thin_twisted_cells_are_split_where_their_cones_would_fold():
    base = twisted_plate(lambda solid, move: replace(solid, p=move(solid.p)))
    refinement = SolidRefinement(base)
    refinement.split([0])
    with pytest.raises(ValueError, match="tangled"):
        check_conformity(refinement.closure()[0])
    solid, holders = refinement.closed_solid()
    check_solid(solid)
    assert holders.max() + 1 == len(refinement.levels)
    assert volumes(solid.section).sum() == pytest.approx(0.08)


def test_cones_of_degree_2_follow_thin_twisted_cells():
    refinement = SolidRefinement(twisted_plate(curved))
    refinement.split([0])
    solid, _ = refinement.closed_solid()
    check_solid(solid)
    assert len(refinement.cells) == 9 + 7


def test_a_pyramid_whose_children_would_fold_is_refused():
    """It is sound itself, with a twisted base and its apex just above one edge."""
    p = np.array([[0, 0, 0], [2, 0, 0], [0, 2, 0], [2.5, 1.5, 1], [1, 0, 0.5]]).T.copy()
    data = MeshData(p, Cells({Shape(2, 1): np.arange(5, dtype=np.int32)[:, None]}))
    check_conformity(data)
    with pytest.raises(ValueError, match="too distorted to refine: a part of the pyramid"):
        SpaceRefinement(data).split([0])


def test_a_restriction_to_tetrahedra_is_swept_to_a_conforming_mesh():
    refinement = randomly_refined(imported(zoo()), 0)
    refinement.split_all(1)
    solid, _ = refinement.closed_solid()
    some = restricted_solid(solid, np.isin(np.arange(solid.ncells), solid.numbers("tetra")))
    check_solid(some)
    assert mesh_from(Extrusion(some, np.array([0.0, 1.0]))).is_valid(raise_=True)


def test_a_restriction_to_whole_red_cells_keeps_them():
    refinement = SolidRefinement(box([np.arange(4.0), np.arange(2.0), np.arange(2.0)]))
    refinement.split([0])
    solid, _ = refinement.closed_solid()
    again = SolidRefinement(restricted_solid(solid, solid.centres()[0] < 2))
    again.split(np.flatnonzero(again.cells.centres(again.verts.p)[0] > 1))
    solid, _ = again.closed_solid()
    check_solid(solid)
    assert solid.section.cells.counts() == {CUBE: 16}


def check_points(points, data, slack=1e-9):
    """Each is where its cell and its canonical coordinates say."""
    for shape, where, columns in data.cells.split(points.cells):
        y = clamp(shape, points.y[where, : shape.dim].T)
        assert abs(at_points(data, shape, columns, y).x[:, 0] - points.x[:, where]).max() < slack


@each_space
@each_geometry
@pytest.mark.parametrize("is_given", [False, True])
def test_points_keep_their_red_cells(make, bend, is_given):
    solid = bend(imported(make()))
    for seed in range(2):  # the second time, they come with cells of a closure
        x, cells = inner_points(solid.section, 300, seed)
        wanted = np.where(np.arange(300) < 2, 4, 0)
        refinement = SolidRefinement(
            solid, Tracked.of(solid.section, x, cells if is_given else None)
        )
        refinement.reach(wanted)
        assert refinement.levels.max() == 4
        solid, _ = refinement.closed_solid()
        assert (refinement.levels[refinement.points.cells] >= wanted).all()
        # Flat triangles of cones and of pyramids' children lie a little off twisted faces.
        is_near_face = refinement.points.cells != locate(refinement.red_mesh(), x)[0]
        assert is_near_face.sum() <= (6 if bend is distorted else 0)
        check_points(refinement.points, refinement.red_mesh(), 0.02 if bend is distorted else 1e-9)


def test_points_outside_want_nothing():
    solid = imported(hexahedra())
    x = np.array([[0.1, 0.1, 0.1], [5, 0, 0], [1 + 1e-6, 0.9, 0.9]]).T
    solid, _, points = Sheets(solid).halved([0], Tracked.of(solid.section, x))
    refinement = SolidRefinement(solid, points)
    refinement.reach(np.array([1, 9, 2]))
    assert refinement.points.cells[1] == -1
    assert refinement.levels.max() == 2
    assert refinement.levels[refinement.points.cells[[0, 2]]].tolist() == [1, 2]


def turned_hexahedra(seed=0):
    """An unstructured mesh: each of five tetrahedra as four hexahedra, with its axes at random."""
    rng, space = np.random.default_rng(seed), MeshTet()
    corners = []
    for t in space.t.T:
        for v in t:
            others = rng.permutation(t[t != v])
            faces = [[v, *others[bits == 1]] for bits in vertices(CUBE).T]
            flip = rng.integers(8)
            corners += [space.p[:, sorted(faces[i ^ flip])].mean(axis=1) for i in range(8)]
    p, t = np.unique(corners, axis=0, return_inverse=True)
    order = (np.array([1, 2, 4]) @ MeshHex.elem.refdom.p).astype(int)
    space = MeshHex(p.T.copy(), t.reshape(-1, 8).T[order].copy())
    space = space.with_boundaries({"floor": lambda x: x[2] == 0})
    return imported(space.with_subdomains({"some": np.arange(4)}))


def test_the_sheets_of_a_grid_are_its_layers():
    axes = [np.array([0, 1, 3.0]), np.array([0, 1, 2, 4.0]), np.array([0, 1.0])]
    sheets = Sheets(box(axes))
    assert sheets.count == 6
    solid, parents, _ = sheets.halved([sheets.numbers[1, -1], sheets.numbers[2, 0]])
    expected = box([axes[0], np.array([0, 1, 2, 3, 4.0]), np.array([0, 0.5, 1])])
    found, right = (np.unique(s.p[:, s.cells["hexahedron"]], axis=2) for s in (solid, expected))
    assert np.array_equal(found, right)
    assert np.array_equal(parents, locate(box(axes).section, solid.centres())[0])


@pytest.mark.parametrize("bend", [replace, curved])
@pytest.mark.parametrize("seed", [0, 1])
def test_random_sheets_of_an_unstructured_mesh_and_then_cells(bend, seed):
    rng, solid = np.random.default_rng(seed), turned_hexahedra(seed)
    assert Sheets(solid).count == 8  # one around each vertex of the tetrahedra
    solid = bend(solid)
    before = sizes(solid.section)
    points = Tracked.of(solid.section, *inner_points(solid.section, 200))
    for _ in range(3):
        coarse, sheets = solid.section, Sheets(solid)
        solid, parents, points = sheets.halved(rng.random(sheets.count) < 0.4, points)
        check_solid(solid)
        assert solid.ncells > len(coarse.cells)
        assert sizes(solid.section) == pytest.approx(before, rel=1e-4)
        assert volumes(solid.section).sum() == pytest.approx(1)
        check_points(points, solid.section)
        # Each axis of a child runs along the same axis of its parent.
        ends = solid.p[:, solid.cells["hexahedron"][[0, 1, 2, 4]]]
        y = np.array([Tracked.of(coarse, x, parents).y[:, :3] for x in ends.swapaxes(0, 1)])
        steps = (y[1:] - y[0]).round(6)
        assert set(np.einsum("ini->in", steps).ravel()) <= {0.5, 1}
        assert np.count_nonzero(steps) == 3 * solid.ncells
    refinement = SolidRefinement(solid, points)
    refinement.reach(2 * (np.arange(200) < 2))
    check_solid(refinement.closed_solid()[0])
    check_points(refinement.points, refinement.red_mesh())


def test_a_sheet_that_meets_another_kind_of_cell_is_not_offered():
    """The hexahedron has wedges on one side."""
    base = imported(zoo())
    sheets = Sheets(base)
    assert sorted(sheets.numbers.ravel()) == [-1, -1, 0]
    points = Tracked.of(base.section, *inner_points(base.section, 200))
    solid, parents, points = sheets.halved([0], points)
    check_solid(solid)
    check_points(points, solid.section)
    assert solid.cells["hexahedron"].shape[1] == 2
    assert np.array_equal(parents, locate(base.section, solid.centres())[0])
    assert sizes(solid.section) == pytest.approx(sizes(base.section))
    assert Sheets(imported(tetrahedra())).count == 0


def plane(squares, triangles, points):
    blocks = {
        Shape(2, 0): np.reshape(squares, (-1, 4)),
        Shape(1, 1): np.reshape(triangles, (-1, 3)),
    }
    cells = Cells({shape: np.array(t.T, np.int32, order="C") for shape, t in blocks.items()})
    return MeshData(np.array(points, float).T.copy(), cells)


def test_a_sheet_that_crosses_itself():
    """A strip of five squares leaves the first to the right, and comes back from above."""
    points = [[0, 0], [1, 0], [0, 1], [1, 1], [3, 0], [2, 1.2], [3, 3], [2, 2], [0, 3], [1.2, 2]]
    data = plane([[0, 1, 2, 3], [1, 4, 3, 5], [4, 6, 5, 7], [6, 8, 7, 9], [8, 2, 9, 3]], [], points)
    numbers = number_sheets(data)
    assert numbers[0, 0] == numbers[1, 0]
    fine, _ = halved(data, numbers == numbers[0, 0])
    check_conformity(fine)
    assert len(fine.cells) == 4 + 2 * 4
    assert volumes(fine).sum() == pytest.approx(volumes(data).sum())


def test_sheets_go_on_across_periodic_sides():
    """Two blocks that touch only there."""
    grid = box([np.arange(4.0), np.arange(3.0), np.arange(2.0)])
    apart = restricted_solid(grid, abs(grid.centres()[0] - 1.5) > 0.5)
    assert Sheets(apart).count == 2 * 4
    sheets = Sheets(periodic_solid(apart, (0,)))
    assert sheets.count == 2 + 3
    solid, _, _ = sheets.halved([sheets.numbers[1, 0]])
    check_solid(solid)
    assert (solid.ncells, solid.periodic) == (6, (0,))


def lower_mesh(kind):
    """With the left half and the left wall named."""
    points = [[x, y] for y in (0, 1) for x in (0, 0.5, 1)]
    squares, triangles = [[0, 1, 3, 4], [1, 2, 4, 5]], [[0, 1, 4], [3, 0, 4], [1, 5, 2], [4, 5, 1]]
    data = {
        "lines": MeshData(
            np.array([[0, 0.5, 1]]), Cells({Shape(1, 0): np.int32([[0, 1], [1, 2]])})
        ),
        "squares": plane(squares, [], points),
        "triangles": plane([], triangles, points),
        "both": plane(squares[:1], triangles[2:], points),
    }[kind]
    wall = data.outer[side_centres(data.p, data.cells, data.outer)[0] == 0]
    half = np.flatnonzero(data.centres()[0] < 0.5)
    return replace(data, names=Names({"wall": wall}, {"half": half}))


@pytest.mark.parametrize(
    ("kind", "periodic"), [("lines", ()), *product(["squares", "triangles", "both"], [(), (0,)])]
)
def test_one_and_two_dimensions(kind, periodic):
    data = replace(lower_mesh(kind), periodic=periodic)
    dim = len(data.p)
    for seed in range(3):
        x, _ = inner_points(data, 50, seed)
        refinement = SpaceRefinement(data, Tracked.of(data, x))
        refinement.reach(3 * (np.arange(50) < 2))
        data, _ = refinement.closed()
        check_conformity(replace(data, periodic=()))
        check_points(refinement.points, refinement.red_mesh())
        outer = 2 * dim - 2 * len(data.periodic)
        assert sizes(data) == pytest.approx({"": 1, "[]": outer, "half": 0.5, "[wall]": 1})
    if dim == 2:
        hulls = [ConvexHull(data.p[:, c].T).volume for t in data.cells.blocks.values() for c in t.T]
        assert sum(hulls) == pytest.approx(1)


@pytest.mark.parametrize("kind", ["squares", "triangles", "both"])
def test_curved_edges_in_a_plane_stay_where_they_are(kind):
    flat = lower_mesh(kind)
    p = shear(flat.p)
    data = replace(flat, p=p, bends=moved_bends(flat.p, None, faces_of(flat.cells), shear, p))
    refinement = SpaceRefinement(data, Tracked.of(data, inner_points(data, 50)[0]))
    refinement.reach(3 * (np.arange(50) < 4))
    fine, _ = refinement.closed()
    check_conformity(fine)
    check_points(refinement.points, refinement.red_mesh())
    assert volumes(fine).sum() == pytest.approx(1)
    x = side_centres(fine.p, fine.cells, fine.names.sides["wall"])
    ends = fine.p[:, abs(fine.p[0] - shear(fine.p * [[0], [1]])[0]) < 1e-14]
    assert ends.shape[1] == x.shape[1] + 1 > 2
