"""A mesh of space with its names on numbered faces: what is swept through time."""

import warnings
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._runtime.mpi import Communicator, scrambled
from ..element.function_spaces import middle_weights
from ..formats.listing import Objections
from ..reference.shape import MAX_FACETS, Face, Shape, facets, vertices
from ..refinement.children import Children
from ..refinement.curving import CellType, Parents, cell_type
from ..refinement.turning import TETRAHEDRON, turned
from ..topology.bends import Bends
from ..topology.cells import Cells, find_columns, index_type, mean_of, number_columns, sorted_rows
from ..topology.mesh_data import DEFAULT_NAMES, Lineage, MeshData, Names, Part, RedMesh
from ..topology.periodic import Box
from .spatial_mesh import SpaceMesh, covered_by, face_keys

TRIANGLE = Shape(1, 1)
SQUARE = Shape(2, 0)
SOLIDS = {"hexahedron": Shape(3, 0), "pyramid": Shape(2, 1), "tetra": TETRAHEDRON}
SOLIDS |= {"quad": SQUARE, "triangle": TRIANGLE, "line": Shape(1, 0)}
_PRISMS = {"quad": "hexahedron", "triangle": "wedge", "line": "quad"}
FACES = {kind: facets(shape) for kind, shape in SOLIDS.items()} | {
    "wedge": (
        *(Face(TRIANGLE, (i, i + 1, i + 2)) for i in (0, 3)),
        *(Face(SQUARE, (i, j, i + 3, j + 3)) for i, j in combinations(range(3), 2)),
    )
}


def face_masks(kind: str) -> list[int]:
    """For each vertex of a cell, bit f is set if face f holds it."""
    faces = FACES[kind]
    count = 1 + max(max(face.verts) for face in faces)
    return [sum(1 << f for f, face in enumerate(faces) if v in face.verts) for v in range(count)]


def _wedge_type() -> CellType:
    """The wedge, whose functions of degree 2 are a triangle's times a line's."""
    corners = np.vstack([np.tile(vertices(TRIANGLE), 2), np.repeat([0, 1], 3)])
    pairs = list(combinations(range(3), 2))
    faces: list[tuple[int, ...]] = [(i + up, j + up) for up in (0, 3) for i, j in pairs]
    faces += [(i, i + 3) for i in range(3)] + [(i, j, i + 3, j + 3) for i, j in pairs]
    powers = np.array([(i, j, k) for i, j, k in np.ndindex(3, 3, 3) if i + j <= 2])

    def monomials(y: np.ndarray) -> np.ndarray:
        return (y.T[:, None] ** powers).prod(axis=2)

    inverse = np.linalg.inv(monomials(np.hstack([corners, corners @ middle_weights(faces).T])))
    return CellType(corners, np.array(face_masks("wedge")), faces, lambda y: monomials(y) @ inverse)


@cache
def type_of(kind: str) -> CellType:
    return cell_type(SOLIDS[kind]) if kind in SOLIDS else _wedge_type()


class Piece(NamedTuple):
    """What ties one rank's cells to a whole solid."""

    comm: Communicator
    vertices: np.ndarray  # their numbers in the whole
    mixed: bool  # whether the whole is `Solid.mixed`


def vertex_labels(numbers: np.ndarray) -> np.ndarray:
    return scrambled(2 * numbers.astype(np.int64) + np.arange(2)[:, None])


def _inherited_sides(sides: np.ndarray, lineage: Lineage, nparents: int) -> np.ndarray:
    return Names({"": sides}, {}).inherited(lineage, nparents).sides[""]


@dataclass(frozen=True, eq=False)
class Solid:
    """A mesh of space. Cells are numbered kind by kind, and a side is ``8 * cell + face``."""

    p: np.ndarray  # (dim, nvertices)
    cells: dict[str, np.ndarray]  # (nverts, ncells)
    names: Names
    outer: np.ndarray  # the sides on the boundary
    kept: np.ndarray  # a mask of the user's vertices that are in a cell
    periodic: tuple[int, ...] = ()
    piece: Piece | None = None
    bends: Bends | None = None
    red: RedMesh | None = None  # whose closure it is, if it is refined; then it has no wedges
    base: "Solid | None" = None  # the user's whole mesh, if this one refines it

    @property
    def comm(self) -> Communicator | None:
        return self.piece and self.piece.comm

    @property
    def dim(self) -> int:
        return len(self.p)

    @property
    def ncells(self) -> int:
        return sum(t.shape[1] for t in self.cells.values())

    @property
    def mixed(self) -> bool:
        """Whether sweeping it needs vertices at the centres of prisms."""
        if self.piece is not None:
            return self.piece.mixed
        return list(self.cells) not in (["tetra"], ["hexahedron"], ["quad"], ["line"])

    def numbers(self, kind: str) -> np.ndarray:
        """The numbers of the cells of one kind."""
        before = list(self.cells)[: list(self.cells).index(kind)]
        first = sum(self.cells[k].shape[1] for k in before)
        return first + np.arange(self.cells[kind].shape[1], dtype=np.int64)

    def centres(self) -> np.ndarray:
        return np.hstack([mean_of(self.p, t) for t in self.cells.values()])

    def side_centres(self, sides: np.ndarray) -> np.ndarray:
        table = np.empty((self.dim, self.ncells, MAX_FACETS))
        for kind, t in self.cells.items():
            for f, face in enumerate(FACES[kind]):
                table[:, self.numbers(kind), f] = mean_of(self.p, t[list(face.verts)])
        return table.reshape(self.dim, -1)[:, sides]

    def faces(self) -> tuple[np.ndarray, np.ndarray]:
        """Every side, and its vertices as `face_keys` writes them."""
        sides = []
        keys = []
        for kind, t in self.cells.items():
            for f, face in enumerate(FACES[kind]):
                sides.append(MAX_FACETS * self.numbers(kind) + f)
                keys.append(face_keys(t[list(face.verts)]))
        return np.concatenate(sides), np.hstack(keys)

    @cached_property
    def inner_faces(self) -> np.ndarray:
        """Both sides of each face between two cells, ``(2, n)``."""
        sides, keys = self.faces()
        numbers = number_columns(sorted_rows(keys))[0]
        order = np.argsort(numbers)
        first = np.flatnonzero(np.diff(numbers[order]) == 0)
        return sides[order[np.array([first, first + 1])]]

    def first_sides(self) -> np.ndarray:
        """Every face once, as its first cell sees it."""
        sides, keys = self.faces()
        order = np.argsort(sides)
        numbers = number_columns(sorted_rows(keys[:, order]))[0]
        return np.sort(sides[order[np.unique(numbers, return_index=True)[1]]])

    def parents(self) -> Parents | None:
        """What a subdivision needs to follow the curved cells, or None if all are straight."""
        if self.bends is None:
            return None
        blocks = [(type_of(kind), t) for kind, t in self.cells.items()]
        curved = [(self.bends.find(kind.middles, t) >= 0).any(axis=0) for kind, t in blocks]
        return Parents(self.p, self.bends, blocks, np.concatenate(curved))

    @property
    def body(self) -> "Solid":
        """The mesh in 3D: a line or a plane gets a unit thickness, whose sides have no name."""
        return self if self.dim == 3 else self._layer[0].body

    def to_body(self, names: Names) -> Names:
        """Names of its own sides and cells, as those of its `body`."""
        if self.dim == 3:
            return names
        layer, lineage = self._layer
        return layer.to_body(names.inherited(lineage, self.ncells))

    def from_body(self, sides: np.ndarray) -> np.ndarray:
        """Some sides of its `body` as its own, without those that the thickness has added."""
        if self.dim == 3:
            return sides
        layer, lineage = self._layer
        sides = layer.from_body(sides)
        faces = lineage.facets.ravel()[sides]
        return np.sort((sides - sides % MAX_FACETS + faces)[faces >= 0])

    @cached_property
    def _layer(self) -> "tuple[Solid, Lineage]":
        """The mesh with one more axis, and the same numbers for the cells."""
        count = self.p.shape[1]
        p = np.vstack([np.tile(self.p, 2), np.repeat([0.0, 1.0], count)])
        cells = {_PRISMS[kind]: np.vstack([t, t + count]) for kind, t in self.cells.items()}
        held = np.full((self.ncells, MAX_FACETS), -1, np.int8)
        for kind in self.cells:
            masks = np.tile(face_masks(kind), 2)
            for f, face in enumerate(FACES[_PRISMS[kind]]):
                common = int(np.bitwise_and.reduce(masks[list(face.verts)]))
                held[self.numbers(kind), f] = common.bit_length() - 1
        lineage = Lineage(np.arange(self.ncells), held)
        bends = self.bends and self.bends.layered(count)
        names = self.names.inherited(lineage, self.ncells)
        outer = _inherited_sides(self.outer, lineage, self.ncells)
        kept = np.ones(2 * count, bool)
        return Solid(p, cells, names, outer, kept, self.periodic, bends=bends), lineage

    def with_centres(self, values: np.ndarray) -> np.ndarray:
        """Values at the vertices ``(n, nvertices)``, continued to those of `section`."""
        if "wedge" not in self.cells:
            return values
        return np.hstack([values, mean_of(values, self.cells["wedge"])])

    @cached_property
    def subdivision(self) -> tuple[MeshData, Lineage]:
        """The `section`, and where its cells came from."""
        p, bends, names = self.p, self.bends, self.names
        if "wedge" in self.cells:
            p, (cells, lineage) = self.with_centres(p), self._coned()
            names = names.inherited(lineage, self.ncells)
            if parents := self.parents():
                p, bends = parents.shape_children(p, cells, lineage, self.p.shape[1], keep=True)
        else:
            dtype = index_type(p.shape[1])
            blocks = {SOLIDS[k]: np.ascontiguousarray(t, dtype) for k, t in self.cells.items()}
            cells = Cells(blocks)
            lineage = Lineage.unchanged(cells)
        part = None
        if self.piece is not None:
            outer = _inherited_sides(self.outer, lineage, self.ncells)
            part = Part(self.piece.comm, self.section_labels(self.piece.vertices), outer)
        section = MeshData(
            p, cells, names, self.red, part=part, periodic=self.periodic, bends=bends
        )
        return section, lineage

    def _coned(self) -> tuple[Cells, Lineage]:
        children = Children(self.ncells, dim=3)
        for kind, t in self.cells.items():
            masks = np.array([*face_masks(kind), 0])
            if kind in SOLIDS:
                itself = np.arange(len(t))[None]
                children.stamp(SOLIDS[kind], itself, masks, t, self.numbers(kind))
                continue
            nodes = np.vstack([t, self.p.shape[1] + np.arange(t.shape[1], dtype=t.dtype)])
            for face in FACES[kind]:
                cone = np.array([[*face.verts, len(t)]])
                children.stamp(face.shape.coned(), cone, masks, nodes, self.numbers(kind))
        return children.finish()

    def section_labels(self, numbers: np.ndarray) -> np.ndarray:
        """The labels of the `section`'s vertices, from the numbers of its own in the whole."""
        labels = vertex_labels(numbers)
        wedges = self.cells.get("wedge", np.zeros((6, 0), int))
        return np.hstack([labels, scrambled(labels[:, wedges].sum(axis=1))])

    @property
    def section(self) -> MeshData:
        """The mesh in cells of the 3D family: a wedge is coned from its centre."""
        return self.subdivision[0]

    def section_sides(self, sides: np.ndarray) -> np.ndarray:
        """Some of its sides, as those of the `section`."""
        if "wedge" not in self.cells:
            return sides
        return _inherited_sides(sides, self.subdivision[1], self.ncells)


def _check_conformity(outer_keys: np.ndarray) -> None:
    squares = outer_keys[:, outer_keys[3] > 0]
    triangles = outer_keys[:3, outer_keys[3] == 0]
    if not (squares.size and triangles.size):
        return
    for three in combinations(range(4), 3):
        if (find_columns(triangles, squares[list(three)]) >= 0).any():
            raise ValueError(
                "The 3D mesh does not conform: a square face meets triangles. Put pyramids "
                "between hexahedra and tetrahedra."
            )


def solid_of(space: SpaceMesh) -> tuple[Solid, Objections]:
    """A user's mesh, with its boundary found and its named surfaces put on cells."""
    dtype = index_type(2 * space.p.shape[1])
    cells = {kind: t.astype(dtype) for kind, t in space.cells.items()}
    if list(cells) == ["tetra"]:
        cells["tetra"] = np.array(sorted_rows(cells["tetra"]))
    names = Names({}, space.subdomains)
    bare = Solid(space.p, cells, names, np.zeros(0, int), space.kept, bends=space.bends)
    sides, keys = bare.faces()
    listed = np.hstack([keys, *space.surfaces.values(), space.unnamed])
    numbers, count = number_columns(sorted_rows(listed))
    own = numbers[: len(sides)]
    outer = np.bincount(own)[own] == 1
    _check_conformity(keys[:, outer])
    nowhere = MAX_FACETS * bare.ncells
    first_side = np.full(count, nowhere)
    np.minimum.at(first_side, own, sides)
    named = {"lateral": np.sort(sides[outer])}
    start = len(sides)
    walls = {}
    loose = []
    for name, faces in space.surfaces.items():
        found = first_side[numbers[start : start + faces.shape[1]]]
        start += faces.shape[1]
        if (found == nowhere).any():
            loose.append(f"some of {name!r}")
        walls[name] = np.unique(found[found != nowhere])
    if (first_side[numbers[start:]] == nowhere).any():
        loose.append("some with no name")
    objections = {}
    if loose:
        objections["shells"] = (
            f"Shells or faces lie on no 3D cell, and would be left out: {', '.join(loose)}. Mesh "
            "them as solids; in Gmsh, put every volume in a physical group."
        )
    lost = list(space.lost)
    outer_sides = sides[outer]
    covers = covered_by(space.node_sets.values(), keys[:, outer] - 1, space.p.shape[1] + 1)
    for name, covered in zip(space.node_sets, covers, strict=True):
        if len(covered):
            walls.setdefault(name, np.sort(outer_sides[covered]))
        elif name not in walls and name not in space.subdomains:
            lost.append(name)
    if lost:
        warnings.warn(
            f"The names {lost} are left out: they hold no whole cell or face, or are defined "
            "in a way that is not supported. with_boundaries and with_subdomains can name places.",
            stacklevel=3,
        )
    for name, found in walls.items():
        if name == "lateral" and not np.array_equal(found, named["lateral"]):
            objections["lateral"] = (
                "A surface is named 'lateral', which here means the whole boundary. Rename it, or "
                "refer to it as 'space:lateral'."
            )
        elif name in DEFAULT_NAMES:
            message = f"The name {name!r} is taken, so that surface is 'space:{name}'."
            warnings.warn(message, stacklevel=3)
        named[f"space:{name}" if name in DEFAULT_NAMES else name] = found
    return replace(bare, names=Names(named, space.subdomains), outer=named["lateral"]), objections


def sweepable(solid: Solid) -> Solid:
    """Tetrahedra alone are swept by the order of their vertices, so all get the same order.

    On a periodic mesh, it is the same on opposite sides too.
    """
    if list(solid.cells) != ["tetra"]:
        return solid
    t = np.ascontiguousarray(solid.cells["tetra"])
    ranks = Box(solid.p).ranks(solid.p, solid.periodic)[t] if solid.periodic else t
    cells, lineage = turned(Cells({TETRAHEDRON: t}), ranks)
    names = solid.names.inherited(lineage, solid.ncells)
    outer = _inherited_sides(solid.outer, lineage, solid.ncells)
    red = solid.red and solid.red._replace(lineage=solid.red.lineage.then(lineage))
    ordered = {"tetra": cells.blocks[TETRAHEDRON]}
    return replace(solid, cells=ordered, names=names, outer=outer, red=red)


def periodic_solid(solid: Solid, axes: tuple[int, ...]) -> Solid:
    """The mesh with its opposite sides joined along some axes."""
    plain = replace(solid, periodic=axes)
    section, lineage = plain.subdivision
    cells, local = np.divmod(section.facets.outer[section.joined], MAX_FACETS)
    joined = MAX_FACETS * lineage.parent[cells].astype(np.int64) + lineage.facets[cells, local]
    sides = solid.names.sides | {"lateral": np.setdiff1d(solid.names.sides["lateral"], joined)}
    outer = np.setdiff1d(solid.outer, joined)
    return sweepable(replace(plain, names=Names(sides, solid.names.cells), outer=outer))


def box(axes: list[np.ndarray]) -> Solid:
    """A grid of hexahedra; vertices and cells are numbered with x running fastest."""
    counts = [len(axis) - 1 for axis in axes]
    p = np.array([grid.ravel() for grid in np.meshgrid(*axes[::-1], indexing="ij")[::-1]])
    strides = np.cumprod([1] + [len(axis) for axis in axes[:2]])
    position = np.indices(counts[::-1]).reshape(3, -1)[::-1]
    t = (strides @ vertices(SOLIDS["hexahedron"]))[:, None] + strides @ position
    walls = [
        MAX_FACETS * np.flatnonzero(position[axis] == end * (counts[axis] - 1)) + 2 * axis + end
        for axis in range(3)
        for end in (0, 1)
    ]
    outer = np.sort(np.concatenate(walls))
    cells = {"hexahedron": t.astype(index_type(p.shape[1]))}
    return Solid(p, cells, Names({"lateral": outer}, {}), outer, np.ones(p.shape[1], bool))
