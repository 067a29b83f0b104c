"""Marching with a mesh that follows a source."""

import weakref
from dataclasses import replace

import numpy as np
import pytest

import skfem_cubpyr as cp
from benchmarks import laser
from skfem_cubpyr import GaussianBeam, Heat, MeshHybrid4D, TemperatureDependent, TimeSeries

from ..io.test_slices import read_series
from ..kit import area, grid, l2_error
from .cases import block, each_space

TIMES = np.linspace(0, 0.3, 4)


def plate(kind="hexahedra"):
    return block(kind, np.linspace(0, 1, 4), np.linspace(0, 1, 3), [0, 0.3])


def line(t):
    return 0.3 + 1.3 * t, 0.47, 0


def follow(mesh):
    return mesh.refined_near(line, 0.05, 2)


WELD = Heat(diffusivity=0.1, neumann={"z0": GaussianBeam(line, 5.0, 0.1)}, tol=1e-10)
PATHS = {
    "corner": lambda t: (np.minimum(2 * t, 0.9), np.maximum(2 * t - 0.9, 0.1) * 0.8, 0 * t),
    "pause": lambda t: (np.interp(t, [0, 0.2, 0.8, 1], [0.1, 0.4, 0.4, 0.9]), 0.3, 0.1),
    "jump": lambda t: (np.where(t < 0.37, 0.1, 0.9), 0.5, 0.2),
}


@each_space
@pytest.mark.parametrize("name", PATHS)
def test_cells_are_fine_along_a_path_and_conform(kind, name):
    coarse = MeshHybrid4D.init_extruded(plate(kind), [0, 1])
    mesh = coarse.refined_near(PATHS[name], 0.01, 3)
    t = np.linspace(0, 1, 97)
    on_path = np.array(np.broadcast_arrays(*PATHS[name](t), t))
    sizes = mesh.volumes()
    assert sizes[mesh.element_finder()(*on_path)].max() < 1.01 * coarse.volumes().max() / 16**3
    assert np.median(sizes) < sizes.max() / 16
    assert sizes.sum() == pytest.approx(0.3)
    assert area(mesh, None) == pytest.approx(2 * (1 + 3 * 0.3))


@pytest.mark.slow
@each_space
@pytest.mark.parametrize("depth", [None, 0.02])
def test_the_heat_held_is_the_heat_put_in(kind, depth):
    beam = GaussianBeam(line, lambda t: 5.0 * (t < 0.23), 0.05, depth)
    data = {"source": beam} if depth else {"neumann": {"rest": beam}}
    for slab in Heat(diffusivity=0.1, tol=1e-3, **data).march(plate(kind), TIMES, follow):
        end = slab.times[-1]
        assert slab.heat(end) == pytest.approx(5 * min(end, 0.23), rel=1e-3)


@each_space
@pytest.mark.parametrize(("degree", "melts"), [(1, False), (1, True), (2, False)])
def test_the_transfer_keeps_the_heat(kind, degree, melts):
    def bump(x):
        return np.exp(-6 * ((x[0] - 0.3) ** 2 + (x[1] - 0.5) ** 2))

    problem = Heat(degree, 0.05, lambda x: 1 + x[0], initial=bump, tol=1e-10)
    if melts:
        capacity = TemperatureDependent([0, 1], [1, 2])
        problem = replace(problem, capacity=capacity, latent_heat=(0.3, 0.3, 0.5))
    slabs = problem.march(plate(kind), TIMES, lambda m: m.refined_near(line, 0.05, 3 - degree))
    heats = np.concatenate([slab.heat() for slab in slabs])
    assert heats == pytest.approx(heats[0], rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2])
def test_the_transfer_keeps_the_order(degree):
    def exact(x):
        return np.cos(np.pi * x[0]) * np.cos(np.pi * x[1]) * np.exp(-0.1 * np.pi**2 * x[3])

    def refine(mesh):
        left = round(mesh.p[3].min() / np.ptp(mesh.p[3])) % 2
        return mesh.refined(lambda x: (x[0] < 0.5) == left)

    def error(n):
        axis = np.linspace(0, 1, n + 1)
        space = block("hexahedra", axis, axis, [0, 1 / n])
        *_, last = Heat(degree, 0.05, initial=exact).march(space, axis, refine)
        return l2_error(last.basis, last.u, exact)

    assert np.log2(error(4) / error(8)) > degree + 0.75


def test_marching_without_refinement_is_solving():
    whole = WELD.solve(MeshHybrid4D.init_extruded(plate(), TIMES))
    slabs = list(WELD.march(plate(), TIMES))
    assert [slab.times.tolist() for slab in slabs] == [TIMES[j : j + 2].tolist() for j in range(3)]
    assert slabs[-1].u[-24:] == pytest.approx(whole.u[-24:], rel=1e-9)


def test_no_slab_is_kept():
    seen = []
    for slab in WELD.march(plate(), TIMES, follow):
        seen.append(weakref.ref(slab.mesh))
        assert [mesh() is not None for mesh in seen].count(True) == 1


@pytest.mark.parametrize("how", [{"refine": follow}, {"tol": 0.4}, {}])
def test_a_restart_gives_the_unbroken_run(how, tmp_path):
    first, *_, last = WELD.march(plate(), TIMES, **how)
    saved = cp.load_solution(first.save(tmp_path / "slab.npz"))
    *_, again = replace(WELD, initial=saved.at(TIMES[1])).march(plate(), TIMES[1:], **how)
    assert again.u == pytest.approx(last.u, abs=1e-7)


def test_a_tolerance_finds_the_source():
    for slab in WELD.march(plate(), TIMES, tol=0.3):
        t = slab.times.mean()
        spot, far = slab.mesh.element_finder()(*np.transpose([[*line(t), t], [0, 0, 0.3, t]]))
        assert slab.mesh.volumes()[spot] < slab.mesh.volumes().max() / 200
        assert slab.heat(slab.times[-1]) == pytest.approx(5 * slab.times[-1], rel=1e-3)
        assert spot != far


def test_the_laser_against_greens_function():
    readings, held = laser.marched(reads=3)
    assert laser.error(readings, 8) < 0.02
    assert held == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("suffix", ["pvd", "xdmf"])
@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_the_series_so_far_opens_after_a_stop(suffix, error, tmp_path):
    def refine(mesh):
        if mesh.p[3].min() > 0.15:
            raise error
        return follow(mesh)

    path = tmp_path / f"weld.{suffix}"
    with pytest.raises(error), TimeSeries(path) as series:
        for slab in WELD.march(plate(), TIMES, refine):
            series.add(slab)
    steps = list(read_series(path))
    assert set(TIMES[:3]) <= {step[0] for step in steps}
    assert (np.diff([step[0] for step in steps]) > 0).all()
    assert [step[2] for step in steps] == pytest.approx([0.3] * len(steps))
    assert steps[-1][3]["temperature"].max() == slab.u[slab.mesh.p[3] == TIMES[2]].max()


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: grid(1).refined_near(lambda t: (t, t), 0.1, 1), "path"),
        (lambda: grid(1).refined_near(lambda t: (t, t, np.nan), 0.1, 1), "path.*NaN"),
        (lambda: grid(1).refined_near(line, 0, 1), "radius"),
        (lambda: grid(1).refined_near(line, 0.1, -1), "levels"),
        (lambda: grid(1).refined_near(line, 0.1, 30), "max_cells"),
        (lambda: GaussianBeam(line, 1.0, -1.0), "radius"),
        (lambda: Heat(source=GaussianBeam(line, 1.0, 1.0)), "give it a depth"),
        (lambda: GaussianBeam(lambda t: t, 1.0, 1.0)(np.ones((4, 5))), "path"),
        (lambda: WELD.march(plate(), [0, 2, 1]), "times"),
        (lambda: WELD.march(plate(), TIMES, tol=0), "tol"),
        (lambda: next(WELD.march(plate(), TIMES, lambda m: grid(1))), "refine returned"),
        (lambda: next(WELD.march(plate(), TIMES, lambda m: m.restrict([0, 5]))), "refine returned"),
        (lambda: next(WELD.march(plate(), TIMES, lambda m: None)), "refine must return"),
        (lambda: next(WELD.march(plate(), TIMES, lambda m: m.refined(9))), "shorten the step"),
    ],
)
def test_bad_input(action, message):
    with pytest.raises((ValueError, TypeError), match=message):
        action()


def test_a_beam_that_misses_gets_a_warning():
    problem = Heat(neumann={"z0": GaussianBeam(lambda t: (t, 470, 0), 5.0, 0.1)})
    with pytest.warns(UserWarning, match=r"neumann\['z0'\] has put only 0.0%"):
        list(problem.march(plate(), TIMES))
