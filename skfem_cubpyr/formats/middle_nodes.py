"""From the nodes that cells list after their corners to the bends of a curved mesh."""

import warnings
from itertools import combinations

import numpy as np

from .._runtime.dependence import in_three
from .._runtime.errors import point_text
from ..geometry.patches import lagrange
from ..topology.bends import Bends
from ..topology.cells import mean_of
from .listing import CORNERS, GMSH, NEDGES, PATRAN, VTK, Block, Listing, corner_lists

_NOISE = 1e-6  # of a face's diagonal: files round their coordinates
_MOST_MISS = 0.01  # of an edge's length; a parabola is about half as far from a quarter circle
# The squares of each kind of cell, and the cube of a hexahedron, with corners in binary order.
_CUBES = {
    "quad": "0132",
    "pyramid": "0132",
    "wedge": "0134 1245 0235",
    "hexahedron": "0132 4576 0145 3276 0347 1256 01324576",
}


def _degree(block: Block) -> int:
    """The degree that gives complete cells so many nodes, or else cells with edge nodes alone."""
    kind, count = block.kind, block.nodes.shape[1]
    for n in range(4, 12):  # the nodes along an edge
        triangle = n * (n + 1) // 2
        complete = {"triangle": triangle, "quad": n**2, "tetra": triangle * (n + 2) // 3}
        complete |= {"pyramid": triangle * (2 * n + 1) // 3, "wedge": triangle * n}
        if count == complete.get(kind, n**3):
            return n - 1
    on_each_edge, rest = divmod(count - CORNERS[kind], NEDGES[kind])
    return 2 if rest else on_each_edge + 1


def _fitting_order(block: Block, degree: int, x: np.ndarray) -> str:
    """The format's order, unless another is far nearer to the edges.

    Gmsh and VTK write some cells to other formats in their own orders, and meshio may keep any.
    """
    count = NEDGES[block.kind]
    t = block.nodes[block.nodes.min(axis=1) >= 0][:256].T
    on_edges = t[CORNERS[block.kind] :][: count * (degree - 1)]
    if len(on_edges) < count:
        return block.order
    middles = x[:, on_edges].reshape(3, count, degree - 1, t.shape[1]).mean(axis=2)

    def miss(order: str) -> float:
        straight = x[:, t[corner_lists(order)[:count]]].mean(axis=2)
        penalty = 1 if order == block.order else 3
        return penalty * np.linalg.norm(middles - straight, axis=0).sum()

    return min(block.order, *(table[block.kind] for table in (VTK, GMSH, PATRAN)), key=miss)


def _refuse_missing(block: Block, on_edges: np.ndarray, x: np.ndarray) -> None:
    partly = (on_edges < 0).any(axis=0) & (on_edges >= 0).any(axis=0)
    if partly.any():
        cell = int(partly.argmax())
        place = point_text(x[:, block.corners[cell]].mean(axis=1))
        raise ValueError(
            f"Cell {block.start + cell}, a {block.kind} near {place}, lacks some of its middle "
            "nodes. Give it all of them, or pass curved=False to read cells by their corners."
        )


def _shifts(x: np.ndarray, faces: np.ndarray, middles: np.ndarray, rounding: float) -> np.ndarray:
    """How far the middle nodes lie from the means of their faces; noise counts as zero."""
    shifts = middles - mean_of(x, faces)
    diagonal = np.linalg.norm(x[:, faces[-1]] - x[:, faces[0]], axis=0)
    return np.where(abs(shifts) > _NOISE * diagonal + rounding * abs(middles), shifts, 0)


def _check_parabola(
    listing: Listing, x: np.ndarray, ends: np.ndarray, inner: np.ndarray, shift: np.ndarray
) -> None:
    """Object if the ``inner`` nodes ``(degree - 1, n)`` of edges lie far off their parabolas."""
    chord = (x[:, ends[1]] - x[:, ends[0]])[:, None]
    squares = (chord**2).sum(axis=0)
    tangent = np.divide(chord, squares, out=np.zeros_like(chord), where=squares > 0)
    offsets = x[:, inner] - x[:, ends[:1]]
    along = (offsets * tangent).sum(axis=0)
    misses = offsets - 4 * along * (1 - along) * shift[:, None]
    misses -= (misses * tangent).sum(axis=0) * chord
    is_far = ((misses**2).sum(axis=0) > _MOST_MISS**2 * squares) & (squares > 0) & (inner >= 0)
    if is_far.any():
        place = point_text(x[:, inner[is_far][0]])
        listing.objections["order"] = (
            f"Cells are read to second order, which misses the node at {place} by over "
            f"{_MOST_MISS:.0%} of its edge. Use smaller cells there."
        )


def _on_faces(
    listing: Listing, block: Block, degree: int, x: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each edge and cube of the cells with its shift. Cubes that lack a node are serendipity's."""
    rounding = 2 * float(np.finfo(np.result_type(listing.points, np.float32)).eps)
    t = block.nodes.T
    further = t[CORNERS[block.kind] :]
    listed = [frozenset(pair) for pair in corner_lists(_fitting_order(block, degree, x))]
    edges = [frozenset(pair) for pair in corner_lists(VTK[block.kind])[: NEDGES[block.kind]]]
    curved_edges = [pair for pair in listed if pair in edges]
    on_edges = further[: (degree - 1) * len(curved_edges)]
    if not listing.may_lack_nodes:
        _refuse_missing(block, on_edges, x)
    spacing = np.linspace(0, 1, degree + 1) if listing.spacing is None else listing.spacing
    weights = lagrange(spacing, np.array(0.5))
    shifts = dict.fromkeys(edges, np.zeros((3, t.shape[1])))
    for edge, inner in zip(curved_edges, np.split(on_edges, len(curved_edges)), strict=True):
        ends = t[sorted(edge)]
        middle = weights @ x[:, np.vstack([ends[0], inner, ends[1]])]
        shifts[edge] = _shifts(x, ends, middle, rounding) * (inner >= 0).all(axis=0)
        if degree > 2:
            _check_parabola(listing, x, ends, inner, shifts[edge])
    found = [(t[sorted(edge)], shift) for edge, shift in shifts.items()]
    given = dict(zip(listed, further, strict=True)) if len(listed) == len(further) else {}
    for cube in corner_lists(_CUBES.get(block.kind, "")):
        around = [shifts[pair] for pair in map(frozenset, combinations(cube, 2)) if pair in shifts]
        shift = 2 / len(cube) * np.sum(around, axis=0)
        for diagonal in given.keys() & map(frozenset, zip(cube, cube[::-1], strict=True)):
            centre = given[diagonal]
            shift = np.where(centre < 0, shift, _shifts(x, t[cube], x[:, centre], rounding))
        found.append((t[cube], shift))
    return found


def bends_of(listing: Listing) -> Bends | None:
    """The shifts of all middle nodes, or ``None`` if all cells are straight."""
    groups = []
    unknown, higher = listing.has_unlisted_nodes, False
    x = in_three(np.asarray(listing.points, float).T)
    for block in listing.cells():
        nfurther = block.nodes.shape[1] - CORNERS[block.kind]
        if not nfurther:
            continue
        if not 0 < min(len(block.order.split()), NEDGES[block.kind]) <= nfurther:
            unknown = True
            continue
        degree = block.degree or _degree(block)
        higher |= degree > 2
        groups += _on_faces(listing, block, degree, x)
    if unknown:
        raise ValueError(
            "The mesh has curved cells, or cells of a higher order, whose nodes are not supported. "
            "Write Lagrange cells of second order, as Netgen does after SecondOrder(); or pass "
            "curved=False to read cells by their corners."
        )
    if higher and "order" not in listing.objections:
        message = "The mesh has cells of third order or higher. They are read to second order."
        warnings.warn(message, stacklevel=3)
    # Edges come first: a square that has collapsed into a triangle has them as its diagonals.
    bends = Bends.of(sorted(groups, key=lambda group: len(group[0])))
    return bends if len(bends.keys) else None
