"""A saved extrusion loads as one."""

import numpy as np
import pytest
from skfem import MeshHex, MeshQuad, MeshTet

from skfem_cubpyr import Heat, MeshHybrid4D
from skfem_cubpyr.mesh.queries import extrusion_of

from ..kit import ROOT, grid, tetrahedra, zoo

SAMPLES = ROOT / "tests" / "data" / "extrusion"
TIMES = [0, 0.5, 2]


def with_unused_vertex():
    space = MeshTet()
    return MeshHybrid4D.init_extruded(MeshTet(np.hstack([[[9]] * 3, space.p]), space.t + 1), TIMES)


def with_names_in_time():
    mesh = MeshHybrid4D.init_extruded(zoo(), TIMES).with_subdomains({"late": lambda x: x[3] > 0.5})
    mesh = mesh.with_boundaries({"cut": lambda x: x[3] == 0.5}, boundaries_only=False)
    return mesh.with_subdomains({"none": [], "steel": [0]})


@pytest.mark.parametrize(
    "make",
    [
        MeshHybrid4D,
        with_unused_vertex,
        with_names_in_time,
        lambda: grid(2).with_defaults().with_periodic([1, 3]),
        lambda: tetrahedra(2).with_periodic(0),
        lambda: tetrahedra(1).mirrored([1, 2, 0, 0]).morphed(None, None, None, lambda x: x[3] ** 2),
        lambda: MeshHybrid4D.init_extruded(MeshQuad().refined(1).with_defaults(), TIMES, 0.1),
    ],
)
def test_numbering_and_names_stay(make, tmp_path):
    mesh = make()
    mesh.save(tmp_path / "m.npz")
    loaded = MeshHybrid4D.load(tmp_path / "m.npz")
    assert np.array_equal(extrusion_of(loaded).solid.kept, extrusion_of(mesh).solid.kept)
    with np.load(tmp_path / "m.npz") as archive:
        assert archive["version"] == 5
    assert repr(loaded) == repr(mesh)
    assert loaded == mesh
    assert loaded.periodic_axes == mesh.periodic_axes
    assert np.array_equal(loaded.boundary_facets(), mesh.boundary_facets())
    assert loaded.refined([0]) == mesh.refined([0])


def test_a_loaded_extrusion_is_solved_on_product_slabs(tmp_path):
    def exact(x):
        return x[0] - 2 * x[1] + 3 * x[3]

    grid(2).save(tmp_path / "m.npz")
    problem = Heat(source=3.0, initial=exact, dirichlet={"lateral": exact})
    solution = problem.solve(MeshHybrid4D.load(tmp_path / "m.npz"))
    x = np.random.default_rng(0).random((4, 20))
    assert solution(x) == pytest.approx(exact(x), abs=1e-8)
    with np.load(solution.save(tmp_path / "u.npz")) as saved:
        assert saved["field_temperature"].shape == (3, 27)  # a row for each time
    with pytest.raises(ValueError, match="no mesh"):
        MeshHybrid4D.load(tmp_path / "u.npz")


def test_version_3_gives_the_cells_that_version_2_lists():
    """Both hold all kinds of 3D cell, periodic in time, with a name that varies in time."""
    swept = MeshHybrid4D.load(SAMPLES / "mesh_version3.npz")
    listed = MeshHybrid4D.load(SAMPLES / "mesh_version2.npz")
    assert extrusion_of(swept).times.tolist() == TIMES
    assert swept == listed
    assert swept.periodic_axes == (3,)
    assert swept.volumes()[swept.subdomains['a/b <&> "ü"']].sum() == pytest.approx(3 * 1.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        *[
            ({key: None}, f"'{key}' is missing")
            for key in ("times", "space_p", "space_outer", "space_kept", "space_names", "names")
        ],
        ({"times": [0.0, 2, 1]}, "must increase"),
        ({"times": [0.0, 1]}, "out of range"),
        ({"space_p": np.zeros((4, 17))}, "wrong shape"),
        ({"space_p": np.full((3, 17), np.nan)}, "not finite"),
        ({"space_p": np.zeros((3, 17))}, "bad cell"),
        ({"space_tetra": [[0], [1], [2], [17]]}, "out of range"),
        ({"space_wedge": None}, "out of range"),
        ({"space_kept": "all"}, "no mask"),
        ({"periodic": [0]}, "no twin"),
    ],
)
def test_damaged_files(change, message, tmp_path):
    with np.load(SAMPLES / "mesh_version3.npz") as archive:
        arrays = dict(archive) | change
    np.savez(tmp_path / "m.npz", **{k: v for k, v in arrays.items() if v is not None})
    with pytest.raises(ValueError, match=rf"m\.npz.*{message}"):
        MeshHybrid4D.load(tmp_path / "m.npz")


@pytest.mark.parametrize("key", ["motion_p", "motion_shifts", "motion_keys"])
@pytest.mark.parametrize(
    "damage",
    [lambda a: a * np.nan, lambda a: a + np.inf, lambda a: a[1:], lambda a: a.ravel()[0]],
    ids=["nan", "infinite", "short", "a number"],
)
def test_a_damaged_motion(key, damage, tmp_path):
    (slab,) = Heat(2).march(MeshHex(), [0, 1], move=lambda x: (x[0] + x[3] * x[1] ** 2, x[1], x[2]))
    slab.mesh.save(tmp_path / "m.npz")
    with np.load(tmp_path / "m.npz") as archive:
        arrays = dict(archive)
    np.savez(tmp_path / "m.npz", **arrays | {key: damage(arrays[key])})
    with pytest.raises(ValueError, match=r"m\.npz.*wrong shape"):
        MeshHybrid4D.load(tmp_path / "m.npz")
