"""Derivatives of formulas, against differences of the functions that they were read from."""

import numpy as np
import pytest
from scipy.special import erf
from skfem import LinearForm

from skfem_cubpyr import ElementHybrid4D, MeshHybrid4D
from skfem_cubpyr.assembly.dofs import HybridDofs
from skfem_cubpyr.assembly.form_reader import TEST, by_slots
from skfem_cubpyr.forms.reading import read_form
from skfem_cubpyr.symbolic.derivatives import partial_derivative
from skfem_cubpyr.symbolic.formulas import Evaluation, Leaf, is_linear, summands

U = Leaf("u", (0, 0))
LINEAR = [lambda u, x: 3 * (x - u) / x - (-u), lambda u, x: np.where(x > 1, u, np.sin(x) * u + 2)]
NONLINEAR = [
    lambda u, x: u * u * x - 2 * (u + x),
    lambda u, x: x / u + u**2.5 + x**u + np.square(u),
    lambda u, x: np.sqrt(u) * np.exp(-u) + np.log(u),
    lambda u, x: np.sin(u) * np.cos(x * u) + np.tanh(u) + erf(u),
    lambda u, x: abs(u - 1) + np.maximum(u, x) + np.minimum(1, u * x),
    lambda u, x: np.where((u > 1) & (x > 0), np.sqrt(u - 1), u) + np.clip(u, 0.7, 1.2),
    lambda u, x: np.interp(u, [0, 1, 2], [3, 5, 4]),
    lambda u, x: u + (u > 1),
    lambda u, x: 1.0 * (u > 1) + 1.0 * (x > 1) - 1.0 * (~(u > 0.8) & True),
]


@pytest.mark.parametrize("function", LINEAR + NONLINEAR)
def test_values_slopes_and_linearity(function):
    dofs = HybridDofs(MeshHybrid4D(), ElementHybrid4D(1))
    form = LinearForm(lambda v, w: function(w.u, w.x[0]) * v)
    (term,) = by_slots(read_form("form", form, dofs, {"u": None, "x": (4,)}), [TEST]).values()
    u, x = np.random.default_rng(0).uniform(0.5, 1.5, (2, 50))
    evaluate = Evaluation(lambda leaf: u if leaf == U else x)
    with np.errstate(invalid="ignore"):
        below, value, above = (function(u + h, x) for h in (-1e-7, 0, 1e-7))
    assert evaluate(term) == pytest.approx(value)
    assert sum(map(evaluate, summands(term))) == pytest.approx(value)
    assert evaluate(partial_derivative(term, U)) == pytest.approx((above - below) / 2e-7, abs=1e-6)
    assert is_linear(term, U.__eq__) == (function in LINEAR)
