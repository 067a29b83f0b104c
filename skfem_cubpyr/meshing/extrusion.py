"""Sweep a 3D mesh through time.

A hexahedron gives a tesseract. In a mesh of tetrahedra alone, each gives four pentatopes. In a
mixed mesh the square that an edge sweeps must stay whole, as it does in a tesseract, so every
prism that is not of the family is coned from its centre.
"""

from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._runtime.dependence import at_time
from .._runtime.mpi import scrambled
from .._runtime.settings import check_cells, real_array
from .._runtime.support import uneven_times
from ..geometry.patches import lagrange
from ..geometry.validity import orientations
from ..reference.shape import MAX_FACETS, PENTATOPE, SHAPES, TESSERACT, Face, Shape
from ..refinement.children import Children
from ..refinement.curving import faces_of, moved_bends
from ..refinement.editing import mapped, renamed
from ..topology.cells import distinct_columns, index_type, mean_of, sorted_rows
from ..topology.mesh_data import Lineage, MeshData, Names, Part
from .motion import Motion, Move, TangledError
from .solid import FACES, SOLIDS, SQUARE, Solid, face_masks, vertex_labels

BOTTOM, TOP = 6, 7  # a prism's facets at its two times; the others are its 3D cell's faces


def checked_axis(values: ArrayLike, name: str, decreases: bool = False) -> np.ndarray:
    """At least two finite values that increase strictly, unless the axis ``decreases``."""
    axis = real_array(values, name)
    if axis.ndim != 1 or len(axis) < 2:
        raise ValueError(
            f"{name} must be a 1D array of at least two values, such as np.linspace(0, 1, 5); "
            f"it has shape {axis.shape}."
        )
    if not np.isfinite(axis).all():
        raise ValueError(f"{name} has a NaN or infinite value; all must be finite.")
    is_wrong = np.diff(-axis if decreases else axis) <= 0
    if is_wrong.any():
        i = int(is_wrong.argmax())
        way = "decrease throughout" if decreases else "increase"
        raise ValueError(
            f"{name} must {way}, but {name}[{i + 1}] = {axis[i + 1]} follows {axis[i]}. "
            "Sort it and remove repeats, as np.unique does."
        )
    return axis


class _Template(NamedTuple):
    """How one prism is cut. Nodes: the bottom vertices, the top vertices, then centres."""

    children: dict[Shape, np.ndarray]
    centres: list[tuple[int, ...]]  # the nodes whose mean each centre is
    masks: np.ndarray


@cache
def _template(kind: str, mixed: bool) -> _Template:
    faces = FACES[kind]
    on = face_masks(kind)
    n = len(on)
    masks = [mask | 1 << end for end in (BOTTOM, TOP) for mask in on]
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
            if kind in SOLIDS:
                hull.append(raised(Face(SOLIDS[kind], tuple(range(n))), by))
            else:
                hull += cone([raised(face, by) for face in faces])
        for face in faces:
            if face.shape == SQUARE:
                hull.append(swept(face.verts))
            else:
                hull += cone([face, raised(face, n), *map(swept, combinations(face.verts, 2))])
        cells = cone(hull)
    children = {
        s: np.array([c.verts for c in cells if c.shape == s]) for s in {c.shape for c in cells}
    }
    return _Template(children, centres, np.array(masks))


def _sweep(solid: Solid, times: np.ndarray) -> tuple[MeshData, Lineage]:
    """The 4D cells. Vertex v at time j is vertex ``j * nvertices + v``; centres follow.

    The lineage is from the prisms: that of cell c in step j is ``j * ncells + c``.
    """
    nv = solid.p.shape[1]
    templates = {kind: _template(kind, solid.mixed) for kind in solid.cells}
    slabs = np.arange(len(times) - 1, dtype=np.int64)[:, None]
    total = len(slabs) * sum(_cells_a_step(solid).values())
    check_cells(total, "Building the cells of this extruded mesh")
    p = np.array([*np.tile(solid.p, len(times)), times.repeat(nv)])
    labels = np.zeros((2, 0), dtype=np.uint64)
    if solid.piece is not None:
        in_whole = np.arange(len(times), dtype=np.int64)[:, None] << 36 | solid.piece.vertices
        labels = vertex_labels(in_whole.ravel())
    nodes = {}
    centres = defaultdict(list)
    for kind, t in solid.cells.items():
        bottom = (t[:, None] + nv * slabs).reshape(len(t), -1).astype(index_type(16 * total))
        room = [(0, len(templates[kind].centres)), (0, 0)]
        nodes[kind] = np.pad(np.vstack([bottom, bottom + nv]), room)
        for row, verts in enumerate(templates[kind].centres, 2 * len(t)):
            centres[len(verts)].append((nodes[kind][row], nodes[kind][list(verts)]))
    for uses in centres.values():
        corners = np.hstack([use[1] for use in uses])
        numbers, first = distinct_columns(sorted_rows(corners))
        for target, _ in uses:
            target[:] = p.shape[1] + numbers[: len(target)]
            numbers = numbers[len(target) :]
        p = np.hstack([p, mean_of(p, corners[:, first])])
        if labels.size:
            labels = np.hstack([labels, scrambled(labels[:, corners[:, first]].sum(axis=1))])
    children = Children(solid.ncells * len(slabs))
    for kind, template in templates.items():
        prisms = (solid.numbers(kind) + solid.ncells * slabs).ravel()
        for shape, table in template.children.items():
            children.stamp(shape, table, template.masks, nodes[kind], prisms)
    cells, lineage = children.finish(by_parent=solid.mixed)
    bends = None
    if parents := solid.parents():
        in_space = Lineage(lineage.parent % solid.ncells, lineage.facets)
        p, bends = parents.shape_children(p, cells, in_space, nv * len(times))
    data = MeshData(p, cells, readiness=None if solid.mixed else "ready", bends=bends)
    if solid.piece is not None:
        part = Part(solid.piece.comm, labels, np.zeros(0, int))
        data = replace(data, readiness=data.readiness or "split", part=part)
    if solid.mixed:
        orientations(data, "The 3D mesh has a bad cell. ")
    return data, lineage


def _cells_a_step(solid: Solid) -> dict[Shape, int]:
    """How many 4D cells of each type one step has."""
    counts: Counter[Shape] = Counter()
    for kind, t in solid.cells.items():
        children = _template(kind, solid.mixed).children
        counts.update({shape: len(table) * t.shape[1] for shape, table in children.items()})
    return {shape: counts[shape] for shape in SHAPES if counts[shape]}


def _moved(data: MeshData, move: Move) -> MeshData:
    """The 4D cells after a move: straight if they can be, and else curved.

    Thin cones that are straight may fold under a move which they follow when they are curved.
    """

    def in_4d(x: np.ndarray) -> np.ndarray:
        return np.vstack([move(x), x[3]])

    if move.degree == 1:
        with suppress(ValueError):
            return mapped(data, in_4d, "move", 1)
    if move.slides:  # which strains little, so that the costly search for folds is needless
        p = in_4d(data.p)
        bends = moved_bends(data.p, data.bends, faces_of(data.cells), in_4d, p)
        return replace(data, p=p, bends=bends)
    try:
        return mapped(data, in_4d, "It", 2)
    except ValueError as error:
        start, end = data.p[3].min(), data.p[3].max()
        raise TangledError(f"move fails between t = {start:.6g} and {end:.6g}: {error}") from None


@dataclass(frozen=True, eq=False)
class Extrusion:
    """A 3D mesh and times, which stand for a 4D mesh until its cells are asked for.

    A mesh of a line or a plane stands for that of its `Solid.body`.
    """

    solid: Solid
    times: np.ndarray
    passing: Names = field(default_factory=lambda: Names({}, {}))  # 4D names that vary in time
    cyclic: bool = False  # whether it is periodic in time
    move: Move | None = None  # of the 3D mesh

    @cached_property
    def motion(self) -> Motion | None:
        return None if self.move is None else Motion.of(self.solid.section, self.times, self.move)

    def section_at(self, t: float) -> MeshData:
        return self.solid.section if self.motion is None else self.motion.at(t)

    def sampled(self, times: np.ndarray | None = None) -> "Extrusion":
        """A copy that moves by its `motion`, not the user's function; perhaps in other steps."""
        if times is None and self.move is self.motion:
            return self
        times = self.times if times is None else times
        return replace(self, times=times, move=self.motion and self.motion.on(times))

    @property
    def periodic(self) -> tuple[int, ...]:
        return self.solid.periodic + (3,) * self.cyclic

    @property
    def nsteps(self) -> int:
        return len(self.times) - 1

    def step(self, j: int) -> "Extrusion":
        """The extrusion of the j-th step alone, without the move."""
        return Extrusion(self.solid, self.times[j : j + 2])

    @cached_property
    def swept(self) -> tuple[MeshData, Lineage]:
        """The 4D cells without names, and their prisms."""
        return _sweep(self.solid.body, self.times)

    def spread(self, names: Names) -> Names:
        """Names of the 3D mesh as those of the 4D cells, at all times."""
        count, names = self.solid.ncells, self.solid.to_body(names)
        starts = count * np.arange(self.nsteps, dtype=np.int64)[:, None]
        on_prisms = Names(
            {name: (sides + MAX_FACETS * starts).ravel() for name, sides in names.sides.items()},
            {name: (cells + starts).ravel() for name, cells in names.cells.items()},
        )
        return on_prisms.inherited(self.swept[1], count * self.nsteps)

    @cached_property
    def data(self) -> MeshData:
        bare, lineage = self.swept
        count = self.solid.ncells
        first = MAX_FACETS * np.arange(count, dtype=np.int64)
        last = first + MAX_FACETS * count * (self.nsteps - 1)
        ends = Names({"initial": first + BOTTOM, "final": last + TOP}, {})
        names = ends.inherited(lineage, count * self.nsteps)
        bare = replace(bare, periodic=self.periodic) if self.periodic else bare
        part = bare.part
        if part is not None:
            walls = self.spread(Names({"": self.solid.outer}, {})).sides[""]
            part = replace(part, outer=np.sort(np.concatenate([walls, *names.sides.values()])))
        data = renamed(bare, names | self.spread(self.solid.names) | self.passing, part)
        return data if self.move is None else _moved(data, self.move)

    def counts(self) -> dict[Shape, int]:
        return {shape: n * self.nsteps for shape, n in _cells_a_step(self.solid.body).items()}

    @cached_property
    def nvertices(self) -> int:
        layer = self.solid.body.section.nvertices
        a_step = self.step(0).swept[0].nvertices - layer if self.solid.mixed else layer
        return layer + self.nsteps * a_step

    def name_sizes(self) -> list[dict[str, int]]:
        """How many facets, and how many cells, each name has."""
        sides, cells = (
            {name: self.nsteps * len(members) for name, members in lasting.items()}
            for lasting in self.step(0).data.names
        )
        for end in ("initial", "final"):
            sides[end] //= self.nsteps
        for sizes, passing in zip((sides, cells), self.passing, strict=True):
            sizes |= {name: len(members) for name, members in passing.items()}
        return [sides, cells]

    def lifted(self, names: Names) -> Names:
        """Those 4D names that are the same faces or cells of the 3D mesh at all times."""
        lineage = self.swept[1]
        prisms = lineage.parent.astype(np.int64) % self.solid.ncells
        found = Names({}, {name: np.unique(prisms[ix]) for name, ix in names.cells.items()})
        for name, sides in names.sides.items():
            faces = lineage.facets.ravel()[sides]
            if name not in ("initial", "final") and ((faces >= 0) & (faces < BOTTOM)).all():
                of_body = np.unique(MAX_FACETS * prisms[sides // MAX_FACETS] + faces)
                found.sides[name] = self.solid.from_body(of_body)
        for table, again, given in zip(found, self.spread(found), names, strict=True):
            for name in [name for name in table if len(again[name]) != len(given[name])]:
                del table[name]
        return found

    def with_names(self, lasting: Names, passing: Names) -> "Extrusion":
        """A copy with more names: some of the 3D mesh, and some of 4D cells that vary in time."""
        solid = replace(self.solid, names=self.solid.names.without(passing) | lasting)
        new = replace(self, solid=solid, passing=self.passing.without(lasting) | passing)
        if "swept" in vars(self):
            vars(new)["swept"] = self.swept
        return new


def missed_share(extrusion: Extrusion) -> float:
    """How far some vertices stray from their move between its frames, over the least extent."""
    move, p, times = extrusion.move, extrusion.solid.p, extrusion.times
    assert move is not None
    spaced = np.linspace(0, p.shape[1] - 1, 256).astype(int)
    some = p[:, np.union1d(spaced, [p.argmin(axis=1), p.argmax(axis=1)])]
    t = uneven_times((0, 1), 16)
    nodes = np.linspace(0, 1, move.degree + 1)
    gaps = []
    for start, end in pairwise(times):
        frames, between = (
            np.array([move(at_time(some, start + s * (end - start))) for s in own])
            for own in (nodes, t)
        )
        gaps.append(abs(np.tensordot(lagrange(nodes, t), frames, 1) - between).max())
    return float(max(gaps) / np.ptp(frames[0, : len(p)], axis=1).min())


def checked_extrusion(solid: Solid, times: np.ndarray) -> Extrusion:
    """An extrusion whose 3D cells are neither flat nor tangled."""
    orientations(solid.section, f"The {solid.dim}D mesh has a bad cell. ")
    return Extrusion(solid, times)
