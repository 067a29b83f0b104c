"""Summing local matrices through a pattern gives what SciPy's COO format gives."""

import numpy as np
import pytest
from scipy.sparse import coo_matrix
from skfem import Basis
from skfem.models import laplace, mass

from skfem_cubpyr import ElementHybrid4D, settings
from skfem_cubpyr._runtime import threads as sharing
from skfem_cubpyr.assembly import assembler
from skfem_cubpyr.assembly.pattern import CellNodes, Listing, Pattern

from ..kit import grid, half


@pytest.fixture(params=[1, 3], autouse=True)
def threads(request, monkeypatch):
    """Small matrices are shared out as large ones are."""
    monkeypatch.setattr(settings, "threads", request.param)
    monkeypatch.setattr(sharing, "_LEAST_SHARE", 1)


def draw(rng, total, ncells, nfunctions):
    """Some cells of a block are left out and some are met twice, as on facets."""
    block = [rng.choice(total, nfunctions, replace=False) for _ in range(ncells)]
    return CellNodes(np.array(block, np.int32).T, rng.integers(ncells, size=ncells))


def agrees_with_scipy(groups, shape, unit=1.0, sort=True):
    """The first group is added alone, and all others at once."""
    found = Pattern(Listing(*zip(*groups, strict=True), shape), sort)
    rng, triples = np.random.default_rng(0), []
    total = np.zeros(len(found.indices), type(unit))
    for some in filter(None, [groups[:1], groups[1:]]):
        entries, offsets = np.zeros(0), np.zeros(0, int)
        for test, trial in some:
            rows, columns = (nodes.block[:, nodes.columns].T for nodes in (test, trial))
            table = unit * rng.integers(1, 100, (5, rows.shape[1], columns.shape[1]))  # exact sums
            kinds = rng.integers(5, size=len(rows))
            offsets = np.append(offsets, len(entries) + kinds * table[0].size)
            entries = np.append(entries, table)
            arrays = np.broadcast_arrays(table[kinds], rows[:, :, None], columns[:, None, :])
            triples.append([array.ravel() for array in arrays])
        found.add(total, Listing(*zip(*some, strict=True), shape), entries, offsets)
    values, rows, columns = map(np.concatenate, zip(*triples, strict=True))
    expected = coo_matrix((values, (rows, columns)), shape).tocsr()
    matrix = found.matrix(total, copy=False)
    matrix.sort_indices()  # which trusts a matrix that says it is sorted
    return all(
        np.array_equal(getattr(matrix, name), getattr(expected, name))
        for name in ("indptr", "indices", "data")
    )


@pytest.mark.parametrize("sort", [True, False])
@pytest.mark.parametrize("seed", range(10))
def test_random_cells_of_several_types(seed, sort):
    """The matrices are rectangular, and may have empty rows and columns."""
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(12, 300, 2).tolist())
    groups = [
        [draw(rng, total, ncells, rng.integers(3, 12)) for total in shape]
        for ncells in rng.integers(20, 90, rng.integers(1, 5))
    ]
    assert agrees_with_scipy(groups, shape, 1 + 2j if seed % 2 else 1.0, sort)


@pytest.mark.parametrize("length", [64, 65, 16_500])
def test_very_long_rows(length):
    cells = np.arange(length)
    columns = np.arange(4 * length, dtype=np.int32).reshape(4, -1)
    rows = np.tile(np.arange(2, dtype=np.int32)[:, None], length)
    assert agrees_with_scipy([[CellNodes(rows, cells), CellNodes(columns, cells)]], (2, 4 * length))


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


def test_a_few_distorted_cells_leave_the_others_on_the_fast_path(monkeypatch):
    slow = []

    def watched(test, *others):
        slow.append(0 if test.affine else len(test.columns))
        return local_matrices(test, *others)

    local_matrices = assembler.local_matrices
    monkeypatch.setattr(assembler, "local_matrices", watched)
    mesh = grid(6).morphed(lambda x: x[0] + 0.02 * (abs(x - 0.5).max(axis=0) < 1e-9))
    assert mass.assemble(Basis(mesh, ElementHybrid4D(1))).sum() == pytest.approx(1)
    assert sum(slow) == 16  # those around the one vertex that has moved
