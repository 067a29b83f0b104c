"""Probes."""

import tracemalloc

import numpy as np
import pytest
from skfem import Basis, ElementVector

from skfem_cubpyr import ElementHybrid4D, ElementOrthonormal4D, time_slice

from ..kit import four_types, grid, half, jiggled, shuffled, tetrahedra


def quadratic(x):
    return 1 + x[0] * x[3] - x[1] ** 2 + x[2]


@pytest.mark.parametrize("distortion", [0, 0.04])
@pytest.mark.parametrize("scale", [(1, 1, 1, 1), (1e-6, 1e-6, 1e-6, 1e4)])
def test_points_inside_and_on_vertices_edges_and_the_boundary(distortion, scale):
    mesh = shuffled(jiggled(four_types(), distortion)).scaled(scale)
    basis, unit = Basis(mesh, ElementHybrid4D(2)), np.array(scale)[:, None]
    inside = np.random.default_rng(0).uniform(0.1, 0.9, (4, 500)) * unit
    x = np.hstack([inside, Basis(mesh, ElementHybrid4D(3)).doflocs])
    u = quadratic(basis.doflocs / unit)
    assert basis.interpolator(u)(x) == pytest.approx(quadratic(x / unit), abs=1e-10)
    assert basis.probes(inside) @ u == pytest.approx(quadratic(inside / unit), abs=1e-10)
    assert basis.point_source(inside[:, 0]) @ u == pytest.approx(quadratic(inside / unit)[0])


def test_each_centre_is_found_in_its_own_cell_on_a_graded_mesh():
    mesh = grid(2)
    for _ in range(4):
        mesh = mesh.refined(mesh.element_finder()(0.01, 0.01, 0.01, 0.01))
    centres = np.hstack([mesh.p[:, t].mean(axis=1) for t in mesh.cells.values()])
    assert np.array_equal(mesh.element_finder()(*centres), np.arange(mesh.nelements))


@pytest.mark.parametrize(
    "point", [(1 + 1e-7, 0.2, 0.2, 0.2), (0.75, 0.75, 0.5, 0.5), (0.2, 0.2, 0.2, -3.0)]
)
def test_a_point_outside_is_named(point):
    mesh = half(0).remove_elements(lambda x: (x[0] > 0.5) & (x[1] > 0.5))
    with pytest.raises(ValueError, match=rf"Point 1, \({point[0]}, .*outside"):
        Basis(mesh, ElementHybrid4D(1)).probes(np.array([(0.1, 0.1, 0.1, 0.1), point]).T)


def test_shapes():
    basis = Basis(half(0), ElementVector(ElementHybrid4D(1), 2))
    u, x = basis.project(lambda x: x[2:]), np.random.default_rng(0).random((4, 3, 5))
    assert basis.interpolator(u)(x) == pytest.approx(x[2:])
    assert basis.probes(x[:, 0]) @ u == pytest.approx(x[2:, 0].ravel())
    assert basis.probes(np.zeros((4, 0))).shape == (0, basis.N)
    for bad, message in ((x[:, 0].T, "transposed"), (x * np.nan, "NaN")):
        with pytest.raises(ValueError, match=message):
            basis.probes(bad)


def test_memory_is_no_product_of_two_sizes():
    basis, x = Basis(half(2), ElementHybrid4D(1)), np.random.default_rng(0).random((4, 20_000))
    tracemalloc.start()
    values, count = basis.probes(x) @ basis.doflocs[1], len(basis.get_dofs("lateral"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert values == pytest.approx(x[1])
    assert count == 9**4 - 7**3 * 9
    assert peak < 100e6  # one byte for each point and cell would be 770 MB


def warped(mesh):
    """Distorted cells between flat layers of time, in a domain that holds the unit cube."""
    return mesh.morphed(lambda x: x[0] * (1 + 0.2 * x[1] * x[3]), lambda x: x[1] * (1 + 0.3 * x[3]))


def first_times(mesh):
    """For each cell, the earliest time of its vertices."""
    return np.concatenate([mesh.p[3, t].min(axis=0) for t in mesh.cells.values()])


@pytest.mark.parametrize("move", [lambda mesh: mesh, warped], ids=["straight", "distorted"])
@pytest.mark.parametrize(("start", "unit"), [(0, 1), (0.1, 3e-7), (1e5, 0.7)])
@pytest.mark.parametrize("make", [lambda: grid(2), lambda: tetrahedra(2), four_types])
def test_a_layer_of_time_belongs_to_the_earlier_cells(make, start, unit, move):
    plain = shuffled(move(make()))
    mesh = plain.morphed(None, None, None, lambda x: start + unit * x[3])
    basis = Basis(mesh, ElementOrthonormal4D(0))
    u = first_times(plain) * basis.project(1.0)
    rng = np.random.default_rng(0)
    space = np.hstack([rng.random((3, 100)), rng.integers(3, size=(3, 30)) / 2])
    for level in (0, 0.5, 1):
        t = start + unit * level
        latest = max(level - 0.1, 0.01)  # by which the cells must have begun
        assert time_slice(basis, u, t)[1].max() < latest
        for rounded in (t + np.spacing(t), t - np.spacing(t), t):
            x = np.vstack([space, np.full(130, rounded)])
            assert basis.interpolator(u)(x).max() < latest
        assert (basis.probes(x) @ u).max() < latest


def test_only_points_on_a_layer_with_cells_before_it_take_those():
    mesh = grid(2, 4).remove_elements(lambda x: (x[0] < 0.5) & (x[3] < 0.5))
    basis = Basis(mesh, ElementOrthonormal4D(0))
    u = first_times(mesh) * basis.project(1.0)
    x = [[0.2, 0.7, 0.7], [0.3] * 3, [0.3] * 3, [0.5, 0.5, 0.5 + 1e-8]]
    assert basis.interpolator(u)(x) == pytest.approx([0.5, 0.25, 0.5])


def test_a_large_mesh_takes_the_earlier_cells_with_any_index():
    """The first searches index only the cells near the points, and later ones all."""
    finder = grid(6, 40).element_finder()
    x = np.random.default_rng(0).random((3, 9000))
    for layer in (7, 20, 33, 12, 39):
        assert (finder(*x, layer / 40) // 6**3 == layer - 1).all()


def test_sets_of_a_few_sensors_may_take_turns_on_a_large_mesh():
    """Each of the first sets keeps an index of its own cells, which has none of the others'."""
    mesh = grid(6, 40)
    basis, random = Basis(mesh, ElementHybrid4D(1)), np.random.default_rng(0)
    read = basis.interpolator(basis.doflocs.prod(axis=0))
    sets = [mesh.p[:, random.integers(mesh.nvertices, size=3)], *random.random((4, 4, 3))]
    for n in (0, 1, 0, 2, 1, 3, 0, 4, 2):
        assert read(sets[n]) == pytest.approx(sets[n].prod(axis=0), abs=1e-12)


@pytest.mark.parametrize("move", [lambda mesh: mesh, warped], ids=["straight", "distorted"])
def test_a_point_that_changes_cell_keeps_its_place(move):
    basis = Basis(shuffled(move(grid(2))), ElementHybrid4D(1))
    u = abs(basis.doflocs[3] - 0.5) + basis.doflocs[0]
    x = np.vstack([np.random.default_rng(0).random((3, 50)), np.full(50, 0.5)])
    assert basis.interpolator(u)(x) == pytest.approx(x[0])
