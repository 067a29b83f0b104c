"""What a march skips on a large part must not change its result."""

import numpy as np
import pytest
from skfem import MeshHex, MeshTet, MeshTet2

from skfem_cubpyr import Heat, MeshHybrid4D
from skfem_cubpyr.fields import transfer
from skfem_cubpyr.mesh.queries import data_of
from skfem_cubpyr.refinement import uniform

AXES = np.linspace(-1, 1, 7), np.linspace(-1, 1, 4), np.linspace(-0.4, 0.4, 3)
PARTS = {
    "hexahedra": lambda: MeshHex.init_tensor(*AXES),
    "tetrahedra": lambda: MeshTet.init_tensor(*AXES),
    "a curved ball": lambda: MeshTet2.init_ball(2),
}


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("part", PARTS)
def test_cells_that_stay_are_handed_over_as_the_search_would(part, degree, monkeypatch):
    def last_slab():
        problem = Heat(degree, 0.1, initial=lambda x: np.sin(3 * x[0] + x[1]), tol=1e-12)
        slabs = problem.march(
            PARTS[part](),
            [0, 0.1, 0.2],
            lambda mesh: mesh.refined_near(lambda t: (0.9 - 2 * t, 0.1, 0.1), 0.01, 1),
        )
        return list(slabs)[-1].u

    found, twins = [], transfer._twins
    monkeypatch.setattr(transfer, "_twins", lambda *both: found.append(twins(*both)) or found[-1])
    copied = last_slab()
    assert 0.1 < (found[-1] >= 0).mean() < 1
    monkeypatch.setattr(transfer, "_twins", lambda _, new: np.full(len(new.cells), -1))
    assert copied == pytest.approx(last_slab(), abs=1e-9)


def test_cells_with_the_same_corners_and_other_bends_are_no_twins():
    def section(bulge):
        mesh = MeshHybrid4D.init_extruded(MeshHex.init_tensor([0, 1, 2], [0, 1], [0, 1]), [0, 1])
        bent = mesh.morphed(
            None, lambda x: x[1] * (1 + bulge * (x[0] * (1 - x[0])).clip(0)), degree=2
        )
        return Heat(2).solve(bent).at(1).data

    assert (transfer._twins(section(0.1), section(0.1)) >= 0).sum() == 2
    assert (transfer._twins(section(0.1), section(0.2)) >= 0).sum() == 1


@pytest.mark.parametrize("part", PARTS)
def test_an_extrusion_is_as_ready_for_refinement_as_it_says(part):
    data = data_of(MeshHybrid4D.init_extruded(PARTS[part](), [0, 1, 2]))
    assert data.readiness == uniform._conforms_after(data.cells)
