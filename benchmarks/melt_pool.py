"""NIST's AM-Bench AMB2018-02: single laser tracks on bare IN625, with no parameter fitted.

The model is that of Kopp, Calo, Rank and Kollmannsberger, as the pbf library gives it.
"""

import numpy as np
from skfem import MeshHex

from skfem_cubpyr import GaussianBeam, Heat, TemperatureDependent

from .common import isolated, peak_megabytes, table, timed

DENSITY, SOLIDUS = 8440, 1290
# The power in W, the speed in m/s, and the measured length, width and depth in µm.
CASES = {
    "A": (137.9, 0.4, (300, 147.9, 42.5)),
    "B": (179.2, 0.8, (359, 123.5, 36.0)),
    "C": (179.2, 1.2, (370, 106.0, 29.6)),
}


def pool(slab, front):
    """The length, the width and the depth of the solidus isotherm at a slab's end, in µm."""
    state = slab.at(slab.times[-1])
    x = np.arange(max(front - 600e-6, 0), front + 100e-6, 0.5e-6)
    x = x[state([x, 0 * x, 0 * x]) > SOLIDUS]
    along, across = np.meshgrid(x[::20], np.arange(0, 120e-6, 0.25e-6))
    wide = across[state([along, across, 0 * along]) > SOLIDUS]
    deep = across[state([along, 0 * along, across]) > SOLIDUS]
    return np.array([np.ptp(x), 2 * wide.max(), deep.max()]) * 1e6


def track(case, levels, slabs):
    """The pool after each 100 µm. Half of the plate is meshed, since the track is straight."""
    power, speed, _ = CASES[case]

    def path(t):
        return 200e-6 + speed * t, 0, 0

    def refine(mesh):
        around = mesh.refined_near(lambda t: path(t - 150e-6 / speed), 180e-6, 1)
        return around.refined_near(path, 60e-6, levels - 1)

    ends = [0, SOLIDUS]
    problem = Heat(
        diffusivity=TemperatureDependent(ends, [9.5 + 0.015 * t for t in ends]),
        capacity=TemperatureDependent(ends, [DENSITY * (405 + 0.247 * t) for t in ends]),
        latent_heat=(DENSITY * 2.8e5, SOLIDUS, 1350),
        source=GaussianBeam(path, 0.32 * power, radius=85e-6, depth=11.9e-6),
        initial=25.0,
        tol=1e-4,
    )
    axes = 50 * np.arange(2 * slabs + 11), [0, 40, 80, 130, 220, 400], [0, 20, 45, 80, 150, 350]
    plate = MeshHex.init_tensor(*(1e-6 * np.array(axis) for axis in axes))
    times = 50e-6 / speed * np.arange(2 * slabs + 1)
    return [pool(slab, path(slab.times[-1])[0]) for slab in problem.march(plate, times, refine)]


def measure(case, levels, slabs):
    seconds, sizes = timed(lambda: track(case, levels, slabs))
    return np.mean(sizes[-2:], axis=0).tolist(), seconds, peak_megabytes()


def rows(quick):
    for case in "B" if quick else CASES:
        sizes, seconds, memory = isolated(measure, case, *((1, 2) if quick else (3, 10)))
        pairs = zip(sizes, CASES[case][2], strict=True)
        compared = (f"{ours:.0f} ({ours / measured - 1:+.0%})" for ours, measured in pairs)
        yield case, *compared, f"{seconds:.0f} s", f"{memory:,.0f} MB"


def main(quick):
    header = ("Case", "Length", "Width", "Depth", "Time", "Peak memory")
    table("The melt pool in µm, against the measured one", header, rows(quick))
