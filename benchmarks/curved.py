"""Round parts with curved cells, against the same meshes read by their corners."""

from pathlib import Path
from time import process_time

import numpy as np
from skfem import MeshTet2

from skfem_cubpyr import Heat

from .common import isolated, table

PIPE = Path(__file__).parent.parent / "examples" / "pipe.msh"
RADIUS = 0.02


def torch(t):
    return RADIUS * np.cos(t / 2), RADIUS * np.sin(t / 2), 0


def flux(x):
    square = sum((row - centre) ** 2 for row, centre in zip(x, torch(x[3]), strict=False))
    return 2 * 500 / (np.pi * 0.003**2) * np.exp(-2 * square / 0.003**2)


def measure(part, levels, steps, curved):
    """The least processor time of two runs, and the heat that has entered."""
    space = PIPE if part == "Pipe" else MeshTet2.init_ball(3).scaled([RADIUS] * 3)
    problem = Heat(2, diffusivity=30.0, capacity=4.5e6, neumann={"lateral": flux})
    refine = (lambda mesh: mesh.refined_near(torch, 0.003, levels)) if levels else None
    times = np.arange(steps + 1) * (0.5 if levels else 0.1)
    seconds = []
    for _ in range(2):
        start = process_time()
        *_, slab = problem.march(space, times, refine, curved=curved)
        seconds.append(process_time() - start)
    return min(seconds), float(slab.heat(times[-1]))


def main(quick):
    cases = [("Pipe", 0, 40), ("Ball", 0, 40), ("Pipe", 2, 3), ("Ball", 1, 3)]
    rows = []
    for part, levels, steps in [("Pipe", 0, 2)] if quick else cases:
        runs = [
            [isolated(measure, part, levels, steps, flag) for flag in (False, True)]
            for _ in range(1 if quick else 5)
        ]
        corners, curved = np.median(runs, axis=0)
        assert abs(curved[1] / corners[1] - 1) < 0.1
        ratio = np.median([second[0] / first[0] for first, second in runs])
        rows.append(
            (part, levels, steps, f"{corners[0]:.2f} s", f"{curved[0]:.2f} s", f"{ratio:.2f}")
        )
    header = ("Part", "Levels", "Slabs", "By its corners", "Curved", "Ratio")
    table("A torch on a round part, degree 2", header, rows)
