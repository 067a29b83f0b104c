"""A file of each format version opens whole. Its folder is named for the commit that wrote it."""

import shutil

import meshio
import numpy as np
import pytest
from skfem import Basis

from skfem_cubpyr import (
    ElementHybrid4D,
    MeshHybrid4D,
    RefBipentatope,
    Solution,
    ThermalHistory,
    load_solution,
)
from skfem_cubpyr.quadrature.__main__ import main as search
from skfem_cubpyr.quadrature.symmetric import from_json

from ..kit import ROOT, areas

DATA = ROOT / "tests" / "data"
THIRD = DATA / "c28343a"
NAME = 'a/b <&> "ü"'


def test_mesh_archive_version_1():
    mesh = MeshHybrid4D.load(DATA / "a9b3110" / "mesh_version1.npz")
    assert [t.shape[1] for t in mesh.cells.values()] == [16, 9, 30, 120]
    for level in (mesh, mesh.refined([30])):
        assert areas(level) == pytest.approx({"initial": 2, "final": 2, "lateral": 10, NAME: 1})
        assert level.volumes()[level.subdomains[NAME]].sum() == pytest.approx(1)
    assert level.nelements == 32


def test_mesh_archive_version_2():
    """A grid of 2⁴ cells, periodic in x and t, with one cell refined."""
    mesh = MeshHybrid4D.load(DATA / "60f3f5c" / "mesh_version2.npz")
    assert mesh.periodic_axes == (0, 3)
    assert areas(mesh)["lateral"] == pytest.approx(4)
    assert mesh.volumes()[mesh.subdomains[NAME]].sum() == pytest.approx(0.5)
    assert (mesh.p[[0, 3]] < 1).all(axis=0).sum() == Basis(mesh, ElementHybrid4D(1)).N


@pytest.mark.parametrize("slabs", ["product", "refined"])
@pytest.mark.parametrize("problem", ["heat", "wave"])
def test_solution_archive_version_1(problem, slabs):
    """All hold u = x − 2y + 3t on the unit tesseract, with κ = 4, c = 5, or speed 2 and ρ = 3."""
    solution = load_solution(DATA / "60f3f5c" / f"solution_version1_{problem}_{slabs}.npz")
    x = np.random.default_rng(0).random((4, 20))
    assert solution(x) == pytest.approx(x[0] - 2 * x[1] + 3 * x[3], abs=1e-8)
    if problem == "heat":
        assert solution.heat(1.0) == pytest.approx(5 * 2.5)
        assert solution.heat_balance().made == pytest.approx(15)
        assert solution.flux(x[:, 0]) == pytest.approx([-4, 8, 0], abs=1e-7)
    else:
        assert solution.velocity == pytest.approx(3)
        assert solution.energy(0.5) == pytest.approx(3 * (9 + 4 * 5) / 2)


def volume_of(mesh, name):
    return mesh.volumes()[mesh.subdomains[name]].sum()


@pytest.mark.parametrize(
    ("name", "periodic_axes"), [("1", ()), ("2", (2, 3)), ("3_periodic", (2, 3))]
)
def test_straight_meshes_of_release_0_3(name, periodic_axes):
    """All fill [0, 2] × [0, 1]³. The name is that of the wall y = 0, and of the half x < 1."""
    mesh = MeshHybrid4D.load(THIRD / f"mesh_version{name}.npz")
    assert mesh.periodic_axes == periodic_axes
    for level in (mesh, mesh.refined([0])):
        assert level.volumes().sum() == pytest.approx(2)
        assert volume_of(level, NAME) == pytest.approx(1)
        assert areas(level)[NAME] == pytest.approx(2)
        assert areas(level)["lateral"] == pytest.approx(6 if periodic_axes else 10)


def test_a_refined_mesh_of_release_0_3_keeps_its_red_cells():
    """One of two tesseracts is refined, so refining the cones of the other gives a grid."""
    mesh = MeshHybrid4D.load(THIRD / "mesh_version1.npz")
    assert mesh.refined([mesh.nelements - 1]).volumes() == pytest.approx(np.full(32, 1 / 16))


def test_an_extrusion_of_release_0_3():
    """The box [0, 3] × [0, 1]² of all four 3D cells, with one name that varies in time."""
    mesh = MeshHybrid4D.load(THIRD / "mesh_version3.npz")
    walls = {"initial": 3, "final": 3, "lateral": 14, "Stirnfläche": 1, "7": 1, NAME: 0.75}
    assert areas(mesh) == pytest.approx(walls)
    volumes = {name: volume_of(mesh, name) for name in mesh.subdomains}
    assert volumes == pytest.approx({"steel": 1, "2": 2, NAME: 0.75})


@pytest.mark.parametrize("slabs", ["product", "refined"])
def test_curved_meshes_of_release_0_3(slabs):
    """The unit tesseract with y moved by x²/4. The name is that of the wall x = 1, and of x < ½."""
    mesh = MeshHybrid4D.load(THIRD / f"mesh_version4_{slabs}.npz")
    for level in (mesh, mesh.refined([0])):
        assert level.integrate(lambda x: x[1], degree=4) == pytest.approx(1 / 2 + 1 / 12)
        assert volume_of(level, NAME) == pytest.approx(0.5)
        assert areas(level)[NAME] == pytest.approx(1)


def plane(x):
    return x[0] - 2 * x[1] + 3 * x[3]


def opened(version, equation, slabs):
    """A solution and points inside it. Its domain is that of the curved meshes in version 3."""
    solution = load_solution(THIRD / f"solution_version{version}_{equation}_{slabs}.npz")
    assert list(solution.times) == ([0, 0.5, 1] if slabs == "product" else [0, 1])
    assert volume_of(solution.mesh, NAME) == pytest.approx(0.5)
    assert areas(solution.mesh)[NAME] == pytest.approx(1)
    x = np.random.default_rng(0).random((4, 20))
    if version == 3:
        x[1] += x[0] ** 2 / 4
    return solution, x


@pytest.mark.parametrize("slabs", ["product", "refined"])
@pytest.mark.parametrize(("version", "mean_y"), [(1, 1 / 2), (3, 1 / 2 + 1 / 12)])
def test_heat_of_release_0_3(version, mean_y, slabs):
    """With κ = 4 and c = 5, and the flux given on the named wall."""
    solution, x = opened(version, "heat", slabs)
    assert solution(x) == pytest.approx(plane(x), abs=1e-8)
    assert solution.flux(x[:, 0]) == pytest.approx([-4, 8, 0], abs=1e-7)
    t = np.array([0, 0.3, 1])
    assert solution.heat(t) == pytest.approx(5 * plane([0.5, mean_y, 0.5, t]))
    balance = solution.heat_balance()
    assert (balance.stored, balance.made, balance.carried) == pytest.approx((15, 15, 0), abs=1e-8)
    assert balance.walls == pytest.approx({NAME: 4, "rest": -4})


@pytest.mark.parametrize("slabs", ["product", "refined"])
@pytest.mark.parametrize("version", [1, 3])
def test_waves_of_release_0_3(version, slabs):
    """With the speed 2 and ρ = 3."""
    solution, x = opened(version, "wave", slabs)
    assert solution(x) == pytest.approx(plane(x), abs=1e-8)
    assert solution.velocity == pytest.approx(3)
    assert solution.energy(0.3) == pytest.approx(3 * (9 + 4 * 5) / 2)


@pytest.mark.parametrize("slabs", ["product", "refined"])
@pytest.mark.parametrize("version", [2, 3])
def test_own_equations_of_release_0_3(version, slabs):
    """A vector of degree 2, and a multiplier of degree 1 that equals its first component."""
    solution, x = opened(version, "forms", slabs)
    vector, multiplier = solution(x)
    assert vector == pytest.approx(np.array([x[2] + 3 * x[3], plane(x)]), abs=1e-8)
    assert multiplier == pytest.approx(x[2] + 3 * x[3], abs=1e-8)
    assert solution.iterations > 0 and 0 < solution.residual < 1e-12


def test_a_discontinuous_solution_of_release_0_3():
    solution = load_solution(THIRD / "solution_version2_discontinuous.npz")
    x = np.random.default_rng(0).random((4, 20))
    assert solution(x) == pytest.approx(plane(x) + (x[0] > 0.5), abs=1e-8)


def test_a_joint_of_release_0_3():
    """A steady flux of 8 through κ = 2, then h = 2, then a table that has reached κ = 4.

    The capacity is 5, and the second half has taken up a latent heat of 7.
    """
    solution = load_solution(THIRD / "solution_version1_heat_joint.npz")
    x = np.array([0.2, 0.499, 0.501, 0.9])
    points = np.array([x, x, x, np.full(4, 1.99e9)])
    assert solution.history(points[:3], 2e9) == pytest.approx(np.where(x < 0.5, 4 * x, 5 + 2 * x))
    assert solution.flux(points)[0] == pytest.approx(-8)
    assert solution.heat(1.99e9) == pytest.approx(5 * (1 + 6.5) / 2 + 7 / 2)
    assert solution.newton_steps > 0


def test_a_growing_part_of_release_0_3():
    """With c = 5, half of it starts at u = 1 under a beam of 6, and half comes at t = ½ with 3."""
    solution = load_solution(THIRD / "solution_version1_heat_growing.npz")
    balance = solution.heat_balance()
    assert balance.carried == pytest.approx(7.5)
    beam = balance.beams["neumann['top']"]
    assert (beam.given, beam.arrived) == pytest.approx((6, 6), rel=1e-4)
    assert solution.heat([0, 1]) == pytest.approx([2.5, 16], rel=1e-4)
    readings = solution.history([0.75, 0.5, 0.5], [0.25, 0.75], outside=np.nan)
    assert list(np.isnan(readings)) == [True, False]


def test_thermal_history_version_1(tmp_path):
    """It has watched u = x + 4t(1 − t) until t = 0.8, at the vertices of two hexahedra."""
    history = ThermalHistory.load(THIRD / "history_version1.npz")
    x = history.points[0]
    assert sorted(x) == [0] * 4 + [0.5] * 4 + [1] * 4
    assert history.peak == pytest.approx(x + 1, abs=1e-5)
    assert list(np.isnan(history.cooling(1.2).time)) == list(x != 0.5)

    basis = Basis(MeshHybrid4D.init_tensor([0, 1], [0, 1], [0, 1], [0.8, 1]), ElementHybrid4D(2))
    nodes = basis.doflocs
    history.add(Solution(basis, nodes[0] + 4 * nodes[3] * (1 - nodes[3])))
    hot = x > 0.2
    duration = np.sqrt(x[hot] - 0.2)
    cooling = history.cooling(1.2)
    assert history.time_above(1.2)[hot] == pytest.approx(duration, abs=1e-5)
    assert history.time_above(0.5)[~hot] == pytest.approx(np.sqrt(0.5), abs=1e-5)
    assert cooling.time[hot] == pytest.approx((1 + duration) / 2, abs=1e-5)
    assert cooling.rate[hot] == pytest.approx(4 * duration, rel=1e-4)
    assert cooling.gradient[hot] == pytest.approx(1)
    maps = meshio.read(history.save(tmp_path / "maps.vtu"))
    corners = maps.points[maps.cells_dict["tetra"]]
    assert abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 6 == pytest.approx(1)


def test_quadrature_table_version_1(tmp_path, capsys):
    saved = DATA / "a9b3110" / "rules_version1.json"
    (rule,) = from_json(saved.read_text(encoding="utf-8"))
    assert (rule.refdom, rule.degree, len(rule.W)) == (RefBipentatope, 3, 8)
    assert rule.W.sum() == pytest.approx(1 / 24, rel=1e-14)
    resumed = shutil.copy(saved, tmp_path)
    arguments = ["bipentatope", "3", "--seed", "1", "--seconds", "0.1", "--output", resumed]
    assert search(arguments) == 0
    assert "nothing smaller found" in capsys.readouterr().out


FOURTH = DATA / "acb25fa"


def test_mesh_archive_version_5():
    """The unit tesseract, refined in space at one corner."""
    mesh = MeshHybrid4D.load(FOURTH / "mesh_version5.npz")
    for level in (mesh, mesh.refined([0], in_time=False)):
        assert set(level.p[3].round(12)) <= {0, 0.5, 1}
        assert volume_of(level, "half") == pytest.approx(0.5)
        assert areas(level) == pytest.approx({"initial": 1, "final": 1, "lateral": 6})


def test_a_moving_solution_of_release_0_4():
    """On a refined cube that moves by t / 2 along x, with κ = 4."""
    solution = load_solution(FOURTH / "solution_version4_moving.npz")
    x = np.random.default_rng(0).random((4, 20))
    x[0] += x[3] / 2
    assert solution(x) == pytest.approx(plane(x), abs=1e-8)
    assert solution.flux(x[:, 0]) == pytest.approx([-4, 8, 0], abs=1e-7)


def test_a_complex_solution_on_a_plane_of_release_0_4():
    solution = load_solution(FOURTH / "solution_version4_complex_plane.npz")
    assert solution.history([0.3, 0.6], 0.5) == pytest.approx(0.3 + 1.5j)


def test_powder_and_its_events_of_release_0_4(tmp_path):
    """A cube warms as t until t = 3, and then cools as fast. It melts from 1 to 2."""
    solution = load_solution(FOURTH / "solution_version4_powder.npz")
    assert solution.history([0.5, 0.5, 0.5], 6) == pytest.approx(0, abs=1e-7)
    assert solution.consolidated([0.5, 0.5, 0.5]) == pytest.approx(1)
    history = ThermalHistory.load(FOURTH / "history_version2.npz")
    events = np.loadtxt(history.save_events(tmp_path / "a.csv", 1.5), delimiter=",", skiprows=1)
    assert events[:, 3:] == pytest.approx(np.tile([1.5, 4.5, 1], (8, 1)), rel=1e-6)
