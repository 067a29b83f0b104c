"""The children of a cell under uniform refinement, as nodes of its degree-2 lattice."""

from functools import cache
from itertools import permutations, product

import numpy as np

from .shape import Face, Shape, facets_of, family, lattice, subfaces

_Point = tuple[int, ...]


def _box(ranges: list[tuple[int, ...]]) -> list[_Point]:
    """The corners of a box, in the vertex order of a cube."""
    return [point[::-1] for point in product(*ranges[::-1])]


def _join(a: list[_Point], b: list[_Point]) -> list[_Point]:
    """The join of two cubes, of which the smaller is a point or an edge and gives the apexes."""
    return a + b if len(a) >= len(b) else b + a


def _freudenthal(dim: int) -> list[list[_Point]]:
    # In the coordinates z_i = Σ_{j≥i} y_j, a simplex is a monotone path through a unit cube. The
    # children keep the order of their paths, so that repeated refinement makes no new shapes.
    found = []
    for start, axes in product(product((0, 1), repeat=dim), permutations(range(dim))):
        z = np.cumsum([start, *np.eye(dim, dtype=int)[list(axes)]], axis=0)
        y = -np.diff(z, axis=1, append=0)
        if (y >= 0).all():
            found.append([tuple(point) for point in y.tolist()])
    return found


def _cone_children(shape: Shape) -> list[list[_Point]]:
    """Operators D and M: join each face of the half-height cubes to its dual in the base."""
    units = [tuple(row) for row in np.eye(shape.m, dtype=int).tolist()]
    axis = (0,) * shape.k
    middle = [(*axis, 1, 1)] if shape.m == 2 else []
    found = [
        [a + unit for a in _box([(0, 1)] * shape.k)] + [axis + tuple(2 * u for u in unit)] + middle
        for unit in units
    ]
    dual = {(0,): (0, 1), (1,): (1, 2), (0, 1): (1,)}
    for face in product(dual, repeat=shape.k):
        upper = [a + unit for unit in units for a in _box(list(face))]
        lower = [a + (0,) * shape.m for a in _box([dual[side] for side in face])]
        if middle and len(lower) == 1:
            # A cube between two apexes remains; M cuts it around the line that joins them.
            for side in facets_of(Face(Shape(3, 0), tuple(range(8)))):
                found.append([upper[v] for v in side.verts] + lower + middle)
        else:
            found.append(_join(upper, lower))
    return found


def _as_faces(shape: Shape, found: list[list[_Point]]) -> tuple[Face, ...]:
    index = {tuple(point): i for i, point in enumerate(lattice(shape, 2).points.T.tolist())}
    by_size = {kind.nverts: kind for kind in family(shape.dim)}
    return tuple(Face(by_size[len(cell)], tuple(index[point] for point in cell)) for cell in found)


def halves(cube: Shape, axes: int) -> tuple[Face, ...]:
    """A cube halved across the axes whose bits are set. The parts keep its axes and their order."""
    ranges = [((0, 1), (1, 2)) if axes >> i & 1 else ((0, 2),) for i in range(cube.k)]
    return _as_faces(cube, [_box(list(part[::-1])) for part in product(*ranges[::-1])])


@cache
def children(shape: Shape) -> tuple[Face, ...]:
    """Operator E, D or M, or Freudenthal's rule; ``verts`` index ``lattice(shape, 2)``."""
    if shape.m == 0:
        return halves(shape, (1 << shape.k) - 1)
    return _as_faces(shape, _freudenthal(shape.dim) if shape.k == 1 else _cone_children(shape))


@cache
def child_table(shape: Shape) -> dict[Shape, np.ndarray]:
    """The children by their shape, ``(nchildren, nverts)``."""
    kinds = dict.fromkeys(child.shape for child in children(shape))
    return {s: np.array([c.verts for c in children(shape) if c.shape == s]) for s in kinds}


@cache
def child_faces(shape: Shape, dim: int) -> tuple[Face, ...]:
    """Every face of dimension ``dim`` of the children, once."""
    found = {frozenset(f.verts): f for child in children(shape) for f in subfaces(child, dim)}
    return tuple(found.values())


@cache
def children_of_face(shape: Shape, face: Face) -> tuple[Face, ...]:
    """What refining a cell makes of one of its faces."""
    carriers = lattice(shape, 2).carriers
    inside = {i for i, carrier in enumerate(carriers) if set(carrier.verts) <= set(face.verts)}
    return tuple(f for f in child_faces(shape, face.shape.dim) if inside.issuperset(f.verts))
