"""From a user's mesh to the checked solid that is swept through time."""

import os
import warnings
from collections.abc import Collection
from contextlib import nullcontext
from dataclasses import replace

from .._runtime.checks import positive_number
from ..formats.listing import Listing, Objections
from ..formats.middle_nodes import bends_of
from ..formats.opening import reading
from ..geometry.validity import FoldError, orientations
from .collapsed import uncollapsed
from .contact import merge_vertices, open_contact
from .layer import layered, lies_on_first_axes, normal_axis
from .solid import Solid, solid_of
from .spatial_mesh import SpaceInput, count_loose_lines, listing_of, space_mesh_of


def _settle(objections: Objections, ignore: Collection[str] | None) -> None:
    """Refuse what the user has not accepted. With ``None``, only warn: nothing is to be solved."""
    standing = {key: text for key, text in objections.items() if key not in (ignore or ())}
    if standing and ignore is not None:
        raise ValueError(
            f"{' '.join(standing.values())} To accept that, pass ignore={[*ignore, *standing]}."
        )
    for text in standing.values():
        warnings.warn(text, stacklevel=3)


def _axis_of_layer(listing: Listing, thickness: float | None) -> int | None:
    """The axis along which a mesh gets its thickness, or None if it stays in its dimension."""
    dim, count = listing.dim, listing.points.shape[1]
    if count < dim:
        has = "two coordinates" if count == 2 else "one coordinate"
        raise ValueError(f"The mesh has {dim}D cells, but its points have only {has}.")
    is_in_place = dim == 3 or (dim > 0 and lies_on_first_axes(listing))
    if is_in_place and thickness is None:
        return None
    if is_in_place and dim != 2:
        raise ValueError(
            f"thickness is for a 2D mesh, and this one has {dim}D cells; leave it out."
        )
    axis = normal_axis(listing)
    if thickness is None:
        raise ValueError(
            "The mesh is 2D, but not in the plane z = 0. Move it there, or give it a thickness."
        )
    return axis


def solid_from(
    listing: Listing,
    thickness: float | None,
    merge: bool,
    curved: bool = True,
    ignore: Collection[str] | None = None,
) -> Solid:
    """The checked solid of a listing. With no list to ``ignore``, objections are only warnings."""
    _settle(listing.objections, ignore)  # first, since what is not read may be all the cells
    objections = listing.objections = {}
    axis, dim = _axis_of_layer(listing, thickness), listing.dim
    if merge:
        merge_vertices(listing)
    listing.bends = bends_of(listing) if curved and dim > 1 else None
    listing.blocks = [replace(block, nodes=block.corners) for block in listing.blocks]
    if count := count_loose_lines(listing):
        objections["lines"] = (
            f"{count} lines or beams lie on no cell, and would be left out. Mesh them as solids."
        )
    listing = uncollapsed(listing)
    if axis is not None and thickness is not None:
        listing = layered(listing, axis, thickness)
    solid, of_surfaces = solid_of(space_mesh_of(listing))
    if dim == 2 and "lines" in objections:  # those lines are the loose faces
        of_surfaces.pop("shells", None)
    objections |= of_surfaces
    try:
        orientations(solid.section, f"The {solid.dim}D mesh has a bad cell. ")
    except FoldError as error:
        raise ValueError(f"{error} Or pass curved=False to read cells by their corners.") from None
    if contact := open_contact(solid, merge):
        objections["contact"] = contact
    _settle(objections, ignore)
    return solid


def imported(
    space: SpaceInput,
    thickness: float | None = None,
    merge: bool = False,
    name: str | None = None,
    curved: bool = True,
    ignore: Collection[str] = (),
    only_warn: bool = False,
) -> Solid:
    """The solid of `MeshHybrid4D.init_extruded`; ``only_warn`` if nothing is solved on it."""
    if isinstance(ignore, str):
        ignore = [ignore]
    if not isinstance(ignore, Collection):
        raise TypeError(f"ignore must be a list such as ['shells', 'lines'], not {ignore!r}.")
    if thickness is not None:
        thickness = positive_number(thickness, "thickness")
    with reading(space) if isinstance(space, (str, os.PathLike)) else nullcontext():
        listing = listing_of(space, name)
        return solid_from(listing, thickness, merge, curved, None if only_warn else ignore)
