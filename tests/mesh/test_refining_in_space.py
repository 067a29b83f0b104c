"""Extrusions that are refined in space alone."""

from dataclasses import replace

import numpy as np
import pytest
from skfem import MeshHex

import skfem_cubpyr as cp
from skfem_cubpyr import Heat, MeshHybrid4D, Wave
from skfem_cubpyr._runtime.settings import LimitError
from skfem_cubpyr.geometry.locate import locate
from skfem_cubpyr.geometry.measures import volumes
from skfem_cubpyr.mesh.queries import data_of, extrusion_of

from ..equations.cases import block
from ..kit import ROOT, area, grid, patch_defect, tetrahedra
from ..meshing.spaces import check_solid, each_space, hexahedra, sheared, sizes, wedges

TIMES = [0, 0.25, 1]
POINTS = np.random.default_rng(0).random((4, 50))


def extruded(make, times=TIMES):
    return MeshHybrid4D.init_extruded(make(), times)


def solid_of(mesh):
    return extrusion_of(mesh).solid


def corner(x):
    return (x[0] < 0.4) & (x[1] < 0.5)


def at_random(mesh, seed, rounds=2):
    """Refined under one cell in each round."""
    for pick in np.random.default_rng(seed).integers(1000, size=rounds):
        mesh = mesh.refined(lambda x, i=pick: np.arange(len(x[0])) == i % len(x[0]), in_time=False)
    return mesh


@each_space
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_random_marking(make, seed):
    rng, mesh = np.random.default_rng(seed), extruded(make)
    before = sizes(data_of(mesh))
    counts = [len(solid_of(mesh).section.cells)]
    for _ in range(2):
        mesh = mesh.refined(rng.choice(mesh.nelements, 1), in_time=False)
        counts.append(len(solid_of(mesh).red.cells))
        check_solid(solid_of(mesh))
    assert counts[0] < counts[1] < counts[2]
    assert mesh.is_valid(raise_=True)
    assert sizes(data_of(mesh)) == pytest.approx(before)
    assert max(patch_defect(mesh, p) for p in (1, 2)) < 1e-11


@each_space
@pytest.mark.slow
def test_the_4d_cells_of_a_curved_mesh(make):
    mesh = sheared(extruded(make, [0, 2]).refined([0], in_time=False))
    volume = volumes(solid_of(extruded(make)).section).sum()
    mesh = mesh.refined([0], in_time=False)
    assert mesh.is_valid(raise_=True)
    assert mesh.volumes().sum() == pytest.approx(2 * volume, rel=1e-12)


@each_space
@pytest.mark.parametrize("seed", [0, 1])
def test_product_slabs_reproduce_a_polynomial(make, seed, no_4d_cells):
    def exact(x):
        return x[0] ** 2 - x[1] * x[2] + x[3] * (x[0] + x[3])

    problem = Heat(2, source=lambda x: x[0] + 2 * x[3] - 2, initial=exact, tol=1e-12)
    solution = replace(problem, dirichlet={"lateral": exact}).solve(at_random(extruded(make), seed))
    assert solution(POINTS) == pytest.approx(exact(POINTS), abs=1e-8)


@each_space
@pytest.mark.parametrize("seed", [0, 1])
def test_a_wave_keeps_its_energy(make, seed, no_4d_cells):
    times = np.linspace(0, 3, 13)
    problem = Wave(1 + seed, initial=lambda x: np.cos(3 * x[0] + x[1] * x[2]), tol=1e-14)
    energy = problem.solve(at_random(extruded(make, times), seed)).energy(times)
    assert energy[0] > 1
    assert np.ptp(energy) < 1e-11 * energy[0]


def test_ways_to_mark():
    mesh = grid(2).with_subdomains({"corner": corner, "once": [8, 12]})
    expected = mesh.refined([0, 4], in_time=False)
    assert solid_of(expected).cells["hexahedron"].shape[1] == 16
    late = [lambda x: corner(x) & (x[3] > 0.5), [corner, "corner"], ["once", [0]]]
    for marked in (np.array([12, 8, 8]), np.arange(16) % 4 == 0, "corner", "once", corner, *late):
        assert mesh.refined(marked, in_time=False) == expected
    for nothing in ([], 0, lambda x: x[3] > 1, np.zeros(expected.nelements, dtype=bool)):
        assert expected.refined(nothing, in_time=False) == expected
    with pytest.raises(ValueError, match="out of range"):
        mesh.refined([16], in_time=False)
    with pytest.raises(ValueError, match="Unknown subdomain 'nook'"):
        mesh.refined("nook", in_time=False)


def test_names_tests_and_paths_need_no_4d_cells(no_4d_cells):
    mesh = grid(2).with_subdomains({"corner": corner})
    for marked in (1, [], "corner", lambda x: x[3] < x[0], ("corner", corner)):
        mesh = mesh.refined(marked, in_time=False)
    mesh = mesh.refined_near(lambda t: (1, 1, t), 0.01, 1, in_time=False)
    assert extrusion_of(mesh).times.tolist() == [0, 0.5, 1]


def test_uniform_refinement_gives_the_finer_grid():
    found, right = grid(2).refined(2, in_time=False), grid(8, 2)
    corners = [np.unique(mesh.p[:, mesh.t], axis=2) for mesh in (found, right)]
    assert np.array_equal(*corners)


def test_uniform_refinement_of_tetrahedra_in_steps_makes_no_new_shapes():
    mesh = tetrahedra(1).refined(1, in_time=False).refined(1, in_time=False)
    x = solid_of(mesh).p[:, solid_of(mesh).cells["tetra"]]
    longest = np.linalg.norm(x[:, None] - x[:, :, None], axis=0).max(axis=(0, 1))
    assert longest == pytest.approx(np.full(6 * 64, 3**0.5 / 4))
    assert mesh.is_valid(raise_=True)


def reloaded(mesh, folder):
    mesh.save(folder / "m.npz")
    return MeshHybrid4D.load(folder / "m.npz")


BETWEEN = {
    "nothing": lambda mesh, _: mesh,
    "a file": reloaded,
    "a name": lambda mesh, _: mesh.with_subdomains({"a": lambda x: x[0] > 0.5}).with_defaults(),
    "a move": lambda mesh, _: mesh.scaled(2).morphed(lambda x: x[0] + x[0] ** 2),
}


@pytest.mark.parametrize("between", BETWEEN.values(), ids=BETWEEN)
def test_refining_again_refines_the_red_cells(between, tmp_path):
    mesh = MeshHybrid4D.init_tensor([0, 0.5, 1], [0, 1], [0, 1], TIMES).refined([0], in_time=False)
    assert solid_of(mesh).mixed
    mesh = between(mesh, tmp_path)
    cones = np.arange(mesh.cells[cp.RefTesseract].shape[1], mesh.nelements)
    assert mesh.refined(cones[:1], in_time=False).t.shape == (16, 2 * 16)


@each_space
def test_a_file_keeps_the_mesh_and_what_refining_makes_of_it(make, tmp_path):
    mesh = sheared(at_random(extruded(make, [0, 1]), 0, 1))
    loaded = reloaded(mesh, tmp_path)
    for pair in ((loaded, mesh), (at_random(loaded, 1, 1), at_random(mesh, 1, 1))):
        solids = map(solid_of, pair)
        np.testing.assert_equal(*([s.p, s.cells, s.names, s.outer, s.bends] for s in solids))


def test_a_file_of_version_5_opens():
    """Two unit cubes in two steps, of which one was refined; the other is cut into cones."""
    mesh = MeshHybrid4D.load(ROOT / "tests" / "data" / "extrusion" / "mesh_version5.npz")
    assert mesh.volumes()[mesh.subdomains["far"]].sum() == pytest.approx(1)
    assert area(mesh, "left") == pytest.approx(1)
    assert mesh.refined("far", in_time=False).nelements == 2 * 16
    assert Heat(initial=np.arange(12) % 3).solve(mesh).heat(0.0) == pytest.approx(2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"space_red_parent": None}, "'space_red_parent' is missing"),
        ({"space_red_hexahedron": None}, "out of range"),
        ({"space_red_midpoints": [[0], [1], [99]]}, "out of range"),
        ({"space_red_nvertices": 9}, "out of range"),
        ({"base_space_p": None}, "is missing"),
        ({"base_space_hexahedron": np.full((8, 2), 12)}, "out of range"),
    ],
)
def test_damaged_files(change, message, tmp_path):
    with np.load(ROOT / "tests" / "data" / "extrusion" / "mesh_version5.npz") as archive:
        arrays = dict(archive) | change
    np.savez(tmp_path / "m.npz", **{k: v for k, v in arrays.items() if v is not None})
    with pytest.raises(ValueError, match=rf"m\.npz.*{message}"):
        MeshHybrid4D.load(tmp_path / "m.npz")


@pytest.mark.parametrize("make", [hexahedra, wedges])
def test_names_that_vary_in_time(make):
    mesh = extruded(make).with_subdomains({"early": lambda x: (x[3] < 0.25) & (x[0] < 2)})
    patch = {"patch": lambda x: (x[1] == 0) & (x[3] > 0.25), "end": lambda x: x[3] == 1}
    mesh = mesh.with_boundaries(patch).with_boundaries({"then": lambda x: x[3] == 0.25}, False)
    fine = at_random(mesh, 0)
    assert sizes(data_of(fine)) == pytest.approx(sizes(data_of(mesh)))
    centres = data_of(fine).centres()
    assert np.array_equal(fine.subdomains["early"], np.flatnonzero(centres[3] < 0.25))
    assert fine.p[3, fine.facets[:, fine.boundaries["patch"]]].min() == 0.25


def test_names_that_refining_would_change_are_refused():
    with pytest.raises(ValueError, match=r"'one' covers only part.*after refining"):
        tetrahedra(1).with_subdomains({"one": [0]}).refined(1, in_time=False)
    mesh = grid(2).refined([0], in_time=False).with_subdomains({"strip": lambda x: x[0] < 0.7})
    with pytest.raises(ValueError, match=r"'strip' ends between.*before refining locally\.$"):
        mesh.refined(1, in_time=False)


def test_periodic_sides():
    mesh = grid(3, 2).with_periodic([0, 3]).refined([0], in_time=False).refined([0], in_time=False)
    assert mesh.periodic_axes == (0, 3)
    problem = Heat(2, source=lambda x: np.cos(2 * np.pi * x[0]), robin={"lateral": (1.0, 0.0)})
    left, right = POINTS.copy(), POINTS.copy()
    left[0], right[0] = 0, 1
    solution = problem.solve(mesh)
    assert solution(left) == pytest.approx(solution(right), abs=1e-12)
    assert solution(left).min() > 0.01


@pytest.mark.parametrize(
    "change",
    [
        lambda mesh: mesh.refined([0]),
        lambda mesh: mesh.refined(1),
        lambda mesh: mesh.to_pyramids(),
        lambda mesh: mesh.restrict([0, 1]),
        lambda mesh: mesh.morphed(lambda x: x[0] + x[3]),
        lambda mesh: MeshHybrid4D(mesh.p, mesh.cells),
    ],
)
def test_a_mesh_that_is_no_extrusion_is_refused(change):
    mesh = change(grid(2))
    for marked in (0, 1, [0]):
        with pytest.raises(ValueError, match="3D mesh of an extrusion, and this mesh is none"):
            mesh.refined(marked, in_time=False)
    with pytest.raises(ValueError, match="3D mesh of an extrusion, and this mesh is none"):
        mesh.refined_near(lambda t: (t, t, t), 0.1, 1, in_time=False)


def test_a_request_past_the_limit_is_refused_at_once():
    with pytest.raises(LimitError, match=r"refined\(9\) would make 1,073,741,824 cells"):
        grid(2).refined(9, in_time=False)
    with pytest.raises(LimitError, match="refined_near"):
        grid(2).refined_near(lambda t: (t, t, t), 0.6, 12, in_time=False)


def test_refining_in_time_afterwards():
    mesh = MeshHybrid4D.init_tensor([0, 1, 2], [0, 1], [0, 1], [0, 1]).refined([0], in_time=False)
    fine = mesh.refined([0])
    assert fine.is_valid(raise_=True)
    assert sizes(data_of(fine)) == pytest.approx(sizes(data_of(mesh)))


@pytest.mark.parametrize("kind", ["hexahedra", "tetrahedra"])
def test_cells_near_a_path_are_fine_and_far_ones_are_not(kind):
    axis = np.linspace(0, 1, 6)
    coarse = MeshHybrid4D.init_extruded(block(kind, axis, axis, axis), [0, 0.5, 1])
    path = cp.ScanPath(
        [0, 0.5, 0.6, 1], [[0.1, 0.3, 0.9, 0.9], [0.1, 0.1, 0.7, 0.9], [0] * 4], [1, 0, 1]
    )
    solid = solid_of(coarse.refined_near(path, 0.02, 3, in_time=False))
    on = np.array(path(np.append(np.linspace(0, 0.5, 30), np.linspace(0.6, 1, 30))))
    near = on + np.c_[[0.01, -0.01, 0.01]]
    far = np.array([[0.1, 0.9, 0.9], [0.9, 0.1, 0.9], [0.6, 0.4, 0.01]]).T
    ratios = [
        volumes(solid.section)[locate(solid.section, x)[0]] / volumes(solid_of(coarse).section)[0]
        for x in (near, far)
    ]
    assert ratios[0] == pytest.approx(np.full(60, 8.0**-3))
    assert ratios[1][:2] == pytest.approx([1, 1])
    assert ratios[1][2] > 8.0**-3  # the beam is off as it passes there


@each_space
@pytest.mark.parametrize("between", ["nothing", "a file", "a name"])
def test_initial_values_at_the_vertices_of_the_users_mesh(make, between, tmp_path):
    space = make()
    p = space.points.T if hasattr(space, "points") else space.p
    mesh = MeshHybrid4D.init_extruded(space, TIMES).refined(1, in_time=False)
    mesh = at_random(BETWEEN[between](mesh, tmp_path), 0, 1)

    def exact(x):
        return 1 + x[0] - 2 * x[1] + x[2]

    solution = Heat(initial=exact(p), dirichlet={"lateral": exact}, tol=1e-12).solve(mesh)
    assert solution(POINTS) == pytest.approx(exact(POINTS), abs=1e-8)


@pytest.mark.parametrize("degree", [1, 2])
def test_initial_values_move_with_their_vertices(degree):
    space = MeshHex().refined(2)
    mesh = MeshHybrid4D.init_extruded(space, [0, 1e-9]).refined(corner, in_time=False)
    mesh = mesh.morphed(lambda x: x[0] + 0.3 * x[1] * (1 - x[1]), degree=degree).translated(
        [0, 5, 0, 0]
    )
    solution = Heat(initial=space.p[1], tol=1e-12).solve(mesh)
    x = POINTS[:3] * [[0.5], [1], [1]] + [[0.25], [5], [0]]
    assert solution.history(x, 1e-9) == pytest.approx(x[1] - 5, abs=1e-5)


def bar():
    space = block("hexahedra", np.linspace(0, 1, 5), [0, 0.25], [0, 0.25])
    return space.with_subdomains({"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5})


def along_the_edge(mesh):
    return mesh.refined_near(lambda t: (0.3 + 0.4 * t, 0, 0), 0.02, 2, in_time=False)


def solved(problem, times):
    return problem.solve(along_the_edge(MeshHybrid4D.init_extruded(bar(), times)))


def marched(problem, times):
    *_, last = problem.march(bar(), times, along_the_edge)
    return last


@pytest.mark.parametrize("run", [solved, marched])
def test_a_joint(run):
    """A flux of 1 drops by 1/2 across it."""

    def exact(x):
        return x[0] + 0.5 * (x[0] > 0.5)

    initial = {"a": lambda x: x[0], "b": lambda x: x[0] + 0.5}
    walls = {"x0": 0.0, "x1": 1.5}
    problem = Heat(initial=initial, dirichlet=walls, contact={("a", "b"): 2.0}, tol=1e-12)
    solution = run(problem, [0, 0.5, 1])
    x = POINTS[:3] * [[1], [0.25], [0.25]]
    assert solution.history(x, 1.0) == pytest.approx(exact(x), abs=1e-8)
    assert extrusion_of(solution.mesh) is not None


@pytest.mark.parametrize("run", [solved, marched])
def test_births(run):
    problem = Heat(
        initial=1.0, deposition=(lambda x: np.where(x[0] < 0.5, -1, 0.5), 3.0), tol=1e-12
    )
    assert run(problem, [0, 0.5, 1]).heat(1.0) == pytest.approx((1 + 3) / 32, rel=1e-8)


def test_a_march_hands_its_heat_from_mesh_to_mesh():
    space = bar()
    problem = Heat(2, 0.01, initial=space.p[0], neumann={"z0": 2.0}, tol=1e-12)
    slabs = list(problem.march(space, np.linspace(0, 1, 5), along_the_edge))
    assert len({slab.ndofs for slab in slabs}) > 1
    assert all(extrusion_of(slab.mesh) is not None for slab in slabs)
    assert slabs[-1].heat(1.0) == pytest.approx(0.5 / 16 + 2 / 4, rel=1e-9)
