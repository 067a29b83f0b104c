import os

import pytest

from skfem_cubpyr.meshing import extrusion

os.environ.setdefault("MPLBACKEND", "Agg")
collect_ignore = ["linalg/on_ranks.py"]


@pytest.fixture
def no_4d_cells(monkeypatch):
    sweep = extrusion._sweep

    def only_of_one_cell(solid, times):
        assert solid.ncells == 1, "4D cells were built"
        return sweep(solid, times)

    monkeypatch.setattr(extrusion, "_sweep", only_of_one_cell)
