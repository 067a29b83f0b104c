"""What many pulses and many pieces of a path cost, against a steady beam on the same slab."""

import numpy as np
from skfem import MeshHex

from skfem_cubpyr import GaussianBeam, Heat, Pulses, ScanPath

from .common import fastest, isolated, table

END, POWER = 4e-4, 40.0


def arc(t):
    return 1e-3 * np.sin(1e3 * t), 1e-3 * (1 - np.cos(1e3 * t)), 0 * t


def measure(levels, repeats):
    axes = (2e-4 * np.arange(*ends) for ends in ((-2, 6), (-2, 4), (-3, 1)))
    plate = MeshHex.init_tensor(*axes).with_boundaries({"top": lambda x: x[2] == 0})
    knots = np.linspace(0, END, 10_001)
    beams = (
        GaussianBeam(arc, POWER, 50e-6),
        GaussianBeam(arc, Pulses(END / 1e6, END / 1e7, 10 * POWER), 50e-6),
        GaussianBeam(ScanPath(knots, arc(knots)), POWER, 50e-6),
    )
    refine = (lambda mesh: mesh.refined_near(arc, 35e-6, levels)) if levels else None
    found = []
    for beam in beams:
        problem = Heat(1, 20.0, 4e6, neumann={"top": beam})
        seconds, slab = fastest(lambda p=problem: next(p.march(plate, [0, END], refine)), repeats)
        if abs(slab.heat(END) / (POWER * END) - 1) > 1e-3:
            raise AssertionError(f"{slab.heat(END)} J have arrived, of {POWER * END}.")
        found.append(seconds)
    return found


def main(quick):
    rows = []
    for levels in (0,) if quick else (0, 4):
        steady, *others = isolated(measure, levels, 1 if quick else 5)
        rows.append((levels, f"{steady:.3f} s", *(f"{s / steady:.2f}" for s in others)))
    header = "Levels", "A steady beam", "A million pulses / steady", "10,000 pieces / steady"
    table("One slab", header, rows)
