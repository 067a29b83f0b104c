"""A beam over a layer of powder on a plate, against explicit finite volumes and pbf.

Half of the plate is solved. z is the depth, and the dense metal has κ = c = 1.
"""

import sys
import time
from functools import partial

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from skfem import MeshHex

from skfem_cubpyr import GaussianBeam, Heat, Powder, ScanPath

from . import peers
from .common import isolated, table

SIZE, LAYER = (8.0, 3.0, 3.0), 1.0
LOOSE, SOLIDUS, LIQUIDUS = 0.05, 0.9, 1.1
POWER, RADIUS, DEPTH, SPEED = 18.0, 1.0, 0.5, 5.0
START, OFF, END = 1.5, 1.0, 2.0

PATH = ScanPath([0, OFF], [[START, START + SPEED * OFF], [0, 0], [0, 0]])
DIFFUSIVITY = {"bed": Powder(LOOSE, 1.0, SOLIDUS, LIQUIDUS), "rest": 1.0}
BEAM = GaussianBeam(PATH, POWER, RADIUS, DEPTH)
PLATE = MeshHex.init_tensor(*(np.arange(size + 1) for size in SIZE))
PLATE = PLATE.with_subdomains({"bed": lambda x: x[2] < LAYER})
# In the track and under it, while it cools.
SENSORS = np.array(np.meshgrid([3, 4, 5, 6], [0.2, 0.6], [0.2, 0.6, 1.5])).reshape(3, -1)
READ = np.array([1.25, 1.5, 1.75, 2.0])


def _potential(u, least):
    """∫ κ du up to a constant, where κ is that of melting powder, or else some least value."""
    slope = (1 - LOOSE) / (LIQUIDUS - SOLIDUS)
    begins = SOLIDUS + (least - LOOSE) / slope
    melting = np.clip(u, begins, LIQUIDUS) - begins
    return least * u + slope * melting**2 / 2 + (1 - least) * np.maximum(u - LIQUIDUS, 0)


def finite_volumes(count):
    """With so many cells in a unit: the sensors' readings, and the dense section at x = 4."""
    h = 1 / count
    axes = [np.arange(h / 2, size, h) for size in SIZE]
    x, y, z = np.meshgrid(*axes, indexing="ij", sparse=True)
    peak = 2 * POWER / (np.pi * RADIUS**2) / (np.sqrt(np.pi / 2) * DEPTH)
    section = peak * np.exp(-2 * (y / RADIUS) ** 2 - 0.5 * (z / DEPTH) ** 2)
    u = np.zeros([len(axis) for axis in axes])
    dense, found = u + (z > LAYER), []
    dt = h**2 / 8
    for step in range(round(END / dt)):
        t = (step + 0.5) * dt
        rate = section * np.exp(-2 * ((x - START - SPEED * t) / RADIUS) ** 2) * (t < OFF)
        resistance = 1 / (LOOSE + (1 - LOOSE) * dense)
        for axis in range(3):
            own, r, gain = (np.moveaxis(a, axis, 0) for a in (u, resistance, rate))
            least = 2 / (r[1:] + r[:-1])
            flow = (_potential(own[1:], least) - _potential(own[:-1], least)) / h**2
            gain[:-1] += flow
            gain[1:] -= flow
        u = u + dt * rate
        dense = np.maximum(dense, np.minimum((u - SOLIDUS) / (LIQUIDUS - SOLIDUS), 1))
        if np.isclose(t + dt / 2, READ).any():
            found.append(RegularGridInterpolator(axes, u)(SENSORS.T))
    section = dense[4 * count - 1 : 4 * count + 1, :, axes[2] < LAYER]
    return np.array(found), section.sum() * h**2 / 2


def error(readings, reference):
    return float(np.linalg.norm(readings - reference) / np.linalg.norm(reference))


def ours(degree, levels):
    problem = Heat(degree, DIFFUSIVITY, source=BEAM, tol=1e-4)
    slabs = problem.march(PLATE.refined(levels), np.linspace(0, END, 9))
    ends = ((slab, slab.times[-1]) for slab in slabs)
    return [slab.history(SENSORS, t) for slab, t in ends if np.isclose(t, READ).any()]


def measure(method, *settings):
    """The readings, and the processor's seconds in a second run."""
    if method == "pbf":
        peers.load()
    solve = partial(peers.powder_track, sys.modules[__name__]) if method == "pbf" else ours
    solve(*settings)
    start = time.process_time()
    readings = np.array(solve(*settings))
    return readings.tolist(), time.process_time() - start


def main(quick):
    reference = finite_volumes(6 if quick else 12)[0]
    runs = {"Degree 1, cells of 1/2": ("ours", 1, 1), "Degree 1, cells of 1/4": ("ours", 1, 2)}
    if not quick:
        runs["Degree 2, cells of 1/2"] = "ours", 2, 1
    if not peers.installed():
        print(peers.ABSENT)
    elif not quick:
        runs |= {f"pbf, material cells of 1/{2 << n}": ("pbf", n) for n in (4, 5)}
    rows = []
    for name, settings in runs.items():
        readings, seconds = isolated(measure, *settings)
        assert error(readings, reference) < 0.1
        rows.append((name, f"{error(readings, reference):.1%}", f"{seconds:.2f} s"))
    table("A track through powder", ("Method", "Error of its cooling", "Processor time"), rows)
