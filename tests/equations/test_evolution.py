"""Users' own equations, against closed forms and against `Heat`."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from skfem import Basis, BilinearForm, ElementDG, ElementVector, LinearForm, MeshHex, MeshTet
from skfem.helpers import ddot, dot, jump, mul

import skfem_cubpyr as cp
from benchmarks.evolution import conduction, ethier_steinman
from skfem_cubpyr import ElementHybrid4D, Evolution
from skfem_cubpyr.helpers import div_x, dt, grad_x

from ..io.test_slices import read_series
from ..kit import ROOT, grid, half
from . import closed_forms

P1, P2 = ElementHybrid4D(1), ElementHybrid4D(2)
TAYLOR_HOOD = ElementVector(P2, 3) * P1
HEAT = conduction(1.0, 1.0)
PLACES = np.random.default_rng(0).uniform(0, 1, (3, 400))
RATE = BilinearForm(lambda u, v, w: dt(u) * v)


def cube(n):
    return MeshHex.init_tensor(*[np.linspace(0, 1, n + 1)] * 3).with_defaults()


def corner(mesh):
    return mesh.refined(lambda x: (x[:3] < 0.5).all(axis=0))


def at(t, places=PLACES):
    return np.vstack([places, np.full(places.shape[1], t)])


def last(slabs):
    return list(slabs)[-1]


def integral(solution, t):
    """Of a scalar at the end of its slab, by the host's interface."""
    top = solution.basis.boundary("final")
    assert solution.times[-1] == pytest.approx(t)
    return (top.interpolate(solution.u) * top.dx).sum()


@BilinearForm
def stokes(u, p, v, q, w):
    return dot(dt(u), v) + ddot(grad_x(u), grad_x(v)) - p * div_x(v) - div_x(u) * q


CASES = {  # the problem, its end, the two grids, and the order that it should show
    "transport 1": (partial(closed_forms.transport, 1), 0.5, (4, 8), 2),
    "transport 2": (partial(closed_forms.transport, 2), 0.5, (2, 4), 3),
    "discontinuous": (partial(closed_forms.discontinuous_transport, 1), 0.5, (4, 8), 2),
    "fisher": (partial(closed_forms.fisher, 1), 0.1, (6, 12), 2),
    "elastodynamics": (partial(closed_forms.elastodynamics, 1), 0.5, (4, 8), 2),
    "flow 1": (partial(ethier_steinman, 1.0), 0.2, (2, 4), 3),
    "flow 0.1": (partial(ethier_steinman, 0.1), 0.2, (2, 4), 3),
    "flow 0.01": (partial(ethier_steinman, 0.01), 0.2, (6, 8), 3),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "refine"),
    [(name, None) for name in CASES] + [(name, corner) for name in list(CASES)[:6]],
)
def test_convergence(name, refine):
    """The bound is half an order below the best, which is what upwinding can promise."""
    make, end, grids, order = CASES[name]
    problem, exact = make()
    problem = replace(problem, tol=1e-5)
    x = at(end, PLACES * [[1], [1], [0.5]])
    errors = []
    for n in grids:
        lower_half = cube(n).restrict(lambda x: x[2] < 0.5)
        found = last(problem.march(lower_half, np.linspace(0, end, n // 2 + 1), refine))(x)
        found = found[0] if isinstance(found, tuple) else found
        errors.append(np.linalg.norm(found - exact(x)) / np.linalg.norm(exact(x)))
    assert np.log(errors[0] / errors[1]) / np.log(grids[1] / grids[0]) > order - 0.5
    assert errors[1] < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("refine", [None, lambda m: m.refined([0])])
def test_a_flow_in_the_elements_own_space_is_exact(refine):
    """u = (1 + t)(y, 0, 0) + (0, 1, 0) and p = x + y, but for a function of time."""

    def flow(x):
        return (1 + x[3]) * x[1], 1 + 0 * x[0], 0 * x[0]

    force = LinearForm(lambda v, q, w: (w.x[1] + 2 + w.x[3]) * v[0] + v[1])
    problem = replace(ethier_steinman(0.01)[0], load=force, initial=(flow, None))
    problem = replace(problem, dirichlet={"lateral": (flow, None)})
    layer = MeshHex.init_tensor([0, 0.5, 1], [0, 0.5, 1], [0, 1])
    u, p = last(problem.march(layer, [0, 0.2, 0.5], refine))(at(0.5))
    assert u == pytest.approx(np.array(flow(at(0.5))), abs=1e-6)
    assert np.ptp(p - PLACES[0] - PLACES[1]) < 1e-5


@pytest.mark.parametrize("space", [cube(2), MeshTet().refined(1)], ids=["hexahedra", "tetrahedra"])
@pytest.mark.parametrize("refine", [None, corner])
def test_upwinding_is_consistent_with_coefficients_that_vary(space, refine):
    def exact(x):
        return x[0] ** 2 + x[1] * x[3] + x[2]

    @BilinearForm
    def form(u, v, w):
        x = w.x
        return (dt(u) + 30 * x[1] * grad_x(u)[0]) * v + (1 + x[0]) * dot(grad_x(u), grad_x(v))

    load = LinearForm(lambda v, w: (w.x[1] + 60 * w.x[0] * w.x[1] - 2 - 4 * w.x[0]) * v)
    problem = Evolution(P2, form, load, initial=exact, dirichlet={"lateral": exact}, tol=1e-11)
    x = at(0.3, PLACES / 3.1)
    assert last(problem.march(space, [0, 0.1, 0.3], refine))(x) == pytest.approx(exact(x), abs=1e-8)


@pytest.mark.parametrize("refine", [None, corner])
@pytest.mark.parametrize("residual", [False, True])
def test_heat_in_si_units_with_materials_and_a_flux_that_switches(refine, residual):
    part = cube(2).scaled([0.02] * 3).with_subdomains({"copper": lambda x: x[0] < 0.01})
    kappa, capacity = {"copper": 400.0, "rest": 20.0}, {"copper": 3.4e6, "rest": 4e6}

    def flux(x):
        return 1e6 * (x[3] % 1 < 0.3) * (x[0] < 0.004)

    def inside(u, v, w):
        return w.c * dt(u) * v + w.kappa * dot(grad_x(u), grad_x(v))

    forms = {
        "top": LinearForm(lambda v, w: w.flux * v),
        "left": (BilinearForm(lambda u, v, w: 50 * u * v), LinearForm(lambda v, w: 50 * 290 * v)),
    }
    if residual:
        forms = {
            "top": LinearForm(lambda v, w: -w.flux * v),
            "left": LinearForm(lambda v, w: 50 * (w.u - 290) * v),
        }
    problem = Evolution(
        P1,
        LinearForm(lambda v, w: inside(w.u, v, w)) if residual else BilinearForm(inside),
        boundary=forms,
        parameters={"kappa": kappa, "c": capacity, "flux": flux},
        initial=300.0,
    )
    heat = cp.Heat(
        1, kappa, capacity, initial=300, neumann={"top": flux}, robin={"left": (50, 290)}
    )
    refine = refine and (lambda mesh: mesh.refined([0]))
    own, built_in = (last(p.march(part, [0, 1, 2, 3], refine)) for p in (problem, heat))
    x = at(3, 0.02 * PLACES)
    assert own.newton_steps == 0
    assert own(x) - 300 == pytest.approx(built_in(x) - 300, abs=1e-3 * np.ptp(built_in(x)))


def hat(x):
    return np.maximum(1 - 8 * abs(x[:3] - 0.5), 0).prod(axis=0)


@pytest.mark.parametrize(
    "element", [P1, P2, ElementDG(P1)], ids=lambda element: type(element).__name__
)
@pytest.mark.parametrize("refine", [None, lambda mesh: mesh.refined([0])])
def test_the_hand_over_keeps_what_the_new_mesh_cannot_see(element, refine):
    fine = last(Evolution(P1, RATE, initial=hat).march(cube(8), [0, 1]))
    problem = Evolution(element, RATE, initial=fine.at(1))
    assert integral(last(problem.march(cube(1), [1, 2], refine)), 2) == pytest.approx(1 / 512)


def test_each_field_with_a_time_derivative_is_conserved_under_its_own_mass():
    @BilinearForm
    def form(a, b, v, q, w):
        return w.rho * dt(a) * v + dt(b) * q + 0.01 * dot(grad_x(a), grad_x(v))

    part = cube(4).with_subdomains({"dense": lambda x: x[0] < 0.5})
    start = (lambda x: hat(x / 2 + 0.25), lambda x: np.sin(9 * x[0] * x[1]))
    problem = Evolution(P1 * P2, form, parameters={"rho": {"dense": 7, "rest": 1}}, initial=start)
    cells = iter([[21], [42, 22], [], [26]])
    totals = []
    for slab in problem.march(
        part, np.arange(5) / 10, lambda m: m.refined(np.array(next(cells), int))
    ):
        top = slab.basis.boundary("final")
        a, b = top.interpolate(slab.u)
        rho = np.where(top.global_coordinates()[0] < 0.5, 7, 1)
        totals.append([(rho * a * top.dx).sum(), (b * top.dx).sum()])
    assert np.array(totals) == pytest.approx(np.tile(totals[0], (4, 1)), rel=1e-6)


def swelling(x):
    return x[0], x[1] * (1 + 0.3 * x[3] * np.sin(3 * x[0])), x[2]


@pytest.mark.parametrize("refine", [None, corner])
@pytest.mark.parametrize("kind", ["evolution", "heat", "wave"])
def test_a_moving_domain(kind, refine):
    def exact(x):
        return x[0] + 2 * x[1] + (x[3] if kind == "wave" else 0)

    data = {"initial": exact, "dirichlet": {"lateral": exact}}
    problem = {
        "evolution": lambda: Evolution(P1, HEAT, **data),
        "heat": lambda: cp.Heat(**data),
        "wave": lambda: cp.Wave(initial_velocity=1.0, **data),
    }[kind]()
    slab = last(problem.march(cube(2), [0, 0.5, 1], refine, move=swelling))
    x = at(1, np.hstack([PLACES, [[0.5], [1.25], [0.5]]]))  # the last was outside at the start
    assert slab(x) == pytest.approx(exact(x), abs=1e-6)


def test_a_restart_on_a_finer_mesh_of_a_curved_wall_that_moves():
    problem = Evolution(P1, HEAT, initial=5.0)
    coarse = last(problem.march(cube(2), [0, 1], move=swelling))
    fine = last(replace(problem, initial=coarse.at(1)).march(cube(4), [1, 1.1], move=swelling))
    assert fine(at(1.1)) == pytest.approx(5)


def test_a_tolerance_refines_where_the_pulse_is():
    def exact(x):
        return np.exp(-40 * (x[0] - 0.3 - x[3]) ** 2)

    form = BilinearForm(lambda u, v, w: (dt(u) + grad_x(u)[0]) * v)
    problem = Evolution(P1, form, initial=exact, dirichlet={"left": exact})
    bar = MeshHex.init_tensor(np.linspace(0, 1, 6), [0, 0.2], [0, 0.2]).with_defaults()
    x = at(0.4, PLACES * [[1], [0.2], [0.2]])
    plain, adapted = (last(problem.march(bar, [0, 0.2, 0.4], tol=tol))(x) for tol in (None, 0.15))
    assert abs(adapted - exact(x)).max() < 0.06 < abs(plain - exact(x)).max() / 4


@pytest.mark.parametrize("element", [P2, ElementDG(P2)], ids=lambda element: type(element).__name__)
def test_solving_on_a_mesh_of_several_slabs(element):
    problem = Evolution(
        element, RATE, LinearForm(lambda v, w: 2 * w.x[3] * v), initial=lambda x: x[0]
    )
    solution = problem.solve(half(0) if element is P2 else grid(2))
    x = np.random.default_rng(1).uniform(size=(4, 50))
    assert len(solution.times) == 3
    assert solution(x) == pytest.approx(x[0] + x[3] ** 2, abs=1e-6)


def test_an_interior_form_in_the_hosts_convention():
    @BilinearForm
    def facets(u, v, w):
        speed = dot(closed_forms.FLOW, w.n[:3]) + w.n[3]
        ju, jv = jump(w, u, v)
        return abs(speed) / 2 * ju * jv - speed * ju * v / 2

    residual, exact = closed_forms.discontinuous_transport(1, kappa=0.0)
    bilinear = replace(residual, boundary=residual.boundary | {"interior": facets})
    a, b = (last(p.march(cube(2), [0, 0.2, 0.4], corner))(at(0.4)) for p in (residual, bilinear))
    assert a == pytest.approx(b, abs=1e-6)
    assert abs(a - exact(at(0.4))).max() < 0.2


@pytest.mark.parametrize("refine", [None, corner])
def test_a_jacobian_of_ones_own_gives_the_same_answer(refine):
    @LinearForm
    def form(v, w):  # which is no product of a law and a function of x, and so is pointwise
        return (dt(w.u) - 24 * w.u * (1 - w.u) * np.exp(-w.u * w.x[1])) * v + dot(
            grad_x(w.u), grad_x(v)
        )

    @BilinearForm
    def jacobian(u, v, w):
        slope = 24 * (1 - 2 * w.u - w.u * (1 - w.u) * w.x[1]) * np.exp(-w.u * w.x[1])
        return (dt(u) - slope * u) * v + dot(grad_x(u), grad_x(v))

    problem = replace(closed_forms.fisher(1)[0], form=form)
    runs = [problem, replace(problem, jacobian=jacobian), replace(problem, jacobian=HEAT)]
    exact, given, rough = (last(p.march(cube(2), [0, 0.03], refine)) for p in runs)
    assert given.newton_steps == exact.newton_steps < rough.newton_steps
    assert given.u == pytest.approx(exact.u, abs=1e-7)
    assert rough.u == pytest.approx(exact.u, abs=1e-6)


@pytest.mark.parametrize("refine", [None, lambda mesh: mesh.refined([0])])
def test_a_failure_of_newtons_method_shortens_the_slab_and_then_keeps_what_it_has(refine):
    """u = 1 / (1 − t) has no end, and one slab up to t = 1.6 has no solution."""
    problem = Evolution(P1, LinearForm(lambda v, w: (dt(w.u) - w.u**2) * v), initial=1.0)
    with pytest.raises(cp.ConvergenceError, match="shortened") as caught:
        if refine is None:
            problem.solve(grid(1, 16, end=1.6))
        else:
            last(problem.march(cube(1), [0, 1.6], refine))
    assert 0.7 < caught.value.time < 1.01
    assert caught.value.solution(at(0.5)) == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize("refine", [None, lambda mesh: mesh.refined([0])])
def test_results_are_saved_restarted_and_animated(refine, tmp_path):
    lid = {"top": ([lambda x: x[3] * x[0] * (1 - x[0]), 0, 0], None), "rest": (0, None)}
    problem = Evolution(TAYLOR_HOOD, stokes, dirichlet=lid, upwind=False)
    with cp.TimeSeries(tmp_path / "flow.pvd") as series:
        for count, slab in enumerate(problem.march(cube(2), [0, 0.1, 0.2], refine)):
            series.add(slab)
            slab.save(tmp_path / f"{count}.npz")
    u, p = slab.history(PLACES[:, :5], [0.15, 0.2])
    assert (u.shape, p.shape) == ((3, 2, 5), (2, 5))
    loaded = cp.load_solution(tmp_path / "1.npz")
    assert np.array_equal(loaded.u, slab.u)
    velocity, vector = slab.basis.split(slab.u)[0]
    assert vector.interpolator(velocity)(at(0.2)) == pytest.approx(slab(at(0.2))[0], abs=1e-12)
    restarted = replace(problem, initial=cp.load_solution(tmp_path / "0.npz").at(0.1))
    assert last(restarted.march(cube(2), [0.1, 0.2], refine)).u == pytest.approx(slab.u, abs=1e-6)
    *_, (time, x, _, fields) = read_series(tmp_path / "flow.pvd")
    assert pytest.approx(slab(at(time, x))[0], abs=1e-6) == fields["u1"].T
    assert fields["u2"] == pytest.approx(slab(at(time, x))[1], abs=1e-5)


@pytest.mark.parametrize(
    "element",
    [P2, ElementDG(P1), cp.ElementOrthonormal4D(1), ElementVector(P1, 2), cp.ElementHcurl4D()],
    ids=lambda element: type(element).__name__,
)
def test_any_dof_vector_is_a_solution(element, tmp_path):
    basis = Basis(grid(2) if "Form" in repr(element) else half(0), element)
    u = np.random.default_rng(0).normal(size=basis.N)
    solution, x = cp.Solution(basis, u), at(0.3)
    expected = basis.interpolator(u)(x)
    assert solution(x) == pytest.approx(expected, abs=1e-9)
    assert solution.at(0.3)(x) == pytest.approx(expected, abs=1e-9)
    assert cp.load_solution(solution.save(tmp_path / "u.npz"))(x) == pytest.approx(
        expected, abs=1e-9
    )
    assert solution.error_indicators().min() > 0


def test_a_dof_vector_drives_adaptive_refinement():
    def interpolant(mesh):
        basis = Basis(mesh, ElementVector(P1, 2))
        return cp.Solution(basis, np.exp(-30 * (basis.doflocs**2).sum(axis=0)))

    *_, solution = cp.refine_adaptively(interpolant, grid(4), max_dofs=4000)
    assert 1250 < solution.ndofs <= 4000
    assert np.linalg.norm(solution.mesh.p[:, 625:], axis=0).max() < 1.01


@LinearForm
def water(v, q, w):
    u, p = w.u
    inertia = 1e3 * dot(dt(u) + mul(grad_x(u), u), v)
    return inertia + 1e-3 * ddot(grad_x(u), grad_x(v)) - p * div_x(v) - div_x(u) * q


def test_a_slow_flow_under_its_own_weight():
    """The weight changes the pressure alone."""
    lid = {"top": ([1e-3, 0, 0], None), "rest": (0, None)}
    weightless = Evolution(TAYLOR_HOOD, water, dirichlet=lid, tol=1e-10)
    heavy = replace(weightless, load=LinearForm(lambda v, q, w: -9810 * v[1]))
    tank, x = cube(2).scaled([0.1] * 3), at(2, PLACES / 10)
    (u, p), (same, more) = (last(one.march(tank, [0, 0.5, 2]))(x) for one in (weightless, heavy))
    assert same == pytest.approx(u, abs=1e-7)
    assert np.ptp(more - p + 9810 * x[1]) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("refine", [None, lambda mesh: mesh.refined([0])])
def test_water_in_a_narrow_gap_at_one_bar(refine):
    """A drop of 1 Pa over 4 mm drives Poiseuille's flow between plates 1 mm apart."""

    def pushed(pressure):
        return LinearForm(lambda v, q, w: pressure * dot(w.n[:3], v))

    sliding = [None, None, 0], None
    problem = Evolution(
        TAYLOR_HOOD,
        water,
        boundary={"left": pushed(1e5 + 1), "right": pushed(1e5)},
        dirichlet={"top": (0, None), "bottom": (0, None), "front": sliding, "back": sliding},
    )
    gap = MeshHex.init_tensor([0, 4e-3], [0, 5e-4, 1e-3], [0, 5e-4]).with_defaults()
    u, p = last(problem.march(gap, [0, 0.3, 1, 2], refine))([2e-3, 5e-4, 2.5e-4, 2])
    assert u[0] == pytest.approx(250 * 1e-6 / 8e-3, rel=2e-3)
    assert p - 1e5 == pytest.approx(0.5, abs=0.01)


FLOW = {"element": TAYLOR_HOOD, "form": stokes}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"form": BilinearForm(lambda u, v, w: u * v)}, "no time derivative of u"),
        ({"form": BilinearForm(lambda u, v, w: -u * dt(v))}, "not be integrated by parts"),
        ({"form": BilinearForm(lambda u, v, w: (dt(u) + u.hess[3, 3]) * v)}, "field of its own"),
        ({"form": BilinearForm(lambda u, v, w: dt(u) * v * w.rho)}, "rho.*Here w has u, x"),
        ({"form": BilinearForm(lambda u, v, w: dt(u) * v / w.h.max())}, "line .*w.h.max"),
        ({"form": LinearForm(lambda v, w: dt(w.u) * v + w.u)}, "each term .* test function"),
        ({"form": LinearForm(lambda v, w: (dt(w.u) + np.log(w.u)) * v)}, "NaN or infinite"),
        ({"form": lambda u, v, w: dt(u) * v}, "must be a BilinearForm or a LinearForm"),
        ({"form": stokes}, "called with 2 fields"),
        (
            {"element": P1 * P1, "form": BilinearForm(lambda a, b, v, q, w: (dt(a) - b) * v)},
            "u2, and with its test",
        ),
        ({"element": cp.ElementHdiv4D()}, "elements with nodes"),
        ({"element": ElementDG(P1), "dirichlet": {"left": 0}}, "discontinuous"),
        ({"dirichlet": {"lid": 0}}, "dirichlet.*lid"),
        ({"boundary": {"lid": RATE}}, "boundary.*lid"),
        ({"parameters": {"x": 1}}, "names other than"),
        ({**FLOW, "initial": (0, 0, 0)}, "initial .* 2 fields u1, u2, and it has 3"),
        ({**FLOW, "dirichlet": {"top": 0}}, r"dirichlet\['top'\] must be a tuple"),
        ({**FLOW, "dirichlet": {"top": ([0, 0], None)}}, r"\['top'\]\[0\] has 2 components"),
        ({**FLOW, "dirichlet": {"left": ([1, 0, 0], None), "rest": (0, None)}}, "net inflow"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        last(Evolution(**{"element": P1, "form": HEAT, **arguments}).march(cube(2), [0, 1]))


def test_a_move_that_tangles_the_mesh_names_the_time():
    def pinch(x):
        return x[0] + 0.4 * x[3] * (x[0] == 0.5), x[1], x[2]

    slabs = Evolution(P1, HEAT).march(cube(2), [0, 1, 2], move=pinch)
    next(slabs)
    with pytest.raises(ValueError, match="move fails between t = 1 and 2"):
        next(slabs)


def test_a_saved_solution_of_the_second_format_version_opens():
    """It holds u = (t, x, y) of degree 2 and a discontinuous p = z, on two tesseracts."""
    solution = cp.load_solution(ROOT / "tests" / "data" / "forms" / "solution.npz")
    u, p = solution(at(0.7))
    assert u == pytest.approx(at(0.7)[[3, 0, 1]])
    assert p == pytest.approx(PLACES[2])
