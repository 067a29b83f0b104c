"""NIST's AM-Bench AMB2018-02: single laser tracks on bare IN625, with no parameter fitted.

The model is that of Kopp, Calo, Rank and Kollmannsberger, as the pbf library gives it.
"""

import sys
from collections import deque

import numpy as np
from skfem import MeshHex

from skfem_cubpyr import GaussianBeam, Heat, TemperatureDependent

from . import peers
from .common import isolated, peak_megabytes, table, timed

DENSITY, SOLIDUS = 8440, 1290
# At 0 °C and at the solidus:
SPECIFIC_HEAT = 405, 405 + 0.247 * SOLIDUS
CONDUCTIVITY = 9.5, 9.5 + 0.015 * SOLIDUS
START, RADIUS, DEPTH, ABSORBED = 200e-6, 85e-6, 11.9e-6, 0.32
# The power in W, the speed in m/s, and the measured length, width and depth in µm.
CASES = {
    "A": (137.9, 0.4, (300, 147.9, 42.5)),
    "B": (179.2, 0.8, (359, 123.5, 36.0)),
    "C": (179.2, 1.2, (370, 106.0, 29.6)),
}


def axes(length):
    """Of half of the plate, for a straight track of some length."""
    along = 50 * np.arange(round(length / 50e-6) + 11)
    across, down = [0, 40, 80, 130, 220, 400], [0, 20, 45, 80, 150, 350]
    return [1e-6 * np.array(axis) for axis in (along, across, down)]


def sampled_pool(state, front):
    """The length, the width and the depth in µm, for a peer that gives only values at points."""
    x = np.arange(max(front - 600e-6, 0), front + 100e-6, 0.5e-6)
    x = x[state([x, 0 * x, 0 * x]) > SOLIDUS]
    along, across = np.meshgrid(x[::20], np.arange(0, 120e-6, 0.25e-6))
    wide = across[state([along, across, 0 * along]) > SOLIDUS]
    deep = across[state([along, 0 * along, across]) > SOLIDUS]
    return np.array([np.ptp(x), 2 * wide.max(), deep.max()]) * 1e6


def track(case, accuracy, length):
    """The pool's size in µm at the end of a track."""
    power, speed, _ = CASES[case]

    def path(t):
        return START + speed * t, 0, 0

    ends = [0, SOLIDUS]
    problem = Heat(
        degree=2,
        diffusivity=TemperatureDependent(ends, CONDUCTIVITY),
        capacity=TemperatureDependent(ends, DENSITY * np.array(SPECIFIC_HEAT)),
        latent_heat=(DENSITY * 2.8e5, SOLIDUS, 1350),
        source=GaussianBeam(path, ABSORBED * power, radius=RADIUS, depth=DEPTH),
        initial=25.0,
    )
    plate, end = MeshHex.init_tensor(*axes(length)), length / speed
    (last,) = deque(problem.march(plate, [0, end], accuracy=accuracy), maxlen=1)
    pool = last.pool(end, SOLIDUS)
    return 1e6 * np.array([pool.length, 2 * pool.width, pool.depth])


def measure(case, accuracy, length):
    track(case, 0.5, length / 10)  # starts numba
    seconds, sizes = timed(lambda: track(case, accuracy, length))
    return sizes.tolist(), seconds, peak_megabytes()


def measure_pbf(case, levels, length):
    peers.load()
    arguments = sys.modules[__name__], case, length, levels
    seconds, state = timed(lambda: peers.melt_pool(*arguments))
    return sampled_pool(state, START + length).tolist(), seconds, peak_megabytes()


def _row(name, case, run):
    sizes, seconds, memory = run
    pairs = zip(sizes, CASES[case][2], strict=True)
    compared = (f"{ours:.0f} ({ours / measured - 1:+.0%})" for ours, measured in pairs)
    return name, *compared, f"{seconds:.1f} s", f"{memory:,.0f} MB"


def main(quick):
    header = ("Length", "Width", "Depth", "Time", "Peak memory")
    size = (0.2, 2e-4) if quick else (0.02, 1e-3)
    rows = (_row(case, case, isolated(measure, case, *size)) for case in ("B" if quick else CASES))
    table("The melt pool in µm, against the measured one", ("Case", *header), rows)
    if not peers.installed():
        print(peers.ABSENT)
    elif not quick:
        runs = {f"Ours, accuracy {a}": isolated(measure, "B", a, 1e-3) for a in (0.2, 0.05)}
        runs["pbf"] = isolated(measure_pbf, "B", 1, 1e-3)
        rows = [(*_row(n, "B", r), f"{r[1] / runs['pbf'][1]:.2f}") for n, r in runs.items()]
        table("Case B against pbf", ("Method", *header, "Time / pbf"), rows)
