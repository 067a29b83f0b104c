"""Whole programs, written against release 0.3.0 with its public names. Do not edit them.

Each expects a closed form, or a sum of heat. A march to an accuracy may miss by twice that.
"""

import dataclasses

import numpy as np
import pytest
import pyvista
from scipy.integrate import quad
from skfem import (
    Basis,
    BilinearForm,
    ElementDG,
    ElementTriP1,
    ElementVector,
    Functional,
    LinearForm,
    MeshHex,
    MeshHex2,
    MeshTri,
)
from skfem.helpers import ddot, dot

import skfem_cubpyr as cp
from skfem_cubpyr.helpers import div_x, dt, grad_x

AXIS = np.linspace(0, 1, 3)
MIDDLE = [0.5, 0.5, 0.5]
STEEL = {"diffusivity": 20.0, "capacity": 4e6, "initial": 300.0}


def block(x=AXIS, y=AXIS, z=AXIS):
    return MeshHex.init_tensor(x, y, z).with_boundaries(
        {"top": lambda x: x[2] == 1, "cold": lambda x: x[0] == 0, "hot": lambda x: x[0] == 1}
    )


def bar(cells):
    return block(np.linspace(0, 1, cells + 1), [0, 1], [0, 1])


def plate():
    x, y, z = np.linspace(-4e-4, 8e-4, 7), np.linspace(-4e-4, 4e-4, 5), [-4e-4, -2e-4, 0]
    return MeshHex.init_tensor(x, y, z).with_boundaries({"top": lambda x: x[2] == 0})


def rise_on_the_track(x, t):
    """In a half-space of steel, under 40 W and 0.1 mm that leave the origin at 1 m/s."""

    def kernel(root_of_age):
        age = root_of_age**2
        variance = 5e-5**2 + 1e-5 * age
        return np.exp(-((x - (t - age)) ** 2) / (2 * variance)) / variance

    return 4 * 40 / 4e6 * quad(kernel, 0, np.sqrt(t))[0] / np.sqrt((2 * np.pi) ** 3 * 1e-5)


def test_a_laser_is_marched_to_an_accuracy_saved_and_restarted(tmp_path):
    path = cp.ScanPath(times=[0, 4e-4], points=[[0, 4e-4], [0, 0], [0, 0]], power=1)
    problem = cp.Heat(**STEEL, neumann={"top": cp.GaussianBeam(path, power=40.0, radius=1e-4)})
    with cp.TimeSeries(tmp_path / "weld.pvd") as series:
        for slab in problem.march(plate(), [0, 2e-4], accuracy=0.1):
            series.add(slab)
            slab.save(tmp_path / "last.npz")
    assert series.path.exists()

    last = cp.load_solution(tmp_path / "last.npz")
    restarted = dataclasses.replace(problem, initial=last.at(last.times[-1]))
    *_, slab = restarted.march(plate(), [last.times[-1], 4e-4], accuracy=0.1)
    x = np.linspace(1e-4, 5e-4, 9)
    rise = np.array([rise_on_the_track(place, 4e-4) for place in x])
    readings = slab.history([x, 0 * x, 0 * x], 4e-4)
    assert readings == pytest.approx(300 + rise, abs=2 * 0.1 * rise.max())
    assert slab.heat(4e-4) - 4e6 * 300 * 3.84e-10 == pytest.approx(40 * 4e-4, rel=0.01)
    pool = slab.pool(4e-4, temperature=1000)
    assert pool.length > pool.width > pool.depth > 0


def test_a_pulsed_hatch_delivers_its_mean_power():
    path = cp.ScanPath.hatch((0, 4e-4), (0, 1e-4), spacing=1e-4, speed=1.0, pause=1e-4)
    beam = cp.GaussianBeam(path, cp.Pulses(period=1e-8, duration=2e-9, height=200.0), radius=1e-4)
    slabs = cp.Heat(**STEEL, neumann={"top": beam}).march(plate(), [0, 1e-3], accuracy=0.05)
    heats = [slab.heat_balance().beams["neumann['top']"] for slab in slabs]
    assert sum(heat.given for heat in heats) == pytest.approx(40 * 8e-4, rel=1e-3)
    assert sum(heat.arrived for heat in heats) == pytest.approx(40 * 8e-4, rel=0.01)


def test_sources_add_up_on_cells_that_slide():
    path = cp.ScanPath([0, 1], [[0.4, 0.6], [0.5, 0.5], [1, 1]])
    torch = cp.GoldakSource(path, 3.0, front=0.3, rear=0.4, width=0.3, depth=0.3, normalised=True)
    beam = cp.GaussianBeam(path, 2.0, 0.3, depth=0.2, direction=(0, 0, -1), normalised=True)

    def refine(mesh):
        return mesh.refined_near(path, radius=0.1, levels=1, slide=True)

    (slab,) = cp.Heat(source=[torch, beam, 1.0]).march(block(), [0, 1], refine)
    assert slab.heat_balance().made == pytest.approx(6, rel=1e-3)
    assert slab.heat(1.0) == pytest.approx(6, rel=1e-3)


def test_a_path_file(tmp_path):
    rows = ["Mode X(mm) Y(mm) Z(mm) Pmod Vel(m/s)/Time(s)", "1 1 0 0 0 0.001", "0 5 0 0 0.5 2"]
    (tmp_path / "Path.txt").write_text("\n".join(rows), encoding="utf-8")
    path = cp.ScanPath.read(tmp_path / "Path.txt")
    assert np.ravel(path(2e-3)) == pytest.approx([3e-3, 0, 0])
    assert path.factor(np.array([5e-4, 2e-3, 4e-3])) == pytest.approx([0, 0.5, 0])


def test_steps_are_chosen_around_a_switch():
    """A body that conducts far better than its wall follows u′ = f − u."""
    problem = cp.Heat(2, 1e6, source=cp.Pulses(10.0, 1.0, start=1.0), robin={"top": (1.0, 0.0)})
    slabs = list(problem.march(bar(1), [0, 2, 4], accuracy=0.01))
    readings = {slab.times[-1]: slab.history(MIDDLE, slab.times[-1]) for slab in slabs}
    peak = 1 - np.exp(-1)
    assert [readings[2], readings[4]] == pytest.approx([peak, peak / np.e**2], abs=2 * 0.01 * peak)


def test_a_wave_is_marched_to_an_accuracy():
    problem = cp.Wave(2, initial=lambda x: np.cos(np.pi * x[0]))
    *_, slab = problem.march(bar(8), [0, 1], accuracy=0.01)
    assert slab.history([0, 0.5, 0.5], 1.0) == pytest.approx(-1, abs=2 * 0.01 * 2)


def test_the_pool_of_a_vector_of_ones_own():
    """Half an ellipsoid with the semi-axes 0.4, 0.3 and 0.2."""
    basis = Basis(cp.MeshHybrid4D.init_extruded(block(), [0, 1]), cp.ElementHybrid4D(2))
    x, y, z, _ = basis.doflocs
    u = 2 - ((x - 0.5) / 0.4) ** 2 - ((y - 0.5) / 0.3) ** 2 - ((z - 1) / 0.2) ** 2
    assert cp.Solution(basis=basis, u=u)([0.5, 0.5, 1, 0.5]) == pytest.approx(2)
    pool = cp.Solution(basis, u).pool(t=0.5, temperature=1, along=(1, 0, 0))
    assert (pool.length, pool.width, pool.depth) == pytest.approx((0.8, 0.6, 0.2), rel=0.005)
    assert pool.volume == pytest.approx(2 / 3 * np.pi * 0.4 * 0.3 * 0.2, rel=0.01)


def test_a_thermal_history_is_saved_and_continued(tmp_path):
    def exact(x):
        return 2 * x[0] + 4 * x[3] * (1 - x[3])

    problem = cp.Heat(2, source=lambda x: 4 - 8 * x[3], initial=exact, dirichlet={"rest": exact})
    history = cp.ThermalHistory(np.array([[0.25], [0.5], [0.5]]), temperatures=[1.25])
    for slab in problem.march(block(), [0, 0.4, 1]):
        history.add(slab)
        history.save(tmp_path / "history.npz")
        history = cp.ThermalHistory.load(tmp_path / "history.npz")
    cooling = history.cooling(1.25)
    found = [history.time_above(1.25), cooling.time, cooling.rate, cooling.gradient]
    assert np.ravel(found) == pytest.approx([0.5, 0.75, 2, 2], rel=1e-3)
    assert cooling.front_speed == pytest.approx([1], rel=1e-3)
    history.save(tmp_path / "maps.csv")
    table = np.genfromtxt(tmp_path / "maps.csv", delimiter=",", names=True)
    assert (table["x"], table["peak"]) == pytest.approx((0.25, 1.5), rel=1e-4)


def test_a_joint():
    bodies = {"chip": lambda x: x[0] > 0.5, "sink": lambda x: x[0] < 0.5}
    mesh = cp.MeshHybrid4D.init_extruded(block(), [0, 1e3, 2e3, 3e3]).with_subdomains(bodies)
    problem = cp.Heat(neumann={"hot": 6.0}, dirichlet={"cold": 0.0}, contact={("chip", "sink"): 2})
    x = np.array([0.499, 0.501])
    assert problem.solve(mesh).history([x, x, x], 3e3) == pytest.approx(6 * x + [0, 3], rel=1e-4)


def test_a_part_that_grows():
    def born(x):
        return np.where(x[0] < 0.5, -np.inf, 1.0)

    problem = cp.Heat(1, 1.0, 2.0, initial=300.0, deposition=(born, 500.0))
    slabs = list(problem.march(block(), [0, 100, 200, 300]))
    assert np.isnan(slabs[0].history([0.9, 0.5, 0.5], 0.5, outside=np.nan))
    assert sum(slab.heat_balance().carried for slab in slabs) == pytest.approx(500)
    assert slabs[-1].history(MIDDLE, 300.0) == pytest.approx(400, rel=1e-4)


def test_a_domain_that_moves():
    def exact(x):
        return 1 + x[0] + 2 * x[3]

    def move(x):
        return np.array([x[0] * (1 + x[3] ** 2), x[1], x[2]])

    problem = cp.Heat(2, source=2.0, initial=exact, dirichlet={"rest": exact})
    *_, slab = problem.march(bar(2), [0, 0.5, 1], move=move)
    assert slab.history([1.8, 0.5, 0.5], 1.0) == pytest.approx(4.8, rel=1e-4)
    assert slab.heat(1.0) == pytest.approx(8, rel=1e-4)


def test_curved_cells(tmp_path):
    piston = cp.MeshHybrid4D().morphed(lambda x: x[0] * (1 + x[3] ** 2), degree=2)
    piston.save(tmp_path / "piston.npz")
    assert cp.MeshHybrid4D.load(tmp_path / "piston.npz").volumes().sum() == pytest.approx(4 / 3)

    cube = MeshHex2.from_mesh(MeshHex())
    x, y, z = cube.doflocs
    bulging = dataclasses.replace(cube, doflocs=np.array([x, y * (1 + x * (1 - x)), z]))
    for curved, volume in ((True, 7 / 6), (False, 1)):
        (slab,) = cp.Heat(2, source=3.0).march(bulging, [0, 1], curved=curved)
        assert slab.heat(1.0) == pytest.approx(3 * volume)


def test_a_nonlinear_equation_of_ones_own(tmp_path):
    def front(x):
        return (1 + np.exp(2 * x[0] - 1 - 20 * x[3])) ** -2

    @LinearForm
    def fisher(v, w):
        return (dt(w.u) - w.rate * w.u * (1 - w.u)) * v + dot(grad_x(w.u), grad_x(v))

    problem = cp.Evolution(
        cp.ElementHybrid4D(2),
        fisher,
        initial=front,
        dirichlet={"cold": front, "hot": front},
        parameters={"rate": 24.0},
    )
    *_, slab = problem.march(bar(8), [0, 0.1], accuracy=0.01)
    assert slab.newton_steps > 0
    slab.save(tmp_path / "front.npz")
    reading = cp.load_solution(tmp_path / "front.npz").history(MIDDLE, 0.1)
    assert reading == pytest.approx(front([*MIDDLE, 0.1]), abs=2 * 0.01)


def test_a_load_and_a_wall_of_ones_own():
    """The solution is x + 2t."""
    problem = cp.Evolution(
        cp.ElementHybrid4D(1),
        BilinearForm(lambda u, v, w: dt(u) * v + 3 * dot(grad_x(u), grad_x(v))),
        LinearForm(lambda v, w: 2 * v),
        boundary={"hot": LinearForm(lambda v, w: 3 * v)},
        initial=lambda x: x[0],
        dirichlet={"cold": lambda x: 2 * x[3]},
    )
    solution = problem.solve(cp.MeshHybrid4D.init_extruded(bar(2), AXIS).refined([0]))
    assert solution([0.7, 0.2, 0.4, 0.9]) == pytest.approx(2.5, rel=1e-5)


def test_flow_through_a_channel():
    @BilinearForm
    def stokes(u, p, v, q, w):
        return dot(dt(u), v) + ddot(grad_x(u), grad_x(v)) - p * div_x(v) - div_x(u) * q

    entering = [lambda x: 4 * x[1] * (1 - x[1]), 0, 0], None
    sticking = 0, None
    sliding = [None, None, 0], None
    walls = {"top": sticking, "bottom": sticking, "front": sliding, "back": sliding}
    element = ElementVector(cp.ElementHybrid4D(2), 3) * cp.ElementHybrid4D(1)
    problem = cp.Evolution(element, stokes, initial=entering, dirichlet={"left": entering} | walls)
    *_, slab = problem.march(MeshHex().refined(1).with_defaults(), [0, 0.5, 1])
    velocity, pressure = slab.history(MIDDLE, 1.0)
    assert [*velocity, pressure] == pytest.approx([1, 0, 0, 4], abs=1e-3)


def test_discontinuous_transport():
    def inflow(w):
        return np.minimum(w.n[0] + w.n[3], 0)

    cells = LinearForm(lambda v, w: (dt(w.u) + grad_x(w.u)[0]) * v)
    fluxes = {
        "interior": LinearForm(lambda v, w: inflow(w) * (w.neighbour - w.u) * v),
        "lateral": LinearForm(lambda v, w: inflow(w) * (np.sin(w.x[0] - w.x[3]) - w.u) * v),
    }
    element = ElementDG(cp.ElementHybrid4D(1))
    problem = cp.Evolution(element, cells, boundary=fluxes, initial=lambda x: np.sin(x[0]))
    *_, slab = problem.march(bar(4), [0, 0.25, 0.5])
    assert slab([0.9, 0.4, 0.4, 0.5]) == pytest.approx(np.sin(0.4), abs=0.01)


def test_a_grid_of_pyvista_goes_in_and_comes_out():
    grid = pyvista.ImageData(dimensions=(3, 2, 2))
    grid.cell_data["material"] = ["steel", "copper"]
    (slab,) = cp.Heat(capacity={"steel": 1, "copper": 2}, source={"steel": 3, "copper": 6}).march(
        grid, [0, 1]
    )
    now = slab.to_pyvista(0.5)
    assert now.volume == pytest.approx(2)
    assert np.asarray(now["temperature"]) == pytest.approx(1.5)


def test_helpers_on_a_mesh_of_scikit_fem():
    basis = Basis(MeshTri().refined(1), ElementTriP1())
    x, t = basis.doflocs
    slopes = Functional(lambda w: dt(w.u) + 10 * grad_x(w.u)[0])
    assert slopes.assemble(basis, u=2 * x + 3 * t) == pytest.approx(23)
