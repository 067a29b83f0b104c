"""Domains of integration: a list of cells or of sides, each with the same number of points."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from .._runtime.support import batches
from .._runtime.threads import in_order
from ..quadrature.collapsed import collapsed_rule
from ..quadrature.symmetric import smallest_rule
from ..reference.shape import (
    MAX_FACETS,
    PENTATOPE,
    Shape,
    family,
    halfspaces,
    vertices,
)
from ..topology.cells import index_type, number_columns
from ..topology.facets import side_vertices
from ..topology.mesh_data import MeshData
from .cell_maps import Chunk, Points
from .translates import distinct_cells

Rule = Callable[[Shape], tuple[np.ndarray, np.ndarray]]  # canonical points and weights
_CHUNK_POINTS = 61_000  # with a power of two, an array's rows would compete for the cache


@dataclass(frozen=True)
class collapsed:
    """The collapsed rules of one strength."""

    degree: int

    def __call__(self, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        return collapsed_rule(shape, self.degree)


class Domain:
    """Row r is the cell ``cells[r]``, at the variant ``which[r]`` of its type's points."""

    def __init__(
        self,
        data: MeshData,
        cells: np.ndarray,
        points: dict[Shape, Points],
        nq: int,
        which: np.ndarray | None = None,
    ) -> None:
        self.data, self.cells, self.points, self.nq, self.which = data, cells, points, nq, which
        self.kinds = data.cells.kinds(cells)
        self.origin: Domain | None = None
        self.sides = cells[:0]  # if its rows are sides
        self.fewest: Points | None = None  # a smaller rule of the same strength, for pentatopes

    def only(self, rows: np.ndarray) -> "Domain":
        which = None if self.which is None else self.which[rows]
        some = Domain(self.data, self.cells[rows], self.points, self.nq, which)
        some.sides = some.sides if which is None else self.sides[rows]
        return some

    def on(self, data: MeshData) -> "Domain":
        """The same cells in other places. It shares the `patterns` of its ``origin``."""
        other = copy(self)
        other.data, other.origin = data, self.origin or self
        return other

    @cached_property
    def patterns(self) -> "WeakKeyDictionary[Domain, dict]":
        """The assembler's, of matrices with their trial functions here, by the test domain."""
        return WeakKeyDictionary()

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "patterns"}

    def __len__(self) -> int:
        return len(self.cells)

    def columns(self, rows: np.ndarray) -> tuple[Shape, np.ndarray]:
        """The type of some rows' cells, which must be one, and their columns in its block."""
        shape = self.data.cells.shapes[self.kinds[rows[0]]]
        return shape, np.subtract(
            self.cells.take(rows), self.data.cells.start[shape], dtype=np.intp
        )

    def chunk(self, rows: np.ndarray) -> Chunk:
        """The geometry of rows whose cells are of one type."""
        shape, columns = self.columns(rows)
        which = slice(None) if self.which is None else self.which[rows]
        return Chunk(self.data, self.points[shape], columns, which)

    def cheapest_chunk(self, rows: np.ndarray) -> Chunk:
        """`chunk`, for an integrand that is not tied to the domain's points."""
        chunk = self.chunk(rows)
        if self.fewest is not None and chunk.curved and chunk.shape == self.fewest.shape:
            return Chunk(self.data, self.fewest, chunk.columns)
        return chunk

    def groups(self, others: Sequence["Domain"] = ()) -> list[np.ndarray]:
        """The rows, by their cell's type here and in each other domain; distorted ones apart."""
        code = np.zeros(len(self), np.uint8)
        for domain in (self, *others):
            code = 8 * code + 2 * domain.kinds.view(np.uint8)
            if not domain.data.affine:
                code += np.concatenate(list(domain.data.distorted.values()))[domain.cells]
        rows = np.arange(len(self), dtype=index_type(len(self)))
        if self.which is not None and not self.data.affine:  # their maps are then found together
            rows = rows[np.argsort(self.which, kind="stable")]
            code = code[rows]
        return [rows[code == c] for c in range(code.max(initial=0) + 1) if c in code]

    def translates(
        self, rows: np.ndarray, materials: np.ndarray, most: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Sort rows of one group into kinds, until there are ``most``.

        Cells are of a kind if they have the same shape up to rounding, the same variant of the
        points, and the same number in ``materials``. Returns a row of each kind, and the kind of
        each row that has been sorted.
        """
        if not self.chunk(rows[:1]).affine:  # such cells seldom repeat, and have long keys
            rows = rows[: 4 * most]
        chunk = self.chunk(rows)
        materials = materials[self.cells[rows]].astype(float)
        if self.which is not None:
            materials = materials * chunk.points.y.shape[1] + chunk.which
        examples, kinds = distinct_cells(chunk, materials, most)
        return rows[examples], kinds

    def chunk_size(self) -> int:
        return max(1, _CHUNK_POINTS // max(self.nq, 8))

    def partition(self) -> list[np.ndarray]:
        """Rows of one cell type each, few enough for their arrays to stay small."""
        return [
            rows[part] for rows in self.groups() for part in batches(len(rows), self.chunk_size())
        ]

    def collect(self, compute: Callable[[Chunk], np.ndarray]) -> np.ndarray:
        """``compute`` on every chunk, joined along the last axis in the order of the rows."""
        return self.collect_rows(lambda rows, chunk: compute(chunk))

    def collect_rows(self, compute: Callable[[np.ndarray, Chunk], np.ndarray]) -> np.ndarray:
        """`collect`, for a function that also needs the chunk's rows."""
        parts = self.partition()
        out = np.zeros(0)
        for rows, values in zip(
            parts, in_order(lambda r: compute(r, self.chunk(r)), parts), strict=True
        ):
            if out.size == 0:
                out = np.empty((*values.shape[:-1], len(self)), dtype=values.dtype)
            out = out.astype(np.result_type(out, values), copy=False)
            out[..., rows] = values
        return out

    def sizes(self) -> np.ndarray:
        """The measure of each row."""
        return self.collect(
            lambda c: c.measure[0] * c.weights.sum(axis=0) if c.affine else c.dx.sum(axis=0)
        )


def cell_domain(data: MeshData, rule: Rule, cells: np.ndarray | None = None) -> Domain:
    """Cells; a rule with fewer points than another type's is filled up with weights of zero."""
    rules = {shape: rule(shape) for shape in data.cells.blocks}
    nq = max((len(w) for _, w in rules.values()), default=1)
    points = {
        shape: Points(shape, y[:, np.arange(nq) % len(w)], np.pad(w, (0, nq - len(w))))
        for shape, (y, w) in rules.items()
    }
    domain = Domain(data, np.arange(len(data.cells)) if cells is None else cells, points, nq)
    if data.is_curved and PENTATOPE in rules and isinstance(rule, collapsed):
        domain.fewest = Points(PENTATOPE, *smallest_rule(PENTATOPE, rule.degree | 1))
    return domain


def side_domain(
    data: MeshData, rule: Rule, sides: np.ndarray, leading: np.ndarray | None = None
) -> Domain:
    """Sides, with their points in the order that the ``leading`` sides of the same facets give.

    A facet's points are an affine image of the facet rule, fixed by where the vertices of
    the facet's frame lie in the cell. So both cells get the same points with no inverse mapping.
    """
    facet_shapes = family(data.cells.dim - 1)
    frames = np.empty((data.cells.dim, len(sides)), dtype=np.int64)
    kinds = np.empty(len(sides), dtype=np.int64)
    for face, where, verts in side_vertices(data.cells, sides if leading is None else leading):
        frames[:, where] = verts[[0, *face.shape.frame]]
        kinds[where] = facet_shapes.index(face.shape)
    z, w = (np.array(part) for part in zip(*map(rule, facet_shapes), strict=True))
    cells, local = np.divmod(sides, MAX_FACETS)
    points = {}
    which = np.empty(len(sides), dtype=np.int64)
    for shape, where, columns in data.cells.split(cells):
        t = data.cells.blocks[shape][:, columns]
        corners = np.array([(t == vertex).argmax(axis=0) for vertex in frames[:, where]])
        which[where], count = number_columns([local[where], *corners])
        example = np.empty(count, dtype=np.int64)
        example[which[where]] = np.arange(len(where))
        frame = vertices(shape)[:, corners[:, example]]
        kind = kinds[where[example]]
        y = frame[:, 0, :, None] + np.einsum("iev,veq->ivq", frame[:, 1:] - frame[:, :1], z[kind])
        points[shape] = Points(shape, y, w[kind], -halfspaces(shape)[0][local[where[example]]].T)
    domain = Domain(data, cells, points, w.shape[1], which)
    domain.sides = sides
    return domain
