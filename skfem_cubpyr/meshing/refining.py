"""Refine a 3D mesh: halve whole sheets of hexahedra, or halve cells and close the mesh.

Both work on the solid's `section`, so cells go by their numbers there, and a wedge comes back as
the pyramids and tetrahedra that it is solved on.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..refinement.editing import renamed
from ..refinement.sheets import halved, number_sheets
from ..refinement.spatial import SpaceRefinement
from ..refinement.tracking import Tracked
from ..topology.cells import mask_of
from ..topology.mesh_data import MeshData, Names, known_affine
from .extrusion import Extrusion
from .solid import SOLIDS, Solid, sweepable
from .stepwise import StepwiseNames

_OUTER = "\0outer"  # users' names are printable


def _with_outer(solid: Solid) -> MeshData:
    """The section, with its boundary as a name."""
    assert solid.piece is None
    section = solid.section
    _ = section.distorted  # measured once for all refinements of this solid
    outer = Names({_OUTER: solid.section_sides(solid.outer)}, {})
    return renamed(section, section.names | outer, None)


def _as_solid(data: MeshData, coarse: Solid) -> Solid:
    """The solid of ``data``, which subdivides what `_with_outer` gives for the coarse one."""
    blocks = data.cells.blocks
    cells = {kind: blocks[shape] for kind, shape in SOLIDS.items() if shape in blocks}
    sides = dict(data.names.sides)
    outer = sides.pop(_OUTER)
    names = Names(sides, data.names.cells)
    kept = np.ones(data.nvertices, dtype=bool)
    base = coarse.base or coarse
    fine = Solid(data.p, cells, names, outer, kept, data.periodic, None, data.bends, data.red, base)
    fine = sweepable(fine)
    if coarse.section.affine:
        known_affine(fine.section)
    return fine


class SolidRefinement(SpaceRefinement):
    """The red mesh of a whole solid. ``points`` come with cells of its section.

    Read ``cells``, ``verts.p``, `boxes`, ``levels``, `roots` and ``points.cells``; call `split` or
    `reach` as often as needed; and end with `closed_solid`.
    """

    def __init__(self, solid: Solid, points: Tracked | None = None) -> None:
        super().__init__(_with_outer(solid), points)
        self.solid = solid

    def holders(self, cells: np.ndarray) -> np.ndarray:
        """The roots that hold some cells of the solid, which may be wedges or closure cells."""
        is_chosen = mask_of(cells, self.solid.ncells)[self.solid.subdivision[1].parent]
        red = self.solid.red
        return np.flatnonzero(is_chosen) if red is None else red.lineage.parent[is_chosen]

    def closed_solid(self) -> tuple[Solid, np.ndarray]:
        """The conforming mesh, and the red cell of each of its cells; this may still split some."""
        fine = self.closed()[0]
        assert fine.red is not None
        return _as_solid(fine, self.solid), fine.red.lineage.parent


class Sheets:
    """The sheets of hexahedra in a whole solid, whose first cells those are."""

    def __init__(self, solid: Solid) -> None:
        self.solid = solid
        self.numbers = number_sheets(solid.section)  # (3, nhexahedra), across each axis; or −1
        self.count = int(self.numbers.max(initial=-1)) + 1

    def halved(
        self, chosen: np.ndarray, points: Tracked | None = None
    ) -> tuple[Solid, np.ndarray, Tracked | None]:
        """Halve some sheets, by numbers or a mask. Returns the mesh, its parents and the points."""
        data = _with_outer(self.solid)
        is_halved = np.zeros((len(data.p), len(data.cells)), dtype=bool)
        is_chosen = np.append(mask_of(chosen, self.count), False)
        is_halved[:, : self.numbers.shape[1]] = is_chosen[self.numbers]
        fine, lineage = halved(data, is_halved)
        points = points and points.after_halving(fine.cells, lineage, is_halved)
        return _as_solid(fine, self.solid), lineage.parent, points


def refined_extrusion(
    extrusion: Extrusion, refine: Callable[[SolidRefinement], object]
) -> Extrusion:
    """An extrusion after a function has split the red cells of its 3D mesh; all names stay."""
    solid = extrusion.solid
    stepwise = StepwiseNames(extrusion)
    if any(stepwise.in_space):
        solid = replace(solid, names=solid.names | stepwise.in_space, base=solid.base or solid)
    refinement = SolidRefinement(solid)
    refine(refinement)
    if not refinement.levels.any():
        return extrusion
    fine = replace(extrusion, solid=refinement.closed_solid()[0])
    return stepwise.restored(fine) if any(extrusion.passing) else fine
