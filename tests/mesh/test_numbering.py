"""Finding and numbering equal keys."""

import numpy as np
import pytest

from skfem_cubpyr.topology.cells import number_columns
from skfem_cubpyr.topology.hashing import first_mentions


@pytest.mark.parametrize("count", [0, 1, 2, 3, 4, 13, 1000])
@pytest.mark.parametrize("stride", [1, 1 << 32, (1 << 32) + 1])
def test_first_mentions_agree_with_sorting(count, stride):
    rng = np.random.default_rng(count)
    for keys in rng.integers(0, 1 + count // 3, count), rng.permutation(count):
        _, first, kinds = np.unique(keys, return_index=True, return_inverse=True)
        assert np.array_equal(first_mentions(keys * stride), first[kinds])


@pytest.mark.parametrize("count", [0, 1, 2, 1000])
@pytest.mark.parametrize("stride", [1, 1 << 18, 1 << 28, 1 << 48])
def test_columns_are_numbered_in_lexical_order(count, stride):
    """The strides leave room for a position beside the key, or not, or not even for the key."""
    rows = np.random.default_rng(count).integers(0, 4, (3, count), np.int64) * stride
    given = rows.copy()
    distinct = sorted(set(zip(*rows.tolist(), strict=True)))
    numbers, total = number_columns(rows)
    assert total == len(distinct)
    assert numbers.tolist() == list(map(distinct.index, zip(*rows.tolist(), strict=True)))
    assert np.array_equal(rows, given)
