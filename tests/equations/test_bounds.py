"""A temperature lies within the bounds that its data imply, and no heat is lost to them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import erf
from skfem import MeshHex

import skfem_cubpyr as cp
from skfem_cubpyr import GaussianBeam, Heat, MeshHybrid4D, Pulses, TemperatureDependent

from .cases import block, each_space

STEEL = {"diffusivity": 20.0, "capacity": 4e6}


def readings(slabs, size):
    """All that a user can read of some slabs, on a part that fills the box up to ``size``."""
    random = np.random.default_rng(0)
    places = random.random((3, 60)) * np.array(size)[:, None]
    history, found = cp.ThermalHistory(places), []
    for slab in slabs:
        history.add(slab)
        t = np.interp([0, 0.01, 0.3, 0.8, 1], [0, 1], slab.times[[0, -1]])
        found += [slab.u, slab.history(places, t, outside=np.nan)]
        inside = places[:, np.isfinite(found[-1][-1])]
        found += [slab.at(t[-1])(inside), slab(np.vstack([inside, np.full(inside.shape[1], t[3])]))]
    return np.concatenate([*map(np.ravel, found), history.peak])


@each_space
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_body_that_only_cools_has_no_peak_above_its_start(kind, degree):
    problem = Heat(degree, **STEEL, initial=1500.0, dirichlet={"z0": 300.0})
    space = block(kind, [0, 0.01], [0, 0.01], np.linspace(0, 0.1, 11))
    slabs = list(problem.march(space, np.append(0, np.geomspace(0.01, 100, 13))))
    values = readings(slabs, [0.01, 0.01, 0.1])
    assert (values.min(), values.max()) == (300, 1500)
    # What was cut off early has not changed the answer.
    depth = np.array([0.01, 0.03])
    exact = 300 + 1200 * erf(depth / np.sqrt(4 * 5e-6 * 100))
    found = slabs[-1].history([[0.005] * 2, [0.005] * 2, depth], 100)
    assert found == pytest.approx(exact, abs=1200 * (0.02 if degree == 1 else 0.003))


def test_deposited_material_is_no_hotter_than_it_arrives():
    space = block("hexahedra", np.linspace(0, 4e-3, 5), [0, 1e-3], np.linspace(0, 3e-3, 4))
    born = lambda x: np.where(x[2] < 2e-3, -np.inf, x[0] / 0.01)  # noqa: E731
    problem = Heat(2, **STEEL, initial=300.0, deposition=(born, 1800.0))
    slabs = list(problem.march(space, [0, 0.5, 1]))
    assert np.nanmax(readings(slabs, [4e-3, 1e-3, 3e-3])) == 1800
    assert slabs[-1].heat(1) == pytest.approx(4e6 * (8e-9 * 300 + 4e-9 * 1800), rel=1e-9)


def test_a_body_that_is_only_heated_never_falls_below_its_start():
    beam = GaussianBeam(lambda t: (0, 0, 0), 20.0, 5e-5)
    jump = TemperatureDependent([1500, 1700], [1, 20])
    problem = Heat(2, jump, 4e6, initial=300.0, neumann={"z0": beam})
    space = block("hexahedra", *[np.linspace(0, 2e-4, 4)] * 3)
    slabs = list(problem.march(space, np.linspace(0, 2e-4, 5)))
    assert readings(slabs, [2e-4] * 3).min() == 300
    assert slabs[-1].heat(2e-4) - slabs[0].heat(0) == pytest.approx(5 * 2e-4, rel=1e-4)


def test_a_restart_takes_its_bounds_from_its_own_start(tmp_path):
    space = block("hexahedra", [0, 0.01], [0, 0.01], np.linspace(0, 0.1, 6))
    heating = Heat(2, **STEEL, initial=300.0, robin={"lateral": (50.0, 1500.0)})
    *_, hot = heating.march(space, [0, 50])
    loaded = cp.load_solution(hot.save(tmp_path / "hot.npz"))
    quench = Heat(2, **STEEL, initial=loaded.at(50), dirichlet={"z0": 300.0})
    peak = readings(quench.march(space, [0, 0.01, 0.1]), [0.01, 0.01, 0.1]).max()
    assert 500 < peak < 1.001 * hot.u.max() < 1000


def test_a_saved_solution_keeps_its_bounds(tmp_path):
    space = block("hexahedra", [0, 0.01], [0, 0.01], np.linspace(0, 0.1, 6))
    (slab,) = Heat(2, **STEEL, initial=1500.0, dirichlet={"z0": 300.0}).march(space, [0, 0.1])
    loaded = cp.load_solution(slab.save(tmp_path / "quench.npz"))
    assert readings([loaded], [0.01, 0.01, 0.1]).max() == 1500
    assert loaded.to_pyvista(0.05)["temperature"].max() == 1500
    assert loaded.pool(0.1, 1500.5, (1, 0, 0)).volume == 0


@pytest.mark.parametrize("degree", [2, 3])
def test_a_smooth_peak_between_the_nodes_is_not_cut_off(degree):
    """Neither that of the start, nor that of a wall between two stages."""
    space = block("hexahedra", np.linspace(0, 1, 4), [0, 1], [0, 1])
    (slab,) = Heat(degree, initial=lambda x: 1 - (x[0] - 0.41) ** 2).march(space, [0, 1e-9])
    assert slab.history([0.41, 0, 0], 1e-9) == pytest.approx(1, abs=1e-7)
    wall = {"x0": lambda x: 1 - (x[3] - 0.41) ** 2}
    (slab,) = Heat(degree, initial=1 - 0.41**2, dirichlet=wall).march(space, [0, 1])
    assert slab.history([0, 0.5, 0.5], 0.41) == pytest.approx(1, abs=1e-7)


def test_a_reaction_lifts_a_bound_only_if_it_acts_there():
    space = block("hexahedra", [0, 0.01], [0, 0.01], np.linspace(0, 0.1, 6))
    quench = Heat(2, **STEEL, initial=1500.0, dirichlet={"z0": 300.0})
    sink = replace(quench, source=TemperatureDependent(lambda u: 1e3 * (300 - u)))
    assert readings(sink.march(space, [0, 1]), [0.01, 0.01, 0.1]).max() == 1500
    (slab,) = replace(quench, source=TemperatureDependent(lambda u: 4e6 + 0 * u)).march(
        space, [0, 1]
    )
    assert slab.history([0, 0, 0.1], 1) == pytest.approx(1501, abs=0.2)


@pytest.mark.parametrize("refined", [False, True])
def test_a_periodic_state_lies_within_its_surroundings(refined):
    space = block("hexahedra", [0, 0.01], [0, 0.01], np.linspace(0, 0.03, 4))
    mesh = MeshHybrid4D.init_extruded(space, np.linspace(0, 0.1, 5)).with_periodic([3])
    walls = {"z0": lambda x: 300 + 700.0 * (x[3] < 0.05), "z1": 1000.0}
    solution = Heat(2, **STEEL, dirichlet=walls).solve(mesh.refined([2]) if refined else mesh)
    values = readings([solution], [0.01, 0.01, 0.03])
    assert (values.min(), values.max()) == (300, 1000)


def random_case(random):
    """A problem on a coarse block of 1 cm, and its bounds."""
    axes = [np.sort([0, 0.01, *random.uniform(0.002, 0.008, random.integers(3))]) for _ in range(3)]
    space = block(random.choice(["hexahedra", "tetrahedra"]), *axes)
    split = axes[0][1] if len(axes[0]) > 2 else 1
    space = space.with_subdomains({"left": lambda x: x[0] < split})
    start, other, wall, ambient, arriving = temperatures = random.uniform(300, 1800, 5)
    table = TemperatureDependent([600, 700, 1500], 10 ** random.uniform(0, 2, 3))
    given = {
        "degree": int(random.integers(1, 4)),
        "diffusivity": {"left": table if random.random() < 0.4 else 0.3, "rest": 400.0},
        "capacity": TemperatureDependent([300, 1800], [3e6, 6e6]) if random.random() < 0.3 else 4e6,
        "initial": lambda x: np.where(x[1] < 0.004, start, other),
    }
    options = [
        {"dirichlet": {"x0": wall}},
        {"robin": {"y1": (10 ** random.uniform(2, 6), ambient)}},
        {"radiation": {"z0": (0.8, ambient)}},
        {"latent_heat": (1e9, 1000.0, 1050.0)},
        {"deposition": (lambda x: np.where(x[2] < 0.006, -np.inf, 10 * x[0]), arriving)},
        {"contact": {("left", "rest"): 1e3}} if split < 1 else {},
        {"neumann": {"z1": Pulses(0.03, 0.01, random.choice([-1e5, 1e6]))}},
    ]
    used = random.random(len(options)) < 0.45
    for option in (option for option, is_used in zip(options, used, strict=True) if is_used):
        given |= option
    occur = temperatures[[True, True, used[0], used[1] or used[2], used[4]]]
    flux = given["neumann"]["z1"].height if used[-1] else 0
    return (
        Heat(**given),
        space,
        -np.inf if flux < 0 else occur.min(),
        np.inf if flux > 0 else occur.max(),
    )


@pytest.mark.parametrize("seed", range(30))
def test_random_parts_stay_within_their_data_and_keep_their_heat(seed):
    random = np.random.default_rng(seed)
    problem, space, low, high = random_case(random)
    times = np.append(0, np.cumsum(10 ** random.uniform(-4, 1, 3)))
    is_refined = problem.degree < 3 and isinstance(space, MeshHex) and random.random() < 0.3
    slabs = list(
        problem.march(space, times, (lambda mesh: mesh.refined([0])) if is_refined else None)
    )
    values = readings(slabs, [0.01] * 3)
    assert low <= np.nanmin(values) <= np.nanmax(values) <= high
    heat = slabs[0].heat(0)
    for slab in slabs:
        balance = slab.heat_balance()
        assert abs(balance.defect) < 1e-8 * heat
        heat += balance.stored
        assert slab.heat(slab.times[-1]) == pytest.approx(heat, rel=1e-8)


def among_pulses(t, when):
    return (t % 0.1 < 0.02) + 1e3 * (abs(t - when) < 1e-3)


def in_a_long_table(t, when):
    knots = np.linspace(0, 1, 501)
    return np.interp(t, knots, np.arange(501) % 2 + 1e3 * np.isclose(knots, when))


def without_a_formula(t, when):
    return among_pulses(np.array(t, dtype=float), when)


def smoothly(t, when):
    return t + 1e3 * np.exp(-(((t - when) / 1e-3) ** 2))


@pytest.mark.parametrize("clock", [among_pulses, in_a_long_table, without_a_formula, smoothly])
@pytest.mark.parametrize("slope, offset", [(0, 0), (1, 0), (1, 1)], ids=["even", "product", "sum"])
def test_a_brief_peak_of_the_surroundings_counts_however_late_it_comes(clock, slope, offset):
    """The part stays uniform, and follows the wall's mean with a time constant of 1."""

    def ambient(x):
        return clock(x[3], 0.93) * (1 + slope * x[1]) + offset

    problem = Heat(2, capacity=1e-3, robin={"left": (1e-3, ambient)})
    *_, slab = problem.march(MeshHex().refined(1).with_defaults(), [0, 1])
    t = (np.arange(100_000) + 0.5) / 100_000
    right = np.mean(np.exp(t - 1) * ambient([0, 0.5, 0, t]))
    assert slab([0.5, 0.5, 0.5, 1]) == pytest.approx(right, rel=0.01)
