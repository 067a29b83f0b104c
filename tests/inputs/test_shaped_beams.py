"""Top hats, rings and images, against their moments and against the heated disc."""

import numpy as np
import pytest
from scipy.special import erfc
from scipy.stats import norm, qmc
from skfem import Basis, ElementHex1, ElementTetP1, LinearForm, MeshHex, MeshTet
from skfem.models import mass

from skfem_cubpyr import (
    ElementHybrid4D,
    Evolution,
    Heat,
    MeshHybrid4D,
    Pulses,
    ScanPath,
    ShapedBeam,
)
from skfem_cubpyr.helpers import dt

BOX = MeshHex().refined(2).with_boundaries({"top": lambda x: x[2] == 1})
MESH = MeshHybrid4D.init_extruded(BOX, [0, 1])
IMAGE = np.array([[0, 0, 1], [0, 1, 4], [1, 2, 9], [0, 0, 2]])


def ring(along, across):
    return np.hypot(along, across) > 0.6


def thin_ring(along, across):
    return np.hypot(along, across) > 0.9


def path(t):
    return 0.41 + 0.2 * t, 0.43 + 0.1 * t, 1


@pytest.mark.parametrize(
    "profile, radius, arguments",
    [
        (None, 0.03, {}),
        (ring, 0.3, {}),
        (thin_ring, 0.1, {}),
        (IMAGE, 0.25, {}),
        (None, 0.3, {"direction": (0.5, 0, -1)}),
        (None, 0.3, {"power": Pulses(0.25, 0.125, 6.0)}),
        (None, 0.3, {"depth": 0.05}),
    ],
    ids=["top hat", "ring", "thin ring", "image", "inclined", "pulsed", "deep"],
)
def test_it_delivers_its_power(profile, radius, arguments):
    beam = ShapedBeam(path, **{"power": 3.0} | arguments, radius=radius, profile=profile)
    load = {"source": beam} if beam.depth else {"neumann": {"top": beam}}
    balance = Heat(**load).solve(MESH).heat_balance()
    assert balance.stored == pytest.approx(3, rel=1e-3)
    assert list(balance.beams.values()) == [pytest.approx((3, 3), rel=1e-3)]


def loads_by_rays(radius, inner, depth):
    """The heat that each vertex of BOX gets, by a rule in the beam's own coordinates."""
    t, area, turn, down = qmc.Sobol(4, seed=0).random(1 << 17).T
    r = radius * np.sqrt(inner**2 + area * (1 - inner**2))
    offsets = r * np.cos(2 * np.pi * turn), r * np.sin(2 * np.pi * turn), depth * norm.ppf(down / 2)
    knots = np.linspace(0, 1, 5)[:, None]
    hats = [
        np.maximum(1 - 4 * abs(c + d - knots), 0) for c, d in zip(path(t), offsets, strict=True)
    ]
    loads = np.einsum("in,jn,kn->ijk", *hats) / len(t)
    return loads[tuple(np.rint(4 * BOX.p).astype(int))]


@pytest.mark.parametrize(
    "radius, inner, depth, intorder",
    [(0.3, 0, None, None), (0.05, 0, None, 8), (0.3, 0.6, None, None), (0.3, 0, 0.1, None)],
)
def test_each_vertex_gets_its_heat_from_few_samples(radius, inner, depth, intorder):
    counts = []

    def profile(along, across):
        counts.append(along.size)
        return np.hypot(along, across) >= inner

    beam = ShapedBeam(path, 1.0, radius, profile, depth)
    stores, load = LinearForm(lambda v, w: dt(w.u) * v), LinearForm(lambda v, w: -w.beam * v)
    both = LinearForm(lambda v, w: (dt(w.u) - w.beam) * v)
    forms = {"form": both} if depth else {"form": stores, "boundary": {"top": load}}
    problem = Evolution(ElementHybrid4D(1), parameters={"beam": beam}, intorder=intorder, **forms)
    *_, slab = problem.march(BOX, [0, 1])
    found = mass.assemble(Basis(BOX, ElementHex1())) @ slab.at(1.0)(BOX.p)
    right = loads_by_rays(radius, inner, depth or 0)
    assert found == pytest.approx(right, abs=1e-3 * right.max())
    assert sum(counts) < 4e6


def test_on_tetrahedra_the_heat_has_its_centre_on_the_path():
    space = MeshTet().refined(2)
    form = LinearForm(lambda v, w: (dt(w.u) - w.beam) * v)
    beam = ShapedBeam(path, 1.0, 0.3, depth=0.1)
    *_, slab = Evolution(ElementHybrid4D(1), form, parameters={"beam": beam}).march(space, [0, 1])
    loads = mass.assemble(Basis(space, ElementTetP1())) @ slab.at(1.0)(space.p)
    assert loads.sum() == pytest.approx(1, rel=5e-4)
    centre = 0.51, 0.48, 1 - 0.1 * np.sqrt(2 / np.pi)
    assert space.p @ loads / loads.sum() == pytest.approx(centre, abs=1e-4)


@pytest.mark.parametrize("profile", [lambda a, b: (a > 0) * (1 + (b > 0)), [[0, 0], [1, 2]]])
def test_the_profile_turns_along_the_travel(profile):
    """It is dark behind, and brightest on the left."""
    corner = ScanPath([0, 1, 2], [[0, 10, 10], [0, 0, 10], [0, 0, 0]])
    beam, way = ShapedBeam(corner, 1.0, 1.0, profile), np.array([[1, 1, -1], [1, -1, 1]]) / 2
    along_x = beam(np.array([5 + way[0], way[1], [0] * 3, [0.5] * 3]))
    along_y = beam(np.array([10 - way[1], 5 + way[0], [0] * 3, [1.5] * 3]))
    area = np.pi if callable(profile) else 4
    for values in (along_x, along_y):
        assert values == pytest.approx(np.array([2, 1, 0]) / (0.75 * area), rel=1e-4)


def under_disc(radius, t):
    """The rise at the centre under a unit flux, where κ = c = 1."""
    d = 2 * np.sqrt(t)
    s = np.array([0, radius / d])
    ierfc = np.exp(-(s**2)) / np.sqrt(np.pi) - s * erfc(s)
    return d * (ierfc[0] - ierfc[1])


@pytest.mark.slow
@pytest.mark.parametrize("profile, inner", [(None, 0), (ring, 0.6)], ids=["top hat", "ring"])
def test_a_half_space_rises_as_in_closed_form(profile, inner):
    accuracy, axis = 0.02, [0, 1, 2, 4]
    quarter = MeshHex.init_tensor(axis, axis, axis).with_boundaries({"top": lambda x: x[2] == 0})
    beam = ShapedBeam(lambda t: (0, 0, 0), np.pi * (1 - inner**2), 1.0, profile)
    for slab in Heat(2, neumann={"top": beam}).march(quarter, [0, 0.5], accuracy=accuracy):
        t = slab.times[-1]
        if t >= 0.05:
            rise = under_disc(1, t) - under_disc(inner, t)
            assert slab([0, 0, 0, t]) == pytest.approx(rise, abs=2 * accuracy * slab.u.max())
    assert slab.heat(0.5) == pytest.approx(0.5 * beam.power / 4, rel=1e-3)


@pytest.mark.parametrize(
    "profile, error, message",
    [
        (lambda a, b: a, ValueError, "profile must not be negative"),
        ([[1, -1]], ValueError, "profile must not be negative"),
        (lambda a, b: np.hypot(a, b) > 40, ValueError, "profile is zero everywhere"),
        (np.zeros((3, 3)), ValueError, "profile is zero everywhere"),
        (lambda a, b: np.where(a > 0.9, np.inf, 1), ValueError, "profile is NaN or infinite"),
        ([[1, np.nan]], ValueError, "profile is NaN or infinite"),
        (lambda a, b: np.hypot(a, b) > 0.99, ValueError, "2% of the radius"),
        (lambda a, b: abs(b) < 0.005, ValueError, "2% of the radius"),
        (np.eye(400), ValueError, "2% of the radius"),
        ([1, 2, 3], ValueError, "2D array"),
        (lambda a, b: np.ones(3), ValueError, "one number for each point"),
        (lambda r: r, TypeError, r"function of \(along, across\)"),
        ("ring", TypeError, r"function of \(along, across\)"),
    ],
)
def test_a_bad_profile_is_refused(profile, error, message):
    with pytest.raises(error, match=message):
        ShapedBeam(path, 1.0, 0.1, profile)
