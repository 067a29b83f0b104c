"""A function of the wrong kind is refused, whatever the argument."""

import numpy as np
import pytest
from skfem import BilinearForm, MeshHex

import skfem_cubpyr as cp
from skfem_cubpyr import GaussianBeam, GoldakSource, Heat, MeshHybrid4D, Pulses, Wave
from skfem_cubpyr.helpers import dt

TABLE = cp.TemperatureDependent([300, 400], [1, 2])
PATH = cp.ScanPath([0, 1], [[0, 1], [0, 1], [1, 1]])
BEAM = GaussianBeam(PATH, 1.0, 0.1)
SPACE = MeshHex().refined(1).with_subdomains({"a": lambda x: x[0] < 0.5})


def marched(problem, **options):
    return list(problem.march(SPACE, [0, 1], **options))


def evolution(**arguments):
    form = BilinearForm(lambda u, v, w: dt(u) * v)
    return marched(cp.Evolution(cp.ElementHybrid4D(1), form, **arguments))


OF_TIME = {
    "power": lambda f: GaussianBeam(PATH, f, 0.1),
    "path": lambda f: GaussianBeam(f, 1.0, 0.1),
    "direction": lambda f: GaussianBeam(PATH, 1.0, 0.1, direction=f),
    "torch": lambda f: GoldakSource(PATH, f, 0.1, 0.1, 0.1, 0.1),
    "signal": lambda f: cp.PointSource((0, 0, 0), f),
    "refined_near": lambda f: MeshHybrid4D().refined_near(f, 0.1, 1),
}
OF_PLACE = {
    "initial": lambda f: Heat(initial=f),
    "dirichlet": lambda f: Heat(dirichlet={"lateral": f}),
    "ambient": lambda f: Heat(robin={"lateral": (1.0, f)}),
    "velocity": lambda f: Heat(velocity=f),
    "component": lambda f: Heat(velocity=[f, 0, 0]),
    "contact": lambda f: Heat(contact={("a", "rest"): f}),
    "born": lambda f: Heat(deposition=(f, 1.0)),
    "arriving": lambda f: Heat(deposition=(lambda x: x[0], f)),
    "height": lambda f: Pulses(1, 0.5, f),
    "speed": lambda f: Wave(speed=f),
    "force": lambda f: Wave(neumann={"lateral": f}),
    "wave's source": lambda f: Wave(source=f),
    "parameter": lambda f: evolution(parameters={"k": f}),
    "own wall": lambda f: evolution(dirichlet={"lateral": f}),
    "move": lambda f: marched(Heat(), move=f),
    "refine": lambda f: marched(Heat(), refine=f),
    "morphed": lambda f: MeshHybrid4D().morphed(f),
}


@pytest.mark.parametrize("given", [TABLE, BEAM], ids=["temperature", "place"])
@pytest.mark.parametrize("name", OF_TIME)
def test_where_a_function_of_time_belongs(name, given):
    with pytest.raises(TypeError, match=r"cannot depend on .* function of the time"):
        OF_TIME[name](given)


@pytest.mark.parametrize("given", [TABLE, PATH], ids=["temperature", "time"])
@pytest.mark.parametrize("name", OF_PLACE)
def test_where_a_function_of_x_belongs(name, given):
    with pytest.raises(TypeError, match="cannot depend on"):
        OF_PLACE[name](given)


@pytest.mark.parametrize("given", [TABLE, PATH], ids=["temperature", "time"])
@pytest.mark.parametrize("method", ["with_boundaries", "with_subdomains"])
def test_where_a_test_of_x_belongs(method, given):
    with pytest.raises(ValueError, match="one truth value for each"):
        getattr(MeshHybrid4D(), method)({"name": given})


@pytest.mark.parametrize("given", [PATH, BEAM, Pulses(1, 0.5), lambda x: 1 + x[0], lambda x, u: u])
def test_where_a_function_of_the_temperature_belongs(given):
    with pytest.raises(TypeError, match="temperature"):
        cp.TemperatureDependent(given)


@pytest.mark.parametrize("name", ["power", "torch", "signal"])
def test_a_plain_function_of_x_is_no_function_of_time(name):
    with pytest.raises(TypeError, match="picks entries"):
        OF_TIME[name](lambda x: 40 * (x[3] < 1))
    OF_TIME[name](lambda t: 40 * np.less(t, 1))


@pytest.mark.parametrize(
    "make",
    [
        lambda f: Heat(neumann={"lateral": GaussianBeam(PATH, f, 0.1)}),
        lambda f: Wave(source=cp.PointSource((0, 0, 0), f)),
        lambda f: Heat(diffusivity=cp.TemperatureDependent(f)),
    ],
    ids=["power", "signal", "diffusivity"],
)
def test_a_function_that_gives_text(make):
    with pytest.raises(TypeError, match=r"(power|signal|diffusivity).* must .*number"):
        marched(make(lambda t: "40"))
