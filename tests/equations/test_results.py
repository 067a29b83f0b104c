"""What a solution gives: sensors, restarts and files."""

import numpy as np
import pytest

from skfem_cubpyr import Heat, MeshHybrid4D, TemperatureDependent, Wave, load_solution

from ..io.test_slices import read_series
from ..kit import ROOT, four_types, grid, tetrahedra, zoo

POINTS = np.random.default_rng(0).random((4, 30))
MESHES = {
    "tesseracts": lambda: grid(2),
    "tetrahedra": lambda: tetrahedra(2),
    "mixed": lambda: MeshHybrid4D.init_extruded(zoo(), [0, 0.5, 1]),
    "refined": lambda: grid(2).refined([0, 9]),
}
each_mesh = pytest.mark.parametrize("name", MESHES)


def plane(x):
    return x[0] - 2 * x[1] + 3 * x[3]


LINEAR = Heat(diffusivity=5.0, capacity=2.0, source=6.0, initial=plane, dirichlet={"rest": plane})


@each_mesh
def test_readings_of_a_known_solution(name, tmp_path):
    solution = LINEAR.solve(MESHES[name]())
    x, times = POINTS[:3], np.array([0, 0.1, 0.5, 1])
    assert solution.history(x, times) == pytest.approx(x[0] - 2 * x[1] + 3 * times[:, None])
    assert solution.history(x).shape == (3, 30)
    assert solution.u == pytest.approx(plane(solution.basis.doflocs), abs=1e-7)
    assert pytest.approx(np.tile([-5, 10, 0], (30, 1)), abs=1e-6) == solution.flux(POINTS).T
    volume, mean = (3, 0.5) if name == "mixed" else (1, -0.5)
    assert solution.heat(times) == pytest.approx(2 * volume * (mean + 3 * times))
    for t in times:
        assert solution.at(t)(x) == pytest.approx(x[0] - 2 * x[1] + 3 * t)
    for suffix in ("pvd", "xdmf"):
        for t, y, size, fields in read_series(solution.save(tmp_path / f"u.{suffix}", times)):
            assert size == pytest.approx(volume)
            assert fields["temperature"] == pytest.approx(y[0] - 2 * y[1] + 3 * t, abs=1e-6)


def test_bad_requests():
    solution = LINEAR.solve(grid(1))
    for request, message in [
        (lambda: solution.history(POINTS), r"shape \(3, n\)"),
        (lambda: solution.history(POINTS[:3].T), "transposed"),
        (lambda: solution.history([2, 0, 0]), "outside"),
        (lambda: solution.history([0, 0, 0], [1.5]), "1.5"),
        (lambda: solution.at(-1), "-1"),
        (lambda: solution.heat(np.nan), "nan"),
        (lambda: solution.save("u.txt"), "not as .txt"),
    ]:
        with pytest.raises(ValueError, match=message):
            request()


@each_mesh
@pytest.mark.parametrize("t", [0.3, 1.0])
def test_a_restart_on_another_mesh_and_clock(name, t):
    state = LINEAR.solve(MESHES[name]()).at(t)
    later = Heat(diffusivity=0.0, initial=state).solve(tetrahedra(3, 1).translated((0, 0, 0, 7)))
    x = POINTS[:3]
    assert later.history(x, 8.0) == pytest.approx(x[0] - 2 * x[1] + 3 * t, abs=1e-6)


PROBLEMS = {
    "heat": Heat(2, TemperatureDependent([0, 1], [1, 2]), source=1.0, robin={"rest": (1.0, 0.0)}),
    "wave": Wave(2, speed=2.0, density=3.0, initial=lambda x: x[0] ** 2),
}


@each_mesh
@pytest.mark.parametrize("equation", PROBLEMS)
def test_a_saved_solution_is_whole(name, equation, tmp_path):
    solution = PROBLEMS[equation].solve(MESHES[name]())
    loaded = load_solution(solution.save(tmp_path / "u.npz"))
    assert type(loaded) is type(solution)
    assert np.array_equal(loaded.u, solution.u)
    assert np.array_equal(loaded(POINTS), solution(POINTS))
    assert loaded.mesh.boundaries.keys() == solution.mesh.boundaries.keys()
    if equation == "heat":
        assert loaded.heat_balance() == solution.heat_balance()
        assert np.array_equal(loaded.flux(POINTS), solution.flux(POINTS))
    else:
        assert np.array_equal(loaded.energy(), solution.energy())


def test_functions_come_with_the_problem(tmp_path):
    problem = Heat(diffusivity=lambda x: 1 + x[0], initial=lambda x: x[1])
    solution = problem.solve(grid(1))
    path = solution.save(tmp_path / "u.npz")
    with pytest.raises(NotImplementedError, match=r"load_solution\(path, problem\)"):
        load_solution(path).flux(POINTS)
    assert np.array_equal(load_solution(path, problem).flux(POINTS), solution.flux(POINTS))


@pytest.mark.parametrize("mesh", [lambda: grid(1), four_types])
def test_damaged_files_are_refused_by_name(mesh, tmp_path):
    whole = LINEAR.solve(mesh()).save(tmp_path / "whole.npz")
    path = tmp_path / "damaged.npz"
    content = whole.read_bytes()
    for length in range(0, len(content), len(content) // 9):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match=r"damaged\.npz"):
            load_solution(path)
    arrays = dict(np.load(whole))
    for key in ("version", "times", "degree", "field_temperature", "balance", "equation"):
        for changed in ({}, {key: np.array([np.nan])}):
            np.savez(path, **{k: v for k, v in arrays.items() if k != key} | changed)
            with pytest.raises(ValueError, match=r"damaged\.npz"):
                load_solution(path)
    np.savez(path, **arrays | {"version": np.array(99)})
    with pytest.raises(ValueError, match="99"):
        load_solution(path)


@pytest.mark.parametrize("suffix", ["npz", "pvd", "xdmf"])
def test_a_failed_save_leaves_the_old_file(suffix, tmp_path, monkeypatch):
    path = LINEAR.solve(grid(1)).save(tmp_path / f"u.{suffix}")
    before = {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}

    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.replace", full)
    with pytest.raises(OSError, match="No space"):
        LINEAR.solve(grid(2)).save(path)
    assert {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()} == before


@pytest.mark.parametrize("name", ["heat_product", "heat_refined", "wave_product"])
def test_files_of_version_1_open(name):
    """All hold u = x − 2y + 3t on the unit tesseract."""
    solution = load_solution(ROOT / "tests" / "data" / f"solution_v1_{name}.npz")
    assert solution(POINTS) == pytest.approx(plane(POINTS), abs=1e-7)
