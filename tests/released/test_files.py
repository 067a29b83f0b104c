"""A file of each format version opens whole. Its folder is named for the commit that wrote it."""

import shutil

import pytest

from skfem_cubpyr import MeshHybrid4D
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


def test_quadrature_table_version_1(tmp_path, capsys):
    saved = DATA / "a9b3110" / "rules_version1.json"
    (rule,) = from_json(saved.read_text(encoding="utf-8"))
    assert (rule.refdom.key, rule.degree, len(rule.W)) == ("bipentatope", 3, 8)
    assert rule.W.sum() == pytest.approx(1 / 24, rel=1e-14)
    resumed = shutil.copy(saved, tmp_path)
    arguments = ["bipentatope", "3", "--seed", "1", "--seconds", "0.1", "--output", resumed]
    assert search(arguments) == 0
    assert "nothing smaller found" in capsys.readouterr().out
