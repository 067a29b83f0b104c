"""What watches a solution does only the work that its points or its pool need."""

import zlib

import numpy as np
import pytest
from skfem import Basis, MeshHex, MeshLine, MeshQuad, MeshTet, MeshTri

from skfem_cubpyr import ElementHybrid4D, Heat, MeshHybrid4D, TimeSeries, time_slice
from skfem_cubpyr.fields import field, isosurface, transfer
from skfem_cubpyr.geometry.locate import locate
from skfem_cubpyr.meshing import pulling_back
from skfem_cubpyr.meshing.importing import imported
from skfem_cubpyr.meshing.motion import Motion, MovingChunk
from skfem_cubpyr.meshing.solid import Solid

SPACES = {
    "line": lambda: MeshLine().refined(3),
    "triangles": lambda: MeshTri().refined(2),
    "squares": lambda: MeshQuad().refined(2),
    "tetrahedra": lambda: MeshTet().refined(2),
    "hexahedra": lambda: MeshHex().refined(2),
}


def counted(monkeypatch, owner, name):
    """The arguments of each call of a function, from now on."""
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(given) or function(*given))
    return calls


class Sway:
    degree, slides = 2, True

    def __init__(self, dim):
        self.dim = dim

    def __call__(self, x):
        own = x[: self.dim]
        return own + 0.3 * x[3] ** 2 * (4 * own * (1 - own)).prod(axis=0) / 4


def section_of(kind):
    if kind != "mixed":
        return imported(SPACES[kind]()).section
    mesh = MeshHybrid4D.init_extruded(MeshHex().refined(1), [0, 1])
    mesh = mesh.refined(lambda x: x[:3].max(axis=0) < 0.5, in_time=False)
    return Heat().solve(mesh).at(0).data


@pytest.mark.parametrize("kind", [*SPACES, "mixed"])
def test_a_walk_finds_points_in_a_moving_mesh_and_how_they_drift(kind, monkeypatch):
    section = section_of(kind)
    dim = len(section.p)
    motion = Motion.of(section, np.array([0, 0.4, 1]), Sway(dim))
    x = np.random.default_rng(0).uniform(0.01, 0.99, (4, 200))
    searches = counted(monkeypatch, pulling_back, "locate_moving")
    cells, y, drift = pulling_back.track_moving(motion, x, locate)
    assert not searches
    for shape, where, columns in section.cells.split(cells):
        # A point that drifts through its cell stays at its place.
        for dt in (0, 1e-6):
            moved = (y + dt * drift)[:, where]
            place = MovingChunk(motion, shape, columns, moved, x[3, where] + dt).x[:, 0]
            assert abs(place - x[:dim, where]).max() < 1e-10
    for n in range(5):
        assert cells[n] == locate(motion.at(x[3, n]), x[:3, [n]])[0]


def test_a_small_pool_cuts_only_its_own_cells_into_tetrahedra(monkeypatch):
    def corner(x):
        return 1 - 10 * x[:3].sum(axis=0)

    (slab,) = Heat(1, 0.0, initial=corner).march(MeshHex().refined(3), [0, 1])
    cuts = counted(monkeypatch, isosurface, "as_tetrahedra")
    assert slab.pool(1, 0, (1, 0, 0)) == pytest.approx([0.1, 0.1, 0.1, 1e-3 / 6])
    assert [len(data.cells) for (data,) in cuts] == [1]


def test_a_birth_neither_integrates_the_old_cells_nor_matches_all_faces_again(monkeypatch):
    def born(x):
        return np.where(x[0] < 0.25, -np.inf, x[0])

    space = MeshHex().refined(2)
    problem = Heat(initial=lambda x: x[1], deposition=(born, 2.0))
    slabs = problem.march(space, [0, 1])
    next(slabs)
    loads = counted(monkeypatch, transfer.Transfer, "load")
    listings = counted(monkeypatch, Solid, "faces")
    *_, last = slabs
    assert not loads
    assert not listings
    assert last.heat(1) == pytest.approx(0.25 * 0.5 + 0.75 * 2)


def test_a_series_packs_a_mesh_that_stands_once(monkeypatch, tmp_path):
    packed = counted(monkeypatch, zlib, "compress")
    with TimeSeries(tmp_path / "u.pvd") as series:
        for slab in Heat(source=1.0).march(MeshHex().refined(1), [0, 1, 2, 3]):
            series.add(slab)
    assert len(packed) == 4 + 2 * 4  # the mesh's arrays, and each frame's time and values
    pyvista = pytest.importorskip("pyvista")
    last = pyvista.read(max(tmp_path.glob("u_steps/*.vtu")))
    assert last.volume == pytest.approx(1)
    assert last["temperature"] == pytest.approx(3)


@pytest.mark.parametrize("outside", [None, -1.0])
def test_sensors_in_a_mesh_that_stands_are_located_once_for_all_times(outside, monkeypatch):
    (slab,) = Heat(source=1.0).march(MeshHex(), [0, 1])
    searches = counted(monkeypatch, field, "locate_sensors")
    times = np.linspace(0, 1, 50)
    assert slab.history([0.2, 0.3, 0.4], times, outside) == pytest.approx(times)
    assert [x.shape[1] for _, x in searches] == [1]


def test_scikit_fem_takes_a_large_slice_without_a_copy_or_a_warning(caplog):
    basis = Basis(MeshHybrid4D().refined(3), ElementHybrid4D(1))
    mesh, values = time_slice(basis, basis.doflocs[0], 0.3)
    assert mesh.nvertices > 1000
    assert values == pytest.approx(mesh.p[0])
    assert not caplog.records
