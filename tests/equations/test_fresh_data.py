"""Every datum is read afresh after each slab, so a controller is a plain loop."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy.interpolate import interp1d
from skfem import BilinearForm, LinearForm, MeshHex
from skfem.helpers import dot

from skfem_cubpyr import (
    ElementHybrid4D,
    Evolution,
    GaussianBeam,
    Heat,
    PointSource,
    TemperatureDependent,
    Wave,
)
from skfem_cubpyr.helpers import dt, grad_x
from skfem_cubpyr.linalg import unknowns

SPACE = MeshHex().refined(1).with_defaults()
PLACES = np.array([[0.1, 0.6, 1], [0.3, 0.5, 1], [0.2, 0.9, 1]])
HEAT = BilinearForm(lambda u, v, w: dt(u) * v + dot(grad_x(u), grad_x(v)))
TIMES = [0, 0.1, 0.2, 0.3]
SETTINGS = [1.0, 3.0, 0.5]


def tabulated(k):
    """A function of x that symbols cannot follow."""
    return lambda x: interp1d([-1, 2], [k(), 2 * k()])(x[0])


def start(x):
    return 2 + np.cos(np.pi * x[0])


# From a function that gives the setting, a problem.
PROBLEMS = {
    "source": lambda k: Heat(source=lambda x: k() + 0 * x[0]),
    "local source": lambda k: Heat(source=lambda x: k() * (x[0] < 0.3) * np.cos(x[3])),
    "tabulated source": lambda k: Heat(source=tabulated(k)),
    "flux": lambda k: Heat(neumann={"left": lambda x: k() * x[1]}),
    "film": lambda k: Heat(initial=start, robin={"left": (lambda x: k() + 0 * x[0], 1.0)}),
    "ambient": lambda k: Heat(robin={"left": (2.0, lambda x: k() + 0 * x[0])}),
    "wall": lambda k: Heat(dirichlet={"left": lambda x: k() + 0 * x[0]}),
    "conductivity": lambda k: Heat(diffusivity=lambda x: k() + x[0], initial=start),
    "tabulated conductivity": lambda k: Heat(diffusivity=tabulated(k), initial=start),
    "law": lambda k: Heat(diffusivity=TemperatureDependent(lambda u: k() * u), initial=start),
    "velocity": lambda k: Heat(velocity=lambda x: (k(), 0, 0), initial=start),
    "beam": lambda k: Heat(
        neumann={
            "top": GaussianBeam(
                lambda t: (0.5, 1, 0.5), lambda t: k() + 0 * t, 0.2, None, (0, 1, 0)
            )
        }
    ),
    "form": lambda k: Evolution(
        ElementHybrid4D(1), HEAT, LinearForm(lambda v, w: k() * w.x[0] * v)
    ),
    "parameter": lambda k: Evolution(
        ElementHybrid4D(1),
        BilinearForm(lambda u, v, w: dt(u) * v + w.rate * u * v),
        initial=start,
        parameters={"rate": lambda x: k() * x[0]},
    ),
    "wave": lambda k: Wave(speed=lambda x: k() + 0 * x[0], source=lambda x: k() * x[0]),
    "signal": lambda k: Wave(source=PointSource((0.4, 0.4, 0.4), lambda t: k() + 0 * t)),
}


@pytest.mark.parametrize(
    "refine", [None, lambda mesh: mesh.refined([0])], ids=["product", "refined"]
)
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_changed_datum_acts_as_a_new_problem_would(name, refine):

    settings = iter([*SETTINGS, np.nan])
    setting = next(settings)
    for slab in PROBLEMS[name](lambda: setting).march(SPACE, TIMES, refine):  # noqa: B023
        found = slab.history(PLACES, slab.times[-1])
        setting = next(settings)
    last = None
    for k, span in zip(SETTINGS, pairwise(TIMES), strict=True):
        problem = PROBLEMS[name](lambda k=k: k)
        problem = replace(problem, initial=last.at(span[0])) if last else problem
        (last,) = problem.march(SPACE, span, refine)
    assert found == pytest.approx(last.history(PLACES, TIMES[-1]), rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("accuracy", [None, 0.01])
def test_a_heater_that_is_switched_off_makes_no_more_heat(accuracy):
    power = [1.0]
    problem = Heat(source=lambda x: power[0] + 0 * x[0])
    for slab in problem.march(MeshHex(), [0, 1, 2, 3], accuracy=accuracy):
        power[0] = float(slab.times[-1] < 1)
    assert slab.heat(3) == pytest.approx(1)


def test_a_dict_may_be_changed_in_place():
    fluxes = {"left": 2.0}
    for slab in Heat(neumann=fluxes).march(SPACE, [0, 1, 2]):
        fluxes["left"], heat = 5.0, slab.heat(slab.times[-1])
    assert heat == pytest.approx(7)


def test_a_switch_that_a_controller_schedules_is_cut_at():
    off = [np.inf]
    slabs = []
    for slab in Heat(source=lambda x: 1.0 * (x[3] < off[0])).march(
        MeshHex(), [0, 1, 5], accuracy=0.01
    ):
        off[0] = 2.3
        slabs.append(slab)
    assert min(abs(slab.times[-1] - 2.3) for slab in slabs) < 1e-9
    assert slabs[-1].heat(5) == pytest.approx(2.3)


def test_a_changing_source_does_not_factor_the_matrix_again(monkeypatch):
    calls, factored = [], unknowns.factored
    monkeypatch.setattr(unknowns, "factored", lambda A: calls.append(A) or factored(A))
    power = [1.0]
    for _ in Heat(source=lambda x: power[0] * x[0]).march(SPACE, np.linspace(0, 1, 9)):
        power[0] += 1
    assert len(calls) == 1
