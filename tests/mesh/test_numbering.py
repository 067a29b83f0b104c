"""Finding equal keys without sorting them."""

import numpy as np
import pytest

from skfem_cubpyr.topology.hashing import first_mentions


@pytest.mark.parametrize("count", [0, 1, 2, 3, 4, 13, 1000])
@pytest.mark.parametrize("stride", [1, 1 << 32, (1 << 32) + 1])
def test_first_mentions_agree_with_sorting(count, stride):
    rng = np.random.default_rng(count)
    for keys in rng.integers(0, 1 + count // 3, count), rng.permutation(count):
        _, first, kinds = np.unique(keys, return_index=True, return_inverse=True)
        assert np.array_equal(first_mentions(keys * stride), first[kinds])
