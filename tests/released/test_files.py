"""A file of each format version opens whole. Its folder is named for the commit that wrote it."""

import shutil

import numpy as np
import pytest
from skfem import Basis

from skfem_cubpyr import ElementHybrid4D, MeshHybrid4D, load_solution
from skfem_cubpyr.quadrature.__main__ import main as search
from skfem_cubpyr.quadrature.symmetric import from_json

from ..kit import ROOT, areas

DATA = ROOT / "tests" / "data"
NAME = 'a/b <&> "ü"'


def test_mesh_archive_version_1():
    mesh = MeshHybrid4D.load(DATA / "a9b3110" / "mesh_version1.npz")
    assert [t.shape[1] for t in mesh.cells.values()] == [16, 9, 30, 120]
    for level in (mesh, mesh.refined([30])):
        assert areas(level) == pytest.approx({"initial": 2, "final": 2, "lateral": 10, NAME: 1})
        assert level.volumes()[level.subdomains[NAME]].sum() == pytest.approx(1)
    assert level.nelements == 32


def test_mesh_archive_version_2():
    """A grid of 2⁴ cells, periodic in x and t, with one cell refined."""
    mesh = MeshHybrid4D.load(DATA / "60f3f5c" / "mesh_version2.npz")
    assert mesh.periodic_axes == (0, 3)
    assert areas(mesh)["lateral"] == pytest.approx(4)
    assert mesh.volumes()[mesh.subdomains[NAME]].sum() == pytest.approx(0.5)
    assert (mesh.p[[0, 3]] < 1).all(axis=0).sum() == Basis(mesh, ElementHybrid4D(1)).N


@pytest.mark.parametrize("slabs", ["product", "refined"])
@pytest.mark.parametrize("problem", ["heat", "wave"])
def test_solution_archive_version_1(problem, slabs):
    """All hold u = x − 2y + 3t on the unit tesseract, with κ = 4, c = 5, or speed 2 and ρ = 3."""
    solution = load_solution(DATA / "60f3f5c" / f"solution_version1_{problem}_{slabs}.npz")
    x = np.random.default_rng(0).random((4, 20))
    assert solution(x) == pytest.approx(x[0] - 2 * x[1] + 3 * x[3], abs=1e-8)
    if problem == "heat":
        assert solution.heat(1.0) == pytest.approx(5 * 2.5)
        assert solution.heat_balance().made == pytest.approx(15)
        assert solution.flux(x[:, 0]) == pytest.approx([-4, 8, 0], abs=1e-7)
    else:
        assert solution.velocity == pytest.approx(3)
        assert solution.energy(0.5) == pytest.approx(3 * (9 + 4 * 5) / 2)


def test_quadrature_table_version_1(tmp_path, capsys):
    saved = DATA / "a9b3110" / "rules_version1.json"
    (rule,) = from_json(saved.read_text(encoding="utf-8"))
    assert (rule.refdom.key, rule.degree, len(rule.W)) == ("bipentatope", 3, 8)
    assert rule.W.sum() == pytest.approx(1 / 24, rel=1e-14)
    resumed = shutil.copy(saved, tmp_path)
    arguments = ["bipentatope", "3", "--seed", "1", "--seconds", "0.1", "--output", resumed]
    assert search(arguments) == 0
    assert "nothing smaller found" in capsys.readouterr().out
