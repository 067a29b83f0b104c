"""2D and 3D meshes from files, with their names."""

import codecs
import gzip
import subprocess
import sys
import tracemalloc
import warnings

import h5py
import meshio
import numpy as np
import pytest
import skfem

from skfem_cubpyr import Heat, MeshHybrid4D, describe_mesh

from ..kit import areas, sample_file
from .writers import EXPORTS, NAMES, PART, write_exodus, written

pytestmark = pytest.mark.filterwarnings("ignore:The mesh has cells of third order")
OURS = [name for name in NAMES if not name.endswith((".vtk", ".vtu"))]
TEXTS = [n for n in NAMES if not n.endswith((".med", ".e", ".exo", ".gz", "binary.msh", ".vtu"))]


def read(path, **options):
    return MeshHybrid4D.init_extruded(path, [0, 1], **options)


def volumes(mesh):
    return {name: mesh.volumes()[cells].sum() for name, cells in (mesh.subdomains or {}).items()}


def walls(mesh):
    return {k: v for k, v in areas(mesh).items() if k not in ("initial", "final", "lateral")}


@pytest.mark.parametrize("name", NAMES)
def test_every_format_gives_the_same_temperatures(name, tmp_path):
    path = written(name, tmp_path).rename(tmp_path / "no extension")
    mesh = MeshHybrid4D.init_extruded(path, [0, 1e4, 2e4, 3e4])
    steel, copper, hot = (
        ("steel", "copper", "hot") if "hot" in mesh.boundaries else ("11", "12", "21")
    )
    if name.endswith("su2"):  # which has no materials
        mesh = mesh.with_subdomains({steel: lambda x: x[0] < 1, copper: lambda x: x[0] > 1})
    problem = Heat(diffusivity={steel: 2.0, copper: 8.0}, neumann={hot: 8.0}, dirichlet={"end": 0})
    solution = problem.solve(mesh.with_boundaries({"end": lambda x: x[0] == 3}))
    sensors = [[0, 1, 2], [0.3] * 3, [0.6] * 3]
    assert solution.history(sensors)[-1] == pytest.approx([6, 2, 1], abs=1e-6)


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize(
    "change",
    [
        lambda data: codecs.BOM_UTF8 + data,
        lambda data: data.decode().encode("utf-16"),
        lambda data: data.replace(b"\n", b"\r\n"),
        lambda data: data.rstrip(),
        gzip.compress,
    ],
    ids=["mark", "utf-16", "crlf", "no last line end", "gzip"],
)
def test_text_as_people_save_it(name, change, tmp_path):
    path = written(name, tmp_path)
    expected = read(path)
    path.write_bytes(change(path.read_bytes()))
    assert read(path) == expected


@pytest.mark.parametrize(
    ("name", "comment", "change"),
    [
        ("boxes.inp", b"**", bytes.lower),
        ("boxes.bdf", b"$", bytes.lower),
        ("boxes.mesh", b"#", bytes.upper),
        ("boxes.su2", b"%", bytes.lower),
        ("part.vol", b"#", bytes),
        ("mfem.mesh", b"#", bytes),
    ],
)
def test_comments_and_letter_case(name, comment, change, tmp_path):
    path = written(name, tmp_path)
    expected = read(path)
    note = b"\n" + comment + " Größe * 2, elements\n".encode("latin-1")
    path.write_bytes(change(path.read_bytes()).replace(b"\n", note))
    assert list(volumes(read(path)).values()) == list(volumes(expected).values())
    assert list(walls(read(path)).values()) == list(walls(expected).values())


def altered(data, rng):
    at, to = sorted(rng.integers(len(data), size=2))
    junk = [b"9999999999", b"\xff", b"-", b"\n", b"0", b"nan", b".", b"*", b""][rng.integers(9)]
    way = rng.integers(4)
    if way == 0:
        return data[:at]
    if way == 1:
        return data[:at] + data[to:]
    return data[:at] + junk + data[at + (1 if way == 2 else len(junk)) :]


@pytest.mark.parametrize("name", OURS)
@pytest.mark.slow
def test_damage_gives_a_valid_mesh_or_an_error_with_the_name(name, tmp_path, count=60):
    path = written(name, tmp_path)
    data = path.read_bytes()
    rng = np.random.default_rng(len(name))
    refused = 0
    tracemalloc.start()
    try:
        for _ in range(count):
            path.write_bytes(altered(data, rng))
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", UserWarning)
                    assert read(path).volumes().min() > 0
            except ValueError as error:
                assert name in str(error)
                refused += 1
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
    assert refused > count / 4


def test_an_archive_that_unpacks_too_far(tmp_path):
    (tmp_path / "a.vol.gz").write_bytes(gzip.compress(b"mesh3d\n" + b" " * 50_000_000))
    with pytest.raises(ValueError, match="more than 200 times"):
        read(tmp_path / "a.vol.gz")
    with h5py.File(written("part.exo", tmp_path), "a") as file:
        del file["coordx"]
        file.create_dataset("coordx", (10**11,), float, chunks=(1000,))
    with pytest.raises(ValueError, match="more than 200 times"):
        read(tmp_path / "part.exo")


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        (
            "boxes.bdf",
            b"GRID    1       0",
            b"GRID    1       7",
            "coordinate system.*not supported",
        ),
        ("boxes.unv", b"3       111", b"3       117", "type 117.*not supported"),
        *(
            ("boxes.unv", b"3       111", b"3       %3d" % code, f"{code} are axisymmetric")
            for code in (81, 82, 84, 85, 171, 172)
        ),
        ("boxes.unv", b"  2412", b"   780\n1\n    -1\n    -1\n  2412", "ignore=.'dataset 780'"),
        *(
            ("boxes.mesh", b"End", title + b" 1 1 2 End", f"ignore=.'{title.decode().lower()}'")
            for title in (b"Prisms9", b"Hexahedra12", b"Polyhedra", b"PolyhedraHeaders")
        ),
        ("boxes.mesh", b"End", b"ExtraVerticesAtEdges 1 1 1 2 End", "curved=False"),
        ("boxes_order2.mesh", b"End", b"BezierBasis 1 End", "curved=False"),
        ("part.vol", b"endmesh", b"curvedelements\n2\nendmesh", "SecondOrder.*curved=False"),
        ("boxes.su2", b"NELEM= 12", b"NELEM= 12000000000", "claims"),
        ("boxes.mesh", b"Tetrahedra\n 12", b"Tetrahedra\n 12000000000", "claims"),
        ("part.vol", b"points\n12", b"points\n12000000000", "claims"),
        ("mfem.mesh", b"MFEM mesh", b"MFEM NC mesh", "NC mesh.*not supported"),
        ("part.e", b"TETRA", b"NFACE", "NFACE.*not supported"),
    ],
)
def test_the_cause_is_named(name, old, new, message, tmp_path):
    path = written(name, tmp_path)
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(ValueError, match=message):
        read(path)


def test_gmshs_groups(tmp_path):
    with pytest.warns(UserWarning, match="copper.*SaveAll"):
        read(EXPORTS / "boxes_22_all.msh")
    text = (EXPORTS / "boxes_order2_parametric.msh").read_text()
    path = tmp_path / "a.msh"
    path.write_text(text.replace('3 11 "steel"', '3 -11 "Stähl" more'), encoding="utf-8")
    assert volumes(read(path)) == pytest.approx({"Stähl": 1, "copper": 2})
    path.write_text(text.replace("steel", "Stähl").replace("copper", "Stöhl"), encoding="latin-1")
    assert volumes(read(path)) == pytest.approx({r"St\xe4hl": 1, r"St\xf6hl": 2})
    path.write_text(text.replace('"steel"', '"12"').replace('3 12 "copper"', '1 4 "edge"'))
    with pytest.warns(UserWarning, match="group 12"), pytest.warns(UserWarning, match="'edge'"):
        assert volumes(read(path)) == pytest.approx({"12": 1, "group 12": 2})


def test_gmsh_41_keeps_the_groups_when_it_saves_all(tmp_path):
    """The triangle's entity is in no group."""
    (tmp_path / "a.msh").write_text(
        '$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n3 7 "steel"\n$EndPhysicalNames\n'
        "$Entities\n0 0 1 1\n1 0 0 0 3 3 0 0 0\n1 0 0 0 3 3 2 1 7 0\n$EndEntities\n"
        "$Nodes\n1 4 1 4\n3 1 0 4\n1\n2\n3\n4\n0 0 0\n3 0 0\n0 3 0\n0 0 2\n$EndNodes\n"
        "$Elements\n2 2 1 2\n2 1 2 1\n1 1 2 3\n3 1 4 1\n2 1 2 3 4\n$EndElements\n"
    )
    assert volumes(read(tmp_path / "a.msh")) == pytest.approx({"steel": 3})


def binary_medit(path, keyword, row, end=True):
    """A tetrahedron of volume 3, and one row under the code of another keyword."""
    points = np.array([[0, 0, 0], [3, 0, 0], [0, 3, 0], [0, 0, 2]], "<f8")
    vertices = b"".join(point.tobytes() + bytes(4) for point in points)
    rest = [8, 0, 1, 1, 2, 3, 4, 0, keyword, 0, 1, *row, *[54, 0] * end]
    head = np.array([1, 2, 3, 0, 3, 4, 0, 4], "<i4").tobytes()
    path.write_bytes(head + vertices + np.array(rest, "<i4").tobytes())
    return path


def test_what_meshio_skips_is_refused_unless_it_holds_no_cells(tmp_path):
    corners, tetrahedra_p2 = 13, 30
    with pytest.warns(UserWarning, match="read the cells, but not all else.*Corners"):
        mesh = read(binary_medit(tmp_path / "a.meshb", corners, [1]))
    assert mesh.volumes().sum() == pytest.approx(3)
    with pytest.raises(ValueError, match=r"not have read all.*TetrahedraP2.*as text"):
        read(binary_medit(tmp_path / "a.meshb", tetrahedra_p2, 11 * [1]))
    with pytest.raises(ValueError, match=r"not have read all.*End-of-file"):
        read(binary_medit(tmp_path / "a.meshb", corners, [1], end=False))


def test_the_axisymmetric_elements_of_kratos_are_refused(tmp_path):
    text = "Begin Nodes\n1 0 0 0\n2 3 0 0\n3 0 4 0\nEnd Nodes\n"
    text += "Begin Elements {}2D3N\n1 0 1 2 3\nEnd Elements\n"
    (tmp_path / "a.mdpa").write_text(text.format("Triangle"))
    assert read(tmp_path / "a.mdpa", thickness=1).volumes().sum() == pytest.approx(6)
    (tmp_path / "a.mdpa").write_text(text.format("AxisymSmallDisplacementElement"))
    with pytest.raises(ValueError, match="2D3N are axisymmetric"):
        read(tmp_path / "a.mdpa", thickness=1)


def test_a_med_file_with_fields_and_several_meshes(tmp_path):
    path = written("boxes.med", tmp_path)
    with h5py.File(path, "a") as file:
        file["CHA/speed/0/NOE/CO"] = np.zeros(36)
        (first,) = file["ENS_MAA"]
        file.copy(file["ENS_MAA"][first], "ENS_MAA/other")
    with pytest.raises(ValueError, match=r"'other'.*name="):
        read(path)
    assert volumes(read(path, name=first)) == pytest.approx({"steel": 1, "copper": 2})
    with pytest.raises(ValueError, match="leave name out"):
        read(EXPORTS / "boxes.inp", name="other")


def test_nastrans_numbers_continuations_and_names(tmp_path):
    corners = skfem.MeshHex().p.T[[0, 3, 6, 2, 1, 5, 7, 4]]
    grids = [f"GRID,{i},,{x:.0f}.-1,{y or ''},{z:.0f}.+1" for i, (x, y, z) in enumerate(corners, 1)]
    (tmp_path / "grids.dat").write_text("\n".join(grids))
    (tmp_path / "a.nas").write_text(
        'SOL 101\nCEND\nBEGIN BULK\n$HMNAME PROP                   7"cast iron" 5\n'
        "INCLUDE 'grids.dat'\n"
        "CHEXA          1       7       1       2       3       4       5       6+A\n"
        "+A             7       8\nENDDATA\n"
    )
    assert volumes(read(tmp_path / "a.nas")) == pytest.approx({"cast iron": 1})


def test_groups_of_flac3d_and_indices_out_of_range(tmp_path):
    points = "".join(f"G {i} {x} {y} {z}\n" for i, (x, y, z) in enumerate(PART.p.T, 1))
    zones = "".join(f"Z T4 {i} {a} {b} {c} {d}\n" for i, (a, b, c, d) in enumerate(PART.t.T + 1, 1))
    members = " ".join(map(str, PART.subdomains["steel"] + 1))
    face = " ".join(map(str, PART.facets[:, 0] + 1))
    path = tmp_path / "a.f3grid"
    path.write_text(f'{points}{zones}ZGROUP "steel" SLOT 1\n{members}\n* FACES\nF T3 1 {face}\n')
    assert list(volumes(read(path)).values()) == pytest.approx([1])
    mesh = meshio.Mesh(PART.p.T, [("tetra", PART.t.T)], cell_sets={"far": [[3, 12]]})
    with pytest.warns(UserWarning, match="'far'"):
        assert not read(mesh).subdomains


@pytest.mark.parametrize(
    ("title", "points", "sizes"),
    [
        ("TETRA", [[0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 0, 3]], [1.5, 3.5, 3, 1]),
        (
            "WEDGE",
            [[x, y, z] for z in (0, 1) for x, y in ((0, 0), (3, 0), (0, 4))],
            [3, 5, 4, 6, 6],
        ),
        (
            "HEX",
            [[x, y, z] for z in (0, 1) for x, y in ((0, 0), (5, 0), (2, 4), (0, 4))],
            [5, 5, 2, 4, 14, 14],
        ),
        (
            "PYRAMID",
            [[0, 0, 0], [3, 0, 0], [3, 4, 0], [0, 4, 0], [0, 0, 4]],
            [6, 10, 1.5 * 32**0.5, 8, 12],
        ),
    ],
)
def test_the_sides_of_exodus(title, points, sizes, tmp_path):
    sides = {f"side {i}": ([1], [i]) for i in range(1, len(sizes) + 1)}
    cell = {"": (title, [range(len(points))])}
    write_exodus(tmp_path / "a.e", np.array(points, float), cell, sides)
    mesh = read(tmp_path / "a.e")
    assert list(walls(mesh).values()) == pytest.approx(sizes)
    assert list(mesh.subdomains) == ["1"]


@pytest.mark.parametrize(
    ("title", "dim", "first"),
    [("TRI3", 2, 1), ("TRI3", 3, 3), ("TRISHELL3", 3, 3), ("QUAD4", 3, 1), ("SHELL4", 3, 3)],
)
def test_the_first_sides_of_a_shell_are_its_faces(title, dim, first, tmp_path):
    corners, lengths = [[0, 0, 0], [5, 0, 0], [2, 4, 0], [0, 4, 0]], [5, 5, 2, 4]
    if "3" in title:
        corners, lengths = [[0, 0, 0], [4, 0, 0], [0, 3, 0]], [4, 5, 3]
    points, cell = np.array(corners, float)[:, :dim], {"": (title, [range(len(corners))])}
    sides = {f"edge {i}": ([1], [first + i]) for i in range(len(corners))}
    write_exodus(tmp_path / "a.e", points, cell, sides)
    found = walls(read(tmp_path / "a.e", thickness=1))
    assert [found[name] for name in sides] == pytest.approx(lengths)
    if first == 3:
        write_exodus(tmp_path / "a.e", points, cell, {"all": ([1, 1], [1, 4])})
        with pytest.warns(UserWarning, match=r"\['all'\] hold faces.*the wall 'faces'"):
            mesh = read(tmp_path / "a.e", thickness=1)
        assert walls(mesh) == pytest.approx({"faces": 12 if "3" in title else 28})
        assert list(mesh.subdomains) == ["1"]


def test_sides_of_triangles_that_may_be_faces_or_edges_are_refused(tmp_path):
    points, cell = np.array([[0, 0, 0], [4, 0, 0], [0, 3, 0.0]]), {"": ("TRI3", [range(3)])}
    sides = {"a": ([1], [1]), "b": ([1], [3])}
    write_exodus(tmp_path / "a.e", points, cell, sides)
    with pytest.raises(ValueError, match=r"may as well mean edges.*two coordinates"):
        read(tmp_path / "a.e", thickness=1)
    write_exodus(tmp_path / "a.e", points[:, :2], cell, sides)
    assert walls(read(tmp_path / "a.e", thickness=1)) == pytest.approx(
        {"a": 4, "b": 3, "faces": 12}
    )


def test_a_block_that_exodus_does_not_list_is_refused(tmp_path):
    path = written("part.exo", tmp_path)
    with h5py.File(path, "a") as file:
        del file["eb_prop1"]
        file["eb_prop1"] = [1]
    with pytest.raises(ValueError, match="lists 1 blocks, but holds 2"):
        read(path)


def test_the_names_of_gmsh_20_have_no_dimension(tmp_path):
    (tmp_path / "a.msh").write_text(
        '$MeshFormat\n2 0 8\n$EndMeshFormat\n$PhysicalNames\n2\n1 "base"\n2 "steel"\n'
        "$EndPhysicalNames\n$Nodes\n4\n1 0 0 0\n2 3 0 0\n3 0 3 0\n4 0 0 2\n$EndNodes\n"
        "$Elements\n2\n1 2 3 1 7 0 1 2 3\n2 4 3 2 7 0 1 2 3 4\n$EndElements\n"
    )
    mesh = read(tmp_path / "a.msh")
    assert volumes(mesh) == pytest.approx({"steel": 3})
    assert walls(mesh) == pytest.approx({"base": 4.5})


def test_the_other_sets_of_exodus(tmp_path):
    path = written("part.exo", tmp_path)
    with h5py.File(path, "a") as file:
        file.update({"els_prop1": [1], "elem_els1": np.arange(7, 13), "fs_prop1": [4]})
    with pytest.warns(UserWarning, match="face set 4"):
        assert volumes(read(path))["set 1"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("kinds", "expected"),
    [
        (["side set", "node set"], {"3": 1, "node set 3": 3}),
        (["side set", "block"], {"3": 1, "block 3": 0.5}),
        (["node set", "block"], {"3": 3, "block 3": 0.5}),
        (["side set", "node set", "block"], {"3": 1, "node set 3": 3, "block 3": 0.5}),
        (["node set"], {"3": 3}),
        (["block"], {"3": 0.5}),
    ],
)
def test_walls_of_exodus_that_share_a_number_stay_apart(kinds, expected, tmp_path):
    """The side set is the wall x = 0, the node set z = 0, and the block half of x = 3."""
    path = written("part.exo", tmp_path)
    x, _, z = PART.p
    with h5py.File(path, "a") as file:
        del file["ss_prop1"], file["ss_names"], file["eb_prop1"], file["eb_names"]
        file["eb_prop1"] = [1, 2, 3]
        if "side set" in kinds:
            file["ss_prop1"] = [3]
        if "node set" in kinds:
            file.update({"ns_prop1": [3], "node_ns1": 1 + np.flatnonzero(z == 0)})
        if "block" in kinds:
            file["connect3"] = 1 + PART.facets.T[(x[PART.facets] == 3).all(axis=0)][:1]
            file["connect3"].attrs["elem_type"] = "TRISHELL3"
    assert walls(read(path)) == pytest.approx(expected)


def test_a_folder_is_called_one(tmp_path):
    for load in (read, describe_mesh, MeshHybrid4D.load):
        with pytest.raises(FileNotFoundError, match="is a folder"):
            load(tmp_path)


@pytest.mark.parametrize("name", ["part.vol", "mfem.mesh"])
def test_a_name_may_hold_the_sign_of_comments(name, tmp_path):
    path = written(name, tmp_path)
    path.write_text(path.read_text().replace("steel", "bolt#1").replace("copper", "bolt #2"))
    found = volumes(read(path))
    assert [found["bolt#1"], found["bolt #2"]] == pytest.approx([1, 2])


@pytest.mark.parametrize("domains", ["1 0 ", ""])
def test_the_edges_of_netgen(domains, tmp_path):
    names = ["b", "wall #2", "7", "b"]
    (tmp_path / "a.vol").write_text(
        "mesh3d\ndimension\n2\nsurfaceelements\n1\n2 1 0 0 4 1 2 3 4\nedgesegmentsgi3\n4\n"
        + "".join(f"{i + 1} {(i + 1) % 4 + 1} -1 -1 0 0.5 {i}\n" for i in range(4))
        + "points\n4\n0 0 0\n5 0 0\n2 4 0\n0 4 0\ncd2names\n1\n1 pin\nedgedescriptors\n4\n"
        + "".join(f"{9 - i} 1 0 0.0 0.0 -1 {domains}{name}\n" for i, name in enumerate(names))
    )
    with pytest.warns(UserWarning, match=r"\['pin'\]"):
        found = walls(read(tmp_path / "a.vol", thickness=1))
    assert found == pytest.approx({"b": 9, "wall #2": 5, "7": 2, "faces": 28})


@pytest.mark.parametrize(("frame", "unit"), [(1, "rad"), (1, "deg"), (2, "")])
def test_the_curved_frames_of_med(frame, unit, tmp_path):
    path = written("boxes.med", tmp_path)
    expected = read(path).p
    with h5py.File(path, "a") as file:
        (mesh,) = file["ENS_MAA"].values()
        (step,) = mesh.values()
        x, y, z = step["NOE/COO"][()].reshape(3, -1)
        radius, azimuth = np.hypot(x, y), np.arctan2(y, x)
        cylindrical = [radius, np.degrees(azimuth) if unit == "deg" else azimuth, z]
        spherical = [np.hypot(radius, z), np.arctan2(radius, z), azimuth]
        step["NOE/COO"][:] = np.ravel(cylindrical if frame == 1 else spherical)
        mesh.attrs.update(REP=frame, UNI=np.bytes_(f"{'m':16}{unit:16}{'m':16}"))
    assert read(path).p == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("kind", "nodes", "volume", "bottom"),
    [
        ("hexahedron", [0, 1, 2, 2, 4, 5, 6, 6], 1 / 2, 1 / 2),
        ("hexahedron", [0, 0, 2, 3, 4, 4, 6, 7], 1 / 2, 1 / 2),
        ("hexahedron", [0, 1, 2, 3, 4, 4, 7, 7], 1 / 2, 1),
        ("hexahedron", [0, 1, 2, 3, 4, 5, 5, 4], 1 / 2, 1),
        ("hexahedron", [0, 1, 2, 3, 4, 4, 4, 4], 1 / 3, 1),
        ("hexahedron", [0, 1, 2, 2, 4, 4, 4, 4], 1 / 6, 1 / 2),
        ("wedge", [0, 1, 3, 4, 5, 3], 1 / 3, 1 / 2),
        ("wedge", [0, 1, 3, 4, 4, 4], 1 / 6, 1 / 2),
        ("pyramid", [0, 1, 2, 2, 4], 1 / 6, 1 / 2),
    ],
)
def test_collapsed_cells(kind, nodes, volume, bottom):
    cube = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
    face = [*nodes[:3], nodes[2 if kind == "wedge" else 3]]
    cells = [("hexahedron", [range(8, 16)]), (kind, [nodes]), ("quad", [face])]
    sets = {"whole": [[0], [], []], "collapsed": [[], [0], []], "bottom": [[], [], [0]]}
    mesh = read(meshio.Mesh(np.vstack([cube, cube + 5]), cells, cell_sets=sets))
    assert mesh.is_valid(raise_=True)
    assert volumes(mesh) == pytest.approx({"whole": 1, "collapsed": volume})
    assert walls(mesh) == pytest.approx({"bottom": bottom})


def test_collapsed_cells_in_a_plane_on_an_axis_and_of_no_shape():
    triangle = meshio.Mesh([[0, 0], [3, 0], [0, 4]], [("quad", [[0, 1, 2, 2]])])
    assert read(triangle, thickness=1).volumes().sum() == pytest.approx(6)
    polar = skfem.MeshHex.init_tensor([0, 1], np.linspace(0, 2 * np.pi, 5), [0, 1])
    r, angle, z = polar.p
    prism = read(
        skfem.MeshHex(np.array([r * np.cos(angle), r * np.sin(angle), z]), polar.t), merge=True
    )
    assert areas(prism)["lateral"] == pytest.approx(4 + 4 * 2**0.5)
    with pytest.raises(ValueError, match="collapsed into no"):
        read(meshio.Mesh(PART.p.T, [("hexahedron", [[0, 1, 2, 3, 4, 5, 6, 6]])]))


@pytest.mark.parametrize("kind", [skfem.MeshTri, skfem.MeshQuad])
@pytest.mark.parametrize("suffix", [None, ".vtu"])
def test_a_2d_mesh_gets_a_thickness(kind, suffix, tmp_path):
    space = kind.init_tensor([0, 1, 2, 3], [0, 1, 2]).with_boundaries({"hot": lambda x: x[0] == 0})
    space = space.with_subdomains({"steel": lambda x: x[0] < 1})
    if suffix:
        space.save(tmp_path / f"a{suffix}")
        space = tmp_path / f"a{suffix}"
        assert "a 2D mesh of 12 vertices" in describe_mesh(space)
    mesh = read(space, thickness=0.5)
    assert mesh.is_valid(raise_=True)
    assert volumes(mesh) == pytest.approx({"steel": 1})
    assert walls(mesh) == pytest.approx({"hot": 1, "faces": 12})
    (slab,) = Heat(neumann={"hot": 3.0}).march(space, [0, 1], thickness=0.5)
    assert slab.heat(1.0) == pytest.approx(3)
    assert volumes(read(space)) == pytest.approx({"steel": 2})
    assert walls(read(space)) == pytest.approx({"hot": 2})
    (slab,) = Heat(neumann={"hot": 3.0}).march(space, [0, 1])
    assert slab.heat(1.0) == pytest.approx(6)


def test_a_2d_mesh_of_both_kinds_with_a_node_set():
    points = [[0, 7, 0], [1, 7, 0], [1, 7, 1], [0, 7, 1], [2, 7, 0]]
    cells = [("quad", [[0, 1, 2, 3]]), ("triangle", [[1, 4, 2]])]
    mesh = read(meshio.Mesh(points, cells, point_sets={"base": [0, 1, 4]}), thickness=2)
    assert mesh.is_valid(raise_=True)
    assert walls(mesh) == pytest.approx({"base": 4, "faces": 3})
    for thickness, message in ((0, "positive"), (1, "for a 2D mesh")):
        with pytest.raises(ValueError, match=f"thickness.*{message}"):
            read(PART, thickness=thickness)


def two_blocks(cells, gap):
    a = skfem.MeshHex()
    b = skfem.MeshHex.init_tensor([1 + gap, 2], np.linspace(0, 1, cells + 1), [0, 1])
    return skfem.MeshHex(np.hstack([a.p, b.p]), np.hstack([a.t, b.t + 8]))


@pytest.mark.parametrize("gap", [0, 1e-7])
def test_bodies_that_touch_are_joined_or_kept_apart_as_the_user_says(gap):
    def far_end(**options):
        problem = Heat(initial=lambda x: 2.0 * (x[0] < 0.5), diffusivity=1e3, degree=2)
        *_, slab = problem.march(two_blocks(1, gap), np.arange(6), **options)
        return slab.history([2, 0.5, 0.5], 5), slab.heat(5)

    with pytest.raises(ValueError, match=r"Pass merge=True.*ignore=\['contact'\]"):
        far_end()
    temperature, heat = far_end(merge=True)
    assert temperature == pytest.approx(heat / 2, rel=1e-5)
    assert heat > 0.5
    assert far_end(ignore=["contact"])[0] == pytest.approx(0, abs=1e-9)
    assert areas(read(two_blocks(1, 0.1), merge=True))["lateral"] == pytest.approx(11.6)


@pytest.mark.parametrize("merge", [False, True])
def test_faces_that_do_not_match_are_refused_though_they_share_corners(merge):
    """Merged, the finer block has hanging nodes."""
    with pytest.raises(ValueError, match="do not match"):
        read(two_blocks(2, 0), merge=merge)


@pytest.mark.parametrize("flat", [False, True])
def test_a_rod_between_two_bodies_is_refused(flat):
    space = skfem.MeshQuad() if flat else skfem.MeshHex()
    order = [0, 1, 2, 3] if flat else [0, 3, 6, 2, 1, 5, 7, 4]
    points = np.vstack([space.p.T[order], space.p.T[order] + 2])
    bodies = ("quad" if flat else "hexahedron", np.arange(len(points)).reshape(2, -1))
    options = {"thickness": 1} if flat else {}
    on_edge, across = (meshio.Mesh(points, [bodies, ("line", [[0, n]])]) for n in (1, len(order)))
    with pytest.raises(ValueError, match=r"1 lines or beams.*ignore=\['lines'\]"):
        read(across, **options)
    assert read(across, ignore=["lines"], **options) == read(on_edge, **options)
    with pytest.raises(TypeError, match="ignore must be a list"):
        read(across, ignore=True, **options)


def test_a_file_that_would_be_refused_can_be_described(tmp_path):
    two_blocks(1, 0).save(tmp_path / "a.vtu")
    with pytest.warns(UserWarning, match="Bodies touch"):
        assert "volume 2" in describe_mesh(tmp_path / "a.vtu")


@pytest.mark.slow
def test_describing_a_file(tmp_path):
    command = [sys.executable, "-m", "skfem_cubpyr", str(EXPORTS / "boxes.med")]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout.strip() == describe_mesh(EXPORTS / "boxes.med")
    for words in ("12 vertices; tetrahedra: 12", "x from 0 to 3", "'copper' 2", "'hot' 1"):
        assert words in " ".join(done.stdout.split())
    done = subprocess.run([*command[:-1], "none.msh"], capture_output=True, text=True, check=False)
    assert done.returncode == 1
    assert done.stderr.startswith("The mesh file none.msh does not exist")


@pytest.mark.parametrize(
    ("name", "options", "volume", "cells", "facets"),
    [
        (
            "hexmeshOverlappingGroups.med",
            {},
            1800,
            {"halfhex": 900, "mosthex": 1666.67},
            {"FluxPlane": 40, "Electrode0": 100, "Electrode1": 100},
        ),
        *(
            ("rod_short.med", {"name": n}, 2e-5, {"ROD": 2e-5}, {"FACE1": 1e-4, "FACE6": 2e-3})
            for n in ("Tet4", "Hex8", "Penta15")
        ),
        ("cube.vol.gz", {}, 1, {}, {"back": 1, "top": 1}),
        ("read_exodus_TET4.e", {}, 64, {}, {}),
        ("block.msh", {}, 2100, {"Base": 2100}, {"BoundaryZMin": 700, "PlateA": 140}),
        ("abaqus_tet.inp", {}, 2 / 3, {"MAT1": 0.416667, "MAT2": 0.25}, {"NS1": 2}),
        ("cylinder_in_box.mesh", {}, 25, {"444": 0.120938, "555": 24.879062}, {}),
        (
            "tet4.inp",
            {"ignore": ["contact"]},
            1,
            {"UPPER": 0.5, "LOWER": 0.5},
            {"UPPER_SYM13": 0.5},
        ),
        ("beam-wedge.vtk", {}, 4, {"1": 2, "2": 2}, {}),
        ("beam-tet.mesh", {}, 8, {"1": 4, "2": 4}, {"1": 1, "2": 1, "3": 32}),
        ("annulus.msh", {"thickness": 1}, 0.735267, {"all": 0.735267}, {}),
    ],
)
@pytest.mark.filterwarnings("ignore:The names")
def test_other_projects_files(name, options, volume, cells, facets):
    mesh = read(sample_file(name), **options)
    assert mesh.volumes().sum() == pytest.approx(volume, rel=1e-5)
    assert {key: volumes(mesh)[key] for key in cells} == pytest.approx(cells, rel=1e-5)
    assert {key: walls(mesh)[key] for key in facets} == pytest.approx(facets, rel=1e-5)
    if name.endswith(".e"):
        assert len(mesh.subdomains) == 10
        assert list(walls(mesh).values()) == pytest.approx([16] * len(walls(mesh)))
