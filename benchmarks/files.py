"""Reading large text meshes, against meshio, and writing long series."""

import tempfile
import time
from pathlib import Path

import meshio
import numpy as np
import skfem

from skfem_cubpyr import Heat, MeshHybrid4D, TimeSeries
from skfem_cubpyr.meshing.spatial_mesh import listing_of

from .common import fastest, isolated, table

FORMATS = {
    "Gmsh 4.1": ("a41.msh", {"file_format": "gmsh", "binary": False}),
    "Gmsh 2.2": ("a22.msh", {"file_format": "gmsh22", "binary": False}),
    "Abaqus": ("a.inp", {}),
}


def write(folder, n):
    mesh = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, n + 1)] * 3)
    for name, options in FORMATS.values():
        tags = [np.ones(mesh.nelements, int)]
        data = {"gmsh:physical": tags, "gmsh:geometrical": tags} if "22" in name else {}
        cells = [("tetra", mesh.t.T)]
        meshio.Mesh(mesh.p.T, cells, cell_data=data).write(Path(folder) / name, **options)


def measure(path):
    """The seconds of meshio, of our reader, and of all of init_extruded; and the cells."""
    theirs, mesh = fastest(lambda: meshio.read(path, "gmsh" if "msh" in path else None), 2)
    ours, listing = fastest(lambda: listing_of(path, None), 2)
    if not np.array_equal(np.vstack([b.nodes for b in listing.blocks]), mesh.cells[0].data):
        raise AssertionError("The two readers disagree.")
    whole = fastest(lambda: MeshHybrid4D.init_extruded(path, [0, 1]), 2)[0]
    return theirs, ours, whole, listing.ncells


def rows(sizes):
    for n in sizes:
        with tempfile.TemporaryDirectory() as folder:
            isolated(write, folder, n)
            for title, (name, _) in FORMATS.items():
                theirs, ours, whole, cells = isolated(measure, str(Path(folder) / name))
                ratios = (f"{seconds / theirs:.2f}" for seconds in (ours, whole))
                yield (
                    title,
                    f"{cells:,}",
                    f"{theirs:.2f} s",
                    *ratios,
                    f"{whole / cells * 1e6:.1f} µs",
                )


def series_rows(count):
    solution = Heat().solve(MeshHybrid4D())
    for suffix in (".pvd", ".xdmf"):
        with tempfile.TemporaryDirectory() as folder:
            series = TimeSeries(Path(folder) / f"u{suffix}")
            clock = [time.perf_counter()]
            for t in np.linspace(0, 1, count):
                series.add(solution, t)
                clock.append(time.perf_counter())
        tenths = np.array_split(np.diff(clock), 10)
        yield suffix, count, *(f"{np.median(tenths[i]) * 1e3:.1f} ms" for i in (0, -1))


def main(quick):
    header = ("Format", "Tetrahedra", "meshio", "Reading / meshio", "All / meshio", "All, a cell")
    table("Text files", header, rows((3,) if quick else (28, 56)))
    header = ("Format", "Frames", "First tenth", "Last tenth")
    table("One call of TimeSeries.add", header, series_rows(20 if quick else 600))
