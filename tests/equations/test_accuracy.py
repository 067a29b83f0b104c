"""A march that chooses its own slabs and meshes has about the error that it was asked for."""

from dataclasses import replace
from itertools import islice, takewhile

import numpy as np
import pytest
from skfem import BilinearForm, LinearForm
from skfem.helpers import dot

import skfem_cubpyr as cp
from benchmarks.green import beam_rise
from skfem_cubpyr import GaussianBeam, Heat, Pulses, ScanPath, TemperatureDependent
from skfem_cubpyr.helpers import dt, grad_x

from .cases import bar, block, each_space

CELL = block("hexahedra", [0, 1], [0, 1], [0, 1])
STEEL = {"diffusivity": 20.0, "capacity": 4e6, "initial": 300.0}
TRACK = ScanPath([0, 4e-4], [[0, 4e-4], [0, 0], [0, 0]])


def worst(slabs, exact, x=(0.5, 0.5, 0.5), since=-np.inf):
    """The largest error at a point in the slabs that start ``since``, between their ends too."""
    slabs = [slab for slab in slabs if slab.times[0] >= since]
    times = [np.linspace(slab.times[0], slab.times[-1], 9)[1:] for slab in slabs]
    return max(
        abs(slab.history(x, t) - exact(t)).max() for slab, t in zip(slabs, times, strict=True)
    )


def ends(slabs):
    return np.array([slab.times[-1] for slab in slabs])


def plate(kind="hexahedra", top=0.0):
    return block(
        kind, 2e-4 * np.arange(-2, 5), 2e-4 * np.arange(-2, 3), top + 2e-4 * np.arange(-2, 1)
    )


def green(x, t, path=TRACK):
    """The rise in a half-space of steel under a beam of 40 W and 50 µm."""
    return beam_rise(x, t, path, 40.0, 50e-6, 20.0, 4e6)


def beam_error(slabs, path=TRACK, top=0.0):
    """At the ends of the slabs, in the beam's wake, as a share of the peak."""
    offsets = 1e-6 * np.reshape(
        np.meshgrid([-150, -60, -30, -10, 20], [-100, 0, 20, 50], [0, -20]), (3, -1)
    )
    errors = []
    for slab in slabs:
        t = slab.times[-1]
        x = path(t - 1e-12)[:, None] + offsets
        right = green(x, t, path)
        errors.append(
            abs(slab.history((x[0], x[1], x[2] + top), t) - 300 - right).max() / right.max()
        )
    return max(errors)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("accuracy", [0.05, 0.002, 2e-4])
def test_steps_meet_the_accuracy(degree, accuracy):
    """u' = 1 − u from t = 3 on, in a body that conducts far better than its wall."""
    problem = Heat(degree, 1e9, robin={"x0": (1.0, lambda x: 1.0 * (x[3] > 3))})
    slabs = list(problem.march(CELL, [0, 5, 1000], accuracy=accuracy))
    error = worst(slabs, lambda t: 1 - np.exp(-np.maximum(t - 3, 0)))
    assert error < 2 * accuracy
    assert (
        error > accuracy / 10 if degree == 1 else len(slabs) < 10 * accuracy ** (-1 / (degree + 1))
    )
    assert abs(ends(slabs) - 3).min() < 1e-9
    assert {5, 1000} <= set(ends(slabs))
    assert np.ptp(slabs[-1].times) > 100


@each_space
def test_steps_grow_quickly_after_a_switch(kind):
    """A flux on a half-space raises its wall by 2 q √(t / π κ c)."""
    space = block(kind, np.append(0, np.geomspace(1e-5, 0.05, 60)), [0, 0.01], [0, 0.01])
    problem = Heat(**STEEL, neumann={"x0": 1e5})
    slabs = list(problem.march(space, [0, 10], accuracy=0.02))

    def exact(t):
        return 300 + 2e5 * np.sqrt(t / (np.pi * 20 * 4e6))

    assert worst(slabs, exact, (0, 0, 0), since=1) < 0.02 * (exact(10) - 300)
    assert len(slabs) <= 8


NEARLY = pytest.mark.parametrize("offset", [0, 3e-16, -3e-16, 3e-9, -3e-9, -1e-6])


@NEARLY
@pytest.mark.parametrize("flux", [lambda x: 1e6 * (x[3] < 0.3), Pulses(10, 0.3, 1e6)])
def test_a_switch_at_one_of_the_users_times(flux, offset):
    """Or next to it by rounding. The wall of a half-space warms like √t."""
    space = block("hexahedra", np.append(0, np.geomspace(1e-5, 1e-2, 12)), [0, 1e-3], [0, 1e-3])
    problem = Heat(2, **STEEL, neumann={"x0": flux})
    slabs = list(problem.march(space, [0, 0.3 * (1 + offset), 0.6], accuracy=0.01))

    def exact(t):
        return 300 + 2e6 * (np.sqrt(t) - np.sqrt(np.maximum(t - 0.3, 0))) / np.sqrt(np.pi * 8e7)

    assert worst(slabs, exact, (0, 0, 0)) < 2 * 0.01 * (exact(0.3) - 300)


@pytest.fixture(scope="module", params=[40.0, lambda t: 40.0 * (t < 4e-4), Pulses(1, 4e-4, 40.0)])
def switching(request):
    """A beam that goes off at 0.4 ms, and how many slabs it takes when no time is near that."""
    path = TRACK if request.param == 40.0 else lambda t: (t, 0 * t, 0 * t)
    problem = Heat(1, **STEEL, neumann={"z1": GaussianBeam(path, request.param, 50e-6)})
    return problem, len(list(problem.march(plate(), [0, 7e-4], accuracy=0.2)))


@NEARLY
def test_a_beam_that_switches_at_one_of_the_users_times(switching, offset):
    problem, count = switching
    slabs = list(problem.march(plate(), [0, 4e-4 * (1 + offset), 7e-4], accuracy=0.2))
    assert beam_error(slabs) < 2 * 0.2
    assert len(slabs) <= (count + 1 if abs(offset) < 1e-12 else 2 * count)


@pytest.mark.parametrize("has_beam", [False, True])
def test_times_that_only_rounding_parts_count_as_one(has_beam):
    """As where a user joins the times of frames with those of a path."""
    path = ScanPath(3 + TRACK.times, TRACK.points)
    flux = GaussianBeam(path, 40.0, 50e-6) if has_beam else 1e6
    problem = Heat(1, **STEEL, neumann={"z1": flux})
    times = 3 + np.array([0, 2e-4, 4e-4])
    twins = np.union1d(times, np.nextafter(times, [4, 4, 0]))
    plain, slabs = (list(problem.march(plate(), t, accuracy=0.2)) for t in (times, twins))
    assert ends(slabs) == pytest.approx(ends(plain), abs=1e-12)
    assert slabs[-1].heat(times[-1]) == pytest.approx(plain[-1].heat(times[-1]), rel=1e-6)


def test_a_long_step_does_not_fit_the_period_of_its_data():
    problem = Heat(2, dirichlet={"rest": lambda x: np.sin(np.pi * x[3])})
    slabs = list(problem.march(CELL, [0, 16], accuracy=0.01))
    assert worst(slabs, lambda t: np.sin(np.pi * t), (0, 0, 0)) < 2 * 0.01 * 2


def test_a_start_that_does_not_fit_the_walls_is_no_collapse():
    problem = Heat(initial=1.0, dirichlet={"x0": 0.0, "x1": 0.0})
    *_, last = problem.march(bar("hexahedra", 1, 40), [0, 0.2], accuracy=0.002)
    right = 4 / np.pi * np.exp(-0.2 * np.pi**2)
    assert last([0.5, 0, 0, 0.2]) == pytest.approx(right, abs=0.002)


def test_a_quench_never_falls_below_its_bath():
    boiling = TemperatureDependent([300, 400, 600, 800, 1100], [1e3, 5e3, 2e4, 2e3, 500])
    problem = Heat(1, 400.0, 4.5e6, initial=1100.0, robin={"x0": (boiling, 300.0)})
    space = bar("hexahedra", 0.01, 2)
    assert min(slab.u.min() for slab in problem.march(space, np.linspace(0, 800, 9))) >= 300
    assert min(slab.u.min() for slab in problem.march(space, [0, 800], accuracy=0.01)) >= 300


def test_pulses_are_followed_only_while_their_ripple_matters():
    def march(period, end):
        problem = Heat(1, 1e9, source=Pulses(period, period / 10, 10.0), robin={"x0": (1.0, 0.0)})
        return list(problem.march(CELL, [0, 1, end], accuracy=0.01))

    def exact(t):
        since = t[:, None] - 0.5 * np.arange(8)
        return 10 * (np.exp(-np.maximum(since - 0.05, 0)) - np.exp(-np.maximum(since, 0))).sum(
            axis=1
        )

    slow = march(0.5, 4)
    assert worst(slow, exact) < 2 * 0.01 * 1.25
    assert abs(ends(slow)[:, None] - 0.5 * np.arange(8) - 0.05).min(axis=0).max() < 1e-12
    fast = march(1e-6, 100)
    assert worst(fast, lambda t: 1 - np.exp(-t), since=0.1) < 2 * 0.01
    assert len(fast) < 50


@pytest.mark.parametrize(("degree", "accuracy"), [(1, 0.05), (1, 0.01), (2, 0.05), (2, 0.001)])
def test_a_wave_keeps_its_phase_over_many_periods(degree, accuracy):
    problem = cp.Wave(degree, initial=lambda x: np.cos(np.pi * x[0]))
    slabs = list(problem.march(bar("hexahedra", 1, 40), [0, 10], accuracy=accuracy))
    error = worst(slabs, lambda t: np.cos(np.pi * t), (0, 0, 0)) / 2
    assert accuracy / 10 < error < 2 * accuracy


@pytest.mark.parametrize("move", [None, lambda x: x[:3] * (1 + x[3] / 20)])
def test_an_own_equation_meets_the_accuracy(move):
    logistic = LinearForm(lambda v, w: (dt(w.u) - w.u * (1 - w.u)) * v)
    problem = cp.Evolution(cp.ElementHybrid4D(1), logistic, initial=0.01)
    slabs = list(problem.march(CELL, [0, 20], accuracy=0.005, move=move))
    assert 0.0005 < worst(slabs, lambda t: 1 / (1 + 99 * np.exp(-t))) < 0.01


@pytest.mark.slow
def test_steps_that_collapse_carry_the_solution_so_far():
    blowing_up = LinearForm(lambda v, w: (dt(w.u) - w.u**2) * v)
    problem = cp.Evolution(cp.ElementHybrid4D(1), blowing_up, initial=1.0)
    with pytest.raises(cp.ConvergenceError) as caught, pytest.warns(match="Small errors grow"):
        list(problem.march(CELL, [0, 2], accuracy=0.01))
    error = caught.value
    assert error.time == pytest.approx(1, abs=0.01)
    assert error.solution([0.5, 0.5, 0.5, error.time]) > 1e4


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (Heat(), {"accuracy": 0}, "positive"),
        (Heat(), {"accuracy": 5}, "share"),
        (Heat(), {"accuracy": 1e-9}, "from 1e-08"),
        (Heat(), {"accuracy": 0.1, "tol": 0.1}, "leave refine and tol out"),
        (Heat(neumann={"z1": GaussianBeam(TRACK, 1, 1e-2)}), {"accuracy": 1e-6}, "can be reached"),
        (
            Heat(1, 1e9, source=Pulses(1e-7, 5e-8), robin={"x0": (1e8, 0)}),
            {"accuracy": 0.1},
            "ripple",
        ),
    ],
)
def test_what_cannot_be_reached_is_refused_early(problem, options, message):
    slabs = []
    with pytest.raises(ValueError, match=message):
        slabs.extend(problem.march(CELL, [0, 1], **options))
    assert len(slabs) < 30


def test_huge_slabs_of_degree_1_point_to_degree_2_once(monkeypatch):
    monkeypatch.setattr("skfem_cubpyr.marching.mesher._MANY_CELLS", 100)
    problem = Heat(neumann={"z1": GaussianBeam(TRACK, 1, 0.3, normalised=True)})
    with pytest.warns(UserWarning, match="Degree 2 would") as caught:
        list(problem.march(CELL, [0, 0.01, 0.02], accuracy=0.2))
    assert sum("Degree 2" in str(warning.message) for warning in caught) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "degree", "accuracy"),
    [("hexahedra", 1, 0.05), ("hexahedra", 2, 0.02), ("tetrahedra", 2, 0.1)],
)
def test_two_tracks_meet_the_accuracy_and_cool_on_a_coarse_mesh(kind, degree, accuracy):
    path = ScanPath.hatch((0, 4e-4), (0, 1e-4), 1e-4, 1.0, pause=1e-4)
    problem = Heat(degree, **STEEL, neumann={"z1": GaussianBeam(path, 40.0, 50e-6)})
    space = plate(kind)
    slabs = list(problem.march(space, [0, 1], accuracy=accuracy))
    early = [slab for slab in slabs if slab.times[-1] < 2e-3]
    assert accuracy / 5 < beam_error(early, path) < 2 * accuracy
    assert set(path.times[1:]) <= set(ends(slabs))
    assert len(slabs[-1].u) < 0.7 * max(len(slab.u) for slab in slabs)
    balances = [slab.heat_balance() for slab in slabs]
    arrived = sum(balance.beams["neumann['z1']"].arrived for balance in balances)
    assert arrived == pytest.approx(40 * 8e-4, rel=1e-3)
    assert slabs[-1].heat(1) - slabs[0].heat(0) == pytest.approx(arrived, rel=1e-6)


@pytest.mark.parametrize("start", [0, 100.0])
def test_pulses_cut_no_slabs_while_the_path_is_dark(start):
    """Millions of them fall before the track, or in the cooling after it."""
    path = ScanPath(start + TRACK.times, TRACK.points)
    beam = GaussianBeam(path, Pulses(2e-4, 1e-4, 40.0), 50e-6)
    marched = Heat(1, **STEEL, neumann={"z1": beam}).march(plate(), [0, 1e3], accuracy=0.2)
    slabs = list(islice(marched, 40))
    assert slabs[-1].times[-1] == 1e3
    assert slabs[-1].heat(1e3) - slabs[0].heat(0) == pytest.approx(40 * 2e-4, rel=1e-3)


JUMPS = {  # of a beam's power or place, at t = 0.2 ms
    "off": ScanPath([0, 2e-4], [[0, 2e-4], [0, 0], [0, 0]]),
    "on": ScanPath([2e-4, 6e-4], [[0, 4e-4], [0, 0], [0, 0]]),
    "aside": ScanPath(
        [0, 2e-4, 2e-4, 6e-4], [[0, 2e-4, 0, 4e-4], [0, 0, 2e-4, 2e-4], [0, 0, 0, 0]]
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "degree", "restart", "inside"),
    [(name, degree, None, False) for name in JUMPS for degree in (1, 2)]
    + [("aside", 1, 2e-4, False), ("off", 1, 2e-4, False)]
    + [("off", 1, 2.1e-4, inside) for inside in (False, True)],
)
def test_the_accuracy_holds_soon_after_a_jump(name, degree, restart, inside):
    """From when the beam could have gone an eighth of its diameter, however long the cooling.

    A restart is at the end of a slab, or ``inside`` one.
    """
    path = JUMPS[name]
    problem = Heat(degree, **STEEL, neumann={"z1": GaussianBeam(path, 40.0, 50e-6)})
    if restart:
        marched = problem.march(plate(), [0, restart + 2e-5 * inside], accuracy=0.05)
        last = next(slab for slab in marched if slab.times[-1] >= restart)
        problem = replace(problem, initial=last.at(restart))
    marched = problem.march(plate(), [restart or 0, 1e3], accuracy=0.05)
    slabs = list(takewhile(lambda slab: slab.times[0] < 3e-4, marched))
    x = 1e-6 * np.reshape(np.meshgrid(np.arange(-40, 260, 10), [0, 20, 200], [0, -10]), (3, -1))
    for t in 2e-4 + 1e-4 / 2.0 ** np.arange(4):
        slab, right = slabs[np.searchsorted(ends(slabs), t)], green(x, t, path)
        assert abs(slab.history(x, t) - 300 - right).max() < 2 * 0.05 * right.max()


@pytest.mark.slow
@pytest.mark.parametrize("accuracy", [0.05, 0.02])
@pytest.mark.parametrize("radius", [8e-5, 1.2e-4])
def test_graded_cells_do_not_undershoot_behind_the_start_of_a_track(radius, accuracy):
    path = ScanPath([0, 8e-4], [[0, 8e-4], [0, 0], [0, 0]])
    axes = (2e-4 * np.arange(*pair) for pair in [(-4, 7), (-4, 6), (-4, 1)])
    problem = Heat(2, **STEEL, neumann={"z1": GaussianBeam(path, 40.0, radius)})
    rise = next(problem.march(block("hexahedra", *axes), [0, 7e-4], accuracy=accuracy)).u - 300
    assert -rise.min() < accuracy * rise.max()


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    ("duration", "place"), [(1e-5, (0, 0)), (5e-5, (5e-5, 1.5e-4)), (3e-4, (1e-4, 1e-4))]
)
def test_a_spot_meets_the_accuracy_during_a_pulse_and_after_it(degree, duration, place):
    """Brief or long, and wherever it lies among the cells; a time of the user's cuts it."""
    path = ScanPath([0, duration], np.transpose([[*place, 0]] * 2))
    problem = Heat(degree, **STEEL, neumann={"z1": GaussianBeam(path, 40.0, 50e-6)})
    accuracy = 0.1 / degree
    slabs = list(problem.march(plate(), [0, duration / 2, 1.5e-3], accuracy=accuracy))
    around = 1e-6 * np.reshape(np.meshgrid([0, 40, 100], [0, 40], [0, -5, -40]), (3, -1))
    x = path(0)[:, None] + around
    for t in np.append([duration / 2, duration], np.geomspace(1.5 * duration, 1.5e-3, 20)):
        slab, right = slabs[np.searchsorted(ends(slabs), t)], green(x, t, path)
        assert abs(slab.history(x, t) - 300 - right).max() < 2 * accuracy * right.max()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "power"), [(TRACK, 40.0), (lambda t: (t, 0 * t, 0 * t), lambda t: 40.0 * (t < 4e-4))]
)
def test_the_end_of_a_track_cools_at_its_rate(path, power):
    """These points freeze 2 to 10 µs after the beam has gone off."""
    x = 1e-6 * np.array([[430, 433, 420, 410, 410], [0, 0, 25, 35, 39], [0] * 5])
    history = cp.ThermalHistory(x, [1700])
    problem = Heat(2, **STEEL, neumann={"z1": GaussianBeam(path, power, 50e-6)})
    for slab in problem.march(plate(), [0, 1e-3], accuracy=0.02):
        history.add(slab)
    t = 4e-4 + np.linspace(0, 1e-5, 1001)
    right = np.array([green(point[:, None], t) for point in x.T])
    rates = [np.interp(-1400, -u, -np.gradient(u, t), np.nan, np.nan) for u in right]
    assert history.cooling(1700).rate == pytest.approx(rates, rel=0.1)


def test_the_mesh_follows_a_flux_to_where_it_lands():
    problem = Heat(1, **STEEL, neumann={"z1": GaussianBeam(TRACK, 40.0, 50e-6)})
    space = plate(top=4e-4)
    assert beam_error(list(problem.march(space, [0, 4e-4], accuracy=0.05)), top=4e-4) < 0.1


def test_an_own_equation_and_a_restart_follow_a_beam_too():
    problem = cp.Evolution(
        cp.ElementHybrid4D(1),
        BilinearForm(lambda u, v, w: 4e6 * dt(u) * v + 20 * dot(grad_x(u), grad_x(v))),
        boundary={"z1": LinearForm(lambda v, w: w.beam * v)},
        parameters={"beam": GaussianBeam(TRACK, 40.0, 50e-6)},
        initial=300.0,
    )
    slabs = list(problem.march(plate(), [0, 4e-4], accuracy=0.05))
    restarted = replace(problem, initial=slabs[-1].at(4e-4))
    assert beam_error([*slabs, *restarted.march(plate(), [4e-4, 6e-4], accuracy=0.05)]) < 0.1


AWKWARD = {
    "off an edge": lambda t: (2e-4 + t, 0, 0),
    "along a wall": lambda t: (t / 2, -4e-4, 0),
    "back on itself": lambda t: (4e-4 - abs(t - 4e-4), 0, 0),
    "jumping": lambda t: (t % 4e-4, 2e-4 * (t > 4e-4), 0),
    "standing": lambda t: (0, 0, 0),
}


@pytest.mark.filterwarnings("ignore:The beam of")
@pytest.mark.parametrize("name", AWKWARD)
def test_an_awkward_path_keeps_the_heat(name):
    space = plate().with_subdomains({"a": lambda x: x[0] < 2e-4, "b": lambda x: x[0] > 2e-4})
    beam = GaussianBeam(AWKWARD[name], 40.0, 1e-4)
    problem = Heat(1, {"a": 20.0, "b": 40.0}, {"a": 4e6, "b": 2e6}, neumann={"z1": beam})
    slabs = list(problem.march(space, [0, 8e-4], accuracy=0.1))
    arrived = sum(slab.heat_balance().beams["neumann['z1']"].arrived for slab in slabs)
    share = {"off an edge": 0.75, "along a wall": 0.5}.get(name, 1)
    assert arrived == pytest.approx(share * 40 * 8e-4, rel=1e-3)
    assert slabs[-1].heat(8e-4) == pytest.approx(arrived, rel=1e-10)
    assert len(slabs) < (60 if name == "jumping" else 20)
    assert min(slab.u.min() / slab.u.max() for slab in slabs) > -0.05


LAWS = {
    "linear": {},
    "radiating": {"radiation": {"x1": (0.8, 300.0)}},
    "capacity": {"capacity": TemperatureDependent([300, 1500], [4e6, 9e6])},
    "melting": {"latent_heat": (2e9, 500.0, 520.0)},
    "fixed wall": {"dirichlet": {"x1": 300.0}, "latent_heat": (2e9, 500.0, 520.0)},
}


@pytest.mark.parametrize("refined", [False, True])
@pytest.mark.parametrize("law", LAWS)
def test_roughly_solved_slabs_keep_the_heat(law, refined):
    """A flux of 2 MW/m² enters a face of 1 cm² for 4 s."""
    space = block("hexahedra", np.linspace(0, 0.01, 7), [0, 0.01], [0, 0.01])
    problem = Heat(**STEEL | LAWS[law], neumann={"x0": 2e6}, tol=1e-2 if refined else 1e-8)
    if refined:
        slabs = list(problem.march(space, [0, 2, 4], lambda mesh: mesh.refined(np.array([0]))))
    else:
        slabs = list(problem.march(space, [0, 4], accuracy=0.2))
    left = sum(slab.heat_balance().walls.get("x1", 0) for slab in slabs)
    assert slabs[-1].heat(4) - slabs[0].heat(0) == pytest.approx(800 + left, rel=1e-9)


def islands_of_copper():
    space = block("hexahedra", *[np.linspace(0, 0.016, 17)] * 3)
    space = space.with_subdomains(
        {"copper": lambda x: (abs(x % 0.008 - 0.004) < 0.003).all(axis=0)}
        | {"air": lambda x: (abs(x % 0.008 - 0.004) > 0.003).any(axis=0)}
    )
    material = {"copper": 400.0, "air": 0.03}, {"copper": 3.4e6, "air": 4e4}
    return Heat(1, *material, dirichlet={"x0": 20.0}, initial=500.0), space


@pytest.mark.slow
def test_a_rough_step_converges_though_its_balance_is_restored():
    problem, space = islands_of_copper()
    first = next(problem.march(space, [0, 3000], accuracy=0.05, levels=1))
    balance = first.heat_balance()
    assert balance.stored == pytest.approx(balance.walls["x0"], rel=1e-6)


@pytest.mark.filterwarnings("ignore:At t = ")
def test_rough_steps_add_no_error_between_islands_of_copper():
    """The residual hardly sees how warm a whole island is."""
    problem, space = islands_of_copper()
    slabs = list(problem.march(space, [0, 3000], accuracy=0.05, levels=0))
    times = np.unique([np.linspace(*slab.times[[0, -1]], 3) for slab in slabs])
    exact = replace(problem, tol=1e-10).solve(cp.MeshHybrid4D.init_extruded(space, times))
    gap = slabs[-1].history(space.p, 3000) - exact.history(space.p, 3000)
    assert abs(gap).max() < 0.03 * 0.05 * 480  # the solver's share of the accuracy
