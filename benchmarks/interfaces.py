"""The public names as the manual calls them, on a small input and on one ten times as large.

`benchmarks clusters` times what needs MPI. Each group here takes a size and a function
``row(name, call, *arguments)``, which measures the call and returns its result. A group's first row
is the solve that the others belong to, if they have one.
"""

import os
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import skfem
from skfem.helpers import dot

import skfem_cubpyr as cp
from skfem_cubpyr.helpers import dt, grad_x
from skfem_cubpyr.visuals import plot_mesh, plot_solution

from .common import isolated, table

STEEL = {"diffusivity": 20.0, "capacity": 4e6, "initial": 300.0}
TRACK = cp.ScanPath([0, 4e-4], [[2e-4, 6e-4], [3e-4, 3e-4], [0, 0]])
HEAT = skfem.BilinearForm(lambda u, v, w: dt(u) * v + dot(grad_x(u), grad_x(v)))
MASS = skfem.BilinearForm(lambda u, v, w: dot(u, v))
LOAD = skfem.LinearForm(lambda v, w: np.sin(w.x[0]) * v)


def axes(cells, dim):
    """Of a grid on the unit box with about so many cells."""
    counts = [max(round(cells ** (1 / dim)), 2)] * (dim - 1)
    counts.append(max(round(cells / np.prod(counts)), 2))
    return [np.linspace(0, 1, count + 1) for count in counts]


def cube(cells):
    return skfem.MeshHex.init_tensor(*axes(cells, 3))


def plate(cells):
    """Of cubes of 0.1 mm, below z = 0."""
    x, y, z = (1e-4 * np.arange(max(len(axis), 8)) for axis in axes(cells, 3))
    return skfem.MeshHex.init_tensor(x, y, z - z[-1]).with_boundaries({"top": lambda x: x[2] == 0})


def points(count, dim=3):
    return np.random.default_rng(0).random((dim, count))


def under_track(count):
    return 1e-4 * (points(count) * [[5], [2], [-1]] + [[1.5], [2], [0]])


def last(slabs):
    *_, slab = slabs
    return slab


def watched(where, slab):
    history = cp.ThermalHistory(where, [1700, 1073.15, 773.15])
    history.add(slab)
    return history


def one_beam(cells, row, folder):
    problem = cp.Heat(1, **STEEL, neumann={"top": cp.GaussianBeam(TRACK, 60.0, 1e-4)})
    space, x, end = plate(cells), under_track(8), 4e-4
    slab = row("`Heat.march`, one step", last, problem.march(space, [0, end]))
    row("`history` of 8 sensors", slab.history, x)
    row("… with `outside`", slab.history, x, None, np.nan)
    row("`flux` at 8 points", slab.flux, np.vstack([x, np.full(8, end)]))
    row("`pool`", slab.pool, end, 700)
    row("`heat`", slab.heat, end)
    row("`heat_balance`", slab.heat_balance)
    row("`at`, read at all vertices", lambda: slab.at(end)(space.p))
    series = cp.TimeSeries(folder / "series.pvd")
    row("`TimeSeries.add`, a first frame", series.add, slab, 0)
    row("… and the next", series.add, slab, end)
    row("`save`, two frames as `.xdmf`", slab.save, folder / "slab.xdmf")
    row("`to_pyvista`", slab.to_pyvista, end)
    row("`save` as `.npz`", slab.save, folder / "slab.npz")
    row("`load_solution`", cp.load_solution, folder / "slab.npz")
    history = row("`ThermalHistory` of all vertices", watched, space, slab)
    for suffix in (".vtu", ".csv", ".npz"):
        row(f"Its `save` as `{suffix}`", history.save, folder / f"maps{suffix}")
    row("`ThermalHistory.load`", cp.ThermalHistory.load, folder / "maps.npz")
    space.save(folder / "plate.vtu")
    row("`describe_mesh`", cp.describe_mesh, folder / "plate.vtu")
    row("`init_extruded` of a file", cp.MeshHybrid4D.init_extruded, folder / "plate.vtu", [0, end])
    weld = cp.Heat(1, **STEEL, source=cp.GoldakSource(TRACK, 60.0, 1e-4, 2e-4, 1e-4, 1e-4))
    row("A step of a `GoldakSource`", last, weld.march(space, [0, end]))
    ring = cp.ShapedBeam(TRACK, 60.0, 1e-4, lambda along, across: along**2 + across**2)
    shaped = cp.Heat(1, **STEEL, neumann={"top": ring})
    row("A step of a `ShapedBeam`", last, shaped.march(space, [0, end]))


def sliding(count, row, folder):
    def refine(mesh):
        return mesh.refined_near(TRACK, radius=1e-4, levels=2, slide=True, in_time=False)

    problem = cp.Heat(2, **STEEL, neumann={"top": cp.GaussianBeam(TRACK, 40.0, 1e-4)})
    slab = row("`Heat.march`, one step", last, problem.march(plate(343), [0, 1e-4], refine))
    x = under_track(count)
    row("`history` at 10 times", slab.history, x, np.linspace(0, 1e-4, 10))
    row("`ThermalHistory`", watched, x, slab)


def powder(cells, row, folder):
    bed = {**STEEL, "diffusivity": cp.Powder(1.4, 28.0, 1670, 1720)}
    problem = cp.Heat(1, **bed, neumann={"top": cp.GaussianBeam(TRACK, 40.0, 1e-4)})
    space = plate(cells)
    slab = row("`Heat.march`, one step", last, problem.march(space, [0, 4e-4]))
    row("`consolidated` at all vertices", slab.consolidated, space.p)
    history = cp.ThermalHistory(1e-5 * np.mgrid[15:65, 20:40, -9:1], [1720], events=True)
    row("`ThermalHistory` of 10,000 points, with events", history.add, slab)
    row("`save` as `.pvd`", slab.save, folder / "slab.pvd")


def many_steps(steps, row, folder):
    steel = cp.TemperatureDependent([0, 1], [1, 2])
    problem = cp.Heat(diffusivity=steel, source=cp.Pulses(0.01, 0.005, 1.0))
    space, times, x = cube(64), np.linspace(0, 1, steps + 1), points(100)
    slabs = row("`Heat.march`, nonlinear, with `Pulses`", list, problem.march(space, times))
    series, history = cp.TimeSeries(folder / "series.pvd"), cp.ThermalHistory(x, [0.2])
    row("`history` of each slab", lambda: [slab.history(x[:, :8]) for slab in slabs])
    row("`TimeSeries.add` of each", list, map(series.add, slabs))
    row("`ThermalHistory.add` of each", list, map(history.add, slabs))
    mesh = cp.MeshHybrid4D.init_extruded(space, times)
    solution = row("`solve_heat`, linear", partial(cp.solve_heat, mesh, source=1.0))
    row("Its `history`", solution.history, x)
    row("… with `outside`", solution.history, x, None, np.nan)
    row("Its `heat`", solution.heat)
    row("Its `ThermalHistory`", watched, x, solution)
    row("Its `save` as `.pvd`", solution.save, folder / "all.pvd")


def births(count, row, folder):
    def born(x):
        return np.where(x[2] < 0, -np.inf, x[2] // 2e-3 * blocks + x[0] // 2e-3)

    layers = round((count / 3) ** 0.5)
    blocks = count // layers
    sizes = np.arange(2 * blocks + 1), np.arange(3), np.arange(-2, 2 * layers + 1)
    wall = skfem.MeshHex.init_tensor(*(1e-3 * axis for axis in sizes))
    problem = cp.Heat(1, **STEEL, robin={"rest": (50.0, 300.0)}, deposition=(born, 1800.0))
    row("`Heat.march`, 8 cells a birth", last, problem.march(wall, [0, layers * blocks]))


def long_paths(tracks, row, folder):
    hatch = partial(cp.ScanPath.hatch, (2e-4, 5e-4), (2e-4, 5e-4), 3e-4 / tracks, 1.0)
    path = hatch()
    problem = cp.Heat(**STEEL, neumann={"top": cp.GaussianBeam(path, 1.0, 1e-4)})
    row("`Heat.march`, all in one step", last, problem.march(plate(343), [0, path.times[-1]]))
    row("`ScanPath.hatch`", hatch)
    rows = np.vstack([path.times, path(path.times)]).T
    np.savetxt(folder / "path.csv", rows, delimiter=",", header="t,x,y,z", comments="")
    row("`ScanPath.read`", cp.ScanPath.read, folder / "path.csv", 1.0)


def waves(cells, row, folder):
    source = cp.PointSource((0.4, 0.5, 0.6), np.sin)
    space, times = cube(cells), np.linspace(0, 0.1, 4)
    row("`Wave.march`, with a `PointSource`", last, cp.Wave(1, source=source).march(space, times))
    mesh = cp.MeshHybrid4D.init_extruded(space, times)
    solution = row("`solve_wave`", partial(cp.solve_wave, mesh, source=source))
    row("`energy`", solution.energy)
    row("`velocity`", lambda: solution.velocity)
    fisher = skfem.LinearForm(lambda v, w: (dt(w.u) - w.u * (1 - w.u)) * v)
    problem = cp.Evolution(cp.ElementHybrid4D(1), fisher, initial=lambda x: x[0])
    row("`Evolution.march`, nonlinear", last, problem.march(space, times))


def meshes(cells, row, folder):
    grid = cp.MeshHybrid4D.init_tensor(*axes(cells, 4))
    mesh = grid.to_pyramids(lambda x: x[0] < 0.25)
    solution = row("`Heat.solve`", cp.Heat(source=lambda x: x[0] * x[3]).solve, mesh)
    row("Its values at as many points", solution, points(cells, 4))
    row("`history` of 8 sensors", solution.history, points(8))
    row("`pool`", solution.pool, 0.43, solution([0.5, 0.5, 0.5, 0.43]), (1, 0, 0))
    row("`ThermalHistory` of 1,000 points", watched, points(1000), solution)
    row("`error_indicators`", solution.error_indicators)
    row("`save` as `.npz`", solution.save, folder / "solution.npz")
    basis, u = solution.basis, solution.u
    row("`time_slice`", cp.time_slice, basis, u, 0.43)
    row("`save_time_series`, one frame", cp.save_time_series, folder / "u", basis, {"u": u}, 0.43)
    plt.close(row("`plot_solution`", plot_solution, basis, u, [0.43]))
    plt.close(row("`plot_mesh`", plot_mesh, mesh, [0.43]))
    row("`to_pyramids`", grid.to_pyramids)
    row("`to_pentatopes`", mesh.to_pentatopes)
    row("`with_boundaries`", mesh.with_boundaries, {"base": lambda x: x[2] == 0})
    row("`with_periodic`", mesh.with_periodic, 1)
    row("`restrict`", mesh.restrict, lambda x: x[1] < 0.5)
    row("`morphed`", mesh.morphed, lambda x: x[0] + 0.1 * x[1] * x[3])
    row("`smoothed`", mesh.smoothed)
    row("`is_valid`", mesh.is_valid)
    row("`volumes`, `degeneracy`", lambda: (mesh.volumes(), mesh.degeneracy()))
    row("`integrate`", mesh.integrate, lambda x: np.exp(x[0]), 4)
    row("`MeshHybrid4D.save`", mesh.save, folder / "mesh.npz")
    row("`MeshHybrid4D.load`", cp.MeshHybrid4D.load, folder / "mesh.npz")


def own_forms(cells, row, folder):
    coarse = cp.MeshHybrid4D.init_tensor(*axes(cells, 4)).to_pyramids(lambda x: x[0] < 0.25)
    basis = skfem.Basis(coarse.refined(), cp.ElementHybrid4D(1))
    fixed = basis.get_dofs({"initial", "lateral"})
    system = skfem.condense(HEAT.assemble(basis), LOAD.assemble(basis), D=fixed)
    row("`SpaceTimeSolver`", lambda: skfem.solve(*system, solver=cp.SpaceTimeSolver(basis, fixed)))
    mesh = row("`refined`", coarse.refined)
    row("`refined`, locally", mesh.refined, lambda x: x.max(axis=0) < 0.5)
    basis = row("`Basis`", skfem.Basis, mesh, cp.ElementHybrid4D(1))
    row("`get_dofs`", basis.get_dofs, {"initial", "lateral"})
    row("`BilinearForm.assemble`", HEAT.assemble, basis)
    row("`LinearForm.assemble`", LOAD.assemble, basis)
    row("… on the boundary", lambda: LOAD.assemble(basis.boundary()))
    u = row("`project`", basis.project, lambda x: x[0] * x[3])
    row("`Solution`", cp.Solution, basis, u)
    row("`prolongations`", cp.prolongations, basis)
    for element in (cp.ElementHcurl4D(), cp.ElementHdiv4D()):
        vectors = row(f"`Basis` of `{type(element).__name__}`", skfem.Basis, mesh, element)
        row(f"… its mass matrix, {element.k}-forms", MASS.assemble, vectors)
    row("`derivative_matrix`", cp.derivative_matrix, vectors)
    broken = skfem.Basis(mesh, cp.ElementOrthonormal4D(1))
    row("A load of `ElementOrthonormal4D`", LOAD.assemble, broken)


def adaptive(dofs, row, folder):
    problem = cp.Heat(diffusivity=0.1, source=lambda x: 1.0 * (x.max(axis=0) < 0.25))
    solutions = cp.refine_adaptively(problem.solve, cp.MeshHybrid4D().refined(2), max_dofs=dofs)
    row("`refine_adaptively`", last, solutions)


def one_cell(count, row, folder):
    X = points(count, 4) / 4
    row("`orthonormal_basis`, degree 3", cp.orthonormal_basis, cp.RefCubicPyramid, 3, X)
    kinds = cp.ElementTesseract, cp.ElementCubicPyramid, cp.ElementBipentatope, cp.ElementPentatope
    for kind in kinds:
        row(f"`{kind.__name__}(2).lbasis`", kind(2).lbasis, X, 0)
    row("`symmetric_rule`", cp.symmetric_rule, cp.RefCubicPyramid, 5)


# Each with its title, and its sizes: for a quick check, and the small one.
GROUPS = {
    "one_beam": ("One small beam on {:,} and {:,} cells", 343, 10_000),
    "sliding": ("{:,} and {:,} points in a mesh that slides", 20, 2_000),
    "powder": ("`Powder` in {:,} and {:,} cells", 343, 2_000),
    "many_steps": ("{:,} and {:,} steps on 64 cells", 4, 50),
    "births": ("{:,} and {:,} births", 3, 30),
    "long_paths": ("Paths of {:,} and {:,} tracks", 3, 100),
    "waves": ("Three steps on {:,} and {:,} cells", 27, 10_000),
    "meshes": ("A 4D grid of {:,} and {:,} cells, a quarter of them cut into pyramids", 81, 5_000),
    "own_forms": ("Your own forms on such a grid of {:,} and {:,} cells, refined once", 16, 400),
    "adaptive": ("Adaptive solving to {:,} and {:,} DOFs", 700, 5_000),
    "one_cell": ("{:,} and {:,} points in one cell", 10, 10_000),
}


def measured(group, size):
    """For each row: its name, its seconds of CPU, those in the system, and its peak megabytes.

    The system's share goes mostly into the first touch of memory, which small inputs are spared.
    """
    rows = []

    def row(name, call, *arguments):
        tracemalloc.reset_peak()
        held = tracemalloc.get_traced_memory()[0]
        start, system_start = time.process_time(), os.times().system
        result = call(*arguments)
        seconds, in_system = time.process_time() - start, os.times().system - system_start
        rows.append((name, seconds, in_system, (tracemalloc.get_traced_memory()[1] - held) / 1e6))
        return result

    with tempfile.TemporaryDirectory() as folder:
        globals()[group](size, row, Path(folder))
    return rows


def measure(group, quick):
    """Tracing slows Python down, so the memory has a run of its own, which loads the kernels."""
    _, tiny, size = GROUPS[group]
    plt.switch_backend("agg")
    if quick:
        return [measured(group, tiny)] * 3
    measured(group, size)
    tracemalloc.start()
    traced = measured(group, 10 * size)
    tracemalloc.stop()
    return measured(group, size), measured(group, 10 * size), traced


def report(group, quick):
    title, _, size = GROUPS[group]
    small, large, traced = isolated(measure, group, quick)
    rows = []
    for (name, before, *_), (_, after, in_system, _), (*_, memory) in zip(
        small, large, traced, strict=True
    ):
        times = [f"{1e3 * seconds:,.0f} ms" for seconds in (before, after, in_system)]
        ratios = f"{after / max(before, 1e-3):.1f}", f"{after / max(large[0][1], 1e-3):.2f}"
        rows.append((name, *times, *ratios, f"{memory:,.0f} MB"))
    header = ["Call", "Small", "Large", "Large, in the system"]
    header += ["Large / small", "Large / first row", "Memory, large"]
    table(title.format(size, 10 * size), header, rows)


def main(quick):
    for group in GROUPS:
        report(group, quick)
