"""Kernels that find points in cells. Space alone is padded with a time of zero."""

import numpy as np

from .._runtime.compiled import compiled, in_any_order
from ..topology.mesh_data import ROUNDING
from .box_tree import BoxTree

SLACK = 1e-10  # of a cell's extent along each axis
# The vertices' places; for each cell its first vertex, then those of its frame, and the dimension
# of the cube that it is a cone of; and a mask of the straight cells.
Frames = tuple[np.ndarray, np.ndarray, np.ndarray]
# The cells' tree, and for each cell the latest time that still counts as its first instant.
Tree = tuple[BoxTree, np.ndarray]
# For each cell the dimension of its cube, its vertices and its neighbours; for each such dimension
# a row as in `Frames`, of local vertices.
Neighbours = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
# The vertices' places ``(nframes, dim, nvertices)``; for each point some of these frames, and their
# weights in the places and in the velocities at its time. A 4D mesh has one frame.
Course = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
_LONGEST_WALK = 200  # cells; a walk may go round in a circle


@compiled
def _solve(system: np.ndarray, y: np.ndarray) -> None:
    """Gaussian elimination with pivoting; the last column is the right-hand side."""
    for k in range(3):
        for i in range(k + 1, 4):
            if abs(system[i, k]) > abs(system[k, k]):
                for j in range(5):
                    system[i, j], system[k, j] = system[k, j], system[i, j]
        for i in range(k + 1, 4):
            factor = system[i, k] / system[k, k]
            for j in range(5):
                system[i, j] -= factor * system[k, j]
    for i in range(3, -1, -1):
        rest = system[i, 4]
        for j in range(i + 1, 4):
            rest -= system[i, j] * y[j]
        y[i] = rest / system[i, i]


@compiled
def _clamp(y: np.ndarray, k: int, near: np.ndarray) -> None:
    """Write a point of the canonical cell that is near y, as `clamp` gives it."""
    height = 0.0
    for r in range(k, 4):
        height += max(y[r], 0)
    for r in range(4):
        inside = max(y[r], 0)
        near[r] = min(inside, max(1 - height, 0)) if r < k else inside / max(height, 1)


@compiled
def _miss(
    p: np.ndarray, frame: np.ndarray, x: np.ndarray, y: np.ndarray, work: np.ndarray
) -> float:
    """How far x is outside a straight cell, in slacks; its canonical place goes to y."""
    dim, k = len(frame) - 2, frame[-1]
    system, edges, near = work[:4], work[4:8], work[8]
    for i in range(4):
        for r in range(4):
            edges[i, r] = p[frame[r + 1], i] - p[frame[0], i] if r < dim else i == r
        edges[i, 4] = max(abs(edges[i, 0]), abs(edges[i, 1]), abs(edges[i, 2]), abs(edges[i, 3]))
        for r in range(4):
            system[i, r] = edges[i, r] / edges[i, 4]  # each axis has units of its own
        system[i, 4] = (x[i] - p[frame[0], i]) / edges[i, 4]
    _solve(system, y)
    _clamp(y, k, near)
    miss = 0.0
    for i in range(4):
        gap = 0.0
        for r in range(4):
            gap += edges[i, r] * (y[r] - near[r])
        ratio = abs(gap) / (SLACK * edges[i, 4] + ROUNDING * abs(x[i]))
        miss = max(miss, ratio if np.isfinite(ratio) else np.inf)
    return miss


@compiled
def invert_straight(cells: Frames, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Canonical places ``(n, 4)`` of one point for each cell, and whether they are inside."""
    p, frames, _ = cells
    y, inside, work = np.empty_like(x), np.empty(len(x), np.bool_), np.empty((9, 5))
    for n in range(len(x)):
        inside[n] = _miss(p, frames[n], x[n], y[n], work) <= 1
    return y, inside


@compiled
def _weigh(y: np.ndarray, k: int, weights: np.ndarray) -> None:
    """Write each vertex's four derivatives, and then its weight, at a point of a cell."""
    sigma = 1.0
    for r in range(k, 4):
        sigma -= y[r]
    weights[0, 4] = 1
    for i in range(k):  # each axis doubles the cube
        xi = y[i] / sigma if sigma > 1e-14 else 0.5
        for v in range(1 << i):
            upper, weight = v + (1 << i), weights[v, 4]
            for r in range(i):
                weights[upper, r], weights[v, r] = xi * weights[v, r], (1 - xi) * weights[v, r]
            weights[upper, i], weights[v, i] = weight, -weight
            weights[upper, 4], weights[v, 4] = xi * weight, (1 - xi) * weight
    for v in range(1 << k if k < 4 else 0):
        radial = 0.0  # Σ ξᵢ ∂/∂ξᵢ of the cube's weight
        for i in range(k):
            radial += weights[v, i] * (y[i] / sigma if sigma > 1e-14 else 0.5)
        for r in range(k, 4):
            weights[v, r] = radial - weights[v, 4]
        weights[v, 4] *= sigma
    for v in range(1 << k, len(weights)):
        axis = k + v - (1 << k)
        for r in range(4):
            weights[v, r] = r == axis
        weights[v, 4] = y[axis]


@compiled
def _linearise(
    offsets: np.ndarray, bulges: np.ndarray, weights: np.ndarray, system: np.ndarray
) -> None:
    """Write the Jacobian of a cell's map, and in the last column its value."""
    system.fill(0)
    for i in range(len(offsets)):
        for v in range(len(weights)):
            bulge = 0.0
            for other in range(bulges.shape[2] if i < 3 else 0):
                bulge += bulges[i, v, other] * weights[other, 4]
            for r in range(4):
                system[i, r] += weights[v, r] * (offsets[i, v] + 2 * bulge)
            system[i, 4] += weights[v, 4] * (offsets[i, v] + bulge)


@compiled
def invert_distorted(
    offsets: np.ndarray, bulges: np.ndarray, k: int, x: np.ndarray, slack: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """Newton's method from the canonical points y; returns a mask of those that end up inside.

    All arrays have a row for each cell, and x is measured from the first vertex as the ``offsets``
    are. The map is linearised at points of the cell, since a rational one has poles outside.
    """
    inside = np.zeros(len(x), np.bool_)
    dim = x.shape[1]
    weights, system = np.empty((offsets.shape[2], 5)), np.empty((4, 5))
    near, step, landing = np.empty(4), np.empty(4), np.empty(4)
    for n in range(len(x)):
        place, corners, form = y[n], offsets[n], bulges[n]
        for _ in range(40):
            _clamp(place, k, near)
            _weigh(near, k, weights)
            _linearise(corners, form, weights, system)
            for i in range(dim, 4):
                system[i, i] += 1
            inside[n] = True
            for i in range(dim):
                system[i, 4] = x[n, i] - system[i, 4]
                inside[n] &= abs(system[i, 4]) <= slack[n, i]
                scale = 1 / slack[n, i]  # each axis has units of its own
                for r in range(5):
                    system[i, r] *= scale
            _solve(system, step)
            for r in range(4):
                place[r] = near[r] + step[r]
            _clamp(place, k, landing)
            moved = length = 0.0
            for r in range(4):
                moved, length = max(moved, abs(landing[r] - near[r])), max(length, abs(step[r]))
            if inside[n] or moved < max(1e-13, 1e-3 * length):
                break
    return inside


@compiled
def _holds(boxes: np.ndarray, n: int, x: np.ndarray) -> bool:
    inside = True
    for i in range(4):
        inside &= (boxes[n, 0, i] <= x[i]) & (x[i] <= boxes[n, 1, i])
    return inside


@compiled
def search(
    tree: Tree,
    cells: Frames,
    points: np.ndarray,
    found: np.ndarray,
    places: np.ndarray,
    earlier: bool,
    hasty: bool,
) -> np.ndarray:
    """Write a straight cell and the canonical place for each point that has one.

    ``found`` comes with a guess or −1 for each point. Returns rows of a point that has no such
    cell, and a distorted cell whose box holds it; if ``hasty``, only the first whose frame holds it
    too. With ``earlier``, the search passes over cells that only begin at the point's time.
    """
    (nodes, starts, boxes), onsets = tree
    p, frames, straight = cells
    first_leaf = len(nodes) // 2
    stack, work = np.empty(64, np.int64), np.empty((9, 5))
    doubts, count = np.empty(2 * len(points) + 2, np.int64), 0
    for n in range(len(points)):
        x, y, guess = points[n], places[n], found[n]
        if guess >= 0 and straight[guess] and _miss(p, frames[guess], x, y, work) <= 1:
            continue
        found[n], stack[0], depth, before = -1, 0, 1, count
        while depth:
            depth -= 1
            node = stack[depth]
            if not _holds(nodes, node, x):
                continue
            if node < first_leaf:
                stack[depth], stack[depth + 1] = 2 * node + 2, 2 * node + 1
                depth += 2
                continue
            for cell in range(starts[node - first_leaf], starts[node - first_leaf + 1]):
                if not _holds(boxes, cell, x) or (earlier and x[3] <= onsets[cell]):
                    continue
                inside = (hasty or straight[cell]) and _miss(p, frames[cell], x, y, work) <= 1
                if inside:
                    count, depth = before, 0
                if not straight[cell]:
                    if count == len(doubts):
                        doubts = np.concatenate((doubts, np.empty_like(doubts)))
                    doubts[count], doubts[count + 1] = n, cell
                    count += 2
                elif inside:
                    found[n] = cell
                if inside:
                    break
    return doubts[:count].reshape(-1, 2)


@compiled
def _exit(y: np.ndarray, k: int, neighbours: np.ndarray) -> tuple[float, int]:
    """How far a canonical point is outside its cell, and the neighbour on the way to it, or −1."""
    sigma = 1.0
    for r in range(k, 4):
        sigma -= y[r]
    outside, farthest, cell = 0.0, SLACK, -1
    for f in range(k + 4):
        beyond = -y[f - k] if f >= 2 * k else y[f // 2] - sigma if f % 2 else -y[f // 2]
        outside = max(outside, beyond)
        if beyond > farthest and neighbours[f] >= 0:
            farthest, cell = beyond, neighbours[f]
    return outside, cell


@compiled
@in_any_order
def _correct(p: np.ndarray, k: int, x: np.ndarray, y: np.ndarray, work: np.ndarray) -> float:
    """`_miss` for a distorted cell with the corners p, by one Newton step; returns its length."""
    system, jacobian, near, step = work[:4], work[4:8], work[8], work[9]
    weights = work[10 : 10 + len(p)]
    _clamp(y, k, near)
    _weigh(near, k, weights)
    dim = len(p) - (1 << k) + k
    for i in range(4):
        for r in range(5):
            total = 1.0 if i == r >= dim else 0.0
            for v in range(len(p)):
                total += weights[v, r] * (p[v, i] - p[0, i])
            system[i, r] = jacobian[i, r] = total
        system[i, 4] = x[i] - p[0, i] - total
    _solve(system, step)
    for r in range(4):
        y[r] = near[r] + step[r]
    _clamp(y, k, step)
    moved = 0.0
    for r in range(4):
        moved += abs(step[r] - near[r])
    return moved


@compiled
def _mix(
    places: np.ndarray, verts: np.ndarray, rows: np.ndarray, shares: np.ndarray, p: np.ndarray
) -> None:
    """Write the corners of a cell, as a sum of shares of some frames."""
    for v in range(len(p)):
        for i in range(places.shape[1]):
            total = 0.0
            for j in range(len(rows)):
                total += shares[j] * places[rows[j], i, verts[v]]
            p[v, i] = total


@compiled
def walk(
    cells: Neighbours, straight: np.ndarray, course: Course, points: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """Go through facets from each point's cell to the next point's; −1 where that fails.

    For each point, ``out`` gets its canonical place and that place's derivative by time.
    """
    cubes, verts, neighbours, frames = cells
    places, rows, shares, rates = course
    dim = places.shape[1]
    found = np.full(len(points), -1)
    work, y, corners = np.empty((26, 5)), np.empty(4), np.zeros((16, 4))
    cell, before = 0, -1
    for n in range(len(points)):
        for _ in range(_LONGEST_WALK):
            k = cubes[cell]
            p = corners[: (1 << k) + dim - k]
            _mix(places, verts[cell], rows[n], shares[n], p)
            if straight[cell] or cell != before:
                _miss(p, frames[k], points[n], y, work)
            doubt = 0.0 if straight[cell] else _correct(p, k, points[n], y, work)
            outside, neighbour = _exit(y, k, neighbours[cell])
            before = cell
            if outside <= SLACK and doubt < 1e-6:
                found[n] = cell
                break
            if outside > max(SLACK, doubt / 4):
                if neighbour < 0:
                    break
                cell = neighbour
        if found[n] < 0:
            continue
        # Beside the Jacobian that is left there, the point's velocity relative to the mesh.
        for i in range(4):
            work[4 + i, 4], out[n, 0, i] = i == 3 and dim == 4, y[i]
        if dim < 4:
            _mix(places, verts[cell], rows[n], rates[n], p)
            _weigh(y, k, work[10 : 10 + len(p)])
            for v in range(len(p)):
                for i in range(dim):
                    work[4 + i, 4] -= work[10 + v, 4] * p[v, i]
        _solve(work[4:8], out[n, 1])
    return found
