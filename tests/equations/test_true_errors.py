"""From a coarse mesh, a march to an accuracy meets answers that are exact in space and in time."""

from itertools import islice

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.sparse import diags
from scipy.special import erf
from skfem import BilinearForm, LinearForm, MeshHex, MeshTet
from skfem.helpers import dot

import skfem_cubpyr as cp
from benchmarks import exact
from benchmarks.exact import Case, box, scattered
from benchmarks.green import normal, over_delays
from skfem_cubpyr import GaussianBeam, Heat, TemperatureDependent
from skfem_cubpyr.helpers import dt, grad_x

slow = pytest.mark.slow


def check(case, accuracy):
    """Both the promise, and the estimate that the slabs report."""
    slabs = case.problem.march(case.space, case.times, accuracy=accuracy)
    errors, estimates = np.transpose([(case.error(slab), slab.error) for slab in slabs])
    error = np.nanmax(errors)
    assert error <= 2 * accuracy
    assert error / 4 <= estimates.max() <= max(4 * error, accuracy)


@slow
@pytest.mark.parametrize(
    ("case", "accuracy"),
    [
        (exact.quench, 0.01),
        (exact.heated_bar, 0.001),
        (exact.hot_spot, 0.02),
        (exact.brief_pulse, 0.05),
        (exact.fisher, 0.01),
        (exact.oscillator, 0.02),
        (exact.ring, 0.05),
        (exact.burgers, 0.02),
        (exact.rotating_pulse, 0.05),
        (exact.standing_wave, 0.05),
        (exact.travelling_wave, 0.02),
        (exact.weld_on_tetrahedra, 0.02),
    ],
    ids=lambda value: getattr(value, "__name__", None),
)
def test_a_closed_form_is_met(case, accuracy):
    check(case(), accuracy)


@slow
def test_the_peak_does_not_pay_for_an_undershoot_in_far_cells():
    """At degree 1, the large cells that a slide strains undershoot, and the limiter lifts them."""
    check(exact.circle(degree=1), 0.05)


def random_source(seed):
    """A Gaussian lump of heat in an insulated box, which goes on and off, in random units."""
    random = np.random.default_rng(seed)
    length, kappa, capacity, power = 10 ** random.uniform([-5, -2, -3, -4], [2, 3, 7, 6])
    sides = length * random.uniform(0.6, 1.4, 3)
    axes = [np.linspace(0, side, random.integers(2, 5)) for side in sides]
    space = box(*axes, (MeshHex, MeshTet)[seed % 2])
    centre, width = sides * random.uniform(0.35, 0.65, 3), length * random.uniform(0.02, 0.05)
    alpha = kappa / capacity
    on, off, end = width**2 / alpha * np.cumsum(10 ** random.uniform(-1, 1, 3))

    def source(x):
        square = sum((x[i] - centre[i]) ** 2 for i in range(3)) / width**2
        return power * np.exp(-square / 2) * ((x[3] > on) & (x[3] < off))

    def right(x, t):
        def kernel(delay):
            variance = width**2 + 2 * alpha * delay
            return np.prod([normal(x[i], centre[i], (0, sides[i]), variance) for i in range(3)], 0)

        rise = over_delays(kernel, max(t - off, 0), t - on) if t > on else 0 * x[0]
        return power / capacity * (2 * np.pi * width**2) ** 1.5 * rise

    exempt = [(0, on + (off - on) / 10), (off, off + (end - off) / 10)]
    x = scattered(space, centre, 3 * width)
    problem = Heat(2, kappa, capacity, source=source)
    return Case(problem, space, [0, end], right, lambda t: x, exempt)


@slow
@pytest.mark.parametrize("seed", range(6))
def test_random_sources_meet_greens_function(seed):
    check(random_source(seed), (0.05, 0.03, 0.02)[seed % 3])


def test_a_walls_ramp_is_followed_while_a_beam_is_on():
    def ramp(x):
        return 500 * (1 + np.tanh((x[3] - 0.65) / 0.02))

    plate = box(*[np.linspace(-2, 2, 5)] * 2, [-2, -1, 0])
    beam = GaussianBeam(lambda t: (0, 0, 0), 1.0, 0.3)
    problem = Heat(1, 0.02, 4e-3, neumann={"top": beam}, dirichlet={"base": ramp})
    slab = next(s for s in problem.march(plate, [0, 1], accuracy=0.05) if s.times[-1] >= 0.63)
    assert slab.history([2, 2, -2], 0.63) == pytest.approx(119.2, abs=2 * 0.05 * 119.2)


def strokes(x):
    return x[0] * (1 + 0.5 * np.sin(4 * np.pi * x[3]) ** 2), x[1], x[2]


def turn(x):
    c, s = np.cos(2 * np.pi * x[3]), np.sin(2 * np.pi * x[3])
    return c * x[0] - s * x[1], s * x[0] + c * x[1], x[2]


@pytest.mark.parametrize(("move", "mean_volume"), [(strokes, 1.25), (turn, 1)])
def test_the_steps_follow_a_move_that_comes_back(move, mean_volume):
    slabs = Heat(2, source=1.0).march(MeshHex(), [0, 1], accuracy=0.01, move=move)
    assert sum(slab.heat_balance().made for slab in slabs) == pytest.approx(mean_volume, rel=0.01)


def test_a_law_is_not_read_at_zero_for_a_start_that_is_a_function():
    beam = GaussianBeam(lambda t: (0.5, 0.5, 0), 1.0, 3.0, normalised=True)
    kappa = TemperatureDependent(lambda u: 300 / u)
    problem = Heat(1, kappa, initial=lambda x: 300 + 0 * x[0], neumann={"top": beam})
    *_, last = problem.march(box([0, 1], [0, 1], [-1, 0]), [0, 0.1], accuracy=0.3)
    assert last.heat(0.1) == pytest.approx(300.1, abs=1e-4)


@slow
@pytest.mark.parametrize(("cells", "accuracy"), [(2, 0.005), (5, 0.01), (40, 0.01), (40, 0.05)])
def test_a_quench_passes_its_boiling_crisis_in_time(cells, accuracy):
    """Against finite differences, by SciPy's BDF."""
    curve = [300, 400, 600, 800, 1100], [1e3, 5e3, 2e4, 2e3, 500]
    z, h = np.linspace(-0.01, 0, 401, retstep=True)

    def rates(t, u):
        fluxes = np.r_[0, -30 * np.diff(u) / h, np.interp(u[-1], *curve) * (u[-1] - 300)]
        return -np.diff(fluxes) / (4.5e6 * h * np.r_[0.5, np.ones(399), 0.5])

    options = {"rtol": 1e-7, "jac_sparsity": diags([1.0] * 3, [-1, 0, 1], (401, 401))}
    right = solve_ivp(rates, (0, 60), np.full(401, 1100.0), "BDF", dense_output=True, **options).sol
    problem = Heat(
        2, 30.0, 4.5e6, initial=1100.0, robin={"top": (TemperatureDependent(*curve), 300)}
    )
    space = box([0, 1e-3], [0, 1e-3], np.linspace(-0.01, 0, cells + 1))
    check(
        Case(problem, space, [0, 60], lambda x, t: right(t), lambda t: np.eye(3)[:, 2:] * z),
        accuracy,
    )


@slow
def test_walls_that_meet_at_two_temperatures_spoil_nothing_elsewhere():
    """In a quarter space whose walls are at 1 and 0, the steady part is the angle's share."""
    space = box([0, 0.5, 1], [0, 1], [0, 0.5, 1]).with_boundaries({"side": lambda x: x[0] == 0})
    problem = Heat(2, dirichlet={"base": 1.0, "side": 0.0})
    *_, last = problem.march(space, [0, 0.02], accuracy=0.01)
    x = scattered(space, [0, 0.5, 0], 0.4)
    x = x[:, np.hypot(x[0], x[2]) > 0.1]

    def kernel(delay):
        width = 2 * np.sqrt(delay)
        return (
            x[2]
            / (np.sqrt(np.pi) * width * delay)
            * np.exp(-((x[2] / width) ** 2))
            * erf(x[0] / width)
        )

    inside = x[2] > 0.02
    assert abs(last.history(x, 0.02) - over_delays(kernel, 0, 0.02))[inside].max() < 2 * 0.01
    assert len(last.u) < 400_000


@slow
def test_a_point_source_spoils_nothing_elsewhere():
    def signal(t):
        return np.sin(np.pi * t / 0.8) ** 4

    space, centre = MeshHex().refined(2), np.array([0.45, 0.52, 0.47])
    problem = cp.Wave(2, source=cp.PointSource(centre, signal))
    *_, last = problem.march(space, [0, 0.45], accuracy=0.05)
    x = scattered(space, centre, 0.3)
    r = np.linalg.norm(x - centre[:, None], axis=0)
    right = (signal(np.maximum(0.45 - r, 0)) / (4 * np.pi * r))[r > 0.1]
    assert abs(last.history(x[:, r > 0.1], 0.45) - right).max() < 2 * 0.05 * right.max()
    assert len(last.u) < 1_000_000


def test_levels_cap_the_mesh_and_the_march_says_so_once():
    case = exact.heated_bar()
    with pytest.warns(UserWarning, match="levels=0 keeps the cells too large") as caught:
        slabs = list(case.problem.march(case.space, case.times, accuracy=0.001, levels=0))
    assert len(caught) == 1
    assert {len(np.unique(slab.mesh.p[2])) for slab in slabs} == {11}
    assert slabs[-1].error > case.error(slabs[-1]) / 4 > 0.01
    with pytest.warns(UserWarning, match="levels=2"):
        *_, last = case.problem.march(case.space, case.times, accuracy=0.001, levels=2)
    assert np.diff(np.unique(last.mesh.p[2])).min() == pytest.approx(0.01 / 4)


@slow
def test_chaos_is_named_once():
    @LinearForm
    def lorenz(p, q, r, w):
        x, y, z = w.u
        return (
            (dt(x) - 10 * (y - x)) * p
            + (dt(y) - x * (28 - z) + y) * q
            + (dt(z) - x * y + 8 / 3 * z) * r
        )

    element = cp.ElementHybrid4D(2)
    problem = cp.Evolution(element * element * element, lorenz, initial=(-8.0, 7.0, 27.0))
    with pytest.warns(UserWarning, match="as in chaos") as caught:
        *_, last = problem.march(MeshHex(), [0, 12], accuracy=0.02)
    assert len(caught) == 1
    assert last.error > 3 * 0.02


def test_a_request_past_the_limit_names_an_accuracy_that_is_within_it(monkeypatch):
    monkeypatch.setattr(cp.settings, "max_cells", 30_000)
    case, slabs = exact.quench(), []
    with pytest.raises(ValueError, match="can be reached") as caught:
        slabs.extend(case.problem.march(case.space, case.times, accuracy=1e-5))
    assert not slabs
    reachable = float(str(caught.value).split("About ")[1].split()[0])
    *_, last = case.problem.march(case.space, case.times, accuracy=reachable)
    assert case.error(last) < 2 * reachable


@slow
def test_a_lid_driven_cavity_is_refined_only_so_far():
    """Stokes' flow in a square has the velocity −0.2052 of the lid's at its centre."""

    @BilinearForm
    def stokes(u, w, p, a, b, q, _):
        viscous = dot(grad_x(u), grad_x(a)) + dot(grad_x(w), grad_x(b))
        pressure = p * (grad_x(a)[0] + grad_x(b)[2]) + q * (grad_x(u)[0] + grad_x(w)[2])
        return dt(u) * a + dt(w) * b + viscous - pressure

    axis = np.linspace(0, 1, 3)
    space = box(axis, axis, axis).with_boundaries({"sides": lambda x: x[0] % 1 == 0})
    walls = {"top": (1.0, 0.0, None), "base": (0.0, 0.0, None), "sides": (0.0, 0.0, None)}
    element = cp.ElementHybrid4D(2) * cp.ElementHybrid4D(2) * cp.ElementHybrid4D(1)
    *_, last = cp.Evolution(element, stokes, dirichlet=walls).march(space, [0, 1], accuracy=0.15)
    assert last.history([0.5, 0.1, 0.5], 1)[0] == pytest.approx(-0.2052, abs=0.02)
    assert len(last.u) < 400_000


@slow
@pytest.mark.parametrize("degree", [1, 2])
def test_a_front_of_freezing_is_where_neumann_has_it(degree):
    """In a half-space of a liquid at its melting point, whose wall is one degree colder."""
    root = brentq(lambda z: z * np.exp(z**2) * erf(z) - 1 / (2 * np.sqrt(np.pi)), 0.1, 2)

    def right(x, t):
        return np.minimum(erf(x[2] / (2 * np.sqrt(t))) / erf(root), 1)

    problem = Heat(degree, initial=1.0, latent_heat=(2.0, 0.995, 1.0), dirichlet={"base": 0.0})
    x = np.eye(3)[:, 2:] * np.linspace(0, 1, 201)
    check(Case(problem, box([0, 1], [0, 1], [0, 1, 2]), [0, 1], right, lambda t: x), 0.02)


def test_a_controller_that_switches_after_every_slab_reaches_its_times():
    power = [1.0]
    room = Heat(source=lambda x: power[0], initial=1.0)
    ends = []
    for slab in islice(room.march(MeshHex(), [0, 0.1, 0.2], accuracy=0.1), 100):
        power[0] = 1 - power[0]
        ends.append(slab.times[-1])
    assert ends[-1] == 0.2
