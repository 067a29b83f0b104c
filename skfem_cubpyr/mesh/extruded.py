"""Name and move an extruded mesh without building its 4D cells, where the request allows that."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from .._runtime.dependence import SPACE, TIME, at_time, reads_only
from .._runtime.mpi import everywhere
from .._runtime.types import Function, Selection
from ..meshing.extrusion import Extrusion
from ..meshing.solid import type_of
from ..refinement.curving import Move, moved_bends
from ..refinement.editing import moved
from ..topology.bends import distinct_faces
from ..topology.mesh_data import Names, check_joined
from .queries import passing


def _in_space(extrusion: Extrusion, test: Selection, x: np.ndarray, what: str) -> np.ndarray | None:
    """The points ``(3, n)`` that pass a test, if it is one that ignores time."""
    x = at_time(x, extrusion.times[0])
    return passing(test, x, what) if callable(test) and reads_only(test, SPACE, x) else None


def lasting_cells(extrusion: Extrusion, chosen: Mapping[str, Selection]) -> Names:
    """Those choices that need no 4D cells, as cells of the 3D mesh."""
    solid = extrusion.solid
    found = {
        name: solid.names.cells.get(given)
        if isinstance(given, str)
        else _in_space(extrusion, given, solid.centres(), "cells")
        for name, given in chosen.items()
    }
    return Names({}, {name: cells for name, cells in found.items() if cells is not None})


def lasting_sides(extrusion: Extrusion, chosen: Mapping[str, Selection], outer_only: bool) -> Names:
    """Those choices that need no 4D cells, as sides of the 3D mesh."""
    solid = extrusion.solid
    sides = solid.outer if outer_only else solid.first_sides()
    # The centres of the cells stand for the facets at one instant, which a test may also choose.
    x = np.hstack([solid.side_centres(sides), solid.centres()])
    found = Names({}, {})
    for name, given in chosen.items():
        if name in ("initial", "final"):
            continue
        if isinstance(given, str) and given in solid.names.sides:
            found.sides[name] = solid.names.sides[given]
        passed = _in_space(extrusion, given, x, "facets")
        if passed is not None and everywhere(solid.comm, (passed < len(sides)).all()):
            found.sides[name] = sides[passed]
    return found


def separable(extrusion: Extrusion, functions: Sequence[Function | None]) -> bool:
    """Whether functions for the new x, y, z and t keep space and time apart."""
    x = at_time(extrusion.solid.p, extrusion.times[0])
    return not extrusion.solid.mixed and all(
        function is None or reads_only(function, rows, x)
        for function, rows in zip(functions, (SPACE, SPACE, SPACE, TIME), strict=False)
    )


def moved_apart(extrusion: Extrusion, move: Move, method: str, degree: int) -> Extrusion | None:
    """After a move that keeps space and time apart, unless it turns time round."""
    solid = extrusion.solid
    times = move(at_time(solid.p[:, :1].repeat(len(extrusion.times), 1), extrusion.times))[3]

    def in_space(x: np.ndarray) -> np.ndarray:
        return move(at_time(x, extrusion.times[0]))[:3]

    p = in_space(solid.p)
    sound = np.isfinite(times).all() and np.isfinite(p).all() and (np.diff(times) > 0).all()
    if not everywhere(solid.comm, sound):
        return None
    new = replace(solid, p=p)
    if degree == 2 or solid.bends is not None:
        faces = distinct_faces((type_of(kind).middles, t) for kind, t in solid.cells.items())
        new = replace(new, bends=moved_bends(solid.p, solid.bends, faces, in_space, p))
    check_joined(moved(solid.section, new.section.p, method, new.section.bends))
    return replace(extrusion, solid=new, times=times)
