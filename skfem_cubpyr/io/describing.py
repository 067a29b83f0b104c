"""Tell what a mesh file holds."""

import numpy as np

from .._runtime.types import FilePath
from ..formats.listing import EDGES
from ..formats.opening import reading
from ..geometry import measures
from ..meshing.importing import solid_from
from ..meshing.layer import FACES_NAME, normal_axis
from ..meshing.spatial_mesh import listing_of

_IRREGULAR_PLURALS = {"hexahedron": "hexahedra", "tetra": "tetrahedra", "quad": "quadrilaterals"}


class _Text(str):
    """A string that a prompt shows as it is printed."""

    def __repr__(self) -> str:
        return str(self)


def _table(title: str, sizes: dict[str, float]) -> list[str]:
    width = max((len(repr(name)) for name in sizes), default=0)
    rows = [f"  {name!r:{width}}  {size:.6g}" for name, size in sizes.items()]
    return [f"{title}:", *(rows or ["  none"])]


def describe_mesh(path: FilePath, name: str | None = None) -> str:
    """A mesh file's size and cells, and each of its names with its volume or area, as text.

    ``name`` picks one of the several meshes in a MED file.
    """
    with reading(path):
        listing = listing_of(path, name)
        across = normal_axis(listing)
        flat = across is not None
        thickness = float(np.ptp(listing.points, axis=0).max()) if flat else 1.0
        solid = solid_from(listing, thickness if flat else None, merge=False)
    data = solid.section
    volumes = measures.volumes(data) / thickness
    subdomains = {name: volumes[ix].sum() for name, ix in data.names.cells.items()}
    named = np.unique(np.concatenate(list(data.names.sides.values())))
    sizes = measures.areas(data, named) / thickness
    areas = {wall: sizes[named.searchsorted(ix)].sum() for wall, ix in data.names.sides.items()}
    counts = {kind: t.shape[1] for kind, t in solid.cells.items()}
    if flat:
        triangles = counts.get("tetra", 0) // 3 + counts.get("wedge", 0)
        counts = dict(zip(EDGES, (triangles, counts.get("hexahedron", 0)), strict=True))
        del areas["lateral"]
        if FACES_NAME not in listing.groups:
            del areas[FACES_NAME]
    plurals = {kind: _IRREGULAR_PLURALS.get(kind, f"{kind}s") for kind in counts}
    cells = ", ".join(f"{plurals[kind]}: {count:,}" for kind, count in counts.items() if count)
    box = [
        f"{'xyz'[i]} from {x.min():.6g} to {x.max():.6g}"
        for i, x in enumerate(solid.p)
        if i != across
    ]
    measure, wall_measure = ("area", "length") if flat else ("volume", "area")
    lines = [
        f"{path}: a {3 - flat}D mesh of {solid.p.shape[1] // (1 + flat):,} vertices; {cells}",
        f"{', '.join(box)}; {measure} {volumes.sum():.6g}",
        *_table(f"Subdomains, by {measure}", subdomains),
        *_table(f"Walls, by {wall_measure}", areas),
    ]
    return _Text("\n".join(lines))
