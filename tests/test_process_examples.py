"""The examples of welding and deposition give the numbers of independent solutions."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq
from skfem import MeshHex

from benchmarks.hatch import POOL, exact, exact_cooling

from .test_examples import example  # noqa: F401

pytestmark = pytest.mark.slow


def test_the_hatch(example):  # noqa: F811
    names = example("hatch", accuracy=0.02)
    assert names["pool"][:3] == pytest.approx(POOL, rel=0.02)
    history = names["history"]
    x = history.points.reshape(3, -1)[:, ::103]
    peaks = [exact(point[:, None], np.linspace(0, 4e-3, 801)).max() for point in x.T]
    assert np.quantile(abs(history.peak.ravel()[::103] - peaks), 0.9) < 0.01 * max(peaks)
    assert np.nanmin(names["freezing"].rate) > 0
    errors = names["freezing"].rate.ravel()[::103] / exact_cooling(x)[0] - 1
    assert np.nanmedian(abs(errors)) < 0.05


def test_the_wall(example):  # noqa: F811
    """The readings and the heat are those of finite volumes."""
    names = example("wall")
    z = [-4, -3, -2, *np.arange(-1, 4.1, 0.5)]
    axes = np.arange(21), [-5, -3, -2, -1, -0.5, 0, 0.5, 1, 2, 3, 5], z
    box = MeshHex.init_tensor(*(1e-3 * np.array(axis) for axis in axes))
    finer = box.remove_elements(box.elements_satisfying(lambda x: (x[2] > 0) & (abs(x[1]) > 1e-3)))
    *_, linear = replace(names["problem"], degree=1).march(finer, np.linspace(0, 11.9, 120))
    for slab in (names["slab"], linear):
        assert slab.history(names["sensors"], 11.9) == pytest.approx([542, 592, 659], abs=10)
        assert slab.heat(11.9) == pytest.approx(2307.5, rel=1e-3)
    assert names["deposited"] == pytest.approx(4.5e6 * 160e-9 * 1800)


def test_the_powder_bed(example, tmp_path):  # noqa: F811
    """The plate has half of each track's heat, and the second track has remelted the first."""
    names = example("powder_bed")
    assert names["absorbed"] == pytest.approx(0.4 * 220 * 0.6e-3, rel=1e-3)
    assert names["section"][:, 0].min() == 1
    assert names["section"][:, -1].max() == 0
    events = np.genfromtxt(tmp_path / "powder_bed.csv", delimiter=",", names=True)
    is_there = np.hypot(events["x"] - 360e-6, np.hypot(events["y"], events["z"] - 30e-6)) < 1e-9
    assert events["tm"][is_there] == pytest.approx([0.3e-3, 10.3e-3], abs=0.1e-3)


def test_the_quench(example):  # noqa: F811
    """Far from the rib, the face has Eα / (1 − ν) more stress than the core for each kelvin."""
    names = example("quench_stress")
    times, stresses = np.array(names["times"]), names["stresses"]
    biot, ends = 1500 * 0.01 / 30, np.pi * np.arange(20)
    z = np.array([brentq(lambda z: z * np.tan(z) - biot, end, end + 1.5) for end in ends])
    amplitudes = 440 * 4 * np.sin(z) / (2 * z + np.sin(2 * z)) * (1 - np.cos(z))
    cooler = np.exp(-np.outer(times, z**2) * 30 / 4.5e6 / 0.01**2) @ amplitudes
    more = stresses[:, names["face"]] - stresses[:, names["core"]]
    early = times <= 6  # before the rib and the edges are felt
    assert more[early] == pytest.approx(200e3 * 13e-6 / 0.7 * cooler[early], rel=0.03)
