"""No form gives a silently wrong answer."""

import os

import numpy as np
import pytest
import skfem
from scipy.special import erf
from skfem import Basis, BilinearForm, Functional, LinearForm
from skfem.helpers import dot, grad

import skfem_cubpyr as cp
from skfem_cubpyr import ElementHybrid4D
from skfem_cubpyr.geometry import quadrature_domains
from skfem_cubpyr.helpers import dt, grad_x

from ..kit import grid, three_types

COUNT = int(os.environ.get("SKFEM_CUBPYR_FORMS", "100"))


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(quadrature_domains, "_CHUNK_POINTS", 100)


def by_host(form, basis, **fields):
    return type(form)(form, dtype=complex).elemental(basis, **fields).todefault()


def agree_by_block(form, basis, **fields):
    found, expected = (
        m if m.ndim == 1 else m.toarray()
        for m in (form.assemble(basis, **fields), by_host(form, basis, **fields))
    )
    parts = basis.split_indices()
    for block in np.ndindex((len(parts),) * found.ndim):
        ix = np.ix_(*(parts[i] for i in block))
        assert abs(found[ix] - expected[ix]).max() <= 1e-10 * abs(expected[ix]).max()


def factors(rng, basis):
    """Makers of coefficients, most of which vanish on all but a few cells."""
    x = np.asarray(basis.global_coordinates())
    cell = rng.integers(basis.nelems)
    centre = x[:, cell, rng.integers(x.shape[2])]
    by_cell = (np.arange(basis.nelems) == cell)[:, None] * 1.0

    def spot(w):
        return sum((w.x[i] - centre[i]) ** 2 for i in range(4)) < 1e-6

    def on_rows(w):
        out = 1.0 * spot(w)
        out[cell : cell + 9] *= 3
        return out

    def masked(w):
        out = np.ones_like(w.h)
        out[spot(w)] = 1500
        return out

    return [
        lambda w: 1.0,
        lambda w: 1j,
        lambda w: np.sin(3 * w.x[1]) + w.x[3],
        lambda w: w.h,
        spot,
        masked,
        on_rows,
        lambda w: np.where(spot(w), 1500.0, 1.0),
        lambda w: spot(w) * np.exp(1j * w.x[0]),
        lambda w: (spot(w) * np.exp(1j * w.x[0])).imag,
        lambda w: np.interp(w.field, [0, 1], [2, 5]) * spot(w),
        lambda w: erf(np.linalg.norm(w.field.grad, axis=0)),
        lambda w: w.cell,
        lambda w: by_cell,
        lambda w: spot(w) / spot(w).sum(),
        lambda w: np.where(spot(w), w.h.max(), 0),
        lambda w: spot(w) * (w.field - w.field.mean()) ** 2,
        lambda w: spot(w) * np.array(w.x[0]).max(),
        lambda w: spot(w) * np.array([w.x[0], w.h]).sum(),
        lambda w: spot(w) * np.roll(w.h, 1, axis=0),
        lambda w: spot(w) / len(w.h),
        lambda w: spot(w) * (2 if (w.x[0] > 1.9).any() else 3),
        lambda w: spot(w) * np.cumsum(w.field, axis=1),
    ], by_cell


def random_form(rng, arity, nfields, makers):
    scales = 10.0 ** rng.integers(-20, 21, (nfields,) * arity)
    terms = [
        (makers[rng.integers(len(makers))], block, rng.integers(6, size=arity))
        for block in np.ndindex(scales.shape)
        for _ in range(rng.integers(1, 3))
    ]

    def slot(u, number):
        return u if number == 4 else u.hess[0, 3] + u if number == 5 else u.grad[number]

    def form(*args):
        total = 0
        for make, block, numbers in terms:
            term = scales[block] * make(args[-1])
            for side, (field, number) in enumerate(zip(block, numbers, strict=True)):
                term = term * slot(args[side * nfields + field], number)
            total = total + term
        return total

    return form


@pytest.mark.parametrize("batch", range(0, COUNT, 10))
def test_generated_forms_agree_with_the_hosts_loop(batch):
    mesh = cp.MeshHybrid4D.init_tensor([0, 1, 2], [0, 0.4, 1], [0, 1], [0, 0.1, 1])
    mesh = mesh.to_pyramids([5])
    scalar = Basis(mesh, ElementHybrid4D(1))
    bases = [scalar, scalar.with_element(ElementHybrid4D(1) * cp.ElementOrthonormal4D(0))]
    for seed in range(batch, batch + 10):
        rng = np.random.default_rng(seed)
        nfields = rng.integers(1, 3)
        makers, by_cell = factors(rng, scalar)
        fields = {"field": scalar.interpolate(rng.random(scalar.N)), "cell": by_cell}
        kind, arity = (LinearForm, 1) if rng.random() < 0.6 else (BilinearForm, 2)
        makers = makers[: rng.choice([13, len(makers)])]
        agree_by_block(kind(random_form(rng, arity, nfields, makers)), bases[nfields - 1], **fields)


@pytest.mark.parametrize("number", [0, 1, 2, 3, 4, 5, 7, 8, 9, 10, 11, 12])
def test_a_pointwise_coefficient_is_never_asked_for_on_all_cells(number):
    basis = Basis(grid(3), ElementHybrid4D(1))
    makers, by_cell = factors(np.random.default_rng(0), basis)
    sizes = []
    form = BilinearForm(lambda u, v, w: sizes.append(u.size) or makers[number](w) * dt(u) * v)
    form.assemble(basis, field=basis.ones(), cell=by_cell)
    assert max(sizes) <= 100


def test_a_weak_block_beside_a_strong_one(monkeypatch):
    monkeypatch.setattr(quadrature_domains, "_CHUNK_POINTS", 1 << 16)
    basis = Basis(grid(7).to_pentatopes(), ElementHybrid4D(1) * ElementHybrid4D(1))

    @BilinearForm
    def piezo(u, phi, v, psi, w):
        r2 = (w.x[0] - 0.3) ** 2 + (w.x[1] - 0.7) ** 2 + (w.x[2] - 0.4) ** 2
        permittivity = 8.85e-12 * np.where(r2 < 0.01, 1500, 1)
        return 1e11 * dot(grad_x(u), grad_x(v)) + permittivity * dot(grad_x(phi), grad_x(psi))

    x = basis.doflocs[0] * (np.arange(basis.N) >= basis.N // 2)
    assert x @ piezo.assemble(basis) @ x == pytest.approx(6.6148e-11, rel=1e-4, abs=0)


@pytest.mark.parametrize(
    "form",
    [
        lambda v, w: v / len(v),
        lambda v, w: v * (v.shape[0] > 100),
        lambda v, w: w.setdefault("h", 2.0) * v,
        lambda v, w: np.sqrt(w.x[0] - 0.1 + 0j) * abs(v),
    ],
)
def test_forms_that_know_of_the_arrays(form):
    basis = Basis(three_types(), ElementHybrid4D(1))
    expected = by_host(LinearForm(lambda v, w: form(v, type(w)(w))), basis)
    assert LinearForm(form).assemble(basis) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("in_place", [False, True])
def test_the_users_own_weights(in_place):
    basis = Basis(three_types(), ElementHybrid4D(1))
    x = basis.global_coordinates()[0]
    if in_place:
        basis.dx[...] *= x
    else:
        basis.dx = basis.dx * x
    assert Functional(lambda w: 1.0).assemble(basis) == pytest.approx(2)
    assert BilinearForm(lambda u, v, w: w.x[0] * u * v).assemble(basis).sum() == pytest.approx(
        8 / 3
    )


def test_local_matrices_of_coo_data():
    basis = Basis(grid(2), ElementHybrid4D(1))
    form = BilinearForm(lambda u, v, w: u * v + dt(u) * v)
    assert np.array_equal(form.coo_data(basis).tolocal(), form.elemental(basis).tolocal())
    assert form.coo_data(basis).inverse().tolocal() @ form.elemental(
        basis
    ).tolocal() == pytest.approx(np.tile(np.eye(16), (16, 1, 1)), abs=1e-10)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("factor", [1, 1 + 1j])
def test_the_solver_without_a_basis(wide, factor):
    basis = Basis(grid(5), ElementHybrid4D(1))
    A = BilinearForm(lambda u, v, w: factor * u * v + dot(grad(u), grad(v))).assemble(basis)
    if wide:
        A.indices, A.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    x = basis.doflocs[0]
    assert skfem.solve(A, A @ x, solver=cp.SpaceTimeSolver()) == pytest.approx(x, abs=1e-6)


def test_the_fast_path_can_be_turned_off(monkeypatch):
    calls = []
    form = LinearForm(lambda v, w: calls.append(v.shape) or 1j * v)
    monkeypatch.setattr(cp.settings, "fast_forms", False)
    assert form.assemble(Basis(grid(2), ElementHybrid4D(1))).sum() == pytest.approx(1j)
    assert calls == [(16, 16)] * 16


@pytest.mark.parametrize(
    ("form", "cause"),
    [
        (lambda u, v, w: w.h.max() * u * v, r"across cells.*w\.h\.max\(\)"),
        (lambda u, v, w: np.ones((81, 1)) * u * v, "holds arrays over all cells"),
        (lambda u, v, w: u * v / len(v), "number of cells"),
        (lambda u, v, w: abs(u) * v, "not linear"),
    ],
)
def test_a_form_too_large_for_the_certain_way_is_told_why(form, cause, monkeypatch):
    basis = Basis(grid(3), ElementHybrid4D(1))
    monkeypatch.setattr(cp.settings, "max_entries", 25_000)
    assert BilinearForm(lambda u, v, w: w.h * u * v).assemble(basis).sum() == pytest.approx(1 / 3)
    with pytest.raises(ValueError, match=f"{cause}.*by keyword"):
        BilinearForm(form).assemble(basis)
