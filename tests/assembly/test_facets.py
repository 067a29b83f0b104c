"""Integrals on facets."""

import numpy as np
import pytest
from skfem import (
    Basis,
    BilinearForm,
    FacetBasis,
    Functional,
    InteriorFacetBasis,
    LinearForm,
    asm,
    solve,
)
from skfem.helpers import dot, grad, jump
from skfem.models.poisson import laplace, mass

import skfem_cubpyr as cp
from skfem_cubpyr import ElementHybrid4D

from ..kit import each_cell, four_types, grid, jiggled, shuffled, single, three_types


def field(x):
    return np.array([x[0] * x[1], x[1] ** 2, x[2] * x[3], x[0] - x[3] ** 2])


@each_cell
@pytest.mark.parametrize("element", [ElementHybrid4D(2), cp.ElementOrthonormal4D(2)], ids=repr)
def test_divergence_theorem(ref, element):
    mesh = shuffled(jiggled(single(ref).refined(1), 0.02))
    basis = Basis(mesh, element)
    outflow = Functional(lambda w: dot(field(w.x), w.n)).assemble(basis.boundary())
    assert outflow == pytest.approx(
        Functional(lambda w: 3 * w.x[1] - w.x[3]).assemble(basis), abs=1e-12
    )
    assert Functional(lambda w: dot(w.x, w.n)).assemble(basis.boundary()) == pytest.approx(
        4 * mesh.volumes().sum(), abs=1e-11
    )


def test_normals_sizes_and_sides():
    mesh = four_types()
    start = FacetBasis(mesh, ElementHybrid4D(1), facets="initial")
    assert start.normals[3] == pytest.approx(-1)
    assert np.array_equal(start.find, mesh.boundaries["initial"])
    assert np.array_equal(start.tind, mesh.f2t[0, start.find])
    assert FacetBasis(grid(2), ElementHybrid4D(1)).mesh_parameters() == pytest.approx(0.5)
    for sign in (1, -1):
        cut = mesh.facets_satisfying(lambda x: x[0] == 1, normal=np.array([sign, 0, 0, 0]))
        fine = mesh.with_boundaries({"cut": cut}).refined([0])
        for side in (0, 1):
            basis = InteriorFacetBasis(fine, ElementHybrid4D(1), facets="cut", side=side)
            assert basis.normals[0] == pytest.approx(sign)
            assert np.isin(basis.tind, fine.elements_satisfying(lambda x: x[0] > 1)).all() == (
                side == (sign > 0)
            )


def exact(x):
    return x[0] ** 2 - x[1] * x[3] + x[2]


def flux(w):
    return dot(np.array([2 * w.x[0], -w.x[3], 1 + 0 * w.x[2], -w.x[1]]), w.n)


def test_robin_problem_is_solved_exactly():
    basis = Basis(jiggled(three_types(), 0.02), ElementHybrid4D(2))
    wall = basis.boundary()
    b = LinearForm(lambda v, w: -2 * v).assemble(basis) + LinearForm(
        lambda v, w: (flux(w) + exact(w.x)) * v
    ).assemble(wall)
    assert solve(laplace.assemble(basis) + mass.assemble(wall), b) == pytest.approx(
        exact(basis.doflocs), abs=1e-10
    )
    u = wall.project(exact)
    assert u[basis.get_dofs()] == pytest.approx(
        exact(basis.doflocs[:, basis.get_dofs()]), abs=1e-10
    )


def test_interior_penalty_method_is_exact():
    mesh, element = (
        shuffled(four_types().restrict(lambda x: x[1:].max(axis=0) < 0.5)),
        cp.ElementOrthonormal4D(2),
    )
    basis, wall = Basis(mesh, element), FacetBasis(mesh, element)
    sides = [InteriorFacetBasis(mesh, element, side=side) for side in (0, 1)]

    @BilinearForm
    def inner(u, v, w):
        ju, jv = jump(w, u, v)
        return 200 / w.h * ju * jv - 0.5 * (dot(grad(u), w.n) * jv + dot(grad(v), w.n) * ju)

    outer = BilinearForm(
        lambda u, v, w: 200 / w.h * u * v - dot(grad(u), w.n) * v - dot(grad(v), w.n) * u
    )
    A = laplace.assemble(basis) + asm(inner, sides, sides) + outer.assemble(wall)
    b = LinearForm(lambda v, w: -2 * v).assemble(basis)
    b += LinearForm(lambda v, w: exact(w.x) * (200 / w.h * v - dot(grad(v), w.n))).assemble(wall)
    assert abs(basis.interpolate(solve(A, b)) - exact(basis.global_coordinates())).max() < 1e-8


def test_bad_input():
    with pytest.raises(ValueError, match="side=1 needs interior"):
        FacetBasis(grid(1), ElementHybrid4D(1), side=1)
    with pytest.raises(NotImplementedError, match="intorder"):
        FacetBasis(grid(1), ElementHybrid4D(1), quadrature=(np.zeros((3, 1)), np.ones(1)))
    assert mass.assemble(InteriorFacetBasis(grid(1), ElementHybrid4D(1))).nnz == 0
