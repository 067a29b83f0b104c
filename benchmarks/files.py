"""Reading large text meshes, against meshio and against their size, and writing long series."""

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


def strip(count):
    """The points of a strip of area ``count``, and its squares as rows of nodes from 1."""
    points = [(i // 2, i % 2, 0) for i in range(2 * count + 2)]
    return points, [(2 * i + 1, 2 * i + 3, 2 * i + 4, 2 * i + 2) for i in range(count)]


def interleaved(count):
    """``count`` cells: a square, then a square in two triangles, and so on."""
    points, squares = strip(2 * count // 3)
    halves = ([q] if i % 2 else [q[:3], (q[0], *q[2:])] for i, q in enumerate(squares))
    return points, [cell for cells in halves for cell in cells]


def text_of(rows, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def gmsh_22(count):
    points, cells = interleaved(count)
    return (
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{len(points)}\n"
        + text_of((i, *x) for i, x in enumerate(points, 1))
        + f"$EndNodes\n$Elements\n{len(cells)}\n"
        + text_of((i, len(c) - 1, 2, 1 + i // 20, 1, *c) for i, c in enumerate(cells, 1))
        + "$EndElements\n"
    )


def mfem(count):
    points, cells = interleaved(count)
    return (
        f"MFEM mesh v1.0\ndimension 2\nelements {len(cells)}\n"
        + text_of((1 + i // 20, len(c) - 1, *(n - 1 for n in c)) for i, c in enumerate(cells))
        + f"boundary 0\nvertices {len(points)} 3\n{text_of(points)}"
    )


def unv(count):
    points, cells = interleaved(count)
    return (
        "-1\n2411\n"
        + text_of((i, 1, 1, 11, *x) for i, x in enumerate(points, 1))
        + "-1\n-1\n2412\n"
        + text_of(
            (i, 82 + 3 * len(c), 1 + i // 20, 1, 7, len(c), *c) for i, c in enumerate(cells, 1)
        )
        + "-1\n"
    )


def nastran(count):
    points, cells = interleaved(count)
    titles = {3: "CTRIA3", 4: "CQUAD4"}
    grids = (("GRID", i, "", *x) for i, x in enumerate(points, 1))
    cards = ((titles[len(c)], i, 1 + i // 20, *c) for i, c in enumerate(cells, 1))
    return text_of(grids, ",") + text_of(cards, ",")


def abaqus(sets):
    """With the text ``sets`` for every 20 cells, the first of which is a and the last z."""

    def write(count):
        points, cells = strip(count)
        return (
            "*NODE\n"
            + text_of(((i, *x) for i, x in enumerate(points, 1)), ",")
            + "*ELEMENT, TYPE=CPS4\n"
            + text_of(((i, *c) for i, c in enumerate(cells, 1)), ",")
            + "".join(sets.format(a=a, z=a + 19) for a in range(1, count, 20))
        )

    return write


GROWING = {
    "Gmsh 2.2, interleaved": gmsh_22,
    "MFEM, interleaved": mfem,
    "UNV, interleaved": unv,
    "Nastran, interleaved": nastran,
    "Abaqus, element sets": abaqus("*ELSET, ELSET=S{a}, GENERATE\n{a}, {z}\n"),
    "Abaqus, one set that grows": abaqus("*ELSET, ELSET=S, GENERATE\n{a}, {z}\n"),
    "Abaqus, node sets": abaqus("*NSET, NSET=N{a}, GENERATE\n{a}, {z}\n"),
    "Abaqus, surfaces": abaqus("*SURFACE, NAME=W{a}\n{a}, S1\n{z}, S1\n"),
}


def growth(title, count):
    """The seconds that init_extruded takes."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "mesh"
        path.write_text(GROWING[title](count))
        return fastest(lambda: MeshHybrid4D.init_extruded(path, [0, 1], thickness=1), 2)[0]


def growth_rows(count):
    for title in GROWING:
        small, large = (growth(title, n) for n in (count, 10 * count))
        yield title, f"{small:.2f} s", f"{large:.2f} s", f"{large / small:.1f}"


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
    count = 60 if quick else 20_000
    header = ("Format", f"{count:,} cells", f"{10 * count:,} cells", "Ratio")
    table("A name for every 20 cells", header, growth_rows(count))
    header = ("Format", "Frames", "First tenth", "Last tenth")
    table("One call of TimeSeries.add", header, series_rows(20 if quick else 600))
