"""The loop that takes four columns at a time, on every remainder and with repeats."""

import numpy as np
import pytest

from skfem_cubpyr._runtime.scatter import add_at


@pytest.mark.parametrize("unit", [1.0, 1 + 2j])
def test_sums_are_those_of_numpy(unit):
    random = np.random.default_rng(0)
    values = unit * 2.0 ** np.arange(16)
    for count in range(13):
        columns = random.integers(6, size=16, dtype=np.uint32)
        k, m = random.integers(4, size=2, dtype=np.uint64)
        sums, expected = np.full((2, 6), unit)
        add_at(sums, columns, k, values, m, np.uint64(count), -3.0)
        np.subtract.at(expected, columns[k:][:count], 3 * values[m:][:count])
        assert np.array_equal(sums, expected)
