"""Share the cells of a coarse mesh among ranks, and refine one rank's share alone.

Every vertex carries a 128-bit label that depends only on its ancestry among the coarse vertices,
so two ranks give a shared vertex the same label without talking to each other.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from .._runtime.mpi import Communicator, scrambled
from ..element.function_spaces import Space
from ..reference.shape import Shape
from ..refinement.editing import renamed, subset
from ..refinement.local import RedRefinement, refine_once
from ..refinement.uniform import readiness, refined_counts
from ..topology.cells import mask_of, mean_of
from ..topology.mesh_data import DEFAULT_NAMES, MeshData, Names, Origin, Part
from ..topology.nodes import Nodes, blends
from .solid import vertex_labels

_OUTER, _OWNED = "\0outer", "\0owned"
_TIME_PENALTY = 2  # solvers sweep along time, so a cut across it costs more than its size


def _work(shape: Shape, levels: int) -> int:
    """The cost of assembling on a cell's descendants, in entries plus an overhead by cell."""
    counts = refined_counts({shape: 1}, levels)
    return sum(n * (kind.nverts**2 + 30) for kind, n in counts.items())


def _labelled(known: np.ndarray, origins: list[Origin], count: int) -> np.ndarray:
    """The labels of ``count`` vertices, given those of the first and the origins of the rest."""
    labels = np.pad(known, [(0, 0), (0, count - known.shape[1])])
    for numbers, parents in origins:
        labels[:, numbers] = scrambled(labels[:, parents].sum(axis=1))
    return labels


def bisected(
    blocks: Iterable[np.ndarray], p: np.ndarray, work: np.ndarray, size: int, rank: int
) -> np.ndarray:
    """A mask of one rank's cells, by halving along the axis that cuts the fewest vertices."""
    blocks = list(blocks)
    bounds = np.cumsum([t.shape[1] for t in blocks])
    centres = np.hstack([mean_of(p, t) for t in blocks])
    centres = ((centres - centres[:, :1]) / np.ptp(p, axis=1)[:, None]).round(9)

    def touched(cells: np.ndarray) -> np.ndarray:
        found = np.zeros(p.shape[1], dtype=bool)
        for t, mask in zip(blocks, np.split(mask_of(cells, bounds[-1]), bounds[:-1]), strict=True):
            found[t.compress(mask, axis=1)] = True
        return found

    mine = np.lexsort(centres[::-1])  # which settles ties
    while size > 1:
        half = size // 2
        options = []
        for axis in range(len(p)):
            order = mine[np.argsort(centres[axis, mine], kind="stable")]
            cut = abs(work[order].cumsum() - work[order].sum() * half / size).argmin() + 1
            parts = np.split(order, [np.clip(cut, half, len(order) - (size - half))])
            seam = (touched(parts[0]) & touched(parts[1])).sum()
            options.append((seam * (_TIME_PENALTY if axis == 3 else 1), parts))
        parts = min(options, key=lambda option: option[0])[1]
        if rank < half:
            kept, size = parts[0], half
        else:
            kept, size, rank = parts[1], size - half, rank - half
        mine = mine[mask_of(kept, bounds[-1])[mine]]
    return mask_of(mine, bounds[-1])


@dataclass(frozen=True)
class Share:
    """A rank's cells. A locally refined mesh adds the red cells around them, for the closure."""

    data: MeshData
    labels: np.ndarray  # (2, nvertices)

    def trimmed(self) -> "Share":
        data = self.data
        keep = mask_of(data.names.cells[_OWNED], len(data.cells))
        if data.red is not None:
            near = data.cells.only(keep).used(data.nvertices)
            touching = data.red.cells.touching(near)
            touching[data.red.lineage.parent[data.cells.touching(near)]] = True
            keep = touching[data.red.lineage.parent]
        if keep.all():
            return self
        data, vertices = subset(data, keep)
        return Share(data, self.labels[:, vertices])

    def refined(self) -> "Share":
        """One level finer; the data must be `prepared`."""
        data, origins = refine_once(self.data)
        nkept = self.data.nvertices if self.data.red is None else self.data.red.npermanent
        return Share(data, _labelled(self.labels[:, :nkept], origins, data.nvertices)).trimmed()

    def owned(self, comm: Communicator) -> MeshData:
        """The rank's own cells with the user's names."""
        data, labels = self.data, self.labels
        keep = mask_of(data.names.cells[_OWNED], len(data.cells))
        if not keep.all():
            data, vertices = subset(data, keep)
            labels = labels[:, vertices]
        names = Names(*({k: t[k] for k in t if k not in (_OUTER, _OWNED)} for t in data.names))
        part = Part(comm, labels, data.names.sides[_OUTER])
        return renamed(data, names, part)

    @classmethod
    def of(
        cls, data: MeshData, labels: np.ndarray, outer: np.ndarray, owned: np.ndarray
    ) -> "Share":
        names = Names({**data.names.sides, _OUTER: outer}, {**data.names.cells, _OWNED: owned})
        return cls(renamed(data, names, None), labels).trimmed()


def rank_cells(data: MeshData, size: int, rank: int) -> np.ndarray:
    """A mask of one rank's cells in a whole mesh; a red cell's closure stays on one rank."""
    units = (data.red or data).cells
    if len(units) < size:
        raise ValueError(
            f"{len(units)} cells cannot be shared among {size} ranks. Refine first: "
            "mesh.refined(1).distribute()."
        )
    work = np.concatenate([np.full(n, _work(shape, 2)) for shape, n in data.cells.counts().items()])
    parent = np.arange(len(units)) if data.red is None else data.red.lineage.parent
    return bisected(units.blocks.values(), data.p, np.bincount(parent, work), size, rank)[parent]


def _named_boundary(names: Names) -> np.ndarray:
    return np.unique(np.concatenate([names.sides[name] for name in DEFAULT_NAMES]))


def closes_in_parts(refinement: RedRefinement) -> bool:
    """Whether `closed_part` can be used: a part tells its boundary from a cut by names alone."""
    data = refinement.data
    return (
        refinement.divisible
        and all(name in data.names.sides for name in DEFAULT_NAMES)
        and np.array_equal(_named_boundary(data.names), np.sort(data.outer))
    )


def closed_part(refinement: RedRefinement, comm: Communicator) -> MeshData:
    """One rank's share of a local refinement.

    The red cells are shared by the work on their closures, and each rank closes its own.
    """
    refinement = refinement.copy().balanced(comm)
    cells, p = refinement.cells, refinement.verts.p
    closures = (cuts.counts().items() for cuts in refinement.cuts.values())
    work = np.hstack([sum(_work(kind, 0) * n for kind, n in counts) for counts in closures])
    mine = bisected(cells.blocks.values(), p, work, comm.size, comm.rank)
    data, origins = refinement.only(mine).closed()
    labels = _labelled(vertex_labels(np.arange(p.shape[1])), origins, data.nvertices)
    data, used = subset(data, np.ones(len(data.cells), dtype=bool))
    return renamed(data, data.names, Part(comm, labels[:, used], _named_boundary(data.names)))


def share_of(data: MeshData, mine: np.ndarray) -> Share:
    """The share of a whole mesh that has the cells of a mask."""
    labels = vertex_labels(np.arange(data.nvertices))
    whole = replace(data, readiness=readiness(data), coarse=None)
    return Share.of(whole, labels, data.facets.outer, np.flatnonzero(mine))


def node_labels(data: MeshData, labels: np.ndarray, nodes: Nodes, space: Space) -> np.ndarray:
    """A node's label mixes its face's vertices' labels with its exact weights on them."""
    out = np.empty((2, nodes.total), dtype=np.uint64)
    out[:, nodes.at_vertices(data.nvertices)] = labels
    for blend in blends(data.cells, nodes, space):
        exact = [Fraction(w).limit_denominator(space.p**4) for w in blend.weights]
        salts = scrambled(np.array([w.numerator << 32 | w.denominator for w in exact]))
        out[:, blend.nodes] = scrambled(labels[:, blend.vertices] ^ salts[:, None]).sum(axis=1)
    return out
