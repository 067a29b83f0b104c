"""Meshes and materials of the engineering cases, in SI units."""

import numpy as np
import pytest
from skfem import MeshHex, MeshTet

from skfem_cubpyr import MeshHybrid4D

STEEL = {"diffusivity": 45.0, "capacity": 3.6e6}
each_space = pytest.mark.parametrize("kind", ["hexahedra", "tetrahedra"])
each_mesh = pytest.mark.parametrize("kind", ["hexahedra", "tetrahedra", "refined"])


def block(kind, *axes):
    """A box whose walls are named x0, x1, y0, y1, z0 and z1."""
    axes = [np.asarray(axis, dtype=float) for axis in axes]
    space = (MeshTet if kind == "tetrahedra" else MeshHex).init_tensor(*axes)
    walls = {
        f"{'xyz'[i]}{end}": lambda x, i=i, at=axis[-end]: abs(x[i] - at) < 1e-9 * np.ptp(axes[i])
        for i, axis in enumerate(axes)
        for end in (0, 1)
    }
    return space.with_boundaries(walls)


def bar(kind, length, cells):
    """One cell thick; its cross-section is (length / cells)²."""
    across = [0, length / cells]
    return block(kind, np.linspace(0, length, cells + 1), across, across)


def extruded(kind, space, times):
    """If ``kind`` is "refined", with every seventh cell refined."""
    mesh = MeshHybrid4D.init_extruded(space, times)
    return mesh.refined(np.arange(0, mesh.nelements, 7)) if kind == "refined" else mesh


def on_axis(x):
    """Sensors on a bar's edge."""
    x = np.atleast_1d(x)
    return np.array([x, 0 * x, 0 * x])
