"""Carry the names of an extrusion that vary in time through a change of its 3D mesh."""

from dataclasses import replace

import numpy as np

from ..reference.shape import MAX_FACETS
from ..topology.mesh_data import Names
from .extrusion import BOTTOM, TOP, Extrusion

_ENDS = {BOTTOM: "start", TOP: "end"}  # the facets of a prism that are no faces of its 3D cell


def _on_prisms(extrusion: Extrusion) -> Names:
    """The passing names, as cells and sides of the prisms that 3D cells sweep in a step."""
    lineage, (sides, cells) = extrusion.swept[1], extrusion.passing
    prisms = lineage.parent.astype(np.int64)
    found = Names({}, {name: np.unique(prisms[members]) for name, members in cells.items()})
    for name, members in sides.items():
        faces = lineage.facets.ravel()[members]
        held = MAX_FACETS * prisms[members // MAX_FACETS] + faces
        found.sides[name] = np.unique(held[faces >= 0])
    spread = found.inherited(lineage, extrusion.solid.ncells * extrusion.nsteps)
    for again, given in zip(spread, extrusion.passing, strict=True):
        for name in given:
            if not np.array_equal(again[name], given[name]):
                raise ValueError(
                    f"{name!r} covers only part of what a 3D cell or face sweeps in one step, so "
                    "refining in space would change it. Name it after refining."
                )
    return found


class StepwiseNames:
    """Each name that varies in time as names of the 3D mesh, ``in_space``: one for each step."""

    def __init__(self, extrusion: Extrusion) -> None:
        self.passing = extrusion.passing
        self.in_space = Names({}, {})
        if not any(self.passing):
            return
        count = extrusion.solid.ncells
        sides, cells = _on_prisms(extrusion)
        for j in range(extrusion.nsteps):
            for name, prisms in cells.items():
                self.in_space.cells[f"{name}, in step {j}"] = prisms[prisms // count == j] % count
            for name, members in sides.items():
                own = members[members // (MAX_FACETS * count) == j] % (MAX_FACETS * count)
                self.in_space.sides[f"{name}, in step {j}"] = own[own % MAX_FACETS < BOTTOM]
                for facet, end in _ENDS.items():
                    at_end = own[own % MAX_FACETS == facet] // MAX_FACETS
                    self.in_space.cells[f"{name}, at the {end} of step {j}"] = at_end

    def restored(self, extrusion: Extrusion) -> Extrusion:
        """An extrusion whose 3D mesh has inherited ``in_space``, with the 4D names in its place."""
        solid = extrusion.solid
        sides, cells = solid.names
        starts = list(enumerate(solid.ncells * np.arange(extrusion.nsteps, dtype=np.int64)))
        on_prisms = Names({}, {})
        for name in self.passing.cells:
            parts = [start + cells[f"{name}, in step {j}"] for j, start in starts]
            on_prisms.cells[name] = np.concatenate(parts)
        for name in self.passing.sides:
            parts = [MAX_FACETS * start + sides[f"{name}, in step {j}"] for j, start in starts]
            for facet, end in _ENDS.items():
                for j, start in starts:
                    prisms = start + cells[f"{name}, at the {end} of step {j}"]
                    parts.append(MAX_FACETS * prisms + facet)
            on_prisms.sides[name] = np.concatenate(parts)
        passing = on_prisms.inherited(extrusion.swept[1], solid.ncells * extrusion.nsteps)
        bare = replace(solid, names=solid.names.without(self.in_space))
        return replace(extrusion, solid=bare, passing=passing)
