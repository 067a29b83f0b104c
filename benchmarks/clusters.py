"""The heat equation under mpiexec, from the coarse mesh to the solution."""

import importlib.util
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from skfem_cubpyr import solve_heat

from . import heat_sink, laser
from .common import half, isolated, peak_megabytes, table, timed


def launcher(ranks):
    """The command that starts so many ranks on this machine, however few its cores."""
    version = subprocess.run(
        ["mpiexec", "--version"], capture_output=True, text=True, check=False
    ).stdout
    flags = ["--oversubscribe"] if "Open" in version else []
    if flags and hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--allow-run-as-root")
    return ["mpiexec", *flags, "-n", str(ranks)]


def available():
    return bool(
        shutil.which("mpiexec") and all(map(importlib.util.find_spec, ("petsc4py", "mpi4py")))
    )


def on_hybrid_cells(quick, comm):
    mesh = half(0) if comm is None else half(0).distribute(comm)
    solution = solve_heat(mesh.refined(1 if quick else 3), source=1.0, dirichlet={"lateral": 0.0})
    return float(solution([0.5, 0.5, 0.5, 1])), solution.iterations


def on_a_part(path, comm):
    slabs = heat_sink.problem(False).march(path, np.linspace(0, heat_sink.END, 101), comm=comm)
    most = 0
    for slab in slabs:
        most = max(most, slab.iterations)
    return float(slab.history(heat_sink.SENSORS[:, 0], heat_sink.END)), most


def with_the_laser(options, comm):
    # At the laser's usual 1e-4, PETSc's multigrid leaves 0.1% in the peak, and the serial one less.
    problem = laser.heat(1, tol=1e-5)
    return float(laser.marched(**options, comm=comm, problem=problem)[0][-1].max()), ""


def measure(case, argument, parallel):
    """A reading, the iterations, the seconds, and the megabytes of the largest rank."""
    comm = None
    if parallel:
        from mpi4py.MPI import COMM_WORLD as comm

        on_hybrid_cells(True, comm)  # starts PETSc
    seconds, (value, iterations) = timed(lambda: globals()[case](argument, comm))
    memory = max(comm.allgather(peak_megabytes())) if parallel else peak_megabytes()
    return None if parallel and comm.rank else (value, iterations, seconds, memory)


def rows(title, case, argument, tolerance, rounds):
    """The three take turns, and each is shown by its run of median time."""
    turns = [
        [
            isolated(measure, case, argument, n > 0, launcher=launcher(n) if n else ())
            for n in (0, 1, 2)
        ]
        for _ in range(rounds)
    ]
    runs = [sorted(some, key=lambda run: run[2])[rounds // 2] for some in zip(*turns, strict=True)]
    for ranks, (value, iterations, seconds, memory) in zip(("serial", 1, 2), runs, strict=True):
        if abs(value - runs[0][0]) > tolerance * value:
            raise AssertionError("The solution depends on the number of ranks.")
        speed = f"{runs[1][2] / seconds:.2f}×"
        yield title, ranks, iterations, f"{seconds:.1f} s", speed, f"{memory:,.0f} MB"


def main(quick):
    if not available():
        print("\nSkipped the cluster benchmark: it needs mpiexec, petsc4py and mpi4py.")
        return
    few, many = (1, 1) if quick else (1, 3)
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "sink.msh")
        vertices = heat_sink.write_mesh(path, 10 if quick else 0.4)
        found = [
            *rows(f"The heat sink, {vertices:,} vertices", "on_a_part", path, 1e-6, few),
            *rows(
                "The laser",
                "with_the_laser",
                {"reads": 1, "levels": 2} if quick else {},
                1e-3,
                many,
            ),
            *rows(f"half({1 if quick else 3})", "on_hybrid_cells", quick, 1e-6, many),
        ]
    header = ("Case", "Ranks", "Iterations", "Time", "Speed-up over one rank", "Peak memory")
    table("Heat on parts, one thread a rank", header, found)
    cases = (
        {"reads": reads, "levels": 2 if quick else 4} for reads in ((1, 2) if quick else (8, 40))
    )
    short, long = (
        isolated(measure, "with_the_laser", c, True, launcher=launcher(2))[3] for c in cases
    )
    print(f"\nFive times as many slabs of the laser take {long / short:.2f} times the memory.")
