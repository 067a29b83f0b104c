"""Times that decrease, and a form that reads an earlier march."""

import numpy as np
import pytest
from skfem import BilinearForm, ElementDG, ElementVector, Functional, LinearForm, MeshHex
from skfem.helpers import dot

import skfem_cubpyr as cp
from skfem_cubpyr import ConvergenceError, Evolution, GaussianBeam, Heat, Pulses
from skfem_cubpyr.helpers import dt, grad_x

from .cases import block

P1, P2 = cp.ElementHybrid4D(1), cp.ElementHybrid4D(2)
BACK = [2.0, 1.75, 1.25, 1.0]
adjoint = BilinearForm(lambda u, v, w: -dt(u) * v + dot(grad_x(u), grad_x(v)))


def bar(count):
    return block("hexahedra", np.linspace(0, 1, count + 1), [0, 1], [0, 1]).with_defaults()


def quadratic(x):
    return x[0] ** 2 + x[1] * x[3] + 3 * x[3]


def near_the_end(mesh):
    assert mesh.p[3].min() >= 1
    return mesh.refined(lambda x: (x[0] < 0.5) & (x[3] > 1.5))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"refine": near_the_end},
        {"refine": lambda mesh: mesh.refined([0], in_time=False)},
        {"move": lambda x: (x[0] + x[3] / 4, x[1], x[2])},
        {"accuracy": 1e-3},
    ],
    ids=["product", "refined", "refined in space", "moving", "accuracy"],
)
def test_a_polynomial_is_exact_backwards(options, tmp_path):
    """The time is in the form, under dt, in a parameter, in the start and on the walls."""

    @LinearForm
    def form(v, w):
        source = -2 * w.x[3] * (w.x[1] + 3) - w.known + w.x[3] * (w.x[1] + 3) - 2
        return (-dt(w.x[3] * w.u) - source) * v + dot(grad_x(w.u), grad_x(v))

    problem = Evolution(
        P2,
        form,
        initial=quadratic,
        dirichlet={"lateral": quadratic},
        parameters={"known": quadratic},
    )
    slabs = list(problem.march(bar(2), BACK, **options))
    assert [slabs[0].times[-1], slabs[-1].times[0]] == [2, 1]
    for slab in (*slabs, cp.load_solution(slabs[-1].save(tmp_path / "slab.npz"))):
        start, end = slab.times[[0, -1]]
        x = np.array([0.7, 0.4, 0.3, 0.3 * start + 0.7 * end])
        assert slab(x) == pytest.approx(quadratic(x), abs=1e-6)
        assert slab.at(start)(x) == pytest.approx(quadratic([*x[:3], start]), abs=1e-6)
        assert slab.u == pytest.approx(quadratic(slab.basis.doflocs), abs=1e-6)
        assert slab.basis.doflocs[3, slab.basis.get_dofs("initial")] == pytest.approx(start)


def test_discontinuous_transport_runs_backwards():
    def inflow(w):
        return np.minimum(-w.n[0] - w.n[3], 0)

    fluxes = {
        "interior": LinearForm(lambda v, w: inflow(w) * (w.neighbour - w.u) * v),
        "lateral": LinearForm(lambda v, w: inflow(w) * (w.x[0] - w.x[3] - w.u) * v),
    }
    cells = LinearForm(lambda v, w: -(dt(w.u) + grad_x(w.u)[0]) * v)
    problem = Evolution(ElementDG(P1), cells, boundary=fluxes, initial=lambda x: x[0] - x[3])
    *_, slab = problem.march(bar(2), BACK, lambda mesh: mesh.refined([0]))
    assert slab([0.3, 0.4, 0.6, 1.1]) == pytest.approx(-0.8, abs=1e-6)


def test_an_adjoints_gradient_agrees_with_differences():
    """Of ½ ∫∫ u², along the factor of a conductivity that grows with u."""
    times, space, walls = np.linspace(0, 0.2, 11), bar(8), {"left": 0.0}

    def states(k):
        @LinearForm
        def form(v, w):
            flux = (1 + k * w.u) * grad_x(w.u)
            return (dt(w.u) - 20 * w.x[3] * w.x[0]) * v + dot(flux, grad_x(v))

        return list(Evolution(P2, form, dirichlet=walls, tol=1e-11).march(space, times))

    def cost(slabs):
        half_square = Functional(lambda w: w.u**2 / 2)
        return sum(half_square.assemble(slab.basis, u=slab.u) for slab in slabs)

    slabs = states(1.0)
    dual = Evolution(
        P2,
        BilinearForm(
            lambda p, v, w: (
                -dt(p) * v + dot(grad_x(p), (1 + w.state) * grad_x(v) + grad_x(w.state) * v)
            )
        ),
        LinearForm(lambda v, w: w.state * v),
        dirichlet=walls,
        parameters={"state": slabs},
        upwind=False,
    )
    slope = Functional(lambda w: -w.u * dot(grad_x(w.u), grad_x(w.p)))
    pairs = zip(slabs[::-1], dual.march(space, times[::-1]), strict=True)
    gradient = sum(slope.assemble(slab.basis, u=slab.u, p=back.u) for slab, back in pairs)
    differences = (cost(states(1.001)) - cost(states(0.999))) / 0.002
    assert gradient == pytest.approx(differences, rel=1e-4)


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_slabs_are_one_function_that_may_bend_within_a_step(order):
    rates = LinearForm(lambda v, w: dot(dt(w.u), v) - (w.x[3] > 0.3) * (v[0] + 2 * v[1]))
    slabs = list(Evolution(ElementVector(P1, 2), rates).march(MeshHex(), [0, 0.3, 0.5, 1]))
    total = LinearForm(lambda v, w: (dt(w.u) - w.state[1]) * v)
    (slab,) = Evolution(P1, total, parameters={"state": slabs[order]}).march(MeshHex(), [0, 1])
    assert slab([0.5, 0.5, 0.5, 1]) == pytest.approx(0.7**2)


def test_slabs_with_a_gap_are_refused():
    slabs = list(Heat().march(MeshHex(), [0, 1, 2, 3]))
    with pytest.raises(ValueError, match=r"'state'.* ends at t = 1, and the next starts at t = 2"):
        Evolution(P1, adjoint, parameters={"state": slabs[::2]}).march(MeshHex(), [3, 0])


@pytest.mark.parametrize(
    ("problem", "times", "message"),
    [
        (Evolution(P1, adjoint), [2, 0, 1], r"must decrease throughout.*times\[2\] = 1"),
        (Evolution(P1, adjoint), [0, 2, 1], r"must increase.*times\[2\] = 1"),
        (Evolution(P1, adjoint), [0, 1], "times that decrease"),
        (
            Evolution(P1, BilinearForm(lambda u, v, w: adjoint.form(u, v, w) + 2 * dt(u) * v)),
            BACK,
            "times that increase",
        ),
        (Heat(), BACK, "only an Evolution"),
        (Evolution(P1, adjoint, dirichlet={"lateral": Pulses(1, 0.5)}), BACK, "formula of x"),
        (
            Evolution(P1, adjoint, parameters={"q": GaussianBeam(lambda t: (t, 0, 0), 1, 1)}),
            BACK,
            "formula of x",
        ),
    ],
)
def test_what_cannot_be_marched_is_refused(problem, times, message):
    with pytest.raises(ValueError, match=message):
        list(problem.march(MeshHex(), times))


def test_a_failure_has_the_users_time():
    """u = 1 / (t − 1) runs away."""
    problem = Evolution(P2, LinearForm(lambda v, w: (dt(w.u) + w.u**2) * v), initial=1.0)
    with pytest.raises(ConvergenceError) as caught:
        list(problem.march(MeshHex(), [2, 1.75, 1.5, -5]))
    assert caught.value.time == 1.5
    assert caught.value.solution([0.5, 0.5, 0.5, 1.5]) == pytest.approx(2, rel=1e-3)
