"""The manual's way to add up values over each cell's facets."""

import re

import numpy as np
import pytest

from ..kit import ROOT, four_types, grid, shuffled, tetrahedra


@pytest.mark.parametrize(
    "make", [lambda: grid(1), lambda: tetrahedra(1), four_types, lambda: grid(2).with_periodic(0)]
)
def test_the_manuals_sum_counts_each_facet_of_a_cell_once(make):
    manual = (ROOT / "docs" / "meshes.md").read_text(encoding="utf-8")
    (recipe,) = [code for code in re.findall(r"```python(.*?)```", manual, re.S) if "f2t" in code]
    for mesh in (make(), shuffled(make())):
        weights = np.random.default_rng(0).random(mesh.nvertices)
        values = np.array([weights[np.unique(facet)].sum() for facet in mesh.facets.T])
        expected = [
            sum(weights[cell[list(facet)]].sum() for facet in ref.facets)
            for ref, t in mesh.cells.items()
            for cell in t.T
        ]
        names = {"np": np, "mesh": mesh, "values": values}
        exec(recipe, names)
        assert names["by_cell"] == pytest.approx(expected)
