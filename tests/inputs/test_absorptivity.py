"""Beams and fluxes that depend on the temperature, against bodies that stay uniform."""

from dataclasses import replace

import numpy as np
import pytest
from skfem import BilinearForm, LinearForm, MeshHex

from skfem_cubpyr import (
    ElementHybrid4D,
    Evolution,
    GaussianBeam,
    GoldakSource,
    Heat,
    MeshHybrid4D,
    ScanPath,
    TemperatureDependent,
)
from skfem_cubpyr.helpers import dt

BOX = MeshHex().refined(1).with_boundaries({"top": lambda x: x[2] == 1})
MESH = MeshHybrid4D.init_extruded(BOX, np.linspace(0, 1, 5))
RISING = TemperatureDependent([0, 4], [0.2, 1.0])


def path(t):
    return 0.4 + 0.2 * t, 0.5, 1


BEAMS = {
    "flux": GaussianBeam(path, 3.0, 0.1),
    "source": GaussianBeam(path, 3.0, 0.1, depth=0.1),
    "torch": GoldakSource(path, 3.0, 0.1, 0.2, 0.1, 0.1),
}


def heated(beam, **arguments):
    load = {"neumann": {"top": beam}} if beam.depth is None else {"source": beam}
    return Heat(**load, **arguments)


@pytest.mark.parametrize("name", BEAMS)
def test_a_number_scales_the_heat_but_not_the_beams_account(name):
    balance = heated(replace(BEAMS[name], absorptivity=0.3)).solve(MESH).heat_balance()
    assert balance.stored == pytest.approx(0.9, rel=1e-3)
    assert list(balance.beams.values()) == [pytest.approx((3, 3), rel=1e-3)]


@pytest.mark.parametrize("mesh", [MESH, MESH.refined([0])], ids=["product", "refined"])
@pytest.mark.parametrize("name", ["flux", "source"])
def test_a_law_in_a_body_that_stays_uniform(name, mesh):
    """With u′ = 3 (0.2 + 0.2 u)."""
    solution = heated(replace(BEAMS[name], absorptivity=RISING), diffusivity=1e5).solve(mesh)
    balance = solution.heat_balance()
    assert balance.stored == pytest.approx(np.expm1(0.6), rel=1e-3)
    assert abs(balance.defect) < 1e-6
    assert list(balance.beams.values()) == [pytest.approx((3, 3), rel=1e-3)]


@pytest.mark.parametrize("depth", [None, 0.1])
def test_a_law_on_a_beam_that_comes_on_and_goes_off(depth):
    stops = ScanPath([0.25, 0.75], np.transpose([path(0), path(1)]))
    law = TemperatureDependent(lambda u: 0.2 + 0.2 * u)
    beam = GaussianBeam(stops, 3.0, 0.1, depth, absorptivity=law)
    *_, last = heated(beam, diffusivity=1e5).march(BOX, np.linspace(0, 1, 5))
    assert last.heat(1) == pytest.approx(np.expm1(0.3), rel=1e-3)


@pytest.mark.parametrize("depth", [None, 0.1])
def test_a_law_on_a_mesh_that_slides(depth):
    """It is 0.5 for all that the beam has warmed."""
    law = TemperatureDependent([-2, -1, 0], [0.1, 0.2, 0.5])
    beam = GaussianBeam(path, 3.0, 0.1, depth, absorptivity=law)
    *_, last = heated(beam, diffusivity=0.01).march(BOX, [0, 1], accuracy=0.1)
    assert last.heat(1) == pytest.approx(1.5, rel=2e-3)


def test_a_law_reads_the_temperature_under_the_beam():
    beam = replace(BEAMS["flux"], absorptivity=RISING)
    problem = heated(beam, diffusivity=0.0, capacity=1e6, initial=lambda x: 3 * x[2])
    assert problem.solve(MESH).heat_balance().stored == pytest.approx(0.8 * 3, rel=1e-3)


def test_a_flux_of_the_temperature():
    """With u′ = 1 − u² from 0."""
    fluxes = [1.0, TemperatureDependent(lambda u: -(u**2))]
    solution = Heat(2, 1e5, neumann={"top": fluxes}).solve(MESH)
    assert solution.heat_balance().walls["top"] == pytest.approx(np.tanh(1), rel=1e-4)


def test_a_flux_of_the_temperature_may_cool_below_the_start():
    problem = Heat(2, 1e5, initial=1.0, neumann={"top": TemperatureDependent([0, 1], [0, -1])})
    assert problem.solve(MESH)([0.5, 0.5, 0.5, 1]) == pytest.approx(np.exp(-1), rel=1e-4)


@pytest.mark.parametrize("share", [-0.1, 35, np.nan, "0.3", lambda u: 0.3])
def test_a_bad_absorptivity_is_refused(share):
    for beam in BEAMS.values():
        with pytest.raises(ValueError, match="absorptivity must be a number from 0 to 1"):
            replace(beam, absorptivity=share)


@pytest.mark.parametrize("law", [([0, 1], [0.5, 1.2]), (lambda u: 0.5 + u,)])
def test_a_law_that_passes_1_is_refused(law):
    beam = replace(BEAMS["flux"], absorptivity=TemperatureDependent(*law))
    with pytest.raises(ValueError, match=r"absorptivity of neumann.* between 0 and 1"):
        heated(beam).solve(MESH)


@pytest.mark.parametrize("listed", [False, True])
def test_a_form_takes_a_number_and_refuses_a_law(listed):
    def solved(share):
        beam = replace(BEAMS["source"], absorptivity=share)
        form = BilinearForm(lambda u, v, w: dt(u) * v)
        load = LinearForm(lambda v, w: w.beam * v)
        parameters = {"beam": [beam] if listed else beam}
        return Evolution(ElementHybrid4D(1), form, load, parameters=parameters).solve(MESH)

    x = [0.5, 0.5, 1, 1]
    assert solved(0.3)(x) == pytest.approx(0.3 * solved(1.0)(x))
    with pytest.raises(TypeError, match="only as a source or a flux of Heat"):
        solved(RISING)
