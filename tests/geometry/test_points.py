"""Probes."""

import tracemalloc

import numpy as np
import pytest
from skfem import Basis, ElementVector

from skfem_cubpyr import ElementHybrid4D

from ..kit import four_types, grid, half, jiggled, shuffled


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
