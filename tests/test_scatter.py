"""The loops that take four columns at a time, on every remainder and with repeats."""

import numpy as np
import pytest

from skfem_cubpyr._scatter import add_at, list_unseen


def rows():
    rng = np.random.default_rng(0)
    return [rng.integers(6, size=count, dtype=np.uint32) for count in [*range(13)] * 5]


@pytest.mark.parametrize("unit", [1.0, 1 + 2j])
def test_sums_are_those_of_numpy(unit):
    for columns in rows():
        values = unit * 2.0 ** np.arange(len(columns))
        sums, expected = np.full((2, 6), unit)
        add_at(sums, columns, values, -3.0)
        np.subtract.at(expected, columns, 3 * values)
        assert np.array_equal(sums, expected)


def test_each_unseen_column_is_listed_once_and_in_order():
    for columns in rows():
        unseen = np.array([0, 1, 1, 1, 1, 1], np.uint8)
        expected = [column for column in dict.fromkeys(columns) if column]
        found = np.empty(len(expected) + 1, np.uint32)
        count = list_unseen(found, columns, unseen)
        assert list(found[:count]) == expected
        assert set(np.flatnonzero(unseen)) == {1, 2, 3, 4, 5} - set(columns)
