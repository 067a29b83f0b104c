"""Parts that grow."""

from dataclasses import replace

import numpy as np
import pytest

from skfem_cubpyr import (
    Heat,
    MeshHybrid4D,
    TemperatureDependent,
    ThermalHistory,
    TimeSeries,
    load_solution,
)
from skfem_cubpyr.linalg import unknowns
from skfem_cubpyr.slabs import product_steps, stage_solver
from skfem_cubpyr.slabs.integrator import Integrator

from ..io.test_slices import read_series
from ..kit import zoo
from .cases import block, each_space, on_axis

MM = 1e-3


def born(x):
    """The first of four cubes is there; the next two come, and the last never does."""
    return np.array([-np.inf, 0.3, 0.1 * 7, np.inf])[(x[0] // MM).astype(int)]


def cubes(kind="hexahedra"):
    return block(kind, MM * np.arange(5), [0, MM], [0, MM])


# It conducts so well that it has one temperature. All of it but its first end loses heat.
LUMP = Heat(
    2,
    diffusivity=1e7,
    capacity=4e6,
    initial=300.0,
    neumann={"x0": 0.0},
    robin={"rest": (400.0, 300.0)},
    deposition=(born, 1500.0),
)
TIMES = [0, 0.1, 0.2, 0.7, 1]


def lump(count, rise, duration):
    """The rise of so many cubes, some time after the last has come."""
    mixed = (rise * (count - 1) + 1200) / count
    return mixed * np.exp(-400 * (4 * count + 1) * duration / (4e6 * count * MM))


AT_SECOND_BIRTH = lump(2, 0, 0.4)
AT_END = lump(3, AT_SECOND_BIRTH, 0.3)


def walled(kind="hexahedra"):
    """Only the first end has a name, so that the others are the rest."""
    space = cubes(kind)
    return replace(space, _boundaries={"x0": space.boundaries["x0"]})


def refine(mesh):
    return mesh.refined([mesh.nelements - 1])


RUNS = {
    "solve": lambda problem, space: [problem.solve(MeshHybrid4D.init_extruded(space, TIMES))],
    "solve refined": lambda problem, space: [
        problem.solve(MeshHybrid4D.init_extruded(space, [0, 0.3, 0.7, 1]).refined([5]))
    ],
    "march": lambda problem, space: list(problem.march(space, TIMES)),
    "march refined": lambda problem, space: list(problem.march(space, TIMES, refine)),
}


@each_space
@pytest.mark.parametrize("run", RUNS)
def test_a_lump_mixes_with_what_arrives_and_cools_through_what_is_bare(kind, run):
    slabs = RUNS[run](LUMP, walled(kind))
    assert {0.3, 0.7} <= {t for slab in slabs for t in slab.times}
    readings = slabs[-1].history(on_axis(MM * np.array([0.5, 2.5, 3.5])), 1, outside=-1)
    assert readings == pytest.approx([300 + AT_END] * 2 + [-1], abs=0.01)
    balances = [slab.heat_balance() for slab in slabs]
    cube = 4e6 * MM**3
    assert sum(balance.carried for balance in balances) == pytest.approx(2 * 1500 * cube)
    stored = sum(balance.stored for balance in balances)
    assert stored == pytest.approx((3 * (300 + AT_END) - 300) * cube, rel=1e-5)
    assert stored == pytest.approx(slabs[-1].heat(1) - slabs[0].heat(0))
    assert max(abs(balance.defect) for balance in balances) < 1e-7 * stored


@pytest.mark.parametrize("run", RUNS)
def test_what_arrives_brings_its_latent_heat(run):
    problem = replace(
        LUMP,
        degree=1,
        diffusivity=TemperatureDependent([0, 3000], [1e4, 2e4]),
        robin=None,
        latent_heat=(2e9, 1600, 1700),
        deposition=(born, lambda x: 1500 + 1000 * x[3]),
    )
    slabs = RUNS[run](problem, cubes())
    assert slabs[-1].heat(1) == pytest.approx((4e6 * (300 + 1800 + 2200) + 4e9) * MM**3)


@pytest.mark.parametrize("run", ["solve", "march"])
def test_results_show_only_what_exists(run, tmp_path):
    slabs = RUNS[run](LUMP, walled())
    history = ThermalHistory(on_axis(MM * np.array([3, 3.5])), [500])
    with TimeSeries(tmp_path / "lump.pvd") as series:
        for slab in slabs:
            history.add(slab)
            series.add(slab)
    volumes = [step[2] / MM**3 for step in read_series(series.path)]
    assert volumes == pytest.approx([1, 1, 1, 1, 2, 3])
    assert history.time_above(500) == pytest.approx([0.3, 0], abs=1e-6)
    assert history.peak == pytest.approx([1500, np.nan], abs=0.01, nan_ok=True)
    loaded = load_solution(slabs[-1].save(tmp_path / "lump.npz"))
    assert loaded.pool(0.9, 400, (1, 0, 0)).length == pytest.approx(3 * MM)
    with pytest.raises(ValueError, match="outside the mesh"):
        loaded.history(on_axis(3.5 * MM))


@pytest.mark.parametrize("time", [0.7, 0.8])
def test_a_restart_at_a_birth_or_after_one(time):
    *_, before = LUMP.march(walled(), [0, time])
    again = replace(LUMP, initial=before.at(time))
    *_, marched = again.march(walled(), [time, 1])
    for solution in (marched, again.solve(MeshHybrid4D.init_extruded(walled(), [time, 1]))):
        assert solution([0, 0, 0, 1]) == pytest.approx(300 + AT_END, abs=0.02)


@pytest.mark.parametrize("run", ["solve", "march"])
def test_a_mixed_mesh_grows_from_values_at_its_vertices(run):
    space = zoo()
    problem = Heat(initial=2 * space.points[:, 0], deposition=(lambda x: x[0] // 1 / 2 - 0.5, 1.0))
    slabs = RUNS[run](problem, space)
    assert [slabs[0].heat(0), slabs[0].heat(0.1), slabs[-1].heat(1)] == pytest.approx([1, 2, 3])


@pytest.mark.parametrize("run", RUNS)
def test_a_cube_that_arrives_on_a_joint(run):
    space = cubes().with_subdomains({"old": lambda x: x[0] < MM, "new": lambda x: x[0] > MM})
    problem = replace(
        LUMP,
        robin=None,
        deposition=(lambda x: np.select([x[0] < MM, x[0] < 2 * MM], [-1, 0.3], 9), 1500),
        contact={("old", "new"): 1000},
    )
    half = 600 * np.exp(-2 * 1000 * 0.7 / (4e6 * MM))
    readings = RUNS[run](problem, space)[-1].history(on_axis([0.9 * MM, 1.1 * MM]), 1)
    assert readings == pytest.approx([900 - half, 900 + half], abs=0.01)


def test_cells_that_slide_stay_within_what_exists():
    space = block("hexahedra", MM * np.linspace(0, 4, 17), [0, MM], [0, MM])
    space = replace(space, _boundaries={"x0": space.boundaries["x0"]})

    def slide(mesh):
        return mesh.refined_near(lambda t: (MM * (0.6 + 0.4 * t), 0, 0), 0.01 * MM, 1, slide=True)

    *_, slab = LUMP.march(space, [0, 1], slide)
    assert slab([0, 0, 0, 1]) == pytest.approx(300 + AT_END, abs=0.01)
    with pytest.raises(NotImplementedError, match="slide"):
        LUMP.solve(slide(MeshHybrid4D.init_extruded(space, [0, 0.3, 0.7, 1])))


def test_a_march_to_an_accuracy_takes_no_tiny_steps_at_a_birth():
    *_, slab = LUMP.march(walled(), [0, 1], accuracy=1e-3)
    assert slab([0, 0, 0, 1]) == pytest.approx(300 + AT_END, abs=0.1)
    steel = replace(LUMP, diffusivity=25.0)
    assert min(np.ptp(slab.times) for slab in steel.march(walled(), [0, 1], accuracy=0.01)) > 1e-3


def test_bad_deposition_is_refused_by_name():
    mesh = MeshHybrid4D.init_extruded(cubes(), [0, 1])
    for deposition, message in (
        (
            (lambda x: np.where(x[0] > MM, np.nan, -1), 1),
            r"deposition\[0\] gives the birth time NaN",
        ),
        ((lambda x: 0 * x[0], 1), "Give the substrate"),
        ((lambda x: x, 1), "one birth time for each point"),
        ((born, np.nan), r"deposition\[1\] is NaN"),
        (born, "pair"),
        ((1500, born), "pair"),
    ):
        with pytest.raises(ValueError, match=message):
            replace(LUMP, deposition=deposition).solve(mesh)
        with pytest.raises(ValueError, match=message):
            next(replace(LUMP, deposition=deposition).march(cubes(), [0, 1]))
    with pytest.raises(ValueError, match=r"t = 0\.3, inside a slab"):
        LUMP.solve(mesh.refined([0]))
    with pytest.raises(NotImplementedError, match="Use march"):
        LUMP.solve(mesh.morphed(lambda x: x[0] + MM * x[3]))


def test_a_part_that_moves_grows_in_its_own_frame():
    problem = replace(LUMP, velocity=(0, MM, 0))
    *_, slab = problem.march(walled(), TIMES, move=lambda x: (x[0], x[1] + MM * x[3], x[2]))
    assert slab([2.5 * MM, 1.5 * MM, 0, 1]) == pytest.approx(300 + AT_END, abs=0.01)


@each_space
@pytest.mark.parametrize("degree", [1, 2])
def test_a_birth_assembles_only_its_cells_and_factors_nothing(kind, degree, monkeypatch):
    """The same wall is built again with every stage assembled and factored as a whole."""
    counts = np.array([8, 8, 9] if degree == 1 else [4, 4, 9])
    space = block(kind, *(MM * np.arange(n + 1) for n in counts))
    problem = Heat(
        degree,
        diffusivity=lambda x: 20 + 1e3 * x[0],
        capacity=4e6,
        initial=300.0,
        robin={"rest": (400.0, 300.0)},
        deposition=(lambda x: np.where(x[2] < 6 * MM, -np.inf, x[2] // MM - 6), 1800.0),
    )
    slabs, rows, factored = problem.march(space, [-2, -1, 3]), [], []
    next(slabs), next(slabs), next(slabs)
    matrix, lu = Integrator.matrix, unknowns.factored

    def counted(on, *given, **named):
        if on.on.domain.which is None:
            rows.append(len(on.on.domain) / len(on.on.domain.data.cells))
        return matrix(on, *given, **named)

    with monkeypatch.context() as watched:
        watched.setattr(Integrator, "matrix", counted)
        watched.setattr(unknowns, "factored", lambda A: factored.append(A) or lu(A))
        found = list(slabs)[-1].u
    assert rows == pytest.approx([1 / 8, 1 / 8, 1 / 9, 1 / 9])
    assert not factored
    monkeypatch.setattr(product_steps, "growth", lambda *_: None)
    monkeypatch.setattr(stage_solver, "DIRECT_SIZE", np.inf)
    assert found == pytest.approx(list(problem.march(space, [-2, -1, 3]))[-1].u, abs=1e-4)
