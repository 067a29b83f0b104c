"""The heat equation under mpiexec, from the coarse mesh to the solution."""

import importlib.util
import os
import shutil
import subprocess

from skfem_cubpyr import solve_heat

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


def measure(levels, repeats):
    def solve(n):
        solution = solve_heat(
            half(0).distribute().refined(n), source=1.0, dirichlet={"lateral": 0.0}
        )
        return (
            solution.ndofs,
            solution.iterations,
            float(solution([0.5, 0.5, 0.5, 1])),
            solution.mesh.comm,
        )

    comm = solve(0)[3]  # starts MPI and PETSc
    idle = peak_megabytes()
    seconds, (dofs, iterations, value, _) = timed(lambda: solve(levels))
    memory = max(comm.allgather(peak_megabytes() - idle))
    seconds = min([seconds] + [timed(lambda: solve(levels))[0] for _ in range(repeats - 1)])
    return (dofs, iterations, value, seconds, memory) if comm.rank == 0 else None


def rows(quick):
    first = None
    for ranks in (1, 2) if quick else (1, 2, 4):
        run = isolated(measure, *((1, 1) if quick else (3, 3)), launcher=launcher(ranks))
        first = first or run
        dofs, iterations, value, seconds, memory = run
        if dofs != first[0] or abs(value - first[2]) > 1e-6 * value:
            raise AssertionError("The solution depends on the number of ranks.")
        ratios = (
            f"{first[3] / seconds:.2f}×",
            f"{memory:,.0f} MB",
            f"{memory / max(first[4], 1):.2f}",
        )
        yield ranks, f"{dofs:,}", iterations, f"{seconds:.2f} s", *ratios


def main(quick):
    if not available():
        print("\nSkipped the cluster benchmark: it needs mpiexec, petsc4py and mpi4py.")
        return
    header = ("Ranks", "DOFs", "Iterations", "Time", "Speed-up", "Peak less idle", "Share")
    table("solve_heat on parts, one thread a rank", header, rows(quick))
