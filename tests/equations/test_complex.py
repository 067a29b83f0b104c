"""Complex fields."""

import meshio
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from skfem import Basis, BilinearForm, ElementVector, LinearForm, MeshHex
from skfem.helpers import dot

import skfem_cubpyr as cp
from skfem_cubpyr import Evolution, Solution
from skfem_cubpyr.forms.leaves import unknown
from skfem_cubpyr.helpers import dt, grad_x
from skfem_cubpyr.symbolic.derivatives import partial_derivative
from skfem_cubpyr.symbolic.formulas import Evaluation, apply
from skfem_cubpyr.symbolic.splitting import Parts, split

from .cases import block

P1, P2, P3 = map(cp.ElementHybrid4D, (1, 2, 3))
MIDDLE = [0.5, 0.5, 0.5]
schroedinger = BilinearForm(lambda u, v, w: 1j * dt(u) * v - dot(grad_x(u), grad_x(v)))
still = BilinearForm(lambda u, v, w: dt(u) * v)


def bar(count):
    return block("hexahedra", np.linspace(0, 1, count + 1), [0, 1], [0, 1]).with_defaults()


def last(slabs):
    *_, slab = slabs
    return slab


def plane_wave(x):
    return np.exp(3j * x[0] - 9j * x[3])


@pytest.mark.parametrize("p", [1, 2])
def test_schroedingers_equation_converges_at_its_order(p):
    walls = {"left": plane_wave, "right": plane_wave}
    problem = Evolution(cp.ElementHybrid4D(p), schroedinger, initial=plane_wave, dirichlet=walls)
    x = np.vstack([np.linspace(0, 1, 101), np.full((3, 101), 0.25)])
    slabs = (last(problem.march(bar(n), np.linspace(0, 0.25, n + 1))) for n in (6, 12))
    coarse, fine = (np.linalg.norm(slab(x) - plane_wave(x)) for slab in slabs)
    assert np.log2(coarse / fine) == pytest.approx(p + 1, abs=0.25)


@pytest.mark.parametrize(
    "function",
    [
        lambda z, f: abs(z) ** 2.0 * z,
        lambda z, f: f(np.conjugate, z) / (z + 1j) - 2j * z**3.0,
        lambda z, f: f(np.exp, (1 + 2j) * z) + f(np.real, z) * f(np.imag, z * z),
        lambda z, f: f(np.sqrt, z) * f(np.sin, z) + z**1.5 + z**-2.0,
        lambda z, f: f(np.where, f(np.greater, abs(z), 1.0), z, 1j * z),
    ],
)
def test_the_parts_of_a_formula_have_its_values_and_slopes(function):
    z = np.array([0.3 + 0.4j, -1.1 + 0.7j, 2 - 0.5j])
    leaves = unknown(0), unknown(1)
    evaluate = Evaluation(dict(zip(leaves, (z.real, z.imag), strict=True)).get)

    def plain(z):
        return function(z, lambda f, *arguments: f(*arguments))

    real, imag = split(function(unknown(), apply), lambda _: Parts(*leaves))
    assert evaluate(real) + 1j * evaluate(imag) == pytest.approx(plain(z))
    for leaf, step in zip(leaves, (1e-6, 1e-6j), strict=True):
        a, b = (evaluate(partial_derivative(part, leaf)) for part in (real, imag))
        assert a + 1j * b == pytest.approx((plain(z + step) - plain(z - step)) / 2e-6)


@pytest.mark.parametrize("refine", [None, lambda mesh: mesh.refined()], ids=["product", "refined"])
@pytest.mark.parametrize(
    "square", [lambda u: abs(u) ** 2, lambda u: u * u.conj(), lambda u: u.real**2 + u.imag**2]
)
def test_a_form_that_is_not_analytic_takes_few_newton_steps(square, refine):
    form = LinearForm(lambda v, w: (1j * dt(w.u) + square(w.u) * w.u) * np.conj(v))
    problem = Evolution(P2, form, initial=2.0, tol=1e-10)
    slabs = list(problem.march(MeshHex(), np.linspace(0, 0.25, 3), refine))
    assert slabs[-1].history(MIDDLE, 0.25) == pytest.approx(2 * np.exp(1j), abs=1e-3)
    assert max(slab.newton_steps for slab in slabs) <= 5


LOAD = LinearForm(lambda v, w: w.rate * v)


@pytest.mark.parametrize(
    "arguments",
    [
        {"initial": 1j},
        {"initial": np.full(8, 1j)},
        {"initial": {"rest": 1j}},
        {"initial": lambda x: 1j + 0 * x[0]},
        {"initial": lambda x: np.full(x.shape[1:], 1j)},
        {"dirichlet": {"lateral": lambda x: 1j * x[3]}},
        {"load": LinearForm(lambda v, w: 1j * v)},
        {"load": LOAD, "parameters": {"rate": 1j}},
        {"load": LOAD, "parameters": {"rate": lambda x: 2j * (x[3] > 0.5)}},
        {"load": LOAD, "parameters": {"rate": lambda x: 2 * np.sqrt(0j - x[3] ** 2)}},
        {"load": LinearForm(lambda v, w: w.rate[1] * v), "parameters": {"rate": [2, 1j]}},
        {"boundary": {"lateral": LinearForm(lambda v, w: 1j / 6 * v)}},
    ],
)
def test_anything_complex_makes_the_fields_so(arguments):
    (slab,) = Evolution(P1, still, **arguments).march(MeshHex(), [0, 1])
    assert slab([*MIDDLE, 1]) == pytest.approx(1j)


def test_real_forms_and_data_give_real_fields():
    form = LinearForm(lambda v, w: (dt(w.u) + np.imag(w.u) + np.real(1j * 1j * w.u)) * v.conj())
    (slab,) = Evolution(P3, form, initial=1.0).march(MeshHex(), [0, 0.5])
    assert slab.u.dtype == float
    assert slab([*MIDDLE, 0.5]) == pytest.approx(np.exp(0.5))


def test_several_fields_are_saved_restarted_and_read_backwards(tmp_path):
    @LinearForm
    def form(v, q, w):
        a, b = w.u
        return dot(dt(a), v) - 1j * a[1] * v[0] + b * v[1] + (dt(b) - np.conj(a[0])) * q

    def rates(t, y):
        return [1j * y[1], -y[2], np.conj(y[0])]

    right = solve_ivp(rates, [0, 1], [1, 2j, 3], rtol=1e-10, atol=1e-12).y[:, -1]
    element = ElementVector(P2, 2) * P2
    first = last(Evolution(element, form, initial=([1, 2j], 3)).march(MeshHex(), [0, 0.25, 0.5]))
    loaded = cp.load_solution(first.save(tmp_path / "first.npz"))
    assert np.array_equal(loaded.u, first.u)
    slab = last(Evolution(element, form, initial=loaded.at(0.5)).march(MeshHex(), [0.5, 0.75, 1]))
    assert slab.ndofs == len(slab.u) == slab.basis.N
    for solution in (slab, Solution(slab.basis, slab.u)):
        assert np.hstack(solution.history(MIDDLE, 1)) == pytest.approx(right, abs=1e-5)
    assert slab.history([2, 0, 0], 1, outside=-1)[1] == -1
    back = last(Evolution(element, form, initial=slab.at(1)).march(MeshHex(), [1, 0.75, 0.5]))
    assert back.at(0.5)[0](MIDDLE) == pytest.approx(first.at(0.5)[0](MIDDLE), abs=1e-5)
    cp.TimeSeries(tmp_path / "series.pvd").add(slab, [1])
    shown = meshio.read(next(tmp_path.glob("series_steps/*.vtu"))).point_data
    assert shown["u1_real"][0] + 1j * shown["u1_imag"][0] == pytest.approx(right[:2], abs=1e-5)
    assert set(shown) == {"u1_real", "u1_imag", "u2_real", "u2_imag"}


def test_a_form_reads_complex_slabs():
    rising = Evolution(P1, still, LinearForm(lambda v, w: (1 + 2j) * v))
    slabs = list(rising.march(MeshHex(), [0, 0.5, 1]))
    load = LinearForm(lambda v, w: np.conj(w.state) * v)
    (slab,) = Evolution(P2, still, load, parameters={"state": slabs}).march(MeshHex(), [1, 0])
    assert slab([*MIDDLE, 0]) == pytest.approx(-0.5 + 1j)


@pytest.mark.parametrize(
    "law", [lambda u: u > 0, lambda u: np.maximum(u, 0), lambda u: np.interp(u, [0, 1], [1, 2])]
)
def test_complex_values_have_no_order(law):
    with pytest.raises(ValueError, match=r"form applies \w+ to something complex.*np.real"):
        Evolution(P1, LinearForm(lambda v, w: (dt(w.u) + law(w.u)) * v), initial=1j)


def test_a_real_march_cannot_turn_complex():
    parameters = {"rate": 1.0}
    slabs = Evolution(P1, still, LOAD, parameters=parameters).march(MeshHex(), [0, 1, 2])
    next(slabs)
    parameters["rate"] = 1j
    with pytest.raises(ValueError, match=r"has become complex.*0j"):
        next(slabs)


def test_a_pool_needs_a_real_field():
    basis = Basis(cp.MeshHybrid4D(), P1)
    with pytest.raises(ValueError, match="needs a real field"):
        Solution(basis, 1j * basis.ones()).pool(0.5, 0.0, (1, 0, 0))
