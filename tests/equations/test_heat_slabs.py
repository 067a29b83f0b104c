"""Heat slab by slab: causality, the balance, and loads that the mesh does not resolve."""

import numpy as np
import pytest
from skfem import Basis, BilinearForm, ElementVector
from skfem.helpers import dot

import skfem_cubpyr as cp
from skfem_cubpyr import ConvergenceError, Heat, MeshHybrid4D
from skfem_cubpyr.helpers import dt, grad_x
from skfem_cubpyr.slabs.general_history import RepeatedSlabs

from ..io.test_slices import read_series
from ..kit import grid, jiggled, tetrahedra, zoo
from .cases import STEEL, bar, block, each_mesh, each_space, extruded, on_axis


@pytest.mark.slow
@each_mesh
@pytest.mark.parametrize("switch", [(85, 90), (83.3, 83.4)])
@pytest.mark.parametrize("uniform", [True, False])
def test_a_heater_warms_nothing_before_it_is_on(kind, switch, uniform):
    on, off = switch

    def heater(x):
        shape = 1 if uniform else x[0] / 0.01
        return 3.45e8 / (off - on) * shape * ((x[3] > on) & (x[3] < off))

    mesh = extruded(kind, bar(kind, 0.02, 4), [0, 70, 80, 90, 100])
    solution = cp.solve_heat(mesh, 1, 400, 3.45e6, source=heater, initial=20.0, intorder=8)
    readings = solution.history(on_axis([0, 0.01, 0.02]))
    assert readings[:3] == pytest.approx(20, abs=1e-6)
    assert readings[-1] == pytest.approx(120, abs=1)
    assert solution.heat_balance().made == pytest.approx(3.45e8 * 0.02 * 0.005**2, rel=1e-3)


@each_mesh
@pytest.mark.parametrize("first", [0.01, 0.001])
def test_a_pulse_briefer_than_a_step(kind, first):
    times = np.union1d(np.linspace(0, 0.5, 11), first)
    problem = Heat(**STEEL, neumann={"x0": lambda x: 7.2e6 * (x[3] < 1e-3)})
    solution = problem.solve(extruded(kind, bar(kind, 0.002, 10), times))
    assert solution.history(on_axis(0.002))[-1] == pytest.approx(1, abs=1e-3)


@each_mesh
@pytest.mark.parametrize("radius", [1.5, 0.5, 0.1])
@pytest.mark.parametrize("centre", [(4, 6), (4.7, 5.2)])
def test_a_spot_smaller_than_a_cell(kind, radius, centre):
    def spot(x):
        r2 = (x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2
        return 400 / (np.pi * radius**2) * np.exp(-2 * r2 / radius**2)

    plate = block(kind, range(0, 11, 2), range(0, 11, 2), range(0, 7, 2))
    problem = Heat(diffusivity=0.01, capacity=4e-3, neumann={"z1": spot})
    solution = problem.solve(extruded(kind, plate, np.linspace(0, 1, 5)))
    assert solution.heat(1.0) == pytest.approx(200, rel=1e-3)


@each_space
def test_a_steady_state_holds_until_the_flux_stops(kind):
    flux = {"x0": lambda x: 1e5 * (x[3] < 1e4)}
    problem = Heat(**STEEL, initial=20.0, dirichlet={"x1": 20.0}, neumann=flux)
    solution = problem.solve(extruded(kind, bar(kind, 0.05, 10), np.linspace(0, 2e4, 21)))
    assert solution.history(on_axis(0), [8e3, 9e3, 1e4]) == pytest.approx(20 + 5e3 / 45, abs=1e-3)
    assert solution.flux([0.02, 0.001, 0.001, 9e3]) == pytest.approx([1e5, 0, 0], abs=1)


@each_space
def test_a_hot_wall_gives_no_overshoot(kind):
    problem = Heat(**STEEL, initial=20.0, dirichlet={"x0": 1000.0})
    solution = problem.solve(extruded(kind, bar(kind, 0.1, 20), np.linspace(0, 3600, 21)))
    assert solution.u.max() <= 1000 + 1e-6
    balance = solution.heat_balance()
    assert balance.walls["x0"] == pytest.approx(3.6e6 * 980 * 0.1 * 0.005**2, rel=1e-3)


@each_mesh
def test_initial_values_by_subdomain_and_by_vertex(kind):
    space = bar(kind, 1.0, 4).with_subdomains({"hot": lambda x: x[0] < 0.25})
    mesh = extruded(kind, space, np.linspace(0, 8, 9))
    for initial, mean in [({"hot": 100.0, "rest": 20.0}, 40), (10 * space.p[0], 5)]:
        solution = Heat(initial=initial).solve(mesh)
        assert solution.history(on_axis([0, 1]))[-1] == pytest.approx(mean, abs=1e-3)
    with pytest.raises(ValueError, match="initial has 3 values"):
        Heat(initial=[1, 2, 3]).solve(mesh)


@each_mesh
def test_a_flux_and_convection_add_up(kind):
    problem = Heat(neumann={"x0": 6.0}, robin={"x0": (2.0, 10.0)}, initial=10.0)
    solution = problem.solve(extruded(kind, bar(kind, 1.0, 3), np.linspace(0, 40, 11)))
    assert solution.history(on_axis([0, 1]))[-1] == pytest.approx(13, abs=1e-4)


def test_fields_on_two_bases_in_one_series(tmp_path):
    scalar = Basis(grid(1), cp.ElementHybrid4D(2))
    vector = scalar.with_element(ElementVector(cp.ElementHybrid4D(1), 3))
    fields = {"u": scalar.doflocs[0], "q": (vector, vector.project(lambda x: x[1:]))}
    path = cp.save_time_series(tmp_path / "both.pvd", scalar, fields, [0.5])
    ((_, x, _, found),) = read_series(path)
    assert np.allclose(found["u"], x[0])
    assert np.allclose(found["q"], np.transpose([x[1], x[2], 0.5 + 0 * x[0]]))


TWO_CELLS = MeshHybrid4D.init_tensor([0, 0.5, 1], [0, 1], [0, 1], np.linspace(0, 1, 4))
MESHES = {
    "tesseracts": lambda: grid(2, 3),
    "tetrahedra": lambda: tetrahedra(2, 3),
    "mixed": lambda: MeshHybrid4D.init_extruded(zoo(), [0, 0.2, 2 / 3, 1]),
    "pyramids": lambda: TWO_CELLS.to_pyramids(lambda x: x[0] > 0.5),
    "refined": lambda: TWO_CELLS.refined([0, 5]),
    "moving": lambda: TWO_CELLS.morphed(lambda x: x[0] * (1 + 0.3 * x[3] ** 2)),
    "flowing": lambda: tetrahedra(1, 3),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_later_data_change_nothing_earlier_and_the_balance_closes(name, degree):
    rng = np.random.default_rng([degree, len(name)])
    mesh = MESHES[name]().with_defaults()
    cut, waves, jumps = 2 / 3, rng.normal(size=(6, 4)), rng.uniform(1, 3, 6)

    def solve(changed):
        def datum(i):
            return lambda x: (
                2 + np.sin(np.tensordot(waves[i], x, 1)) + changed * jumps[i] * (x[3] > cut)
            )

        return Heat(
            degree,
            diffusivity=datum(0),
            capacity=2.0,
            velocity=(0.3, 0, 0.1) if name == "flowing" else None,
            source=datum(1),
            initial=datum(2),
            dirichlet={"left": datum(3)},
            neumann={"top": datum(4)},
            robin={"rest": (datum(5), 1.0)},
            tol=1e-10,
        ).solve(mesh)

    plain, changed = solve(0), solve(1)
    early = plain.basis.doflocs[3] <= cut + 1e-12
    assert changed.u[early] == pytest.approx(plain.u[early], abs=1e-8)
    assert abs(changed.u - plain.u).max() > 0.1
    for solution in (plain, changed):
        balance = solution.heat_balance()
        assert abs(balance.defect) < 1e-8 * balance.made
        assert np.diff(solution.heat([0, 1])) == pytest.approx(balance.stored, rel=1e-8)


@each_space
def test_nafems_t3(kind):
    walls = {"x0": 0.0, "x1": lambda x: 100 * np.sin(np.pi * x[3] / 40)}
    problem = Heat(2, 35.0, 7200 * 440.5, dirichlet=walls)
    solution = problem.solve(extruded(kind, bar(kind, 0.1, 20), np.linspace(0, 32, 9)))
    assert solution.history(on_axis(0.08))[-1] == pytest.approx(36.60, rel=5e-3)


@each_space
def test_nafems_t4(kind):
    plate = block(kind, np.linspace(0, 0.6, 19), np.linspace(0, 1, 31), [0, 0.03])
    air = {"x1": (750.0, 0.0), "y1": (750.0, 0.0)}
    problem = Heat(2, 52.0, dirichlet={"y0": 100.0}, robin=air)
    solution = problem.solve(extruded(kind, plate, [0, 1, 2, 3]))
    assert solution([0.6, 0.2, 0, 3]) == pytest.approx(18.25, rel=5e-3)


@pytest.mark.parametrize(("degree", "steps"), [(1, 8), (2, 4)])
@pytest.mark.parametrize("grading", [1, 1.5])
def test_the_order_in_time_at_the_ends_of_slabs(degree, steps, grading):
    def error(n):
        mesh = MeshHybrid4D.init_tensor(*[[0, 1]] * 3, np.linspace(0, 1, n + 1) ** grading)
        problem = Heat(degree, diffusivity=1e7, initial=1.0, robin={"lateral": (0.5, 0.0)})
        return abs(problem.solve(mesh).heat(1.0) - np.exp(-3))

    assert np.log2(error(steps) / error(2 * steps)) > 2 * degree + 0.8


def test_large_systems_iterate_to_the_same_answer():
    axis = np.linspace(0, 1, 31)
    mesh = MeshHybrid4D.init_tensor(axis, axis, axis, 0.05 * np.linspace(0, 1, 7) ** 1.2)
    solution = Heat(initial=lambda x: np.cos(np.pi * x[0])).solve(mesh)
    assert solution.iterations > 2
    assert solution([0, 0.3, 0.4, 0.05]) == pytest.approx(np.exp(-0.05 * np.pi**2), rel=1e-3)


def test_solving_probing_and_writing_build_no_cells(tmp_path, monkeypatch):
    monkeypatch.setattr(cp.settings, "max_cells", 1000)
    mesh = extruded("tetrahedra", bar("tetrahedra", 1.0, 10), np.linspace(0, 1, 21))
    solution = Heat(source=2.0).solve(mesh)
    assert solution.history(on_axis(0.3))[:, 0] == pytest.approx(2 * solution.times)
    assert solution([0.3, 0, 0, 0.77]) == pytest.approx(1.54)
    assert len(list(read_series(solution.save(tmp_path / "u.pvd")))) == 21
    with pytest.raises(ValueError, match="max_cells"):
        mesh.volumes()


def test_intorder_applies_on_walls():
    counts = []

    def flux(x):
        counts[-1].add(x[0].size)
        return 1 + x[0] * x[3]

    for intorder in (None, 14):
        counts.append(set())
        Heat(neumann={"lateral": flux}, intorder=intorder).solve(jiggled(grid(1), 0))
    assert counts[0] != counts[1]


def test_a_load_that_does_not_settle_is_refused():
    def noise(x):
        return 1e3 * (np.sin(1e7 * (x[0] + x[1] ** 2 + x[2] * x[3])) > 0.999)

    with pytest.raises(ConvergenceError, match=r"source could not be integrated.*near \(.*at t = "):
        Heat(source=noise).solve(grid(1))


def test_a_smooth_load_on_closure_cells_needs_few_boxes():
    """A box takes 625 evaluations. Measured: 45 a cell, and 415 with boxes alone."""
    mesh = grid(4, 1, 0.25).refined(lambda x: abs(x[:3] - 0.5).max(axis=0) < 0.25)
    counts = []

    def bell(x):
        counts.append(x[0].size)
        return np.exp(-((x[:3] - 0.45 - 0.2 * x[3]) ** 2).sum(axis=0) / 0.015)

    assert Heat(source=bell).solve(mesh).heat(0.25) == pytest.approx(
        0.25 * (0.015 * np.pi) ** 1.5, rel=3e-4
    )
    assert sum(counts) < 120 * mesh.nelements


def test_a_needle_that_one_rule_has_seen_is_not_lost_by_the_next():
    """It stands on a Gauss point, in a background that calls for higher rules."""
    place = (3 + 0.5 + 0.5 / np.sqrt(3)) / 7

    def source(x):
        needle = np.exp(-((x[:3] - place) ** 2).sum(axis=0) / 2e-5) / (2e-5 * np.pi) ** 1.5
        return needle + np.sin(10 * np.pi * x[0]) + 0 * x[3]

    assert Heat(source=source).solve(grid(7, 1)).heat(1.0) == pytest.approx(1, rel=3e-3)


@each_space
def test_a_layer_that_the_mesh_misses_stays_within_the_data(kind):
    mesh = extruded(kind, bar(kind, 0.1, 4), [0, 0.01])
    solution = Heat(**STEEL, initial=20.0, dirichlet={"x0": 1000.0}).solve(mesh)
    assert (solution.u.min(), solution.u.max()) == (20, 1000)
    assert solution.heat(0.01) - solution.heat(0) == pytest.approx(
        solution.heat_balance().walls["x0"]
    )


@pytest.mark.parametrize("equation", ["heat", "wave", "own"])
@pytest.mark.parametrize(("times", "count"), [([0, 1, 2, 3], 1), ([0, 1, 3, 5], 3)])
def test_equal_slabs_of_one_mesh_share_their_matrices(equation, times, count, monkeypatch):
    """The first slab too. Once a slab has differed, matrices are kept only after a repeat."""

    def exact(x):
        return x[0] ** 2 + 2 * x[3] if equation != "wave" else x[0] ** 2 + x[3] ** 2

    given = {"initial": exact, "dirichlet": {"lateral": exact}, "tol": 1e-12}
    form = BilinearForm(lambda u, v, w: dt(u) * v + dot(grad_x(u), grad_x(v)))
    problem = {
        "heat": Heat(2, **given),
        "wave": cp.Wave(2, **given),
        "own": cp.Evolution(cp.ElementHybrid4D(2), form, **given),
    }[equation]
    builds, get = [], RepeatedSlabs.get

    def counted(self, slab, sets, steady, build):
        return get(self, slab, sets, steady, lambda: builds.append(slab.span) or build())

    monkeypatch.setattr(RepeatedSlabs, "get", counted)
    solution = problem.solve(
        MeshHybrid4D.init_tensor([0, 1, 2], [0, 1], [0, 1], times).to_pyramids()
    )
    assert abs(solution.u - exact(solution.basis.doflocs)).max() < 1e-8
    assert len(builds) == count


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("level", [0.0, 300.0])
@pytest.mark.parametrize("aspect", [1e4, 1e5, 1e7, 1e9])
def test_a_foil_is_right_or_refused(aspect, level, degree):
    def cooled(thickness):
        axis = np.linspace(0, 1, 9)
        space = block("hexahedra", axis, axis[::4], [0, thickness])
        problem = Heat(degree, initial=lambda x: level + np.cos(np.pi * x[0]))
        return problem.solve(MeshHybrid4D.init_extruded(space, np.linspace(0, 0.1, 5)))(
            [0, 0, 0, 0.1]
        )

    if aspect < 1e6:
        assert cooled(1 / 8 / aspect) - level == pytest.approx(cooled(1 / 8) - level, rel=1e-3)
    else:
        with pytest.raises(ConvergenceError, match="Rounding would spoil"):
            cooled(1 / 8 / aspect)


def test_a_film_between_thick_layers_is_no_foil():
    space = block("hexahedra", [0, 0.5, 0.5 + 1e-9, 1], [0, 1], [0, 1])
    *_, slab = Heat(2, initial=300.0, dirichlet={"x0": 300.0, "x1": 301.0}).march(space, range(9))
    assert slab([0.75, 0, 0, 8]) == pytest.approx(300.75, abs=1e-5)


@pytest.mark.parametrize("equation", [Heat, cp.Wave])
@pytest.mark.parametrize("datum", ["source", "neumann", "dirichlet"])
def test_data_whose_squares_overflow_are_refused(equation, datum):
    mesh = MeshHybrid4D.init_extruded(block("hexahedra", [0, 1, 2], [0, 1], [0, 1]), [0, 1])
    problem = equation(**{datum: 1e200 if datum == "source" else {"x0": 1e200}})
    with pytest.raises(ConvergenceError, match="squares overflow"):
        problem.solve(mesh)
