"""Meshes whose opposite sides are joined, and the periodic states on them."""

import numpy as np
import pytest
from skfem import Basis, BilinearForm, InteriorFacetBasis, LinearForm, MeshTet, condense, solve
from skfem.helpers import d, dot, inner

import skfem_cubpyr as cp
from skfem_cubpyr import ElementForm4D, ElementHybrid4D, Heat, MeshHybrid4D, TemperatureDependent
from skfem_cubpyr.helpers import dt

from ..equations.cases import STEEL, bar, each_mesh, extruded, on_axis
from ..kit import ROOT, area, grid, half, l2_error, tetrahedra

TURN = 2 * np.pi
POINTS = np.random.default_rng(0).random((4, 20))


def unsorted_tetrahedra():
    space = MeshTet.init_tensor(*[np.linspace(0, 1, 3)] * 3)
    order = np.random.default_rng(0).permutation(27)
    return MeshHybrid4D.init_extruded(
        MeshTet(space.p[:, order], np.argsort(order)[space.t]), [0, 0.5, 1]
    )


MESHES = {
    "one cell": lambda axes: grid(1).with_periodic(axes),
    "hybrid": lambda axes: half(1).with_periodic(axes),
    "refined": lambda axes: half(0).with_periodic(axes).refined(1),
    "corner": lambda axes: (
        grid(2).with_periodic(axes).refined([0]).refined_near(lambda t: (0, 0, t), 0.01, 1)
    ),
    "tetrahedra": lambda axes: unsorted_tetrahedra().with_periodic(axes),
    "tetrahedra, locally": lambda axes: (
        tetrahedra(1, 2).with_periodic(axes).refined([0]).refined([0])
    ),
}


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize("axes", [(3,), (0, 2), (0, 1, 2, 3)])
def test_every_function_is_periodic(name, axes, tmp_path):
    mesh = MESHES[name](axes)
    mesh.save(tmp_path / "m.npz")
    mesh = MeshHybrid4D.load(tmp_path / "m.npz")
    assert mesh.periodic_axes == axes
    assert mesh.is_valid(raise_=True)
    assert area(mesh, None) == pytest.approx(8 - 2 * len(axes))
    assert area(mesh, "lateral") == pytest.approx(6 - 2 * len({*axes} - {3}))
    basis = Basis(mesh, ElementHybrid4D(2))
    u = np.random.default_rng(0).random(basis.N)
    f = basis.interpolator(u)
    assert f(basis.doflocs[:, ::7]) == pytest.approx(u[::7])
    assert f(mesh.p) == pytest.approx(u[basis.nodal_dofs[0]])
    for axis in axes:
        step = np.eye(4)[:, [axis]]
        assert f(POINTS * (1 - step)) == pytest.approx(f(POINTS * (1 - step) + step))
        assert f(POINTS - 3 * step) == pytest.approx(f(POINTS))
    if 3 in axes:
        assert basis.get_dofs("initial") == basis.get_dofs("final")
        assert cp.time_slice(basis, u, 2.25)[1] == pytest.approx(cp.time_slice(basis, u, 0.25)[1])


@pytest.mark.parametrize("make", [lambda: grid(1), lambda: half(0), unsorted_tetrahedra])
def test_the_betti_numbers_of_a_torus(make):
    mesh = make().with_periodic([0, 3])
    bases = [Basis(mesh, ElementForm4D(k)) for k in range(5)]
    matrices = [cp.derivative_matrix(basis) for basis in bases[:4]]
    ranks = [0, *(np.linalg.matrix_rank(D.toarray()) for D in matrices), 0]
    assert [b.N - ranks[k] - ranks[k + 1] for k, b in enumerate(bases)] == [1, 2, 1, 0, 0]
    weak = BilinearForm(lambda u, v, w: inner(d(u), v)).assemble(
        bases[1], bases[1].with_element(ElementForm4D(2))
    )
    mass = BilinearForm(lambda u, v, w: inner(u, v)).assemble(bases[2])
    assert abs(mass @ matrices[1] - weak).max() < 1e-11


def wave(x):
    return np.sin(TURN * (x[0] - x[3]))


def source(x):
    return TURN**2 * wave(x) - TURN * np.cos(TURN * (x[0] - x[3]))


def strip(n):
    axis = np.linspace(0, 1, n + 1)
    mesh = MeshHybrid4D.init_tensor(axis, [0, 1 / n], [0, 1 / n], axis)
    return mesh.to_pyramids(lambda x: x[0] > 0.5).with_defaults()


def by_forms(mesh, p):
    basis = Basis(mesh.with_periodic([0, 3]), ElementHybrid4D(p))
    A = BilinearForm(lambda u, v, w: (dt(u) + u) * v + dot(u.grad, v.grad)).assemble(basis)
    b = LinearForm(lambda v, w: (source(w.x) + (1 + TURN**2) * wave(w.x)) * v).assemble(basis)
    fixed = basis.get_dofs(nodes=[])
    return basis, solve(*condense(A, b, D=fixed), solver=cp.SpaceTimeSolver(basis, fixed))


def by_heat(axes, mesh, p):
    data = {"dirichlet": {"left": wave, "right": wave}} if axes == 3 else {"initial": wave}
    solution = cp.solve_heat(mesh.with_periodic(axes), p, source=source, **data)
    assert solution.ndofs == solution.basis.N
    return solution.basis, solution.u


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("way", [by_forms, lambda *a: by_heat(0, *a), lambda *a: by_heat(3, *a)])
def test_orders(way, p):
    coarse, fine = (l2_error(*way(strip(n), p), wave) for n in (8, 16))
    assert np.log2(coarse / fine) > p + 0.75


@pytest.mark.parametrize("make", [lambda: grid(8), lambda: tetrahedra(8)])
def test_product_slabs_that_are_periodic_in_space(make):
    mesh = make().with_periodic(0)
    solution = cp.solve_heat(mesh, 2, source=source, initial=wave)
    assert solution(POINTS + np.eye(4)[:, :1]) == pytest.approx(wave(POINTS), abs=0.02)
    moving = cp.solve_wave(
        mesh, 2, initial=wave, initial_velocity=lambda x: -TURN * np.cos(TURN * x[0])
    )
    assert moving(POINTS) == pytest.approx(wave(POINTS), abs=0.03)


@pytest.mark.slow
@each_mesh
@pytest.mark.parametrize("hot", [False, True])
def test_a_pulsed_bar_that_would_take_thousands_of_periods(kind, hot, tmp_path):
    """On average, all that comes in leaves at the far end."""
    data = STEEL | {"robin": {"x1": (50.0, 300.0)}}
    mean = 500
    if hot:
        capacity = TemperatureDependent([300, 900], [3e6, 5e6])
        data = STEEL | {"capacity": capacity, "radiation": {"x1": (0.5, 300.0)}}
        mean = (300**4 + 1e4 / (0.5 * 5.670374419e-8)) ** 0.25
    problem = Heat(**data, neumann={"x0": lambda x: 2e4 * (x[3] < 1)})
    mesh = extruded("plain", bar(kind, 0.05, 5), np.linspace(0, 2, 5)).with_periodic(3)
    solution = problem.solve(mesh.refined([1]) if kind == "refined" else mesh)
    readings = solution.history(on_axis([0, 0.05]), [0, 1, 2, 7])
    assert readings[:, 1] == pytest.approx(mean, abs=0.2)
    assert readings[2:] == pytest.approx(readings[:2], abs=1e-3)
    assert abs(solution.heat_balance().stored) < 1e-3 * solution.heat_balance().walls["x0"]
    loaded = cp.load_solution(solution.save(tmp_path / "a.npz"))
    assert loaded.mesh.periodic_axes == (3,)
    assert np.array_equal(loaded.u, solution.u)


def test_a_file_of_version_2_opens():
    mesh = MeshHybrid4D.load(ROOT / "tests" / "data" / "mesh_version2.npz")
    assert Basis(mesh, ElementHybrid4D(1)).N == 2 * 3 * 3 * 2


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: grid(2).with_periodic(4), "axes must be"),
        (lambda: grid(2).refined([0]).with_periodic(3), r"in t: the vertex at \(0\.\d+,"),
        (lambda: grid(2).morphed(lambda x: x[0] + x[1] / 9).with_periodic(1), "in y: the vertex"),
        (lambda: grid(2).with_periodic(3).morphed(lambda x: x[0] * (1 + x[3])), "in t: the vertex"),
        (lambda: grid(2).with_periodic(0).remove_elements([0]), "in x: the vertex"),
        (lambda: cp.solve_heat(grid(1).with_periodic(3), source=1.0), "no way to leave"),
        (lambda: cp.solve_heat(grid(1).with_periodic(3), initial=1.0), "leave initial out"),
        (lambda: cp.solve_wave(grid(1).with_periodic(3)), "periodic in time"),
        (lambda: InteriorFacetBasis(grid(2).with_periodic(0), ElementHybrid4D(1)), "periodic"),
    ],
)
def test_bad_input(action, message):
    with pytest.raises((ValueError, NotImplementedError), match=message):
        action()
