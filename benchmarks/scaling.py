"""Time and memory per cell as the mesh grows."""

from skfem import Basis

from skfem_cubpyr import ElementHybrid4D

from .assembly import constant
from .common import half, isolated, peak_megabytes, table, timed


def measure(levels):
    idle = peak_megabytes()
    refining, mesh = timed(lambda: half(levels))
    assembling, matrix = timed(lambda: constant.assemble(Basis(mesh, ElementHybrid4D(1))))
    if abs(matrix.sum(axis=1)).max() > 1e-10 * abs(matrix.diagonal()).max():
        raise AssertionError("The heat form must vanish on constants.")
    return mesh.nelements, refining, assembling, peak_megabytes(), idle


def rows(quick):
    for levels in (0, 1) if quick else (3, 4):
        runs = [isolated(measure, levels) for _ in range(1 if quick else 2)]
        cells, refining, assembling, peak, idle = min(runs, key=lambda run: run[2])
        per_cell = (
            f"{(refining + assembling) / cells * 1e6:.2f} µs",
            f"{(peak - idle) / cells * 1e6:.0f} B",
        )
        yield (
            f"half({levels})",
            f"{cells:,}",
            f"{refining:.2f} s",
            f"{assembling:.2f} s",
            f"{peak:,.0f} MB",
            *per_cell,
        )


def main(quick):
    header = ("Mesh", "Cells", "refined", "Assembly", "Peak memory", "Time a cell", "Memory a cell")
    table("From the grid to the degree-1 matrix, on one thread", header, rows(quick))
