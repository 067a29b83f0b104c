"""The de Rham complex on all four cells."""

import numpy as np
import pytest
from scipy.linalg import eigh
from skfem import (
    Basis,
    BilinearForm,
    ElementVector,
    FacetBasis,
    Functional,
    InteriorFacetBasis,
    LinearForm,
    MeshTet2,
    condense,
    solve,
)
from skfem.helpers import curl, d, ddot, div, dot, grad, inner, mul

import skfem_cubpyr as cp
from skfem_cubpyr import ElementForm4D, ElementHcurl4D, ElementHdiv4D, derivative_matrix
from skfem_cubpyr.quadrature.collapsed import collapsed_rule
from skfem_cubpyr.reference.shape import faces

from ..io.test_slices import read_series
from ..kit import each_cell, four_types, grid, half, jiggled, shuffled, single, three_types

each_degree = pytest.mark.parametrize("k", range(5))
MASS = BilinearForm(lambda u, v, w: inner(u, v))


def on_frame(value, k, frame):
    """A field's values ``(..., n)`` as a form, applied to k vectors ``(4, k)``."""
    if k == 3:
        return np.array([np.linalg.det(np.column_stack([q, frame])) for q in value.T])
    for edge in frame.T if k < 3 else ():
        value = np.tensordot(edge, value, 1)
    return value * np.linalg.det(frame) if k == 4 else value


@each_cell
@each_degree
def test_each_function_integrates_to_one_on_its_own_face_alone(ref, k):
    skew = np.eye(4) + 0.2 * np.random.default_rng(k).normal(size=(4, 4))
    mesh = cp.MeshHybrid4D(skew @ ref.p, {ref: ref.t})
    basis = Basis(mesh, ElementForm4D(k))
    integrals = []
    for face in faces(ref.shape, k):
        corners = mesh.p[:, face.verts]
        frame = corners[:, face.shape.frame] - corners[:, :1]
        z, weights = collapsed_rule(face.shape, 6) if k else (np.zeros((0, 1)), np.ones(1))
        x = corners[:, :1] + frame @ z
        values = basis.probes(x).toarray().reshape(*np.shape(constant(k)), -1, basis.N)
        found = [on_frame(values[..., i], k, frame) @ weights for i in range(basis.N)]
        integrals.append(found)
        assert basis.doflocs[:, np.abs(found).argmax()] == pytest.approx(corners.mean(axis=1))
    integrals = np.abs(integrals)
    assert integrals[integrals.argmax(axis=1).argsort()] == pytest.approx(
        np.eye(basis.N), abs=1e-11
    )


def constant(k):
    value = np.random.default_rng(k).normal(size={1: 4, 2: (4, 4), 3: 4}.get(k, ()))
    return value - value.T if k == 2 else value


@each_degree
@pytest.mark.slow
def test_constants_are_reproduced(k, tmp_path):
    basis = Basis(shuffled(four_types()), ElementForm4D(k))
    u = basis.project(lambda x: np.multiply.outer(constant(k), 1 + 0 * x[0]))
    x = np.random.default_rng(0).random((4, 9))
    assert abs(basis.interpolate(u).T - constant(k).T).max() < 1e-9
    assert (basis.probes(x) @ u).reshape(-1, 9) == pytest.approx(
        np.outer(constant(k), np.ones(9)), abs=1e-9
    )
    ((*_, fields),) = read_series(cp.save_time_series(tmp_path / "a", basis, {"u": u}, 0.3))
    assert abs(fields["u"] - constant(k).ravel()).max() < 1e-9


def growing(mesh, axes):
    """A domain that expands in time along its first axes."""
    return mesh.morphed(*(lambda x, i=i: x[i] * (1 + x[3]) for i in range(axes)))


def foil():
    """One face is twisted by a fifth of the thickness, which is next to nothing of the width."""
    return grid(1).morphed(lambda x: x[0] + 2e-5 * x[1] * x[2], None, lambda x: 1e-4 * x[2])


def constants_error(basis, k):
    value = constant(k)
    u = basis.project(lambda x: np.multiply.outer(value, 1 + 0 * x[0]))
    return abs(basis.interpolate(u).T - value.T).max()


def assert_right_or_refused(mesh, remedied, affected, remedy, monkeypatch):
    for k in set(range(5)) - affected:
        assert constants_error(Basis(mesh, ElementForm4D(k), intorder=4), k) < 1e-9
    for k in affected:
        with pytest.raises(ValueError, match=remedy):
            Basis(mesh, ElementForm4D(k))
        assert constants_error(Basis(remedied, ElementForm4D(k)), k) < 1e-6
    monkeypatch.setattr("skfem_cubpyr.geometry.constant_forms._NOTICEABLE", np.inf)
    for k in affected:  # no refusal was needless
        assert constants_error(Basis(mesh, ElementForm4D(k), intorder=4), k) > 1e-4


@pytest.mark.parametrize(
    ("make", "affected"),
    [
        (lambda: growing(grid(1), 1), {2, 3, 4}),
        (lambda: growing(grid(1), 2), {2, 3, 4}),
        (lambda: grid(1).morphed(lambda x: x[0] + 0.3 * x[1] * x[3]), {2, 3}),
        (foil, {2, 3}),
        (lambda: jiggled(grid(1), 0.1), {2, 3, 4}),
        (lambda: jiggled(single(cp.RefCubicPyramid), 0.1), {2, 3, 4}),
        (lambda: jiggled(single(cp.RefBipentatope), 0.05), {2, 3, 4}),
    ],
)
def test_distorted_cells_hold_the_constants_or_are_refused(make, affected, monkeypatch):
    mesh = make()
    assert_right_or_refused(mesh, mesh.to_pentatopes(), affected, "to_pentatopes", monkeypatch)


def piston(curved):
    return grid(1).morphed(lambda x: x[0] * (1 + x[3] ** 2), degree=2 if curved else 1)


def ball(curved):
    return cp.MeshHybrid4D.init_extruded(MeshTet2.init_ball(0), [0, 1], curved=curved)


@pytest.mark.parametrize(("make", "remedy"), [(piston, "degree=1"), (ball, "curved=False")])
def test_curved_cells_are_refused(make, remedy, monkeypatch):
    straight = make(False).to_pentatopes()
    assert_right_or_refused(make(True), straight, {1, 2, 3, 4}, remedy, monkeypatch)


@pytest.mark.parametrize("scale", [(1, 1, 1, 1), (1e-6, 1e-6, 1e-6, 1e4)])
def test_one_bad_cell_among_many_is_found_in_any_units(scale):
    """A shear keeps volumes, so it does densities no harm; nor do rounded coordinates."""
    sheared = grid(4, 5).morphed(lambda x: x[0] + 0.3 * x[1] * x[3])
    Basis(jiggled(sheared, 1e-7).scaled(scale), ElementForm4D(4))
    Basis(jiggled(grid(2), 1e-7).scaled(scale), ElementForm4D(2) * ElementHdiv4D())
    mesh = sheared.morphed(None, lambda x: x[1] + 0.1 * (x.sum(axis=0) > 4.29)).scaled(scale)
    with pytest.raises(ValueError, match=r"Cell 319 .* ElementForm4D\(4\)"):
        Basis(mesh, cp.ElementOrthonormal4D(0) * ElementForm4D(4))


@pytest.mark.parametrize("kind", [Basis, FacetBasis, InteriorFacetBasis])
def test_every_kind_of_basis_refuses(kind):
    mesh = growing(grid(2), 2)
    with pytest.raises(ValueError, match="ElementHdiv4D cannot represent"):
        kind(mesh, ElementHdiv4D())
    with pytest.raises(ValueError, match="ElementHdiv4D cannot represent"):
        kind(mesh, cp.ElementHybrid4D(1)).with_element(ElementHdiv4D())


def uneven(mesh, highest):
    """As irregular as the forms up to some degree allow."""
    if highest <= 1:
        return jiggled(mesh, 0.01)
    skew = np.eye(4) + 0.2 * np.random.default_rng(highest).normal(size=(4, 4))
    return cp.MeshHybrid4D(skew @ mesh.p, mesh.cells)


def trace(u, k, n):
    if k == 2:
        across = mul(u, n)
        return u - across[:, None] * n + n[:, None] * across
    return dot(u, n) if k == 3 else u - dot(u, n) * n


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize("make", [three_types, four_types, lambda: half(0).refined([3])])
def test_traces_match(k, make):
    mesh = shuffled(uneven(make(), k), k)
    sides = [InteriorFacetBasis(mesh, ElementForm4D(k), intorder=3, side=s) for s in (0, 1)]
    u = np.random.default_rng(0).normal(size=sides[0].N)
    a, b = (np.asarray(side.interpolate(u)) for side in sides)
    assert abs(trace(a - b, k, np.asarray(sides[0].normals))).max() < 1e-10 * abs(a - b).max()


@pytest.mark.parametrize("k", range(4))
def test_the_matrix_agrees_with_the_derivatives(k):
    basis = Basis(shuffled(uneven(four_types(), k + 1)), ElementForm4D(k))
    above = basis.with_element(ElementForm4D(k + 1))
    u = np.random.default_rng(0).normal(size=basis.N)
    D = derivative_matrix(basis)
    found = d(basis.interpolate(u))
    assert abs(above.interpolate(D @ u) - found).max() < 1e-11 * abs(found).max()
    assert set(D.data) == {-1, 1}
    if k < 3:
        assert not (derivative_matrix(above) @ D).data.any()


@each_cell
@pytest.mark.parametrize("k", [1, 3])
def test_derivatives_against_differences(ref, k):
    basis = Basis(uneven(single(ref), k), ElementForm4D(k), intorder=1)
    u = np.random.default_rng(0).normal(size=basis.N)
    x = basis.global_coordinates()[:, 0]
    f = basis.interpolator(u)
    slopes = (
        np.array([f(x + step) - f(x - step) for step in 1e-4 * np.eye(4)[:, :, None]])[..., 0]
        / 2e-4
    )
    found = (curl if k == 1 else div)(basis.interpolate(u))[..., 0, 0]
    assert found == pytest.approx(
        slopes - slopes.T if k == 1 else np.trace(slopes), rel=1e-4, abs=1e-4
    )


@pytest.mark.parametrize(("tunnel", "betti"), [(False, [1, 0, 0, 0, 0]), (True, [1, 1, 0, 0, 0])])
def test_betti_numbers(tunnel, betti):
    mesh = cp.MeshHybrid4D.init_tensor(range(4), range(4), [0, 1], [0, 1])
    mesh = (mesh.remove_elements([4]) if tunnel else mesh).to_pyramids([0, 1])
    bases = [Basis(mesh, ElementForm4D(k)) for k in range(5)]
    ranks = [0, *(np.linalg.matrix_rank(derivative_matrix(b).toarray()) for b in bases[:4]), 0]
    assert [b.N - ranks[k] - ranks[k + 1] for k, b in enumerate(bases)] == betti


@pytest.mark.parametrize("kind", [Basis, FacetBasis])
@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.slow
def test_the_fast_path_agrees_with_the_hosts_loop(kind, k):
    mesh = shuffled(uneven(three_types().restrict(lambda x: x[1:].max(axis=0) < 0.45), k + 1))
    basis = kind(mesh, ElementForm4D(k) * ElementForm4D(k + 1))
    form = BilinearForm(
        lambda u, p, v, q, w: w.x[0] * inner(u, v) + inner(d(u), q) + inner(p, d(v))
    )
    expected = form.elemental(basis).todefault()
    assert abs(form.assemble(basis) - expected).max() < 1e-12 * abs(expected).max()


@pytest.mark.parametrize("k", [1, 2, 3])
def test_boundary_values(k):
    basis = Basis(shuffled(three_types()), ElementForm4D(k))
    u = basis.boundary().project(lambda x: np.multiply.outer(constant(k), 1 + 0 * x[0]))
    whole = basis.project(lambda x: np.multiply.outer(constant(k), 1 + 0 * x[0]))
    fixed = basis.get_dofs().all()
    assert u[fixed] == pytest.approx(whole[fixed], abs=1e-10)
    on_walls = np.isclose(basis.doflocs.T, [[[0] * 4], [[2, 1, 1, 1]]]).any(axis=(0, 2))
    assert np.array_equal(fixed, np.flatnonzero(on_walls))


def meshes(local):
    return (
        [grid(n).refined(lambda x: x.max(axis=0) < 0.25) for n in (4, 8)]
        if local
        else [half(1), half(2)]
    )


def bubble(x):
    return np.sin(np.pi * x).prod(axis=0)


def slope(x):
    return np.pi * np.array([bubble(x + np.eye(4)[i, :, None, None] / 2) for i in range(4)])


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.slow
def test_mixed_poisson_and_projection_converge(local):
    def errors(mesh):
        basis = Basis(mesh, ElementHdiv4D() * ElementForm4D(4), intorder=3)
        A = BilinearForm(lambda q, u, r, v, w: dot(q, r) + u * div(r) + div(q) * v).assemble(basis)
        b = LinearForm(lambda r, v, w: -4 * np.pi**2 * bubble(w.x) * v).assemble(basis)
        x = solve(A, b, solver=cp.SpaceTimeSolver(basis, tol=1e-6))
        edges = basis.with_element(ElementHcurl4D())

        def squares(w):
            (q, u), exact = w.x_h, slope(w.x)
            return np.array(
                [dot(q - exact, q - exact), (u - bubble(w.x)) ** 2, dot(w.e - exact, w.e - exact)]
            )

        return np.sqrt(
            Functional(squares).assemble(basis, x_h=x, e=edges.interpolate(edges.project(slope)))
        )

    coarse, fine = map(errors, meshes(local))
    assert (np.log2(coarse / fine) > 0.8).all()


@pytest.mark.slow
def test_curl_curl_eigenvalues():
    def lowest(mesh):
        basis = Basis(mesh, ElementHcurl4D())
        K = BilinearForm(lambda u, v, w: ddot(curl(u), curl(v)) / 2).assemble(basis)
        A, M = condense(K, MASS.assemble(basis), D=basis.get_dofs(), expand=False)
        values = eigh(A.toarray(), M.toarray(), eigvals_only=True) / np.pi**2
        assert (values < 1e-8).sum() == len(mesh.interior_nodes())
        return values[values > 1e-8][:7] / [3, 3, 3, 3, 4, 4, 4] - 1

    coarse, fine = (abs(lowest(mesh)).max() for mesh in (half(0), half(1)))
    assert fine < min(0.06, coarse / 3)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda b: ElementForm4D(5), "0 to 4"),
        (lambda b: ElementForm4D(-1), "0 to 4"),
        (lambda b: ElementHdiv4D(2), "lowest order only"),
        (lambda b: b.with_element(ElementVector(ElementHdiv4D())), "cannot be wrapped"),
        (lambda b: derivative_matrix(b.with_element(ElementForm4D(4))), "0 to 3"),
        (lambda b: LinearForm(lambda v, w: div(v)).assemble(b), "only curl"),
        (lambda b: grad(b.interpolate(b.ones())), "only curl"),
        (lambda b: curl(b.with_element(ElementHdiv4D()).basis[0][0]), "only div"),
        (lambda b: d(b.with_element(ElementForm4D(4)).basis[0][0]), "no derivative"),
    ],
)
def test_bad_input(action, message):
    with pytest.raises((ValueError, NotImplementedError), match=message):
        action(Basis(grid(1), ElementHcurl4D()))
