"""Take cells or vertices away from a mesh, or move its vertices."""

from dataclasses import replace

import numpy as np

from ..geometry.validity import checked_vertices, orientations
from ..reference.shape import MAX_FACETS
from ..topology.bends import Bends
from ..topology.cells import index_type, mask_of
from ..topology.mesh_data import DEFAULT_NAMES, Lineage, MeshData, Names, Part, RedMesh
from .curving import Move, faces_of, moved_bends


def _new_numbers(keep: np.ndarray) -> np.ndarray:
    return np.cumsum(keep, dtype=index_type(len(keep))) - 1


def red_subset(red: RedMesh, keep: np.ndarray, used: np.ndarray) -> RedMesh | None:
    """The red mesh of the kept cells, if they fill whole red cells."""
    whole = np.bincount(red.lineage.parent[keep], minlength=len(red.cells)) > 0
    if (whole[red.lineage.parent] != keep).any():
        return None
    vertex = _new_numbers(used)
    return RedMesh(
        red.cells.only(whole).renamed(vertex),
        vertex[red.midpoints[:, used[red.midpoints].all(axis=0)]],
        int(used[: red.npermanent].sum()),
        Lineage(_new_numbers(whole)[red.lineage.parent[keep]], red.lineage.facets[keep]),
    )


def names_on(names: Names, keep: np.ndarray) -> Names:
    """The names on the cells of a mask, numbered among those."""
    number = _new_numbers(keep).astype(np.int64)
    sides = {}
    for name, named in names.sides.items():
        cell, local = np.divmod(named[keep[named // MAX_FACETS]], MAX_FACETS)
        sides[name] = MAX_FACETS * number[cell] + local
    return Names(sides, {name: number[ix[keep[ix]]] for name, ix in names.cells.items()})


def subset(data: MeshData, keep: np.ndarray) -> tuple[MeshData, np.ndarray]:
    """The cells of a mask with the names on them, and the old numbers of their vertices."""
    cells = data.cells.only(keep)
    used = cells.used(data.nvertices)
    names = names_on(data.names, keep)
    red = data.red and red_subset(data.red, keep, used)
    p = data.p.compress(used, axis=1)
    part = replace(
        data,
        p=p,
        cells=cells.renamed(_new_numbers(used)),
        names=names,
        red=red,
        coarse=None,
        part=None,
        bends=data.bends and data.bends.renamed(np.where(used, _new_numbers(used), -1)),
    )
    return part, np.flatnonzero(used)


def restricted(data: MeshData, keep: np.ndarray) -> tuple[MeshData, np.ndarray]:
    """`subset` as a domain of its own: facets laid bare join the default boundaries."""
    if not keep.any():
        raise ValueError("No cell would remain; a mesh needs at least one.")
    sides = {}
    for name, named in data.names.sides.items():
        other = data.facets.opposite(named)
        sides[name] = np.unique(np.where(keep[named // MAX_FACETS] | (other < 0), named, other))
    inner = data.facets.sides[:, data.facets.sides[1] >= 0].astype(np.int64)
    kept = keep[inner // MAX_FACETS]
    for name, bare in data.classify(inner[kept & ~kept[::-1]]).items():
        if name in sides:
            sides[name] = np.union1d(sides[name], bare)
    return subset(replace(data, names=Names(sides, data.names.cells)), keep)


def merged(data: MeshData) -> MeshData:
    """With vertices at exactly the same place made one."""
    p, number = np.unique(data.p, axis=1, return_inverse=True)
    if p.shape == data.p.shape:
        return data
    cells = data.cells.renamed(number.ravel().astype(index_type(p.shape[1])))
    joined = MeshData(
        np.ascontiguousarray(p),
        cells,
        Names(dict(data.names.sides), data.names.cells),
        periodic=data.periodic,
        bends=data.bends and data.bends.renamed(number.ravel()),
    )
    for name, named in data.names.sides.items():
        other = joined.facets.opposite(named)
        twice = np.isin(other, named) & (other < named)
        joined.names.sides[name] = named[other < 0 if name in DEFAULT_NAMES else ~twice]
    return joined


def moved(data: MeshData, p: np.ndarray, method: str, bends: Bends | None = None) -> MeshData:
    """The same cells on new coordinates, which must neither flatten nor fold them.

    Without new ``bends``, middle nodes keep their shifts from the vertices.
    """
    new = replace(data, p=p, bends=bends or data.bends)
    context = f"{method} spoils the mesh. "
    flipped = orientations(new, context) != orientations(data)
    if flipped.any() and not flipped.all():
        cell = int((flipped if flipped.mean() < 0.5 else ~flipped).argmax())
        raise ValueError(f"{context}Cell {cell} is tangled: turned inside out. Move vertices less.")
    return new


def mapped(data: MeshData, move: Move, method: str, degree: int) -> MeshData:
    """With the vertices moved, and the middle nodes too if the mesh or the move has degree 2."""
    p = checked_vertices(move(data.p.copy()))
    if degree == 1 and data.bends is None:
        return moved(data, p, method)
    faces = faces_of(data.cells) if data.red is None else faces_of(data.cells, data.red.cells)
    try:
        bends = moved_bends(data.p, data.bends, faces, move, p)
    except ValueError as error:
        if degree > 1:
            raise
        raise ValueError(
            f"{method} cannot move the middle nodes of the curved cells. Give it a function that "
            f"takes any points, or read the mesh with curved=False. At those nodes: {error}"
        ) from error
    return moved(data, p, method, bends)


def smoothed(data: MeshData, edges: np.ndarray, fixed: np.ndarray) -> MeshData:
    """With each vertex but the ``fixed`` ones at the mean of its neighbours."""
    ends = edges.ravel()
    others = edges[::-1].ravel()
    count = np.bincount(ends, minlength=data.nvertices)
    sums = np.array([np.bincount(ends, x[others], data.nvertices) for x in data.p])
    stays = mask_of(fixed, data.nvertices) | (count == 0)
    return moved(data, np.where(stays, data.p, sums / np.maximum(count, 1)), "smoothed")


def made_periodic(data: MeshData, axes: tuple[int, ...]) -> MeshData:
    """With opposite sides joined, on the coarser meshes too. Those sides leave "lateral"."""
    coarse = data.coarse and made_periodic(data.coarse, axes)
    new = replace(data, periodic=axes, coarse=coarse)
    joined = new.facets.outer[new.joined]
    sides = {
        k: np.setdiff1d(v, joined) if k == "lateral" else v for k, v in data.names.sides.items()
    }
    return renamed(new, Names(sides, data.names.cells), None)


def opened(data: MeshData) -> MeshData:
    """The mesh with no sides joined."""
    return replace(data, periodic=(), coarse=None) if data.periodic else data


def renamed(data: MeshData, names: Names, part: Part | None) -> MeshData:
    """The same cells with other names and ties to other ranks, keeping what they have computed."""
    new = replace(data)
    vars(new).update(vars(data), names=names, part=part, stores={})
    return new
