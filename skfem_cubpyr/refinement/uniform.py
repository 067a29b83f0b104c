"""Uniform refinement (operator H), and the test of whether it conforms on a given mix of cells."""

from collections import Counter
from dataclasses import replace

import numpy as np

from .._runtime.settings import check_cells
from ..element.function_spaces import Lagrange
from ..geometry.measures import volumes
from ..geometry.validity import orientations
from ..reference.shape import BIPENTATOPE, PENTATOPE, Shape, faces, facets, lattice
from ..reference.subdivision import child_table
from ..topology.cells import Cells, mean_of, number_columns, sorted_rows
from ..topology.mesh_data import MeshData, Origin, Readiness, known_affine
from ..topology.nodes import blends, number_nodes
from .children import Children
from .splitting import child_mesh, to_pentatopes


def refined_counts(counts: dict[Shape, int], times: int) -> dict[Shape, int]:
    """The number of cells of each type after refining."""
    for _ in range(times):
        after: Counter[Shape] = Counter()
        for shape, count in counts.items():
            after.update({kind: count * len(table) for kind, table in child_table(shape).items()})
        counts = after
    return counts


def check_levels(cells: Cells, times: int, label: str) -> None:
    """Refuse a refinement that would pass the limit on cells."""
    counted = min(times, 100)
    total = sum(refined_counts(cells.counts(), counted).values())
    check_cells(total, label if counted == times else f"Only {counted} levels of {label}")


def _disagree(rows: np.ndarray, choices: np.ndarray) -> bool:
    """Whether two columns with the same vertices come with different choices."""
    numbers, count = number_columns(sorted_rows(rows))
    chosen = np.empty(count, dtype=choices.dtype)
    chosen[numbers] = choices
    return bool((chosen[numbers] != choices).any())


def _conforms_after(cells: Cells) -> Readiness:
    # M cuts a tetrahedron by how its vertices pair up, two on the square and two apexes.
    # Freudenthal's rule cuts it in another way, by the order of its vertices.
    if BIPENTATOPE in cells.blocks:
        rows = []
        pairings = []
        for shape in {BIPENTATOPE, PENTATOPE} & set(cells.blocks):
            for face in facets(shape)[: 4 if shape == BIPENTATOPE else 5]:
                rows.append(t := cells.blocks[shape][list(face.verts)])
                partner = np.take_along_axis(t, t.argmin(axis=0)[None] ^ 1, axis=0)[0]
                pairings.append(partner if shape == BIPENTATOPE else np.full_like(partner, -1))
        if _disagree(np.hstack(rows), np.concatenate(pairings)):
            return "split"
    if PENTATOPE in cells.blocks:
        edges = np.array([edge.verts for edge in faces(PENTATOPE, 1)]).T
        ends = cells.blocks[PENTATOPE][edges].reshape(2, -1)
        if _disagree(ends, ends[0] < ends[1]):
            return "sort"
    return "ready"


def readiness(data: MeshData) -> Readiness:
    """What the mesh needs before it can be refined."""
    return data.readiness or ("ready" if data.red is not None else _conforms_after(data.cells))


def prepared(data: MeshData) -> MeshData:
    """The mesh, or the same domain in cells on which refinement conforms."""
    need = readiness(data)
    if need == "ready":
        return data
    if need == "sort":
        return replace(to_pentatopes(data, (PENTATOPE,)), readiness="ready")
    split = replace(to_pentatopes(data), readiness="ready")
    if not data.affine:
        before = volumes(data)
        after = volumes(split)
        pairs = [(before, after)]
        pairs += [(before[ix], after[split.names.cells[n]]) for n, ix in data.names.cells.items()]
        # Pentatopes of degree 2 follow a curved facet, though not to rounding.
        allowed = 1e-10 if data.bends is None else 1e-4
        if any(abs(a.sum() - b.sum()) > allowed * a.sum() for a, b in pairs):
            raise ValueError(
                "This mix of cells can be refined only as pentatopes, and splitting it into them "
                "flattens curved facets and changes its volume. To accept that, call "
                "to_pentatopes() first."
            )
    return split


def keeps_its_map(data: MeshData) -> bool:
    """Whether the pieces of all cells are exactly their parts, so that none can fold."""
    return list(data.cells.blocks) == [PENTATOPE]


def refine(data: MeshData) -> tuple[MeshData, list[Origin]]:
    """One level of a `prepared` mesh: the degree-2 nodes become the vertices."""
    nodes = number_nodes(data.cells, data.nvertices, 2)
    p = np.empty((4, nodes.total))
    p[:, : data.nvertices] = data.p
    origins = []
    for blend in blends(data.cells, nodes, Lagrange(2)):
        origins.append((blend.nodes, blend.vertices))
        p[:, blend.nodes] = mean_of(data.p, blend.vertices)
    children = Children(len(data.cells))
    for shape, numbers in nodes.blocks.items():
        for kind, table in child_table(shape).items():
            children.stamp(kind, table, lattice(shape, 2).masks, numbers, data.cells.numbers(shape))
    cells, lineage = children.finish()
    fine = replace(child_mesh(data, p, cells, lineage), coarse=replace(data), readiness="ready")
    if data.affine:
        known_affine(fine)
    elif not keeps_its_map(data):
        orientations(fine, "The mesh is too distorted to refine. ")
    return fine, origins
