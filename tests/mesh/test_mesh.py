"""The mesh class: counts, the host's habits and bad input."""

import copy
import pickle

import numpy as np
import pytest
import skfem

import skfem_cubpyr as cp
from skfem_cubpyr import MeshHybrid4D

from ..kit import (
    REFS,
    area,
    areas,
    each_cell,
    four_types,
    grid,
    half,
    jiggled,
    shuffled,
    single,
    three_types,
)


def counts(mesh):
    return [mesh.nvertices, *(mesh.cells.get(ref, np.zeros((0, 0))).shape[1] for ref in REFS[:3])]


@pytest.mark.parametrize(
    ("whole", "levels", "expected", "dofs"),
    [
        (True, 0, [17, 0, 8, 0], [97, 337]),
        (True, 1, [97, 0, 80, 144], [881, 3697]),
        (True, 2, [881, 0, 800, 3744], [10657, 49297]),
        (True, 3, [10657, 0, 8000, 74304], []),
        (False, 0, [89, 8, 64, 0], [753, 3049]),
        (False, 1, [753, 128, 640, 1152], [8609, 38929]),
        (False, 2, [8609, 2048, 6400, 29952], [116289]),
        (False, 3, [116289, 32768, 64000, 594432], []),
    ],
)
def test_counts(whole, levels, expected, dofs):
    mesh = MeshHybrid4D().to_pyramids().refined(levels) if whole else half(levels)
    assert counts(mesh) == expected
    assert mesh.volumes().sum() == pytest.approx(1)
    for p, count in enumerate(dofs, 2):
        assert count == skfem.Basis(mesh, cp.ElementHybrid4D(p)).N


def test_uneven_grid():
    mesh = MeshHybrid4D.init_tensor([0, 1, 4], [0, 2], [-1, 0], [1, 1.5, 4])
    assert isinstance(mesh, skfem.Mesh)
    assert mesh.volumes() == pytest.approx([1, 3, 5, 15])
    assert areas(mesh) == pytest.approx({"initial": 8, "final": 8, "lateral": 3 * 28})
    assert MeshHybrid4D(*mesh) == mesh


@pytest.fixture
def named():
    mesh = grid(2).with_subdomains({"late": lambda x: x[3] > 0.5})
    mesh = mesh.with_boundaries({"wall": lambda x: x[1] == 0})
    return mesh.with_boundaries({"inner": lambda x: x[2] == 0.5}, boundaries_only=False)


@pytest.mark.parametrize(
    "change",
    [
        lambda m: m.to_pyramids(),
        lambda m: m.to_pyramids("late").refined(1),
        lambda m: m.to_pyramids([3, 4]).to_pentatopes().refined(1),
        lambda m: m.refined([2]).refined(1),
        lambda m: m.translated((1, 2, 3, 4)).scaled((1, -1, 1, 1)),
        lambda m: m.mirrored((1, 1, 0, 0), (1, 0, 0, 0)),
        lambda m: m.morphed(lambda x: x[0] ** 2, None),
        lambda m: m.smoothed().copy().remove_unused_nodes().remove_duplicate_nodes(),
        lambda m: pickle.loads(pickle.dumps(copy.deepcopy(m.refined(1)))),
    ],
)
def test_names_survive(named, change):
    mesh = change(named)
    assert mesh.is_valid(raise_=True)
    assert areas(mesh) == pytest.approx(
        {"initial": 1, "final": 1, "lateral": 6, "wall": 1, "inner": 1}
    )
    assert mesh.volumes()[mesh.subdomains["late"]].sum() == pytest.approx(0.5)


def test_restriction_names_the_new_walls(named):
    upper, vertices = named.restrict(lambda x: (x[2] > 0.5) & (x[3] > 0.5), return_mapping=True)
    assert np.array_equal(upper.p, named.p[:, vertices])
    assert areas(upper) == pytest.approx(
        {"initial": 0.5, "final": 0.5, "lateral": 2, "wall": 0.25, "inner": 0.5}
    )
    notched = named.remove_elements(lambda x: (x[0] > 0.5) & (x[1] > 0.5))
    assert notched.volumes().sum() == pytest.approx(0.75)
    assert area(notched, "lateral") == pytest.approx(5.5)
    assert len(notched.subdomains["late"]) == 6
    assert named.restrict("late", skip_boundaries=True, skip_subdomains=True).boundaries is None


def test_facets_edges_and_neighbours():
    mesh = four_types()
    cells = [set(cell) for t in mesh.cells.values() for cell in t.T]
    for f, pair in enumerate(mesh.f2t.T):
        assert all(
            set(mesh.facets[:, f]) <= cells[c] and f in mesh.t2f[:, c] for c in pair if c >= 0
        )
        assert set(mesh.edges[:, mesh.f2e[:, f]].ravel()) == set(mesh.facets[:, f])
    assert all(set(mesh.edges[:, mesh.t2e[:, c]].ravel()) == cell for c, cell in enumerate(cells))
    assert [set(row.indices) for row in mesh.p2t.tocsr()] == cells
    outside = ((mesh.p == 0) | (mesh.p == [[2], [1], [1], [1]])).any(axis=0)
    assert np.array_equal(mesh.boundary_nodes(), np.flatnonzero(outside))
    assert np.array_equal(mesh.interior_nodes(), np.flatnonzero(~outside))
    assert np.array_equal(
        np.sort(np.concatenate(list(mesh.boundaries.values()))), mesh.boundary_facets()
    )
    assert area(mesh, mesh.facets_around(lambda x: x[0] > 1)) == pytest.approx(8)
    assert len(grid(2).boundary_edges()) == 216 - 8
    assert area(mesh.with_defaults(), "back") == pytest.approx(2)
    assert list(mesh.normalize_nodes((0, 0, 0, 0))) == [0]


def test_every_inherited_name_works_or_says_what_to_use(tmp_path):
    mesh, test = three_types(), lambda x: x[0] > 1
    arguments = {
        **dict.fromkeys(("elements_satisfying", "facets_satisfying", "nodes_satisfying"), (test,)),
        **dict.fromkeys(("normalize_elements", "normalize_facets", "normalize_nodes"), (test,)),
        **dict.fromkeys(("restrict", "remove_elements", "facets_around"), (test,)),
        **dict.fromkeys(("with_boundaries", "with_subdomains"), ({"a": test},)),
        **dict.fromkeys(("scaled", "translated", "mirrored"), ((1, 2, 3, 4),)),
        **dict.fromkeys(("save", "save_npz", "load", "load_npz"), (tmp_path / "m.npz",)),
        **dict.fromkeys(("from_dict", "from_mesh", "strip_extra_coordinates"), (mesh.p,)),
        "build_entities": (np.array([[0], [1]]), [[0], [1]]),
        "build_inverse": (np.array([[0], [1]]), np.array([[0], [1]])),
    }
    mesh.save(tmp_path / "m.npz")
    refused = set()
    for name in (name for name in dir(skfem.Mesh) if not name.startswith("_")):
        try:
            value = getattr(mesh, name)
            if callable(value) and not isinstance(value, type):
                value(*arguments.get(name, ()))
        except NotImplementedError as error:
            assert "use" in str(error).lower(), name
            refused.add(name)
    assert refused == {
        "bndelem",
        "brefdom",
        "dofs",
        "draw",
        "from_dict",
        "from_mesh",
        "init_refdom",
        "nnodes",
        "plot",
        "to_dict",
        "trace",
    }


def test_a_mesh_cannot_be_changed_in_place():
    p = cp.RefPentatope.p.copy()
    mesh = MeshHybrid4D(p, {cp.RefPentatope: cp.RefPentatope.t, cp.RefTesseract: []})
    p[:] = 0
    assert mesh.volumes() == pytest.approx([1 / 24])
    assert list(mesh.cells) == [cp.RefPentatope]
    with pytest.raises(ValueError, match="read-only"):
        mesh.p[0, 0] = 1


@pytest.mark.parametrize("make", [three_types, four_types, lambda: three_types().to_pentatopes()])
def test_any_numbering_and_any_mix_refines_conformingly(make):
    mesh = shuffled(make())
    for fine in (mesh.refined(1), mesh.to_pentatopes()):
        assert fine.is_valid(raise_=True)
        assert fine.volumes().sum() == pytest.approx(2)
    assert np.array_equal(mesh.to_pentatopes().p, mesh.p)


def test_a_curved_mix_points_to_pentatopes():
    mesh = MeshHybrid4D(*jiggled(four_types(), 0.02))
    with pytest.raises(ValueError, match="to_pentatopes"):
        mesh.refined(1)


def joined(a, b):
    p = np.hstack([a.p, b.p])
    cells = {ref: t + a.nvertices for ref, t in b.cells.items()}
    for ref, t in a.cells.items():
        cells[ref] = np.hstack([t, cells[ref]]) if ref in cells else t
    return MeshHybrid4D(p, cells)


def test_is_valid_finds_faults():
    one, shift = MeshHybrid4D(), (1, 0, 0, 0)
    assert joined(one, one.translated(shift)).remove_duplicate_nodes() == MeshHybrid4D(
        *joined(one, one.translated(shift)).remove_duplicate_nodes()
    )
    assert joined(one, one.translated(shift)).remove_duplicate_nodes().is_valid()
    faults = {
        "duplicate": joined(one, one.translated(shift)),
        "hanging": joined(one, one.refined(1).translated(shift)).remove_duplicate_nodes(),
        "unmatched": joined(one, one.to_pentatopes().translated(shift)).remove_duplicate_nodes(),
        "overlap": joined(one, one.scaled((0.5, 1, 1, 1))).remove_duplicate_nodes(),
        "no cell": MeshHybrid4D(np.hstack([one.p, 3 * np.ones((4, 1))]), one.cells),
    }
    for cause, mesh in faults.items():
        assert not mesh.is_valid()
        with pytest.raises(ValueError, match=cause):
            mesh.is_valid(raise_=True)


def test_a_slit_keeps_its_two_sides():
    mesh = joined(MeshHybrid4D(), MeshHybrid4D().translated((1, 0, 0, 0)))
    assert skfem.Basis(mesh, cp.ElementHybrid4D(2)).N == mesh.refined(1).nvertices == 2 * 81


T, S = cp.RefTesseract, cp.RefPentatope


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MeshHybrid4D(T.p.T, {T: T.t}), "transposed"),
        (lambda: MeshHybrid4D(T.p[:3], {T: T.t}), r"p must have shape \(4"),
        (lambda: MeshHybrid4D(T.p, {T: T.t.T}), "RefTesseract.*transposed"),
        (lambda: MeshHybrid4D(T.p, {T: T.t + 1}), "Cell 0 .* index 16"),
        (lambda: MeshHybrid4D(T.p, {T: T.t - 1}), "index -1"),
        (lambda: MeshHybrid4D(T.p, {T: T.t * 1.0}), "integer"),
        (lambda: MeshHybrid4D(T.p, {}), "at least one cell"),
        (lambda: MeshHybrid4D(T.p, T.t), "must map"),
        (lambda: MeshHybrid4D(T.p, {skfem.refdom.RefTet: T.t}), "RefTet is not"),
        (lambda: MeshHybrid4D(np.where(T.p > 0, np.nan, 0), {T: T.t}), "Vertex 1 .* NaN"),
        (lambda: MeshHybrid4D(S.p * [[1], [1], [0], [1]], {S: S.t}), "Cell 0.*flat"),
        (lambda: MeshHybrid4D(T.p, {T: T.t[[1, 0, *range(2, 16)]]}), "Cell 0.*tangled"),
        (lambda: MeshHybrid4D.init_tensor([0, 1], [0, 2, 1], [0, 1], [0, 1]), "y must increase"),
        (lambda: MeshHybrid4D.init_tensor([0, 1], [0, 1], [0, 1], [0]), "t must be"),
        (lambda: MeshHybrid4D.init_tensor([0, np.nan], [0, 1], [0, 1], [0, 1]), "x has a NaN"),
        (lambda: MeshHybrid4D.init_tensor(*[np.arange(1001)] * 4), "1,000,000,000,000 cells"),
        (lambda: grid(2).morphed(lambda x: abs(x[0] - 0.4)), "tangled"),
        (lambda: grid(2).morphed(lambda x: x), "function for x gave shape"),
        (lambda: grid(2).scaled(0), "flat"),
        (lambda: grid(2).translated((1, 2, 3)), "four entries"),
        (lambda: grid(2).to_pyramids([16]), "Index 16 is out of range"),
        (lambda: grid(2).to_pyramids([True, False]), "mask"),
        (lambda: half(0).to_pyramids([20]), "cell 20 is a cubic pyramid"),
        (lambda: grid(2).restrict("core"), "Unknown subdomain 'core'"),
        (lambda: grid(2).restrict([]), "No cell"),
        (lambda: grid(2).normalize_facets("top"), "'initial', 'final', 'lateral'"),
        (lambda: grid(2).elements_satisfying(lambda x: x > 0), "one truth value"),
        (lambda: grid(2).refined(-1), "at least 0"),
        (lambda: grid(2).refined(1.5), "whole number"),
        (lambda: MeshHybrid4D().refined(9), "68,719,476,736 cells.*max_cells"),
        (lambda: half(0).refined(10**9), "max_cells"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_the_limit_can_be_changed(monkeypatch):
    monkeypatch.setattr(cp.settings, "max_cells", 255)
    for make in (
        lambda: MeshHybrid4D().refined(2),
        lambda: grid(2).refined([0]),
        grid(2).to_pentatopes,
    ):
        with pytest.raises(ValueError, match="255"):
            make()
    monkeypatch.setattr(cp.settings, "max_cells", 256)
    assert MeshHybrid4D().refined(2).nelements == 256


def test_large_vertex_numbers_do_not_overflow():
    small, spacing = three_types(), 20_000
    p = np.zeros((4, small.nvertices * spacing))
    p[:, ::spacing] = small.p
    mesh = MeshHybrid4D(p, {ref: t * spacing for ref, t in small.cells.items()})
    assert mesh.nfacets == small.nfacets
    extra = [skfem.Basis(m, cp.ElementHybrid4D(4)).N - m.nvertices for m in (mesh, small)]
    assert extra[0] == extra[1]


@pytest.mark.parametrize("count", [2, 4])
def test_a_mapping_refuses_points_for_another_number_of_cells(count):
    mapping = MeshHybrid4D.init_tensor([0, 1, 2, 3], [0, 1], [0, 1], [0, 1]).mapping()
    with pytest.raises(ValueError, match="broadcast"):
        mapping.F(np.full((4, count, 5), 0.5))


@each_cell
def test_mapping(ref):
    mapping = jiggled(single(ref), 0.05).mapping()
    X = ref.p @ np.random.default_rng(0).dirichlet(np.ones(ref.nnodes), 5).T
    assert mapping.invF(mapping.F(X))[:, 0] == pytest.approx(X)
    differences = [
        (mapping.F(X + 1e-6 * e[:, None]) - mapping.F(X - 1e-6 * e[:, None])) / 2e-6
        for e in np.eye(4)
    ]
    J = np.array(differences)[:, :, 0].T
    assert mapping.DF(X)[:, :, 0].transpose(2, 0, 1) == pytest.approx(J, abs=1e-8)
    assert mapping.detDF(X)[0] == pytest.approx(np.linalg.det(J))
    assert mapping.invDF(X)[:, :, 0].transpose(2, 0, 1) == pytest.approx(np.linalg.inv(J), abs=1e-7)
