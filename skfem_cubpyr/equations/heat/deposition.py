"""A part that grows: a solution's mesh has only the cells that exist.

New material is a subdomain, on whose first facets the weak start is the arriving enthalpy.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..._runtime.dependence import at_time
from ..._runtime.errors import UnsupportedError
from ..._runtime.kinds import check_kind
from ...geometry.locate import locate_inside
from ...geometry.quadrature_domains import cell_domain, collapsed, side_domain
from ...inputs.data import Bounds
from ...inputs.properties import Property
from ...mesh.hybrid import MeshHybrid4D, mesh_from, swept_from
from ...mesh.queries import comm_of, data_of, extrusion_of
from ...mesh.whole import whole_mesh, whole_solid
from ...meshing.extrusion import Extrusion
from ...meshing.slabs import slab_spans, time_slack
from ...meshing.solid import Solid
from ...meshing.subsolids import restricted_solid
from ...refinement.editing import renamed, restricted
from ...topology.cells import mask_of
from ...topology.mesh_data import MeshData, Names

NEW = "deposition:new"
_NEEDS_MARCH = (
    "With deposition, solve needs an extruded mesh, refined or not, that does not move or slide "
    "and is not periodic in time. Use march, which takes refine, tol and move."
)


def new_cells(data: MeshData) -> np.ndarray:
    """A mask of the cells that arrive at the start of their slab."""
    return mask_of(data.names.cells.get(NEW, np.zeros(0, int)), len(data.cells))


def _snapped(born: np.ndarray, times: np.ndarray) -> np.ndarray:
    """With births that differ from a time, or from each other, only by rounding made equal."""
    slack = 1e3 * time_slack((times[0], times[-1]))
    during = (born >= times[0] - slack) & (born < times[-1] - slack)
    every = np.union1d(born[during], times)
    cluster = np.cumsum(np.diff(every, prepend=every[0]) > slack)
    chosen = every[np.unique(cluster, return_index=True)[1]]
    chosen[cluster[np.searchsorted(every, times)]] = times
    snapped = np.where(born < times[0], -np.inf, np.inf)
    snapped[during] = chosen[cluster[np.searchsorted(every, born[during])]]
    return snapped


class Deposition:
    """``has_start`` says whether the problem has initial values, which some cells must take."""

    def __init__(self, given: object, bounds: Bounds, has_start: bool) -> None:
        if not (isinstance(given, (tuple, list)) and len(given) == 2 and callable(given[0])):
            raise ValueError(
                "deposition must be a pair (born, temperature), where born is a function of x that "
                "gives the time from which the material there exists."
            )
        check_kind("deposition[0]", given[0], "x")
        self.born, self.has_start = given[0], has_start
        self.temperature = Property.of_place("deposition[1]", given[1], bounds)

    def _births(self, solid: Solid, times: np.ndarray) -> np.ndarray:
        """For each cell; −∞ for one that is there before the start, and ∞ if it comes too late."""
        x = at_time(solid.centres(), times[0])
        born = np.asarray(self.born(x))
        if born.dtype.kind not in "iuf" or born.shape not in ((), x[0].shape):
            raise ValueError("deposition[0] must give one birth time for each point, like x[0].")
        born = np.broadcast_to(born, x[0].shape).astype(float)
        if np.isnan(born).any():
            raise ValueError(
                f"deposition[0] gives the birth time NaN at x = {x[:3, np.isnan(born).argmax()]}. "
                "Give -np.inf for what is there from the start, and np.inf for what never comes."
            )
        born = _snapped(born, times)
        if born.min() > (-np.inf if self.has_start else times[0]):
            raise ValueError(
                f"deposition[0] gives no cell a birth time before the start, t = {times[0]:g}, so "
                "there is nothing to start from. Give the substrate the time -np.inf."
            )
        return born

    def stages(self, whole: Extrusion) -> Iterator[Extrusion]:
        """From each birth to the next, with the 3D cells that exist by then."""
        born = self._births(whole.solid, whole.times)
        cuts = np.union1d(whole.times[[0, -1]], born[np.isfinite(born)])
        times = np.union1d(whole.times, cuts)
        for start, end in pairwise(cuts):
            names = whole.solid.names | Names({}, {NEW: np.flatnonzero(born == start)})
            solid = restricted_solid(whole.solid, born <= start, names)
            yield Extrusion(solid, times[(start <= times) & (times <= end)])

    def grown(self, mesh: MeshHybrid4D) -> MeshHybrid4D:
        """Only the 4D cells that exist. An unrefined extrusion is first cut at the births."""
        comm, solid = comm_of(mesh), swept_from(mesh)
        if solid is None or 3 in mesh.periodic_axes:
            raise UnsupportedError(_NEEDS_MARCH)
        solid, mesh = whole_solid(solid), whole_mesh(mesh)
        extrusion = extrusion_of(mesh)
        times = np.unique(slab_spans(data_of(mesh))) if extrusion is None else extrusion.times
        born = self._births(solid, times)
        if extrusion is not None and not any(extrusion.passing):
            times = np.union1d(times, born[np.isfinite(born)])
            data = replace(extrusion, times=times).data
        else:
            data = data_of(mesh)
        if len(missing := np.setdiff1d(born[np.isfinite(born)], times)):
            raise ValueError(
                f"deposition brings cells at t = {missing[0]:g}, inside a slab of this mesh. Put "
                "all birth times into the mesh's times before you refine it, or use march."
            )
        x = cell_domain(data, collapsed(1)).collect(lambda chunk: chunk.x[:, 0])
        section, lineage = solid.subdivision
        born = born[lineage.parent[locate_inside(section, x[:3])[0]]]
        starts = times[np.searchsorted(times, x[3]) - 1]
        data = renamed(data, data.names | Names({}, {NEW: np.flatnonzero(born == starts)}), None)
        data = restricted(data, born <= starts)[0]
        # Cells that slide keep to the finished part's walls, but not to those that are covered.
        walls = side_domain(data, collapsed(1), data.names.sides["lateral"])
        speed = abs(walls.collect(lambda chunk: chunk.normal[3, 0])).max(initial=0)
        if speed * np.ptp(times) > 1e-8 * np.ptp(solid.p):
            raise UnsupportedError(_NEEDS_MARCH)
        return mesh_from(data) if comm is None else mesh_from(data).distribute(comm)
