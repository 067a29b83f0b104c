"""Local refinement of a mesh of space alone, in one, two or three dimensions."""

from functools import cached_property

import numpy as np

from .._runtime.errors import point_text
from ..geometry.validity import jacobian_signs
from ..topology.cells import mask_of
from ..topology.mesh_data import Lineage, MeshData, Origin, known_affine
from .curving import handedness
from .local import RedRefinement, settle_partial_names
from .tracking import Tracked
from .turning import TETRAHEDRON, best_turned
from .uniform import check_levels


def _spoilt(coarse: MeshData, fine: MeshData, lineage: Lineage, chosen: np.ndarray) -> np.ndarray:
    """The cells of a mask that have a child which is flat, folded or inside out."""
    if not chosen.any():
        return np.zeros(0, int)
    signs = np.zeros(len(chosen), np.int8)
    signs[chosen] = jacobian_signs(
        MeshData(coarse.p, coarse.cells.only(chosen), bends=coarse.bends)
    )
    is_child = chosen[lineage.parent]
    children = MeshData(fine.p, fine.cells.only(is_child), bends=fine.bends)
    lineage = Lineage(lineage.parent[is_child], lineage.facets[is_child])
    right = signs[lineage.parent] * handedness(coarse.cells, children.cells, lineage)
    return lineage.parent[jacobian_signs(children) * right != 1]


class SpaceRefinement(RedRefinement):
    """A refinement that keeps each red cell's level, and the red cells that hold some points.

    The ``points`` come with cells of ``data``. Every split numbers the red cells anew.
    """

    def __init__(self, data: MeshData, points: Tracked | None = None) -> None:
        super().__init__(data)
        self.root_mesh = data
        self.levels = np.zeros(self.nroots, np.int32)
        if points is None:
            points = Tracked.of(data, data.p[:, :0], np.zeros(0, int))
        if data.red is not None:
            self.root_mesh = self.red_mesh()
            roots = np.append(data.red.lineage.parent, -1)[points.cells]
            points = Tracked.of(self.root_mesh, points.x, roots)
        elif TETRAHEDRON in self.cells.blocks:
            self.cells, self.ancestry = best_turned(data)
            red = known_affine(self.red_mesh()) if data.affine else self.red_mesh()
            points = Tracked.of(red, points.x, points.cells)
        self.points = points

    @property
    def roots(self) -> np.ndarray:
        """The root of each red cell."""
        return self.ancestry.parent

    def split(self, chosen: np.ndarray) -> Lineage:
        """Refine some red cells, given by a mask or by their numbers in any order."""
        before, is_split = self.red_mesh(), mask_of(chosen, len(self.cells))
        is_rational = self._is_rational() & is_split
        lineage = super().split(np.flatnonzero(is_split))
        after = self.red_mesh()
        if len(spoilt := _spoilt(before, after, lineage, is_rational)):
            place = point_text(before.centres()[:, spoilt[0]])
            raise ValueError(
                f"The mesh is too distorted to refine: a part of the pyramid near {place} would "
                "fold over. Use cells with flatter faces there."
            )
        self.levels = (self.levels + is_split).take(lineage.parent)
        if len(self.points.cells):
            self.points = self.points.after_split(before, after, lineage, is_split, is_rational)
        return lineage

    def split_all(self, times: int) -> None:
        check_levels(self.cells, times, f"refined({times})")
        for _ in range(times):
            self.split(np.arange(len(self.cells)))

    def reach(self, levels: np.ndarray) -> None:
        """Split until the cell of each point has at least the level that the point wants."""
        levels = np.where(self.points.cells < 0, 0, levels)
        while len(coarse := self.points.cells[self.levels[self.points.cells] < levels]):
            self.split(coarse)

    @cached_property
    def _is_distorted(self) -> np.ndarray:
        """A mask of the roots that are no affine image of their reference cell."""
        return np.concatenate(list(self.root_mesh.distorted.values()))

    def _is_rational(self) -> np.ndarray:
        """A mask of the distorted pyramids. All other cells' children are exactly their parts."""
        mask = np.zeros(len(self.cells), dtype=bool)
        if not self.data.affine:
            pyramids = slice(self.cells.bounds[1], self.cells.bounds[-2])
            mask[pyramids] = self._is_distorted[self.roots[pyramids]]
        return mask

    def closed(self) -> tuple[MeshData, list[Origin]]:
        """Balance and close the red mesh, after which its cells are final.

        A thin cell with twisted or curved facets has no sound cones, and is split instead.
        """
        while True:
            fine, origins = self.balanced().closure()
            assert fine.red is not None
            if self.data.affine:
                break
            is_cut = np.bincount(fine.red.lineage.parent) > 1
            is_doubtful = is_cut & self._is_distorted[self.roots]
            spoilt = _spoilt(self.red_mesh(), fine, fine.red.lineage, is_doubtful)
            if not len(spoilt):
                break
            self.split(spoilt)
        if self.data.red is not None:
            settle_partial_names(self.data, fine)
        return fine, origins
