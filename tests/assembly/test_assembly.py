"""Bases and forms, against Galerkin values from an independent code and closed forms."""

import subprocess
import sys

import numpy as np
import pytest
import skfem
from skfem import (
    Basis,
    BilinearForm,
    ElementDG,
    ElementVector,
    Functional,
    LinearForm,
    asm,
    condense,
    solve,
)
from skfem.helpers import ddot, dot, grad
from skfem.models.poisson import laplace, mass, unit_load

import skfem_cubpyr as cp
from skfem_cubpyr import ElementHybrid4D, registration
from skfem_cubpyr.helpers import det, div_x, dt, grad_x, inv

from ..kit import ROOT, four_types, half, jiggled, sample_file, three_types


@BilinearForm
def heat(u, v, w):
    return dt(u) * v + dot(grad_x(u), grad_x(v))


def poisson_mean(mesh, p):
    basis = Basis(mesh, ElementHybrid4D(p))
    load = unit_load.assemble(basis)
    solver = skfem.solver_iter_pcg(rtol=1e-13)
    return load @ solve(*condense(laplace.assemble(basis), load, D=basis.get_dofs()), solver=solver)


@pytest.mark.parametrize(
    ("levels", "p", "value"),
    [
        (0, 1, 0.006903266331658205),
        (0, 2, 0.01252252507278029),
        (0, 3, 0.01317363322425466),
        (1, 1, 0.010935664055339585),
        (1, 2, 0.013142608457223419),
        (2, 1, 0.0125894588692178),
    ],
)
def test_galerkin_values(levels, p, value):
    assert poisson_mean(half(levels), p) == pytest.approx(value, rel=1e-10)


@pytest.mark.parametrize(("p", "value"), [(2, 0.0005681818181818173), (3, 0.008971628197295647)])
def test_galerkin_values_on_mfems_cube(p, value):
    mesh = cp.MeshHybrid4D.load(sample_file("cube4d_24.MFEM"))
    assert poisson_mean(mesh, p) == pytest.approx(value, rel=1e-10)


def test_all_ways_to_fix_dofs_agree():
    basis = Basis(half(1), ElementHybrid4D(1))
    A, b, D = (
        heat.assemble(basis),
        LinearForm(lambda v, w: 1.0 * v).assemble(basis),
        basis.get_dofs({"initial", "lateral"}),
    )
    assert abs(asm(heat, basis) - A).max() == 0
    assert np.array_equal(asm(unit_load, basis), b)
    u = solve(*condense(A, b, D=D))
    assert 0.05 < u.max() < 0.07  # the steady state in a unit cube peaks at 0.0562
    for fix in (skfem.enforce, skfem.penalize):
        assert solve(*fix(A, b, D=D)) == pytest.approx(u, abs=1e-9)


def test_get_dofs():
    basis = Basis(three_types(), ElementHybrid4D(3))
    x = basis.doflocs
    wall = ((x[:3] == 0) | (x[:3] == [[2], [1], [1]])).any(axis=0)
    expected = {
        "initial": x[3] == 0,
        frozenset({"initial", "lateral"}): wall | (x[3] == 0),
        (lambda x: x[0] == 1): x[0] == 1,
        None: wall | (x[3] == 0) | (x[3] == 1),
    }
    for facets, mask in expected.items():
        assert np.array_equal(basis.get_dofs(facets), np.flatnonzero(mask))
        assert np.array_equal(basis.complement_dofs(basis.get_dofs(facets)), np.flatnonzero(~mask))
    assert np.array_equal(
        basis.get_dofs(elements=lambda x: x[0] < 1).all(), np.flatnonzero(x[0] <= 1)
    )
    assert list(basis.get_dofs(nodes=[3, 5]).all()) == [3, 5]
    assert np.array_equal(basis.get_dofs().nodal["u"], basis.mesh.boundary_nodes())
    assert basis.get_dofs("initial") | basis.get_dofs("final") == basis.get_dofs(
        ["initial", "final"]
    )
    assert len(basis.get_dofs().edge["u"]) == 2 * len(basis.mesh.boundary_edges())
    with pytest.raises(ValueError, match=r"'walls'.*'lateral'"):
        basis.get_dofs({"initial", "walls"})


def cubic(x):
    return x[0] ** 2 * x[3] - x[1] * x[2] + 1


def test_project_interpolate_and_fields():
    basis = Basis(jiggled(three_types(), 0.03, inside_only=True), ElementHybrid4D(3), intorder=9)
    u = basis.project(cubic)
    assert u == pytest.approx(cubic(basis.doflocs), abs=1e-9)
    field, x = basis.interpolate(u), basis.global_coordinates()
    assert abs(dt(field) - x[0] ** 2).max() < 1e-8
    for given in (u, field, np.array(field)):
        assert Functional(lambda w: w.k * w["u"]).assemble(basis, u=given, k=2) == pytest.approx(
            2 * (4 / 3 + 1.5)
        )
    linear = basis.with_element(ElementHybrid4D(1))
    assert linear.project(basis.interpolate(basis.doflocs[1])) == pytest.approx(linear.doflocs[1])
    assert mass.assemble(basis, linear) @ u == pytest.approx(
        LinearForm(lambda v, w: cubic(w.x) * v).assemble(linear)
    )


def test_subdomains_and_mesh_parameter():
    mesh = three_types().with_subdomains({"left": lambda x: x[0] < 1})
    left = Basis(mesh, ElementHybrid4D(2), elements="left")
    assert mass.assemble(left).sum() == pytest.approx(1)
    assert left.mesh_parameters() == pytest.approx(0.5)
    assert Functional(lambda w: w.h).assemble(left) == pytest.approx(0.5)
    order = np.random.default_rng(0).permutation(mesh.nelements)[:50]
    assert Functional(lambda w: 1.0).elemental(left.with_elements(order)) == pytest.approx(
        mesh.volumes()[order]
    )
    nothing = left.with_elements([])
    assert (
        mass.assemble(nothing).nnz,
        unit_load.assemble(nothing).any(),
        Functional(lambda w: 1).assemble(nothing),
    ) == (0, False, 0)


@pytest.mark.parametrize("count", [1, 2, 3, 4, 5])
def test_vector_elements(count):
    scalar = Basis(three_types(), ElementHybrid4D(1))
    vector = scalar.with_element(ElementVector(scalar.elem, count))
    A = BilinearForm(lambda u, v, w: ddot(grad(u), grad(v))).assemble(vector)
    assert (
        abs(A.toarray() - np.kron(laplace.assemble(scalar).toarray(), np.eye(count))).max() < 1e-14
    )
    u = vector.project(lambda x: np.array([(i + 1) * x[0] for i in range(count)]))
    for i, (part, basis) in enumerate(vector.split(u)):
        assert part == pytest.approx((i + 1) * basis.doflocs[0], abs=1e-10)
    assert np.array_equal(
        vector.get_dofs().all(f"u^{count}"), count * scalar.get_dofs().all() + count - 1
    )


def test_composite_elements():
    basis = Basis(
        three_types(),
        ElementVector(ElementHybrid4D(2), 3) * ElementHybrid4D(1) * cp.ElementOrthonormal4D(0),
    )
    u = basis.project(lambda x: (x[:3] ** 2, x[3], 2.0))
    (flow, flow_basis), (pressure, pressure_basis), (level, level_basis) = basis.split(u)
    assert pressure == pytest.approx(pressure_basis.doflocs[3], abs=1e-9)
    assert level_basis.interpolate(level) == pytest.approx(2)
    B = BilinearForm(lambda u, p, c, v, q, d, w: div_x(u) * q).assemble(basis)
    assert u @ B @ u == pytest.approx(4)  # ∫ 2(x + y + z) t
    assert pressure @ BilinearForm(lambda u, q, w: div_x(u) * q).assemble(
        flow_basis, pressure_basis
    ) @ flow == pytest.approx(4)
    for given in (u, basis.interpolate(u)):
        assert Functional(lambda w: div_x(w.u[0]) * w.u[1]).assemble(
            basis, u=given
        ) == pytest.approx(4)
    assert len(basis.get_dofs(skip=["u^1^1", "u^2^1", "u^3^1"])) == len(basis.mesh.boundary_nodes())


def test_discontinuous_lagrange():
    basis = Basis(four_types(), ElementDG(ElementHybrid4D(1)))
    assert sum(t.size for t in basis.mesh.cells.values()) == basis.N
    assert basis.project(lambda x: x[2]) == pytest.approx(basis.doflocs[2], abs=1e-10)


def test_complex_forms():
    basis = Basis(three_types(), ElementHybrid4D(1))
    for dtype in (complex, float):
        A = BilinearForm(lambda u, v, w: (2 + 3j) * u * v, dtype=dtype).assemble(basis)
        assert abs(A - (2 + 3j) * mass.assemble(basis)).max() < 1e-16
        assert LinearForm(lambda v, w: 1j * w.x[0] * v, dtype=dtype).assemble(
            basis
        ).sum() == pytest.approx(2j)
    assert basis.project(lambda x: 1j * x[1], dtype=complex) == pytest.approx(1j * basis.doflocs[1])


def test_the_hosts_other_assemblers():
    basis = Basis(half(0), ElementHybrid4D(1))
    assert abs(heat.elemental(basis).tocsr() - heat.assemble(basis)).max() < 1e-14
    assert mass.elemental(basis).tolocal().sum(axis=(1, 2)) == pytest.approx(basis.mesh.volumes())
    assert skfem.TrilinearForm(lambda u, v, z, w: u * v * z).assemble(
        basis
    ).data.sum() == pytest.approx(1)
    coupled = BilinearForm(lambda u, p, v, q, w: p * v).assemble(basis * basis)
    assert abs(coupled[: basis.N, basis.N :] - mass.assemble(basis)).max() < 1e-16


def test_assembling_again_is_unaffected_by_changes_to_the_first_matrix():
    basis = Basis(three_types(), ElementHybrid4D(1))
    first = heat.assemble(basis)
    expected = first.toarray()
    first.data[::2] = 0
    first.eliminate_zeros()
    assert np.array_equal(heat.assemble(basis).toarray(), expected)


@pytest.mark.parametrize("n", [2, 3, 4])
def test_det_and_inv(n):
    A = np.random.default_rng(0).normal(size=(5, 6, n, n))
    assert det(A.transpose(2, 3, 0, 1)) == pytest.approx(np.linalg.det(A))
    assert inv(A.transpose(2, 3, 0, 1)).transpose(2, 3, 0, 1) == pytest.approx(np.linalg.inv(A))
    assert inv(A[0, 0]) == pytest.approx(np.linalg.inv(A[0, 0]))


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda b: mass.assemble(b, Basis(b.mesh, ElementHybrid4D(2))), "with_element"),
        (lambda b: mass.assemble(b, b.with_elements([0])), "same cells"),
        (lambda b: mass.assemble(b, u=np.zeros(3)), "'u' has shape"),
        (lambda b: mass.assemble(b, u="text"), "'u' is a str"),
        (lambda b: BilinearForm(lambda u, v, w: grad(u) * v).assemble(b), "one number for each"),
        (
            lambda b: BilinearForm(lambda u, v, w: dt(2 * u) * v).assemble(b),
            "no space-time gradient",
        ),
        (
            lambda b: Basis(b.mesh, b.elem, quadrature=(np.zeros((4, 1)), np.ones(1))),
            "several types",
        ),
        (lambda b: b.project(lambda x: x), "shape"),
        (lambda b: b.get_dofs().all("p"), "Unknown DOF name"),
        (lambda b: det(np.zeros((5, 5))), "n = 2, 3 or 4"),
    ],
)
def test_bad_input(use, message):
    with pytest.raises(ValueError, match=message):
        use(Basis(half(0), ElementHybrid4D(1)))


HOST = """
import pickle, sys
import numpy as np
from skfem import *
from skfem.models.poisson import laplace, unit_load
from skfem.quadrature import get_quadrature

def results():
    for mesh, element in [(MeshLine(), ElementLineP2()), (MeshTri(), ElementTriP2()),
                          (MeshQuad(), ElementQuad1()), (MeshTet(), ElementTetP2()),
                          (MeshHex(), ElementHex1())]:
        for kind in (Basis, FacetBasis, InteriorFacetBasis):
            basis = pickle.loads(pickle.dumps(kind(mesh.refined(1), elem=element)))
            assert type(basis) is kind
            yield from (laplace.assemble(basis).toarray(), asm(unit_load, basis))
            yield laplace.elemental(basis).data
            yield Functional(lambda w: w.x[0] * w.h).assemble(basis)
        yield from get_quadrature(element, 3)

before = list(results())
import skfem_cubpyr
assert all(np.array_equal(a, b) for a, b in zip(before, results(), strict=True))
assert get_quadrature(skfem_cubpyr.RefCubicPyramid, 5)[1].shape == (29,)
assert not {"mpi4py", "petsc4py", "matplotlib", "meshio", "mpmath"} & set(sys.modules)
assert skfem_cubpyr.quadrature.symmetric.stored_rules.cache_info().currsize == 1
"""


def test_importing_changes_no_result_of_the_host():
    done = subprocess.run(
        [sys.executable, "-c", HOST], cwd=ROOT, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr


def test_hooks_are_idempotent():
    before = BilinearForm.assemble
    registration.register()
    assert BilinearForm.assemble is before
