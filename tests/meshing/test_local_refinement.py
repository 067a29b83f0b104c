"""Local refinement and its closure."""

import numpy as np
import pytest

from skfem_cubpyr import MeshHybrid4D
from skfem_cubpyr.refinement import closure

from ..kit import (
    REFS,
    area,
    areas,
    four_types,
    grid,
    half,
    jiggled,
    patch_defect,
    shuffled,
    tetrahedra,
    three_types,
    zoo,
)

KINDS = {
    "tesseracts": lambda: MeshHybrid4D.init_tensor([0, 1, 3], [0, 1, 2], [0, 1], [0, 1, 2]),
    "pyramids": lambda: half(0),
    "three types": three_types,
    "pentatopes": lambda: shuffled(grid(1).to_pentatopes()),
    "extruded tetrahedra": lambda: tetrahedra(1, 2),
    "extruded mix": lambda: MeshHybrid4D.init_extruded(zoo(), [0, 1]),
}


def test_counts_with_one_cell_refined():
    mesh = grid(2).refined([0])
    assert [mesh.nvertices, *(mesh.cells[ref].shape[1] for ref in REFS)] == [256, 17, 68, 324, 1080]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_random_marking(kind, seed):
    rng, mesh = np.random.default_rng(seed), KINDS[kind]().with_subdomains({"some": [0, 2]})
    volume, some, named = mesh.volumes().sum(), mesh.volumes()[[0, 2]].sum(), areas(mesh)
    for _ in range(3):
        marked = rng.choice(mesh.nelements, 2)
        before, mesh = mesh, mesh.refined(marked)
        assert mesh != before
        assert mesh.is_valid(raise_=True)
        assert area(mesh, None) == pytest.approx(
            named["initial"] + named["final"] + named["lateral"]
        )
        assert areas(mesh) == pytest.approx(named)
        assert mesh.volumes().sum() == pytest.approx(volume)
        assert mesh.volumes()[mesh.subdomains["some"]].sum() == pytest.approx(some)
        assert max(patch_defect(mesh, p) for p in (1, 2)) < 1e-11


def zoomed(mesh, point, rounds):
    for _ in range(rounds):
        mesh = mesh.refined(mesh.element_finder()(*point))
        yield mesh


@pytest.mark.parametrize("point", [(0.01, 0.02, 0.01, 0.03), (0.49, 0.3, 0.52, 0.9)])
@pytest.mark.slow
def test_degeneracy_on_a_cubic_grid(point):
    meshes = list(zoomed(grid(2), point, 6))
    assert max(mesh.degeneracy().max() for mesh in meshes) <= 6.25
    assert meshes[-1].volumes()[meshes[-1].element_finder()(*point)] == pytest.approx(2.0**-28)
    assert meshes[-1].is_valid(raise_=True)


@pytest.mark.parametrize(
    "make", [lambda: grid(1).to_pyramids(), lambda: tetrahedra(1)], ids=["hybrid", "pentatopes"]
)
@pytest.mark.slow
def test_degeneracy_stops_growing(make):
    worst = [mesh.degeneracy().max() for mesh in zoomed(make(), (0.013, 0.021, 0.006, 0.034), 13)]
    assert max(worst[8:]) <= max(worst[:8]) * (1 + 1e-9)


def test_ways_to_mark():
    mesh = grid(2).with_subdomains({"corner": [0]})
    expected = mesh.refined([0])
    for marked in (np.array([0, 0]), np.arange(16) == 0, "corner", lambda x: (x < 0.5).all(axis=0)):
        assert mesh.refined(marked) == expected
    for nothing in ([], np.zeros(expected.nelements, dtype=bool), 0):
        assert expected.refined(nothing) == expected
    for index in (16, -1):
        with pytest.raises(ValueError, match="out of range"):
            mesh.refined([index])


def test_refining_again_after_other_operations():
    mesh = four_types().morphed(lambda x: x[0] + 0.05 * np.sin(np.pi * x[0]) * x[3] ** 2)
    for fine in (
        mesh.refined([3, 170]),
        mesh.refined(1),
        mesh.refined([40]).refined(1).refined([0]),
    ):
        assert fine.is_valid(raise_=True)
        assert fine.volumes().sum() == pytest.approx(2)
        assert patch_defect(fine, 1) < 1e-11
    right = four_types().restrict(lambda x: x[0] > 1).refined([0])
    assert right.cells.keys() == {REFS[0]}
    assert jiggled(four_types(), 0.02).refined([0]).is_valid(raise_=True)


def test_a_name_on_some_closure_cells_stays_exactly_or_is_refused():
    mesh = grid(2, 1).refined([0])
    x = np.random.default_rng(0).random((4, 2000))
    holders = mesh.element_finder()(*x)
    outcomes = set()
    for cell in np.random.default_rng(0).choice(np.unique(holders), 12, replace=False):
        for marked in ([cell], [0]):
            try:
                fine = mesh.with_subdomains({"a": [cell]}).refined(marked)
            except ValueError as error:
                assert "to_pentatopes() first" in str(error)
                outcomes.add("refused")
            else:
                inside = np.isin(fine.element_finder()(*x), fine.subdomains["a"])
                assert np.array_equal(inside, holders == cell)
                outcomes.add("kept")
    assert outcomes == {"refused", "kept"}


def test_names_given_to_closure_cells():
    early = four_types().with_subdomains({"early": lambda x: x[3] < 0.4})
    strip = four_types().with_boundaries({"strip": lambda x: (x[1] == 0) & (x[3] < 0.4)})
    for mesh, name in ((early, "early"), (strip, "strip")):
        with pytest.raises(ValueError, match=rf"'{name}' ends between.*to_pentatopes"):
            mesh.refined(lambda x: x[3] < 0.4)
    fine = early.to_pentatopes().refined("early")
    volumes = [m.volumes()[m.subdomains["early"]].sum() for m in (early, fine)]
    assert volumes[0] == pytest.approx(volumes[1])
    fine = strip.to_pentatopes().refined(lambda x: x[3] < 0.4)
    assert area(fine, "strip") == pytest.approx(area(strip, "strip"))
    with pytest.raises(ValueError, match="between closure cells"):
        mesh.with_boundaries({"around": mesh.facets_around([mesh.nelements - 1])}).refined([0])


@pytest.mark.parametrize("most_patterns", [10, 4000])
def test_a_closure_does_not_depend_on_those_before_it(most_patterns, monkeypatch):
    monkeypatch.setattr(closure, "_MOST_PATTERNS", most_patterns)

    def refined(seed):
        mesh = half(1)
        mesh = mesh.refined(np.random.default_rng(seed).random(mesh.nelements) < 0.004)
        return [mesh.p, *mesh.cells.values()]

    monkeypatch.setattr(closure, "_CATALOGUES", {})
    in_turn = [refined(seed) for seed in range(3)]
    for seed in (1, 2):
        monkeypatch.setattr(closure, "_CATALOGUES", {})
        for alone, after in zip(refined(seed), in_turn[seed], strict=True):
            assert np.array_equal(alone, after)
