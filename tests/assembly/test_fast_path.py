"""Whatever the form, the fast path gives what the host's loop gives."""

import numpy as np
import pytest
from skfem import Basis, BilinearForm, ElementVector, FacetBasis, Functional, LinearForm
from skfem.assembly.form.form import FormExtraParams
from skfem.helpers import dot, grad

import skfem_cubpyr as cp
from benchmarks.baseline import host_assemble
from skfem_cubpyr import ElementHybrid4D
from skfem_cubpyr.assembly import assembler
from skfem_cubpyr.geometry import quadrature_domains
from skfem_cubpyr.helpers import dt
from skfem_cubpyr.mesh.queries import data_of

from ..kit import four_types, half, jiggled, shuffled, three_types


@pytest.fixture(autouse=True, params=[300, 1 << 16], ids=["chunks", "whole"])
def chunk_size(request, monkeypatch):
    monkeypatch.setattr(quadrature_domains, "_CHUNK_POINTS", request.param)
    if request.param == 300:  # as on a large mesh
        monkeypatch.setattr(assembler, "_TABLE_CHUNKS", 2)


def agree(form, basis, **fields):
    """``elemental`` always runs the host's loop."""
    fast, general = form.assemble(basis, **fields), form.elemental(basis, **fields).todefault()
    return abs(fast - general).max() <= 1e-12 * abs(general).max() and abs(general).max() > 0


def random_form(rng, arity, ncomponents):
    factors = [
        lambda w: 1.0,
        lambda w: -2.5 + 1j,
        lambda w: np.sin(3 * w.x[1]) + w.x[3],
        lambda w: w.h,
        lambda w: w.field if ncomponents is None else w.field[0],
        lambda w: np.where(w.x[0] > 1.9, 5.0, 0.0),
    ]
    terms = [
        (
            factors[rng.integers(len(factors))],
            rng.integers(5, size=arity),
            rng.integers(ncomponents or 1, size=arity),
        )
        for _ in range(rng.integers(1, 5))
    ] + [(factors[0], [0] * arity, [0] * arity)]

    def slot(u, a, c):
        values = np.concatenate([np.asarray(u)[..., None, :, :], u.grad], axis=-3)[..., a, :, :]
        return values if ncomponents is None else values[c]

    def form(*args):
        return sum(
            f(args[-1]) * np.prod(list(map(slot, args[:-1], a, c)), axis=0) for f, a, c in terms
        )

    return form


@pytest.mark.parametrize("seed", range(12))
def test_random_forms_on_random_meshes(seed):
    rng = np.random.default_rng(seed)
    mesh = shuffled(
        [three_types, four_types][seed % 2]().restrict(lambda x: x[1:].max(axis=0) < 0.55), seed
    )
    mesh = jiggled(mesh, 0.02, seed) if rng.random() < 0.5 else mesh
    element = [ElementHybrid4D(1), cp.ElementOrthonormal4D(1), ElementHybrid4D(2)][rng.integers(3)]
    ncomponents = 2 if element.p == 1 and rng.random() < 0.5 else None
    element = ElementVector(element, ncomponents) if ncomponents else element
    basis = (FacetBasis if rng.random() < 0.3 else Basis)(mesh, element, intorder=2)
    field = rng.normal(size=basis.N)
    for kind, arity in ((BilinearForm, 2), (LinearForm, 1)):
        assert agree(kind(random_form(rng, arity, ncomponents), dtype=complex), basis, field=field)


def tricky_forms(basis):
    by_cell = np.random.default_rng(0).uniform(1, 2, basis.nelems)
    by_point = basis.interpolate(basis.doflocs[0])

    def on_some_cells(u, v, w):
        out = u * v
        out[100:120] *= 3
        return out

    return {
        "closure by cell": lambda u, v, w: by_cell[:, None] * dot(grad(u), grad(v)),
        "closure by point": lambda u, v, w: by_point * u * v,
        "closure over rows": on_some_cells,
        "largest cell": lambda u, v, w: w.h.max() * u * v,
        "mean position": lambda u, v, w: (w.x[0] - w.x[0].mean()) * u * v,
        "branch on x": lambda u, v, w: w.h * u * v if (w.x[0] > 1.97).any() else dt(u) * v,
        "branch on a field": lambda u, v, w: w.x[1] * u * v if w.get("f").min() < 0.02 else u * v,
        "one corner": lambda u, v, w: u * v + (w.x.sum(axis=0) > 4.4) * dt(u) * dt(v),
        "mean on each cell": lambda u, v, w: (u - u.mean(axis=1, keepdims=True)) * v,
        "not linear": lambda u, v, w: abs(dt(u)) * v,
        "stacked": lambda u, v, w: dot(np.array([u, w.x[0] * dt(u)]), np.array([v, v])),
        "unpacked": lambda u, v, w: (lambda x, h, **_: x[2] * h)(**w) * u * v,
        "array by keyword": lambda u, v, w: w.cell * u * v,
    }, {"f": basis.doflocs[0], "cell": by_cell[:, None]}


@pytest.mark.parametrize("name", tricky_forms(Basis(cp.MeshHybrid4D(), ElementHybrid4D(1)))[0])
def test_forms_on_which_a_shortcut_would_be_wrong(name):
    basis = Basis(three_types(), ElementHybrid4D(1))
    forms, fields = tricky_forms(basis)
    assert agree(BilinearForm(forms[name]), basis, **fields)
    one = basis.interpolate(basis.doflocs[3] + 1)
    w = FormExtraParams(
        basis.default_parameters(), f=basis.interpolate(fields["f"]), cell=fields["cell"]
    )
    found = Functional(lambda w: forms[name](w.one, w.one, w)).assemble(basis, one=one, **fields)
    assert found == pytest.approx((forms[name](one, one, w) * basis.dx).sum(), rel=1e-12, abs=1e-14)


def test_tiny_terms_count_where_the_units_make_them_large():
    basis = Basis(three_types().scaled(1e-9), ElementHybrid4D(1))
    form = BilinearForm(lambda u, v, w: u * v + 1e-18 * (w.x.sum(axis=0) > 4.4e-9) * dt(u) * dt(v))
    assert agree(form, basis)


@pytest.mark.parametrize("degree", [1, 2])
def test_against_the_hosts_own_basis_functions(degree):
    form, mesh = (
        BilinearForm(lambda u, v, w: dt(u) * v + w.x[0] * dot(grad(u), grad(v))),
        jiggled(half(0), 0.03),
    )
    expected = host_assemble(form, mesh, degree)
    assert (
        abs(form.assemble(Basis(mesh, ElementHybrid4D(degree))) - expected).max()
        < 1e-12 * abs(expected).max()
    )


def test_an_ordinary_form_is_called_a_few_times_and_on_a_few_cells():
    sizes = []

    def form(u, v, w):
        sizes.append(u.size)
        return dt(u) * v

    basis = Basis(three_types(), ElementHybrid4D(2))
    BilinearForm(form).assemble(basis)
    assert len(sizes) < 30
    assert max(sizes) < basis.dx.size / 10


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    "form",
    [
        lambda u, v, w: w.x[0] * w.x[3] * dot(grad(u), grad(v)),
        lambda u, v, w: np.exp(w.x[1]) * u * v,
        lambda u, v, w: np.cos(w.x[2]) * dt(u) * v + dot(grad(u), grad(v)),
        lambda u, v, w: (1j + w.x[0]) * u * dt(v) + w.h * u * v,
    ],
    ids=["stiffness", "mass", "partly constant", "complex"],
)
def test_varying_coefficients_on_straight_cells(form, degree):
    mesh = four_types().restrict(lambda x: x[1:].max(axis=0) < 0.55)
    assert agree(BilinearForm(form, dtype=complex), Basis(mesh, ElementHybrid4D(degree)))


@pytest.mark.parametrize("stretch", [0, 1e-9])
@pytest.mark.parametrize("odd", [[], [0], [40], slice(None, None, 2)], ids=str)
def test_cells_that_are_almost_translates(odd, stretch):
    """Cells may differ by their coefficient alone, or in a late digit of their edges."""
    x = np.arange(6) / 4
    mesh = cp.MeshHybrid4D.init_tensor(x + stretch * x**2, x[:4], x[:4], x[:4])
    k = np.ones((mesh.nelements, 1))
    k[odd] = 3
    form = BilinearForm(lambda u, v, w: w.k * dot(grad(u), grad(v)) + dt(u) * v)
    assert agree(form, Basis(mesh, ElementHybrid4D(1)), k=k)


@pytest.mark.parametrize("size", [1e-2, 1e-9])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("split", ["tesseracts", "pyramids", "pentatopes"])
def test_cells_that_differ_only_beyond_their_frames(split, degree, size):
    """A bump moves one corner, or one middle node, of cells that are translates without it.

    They pass the patch test only with matrices of their own, which the second layer shares.
    """
    mesh = cp.MeshHybrid4D.init_tensor(np.arange(4.0), [0, 1], [0, 1], [0, 1, 2])
    mesh = mesh if split == "tesseracts" else getattr(mesh, f"to_{split}")()
    place = np.array([1.5 if degree == 2 else 2, 1, 1])[:, None]
    mesh = mesh.morphed(None, lambda x: x[1] + size * (x[:3] == place).all(axis=0), degree=degree)
    domain = quadrature_domains.cell_domain(data_of(mesh), quadrature_domains.collapsed(1))
    bent = domain.groups()[-1]
    assert len(domain.translates(bent, np.zeros(len(domain)), len(bent))[0]) <= len(bent) / 2
    basis = Basis(mesh, ElementHybrid4D(2), intorder=7)
    fluxes = BilinearForm(lambda u, v, w: dot(grad(u), grad(v))).assemble(basis) @ basis.doflocs[1]
    assert abs(fluxes[basis.complement_dofs(basis.get_dofs())]).max() < 1e-13


@pytest.mark.parametrize("most", [3, 40, 10_000])
def test_cells_share_a_kind_only_with_their_translates(most):
    """Random sizes from a short list, so that the hash table has both repeats and collisions."""
    rng = np.random.default_rng(0)
    axes = np.cumsum(rng.integers(1, 4, (4, 8)), axis=1) / 8
    data = data_of(cp.MeshHybrid4D.init_tensor(*axes))
    domain = quadrature_domains.cell_domain(data, quadrature_domains.collapsed(1))
    materials = rng.integers(2, size=len(domain))
    examples, kinds = domain.translates(np.arange(len(domain)), materials, most)
    keys = np.vstack([np.ptp(data.corners(*data.cells.blocks, slice(None)), axis=1), materials])
    assert np.array_equal(keys[:, examples[kinds]], keys[:, : len(kinds)])
    assert len(examples) == min(most, np.unique(keys, axis=1).shape[1])
    assert np.unique(keys[:, examples], axis=1).shape[1] == len(examples)


def test_assembling_again_follows_the_new_form_and_spares_the_old_matrix():
    basis = Basis(three_types(), ElementHybrid4D(1))
    first = BilinearForm(lambda u, v, w: dt(u) * v).assemble(basis)
    first.indices[:] = 0
    assert agree(BilinearForm(lambda u, v, w: w.h * dot(grad(u), grad(v))), basis)
    assert not first.indices.any()
