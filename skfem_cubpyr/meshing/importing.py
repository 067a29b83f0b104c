"""From a user's 2D or 3D mesh to the checked solid that is swept through time."""

import os
from contextlib import nullcontext
from dataclasses import replace

from .._checks import positive_number
from ..formats.listing import Listing
from ..formats.middle_nodes import bends_of
from ..formats.opening import reading
from ..geometry.validity import FoldError, orientations
from .collapsed import uncollapsed
from .contact import merge_vertices, warn_of_contact
from .layer import layered, normal_axis
from .solid import Solid, solid_of
from .spatial_mesh import SpaceInput, gathered, listing_of


def solid_from(
    listing: Listing, thickness: float | None, merge: bool, curved: bool = True
) -> Solid:
    axis = normal_axis(listing)
    if merge:
        merge_vertices(listing)
    listing.bends = bends_of(listing) if curved else None
    listing.blocks = [replace(block, nodes=block.corners) for block in listing.blocks]
    listing = uncollapsed(listing)
    if axis is None and listing.points.shape[1] == 2:
        raise ValueError("The mesh has 3D cells, but its points have only two coordinates.")
    if axis is None and thickness is not None:
        raise ValueError("thickness is for a 2D mesh, and this one has 3D cells; leave it out.")
    if axis is not None:
        if thickness is None:
            raise ValueError("The mesh is 2D. Give it a thickness, such as that of one cell.")
        listing = layered(listing, axis, thickness)
    solid = solid_of(gathered(listing))
    try:
        orientations(solid.section, "The 3D mesh has a bad cell. ")
    except FoldError as error:
        raise ValueError(f"{error} Or pass curved=False to read cells by their corners.") from None
    warn_of_contact(solid, merge)
    return solid


def imported(
    space: SpaceInput,
    thickness: float | None = None,
    merge: bool = False,
    name: str | None = None,
    curved: bool = True,
) -> Solid:
    """The arguments are those of `MeshHybrid4D.init_extruded`."""
    if thickness is not None:
        thickness = positive_number(thickness, "thickness")
    with reading(space) if isinstance(space, (str, os.PathLike)) else nullcontext():
        return solid_from(listing_of(space, name), thickness, merge, curved)
