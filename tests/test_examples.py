"""Every example runs, and gives the numbers that it should."""

import runpy
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

from skfem_cubpyr import Heat

from .kit import ROOT


@pytest.fixture
def example(tmp_path, monkeypatch):
    def run(name, *arguments, accuracy=None):
        """An ``accuracy`` replaces the example's own, where a rougher one meets the same bounds."""
        if accuracy is not None:
            march = Heat.march
            monkeypatch.setattr(Heat, "march", lambda *given, **_: march(*given, accuracy=accuracy))
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        names = runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        assert plt.imread(tmp_path / f"{name}.png").std() > 0.05
        return names

    monkeypatch.chdir(tmp_path)
    yield run
    plt.close("all")


@pytest.mark.slow
def test_heat(example):
    errors = example("heat")["errors"]
    assert errors[1] == pytest.approx(np.array([[0.131, 0.319], [0.0368, 0.161]]), rel=0.01)
    assert errors[2] == pytest.approx(np.array([[0.0106, 0.0391], [0.00154, 0.0103]]), rel=0.01)


def test_quadrature(example):
    for strength, errors in example("quadrature")["polynomial_errors"].items():
        assert max(errors[: strength + 1]) < 1e-30 < 1e-9 < errors[strength + 1]


def test_heated_part(example, tmp_path):
    readings = example("heated_part")["readings"]
    assert readings[0] == pytest.approx(20)
    assert 20 < readings[-1, -1] < readings[-1, 0] < readings[:, 0].max() < 200
    assert (tmp_path / "heated_part.pvd").exists()


@pytest.mark.slow
def test_wave_equation(example):
    names = example("wave_equation")
    assert names["energy"][1] < 0.05 * names["energy"][0]
    arrivals = names["times"][names["seismogram"].argmax(axis=0)]
    assert np.polyfit(arrivals, names["offsets"], 1)[0] == pytest.approx(2000, rel=0.02)


@pytest.mark.slow
def test_laser(example):
    names = example("laser")
    assert names["readings"] == pytest.approx(names["right"], abs=0.04 * max(names["right"]))


@pytest.mark.slow
def test_melt_pool(example):
    names = example("melt_pool", accuracy=0.05)
    assert names["size"] == pytest.approx(names["MEASURED"], rel=0.15)


@pytest.mark.slow
def test_girth_weld(example):
    assert example("girth_weld")["rises"] == pytest.approx([955, 683, 293], rel=0.01)


@pytest.mark.slow
def test_optimal_control(example):
    names = example("optimal_control")
    assert names["miss"] < 0.05
    assert names["solver"].iterations <= 40


@pytest.mark.slow
def test_stokes(example):
    assert example("stokes")["outflow"] == pytest.approx(0.8, rel=0.01)


@pytest.mark.slow
def test_allen_cahn(example):
    assert example("allen_cahn")["radius"] == pytest.approx(np.sqrt(0.49 - 0.32), rel=0.03)


@pytest.mark.slow
def test_rotating_pulse(example):
    names = example("rotating_pulse")
    assert names["slab"](names["top"]) == pytest.approx(names["exact"](names["top"]), rel=0.04)


@pytest.mark.slow
def test_moving_body(example):
    assert example("moving_body")["outflow"] == pytest.approx(4 / 3 * np.tanh(4), rel=0.01)


@pytest.mark.slow
def test_soliton(example):
    names = example("soliton")
    assert names["peak"] == pytest.approx(1, abs=2e-3)
    assert names["lead"] == pytest.approx(np.log(2), abs=0.02)


@pytest.mark.slow
def test_inverse_conductivity(example):
    names = example("inverse_conductivity")
    assert names["found"] == pytest.approx(names["TRUE"], rel=1e-3)


def test_conservation(example):
    names = example("conservation")
    assert names["held"] == pytest.approx(1, rel=1e-6)
    assert abs(names["defects"]).max() < 1e-8
    assert (names["nodal"].interpolate(names["u"]) * names["nodal"].dx).sum() == pytest.approx(
        0.75, rel=0.02
    )


def test_moving_domain(example):
    assert example("moving_domain")["error"] < 0.02


@pytest.mark.slow
def test_moving_source(example):
    names = example("moving_source")
    assert names["adaptive"][-1][0] < names["uniform"][-1][0] / 3
    assert names["adaptive"][-1][1] < names["uniform"][-1][1]


def test_cluster_without_mpiexec(example, monkeypatch):
    monkeypatch.setitem(sys.modules, "petsc4py", None)
    assert example("cluster", 2)["readings"][-1] == pytest.approx(0.0562, abs=0.003)
