"""Names from arrays with a value for each cell, as VTK and meshio hold them."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from . import scikit_fem
from .listing import Listing, Name, split_by

_NO_GROUPS = re.compile(
    r"gmsh:|skfem:|vtk|cell_ids$|ansys_elem_num$|(?i:.*(global|pedigree|object).*ids?$)"
)
_MOST_GROUPS = 1000  # an array with more values numbers the cells


class CellArray(NamedTuple):
    numbers: np.ndarray  # in the listing, of the cells that have a value
    values: np.ndarray


def name_by_arrays(listing: Listing, arrays: Mapping[str, CellArray]) -> None:
    """A mask is a group, and so is each value of an array of texts or of whole numbers.

    With several arrays of whole numbers, a value's group is ``array:value``.
    """
    usable = {
        key: array
        for key, array in arrays.items()
        if array.values.shape == array.numbers.shape and not _NO_GROUPS.match(key)
    }
    several = sum(values.dtype.kind in "iu" for _, values in usable.values()) > 1
    for key, (numbers, values) in usable.items():
        if values.dtype.kind == "b":
            listing.groups[key].append(numbers[values])
        if values.dtype.kind not in "iuU":
            continue
        distinct, ranks = np.unique(values, return_inverse=True)
        tags: list[Name] = distinct.tolist()
        if len(tags) > _MOST_GROUPS:
            listing.lost.append(key)
            continue
        for rank, where in split_by(ranks):
            tag = tags[rank]
            if isinstance(tag, str) and tag:
                listing.groups[tag].append(numbers[where])
            elif isinstance(tag, int) and tag >= 0 and tags != [0]:
                listing.groups[f"{key}:{tag}" if several else tag].append(numbers[where])
    for key, (numbers, values) in arrays.items():
        if key.startswith("skfem:"):
            scikit_fem.decode_names(listing, numbers, {key: values})
