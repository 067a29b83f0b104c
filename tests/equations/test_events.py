"""Meltings and freezings, read as ExaCA reads them."""

import numpy as np
import pytest
from skfem import Basis, MeshHex

from skfem_cubpyr import ElementHybrid4D, Heat, MeshHybrid4D, Solution, ThermalHistory

GRID = np.mgrid[0:5, 0:3, 0:2] / 4


def read_as_exaca(file):
    """Its reader wants these names in this order, and as many commas in every line."""
    header, *lines = file.read_text().splitlines()
    assert header == "x,y,z,tm,tl,cr"
    assert {line.count(",") for line in lines} == {5}
    return np.array([[float(entry) for entry in line.split(",")] for line in lines]).T


def piece(function, span):
    basis = Basis(MeshHybrid4D.init_tensor([0, 1], [0, 1], [0, 1], span), ElementHybrid4D(2))
    return Solution(basis, function(basis.doflocs))


def hump(k):
    """Above 1 for the times k + 1/2 ± √(x − 0.3) / 2."""
    return piece(lambda x: 0.7 + x[0] - 4 * (x[3] - k - 0.5) ** 2, [k, k + 1])


def watched(solutions, points=GRID):
    history = ThermalHistory(points, [1.0, 5.0], events=True)
    for solution in solutions:
        history.add(solution)
    return history


def test_every_melting_has_a_row_also_after_a_restart(tmp_path):
    history = ThermalHistory.load(watched([hump(0)]).save(tmp_path / "history.npz"))
    history.add(hump(1))
    x, y, z, tm, tl, cr = read_as_exaca(history.save_events(tmp_path / "events.csv", 1))
    melted = GRID.reshape(3, -1)[:, GRID[0].ravel() > 0.3]
    assert np.array_equal([x, y, z], melted.repeat(2, axis=1))
    middles, half = np.tile([0.5, 1.5], melted.shape[1]), np.sqrt(x - 0.3) / 2
    assert np.array([tm, tl]) == pytest.approx(middles + half * [[-1], [1]], abs=1e-5)
    assert cr == pytest.approx(8 * half, rel=1e-4)


def test_a_slight_jump_between_slabs_is_no_new_melting(tmp_path):
    first = piece(lambda x: 2 - 1.01 * x[3], [0, 1])
    second = piece(lambda x: 1.01 - (x[3] - 1), [1, 2])
    table = read_as_exaca(watched([first, second]).save_events(tmp_path / "events.csv", 1))
    expected = np.tile([[0], [1.01], [1]], GRID[0].size)
    assert table[3:] == pytest.approx(expected, abs=1e-5)


def test_material_that_arrives_hot_melts_then(tmp_path):
    """With no conduction, each layer cools by 2 in a unit of time."""
    problem = Heat(1, 0.0, source=-2.0, deposition=(lambda x: x[2] // 1, 3.0))
    layers = MeshHex.init_tensor([0, 1], [0, 1], [0, 1, 2])
    history = watched(problem.march(layers, [0, 2.5]), np.mgrid[:1, :1, :1] + [[[[0.5]]]])
    table = read_as_exaca(history.save_events(tmp_path / "first.csv", 1))
    assert table[3:5, 0] == pytest.approx([0, 1], abs=1e-4)
    history = watched(problem.march(layers, [0, 2.5]), [[0.5], [0.5], [2.0]])
    table = read_as_exaca(history.save_events(tmp_path / "second.csv", 1))
    assert table[3, 0] == pytest.approx(1, abs=1e-4)
    assert table[4, 0] == pytest.approx(history.cooling(1).time[0])


@pytest.mark.parametrize(
    "points",
    [
        np.random.default_rng(0).random((3, 20)),
        GRID * np.reshape([1, 1, 2], (3, 1, 1, 1)),
        GRID**2,
        np.concatenate([GRID, GRID[:, :1]], axis=1),
    ],
    ids=["scattered", "no cubes", "graded", "repeated"],
)
def test_points_that_are_no_grid_are_refused(points, tmp_path):
    with pytest.raises(ValueError, match=r"points of a grid.*np\.mgrid"):
        watched([hump(0)], points).save_events(tmp_path / "events.csv", 1)


def test_what_exaca_would_misread_is_refused(tmp_path):
    file, plain = tmp_path / "events.csv", ThermalHistory(GRID, [1.0])
    plain.add(hump(0))
    for action, message in (
        (lambda: plain.save_events(file, 1), "events=True"),
        (lambda: ThermalHistory(GRID, events=True), "needs temperatures"),
        (lambda: watched([hump(0)]).save_events(file, 2), "watches the temperatures"),
        (lambda: watched([hump(0)]).save_events(file, 5), "No point has been hotter"),
        (lambda: watched([hump(0)]).save_events(tmp_path / "a.catemp", 1), "binary"),
        (lambda: watched([piece(lambda x: 2 * x[3], [0, 1])]).save_events(file, 1), "still hotter"),
    ):
        with pytest.raises(ValueError, match=message):
            action()
    assert not list(tmp_path.iterdir())
