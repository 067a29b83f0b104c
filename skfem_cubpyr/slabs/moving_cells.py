"""The cells of a moving 3D mesh, by how often they must be assembled."""

import numpy as np

from .._runtime.dependence import in_three
from ..meshing.motion import Motion
from ..reference.shape import MAX_FACETS
from ..topology.mesh_data import MeshData
from .integrator import Integrator


def swept_sides(data: MeshData) -> np.ndarray:
    """Those that material may pass: of the boundary, of a rank's part, and of each subdomain."""
    inner = data.facets.sides[:, data.facets.sides[1] >= 0]
    first, second = data.regions()[inner // MAX_FACETS]
    return np.sort(np.append(data.facets.outer, inner[:, first != second])).astype(np.int64)


class MovingCells:
    """Each cell's kind of `Motion.kinds`, for as long as it stays that from one ``motion`` on."""

    def __init__(self, motion: Motion) -> None:
        self.first = motion
        self.kinds, self.leader = motion.kinds()
        self._parts: dict[tuple[int, tuple[int, ...]], tuple[Integrator, Integrator | None]] = {}

    def serve(self, motion: Motion) -> bool:
        """Whether they are of the same kinds in another motion, and have kept their shapes."""
        return np.array_equal(motion.kinds(self.first)[0], self.kinds)

    def velocity(self, motion: Motion, t: np.ndarray) -> np.ndarray:
        """Of the carried cells at some times, ``(3, n)``."""
        frames, weights = motion.weights(t, 1)
        way = motion.places[:, :, self.leader] - motion.places[0, :, self.leader]
        return in_three(np.einsum("nki,nk->in", way[frames], weights))

    def part(self, on: Integrator, *kinds: int) -> Integrator | None:
        """The rows whose cells are of some kinds, unless there are none."""
        if (id(on), kinds) not in self._parts:
            domain = on.on.domain
            rows = np.flatnonzero(np.isin(self.kinds[domain.cells], kinds))
            self._parts[id(on), kinds] = on, on.only(rows) if len(rows) else None
        return self._parts[id(on), kinds][1]
