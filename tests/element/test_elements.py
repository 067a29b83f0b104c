"""One contract for every element, and the orthonormal bases."""

import numpy as np
import pytest
from scipy.special import eval_jacobi, eval_legendre
from skfem import Basis, ElementTetP1, InteriorFacetBasis
from skfem.models.poisson import mass

import skfem_cubpyr as cp
from skfem_cubpyr.element.function_spaces import Lagrange
from skfem_cubpyr.reference.shape import family, lattice, vertices

from ..kit import REFS, each_cell, four_types, jiggled, patch_defect, shuffled, single, three_types

ELEMENTS = (cp.ElementTesseract, cp.ElementCubicPyramid, cp.ElementBipentatope, cp.ElementPentatope)
NODES = ([16, 81, 256, 625], [9, 36, 100, 225], [6, 20, 50, 105], [5, 15, 35, 70])


def inside(ref, count):
    return ref.p @ np.random.default_rng(0).dirichlet(np.ones(ref.nnodes), count).T


def tabulated(element, X):
    return map(
        np.array, zip(*(element.lbasis(X, i) for i in range(len(element.doflocs))), strict=True)
    )


@pytest.mark.parametrize("p", [1, 2, 3, 4])
@pytest.mark.parametrize("kind", range(4), ids=[ref.key for ref in REFS])
def test_contract(kind, p):
    element, ref = ELEMENTS[kind](p), REFS[kind]
    assert element.refdom is ref
    assert element.doflocs.shape == (NODES[kind][p - 1], 4)
    assert np.array_equal(element.doflocs[: ref.nnodes], ref.p.T)
    values, gradients = tabulated(element, element.doflocs.T)  # the apexes are among the nodes
    assert abs(values - np.eye(len(values))).max() < 1e-12
    assert np.isfinite(gradients).all()
    X = inside(ref, 7)
    values, gradients = tabulated(element, X)
    assert values.sum(axis=0) == pytest.approx(1, abs=1e-12)
    a = np.array([0.3, -0.7, 0.2, 0.5])
    assert (1 + element.doflocs @ a) ** p @ values == pytest.approx((1 + a @ X) ** p, abs=1e-12)
    for axis, step in enumerate(1e-6 * np.eye(4)[:, :, None]):
        difference = next(tabulated(element, X + step)) - next(tabulated(element, X - step))
        assert abs(difference / 2e-6 - gradients[:, axis]).max() < 1e-7
    tips = ref.p[:, -2:] @ [[0, 0.5], [1, 0.5]]
    assert (
        abs(
            next(tabulated(element, tips))
            - next(tabulated(element, tips + 1e-9 * (X[:, :2] - tips)))
        ).max()
        < 1e-6
    )


@pytest.mark.parametrize("p", [1, 2, 3, 4])
def test_traces_agree_between_all_types(p):
    mesh = shuffled(jiggled(four_types(), 0.02))
    sides = [
        InteriorFacetBasis(mesh, cp.ElementHybrid4D(p), side=side, intorder=3) for side in (0, 1)
    ]
    bounds = np.cumsum([t.shape[1] for t in mesh.cells.values()])
    pairs = {tuple(np.searchsorted(bounds, pair, "right")) for pair in mesh.f2t.T if pair[1] >= 0}
    assert pairs >= {(0, 0), (0, 1), (1, 1), (1, 2), (2, 2), (2, 3), (3, 3)}
    u = np.random.default_rng(0).normal(size=sides[0].N)
    assert abs(sides[0].interpolate(u) - sides[1].interpolate(u)).max() < 1e-11
    assert abs(sides[0].global_coordinates() - sides[1].global_coordinates()).max() < 1e-14


@pytest.mark.parametrize("p", [1, 2, 3, 4])
@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.slow
def test_patch(p, scale):
    assert patch_defect(shuffled(three_types()).scaled(scale), p) < 1e-12


@pytest.mark.parametrize("p", [1, 2, 3])
def test_patch_on_distorted_cells(p):
    assert patch_defect(shuffled(jiggled(three_types(), 0.03)), p) < 1e-12


@pytest.mark.parametrize("kind", range(4))
def test_an_element_of_one_cell_is_the_hybrid_one(kind):
    mesh = single(REFS[kind])
    matrices = [
        mass.assemble(Basis(mesh, element(2))).toarray()
        for element in (ELEMENTS[kind], cp.ElementHybrid4D)
    ]
    assert np.array_equal(*matrices)
    with pytest.raises(ValueError, match="ElementHybrid4D"):
        Basis(three_types(), ELEMENTS[kind](1))


@each_cell
def test_gram_matrix_is_the_identity(ref):
    X, W = Basis(single(ref), cp.ElementHybrid4D(1), intorder=16).quadrature
    values = cp.orthonormal_basis(ref, 8, X)
    assert abs(values * W @ values.T - np.eye(495)).max() < 1e-12
    assert np.isfinite(cp.orthonormal_basis(ref, 8, ref.p)).all()
    gram = mass.assemble(Basis(single(ref), cp.ElementOrthonormal4D(4))).toarray()
    assert abs(gram - np.eye(70)).max() < 1e-12


def test_the_pyramid_has_the_papers_basis():
    X = inside(cp.RefCubicPyramid, 9)
    found, height = cp.orthonormal_basis(cp.RefCubicPyramid, 4, X), -X[3]
    for *n, q in (index for index in np.ndindex(5, 5, 5, 5) if sum(index) <= 4):
        mu = 2 * sum(n) + 3
        mode = np.prod(
            [np.sqrt(i + 0.5) * eval_legendre(i, x / height) for i, x in zip(n, X, strict=False)],
            axis=0,
        )
        mode *= np.sqrt(2 * q + mu + 1) * eval_jacobi(q, mu, 0, 2 * X[3] + 1) * height ** sum(n)
        assert abs(found - mode).max(axis=1).min() < 1e-12


@pytest.mark.parametrize("p", [1, 2, 3, 5])
@pytest.mark.parametrize("shape", [*family(3), *family(4)], ids=str)
def test_sums_of_nodal_functions_give_polynomials_and_their_gradients(shape, p):
    """At the vertices too, and at more points than the kernels take at a time."""
    rng = np.random.default_rng(p)
    y = vertices(shape) @ rng.dirichlet(np.ones(shape.nverts), 300).T
    y = np.hstack([y, vertices(shape)])
    slopes, which = rng.uniform(-1, 1, (3, shape.dim)), rng.integers(3, size=y.shape[1])
    local = (1 + slopes @ lattice(shape, p).points / p) ** p
    linear = 1 + (slopes[which].T * y).sum(axis=0)
    right = np.vstack([linear**p, p * linear ** (p - 1) * slopes[which].T])
    sums = Lagrange(p).sums(shape, y, np.array([local, -2 * local]), which)
    assert abs(sums - [right, -2 * right]).max() < 1e-10 * abs(right).max()


def test_orthonormal_element_holds_polynomials_with_their_gradients():
    basis = Basis(four_types(), cp.ElementOrthonormal4D(2))
    x = basis.global_coordinates()
    field = basis.interpolate(basis.project(lambda x: x[0] * x[3] + x[1] ** 2))
    assert abs(field - (x[0] * x[3] + x[1] ** 2)).max() < 1e-11
    assert abs(field.grad - [x[3], 2 * x[1], 0 * x[2], x[0]]).max() < 1e-10
    assert Basis(basis.mesh, cp.ElementOrthonormal4D(0)).project(3.0).shape == (basis.nelems,)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cp.ElementHybrid4D(0), "degree p must be at least 1"),
        (lambda: cp.ElementCubicPyramid(1.5), "whole number"),
        (lambda: cp.ElementOrthonormal4D(-1), "at least 0"),
        (lambda: cp.ElementTesseract(10**6), "entries"),
        (lambda: Basis(three_types(), cp.ElementHybrid4D(12)), "entries.*max_entries"),
        (lambda: Basis(three_types(), cp.ElementHybrid4D(1), intorder=10**4), "entries"),
        (lambda: Basis(three_types(), ElementTetP1()), "ElementTetP1.*ElementHybrid4D"),
        (lambda: cp.orthonormal_basis(cp.RefTesseract, 2, np.zeros((5, 4))), r"shape \(4"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
