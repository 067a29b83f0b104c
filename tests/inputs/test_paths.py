"""Scan paths, from numbers and from files."""

import numpy as np
import pytest

from skfem_cubpyr import GaussianBeam, Heat, ScanPath

from ..equations.cases import block
from ..kit import grid, sample_file

# A stay of 0.1 ms, a line of 3 by 4 mm at 0.5 m/s, a jump, and a spot of 2 ms at half power.
ROWS = ["1 1 0 0 0 1e-4", "0 4 4 0 1 0.5", "1 2.5 1 0.25 0.5 2e-3"]
THESIS = "\n".join(["Mode X(mm) Y(mm) Z(mm) Pmod Time(s)", *ROWS, ""])
HEADER = "Mode X Y Z Power Param"


def read(tmp_path, text, encoding="utf-8", name="path.txt", **options):
    file = tmp_path / name
    file.write_bytes(text.encode(encoding))
    return ScanPath.read(file, **options)


def check(path, metres=1e-3):
    t = np.array([5e-5, 1e-4 + 5 * metres, 1e-4 + 10 * metres + 1e-3])
    assert path(t).T / metres == pytest.approx(np.array([[1, 0, 0], [2.5, 2, 0], [2.5, 1, 0.25]]))
    assert path.factor(t).tolist() == [0, 1, 0.5]
    assert path.times[[0, -1]] == pytest.approx([0, 2.1e-3 + 10 * metres])


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (THESIS, "utf-8"),
        (THESIS, "utf-8-sig"),
        (THESIS, "utf-16"),
        (THESIS.replace(" ", "\t"), "utf-8"),
        (THESIS.replace(" ", ","), "utf-8"),
        (THESIS.replace(" ", ", "), "utf-8"),
        (THESIS.replace(" ", ";").replace(".", ","), "utf-8"),
        (THESIS.replace(" ", "\t").replace(".", ",") + "1\t2\t1\t0\t0\t0\n", "utf-8"),
        (THESIS.replace("\n", "\r\n\r\n"), "utf-8"),
        (THESIS.replace("\n", "\r"), "utf-8"),
        (THESIS.replace("\n", " # a remark\n"), "utf-8"),
        (THESIS.replace("e-", "D-"), "utf-8"),
        (THESIS.rstrip(), "utf-8"),
        (THESIS.replace("(", "（"), "utf-8"),
        (THESIS.replace("(", " ("), "utf-8"),
        ("# " + THESIS, "utf-8"),
        (THESIS.replace("\n", " fine so\n").replace("fine so", "Notes", 1), "utf-8"),
        ("Schicht 3, Düse 1\n" + THESIS, "latin-1"),
    ],
)
def test_a_file_reads_alike_however_it_was_saved(tmp_path, text, encoding):
    check(read(tmp_path, text, encoding))


def segments(count, rows):
    return "\n".join(["Number of path segments", str(count), "Mode x y z pmod param", *rows])


def lit_time(path):
    return path.power @ np.diff(path.times)


@pytest.mark.parametrize(
    ("header", "options", "metres"),
    [
        ("Mode X Y Z Pmod Vel", {}, 1e-3),
        ("Mode X(mm) Y(mm) Z(mm) Pmod Vel(m/s)/Time(s)", {}, 1e-3),
        ("Mode X(µm) Y Z Pmod Param", {}, 1e-6),
        ("Mode X Y Z Pmod Param", {"unit": 1}, 1),
        ("Mode X Y Z Pmod Param", {"layout": "AdditiveFOAM"}, 1),
        (HEADER, {}, 1),
        ("Mode\tX(m)\tY(m)\tZ(m)\tPower(W)\ttParam", {}, 1),
        (HEADER, {"unit": 1e-3}, 1e-3),
        ("mode, x in cm, y in cm, z in cm, laser power, param", {}, 1e-2),
        ("mode x[in] y[in] z[in] factor param", {}, 0.0254),
        ("mode x_mm y_mm z_mm factor param", {}, 1e-3),
        ("mode;x;y;z;factor;param\n;mm;mm;mm;;", {}, 1e-3),
        ("Mode X(ft) Y(ft) Z(ft) Pmod Param", {"unit": 0.3048}, 0.3048),
        ("Modus X(cm) Y(cm) Z(cm) Leistung Dauer", {"layout": "3dthesis"}, 1e-2),
        ("", {"layout": "3dthesis"}, 1e-3),
        ("", {"layout": "additivefoam"}, 1),
        ("", {"unit": 1e-3}, 1e-3),
    ],
)
def test_the_unit_of_length_is_the_users_the_headers_or_the_programs(
    header, options, metres, tmp_path
):
    check(read(tmp_path, "\n".join([header, *ROWS]), **options), metres)


@pytest.mark.parametrize(
    ("title", "stay", "speed", "options"),
    [
        ("Vel(mm/s)", 2e-3, 1000, {}),
        ("Time(ms)", 2, 1, {}),
        ("Vel(mm/min)/Time(us)", 2000, 60000, {}),
        ("Param", 2e-3, 100, {"speed_unit": 1e-2}),
    ],
)
def test_speeds_and_times_have_units_of_their_own(title, stay, speed, options, tmp_path):
    text = f"Mode X Y Z Pmod {title}\n1 0 0 0 0 {stay}\n0 5 0 0 1 {speed}"
    path = read(tmp_path, text, **options)
    assert (path.times[-1], lit_time(path)) == pytest.approx((7e-3, 5e-3))


def test_columns_go_by_their_names_in_any_order(tmp_path):
    events = {"t/ms": [0, 500, 600], "x/mm": [1, 2, 2], "y/cm": [0, 0, 3], "z/m": [4, 4, 4]}
    events["Power (kW)"] = [0.2, 0, 9]
    lines = {"mode": [1, 0, 0], "speed (mm/s)": [0, 2, 300], "time": [0, 7, 7]}
    lines |= {key: events[key] for key in ("x/mm", "y/cm", "z/m")} | {"power": [0, 200, 0]}
    rng = np.random.default_rng(0)
    for columns in 10 * [events, lines]:
        titles = rng.permutation(list(columns))
        rows = zip(*([title, *columns[title]] for title in titles), strict=True)
        path = read(tmp_path, "\n".join(",".join(map(str, row)) for row in rows))
        assert path(0.25) == pytest.approx([15e-4, 0, 4])
        assert path(0.55) == pytest.approx([2e-3, 0.015, 4])
        assert path.factor([0.25, 0.55]) == pytest.approx([200, 0])
    assert lit_time(read(tmp_path, "x y z t\n0 0 0 0\n0.002 0 0 0.5")) == 0.5


@pytest.mark.parametrize(("count", "end"), [(2, ""), (3, "SCAN_PATH_END\n0 9 9 9 1 1\nwords")])
def test_adamantine_has_metres_and_a_mark_for_the_end(count, end, tmp_path):
    path = read(tmp_path, segments(count, ["1 0 0 0 0 1e-6", "0 0.004 0 0 1 0.5", end]))
    assert lit_time(path) == pytest.approx(8e-3)
    assert lit_time(read(tmp_path, "0, 0, 0, 0, 1\n2, 1, 0, 0, 0\n" + end)) == 2


@pytest.mark.parametrize(("count", "lit"), [(2, 10), (5, 20)])
def test_a_count_that_differs_is_refused_unless_adamantine_is_meant(count, lit, tmp_path):
    text = segments(count, 2 * ROWS[:2])
    with pytest.raises(ValueError, match=f"announces {count} segments, but has 4.*layout="):
        read(tmp_path, text)
    assert lit_time(read(tmp_path, text, layout="adamantine")) == pytest.approx(lit)


def test_adamantine_moves_to_a_spot_where_the_others_jump(tmp_path):
    text = segments(3, ROWS)
    with pytest.raises(ValueError, match=r"line 6 is a lit spot.*'adamantine'.*'additivefoam'"):
        read(tmp_path, text)
    check(read(tmp_path, text, layout="additivefoam"), 1)
    halfway = read(tmp_path, text, layout="adamantine")(1e-4 + 10 + 1e-3)
    assert halfway == pytest.approx([3.25, 2.5, 0.125])


def test_an_event_gives_the_factor_of_the_piece_that_follows(tmp_path):
    text = "1, 0, 0, 0, 0.25\n2, 4, 0, 0, 1\n4, 4, 2, 0, 7\n"
    for path in (read(tmp_path, text), read(tmp_path, text.replace(",", ""))):
        assert path.factor([0.5, 1.5, 3, 4.5]).tolist() == [0, 0.25, 1, 0]
        assert path(3.0).tolist() == [4, 1, 0]


@pytest.mark.parametrize("header", ["", "time x y z state\n"])
def test_gamma_has_millimetres_and_the_state_of_the_piece_before(header, tmp_path):
    text = header + "0 0 0 0 0\n1 10 0 0 1\n11 0 0 1 0\n"
    for path in (read(tmp_path, text, name="a.CRS"), read(tmp_path, text, layout="gamma")):
        assert path.factor([0.5, 5]).tolist() == [1, 0]
        assert path(0.5) == pytest.approx([5e-3, 0, 0])
    with pytest.raises(ValueError, match=r"not certain.*layout='adamantine'.*'gamma'"):
        read(tmp_path, text)
    other = read(tmp_path, text, name="a.crs", layout="adamantine")
    assert (lit_time(other), other(1.0)[0]) == (10, 10)


def test_gamma_holds_its_first_row_from_the_start(tmp_path):
    path = read(tmp_path, "2 3 0 0 1\n5 9 0 0 0", name="a.crs")
    assert path.factor([1, 3]).tolist() == [1, 0]
    assert path(1.0) == pytest.approx([3e-3, 0, 0])
    with pytest.raises(ValueError, match="line 2 has a state other"):
        read(tmp_path, "2 3 0 0 1\n5 9 0 0 0.5", name="a.crs")


def test_five_axes_are_read_if_the_part_does_not_turn(tmp_path):
    text = "0, 0, 0, 0, 1, 0, 0, 0, 1\n2, 0.01, 0, 0, 1, 0, 0, 0, 0\n"
    path = read(tmp_path, text)
    assert (lit_time(path), path(1.0)[0]) == (2, 0.005)
    with pytest.raises(ValueError, match=r"line 3 turns the part.*five axes"):
        read(tmp_path, text + "3, 0, 0, 0, 0.6, 0, 0.8, 0, 0")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([HEADER, ROWS[1]], "line 2 is a line before any start"),
        ([HEADER, ROWS[0], "", "0 1 1 0 1 0"], "line 4 is a line whose speed"),
        ([HEADER, ROWS[0], "1 1 1 0 1 -1"], "line 3 .* backwards"),
        ([HEADER, ROWS[0], "2 1 1 0 1 1"], "line 3 has a mode"),
        ([HEADER, "1 0 O 0 0 1", ROWS[1]], "line 2 holds 'O'"),
        ([HEADER, "1 O O O 0 1", *ROWS], "line 2 is neither a row"),
        ([HEADER, "1 0 0 0 1"], "line 2 has 5 numbers"),
        ([HEADER, ROWS[0], "0 4 4"], "line 3 has 3 numbers"),
        ([HEADER, ROWS[0], "0 4 nan 0 1 1"], "line 3 holds 'nan'"),
        ([HEADER, ROWS[0], "0 4 1e999 0 1 1"], "line 3 has a number that is too large"),
        ([HEADER, "1;0;0;0;0;0", "0;5;0;0;1;1,000"], "line 3 holds '1,000'.*thousands"),
        ([HEADER, "1;0;0;0;0;0,5", "0;5;0;0;1;1.000"], "line 3 holds '1.000'.*thousands"),
        (["1,0,0,0,1", "2,1,0,0,1", "1.5,2,0,0,1"], "line 3 has an earlier time"),
        (["#REF! 0 0 0 1", "2 1 0 0 1", "3 2 0 0 1"], "line 1 holds '#REF!'"),
        (["Mode X Y Z"], "no rows"),
        (["1 2 3 4 5 6 7"], "rows have 7 numbers"),
        (ROWS, "not certain.*layout='3dthesis'.*'additivefoam' or 'adamantine'"),
        (["Mode X Y Z Factor Param", *ROWS], "not certain"),
        (["Mode X Y Z Leistung Param", *ROWS], "'Leistung' is none of.*layout="),
        (["t x y z power on", *ROWS], "'on' is none of.*remove it[.]"),
        (["t,x,y,power,radius", "0,0,0,1,2", "1,1,0,1,2"], "'radius' is none of"),
        (["Zeit,a,b,c,Leistung", "0,0,0,1,2", "1,1,0,1,2"], "'Zeit' is none of.*layout="),
        (["0,,,0,1", "1,1,0,1,2", "2,1,0,1,2"], "line 2 has 5 numbers, where the first row has 3"),
        (["t x y z power speed", *ROWS], "header must name"),
        (["t x y z power time", *ROWS], "once each"),
        (["Mode X(ft) Y Z Pmod Param", *ROWS], r"unit of its column 'X\(ft\)'"),
        (["Mode X Y Z Pmod Vel(mm)", *ROWS], r"unit of its column 'Vel\(mm\)'"),
        (["# all lengths in mm", HEADER, *ROWS], "remark.*unit="),
        (["$$HEADERSTART", "$$ASCII", "$$HATCHES/1,1,0,0,5,0"], "Common Layer Interface"),
        (["; a layer", "G21", "G0 X0 Y0", "G1 X5 Y0 F600"], "G-code"),
        (["%", "N10 G90 G01X5.Y0."], "G-code"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(tmp_path, rows, message):
    with pytest.raises(ValueError, match=rf"path\.txt: .*{message}"):
        read(tmp_path, "\n".join(rows))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layout": "cli"}, "layout must be one of.*3dthesis"),
        ({"layout": "gamma"}, "not those of the layout 'gamma'"),
        ({"speed_unit": 0}, "speed_unit must be a positive"),
    ],
)
def test_bad_options_are_refused(options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, THESIS, **options)


@pytest.mark.parametrize(
    ("name", "end", "integral"),
    [
        ("3dthesis.txt", 0.0107, 0.0105),
        ("additivefoam.txt", 0.0025, 0.448),
        ("adamantine_segments.txt", 0.005002, 0.005),
        ("adamantine_events.txt", 2, 1.4),
    ],
)
def test_the_files_of_other_programs(name, end, integral):
    path = ScanPath.read(sample_file(name, "scan_paths"))
    assert path.times[-1] == pytest.approx(end)
    assert lit_time(path) == pytest.approx(integral)


def test_a_file_in_the_wrong_units_says_so(tmp_path):
    path = read(tmp_path, "Mode X Y Z Power Param\n1 1 1 0 0 0\n0 4 1 0 1 800\n")
    plate = block("hexahedra", [0, 5e-3], [0, 2e-3], [0, 1e-3])
    with pytest.warns(UserWarning, match="misses the part.*units"):
        list(Heat(neumann={"z0": GaussianBeam(path, 40, 1e-4)}).march(plate, path.times[[0, -1]]))


@pytest.mark.parametrize("degrees", [0, 90, 67, -30, 180])
def test_a_hatch_covers_its_rectangle(degrees):
    path = ScanPath.hatch((1, 4), (-1, 1), 0.01, 2.0, z=0.5, pause=0.1, start=3, degrees=degrees)
    moves, durations = np.diff(path.points)[:, ::2], np.diff(path.times)
    assert 2.0 * path.power @ durations * 0.01 == pytest.approx(6, rel=0.006)
    ahead = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0])
    turns = (-1) ** np.arange(moves.shape[1])
    assert moves == pytest.approx(np.outer(ahead, 2.0 * durations[::2] * turns), abs=1e-9)
    assert durations[1::2] == pytest.approx(0.1)
    assert (abs(path.points.T - [2.5, 0, 0.5]) <= np.array([1.5, 1, 0]) + 1e-12).all()
    assert path.times[0] == 3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ScanPath([0, 2, 1], np.zeros((3, 3))), r"backwards.*times\[2\]"),
        (lambda: ScanPath([0, 1], np.zeros((2, 3))), r"shape \(3, n\)"),
        (lambda: ScanPath([0, 1], np.zeros((3, 2)), [1, 1]), "each of the 1 pieces"),
        (lambda: ScanPath([0, np.nan], np.zeros((3, 2))), "finite"),
        (lambda: ScanPath.hatch((0, 1), (0, 1), 0.1, 0), "speed"),
        (lambda: ScanPath.hatch((1, 0), (0, 1), 0.1, 1), "ranges"),
        (lambda: ScanPath.hatch((0, 1), (0, 1), 0.1, 1, degrees=np.nan), "finite"),
        (lambda: ScanPath.hatch((0, np.inf), (0, 1), 0.1, 1), "finite"),
        (lambda: ScanPath.hatch((0, 1), (0, 1), 5, 1, degrees=45), "No track fits"),
        (lambda: ScanPath.hatch((0, 0), (0, 1), 0.1, 1), "No track fits"),
        (lambda: ScanPath.hatch((0, 1), (0, 1), 1e-9, 1), "check its unit"),
    ],
)
def test_bad_paths_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_no_cells_are_spent_where_the_beam_is_off():
    points = np.transpose([[0.1, 0.1, 0], [0.2, 0.1, 0], [0.9, 0.9, 0]])
    mesh = grid(4, 1).refined_near(ScanPath([0, 0.25, 1], points, [1, 0]), 0.02, 3)
    short = grid(4, 1).refined_near(ScanPath([0, 0.25], points[:, :2]), 0.02, 3)
    assert mesh == short
    assert (
        mesh.nelements
        < grid(4, 1).refined_near(ScanPath([0, 0.25, 1], points), 0.02, 3).nelements / 2
    )
    for times in ([-1, 0], [1, 2]):
        assert grid(4, 1).refined_near(ScanPath(np.add(times, 9), points[:, :2]), 0.02, 3) == grid(
            4, 1
        )
    assert grid(4, 1).refined_near(ScanPath([1, 2], points[:, :2]), 0.02, 3) == grid(4, 1)
