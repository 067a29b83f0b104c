"""Names for the kinds of thing that users pass."""

import os
from collections.abc import Callable, Collection, Mapping

import numpy as np
from numpy.typing import ArrayLike

FilePath = str | os.PathLike[str]
Function = Callable[[np.ndarray], ArrayLike]  # of points ``(4, ...)``
Scalar = float | Function
Coefficient = Scalar | Mapping[str, Scalar]  # a dict goes by subdomain
# Cells, facets or vertices: by indices, a mask, a name, a test of their centres, or several such.
Selection = int | str | np.ndarray | Function | Collection["Selection"]
