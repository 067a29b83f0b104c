"""Product slabs on a 3D mesh that moves or slides."""

import pickle
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from skfem import BilinearForm, LinearForm, MeshHex, MeshTet
from skfem.helpers import dot

import skfem_cubpyr as cp
from benchmarks import evolution, laser
from skfem_cubpyr import Evolution, GaussianBeam, Heat, MeshHybrid4D, TemperatureDependent
from skfem_cubpyr.helpers import dt, grad_x
from skfem_cubpyr.mesh.queries import extrusion_of

from ..io.test_slices import read_series
from ..meshing.spaces import each_space, hexahedra

TIMES = [0, 0.3, 0.5]
each_degree = pytest.mark.parametrize("degree", [1, 2])


def at_random(seed):
    """A refinement in space of some cells, twice."""

    def refine(mesh):
        rng = np.random.default_rng(seed)
        for _ in range(2):
            centre = rng.uniform(0.1, 0.9, (3, 1))
            mesh = mesh.refined_near(lambda t, c=centre: c + 0 * t, 0.05, 1, in_time=False)
        return mesh

    return refine


def swaying(seed):
    a, b = np.random.default_rng(seed).uniform(-0.15, 0.15, (2, 3, 3))

    def move(x):
        bent = np.tensordot(b, np.sin(x[:3]), 1)
        return x[:3] + x[3] * np.tensordot(a, x[:3], 1) + np.sin(3 * x[3]) * bent

    return move


def inside(move, t, count=30):
    x = np.random.default_rng(1).uniform(0.15, 0.85, (3, count))
    x = np.vstack([x, np.broadcast_to(t, count)])
    return np.vstack([move(x), x[3]])


@each_space
@each_degree
def test_a_constant_stays_one_and_brings_the_heat_of_the_swept_volume(make, degree, no_4d_cells):
    move, problem = swaying(degree), Heat(degree, 2.0, 3.0, initial=300.0)
    for slab in problem.march(make(), TIMES, at_random(degree), move=move):
        t = np.random.default_rng(0).uniform(*slab.times, 30)
        assert slab(inside(move, t)) == pytest.approx(300, rel=1e-13)
        balance, gain = slab.heat_balance(), np.diff(slab.heat())[0]
        assert abs(gain) > 1
        assert (balance.stored, balance.carried) == pytest.approx((gain, gain), rel=1e-9)


@each_space
@each_degree
def test_the_balance_closes(make, degree, no_4d_cells):
    problem = Heat(
        degree,
        TemperatureDependent([0, 4], [0.5, 1.5]),
        TemperatureDependent([0, 4], [1.0, 2.0]),
        source=lambda x: 1 + x[0] * x[3],
        initial=lambda x: 1 + x[1],
        robin={"lateral": (0.7, 0.2)},
        tol=1e-12,
    )
    before = None
    for slab in problem.march(make(), TIMES, at_random(degree + 2), move=swaying(degree + 2)):
        balance, (start, end) = slab.heat_balance(), slab.heat()
        assert abs(balance.carried) > 1e-4
        assert abs(balance.defect) < 1e-10
        assert balance.stored == pytest.approx(end - start, abs=1e-10)
        assert before is None or start == pytest.approx(before, rel=1e-3)
        before = end


@each_space
@each_degree
def test_the_patch_test_holds_and_the_4d_mesh_conforms(make, degree):
    def move(x):
        return x[0] + x[3] * (0.2 * x[0] + 0.1 * x[1]), x[1], x[2]

    def exact(x):
        return 1 + x[0] - 2 * x[1] + x[2] / 2 + 3 * x[3]

    problem = Heat(degree, source=3.0, initial=exact, dirichlet={"lateral": exact}, tol=1e-12)
    (slab,) = problem.march(make(), TIMES[:2], at_random(degree), move=move)
    x = inside(move, np.linspace(0, 0.3, 30))
    assert slab(x) == pytest.approx(exact(x), abs=1e-9)
    assert slab.mesh.is_valid(raise_=True)
    if degree == 2:  # whose 4D cells hold the products of place and time
        assert slab.u == pytest.approx(exact(slab.basis.doflocs), abs=1e-9)


@each_degree
def test_no_heat_is_carried_if_only_the_inner_nodes_move(degree):
    def move(x):
        return x[:3] + 0.3 * np.sin(3 * x[3]) * (4 * x[:3] * (1 - x[:3])).prod(axis=0) / 4

    space = MeshHex().refined(1).with_defaults()
    problem = Heat(degree, 0.1, neumann={"left": 2.0}, initial=5.0)
    *_, slab = problem.march(space, TIMES, move=move)
    assert slab.heat_balance().carried == pytest.approx(0, abs=1e-12)
    assert slab.heat(0.5) == pytest.approx(6, rel=1e-10)


def test_an_interface_that_moves_changes_the_material_that_it_passes():
    problem = Heat(2, 1.0, {"near": 1.0, "rest": 3.0}, initial=2.0)

    def move(x):
        return x[0] + 0.2 * x[3] * np.interp(x[0], [0, 0.4, 1], [0, 1, 0]), x[1], x[2]

    (slab,) = problem.march(hexahedra(), [0, 1], move=move)
    assert slab.history([0.5, 0.5, 0.5], 1) == pytest.approx(2)
    assert slab.heat_balance().carried == pytest.approx(2 * 0.2 * (1 - 3))


def error_at_end(slabs, exact, move):
    *_, slab = slabs
    x = inside(move, slab.times[-1], 400)
    return np.sqrt(np.mean((slab(x) - exact(x)) ** 2))


def test_third_order_before_a_piston(no_4d_cells):
    def length(t):
        return 1 + 0.3 * np.sin(2 * t)

    def move(x):
        return np.array([x[0] * length(x[3]), x[1], x[2]])

    def exact(x):
        return np.sin(np.pi * x[0] / length(x[3]))

    def source(x):
        k = np.pi / length(x[3])
        return k**2 * exact(x) - k * x[0] * np.cos(k * x[0]) * 0.6 * np.cos(2 * x[3]) / length(x[3])

    problem = Heat(2, source=source, initial=exact, dirichlet={"left": 0, "right": 0})
    errors = []
    for n in (8, 16):
        axis = np.linspace(0, 1, n + 1)
        space = MeshHex.init_tensor(axis, [0, 1], [0, 1]).with_defaults()
        errors.append(error_at_end(problem.march(space, axis, move=move), exact, move))
    assert np.log2(errors[0] / errors[1]) > 2.8


@pytest.mark.slow
def test_a_flow_keeps_its_order_on_a_moving_mesh(no_4d_cells):
    problem, exact = evolution.ethier_steinman(0.5)

    def move(x):
        return x[:3] + x[3] * (0.5 + 0.4 * np.roll(x[:3], 1, axis=0) + 0.5 * x[:3] * x[3])

    errors = []
    for n in (3, 6):
        space = MeshHex.init_tensor(*[np.linspace(0, 1, n + 1)] * 3)
        *_, slab = problem.march(space, np.linspace(0, 0.3, n // 3 + 1), move=move)
        x = inside(move, 0.3, 400)
        errors.append(np.linalg.norm(slab(x)[0] - exact(x)))
    assert np.log2(errors[0] / errors[1]) > 2.8


def test_a_body_that_moves_with_its_material_is_heated_as_one_that_stands():
    space = MeshTet().refined(1)
    still = Heat(2, 0.3, initial=lambda x: x[1] ** 2, robin={"lateral": (1.0, 2.0)}, tol=1e-11)
    *_, right = still.march(space, TIMES)
    *_, slab = replace(still, velocity=(7, 0, 0)).march(
        space, TIMES, move=lambda x: (x[0] + 7 * x[3], x[1], x[2])
    )
    assert slab.history([3.7, 0.1, 0.6], 0.5) == pytest.approx(right.history([0.2, 0.1, 0.6], 0.5))
    assert slab.heat_balance().carried == pytest.approx(0, abs=1e-10)


def test_forms_on_a_moving_wall_have_its_measure_and_normal_in_space_time():
    """The wall x = 1 + 3t/4 has the measure 5/4 and the normal (4, 0, 0, −3)/5."""
    form = BilinearForm(lambda u, v, w: dt(u) * v + 1e6 * dot(grad_x(u), grad_x(v)))
    flux = LinearForm(lambda v, w: (1 + w.n[0] - w.n[3]) * v)
    problem = Evolution(cp.ElementHybrid4D(2), form, boundary={"right": flux})
    slabs = problem.march(
        MeshHex().with_defaults(),
        np.linspace(0, 1, 5),
        move=lambda x: (x[0] * (1 + 0.75 * x[3]), x[1], x[2]),
    )
    expected = 3 * np.log(1.75) / 0.75
    assert list(slabs)[-1].history([0.5] * 3, 1) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_move_that_tangles_between_its_ends_is_refused_with_the_time(degree):
    def half_turn(x):
        c, s = np.cos(np.pi * x[3]), np.sin(np.pi * x[3])
        return c * x[0] - s * x[1], s * x[0] + c * x[1], x[2]

    def fold(x):
        return x[0] * (1 - 4.4 * x[3] * (1 - x[3])), x[1], x[2]

    with pytest.raises(ValueError, match=r"between t = 0 and 1: at t = 0\.5, .*tangled"):
        list(Heat(degree).march(MeshHex(), [0, 1], move=fold if degree == 2 else half_turn))


def following(mesh):
    return mesh.refined_near(laser.path, 0.07, 4, slide=True, in_time=False)


@pytest.fixture(scope="module")
def slid():
    return list(laser.heat(2).march(laser.plate(8), [0, 0.002, 0.01, 0.02], following))


def test_a_sliding_mesh_follows_a_beam(slid):
    readings = [
        slab.history(laser.sensors(t), t) for slab, t in zip(slid[1:], (0.01, 0.02), strict=True)
    ]
    assert laser.error(np.array(readings), 8) < 0.01
    assert all(extrusion_of(slab.mesh).move for slab in slid)
    for slab in slid:
        balance = slab.heat_balance()
        assert balance.carried == 0
        assert np.diff(slab.heat()) == pytest.approx(balance.walls["top"], rel=1e-9)
    for first, second in pairwise(slid):
        assert second.heat()[0] == pytest.approx(first.heat()[-1], rel=1e-10)


def test_points_at_many_times_are_read_as_at_each_alone(slid):
    slab, t = slid[-1], np.random.default_rng(0).uniform(0.01, 0.02, 63)
    x = laser.sensors(0.015)
    singly = [float(slab.at(time)(point)) for time, point in zip(t, x.T, strict=True)]
    assert slab(np.vstack([x, t])) == pytest.approx(singly, abs=1e-6)
    assert slab.history([5, 0, 0], 0.015, outside=-1) == -1


def test_a_history_and_a_pool_under_a_sliding_mesh(slid):
    x, t = (
        laser.path(np.array([0.008, 0.013])) + np.array([[0], [0], [0.03]]),
        np.linspace(0, 0.02, 801)[1:],
    )
    right = np.array([laser.exact(x, time, 8) for time in t])
    history = cp.ThermalHistory(x, [1500])
    for slab in slid:
        history.add(slab)
    assert history.peak == pytest.approx(right.max(axis=0), rel=0.02)
    assert history.time_above(1500) == pytest.approx((right > 1500).sum(axis=0) * t[0], rel=0.04)
    z = np.linspace(0, 0.2, 101)
    under = np.array(
        [laser.path(0.02 - lag)[:, None] + np.outer([0, 0, 1], z) for lag in t[:120:4]]
    )
    depth = max(z[laser.exact(line, 0.02, 8) > 1500].max(initial=0) for line in under)
    assert slid[-1].pool(0.02, 1500).depth == pytest.approx(depth, rel=0.04)


@pytest.mark.parametrize("moves", [False, True], ids=["slides", "moves"])
def test_files_and_restarts(moves, slid, tmp_path):
    problem, space, options = laser.heat(2), laser.plate(8), {"refine": following}
    slab, whole, x = slid[1], slid[2], laser.sensors(0.015)
    if moves:
        problem, space, options = Heat(2, source=lambda x: x[0]), hexahedra(), {"move": swaying(0)}
        slab, whole = problem.march(space, TIMES, **options)
        x = inside(swaying(0), 0.3)[:3]
    t = slab.times[-1]
    loaded = cp.load_solution(slab.save(tmp_path / "slab.npz"))
    assert loaded.history(x, 0.9 * t) == pytest.approx(slab.history(x, 0.9 * t), rel=1e-12)
    assert loaded.heat(t) == slab.heat(t)
    (again,) = replace(problem, initial=loaded.at(t)).march(space, whole.times, **options)
    assert again.history(x) == pytest.approx(whole.history(x), rel=1e-6, abs=1e-6)
    slab.mesh.save(tmp_path / "mesh.npz")
    assert MeshHybrid4D.load(tmp_path / "mesh.npz") == pickle.loads(pickle.dumps(slab.mesh))
    volumes = [step[2] for step in read_series(slab.save(tmp_path / "slab.pvd"))]
    assert (volumes[1] != pytest.approx(volumes[0])) == moves


def test_a_beam_and_a_refinement_meet_the_part_where_it_has_moved_to(no_4d_cells):
    """The plate stays put as a material, so only its walls have moved."""
    beam = GaussianBeam(lambda t: (3, 0, 0), 40.0, 0.2)
    problem = Heat(2, laser.KAPPA, laser.CAPACITY, neumann={"top": beam})

    def refine(mesh):
        return mesh.refined_near(beam.path, 0.2, 3, in_time=False)

    times = 0.004 * np.linspace(0, 1, 5) ** 2
    *_, slab = problem.march(
        laser.plate(2), times, refine, move=lambda x: (x[0] + 2.9 + 50 * x[3], x[1], x[2])
    )
    angle = np.arctan(np.sqrt(8 * laser.KAPPA / laser.CAPACITY * 0.004) / 0.2)
    right = 40 * np.sqrt(2) / (np.pi**1.5 * laser.KAPPA * 0.2) * angle
    assert slab.history([3, 0, 0], 0.004) == pytest.approx(right, rel=0.01)
