"""Scan paths, from numbers and from files."""

import numpy as np
import pytest

from skfem_cubpyr import GaussianBeam, Heat, ScanPath

from ..equations.cases import block
from ..kit import grid, sample_file

# A stay of 0.1 ms, a line of 3 by 4 mm at 0.5 m/s, a jump, and a spot of 2 ms at half power.
ROWS = ["1 1 0 0 0 1e-4", "0 4 4 0 1 0.5", "1 2.5 1 0.25 0.5 2e-3"]
THESIS = "\n".join(["Mode X(mm) Y(mm) Z(mm) Pmod Time(s)", *ROWS, ""])


def read(tmp_path, text, encoding="utf-8", **options):
    file = tmp_path / "path.txt"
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
        ("Schicht 3, Düse 1\n" + THESIS, "latin-1"),
    ],
)
def test_a_file_reads_alike_however_it_was_saved(tmp_path, text, encoding):
    check(read(tmp_path, text, encoding))


def test_lengths_are_metres_unless_the_header_or_the_user_says_otherwise(tmp_path):
    foam = "\n".join(["Mode X Y Z Power Param", *ROWS])
    check(read(tmp_path, foam), 1.0)
    check(read(tmp_path, "\n".join(ROWS)), 1.0)
    check(read(tmp_path, foam, unit=1e-3))
    check(read(tmp_path, THESIS.replace("mm", "µm")), 1e-6)


def test_a_count_that_differs_gives_a_warning(tmp_path):
    def segments(count, rows):
        return "\n".join(["Number of path segments", str(count), "Mode x y z pmod param", *rows])

    check(read(tmp_path, segments(3, ROWS)), 1.0)
    with pytest.warns(UserWarning, match="announces 5 segments, but has 3"):
        check(read(tmp_path, segments(5, ROWS)), 1.0)
    with pytest.warns(UserWarning, match="announces 3 segments, but has 6. The first 3"):
        check(read(tmp_path, segments(3, 2 * ROWS)), 1.0)


def test_an_event_gives_the_factor_of_the_piece_that_follows(tmp_path):
    path = read(tmp_path, "1, 0, 0, 0, 0.25\n2, 4, 0, 0, 1\n4, 4, 2, 0, 7\n")
    assert path.factor([0.5, 1.5, 3, 4.5]).tolist() == [0, 0.25, 1, 0]
    assert path(3.0).tolist() == [4, 1, 0]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["Mode", ROWS[1]], "line 2 is a line before any start"),
        (["Mode", ROWS[0], "", "0 1 1 0 1 0"], "line 4 is a line whose speed"),
        (["Mode", ROWS[0], "1 1 1 0 1 -1"], "line 3 .* backwards"),
        (["Mode", ROWS[0], "2 1 1 0 1 1"], "line 3 has a mode"),
        (["Mode", "1 0 O 0 0 1", ROWS[1]], "line 2 holds 'O'"),
        (["Mode", "1 0 0 0 1"], "line 2 has 5 numbers"),
        (["Mode", ROWS[0], "0 4 4"], "line 3 has 3 numbers"),
        (["Mode", ROWS[0], "0 4 nan 0 1 1"], "line 3 holds 'nan'"),
        (["Mode", ROWS[0], "0 4 1e999 0 1 1"], "line 3 has a number that is too large"),
        (["1 0 0 0 1", "2 1 0 0 1", "1.5 2 0 0 1"], "line 3 has an earlier time"),
        (["#REF! 0 0 0 1", "2 1 0 0 1", "3 2 0 0 1"], "line 1 holds '#REF!'"),
        (["Mode X Y Z"], "no rows"),
    ],
)
def test_a_bad_row_is_refused_with_its_line(tmp_path, rows, message):
    with pytest.raises(ValueError, match=rf"path\.txt: .*{message}"):
        read(tmp_path, "\n".join(rows))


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
    assert path.power @ np.diff(path.times) == pytest.approx(integral)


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
