"""Before NumPy 2, the default integer has 32 bits on Windows. Each test gives one module those."""

from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import pytest
from skfem import MeshHex

import skfem_cubpyr as cp
from skfem_cubpyr._runtime import compiled, mpi
from skfem_cubpyr.assembly import pattern
from skfem_cubpyr.geometry import box_tree, locate, rays
from skfem_cubpyr.meshing import extrusion, solid
from skfem_cubpyr.reference.shape import Shape
from skfem_cubpyr.results import thermal_history
from skfem_cubpyr.topology import cells

from .kit import grid


def _narrowed(function, *arguments, **options):
    result = function(*arguments, **options)
    parts = arguments[0] if isinstance(arguments[0], list) else arguments[:1]
    types = [options.get("dtype"), *(getattr(part, "dtype", None) for part in parts)]
    return result.astype(np.int32) if result.dtype == np.int64 and np.int64 not in types else result


class WindowsNumpy:
    def __getattr__(self, name):
        found = getattr(np, name)
        chooses_type = name in ("arange", "array", "asarray", "cumsum", "sum")
        return partial(_narrowed, found) if chooses_type else found


@contextmanager
def on_windows(module):
    version = compiled._version

    def with_real_numpy(loop, arguments):
        with mock.patch.object(module, "np", np):
            return version(loop, arguments)

    with (
        mock.patch.object(module, "np", WindowsNumpy()),
        mock.patch.object(compiled, "_version", with_real_numpy),
    ):
        yield


def test_a_history_of_points_is_saved_for_paraview(tmp_path):
    meshio = pytest.importorskip("meshio")
    with on_windows(thermal_history):
        history = cp.ThermalHistory(np.full((3, 4), 0.5))
    history.add(next(cp.Heat(source=2.0).march(MeshHex(), [0, 1])))
    cloud = meshio.read(history.save(tmp_path / "points.vtu"))
    assert cloud.cells[0].data.ravel().tolist() == [0, 1, 2, 3]
    assert cloud.point_data["peak"] == pytest.approx(2)


def test_the_vertices_of_a_part_have_a_label_for_each_time():
    piece = solid.Piece(comm=None, vertices=np.arange(8, dtype=np.int32), mixed=False)
    cube = replace(solid.box([np.array([0.0, 1.0])] * 3), piece=piece)
    with on_windows(extrusion):
        labels = extrusion.Extrusion(cube, np.arange(3.0)).swept[0].part.labels
    assert np.unique(labels, axis=1).shape == (2, 24)


def test_points_are_found_among_a_hundred_thousand_cells():
    mesh = grid(18)
    x = np.random.default_rng(0).random((4, 200))
    with on_windows(locate), on_windows(box_tree):
        found = mesh.element_finder()(*x)
    assert abs(mesh.p[:, mesh.t[:, found]].mean(axis=1) - x).max() <= 0.5 / 18


def test_rays_meet_each_of_forty_thousand_facets():
    origins = np.pad(np.indices((200, 200)).reshape(2, -1), [(0, 1), (0, 0)]).astype(float)
    triangles = origins[:, None] + np.eye(3, k=1)[:, :, None]
    with on_windows(rays), on_windows(box_tree):
        walls = rays.Walls([(Shape(1, 1), triangles, np.zeros(40_000))])
    above = origins + np.array([[0.2], [0.2], [3]])
    ranges = np.tile([[0.0], [9.0]], 40_000)
    assert np.allclose(walls.crossing(above, np.array([[0], [0], [-1.0]]), ranges), 3)


def test_the_last_share_of_a_pattern_has_the_last_row():
    """Very many shares of a small mesh stand for a few shares of a large one."""
    nodes = [pattern.CellNodes(np.arange(4096, dtype=np.int32)[None], np.arange(4096))]
    with on_windows(pattern):
        listing = pattern.Listing(nodes, nodes, (4096, 4096))
        assert listing.share(2**20 - 1, 2**20)[0].tolist() == [4095]
    assert listing.groups.itemsize == 8


def test_the_numbers_of_cells_and_counts_over_ranks_may_be_multiplied():
    cube = solid.box([np.array([0.0, 1.0, 2.0])] * 3)
    with on_windows(cells), on_windows(solid), on_windows(mpi):
        counts = [
            cube.numbers("hexahedron")[-1:],
            cube.section.cells.numbers(Shape(3, 0))[-1:],
            mpi.summed(None, [7]),
        ]
    assert [(count * 2**30).tolist() for count in counts] == [[7 * 2**30]] * 3


@pytest.mark.parametrize("levels", [31, 63, 100])
def test_a_count_past_any_integer_type_is_refused_by_its_size(levels):
    with pytest.raises(ValueError, match="above the limit"):
        grid(2).refined_near(lambda t: np.array([t, t, t]), 0.1, levels)
