"""Slots: the numbers by which assembly knows a function's value and its derivatives."""

from functools import cache
from itertools import combinations

import numpy as np

VALUE, DX, DY, DZ, DT, LAPLACIAN = range(6)  # the Laplacian is spatial
FIRST_ORDER = (VALUE, DX, DY, DZ, DT)
HESSIAN = ((6, 7, 8, 12), (7, 9, 10, 13), (8, 10, 11, 14), (12, 13, 14, 15))
SECOND_ORDER = tuple(range(6, 16))
Terms = dict[tuple[int, int], np.ndarray]  # coefficients by test slot and trial slot

# The axes of each component dxᵢ ∧ dxⱼ ∧ … of a differential form, degree by degree.
BLADES = tuple(axes for degree in range(5) for axes in combinations(range(4), degree))
FIRST_BLADE = 16  # the slot of BLADES[0]


@cache
def blades_of(degree: int) -> slice:
    """The positions in `BLADES` of one degree."""
    start = sum(len(axes) < degree for axes in BLADES)
    return slice(start, start + sum(len(axes) == degree for axes in BLADES))
