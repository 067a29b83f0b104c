"""On scikit-fem's own meshes, the space-time helpers take the last axis as time."""

import numpy as np
import pytest
import skfem
from skfem import Basis, BilinearForm, ElementVector, condense, solve
from skfem.helpers import dot

from skfem_cubpyr.helpers import curl_x, div_x, dt, grad_x, laplace_x, sym_grad_x

G = np.array([[2.0, -3, 5], [7, 11, -13], [17, 19, 23]])
each_mesh = pytest.mark.parametrize(
    ("mesh", "element"),
    [
        (skfem.MeshTri(), skfem.ElementTriP2()),
        (skfem.MeshQuad(), skfem.ElementQuad2()),
        (skfem.MeshTet(), skfem.ElementTetP2()),
        (skfem.MeshHex(), skfem.ElementHex2()),
    ],
    ids=["triangles", "quadrilaterals", "tetrahedra", "hexahedra"],
)


def assert_constant(field, value):
    assert field.shape[:-2] == np.shape(value)
    assert abs(field.T - np.transpose(value)).max() < 1e-9


@each_mesh
@pytest.mark.parametrize("time_components", [0, 1])
def test_first_derivatives(mesh, element, time_components):
    n = mesh.dim() - 1
    slopes = G[: n + time_components, : n + 1]
    element = element if time_components else mesh.elem()  # the host misnumbers higher degrees
    basis = Basis(mesh, ElementVector(element, len(slopes)))
    nodes = Basis(mesh, element).doflocs
    u = basis.interpolate((slopes @ nodes).T.ravel())
    assert_constant(dt(u), slopes[:, n])
    assert_constant(grad_x(u), slopes[:, :n])
    assert_constant(div_x(u), {1: 2, 2: 13}[n])
    assert_constant(sym_grad_x(u), {1: [[2]], 2: [[2, 2], [2, 11]]}[n])
    if n == 2:
        assert_constant(curl_x(u), 10)


@each_mesh
def test_the_heat_equation(mesh, element):
    basis = Basis(mesh.refined(1), element)
    x = basis.doflocs
    exact = x[0] ** 2 + 2 * x[-1]
    A = BilinearForm(lambda u, v, w: dt(u) * v + dot(grad_x(u), grad_x(v))).assemble(basis)
    fixed = basis.get_dofs(lambda x: (x[-1] == 0) | (x[0] == 0) | (x[0] == 1))
    assert solve(*condense(A, basis.zeros(), x=exact, D=fixed)) == pytest.approx(exact, abs=1e-10)


@pytest.mark.parametrize(
    ("mesh", "element", "expected"),
    [
        (skfem.MeshTri(), skfem.ElementTriP2G(), 2),
        (skfem.MeshHex(), skfem.ElementHexC1(), 8),
    ],
)
def test_the_laplacian_leaves_time_out(mesh, element, expected):
    basis = Basis(mesh, element, intorder=6)
    u = basis.project(lambda x: sum(c * row**2 for c, row in zip((1, 3, 9), x, strict=False)))
    assert laplace_x(basis.interpolate(u)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("helper", "mesh", "element", "message"),
    [
        (dt, skfem.MeshLine(), skfem.ElementLineP1(), "1D mesh"),
        (dt, skfem.MeshTri(), skfem.ElementTriRT0(), "no space-time gradient"),
        (div_x, skfem.MeshTet(), skfem.ElementTetP1(), r"ElementVector\(element\)"),
        (div_x, skfem.MeshTri(), ElementVector(skfem.ElementTriP1(), 3), "needs a vector"),
        (curl_x, skfem.MeshTri(), ElementVector(skfem.ElementTriP1()), "two or three axes"),
        (laplace_x, skfem.MeshTri(), skfem.ElementTriP2(), "ElementTriP2G"),
    ],
)
def test_bad_input(helper, mesh, element, message):
    with pytest.raises(ValueError, match=message):
        helper(Basis(mesh, element).basis[0][0])
