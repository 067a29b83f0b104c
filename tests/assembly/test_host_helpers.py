"""The host's helpers, models and utilities are right on 4D fields, or say what to use."""

import numpy as np
import pytest
import skfem
from skfem import Basis, BilinearForm, ElementVector, Functional, helpers, utils
from skfem.models import elasticity, general, poisson

import skfem_cubpyr as cp
from skfem_cubpyr import ElementHybrid4D
from skfem_cubpyr.helpers import curl_x, laplace_x, sym_grad_x

from ..kit import four_types, grid, half, jiggled

G = np.random.default_rng(0).integers(-9, 9, (4, 4)) * 1.0
SPACE = G[:3, :3]
CURL = np.array([G[2, 1] - G[1, 2], G[0, 2] - G[2, 0], G[1, 0] - G[0, 1]])


def linear(n):
    """A basis of n components, and u = G x in it."""
    basis = Basis(half(0), ElementVector(ElementHybrid4D(1), n))
    return basis, (G[:n] @ basis.doflocs[:, ::n]).T.ravel()


@pytest.mark.parametrize(
    ("helper", "n", "expected"),
    [
        (helpers.grad, 3, G[:3]),
        (helpers.d, 3, G[:3]),
        (helpers.div, 2, G[0, 0] + G[1, 1]),
        (helpers.div, 3, np.trace(SPACE)),
        (helpers.div, 4, np.trace(G)),
        (helpers.curl, 3, CURL),
        (helpers.curl, 4, G.T - G),
        (curl_x, 4, CURL),
        (helpers.sym_grad, 3, (SPACE + SPACE.T) / 2),
        (helpers.sym_grad, 4, (G + G.T) / 2),
        (sym_grad_x, 4, (SPACE + SPACE.T) / 2),
        (lambda u: helpers.trace(u.grad), 4, np.trace(G)),
        (lambda u: helpers.transpose(u.grad), 3, G[:3].T),
        (lambda u: helpers.inner(u.grad, u.grad), 3, (G[:3] ** 2).sum()),
        (lambda u: helpers.mul(u.grad, u.grad[0]), 3, G[:3] @ G[0]),
        (lambda u: helpers.prod(u.grad[0], u.grad[1]), 3, np.outer(G[0], G[1])),
        (lambda u: helpers.cross(u.grad[:, 0], u.grad[:, 1]), 3, np.cross(G[:3, 0], G[:3, 1])),
        (lambda u: helpers.det(u.grad[:, :3]), 3, np.linalg.det(SPACE)),
        (lambda u: helpers.inv(u.grad[:, :3]), 3, np.linalg.inv(SPACE)),
        (helpers.identity, 3, np.eye(3)),
        (helpers.identity, 4, np.eye(4)),
        (helpers.dd, 3, np.zeros((3, 4, 4))),
    ],
)
def test_helpers_on_vectors(helper, n, expected):
    basis, u = linear(n)
    assert Functional(lambda w: helper(w.u)).assemble(basis, u=u) == pytest.approx(
        expected, abs=1e-9
    )
    assert (helper(basis.interpolate(u)) * basis.dx).sum((-1, -2)) == pytest.approx(
        expected, abs=1e-9
    )


@pytest.mark.parametrize(
    ("helper", "n", "remedy"),
    [
        (helpers.div, None, "need a vector"),
        (helpers.curl, None, "need a vector"),
        (helpers.sym_grad, None, "needs a vector"),
        (helpers.ddd, None, "up to the second"),
        (helpers.dddd, 3, "up to the second"),
        (lambda u: helpers.trace(u.grad), 3, "div_x"),
        (lambda u: helpers.cross(u, u), 4, "first three"),
    ],
)
def test_helpers_that_have_no_meaning(helper, n, remedy):
    basis = linear(n)[0] if n else Basis(half(0), ElementHybrid4D(1))
    with pytest.raises((ValueError, NotImplementedError), match=remedy):
        Functional(lambda w: helper(w.u)).assemble(basis, u=basis.ones())


@pytest.mark.parametrize("element", [ElementHybrid4D(2), cp.ElementOrthonormal4D(2)])
def test_second_derivatives(element):
    mesh = jiggled(four_types(), 0.02 * isinstance(element, ElementHybrid4D), inside_only=True)
    basis = Basis(mesh, element)
    u = basis.project(lambda x: np.einsum("i...,ij,j...->...", x, G, x))
    assert (
        pytest.approx(np.broadcast_to(G + G.T, (*basis.dx.T.shape, 4, 4)), abs=1e-5)
        == helpers.dd(basis.interpolate(u)).T
    )
    A = BilinearForm(lambda u, v, w: (laplace_x(u) + u.hess[3, 1]) * v).assemble(basis)
    expected = 2 * (2 * np.trace(SPACE) + G[3, 1] + G[1, 3])
    assert basis.project(1.0) @ A @ u == pytest.approx(expected)


@pytest.mark.parametrize("n", [3, 4])
def test_models(n):
    basis, u = linear(n)
    strain = (G + G.T)[:n, :n] / 2
    energy = 2 * 3 * (strain**2).sum() + 2 * np.trace(strain) ** 2
    assert u @ elasticity.linear_elasticity(2, 3).assemble(basis) @ u == pytest.approx(energy)
    assert u @ poisson.vector_laplace.assemble(basis) @ u == pytest.approx((G[:n] ** 2).sum())
    scalar = basis.with_element(ElementHybrid4D(1))
    assert (general.divu.assemble(basis, scalar) @ u).sum() == pytest.approx(np.trace(G[:n, :n]))
    if n == 3:
        assert (general.curluv.assemble(basis) @ u).sum() == pytest.approx(CURL.sum())
        assert general.vrot.assemble(basis, w=u).sum() == pytest.approx(CURL.sum())
        assert general.rot.assemble(basis, w=basis.ones()) @ u == pytest.approx(CURL.sum())


@pytest.mark.parametrize("n", [1, 3, 4])
@pytest.mark.parametrize("constrain", [utils.condense, utils.enforce, utils.penalize])
def test_constraints_and_solvers(n, constrain):
    basis, u = linear(n)
    A = poisson.vector_laplace.assemble(basis)
    system = constrain(A, basis.zeros(), x=u.copy(), D=basis.get_dofs())
    assert skfem.solve(*system) == pytest.approx(u, abs=1e-6)
    if constrain is utils.condense:
        iterated = skfem.solve(*system, solver=utils.solver_iter_pcg(rtol=1e-12))
        assert iterated == pytest.approx(u, abs=1e-6)


def test_eigenvalues_and_the_hosts_projection():
    basis = Basis(grid(2), ElementHybrid4D(2))
    system = skfem.condense(
        poisson.laplace.assemble(basis), poisson.mass.assemble(basis), D=basis.get_dofs()
    )
    values, _ = skfem.solve(*system, solver=utils.solver_eigen_scipy_sym(k=1, sigma=0))
    assert values[0] == pytest.approx(4 * np.pi**2, rel=0.01)
    with pytest.deprecated_call():
        assert utils.projection(lambda x: x[3] ** 2, basis) == pytest.approx(basis.doflocs[3] ** 2)


def test_every_dof_of_a_set_is_of_one_of_the_hosts_kinds():
    dofs = Basis(half(1), ElementHybrid4D(2)).get_dofs()
    kinds = [dofs.nodal, dofs.edge, dofs.facet, dofs.interior]
    assert np.array_equal(np.sort(np.concatenate([kind["u"] for kind in kinds])), dofs.all())
