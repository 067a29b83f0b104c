"""The error that `march(accuracy=)` leaves, over the one that it was asked for."""

import tempfile
import time
from collections import deque
from itertools import chain
from pathlib import Path

import numpy as np
from skfem import MeshHex, MeshTet

from skfem_cubpyr import GaussianBeam, Heat, MeshHybrid4D, Pulses, ScanPath

from . import heat_sink, laser
from .common import isolated, peak_megabytes, table

EARLY = 2  # the last readings of a weld, which are taken just after its beam has switched


class Weld:
    """A flux on the top of an insulated box, whose rise is known by Green's function."""

    def __init__(self, box, width, path, power, radius, kappa, capacity, cells=MeshHex):
        self.box, self.path, self.power, self.radius = np.array(box), path, power, radius
        self.kappa, self.capacity = kappa, capacity
        axes = [np.linspace(*ends, round(np.ptp(ends) / width) + 1) for ends in self.box]
        self.space = cells.init_tensor(*axes).with_boundaries({"top": lambda x: x[2] == 0})

    def problem(self, degree):
        beam = GaussianBeam(self.path, self.power, self.radius)
        return Heat(degree, self.kappa, self.capacity, neumann={"top": beam})

    def sensors(self, t):
        """Scattered over the wake, most of them near the beam and on the top."""
        random = np.random.default_rng(0)
        past = min(t, self.path.times[-1]) * (1 - random.random(300) ** 3)
        spread = np.sqrt(self.radius**2 / 4 + 2 * self.kappa / self.capacity * (t - past))
        x = self.path(past) + spread * random.normal(size=(3, 300)) * random.random(300)
        x[2] = -abs(x[2]) * (random.random(300) < 0.6)
        return np.clip(x, self.box[:, :1], self.box[:, 1:])

    def exact(self, x, t):
        """By images, integrated over the root of the delay."""
        nodes, weights = np.polynomial.legendre.leggauss(200)
        rise = 0.0
        for on, off in self.path.times.reshape(-1, 2)[self.path.times[::2] < t]:
            low, high = np.sqrt(np.clip([t - off, t - on], 0, None))
            root = low + (high - low) * (nodes[:, None] + 1) / 2
            kernel = 2 * root
            for i, centre in enumerate(self.path(t - root**2)):
                variance = 2 * self.kappa / self.capacity * root**2 + (i < 2) * self.radius**2 / 4
                start, length = self.box[i, 0], np.ptp(self.box[i])
                count = int(3 * np.sqrt(variance.max()) / length) + 1
                shifts = 2 * length * np.arange(-count, count + 1)
                gaps = (x[i] - y - shift for y in (centre, 2 * start - centre) for shift in shifts)
                images = sum(np.exp(-(gap**2) / (2 * variance)) for gap in gaps)
                kernel = kernel * images / np.sqrt(2 * np.pi * variance)
            rise += (high - low) / 2 * (weights @ kernel)
        return self.power / self.capacity * rise


def hatch(tracks=4, breadth=0.8e-3):
    path = ScanPath.hatch((0, 0.8e-3), (0, 1e-4 * (tracks - 1)), 1e-4, speed=1.0, pause=2e-4)
    box = [[-0.4e-3, 1.2e-3], [-0.4e-3, breadth], [-0.8e-3, 0]]
    return Weld(box, 2e-4, path, 40.0, 50e-6, 20.0, 4e6)


def weld_on_tetrahedra():
    path = ScanPath([0, 1.6], [[0, 0.016], [0, 0], [0, 0]])
    box = [[-0.008, 0.024], [-0.012, 0.012], [-0.008, 0]]
    return Weld(box, 0.004, path, 500.0, 3e-3, 30.0, 4.5e6, MeshTet)


WELDS = {"The hatch": hatch, "A weld on tetrahedra": weld_on_tetrahedra}


def stack():
    """A quarter of a chip on its five layers, under a pulse of 1 ms in every 10."""
    tops = 1e-6 * np.array([200, 250, 550, 650, 3650])
    z = np.union1d(tops, 1e-6 * np.array([0, 20, 60, 120, 400, 560, 590, 1500]))
    across = 1e-3 * np.array([0, 1.5, 2.5, 3.5, 6, 10])
    space = MeshHex.init_tensor(across, across, z).with_boundaries(
        {
            "chip": lambda x: (x[2] == 0) & (x[:2] < 2.5e-3).all(axis=0),
            "back": lambda x: x[2] == tops[-1],
        }
    )
    layers = {str(i): lambda x, i=i: np.searchsorted(tops, x[2]) == i for i in range(5)}
    material = {
        "diffusivity": dict(zip(layers, [150.0, 50.0, 400.0, 0.3, 200.0], strict=True)),
        "capacity": dict(zip(layers, [1.65e6, 1.7e6, 3.45e6, 2e6, 2.4e6], strict=True)),
    }
    walls = {"neumann": {"chip": Pulses(0.01, 0.001, 8e6)}, "robin": {"back": (1e3, 0.0)}}
    return Heat(**material, **walls), space.with_subdomains(layers)


def watched(slabs, times, sensors):
    """The readings at some times, the lowest value at any node, and the march's processor time."""
    readings, lowest, seconds = {}, np.inf, 0.0
    clock = time.process_time()
    for slab in slabs:
        seconds += time.process_time() - clock
        during = times[(times > slab.times[0]) & (times <= slab.times[-1])]
        readings |= {t: slab.history(sensors(t), t) for t in during}
        lowest = min(lowest, slab.u.min())
        clock = time.process_time()
    return np.array([readings[t] for t in times]), lowest, seconds


def _against_steps(problem, space, times, fine, accuracy):
    """Away from beams the mesh is the user's, so the reference is that mesh with short steps."""
    mesh = MeshHybrid4D.init_extruded(space, fine)
    x = space.p[:, :: space.nvertices // 400 + 1]
    slabs = problem.march(space, fine[[0, -1]], accuracy=accuracy)
    readings, lowest, seconds = watched(slabs, times, lambda t: x)
    right = problem.solve(mesh).history(x, times)
    return readings - problem.initial, right - problem.initial, lowest - problem.initial, seconds


def _run(case, degree, accuracy):
    """The rises that it finds, the right ones, the lowest rise at any node, and the seconds."""
    if case == "The laser":
        times = np.linspace(0, 8 * laser.READ, 18)[1:]
        slabs = laser.heat(degree).march(laser.plate(8), [0, times[-1]], accuracy=accuracy)
        readings, lowest, seconds = watched(slabs, times, laser.sensors)
        right = np.array([laser.exact(laser.sensors(t), t, 8) for t in times])
        return readings, right, lowest, seconds
    if case == "The stack":
        steps = np.geomspace(1e-4, 1, 200)
        fine = np.append(0, np.arange(10)[:, None] / 100 + np.append(steps, 1 + 9 * steps) / 1000)
        return _against_steps(*stack(), np.linspace(0, fine[-1], 98)[1:], fine, accuracy)
    if case == "The heat sink":
        with tempfile.TemporaryDirectory() as folder:
            heat_sink.write_mesh(path := str(Path(folder) / "sink.msh"), 4)
            fine = np.append(0, np.geomspace(1e-2, 120, 300))
            times = np.linspace(0, fine[-1], 98)[1:]
            return _against_steps(
                heat_sink.problem(False), MeshTet.load(path), times, fine, accuracy
            )
    weld = WELDS[case]()
    end = weld.path.times[-1]
    times = np.append(np.linspace(0, end, 18)[1:], np.geomspace(1.1 * end, 200 * end, 12))
    # Only the last readings are taken before the beam could have gone an eighth of its diameter.
    delay = 2 * weld.radius * weld.path.times[1] / np.ptp(weld.path.points[0])
    since = times[:, None] - weld.path.times
    times = times[~((since > 0) & (since < delay / 8)).any(axis=1)]
    times = np.append(times, weld.path.times[-2:] + delay / np.c_[[1, 2, 4, 8, 32]])
    slabs = weld.problem(degree).march(weld.space, [0, times.max()], accuracy=accuracy)
    readings, lowest, seconds = watched(slabs, times, weld.sensors)
    return readings, np.array([weld.exact(weld.sensors(t), t) for t in times]), lowest, seconds


def measure(case, degree, accuracy):
    """The worst error over the rise at its time, also just after switches; and the deepest dip."""
    readings, right, lowest, seconds = _run(case, degree, accuracy)
    errors = abs(readings - right).max(axis=1) / right.max(axis=1)
    settled = errors[:-EARLY] if case in WELDS else errors
    return (
        float(settled.max()),
        float(errors.max()),
        float(max(-lowest, 0) / right.max()),
        seconds,
        peak_megabytes(),
    )


def _tracks(count, accuracy):
    weld = hatch(count, breadth=10.4e-3)
    return weld.problem(1).march(weld.space, weld.path.times[[0, -1]], accuracy=accuracy)


def memory_of_tracks(count, accuracy):
    deque(_tracks(count, accuracy), maxlen=0)
    return peak_megabytes()


def time_of_tracks(accuracy):
    """Of one hatch of 10 tracks, and one of 100.

    The long one takes turns with ten short ones, so that slow spells of the machine weigh on both.
    """
    deque(_tracks(1, accuracy), maxlen=0)  # starts numba
    short = chain.from_iterable(_tracks(10, accuracy) for _ in range(10))
    marches, seconds, going = (short, _tracks(100, accuracy)), [0.0, 0.0], [0, 1]
    while going:
        for k in list(going):
            start = time.process_time()
            if next(marches[k], None) is None:
                going.remove(k)
            seconds[k] += time.process_time() - start
    return seconds[0] / 10, seconds[1]


def _rows(quick):
    for case in ("The laser", *WELDS, "The stack", "The heat sink"):
        has_beam = case not in ("The stack", "The heat sink")
        for degree, accuracy in [(1, 0.2)] if quick else [(1, 0.05), (2, 0.01), (2, 0.002)]:
            degree = degree if has_beam else 1
            error, early, dip, seconds, memory = isolated(measure, case, degree, accuracy)
            if not error < 4 * accuracy:
                raise AssertionError(f"{case} is off by {error:.2%} at an accuracy of {accuracy}.")
            figures = (
                f"{error / accuracy:.2f}",
                f"{early / accuracy:.1f}",
                f"{dip:.2%}",
                f"{seconds:.1f} s",
                f"{memory:,.0f} MB",
            )
            yield case, degree, accuracy, *figures


def main(quick):
    header = (
        "Degree",
        "Accuracy",
        "Error / accuracy",
        "Just after switches too",
        "Dip below the start",
        "Time",
        "Peak memory",
    )
    table("The error of a march to an accuracy", ("Case", *header), _rows(quick))
    if not quick:
        seconds = isolated(time_of_tracks, 0.05)
        memories = [isolated(memory_of_tracks, count, 0.05) for count in (10, 100)]
        rows = (
            (count, f"{s:.0f} s", f"{s / seconds[0]:.1f}", f"{memory:,.0f} MB")
            for count, s, memory in zip((10, 100), seconds, memories, strict=True)
        )
        table("Long hatches", ("Tracks", "Time", "Time / ten tracks", "Peak memory"), rows)
