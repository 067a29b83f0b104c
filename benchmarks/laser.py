"""A laser on a plate, against Crank–Nicolson on a graded grid. The units are mm, s and W."""

import sys

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse import diags, kron
from scipy.sparse.linalg import cg
from scipy.special import erf
from skfem import MeshHex

from skfem_cubpyr import GaussianBeam, Heat, TemperatureDependent

from . import peers
from .common import fastest, isolated, peak_megabytes, table
from .green import beam_rise

KAPPA, CAPACITY, POWER, RADIUS, SPEED, DEPTH, READ = 0.02, 4e-3, 40.0, 0.1, 100.0, 2.0, 0.01

RULES = {"Gauss": 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3), "trapezoid": (0, 1)}  # over a step


def path(t):
    angle = SPEED * np.asarray(t) / 3
    return np.array([3 * np.cos(angle), 3 * np.sin(angle), 0 * angle])


def sensors(t):
    """Behind the spot, outward from its track, and below it, ``(3, 63)``."""
    behind, outward, deep = np.meshgrid(
        [-0.1, 0, 0.05, 0.1, 0.2, 0.4, 0.8], [0, 0.07, 0.15], [0, 0.03, 0.1]
    )
    x = path(t - behind.ravel() / SPEED) * (1 + outward.ravel() / 3)
    x[2] = deep.ravel()
    return x


def exact(x, t, width):
    box = [(-width / 2, width / 2)] * 2 + [(0, DEPTH)]
    return beam_rise(x, t, path, POWER, RADIUS, KAPPA, CAPACITY, box)


def error(readings, width):
    times = READ * np.arange(1, len(readings) + 1)
    right = np.array([exact(sensors(t), t, width) for t in times])
    return float(np.linalg.norm(readings - right) / np.linalg.norm(right))


def plate(width):
    across = np.linspace(-width / 2, width / 2, width + 1)
    space = MeshHex.init_tensor(across, across, [0, 0.6, DEPTH])
    return space.with_boundaries({"top": lambda x: x[2] == 0})


def heat(degree, kappa=KAPPA, **options):
    beam = GaussianBeam(path, POWER, RADIUS)
    return Heat(degree, kappa, CAPACITY, neumann={"top": beam}, **options)


def marched(width=8, reads=8, degree=1, levels=5, tol=None, comm=None, problem=None):
    """The readings, and the heat held over the heat put in, unless a ``problem`` is given."""
    refine = None if tol else lambda mesh: mesh.refined_near(path, 0.7 * RADIUS, levels)
    times = READ * np.arange(reads + 1)
    readings = []
    for slab in (problem or heat(degree, tol=1e-4)).march(
        plate(width), times, refine, tol, comm=comm
    ):
        end = slab.times[-1]
        readings.append(slab.history(sensors(end), end))
    return np.array(readings), None if problem else float(slab.heat(end) / (POWER * end))


def accurate(width=8, reads=8, degree=2, accuracy=0.05, hot=False):
    """As `marched`, with the slabs and the meshes left to the march."""
    kappa = TemperatureDependent([0, 5000], [KAPPA, 2 * KAPPA]) if hot else KAPPA
    times = READ * np.arange(1, reads + 1)
    readings = []
    for slab in heat(degree, kappa).march(plate(width), [0, times[-1]], accuracy=accuracy):
        during = times[(times > slab.times[0]) & (times <= slab.times[-1])]
        readings += [slab.history(sensors(t), t) for t in during]
    return np.array(readings), float(slab.heat(times[-1]) / (POWER * times[-1]))


def _line(x):
    """The mass and the stiffness matrix of linear elements on a line."""
    h = np.diff(x)

    def matrix(inner, outer):
        return diags([outer, np.append(inner, 0) + np.append(0, inner), outer], [-1, 0, 1])

    return matrix(h / 3, h / 6), matrix(1 / h, -1 / h)


def _spot(x, centre):
    """The integral of each hat function against the spot's profile."""
    sigma = RADIUS / 2
    d = x - centre
    twice = d * erf(d / sigma / np.sqrt(2)) / 2 + sigma * np.exp(-((d / sigma) ** 2) / 2) / np.sqrt(
        2 * np.pi
    )
    return np.diff(np.diff(twice) / np.diff(x), prepend=-0.5, append=0.5)


def stepped(width, n, reads=8, rule="Gauss"):
    """With n cells in 8 mm and n steps in 0.08 s. Matrices and loads are products of 1D ones."""
    steps = n // 8  # between two readings
    x = np.linspace(-width / 2, width / 2, n * width // 8 + 1)
    z = np.append(0, np.cumsum(4 / n * 1.35 ** np.arange(40)))
    z = np.append(z[z < 0.85 * DEPTH], DEPTH)
    (Mx, Kx), (Mz, Kz) = _line(x), _line(z)
    dt = READ / steps
    plane = kron(Mx, Mx, "csr")
    M = kron(CAPACITY * Mz, plane, "csr")
    A = M + KAPPA * dt / 2 * (kron(Kz, plane, "csr") + kron(Mz, kron(Kx, Mx) + kron(Mx, Kx), "csr"))
    jacobi = diags(1 / A.diagonal())
    u = np.zeros(A.shape[0])
    readings = []
    for step in range(steps * reads):
        b = M @ u
        for s in RULES[rule]:
            centre = path((step + s) * dt)
            b[: len(x) ** 2] += POWER * dt / 4 * np.kron(_spot(x, centre[1]), _spot(x, centre[0]))
        u = 2 * cg(A, b, u, rtol=1e-5, M=jacobi)[0] - u
        if (step + 1) % steps == 0:
            field = RegularGridInterpolator((z, x, x), u.reshape(len(z), len(x), len(x)))
            readings.append(field(sensors((step + 1) * dt)[::-1].T))
    return np.array(readings), float((M @ u).sum() / (POWER * READ * reads))


def measure(method, arguments, repeats=1):
    """The error, the seconds and the megabytes of one run."""
    seconds, (readings, held) = fastest(lambda: globals()[method](**arguments), repeats)
    memory = peak_megabytes()
    if abs(held - 1) > (1e-2 if method == "stepped" else 1e-3):
        raise AssertionError(f"The plate holds {held:.4%} of the heat that was put in.")
    return error(readings, arguments.get("width", 8)), seconds, memory


def measure_mlhp(arguments):
    peers.load()
    seconds, readings = fastest(lambda: peers.laser(sys.modules[__name__], **arguments), 2)
    memory = peak_megabytes()
    return error(readings, arguments.get("width", 8)), seconds, memory


def _best_stepped(arguments):
    """The more accurate rule for the load, and its run. Which that is depends on the grid."""
    runs = [(rule, isolated(measure, "stepped", arguments | {"rule": rule})) for rule in RULES]
    return min(runs, key=lambda pair: pair[1][0])


def against_mlhp(rounds):
    """Medians of processes that take turns, and each run twice. Our error is no larger."""
    pairs = {
        "": ({"accuracy": 0.15}, {}),
        ", finer": ({"accuracy": 0.04}, {"degree": 3, "steps": 36, "first_depth": 0.5}),
    }
    for name, (our_settings, their_settings) in pairs.items():
        runs = [
            (isolated(measure, "accurate", our_settings, 2), isolated(measure_mlhp, their_settings))
            for _ in range(rounds)
        ]
        ours, theirs = np.median(runs, axis=0)
        yield _row(f"mlhp{name}", theirs, "1.00")
        yield _row(f"Ours{name}", ours, f"{ours[1] / theirs[1]:.2f}")


def _at_error(runs, goal):
    """The seconds that a method takes for an error, on the line through its two nearest runs."""
    (e, s), (f, t) = sorted((run[:2] for run in runs), key=lambda r: abs(np.log(r[0] / goal)))[:2]
    return s * (t / s) ** (np.log(goal / e) / np.log(f / e))


def _row(name, run, *more):
    return name, f"{run[0]:.1%}", f"{run[1]:.1f} s", f"{run[2]:,.0f} MB", *more


def plot(curves):
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(5.5, 3.8), layout="constrained")
    for label, runs in curves.items():
        ax.loglog([run[1] for run in runs], [100 * run[0] for run in runs], "o-", label=label)
    ax.set(xlabel="time / s", ylabel="error at the sensors / %", title="The laser on a plate")
    for axis, ticks in ((ax.xaxis, [1, 3, 10, 30]), (ax.yaxis, [2, 5, 10, 20])):
        axis.set_ticks(ticks, list(map(str, ticks)))
        axis.set_minor_formatter("")
    ax.legend()
    figure.savefig("laser_speed.png")
    print("\nWrote laser_speed.png")


def main(quick):
    header = ("Method", "Error", "Time", "Peak memory")
    common = {"reads": 1} if quick else {}
    accuracies, grids = ((0.5, 0.2), (48, 64)) if quick else ((0.5, 0.2, 0.15), (96, 160, 208))
    ours = [isolated(measure, "accurate", {"accuracy": a, **common}) for a in accuracies]
    best = {n: _best_stepped({"width": 8, "n": n, **common}) for n in grids}
    theirs = [run for _, run in best.values()]
    rows = [_row(f"Crank–Nicolson, {n}² cells, {rule}", run, "") for n, (rule, run) in best.items()]
    for a, run in zip(accuracies, ours, strict=True):
        rows.append(_row(f"Ours, accuracy {a}", run, f"{_at_error(theirs, run[0]) / run[1]:.1f}×"))
    table("The laser", (*header, "Speed-up at equal error"), rows)
    if not peers.installed():
        print(peers.ABSENT)
    elif not quick:
        table("Against mlhp", (*header, "Time / mlhp"), against_mlhp(3))
    if quick:
        return
    plot({"Crank–Nicolson": theirs, "march with accuracy": ours})
    variants = {
        "A path ten times as long": ("accurate", {"reads": 80}),
        "κ(T), which doubles by 5,000": ("accurate", {"hot": True}),
        "`refined_near` with 5 levels, 8 slabs": ("marched", {}),
    }
    rows = []
    for name, (method, arguments) in variants.items():
        usual = isolated(measure, "accurate", {"accuracy": 0.05})  # again, as the machine drifts
        run = isolated(measure, method, arguments)
        ratios = (f"{run[i] / usual[i]:.2f}" for i in (1, 2))
        row = _row(name, run, *ratios)
        rows.append((name, "", *row[2:]) if "hot" in arguments else row)
    table("Against our run with an accuracy of 0.05", (*header, "Time ratio", "Memory ratio"), rows)
