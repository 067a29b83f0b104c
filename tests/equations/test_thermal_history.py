"""Peaks, crossings and pools, against closed forms and against dense sampling."""

import csv
import tracemalloc

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from skfem import Basis, ElementVector, MeshHex

from skfem_cubpyr import (
    ElementHybrid4D,
    ElementOrthonormal4D,
    GaussianBeam,
    Heat,
    MeshHybrid4D,
    ScanPath,
    Solution,
    ThermalHistory,
)

from ..kit import ROOT, grid, jiggled, tetrahedra, zoo

POINTS = np.random.default_rng(0).random((3, 60))
CUBE = MeshHex().refined(1)


def interpolated(function, mesh, degree=2):
    basis = Basis(mesh, ElementHybrid4D(degree))
    return Solution(basis, function(basis.doflocs))


def projected(function, mesh):
    basis = Basis(mesh, ElementOrthonormal4D(2))
    return Solution(basis, basis.project(function))


def hill(x):
    """It peaks at 1000 + 500 x, at the time 0.4 + 0.2 y."""
    return 1000 + 500 * x[0] - 8000 * (x[3] - 0.4 - 0.2 * x[1]) ** 2


# With no conduction, degree 2 follows the hill exactly.
HILL = Heat(2, 0.0, initial=hill, source=lambda x: -16000 * (x[3] - 0.4 - 0.2 * x[1]), tol=1e-12)


def leaning():
    """A wider box whose cells lean in time, and so pass the unit cube."""
    mesh = MeshHybrid4D.init_tensor(np.linspace(-2, 1, 5), [0, 1], [0, 1], [0, 1]).refined([2])
    return mesh.morphed(lambda x: x[0] + 2 * x[3])


HILLS = {
    "one step": lambda: HILL.march(CUBE, [0, 1]),
    "marched": lambda: HILL.march(CUBE, [0, 0.3, 0.35, 1]),
    "solved": lambda: [HILL.solve(tetrahedra(1, 3))],
    "refined": lambda: [interpolated(hill, grid(2).refined([0, 5]))],
    "leaning": lambda: [interpolated(hill, leaning())],
    "modal": lambda: [projected(hill, grid(2).refined([0, 5]))],
}


def watched(solutions, where=POINTS, temperatures=(1200, 1100)):
    history = ThermalHistory(where, temperatures)
    for solution in solutions:
        history.add(solution)
    return history


@pytest.mark.parametrize("case", HILLS)
def test_peaks_and_crossings_are_found_between_the_frames(case):
    history = watched(HILLS[case]())
    x, y, _ = POINTS
    assert history.peak == pytest.approx(1000 + 500 * x, abs=0.02)
    for level in (1100, 1200):
        melts = 1000 + 500 * x > level
        assert 10 < melts.sum() < 55
        half = np.sqrt(np.where(melts, 1000 + 500 * x - level, np.nan) / 8000)
        rate = 16000 * half
        gradient = np.hypot(500, 0.2 * rate)
        cooling = history.cooling(level)
        assert history.time_above(level) == pytest.approx(np.nan_to_num(2 * half), abs=1e-5)
        assert cooling.time == pytest.approx(0.4 + 0.2 * y + half, abs=1e-5, nan_ok=True)
        assert cooling.rate == pytest.approx(rate, rel=2e-3, nan_ok=True)
        assert cooling.gradient == pytest.approx(gradient, rel=1e-4, nan_ok=True)
        assert cooling.front_speed == pytest.approx(rate / gradient, rel=2e-3, nan_ok=True)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_spot_that_passes_twice_in_one_distorted_slab(degree):
    def path(t):
        return 0.2 + 1.2 * np.minimum(t, 1 - t), 0.5, 0.5

    def spot(x):
        squares = sum((x[i] - place) ** 2 for i, place in enumerate(path(x[3])))
        return 2000 * (1 - 0.2 * x[3]) * np.exp(-squares / 0.04)

    mesh = jiggled(grid(2, 1), 0.03, inside_only=True).refined_near(path, 0.1, 3)
    solution = interpolated(spot, mesh, degree)
    points = np.array([[0.3], [0.4], [0.4]]) + POINTS[:, :12] * np.array([[0.3], [0.2], [0.2]])
    history = watched([solution], points, [1200])
    t = np.linspace(0, 1, 2001)
    dense = solution.history(points, t)
    assert (history.peak > dense.max(axis=0) - 0.01).all()
    assert history.peak == pytest.approx(dense.max(axis=0), abs=2)
    assert history.time_above(1200) == pytest.approx((dense > 1200).mean(axis=0), abs=2e-3)
    last = [t[:-1][hot[:-1] & ~hot[1:]].max(initial=-1) for hot in dense.T > 1200]
    assert np.nan_to_num(history.cooling(1200).time, nan=-1) == pytest.approx(last, abs=5e-4)
    assert np.mean(np.array(last) > 0.5) > 0.5


def test_the_rate_of_a_wave_is_right_to_second_order_at_degree_one():
    """The slope in one cell is off by up to 10% here."""
    mesh = MeshHybrid4D.init_tensor(np.linspace(-1, 1, 21), [0, 1], [0, 1], [0, 1])
    leaning = mesh.morphed(lambda x: x[0] + x[3])
    history = watched([interpolated(lambda x: 1200 * np.exp(2 * (x[0] - x[3]) + 0.06), leaning, 1)])
    cooling = history.cooling(1200)
    inside = abs(cooling.time - 0.5) < 0.4
    assert inside.sum() > 30
    assert cooling.rate[inside] == pytest.approx(2400, rel=0.01)


def test_a_point_that_only_just_melts_still_cools_at_its_own_rate():
    def tent(x):
        return 1201 + np.minimum(4000 * (x[3] - 0.5), 100 * (0.5 - x[3]))

    mesh = grid(1).refined([0])
    assert watched([interpolated(tent, mesh, 1)]).cooling(1200).rate == pytest.approx(100)


def test_a_point_that_a_moving_body_leaves_counts_only_while_it_is_inside():
    solution = interpolated(lambda x: 100 * x[3], grid(1).morphed(lambda x: x[0] + x[3]), 1)
    history = watched([solution], [[0.6, 1.5, 9], [0.5] * 3, [0.5] * 3], [20])
    assert history.peak == pytest.approx([60, 100, np.nan], abs=1e-3, nan_ok=True)
    assert history.time_above(20) == pytest.approx([0.4, 0.5, 0], abs=1e-5)
    assert np.isnan(history.cooling(20).time).all()


@pytest.mark.parametrize("shape", ["notched", "curved"])
def test_points_that_no_straight_walk_reaches(shape):
    mesh = MeshHybrid4D.init_tensor([0, 0.4, 0.6, 1], [0, 0.9, 1], [0, 1], [0, 1])
    if shape == "notched":
        mesh = mesh.remove_elements([1])
    else:
        mesh = mesh.morphed(lambda x: x[0] - 0.2 * x[1] * (1 - x[1]) * (1 - x[0]), degree=2)
    history = watched([interpolated(lambda x: 2000 + x[0] - 1000 * x[3], mesh)])
    x, y, _ = POINTS
    in_notch = (abs(x - 0.5) < 0.1) & (y < 0.9) & (shape == "notched")
    cooling = history.cooling(1200)
    assert cooling.time == pytest.approx(np.where(in_notch, np.nan, 0.8 + x / 1000), nan_ok=True)
    assert cooling.rate[~in_notch] == pytest.approx(1000)


def test_a_fall_between_two_solutions_is_a_crossing():
    first = interpolated(lambda x: 1201 + 0 * x[0], grid(1))
    second = interpolated(lambda x: 1249 - 50 * x[3], grid(1).translated([0, 0, 0, 1]))
    cooling = watched([first, second]).cooling(1200)
    assert cooling.time == pytest.approx(1)
    assert cooling.rate == pytest.approx(50)


def test_a_history_goes_on_after_a_restart(tmp_path):
    slabs = list(HILL.march(CUBE, [0, 0.55, 1]))
    file = watched(slabs[:1], CUBE).save(tmp_path / "history.npz")
    for saved in (file, ROOT / "tests" / "data" / "history_version1.npz"):
        history = ThermalHistory.load(saved)
        with pytest.raises(ValueError, match=r"has reached t = 0\.55"):
            history.add(slabs[0])
        history.add(slabs[1])
        x = CUBE.p[0]
        assert history.peak == pytest.approx(1000 + 500 * x, abs=0.02)
        above = 2 * np.sqrt((500 * x - 200).clip(0) / 8000)
        assert history.time_above(1200) == pytest.approx(above, abs=1e-5)
        history.save(tmp_path / "maps.vtu")


def test_damaged_histories_are_refused(tmp_path):
    file = watched(HILLS["one step"]()).save(tmp_path / "history.npz")
    arrays = dict(np.load(file))
    for change, message in (
        ({"version": np.array(99)}, "Upgrade"),
        ({"peak": np.zeros(3)}, "wrong shape"),
        ({"cells": np.array([[99]])}, "out of range"),
        ({"format": np.array("other")}, r"ThermalHistory\.save"),
    ):
        np.savez(file, **arrays | change)
        with pytest.raises(ValueError, match=message):
            ThermalHistory.load(file)
    file.write_bytes(file.read_bytes()[:300])
    with pytest.raises(ValueError, match="cut off"):
        ThermalHistory.load(file)


def test_maps_and_tables_hold_every_result(tmp_path):
    meshio = pytest.importorskip("meshio")
    history = watched(HILL.march(zoo(), [0, 1]), zoo(), [-40, 1200.5])
    assert history.points == pytest.approx(zoo().points.T)
    maps = meshio.read(history.save(tmp_path / "maps.vtu"))
    assert maps.point_data["peak"].ravel() == pytest.approx(1000 + 500 * maps.points[:, 0], abs=0.1)
    corners = maps.points[maps.cells_dict["tetra"]]
    assert np.linalg.det(corners[:, 1:] - corners[:, :1]).sum() / 6 == pytest.approx(3)
    with history.save(tmp_path / "table.csv").open(encoding="ascii") as file:
        names, *rows = csv.reader(file)
    assert all(name[0].isalpha() for name in names)
    assert names[3:] == list(maps.point_data)
    table = dict(zip(names, np.array(rows, dtype=float).T, strict=True))
    assert table["x"] == pytest.approx(history.points[0])
    assert table["cooling_rate_1200.5"] == pytest.approx(history.cooling(1200.5).rate, nan_ok=True)
    assert table["time_above_-40"] == pytest.approx(history.time_above(-40))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["maps.vtu", "table.csv"]
    cloud = meshio.read(watched(HILLS["one step"]()).save(tmp_path / "points.vtu"))
    assert cloud.points[cloud.cells_dict["vertex"].ravel()] == pytest.approx(POINTS.T)


def test_memory_does_not_grow_with_the_duration():
    history = ThermalHistory(np.random.default_rng(1).random((3, 2000)), [0.5])
    slabs = list(Heat(source=lambda x: np.cos(x[3])).march(CUBE, np.arange(41.0)))
    tracemalloc.start()
    held = []
    for slab in slabs:
        history.add(slab)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[-1] - held[9] < 30 * 2000  # less than a byte for each point and slab


def test_bad_input_to_a_history_is_refused(tmp_path):
    first, _, third = HILL.march(CUBE, [0, 0.3, 0.6, 1])
    history = watched([first])
    vector = Basis(grid(1), ElementVector(ElementHybrid4D(1), 3))
    for call, message in (
        (lambda: history.add(third), "order of time"),
        (lambda: history.add(first), "order of time"),
        (lambda: history.add(Solution(vector, vector.zeros())), "single scalar"),
        (lambda: history.cooling(800), r"watches the temperatures \[1100.0, 1200.0\]"),
        (lambda: history.save(tmp_path / "maps.xlsx"), r"\.vtu, \.csv or \.npz"),
        (lambda: watched([first], 1000 * POINTS + 2).peak, "units"),
        (lambda: ThermalHistory(POINTS.T, [1]), "transposed"),
        (lambda: ThermalHistory(np.ones((4, 2)), [1]), r"\(3, n\)"),
        (lambda: ThermalHistory(POINTS, [np.nan]), "finite"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    assert not list(tmp_path.iterdir())


SEMI_AXES = np.array([0.4, 0.2, 0.1])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["product", "refined", "leaning"])
@pytest.mark.parametrize("seed", [None, 1])
def test_the_pool_of_half_an_ellipsoid_in_any_orientation(kind, seed):
    turn = np.eye(3) if seed is None else Rotation.random(random_state=seed).as_matrix()

    def temperature(x):
        local = np.tensordot(turn.T, x[:3], 1).T - [0.55, 0.45, 0]
        return 2000 - 300 * ((local / SEMI_AXES) ** 2).sum(axis=-1).T

    mesh = grid(2, 1).refined([0]) if kind == "refined" else grid(2, 1)
    if kind == "leaning":
        mesh = mesh.morphed(lambda x: x[0] + 0.1 * x[3])
    mesh = mesh.morphed(*(lambda x, row=row: sum(row[i] * x[i] for i in range(3)) for row in turn))
    if kind == "product":
        solution = Heat(2, 0.0, initial=temperature).solve(mesh)
    else:
        solution = interpolated(temperature, mesh)
    along = (3, 0, 0) if seed is None else turn.T[[0, 2]]
    pool = solution.pool(0.4, 1700, along)
    assert pool[:3] == pytest.approx([0.8, 0.4, 0.1], rel=2e-3)
    assert pool.volume == pytest.approx(2 / 3 * np.pi * SEMI_AXES.prod(), rel=4e-3)
    assert solution.pool(0.4, 2001, along) == (0, 0, 0, 0)


@pytest.mark.parametrize("level", [-1, 0.3, 1, 1.4, 2.5])
def test_a_plane_cuts_a_cube_exactly(level):
    solution = Heat(1, 0.0, initial=lambda x: x[0] + x[1] + x[2]).solve(tetrahedra(1))
    below = sum((-1) ** k * n * max(level - k, 0) ** 3 for k, n in enumerate([1, 3, 3])) / 6
    pool = solution.pool(1, level, (0, 1, 0))
    assert pool == pytest.approx([min(1, 3 - level)] * 3 + [1 - below])


def test_a_pool_at_the_temperature_of_rounding_noise_takes_bounded_work():
    solution = interpolated(lambda x: 300 + 1e-13 * np.sin(1e4 * x.prod(axis=0)), grid(2, 1))
    assert 0 < solution.pool(0.7, 300, (1, 0, 0)).volume < 1


def _turning(t):
    return np.minimum(t, 0.5), np.maximum(t - 0.5, 0), 0


@pytest.mark.parametrize(
    ("path", "direction", "t", "extents"),
    [
        (_turning, None, 0.5, [0.2, 0.4, 0.8]),
        (_turning, None, 0.9, [0.4, 0.2, 0.8]),
        (_turning, (1, 0, 0), 0.9, [0.4, 0.8, 0.2]),
        (lambda t: (0, 0, 0), None, 1, [0.2, 0.4, 0.8]),
        (
            ScanPath.hatch((0, 0.3), (0, 0.3), 0.3, 1, pause=0.4, degrees=90),
            None,
            0.6,
            [0.4, 0.2, 0.8],
        ),
    ],
    ids=["at a corner", "after it", "from the side", "spot", "between tracks"],
)
def test_a_pool_lies_along_the_last_travel_of_the_beam(path, direction, t, extents):
    def corner(x):
        return 1 - x[0] / 0.2 - x[1] / 0.4 - x[2] / 0.8

    beam = GaussianBeam(path, 1e-12, radius=1.0, depth=1.0, direction=direction, normalised=True)
    solution = Heat(1, 0.0, initial=corner, source=beam).solve(grid(1))
    assert solution.pool(t, 0)[:3] == pytest.approx(extents)


def test_bad_input_to_a_pool_is_refused():
    solution = interpolated(hill, grid(1))
    for arguments, message in (
        ((0.5, 1200), "along="),
        ((0.5, 1200, (0, 0, 1)), "Give both"),
        ((0.5, 1200, (0, 0, 0)), "Give both"),
        ((0.5, 1200, (1, 0)), "vector"),
        ((0.5, np.nan, (1, 0, 0)), "finite"),
        ((2.0, 1200, (1, 0, 0)), "outside"),
    ):
        with pytest.raises(ValueError, match=message):
            solution.pool(*arguments)


@pytest.mark.parametrize("case", ["solved", "leaning"])
def test_sensors_outside_read_what_they_are_told(case):
    (solution,) = HILLS[case]()
    sensors = np.array([[0.5, 2.5], [0.5, 0.5], [0.5, 0.5]])
    t = np.array([0, 0.5, 1])
    expected = np.array([hill([x, 0.5, 0.5, t]) for x in sensors[0]]).T
    expected[: 2 if case == "leaning" else 3, 1] = 25
    assert solution.history(sensors, t, outside=25) == pytest.approx(expected)
    assert np.isnan(solution.history(sensors, 0, outside=np.nan)).tolist() == [False, True]
    with pytest.raises(ValueError, match="outside the mesh"):
        solution.history(sensors, t)
    with pytest.raises(ValueError, match="span"):
        solution.history(sensors, 1.5, outside=25)
