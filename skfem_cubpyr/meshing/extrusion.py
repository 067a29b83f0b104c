"""Sweep a 3D mesh through time.

A hexahedron gives a tesseract. In a mesh of tetrahedra alone, each gives four pentatopes. In a
mixed mesh the square that an edge sweeps must stay whole, as it does in a tesseract, so every
prism that is not of the family is coned from its centre.
"""

import warnings
from collections import defaultdict
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._settings import check_cells
from ..geometry.validity import checked_vertices, orientations
from ..reference.shape import MAX_FACETS, PENTATOPE, TESSERACT, Face, Shape, facets
from ..topology.cells import find_columns, index_type, mean_of, number_columns, sorted_rows
from ..topology.mesh_data import DEFAULT_NAMES, MeshData, Names
from .children import Children
from .spatial_mesh import SpaceMesh, face_keys

_TRIANGLE = Shape(1, 1)
_SQUARE = Shape(2, 0)
_SHAPES = {"hexahedron": Shape(3, 0), "pyramid": Shape(2, 1), "tetra": Shape(1, 2)}
_FACES = {kind: facets(shape) for kind, shape in _SHAPES.items()} | {
    "wedge": (
        *(Face(_TRIANGLE, (i, i + 1, i + 2)) for i in (0, 3)),
        *(Face(_SQUARE, (i, j, i + 3, j + 3)) for i, j in combinations(range(3), 2)),
    )
}
_BOTTOM, _TOP = 6, 7  # a prism's facets at its two times; the others are its 3D cell's faces


class _Template(NamedTuple):
    """How one prism is cut. Nodes: the bottom vertices, the top vertices, then centres."""

    children: dict[Shape, np.ndarray]
    centres: list[tuple[int, ...]]  # the nodes whose mean each centre is
    masks: np.ndarray


@cache
def _template(kind: str, mixed: bool) -> _Template:
    faces = _FACES[kind]
    n = 1 + max(max(face.verts) for face in faces)
    on = [sum(1 << f for f, face in enumerate(faces) if v in face.verts) for v in range(n)]
    masks = [mask | 1 << end for end in (_BOTTOM, _TOP) for mask in on]
    centres: list[tuple[int, ...]] = []

    def raised(face: Face, by: int) -> Face:
        return Face(face.shape, tuple(v + by for v in face.verts))

    def swept(verts: tuple[int, ...]) -> Face:
        return Face(Shape(len(verts).bit_length(), 0), (*verts, *(v + n for v in verts)))

    def cone(boundary: list[Face]) -> list[Face]:
        centres.append(tuple(sorted({v for face in boundary for v in face.verts if v < 2 * n})))
        masks.append(int(np.bitwise_and.reduce([masks[v] for v in centres[-1]])))
        return [Face(face.shape.coned(), (*face.verts, len(masks) - 1)) for face in boundary]

    if kind == "hexahedron":
        cells = [Face(TESSERACT, tuple(range(16)))]
    elif not mixed:
        cells = [Face(PENTATOPE, (*range(i + 1), *range(n + i, 2 * n))) for i in range(n)]
    else:
        hull = []
        for by in (0, n):
            if kind in _SHAPES:
                hull.append(raised(Face(_SHAPES[kind], tuple(range(n))), by))
            else:
                hull += cone([raised(face, by) for face in faces])
        for face in faces:
            if face.shape == _SQUARE:
                hull.append(swept(face.verts))
            else:
                hull += cone([face, raised(face, n), *map(swept, combinations(face.verts, 2))])
        cells = cone(hull)
    children = {
        s: np.array([c.verts for c in cells if c.shape == s]) for s in {c.shape for c in cells}
    }
    return _Template(children, centres, np.array(masks))


def _space_names(space: SpaceMesh, cells: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The lateral boundary and the named surfaces, as ``8 * cell + face``."""
    key_parts = []
    side_parts = []
    start = 0
    for kind, t in cells.items():
        for f, face in enumerate(_FACES[kind]):
            key_parts.append(face_keys(t[list(face.verts)]))
            side_parts.append(MAX_FACETS * (start + np.arange(t.shape[1])) + f)
        start += t.shape[1]
    keys = np.hstack(key_parts)
    sides = np.concatenate(side_parts)
    numbers = number_columns(sorted_rows(keys))[0]
    outer = np.bincount(numbers)[numbers] == 1
    squares = keys[:, outer & (keys[3] > 0)]
    triangles = keys[:3, outer & (keys[3] == 0)]
    if any(
        (find_columns(triangles, squares[list(c)]) >= 0).any() for c in combinations(range(4), 3)
    ):
        raise ValueError(
            "The 3D mesh does not conform: a square face meets triangles. Put pyramids between "
            "hexahedra and tetrahedra."
        )
    named = {"lateral": np.sort(sides[outer])}
    backwards = np.argsort(-sides)  # so that an inner surface is seen from its first cell
    for name, faces in space.surfaces.items():
        found = find_columns(keys[:, backwards], faces)
        if (found < 0).any():
            message = f"{(found < 0).sum()} faces of {name!r} lie on no 3D cell and are left out."
            warnings.warn(message, stacklevel=4)
        if name in DEFAULT_NAMES:
            warnings.warn(
                f"The name {name!r} is taken, so that surface is 'space:{name}'.", stacklevel=4
            )
            name = f"space:{name}"
        named[name] = np.unique(sides[backwards[found[found >= 0]]])
    return named


def extruded(space: SpaceMesh, times: np.ndarray) -> MeshData:
    """Vertex v at time j is vertex ``j * nvertices + v``; centres follow."""
    mixed = list(space.cells) != ["tetra"]
    nslabs = len(times) - 1
    nv = space.p.shape[1]
    cells = space.cells if mixed else {"tetra": np.sort(space.cells["tetra"], axis=0)}
    templates = {kind: _template(kind, mixed) for kind in cells}
    each = {kind: sum(map(len, template.children.values())) for kind, template in templates.items()}
    total = nslabs * sum(each[kind] * t.shape[1] for kind, t in cells.items())
    check_cells(total, "init_extruded")
    p = checked_vertices([*np.tile(space.p, len(times)), times.repeat(nv)])
    nspace = sum(t.shape[1] for t in cells.values())
    slabs = np.arange(nslabs)[:, None]
    nodes = {}
    centres = defaultdict(list)
    for kind, t in cells.items():
        bottom = (t[:, None] + nv * slabs).reshape(len(t), -1).astype(index_type(16 * total))
        nodes[kind] = np.pad(
            np.vstack([bottom, bottom + nv]), [(0, len(templates[kind].centres)), (0, 0)]
        )
        for row, verts in enumerate(templates[kind].centres, 2 * len(t)):
            centres[len(verts)].append((nodes[kind][row], nodes[kind][list(verts)]))
    for uses in centres.values():
        corners = np.hstack([use[1] for use in uses])
        _, first, numbers = np.unique(number_columns(sorted_rows(corners))[0], True, True)
        for target, _ in uses:
            target[:] = p.shape[1] + numbers[: len(target)]
            numbers = numbers[len(target) :]
        p = np.hstack([p, mean_of(p, corners[:, first])])
    children = Children(nspace * nslabs)
    start = 0
    for kind, t in cells.items():
        prisms = (start + np.arange(t.shape[1]) + nspace * slabs).ravel()
        for shape, table in templates[kind].children.items():
            children.stamp(shape, table, templates[kind].masks, nodes[kind], prisms)
        start += t.shape[1]
    layer = MAX_FACETS * np.arange(nspace)
    sides = {"initial": layer + _BOTTOM, "final": layer + MAX_FACETS * nspace * (nslabs - 1) + _TOP}
    for name, named in _space_names(space, cells).items():
        sides[name] = (named + MAX_FACETS * nspace * slabs).ravel()
    names = Names(
        sides, {name: (ix + nspace * slabs).ravel() for name, ix in space.subdomains.items()}
    )
    result, lineage = children.finish(by_parent=True)
    data = MeshData(p, result, names.inherited(lineage, nspace * nslabs))
    orientations(data, "The 3D mesh has a bad cell. ")
    return data
