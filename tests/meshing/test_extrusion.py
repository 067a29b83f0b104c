"""3D meshes and their files, swept through time."""

import codecs
import warnings

import meshio
import numpy as np
import pytest
import skfem

from skfem_cubpyr import MeshHybrid4D, RefPentatope, RefTesseract, solve_heat

from ..kit import ROOT, areas, patch_defect, sample_file, zoo

TIMES = [1, 1.5, 4]
DATA = ROOT / "tests" / "data"


def extruded(space, **options):
    return MeshHybrid4D.init_extruded(space, TIMES, **options)


def check(mesh, volume, named, tolerance=1e-12):
    for level in (mesh, mesh.refined(1)):
        assert level.is_valid(raise_=True)
        assert level.volumes().sum() == pytest.approx(3 * volume, rel=tolerance)
        found = areas(level)
        assert (found["initial"], found["final"]) == pytest.approx((volume, volume), rel=tolerance)
        assert {name: found[name] / 3 for name in named} == pytest.approx(named)
        assert patch_defect(level, 2) < 1e-10


@pytest.mark.parametrize(
    ("kind", "ref"), [(skfem.MeshHex, RefTesseract), (skfem.MeshTet, RefPentatope)]
)
def test_the_hosts_meshes(kind, ref, tmp_path):
    space = kind.init_tensor([0, 1, 3], [0, 0.5, 1], [0, 1]).with_subdomains(
        {"near": lambda x: x[0] < 1}
    )
    space = space.with_boundaries({"end": lambda x: x[0] == 3, "cut": lambda x: x[0] == 1}, False)
    space.save(tmp_path / "host.vtu")
    for mesh in map(extruded, (space, tmp_path / "host.vtu")):
        assert list(mesh.cells) == [ref]
        check(mesh, 3, {"lateral": 14, "end": 1, "cut": 1})
        assert mesh.volumes()[mesh.subdomains["near"]].sum() == pytest.approx(3)


def test_all_four_solids_with_names():
    mesh = extruded(zoo())
    check(mesh, 3, {"lateral": 14, "Stirnfläche": 1, "7": 1})
    assert {
        name: mesh.volumes()[ix].sum() for name, ix in mesh.subdomains.items()
    } == pytest.approx({"steel": 3, "2": 6})


@pytest.mark.parametrize(
    ("name", "volume", "named"),
    [
        ("beams.msh", 0.12, {"fixed": 0.04}),
        ("box.msh", 1, {"front": 1, "back": 1, "top": 1}),
        ("fichera.vtu", 7, {"lateral": 24}),
        ("tinyzoo.vtu", 2, {"lateral": 10}),
    ],
)
@pytest.mark.slow
def test_other_projects_files(name, volume, named):
    check(extruded(sample_file(name)), volume, named)


@pytest.mark.slow
def test_a_second_order_sphere():
    source = meshio.read(sample_file("quadratic_sphere_tet.msh"))
    x = source.points[source.cells_dict["tetra10"][:, :4]]
    mesh = extruded(sample_file("quadratic_sphere_tet.msh"), curved=False)
    check(mesh, abs(np.linalg.det(x[:, 1:] - x[:, :1])).sum() / 6, {})


@pytest.mark.parametrize("name", sorted(path.name for path in DATA.glob("*.msh")))
def test_files_that_gmsh_wrote(name):
    """Two unit cubes. Groups overlap, one has no name, and one name has two dimensions."""
    mesh = extruded(DATA / name)
    check(mesh, 2, {"lateral": 10, "ends": 2, "links <&>": 1, "seam": 1, "9": 1})
    volumes = {name: mesh.volumes()[ix].sum() for name, ix in mesh.subdomains.items()}
    assert volumes == pytest.approx({"ends": 6, "Blöck A": 3, "5": 3})


@pytest.mark.parametrize("name", ["cubes_22_text.msh", "cubes_41_text.msh"])
@pytest.mark.parametrize(
    "change",
    [
        lambda data: codecs.BOM_UTF8 + data,
        lambda data: data.decode().encode("utf-16"),
        lambda data: data.replace(b"\n", b"\r\n"),
        lambda data: data.replace(b"\n", b" \n\n").rstrip(),
        lambda data: (
            b"$Comments\n$Nodes are below\n$EndComments\n# note\n"
            + data.replace(b"$Nodes\n", b"$Nodes\n# 3\n")
        ),
    ],
)
def test_files_as_people_save_them(name, change, tmp_path):
    path = tmp_path / "Größe 1.MSH"
    path.write_bytes(change((DATA / name).read_bytes()))
    assert extruded(str(path)) == extruded(DATA / name)


@pytest.mark.parametrize(
    "name", [f"cubes_{v}_{mode}.msh" for v in (22, 41) for mode in ("text", "binary")]
)
@pytest.mark.slow
def test_a_cut_off_or_damaged_file_never_crashes(name, tmp_path):
    data, path, rng = (DATA / name).read_bytes(), tmp_path / "bad.msh", np.random.default_rng(0)
    for length in np.linspace(12, data.index(b"$EndElements"), 40).astype(int):
        path.write_bytes(data[:length])
        with pytest.raises(ValueError, match=r"bad\.msh.*cut off"):
            extruded(path)
    refused = 0
    for at in rng.integers(len(data), size=150):
        path.write_bytes(data[:at] + rng.choice([b"9999999999", b"\xff", b"-"]) + data[at + 1 :])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                extruded(path)
            except ValueError:
                refused += 1
    assert refused > 75


def gmsh_text(nodes="4", elements="1\n1 4 0 1 2 3 4", version="2.2"):
    points = "1 0 0 0\n2 1 0 0\n3 0 1 0\n4 0 0 1"
    sections = {"MeshFormat": f"{version} 0 8", "Nodes": f"{nodes}\n{points}", "Elements": elements}
    return "".join(f"${title}\n{body}\n$End{title}\n" for title, body in sections.items())


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.msh", "", "empty"),
        ("a.msh", gmsh_text(nodes="4000000000000"), "claims more"),
        ("a.msh", gmsh_text(elements="9000000000\n1 4 0 1 2 3 4"), "claims 9000000000"),
        ("a.msh", gmsh_text(elements="1\n1 4 0 1 2 3 4\n2 4 0 1 2 3 4"), "claims 1 .*holds 2"),
        ("a.msh", gmsh_text(elements="1\n1 4 0 1 2 3 5"), "unknown node 5"),
        ("a.msh", gmsh_text(elements="2\n1 2 0 1 2 3\n2 2 0 1 2 4"), "surface mesh"),
        ("a.msh", gmsh_text(elements="1\n1 42 0 1 2 3 4"), "order 1 to 5"),
        ("a.msh", gmsh_text(version="5.0"), "version"),
        ("a.vtu", "<VTKFile", "cut off"),
        ("a.msh", "words", "unknown format"),
        ("a.unheard", "words", "unknown format"),
    ],
)
def test_bad_files(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=message):
        extruded(tmp_path / name)


def test_bad_arguments():
    cube = skfem.MeshHex().p.T[[0, 1, 4, 2, 3, 5, 7, 6]]
    mismatch = meshio.Mesh(
        [*cube, [0.5, 0.5, -1]], [("hexahedron", [range(8)]), ("tetra", [[0, 1, 2, 8]])]
    )
    for space, times, message in [
        (mismatch, TIMES, "square face meets triangles"),
        (skfem.MeshTet(), [0, 1, 1], "times must increase"),
        (np.zeros(3), TIMES, "space must be"),
        ("nowhere.msh", TIMES, "does not exist"),
    ]:
        with pytest.raises((ValueError, TypeError, FileNotFoundError), match=message):
            MeshHybrid4D.init_extruded(space, times)


def test_unused_vertices_and_reserved_names():
    source = zoo()
    source.points = np.vstack([source.points, [9, 9, 9]])
    source.field_data["lateral"] = np.array([7, 2])
    with pytest.raises(ValueError, match=r"space:lateral.*ignore=\['lateral'\]"):
        extruded(source)
    mesh = MeshHybrid4D.init_extruded(source, TIMES, ignore=["lateral"])
    assert mesh.p[0].max() == 3
    assert areas(mesh)["space:lateral"] == pytest.approx(3)
    assert solve_heat(mesh, initial=1.0).u == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "test", "area"),
    [("final", lambda x: x[0] == 1, 1), ("lateral", lambda x: x[0] < 2, 6)],
)
def test_a_reserved_name_that_misleads_nobody_is_only_renamed(name, test, area):
    with pytest.warns(UserWarning, match=f"space:{name}"):
        mesh = MeshHybrid4D.init_extruded(skfem.MeshHex().with_boundaries({name: test}), [0, 1])
    assert areas(mesh)[f"space:{name}"] == pytest.approx(area)
