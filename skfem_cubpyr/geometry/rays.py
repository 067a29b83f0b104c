"""Where rays cross walls: triangles in space, or tetrahedra in space-time."""

import numpy as np

from .._runtime.compiled import compiled
from ..reference.shape import Shape
from ..topology.mesh_data import ROUNDING
from ..topology.triangulation import pulled_simplices
from .box_tree import box_tree


@compiled
def _nearest(
    boxes: np.ndarray,
    maps: np.ndarray,
    slack: np.ndarray,
    starts: np.ndarray,
    aims: np.ndarray,
    ranges: np.ndarray,
) -> np.ndarray:
    """Go down a binary tree of boxes, whose node k has the children 2k and 2k + 1."""
    found = np.full(len(starts), np.inf)
    leaves, dim = len(boxes) // 2, starts.shape[1]
    pace = np.empty(dim)  # 1 / d
    for ray in range(len(starts)):
        x, d = starts[ray], aims[ray]
        for i in range(dim):
            pace[i] = 1 / d[i] if d[i] != 0 else 1e150
        low, high = ranges[ray, 0], ranges[ray, 1]
        node = 1
        while node:
            enter, leave = low, high
            for i in range(dim):
                a, b = (boxes[node, 0, i] - x[i]) * pace[i], (boxes[node, 1, i] - x[i]) * pace[i]
                enter, leave = max(enter, min(a, b)), min(leave, max(a, b))
            if enter <= leave and node < leaves:
                node *= 2
                continue
            if enter <= leave:
                A = maps[node - leaves]
                height, slope = A[dim, dim], 0.0
                for i in range(dim):
                    height, slope = height + A[dim, i] * x[i], slope + A[dim, i] * d[i]
                s = -height / slope if slope != 0 else np.inf
                inside = low <= s <= high and abs(height) > slack[node - leaves]
                for k in range(dim):
                    weight = A[k, dim]
                    for i in range(dim):
                        weight += A[k, i] * (x[i] + s * d[i])
                    inside &= weight > -1e-9
                if inside:
                    found[ray], low, high = s, max(low, -abs(s)), min(high, abs(s))
            while node & 1:
                node >>= 1
            node += node > 0
    return found


class Walls:
    """``facets`` has each shape with its corners ``(dim, nverts, n)``, where dim is 3 or 4.

    A curved facet counts as flat, and comes with how far it bulges, ``(n,)``.
    """

    def __init__(self, facets: list[tuple[Shape, np.ndarray, np.ndarray]]) -> None:
        everything = np.hstack([x.reshape(len(x), -1) for _, x, _ in facets])
        self.origin = everything.mean(axis=1)[:, None]
        # Time is made about as large as space; rays have no part along it.
        self.scale = np.ones_like(self.origin)
        if len(everything) == 4:
            self.scale[3] = np.ptp(everything[:3], axis=1).max() / np.ptp(everything[3])
        parts = [self._simplices(*facet) for facet in facets if facet[1].size]
        corners, maps, slack = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        boxes = np.stack([corners.min(axis=2), corners.max(axis=2)], axis=1)
        boxes += 1e-9 * abs(boxes).max() * np.array([[-1], [1]])
        tree, order = box_tree(boxes, corners.mean(axis=2), 1)
        order = order[tree.starts[:-1]]  # some come twice, to fill the leaves
        self.boxes = np.concatenate([tree.nodes[:1], tree.nodes])  # counted from 1
        self.maps = maps[order]
        self.slack = slack[order] + 64 * ROUNDING * abs(self.scale * everything).max()

    def _simplices(
        self, shape: Shape, x: np.ndarray, bulge: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their corners, maps to barycentric coordinates and height, and their facets' warp."""
        x = (x - self.origin[:, None]) * self.scale[:, None]
        # Ranks by place make neighbours split the faces that they share alike.
        ranks = np.unique(x.reshape(len(x), -1), axis=1, return_inverse=True)[1]
        columns, local = pulled_simplices(shape, ranks.reshape(x.shape[1:]))
        corners = np.moveaxis(x[:, local, columns], 2, 0)
        normals = np.linalg.qr(corners[:, :, 1:] - corners[:, :, :1], "complete")[0][:, :, -1:]
        frames = np.pad(np.dstack([corners, normals]), [(0, 0), (0, 1), (0, 0)])
        frames[:, -1, :-1] = 1
        heights = np.einsum("ni,ivn->vn", normals[:, :, 0], x[:, :, columns] - x[:, :1, columns])
        return corners, np.linalg.pinv(frames), 2 * np.ptp(heights, axis=0) + bulge[columns]

    def crossing(
        self, x: np.ndarray, aims: np.ndarray, ranges: np.ndarray, from_walls: bool = False
    ) -> np.ndarray:
        """The s nearest to 0 within ``ranges``, ``(2, n)``, for which x + s·aim is on a wall, or ∞.

        Points ``(dim, n)`` that lie on the walls do not meet their own.
        """
        aims = np.pad(np.broadcast_to(aims, (3, x.shape[1])), [(0, len(x) - 3), (0, 0)])
        rays = (np.ascontiguousarray(a.T) for a in ((x - self.origin) * self.scale, aims, ranges))
        slack = self.slack if from_walls else np.full(len(self.slack), -1.0)
        return _nearest(self.boxes, self.maps, slack, *rays)
