"""Powder, against closed forms and against finite volumes."""

from dataclasses import replace
from functools import cache
from itertools import islice

import meshio
import numpy as np
import pytest
from skfem import MeshHex, MeshLine, MeshTet, MeshTri

from benchmarks import powder as track
from benchmarks.powder import PLATE
from skfem_cubpyr import (
    Heat,
    MeshHybrid4D,
    Powder,
    ShapedBeam,
    TemperatureDependent,
    ThermalHistory,
    load_solution,
)

POWDER = Powder(1.0, 3.0, solidus=1.0, liquidus=2.0)
ENDS = {"left": lambda x: x[0] == 0, "right": lambda x: x[0] == 1}
CENTRE = [0.5, 0.5, 0.5]


def bar(count, kind=MeshHex):
    return kind.init_tensor(np.linspace(0, 1, count + 1), [0, 1], [0, 1]).with_boundaries(ENDS)


def last(slabs):
    *_, slab = slabs
    return slab


def quenched(powder, peak, left, right):
    """It stays at its peak until t = 1, and then its ends are cooled."""
    ends = {"left": left, "right": right}
    walls = {name: lambda x, u=u: np.where(x[3] <= 1, peak, u) for name, u in ends.items()}
    return Heat(1, powder, initial=peak, dirichlet=walls)


def steady_flow(slab):
    return slab.heat_balance().walls["left"] / np.ptp(slab.times)


@pytest.mark.parametrize("refine", [None, lambda mesh: mesh.refined([0])], ids=["product", "4D"])
@pytest.mark.parametrize("peak, kappa", [(1.5, 2.0), (2.5, 3.0)])
def test_the_largest_liquid_fraction_sets_the_conductivity(peak, kappa, refine):
    """Also where the bar is still partly liquid."""
    problem = quenched(POWDER, peak, 1.4, 0.8)
    slab = last(problem.march(bar(8), [0, 1, 1.01, 1.1, 2, 5, 6], refine))
    assert steady_flow(slab) == pytest.approx(0.6 * kappa, rel=0.01)
    assert slab.flux([0.1, 0.5, 0.5, 6])[0] == pytest.approx(0.6 * kappa, rel=0.02)
    assert slab.consolidated(CENTRE) == pytest.approx((kappa - 1) / 2, abs=0.01)


@pytest.mark.parametrize(
    "dense", [TemperatureDependent([0, 4], [2, 6]), TemperatureDependent(lambda u: 2 + u)]
)
def test_a_conductivity_of_the_temperature(dense):
    problem = quenched(Powder(0.1, dense, 1, 2), 3.0, 1.0, 0.0)
    slab = last(problem.march(bar(8), [0, 1, 1.01, 1.1, 2, 5, 6]))
    assert steady_flow(slab) == pytest.approx(2.5, rel=1e-3)


def test_one_solution_of_many_steps_remembers_in_order():
    """It heats evenly to 1.75 at t = 1, and cools."""
    problem = Heat(2, POWDER, source=lambda x: 3.5 * (1 - x[3]))
    solution = problem.solve(MeshHybrid4D.init_extruded(bar(2), np.linspace(0, 2, 5)))
    t = np.array([0, 0.3, 0.5, 1, 1.5, 2])
    fractions = (1.75 * (1 - (1 - t.clip(max=1)) ** 2) - 1).clip(0)
    assert solution.consolidated([0 * t, 0 * t, 0 * t, t]) == pytest.approx(fractions, abs=1e-6)


@pytest.mark.parametrize("space", [bar(40), bar(30, MeshTet)], ids=["hexahedra", "tetrahedra"])
def test_a_restart_from_a_file_on_another_mesh(space, tmp_path):
    """The bar has melted up to 0.4 and in part up to 0.6, so it has resistances in series."""
    melting = Heat(1, POWDER, capacity=1e9, initial=lambda x: 4 - 5 * x[0], source=-4e9)
    file = last(melting.march(bar(16), [0, 0.5, 1])).save(tmp_path / "melted.npz")
    loaded = load_solution(file)
    assert loaded.consolidated([0.5, 0, 0]) == pytest.approx(0.5, abs=1e-6)
    cold = Heat(1, POWDER, initial=loaded.at(1), dirichlet={"left": 0.5, "right": 0.0})
    resistance = 0.4 / 3 + 0.1 * np.log(3) + 0.4
    slab = last(cold.march(space, [0, 0.1, 1, 5, 10, 11]))
    assert steady_flow(slab) == pytest.approx(0.5 / resistance, rel=0.005)


@pytest.mark.parametrize("dim", [1, 2])
def test_on_a_line_and_on_a_plane(dim, tmp_path):
    axis = np.linspace(0, 1, 9)
    space = MeshLine(axis) if dim == 1 else MeshTri.init_tensor(axis, [2, 3])
    problem = replace(quenched(POWDER, 1.5, 0.5, 0.0), degree=2)
    slab = last(problem.march(space.with_boundaries(ENDS), [0, 1, 1.01, 1.1, 2, 5, 6]))
    assert steady_flow(slab) == pytest.approx(0.5 * 2, rel=1e-3)
    assert slab.consolidated([[0.3], [2.6]][:dim]) == pytest.approx([0.5], abs=1e-3)
    slab.save(tmp_path / "series.pvd")


def test_a_new_layer_is_loose_on_one_that_has_melted(tmp_path):
    layers = MeshHex.init_tensor([0, 1], [0, 1], [0, 0.5, 1, 1.5])
    born = (lambda x: np.where(x[2] < 1, -np.inf, 1.0), 0.0)
    cooling = lambda x: -3.0 * (x[3] < 1)  # noqa: E731
    problem = Heat(1, POWDER, initial=3.0, source=cooling, deposition=born)
    points = np.array([[0.3] * 3, [0.3] * 3, [0.99, 1.01, 1.4]])
    history = ThermalHistory(points)
    for slab in problem.march(layers, [0, 1, 2, 3]):
        history.add(slab)
    history = ThermalHistory.load(history.save(tmp_path / "history.npz"))
    assert history.consolidated.tolist() == slab.consolidated(points).tolist() == [1, 0, 0]
    table = np.genfromtxt(history.save(tmp_path / "maps.csv"), delimiter=",", names=True)
    assert table["consolidated"].tolist() == [1, 0, 0]
    slab.save(tmp_path / "series.pvd", [3])
    frame = meshio.read(next(tmp_path.rglob("*.vtu")))
    assert np.array_equal(frame.point_data["consolidated"].ravel(), frame.points[:, 2] <= 1)


TRACK = Heat(diffusivity=track.DIFFUSIVITY, source=track.BEAM)
TIMES = np.linspace(0, track.END, 9)
IN_BED = np.mgrid[0.05:8:0.1, 0.05:3:0.1, 0.05:1:0.1]


@cache
def reference():
    return track.finite_volumes(8)


def follow(levels, in_time=False):
    """The cells stay fine where the beam has gone off."""

    def behind(t):
        return track.START + track.SPEED * np.minimum(t, track.OFF) - 0.5, 0, 0

    return lambda mesh: mesh.refined_near(behind, 2.0, levels, in_time=in_time, slide=True)


@pytest.mark.slow
def test_a_track_agrees_with_finite_volumes():
    readings, section = reference()
    slabs = list(replace(TRACK, degree=2).march(PLATE, TIMES, follow(1)))
    found = [slab.history(track.SENSORS, slab.times[-1]) for slab in slabs[4:]]
    assert track.error(found, readings) < 0.03
    assert 3 * slabs[-1].consolidated(IN_BED[:, 35:45]).mean() == pytest.approx(section, rel=0.04)
    assert min(slab.u.min() for slab in slabs) >= 0


@pytest.mark.slow
def test_a_march_to_an_accuracy_does_not_chase_the_front():
    readings = reference()[0]
    slab = last(islice(TRACK.march(PLATE, [0, track.END], accuracy=0.1), 30))
    assert slab.times[-1] == track.END
    found = slab.history(track.SENSORS, track.END)
    assert found == pytest.approx(readings[-1], abs=2 * 0.1 * readings[-1].max())


@pytest.mark.slow
def test_nor_does_it_chase_the_rim_of_a_top_hat():
    problem = replace(TRACK, source=ShapedBeam(track.PATH, 1.0, 1.0, depth=0.5))
    slab = last(problem.march(PLATE, [0, 0.05], accuracy=0.1, levels=4))
    assert slab.ndofs < 20_000
    assert slab.heat(0.05) == pytest.approx(0.05 / 2, rel=1e-3)


@pytest.mark.slow
def test_what_is_dense_stays_so_while_the_mesh_changes_and_after_a_restart(tmp_path):
    slabs = list(TRACK.march(PLATE, TIMES, follow(2)))
    dense = np.array([slab.consolidated(IN_BED) for slab in slabs])
    assert np.diff(dense, axis=0).min() >= -1e-12
    saved = load_solution(slabs[2].save(tmp_path / "slab.npz"))
    restarted = last(replace(TRACK, initial=saved.at(TIMES[3])).march(PLATE, TIMES[3:], follow(2)))
    assert restarted.consolidated(IN_BED) == pytest.approx(dense[-1], abs=1e-4)


@pytest.mark.parametrize(
    "arguments, error, message",
    [
        ((1, 2, 1700, 1600), ValueError, "liquidus above its solidus"),
        ((1, 2, 1600, np.nan), ValueError, "liquidus above its solidus"),
        ((-1, 2, 1600, 1700), ValueError, "loose must be non-negative"),
        ((1, TemperatureDependent([0], [-2]), 1, 2), ValueError, "dense must be non-negative"),
        ((lambda x: x[0], 2, 1600, 1700), TypeError, "loose must be a number or"),
    ],
)
def test_a_bad_powder_is_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        Powder(*arguments)


def test_powder_that_would_move_or_repeat_is_refused():
    with pytest.raises(NotImplementedError, match="cannot have a velocity"):
        Heat(1, POWDER, velocity=(1, 0, 0))
    with pytest.raises(NotImplementedError, match="not periodic"):
        Heat(1, POWDER).solve(MeshHybrid4D().refined(2).with_periodic(0))
