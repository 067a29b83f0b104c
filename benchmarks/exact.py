"""Problems on coarse meshes whose answers are known in closed form, at every place and time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import erf, erfc, erfcx
from scipy.stats import ncx2
from skfem import BilinearForm, LinearForm, MeshHex, MeshTet
from skfem.helpers import dot

from skfem_cubpyr import ElementHybrid4D, Evolution, GaussianBeam, Heat, ScanPath, Wave
from skfem_cubpyr.helpers import dt, grad_x

from . import laser
from .green import beam_rise, images, normal, over_delays


@dataclass
class Case:
    """``exact(x, t)`` is the first field at points ``(3, n)``; ``sensors(t)`` are where it is hard.

    ``exempt`` has the spans after its jumps; by default the first tenth. A field that swings has a
    fixed ``scale``.
    """

    problem: object
    space: object
    times: list
    exact: Callable
    sensors: Callable
    exempt: list | None = None
    scale: float | None = None

    def is_exempt(self, t):
        spans = self.exempt or [(self.times[0], 0.9 * self.times[0] + 0.1 * self.times[1])]
        return any(start <= t < end - 1e-9 * (end - start) for start, end in spans)

    def error(self, slab):
        """The largest at four of its times, as a share of the range; NaN if all are exempt."""
        errors = [np.nan]
        for t in np.linspace(slab.times[0], slab.times[-1], 7)[[1, 3, 4, 6]]:
            if not self.is_exempt(t):
                x = self.sensors(t)
                found, right = slab.history(x, t), self.exact(x, t)
                found = found[0] if isinstance(found, tuple) else found
                start = self.exact(x, self.times[0] + 1e-30)
                errors.append(abs(found - right).max() / (self.scale or np.ptp([right, start])))
        return np.fmax.reduce(errors)


def box(x, y, z, cells=MeshHex):
    """The wall at the last z is "top", and that at the first "base"."""
    space = cells.init_tensor(*(np.array(axis, float) for axis in (x, y, z)))
    return space.with_boundaries({"top": lambda p: p[2] == z[-1], "base": lambda p: p[2] == z[0]})


def scattered(space, centre, spread, count=300):
    """At all scales up to a ``spread`` around a centre, moved onto any walls that they pass."""
    random = np.random.default_rng(0)
    x = np.reshape(centre, (3, -1)) + np.reshape(spread, (-1, 1)) * random.normal(
        size=(3, count)
    ) * random.random(count)
    return np.clip(x, space.p.min(axis=1, keepdims=True), space.p.max(axis=1, keepdims=True))


def weld(degree, space, path, power, radius, kappa, capacity, end):
    """A beam along the tracks of a path, on the top z = 0 of an insulated box."""
    ends, alpha = np.transpose([space.p.min(axis=1), space.p.max(axis=1)]), kappa / capacity

    def exact(x, t):
        return beam_rise(x, t, path, power, radius, kappa, capacity, ends)

    def sensors(t):
        past = min(t, path.times[-1]) * (1 - np.random.default_rng(1).random(300) ** 3)
        spread = np.sqrt(radius**2 / 4 + 2 * alpha * (t - past))
        depth = np.sqrt(2 * alpha * np.maximum(t - past, min(t, radius**2 / alpha) / 4))
        offsets = scattered(MeshHex().scaled([20] * 3).translated([-10] * 3), [0] * 3, 1)
        x = path(past) + offsets * [spread, spread, depth]
        return np.clip(x, ends[:, :1], ends[:, 1:])

    speed = np.linalg.norm(np.diff(path.points[:, :2])) / np.ptp(path.times[:2])
    settling = 1 / max(4 * speed / radius, 10 * alpha / radius**2)
    cuts = np.union1d(path.times, end)
    exempt = list(zip(cuts, cuts[:-1] + np.minimum(settling, np.diff(cuts) / 10), strict=False))
    beam = GaussianBeam(path, power, radius)
    problem = Heat(degree, kappa, capacity, neumann={"top": beam})
    return Case(problem, space, [0, end], exact, sensors, exempt)


def hatch(degree=2, tracks=4, breadth=0.8e-3):
    path = ScanPath.hatch((0, 0.8e-3), (0, 1e-4 * (tracks - 1)), 1e-4, speed=1.0, pause=2e-4)
    ends = (-0.4e-3, 1.2e-3), (-0.4e-3, breadth), (-0.8e-3, 0)
    space = box(*(np.linspace(a, b, round((b - a) / 2e-4) + 1) for a, b in ends))
    return weld(degree, space, path, 40.0, 50e-6, 20.0, 4e6, 200 * path.times[-1])


def weld_on_tetrahedra(degree=2):
    axes = (0.004 * np.arange(*ends) for ends in [(-2, 7), (-3, 4), (-2, 1)])
    path = ScanPath([0, 1.6], [[0, 0.016], [0, 0], [0, 0]])
    return weld(degree, box(*axes, MeshTet), path, 500.0, 3e-3, 30.0, 4.5e6, 320)


def brief_pulse(degree=2):
    """It lasts for 10 ns, and heats a layer that is 500 times as thin as the cells."""
    space = box(*[np.linspace(-2e-4, 2e-4, 5)] * 2, [-2e-4, -1e-4, 0])
    return weld(degree, space, ScanPath([0, 1e-8], np.zeros((3, 2))), 622.6, 5e-5, 20.0, 4e6, 1e-8)


def circle(degree=2):
    space = laser.plate(8)

    def sensors(t):
        past = t - min(t, 0.01) * np.random.default_rng(1).random(300) ** 4
        return scattered(space, laser.path(past), 0.08)

    def exact(x, t):
        return laser.exact(x, t, 8)

    return Case(laser.heat(degree), space, [0, 0.08], exact, sensors, [(0, 2e-4)])


def quench(degree=2):
    """A block of steel in water. Its solution is the product of three of half-spaces."""
    halves, alpha, film = np.array([[0.05], [0.03], [0.02]]), 30 / 4.7e6, 5e3 / 30
    space = box(*(np.linspace(-half, half, round(200 * half) + 1) for half in halves[:, 0]))

    def exact(x, t):
        root = np.sqrt(alpha * t)
        depth = (halves - abs(x)) / (2 * root)
        left = erf(depth) + np.exp(-(depth**2)) * erfcx(depth + film * root)
        return 300 + 823 * left.prod(axis=0)

    def sensors(t):
        spreads = [0.002] * 3, [0.04, 0.002, 0.002], [0.04, 0.03, 0.002], [0.03] * 3
        return np.hstack([scattered(space, halves, spread, 100) for spread in spreads])

    problem = Heat(degree, 30.0, 4.7e6, initial=1123.0, robin={"rest": (5e3, 300.0)})
    return Case(problem, space, [0, 0.5], exact, sensors)


def heated_bar(degree=1):
    space = box([0, 0.1], [0, 0.1], np.linspace(-0.1, 0, 11))

    def exact(x, t):
        width = 2 * np.sqrt(5e-6 * t)
        z = -x[2] / width
        return 300 + 1e6 / 20 * width * (np.exp(-(z**2)) / np.sqrt(np.pi) - z * erfc(z))

    problem = Heat(degree, 20.0, 4e6, initial=300.0, neumann={"top": 1e6})
    return Case(problem, space, [0, 1], exact, lambda t: scattered(space, [0.05, 0.05, 0], 0.006))


def hot_spot(degree=2):
    """A square of 0.2 mm on a chip with cells of 1 mm, which is cooled from below."""
    centre, half, depth, alpha, biot = [0.0033, 0.0061, 0], 1e-4, 5e-4, 130 / 1.63e6, 10 / 130
    space = box(*[np.linspace(0, 0.01, 11)] * 2, [-depth, -depth / 2, 0])
    roots = (
        brentq(lambda m: m * np.sin(m) - biot * np.cos(m), k, k + np.pi / 2)
        for k in np.pi * np.arange(40)
    )
    mu = np.fromiter(roots, float)

    def modes(z, t, shares):
        decays = np.exp(-alpha * t * (mu / depth) ** 2) * shares / (0.5 + np.sin(2 * mu) / (4 * mu))
        return decays @ np.cos(np.outer(mu, z / depth))

    def exact(x, t):
        def kernel(delay):
            width = 2 * np.sqrt(alpha * delay)

            def strip(d):
                return (erf((d + half) / width) - erf((d - half) / width)) / 2

            across = [images(x[i], centre[i], (0, 0.01), width, strip) for i in range(2)]
            early = 2 * np.exp(-((x[2] / width) ** 2)) / (np.sqrt(np.pi) * width)
            return np.prod(across, axis=0) * np.where(
                width < depth / 4, early, modes(x[2], delay, 1) / depth
            )

        if t < 1e-20:
            return np.full(x.shape[1], 310.0)
        rise = over_delays(kernel, 0, t / 400) + over_delays(kernel, t / 400, t)
        return 300 + 10 * modes(x[2], t, np.sin(mu) / mu) + 2.5e7 / 1.63e6 * rise

    def flux(x):
        return 2.5e7 * ((abs(x[0] - centre[0]) < half) & (abs(x[1] - centre[1]) < half))

    def sensors(t):
        return np.hstack([scattered(space, centre, spread, 200) for spread in (2e-4, 5e-3)])

    walls = {"neumann": {"top": flux}, "robin": {"base": (2e4, 300.0)}}
    return Case(Heat(degree, 130.0, 1.63e6, initial=310.0, **walls), space, [0, 1], exact, sensors)


def ring(degree=2):
    """A flux between two circles, given as a plain function, on a quarter of a thick plate."""
    space, alpha = box(*[np.linspace(0, 0.012, 4)] * 2, [-0.012, -0.004, 0]), 5e-6

    def exact(x, t):
        def kernel(delay):
            variance = 2 * alpha * delay
            outer, inner = (
                ncx2.cdf(r**2 / variance, 2, (x[0] ** 2 + x[1] ** 2) / variance)
                for r in (2e-3, 1e-3)
            )
            return (outer - inner) * normal(x[2], 0, (-0.012, 0), variance)

        return 5e6 / 4e6 * over_delays(kernel, 0, t) if t > 1e-20 else 0 * x[0]

    def flux(x):
        return 5e6 * (abs(np.hypot(x[0], x[1]) - 1.5e-3) < 0.5e-3)

    problem = Heat(degree, 20.0, 4e6, neumann={"top": flux})
    return Case(
        problem, space, [0, 0.5], exact, lambda t: scattered(space, [1e-3, 1e-3, 0], 1e-3, 150)
    )


def _on_a_line(form, degree, ends, cells, times, exact, fixed):
    space = box(np.linspace(*ends, cells + 1), [0, 1], [0, 1]).with_defaults()
    x = np.linspace(*ends, 801) * np.eye(3)[:, :1] + [[0], [0.3], [0.6]]

    def given(x):
        return exact(x, x[3])

    walls = dict.fromkeys(["left", "right"] * fixed, given)
    problem = Evolution(ElementHybrid4D(degree), form, initial=given, dirichlet=walls)
    return Case(problem, space, times, exact, lambda t: x)


def fisher(degree=2):
    """Its front is made of what were values of 1e-22 at the start."""

    @LinearForm
    def form(v, w):
        return (dt(w.u) - w.u * (1 - w.u)) * v + dot(grad_x(w.u), grad_x(v))

    def exact(x, t):
        return (1 + np.exp(x[0] / np.sqrt(6) - 5 * t / 6)) ** -2

    return _on_a_line(form, degree, (-20, 100), 120, [0, 30], exact, False)


def burgers(degree=2, viscosity=0.005):
    @LinearForm
    def form(v, w):
        return (dt(w.u) + w.u * grad_x(w.u)[0]) * v + viscosity * dot(grad_x(w.u), grad_x(v))

    def exact(x, t):
        return 1 / (1 + np.exp((x[0] - 0.25 - t / 2) / (2 * viscosity)))

    return _on_a_line(form, degree, (0, 1), 5, [0, 1], exact, True)


def oscillator(degree=2, periods=100):
    form = BilinearForm(lambda a, b, v, q, w: (dt(a) - b) * v + (dt(b) + a) * q)
    problem = Evolution(ElementHybrid4D(degree) * ElementHybrid4D(degree), form, initial=(1.0, 0.0))
    x, times = np.full((3, 1), 0.5), [0, 2 * np.pi * periods]
    return Case(problem, MeshHex(), times, lambda x, t: np.cos(t + 0 * x[0]), lambda t: x, scale=2)


def rotating_pulse(degree=2, kappa=2e-4):
    """It goes round once, and is a fifth as wide as the cells."""
    space = MeshHex.init_tensor(*[np.linspace(-1, 1, 5)] * 2, np.array([0, 0.5])).with_defaults()

    def centre(t):
        return 0.5 * np.array([np.cos(t), np.sin(t), 0.5 + 0 * t])

    def exact(x, t):
        variance = 0.1**2 + 2 * kappa * t
        square = (x[0] - centre(t)[0]) ** 2 + (x[1] - centre(t)[1]) ** 2
        return 0.1**2 / variance * np.exp(-square / (2 * variance))

    problem = Heat(
        degree,
        kappa,
        initial=lambda x: exact(x, x[3]),
        velocity=lambda x: (-x[1], x[0], 0 * x[0]),
        dirichlet=dict.fromkeys(["left", "right", "bottom", "top"], 0.0),
    )
    return Case(problem, space, [0, 2 * np.pi], exact, lambda t: scattered(space, centre(t), 0.2))


def standing_wave(degree=2):
    """Five periods, from two cells along each side."""
    space = MeshHex().refined(1)

    def exact(x, t):
        return np.cos(np.pi * x[:3]).prod(axis=0) * np.cos(np.sqrt(3) * np.pi * t)

    problem, x = Wave(degree, initial=lambda x: exact(x, 0)), scattered(space, [0.5] * 3, 1)
    return Case(problem, space, [0, 10 / np.sqrt(3)], exact, lambda t: x, scale=2)


def travelling_wave(degree=2):
    """A pulse parts, and both halves come back from the ends of a bar."""
    space = box(np.linspace(0, 1, 5), [0, 0.25], [0, 0.25])

    def exact(x, t):
        halves = (normal(x[0] + way, 0.4, (0, 1), 0.04**2) for way in (-t, t))
        return sum(halves) * 0.04 * np.sqrt(np.pi / 2)

    x = np.linspace(0, 1, 401) * np.eye(3)[:, :1]
    return Case(Wave(degree, initial=lambda x: exact(x, 0)), space, [0, 1.2], exact, lambda t: x)


CASES = {
    "The laser": circle,
    "The hatch": hatch,
    "A weld on tetrahedra": weld_on_tetrahedra,
    "A pulse of 10 ns": brief_pulse,
    "A quench": quench,
    "A flux into a bar": heated_bar,
    "A hot spot": hot_spot,
    "A ring-shaped flux": ring,
    "Fisher's front": fisher,
    "Burgers' front": burgers,
    "An oscillator": oscillator,
    "A rotating pulse": rotating_pulse,
    "A standing wave": standing_wave,
    "A travelling wave": travelling_wave,
}
