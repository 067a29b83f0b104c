"""Summing local matrices through a pattern gives what SciPy's COO format gives."""

import numpy as np
import pytest
from scipy.sparse import coo_matrix
from skfem import Basis
from skfem.models import laplace, mass

from skfem_cubpyr import ElementHybrid4D, solve_heat, solve_wave
from skfem_cubpyr._support import batches
from skfem_cubpyr.assembly import assembler, pattern, scatter
from skfem_cubpyr.assembly.pattern import Group, Pattern

from ..kit import half


@pytest.fixture(params=["sorting", 1, 7, 64])
def builder(request, monkeypatch):
    """Force sorting, or a sweep in at most so many bands."""
    sorting = request.param == "sorting"
    monkeypatch.setattr(pattern, "_LEAST_STEP", np.inf if sorting else 0)
    monkeypatch.setattr(pattern, "_MOST_BANDS", 1 if sorting else request.param)
    monkeypatch.setattr(pattern, "_BLOCK_ENTRIES", 500)


def draw(rng, total, ncells, nfunctions):
    return np.array([rng.choice(total, nfunctions, replace=False) for _ in range(ncells)], np.int32)


def agrees_with_scipy(groups, shape, runs=False):
    found, rng, triples = Pattern(groups, shape, runs), np.random.default_rng(0), []
    total = np.zeros(len(found.indices))
    for g, group in enumerate(groups):
        local = rng.integers(1, 100, group.shape).astype(float)  # so that sums are exact
        for part in batches(len(local), len(local) // 3 + 1):
            np.add.at(total, found.places(g, part), local[part].ravel())
        arrays = np.broadcast_arrays(local, group.rows[:, None, :], group.columns[:, :, None])
        triples.append([array.ravel() for array in arrays])
    values, rows, columns = map(np.concatenate, zip(*triples, strict=True))
    expected, matrix = coo_matrix((values, (rows, columns)), shape).tocsr(), found.matrix(total)
    return all(
        np.array_equal(getattr(matrix, name), getattr(expected, name))
        for name in ("indptr", "indices", "data")
    )


@pytest.mark.parametrize("seed", range(10))
def test_random_cells_of_several_types(builder, seed):
    """The matrices are rectangular, and may have empty rows and columns."""
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(12, 300, 2).tolist())
    groups = [
        Group(*(draw(rng, total, ncells, rng.integers(3, 12)) for total in shape))
        for ncells in rng.integers(20, 90, rng.integers(1, 5))
    ]
    assert agrees_with_scipy(groups, shape)


@pytest.mark.parametrize("length", [255, 256, 257, 513])
def test_a_row_that_outgrows_one_byte(builder, length):
    cells = np.arange(length, dtype=np.int32)[:, None]
    assert agrees_with_scipy(
        [Group(np.hstack([0 * cells, 1 + cells]), cells)], (length + 1, length)
    )


@pytest.mark.parametrize("runs", [False, True])
def test_a_row_that_outgrows_two_bytes(runs, monkeypatch):
    monkeypatch.setattr(pattern, "_LEAST_STEP", 0)
    columns = np.arange(66_000, dtype=np.int32).reshape(-1, 4)
    rows = np.tile(np.arange(2, dtype=np.int32), (len(columns), 1))
    assert agrees_with_scipy([Group(rows, columns)], (2, columns.size), runs)


@pytest.mark.parametrize("seed", range(5))
def test_a_discontinuous_trial_space(seed):
    """Cells of two sizes, some left out and some met twice, as on facets."""
    rng, groups, start = np.random.default_rng(seed), [], 0
    for width in (5, 9):
        columns = start + width * rng.integers(30, size=(40, 1)) + np.arange(width)
        groups.append(Group(draw(rng, 50, 40, 6), columns.astype(np.int32)))
        start += 30 * width
    assert agrees_with_scipy(groups, (50, start), runs=True)


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("unit", [1.0, 1 + 2j])
@pytest.mark.parametrize("order", ["C", "F"])
def test_adding_at_places_that_repeat(index, unit, order):
    rng = np.random.default_rng(0)
    places = np.asarray(rng.integers(20, size=(30, 7)), index, order=order)
    counts = rng.integers(100, size=places.shape)
    expected = 1 + unit * np.bincount(places.ravel(), counts.ravel(), 20)
    found = scatter.added(np.ones(20), places, np.asarray(unit * counts, order=order))
    assert np.array_equal(found, expected)


@pytest.mark.parametrize("change", ["gone", "other arguments", "other result"])
def test_a_change_in_scipys_private_routine_is_noticed(change, monkeypatch):
    name = "scipy.sparse._sparsetools.csc_matvec"
    if change == "gone":
        monkeypatch.delattr(name)
    else:
        monkeypatch.setattr(name, (lambda: 0) if change == "other arguments" else (lambda *_: 0))
    assert scatter._best_adder() == np.add.at


def test_a_basis_finds_its_pattern_once_for_all_forms(monkeypatch):
    made = []

    def counted(*args, **kwargs):
        made.append(Pattern(*args, **kwargs))
        return made[-1]

    monkeypatch.setattr(assembler, "Pattern", counted)
    basis = Basis(half(0), ElementHybrid4D(1))
    for form in (mass, laplace, mass):
        form.assemble(basis)
    assert len(made) == 1


@pytest.mark.parametrize("solve", [solve_heat, solve_wave])
def test_solvers_keep_nothing_for_assembling_again(solve, monkeypatch):
    plans = []

    class Watched(assembler.Plan):
        def __init__(self, *domains):
            super().__init__(*domains)
            plans.append(self)

    monkeypatch.setattr(assembler, "Plan", Watched)
    solve(half(0), source=1.0)
    assert plans
    assert not any(plan.frames for plan in plans)
