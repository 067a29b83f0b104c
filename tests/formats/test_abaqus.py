"""Abaqus files of a row of unit cubes, numbered from 0 along x."""

import pytest

from .test_space_files import read, walls

NODES = "*NODE\n" + "".join(
    f"{4 * i + j + 1}, {i}., {y}., {z}.\n"
    for i in range(5)
    for j, (y, z) in enumerate([(0, 0), (1, 0), (1, 1), (0, 1)])
)


def cubes(numbers, options="", title="C3D8"):
    rows = (f"{10 * i + 10}, " + ", ".join(str(4 * i + j) for j in range(1, 9)) for i in numbers)
    return f"*ELEMENT, TYPE={title}{options}\n" + "\n".join(rows) + "\n"


ALL = NODES + cubes(range(4))
PART = f"*Part, name=P\n{NODES}{cubes([0], ', elset=Core')}*End Part\n"


@pytest.fixture
def deck(tmp_path):
    def load(text, **options):
        (tmp_path / "a.inp").write_text(text)
        return read(tmp_path / "a.inp", **options)

    return load


def places(mesh):
    x = mesh.p[0, mesh.t].min(axis=0).round(9)
    return {name: sorted(x[cells].tolist()) for name, cells in mesh.subdomains.items()}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (NODES + cubes([0, 1]) + cubes([2, 3], ", ELSET=STEEL"), {"STEEL": [2, 3]}),
        (NODES + cubes(range(3), ",ELSET=ALL") + cubes([3], ",ELSET=all"), {"ALL": [0, 1, 2, 3]}),
        (ALL + "*ELSET, ELSET=A\n10\n*ELSET, ELSET=A\n40,\n", {"A": [0, 3]}),
        (
            ALL + "*ELSET,ELSET=A\n10\n*ELSET,ELSET=B\n30\n*ELSET,ELSET=C\na, B, 40, C\n",
            {"A": [0], "B": [2], "C": [0, 2, 3]},
        ),
        (
            ALL
            + "*ELSET,ELSET=A\n10\n*ELSET,ELSET=B\nA\n*ELSET,ELSET=A\n20\n*ELSET,ELSET=C\nB,A\n",
            {"A": [0, 1], "B": [0], "C": [0, 1]},
        ),
        (ALL + "*ELSET,ELSET=B\nA\n*ELSET,ELSET=A\n20\n", {"A": [1], "B": [1]}),
        (ALL + "*ELSET,ELSET=A\n10\n" + "*ELSET,ELSET=A\nA,20\n" * 70, {"A": [0, 1]}),
        (ALL + '*ELSET,ELSET="a, b"\n10\n*ELSET,ELSET=C\n"a, b", 30\n', {"a, b": [0], "C": [0, 2]}),
        (NODES + cubes([0, 1]) + "*ELSET,ELSET=A\n20\n" + cubes([2, 3]), {"A": [1]}),
        (ALL + '*Elset, elset="a, b",\n generate\n20, 9000000000000, 20\n', {"a, b": [1, 3]}),
        (
            NODES + cubes(range(4), ",ELSET=A", "DC3D8").replace(", 8\n", ",\n8\n"),
            {"A": [0, 1, 2, 3]},
        ),
        (NODES.replace(" 0.,", ",") + cubes([0], ",ELSET=A", "C3D8RT"), {"A": [0]}),
        (
            f"*Part,name=P\n{NODES}{cubes([0], ',elset=A')}*End Part\n"
            f"*Part,name=Q\n{NODES}{cubes([2, 3], ',elset=B')}*End Part\n",
            {"A": [0], "B": [2, 3]},
        ),
    ],
)
def test_sets(text, expected, deck):
    assert places(deck(text)) == expected


def test_instances_are_placed_and_named(deck):
    mesh = deck(
        PART + "*Assembly, name=A\n*Instance, name=Left, part=P\n*End Instance\n"
        "*Instance, name=Right, part=p\n1., 0., 0.\n1.5, .5, 0., 1.5, .5, 1., 90.\n*End Instance\n"
        "*Elset, elset=Both\nLeft.Core, Right.10\n"
        "*Elset, elset=_S_S1, internal, instance=Right\n10\n"
        "*Surface, type=ELEMENT, name=S\n_S_S1, S1\n*End Assembly\n",
        merge=True,
    )
    assert places(mesh) == {"Both": [0, 1], "Left.Core": [0], "Right.Core": [1]}
    # The quarter turn about z takes the face x = 1 to y = 0.
    assert mesh.p[1, mesh.facets[:, mesh.boundaries["S"]]] == pytest.approx(0)
    assert mesh.nvertices == 24


@pytest.mark.parametrize(
    ("title", "points", "sizes"),
    [
        ("C3D4", [[0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 0, 3]], [1, 1.5, 3.5, 3]),
        ("C3D6", [[x, y, z] for z in (0, 1) for x, y in ((0, 0), (3, 0), (0, 4))], [6, 6, 3, 5, 4]),
        (
            "C3D8",
            [[x, y, z] for z in (0, 1) for x, y in ((0, 0), (5, 0), (2, 4), (0, 4))],
            [14, 14, 5, 5, 2, 4],
        ),
        ("DC2D3", [[0, 0], [3, 0], [0, 4]], [3, 5, 4, 12]),
    ],
)
def test_the_faces_of_surfaces(title, points, sizes, deck):
    flat = len(points[0]) == 2
    text = "*NODE\n" + "".join(f"{i}, {str(x)[1:-1]}\n" for i, x in enumerate(points, 1))
    text += f"*ELEMENT,TYPE={title}\n7, {str(list(range(1, len(points) + 1)))[1:-1]}\n"
    text += "".join(f"*SURFACE,NAME={i}\n7, S{i}\n" for i in range(1, len(sizes) + 1 - flat))
    found = walls(deck(text, thickness=1 if flat else None))
    assert [found[key] for key in sorted(found)] == pytest.approx(sizes)


@pytest.mark.parametrize("instance", ['"My Part-1"', '"v1.2, left"', "plain"])
def test_members_of_an_instance_with_any_name(instance, deck):
    mesh = deck(
        f"{PART}*Assembly, name=A\n*Instance, name={instance}, part=P\n*End Instance\n"
        f'*Elset, elset=S\n{instance}.10\n*Surface, name=W\n{instance}."Core", S3\n'
        f"*Nset, nset=N, elset=Core, instance={instance}\n*End Assembly\n"
    )
    assert places(mesh) == {"S": [0], "Core": [0]}
    assert walls(mesh) == pytest.approx({"W": 1, "N": 6})


TRAPEZIUM = "*NODE\n1,0,0\n2,5,0\n3,2,4\n4,0,4\n*ELEMENT,TYPE={}\n1,1,2,3,4\n"


@pytest.mark.parametrize(
    ("title", "edges", "faces"),
    [
        ("S4", "S3 S4 S5 S6", "S1 S2 SPOS"),
        ("DS4", "E1 E2 E3 E4", "SNEG"),
        ("M3D4R", "S3 S4 S5 S6", "S1"),
        ("CPS4", "S1 S2 S3 S4", "S5 S6 SP"),
    ],
)
def test_the_sides_of_shells_and_of_plane_cells(title, edges, faces, deck):
    surfaces = "".join(f"*SURFACE,NAME={side}\n1,{side}\n" for side in f"{edges} {faces}".split())
    mesh = deck(TRAPEZIUM.format(title) + surfaces, thickness=1)
    assert [walls(mesh)[side] for side in edges.split()] == pytest.approx([5, 5, 2, 4])
    assert list(mesh.subdomains) == faces.split()


@pytest.mark.parametrize(
    "title", ["CAX4", "DCAX4", "CGAX4R", "ACAX4", "DCCAX4", "COHAX4", "CAXA41", "CINAX4", "DSAX1"]
)
def test_axisymmetric_elements_are_refused(title, deck):
    with pytest.raises(ValueError, match=f"{title} are axisymmetric.*Revolve.*plane type"):
        deck(TRAPEZIUM.format(title), thickness=1, ignore=[title])


@pytest.mark.parametrize("title", ["GK3D8", "CIN3D8", "U1", "CCL12", "PIPE31"])
def test_cells_of_an_unknown_type_are_refused_until_they_are_ignored(title, deck):
    text = NODES + cubes([0, 1, 2]) + cubes([3], title=title)
    for refused in (text, NODES + cubes([3], title=title)):
        with pytest.raises(ValueError, match=rf"{title} is not supported.*ignore=\['{title}'\]"):
            deck(refused)
    assert deck(text, ignore=[title]).volumes().sum() == pytest.approx(3)


def test_a_part_is_read_once_it_has_an_instance(deck):
    text = PART + PART.replace("=P", "=Q") + "*Instance, name=I, part=P\n*End Instance\n"
    with pytest.warns(UserWarning, match=r"\['Q'\] have no instance.*give it an \*INSTANCE"):
        assert deck(text).volumes().sum() == pytest.approx(1)
    text += "*Instance, name=J, part=Q\n5., 0., 0.\n*End Instance\n"
    assert deck(text).volumes().sum() == pytest.approx(2)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (ALL + "*SURFACE,NAME=W\n10, S1\n20\n", {}),
        (ALL + "*SURFACE,NAME=W\n10, S1\n*SURFACE,NAME=W,COMBINE=UNION\nA, B\n", {}),
        (TRAPEZIUM.format("S4") + "*SURFACE,NAME=W\n1, E1\n1, SPOS\n", {"thickness": 1}),
    ],
)
def test_a_surface_is_whole_or_absent(text, options, deck):
    with pytest.warns(UserWarning, match=r"\['W'\] are left out.*with_boundaries"):
        mesh = deck(text, **options)
    assert "W" not in walls(mesh) | (mesh.subdomains or {})
    named = mesh.with_boundaries({"W": lambda x: x[0] == 0})
    assert walls(named)["W"] == pytest.approx(4 if options else 1)


def test_a_node_set_names_the_facets_that_it_covers(deck):
    mesh = deck(ALL + "*NSET,NSET=END,GENERATE\n1,6\n*NSET,NSET=FIRST\n1,2,3,4,5,6,7,8\n")
    assert walls(mesh) == pytest.approx({"END": 2, "FIRST": 5})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("*NSET,NSET=PIN\n1\n*SURFACE,NAME=FREE\n10\n", r"\['FREE', 'PIN'\] are left out"),
        ("*ELSET,ELSET=A\n10, 77\n", r"\['77'\], which the file lacks"),
        ("*ELEMENT,TYPE=SPRINGA\n99, 1, 2\n", "SPRINGA.*no cells"),
        ("*ELEMENT,TYPE=MASS\n99, 1\n", "MASS.*no cells"),
    ],
)
def test_what_is_left_out_is_listed(text, message, deck):
    with pytest.warns(UserWarning, match=message):
        assert deck(ALL + text).nelements == 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ALL + "*INCLUDE, INPUT=a.inp\n", "includes itself"),
        (ALL + "*INCLUDE, INPUT=b.inp\n", "'b.inp', which does not exist"),
        (ALL + "*ELSET,ELSET=A\n10, NONE\n", "ELSET 'NONE', but defines none"),
        (ALL + "*SURFACE,NAME=W\n10, S1\nNONE, S2\n", "ELSET 'NONE', but defines none"),
        (ALL + "*NGEN\n1, 9\n", "NGEN is not supported"),
        ("*SYSTEM\n1, 0, 0\n" + ALL, "SYSTEM is not supported"),
        (ALL + cubes([0]), "two elements have the same number, 10"),
        (NODES + cubes([4]), "unknown node 21"),
        (PART[:-10], "no end"),
    ],
)
def test_bad_files(text, message, deck):
    with pytest.raises(ValueError, match=rf"a\.inp.*{message}"):
        deck(text)


def test_includes_that_multiply_are_refused(deck, tmp_path):
    (tmp_path / "0.inp").write_text(NODES)
    for i in range(1, 12):
        (tmp_path / f"{i}.inp").write_text(f"*INCLUDE, INPUT={i - 1}.inp\n" * 10)
    with pytest.raises(ValueError, match="more than 200 times"):
        deck("*INCLUDE, INPUT=11.inp\n")
