"""Nastran files of a row of unit cubes or squares along x."""

import pytest

from .test_space_files import read, volumes

CORNERS = [(0, 0), (1, 0), (1, 1), (0, 1)]
GRIDS = "".join(
    f"GRID,{4 * i + j + 1},,{i}.,{y}.,{z}.\n" for i in range(5) for j, (y, z) in enumerate(CORNERS)
)


def cubes(numbers, group=1):
    rows = ([str(4 * i + j) for j in range(1, 9)] for i in numbers)
    return "".join(f"CHEXA,{n[0]},{group},{','.join(n[:6])}\n,{n[6]},{n[7]}\n" for n in rows)


@pytest.fixture
def deck(tmp_path):
    def load(bulk, end="ENDDATA\n", **options):
        (tmp_path / "a.bdf").write_text(f"SOL 153\nCEND\nBEGIN BULK\n{bulk}{end}")
        return read(tmp_path / "a.bdf", **options)

    return load


@pytest.mark.parametrize(
    ("card", "area"),
    [
        *(
            (f"{title},1,1,1,5,6,2", 1)
            for title in ("CQUAD", "CQUAD9", "CPLSTN4", "CPLSTS8", "CSHEAR")
        ),
        *((f"{title},1,1,1,5,6", 0.5) for title in ("CTRIAR", "CPLSTN3", "CPLSTS6")),
    ],
)
def test_every_flat_card(card, area, deck):
    assert volumes(deck(f"{GRIDS}{card}\n", thickness=1)) == pytest.approx({"1": area})


def test_the_fields_after_a_shells_nodes_are_no_nodes(deck):
    card = "CQUAD4,1,1,1,5,6,2,7,0.\n,,1,1.,1.,1.,1.\n"
    assert volumes(deck(GRIDS + card, thickness=1)) == pytest.approx({"1": 1})


@pytest.mark.parametrize(
    "title", ["CQUADX", "CQUADX8", "CTRAX3", "CTRIAX6", "CTRAPAX", "CTRIARG", "CCONEAX", "CQAXI"]
)
def test_axisymmetric_cards_are_refused(title, deck):
    with pytest.raises(ValueError, match=f"{title} are axisymmetric"):
        deck(f"{GRIDS}{title},1,1,1,5,6,2\n", thickness=1, ignore=[title])


@pytest.mark.parametrize(
    "bulk",
    [
        GRIDS + "CQUAD4,1,1,1,5,6,2\n" + "=,*1,=,*4,*4,*4,*4\n" * 2,
        GRIDS + "CQUAD4,1,1,1,5,6,2\nCQUAD4,*(1),=,*(4),*4,*4,*4\n=(1)\n",
        GRIDS
        + "CQUAD4,1,1,1,5,6,2\n"
        + "".join(f"{f:8}" for f in ["=2", "*1", "=", *["*4"] * 4])
        + "\n",
        "GRID,1,,0.,0.,7.\n=,*4,=,*10.-1,==\n=2\nGRID,2,,0.,1.,7.\n=,*4,,*(1.),==\n=2\n"
        "PSHELL,1,1\n=,*1,==\nCQUAD4,1,1,1,5,6,2\n=,*1,=,*4,*4,*4,*4\n=1\n",
    ],
)
def test_replication(bulk, deck):
    mesh = deck(bulk, thickness=1)
    assert mesh.volumes() == pytest.approx([1, 1, 1])
    assert mesh.p[0].max() == 3


def test_endless_replication_is_refused(deck):
    with pytest.raises(ValueError, match="more than 200 times"):
        deck("GRID,1,,0.,0.,0.\n=,*1,=,*1.,==\n=9999999\n")


@pytest.mark.parametrize(
    "cells",
    [
        "CHEXA,1,1,1,2,3,4,5,6,+A\nCHEXA,2,1,5,6,7,8,9,10,+B\n+B,11,12\n+A,7,8\n",
        "CHEXA,1,1,1,2,3,4,5,6,+\n+,7,8\nCHEXA,2,1,5,6,7,8,9,10,+\n$ a note\n+,11,12\n",
        "CHEXA,1,1,1,2,3,4,5,6,7,8\nCHEXA,2,1,5,6,7,\n8,9,10,11,12\n",
        "CHEXA*,1,1,1,2\n*,3,4,5,6\n*,7,8\nCHEXA\t2\t1\t5\t6\t7\t8\t9\t10\n\t11\t12\n",
        cubes([0]) + "=,*1,=,*4,*4,*4,*4,*4,*4\n,*4,*4\n",
    ],
)
def test_every_continuation(cells, deck):
    assert deck(GRIDS + cells).volumes() == pytest.approx([1, 1])


@pytest.mark.parametrize(
    "line",
    [
        "INCLUDE'the rest.dat'",
        "  include 'the rest.dat'",
        "INCLUDE 'the rest.dat' $ it's the rest",
        "INCLUDE the rest.dat $ a note",
        'INCLUDE "the rest.dat"',
        "INCLUDE './\n    the re\r\n    st.dat'",
    ],
)
@pytest.mark.parametrize("start", ["", "BEGIN BULK\n"])
def test_every_include(line, start, deck, tmp_path):
    (tmp_path / "the rest.dat").write_text(start + cubes([2, 3], 2))
    bulk = f"{GRIDS}{cubes([0])}{line}\n{cubes([1])}$INCLUDE 'none.dat'\n"
    assert volumes(deck(bulk)) == pytest.approx({"1": 2, "2": 2})


def test_superelements_number_their_own_nodes(deck):
    moved = "".join(f"{line[:-2]}{int(line[-2]) + 5}.\n" for line in GRIDS.splitlines())
    mesh = deck(f"{GRIDS}{cubes([0])}BEGIN SUPER = 3\n{moved}{cubes([0, 1], 2)}")
    assert volumes(mesh) == pytest.approx({"1": 1, "2": 2})
    assert mesh.p[2].max() == 6


@pytest.mark.parametrize(
    ("end", "message"),
    [
        (f"BEGIN BULK AUXMODEL=1\n{GRIDS}{cubes([0], 9)}ENDDATA", "AUXMODEL=1 is left out"),
        (
            "CHBDYE,7,1,1\nCELAS2,8\n=,*1\nRBE2,9,1\nCORD2R,1\nCONV,7\nENDDATA",
            "left out: 2 CELAS2, 1 CHBDYE, 1 RBE2[.]",
        ),
        ("SET3,5,ELEM,1\nGROUP,6\nENDDATA", r"\['SET3 5', 'GROUP 6'\]"),
    ],
)
def test_what_is_left_out_is_named(end, message, deck):
    with pytest.warns(UserWarning, match=message):
        assert volumes(deck(GRIDS + cubes([0, 1]), end)) == pytest.approx({"1": 2})


@pytest.mark.parametrize(
    ("bulk", "key"),
    [
        ("CIHEX2,9,1,9,10,11,12,13,14\n", "CIHEX2"),
        ("CNEW,8\n", "CNEW"),
        ("SELOC,3,1,2,3,5,6,7\n", "SELOC"),
        ("CSUPER,3,0,1,2\n", "CSUPER"),
        (f"BEGIN MODULE=2\n{GRIDS}{cubes([3])}", "BEGIN MODULE=2"),
        ("CBAR,9,3,17,18\n", "lines"),
        ("CONROD,9,1,9,7,0.1\n", "lines"),
        ("CQUAD4,9,0,9,10,14,13\n", "shells"),
    ],
)
def test_what_may_be_some_of_the_part_is_refused_until_it_is_ignored(bulk, key, deck):
    bulk = GRIDS + cubes([0, 1]) + bulk
    with pytest.raises(ValueError, match=rf"ignore=\['{key}'\]"):
        deck(bulk)
    assert volumes(deck(bulk, ignore=[key])) == pytest.approx({"1": 2})


def test_the_data_end_where_enddata_stands(deck):
    with pytest.raises(ValueError, match=r"no ENDDATA.*add that line"):
        deck(GRIDS + cubes([0, 1]), "")
    with pytest.warns(UserWarning, match="move that line to the end"):
        assert volumes(deck(GRIDS + cubes([0]), f"ENDDATA\n{cubes([1])}")) == pytest.approx(
            {"1": 1}
        )
    assert volumes(deck(GRIDS + cubes([0]), f"{cubes([1])}ENDDATA\n")) == pytest.approx({"1": 2})


@pytest.mark.parametrize(
    "comment",
    [
        '$ Pset: "base plate" will be imported as: "psolid.1"\n',
        "$ Elements and Element Properties for region : base plate\nPSOLID   1       1\n",
        "$*  NX Property: base plate\r\n$*\r\nPSOLID*,1,1\r\n",
        "$*  I-DEAS property: 1   name: base plate\n",
        "$*  Mesh Collector: base plate\n$*  Mesh: 3d_mesh(1)\n",
    ],
)
def test_names_in_comments(comment, deck):
    mesh = deck(f"{GRIDS}{comment}{cubes([0])}$*\n{cubes([1, 2], 2)}")
    assert volumes(mesh) == pytest.approx({"1": 1, "base plate": 1, "2": 2})
