"""Four laser tracks on a plate: pool and cooling against Green's function, and their cost."""

import time

import numpy as np
from scipy.optimize import brentq
from skfem import MeshHex

from skfem_cubpyr import GaussianBeam, Heat, ScanPath, ThermalHistory

from .common import isolated, table
from .green import beam_rise

KAPPA, CAPACITY, START, MELTING, POWER, RADIUS = 20.0, 4e6, 300.0, 1700.0, 40.0, 50e-6
BOX = 1e-3 * np.array([[-0.4, 1.2], [-0.4, 0.8], [-0.8, 0]])
PATH = ScanPath.hatch((0, 0.8e-3), (0, 0.3e-3), spacing=1e-4, speed=1.0, pause=0.2e-3)
POOL_TIME, POOL = 1.6e-3, 1e-6 * np.array([272, 107, 35.5])  # by Green's function


def exact(x, t):
    """The temperatures at points ``(3, n)`` and times ``(n,)`` before the walls matter."""
    return START + beam_rise(x, t, PATH, POWER, RADIUS, KAPPA, CAPACITY)


def exact_cooling(x):
    """The rate and the gradient of each point's last freezing, or NaN."""
    found = np.full((2, x.shape[1]), np.nan)
    times = np.linspace(0, PATH.times[-1] + 3e-4, 800)
    for i, point in enumerate(x.T[:, :, None]):
        (hot,) = np.nonzero(exact(point, times) > MELTING)
        if len(hot):
            bracket = times[hot[-1] : hot[-1] + 2]
            t = brentq(lambda t, at=point: exact(at, np.array([t]))[0] - MELTING, *bracket)
            steps = 1e-8 * np.eye(4)
            ahead, behind = (exact(point + d[:3], t + d[3]) for d in (steps, -steps))
            slopes = (ahead - behind) / 2e-8
            found[:, i] = -slopes[3], np.linalg.norm(slopes[:3])
    return found


def march(end, accuracy):
    axes = [np.linspace(*ends, round(np.ptp(ends) / 2e-4) + 1) for ends in BOX]
    plate = MeshHex.init_tensor(*axes).with_boundaries({"top": lambda x: x[2] == 0})
    problem = Heat(
        2, KAPPA, CAPACITY, initial=START, neumann={"top": GaussianBeam(PATH, POWER, RADIUS)}
    )
    return problem.march(plate, [0, end], accuracy=accuracy)


def measure(end, accuracy, count):
    """The errors, and the seconds of the run and of watching each set of points."""
    random = np.random.default_rng(0).random((3, count))
    tracks = 1e-3 * np.array([[-0.05, 0.85], [-0.06, 0.36], [-0.04, 0]])
    places = [box[:, :1] + np.diff(box) * random for box in (BOX, tracks)]
    histories = [ThermalHistory(x, [MELTING]) for x in places]
    seconds, pool = np.zeros(3), np.full(3, np.nan)
    clock = time.process_time()
    for slab in march(end, accuracy):
        seconds[0] += time.process_time() - clock
        for i, history in enumerate(histories, 1):
            clock = time.process_time()
            history.add(slab)
            seconds[i] += time.process_time() - clock
        if slab.times[0] < POOL_TIME <= slab.times[-1]:
            pool = slab.pool(POOL_TIME, MELTING)[:3] / POOL - 1
        clock = time.process_time()
    ours = np.array(histories[1].cooling(MELTING)[1:])[:, :1000]
    right = exact_cooling(places[1][:, :1000])
    errors = np.nan_to_num(abs(ours / right - 1), nan=1)[:, np.isfinite(right[0])]
    return pool.tolist(), np.quantile(errors, 0.9, axis=1).tolist(), seconds.tolist()


def main(quick):
    end, accuracy, count = (4e-3, 0.2, 100) if quick else (0.8238, 0.005, 100_000)
    pool, cooling, (run, *watching) = isolated(measure, end, accuracy, count)
    header = "Length", "Width", "Depth", "Cooling rate", "Gradient", "Time"
    row = *(f"{e:+.1%}" for e in pool), *(f"{e:.1%}" for e in cooling), f"{run:.0f} s"
    table("The hatch: errors of the pool, and at nine in ten melted points", header, [row])
    rows = zip(("All over the plate", "In the tracks"), watching, strict=True)
    rows = [(name, f"{seconds:.1f} s", f"{seconds / run:.0%}") for name, seconds in rows]
    table(f"Watching {count:,} points", ("Points", "Time", "Time / run"), rows)
