"""A beam over a layer of powder on a plate, and its solution by explicit finite volumes.

Half of the plate is solved. z is the depth, and the dense metal has κ = c = 1.
"""

import numpy as np

SIZE, LAYER = (8.0, 3.0, 3.0), 1.0
LOOSE, SOLIDUS, LIQUIDUS = 0.05, 0.9, 1.1
POWER, RADIUS, DEPTH, SPEED = 18.0, 1.0, 0.5, 5.0
START, OFF, END = 1.5, 1.0, 2.0


def _potential(u, least):
    """∫ κ du up to a constant, where κ is that of melting powder, or else some least value."""
    slope = (1 - LOOSE) / (LIQUIDUS - SOLIDUS)
    begins = SOLIDUS + (least - LOOSE) / slope
    melting = np.clip(u, begins, LIQUIDUS) - begins
    return least * u + slope * melting**2 / 2 + (1 - least) * np.maximum(u - LIQUIDUS, 0)


def finite_volumes(h, times):
    """The axes of the cells' centres, their largest liquid fractions, and their temperatures."""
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
        if np.isclose(t + dt / 2, times).any():
            found.append(u)
    return axes, dense, np.array(found)
