"""A march that goes on from its last saved slab, as a program that can be killed.

python -m tests.equations.restarting CASE SERIES COUNT ends, with no cleaning up, at the COUNT-th
time that it opens, renames or removes a file in the folder of the series.
"""

import itertools
import os
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from skfem import MeshHex

from skfem_cubpyr import Heat, TemperatureDependent, TimeSeries, Wave, load_solution

KILLED = 9
TIMES = np.linspace(0, 0.5, 6)
SPACE = MeshHex.init_tensor([0, 0.5, 1, 1.5], [0, 0.5], [0, 0.5]).with_defaults()


def follow(mesh):
    """Another cell in each slab, so that the meshes differ where two slabs meet."""
    return mesh.refined([round(10 * mesh.p[3].min()) % 3])


HEAT = Heat(initial=lambda x: x[0], source=lambda x: x[0] * x[3], tol=1e-12)
WAVE = Wave(initial=lambda x: x[0] ** 2, initial_velocity=1.0, source=2.0, tol=1e-11)
MELTING = {"latent_heat": (1.0, 0.5, 0.8), "capacity": TemperatureDependent([0, 2], [1, 3])}
DRIVEN = {"dirichlet": {"left": lambda x: x[3]}, "absorbing": ["right"], "damping": 0.5}
CASES = {
    "heat": (HEAT, None),
    "refined heat": (HEAT, follow),
    "melting": (replace(HEAT, tol=1e-10, **MELTING), None),
    "flow": (replace(HEAT, velocity=(1, 0, 0), dirichlet={"left": 0.0}), None),
    "wave": (WAVE, None),
    "refined wave": (WAVE, follow),
    "driven wave": (replace(WAVE, degree=2, **DRIVEN), None),
}


def run(case, path, end=TIMES[-1]):
    problem, refine = CASES[case]
    times = TIMES[: np.searchsorted(TIMES, end) + 1]
    checkpoint = path.with_name("last.npz")
    if checkpoint.exists():
        last = load_solution(checkpoint)
        problem = replace(problem, initial=last.at(last.times[-1]))
        times = times[times >= last.times[-1]]
    with TimeSeries(path) as series:
        for slab in problem.march(SPACE, times, refine):
            series.add(slab)
            slab.save(checkpoint)
    return series.path


if __name__ == "__main__":
    case, path, count = sys.argv[1], Path(sys.argv[2]), int(sys.argv[3])
    seen = itertools.count(1)

    def kill(event, arguments):
        ours = event in ("open", "os.rename", "os.remove") and str(path.parent) in str(arguments[0])
        if ours and next(seen) == count:
            os._exit(KILLED)

    sys.addaudithook(kill)
    run(case, path)
