"""Windows neither deletes nor replaces a file that a viewer holds open."""

import os
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from skfem import MeshHex

import skfem_cubpyr as cp
from skfem_cubpyr.io.index import read_index


@pytest.fixture
def hold_open(monkeypatch):
    """On other systems, this refuses what Windows would."""
    held = set()

    def refusing(function, position):
        def guarded(*paths, **options):
            if Path(paths[position]) in held:
                raise PermissionError(13, "Access is denied", str(paths[position]))
            return function(*paths, **options)

        return guarded

    if sys.platform != "win32":
        monkeypatch.setattr(os, "unlink", refusing(os.unlink, 0))
        monkeypatch.setattr(os, "replace", refusing(os.replace, 1))
    with ExitStack() as stack:
        yield lambda file: (held.add(file), stack.enter_context(file.open("rb")))


def solved(end):
    return cp.Heat(source=1.0).solve(cp.MeshHybrid4D.init_extruded(MeshHex(), [0, end]))


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.mark.parametrize("write", [cp.Solution.save, lambda s, path: cp.TimeSeries(path).add(s)])
@pytest.mark.parametrize("name", ["u.pvd", "u.xdmf"])
def test_a_series_is_replaced_while_its_old_data_are_open(name, write, tmp_path, hold_open):
    pytest.importorskip("h5py")
    index = solved(1).save(tmp_path / name)
    shown = read_index(index)[0].files[0]
    hold_open(shown)
    write(solved(2), index)
    frames = read_index(index)
    assert [frame.time for frame in frames] == [0, 2]
    assert set(contents(tmp_path)) == {index, shown}.union(*(frame.files for frame in frames))


def save_history(solution, path):
    history = cp.ThermalHistory(np.full((3, 1), 0.5))
    history.add(solution)
    history.save(path)


@pytest.mark.parametrize(
    ("name", "write"),
    [("u.pvd", cp.Solution.save), ("u.npz", cp.Solution.save), ("peaks.csv", save_history)],
)
def test_a_file_that_is_open_itself_stays_and_is_named(name, write, tmp_path, hold_open):
    write(solved(1), tmp_path / name)
    before = contents(tmp_path)
    hold_open(tmp_path / name)
    with pytest.raises(PermissionError, match=f"{name}.*holds it open"):
        write(solved(2), tmp_path / name)
    assert contents(tmp_path) == before
