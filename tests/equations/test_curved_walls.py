"""The solvers on round parts and between walls that accelerate."""

from itertools import product

import numpy as np
import pytest
import pyvista as pv
from skfem import (
    Basis,
    BilinearForm,
    FacetBasis,
    Functional,
    LinearForm,
    MeshHex,
    MeshHex2,
    MeshTet,
    MeshTet2,
)
from skfem.helpers import dot

import skfem_cubpyr as cp
from skfem_cubpyr import ElementHybrid4D, Heat, MeshHybrid4D
from skfem_cubpyr.helpers import dt, grad_x

from ..geometry.test_curved_cells import ball, crumpled, each_mesh, sheared
from ..kit import ROOT, four_types, grid, l2_error, tetrahedra

PIPE = ROOT / "examples" / "pipe.msh"
SAVED = ROOT / "tests" / "data" / "curved"


def linear(x):
    return 1 + x[0] - 2 * x[1] + 0.5 * x[2] + 3 * x[3]


LINEAR = Heat(2, source=3.0, initial=linear, dirichlet={"lateral": linear}, tol=1e-12)


@each_mesh
def test_a_linear_temperature_is_exact(make):
    solution = LINEAR.solve(crumpled(make()))
    assert abs(solution.u - linear(solution.basis.doflocs)).max() < 1e-9


@each_mesh
@pytest.mark.parametrize("degree", [1, 2])
def test_the_heat_balance(make, degree):
    """What is stored is integrated from the temperatures, and what is made from the volumes."""
    mesh = crumpled(make())
    solution = Heat(degree, source=2.0, neumann={"lateral": 0.7}, tol=1e-12).solve(mesh)
    balance = solution.heat_balance()
    assert balance.made == pytest.approx(2 * mesh.volumes().sum(), rel=1e-11)
    entered = balance.made + balance.walls["lateral"] + balance.carried
    assert solution.heat(1) - solution.heat(0) == pytest.approx(entered, rel=1e-9)


def test_the_laplacian_at_the_centres_is_as_good_as_at_all_points():
    """A conductivity that is given as a tensor takes the second derivatives at every point."""

    def exact(x):
        return np.sin(2 * x[0] - x[3]) * np.exp(x[1])

    def source(x):
        return 0.3 * exact(x) + 3 * np.cos(2 * x[0] - x[3]) * np.exp(x[1])

    def solution(kappa):
        data = {"source": source, "initial": exact, "dirichlet": {"lateral": exact}}
        return Heat(2, diffusivity=kappa, velocity=(2, 0, 0), **data).solve(sheared(tetrahedra(2)))

    central, everywhere = solution(0.1), solution(0.1 * np.eye(3))
    error = abs(everywhere.u - exact(everywhere.basis.doflocs)).max()
    assert abs(central.u - everywhere.u).max() < 0.2 * error < 0.02


def test_other_equations_hold_a_linear_function():
    form = BilinearForm(lambda u, v, w: dt(u) * v + dot(grad_x(u), grad_x(v)))
    given = {"initial": linear, "dirichlet": {"lateral": linear}, "tol": 1e-12}
    own = cp.Evolution(ElementHybrid4D(2), form, LinearForm(lambda v, w: 3 * v), **given)
    wave = cp.Wave(2, initial_velocity=3.0, **given)
    for problem, mesh in product((LINEAR, own, wave), (ball(0), ball(0).refined([0]))):
        solution = problem.solve(mesh)
        assert abs(solution.u - linear(solution.basis.doflocs)).max() < 1e-8


def test_the_hand_over_between_refinements_keeps_the_heat():
    def refine(mesh):
        return mesh.refined_near(lambda t: (np.cos(3 * t), np.sin(3 * t), 0), 0.1, 1)

    space = MeshTet2.init_ball(0)
    for slab in LINEAR.march(space, [0, 0.5, 1], refine):
        assert abs(slab.u - linear(slab.basis.doflocs)).max() < 1e-8
    problem = Heat(2, 0.01, initial=lambda x: np.exp(2 * x[0]), tol=1e-12)
    heats = [slab.heat() for slab in problem.march(space, [0, 0.5, 1, 1.5], refine)]
    assert np.ravel(heats) == pytest.approx(heats[0][0], rel=1e-9)


def test_slabs_that_differ_only_in_their_middle_nodes():
    mesh = grid(1, 2).morphed(
        lambda x: x[0] * (1 + 0.2 * np.sin(2 * np.pi * x[3]).round()), degree=2
    )
    solution = LINEAR.solve(mesh.morphed(None, lambda x: x[1] * 2))
    assert abs(solution.u - linear(solution.basis.doflocs)).max() < 1e-9
    balance = Heat(2, source=1.0).solve(mesh).heat_balance()
    assert balance.stored == pytest.approx(1, rel=1e-6)


def test_the_heat_inside_a_slab():
    solution = Heat(2, initial=2.0).solve(sheared(four_types()))
    assert solution.heat([0.2, 0.7]) == pytest.approx(4, rel=1e-7)


def octant_of_hexahedra(n):
    """An eighth of the unit ball: a block, and three around it, of n³ cells each."""
    cube = MeshHex()
    number = {tuple(x): v for v, x in enumerate(cube.p.T)}
    t = [list(range(8))]
    for axis in range(3):
        t.append([number[tuple(np.insert(x[:2], axis, 1))] + 8 * int(x[2]) for x in cube.p.T])
    blocks = MeshHex(np.hstack([0.4 * cube.p, cube.p]), np.array(t).T[cube.t[:, 0]])
    space = MeshHex2.from_mesh(blocks.remove_unused_nodes().refined(int(np.log2(n))))
    x, largest = space.doflocs, space.doflocs.max(axis=0)
    share = np.clip((largest - 0.4) / 0.6, 0, 1)
    on_block = x * 0.4 / np.maximum(largest, 0.4)
    x = (1 - share) * on_block + share * x / np.maximum(np.linalg.norm(x, axis=0), 0.1)
    return named(MeshHex2(x, space.t))


def octant_of_tetrahedra(n):
    space = MeshTet2.from_mesh(MeshTet.init_refdom().refined(int(np.log2(n)) + 1))
    x = space.doflocs
    share = x.sum(axis=0) ** 4
    x = x * (1 - share + share * x.sum(axis=0) / np.maximum(np.linalg.norm(x, axis=0), 1e-9))
    return named(MeshTet2(x, space.t))


def named(octant):
    return octant.with_boundaries({"sphere": lambda x: x.min(axis=0) > 1e-9})


def order(solutions, exact):
    """Of the L2 error at the last time, between two meshes."""
    errors = []
    for solution in solutions:
        final = FacetBasis(solution.mesh, solution.basis.elem, facets="final", intorder=8)
        square = Functional(lambda w: (w.u - exact(w.x)) ** 2).assemble(final, u=solution.u)
        errors.append(np.sqrt(square))
    return np.log2(errors[0] / errors[1])


@pytest.mark.parametrize("growth", [0, 0.5], ids=["still", "growing"])
@pytest.mark.parametrize("cells", ["tetrahedra", "hexahedra", "hybrid"])
def test_third_order_on_a_ball(cells, growth):
    """The temperature is zero on the true sphere, which the solver is not told of."""

    def radius(t):
        return 1 + growth * np.sin(2 * t)

    def phase(x):
        return np.pi / 2 * (x[:3] ** 2).sum(axis=0) / radius(x[3]) ** 2

    def exact(x):
        return np.cos(phase(x))

    def source(x):
        s, R = phase(x), radius(x[3])
        rate = 4 * growth * np.cos(2 * x[3]) / R * s * np.sin(s)
        return rate + np.pi / R**2 * (3 * np.sin(s) + 2 * s * np.cos(s))

    def last_slab(n):
        space = (octant_of_tetrahedra if cells == "tetrahedra" else octant_of_hexahedra)(n)
        options = {"move": lambda x: x[:3] * radius(x[3])} if growth else {}
        if cells == "hybrid":
            options["refine"] = lambda mesh: mesh.to_pyramids(lambda x: x[0] > x[1:3].max(axis=0))
        *_, slab = problem.march(space, np.linspace(0, 0.25, n // 2 + 1), **options)
        return slab

    problem = Heat(2, source=source, initial=exact, dirichlet={"sphere": 0})
    assert order(map(last_slab, (2, 4)), exact) > 2.8


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("hybrid", [False, True])
def test_third_order_before_a_piston(hybrid, degree):
    def length(t):
        return 1 + 0.3 * np.sin(2 * t)

    def exact(x):
        return np.sin(np.pi * x[0] / length(x[3]))

    def source(x):
        k = np.pi / length(x[3])
        return k**2 * exact(x) - k * x[0] * np.cos(k * x[0]) * 0.6 * np.cos(2 * x[3]) / length(x[3])

    def solved(n):
        axis = np.linspace(0, 1, n + 1)
        mesh = MeshHybrid4D.init_tensor(axis, [0, 1 / n], [0, 1 / n], axis).with_defaults()
        mesh = mesh.morphed(lambda x: x[0] * length(x[3]), degree=2)
        return problem.solve(mesh.to_pyramids(np.arange(n // 2, n * n, 2)) if hybrid else mesh)

    problem = Heat(degree, source=source, initial=exact, dirichlet={"left": 0, "right": 0})
    errors = [l2_error(s.basis, s.u, exact) for s in map(solved, (2, 4) if degree == 3 else (4, 8))]
    assert np.log2(errors[0] / errors[1]) > 2.8


def on_the_pipe(radius, count=200):
    angle, z = np.random.default_rng(0).uniform([[0], [-0.016]], [[7], [0.016]], (2, count))
    return np.array([radius * np.cos(angle), radius * np.sin(angle), z])


@pytest.mark.parametrize("levels", [0, 3])
def test_sensors_on_the_true_surface_read_the_wall(levels):
    mesh = MeshHybrid4D.init_extruded(PIPE, [0, 1])
    if levels:
        mesh = mesh.refined_near(lambda t: (0.02, 0, 0), 1e-4, levels)
        basis = Basis(mesh, ElementHybrid4D(2))
        solution = cp.Solution(basis, linear(basis.doflocs))
    else:
        solution = LINEAR.solve(mesh)
    near = on_the_pipe(0.02) * [[0], [0.05], [0.05]]
    near[0] = np.sqrt(0.02**2 - near[1] ** 2)
    rim = np.vstack([on_the_pipe(0.02)[:2], np.full(200, 0.016)])
    x = np.hstack([on_the_pipe(0.02), on_the_pipe(0.016), near, rim])
    for t in (0, 0.3, 1):
        points = np.vstack([x, np.full(x.shape[1], t)])
        assert solution.history(x, [t])[0] == pytest.approx(linear(points), abs=1e-5)
        assert solution(points) == pytest.approx(linear(points), abs=1e-5)
    for outside in ([0.0205, 0, 0, 0.5], [0.015, 0, 0, 0.5], [0.02, 0, 0, 1.001]):
        with pytest.raises(ValueError, match="outside the mesh"):
            solution(outside)


@pytest.mark.parametrize("refined", [False, True], ids=["product", "refined"])
def test_a_narrow_beam_meets_the_curved_wall(refined):
    """Its radius is a quarter of the cells' bulge, and it is switched off within the step."""

    def path(t):
        return 0.02 * np.cos(1 + t / 9), 0.02 * np.sin(1 + t / 9), 0.001

    def ring(x):
        return np.exp(-(((np.hypot(x[0], x[1]) - 0.02) / 1e-4) ** 2)) * (x[3] < 0.3)

    mesh = MeshHybrid4D.init_extruded(PIPE, [0, 1])
    mesh = mesh.refined_near(path, 1e-4, 1) if refined else mesh
    beam = cp.GaussianBeam(path, cp.Pulses(1, 0.3, 10), 1e-4, direction=(1, 2, 0))
    made = Heat(1, 30.0, capacity=4.5e6, neumann={"outside": ring, "rest": 0}).solve(mesh)
    assert made.heat(1) == pytest.approx(0.3 * 2 * np.pi * 0.02 * 0.032, rel=0.02)
    lit = Heat(1, 30.0, capacity=4.5e6, neumann={"lateral": beam}).solve(mesh)
    assert lit.heat(1) == pytest.approx(3, rel=3e-3)


@pytest.mark.parametrize("suffix", [".pvd", ".xdmf"])
@pytest.mark.parametrize("refined", [False, True], ids=["product", "refined"])
def test_viewers_get_the_curved_surface(refined, suffix, tmp_path):
    mesh = ball(0)
    solution = LINEAR.solve(mesh.refined([0]) if refined else mesh)
    paths = [
        solution.save(tmp_path / f"a{suffix}", [0.4]),
        cp.save_time_series(
            tmp_path / f"b{suffix}", solution.basis, {"temperature": solution.u}, [0.4]
        ),
    ]
    for read in (solution.to_pyvista(0.4), *map(pv.read, paths)):
        shown = read.combine() if isinstance(read, pv.MultiBlock) else read
        assert set(shown.celltypes) == {pv.CellType.QUADRATIC_TETRA}
        x = np.vstack([shown.points.T, np.full(shown.n_points, 0.4)])
        assert shown["temperature"] == pytest.approx(linear(x), abs=1e-6)
        surface = shown.extract_surface(algorithm="dataset_surface", nonlinear_subdivision=6)
        assert surface.volume == pytest.approx(mesh.volumes().sum(), rel=2e-3)


def saved_cases():
    return {"product": ball(0), "refined": sheared(four_types())}


@pytest.mark.parametrize("name", ["product", "refined"])
def test_saved_meshes_and_solutions(name, tmp_path):
    mesh = saved_cases()[name]
    mesh.save(tmp_path / "mesh.npz")
    LINEAR.solve(mesh).save(tmp_path / "solution.npz")
    for file, version in (("mesh.npz", 5), ("solution.npz", 4)):
        with np.load(tmp_path / file) as arrays:
            assert arrays["version"] == version
    assert MeshHybrid4D.load(tmp_path / "mesh.npz") == mesh
    kept = MeshHybrid4D.load(SAVED / f"mesh_version4_{name}.npz")
    assert kept.refined([0]).volumes() == pytest.approx(mesh.refined([0]).volumes(), rel=1e-9)
    for path in (tmp_path / "solution.npz", SAVED / f"solution_version3_{name}.npz"):
        solution = cp.load_solution(path)
        assert solution.mesh.volumes() == pytest.approx(mesh.volumes())
        assert solution.u == pytest.approx(linear(solution.basis.doflocs), abs=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bend_ends": None}, "'bend_ends' is missing"),
        ({"bend_shifts": None}, "'bend_shifts' is missing"),
        ({"bend_shifts": np.zeros((3, 1))}, "wrong shape"),
        ({"bend_ends": np.full((2, 12), 99)}, "out of range"),
        ({"bend_shifts": np.full((3, 12), 5.0)}, "folds over"),
    ],
)
def test_damaged_middle_nodes(change, message, tmp_path):
    with np.load(SAVED / "mesh_version4_product.npz") as archive:
        arrays = dict(archive) | change
    np.savez(tmp_path / "m.npz", **{k: v for k, v in arrays.items() if v is not None})
    with pytest.raises(ValueError, match=message):
        MeshHybrid4D.load(tmp_path / "m.npz")
