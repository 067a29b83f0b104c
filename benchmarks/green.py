"""Green's function of the heat equation in an insulated box, and the field of a beam by it."""

import numpy as np

NODES, WEIGHTS = np.polynomial.legendre.leggauss(100)


def over_delays(kernel, least, most):
    """∫ kernel(τ) dτ, by the fourth root of the delay τ.

    In that a flux has no pole, and the nodes are close enough for points just below its wall.
    """
    low, high = np.power(least, 0.25), np.power(most, 0.25)
    roots = low + (high - low) * (NODES[:, None] + 1) / 2 + 1e-30
    return 2 * (high - low) * (WEIGHTS @ (roots**3 * kernel(roots**4)))


def images(x, centre, ends, reach, shape):
    """The sum of ``shape(x − y)`` over the images y of a centre in two insulated ends, if any."""
    if ends is None:
        return shape(x - centre)
    length = ends[1] - ends[0]
    count = int(3 * np.max(reach) / length) + 1
    shifts = 2 * length * np.arange(-count, count + 1)
    return sum(shape(x - y - shift) for y in (centre, 2 * ends[0] - centre) for shift in shifts)


def normal(x, centre, ends, variance):
    gauss = images(x, centre, ends, np.sqrt(variance), lambda d: np.exp(-(d**2) / (2 * variance)))
    return gauss / np.sqrt(2 * np.pi * variance)


def beam_rise(x, t, path, power, radius, kappa, capacity, box=None):
    """The rise under a Gaussian beam at points ``(3, n)``, at one time or at one for each.

    It shines on a wall across z: of a ``box``, ``(3, 2)``, or else of a half-space. A `ScanPath` is
    lit from each even one of its times to the next, and any other path from t = 0 on.
    """
    spans = np.reshape(getattr(path, "times", [0, np.inf]), (-1, 2))
    ends = [None] * 3 if box is None else box

    def kernel(delay):
        variances = 2 * kappa / capacity * delay + radius**2 / 4 * np.reshape([1, 1, 0], (3, 1, 1))
        return np.prod(list(map(normal, x, path(t - delay), ends, variances)), axis=0)

    rise = np.zeros(np.broadcast(x[0], t).shape)
    for on, off in spans[spans[:, 0] < np.max(t)]:
        rise += over_delays(kernel, np.maximum(t - off, 0), np.maximum(t - on, 0))
    return power / capacity * rise * (2 if box is None else 1)
