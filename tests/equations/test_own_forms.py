"""A user's own form gets all that `Heat` has, in any units."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from skfem import BilinearForm, ElementVector, LinearForm, MeshHex
from skfem.helpers import ddot, dot

import skfem_cubpyr as cp
from skfem_cubpyr import ConvergenceError, Evolution, GaussianBeam, Heat, TemperatureDependent
from skfem_cubpyr.helpers import div_x, dt, grad_x, laplace_x, sym_grad_x

from .cases import block

P1, P2 = cp.ElementHybrid4D(1), cp.ElementHybrid4D(2)
MIDDLE = [0.5, 0.5, 0.5]
each_slab = pytest.mark.parametrize(
    "refine", [None, lambda mesh: mesh.refined([0])], ids=["product", "refined"]
)


def last(slabs):
    *_, slab = slabs
    return slab


def stiffness(u, v):
    return dot(grad_x(u), grad_x(v))


def bar(count):
    return block("hexahedra", np.linspace(0, 1, count + 1), [0, 1 / count], [0, 1 / count])


def test_a_small_field_is_solved_beside_a_large_one():
    @LinearForm
    def form(v, q, w):
        T, c = w.u
        heating = (4e6 * dt(T) - 4e7) * v + 20 * stiffness(T, v)
        return heating + (dt(c) + 1e3 * np.exp(-5000 / T) * c) * q + 1e-9 * stiffness(c, q)

    problem = Evolution(P2 * P2, form, initial=(300.0, 0.01))
    slab = last(problem.march(MeshHex().scaled([0.01] * 3), np.linspace(0, 25, 9)))
    decay = quad(lambda t: 1e3 * np.exp(-5000 / (300 + 10 * t)), 0, 25)[0]
    assert slab.history([0.005] * 3, 25)[1] == pytest.approx(0.01 * np.exp(-decay), rel=1e-5)


def reaction_and_flow(a, b, e, f, length, duration):
    """Two problems, with their fields in the units a and b and their equations times e and f."""

    def gradient(u):
        return length * grad_x(u)

    @LinearForm
    def reaction(v, q, w):
        T, c = w.u[0] / a, w.u[1] / b
        first = (duration * dt(T + T**3) - c * T) * v + (1 + T**2) * dot(gradient(T), gradient(v))
        second = (duration * dt(c) + c * np.exp(T) - T) * q + 0.1 * dot(gradient(c), gradient(q))
        return e * first + f * second

    @LinearForm
    def flow(v, q, w):
        u, p = w.u[0] / a, w.u[1] / b
        carried = np.einsum("ij...,j...->i...", gradient(u), u)
        momentum = dot(duration * dt(u) + carried, v) + 0.3 * ddot(gradient(u), gradient(v))
        return e * (momentum - length * p * div_x(v)) + f * length * div_x(u) * q

    inflow = [lambda x: a * np.sin(np.pi * x[1] / length) * x[3] / duration, 0, 0], None
    walls = {"x0": inflow, "y0": (0, None), "y1": (0, None)}
    return (
        Evolution(P2 * P2, reaction, initial=(lambda x: a * np.cos(3 * x[0] / length), 0.0)),
        Evolution(ElementVector(P2, 3) * P1, flow, dirichlet=walls),
    )


@each_slab
@pytest.mark.parametrize("which", [0, 1], ids=["reaction", "flow"])
def test_units_do_not_matter(which, refine):
    def solved(a, b, e, f, length, duration):
        space = block("hexahedra", *length * np.array([[0, 0.5, 1]] * 2), [0, length])
        problem = reaction_and_flow(a, b, e, f, length, duration)[which]
        slab = last(problem.march(space, duration * np.array([0, 0.1, 0.2]), refine))
        first, second = slab.history(
            length * np.array([[0.3, 0.8], [0.4, 0.7], [0.5, 0.1]]), 0.2 * duration
        )
        return np.append(first / a, second / b)

    plain = solved(*np.ones(6))
    for scales in 10 ** np.random.default_rng(which).uniform(-12, 12, (2 if refine else 4, 6)):
        assert solved(*scales) == pytest.approx(plain, abs=2e-6 * abs(plain).max())


@each_slab
def test_the_rate_of_a_gradient(refine):
    """∂u/∂t − Δ∂u/∂t − Δu = 0"""
    form = BilinearForm(lambda u, v, w: dt(u) * v + dot(dt(grad_x(u)) + grad_x(u), grad_x(v)))
    problem = Evolution(P2, form, initial=lambda x: np.cos(np.pi * x[0]), upwind=False)
    slab = last(problem.march(bar(4), np.linspace(0, 1, 9), refine))
    assert slab([0, 0, 0, 1]) == pytest.approx(np.exp(-(np.pi**2) / (1 + np.pi**2)), abs=2e-3)


@each_slab
@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        (lambda w: (1 + 3 * w.x[3]) * w.u, 0.5),
        (lambda w: w.density * w.u, 0.5),
        (lambda w: w.u**2, np.sqrt(2)),
        (lambda w: np.exp(w.u * (1 + w.x[3])), np.log(np.e + 1) / 2),
    ],
)
def test_dt_takes_any_expression(stored, expected, refine):
    form = LinearForm(lambda v, w: (dt(stored(w)) - 1) * v + stiffness(w.u, v))
    problem = Evolution(P2, form, initial=1.0, parameters={"density": lambda x: 1 + 3 * x[3]})
    slab = last(problem.march(MeshHex(), np.linspace(0, 1, 7), refine))
    assert slab.history(MIDDLE, 1) == pytest.approx(expected, abs=2e-3 if refine else 1e-4)


def test_grad_x_and_div_x_take_any_expression():
    """Each of these is the porous medium equation, whose solution here is linear in x and t."""

    def exact(x):
        return 1 + x[0] + 2 * x[3]

    fluxes = [
        lambda v, u: dot(grad_x(u**2), grad_x(v)),
        lambda v, u: 2 * u * stiffness(u, v),
        lambda v, u: -div_x(2 * u * grad_x(u)) * v + stiffness(u, v) + laplace_x(u) * v,
        lambda v, u: -laplace_x(u**2) * v + stiffness(u, v),
    ]
    for flux in fluxes:
        form = LinearForm(lambda v, w, flux=flux: dt(w.u) * v + flux(v, w.u))
        problem = Evolution(
            P2, form, initial=exact, dirichlet={"x0": exact, "x1": exact}, upwind=False
        )
        slab = last(problem.march(bar(2), [0, 0.01]))
        assert slab([0.3, 0.1, 0.2, 0.01]) == pytest.approx(1.32, rel=1e-7)


def test_consolidation_needs_no_storage():
    """Terzaghi's column by Biot's equations, with a pressure that is one sine."""

    @BilinearForm
    def biot(u, p, v, q, w):
        stress = ddot(sym_grad_x(u), sym_grad_x(v)) - p * div_x(v)
        return stress + dt(div_x(u)) * q + stiffness(p, q)

    k = np.pi / 2
    start = [lambda x: -np.cos(k * x[0]) / k, 0, 0], 0.0
    walls = {"x0": ([None, 0, 0], 0), "x1": (0, None), "rest": ([None, 0, 0], None)}
    problem = Evolution(ElementVector(P2, 3) * P1, biot, initial=start, dirichlet=walls)
    slab = last(problem.march(bar(12), np.linspace(0, 0.4, 5)))
    assert slab([1, 0, 0, 0.4])[1] == pytest.approx(np.exp(-0.4 * k**2), rel=5e-3)


@each_slab
@pytest.mark.parametrize(
    "rate",
    [
        lambda u: (1 + np.where((u > 1) & (u < 1.1), 50.0, 0.0)) * dt(u),
        lambda u: (1 + np.where((u > 1) & (u < 1 + 1e-6), 5e6, 0.0)) * dt(u),
        lambda u: dt(u + 5 * np.clip((u - 1) / 0.1, 0, 1)),
        lambda u: dt(np.interp(u, [0, 1, 1.1, 10], [0, 1, 6.1, 15])),
    ],
)
def test_latent_heat_is_taken_up_however_it_is_written(rate, refine):
    form = LinearForm(lambda v, w: (rate(w.u) - 1) * v + stiffness(w.u, v))
    slab = last(Evolution(P1, form).march(MeshHex(), np.linspace(0, 8, 5), refine))
    assert slab.history(MIDDLE, 8) == pytest.approx(3, abs=1e-5)


@each_slab
def test_melting_radiation_and_a_conductivity_agree_with_heat(refine):
    kappa, sigma = TemperatureDependent([300, 1000, 2000], [15, 25, 60]), 5.670374419e-8

    def enthalpy(u):
        return 4e6 * u + 1e9 * np.clip((u - 1000) / 100, 0, 1)

    def source(x):  # which heats and cools, so that nothing bounds the temperature
        return 3e9 * (0.8 - x[0] / 0.005)

    @LinearForm
    def form(v, w):
        conductivity = np.interp(w.u, [300, 1000, 2000], [15, 25, 60])
        return (dt(enthalpy(w.u)) - source(w.x)) * v + conductivity * stiffness(w.u, v)

    wall = LinearForm(lambda v, w: 0.7 * sigma * (w.u**4 - 300.0**4) * v)
    own = Evolution(P2, form, boundary={"x0": wall}, initial=950.0)
    heat = Heat(2, kappa, 4e6, None, source, 950.0, latent_heat=(1e9, 1000, 1100))
    heat = replace(heat, radiation={"x0": (0.7, 300.0)})
    space = block("hexahedra", np.linspace(0, 0.005, 5), [0, 1e-3], [0, 1e-3])
    ours, theirs = (last(p.march(space, np.linspace(0, 1, 4), refine)) for p in (own, heat))
    assert theirs.u.min() < 1000 < 1100 < theirs.u.max()
    assert ours.u == pytest.approx(theirs.u, abs=1e-3)


def test_a_change_of_mesh_keeps_what_a_form_stores():
    form = LinearForm(lambda v, w: dt((1 + w.x[0]) * (w.u + w.u**3)) * v + 1e-3 * stiffness(w.u, v))
    problem = Evolution(P1, form, initial=lambda x: np.sin(4 * x[0] * x[1]), tol=1e-3)
    corners = iter([0, 7, 3])
    totals = []
    for slab in problem.march(
        MeshHex().refined(1), [0, 1, 2, 3], lambda m: m.refined([next(corners)])
    ):
        weights = LinearForm(lambda v, w: (1 + w.x[0]) * v).assemble(
            slab.basis.boundary("final", 4)
        )
        totals.append(weights @ (slab.u + slab.u**3))
    assert totals == pytest.approx([totals[0]] * 3, rel=1e-9)


@pytest.mark.parametrize(("accuracy", "slack"), [(0.01, 2e-3), (None, 0.03)])
def test_a_rate_that_a_form_switches_on(accuracy, slack):
    @LinearForm
    def form(v, w):
        rate = np.where((w.x[3] > 600) & (w.x[3] < 650), 0.02, 0.0)
        return (dt(w.u) + rate * w.u) * v + stiffness(w.u, v)

    slab = last(Evolution(P2, form, initial=1.0).march(MeshHex(), [0, 1000], accuracy=accuracy))
    assert slab.history(MIDDLE, 1000) == pytest.approx(np.exp(-1), abs=slack)


def small_box(x):
    return (abs(x[0] - 0.37) < 0.002) * (abs(x[1] - 0.41) < 0.002) * (abs(x[2] - 0.63) < 0.002)


HIDDEN = {
    "brief": lambda x: 2e3 * x[0] * ((x[3] > 37.3) & (x[3] < 37.301)),
    "brief and tabulated": lambda x: np.interp(x[3], [37.3, 37.301, 37.302], [0, 1e3, 0]),
    "brief and smooth": lambda x: np.exp(-np.square((x[3] - 37.3) / 1e-3)) / (1e-3 * np.pi**0.5),
    "small": lambda x: small_box(x) / 0.004**3 / 100,
    "thin": lambda x: (abs(x[0] - 0.37) < 1e-5) / 2e-3,
    "small and smooth": lambda x: (
        np.exp(-1e6 * np.square(x[:3] - 0.37).sum(axis=0)) * 1e7 / np.pi**1.5
    ),
}


@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, "hexahedra") for name in HIDDEN]
    + [(name, "tetrahedra") for name in HIDDEN if name != "thin"],
)
def test_a_source_is_found_however_small_or_brief(name, kind):
    space = block(kind, *[np.linspace(0, 1, 3)] * 3)
    assert last(Heat(source=HIDDEN[name]).march(space, [0, 100])).heat(100) == pytest.approx(
        1, 5e-3
    )


@each_slab
@pytest.mark.parametrize(
    "factor", [lambda w: 1 + 1e-12 * w.u, lambda w: np.exp(1e-12 * w.u * w.x[0])]
)
def test_a_beam_may_be_multiplied_by_anything(factor, refine):
    beam = GaussianBeam(lambda t: (0.4 + t, 0.5, 1), 10.0, 0.05)
    form = LinearForm(lambda v, w: dt(w.u) * v + 0.02 * stiffness(w.u, v))
    plain = Evolution(
        P1,
        form,
        boundary={"lateral": LinearForm(lambda v, w: -w.beam * v)},
        parameters={"beam": beam},
    )
    weighted = replace(
        plain, boundary={"lateral": LinearForm(lambda v, w: -factor(w) * w.beam * v)}
    )
    expected, found = (
        last(p.march(MeshHex().refined(1), [0, 0.1], refine)) for p in (plain, weighted)
    )
    assert found.u == pytest.approx(expected.u, abs=1e-6 * expected.u.max())


@pytest.mark.filterwarnings("ignore:.*Small errors grow")
def test_self_heating_passes_its_ignition():
    def rate(u):
        return 1e10 * np.exp(-1e4 / u) * np.maximum(600 - u, 0)

    problem = Heat(2, initial=350.0, source=TemperatureDependent(rate))
    slabs = list(problem.march(MeshHex(), [0, 5, 20], accuracy=0.01))
    exact = solve_ivp(lambda t, u: rate(u), [0, 20], [350.0], "LSODA", [5, 20], rtol=1e-9).y[0]
    found = [next(s for s in slabs if s.times[-1] >= t).history(MIDDLE, t) for t in (5, 20)]
    assert np.array(found) == pytest.approx(exact, abs=2 * 0.01 * 250)


@pytest.mark.filterwarnings("ignore:.*Small errors grow")
@pytest.mark.parametrize("accuracy", [None, 0.01])
def test_a_solution_that_runs_away_is_reported_with_what_was_solved(accuracy):
    problem = Evolution(P2, LinearForm(lambda v, w: (dt(w.u) - w.u**2) * v), initial=1.0)
    with pytest.raises(ConvergenceError, match=r"runs? away") as caught:
        list(problem.march(MeshHex(), [0, 0.7, 2], accuracy=accuracy))
    solved, t = caught.value.solution, caught.value.time
    assert 0.7 <= t < 1.01
    assert solved.times[-1] == t
    assert solved.history(MIDDLE, t) > 3


def test_a_law_need_not_hold_on_a_wall():
    form = LinearForm(lambda v, w: (dt(w.u) + w.u * np.log(w.u)) * v + 1e-3 * stiffness(w.u, v))
    problem = Evolution(P1, form, initial=lambda x: 2 * np.sqrt(x[0]), dirichlet={"x0": 0.0})
    slab = last(problem.march(bar(16), np.linspace(0, 1, 5)))
    assert slab([0.5, 0, 0, 1]) == pytest.approx(np.sqrt(2) ** np.exp(-1), abs=5e-3)


@each_slab
@pytest.mark.parametrize("sign", [1, -1])
def test_a_form_that_runs_the_wrong_way_is_refused(sign, refine):
    form = BilinearForm(lambda u, v, w: sign * (-dt(u) * v + stiffness(u, v)))
    problem = Evolution(P2, form, LinearForm(lambda v, w: 1.0 * v), dirichlet={"lateral": 0.0})
    with pytest.raises(ValueError, match=r"dt\(u\) and the diffusion of u .* backwards"):
        last(problem.march(MeshHex().refined(1), [0, 1], refine))


def test_a_negative_diffusion_that_a_higher_one_holds_is_solved():
    """The linear part of Kuramoto and Sivashinsky's equation, with its Laplacian as a field."""
    form = BilinearForm(
        lambda u, s, v, q, w: dt(u) * v - stiffness(u + 0.2 * s, v) + s * q + stiffness(u, q)
    )
    problem = Evolution(P2 * P2, form, initial=(lambda x: np.cos(np.pi * x[0]), 0.0))
    slab = last(problem.march(bar(6), np.linspace(0, 0.1, 4)))
    assert slab([0, 0, 0, 0.1])[0] == pytest.approx(np.exp(0.1 * (np.pi**2 - 0.2 * np.pi**4)), 5e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"form": LinearForm(lambda v, w: (dt(w.u) + dt(w.u) ** 3 - 2) * v)},
            "not linear in its time",
        ),
        (
            {"boundary": {"lateral": BilinearForm(lambda u, v, w: dt(u) * v)}},
            r"boundary\['lateral'\]",
        ),
    ],
)
def test_rates_that_a_weak_start_cannot_carry_are_refused(arguments, message):
    problem = replace(Evolution(P1, LinearForm(lambda v, w: (dt(w.u) - 1) * v)), **arguments)
    assert last(problem.march(MeshHex(), [0, 1])).history(MIDDLE, 1) > 0
    with pytest.raises(NotImplementedError, match=message):
        last(problem.march(MeshHex().refined(1), [0, 1], lambda mesh: mesh.refined([0])))


@pytest.mark.parametrize(
    "factor",
    [lambda t: np.where(t < 0.5, 1, 2), lambda t: np.interp(t, [0, 0.5, 0.5, 1], [1, 1, 2, 2])],
    ids=["where", "table"],
)
def test_dt_of_a_jump_in_time_is_refused(factor):
    form = LinearForm(lambda v, w: dt(factor(w.x[3]) * w.u) * v)
    with pytest.raises(ValueError, match="jumps in time"):
        Evolution(P1, form)


@pytest.mark.parametrize(
    "rise",
    [
        lambda x: np.interp(x[3], [0.3, 0.301], [0, 1]),
        lambda x: np.clip((x[3] - 0.3) / 1e-5, 0, 1),
        lambda x: (1 + np.tanh((x[3] - 0.3 - 0.01 * x[0]) / 5e-3)) / 2,
    ],
    ids=["table", "ramp", "front"],
)
def test_dt_of_a_parameter_keeps_a_brief_rise(rise):
    form = LinearForm(lambda v, w: dt(w.u - w.q) * v)
    slab = last(Evolution(P1, form, parameters={"q": rise}).march(MeshHex(), [0, 1]))
    assert slab.history(MIDDLE, 1) == pytest.approx(1, rel=3e-3)
