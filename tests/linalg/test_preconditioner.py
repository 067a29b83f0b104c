"""Systems on which a preconditioner stalls, breaks down or wastes its set-up."""

import numpy as np
import pytest
from scipy.linalg import lstsq
from scipy.sparse import csr_matrix, diags, random
from skfem import Basis, BilinearForm, ElementVector, FacetBasis, MeshHex
from skfem.helpers import ddot, dot, mul

import skfem_cubpyr as cp
from benchmarks import laser, systems
from skfem_cubpyr import ElementHybrid4D, SpaceTimeSolver
from skfem_cubpyr.helpers import div_x, dt, grad_x
from skfem_cubpyr.linalg import direct, methods
from skfem_cubpyr.linalg.ilu import IncompleteLU
from skfem_cubpyr.linalg.kronecker import Sparse
from skfem_cubpyr.linalg.products import add_within, drop_rounding
from skfem_cubpyr.linalg.subspace import Subspace

from ..kit import grid, half


def recovered(basis, A, fixed):
    """The largest error in a solution that is made up, and the iterations."""
    x = np.cos(np.arange(1, 5) @ basis.doflocs)
    free = basis.complement_dofs(fixed)
    solver = SpaceTimeSolver(basis, I=free)
    A = A[free][:, free]
    return abs(solver(A, A @ x[free]) - x[free]).max(), solver.iterations


def laser_slab(levels, tol):
    mesh = cp.MeshHybrid4D.init_extruded(laser.plate(8), [0, laser.READ])
    return laser.heat(1, tol=tol).solve(mesh.refined_near(laser.path, 0.7 * laser.RADIUS, levels))


@pytest.mark.slow
def test_iterations_stay_level_and_a_loose_tolerance_costs_no_accuracy():
    coarse, fine, loose = laser_slab(3, 1e-6), laser_slab(6, 1e-6), laser_slab(6, 1e-4)
    assert fine.iterations <= 1.5 * coarse.iterations
    sensors = laser.sensors(laser.READ)
    errors = [laser.error(u.history(sensors, [laser.READ]), 8) for u in (fine, loose)]
    assert errors[1] < 1.05 * errors[0] < 0.01


@pytest.mark.parametrize("unit", [1, 1 + 0.5j])
def test_incomplete_lu_is_exact_where_there_is_no_fill(unit):
    """A band matrix in a shuffled order, with some rows left out."""
    rng = np.random.default_rng(0)
    band = diags(
        [rng.uniform(-1, 1, 40) + 6 * unit * (k == 0) for k in range(-2, 3)], range(-2, 3), (40, 40)
    )
    order = rng.permutation(50)[:40]
    A = rng.uniform(-1, 1, (50, 50)).astype(band.dtype)
    A[np.ix_(order, order)] = band.toarray()
    r = (unit * rng.uniform(-1, 1, 50)).astype(band.dtype)
    z = IncompleteLU(csr_matrix(A), order, rng.uniform(0.3, 0.5, 50), False, drop=False)(r)
    assert band @ z[order] == pytest.approx(
        r[order], abs=1e-5
    )  # the factors are in single precision
    assert not np.delete(z, order).any()


SIGNS, GAPS = [-1.0, 1.0], [0.0, 0.0, 1e-200, 1.0]


def with_entries(values, has_diagonal, seed):
    """A basis, a true pattern that is filled at random from some values, and a right-hand side."""
    rng = np.random.default_rng(seed)
    basis = Basis(grid(5), ElementHybrid4D(1))
    A = BilinearForm(lambda u, v, w: u * v).assemble(basis)
    A.data = rng.choice(values, A.nnz)
    if not has_diagonal:
        A.setdiag(0)
    return basis, A, rng.uniform(size=basis.N)


@pytest.mark.parametrize(
    ("values", "has_diagonal", "seed"), [([1.0], True, 0), (SIGNS, True, 1), (SIGNS, False, 4)]
)
def test_a_regular_system_with_zero_pivots_is_solved(values, has_diagonal, seed):
    basis, A, b = with_entries(values, has_diagonal, seed)
    u = SpaceTimeSolver(basis, maxiter=3000)(A, b)
    assert np.linalg.norm(A @ u - b) < 1e-7 * np.linalg.norm(b)


@pytest.mark.parametrize(
    ("values", "has_diagonal", "seed"), [([1.0], False, 3), (GAPS, True, 2), (GAPS, False, 5)]
)
def test_a_system_with_no_solution_leaves_a_finite_iterate(values, has_diagonal, seed):
    basis, A, b = with_entries(values, has_diagonal, seed)
    nearest = lstsq(A.toarray(), b, cond=1e-10, lapack_driver="gelsy")[0]
    assert np.linalg.norm(A @ nearest - b) > 1e-3 * np.linalg.norm(b)
    with pytest.raises(cp.ConvergenceError, match="singular with no solution") as caught:
        SpaceTimeSolver(basis, maxiter=100)(A, b)
    assert np.isfinite(caught.value.iterate).all()


def shuffled(A, rng):
    """With each row's columns in any order."""
    order = np.lexsort([rng.random(A.nnz), A.tocoo().row])
    return csr_matrix((A.data[order], A.indices[order], A.indptr), A.shape)


@pytest.mark.parametrize("least", [0, 0.5, 0.99])
def test_adding_within_a_pattern(least):
    """The part has the total's own pattern, half of it, or mostly empty rows."""
    rng = np.random.default_rng(0)
    total = shuffled(random(30, 20, 0.5, "csr", random_state=0), rng)
    part = total.copy()
    part.data *= part.data > least
    part.eliminate_zeros()
    factors = np.arange(20.0)
    for given in (part, shuffled(part, rng)):
        expected = total.toarray() + given.toarray() * factors
        add_within(total, given, factors)
        assert total.toarray() == pytest.approx(expected, rel=1e-15)
    for row, column in np.argwhere(total.toarray() == 0)[::7]:
        with pytest.raises(RuntimeError, match="outside the pattern"):
            add_within(total, csr_matrix(([1.0], ([row], [column])), total.shape))


def test_rounding_is_dropped_whatever_the_units():
    sizes = np.array([1e-17, -3e-17, 1e-15, 0.3])
    offsets = [-2, -1, 1, 2]
    units = diags(10 ** np.random.default_rng(0).uniform(-9, 9, 3000))
    A = csr_matrix(units @ diags([1.0, *sizes], [0, *offsets], units.shape) @ units)
    right = csr_matrix(units @ diags([1.0, *sizes[2:]], [0, *offsets[2:]], units.shape) @ units)
    drop_rounding(A)
    assert A.nnz == right.nnz
    assert (right != A).nnz == 0


def test_earlier_solutions_give_any_combination_of_theirs():
    """They differ by little, as those of successive steps do."""
    rng = np.random.default_rng(0)
    A = csr_matrix(rng.normal(size=(60, 60)) + 20 * np.eye(60))
    solutions = 1 + 1e-6 * rng.normal(size=(20, 60))
    subspace = Subspace(60, lambda local: local)
    subspace.add(solutions)
    x, found = rng.normal(size=20) @ solutions, np.zeros(60)
    subspace.improve([(np.eye(1), Sparse(A))], A.dot, np.ones(60), found, A @ x)
    assert found == pytest.approx(x, rel=1e-9)


def test_incomplete_lu_of_weak_entries_is_gauss_seidel():
    rng = np.random.default_rng(0)
    A = np.eye(30) + rng.uniform(-0.04, 0.04, (30, 30)) * (1 - np.eye(30))
    r = rng.normal(size=30)
    z = IncompleteLU(csr_matrix(A), np.arange(30), np.ones(30), False, False, strong=0.05)(r)
    assert np.tril(A) @ np.triu(A) @ z == pytest.approx(r, abs=1e-6)


def test_repeated_slabs_are_never_factored(monkeypatch):
    """Sparse LU of a 4D slab takes minutes where iteration takes a second."""
    sizes, splu = [], direct.splu
    monkeypatch.setattr(
        direct, "splu", lambda A, *a, **k: sizes.append(A.shape[0]) or splu(A, *a, **k)
    )
    bar = MeshHex.init_tensor(np.arange(3.0), np.arange(3.0), np.arange(12.0))
    wave = cp.Wave(2, initial=lambda x: np.cos(np.pi * x[2] / 11))
    slabs = list(wave.march(bar, np.arange(4.0), lambda mesh: mesh.refined([0])))
    assert slabs[-1].history([[1], [1], [11]], [3]) == pytest.approx(
        -np.cos(3 * np.pi / 11), abs=1e-3
    )
    assert max(sizes, default=0) <= direct.DIRECT_SIZE


@pytest.mark.parametrize("degree", [1, 2])
def test_the_last_resort_in_one_space_goes_by_layers(degree, monkeypatch):
    """Plain Galerkin has zeros on its diagonal, but is no saddle point."""
    monkeypatch.setattr(methods.Methods, "_iterative", lambda *_: iter(()))
    monkeypatch.setattr(methods, "quasi_definite", lambda A: pytest.fail("sparse LU in 4D"))
    basis, A, _, fixed = systems.elastodynamics(grid(6 // degree, 4 // degree), degree)
    assert recovered(basis, A, fixed)[0] < 1e-6


@pytest.mark.parametrize("kappa", [0.019, 0.19])
def test_plain_galerkin_with_a_weak_start(kappa):
    axes = [np.linspace(0, end, n + 1) for end, n in ((1, 32), (1, 32), (0.25, 8), (0.125, 8))]
    basis = Basis(cp.MeshHybrid4D.init_tensor(*axes), ElementHybrid4D(1))
    form = BilinearForm(lambda u, v, w: dt(u) * v + kappa * dot(grad_x(u), grad_x(v)))
    start = FacetBasis(basis.mesh, basis.elem, facets="initial")
    A = form.assemble(basis) + BilinearForm(lambda u, v, w: u * v).assemble(start)
    error, iterations = recovered(basis, A, basis.get_dofs("lateral"))
    assert error < 1e-5
    assert iterations < 30


def test_newtons_matrix_of_ethier_and_steinmans_flow():
    a, d = np.pi / 4, np.pi / 2
    axis = np.linspace(-1, 1, 7)
    mesh = cp.MeshHybrid4D.init_tensor(axis, axis, axis, [0, 0.1])
    velocity = ElementVector(ElementHybrid4D(2), 3)
    basis = Basis(mesh, velocity * ElementHybrid4D(1))
    part = basis.with_element(velocity)
    places = part.doflocs[:3, ::3]
    x, y, z = (np.roll(places, -k, axis=0) for k in range(3))
    flow = -a * (np.exp(a * x) * np.sin(a * y + d * z) + np.exp(a * z) * np.cos(a * x + d * y))

    def form(u, p, v, q, w):
        carried = mul(grad_x(u), w.flow) + mul(grad_x(w.flow), u)
        stokes = 0.1 * ddot(grad_x(u), grad_x(v)) - p * div_x(v) - div_x(u) * q
        return dot(dt(u) + carried, v) + stokes

    A = BilinearForm(form).assemble(basis, flow=part.interpolate(flow.T.ravel()))
    fixed = basis.get_dofs({"initial", "lateral"}).drop("u^2")
    free = basis.complement_dofs(fixed)
    A = A[free][:, free]
    b = A @ np.cos(np.arange(1, 5) @ basis.doflocs[:, free])
    solver = SpaceTimeSolver(basis, I=free, maxiter=40)
    assert np.linalg.norm(A @ solver(A, b) - b) < 1e-6 * np.linalg.norm(b)


@pytest.mark.slow
@pytest.mark.parametrize("mesh", [grid(2), half(1)], ids=["small", "large"])
def test_a_singular_system_is_called_singular(mesh):
    basis = Basis(mesh, cp.ElementHcurl4D())
    A = BilinearForm(lambda u, v, w: ddot(u.curl, v.curl)).assemble(basis)
    with pytest.raises(cp.ConvergenceError, match=r"stalled.*curl–curl.*singular") as caught:
        SpaceTimeSolver(basis)(A, np.random.default_rng(0).uniform(size=basis.N))
    assert "Raise maxiter" not in str(caught.value)


def test_a_tolerance_below_rounding_is_named_as_the_cause():
    basis = Basis(half(0), ElementHybrid4D(1))
    A = BilinearForm(lambda u, v, w: u * v).assemble(basis)
    with pytest.raises(cp.ConvergenceError, match="rounding allows, so raise tol"):
        SpaceTimeSolver(basis, tol=1e-18)(A, np.random.default_rng(0).uniform(size=basis.N))
