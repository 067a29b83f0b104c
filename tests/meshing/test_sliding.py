"""Cells lean along a path, and all that has a name stays where it is."""

import numpy as np
import pytest
from skfem import FacetBasis, Functional

from skfem_cubpyr import ElementHybrid4D, GaussianBeam, Heat, MeshHybrid4D

from ..equations.cases import block
from ..kit import zoo

AXES = np.linspace(0, 3, 7), np.linspace(0, 1, 3), np.linspace(0, 1, 3)


def named(kind):
    if kind == "mixed":
        return MeshHybrid4D.init_extruded(zoo(), [0, 1])
    space = block(kind, *AXES).with_subdomains({"coat": lambda x: x[2] > 0.5})
    patch = space.with_boundaries({"patch": lambda x: (x[2] == 1) & (x[0] > 2.5) & (x[1] < 0.5)})
    return MeshHybrid4D.init_extruded(patch, [0, 1])


def moments(mesh):
    """Of every wall and subdomain: its measure, and the integrals of x·t, which show any shift."""
    weighted = Functional(lambda w: np.array([1 + 0 * w.x[3], *(w.x[:3] * w.x[3])]))
    bases = [
        FacetBasis(mesh, ElementHybrid4D(1), facets=name, intorder=4) for name in mesh.boundaries
    ]
    found = [weighted.assemble(basis) for basis in bases]
    return np.concatenate(
        [*found, [mesh.volumes()[cells].sum() for cells in mesh.subdomains.values()]]
    )


def turned(mesh, angle):
    c, s = np.cos(angle), np.sin(angle)
    return mesh.morphed(lambda x: c * x[0] - s * x[1], lambda x: s * x[0] + c * x[1])


@pytest.mark.parametrize(
    "kind", ["hexahedra", "tetrahedra", pytest.param("mixed", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2, 3))])
def test_walls_named_edges_and_interfaces_stay(kind, seed):
    rng = np.random.default_rng(seed)
    start, way, bend = (
        rng.uniform([1, 0, 0], [2, 1, 1]),
        rng.normal(size=3) * [0.6, 0.2, 0.1],
        rng.random(3) / 5,
    )
    angle = seed % 2 * 0.5

    def path(t):
        x, y, z = (start[i] + way[i] * t + bend[i] * np.sin(4 * t) for i in range(3))
        return np.cos(angle) * x - np.sin(angle) * y, np.sin(angle) * x + np.cos(angle) * y, z

    coarse = turned(named(kind), angle)
    mesh = coarse.refined_near(path, 0.05, 1 + (kind == "hexahedra"), slide=True)
    assert mesh.is_valid(raise_=True)
    assert moments(mesh) == pytest.approx(moments(coarse), abs=1e-11)


@pytest.mark.parametrize("kind", ["hexahedra", "tetrahedra"])
@pytest.mark.parametrize("angle", [0, 0.5])
def test_the_cells_at_the_beam_go_with_it(kind, angle):
    def path(t):
        x = 1 + t
        return np.cos(angle) * x - np.sin(angle) * 0.5, np.sin(angle) * x + np.cos(angle) * 0.5, 1

    coarse = turned(named(kind), angle)
    mesh = coarse.refined_near(path, 0.05, 2, slide=True)
    gaps = np.linalg.norm(mesh.p[:3] - np.broadcast_arrays(*path(mesh.p[3])), axis=0)
    assert np.sort(mesh.p[3, gaps < 1e-12]) == pytest.approx(np.linspace(0, 1, 5))
    assert mesh.nelements < coarse.refined_near(path, 0.05, 2).nelements


def test_where_nothing_can_slide_the_mesh_is_that_without():
    def through_the_wall(t):
        return 2.5 + t, 0.5, 1

    coarse = named("hexahedra")
    for mesh, path in (
        (coarse, through_the_wall),
        (coarse.refined([0]), lambda t: (1 + t, 0.5, 1)),
    ):
        assert mesh.refined_near(path, 0.05, 2, slide=True) == mesh.refined_near(path, 0.05, 2)


def test_a_linear_field_and_the_heat_are_kept_on_leaning_cells():
    def path(t):
        return 1 + t, 0.5 + 0.1 * t**2, 1

    def follow(mesh):
        return mesh.refined_near(path, 0.1, 2, slide=True)

    def linear(x):
        return x[0] - 2 * x[1] + 3 * x[3]

    space, times = block("hexahedra", *AXES), [0, 0.5, 1]
    exact = Heat(source=3.0, initial=linear, dirichlet={"rest": linear}, tol=1e-11)
    *_, last = exact.march(space, times, follow)
    assert last.u == pytest.approx(linear(last.basis.doflocs), abs=1e-8)
    slabs = list(Heat(neumann={"z1": GaussianBeam(path, 2.0, 0.2)}).march(space, times, follow))
    arrived = sum(slab.heat_balance().walls["z1"] for slab in slabs)
    assert slabs[-1].heat(1) == pytest.approx(arrived, rel=1e-12)


@pytest.mark.parametrize("middle", [1.3, 1.5, 1.7])
def test_an_interface_across_the_path_stays(middle):
    space = block("hexahedra", *AXES).with_subdomains({"left": lambda x: x[0] < 1.5})
    coarse = MeshHybrid4D.init_extruded(space, [0, 1])
    mesh = coarse.refined_near(lambda t: (middle - 0.5 + t, 0.5, 1), 0.05, 1, slide=True)
    on_left = np.isin(np.arange(mesh.nelements), mesh.subdomains["left"])
    assert mesh.restrict(on_left).p[0].max() == 1.5


@pytest.mark.parametrize("in_time", [True, False])
@pytest.mark.parametrize("error", [ValueError, IndexError, KeyError, AssertionError])
def test_a_path_needs_no_places_before_the_start(error, in_time):
    def is_nan_before(t):
        return np.where(t < 0, np.nan, 1 + t), 0.25, 0.25

    def fails_before(t):
        if np.min(t) < 0:
            raise error
        return 1 + t, 0.25, 0.25

    mesh = MeshHybrid4D.init_tensor(*AXES, [0, 1])
    fine = mesh.refined_near(fails_before, 0.05, 1, in_time=in_time)
    assert fine.nelements > mesh.nelements
    assert fine == mesh.refined_near(is_nan_before, 0.05, 1, in_time=in_time)
