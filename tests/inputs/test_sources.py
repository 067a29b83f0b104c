"""Beams and pulses put in the heat that they are given, or say that they have not."""

import pickle
import warnings

import numpy as np
import pytest
from scipy.special import ndtr
from skfem import BilinearForm, LinearForm, MeshHex
from skfem.helpers import dot

import skfem_cubpyr as cp
from skfem_cubpyr import GaussianBeam, GoldakSource, Heat, MeshHybrid4D, Pulses, ScanPath
from skfem_cubpyr.helpers import dt, grad_x

from ..equations.cases import block
from ..kit import four_types, grid

UNIT = np.linspace(0, 1, 3)


def cube(kind="hexahedra", times=(0, 1)):
    return MeshHybrid4D.init_extruded(block(kind, UNIT, UNIT, UNIT), times)


def stored(mesh, **data):
    return Heat(**data).solve(mesh).heat_balance().stored


def still(*point):
    return lambda t: point


def time_on(train, start, end):
    """Pulse by pulse."""
    rises = np.arange(train.start, end, train.period)
    return (np.clip(rises + train.duration, start, end) - np.clip(rises, start, end)).sum()


def random_case(rng):
    """A problem on the unit cube, a mesh, and the heat that enters by Gauss's error function."""
    count = rng.integers(2, 7)
    times = np.sort(rng.uniform(-0.1, 1.1, count))
    times[1:] = np.where(rng.random(count - 1) < 0.2, times[:-1], times[1:])
    factors = rng.choice([0, 0.5, 1, 1], count - 1)
    radius = 10 ** rng.uniform(-1.7, -1.2)
    # An upright beam may run off the edges; a tilted one stays on the top.
    tilted = rng.random() < 0.6
    margin = 0.3 if tilted else -0.05
    points = np.vstack([rng.uniform(margin, 1 - margin, (2, count)), np.ones(count)])
    tilt, spin = rng.uniform(0, 0.8), rng.choice([0, 3])
    aim = lambda t: (tilt * np.cos(spin * t + 1), tilt * np.sin(spin * t + 1), -1)  # noqa: E731
    direction = (aim if spin else aim(0)) if tilted else (0, 0, -1)
    period = 10 ** rng.uniform(-4, 0)
    train = Pulses(period, period * 10 ** rng.uniform(-2, 0), 7.0, rng.uniform(-0.1, 0.3))
    if rng.random() < 0.2:
        train = Pulses(9, 9, 7.0, -1)
    path = ScanPath(times, points, factors)
    kind = rng.choice(["flux", "flux", "source", "goldak" if tilted else "source"])
    if kind != "flux":
        radius *= 2  # a volume takes far more points than a wall
    if kind == "flux":
        data = {"neumann": {"rest": GaussianBeam(path, train, radius, None, direction)}}
    elif kind == "source":
        data = {"source": GaussianBeam(path, train, radius, radius / 2, direction)}
    else:
        data = {
            "source": GoldakSource(path, train, radius, radius, 1.5 * radius, radius, direction)
        }
    mesh = cube(rng.choice(["hexahedra", "tetrahedra"]), np.linspace(0, 1, rng.integers(2, 5)))
    if rng.random() < 0.4:
        mesh = mesh.refined_near(path, radius, 1)
    rises = np.arange(train.start, 1, train.period)
    edges = np.concatenate([np.linspace(0, 1, 20001), times, rises, rises + train.duration])
    edges = np.unique(np.clip(edges, 0, 1))
    t = (edges[1:] + edges[:-1]) / 2
    on = (t > train.start) & ((t - train.start) % train.period < train.duration)
    given = 7.0 * on * np.pad(factors, 1)[np.searchsorted(times, t)] * np.diff(edges)
    centre = np.array([np.interp(t, times, row) for row in points[:2]])
    inside = (ndtr((1 - centre) / (radius / 2)) - ndtr(-centre / (radius / 2))).prod(axis=0)
    return Heat(**data), mesh, given.sum(), given @ inside


# Seed 10 leaves hundreds of separate spots in one slab, which is past the limit of the next test.
@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(1, 10), *range(11, 15)])
def test_random_beams_deliver_their_heat(seed):
    problem, mesh, given, arrived = random_case(np.random.default_rng(seed))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        balance = problem.solve(mesh).heat_balance()
    said = " ".join(str(warning.message) for warning in caught)
    (beam,) = balance.beams.values()
    assert beam.given == pytest.approx(given, rel=1e-8)
    assert beam.arrived == pytest.approx(balance.stored, rel=1e-6, abs=1e-12)
    assert "integrated" not in said
    assert balance.stored == pytest.approx(arrived, abs=1e-3 * given)
    assert ("no symmetry" in said) == (arrived < 0.99 * given)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [GaussianBeam, GoldakSource, cp.ShapedBeam])
def test_a_step_may_hold_more_tracks_than_one_budget_is_enough_for(kind, monkeypatch):
    monkeypatch.setattr("skfem_cubpyr.geometry.resolving.BUDGET", 1 << 22)
    monkeypatch.setattr("skfem_cubpyr.inputs.lighting._BATCH_WAY", 10.0)
    path = ScanPath.hatch((0.4, 0.6), (0.4, 0.6), 0.2 / 11, speed=2.4, z=1)
    sizes = (0.1, 0.2, 0.1) if kind is GoldakSource else (0.1,)
    assert stored(cube(), source=kind(path, 2.0, *sizes, depth=0.1)) == pytest.approx(2, rel=1e-3)


@pytest.mark.filterwarnings("ignore:The beam of")
def test_a_longer_track_than_the_budget_allows_asks_for_shorter_steps(monkeypatch):
    monkeypatch.setattr("skfem_cubpyr.geometry.resolving.BUDGET", 1 << 16)
    beam = GaussianBeam(lambda t: (0.1 + 0.8 * t, 0.4, 1), 1.0, 0.005)
    with pytest.raises(cp.ConvergenceError, match=r"could not be integrated.*shorten the steps"):
        stored(cube(), neumann={"z1": beam})


@pytest.mark.parametrize("mesh", [grid(1, 3), four_types()], ids=["product", "hybrid"])
@pytest.mark.parametrize("period", [0.7, 0.11, 3e-3, 1.3e-4, 1e-6])
def test_pulses_are_integrated_exactly(mesh, period):
    train = Pulses(period, period / 50, 3.0, start=0.05)
    volume, seconds = mesh.volumes().sum(), time_on(train, 0, 1)
    assert stored(mesh, source=train) == pytest.approx(3 * volume * seconds, rel=1e-7)
    shaped = Pulses(period, period / 50, lambda x: x[1], start=0.05)
    assert stored(mesh, source=[shaped, 1.0]) == pytest.approx(volume * (seconds / 2 + 1), rel=1e-7)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("height", [3.0, -3.0])
def test_pulses_explain_a_rise_or_a_fall(height):
    assert stored(grid(1, 2), source=Pulses(0.1, 0.01, height)) == pytest.approx(height / 10)


@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize(
    ("period", "duty"), [(0.01, 0.1), (20 / 8192, 0.3), (0.5, 1e-3), (7, 1e-4)]
)
def test_a_plain_train_is_searched_until_it_settles(period, duty, varies):
    if varies and duty < 1e-3:
        duty = 1e-3

    def source(x):
        return (x[3] % period < duty * period) * (2 * x[0] if varies else 1.0)

    right = time_on(Pulses(period, duty * period), 0, 20)
    assert stored(grid(1, end=20), source=source) == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize(("count", "duty"), [(10, 0.01), (100, 0.1), (100, 0.01)])
def test_a_beam_whose_power_is_a_plain_train(count, duty):
    beam = GaussianBeam(still(3, 3, 0), lambda t: (count * t % 1 < duty) / duty, 0.6)
    mesh = MeshHybrid4D.init_tensor([0, 6], [0, 6], [0, 1], [0, 1])
    assert stored(mesh, neumann={"rest": beam}) == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("place", [lambda x: 1.0, lambda x: x[0]], ids=["time", "space-time"])
def test_a_train_that_does_not_settle_points_to_pulses(place):
    with pytest.raises(cp.ConvergenceError, match="Pulses"):
        stored(grid(1), source=lambda x: (x[3] % 1.1e-7 < 1e-8) * place(x))


def pipe(axis):
    """Of the radii 0.8 and 1 and the length 2, along x or z."""
    space = MeshHex.init_tensor([0.8, 1], np.linspace(0, 2 * np.pi, 25), np.linspace(-1, 1, 3))
    r, angle, s = space.p
    p = np.round(np.roll([r * np.cos(angle), r * np.sin(angle), s], axis + 1, axis=0), 12)
    return MeshHybrid4D.init_extruded(MeshHex(p, space.t), [0, 1], merge=True)


@pytest.mark.parametrize("levels", [0, 1])
@pytest.mark.parametrize("z", [1.0, 0.8, -1.3])
def test_only_the_wall_nearest_the_path_is_lit(z, levels):
    beam = GaussianBeam(lambda t: (0.3 * t, 0, z), 100.0, 0.1)
    mesh = pipe(0).refined_near(beam.path, 0.35, levels)
    solution = Heat(diffusivity=1e-3, neumann={"rest": beam}).solve(mesh)
    assert solution.heat_balance().stored == pytest.approx(100, rel=1e-3)
    walls = np.array([1, 0.8, -0.8, -1])
    readings = solution.history([0.15 + 0 * walls, 0 * walls, walls], 1.0)
    assert readings.argmax() == abs(walls - z).argmin()


def test_a_path_halfway_between_two_walls_lights_the_first():
    solution = Heat(neumann={"rest": GaussianBeam(still(0.5, 0.5, 0.5), 1, 0.1)}).solve(cube())
    assert solution.heat_balance().stored == pytest.approx(1, rel=1e-3)
    assert solution([0.5, 0.5, 1, 1]) > solution([0.5, 0.5, 0, 1])


@pytest.mark.slow
@pytest.mark.parametrize("levels", [0, 1])
def test_a_torch_turns_round_a_pipe_within_one_step(levels):
    def path(t):
        return np.cos(6 * t), np.sin(6 * t), 0

    torch = GaussianBeam(path, 100.0, 0.15, direction=lambda t: (-np.cos(6 * t), -np.sin(6 * t), 0))
    mesh = pipe(2).refined_near(path, 0.1, levels)
    assert stored(mesh, neumann={"rest": torch}) == pytest.approx(100, rel=1e-3)


def test_a_beam_along_the_wall_gets_a_warning():
    beam = GaussianBeam(lambda t: (np.cos(t), np.sin(t), 0), 100.0, 0.3)
    with pytest.warns(UserWarning, match="no symmetry explains.*direction"):
        stored(pipe(2), neumann={"rest": beam})


@pytest.mark.parametrize(("point", "share"), [((0.5, 0, 1), 0.5), ((0, 0, 1), 0.25)])
def test_a_symmetry_gives_no_warning(point, share):
    beam = GaussianBeam(still(*point), 8.0, 0.1)
    given, arrived = Heat(neumann={"z1": beam}).solve(cube()).heat_balance().beams["neumann['z1']"]
    assert (given, arrived) == pytest.approx((8, 8 * share), rel=1e-3)


def test_a_half_that_is_no_symmetry_gives_a_warning():
    beam = GaussianBeam(lambda t: (0.5 + t, 0.5, 1), 1.0, 0.05)
    with pytest.warns(UserWarning, match="only 50.0%"):
        stored(cube(times=np.linspace(0, 1, 5)), neumann={"z1": beam})


def test_one_beam_on_two_walls_counts_once():
    beam = GaussianBeam(still(1, 0.5, 1), 1.0, 0.1, direction=(-1, 0, -1))
    balance = Heat(neumann={"z1": beam, "x1": beam}).solve(cube()).heat_balance()
    assert list(balance.beams.values()) == [pytest.approx((1, 1), rel=1e-3)]
    assert balance.walls == pytest.approx({"z1": 0.5, "x1": 0.5}, rel=1e-3)


@pytest.mark.parametrize("depth", [None, 0.05])
@pytest.mark.parametrize("path", [lambda t: (0.7 + 3 * t, 0.05, 1), lambda t: (2 * t % 1, 1, 1)])
def test_a_beam_crosses_a_periodic_seam(path, depth):
    beam = GaussianBeam(path, 1.6, 0.2, depth)
    data = {"source": beam} if depth else {"neumann": {"rest": beam}}
    assert stored(cube().with_periodic([0, 1]), **data) == pytest.approx(1.6, rel=1e-3)


def t_joint():
    space = block(
        "hexahedra",
        np.linspace(0, 0.06, 5),
        np.linspace(-0.02, 0.02, 9),
        np.linspace(-0.01, 0.02, 7),
    )
    space = space.remove_elements(lambda x: (x[2] > 0) & ((x[1] > 0) | (x[1] < -0.01)))
    return MeshHybrid4D.init_extruded(MeshHex(space.p, space.t), [0, 1, 2])


def test_normalised_gives_the_exact_power_in_the_corner_of_a_t_joint():
    def torch(**options):
        return GoldakSource(
            path, Pulses(0.7, 0.5, 2e3), 3e-3, 6e-3, 3e-3, 3e-3, (0, -1, -1), **options
        )

    path = ScanPath([0, 2], [[0.03, 0.06], [0, 0], [0, 0]])
    mesh = t_joint()
    with pytest.warns(UserWarning, match=r"has put 14\d\.\d%.*normalised=True"):
        stored(mesh, source=torch())
    heat = Heat(source=torch(normalised=True), tol=1e-10).solve(mesh).heat([1, 2])
    assert heat == pytest.approx([2e3 * 0.8, 2e3 * 1.5], rel=1e-8)


def goldak_by_green(x, t, speed, power, front, rear, width, depth, kappa, capacity):
    """In a half-space, for a torch that has gone along x from the origin."""
    s = (np.arange(4000)[:, None] + 0.5) / 4000 * np.sqrt(t)
    spread = 2 * kappa / capacity * s**2
    ahead = x[0] - speed * (t - s**2)

    def normal(offset, axis):
        variance = axis**2 / 6 + spread
        return np.exp(-(offset**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)

    def half(offset, axis):
        cut = ndtr(offset * np.sqrt(axis**2 / 6 / (spread * (axis**2 / 6 + spread))))
        return 2 * axis / (front + rear) * normal(offset, axis) * cut

    kernel = (
        (half(ahead, front) + half(-ahead, rear)) * normal(x[1], width) * 2 * normal(x[2], depth)
    )
    return power / capacity * (kernel * 2 * s).mean(axis=0) * np.sqrt(t)


@pytest.mark.slow
def test_a_goldak_weld_agrees_with_greens_function():
    """Along y, so that the ellipsoid has to turn, on half of a plate."""
    shape = 3e-3, 8e-3, 4e-3, 3e-3
    across = 1e-3 * np.array([0, 1, 2, 3, 4.5, 6.5, 10, 15, 25])
    along = 1e-3 * np.concatenate([[-30, -20, -13], np.arange(-9, 21, 1.5), [23, 30]])
    path = ScanPath([0, 3], [[0, 0], [0, 0.015], [0, 0]])
    problem = Heat(2, 30.0, 4.5e6, source=GoldakSource(path, 2e3, *shape))
    *_, last = problem.march(
        block("hexahedra", across, along, -across[::-1]), np.linspace(0, 3, 13)
    )
    x = 1e-3 * np.reshape(np.meshgrid([5, 10, 14, 17], [0, 2, 5], [0, -2]), (3, -1))
    right = goldak_by_green(x, 3, 5e-3, 2e3, *shape, 30.0, 4.5e6)
    assert last.history(x[[1, 0, 2]], 3.0) == pytest.approx(right, abs=3e-3 * right.max())


def test_a_torch_that_stands_keeps_its_heading():
    path = ScanPath([0, 1, 2], [[0, 0, 0], [0, -5, -5], [0, 0, 0]])
    for way in (path, lambda t: (0, -5 * t, 0)):
        torch = GoldakSource(way, 1.0, front=1, rear=2, width=3, depth=4)
        t = 1.5 if way is path else 1.0
        rim = np.array([[0, 0, 3, 0], [-6, -3, -5, -5], [0, 0, 0, 4], [t] * 4])
        peak = 6 * np.sqrt(3) / (np.pi**1.5 * 1.5 * 3 * 4)
        assert torch(rim) == pytest.approx(peak * np.exp(-3))


@pytest.mark.parametrize("levels", [0, 1])
def test_evolution_takes_beams_and_pulses_as_heat_does(levels):
    path = ScanPath([0, 0.4, 0.4, 1], [[0.3, 0.6, 0.4, 0.7], [0.4, 0.4, 0.6, 0.6], [1] * 4])
    fluxes = [GaussianBeam(path, Pulses(1e-5, 1e-6, 10), 0.05, direction=(1, 0, -2)), 0.1]
    torch = GoldakSource(path, 2.0, 0.05, 0.1, 0.05, 0.05, (0, 1, -1), normalised=True)
    train = Pulses(1e-6, 1e-8, 100)
    mesh = cube().refined_near(path, 0.05, levels)
    own = cp.Evolution(
        cp.ElementHybrid4D(1),
        BilinearForm(lambda u, v, w: dt(u) * v + dot(grad_x(u), grad_x(v))),
        LinearForm(lambda v, w: (w.share * w.torch + w.train) * v),
        boundary={"rest": LinearForm(lambda v, w: w.flux * v)},
        parameters={"flux": fluxes, "torch": torch, "train": train, "share": 0.5},
    ).solve(mesh)
    final = LinearForm(lambda v, w: v).assemble(own.basis.boundary("final"))
    assert final @ own.u == pytest.approx(1 + 0.6 + 1 + 1, rel=1e-3)


def test_evolution_refuses_a_form_that_is_not_linear_in_a_beam():
    beam = GaussianBeam(still(0.5, 0.5, 1), 1.0, 0.3)
    problem = cp.Evolution(
        cp.ElementHybrid4D(1),
        BilinearForm(lambda u, v, w: dt(u) * v),
        boundary={"z1": LinearForm(lambda v, w: w.beam**2 * v)},
        parameters={"beam": beam},
    )
    with pytest.raises(ValueError, match="must be linear in it"):
        problem.solve(cube())


def test_the_beams_heat_is_saved_and_the_balance_stays_four_numbers(tmp_path):
    beams = [GaussianBeam(still(0.5, 0.5, 1), power, 0.1, 0.1) for power in (1.0, 2.0)]
    solution = Heat(source=beams).solve(cube(times=[0, 0.5, 1]))
    balance = solution.heat_balance()
    _, made, _, _ = balance
    assert [beam.given for beam in balance.beams.values()] == pytest.approx([1, 2])
    assert sum(beam.arrived for beam in balance.beams.values()) == pytest.approx(made)
    assert cp.load_solution(solution.save(tmp_path / "a.npz")).heat_balance().beams == balance.beams
    assert pickle.loads(pickle.dumps(balance)).beams == balance.beams
    assert "source[1]" in repr(balance)


@pytest.mark.parametrize(("low", "high"), [(1699, 1701), (1699.9, 1700), (1650, 1650.03)])
def test_latent_heat_in_a_capacity_is_not_lost(low, high):
    peak = cp.TemperatureDependent(lambda u: 4e6 + 2e9 / (high - low) * ((u > low) & (u < high)))
    solution = Heat(capacity=peak, initial=300.0, source=9e9).solve(grid(1))
    assert solution([0.5, 0.5, 0.5, 1]) == pytest.approx(2050, abs=0.2)


@pytest.mark.parametrize("width", [1, 0.01, 1e-6])
@pytest.mark.parametrize("degree", [1, 2])
def test_a_narrow_melting_range_on_a_refined_slab(degree, width):
    problem = Heat(
        degree, 20.0, 4e6, source=9e9, initial=300.0, latent_heat=(2e9, 1700, 1700 + width)
    )
    solution = problem.solve(four_types())
    assert solution.heat_balance().stored == pytest.approx(2 * 9e9)
    assert solution([0.5, 0.5, 0.5, 1]) == pytest.approx(2050, rel=0.03)
    assert solution.newton_steps <= 5  # with so little conduction, it is linear in the enthalpy


@pytest.mark.parametrize("start", [800.0, 20.0])
def test_radiation_in_celsius_gets_a_warning(start):
    with pytest.warns(UserWarning, match="looks like °C"):
        stored(grid(1), capacity=4e6, initial=start, radiation={"rest": (0.5, 20.0)})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Pulses(1, 2), "does not fit"),
        (lambda: Pulses(0, 0), "positive"),
        (lambda: Pulses(1, 1, np.nan), "height"),
        (lambda: GaussianBeam(still(0, 0, 0), Pulses(1, 1, np.sin), 1), "only as a datum"),
        (lambda: GaussianBeam(still(0, 0, 0), 1, 1, direction=(0, 0, 0)), "never be zero"),
        (lambda: GaussianBeam(still(0, 0, 0), 1, 1, direction=(0, 1)), "direction must be"),
        (lambda: GoldakSource(still(0, 0, 0), 1, 1, -1, 1, 1), "rear"),
        (
            lambda: Heat(neumann={"a": [0, GoldakSource(still(0, 0, 0), 1, 1, 1, 1, 1)]}),
            "as source",
        ),
        (
            lambda: Heat(
                source=dict.fromkeys("ab", GaussianBeam(np.sin, 1, 1, 1, normalised=True))
            ),
            "Give it once",
        ),
    ],
)
def test_bad_sources_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def moving_spot(start, end, width):
    """A plain function, whose integral over all space is 1 at each time."""

    def spot(x):
        squares = sum((x[i] - start[i] - (end[i] - start[i]) * x[3]) ** 2 for i in range(3))
        return np.exp(-squares / width**2) / (np.pi**1.5 * width**3)

    return spot


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_spot_between_the_points_of_slanted_cells_is_found(seed):
    start, end = np.random.default_rng(seed).uniform(0.2, 0.8, (2, 3))
    spot = moving_spot(start, start + 0.05 * (end - start), 0.005)
    mesh = grid(2).to_pentatopes()
    assert stored(mesh, source=lambda x: 1 + spot(x)) == pytest.approx(2, rel=1e-3)


def test_the_flanks_of_a_resolved_spot_are_not_searched():
    """The bounding boxes of slanted cells reach into the spot, but the cells do not."""
    spot, counts = moving_spot([0.3] * 3, [0.7] * 3, 0.1), []
    mesh = grid(8).to_pentatopes()
    source = lambda x: counts.append(np.size(x[0])) or spot(x)  # noqa: E731
    assert stored(mesh, source=source) == pytest.approx(1, rel=1e-3)
    assert sum(counts) < 100 * mesh.nelements


@pytest.mark.parametrize("seed", [0, 4, 7])
def test_noise_in_a_long_table_is_not_taken_for_a_smooth_function(seed):
    t = np.linspace(0, 1, 3000)
    rows = 1 + 0.1 * np.random.default_rng(seed).normal(size=len(t))
    mesh = MeshHybrid4D.init_tensor(*[np.linspace(0, 1, 5)] * 3, [0, 1])
    solution = Heat(2, source=lambda x: np.interp(x[3], t, rows) * x[0] + x[1] - 0.5).solve(mesh)
    assert solution.heat(1.0) == pytest.approx((rows[1:] + rows[:-1]).mean() / 4, rel=0.01)
