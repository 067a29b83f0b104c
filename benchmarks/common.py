"""Meshes, clocks and tables for all benchmarks."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from skfem_cubpyr import MeshHybrid4D

only_checking = False  # then no figure counts, and cases may share a process


def grid(n):
    return MeshHybrid4D.init_tensor(*[np.linspace(0, 1, n + 1)] * 4)


def half(levels):
    """A 2×2×2×2 grid whose half x > 0.5 is split into pyramids, refined uniformly."""
    return grid(2).to_pyramids(lambda x: x[0] > 0.5).refined(levels)


def timed(function):
    """The seconds that a call takes, and its result."""
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def fastest(function, repeats):
    """`timed`, with the least time of several calls."""
    return min((timed(function) for _ in range(repeats)), key=lambda pair: pair[0])


def peak_megabytes():
    """This process's peak resident memory. On Linux, getrusage would count the parent's too."""
    if sys.platform == "linux":
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def isolated(function, *args, launcher=()):
    """The result of a call in a new process, with one thread, for BLAS too."""
    if only_checking and not launcher:
        return function(*args)
    module = function.__module__
    code = (
        f"import json, {module}\nresult = {module}.{function.__name__}(*{args!r})\n"
        "if result is not None: print(json.dumps(result))"
    )
    env = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [*launcher, sys.executable, "-c", code]
    done = subprocess.run(command, env=env, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1]) if done.stdout.strip() else None


def table(title, header, rows):
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
