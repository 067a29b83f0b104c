"""Formulas that are read from functions, against what NumPy computes from numbers."""

import numpy as np
import pytest
from skfem import LinearForm, MeshHex

from skfem_cubpyr import ElementHybrid4D, Evolution
from skfem_cubpyr.assembly.tracing import formulas_of
from skfem_cubpyr.helpers import dt
from skfem_cubpyr.symbolic.formulas import PLACE, TIME, at_points


def assigned(x):
    numbers = np.zeros_like(x[:2])
    numbers[0], numbers[1] = x[0] > 0, x[1] > 0
    return numbers[0] + numbers[1]


def updated(x):
    mask = x[0] > 0
    mask |= x[1] > 0
    return mask + (x[2] > 0)


def stacked(x):
    numbers = np.stack([x[0] > 0, x[1] > 0, x[2]])
    return numbers[0] + numbers[1]


def accumulated(x):
    total = np.zeros_like(x[0])
    for i in range(200):
        total += x[0] > i / 200
    return total


TRUTHS = {
    "sum": lambda x: (x > 0).sum(axis=0),
    "np.sum": lambda x: np.sum(x > 0, axis=0),
    "Python's sum": lambda x: sum(x > 0),
    "mean": lambda x: (x > 0).mean(axis=0),
    "np.mean": lambda x: np.mean(x > 0, axis=0),
    "cumsum": lambda x: (x > 0).cumsum(axis=0)[2],
    "np.cumsum": lambda x: np.cumsum(x > 0, axis=0)[2],
    "prod": lambda x: (x[:2] > 0).prod(axis=0) + (x[2] > 0),
    "np.prod": lambda x: np.prod(x[:2] > 0, axis=0) + (x[2] > 0),
    "majority": lambda x: (x[:3] > 0).sum(axis=0) >= 2,
    "plus": lambda x: (x[0] > 0) + (x[1] > 0),
    "times": lambda x: (x[0] > 0) * (x[1] > 0) + (x[2] > 0),
    "dtype": lambda x: np.add(x[0] > 0, x[1] > 0, dtype=np.dtype(float)),
    "any": lambda x: (x[:2] > 0).any(axis=0) + (x[2] > 0),
    "max": lambda x: (x[:2] > 0).max(axis=0) + (x[2] > 0),
    "minimum": lambda x: np.minimum(x[0] > 0, x[1] > 0) + (x[2] > 0),
    "signbit": lambda x: np.signbit(x[0]) + (x[1] > 0),
    "not signbit": lambda x: ~np.signbit(x[0]),
    "where truths": lambda x: np.where(x[0] > 0, x[1] > 0, True) + (x[2] > 0),
    "where numbers": lambda x: np.where(x[0] > 0, x[1] > 0, 1.0) + (x[2] > 0),
    "astype bool": lambda x: np.floor(x[0]).astype(bool) + (x[1] > 0),
    "astype int": lambda x: (x[0] > 0).astype(int) + (x[1] > 0),
    "astype float": lambda x: (x[0] > 0).astype(float) + (x[1] > 0),
    **{function.__name__: function for function in (assigned, updated, stacked, accumulated)},
}


@pytest.mark.parametrize("function", TRUTHS.values(), ids=list(TRUTHS))
def test_truths_are_counted_or_joined_as_numpy_does(function):
    x = np.random.default_rng(0).uniform(-1, 1, (4, 100))
    (term,) = formulas_of(function, (*PLACE, TIME))
    assert at_points(term, x) == pytest.approx(1.0 * function(x))


def final_value(source):
    form = LinearForm(lambda v, w: (dt(w.u) - source(w.x)) * v)
    (slab,) = Evolution(ElementHybrid4D(1), form, initial=0.0).march(MeshHex(), [0, 1])
    return slab([0.5, 0.5, 0.5, 1.0])


def test_an_evolution_counts_truths():
    assert final_value(lambda x: (x[:3] > -1).sum(axis=0)) == pytest.approx(3)


def test_a_sum_of_truths_that_could_mean_either_is_refused():
    with pytest.raises(ValueError, match=r"multiply them by 1\.0"):
        final_value(lambda x: np.array([x[0] > -1, x[1] > -1]).sum(axis=0))
    assert final_value(lambda x: np.sum([1.0 * (x[0] > -1), x[1] > -1], axis=0)) == pytest.approx(2)
