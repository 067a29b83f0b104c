"""A restart is the unbroken run, and a series loses nothing."""

import shutil
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from skfem import MeshHex

from skfem_cubpyr import Heat, MeshHybrid4D, TimeSeries, Wave, load_solution
from skfem_cubpyr.io import index

from ..io.test_slices import read_series
from ..kit import ROOT, four_types, grid
from .restarting import CASES, KILLED, TIMES, run

each_format = pytest.mark.parametrize("suffix", ["pvd", "xdmf"])
CENTRE = [0.5, 0.5, 0.5]


def cell(*times):
    return MeshHybrid4D.init_extruded(MeshHex(), times)


def constant(value, *times):
    return Heat(initial=value).solve(cell(*times))


def frames(path):
    return {t: round(fields["temperature"].max(), 6) for t, _, _, fields in read_series(path)}


def files_in(folder):
    return {file for file in folder.rglob("*") if file.is_file()}


def assert_same_series(found, expected):
    found, expected = list(read_series(found)), list(read_series(expected))
    assert [frame[0] for frame in found] == TIMES.tolist()
    for (_, x, _, fields), (_, y, _, right) in zip(found, expected, strict=True):
        assert np.array_equal(x, y)
        for name, values in right.items():
            assert fields[name] == pytest.approx(values, abs=1e-8)


@pytest.mark.parametrize("velocity", [1, 1.0, lambda x: 1 + 0 * x[0], np.ones(8)])
def test_a_restarted_wave_keeps_its_velocity(velocity):
    """u = t + t²"""
    problem = Wave(degree=2, source=2, initial_velocity=velocity)
    again = replace(problem, initial=problem.solve(cell(0, 1)).at(1))
    assert again.solve(cell(1, 2)).history(CENTRE, 2) == pytest.approx(6)
    assert replace(again, tol=1e-9).solve(cell(1, 2)).history(CENTRE, 2) == pytest.approx(6)


def test_a_velocity_given_with_the_state_replaces_its_own():
    problem = Wave(degree=2, source=2, initial_velocity=1)
    state = problem.solve(cell(0, 1)).at(1)
    kicked = Wave(degree=2, source=2, initial=state, initial_velocity=5)
    for same in (
        kicked,
        replace(kicked, tol=1e-9),
        replace(problem, initial=state, initial_velocity=5),
    ):
        assert same.solve(cell(1, 2)).history(CENTRE, 2) == pytest.approx(8)
    assert replace(problem, initial=7).solve(cell(0, 1)).history(CENTRE, 1) == pytest.approx(9)


@pytest.mark.parametrize("case", [case for case in CASES if case != "refined wave"])
def test_a_restart_gives_the_unbroken_series(case, tmp_path):
    (tmp_path / "whole").mkdir()
    whole = run(case, tmp_path / "whole" / "u.pvd")
    run(case, tmp_path / "u.pvd", end=TIMES[3])
    assert_same_series(run(case, tmp_path / "u.pvd"), whole)


@pytest.mark.slow
@pytest.mark.parametrize(("case", "name"), [("refined heat", "u.xdmf"), ("refined wave", "u.pvd")])
def test_a_march_that_is_killed_at_random(case, name, tmp_path):
    (tmp_path / "whole").mkdir()
    whole = run(case, tmp_path / "whole" / name)
    for count in np.random.default_rng(len(name)).integers(6, 13, size=2):
        command = [sys.executable, "-m", "tests.equations.restarting", case, tmp_path / name]
        assert subprocess.run([*command, str(count)], cwd=ROOT, check=False).returncode == KILLED
        assert len(list(read_series(tmp_path / name))) >= 2
    assert_same_series(run(case, tmp_path / name), whole)


@each_format
def test_frames_before_the_first_new_time_stay(suffix, tmp_path):
    path = constant(1, 0, 1, 2, 3).save(tmp_path / f"u.{suffix}")
    TimeSeries(path).add(constant(2, 1.5, 2.5))
    assert frames(path) == {0: 1, 1: 1, 1.5: 2, 2.5: 2}
    TimeSeries(path).add(constant(3, 1, 2))
    assert frames(path) == {0: 1, 1: 3, 2: 3}
    series = TimeSeries(path)
    series.add(Heat(initial=constant(4, 7, 8).at(8)).solve(cell(0, 5)))
    assert frames(path) == {0: 4, 5: 4}
    assert len(files_in(tmp_path)) == {"pvd": 3, "xdmf": 2}[suffix]
    with pytest.raises(ValueError, match="order of time"):
        series.add(constant(5, 1, 2))


@each_format
def test_only_the_files_of_its_own_index_are_deleted(suffix, tmp_path):
    neighbour = constant(1, 0, 1).save(tmp_path / f"T 12;30.{suffix}")
    for name in ("1.vtu", "0001_0.vtu", "0123abcd_0000_0.h5", "7.pvtu"):
        (tmp_path / "T 12_30_steps" / name).write_text("the user's own")
    before = files_in(tmp_path)
    copy = shutil.copy(neighbour, tmp_path / f"copy.{suffix}")
    for value in (2, 3):
        for path in (tmp_path / f"T 12_30.{suffix}", copy):
            assert frames(constant(value, 0, 1).save(path)) == {0: value, 1: value}
    assert before < files_in(tmp_path)
    assert frames(neighbour) == {0: 1, 1: 1}


@each_format
def test_frames_whose_data_are_gone_are_dropped(suffix, tmp_path):
    path = constant(1, 0, 1).save(tmp_path / f"u.{suffix}")
    shutil.rmtree(tmp_path / "u_steps")
    TimeSeries(path).add(constant(2, 2, 3))
    assert frames(path) == {2: 2, 3: 2}


@each_format
@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such names")
@pytest.mark.parametrize("stem", ["a\\b", "a;b", "a|b", "a:b", "50%d #1", "a'\"<b>"])
def test_any_name_opens_and_goes_on(suffix, stem, tmp_path):
    constant(1, 0, 1).save(tmp_path / f"{stem}.{suffix}")
    series = TimeSeries(tmp_path / f"{stem}.{suffix}")
    series.add(constant(2, 1, 2))
    assert frames(series.path) == {0: 1, 1: 2, 2: 2}
    assert not any("\\" in str(file) for file in files_in(tmp_path))


@each_format
def test_adding_a_frame_does_not_build_the_others_again(suffix, tmp_path, monkeypatch):
    built = []
    text_of = index.tostring
    monkeypatch.setattr(index, "tostring", lambda *given: built.append(1) or text_of(*given))
    solution, series = constant(1, 0, 1), TimeSeries(tmp_path / f"u.{suffix}")
    for t in np.linspace(0, 1, 20):
        series.add(solution, t)
    assert len(built) == len(frames(series.path)) == 20


@pytest.mark.parametrize("mesh", [lambda: grid(2), four_types])
def test_a_solution_as_a_pyvista_grid(mesh):
    solution = Wave(initial=lambda x: 0 * x[0], initial_velocity=3.0).solve(mesh())
    volume = solution.mesh.volumes().sum()
    for _ in range(2):
        found = solution.to_pyvista(0.3)
        assert found.volume == pytest.approx(volume)
        assert found["displacement"] == pytest.approx(np.full(found.n_points, 0.9), abs=1e-6)
        assert found["velocity"] == pytest.approx(np.full(found.n_points, 3), abs=1e-6)
        found.points[:] = found["velocity"][:] = 0
    with pytest.raises(ValueError, match="outside"):
        solution.to_pyvista(2)


def test_requests_past_a_limit_take_no_memory(tmp_path):
    solution, endless = constant(1, 0, 1), range(10**9)
    arrays = dict(np.load(solution.save(tmp_path / "u.npz")))
    for key in ("space_p", "field_temperature"):
        np.savez_compressed(tmp_path / key, **arrays | {key: np.zeros((3, 10**6))})
    tracemalloc.start()
    try:
        for request, message in [
            (lambda: Heat().march(MeshHex(), endless), "max_cells"),
            (lambda: MeshHybrid4D.init_extruded(MeshHex(), range(10**30)), "max_cells"),
            (lambda: MeshHybrid4D.init_tensor(endless, [0, 1], [0, 1], [0, 1]), "max_cells"),
            (lambda: solution.save(tmp_path / "u", endless), "max_cells"),
            (lambda: solution.history(CENTRE, endless), "max_cells"),
            (lambda: solution.heat(endless), "max_cells"),
            (lambda: TimeSeries(tmp_path / "u").add(solution, endless), "max_cells"),
            (lambda: load_solution(tmp_path / "space_p.npz"), "200 times"),
            (lambda: MeshHybrid4D.load(tmp_path / "space_p.npz"), "200 times"),
            (lambda: load_solution(tmp_path / "field_temperature.npz"), r"not the \(2, 8\)"),
        ]:
            with pytest.raises(ValueError, match=message):
                request()
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_a_constant_solution_opens_however_well_it_packs(tmp_path):
    arrays = dict(np.load(Heat().solve(grid(8, 1)).save(tmp_path / "u.npz")))
    long = {"times": np.arange(3000.0), "field_temperature": np.zeros((3000, 9**3))}
    np.savez_compressed(tmp_path / "u.npz", **arrays | long)
    assert long["field_temperature"].nbytes > 400 * (tmp_path / "u.npz").stat().st_size
    assert load_solution(tmp_path / "u.npz").times[-1] == 2999


@pytest.mark.parametrize(("kind", "other"), [(Heat, Wave), (Wave, Heat)])
def test_a_file_takes_a_subclass_of_its_problem_and_no_other_problem(kind, other, tmp_path):
    problem = type("Own", (kind,), {})(initial=2.0)
    problem.solve(MeshHybrid4D()).save(tmp_path / "own.npz")
    assert load_solution(tmp_path / "own.npz", problem).u == pytest.approx(2)
    with pytest.raises(ValueError, match=f"not a {other.__name__}"):
        load_solution(tmp_path / "own.npz", other())
